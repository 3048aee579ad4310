"""Picks and joins parts of grids: spares come in, and what a scenario switches off goes out."""

from dataclasses import fields, replace
from typing import NamedTuple, TypeVar

import numpy as np

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.grid.edits import Parameters
from opf_ray.grid.model import (
    Buses,
    Costs,
    Generators,
    Grid,
    Holds,
    Links,
    Loads,
    Spares,
    branch_id,
)

T = TypeVar("T")


def pick(record: T, kept: Mask | Indices) -> T:
    """Of a record whose arrays all have one entry for each element."""
    return type(record)(**{name: values[kept] for name, values in vars(record).items()})


def _join(first: T, second: T) -> T:
    names = (field.name for field in fields(first))  # type: ignore[arg-type]
    return type(first)(*(np.concatenate([getattr(first, n), getattr(second, n)]) for n in names))


def pick_units(
    generators: Generators, costs: Costs, holds: Holds, kept: Indices
) -> tuple[Generators, Costs, Holds]:
    """In the order given."""
    count = len(generators.bus)
    entries = np.r_[kept, count + kept]
    number = np.full(2 * count, -1)
    number[entries] = np.arange(len(entries))
    lines = np.flatnonzero(number[costs.line_owner] >= 0)
    lines = lines[np.argsort(number[costs.line_owner[lines]], kind="stable")]
    holds = pick(holds, number[holds.generator] >= 0)
    return (
        Generators(
            generators.bus[kept],
            generators.lower[entries],
            generators.upper[entries],
            generators.q_per_p[kept],
        ),
        Costs(
            costs.polynomial[entries],
            number[costs.line_owner[lines]],
            costs.line_slope[lines],
            costs.line_intercept[lines],
        ),
        replace(holds, generator=number[holds.generator]),
    )


def _join_units(grid: Grid, spares: Spares) -> tuple[Generators, Costs, Holds]:
    ours, theirs = grid.n_gen, len(spares.generator_names)
    # Joined, the entries lie as [pg, qg, their pg, their qg].
    order = np.r_[np.arange(ours), 2 * ours + np.arange(theirs)]
    order = np.r_[order, order + np.repeat([ours, theirs], [ours, theirs])]
    terms = max(costs.polynomial.shape[1] for costs in (grid.costs, spares.costs))
    first, second = (
        replace(
            costs,
            polynomial=np.pad(costs.polynomial, ((0, 0), (0, terms - costs.polynomial.shape[1]))),
        )
        for costs in (grid.costs, spares.costs)
    )
    costs = _join(first, replace(second, line_owner=second.line_owner + 2 * ours))
    generators = _join(grid.generators, spares.generators)
    return (
        replace(generators, lower=generators.lower[order], upper=generators.upper[order]),
        replace(
            costs,
            polynomial=costs.polynomial[order],
            line_owner=np.argsort(order)[costs.line_owner],
        ),
        _join(grid.holds, replace(spares.holds, generator=spares.holds.generator + ours)),
    )


def spare_names(grid: Grid) -> tuple[list[str], list[str]]:
    """Of the generators and the branches that have not been taken in."""
    if grid.spares is None:
        return [], []
    idle = {"", *grid.idle}
    both = grid.spares.generator_names, dict.fromkeys(map(branch_id, grid.spares.branch_names))
    generators, branches = ([name for name in names if name not in idle] for names in both)
    return generators, branches


def take_in(grid: Grid, wanted: set[str]) -> Grid:
    """The named spares follow the grid's own elements."""
    spares, taken = (
        grid.spares,
        [name for names in spare_names(grid) for name in names if name in wanted],
    )
    if spares is None or not taken:
        return grid
    units = np.flatnonzero([name in taken for name in spares.generator_names])
    branches = np.flatnonzero([branch_id(name) in taken for name in spares.branch_names])
    kept = np.r_[np.arange(grid.n_gen), grid.n_gen + units]
    generators, costs, holds = pick_units(*_join_units(grid, spares), kept)
    names = replace(
        grid.names,
        generators=(*grid.names.generators, *(spares.generator_names[k] for k in units)),
        generator_sign=np.r_[grid.names.generator_sign, spares.generator_sign[units]],
        branches=(*grid.names.branches, *(spares.branch_names[k] for k in branches)),
    )
    return replace(
        grid,
        buses=held(grid.buses, generators.bus, holds),
        generators=generators,
        costs=costs,
        holds=holds,
        branches=_join(grid.branches, pick(spares.branches, branches)),
        names=names,
        idle=(*grid.idle, *taken),
    )


