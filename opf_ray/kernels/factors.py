"""L D L' of a sparse symmetric matrix of 4x4 blocks, one matrix in each lane.

There is no search for pivots between blocks, so all lanes share one pattern. A diagonal block is
kept as LU factors, with row swaps chosen lane by lane: its explicit inverse would be too inexact.
Four vectors travel together as a tuple, which stays in registers.
"""

from typing import Any

import numpy as np

from opf_ray.kernels.compiling import inline, kernel
from opf_ray.kernels.lanes import where
from opf_ray.kernels.ordering import Pattern
from opf_ray.kernels.records import Lanes, Record
from opf_ray.kernels.spans import lanes, prefetch

SIDE, BLOCK, SWAPS, AHEAD = 4, 16, 6, 12
CACHED_VALUES = 1_000_000  # of blocks. Larger factors are fetched ahead of their use
Quad = tuple[Any, Any, Any, Any]


class Factors(Record):
    pattern: Pattern
    blocks: Lanes  # row by row; of a diagonal block, only the lower triangle is read
    swaps: Lanes
    column: Lanes  # the blocks of one column, as they were before division
    ahead: int  # how many blocks; 0 where all stay in the cache


def make_factors(pattern: Pattern, width: int) -> Factors:
    return Factors(
        pattern=pattern,
        blocks=lanes(BLOCK * (len(pattern.row) + 1), width),  # one more takes what has no place
        swaps=lanes(SWAPS * len(pattern.start), width, bool),
        column=lanes(BLOCK * int(np.diff(pattern.start).max()), width),
        ahead=AHEAD * (BLOCK * len(pattern.row) * width > CACHED_VALUES),
    )


@inline
def _fetch_beside(factors: Factors, block: int, direction: int) -> None:
    if factors.ahead:
        coming = min(max(block + direction * factors.ahead, 0), len(factors.pattern.row))
        prefetch(factors.blocks, BLOCK * coming, BLOCK)


@inline
def _fetch_target(factors: Factors, pair: int) -> None:
    target = factors.pattern.target
    if factors.ahead:
        prefetch(factors.blocks, BLOCK * target[min(pair + factors.ahead, len(target) - 1)], BLOCK)


@inline
def _load(values: Lanes, at: int) -> Quad:
    return values[at], values[at + 1], values[at + 2], values[at + 3]


@inline
def _store(values: Lanes, at: int, quad: Quad) -> None:
    values[at], values[at + 1], values[at + 2], values[at + 3] = quad


@inline
def _minus_dot(value: Any, a: Quad, b: Quad) -> Any:
    return value - a[0] * b[0] - a[1] * b[1] - a[2] * b[2] - a[3] * b[3]


@inline
def _minus_multiple(a: Quad, factor: Any, b: Quad) -> Quad:
    return a[0] - factor * b[0], a[1] - factor * b[1], a[2] - factor * b[2], a[3] - factor * b[3]


@inline
def _exchange(swap: Any, a: Any, b: Any) -> tuple[Any, Any]:
    return where(swap, b, a), where(swap, a, b)


@inline
def _larger_first(swaps: Lanes, at: int, a: Quad, b: Quad, lead_a: Any, lead_b: Any) -> Any:
    swap = swaps[at] = abs(lead_b) > abs(lead_a)
    (a0, b0), (a1, b1) = _exchange(swap, a[0], b[0]), _exchange(swap, a[1], b[1])
    (a2, b2), (a3, b3) = _exchange(swap, a[2], b[2]), _exchange(swap, a[3], b[3])
    return (a0, a1, a2, a3), (b0, b1, b2, b3)


