"""Between users' tensors and those of `learning.physics`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from opf_ray.common.errors import InputError, some
from opf_ray.grid import Grid
from opf_ray.grid.changes import drop_lost_loads, refuse_faults
from opf_ray.grid.inputs import possible_columns, spare_load_columns, varying
from opf_ray.learning import physics
from opf_ray.learning.tensors import rows
from opf_ray.tables import columns
from opf_ray.tables.reading.grids import load_grid


class GridLayer(nn.Module):
    """It has no state: it works in float64 wherever its inputs are, and returns their dtype."""

    def __init__(self, grid: Any, input_columns: Sequence[str] | None) -> None:
        super().__init__()
        self._grid = grid = _with_inputs(load_grid(grid), input_columns or ())
        if grid.extensions:
            raise InputError("the torch layers do not state controls, constraints or reserves")
        self._inputs, self._dispatch = columns.inputs(grid), columns.outputs(grid, auxiliary=True)
        self.input_columns: tuple[str, ...] = tuple(input_columns or self._inputs.names)
        self.dispatch_columns: tuple[str, ...] = self._dispatch.names
        place = {name: k for k, name in enumerate(self._inputs.names)}
        self._given_inputs = np.array([place[name] for name in self.input_columns], np.intp)
        given, nominal = self._given_inputs, grid.nominal
        follows = given[
            (given < len(grid.loads.nominal)) & (given % 2 == 0) & (nominal[given] != 0)
        ]
        follows = follows[[not grid.names.loads[k // 2].startswith("storage") for k in follows]]
        self._without_q = follows[~np.isin(follows + 1, given)]
        self._column_of_entry = np.unique(self._dispatch.index, return_index=True)[1]
        self._on_device: dict[torch.device, physics.Physics] = {}

    @property
    def nominal_inputs(self) -> Tensor:
        """One value for each of `input_columns`."""
        return torch.tensor((self._grid.nominal * self._grid.input_unit)[self._given_inputs])

    def _physics(self, device: torch.device) -> physics.Physics:
        if device not in self._on_device:
            self._on_device[device] = physics.Physics(self._grid).to(device)
        return self._on_device[device]

    def _loads(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """With the rows that are finite. The others are nominal, so that no NaN is spread."""
        grid = self._grid
        inputs, is_finite = finite_rows(inputs, len(self.input_columns), "input_columns")
        given = torch.tensor(self._given_inputs, device=inputs.device)
        nominal = inputs.new_tensor(grid.nominal)[:, None].expand(-1, len(inputs))
        scaled = inputs / inputs.new_tensor(grid.input_unit[self._given_inputs])
        loads = torch.where(is_finite, nominal.index_copy(0, given, scaled.T), nominal)
        if len(p := self._without_q):
            q = loads[p.tolist()] * loads.new_tensor(grid.nominal[p + 1] / grid.nominal[p])[:, None]
            loads = loads.index_copy(0, torch.tensor(p + 1, device=q.device), q)
        if grid.varied:
            refuse_faults(grid, values := rows(loads).copy(), range(len(inputs)))
            values[:, : len(grid.loads.nominal)] = 1
            drop_lost_loads(grid, values)
            values[:, len(grid.loads.nominal) :] = 1
            loads = loads * loads.new_tensor(values.T)
        return loads, is_finite

    def _state(self, dispatch: Tensor) -> tuple[Tensor, Tensor]:
        dispatch, is_finite = finite_rows(dispatch, len(self.dispatch_columns), "dispatch_columns")
        scaled = dispatch / dispatch.new_tensor(self._dispatch.factor)
        return scaled.T[torch.tensor(self._column_of_entry, device=dispatch.device)], is_finite

    def _as_dispatch(self, state: Tensor) -> Tensor:
        entries = torch.tensor(self._dispatch.index, device=state.device)
        return state[entries].T * state.new_tensor(self._dispatch.factor)


def finite_rows(table: Tensor, width: int, names: str) -> tuple[Tensor, Tensor]:
    """In float64, with 1 throughout any row that is not finite. Also which rows are."""
    if not isinstance(table, Tensor) or table.ndim != 2 or table.shape[1] != width:
        found = tuple(table.shape) if isinstance(table, Tensor) else type(table).__name__
        raise InputError(f"a tensor of shape (rows, {width}) is needed, as in {names}, not {found}")
    is_finite = table.isfinite().all(1)
    return torch.where(is_finite[:, None], table.double(), 1.0), is_finite


def both(is_finite: Tensor, is_other_finite: Tensor) -> Tensor:
    if len(is_finite) != len(is_other_finite):
        raise InputError(f"one tensor has {len(is_finite)} rows, and one {len(is_other_finite)}")
    return is_finite & is_other_finite


def only_in(is_sound: Tensor, values: Tensor, *given: Tensor) -> Tensor:
    """NaN and no gradient in the other rows. The dtype is the widest that was `given`."""
    dtype = torch.float64 if any(table.dtype == torch.float64 for table in given) else torch.float32
    return torch.where(is_sound.view(-1, *[1] * (values.ndim - 1)), values, torch.nan).to(dtype)


def _with_inputs(grid: Grid, names: Sequence[str]) -> Grid:
    if len(set(names)) < len(names):
        raise InputError("a name appears more than once in input_columns")
    possible = {*possible_columns(grid), *spare_load_columns(grid)} if names else ()
    grid = varying(grid, [name for name in names if name in possible])
    if unknown := sorted(set(names) - set(columns.inputs(grid).names)):
        raise InputError(f"{some(unknown)}: no input of {grid.names.grid}")
    return grid
