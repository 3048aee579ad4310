"""The grid in which limits may give way at a price.

Shedding a demand is a generator at its bus with the demand's power factor. A generator that must
run may go down to nothing, past a hinge. Soft voltages and ratings are `Grid.penalties`.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.common.errors import InputError
from opf_ray.grid.compiled import Grid
from opf_ray.grid.edits import Change, Edits, Parameters
from opf_ray.grid.marginal_costs import marginal_costs
from opf_ray.grid.model import Controls, Costs, Generators, Hinges, Penalties
from opf_ray.grid.spares import join, join_units

SHED_PRICE = 300  # by default, in typical marginal costs
OVERLOAD_SHARE = 0.5  # of that
VOLTAGE_LOADS = 10  # a p.u. of voltage costs as much as shedding so many loads of the mean size
LEAST_DEMAND = 1e-7  # p.u.; with less P, a demand has no power factor to be shed by


@dataclass(frozen=True)
class SoftPrices:
    """As the user gave them: for each MWh, MVA and p.u. With `soft`, the others have defaults."""

    shed_price: float | None = None
    overload_price: float | None = None
    voltage_price: float | None = None
    soft: bool = False

    def __post_init__(self) -> None:
        for name, price in list(vars(self).items())[:3]:
            is_number = isinstance(price, int | float | np.number) and not isinstance(price, bool)
            if price is not None and not (is_number and 0 <= price < np.inf):
                raise InputError(
                    f"the {name.replace('_', ' ')} must be a number of 0 or more, not {price!r}"
                )

    def __bool__(self) -> bool:
        return (
            bool(self.soft)
            or (self.shed_price, self.overload_price, self.voltage_price) != (None,) * 3
        )

    def in_full(self, grid: Grid) -> "SoftPrices":
        if not self.soft:
            return self
        costs = marginal_costs(grid)
        shed = _rounded(SHED_PRICE * costs.unit / grid.base_mva)
        mean_load = costs.load * grid.base_mva / max(1, len(grid.loads.bus))
        usual = shed, OVERLOAD_SHARE * shed, _rounded(VOLTAGE_LOADS * mean_load * shed)
        given = self.shed_price, self.overload_price, self.voltage_price
        shed, overload, voltage = (u if g is None else g for u, g in zip(usual, given, strict=True))
        return SoftPrices(shed, overload, voltage)

    def per_unit(self, grid: Grid) -> Penalties:
        own = self.in_full(grid)
        shed, overload, voltage = (
            None if price is None else float(price) * size
            for price, size in (
                (own.shed_price, grid.base_mva),
                (own.overload_price, grid.base_mva),
                (own.voltage_price, 1.0),
            )
        )
        return Penalties(shed, overload, voltage)


def _rounded(price: float) -> float:
    return float(f"{price:.2g}")


def fixed_buses(grid: Grid) -> Indices:
    return np.flatnonzero(grid.buses.fixed_demand)


def demand_buses(grid: Grid) -> Indices:
    """Of everything that can be shed: the loads, and then the buses' fixed demands."""
    return np.r_[grid.loads.bus, fixed_buses(grid)]


def demands(grid: Grid, loads: Floats, edits: Edits) -> tuple[Floats, Floats]:
    """P and Q of those, for each row."""
    at, count, buses = Parameters.of(grid), len(grid.loads.nominal), fixed_buses(grid)
    p, q = (
        np.hstack(
            [
                loads[:, part:count:2] * grid.loads.weight,
                edits.applied(at.defaults, at.fixed_demand[part * grid.n_bus + buses]),
            ]
        )
        for part in (0, 1)
    )
    return p, q


class CutOff(NamedTuple):
    """Rows without what no power reaches."""

    loads: Floats
    edits: Edits
    share: Floats  # 1 for each demand that was taken out


def without_cut_off(grid: Grid, loads: Floats, edits: Edits) -> CutOff:
    at, buses, fixed = Parameters.of(grid), demand_buses(grid), fixed_buses(grid)
    is_dead = (edits.place >= at.energised[0]) & (edits.place <= at.energised[-1])
    if not is_dead.any():
        return CutOff(loads, edits, np.zeros((len(loads), len(buses))))
    dead = np.zeros((len(loads), grid.n_bus), bool)
    dead[edits.row[is_dead], edits.place[is_dead] - at.energised[0]] = True
    loads = loads.copy()
    loads[:, : len(grid.loads.nominal)] *= ~dead[:, grid.loads.bus].repeat(2, 1)
    changes: list[Change] = [(edits.row, edits.place, edits.value)]
    for places, own in (
        (at.fixed_demand[fixed], fixed),
        (at.fixed_demand[grid.n_bus + fixed], fixed),
        (at.lower, grid.generators.bus),
        (at.upper, grid.generators.bus),
    ):
        row, k = np.nonzero(dead[:, own])
        changes.append((row, places[k], np.zeros(len(row))))
    return CutOff(loads, Edits.of(len(loads), changes), dead[:, buses] * 1.0)


