"""Flows, violations and costs in torch: batched, differentiable and in float64.

Tensors hold one scenario per column. The work grows with the number of branches. Of a grid's
extensions, only the bounds are stated.
"""

import numpy as np
import torch
from torch import Tensor

from opf_ray.grid import Grid
from opf_ray.grid.edits import PER_BRANCH, PER_END
from opf_ray.learning.row_parameters import RowParameters
from opf_ray.learning.tensors import Constants

Flows = tuple[Tensor, Tensor]


class Physics(Constants):
    def __init__(self, grid: Grid) -> None:
        super().__init__()
        self.in_state, self.n_limit = grid.in_state, grid.n_limit
        self.is_varied = bool(grid.varied)
        self.limits_current = bool(grid.ends.is_current.any())
        self.of_rows = RowParameters(grid)
        ends, branches, costs = grid.ends, grid.branches, grid.costs
        first_angle, adjusted = grid.in_state.va.start, grid.variations.adjusted
        leader, follower, _, offset = grid.possible_ties
        owners, first_lines = np.unique(costs.line_owner, return_index=True)
        stops = np.searchsorted(costs.line_owner, owners, "right")
        # Each curve's lines, with the last one repeated up to the longest curve's number.
        lines = first_lines[:, None] + np.arange((stops - first_lines).max(initial=1))
        lines = np.minimum(lines, stops[:, None] - 1)
        self.keep(
            source=branches.source,
            target=branches.target,
            near=ends.near,
            g_self=ends.y_self.real,
            b_self=ends.y_self.imag,
            g_mutual=ends.y_mutual.real,
            b_mutual=ends.y_mutual.imag,
            adjusted_end=np.c_[adjusted, len(branches.rate) + adjusted].ravel(),
            g_shunt=grid.buses.shunt.real,
            b_shunt=grid.buses.shunt.imag,
            fixed_demand=grid.fixed_demand,
            demand_row=grid.demand_row[: len(grid.loads.nominal)],
            demand_weight=grid.demand_weight[: len(grid.loads.nominal)],
            current_share=grid.dependence.current,
            impedance_share=grid.dependence.impedance,
            generation_row=grid.generation_row,
            bounded=grid.bounded,
            state_lower=grid.lower,
            state_upper=grid.upper,
            lower=grid.lower[grid.bounded],
            upper=grid.upper[grid.bounded],
            rated=grid.rated,
            is_current=ends.is_current[grid.rated] * 1.0,
            rated_bus=ends.near[grid.rated],
            rate=ends.rate[grid.rated],
            rate_share=branches.end_share.T.ravel()[grid.rated],
            angled=grid.angled,
            angled_source=first_angle + branches.source[grid.angled],
            angled_target=first_angle + branches.target[grid.angled],
            angle_min=branches.angle_min[grid.angled],
            angle_max=branches.angle_max[grid.angled],
            leader=grid.in_state.of_generation(leader),
            follower=grid.in_state.of_generation(follower),
            offset=offset,
            polynomial=costs.polynomial,
            curve_owner=owners,
            line_slope=costs.line_slope[lines, None],
            line_intercept=costs.line_intercept[lines, None],
            hinge_generator=grid.hinges.generator,
        )

    def bounds(self, loads: Tensor) -> tuple[Tensor, Tensor]:
        """Of the whole state."""
        if not self.is_varied:
            return self.state_lower, self.state_upper
        given = self.of_rows(loads)
        is_live, angle = given.energised > 0, given.reference_angle

        def bound(vm: Tensor, free: float, *supply: Tensor) -> Tensor:
            va = torch.where(angle.isnan(), free, angle)
            return torch.cat([torch.where(is_live, vm, 0.0), va, *supply])

        lower = bound(given.vm_min, -np.inf, given.lower, given.further_lower)
        return lower, bound(given.vm_max, np.inf, given.upper, given.further_upper)

    def _admittances(self, loads: Tensor) -> list[Tensor]:
        """g and b of `y_self`, then of `y_mutual`."""
        usual = [self.g_self, self.b_self, self.g_mutual, self.b_mutual]
        if not len(self.adjusted_end):
            return usual
        count = loads.shape[1]
        settings = self.of_rows(loads).setting.view(-1, PER_BRANCH, count)[:, : 2 * PER_END]
        of_ends = settings.reshape(-1, PER_END, count).unbind(1)
        return [
            part.expand(-1, count).index_copy(0, self.adjusted_end, adjusted)
            for part, adjusted in zip(usual, of_ends, strict=True)
        ]

    def flows(self, loads: Tensor, state: Tensor) -> Flows:
        """P and Q into each branch end: S = V[near] conj(y_self V[near] + y_mutual V[far])."""
        vm, va = state[self.in_state.vm], state[self.in_state.va]
        angle = va.index_select(0, self.source) - va.index_select(0, self.target)
        product = vm.index_select(0, self.source) * vm.index_select(0, self.target)
        cos, sin = product * angle.cos(), product * angle.sin()
        cos, sin = torch.cat([cos, cos]), torch.cat([sin, -sin])
        square = (vm * vm).index_select(0, self.near)
        g_self, b_self, g_mutual, b_mutual = self._admittances(loads)
        p = (g_self * square).addcmul(g_mutual, cos).addcmul(b_mutual, sin)
        q = (g_mutual * sin).addcmul(-b_self, square).addcmul(-b_mutual, cos)
        if not self.is_varied:
            return p, q
        closed = self.of_rows(loads).admittance_scale.repeat(2, 1)
        return p * closed, q * closed

    def shortfall(self, loads: Tensor, state: Tensor, flows: Flows | None = None) -> Tensor:
        """[P, Q] that each bus lacks: [V] conj(Y V) + demand - generation."""
        flows = flows or self.flows(loads, state)
        g_shunt, b_shunt, fixed = self.g_shunt, self.b_shunt, self.fixed_demand
        if self.is_varied:
            given = self.of_rows(loads)
            (g_shunt, b_shunt), fixed = given.shunt.chunk(2), given.fixed_demand
        vm = state[self.in_state.vm]
        square = vm * vm
        p = (g_shunt * square).index_add(0, self.near, flows[0])
        q = (-b_shunt * square).index_add(0, self.near, flows[1])
        drawn = self.demand_weight * loads[: len(self.demand_row)]
        if len(self.current_share):
            vm = vm.repeat(2, 1)
            change = self.current_share * (vm - 1) + self.impedance_share * (vm * vm - 1)
            factor = torch.where(vm == 0, 1.0, 1 + change)
            fixed, drawn = fixed * factor, drawn * factor.index_select(0, self.demand_row)
        lack = (torch.cat([p, q]) + fixed).index_add(0, self.demand_row, drawn)
        return lack.index_add(0, self.generation_row, -state[self.in_state.generation])

    def limit_excess(self, loads: Tensor, state: Tensor, flows: Flows) -> Tensor:
        """Signed distance beyond each bound, flow limit and angle limit."""
        lower, upper, rate = self.lower, self.upper, self.rate
        if self.is_varied:
            lower, upper = (bound[self.bounded] for bound in self.bounds(loads))
            rate = self.of_rows(loads).rate.repeat(2, 1)[self.rated] * self.rate_share
        parts = [_beyond(state.index_select(0, self.bounded), lower, upper)]
        if len(self.rated):
            p, q = (flow.index_select(0, self.rated) for flow in flows)
            flow = (p * p + q * q + 1e-30).sqrt()  # an idle branch must not give a NaN gradient
            if self.limits_current:
                vm = state.index_select(0, self.rated_bus).abs()
                flow = flow / torch.where((self.is_current > 0) & (vm > 0), vm, 1.0)
            parts.append(flow - rate)
        if len(self.angle_min):
            source = state.index_select(0, self.angled_source)
            angle = source - state.index_select(0, self.angled_target)
            parts.append(_beyond(angle, self.angle_min, self.angle_max))
            if self.is_varied:
                is_closed = self.of_rows(loads).admittance_scale[self.angled] > 0
                parts[-1] = torch.where(is_closed, parts[-1], -np.inf)
        return torch.cat(parts)

    def tied(self, loads: Tensor | None, state: Tensor) -> Tensor:
        """The state with each follower of a tie where its leader puts it."""
        if not len(self.leader):
            return state
        ratio = self.of_rows(loads).tie_ratio
        led = ratio.nan_to_num() * state[self.leader] + self.offset
        return state.index_copy(
            0, self.follower, torch.where(ratio.isnan(), state[self.follower], led)
        )

    def excess(self, loads: Tensor, state: Tensor) -> Tensor:
        """The limits' excess, then |power balance| and |error of a tie|."""
        flows = self.flows(loads, state)
        parts = [self.limit_excess(loads, state, flows), self.shortfall(loads, state, flows).abs()]
        if len(self.leader):
            parts.append((state - self.tied(loads, state))[self.follower].abs())
        return torch.cat(parts)

    def cost(self, loads: Tensor | None, state: Tensor) -> Tensor:
        """Per hour. Without `loads`, at the grid's own costs."""
        generation, given = state[self.in_state.generation], self.of_rows(loads)
        terms = torch.zeros_like(generation)
        for coefficient in reversed(self.polynomial.unbind(1)):
            terms = terms * generation + coefficient[:, None]
        if len(self.curve_owner):
            heights = self.line_slope * generation[self.curve_owner, None] + self.line_intercept
            terms = terms.index_add(0, self.curve_owner, heights.amax(1))
        cost = (terms * given.cost_scale).sum(0)
        if len(self.hinge_generator):
            move = generation[self.hinge_generator] - given.hinge_power
            cost = cost + torch.maximum(move * given.hinge_above, -move * given.hinge_below).sum(0)
        return cost

    def lagrangian_gradient(
        self, loads: Tensor, state: Tensor, price: Tensor, multiplier: Tensor
    ) -> Tensor:
        """By the state, and itself differentiable. No `multiplier` is negative."""
        with torch.enable_grad():
            state = state.clone() if state.requires_grad else state.detach().requires_grad_()
            flows = self.flows(loads, state)
            excess = self.limit_excess(loads, state, flows).clamp(min=-1e3)
            terms = self.cost(loads, state), price * self.shortfall(loads, state, flows)
            total = sum(term.sum() for term in (*terms, multiplier * excess))
            return torch.autograd.grad(total, state, create_graph=True)[0]  # type: ignore[arg-type]


def _beyond(value: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    over, under = value - upper, lower - value
    return torch.where(over > under, over, under)


def violation(excess: Tensor) -> Tensor:
    """The paper's Vio of each scenario, in p.u."""
    return excess.relu().sum(0)
