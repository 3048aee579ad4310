"""B' K^-1 B for a factored matrix K, where each column of B, a port, lies within one bus.

A port reaches only its bus's path in the elimination tree, and its solution is kept along that
path. Where the forward solve of a later port joins the path, its right side has entries at only a
few buses. Their product with that solution is the two ports' response.
"""

from typing import Any

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.kernels.compiling import inline, kernel
from opf_ray.kernels.factors import SIDE, Factors, backward_column, forward_column
from opf_ray.kernels.lanes import lane_of, where
from opf_ray.kernels.ordering import Pattern
from opf_ray.kernels.records import Ints, Lanes, Record
from opf_ray.kernels.spans import fill, lanes, width


class Ports(Record):
    column: Ints  # this and the next two: of each port, in ascending order of their buses
    first_step: Ints  # of its path, and the end of the last
    shared: Ints  # the length that its path has in common with the next one's
    path: Ints  # buses, from the root down
    depth: Ints  # of each bus: its place in any path
    right: Lanes  # the rest is scratch
    solved: Lanes  # K \ B, along each path


def make_ports(pattern: Pattern, buses: Indices, width: int) -> Ports:
    has_parent = np.diff(pattern.start) > 1
    parent = np.where(has_parent, np.r_[pattern.row, 0][pattern.start[:-1] + 1], -1).tolist()
    column, paths = np.argsort(buses, kind="stable"), []
    depth = np.zeros(len(parent), np.intp)
    for bus in buses[column].tolist():
        paths.append([bus])
        while (bus := parent[bus]) >= 0:
            paths[-1].append(bus)
        depth[paths[-1][::-1]] = np.arange(len(paths[-1]))
    following = paths[1:] + paths[-1:]
    return Ports(
        column=column,
        first_step=np.cumsum([0, *map(len, paths)]),
        shared=np.array([len({*a} & {*b}) for a, b in zip(paths, following, strict=True)]),
        path=np.array([bus for path in paths for bus in path[::-1]]),
        depth=depth,
        right=lanes(SIDE * len(parent), width),
        solved=lanes(SIDE * sum(map(len, paths)), width),
    )


@kernel
def add_responses(
    factors: Factors,
    ports: Ports,
    vectors: Lanes,
    is_busy: Any,
    sign: float,
    out: Floats,
) -> None:
    """To the lower triangle, summed over the busy lanes. `vectors` has SIDE for each column."""
    pattern, right = factors.pattern, ports.right
    for port in range(len(ports.column)):
        column = ports.column[port]
        first, stop = ports.first_step[port], ports.first_step[port + 1]
        bus = ports.path[stop - 1]
        for k in range(SIDE):
            right[SIDE * bus + k] = vectors[SIDE * column + k]

        # The rows of these blocks are the buses at which the right side has entries.
        low, high = np.intp(pattern.start[bus]), np.intp(pattern.start[bus] + 1)
        joined = port  # the ports from this one on have been met
        for step in range(stop - 1, first - 1, -1):
            meeting = _first_sharing(ports, joined, step - first + 1)
            for earlier in range(meeting, joined):
                product = where(is_busy, _product(pattern, ports, earlier, low, high), 0.0)
                _add(out, column, ports.column[earlier], product, sign, right)
            joined = meeting
            at = ports.path[step]
            forward_column(factors, right, at)
            low, high = np.intp(pattern.start[at] + 1), np.intp(pattern.start[at + 1])

        for step in range(first, stop):
            backward_column(factors, right, ports.path[step])
        total = fill(right, 0.0)
        for k in range(SIDE):
            total += vectors[SIDE * column + k] * right[SIDE * bus + k]
        _add(out, column, column, where(is_busy, total, 0.0), sign, right)
        for step in range(first, stop):
            for k in range(SIDE):
                at = SIDE * ports.path[step] + k
                ports.solved[SIDE * step + k], right[at] = right[at], 0.0


@inline
def _first_sharing(ports: Ports, port: int, length: int) -> int:
    """The first of the ports up to this one whose paths all have that length in common."""
    for earlier in range(port - 1, -1, -1):
        if ports.shared[earlier] < length:
            return earlier + 1
    return 0


@inline
def _product(pattern: Pattern, ports: Ports, port: int, low: Any, high: Any) -> Any:
    """Of the right side and that port's solution."""
    right, solved = ports.right, ports.solved
    even = odd = fill(right, 0.0)
    for block in range(low, high):
        bus = pattern.row[block]
        ours, theirs = SIDE * bus, SIDE * (ports.first_step[port] + ports.depth[bus])
        even += right[ours] * solved[theirs] + right[ours + 2] * solved[theirs + 2]
        odd += right[ours + 1] * solved[theirs + 1] + right[ours + 3] * solved[theirs + 3]
    return even + odd


@inline
def _add(out: Floats, a: int, b: int, values: Any, sign: float, like: Lanes) -> None:
    total = 0.0
    for lane in range(width(like)):
        total += lane_of(values, lane)
    out[max(a, b), min(a, b)] += sign * total