@inline
def _decompose(blocks: Lanes, at: int, swaps: Lanes, first: int) -> None:
    """P B = L U in place, with the reciprocals of U's diagonal."""
    d = _load(blocks, at + 12)
    c = blocks[at + 8], blocks[at + 9], blocks[at + 10], d[2]
    b = blocks[at + 4], blocks[at + 5], c[1], d[1]
    a = blocks[at], b[0], c[0], d[0]

    a, b = _larger_first(swaps, first, a, b, a[0], b[0])
    a, c = _larger_first(swaps, first + 1, a, c, a[0], c[0])
    a, d = _larger_first(swaps, first + 2, a, d, a[0], d[0])
    over = 1.0 / a[0]
    _store(blocks, at, (over, a[1], a[2], a[3]))
    of_b, of_c, of_d = b[0] * over, c[0] * over, d[0] * over
    b = of_b, b[1] - of_b * a[1], b[2] - of_b * a[2], b[3] - of_b * a[3]
    c = of_c, c[1] - of_c * a[1], c[2] - of_c * a[2], c[3] - of_c * a[3]
    d = of_d, d[1] - of_d * a[1], d[2] - of_d * a[2], d[3] - of_d * a[3]

    b, c = _larger_first(swaps, first + 3, b, c, b[1], c[1])
    b, d = _larger_first(swaps, first + 4, b, d, b[1], d[1])
    over = 1.0 / b[1]
    _store(blocks, at + 4, (b[0], over, b[2], b[3]))
    of_c, of_d = c[1] * over, d[1] * over
    c = c[0], of_c, c[2] - of_c * b[2], c[3] - of_c * b[3]
    d = d[0], of_d, d[2] - of_d * b[2], d[3] - of_d * b[3]

    c, d = _larger_first(swaps, first + 5, c, d, c[2], d[2])
    over = 1.0 / c[2]
    _store(blocks, at + 8, (c[0], c[1], over, c[3]))
    of_d = d[2] * over
    _store(blocks, at + 12, (d[0], d[1], of_d, 1.0 / (d[3] - of_d * c[3])))


@inline
def _divide(lu: Lanes, at: int, swaps: Lanes, first: int, right: Quad) -> Quad:
    """Solve B x = right with the factors of a diagonal block."""
    a, b, c, d = right
    a, b = _exchange(swaps[first], a, b)
    a, c = _exchange(swaps[first + 1], a, c)
    a, d = _exchange(swaps[first + 2], a, d)
    b, c = _exchange(swaps[first + 3], b, c)
    b, d = _exchange(swaps[first + 4], b, d)
    c, d = _exchange(swaps[first + 5], c, d)
    b = b - lu[at + 4] * a
    c = c - lu[at + 8] * a - lu[at + 9] * b
    d = (d - lu[at + 12] * a - lu[at + 13] * b - lu[at + 14] * c) * lu[at + 15]
    c = (c - lu[at + 11] * d) * lu[at + 10]
    b = (b - lu[at + 7] * d - lu[at + 6] * c) * lu[at + 5]
    a = (a - lu[at + 3] * d - lu[at + 2] * c - lu[at + 1] * b) * lu[at]
    return a, b, c, d


