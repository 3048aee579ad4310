"""Solves with the sparse factors L U of a matrix that all scenarios share."""

import numpy as np
from scipy import sparse

from opf_ray.common.arrays import Floats, Indices
from opf_ray.kernels.compiling import entry, kernel
from opf_ray.kernels.records import Ints, Lanes, Reals, Record
from opf_ray.kernels.spans import width


class Triangle(Record):
    """Row by row, without the diagonal."""

    start: Ints
    column: Ints
    value: Reals
    scale: Reals  # 1 / the diagonal


class Triangles(Record):
    lower: Triangle
    upper: Triangle


class Scratch(Record):
    values: Lanes


def make_triangles(lower: sparse.sparray, upper: sparse.sparray) -> Triangles:
    def rows(matrix: sparse.sparray, part: sparse.sparray) -> Triangle:
        part = sparse.csr_array(part)
        part.eliminate_zeros()
        scale = 1 / matrix.diagonal() if matrix.shape[0] else np.zeros(0)
        return Triangle(start=part.indptr, column=part.indices, value=part.data, scale=scale)

    return Triangles(
        lower=rows(lower, sparse.tril(lower, -1)), upper=rows(upper, sparse.triu(upper, 1))
    )


@kernel
def solve_lanes(factors: Triangles, values: Lanes) -> None:
    """In place."""
    count = len(factors.lower.scale)
    for turn in range(2 * count):
        triangle, i = (
            (factors.lower, turn) if turn < count else (factors.upper, 2 * count - 1 - turn)
        )
        value = values[i]
        for k in range(triangle.start[i], triangle.start[i + 1]):
            value -= values[triangle.column[k]] * triangle.value[k]
        values[i] = value * triangle.scale[i]


@entry
def solve_columns(
    factors: Triangles, scratch: Scratch, right: Floats, rows: Indices, out: Floats, to: Indices
) -> None:
    """out[to] = (L U) \\ right[rows], for each column."""
    values = scratch.values
    for first in range(0, right.shape[1], width(values)):
        count = min(width(values), right.shape[1] - first)
        for i in range(len(rows)):
            for lane in range(count):
                values[i, lane] = right[rows[i], first + lane]
        solve_lanes(factors, values)
        for i in range(len(to)):
            for lane in range(count):
                out[to[i], first + lane] = values[i, lane]
