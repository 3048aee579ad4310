"""What the intact grid hands on to its copies, and what each outage makes of that."""

from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.exact.problem import VOLTAGE, P
from opf_ray.kernels.factors import SIDE
from opf_ray.security.model import UNLIMITED, OutageModel

GAINS = 3.0, 30.0  # the least and the most Q, in p.u., that counts like 1 p.u. of voltage


class After(NamedTuple):
    closed: Mask  # of each branch
    bounds: Floats  # of each limit, as `Screened` counts them
    touched: Indices  # the buses of what went out
    is_dead: Mask  # this and the next: of each bus
    is_reference: Mask
    fixed_demand: Floats  # this and the next two: [P, Q] of each bus
    shunt: Floats
    supply: Floats  # of the generators that cannot move
    runs: Floats  # of each control that is a power
    regulates: Mask  # this and the next: of each control that is a voltage
    q_limits: Floats
    sharings: list[tuple[Floats, Floats, Floats, Mask, float]]  # what `Sharing` takes


class RowControls:
    """The controls are these `entries` of [pg, qg], and then log vm at these `buses`."""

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
        self.entries = np.flatnonzero(is_given & moves)
        self.buses = np.flatnonzero(model.at_buses()["regulates"])
        leaders, ratios = np.arange(len(lower)), np.ones(len(lower))
        leaders[follower], ratios[follower] = leader, ratio
        self.leader, self.ratio = leaders[self.entries], ratios[self.entries]
        self.gain = float(np.median(np.abs(grid.ends.y_mutual)).clip(*GAINS))
        self._after: dict[int, After] = {}

    def places_in(self, position: Indices) -> Indices:
        """In a point: the balance that each power feeds, and each voltage."""
        power, bus = np.divmod(self.model.grid.generation_row[self.entries], len(position))
        return np.r_[SIDE * position[bus] + P + power, SIDE * position[self.buses] + VOLTAGE]

    def after(self, outage: int) -> After:
        if outage not in self._after:
            self._after[outage] = self._make(outage)
        return self._after[outage]

    def _make(self, outage: int) -> After:
        model, grid = self.model, self.model.grid
        tripped = model.tripped[model.tripping == outage].any(0)
        opened, closed = model.opened[1][model.opened[0] == outage], model.closed.copy()
        is_dead, parts, is_reference = (
            ~model.live,
            model.at_buses(tripped),
            model.references(tripped),
        )
        assert is_reference is not None
        closed[opened], is_dead[model.isolated[1][model.isolated[0] == outage]] = False, True
        touched = np.r_[
            grid.generators.bus[tripped], grid.branches.source[opened], grid.branches.target[opened]
        ]
        runs, free = ~np.tile(tripped, 2), np.where(is_reference, np.inf, 0.0)
        rates = np.tile(np.where(closed, model.rate, np.inf), 2) * grid.branches.end_share.T.ravel()
        return After(
            closed=closed,
            bounds=np.r_[rates, np.where(is_reference, [[0.0], [np.inf]], model.band).ravel()],
            touched=np.unique(touched[~is_dead[touched]]),
            is_dead=is_dead,
            is_reference=is_reference | is_dead,
            fixed_demand=parts["fixed_demand"],
            shunt=parts["shunt"],
            supply=np.bincount(grid.generation_row, self._fixed * runs, 2 * grid.n_bus) * 1.0,
            runs=1.0 * runs[self.entries],
            regulates=parts["regulates"][self.buses],
            q_limits=np.stack([parts["least_q"] - free, parts["most_q"] + free])[:, self.buses],
            sharings=self._sharings(tripped),
        )

    def _sharings(self, tripped: Mask) -> list[tuple[Floats, Floats, Floats, Mask, float]]:
        model, grid, found = self.model, self.model.grid, []
        island, unit, is_p = (
            model.island[grid.generators.bus],
            self.entries % grid.n_gen,
            self.entries < grid.n_gen,
        )
        lower, upper = (
            own[0, unit].clip(-UNLIMITED, UNLIMITED) for own in (model.lower, model.upper)
        )
        for number in np.unique(island[tripped & ((model.lower[0] != 0) | (model.upper[0] != 0))]):
            here = is_p & (island[unit] == number)
            if (weight := model.weight[unit] * (here & ~tripped[unit])).any():
                fixed = self._fixed[: grid.n_gen][tripped & (island == number)].sum()
                found.append((weight, lower, upper, here & tripped[unit], fixed))
        return found
