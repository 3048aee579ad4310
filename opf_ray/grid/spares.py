"""Picks and joins parts of grids, so that spares can come in."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import TypeVar

import numpy as np

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.grid.compiled import Grid
from opf_ray.grid.model import Controls, Costs, Generators, Loads, branch_id
from opf_ray.grid.operation import operated

T = TypeVar("T")


def pick(record: T, kept: Mask | Indices) -> T:
    """Of a record whose arrays all have one entry for each element."""
    return type(record)(**{name: values[kept] for name, values in vars(record).items()})


def join(first: T, second: T) -> T:
    names = (field.name for field in fields(first))  # type: ignore[arg-type]
    return type(first)(*(np.concatenate([getattr(first, n), getattr(second, n)]) for n in names))


def pick_units(
    generators: Generators, costs: Costs, controls: Controls, kept: Indices
) -> tuple[Generators, Costs, Controls]:
    """In the order given."""
    count = len(generators.bus)
    entries = np.r_[kept, count + kept]
    number = np.full(2 * count, -1)
    number[entries] = np.arange(len(entries))
    lines = np.flatnonzero(number[costs.line_owner] >= 0)
    lines = lines[np.argsort(number[costs.line_owner[lines]], kind="stable")]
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
        pick(controls, kept),
    )


def join_units(
    grid: Grid, generators: Generators, costs: Costs, controls: Controls
) -> tuple[Generators, Costs, Controls]:
    """These after the grid's own."""
    ours, theirs = grid.n_gen, len(generators.bus)
    # Joined, the entries lie as [pg, qg, their pg, their qg].
    order = np.r_[np.arange(ours), 2 * ours + np.arange(theirs)]
    order = np.r_[order, order + np.repeat([ours, theirs], [ours, theirs])]
    terms = max(own.polynomial.shape[1] for own in (grid.costs, costs))
    first, second = (
        replace(
            own, polynomial=np.pad(own.polynomial, ((0, 0), (0, terms - own.polynomial.shape[1])))
        )
        for own in (grid.costs, costs)
    )
    costs = join(first, replace(second, line_owner=second.line_owner + 2 * ours))
    generators = join(grid.generators, generators)
    return (
        replace(generators, lower=generators.lower[order], upper=generators.upper[order]),
        replace(
            costs,
            polynomial=costs.polynomial[order],
            line_owner=np.argsort(order)[costs.line_owner],
        ),
        join(grid.controls, controls),
    )


def without_costs(costs: Costs, entries: Indices) -> Costs:
    polynomial, kept = costs.polynomial.copy(), ~np.isin(costs.line_owner, entries)
    polynomial[entries] = 0
    lines = costs.line_owner[kept], costs.line_slope[kept], costs.line_intercept[kept]
    return Costs(polynomial, *lines)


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
    joined = join_units(grid, spares.generators, spares.costs, spares.controls)
    generators, costs, controls = pick_units(*joined, kept)
    names = replace(
        grid.names,
        generators=(*grid.names.generators, *(spares.generator_names[k] for k in units)),
        generator_sign=np.r_[grid.names.generator_sign, spares.generator_sign[units]],
        branches=(*grid.names.branches, *(spares.branch_names[k] for k in branches)),
    )
    wider = replace(
        grid,
        generators=generators,
        costs=costs,
        controls=controls,
        branches=join(grid.branches, pick(spares.branches, branches)),
        names=names,
        idle=(*grid.idle, *taken),
    )
    return operated(wider)


def put_in_service(grid: Grid, wanted: set[str]) -> Grid:
    """The named spare generators become the grid's own."""
    names = wanted & set(spare_names(grid)[0])
    if grid.spares is None or not names:
        return grid
    spares = grid.spares
    kept = np.flatnonzero([name not in names for name in spares.generator_names])
    generators, costs, controls = pick_units(spares.generators, spares.costs, spares.controls, kept)
    left = replace(
        spares,
        generators=generators,
        costs=costs,
        controls=controls,
        generator_names=tuple(spares.generator_names[k] for k in kept),
        generator_sign=spares.generator_sign[kept],
    )
    return replace(take_in(grid, names), spares=left, idle=grid.idle)


def take_in_loads(grid: Grid, wanted: Sequence[str]) -> Grid:
    """The named spare loads follow the grid's own. No scale of all loads acts on a store."""
    if not wanted:
        return grid
    spares, names, old = grid.spare_loads, grid.names, grid.buses.fixed_demand
    taken = [spares.names.index(name) for name in wanted]
    bus, nominal, weight = spares.bus[taken], spares.nominal[taken], spares.weight[taken]
    fixed = old.copy()
    np.subtract.at(fixed, bus, nominal * weight)
    fixed[np.abs(fixed) < 1e-12 * np.abs(old)] = 0  # what rounding left
    powers: Floats = np.c_[nominal.real, nominal.imag].ravel()
    is_store = np.array([name.startswith("storage") for name in wanted])
    groups = {key: getattr(names, key) for key in ("areas", "zones")}
    groups = {key: own and (*own, *[""] * len(taken)) for key, own in groups.items()}
    return replace(
        grid,
        buses=replace(grid.buses, fixed_demand=fixed),
        loads=join(grid.loads, Loads(bus, powers, weight, is_store)),
        names=replace(names, loads=(*names.loads, *wanted), **groups),
        added_loads=(*grid.added_loads, *wanted),
    )


def with_all_spares(grid: Grid) -> Grid:
    return take_in(grid, {name for names in spare_names(grid) for name in names})
