"""From the predicted entries of the state to all of it, by the physics."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from opf_ray.grid import Grid
from opf_ray.inference import power_flow
from opf_ray.inference.model import Layout
from opf_ray.learning.division import DenseDivision, SparseDivision
from opf_ray.learning.physics import Physics
from opf_ray.learning.tensors import Constants

MAX_DENSE_UNKNOWNS = 120


class _Clamp(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        clamped = value.clamp(lower, upper)
        ctx.save_for_backward(value - clamped)
        return clamped

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        (overshoot,) = ctx.saved_tensors
        return gradient * (gradient * overshoot >= 0), None, None


def dre(value: Tensor, lower: Tensor, upper: Tensor, *, recover: bool = False) -> Tensor:
    """The paper's dRe(x) = ReLU(x - lower) - ReLU(x - upper) + lower, which is a clamp.

    Its gradient is zero outside the bounds, so an output that strays there never returns. With
    `recover`, a gradient whose descent leads back inside is let through.
    """
    return _Clamp.apply(value, lower, upper) if recover else value.clamp(lower, upper)


class VoltageHead(Constants):
    """The paper's head: every voltage is predicted, and generation follows from the voltages."""

    def __init__(self, grid: Grid, layout: Layout) -> None:
        super().__init__()
        self.physics = Physics(grid)
        self.keep(
            predicted=layout.predicted,
            lower=grid.lower[layout.predicted],
            upper=grid.upper[layout.predicted],
            equations=layout.equations,
            share=layout.share,
            base=layout.base,
        )

    def forward(
        self, loads: Tensor, outputs: Tensor, near: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The state, and each constraint's excess. `near` is a solved state of these loads."""
        return self.balance(loads, self.place(outputs))

    def bounds(self, loads: Tensor) -> tuple[Tensor, Tensor]:
        """Of the predicted entries."""
        if not self.physics.is_varied:
            return self.lower, self.upper
        lower, upper = self.physics.bounds(loads)
        return lower[self.predicted], upper[self.predicted]

    def place(self, outputs: Tensor) -> Tensor:
        state = self.base.expand(-1, outputs.shape[1]).index_copy(0, self.predicted, outputs)
        return self.physics.tied(None, state)

    def balance(self, loads: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Let generators supply what their buses lack. What none supplies is a violation."""
        physics = self.physics
        flows = physics.flows(loads, state)
        lack = physics.shortfall(loads, state, flows)
        at = physics.in_state
        voltages, generation, further = state.tensor_split([at.generation.start, at.further.start])
        supplied = generation.addcmul(self.share, lack.index_select(0, physics.generation_row))
        state = torch.cat([voltages, supplied, further])
        imbalance = lack.index_select(0, self.equations).abs()
        return state, torch.cat([physics.limit_excess(loads, state, flows), imbalance])


class CompletionHead(VoltageHead):
    """Set-points are predicted; Newton steps with one fixed Jacobian give the other voltages."""

    def __init__(self, grid: Grid, layout: Layout, *, dense: bool = False) -> None:
        super().__init__(grid, layout)
        jacobian, factors = power_flow.fixed_jacobian(grid, layout)
        self.fixed_steps: int | None = None  # set where a graph cannot branch on its data
        dense = dense or len(layout.unknown) <= MAX_DENSE_UNKNOWNS
        self.divide = DenseDivision(factors) if dense else SparseDivision(factors)
        given = np.setdiff1d(np.arange(grid.n_state), layout.unknown)
        coupling = jacobian[:, given].tocoo()
        self.keep(
            unknown=layout.unknown,
            coupling=coupling.data,
            coupling_row=coupling.row.astype(np.intp),
            coupling_entry=given[coupling.col],
        )

    def forward(
        self, loads: Tensor, outputs: Tensor, near: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        state = self.place(outputs)
        return self.balance(
            loads, self.solve(loads, state) if near is None else self.follow(state, near)
        )

    def solve(
        self, loads: Tensor, state: Tensor, start: Tensor | None = None, steps: int | None = None
    ) -> Tensor:
        """Balance the power, in `steps` steps or as many as it takes.

        The gradient is that of one more step from the solution.
        """
        steps = steps or self.fixed_steps
        solved = state.detach()
        if start is not None:
            solved = solved.index_copy(0, self.unknown, start.detach()[self.unknown])
        with torch.no_grad():
            for _ in range(steps or power_flow.MAX_STEPS):
                mismatch = self._mismatch(loads, solved)
                if not steps and self._is_done(mismatch):
                    break
                solved = self._step(solved, mismatch)
        if not (state.requires_grad or loads.requires_grad):
            return solved
        state = state.index_copy(0, self.unknown, solved[self.unknown])
        return self._step(state, self._mismatch(loads, state))

    def follow(self, state: Tensor, near: Tensor) -> Tensor:
        """One linear step from a solved state: exact to first order in the set-points' change."""
        change = (state - near).index_select(0, self.coupling_entry) * self.coupling
        mismatch = state.new_zeros(len(self.unknown), state.shape[1])
        mismatch = mismatch.index_add(0, self.coupling_row, change)
        unknown = near.index_select(0, self.unknown) - self.divide(mismatch)
        return state.index_copy(0, self.unknown, unknown)

    def _mismatch(self, loads: Tensor, state: Tensor) -> Tensor:
        lack = self.physics.shortfall(loads, state)
        return lack.index_select(0, self.equations)

    def _step(self, state: Tensor, mismatch: Tensor) -> Tensor:
        return state.index_add(0, self.unknown, -self.divide(mismatch))

    @staticmethod
    def _is_done(mismatch: Tensor) -> bool:
        worst = mismatch.abs().amax(0)
        goes_on = (worst > power_flow.RESIDUAL) & (worst < power_flow.DIVERGED)
        return not mismatch.is_meta and not goes_on.any()