def held(buses: Buses, bus_of_generator: Indices, holds: Holds) -> Buses:
    """The buses' limits while all these generators are in service."""
    at, pins, refers = (
        bus_of_generator[holds.generator],
        ~np.isnan(holds.pinned),
        ~np.isnan(holds.angle),
    )
    vm_min, vm_max, angle = buses.vm_min.copy(), buses.vm_max.copy(), buses.reference_angle.copy()
    np.maximum.at(vm_min, at, holds.vm_min)
    np.minimum.at(vm_max, at, holds.vm_max)
    vm_min[at[pins]] = vm_max[at[pins]] = holds.pinned[pins]
    angle[at[refers]] = np.where(
        np.isnan(angle[at[refers]]), holds.angle[refers], angle[at[refers]]
    )
    return replace(buses, vm_min=vm_min, vm_max=vm_max, reference_angle=angle)


class Edited(NamedTuple):
    """One scenario's own grid, with no further inputs, and where its parts lie in the whole."""

    grid: Grid
    buses: Indices
    entries: Indices  # of the state
    loads: Indices  # of the inputs
    limits: Indices  # of the inequalities; -1 where the whole has no such limit


def edited(grid: Grid, parameters: Floats) -> Edited:
    at, n = Parameters.of(grid), grid.n_bus
    live, closed = parameters[at.energised] > 0, parameters[at.admittance_scale] > 0
    number, buses = np.cumsum(live) - 1, np.flatnonzero(live)
    units, loads = np.flatnonzero(live[grid.generators.bus]), np.flatnonzero(live[grid.loads.bus])
    scale, costs = parameters[at.cost_scale], grid.costs
    generators, costs, _ = pick_units(
        replace(grid.generators, lower=parameters[at.lower], upper=parameters[at.upper]),
        Costs(
            costs.polynomial * scale[:, None],
            costs.line_owner,
            costs.line_slope * scale[costs.line_owner],
            costs.line_intercept * scale[costs.line_owner],
        ),
        Holds(),
        units,
    )
    branches = pick(replace(grid.branches, rate=parameters[at.rate]), closed)
    links = pick(grid.links, np.isin(grid.links.source, units) & np.isin(grid.links.target, units))
    inputs = np.c_[2 * loads, 2 * loads + 1].ravel()
    limits = {
        name: parameters[getattr(at, name)] for name in ("vm_min", "vm_max", "reference_angle")
    }
    own = Grid(
        grid.base_mva,
        grid.flow_limit,
        pick(replace(grid.buses, **limits), buses),
        replace(branches, source=number[branches.source], target=number[branches.target]),
        replace(generators, bus=number[generators.bus]),
        costs,
        Loads(
            number[grid.loads.bus[loads]],
            grid.loads.nominal[inputs],
            grid.loads.weight[loads],
            grid.loads.renewable[loads],
        ),
        grid.names,
        Links(*np.searchsorted(units, [links.source, links.target]), links.ratio, links.offset),  # type: ignore[call-arg]
    )
    entries = np.r_[buses, n + buses, 2 * n + units, 2 * n + grid.n_gen + units]
    kept, count = np.flatnonzero(closed), len(closed)
    column = np.full(grid.n_state + 3 * count, -1)
    first_angle = grid.n_state + 2 * count
    column[np.r_[grid.bounded, grid.n_state + grid.rated, first_angle + grid.angled]] = range(
        grid.n_limit
    )
    ends = np.r_[kept, count + kept]
    places = np.r_[
        entries[own.bounded], grid.n_state + ends[own.rated], first_angle + kept[own.angled]
    ]
    return Edited(own, buses, entries, inputs, column[places])
