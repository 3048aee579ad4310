"""Injections, flows and violations in torch: batched, differentiable and in float64.

Tensors hold one scenario per *column*, so that gathering a bus or a branch copies a whole row.
The cost grows with the number of branches.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from opf_ray.grid import Grid
from opf_ray.grid.variations import RATE_SCALE


class Constants(nn.Module):
    """A module whose arrays follow it from device to device."""

    def keep(self, **arrays: np.ndarray) -> None:
        """Indices stay vectors. Values become columns, which broadcast over scenarios."""
        for name, array in arrays.items():
            shaped = array[:, None] if array.ndim == 1 and array.dtype.kind == "f" else array
            self.register_buffer(name, torch.tensor(np.array(shaped)), persistent=False)

    def __getattr__(self, name: str) -> Any:
        return super().__getattr__(name)


def columns(rows: np.ndarray, device: torch.device | str = "cpu") -> Tensor:
    """From NumPy's one scenario per row."""
    return torch.tensor(np.array(rows.T, order="C"), device=device)


def rows(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.detach().cpu().numpy().T)


class FurtherInputs(Constants):
    """Generators' limits and branches' ratings, where they follow the inputs after the loads.

    Other inputs, such as branch outages, are not seen: the miner leaves them as they are,
    and the check has the last word.
    """

    def __init__(self, grid: Grid) -> None:
        super().__init__()
        variations, first = grid.variations, len(grid.loads.nominal)
        self.keep(lower=grid.lower, upper=grid.upper, ones=np.ones(len(grid.branches.rate)))
        for name in ("lower", "upper", "status"):
            columns, units = variations.entries(getattr(variations, f"is_{name}"))
            if name == "status":
                columns, units = np.tile(columns, 2), np.r_[units, grid.n_gen + units]
            self.keep(
                **{
                    f"{name}_input": first + columns,
                    f"{name}_entry": grid.in_state.of_generation(units),
                }
            )
        columns, branches = variations.branches(RATE_SCALE)
        self.keep(rate_input=first + columns, rate_branch=branches)

    def bounds(self, loads: Tensor) -> tuple[Tensor, Tensor]:
        """Of the whole state."""

        def varied(usual: Tensor, inputs: Tensor, entries: Tensor) -> Tensor:
            bound = usual.expand(-1, loads.shape[1]).index_copy(0, entries, loads[inputs])
            running = torch.where(loads[self.status_input] > 0.5, bound[self.status_entry], 0.0)
            return bound.index_copy(0, self.status_entry, running)

        return (
            varied(self.lower, self.lower_input, self.lower_entry),
            varied(self.upper, self.upper_input, self.upper_entry),
        )

    def rate_scale(self, loads: Tensor) -> Tensor:
        """Of each branch end."""
        ones = self.ones.expand(-1, loads.shape[1])
        return ones.index_copy(0, self.rate_branch, loads[self.rate_input]).repeat(2, 1)


