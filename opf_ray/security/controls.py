"""What the intact grid hands on to its copies, and what each outage makes of that."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.exact.problem import VOLTAGE, P, Problem
from opf_ray.grid.relief import demand_buses
from opf_ray.kernels.factors import SIDE
from opf_ray.security.model import UNLIMITED, Loss, OutageModel

GAINS = 3.0, 30.0  # the least and the most Q, in p.u., that counts like 1 p.u. of voltage


class Takers(NamedTuple):
    """Who takes up the P that one island has lost. Arrays are over the controls that are powers."""

    island: int
    weight: Floats
    lower: Floats
    upper: Floats
    tripped: Mask  # their P is shared
    fixed: float  # the further P to be shared, of what is no control


class Movers(NamedTuple):
    """Who may correct after an outage. Arrays are over the controls that are powers."""

    allowance: Floats
    lower: Floats
    upper: Floats
    island: Indices


class After(NamedTuple):
    loss: Loss
    circuits_left: Floats  # of each branch, as a share
    bounds: Floats  # of each limit, as `Screened` counts them
    touched: Indices  # the buses of what went out
    is_dead: Mask  # this and the next: of each bus
    is_reference: Mask
    fixed_demand: Floats  # this and the next two: [P, Q] of each bus
    shunt: Floats
    supply: Floats  # of the generators that cannot move
    runs: Floats  # of each control that is a power
    acts: Mask  # each of the grid's own controls; a shunt that is lost does not
    regulates: Mask  # this and the next: of each control that is a voltage
    q_limits: Floats
    takers: list[Takers]


class RowControls:
    """The controls are these `entries` of the supply, and then log vm at these `buses`.

    All those entries count as powers. A budget's are among them only as links must know how they
    respond; no copy follows them.
    """

    def __init__(self, model: OutageModel, cost_unit: float) -> None:
        self.model, self.cost_unit, grid = model, cost_unit, model.grid
        lower, upper = model.lower.ravel(), model.upper.ravel()
        is_given = np.r_[model.running, model.running & ~model.regulates]
        leader, follower, _, offset = grid.possible_ties
        ratio = model.part("tie_ratio")
        is_tied = ~np.isnan(ratio)
        leader, follower, ratio = leader[is_tied], follower[is_tied], ratio[is_tied]
        moves, self._fixed = lower < upper, lower.copy()
        moves[follower] = moves[leader] & (ratio != 0)
        self._fixed[follower] = offset[is_tied] + ratio * np.where(ratio == 0, 0, lower[leader])
        self._fixed = np.where(is_given & ~moves, self._fixed, 0.0)
        further, first = grid.further, len(lower)
        is_free = (model.part("further_lower") < model.part("further_upper"))[further.controls]
        of_further = np.r_[further.controls[is_free], further.budgets, further.budget_steps]
        self.entries = np.r_[np.flatnonzero(is_given & moves), first + of_further]
        self.buses = np.flatnonzero(model.at_buses(model.no_loss)["regulates"])
        leaders, ratios = np.arange(first + further.size), np.ones(first + further.size)
        leaders[follower], ratios[follower] = leader, ratio
        self.leader, self.ratio = leaders[self.entries], ratios[self.entries]
        self.gain = float(np.median(np.abs(grid.ends.y_mutual)).clip(*GAINS))
        self._after: dict[int, After] = {}

    def places_in(self, problem: Problem) -> Indices:
        """In a point of the intact grid: the equation that each power feeds, and each voltage."""
        position = np.argsort(problem.numbering.bus)
        return np.r_[problem.supply.row[self.entries], SIDE * position[self.buses] + VOLTAGE]

    def places_in_copy(self, problem: Problem) -> Indices:
        """Likewise. A copy has none of the generators, and of the further entries the controls."""
        grid, position = self.model.grid, np.argsort(problem.numbering.bus)
        power, bus = np.divmod(grid.generation_row, grid.n_bus)
        feeds = np.full(2 * grid.n_gen + grid.further.size, P)
        of_controls = problem.supply.row[len(problem.supply.balance) :]
        feeds[: len(bus) + len(of_controls)] = np.r_[SIDE * position[bus] + P + power, of_controls]
        return np.r_[feeds[self.entries], SIDE * position[self.buses] + VOLTAGE]

    def in_state(self, state: Floats) -> Floats:
        """Their values."""
        supply = state[self.model.grid.in_state.supply]
        return np.r_[supply[self.entries], np.log(state[self.buses])]

    def of_generators(self, powers: Floats) -> Floats:
        """The P of each generator, from values of the controls that are powers."""
        grid = self.model.grid
        supply = np.zeros(2 * grid.n_gen + grid.further.size)
        supply[self.entries] = powers
        return supply[: grid.n_gen]

    @cached_property
    def movers(self) -> Movers | None:
        model, grid = self.model, self.model.grid
        if not model.allowance.any():
            return None
        unit = self.entries % grid.n_gen
        lower, upper = model.move_limits[:, unit].clip(-UNLIMITED, UNLIMITED)
        allowance = model.allowance[unit] * (self.entries < grid.n_gen)
        return Movers(allowance, lower, upper, model.island[grid.generators.bus[unit]])

    def after(self, outage: int) -> After:
        if outage not in self._after:
            self._after[outage] = self._make(outage)
        return self._after[outage]

    def demand(self, outage: int, loads: Floats) -> Floats:
        """[P, Q] of each bus after it."""
        grid, after = self.model.grid, self.after(outage)
        is_left = ~after.loss.demands[: len(grid.loads.bus)].repeat(2)
        return grid.demand(loads[: len(is_left)] * is_left) + after.fixed_demand

    def takers(self, outage: int, loads: Floats, vm: Floats) -> list[Takers]:
        """With the demand that the row loses, at these voltages of the intact grid."""
        model, after = self.model, self.after(outage)
        if not after.takers:
            return []
        drawn = model.demands(loads)[0] * model.grid.dependence.factor(vm)[demand_buses(model.grid)]
        lost = model.lost_demand(after.loss, drawn)
        return [some._replace(fixed=some.fixed - lost[some.island]) for some in after.takers]

    def _make(self, outage: int) -> After:
        model, grid, branches = self.model, self.model.grid, self.model.grid.branches
        loss = model.loss(outage)
        parts, is_reference = model.at_buses(loss), model.references(loss)
        assert is_reference is not None
        is_dead, left = ~model.live | loss.buses, model.circuits_left(outage)
        opened = model.closed & (left < 1)
        touched = np.r_[
            grid.generators.bus[loss.units],
            demand_buses(grid)[loss.demands],
            np.flatnonzero((loss.shunt != 0) | (loss.store_demand != 0)),
            branches.source[opened],
            branches.target[opened],
        ]
        runs, free = ~np.tile(loss.units, 2), np.where(is_reference, np.inf, 0.0)
        laws, acts = grid.further.laws, np.zeros(grid.further.size, bool)
        acts[grid.further.controls] = True
        acts[laws.shunt_control] = ~(model.lost_shunts(outage) | is_dead[grid.shunts.bus])[
            laws.shunt
        ]
        rates = model.rate * np.tile(np.where(left > 0, left, np.inf), 2)
        return After(
            loss=loss,
            circuits_left=left,
            bounds=np.r_[rates, np.where(is_reference, [[0.0], [np.inf]], model.band).ravel()],
            touched=np.unique(touched[~is_dead[touched]]),
            is_dead=is_dead,
            is_reference=is_reference,
            fixed_demand=parts["fixed_demand"],
            shunt=parts["shunt"],
            supply=np.bincount(grid.generation_row, self._fixed * runs, grid.n_balance) * 1.0,
            runs=1.0 * np.r_[runs, acts][self.entries],
            acts=acts[grid.further.controls],
            regulates=parts["regulates"][self.buses],
            q_limits=np.stack([parts["least_q"] - free, parts["most_q"] + free])[:, self.buses],
            takers=self._takers(loss),
        )

    def _takers(self, loss: Loss) -> list[Takers]:
        model, grid = self.model, self.model.grid
        island, shared = model.island[grid.generators.bus], model.shared_units(loss)
        unit, is_p = self.entries % grid.n_gen, self.entries < grid.n_gen
        lower = model.lower[0, unit].clip(-UNLIMITED, UNLIMITED)
        upper = model.upper[0, unit].clip(-UNLIMITED, UNLIMITED)
        losing = np.r_[
            island[shared & ((model.lower[0] != 0) | (model.upper[0] != 0))],
            model.island[demand_buses(grid)[loss.demands]],
            model.island[loss.store_demand != 0],
        ]
        found = []
        for number in np.intersect1d(losing, model.island[model.live & ~loss.buses]).tolist():
            here = is_p & (island[unit] == number)
            weight = model.weight[unit] * (here & ~loss.units[unit])
            fixed = self._fixed[: grid.n_gen][shared & (island == number)].sum()
            found.append(Takers(number, weight, lower, upper, here & shared[unit], fixed))
        return found
