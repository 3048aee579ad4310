"""An order in which to eliminate buses, and the entries that the factors then have."""

import heapq

import numpy as np

from opf_ray.common.arrays import Indices
from opf_ray.kernels.records import Ints, Record


class Pattern(Record):
    """Blocks are numbered column by column, each diagonal block first."""

    start: Ints  # of each column, and the end of the last
    row: Ints  # of each block
    target: Ints  # for each pair of blocks under a diagonal one, the block that it updates


def eliminate(count: int, source: Indices, target: Indices) -> tuple[Indices, Pattern]:
    """Each bus's position, and the pattern in terms of positions."""
    order, neighbours = _least_fill(count, source, target)
    position = np.argsort(_subtrees_together(order, neighbours))
    at = position.tolist()
    columns: list[list[int]] = [[] for _ in at]
    for bus, near in enumerate(neighbours):
        columns[at[bus]] = [at[bus], *sorted(at[other] for other in near)]
    pairs = [
        (right, left)
        for rows in columns
        for k, left in enumerate(rows[1:], 1)
        for right in rows[1 : k + 1]
    ]
    start = np.cumsum([0, *map(len, columns)])
    row = np.concatenate(columns)
    updated = _find(start, row, *np.array(pairs, np.intp).reshape(-1, 2).T)
    return position, Pattern(start=start, row=row, target=updated)


def block_between(pattern: Pattern, first: Indices, second: Indices) -> Indices:
    return _find(pattern.start, pattern.row, np.minimum(first, second), np.maximum(first, second))


def _find(start: Indices, row: Indices, columns: Indices, rows: Indices) -> Indices:
    count = len(start) - 1
    keys = np.repeat(np.arange(count), np.diff(start)) * count + row
    return np.searchsorted(keys, columns * count + rows)


def _least_fill(count: int, source: Indices, target: Indices) -> tuple[list[int], list[set[int]]]:
    """The order, and the neighbours that each bus has when its turn comes.

    Next is the bus that adds the fewest branches for each of its own. On large grids, factoring
    then takes an eighth fewer updates than by minimum degree.
    """
    neighbours: list[set[int]] = [set() for _ in range(count)]
    triangles = [0] * count  # that each bus is a corner of

    def join(a: int, b: int) -> set[int]:
        shared = neighbours[a] & neighbours[b]
        for bus in shared:
            triangles[bus] += 1
        for own, other in ((a, b), (b, a)):
            triangles[own] += len(shared)
            neighbours[own].add(other)
        return shared

    def entry(bus: int) -> tuple[float, int, int]:
        degree = len(neighbours[bus])
        return (degree * (degree - 1) // 2 - triangles[bus]) / max(degree, 1), degree, bus

    for a, b in zip(source.tolist(), target.tolist(), strict=True):
        if a != b and b not in neighbours[a]:
            join(a, b)
    waiting = sorted(map(entry, range(count)))
    order: dict[int, None] = {}
    while waiting:
        bus = (first := heapq.heappop(waiting))[-1]
        if bus in order or first != entry(bus):
            continue
        order[bus], near = None, neighbours[bus]
        changed = set(near)
        for a in near:
            for b in near - neighbours[a] - {a}:
                changed |= join(a, b)
        for other in near:
            neighbours[other].remove(bus)
            triangles[other] -= len(near) - 1
        for other in changed - {bus}:
            heapq.heappush(waiting, entry(other))
    return list(order), neighbours


def _subtrees_together(order: list[int], neighbours: list[set[int]]) -> list[int]:
    """A postorder of the elimination tree has the same fill, and keeps its work in the cache."""
    rank = {bus: k for k, bus in enumerate(order)}
    children: list[list[int]] = [[] for _ in order]
    stack, backwards = [], []
    for bus in order:
        if neighbours[bus]:
            children[min(neighbours[bus], key=rank.__getitem__)].append(bus)
        else:
            stack.append(bus)
    while stack:
        backwards.append(bus := stack.pop())
        stack += children[bus][::-1]
    return backwards[::-1]