class Physics(Constants):
    def __init__(self, grid: Grid) -> None:
        super().__init__()
        self.n_bus, self.n_gen, self.n_limit = grid.n_bus, grid.n_gen, grid.n_limit
        self.in_state = grid.in_state
        self.limits_current = bool(grid.ends.is_current.any())
        n, ends, branches = grid.n_bus, grid.ends, grid.branches
        leader, follower, ratio, offset = grid.ties
        self.keep(
            source=branches.source,
            target=branches.target,
            near=ends.near,
            g_self=ends.y_self.real,
            b_self=ends.y_self.imag,
            g_mutual=ends.y_mutual.real,
            b_mutual=ends.y_mutual.imag,
            g_shunt=grid.buses.shunt.real,
            b_shunt=grid.buses.shunt.imag,
            fixed_demand=grid.fixed_demand,
            demand_row=grid.demand_row[: len(grid.loads.nominal)],
            demand_weight=grid.demand_weight[: len(grid.loads.nominal)],
            generation_row=grid.generation_row,
            bounded=grid.bounded,
            lower=grid.lower[grid.bounded],
            upper=grid.upper[grid.bounded],
            rated=grid.rated,
            is_current=grid.ends.is_current[grid.rated] * 1.0,
            current_share=grid.dependence.current,
            impedance_share=grid.dependence.impedance,
            rated_bus=ends.near[grid.rated],
            rate=ends.rate[grid.rated],
            angled_source=n + branches.source[grid.angled],
            angled_target=n + branches.target[grid.angled],
            angle_min=branches.angle_min[grid.angled],
            angle_max=branches.angle_max[grid.angled],
            leader=grid.in_state.of_generation(leader),
            follower=grid.in_state.of_generation(follower),
            ratio=ratio,
            offset=offset,
        )
        self.further = FurtherInputs(grid) if grid.varied else None

    def flows(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """P and Q into each branch end: S = V[near] conj(y_self V[near] + y_mutual V[far])."""
        vm, va = state[self.in_state.vm], state[self.in_state.va]
        angle = va.index_select(0, self.source) - va.index_select(0, self.target)
        product = vm.index_select(0, self.source) * vm.index_select(0, self.target)
        cos, sin = product * angle.cos(), product * angle.sin()
        cos, sin = torch.cat([cos, cos]), torch.cat([sin, -sin])
        square = (vm * vm).index_select(0, self.near)
        p = (self.g_self * square).addcmul(self.g_mutual, cos).addcmul(self.b_mutual, sin)
        q = (self.g_mutual * sin).addcmul(-self.b_self, square).addcmul(-self.b_mutual, cos)
        return p, q

    def shortfall(self, loads: Tensor, state: Tensor, flows: tuple[Tensor, Tensor]) -> Tensor:
        """[P, Q] that each bus lacks: [V] conj(Y V) + demand - generation."""
        square = state[self.in_state.vm] * state[self.in_state.vm]
        p = (self.g_shunt * square).index_add(0, self.near, flows[0])
        q = (-self.b_shunt * square).index_add(0, self.near, flows[1])
        drawn = self.demand_weight * loads[: len(self.demand_row)]
        if len(self.current_share):
            vm = state[self.in_state.vm].repeat(2, 1)
            factor = 1 + self.current_share * (vm - 1) + self.impedance_share * (vm * vm - 1)
            lack = torch.cat([p, q]) + self.fixed_demand * factor
            drawn = drawn * factor.index_select(0, self.demand_row)
        else:
            lack = torch.cat([p, q]) + self.fixed_demand
        lack = lack.index_add(0, self.demand_row, drawn)
        return lack.index_add(0, self.generation_row, -state[self.in_state.generation])

    def limit_excess(self, loads: Tensor, state: Tensor, flows: tuple[Tensor, Tensor]) -> Tensor:
        """Signed distance beyond each bound, flow limit and angle limit."""
        lower, upper, rate = self.lower, self.upper, self.rate
        if self.further is not None:
            lower, upper = (bound[self.bounded] for bound in self.further.bounds(loads))
            rate = rate * self.further.rate_scale(loads)[self.rated]
        parts = [_beyond(state.index_select(0, self.bounded), lower, upper)]
        if len(self.rated):
            p, q = (flow.index_select(0, self.rated) for flow in flows)
            flow = (p * p + q * q + 1e-30).sqrt()  # an idle branch must not give a NaN gradient
            if self.limits_current:
                vm = state.index_select(0, self.rated_bus).abs()
                flow = flow / torch.where(self.is_current > 0, vm, 1.0)
            parts.append(flow - rate)
        if len(self.angle_min):
            source = state.index_select(0, self.angled_source)
            angle = source - state.index_select(0, self.angled_target)
            parts.append(_beyond(angle, self.angle_min, self.angle_max))
        return torch.cat(parts)

    def excess(self, loads: Tensor, state: Tensor) -> Tensor:
        """The limits' excess, then |power balance| and |error of a tie|."""
        flows = self.flows(state)
        parts = [self.limit_excess(loads, state, flows), self.shortfall(loads, state, flows).abs()]
        if len(self.leader):
            parts.append(
                (state[self.follower] - self.ratio * state[self.leader] - self.offset).abs()
            )
        return torch.cat(parts)


def _beyond(value: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    over, under = value - upper, lower - value
    return torch.where(over > under, over, under)


def violation(excess: Tensor) -> Tensor:
    """The paper's Vio of each scenario, in p.u."""
    return excess.relu().sum(0)