@kernel
def factor(factors: Factors, right: Lanes) -> None:
    """Factor in place. While each column is in the cache, also do `forward` on `right`."""
    pattern, blocks, swaps, column = factors.pattern, factors.blocks, factors.swaps, factors.column
    pair = 0
    for bus in range(len(pattern.start) - 1):
        first, stop = pattern.start[bus], pattern.start[bus + 1]
        pivot, swap = BLOCK * first, SWAPS * bus
        _fetch_beside(factors, first, 1)
        _decompose(blocks, pivot, swaps, swap)
        for block in range(first + 1, stop):
            _fetch_beside(factors, block, 1)
            at, kept = BLOCK * block, BLOCK * (block - first - 1)
            for row in range(0, BLOCK, SIDE):
                before = _load(blocks, at + row)
                _store(column, kept + row, before)
                _store(blocks, at + row, _divide(blocks, pivot, swaps, swap, before))
            a, b = _load(blocks, at), _load(blocks, at + 4)
            c, d = _load(blocks, at + 8), _load(blocks, at + 12)
            for other in range(0, kept, BLOCK):
                _fetch_target(factors, pair)
                out = BLOCK * pattern.target[pair]
                pair += 1
                for j in range(SIDE):
                    before = _load(column, other + SIDE * j)
                    blocks[out + j] = _minus_dot(blocks[out + j], a, before)
                    blocks[out + j + 4] = _minus_dot(blocks[out + j + 4], b, before)
                    blocks[out + j + 8] = _minus_dot(blocks[out + j + 8], c, before)
                    blocks[out + j + 12] = _minus_dot(blocks[out + j + 12], d, before)

            _fetch_target(factors, pair)
            out = BLOCK * pattern.target[pair]  # a diagonal block: its lower triangle is enough
            pair += 1
            before = _load(column, kept)
            blocks[out] = _minus_dot(blocks[out], a, before)
            blocks[out + 4] = _minus_dot(blocks[out + 4], b, before)
            blocks[out + 8] = _minus_dot(blocks[out + 8], c, before)
            blocks[out + 12] = _minus_dot(blocks[out + 12], d, before)
            before = _load(column, kept + 4)
            blocks[out + 5] = _minus_dot(blocks[out + 5], b, before)
            blocks[out + 9] = _minus_dot(blocks[out + 9], c, before)
            blocks[out + 13] = _minus_dot(blocks[out + 13], d, before)
            before = _load(column, kept + 8)
            blocks[out + 10] = _minus_dot(blocks[out + 10], c, before)
            blocks[out + 14] = _minus_dot(blocks[out + 14], d, before)
            blocks[out + 15] = _minus_dot(blocks[out + 15], d, _load(column, kept + 12))
        forward_column(factors, right, bus)


@inline
def forward_column(factors: Factors, right: Lanes, bus: int) -> None:
    pattern, blocks = factors.pattern, factors.blocks
    first, own = pattern.start[bus], _load(right, SIDE * bus)
    for block in range(first + 1, pattern.start[bus + 1]):
        out = SIDE * pattern.row[block]
        for i in range(SIDE):
            right[out + i] = _minus_dot(
                right[out + i], _load(blocks, BLOCK * block + SIDE * i), own
            )
    _store(right, SIDE * bus, _divide(blocks, BLOCK * first, factors.swaps, SWAPS * bus, own))


@kernel
def forward(factors: Factors, right: Lanes) -> None:
    """right := (L D) \\ right."""
    for bus in range(len(factors.pattern.start) - 1):
        for block in range(factors.pattern.start[bus], factors.pattern.start[bus + 1]):
            _fetch_beside(factors, block, 1)
        forward_column(factors, right, bus)


@inline
def backward_column(factors: Factors, right: Lanes, bus: int) -> None:
    pattern, known = factors.pattern, _load(right, SIDE * bus)
    for block in range(pattern.start[bus + 1] - 1, pattern.start[bus], -1):
        below = SIDE * pattern.row[block]
        for i in range(SIDE):
            row = _load(factors.blocks, BLOCK * block + SIDE * i)
            known = _minus_multiple(known, right[below + i], row)
    _store(right, SIDE * bus, known)


@kernel
def backward(factors: Factors, right: Lanes, clears: bool) -> None:
    """right := L' \\ right. With `clears`, each column is then zeroed while it is in the cache."""
    pattern, blocks = factors.pattern, factors.blocks
    for bus in range(len(pattern.start) - 2, -1, -1):
        own = _load(right, SIDE * bus)
        for block in range(pattern.start[bus + 1] - 1, pattern.start[bus], -1):
            _fetch_beside(factors, block, -1)
            known = SIDE * pattern.row[block]
            for i in range(SIDE):
                row = _load(blocks, BLOCK * block + SIDE * i)
                own = _minus_multiple(own, right[known + i], row)
        _store(right, SIDE * bus, own)
        if clears:
            _fetch_beside(factors, pattern.start[bus], -1)
            _clear(blocks, pattern.start[bus], pattern.start[bus + 1])


@kernel
def clear(factors: Factors) -> None:
    _clear(factors.blocks, 0, len(factors.pattern.row))


@inline
def _clear(blocks: Lanes, first: int, stop: int) -> None:
    for cell in range(BLOCK * first, BLOCK * stop):
        blocks[cell] = 0.0
