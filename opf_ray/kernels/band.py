"""U' D U of a symmetric matrix with a band of varying width, without pivoting.

Rows and columns go in blocks, so that a block of rows updates the rest in whole vectors.
"""

from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.kernels.compiling import kernel
from opf_ray.kernels.records import Lanes, Record
from opf_ray.kernels.spans import lanes

BLOCK = 8


class Vectors(Record):
    values: Lanes


class Band(NamedTuple):
    last: Indices  # the last column of each row
    offset: Indices  # entry (a, b) with a <= b lies at offset[a] + b
    values: Floats
    vectors: Vectors  # the same memory


def make_band(last: Indices) -> Band:
    """With room for this band, and for any that some of its rows and columns have."""
    widest = (np.maximum.accumulate(last) + 1 - np.arange(len(last))).max(initial=0)
    values = lanes((len(last) + BLOCK) * (int(widest) // BLOCK + 3), BLOCK)
    last, offset = np.zeros((2, len(last) + BLOCK), np.intp)
    return Band(last, offset, values.reshape(-1), Vectors(values=values))


@kernel
def lay_out(band: Band, count: int, diagonal: float) -> None:
    """Widen `last` to whole blocks that never narrow, and clear all but the diagonal."""
    size = stop = 0
    for first in range(0, count, BLOCK):
        for row in range(first, min(first + BLOCK, count)):
            stop = max(stop, (band.last[row] // BLOCK + 1) * BLOCK)
        for row in range(first, first + BLOCK):
            band.last[row], band.offset[row] = stop - 1, size - first
            for cell in range(size // BLOCK, (size + stop - first) // BLOCK):
                band.vectors.values[cell] = 0.0
            band.vectors.values[(size + row - first) // BLOCK, row - first] = diagonal
            size += stop - first


@kernel
def factor(band: Band, count: int, least_pivot: float) -> None:
    """In place. A row keeps D times its row of U."""
    values = band.vectors.values
    for block in range((count + BLOCK - 1) // BLOCK):
        first = block * BLOCK
        stop, top = (band.last[first] + 1) // BLOCK, band.offset[first] // BLOCK
        stride = stop - block
        for a in range(BLOCK):
            source = top + a * stride
            if abs(values[source + block, a]) < least_pivot:
                values[source + block, a] = least_pivot
            for b in range(a + 1, BLOCK):
                share = values[source + block, b] / values[source + block, a]
                for k in range(block, stop):
                    values[top + b * stride + k] -= share * values[source + k]
        # The rows of the block, and their inverse pivots.
        r0, r1, r2, r3 = top, top + stride, top + 2 * stride, top + 3 * stride
        r4, r5, r6, r7 = r0 + 4 * stride, r1 + 4 * stride, r2 + 4 * stride, r3 + 4 * stride
        d0, d1 = 1 / values[r0 + block, 0], 1 / values[r1 + block, 1]
        d2, d3 = 1 / values[r2 + block, 2], 1 / values[r3 + block, 3]
        d4, d5 = 1 / values[r4 + block, 4], 1 / values[r5 + block, 5]
        d6, d7 = 1 / values[r6 + block, 6], 1 / values[r7 + block, 7]
        for below in range(block + 1, stop):
            for b in range(BLOCK):
                s0, s1 = d0 * values[r0 + below, b], d1 * values[r1 + below, b]
                s2, s3 = d2 * values[r2 + below, b], d3 * values[r3 + below, b]
                s4, s5 = d4 * values[r4 + below, b], d5 * values[r5 + below, b]
                s6, s7 = d6 * values[r6 + below, b], d7 * values[r7 + below, b]
                target = band.offset[below * BLOCK + b] // BLOCK
                for k in range(below, stop):
                    even = values[target + k] - s0 * values[r0 + k] - s2 * values[r2 + k]
                    even = even - s4 * values[r4 + k] - s6 * values[r6 + k]
                    odd = s1 * values[r1 + k] + s3 * values[r3 + k] + s5 * values[r5 + k]
                    values[target + k] = even - (odd + s7 * values[r7 + k])


@kernel
def solve(band: Band, count: int, right: Floats) -> None:
    """In place."""
    for a in range(count):
        stop, at = min(band.last[a] + 1, count), band.offset[a]
        share = right[a] / band.values[at + a]
        source, target = band.values[at + a + 1 : at + stop], right[a + 1 : stop]
        for k in range(len(source)):
            target[k] -= share * source[k]
    for a in range(count - 1, -1, -1):
        stop, at = min(band.last[a] + 1, count), band.offset[a]
        source, known = band.values[at + a + 1 : at + stop], right[a + 1 : stop]
        even, odd = right[a], 0.0
        for k in range(0, len(source) - 1, 2):
            even, odd = even - source[k] * known[k], odd - source[k + 1] * known[k + 1]
        if len(source) % 2:
            odd -= source[len(source) - 1] * known[len(source) - 1]
        right[a] = (even + odd) / band.values[at + a]
