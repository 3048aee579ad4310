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
    """Each bus's position, by minimum degree, and the pattern in terms of positions."""
    order, neighbours = _minimum_degree(count, source, target)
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


def _minimum_degree(
    count: int, source: Indices, target: Indices
) -> tuple[list[int], list[set[int]]]:
    """The order, and the neighbours that each bus has when its turn comes."""
    neighbours: list[set[int]] = [set() for _ in range(count)]
    for a, b in zip(source.tolist(), target.tolist(), strict=True):
        if a != b:
            neighbours[a].add(b)
            neighbours[b].add(a)
    waiting = sorted((len(near), bus) for bus, near in enumerate(neighbours))
    order: dict[int, None] = {}
    while waiting:
        degree, bus = heapq.heappop(waiting)
        if bus in order or degree != len(neighbours[bus]):
            continue
        order[bus] = None
        for other in neighbours[bus]:
            neighbours[other] |= neighbours[bus]
            neighbours[other] -= {bus, other}
            heapq.heappush(waiting, (len(neighbours[other]), other))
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
