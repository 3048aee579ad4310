"""A grid's costs, limits and power flow, for a loss."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from opf_ray.common.arrays import Floats
from opf_ray.common.machine import usable_cpus
from opf_ray.exact.solver import InteriorPoint
from opf_ray.grid.changes import edits_of
from opf_ray.grid.equations import flat_start
from opf_ray.learning.tensors import columns, rows
from opf_ray.nn.layer import GridLayer, both, finite_rows, only_in
from opf_ray.pipeline.bus_roles import WIDEST_RANGE, Roles, roles_of, usual_set_points
from opf_ray.pipeline.power_flows import PowerFlows
from opf_ray.tables.limit_columns import limit_columns


class _NewtonStep(torch.autograd.Function):
    """J^-1 times the mismatch of a solved power flow: 0, but with its gradient."""

    @staticmethod
    def forward(ctx: Any, mismatch: Tensor, backwards: Callable[[Floats], Floats]) -> Tensor:
        ctx.backwards = backwards
        return torch.zeros_like(mismatch)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return columns(ctx.backwards(rows(gradient)), gradient.device).nan_to_num(0, 0, 0), None


class Physics(GridLayer):
    """The equations that our own networks train with, for any grid that `load_grid` takes.

    `input_columns` may name any inputs of `solve`, in any order; by default they are the grid's
    own. As in a table, a load without its Q keeps its power factor, and all else stays nominal.
    A row that holds NaN gives NaN, and has no gradient.
    """

    def __init__(self, grid: Any, input_columns: Sequence[str] | None = None) -> None:
        super().__init__(grid, input_columns)
        self._limits = limit_columns(self._grid)
        kinds = np.array(self._limits.kinds)
        self._of_kind = {
            kind: np.flatnonzero(kinds == kind) for kind in dict.fromkeys(kinds.tolist())
        }
        self.violation_columns: dict[str, tuple[str, ...]] = {
            kind: tuple(self._limits.names[k] for k in chosen)
            for kind, chosen in self._of_kind.items()
        }
        self._is_set_point = usual_set_points(self._grid)
        self._set_points = np.sort(self._column_of_entry[self._is_set_point])
        self.set_point_columns: tuple[str, ...] = tuple(
            self.dispatch_columns[k] for k in self._set_points
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_flows"}

    def cost(self, dispatch: Tensor, inputs: Tensor | None = None) -> Tensor:
        """Of each row, per hour. `inputs` are needed where they change costs or stop units."""
        state, is_sound = self._state(dispatch)
        loads = None
        if inputs is not None:
            loads, is_finite = self._loads(inputs)
            is_sound = both(is_sound, is_finite)
        return only_in(is_sound, self._physics(state.device).cost(loads, state), dispatch)

    def violation(self, inputs: Tensor, dispatch: Tensor) -> dict[str, Tensor]:
        """By how much each limit is passed, or 0, for each kind in `violation_columns`."""
        (loads, is_finite), (state, is_sound) = self._loads(inputs), self._state(dispatch)
        is_sound = both(is_sound, is_finite)
        excess = self._physics(state.device).excess(loads, state).relu()
        passed = only_in(
            is_sound, excess.T * excess.new_tensor(self._limits.unit), inputs, dispatch
        )
        return {kind: passed[:, chosen.tolist()] for kind, chosen in self._of_kind.items()}

    def power_flow(self, inputs: Tensor, set_points: Tensor) -> Tensor:
        """The dispatch that balances, from the `set_point_columns`, as `Solver.check` finds it.

        The slack's P is among them, and is replaced. A row without a solution is NaN.
        """
        loads, is_finite = self._loads(inputs)
        values, is_sound = finite_rows(set_points, len(self._set_points), "set_point_columns")
        is_sound = both(is_sound, is_finite)
        entries = self._dispatch.index[self._set_points]
        scaled = values / values.new_tensor(self._dispatch.factor[self._set_points])
        given = values.new_zeros(self._grid.n_state, len(values))
        given = given.index_copy(0, torch.tensor(entries, device=values.device), scaled.T)
        state, is_solved = self._completed(loads, given)
        return only_in(is_sound & is_solved, self._as_dispatch(state), inputs, set_points)

    @cached_property
    def _flows(self) -> PowerFlows:
        return PowerFlows(InteriorPoint(self._grid, usable_cpus()))

    def _completed(self, loads: Tensor, given: Tensor) -> tuple[Tensor, Tensor]:
        """The kernel finds the state, and one Newton step from there gives it its gradient."""
        grid, at, device = self._grid, self._grid.in_state, loads.device
        physics, inputs = self._physics(device), rows(loads)
        edits = edits_of(grid, inputs)
        roles = roles_of(grid, edits, self._is_set_point)
        solved, lack = self._flows.solved(inputs, edits, rows(given), self._is_set_point, roles)
        is_solved = np.isfinite(lack.sum(1) + solved.sum(1))
        solved[~is_solved] = flat_start(grid)

        is_held = np.pad(roles.bus > 0, ((0, 0), (0, grid.n_state - grid.n_bus)))
        is_held[:, at.generation] = ~roles.takes
        lower, upper = physics.bounds(loads)
        state = torch.where((lower == upper) & (upper != 0), upper, columns(solved, device))
        state = torch.where(columns(is_held, device), state, columns(solved, device))
        is_taken = is_held & self._is_set_point & is_solved[:, None]
        is_taken[:, at.vm] &= roles.upper[:, at.vm] != 0
        state = physics.tied(loads, torch.where(columns(is_taken, device), given, state))
        backwards = partial(self._flows.backwards, inputs, edits, solved, roles)
        voltages, generation = state.tensor_split([at.voltages.stop])
        step = _NewtonStep.apply(physics.shortfall(loads, state), backwards)
        vm, va = (voltages - step).chunk(2)

        least, share = self._shares(lower[at.generation], upper[at.generation], roles)
        generation = torch.where(columns(roles.takes, device), least, generation)
        lacking = physics.shortfall(loads, torch.cat([vm, va, generation]))
        generation = generation + share * lacking[physics.generation_row]
        anchor = columns(roles.anchor, device).expand(-1, len(inputs))
        wanted = lower[at.va].expand_as(va).gather(0, anchor)
        va = va - torch.where(wanted.isfinite(), va.gather(0, anchor) - wanted, 0.0)
        is_live = upper[at.vm] != 0
        state = torch.cat([vm * is_live, va * is_live, generation])
        return state, torch.tensor(is_solved, device=device)

    def _shares(self, lower: Tensor, upper: Tensor, roles: Roles) -> tuple[Tensor, Tensor]:
        """As `shares_of`, with a gradient by the limits."""
        takes, row = columns(roles.takes, lower.device), self._physics(lower.device).generation_row
        least = lower.clamp(min=-WIDEST_RANGE) * takes
        span = (upper.clamp(max=WIDEST_RANGE) - least + 1e-12) * takes
        total = span.new_zeros(self._grid.n_balance, span.shape[1]).index_add(0, row, span)[row]
        return least, span / torch.where(total > 0, total, 1.0)
