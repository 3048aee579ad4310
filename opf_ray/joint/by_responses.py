"""The links' system L R L', formed from each row's dense response. It has a narrow band."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from scipy import sparse

from opf_ray.common.arrays import Floats, Indices
from opf_ray.exact.links import REGULARISATION
from opf_ray.joint.banded import Banded


class Responding(Protocol):
    def response(self, places: Indices) -> tuple[Indices, Floats, Floats]:
        """Which of these places respond together, their dense response, and that of each other."""


class ByResponses:
    def __init__(self, rows: Sequence[Responding], places: Indices) -> None:
        self._rows, self._places = rows, places

    def prepare(self) -> None:
        """The rows keep all that is needed."""

    def factor(self, matrix: sparse.csr_array) -> None:
        by_column, count = matrix.tocsc(), len(self._places)
        is_used = (np.diff(by_column.indptr) > 0).reshape(-1, count)
        parts, diagonal = [], np.zeros(is_used.shape)
        for k, row in enumerate(self._rows):
            used = np.flatnonzero(is_used[k])
            together, response, diagonal[k, used] = row.response(self._places[used])
            terms = by_column[:, k * count + used[together]].tocsr()
            links = np.flatnonzero(np.diff(terms.indptr))
            terms = terms[links]
            parts.append((links, terms @ (terms @ response).T))
        sparse_part = matrix @ sparse.diags_array(diagonal.ravel()) @ matrix.T
        self._banded = Banded(sparse_part.tocoo(), REGULARISATION, parts)

    def solve(self, right: Floats) -> Floats:
        return self._banded.solve(right)
