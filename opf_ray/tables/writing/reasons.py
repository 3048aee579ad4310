"""Limits in the user's own words: those that bind, and those that are broken."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats, Mask
from opf_ray.grid import Grid
from opf_ray.grid.changes import edits_of
from opf_ray.grid.checks import bus_names
from opf_ray.grid.edits import Parameters
from opf_ray.grid.equations import end_flows, end_rates, state_bounds
from opf_ray.grid.relief import demand_buses, demands, fixed_buses
from opf_ray.tables.elements import names_for_people
from opf_ray.tables.further_columns import FurtherColumns, further_columns

BINDS_VOLTAGE, BINDS_FLOW, BINDS_ANGLE = 2e-4, 1e-3, 1e-3  # p.u., of the rate, radians
BINDS_FURTHER = 2e-4
VIOLATED = 2e-6  # p.u.
SHOWN, MATTERS = 5, 0.01  # at most so many, each at least this share of the largest of its kind
VALUES_AT_ONCE = 1_000_000
VOLTAGE, FLOW, ANGLE, ACTIVE, REACTIVE, LOST, CUT_OFF = KINDS = (
    *("voltage", "flow", "angle", "P", "Q", "lost", "cut off"),
)
NO_GRID, NO_GRID_FORMED = "store", "is cut off too, and a store forms no grid"


class Limit(NamedTuple):
    element: str  # "bus_7"
    kind: str
    side: str  # "voltage above its maximum"
    excess: float  # p.u.
    amount: str = ""
    title: str = ""

    @property
    def subject(self) -> str:
        return f"{self.element} {self.side}"

    def __str__(self) -> str:
        return f"{self.subject} {self.amount}".strip() + f" ({self.title})" * bool(self.title)


def branch_labels(grid: Grid) -> list[str]:
    return [name or full for name, full in zip(grid.branch_ids, grid.names.branches, strict=True)]


def rounded_up(value: float, unit: str) -> str:
    """To three digits, and a little beyond, so that a limit which gives way by this much is met."""
    step = 10.0 ** (math.floor(math.log10(value)) - 2)
    return f"by {math.ceil(value / step + 0.5) * step:.12g} {unit}".replace(" %", "%").strip()


class Reasons:
    def __init__(self, grid: Grid) -> None:
        self._grid, self._buses, self._branches = grid, bus_names(grid), branch_labels(grid)

    @cached_property
    def _titles(self) -> dict[str, str]:
        """A load or a generator without a name has that of its bus."""
        grid, titles = self._grid, names_for_people(self._grid)
        for names, buses in (
            (grid.names.loads, grid.loads.bus),
            (grid.names.generators, grid.generators.bus),
        ):
            for name, bus in zip(names, buses.tolist(), strict=True):
                if name not in titles and self._buses[bus] in titles:
                    titles[name] = f"at {titles[self._buses[bus]]}"
        return titles

    def of_rows(
        self, loads: Floats, state: Floats, binding: Mask, lost: Floats | None = None
    ) -> Iterator[list[Limit]]:
        """The limits that bind, or else all those that are broken, largest first.

        `lost` is the share that was shed of each demand.
        """
        grid, at = self._grid, Parameters.of(self._grid)
        for rows in np.array_split(
            np.arange(len(loads)), 1 + len(loads) * len(at.defaults) // VALUES_AT_ONCE
        ):
            edits = edits_of(grid, loads[rows])
            parameters, (p, q) = edits.applied(at.defaults), demands(grid, loads[rows], edits)
            lower, upper = state_bounds(grid, parameters)
            flows, rates = end_flows(grid, state[rows], parameters)[1], end_rates(grid, parameters)
            for k, row in enumerate(rows):
                binds = bool(binding[row])
                found = [
                    *self._voltages(state[row], lower[k], upper[k], binds),
                    *self._flows(flows[k], rates[k], binds),
                    *self._angles(state[row], parameters[k], binds),
                    *self._further(state[row], lower[k], upper[k], binds),
                ]
                if not binds:
                    dead = parameters[k, at.energised] == 0
                    found += self._powers(state[row], lower[k], upper[k], dead)
                    found += self._demands(p[k], q[k], dead, None if lost is None else lost[row])
                    found = [own._replace(title=self._titles.get(own.element, "")) for own in found]
                    found.sort(key=lambda limit: (limit.kind != CUT_OFF, -limit.excess))
                yield found

    def _beyond(
        self, over: Floats, under: Floats, least: float
    ) -> Iterator[tuple[int, bool, float]]:
        for k in np.flatnonzero((over > least) | (under > least)).tolist():
            yield k, bool(over[k] > under[k]), max(over[k], under[k])

    def _voltages(
        self, state: Floats, lower: Floats, upper: Floats, binds: bool
    ) -> Iterator[Limit]:
        vm, low, high = (values[: self._grid.n_bus] for values in (state, lower, upper))
        least = -BINDS_VOLTAGE if binds else VIOLATED
        for k, is_upper, excess in self._beyond(vm - high, low - vm, least):
            if not (binds and low[k] == high[k]):
                yield _limit(self._buses[k], VOLTAGE, is_upper, excess, binds, 1.0, "p.u.")

    def _flows(self, flow: Floats, rate: Floats, binds: bool) -> Iterator[Limit]:
        worst: dict[str, tuple[float, float]] = {}
        share = flow / rate - 1
        for end in np.flatnonzero(
            share > -BINDS_FLOW if binds else flow - rate > VIOLATED
        ).tolist():
            name = self._branches[end % len(self._branches)]
            worst[name] = max(worst.get(name, (-1.0, 0.0)), (share[end], flow[end] - rate[end]))
        for name, (over, excess) in worst.items():
            if binds:
                yield Limit(name, FLOW, "flow at its limit", excess)
            else:
                yield Limit(name, FLOW, "flow above its limit", excess, rounded_up(100 * over, "%"))

    def _angles(self, state: Floats, parameters: Floats, binds: bool) -> Iterator[Limit]:
        grid, branches = self._grid, self._grid.branches
        if not len(grid.angled):
            return
        angle = state[grid.n_bus + branches.source] - state[grid.n_bus + branches.target]
        angle[parameters[Parameters.of(grid).admittance_scale] == 0] = np.nan
        over, under = angle - branches.angle_max, branches.angle_min - angle
        for k, is_upper, excess in self._beyond(over, under, -BINDS_ANGLE if binds else VIOLATED):
            yield _limit(self._branches[k], ANGLE, is_upper, excess, binds, 180 / np.pi, "degrees")

    @cached_property
    def _further_columns(self) -> FurtherColumns:
        return further_columns(self._grid)

    def _further(self, state: Floats, lower: Floats, upper: Floats, binds: bool) -> Iterator[Limit]:
        """As with generators, a unit's offers and headroom are not named where they only bind."""
        further, named = self._grid.further, self._further_columns
        value, low, high = (values[self._grid.in_state.further] for values in (state, lower, upper))
        of_units = {*further.offers.tolist(), *further.headrooms.tolist()}
        least = -BINDS_FURTHER if binds else VIOLATED
        for k, is_upper, excess in self._beyond(value - high, low - value, least):
            if not (binds and (low[k] == high[k] or k in of_units)):
                is_power = k in of_units or k in further.reserves
                amount = named.unit[k], "MW" * is_power
                yield _limit(named.elements[k], named.kinds[k], is_upper, excess, binds, *amount)

    def _powers(self, state: Floats, lower: Floats, upper: Floats, dead: Mask) -> Iterator[Limit]:
        grid, own = self._grid, self._grid.in_state.generation
        is_cut = dead[grid.generators.bus] & (lower[own][: grid.n_gen] != 0)
        for unit in np.flatnonzero(is_cut).tolist():
            yield self._cut_off(grid.names.generators[unit], lower[own][unit])
        is_stranded = dead[grid.generators.bus] & ~grid.controls.forms_grid
        for store in grid.stores[is_stranded[grid.stores]].tolist():
            yield Limit(grid.names.generators[store], NO_GRID, NO_GRID_FORMED, 0.0)
        for k, is_upper, excess in self._beyond(
            (state - upper)[own], (lower - state)[own], VIOLATED
        ):
            reactive, unit = divmod(k, grid.n_gen)
            if not dead[grid.generators.bus[unit]]:
                is_upper = is_upper == (grid.names.generator_sign[unit] > 0)
                kind, size = (REACTIVE, "Mvar") if reactive else (ACTIVE, "MW")
                yield _limit(
                    grid.names.generators[unit], kind, is_upper, excess, False, grid.base_mva, size
                )

    @cached_property
    def _demand_names(self) -> list[str]:
        fixed = (f"the demand at {self._buses[k]}" for k in fixed_buses(self._grid))
        return [*self._grid.names.loads, *fixed]

    def _demands(self, p: Floats, q: Floats, dead: Mask, lost: Floats | None) -> Iterator[Limit]:
        is_cut = dead[demand_buses(self._grid)] & ((p != 0) | (q != 0))
        for k in np.flatnonzero(is_cut):
            yield self._cut_off(self._demand_names[k], p[k])
        for k in () if lost is None else np.flatnonzero((lost * p != 0) & ~is_cut):
            power = abs(lost[k] * p[k])  # type: ignore[index]
            amount = f"by {power * self._grid.base_mva:.3g} MW"
            yield Limit(
                self._demand_names[k], LOST, "shed" if p[k] > 0 else "spilled", power, amount
            )

    def _cut_off(self, name: str, power: float) -> Limit:
        size = f"({abs(power) * self._grid.base_mva:.4g} MW)"
        return Limit(name, CUT_OFF, "is cut off from every generator", abs(power), size)


def _limit(
    element: str, kind: str, is_upper: bool, excess: float, binds: bool, size: float, unit: str
) -> Limit:
    end = "maximum" if is_upper else "minimum"
    if binds:
        return Limit(element, kind, f"{kind} at its {end}", excess)
    side = f"{kind} {'above' if is_upper else 'below'} its {end}"
    return Limit(element, kind, side, excess, rounded_up(excess * size, unit))


def few_that_matter(limits: list[Limit]) -> list[Limit]:
    """Of broken limits, largest first. Different kinds hardly compare, so each has a say."""
    largest: dict[str, Limit] = {}
    for limit in limits:
        largest.setdefault(limit.kind, limit)
    kept = [limit for limit in limits if limit.excess >= MATTERS * largest[limit.kind].excess]
    chosen = sorted(kept, key=lambda limit: limit is not largest[limit.kind])[:SHOWN]
    return [limit for limit in kept if limit in chosen]


def as_text(limits: list[Limit], *, binds: bool = False) -> str:
    shown = limits if binds else few_that_matter(limits)
    more = f"; and {len(limits) - len(shown):,} smaller" * (len(shown) < len(limits))
    return "; ".join(map(str, shown)) + more
