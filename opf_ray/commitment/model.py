"""The integer model of a window. It knows the network only by the cuts that AC solutions give.

In each step a unit runs (u), starts (v) or stops (w), and each generator gives a power p. The
shortfall z of a step is the power by which the network's needs are missed.
"""

import numpy as np

from opf_ray.commitment.program import Program, Term
from opf_ray.commitment.segments import Curves, Segments
from opf_ray.commitment.window import Window
from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.grid.changes import RowValues
from opf_ray.grid.marginal_costs import marginal_costs
from opf_ray.grid.operation import islands_of_rows

AT_LIMIT = 1e-5  # p.u.
SHRINKING = 0.8  # the least share of a demand that is drawn, if it follows the voltage


def _earlier(table: Indices, steps: int = 1) -> Indices:
    """Each step's row becomes that of an earlier one. The first rows must be masked."""
    return np.roll(table, steps, 0)


class Model:
    """Prices are for each p.u. and hour. The objective counts in units of `money`."""

    def __init__(
        self, window: Window, gap: float, shortfall_price: float, limit_price: float
    ) -> None:
        self.window, self._grid, self._fleet = window, window.grid, window.fleet
        self.program = Program()
        self.money = marginal_costs(window.grid).unit * window.hours
        self._per_hour = window.hours / self.money
        self._is_later = np.arange(len(window))[:, None] > 0
        self.shortfall = self.program.variables(
            np.zeros(len(window)), np.inf, shortfall_price * self._per_hour
        )
        curves = Curves(window, gap)
        segments = [curves.segments(generator) for generator in range(self._grid.n_gen)]
        self._define_statuses(np.array([segments[k].at_least for k in self._fleet.generators]).T)
        self._define_least_times()
        self._define_powers(segments)
        self._define_limits_at_switches(self.power[:, self._fleet.generators], slice(None))
        self._define_ramps(shortfall_price)
        self._define_stores()
        self._define_dc_lines()
        self._define_balances()
        if self._grid.further.row_entry.size:
            self._define_further_limits(limit_price)

    def _define_statuses(self, idle_cost: Floats) -> None:
        """u[t] - u[t-1] = v[t] - w[t]. A free first step has neither a start nor a stop."""
        window, fleet, hours = self.window, self._fleet, self.window.opening.hours
        is_free = ~self._is_later & np.isnan(hours)
        steps = np.arange(len(window))[:, None]
        owed_up = window.steps_in(np.where(hours > 0, fleet.min_up_h - hours, 0))
        owed_down = window.steps_in(np.where(hours < 0, fleet.min_down_h + hours, 0))
        is_unbroken = np.logical_and.accumulate(window.available, 0)
        self.least_status = is_unbroken & (steps < owed_up)
        self.least_status[0] |= window.available[0] & self._is_too_high_to_stop()
        self.most_status = window.available & (steps >= owed_down)
        variables = self.program.variables
        self.running = variables(
            self.least_status, self.most_status, idle_cost * self._per_hour, whole=True
        )
        self._starts = variables(0, ~is_free, fleet.start_cost / self.money)
        self._stops = variables(0, ~is_free, fleet.stop_cost / self.money)
        before = ~self._is_later & (hours > 0)
        terms = [(1, self.running), (-1.0 * self._is_later, _earlier(self.running))]
        self.program.require(
            [*terms, (-1, self._starts), (1, self._stops)], before, before, ~is_free
        )

    def _is_too_high_to_stop(self) -> Mask:
        return self._power_before[self._fleet.generators] > self.window.most_at_switch[0] + AT_LIMIT

    @property
    def _power_before(self) -> Floats:
        power, horizon = np.full(self._grid.n_gen, np.nan), self.window.horizon
        power[horizon.units] = horizon.before.power
        return power

    def _define_least_times(self) -> None:
        """The starts within a least up time add up to at most u, and the stops within a least down
        time to at most 1 - u. A step in which a unit is not available ends what it owes.
        """
        window, steps = self.window, np.arange(len(self.window))[:, None]
        last_outage = np.maximum.accumulate(np.where(window.available, -1, steps), 0)
        for events, hours, first, sign, most in (
            (self._starts, self._fleet.min_up_h, last_outage, -1, 0),
            (self._stops, self._fleet.min_down_h, -1, 1, 1),
        ):
            length = window.steps_in(hours).clip(1)
            terms: list[Term] = [(sign, self.running)]
            for back in range(length.max()):
                counts = (back < length) & ((steps - back > first) | (back == 0))
                terms.append((counts, _earlier(events, back)))
            self.program.require(terms, upper=most)

    def _define_powers(self, segments: list[Segments]) -> None:
        """p = least * u + the segments, of which each is at most its width times u."""
        window, program, count = self.window, self.program, self._grid.n_gen
        least, most = window.lower[:, :count], window.upper[:, :count]
        unit_of = {generator: k for k, generator in enumerate(self._fleet.generators.tolist())}
        self.power, constant = np.zeros((len(window), count), np.intp), 0.0
        for generator, (at_least, width, slope) in enumerate(segments):
            low, high, cost = least[:, generator], most[:, generator], slope * self._per_hour
            if generator not in unit_of:
                constant += at_least.sum() * self._per_hour
                if width.shape[1] == 1:
                    self.power[:, generator] = program.variables(low, high, cost[:, 0])
                    constant -= low @ cost[:, 0]
                    continue
            parts = program.variables(0, width, cost)
            self.power[:, generator] = power = program.variables(low.clip(None, 0), high.clip(0))
            if generator not in unit_of:
                program.require([(1, power), (-1, parts)], low, low)
                continue
            running = self.running[:, unit_of[generator]]
            program.require([(1, power), (-1, parts), (-low, running)], 0, 0)
            program.require([(1, parts), (-width, running[:, None])], upper=0)
        program.variables(1, 1, constant)

    def _define_limits_at_switches(self, power: Indices, units: Indices | slice) -> None:
        """power <= most * u - (most - that at a switch) * v[t], and likewise with w[t+1]."""
        window = self.window
        most = window.upper[:, self._fleet.generators][:, units]
        lowered = most - window.most_at_switch[:, units]
        stops_next = np.roll(window.available & self._is_later, -1, 0)[:, units]
        usual = [(1, power), (-most, self.running[:, units])]
        at_start = lowered, self._starts[:, units]
        at_stop = lowered * stops_next, _earlier(self._stops, -1)[:, units]
        is_long = window.steps_in(self._fleet.min_up_h)[units] > 1  # never both at once
        for terms, where in (
            ([at_start, at_stop], is_long),
            ([at_start], ~is_long),
            ([at_stop], ~is_long),
        ):
            self.program.require([*usual, *terms], upper=0, where=where & (lowered > 0))

    def _define_ramps(self, price: float) -> None:
        """p[t] - p[t-1] <= ramp * (u[t] - v[t]) + p's limit * v[t], and its mirror for a fall."""
        window, units, count = self.window, self._fleet.generators, self._grid.n_gen
        before, ramp = self._power_before, window.horizon.step_ramps
        span = window.upper[:, :count].max(0) - window.lower[:, :count].min(0)
        running = RowValues(self._grid, window.loads).running
        holds = (ramp < span) & running & np.vstack([~np.isnan(before), running[:-1]])
        if not holds.any():
            return
        ramp, first = np.where(holds, ramp, 0), ~self._is_later * np.nan_to_num(before)
        excess = self.program.variables(0, np.where(holds, np.inf, 0), price * self._per_hour)
        is_unit = np.isin(np.arange(count), units)

        def spread(table: np.ndarray) -> np.ndarray:
            wide = np.zeros((len(window), count), table.dtype)
            wide[:, units] = table
            return wide

        limit, least = spread(window.most_at_switch), window.lower[:, :count] * is_unit
        limit_before = np.vstack([np.nan_to_num(before) * is_unit, limit[:-1]])
        least_before = np.vstack([np.nan_to_num(before) * is_unit, least[:-1]])
        for sign, at_start, at_stop in ((1, limit, -least_before), (-1, -least, limit_before)):
            terms = [
                (sign, self.power),
                (-sign * self._is_later, _earlier(self.power)),
                (-ramp * is_unit, spread(self.running)),
                (ramp * is_unit - at_start, spread(self._starts)),
                (-at_stop, spread(self._stops)),
                (-1, excess),
            ]
            self.program.require(terms, upper=ramp * ~is_unit + sign * first, where=holds)

    def _define_stores(self) -> None:
        """p = discharge - charge, and the energy follows both, with their efficiencies."""
        horizon, program = self.window.horizon, self.program
        charge = program.variables(0, horizon.most_charge)
        discharge = program.variables(0, horizon.most_discharge)
        least, most = horizon.energy_limits
        into, out_of = horizon.efficiencies
        within_reach = horizon.before.energy + horizon.hours * into * horizon.most_charge.sum(0)
        least[-1] = np.minimum(least[-1], within_reach)
        energy = program.variables(least, most)
        program.require([(1, self.power[:, self._grid.stores]), (1, charge), (-1, discharge)], 0, 0)
        first = ~self._is_later * horizon.before.energy
        flows = (-horizon.hours * into, charge), (horizon.hours / out_of, discharge)
        program.require(
            [(1, energy), (-1.0 * self._is_later, _earlier(energy)), *flows], first, first
        )

    def _define_dc_lines(self) -> None:
        """p[target] = offset + ratio * p[source], while the line is in service."""
        links, ratio = self._grid.links, self.window.parameters("tie_ratio")
        carries = ~np.isnan(ratio[:, ratio.shape[1] - len(links.source) :])
        terms = [(1, self.power[:, links.target]), (-links.ratio, self.power[:, links.source])]
        self.program.require(terms, links.offset, links.offset, carries)

    def _define_balances(self) -> None:
        """In each island, the sum of p, and z, cover the demand. Losses come with the cuts."""
        grid, window, buses = self._grid, self.window, self._grid.n_bus
        demand = (grid.demand(window.loads) + window.parameters("fixed_demand"))[:, :buses]
        demand += window.parameters("shunt")[:, :buses].clip(None, 0) / SHRINKING
        if len(grid.dependence.current):
            demand -= (1 - SHRINKING) * np.abs(demand)
        self.demand = demand.sum(1)
        islands = islands_of_rows(grid, window.parameters("admittance_scale") > 0)
        for step, island in enumerate(islands):
            supplied = np.unique(island[grid.generators.bus])[:, None]
            is_within = island[grid.generators.bus] == supplied
            shortfall = np.full(len(supplied), self.shortfall[step])
            needed = (island == supplied) @ demand[step]
            self.program.require([(1, shortfall), (is_within, self.power[step])], needed)

    def limit_losses(self, most: Floats) -> None:
        """The sum of p passes the demand by no more than these, and z."""
        self.program.require([(-1, self.shortfall), (1, self.power)], upper=self.demand + most)

    def cover_outage(self, lost: Indices) -> None:
        """Without the `lost` generators, the others' largest powers, and z, cover the demand."""
        most = self.window.upper[:, : self._grid.n_gen].copy()
        most[:, self._grid.stores] = most[:, lost] = 0
        of_units = most[:, self._fleet.generators]
        needed = self.demand - most.sum(1) + of_units.sum(1)
        self.program.require([(1, self.shortfall), (of_units, self.running)], needed)

    def _define_further_limits(self, price: float) -> None:
        """The rows of `Further` that hold only P: reserves, and limits on sums of powers."""
        grid, window, program, further = self._grid, self.window, self.program, self._grid.further
        lower, upper = window.parameters("further_lower"), window.parameters("further_upper")
        is_offer = np.isin(np.arange(further.size), further.offers)
        entries = program.variables(
            *(np.where(is_offer, *pair) for pair in ((0, -np.inf), (upper, np.inf)))
        )
        supply = np.hstack([self.power, self.power, entries])  # these rows have no Q
        for row in np.flatnonzero(~further.needs_network):
            factors = further.of_supply[[row]]
            terms = (
                (-1, entries[:, further.row_entry[row]]),
                (factors.data, supply[:, factors.indices]),
            )
            program.require(terms, 0, 0)

        def require_softly(terms: list[Term], least: Floats, most: Floats, price: float) -> None:
            under, over = program.variables(
                np.zeros((2, *least.shape)), np.inf, price * self._per_hour
            )
            program.require([(1, under), (-1, over), *terms], least, most)

        hourly = np.setdiff1d(further.overloadable, further.budgets)
        require_softly([(1, entries[:, hourly])], lower[:, hourly], upper[:, hourly], price)
        for steps in filter(len, np.split(np.arange(len(window)), [window.kept])):
            least, most = (
                limit[steps[-1], further.budgets] * len(steps) / window.kept
                for limit in (lower, upper)
            )
            require_softly([(1, entries[steps][:, further.budget_steps].T)], least, most, price)

        unit_of = np.full(grid.n_gen, -1)
        unit_of[self._fleet.generators] = np.arange(len(self._fleet.generators))
        units, headroom = unit_of[further.headroom_unit], entries[:, further.headrooms]
        is_unit, is_down = units >= 0, further.is_headroom_down
        bound = np.where(
            is_down, window.lower[:, further.headroom_unit], window.upper[:, further.headroom_unit]
        )
        sign = np.where(is_down, -1, 1)
        within = (sign, headroom), (-sign * bound * is_unit, self.running[:, units])
        program.require(within, upper=sign * bound * ~is_unit)
        self._define_limits_at_switches(headroom[:, is_unit & ~is_down], units[is_unit & ~is_down])
        units, most = unit_of[further.offer_unit], upper[:, further.offers]
        offered = (1, entries[:, further.offers]), (-most, self.running[:, units])
        program.require(offered, upper=0, where=units >= 0)
