"""The entries that a grid's extensions add to the state, and the linear rows that define them.

Each further limit is a bound on such an entry. A row says that its entry equals a sum of other
entries and of flows:

    constraint = the sum of factor * term      of a budget: that is its entry among `budget_steps`
    headroom = pg + the offers up, or pg - the offers down
    reserve = the sum of its offers

A budget's own entry is the sum of its steps over a horizon, which a link between rows sees to.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.grid.control_laws import control_laws
from opf_ray.grid.model import GridFields
from opf_ray.grid.outputs import flow_ends, generation_entries
from opf_ray.grid.ramps import ramps_by_share
from opf_ray.grid.variations import pairs

HAIR = 1e-9  # equal bounds would fix an entry, which then could neither give way nor have a price
OFFERED = 2.0  # no unit need offer more than so many times a whole reserve


class Limits(NamedTuple):
    """What the bounds follow from. Tables have a row for each scenario."""

    least_p: Floats  # this and the next two: of each generator
    most_p: Floats
    ramp: Floats
    least: Floats  # this and the next: of each constraint
    most: Floats
    amount: Floats  # of each reserve


class Further:
    """Entries count from the first further one."""

    def __init__(self, grid: GridFields) -> None:
        self._grid = grid
        added = grid.extensions
        constraints, reserves = added.constraints, added.reserves
        self.laws = control_laws(grid)

        offers, self.offer_unit = pairs(reserves.offer_generator, grid.names.generators)
        self.offer_reserve = reserves.offer_owner[offers]
        is_down = reserves.direction[self.offer_reserve] < 0
        sides, self._offer_side = np.unique(2 * self.offer_unit + is_down, return_inverse=True)
        self.headroom_unit, self.is_headroom_down = sides // 2, sides % 2 > 0

        counts = len(added.controls.columns), len(constraints.names), len(constraints.budgets)
        sizes = *counts, len(offers), len(sides), len(reserves.names)
        self.size = sum(sizes)
        parts = np.split(np.arange(self.size), np.cumsum(sizes[:-1]))
        self.controls, self.constraints, self.budget_steps = parts[:3]
        self.offers, self.headrooms, self.reserves = parts[3:]
        self.budgets = self.constraints[constraints.budgets]

        sums = self.constraints.copy()
        sums[constraints.budgets] = self.budget_steps
        self.row_entry: Indices = np.r_[sums, self.headrooms, self.reserves]
        self.of_supply, self.of_flows = self._rows()
        (self.lower,), (self.upper,) = self.bounds(self.usual_limits)

    def _rows(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The rows' coefficients of [pg, qg, the further entries], and of each branch end's P."""
        grid, terms = self._grid, self._grid.extensions.constraints
        count, first_offer = len(self.row_entry), 2 * grid.n_gen + self.offers
        shapes = (count, 2 * grid.n_gen + self.size), (count, 2 * len(grid.branches.rate))
        if not count:
            return sparse.csr_array(shapes[0]), sparse.csr_array(shapes[1])
        of_units, entry = _among(terms.term_column, generation_entries(grid))
        of_branches, end = _among(terms.term_column, flow_ends(grid))
        signed = terms.term_factor[of_units] * grid.names.generator_sign[entry % grid.n_gen]
        headroom = len(self.constraints) + np.arange(len(self.headrooms))
        reserve = len(self.constraints) + len(self.headrooms) + self.offer_reserve
        direction = grid.extensions.reserves.direction[self.offer_reserve]
        rows = np.r_[terms.term_owner[of_units], headroom, headroom[self._offer_side], reserve]
        entries = np.r_[entry, self.headroom_unit, first_offer, first_offer]
        factors = np.r_[signed, np.ones(len(headroom)), direction, np.ones(len(reserve))]
        flows = terms.term_factor[of_branches], (terms.term_owner[of_branches], end)
        return (
            sparse.csr_array((factors, (rows, entries)), shapes[0]),
            sparse.csr_array(flows, shapes[1]),
        )

    @property
    def usual_limits(self) -> Limits:
        grid, added = self._grid, self._grid.extensions
        limits = (
            grid.generators.lower[: grid.n_gen],
            grid.generators.upper[: grid.n_gen],
            grid.controls.ramp,
            added.constraints.lower,
            added.constraints.upper,
            added.reserves.amount,
        )
        return Limits(*(values[None] for values in limits))

    def bounds(self, given: Limits) -> tuple[Floats, Floats]:
        added, shape = self._grid.extensions, (len(given.least_p), self.size)
        lower, upper = np.full(shape, -np.inf), np.full(shape, np.inf)
        lower[:, self.controls] = added.controls.lower
        upper[:, self.controls] = added.controls.upper
        lower[:, self.constraints] = given.least / self.hours
        upper[:, self.constraints] = np.maximum(given.most, given.least + HAIR) / self.hours
        lower[:, self.reserves] = np.where(given.amount > 0, given.amount, -np.inf)

        can_move = given.least_p < given.most_p
        share, hours = added.ramp_share, added.reserves.hours[self.offer_reserve]
        ramp = given.ramp if share is None else ramps_by_share(self._grid, share)[None]
        with np.errstate(invalid="ignore"):  # no ramp in no given time is no limit
            reach = ramp[:, self.offer_unit] * hours
        most = np.fmin(reach, OFFERED * given.amount[:, self.offer_reserve])
        lower[:, self.offers] = 0.0
        upper[:, self.offers] = most * can_move[:, self.offer_unit]

        unit, is_down = self.headroom_unit, self.is_headroom_down
        holds = can_move[:, unit]
        lower[:, self.headrooms] = np.where(holds & is_down, given.least_p[:, unit], -np.inf)
        upper[:, self.headrooms] = np.where(holds & ~is_down, given.most_p[:, unit], np.inf)
        return lower, upper

    @property
    def needs_network(self) -> Mask:
        """Of each row: whether it holds a flow or a Q."""
        of_q = self.of_supply[:, self._grid.n_gen : 2 * self._grid.n_gen]
        return (abs(self.of_flows).sum(1) + abs(of_q).sum(1)) > 0

    @property
    def hours(self) -> Floats:
        """Of each constraint: for how long a unit of its entry counts."""
        hours, added = np.ones(len(self.constraints)), self._grid.extensions
        hours[added.constraints.budgets] = added.step_hours or 1.0
        return hours

    @property
    def overloadable(self) -> Indices:
        """The entries whose bounds give way at the price of an overload."""
        return np.r_[self.constraints, self.reserves]

    @property
    def spillable(self) -> Indices:
        """Those that give way at the price of shedding: under its headroom, a unit spills."""
        return self.headrooms[self.is_headroom_down]

    @property
    def prices(self) -> Floats:
        """Of each entry's bounds; NaN where they are firm."""
        prices, penalties = np.full(self.size, np.nan), self._grid.penalties
        prices[self.overloadable] = penalties.overload
        prices[self.spillable] = penalties.shed
        return prices


def _among(names: tuple[str, ...], places: dict[str, int]) -> tuple[Indices, Indices]:
    """The names that have a place, and those places. A spare has none until it is taken in."""
    known = [k for k, name in enumerate(names) if name in places]
    return np.array(known, np.intp), np.array([places[names[k]] for k in known], np.intp)
