"""Divides by the power flow's fixed Jacobian, on the device where the tensors are."""

from itertools import pairwise
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import SuperLU
from torch import Tensor, nn
from torch.nn.functional import embedding_bag

from opf_ray.common.arrays import Indices
from opf_ray.kernels.spans import lanes
from opf_ray.kernels.triangular import Scratch, make_triangles, solve_columns
from opf_ray.learning.tensors import Constants

WIDTH = 16


class DenseDivision(Constants):
    def __init__(self, factors: SuperLU) -> None:
        super().__init__()
        self.keep(inverse=factors.solve(np.eye(factors.shape[0])))

    def forward(self, right: Tensor) -> Tensor:
        return self.inverse @ right


class SparseDivision(nn.Module):
    def __init__(self, factors: SuperLU) -> None:
        super().__init__()
        rows, columns = np.argsort(factors.perm_r), np.argsort(factors.perm_c)
        self.plain = _Factors(factors.L, factors.U, rows, columns)
        self.transposed = _Factors(factors.U.T, factors.L.T, columns, rows)

    def forward(self, right: Tensor) -> Tensor:
        return _Divide.apply(right, self)


class _Divide(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, right: Tensor, division: SparseDivision) -> Tensor:
        ctx.division = division
        return division.plain(right.detach())

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.division.transposed(gradient), None


class _Factors(nn.Module):
    """out[to] = (L U) \\ right[rows]."""

    def __init__(self, lower: Any, upper: Any, rows: np.ndarray, to: np.ndarray) -> None:
        super().__init__()
        self._lower, self._upper, self._rows, self._to = lower, upper, rows, to
        self._triangles = make_triangles(lower, upper)
        self._scratch = Scratch(values=lanes(len(rows), WIDTH))
        self._stages: _StagedFactors | None = None

    def _apply(self, move: Any, recurse: bool = True) -> Any:
        if self._stages is None and move(torch.zeros(0)).device.type != "cpu":
            self._stages = self.in_stages()
        return super()._apply(move, recurse)

    def in_stages(self) -> "_StagedFactors":
        return _StagedFactors(self._lower, self._upper, self._rows, self._to)

    def forward(self, right: Tensor) -> Tensor:
        if self._stages is not None:
            return self._stages(right)
        given = np.ascontiguousarray(right.numpy())
        out = np.empty_like(given)
        solve_columns(self._triangles, self._scratch, given, self._rows, out, self._to)
        return torch.from_numpy(out)


class _Stages(Constants):
    """One triangular factor, for a GPU: a few large operations, each with a fixed order of sums.

    A stage holds the rows whose height in the elimination tree has the same number of bits. They
    take what earlier stages have found, and then the inverse of their own block.
    """

    def __init__(self, matrix: Any, given: Indices, *, is_upper: bool) -> None:
        """`given` says where the input holds each row."""
        super().__init__()
        scale = 1 / matrix.diagonal()
        needs = sparse.csr_array(sparse.eye_array(len(scale)) - sparse.diags_array(scale) @ matrix)
        needs.setdiag(0)
        needs.eliminate_zeros()
        stage = np.frexp(_heights(needs.T.tocsr() if is_upper else needs))[1]
        stage = -stage if is_upper else stage
        order = np.argsort(stage, kind="stable")
        needs, self.places = needs[order][:, order], np.argsort(order)
        self.keep(taken=given[order], scale=scale[order])
        bounds = np.cumsum([0, *np.unique(stage, return_counts=True)[1]]).tolist()
        self.parts = [slice(*own) for own in pairwise(bounds)]
        self.earlier, self.inverses = nn.ModuleList(), nn.ModuleList()
        for part in self.parts:
            own = sparse.eye_array(part.stop - part.start)
            self.earlier.append(_Product(sparse.hstack([needs[part, : part.start], own])))
            self.inverses.append(_Product(_inverse(needs[part, part])))

    def forward(self, right: Tensor) -> Tensor:
        values = right.index_select(0, self.taken) * self.scale
        for part, earlier, inverse in zip(self.parts, self.earlier, self.inverses, strict=True):
            values[part] = inverse(earlier(values))
        return values


class _Product(Constants):
    """By a sparse matrix. Unlike `index_add`, this adds in the same order every time."""

    def __init__(self, matrix: Any) -> None:
        super().__init__()
        matrix = sparse.csr_array(matrix)
        starts, column = (own.astype(np.intp) for own in (matrix.indptr[:-1], matrix.indices))
        self.keep(starts=starts, column=column, value=matrix.data)

    def forward(self, right: Tensor) -> Tensor:
        weights = self.value[:, 0]
        return embedding_bag(
            self.column, right, self.starts, mode="sum", per_sample_weights=weights
        )


def _heights(lower: sparse.csr_array) -> Indices:
    height = np.zeros(lower.shape[0], np.intp)
    for row, (first, stop) in enumerate(pairwise(lower.indptr)):
        height[row] = height[lower.indices[first:stop]].max(initial=-1) + 1
    return height


def _inverse(needs: sparse.csr_array) -> sparse.csr_array:
    """Of I - N, for a strictly triangular N: (I + N)(I + N^2)(I + N^4)..."""
    inverse = sparse.eye_array(needs.shape[0], format="csr")
    while needs.nnz:
        inverse, needs = inverse + inverse @ needs, needs @ needs
    return inverse


class _StagedFactors(Constants):
    def __init__(self, lower: Any, upper: Any, rows: Indices, to: Indices) -> None:
        super().__init__()
        self.lower = _Stages(lower, rows, is_upper=False)
        self.upper = _Stages(upper, self.lower.places, is_upper=True)
        self.keep(back=self.upper.places[np.argsort(to)])

    def forward(self, right: Tensor) -> Tensor:
        return self.upper(self.lower(right)).index_select(0, self.back)
