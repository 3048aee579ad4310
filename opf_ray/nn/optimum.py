"""The optimal dispatch as a layer."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from opf_ray.common.arrays import Floats
from opf_ray.common.machine import usable_cpus
from opf_ray.exact.adjoint import SHARP, Adjoint, adjoint_of
from opf_ray.exact.rows import Found
from opf_ray.grid.changes import edits_of
from opf_ray.labeling.builtin import BuiltinSolver
from opf_ray.learning.tensors import columns, rows
from opf_ray.nn.layer import GridLayer, only_in

AT_BOUND = 1e-6  # p.u.


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, loads: Tensor, layer: "Optimum") -> Tensor:
        inputs = rows(loads).copy()
        solutions = layer._exact.solve(inputs, how=SHARP)
        ctx.layer, ctx.solved = layer, np.flatnonzero(solutions.is_optimal)
        ctx.inputs, ctx.optima = inputs[ctx.solved], solutions.of_rows(ctx.solved).found
        state = np.where(solutions.is_optimal[:, None], solutions.found.state, np.nan)
        return columns(state, loads.device)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        found = np.zeros((gradient.shape[1], ctx.inputs.shape[1]))
        if len(ctx.solved):
            of_solved = rows(gradient)[ctx.solved]
            found[ctx.solved] = ctx.layer._by_inputs(ctx.inputs, ctx.optima, of_solved)
        return columns(found, gradient.device), None


class Optimum(GridLayer):
    """From inputs to the optimal dispatch, by the exact solver on the CPU.

    `grid` and `input_columns` are as for `Physics`. The gradient takes one solve with the Newton
    matrix at the optimum. A row without a solution gives NaN, and has no gradient.
    """

    def __init__(self, grid: Any, input_columns: Sequence[str] | None = None) -> None:
        super().__init__(grid, input_columns)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_exact"}

    @cached_property
    def _exact(self) -> BuiltinSolver:
        return BuiltinSolver(self._grid, usable_cpus())

    def forward(self, inputs: Tensor) -> Tensor:
        """Rows x `dispatch_columns`."""
        loads, is_finite = self._loads(inputs)
        state = _Solve.apply(loads, self)
        return only_in(is_finite & state[0].isfinite(), self._as_dispatch(state), inputs)

    def _by_inputs(self, inputs: Floats, optima: Found, gradient: Floats) -> Floats:
        grid = self._grid
        adjoint = adjoint_of(self._exact, inputs, edits_of(grid, inputs), optima, gradient)
        if grid.varied or len(grid.dependence.current):
            return self._through_the_physics(inputs, optima, gradient, adjoint)
        return -adjoint.price[:, grid.demand_row] * grid.demand_weight

    @torch.enable_grad()
    def _through_the_physics(
        self, inputs: Floats, optima: Found, gradient: Floats, adjoint: Adjoint
    ) -> Floats:
        """g' x - w' R, by the inputs. What rests on a bound or a schedule moves with that."""
        grid, physics = self._grid, self._physics(torch.device("cpu"))
        loads, price = columns(inputs).requires_grad_(), columns(optima.price)
        on_branches = np.arange(grid.n_limit) >= len(grid.bounded)
        multiplier = columns(np.abs(optima.multiplier) * on_branches)
        state = columns(optima.state)
        presses_up = physics.lagrangian_gradient(loads, state, price, multiplier).detach() < 0
        resting = self._resting(loads, state, presses_up)
        step = torch.where(resting.isnan(), columns(adjoint.state), 0.0)
        step = physics.tied(loads, step) - physics.tied(loads, 0 * step)
        state = physics.tied(loads, torch.where(resting.isnan(), state, resting))

        flows = physics.flows(loads, state)
        of_limits = columns(adjoint.multiplier * np.sign(optima.multiplier))
        terms = (
            step.detach() * physics.lagrangian_gradient(loads, state, price, multiplier),
            columns(adjoint.price) * physics.shortfall(loads, state, flows),
            of_limits * physics.limit_excess(loads, state, flows).clamp(min=-1.0),
        )
        total = (columns(gradient) * state).sum() - sum(term.sum() for term in terms)
        return rows(torch.autograd.grad(total, loads)[0])

    def _resting(self, loads: Tensor, state: Tensor, presses_up: Tensor) -> Tensor:
        """The bound or the schedule at which each entry rests; NaN if it is free."""
        physics = self._physics(state.device)
        lower, upper = physics.bounds(loads)
        bound = torch.where(presses_up, upper, lower)
        resting = torch.where((state - bound).abs() < AT_BOUND, bound, torch.nan)
        entries = physics.in_state.generation.start + physics.hinge_generator
        schedule = physics.of_rows(loads).hinge_power
        keeps = (state[entries] - schedule).abs() < AT_BOUND
        return resting.index_copy(0, entries, torch.where(keeps, schedule, resting[entries]))
