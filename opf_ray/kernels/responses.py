"""B' K^-1 B for a factored matrix K, where each column of B, a port, lies within one bus.

A port reaches only its bus's path in the elimination tree. Ports ascend by bus, so neighbours
share most of their paths, and four by four of them are multiplied at once.
"""

from typing import Any

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.kernels.compiling import inline, kernel
from opf_ray.kernels.factors import SIDE, Factors, forward_column
from opf_ray.kernels.lanes import lane_of, where
from opf_ray.kernels.ordering import Pattern
from opf_ray.kernels.records import Ints, Lanes, Record
from opf_ray.kernels.spans import fill, lanes, width

TILE = 4


class Ports(Record):
    column: Ints  # this and the next: of each port, in ascending order of their buses
    first_step: Ints  # of its path, and the end of the last
    path: Ints  # buses, from the root down
    shared: Ints  # the length that each port's path has in common with the next one's
    common: Ints  # the rest is scratch
    right: Lanes
    forward: Lanes  # L \ B, along each path
    divided: Lanes  # and D \ that


def make_ports(pattern: Pattern, buses: Indices, width: int) -> Ports:
    parent = np.where(
        np.diff(pattern.start) > 1, np.r_[pattern.row, 0][pattern.start[:-1] + 1], -1
    ).tolist()
    column, paths = np.argsort(buses, kind="stable"), []
    column = np.pad(column, (0, -len(column) % TILE), "edge")
    for bus in buses[column].tolist():
        paths.append([bus])
        while (bus := parent[bus]) >= 0:
            paths[-1].append(bus)
    column[len(buses) :], steps = -1, sum(map(len, paths))
    return Ports(
        column=column,
        first_step=np.cumsum([0, *map(len, paths)]),
        path=np.array([bus for path in paths for bus in path[::-1]]),
        shared=np.array(
            [len({*a} & {*b}) for a, b in zip(paths, paths[1:] + paths[-1:], strict=True)]
        ),
        common=np.zeros(TILE * len(paths)),
        right=lanes(SIDE * len(parent), width),
        forward=lanes(SIDE * steps, width),
        divided=lanes(SIDE * steps, width),
    )


@kernel
def add_responses(
    factors: Factors, ports: Ports, vectors: Lanes, is_busy: Any, sign: float, out: Floats
) -> None:
    """To the lower triangle, summed over the busy lanes. `vectors` has SIDE for each column."""
    _along_paths(factors, ports, vectors)
    for a in range(0, len(ports.column), TILE):
        for i in range(TILE):
            length = ports.first_step[a + i + 1] - ports.first_step[a + i]
            ports.common[TILE * (a + i) + i] = length
            for b in range(a + i - 1, -1, -1):
                length = ports.common[TILE * b + i] = min(length, ports.shared[b])
        for b in range(0, a + 1, TILE):
            _add_tile(ports, a, b, sign, out, is_busy)


@kernel
def _along_paths(factors: Factors, ports: Ports, vectors: Lanes) -> None:
    right, forward, divided = ports.right, ports.forward, ports.divided
    for port in range(len(ports.column)):
        first, last = ports.first_step[port], ports.first_step[port + 1] - 1
        for k in range(SIDE if ports.column[port] >= 0 else 0):
            right[SIDE * ports.path[last] + k] = vectors[SIDE * ports.column[port] + k]
        for step in range(last, first - 1, -1):
            at = SIDE * ports.path[step]
            for k in range(SIDE):
                forward[SIDE * step + k] = right[at + k]
            forward_column(factors, right, ports.path[step])
            for k in range(SIDE):
                divided[SIDE * step + k], right[at + k] = right[at + k], 0.0


@inline
def _plus(sums: Any, value: Any, by: Any) -> Any:
    return (
        sums[0] + value * by[0],
        sums[1] + value * by[1],
        sums[2] + value * by[2],
        sums[3] + value * by[3],
    )


@inline
def _starts(ports: Ports, first: int) -> Any:
    steps = ports.first_step
    return (
        SIDE * steps[first],
        SIDE * steps[first + 1],
        SIDE * steps[first + 2],
        SIDE * steps[first + 3],
    )


@kernel
def _add_tile(ports: Ports, a: int, b: int, sign: float, out: Floats, is_busy: Any) -> None:
    forward, divided, zero = ports.forward, ports.divided, fill(ports.right, 0.0)
    ours, theirs, together = (
        _starts(ports, a),
        _starts(ports, b),
        SIDE * ports.common[TILE * b + TILE - 1],
    )
    first = second = third = fourth = (zero, zero, zero, zero)
    for k in range(together):
        by = (
            divided[theirs[0] + k],
            divided[theirs[1] + k],
            divided[theirs[2] + k],
            divided[theirs[3] + k],
        )
        first, second = (
            _plus(first, forward[ours[0] + k], by),
            _plus(second, forward[ours[1] + k], by),
        )
        third, fourth = (
            _plus(third, forward[ours[2] + k], by),
            _plus(fourth, forward[ours[3] + k], by),
        )
    sums = first, second, third, fourth
    for i in range(TILE):
        for j in range(min(TILE, a + i + 1 - b)):
            own, row, column = sums[i][j], ports.column[a + i], ports.column[b + j]
            for k in range(together, SIDE * ports.common[TILE * (b + j) + i]):
                own += forward[ours[i] + k] * divided[theirs[j] + k]
            own, total = where(is_busy, own, 0.0), 0.0
            for lane in range(width(forward)):
                total += lane_of(own, lane)
            if row >= 0:
                out[max(row, column), min(row, column)] += sign * total
