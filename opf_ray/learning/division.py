"""Divides by the power flow's fixed Jacobian, on the device where the tensors are."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import SuperLU
from torch import Tensor, nn

from opf_ray.kernels.spans import lanes
from opf_ray.kernels.triangular import Scratch, make_triangles, solve_columns
from opf_ray.learning.physics import Constants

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
        self._levels: _Levels | None = None

    def _apply(self, move: Any, recurse: bool = True) -> Any:
        if self._levels is None and move(torch.zeros(0)).device.type != "cpu":
            self._levels = self.in_levels()
        return super()._apply(move, recurse)

    def in_levels(self) -> "_Levels":
        return _Levels(self._lower, self._upper, self._rows, self._to)

    def forward(self, right: Tensor) -> Tensor:
        if self._levels is not None:
            return self._levels(right)
        given = np.ascontiguousarray(right.numpy())
        out = np.empty_like(given)
        solve_columns(self._triangles, self._scratch, given, self._rows, out, self._to)
        return torch.from_numpy(out)


class _Levels(Constants):
    """For a GPU. The rows of one level need only earlier levels, so each is one operation."""

    def __init__(self, lower: Any, upper: Any, rows: np.ndarray, to: np.ndarray) -> None:
        super().__init__()
        self.sizes: list[list[int]] = []
        self.keep(rows=rows, back=np.argsort(to))
        for number, (matrix, step) in enumerate(((lower, 1), (upper, -1))):
            scale = 1 / matrix.diagonal()
            unit = sparse.csr_array(sparse.diags_array(scale) @ matrix)
            unit.setdiag(0)
            unit.eliminate_zeros()
            level = np.zeros(len(scale), np.intp)
            for row in range(len(scale))[::step]:
                needed = unit.indices[unit.indptr[row] : unit.indptr[row + 1]]
                level[row] = level[needed].max(initial=-1) + 1
            entries = unit.tocoo()
            order = np.argsort(level[entries.row], kind="stable")
            self.sizes.append(np.bincount(level[entries.row])[1:].tolist())
            parts = {"row": entries.row.astype(np.intp), "column": entries.col.astype(np.intp)}
            parts = {name: part[order] for name, part in (parts | {"value": -entries.data}).items()}
            self.keep(
                **{f"{name}{number}": part for name, part in (parts | {"scale": scale}).items()}
            )

    def forward(self, right: Tensor) -> Tensor:
        values = right.index_select(0, self.rows)
        for number, sizes in enumerate(self.sizes):
            values *= getattr(self, f"scale{number}")
            parts = (
                getattr(self, f"{name}{number}").split(sizes) for name in ("row", "column", "value")
            )
            for row, column, value in zip(*parts, strict=True):
                values.index_add_(0, row, values.index_select(0, column) * value)
        return values.index_select(0, self.back)
