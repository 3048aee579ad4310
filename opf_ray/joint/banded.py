"""LU factors of a banded matrix, by LAPACK."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from opf_ray.common.arrays import Floats, Indices


class Banded:
    def __init__(
        self,
        entries: sparse.coo_array,
        diagonal: float,
        blocks: Sequence[tuple[Indices, Floats]] = (),
    ) -> None:
        """The sum of these. Each dense block has its ascending rows, which are its columns too."""
        spans = [rows[-1] - rows[0] for rows, _ in blocks if len(rows)]
        self._width = width = int(max([np.abs(entries.row - entries.col).max(initial=0), *spans]))
        values = np.zeros((3 * width + 1, entries.shape[0]), order="F")
        values[2 * width + entries.row - entries.col, entries.col] = entries.data
        values[2 * width] += diagonal
        for rows, block in blocks:
            values[2 * width + rows[:, None] - rows, rows] += block
        self._factors, self._pivots, _ = lapack.dgbtrf(values, width, width, overwrite_ab=True)

    def solve(self, right: Floats) -> Floats:
        return lapack.dgbtrs(self._factors, self._width, self._width, right, self._pivots)[0]
