"""The demand and the supply at each bus under one dispatch, intact and after each outage."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from opf_ray.common.arrays import Floats
from opf_ray.grid.equations import scatter
from opf_ray.grid.relief import demand_buses
from opf_ray.security.losses import Losses
from opf_ray.security.model import OutageModel


class Injected(NamedTuple):
    demand: Floats  # this and the next: [P, Q] of each bus. A demand is that at 1 p.u.
    supply: Floats
    demand_after: Floats  # this and the following have a row for each of `OutageModel.tripping`
    supply_after: Floats
    lacking: Floats  # the P that nobody could take up
    lost_load: Floats
    power: Floats  # each generator's P, and in a last row that in the intact grid


class Injections:
    """After an outage, only the balances `drawing` change in demand, and those `fed` in supply.

    Where a bus's demand follows its voltage, so does what is shed of it. As in `runpp`, so does
    any unit there that holds no voltage.
    """

    def __init__(
        self, model: OutageModel, losses: Losses, fixed_changes: list[sparse.csr_array]
    ) -> None:
        self._model, self._losses = model, losses
        grid, n = model.grid, model.grid.n_bus
        self._is_given = np.r_[np.ones(grid.n_gen), ~model.regulates]
        is_dependent = np.zeros(grid.n_balance, bool)
        if len(grid.dependence.current):
            is_dependent = (grid.dependence.current != 0) | (grid.dependence.impedance != 0)
        self._follows = is_dependent[grid.generation_row] & np.tile(~model.regulates, 2)
        self._at_demands = np.stack([demand_buses(grid), n + demand_buses(grid)])

        changes = sparse.vstack([sparse.csr_array((0, grid.n_balance)), *fixed_changes], "csr")
        of_loads = self._at_demands[:, model.listed.loads[1]].ravel()
        self.drawing = np.unique(
            np.r_[changes.indices, of_loads, grid.generation_row[self._follows]]
        )
        self.fed = np.unique(grid.generation_row)
        self._fixed_changes = changes[:, self.drawing].toarray()
        self._supplies = scatter(grid.generation_row, grid.n_balance, 1.0 * ~self._follows)
        self._relieves = scatter(grid.generation_row, grid.n_balance, 1.0 * self._follows)
        self._to_fed, self._to_drawing = self._supplies[self.fed], self._relieves[self.drawing]
        self._demands_to_drawing = [
            scatter(at, grid.n_balance)[self.drawing] for at in self._at_demands
        ]

    def of(self, loads: Floats, state: Floats, shed: Floats | float) -> Injected:
        """`shed` is the share that was lost of each demand."""
        model, losses, grid = self._model, self._losses, self._model.grid
        factor = grid.dependence.factor(state[: grid.n_bus])
        given = state[grid.in_state.generation] * self._is_given
        power = given[: grid.n_gen]
        demands = model.demands(loads)
        relief = demands * shed / factor[self._at_demands]
        demand = grid.demand(loads) + model.part("fixed_demand") - self._relieves @ given / factor
        demand -= np.bincount(self._at_demands.ravel(), relief.ravel(), len(demand))
        supply = self._supplies @ given
        if not len(model.tripping):
            nothing = np.zeros(0)
            return Injected(demand, supply, nothing, nothing, nothing, nothing, power[None])

        served = demands - relief
        drawn = served[0] * factor[self._at_demands[0]]
        after, lacking = losses.redispatched(power, drawn)
        both = np.hstack([after, given[grid.n_gen :] * ~losses.units])
        demand_after = demand[self.drawing] + self._fixed_changes
        if len(self.drawing):
            demand_after -= (self._to_drawing @ (both - given).T).T / factor[self.drawing]
            for to_drawing, part in zip(self._demands_to_drawing, served, strict=True):
                demand_after -= (losses.demands @ to_drawing.multiply(part).T).toarray()
        supply_after = (self._to_fed @ both.T).T
        lost_load = losses.lost_load(power, drawn)
        powers = np.vstack([after, power])
        return Injected(demand, supply, demand_after, supply_after, lacking, lost_load, powers)

    def of_moves(self, moves: Floats, state: Floats) -> dict[str, Floats]:
        """How these changes of the generators' P change the supply and the demand."""
        grid, change = self._model.grid, np.pad(moves, (0, len(moves)))
        factor = grid.dependence.factor(state[: grid.n_bus])
        return {"supply": self._supplies @ change, "demand": -(self._relieves @ change) / factor}