class Relaxed:
    """`grid` is `plain` with its further generators and hinges."""

    def __init__(self, plain: Grid, penalties: Penalties) -> None:
        self.plain, self._price = plain, penalties.shed
        self.grid = replace(plain, penalties=penalties)
        self.must_run = np.zeros(0, np.intp)
        if penalties.shed is not None:
            lower, upper = (
                limits[: plain.n_gen] for limits in (plain.generators.lower, plain.generators.upper)
            )
            variations = plain.variations
            varied = variations.generators(
                (variations.is_lower | variations.is_upper) & ~variations.is_reactive
            )[1]
            self.must_run = np.union1d(np.flatnonzero((lower > 0) | (upper < 0)), varied)
            self.grid = self._with_shedding(self.grid)
        at, ours = self.grid.in_state, np.arange(plain.n_gen)
        generation = at.of_generation(np.r_[ours, self.grid.n_gen + ours])
        self.entries = np.r_[at.voltages, generation, at.further]
        self.shed_entries = at.of_generation(np.arange(plain.n_gen, self.grid.n_gen))
        self._place = self._places()

    def _with_shedding(self, grid: Grid) -> Grid:
        assert self._price is not None
        bus = demand_buses(grid)
        p, q = (part[0] for part in demands(self.plain, grid.nominal[None], Edits.none(1)))
        lower, upper, sign, ratio = _shedding(p, q)
        self._sign, free = np.where(sign == 0, 1.0, sign), np.full(len(bus), np.inf)
        polynomial = np.zeros((2 * len(bus), 2))
        polynomial[: len(bus), 1] = self._sign * self._price
        generators, costs, controls = join_units(
            grid,
            Generators(bus, np.r_[lower, -free], np.r_[upper, free], ratio),
            Costs(polynomial, np.zeros(0, np.intp), np.zeros(0), np.zeros(0)),
            Controls.usual(len(bus), forms_grid=False, is_relief=True),
        )
        units, lower, upper = self.must_run, generators.lower.copy(), generators.upper.copy()
        lower[units], upper[units], *hinges = self._hinges(lower[units], upper[units])
        names = replace(
            grid.names,
            generators=(*grid.names.generators, *(f"shedding {k}" for k in range(len(bus)))),
            generator_sign=np.r_[grid.names.generator_sign, np.ones(len(bus))],
        )
        return replace(
            grid,
            generators=replace(generators, lower=lower, upper=upper),
            costs=costs,
            controls=controls,
            hinges=join(grid.hinges, Hinges(units, *hinges)),
            names=names,
        )

    def _hinges(self, lower: Floats, upper: Floats) -> tuple[Floats, ...]:
        """The limits that include 0, and the hinge at the one that did not."""
        assert self._price is not None
        widened = np.minimum(lower, 0), np.maximum(upper, 0)
        further = self.plain.further
        offers_down = np.isin(self.must_run, further.headroom_unit[further.is_headroom_down])
        is_priced = offers_down & (lower < upper)  # by the bound of its headroom
        return (
            *widened,
            np.clip(0, lower, upper),
            (upper < 0) * self._price,
            ((lower > 0) & ~is_priced) * self._price,
        )

    def _places(self) -> Indices:
        """Of each of the plain grid's parameters, among this one's."""
        old, new = Parameters.of(self.plain), Parameters.of(self.grid)
        place, entries = (
            np.empty(len(old.defaults), np.intp),
            self.entries[self.plain.in_state.generation],
        )
        for name, part in old.parts().items():
            own = getattr(new, name)
            if name in ("lower", "upper", "cost_scale"):
                own = own[entries - self.plain.in_state.generation.start]
            elif name == "tie_ratio":
                own = own[self.grid.possible_ties[0] < self.plain.n_gen]
            place[part] = own[: len(part)]
        return place

    def edits(self, loads: Floats, edits: Edits) -> Edits:
        """Those of the plain grid's rows, for this one."""
        old, new, units = Parameters.of(self.plain), Parameters.of(self.grid), self.must_run
        changes: list[Change] = [(edits.row, self._place[edits.place], edits.value)]
        if self._price is None:
            return Edits.of(len(loads), changes)
        limits = (edits.applied(old.defaults, at[units]) for at in (old.lower, old.upper))
        lower, upper, *hinges = self._hinges(*limits)
        for places, table in ((new.lower[units], lower), (new.upper[units], upper)):
            if len(edits.place):  # every one, as it must override the plain row's own
                row, k = np.indices(table.shape).reshape(2, -1)
                changes.append((row, places[k], table[row, k]))
        if self.plain.extensions:  # they follow the limits as they were before they were widened
            changes.append(
                new.set_to(new.further_lower, edits.applied(old.defaults, old.further_lower))
            )
            changes.append(
                new.set_to(new.further_upper, edits.applied(old.defaults, old.further_upper))
            )
        first = len(old.hinge_power)
        for places, table in zip(
            (new.hinge_power, new.hinge_above, new.hinge_below), hinges, strict=True
        ):
            changes.append(new.set_to(places[first:], table))
        lower, upper, sign, ratio = _shedding(*demands(self.plain, loads, edits))
        own = slice(self.plain.n_gen, self.grid.n_gen)
        changes += [new.set_to(new.lower[own], lower), new.set_to(new.upper[own], upper)]
        changes.append(new.set_to(new.cost_scale[own], np.where(sign == 0, 1.0, sign * self._sign)))
        changes.append(
            new.set_to(new.tie_ratio[self.grid.possible_ties[0] >= self.plain.n_gen], ratio)
        )
        return Edits.of(len(loads), changes)


def _shedding(p: Floats, q: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """The limits, the sign of the cost, and the power factor. Spilling is negative shedding."""
    p = np.where(np.abs(p) < LEAST_DEMAND, 0.0, p)
    ratio = np.divide(q, p, out=np.zeros(p.shape), where=p != 0)
    # Rounded, so that loads which keep their power factor need no edit for it.
    return np.minimum(p, 0), np.maximum(p, 0), np.sign(p), ratio.round(10)
