"""Solves a sparse system of 2x2 blocks, one in each lane, whose pattern alone is symmetric.

Each block of the pattern has two, row by row: that under the diagonal, and its mirror above.
"""

from typing import Any

from opf_ray.kernels.compiling import inline, kernel
from opf_ray.kernels.ordering import Pattern
from opf_ray.kernels.records import Lanes

PAIR, ABOVE = 8, 4
Square = tuple[Any, Any, Any, Any]


@inline
def _square(blocks: Lanes, at: int) -> Square:
    return blocks[at], blocks[at + 1], blocks[at + 2], blocks[at + 3]


@inline
def _subtract_product(blocks: Lanes, at: int, a: Square, b: Square) -> None:
    blocks[at] = blocks[at] - a[0] * b[0] - a[1] * b[2]
    blocks[at + 1] = blocks[at + 1] - a[0] * b[1] - a[1] * b[3]
    blocks[at + 2] = blocks[at + 2] - a[2] * b[0] - a[3] * b[2]
    blocks[at + 3] = blocks[at + 3] - a[2] * b[1] - a[3] * b[3]


@kernel
def solve_and_clear(pattern: Pattern, blocks: Lanes, right: Lanes) -> None:
    """right := matrix \\ right. The matrix is left zero."""
    pair = 0
    for bus in range(len(pattern.start) - 1):
        first, stop = pattern.start[bus], pattern.start[bus + 1]
        a, b, c, d = _square(blocks, PAIR * first)
        over = 1.0 / (a * d - b * c)
        a, b, c, d = d * over, -b * over, -c * over, a * over
        x, y = right[2 * bus], right[2 * bus + 1]
        x, y = a * x + b * y, c * x + d * y
        right[2 * bus], right[2 * bus + 1] = x, y
        for block in range(first + 1, stop):
            at, out = PAIR * block + ABOVE, 2 * pattern.row[block]
            below, (e, f, g, h) = _square(blocks, PAIR * block), _square(blocks, at)
            above = a * e + b * g, a * f + b * h, c * e + d * g, c * f + d * h
            blocks[at], blocks[at + 1], blocks[at + 2], blocks[at + 3] = above
            right[out] = right[out] - below[0] * x - below[1] * y
            right[out + 1] = right[out + 1] - below[2] * x - below[3] * y
            for other in range(PAIR * (first + 1), PAIR * block, PAIR):
                target, pair = PAIR * pattern.target[pair], pair + 1
                _subtract_product(blocks, target, below, _square(blocks, other + ABOVE))
                _subtract_product(blocks, target + ABOVE, _square(blocks, other), above)
            _subtract_product(blocks, PAIR * pattern.target[pair], below, above)
            pair += 1
    for bus in range(len(pattern.start) - 2, -1, -1):
        first, x, y = pattern.start[bus], right[2 * bus], right[2 * bus + 1]
        for block in range(first + 1, pattern.start[bus + 1]):
            known, (e, f, g, h) = 2 * pattern.row[block], _square(blocks, PAIR * block + ABOVE)
            x = x - e * right[known] - f * right[known + 1]
            y = y - g * right[known] - h * right[known + 1]
            for cell in range(PAIR):
                blocks[PAIR * block + cell] = 0.0
        for cell in range(ABOVE):
            blocks[PAIR * first + cell] = 0.0
        right[2 * bus], right[2 * bus + 1] = x, y
