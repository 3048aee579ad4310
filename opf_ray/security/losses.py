"""How the generators that are left take up what each outage loses."""

from typing import Any

import numpy as np
from scipy import sparse

from opf_ray.common.arrays import Floats, Mask
from opf_ray.grid.relief import demand_buses
from opf_ray.security.model import UNLIMITED, Loss, OutageModel


class Losses:
    """Those of all the outages that have one, as tables with a row for each."""

    def __init__(self, model: OutageModel, losses: list[Loss]) -> None:
        grid, self._model = model.grid, model

        def table(rows: list[Any], width: int) -> Any:
            return np.array(rows).reshape(len(losses), width)

        self.units: Mask = table([loss.units for loss in losses], grid.n_gen) > 0
        self._shared = table([model.shared_units(loss) for loss in losses], grid.n_gen) > 0
        count = model.island.max() + 1
        kept = (np.bincount(model.island, model.live & ~loss.buses, count) for loss in losses)
        self._keeps = table([buses > 0 for buses in kept], count) > 0  # any bus of each island
        demands = table([loss.demands for loss in losses], len(demand_buses(grid)))
        self.demands = sparse.csr_array(demands, dtype=float)
        stores = (sparse.csr_array(loss.store_demand.real[None]) for loss in losses)
        self._stores = sparse.vstack([sparse.csr_array((0, grid.n_bus)), *stores], "csr")

    def lost_load(self, power: Floats, drawn: Floats) -> Floats:
        """The P that consumers lose. Stores and DC lines are none."""
        grid, controls = self._model.grid, self._model.grid.controls
        served = drawn.copy()
        if controls.is_relief.any():
            served -= power[controls.is_relief]
        served[: len(grid.loads.bus)] *= ~grid.loads.renewable
        consumes = ~controls.is_relief & np.isnan(controls.most_energy)
        consumes &= self._model.upper[0] <= 0
        return self.demands @ served.clip(0) + self._shared @ (-power * consumes).clip(0)

    def redispatched(self, power: Floats, drawn: Floats) -> tuple[Floats, Floats]:
        """Each generator's P afterwards, and the P that nobody could take up.

        `drawn` is that of each demand. A lost demand counts against the lost generation.
        """
        model, grid = self._model, self._model.grid
        after, lacking = power * ~self.units, np.zeros(len(self.units))
        island, at_demands = model.island[grid.generators.bus], model.island[demand_buses(grid)]
        for number in np.unique(island):
            lost = self._shared @ (power * (island == number))
            lost -= self.demands @ (drawn * (at_demands == number))
            lost -= self._stores @ (model.island == number)
            units = np.flatnonzero((island == number) & (model.weight > 0))
            is_left = self._keeps[:, number]
            for sign, limit in ((1, model.upper[0]), (-1, model.lower[0])):
                if len(rows := np.flatnonzero((sign * lost > 0) & is_left)):
                    spare = (sign * (limit - power))[units].clip(0, UNLIMITED)
                    takes_part = ~self.units[np.ix_(rows, units)]
                    shares = _shared(sign * lost[rows], model.weight[units], spare, takes_part)
                    after[np.ix_(rows, units)] += sign * shares
                    lacking[rows] += sign * lost[rows] - shares.sum(1)
        return after, lacking


def _shared(lost: Floats, weight: Floats, spare: Floats, takes_part: Mask) -> Floats:
    """min(level * weight, spare), at the level where these add up to what was lost."""
    order = np.argsort(spare / weight)
    weights, spares = (values[order] * takes_part[:, order] for values in (weight, spare))
    # The sum is concave in the level, so the level is the largest that any of its pieces gives.
    full, rising = spares.cumsum(1) - spares, weights[:, ::-1].cumsum(1)[:, ::-1]
    levels = np.divide(lost[:, None] - full, rising, out=np.zeros(full.shape), where=rising > 0)
    return np.minimum(levels.max(1, initial=0)[:, None] * weight, spare) * takes_part
