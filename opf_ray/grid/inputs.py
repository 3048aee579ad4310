"""The further columns that a grid can take, and the grid with them among its inputs."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from opf_ray.grid.compiled import Grid
from opf_ray.grid.extensions import Extensions
from opf_ray.grid.model import Hinges, branch_id
from opf_ray.grid.spares import spare_names, take_in, take_in_loads, without_costs
from opf_ray.grid.variations import (
    AMOUNT,
    CORRECTIVE,
    DEFAULT_MOVE_PRICE,
    IN_SERVICE,
    LEAST,
    MOST,
    OF_BUSES,
    OF_GENERATORS,
    PARALLEL,
    RAMP,
    RATE_SCALE,
    SCHEDULE,
    SHIFT,
    SHUNT_Q,
    TAP_POSITION,
    TAP_RATIO,
    dc_line_names,
    numbered,
    parts_of,
)


def switchable_generators(grid: Grid) -> list[str]:
    """All but the ends of DC lines."""
    ends = {*grid.links.source.tolist(), *grid.links.target.tolist()}
    return [name for k, name in enumerate(grid.names.generators) if k not in ends]


def switchable_branches(grid: Grid) -> list[str]:
    return [name for name in dict.fromkeys(grid.branch_ids) if name]


def fixed_stores(grid: Grid) -> list[str]:
    """Those that are not dispatched, and have no column yet."""
    stores = (name for name in grid.spare_loads.names if name.startswith("storage"))
    return [name for name in stores if name not in grid.added_loads]


def other_switchable(grid: Grid) -> list[str]:
    """All that has a status, but for branches and generators."""
    loads = (name for name in grid.names.loads if not name.startswith("bus"))
    buses = (name for name in grid.names.buses if name.startswith("bus"))
    return [*dc_line_names(grid), *loads, *fixed_stores(grid), *grid.shunts.names, *buses]


def parallel_branches(grid: Grid) -> list[str]:
    """Those of several circuits, spares too."""
    counted = list(zip(grid.names.branches, grid.branches.circuits, strict=True))
    if grid.spares is not None:
        counted += zip(grid.spares.branch_names, grid.spares.branches.circuits, strict=True)
    return list(dict.fromkeys(branch_id(name) for name, circuits in counted if circuits > 1))


def possible_columns(grid: Grid) -> list[str]:
    generators, branches = spare_names(grid)
    branches = [*switchable_branches(grid), *branches]
    taps = grid.taps
    changers = dict.fromkeys(
        branch_id(name) for name, at in zip(taps.branch, taps.position, strict=True) if at == at
    )
    return [
        f"{element}_{kind}"
        for elements, kinds in (
            ([*switchable_generators(grid), *generators], (*OF_GENERATORS, RAMP, CORRECTIVE)),
            (branches, (IN_SERVICE, RATE_SCALE)),
            (parallel_branches(grid), (PARALLEL,)),
            (other_switchable(grid), (IN_SERVICE,)),
            ([name for name in branches if name.startswith("branch")], (TAP_RATIO,)),
            ([name for name in branches if name.startswith(("branch", "trafo_"))], (SHIFT,)),
            ([name for name in branches if name in changers], (TAP_POSITION,)),
            ([name for name in grid.names.buses if name.startswith("bus")], OF_BUSES),
            (grid.shunts.names, (SHUNT_Q,)),
        )
        for element in elements
        for kind in kinds
    ] + list(limit_columns_of(grid))


def limit_columns_of(grid: Grid) -> dict[str, str]:
    """The inputs of the constraints and the reserves, and what the user's tables call each."""
    constraints, reserves = grid.extensions.constraints.names, grid.extensions.reserves.names
    return {
        f"{element}_{kind}": f"{name}_{kind}"
        for what, names, kinds in (
            ("constraint", constraints, (LEAST, MOST)),
            ("reserve", reserves, (AMOUNT,)),
        )
        for element, name in zip(numbered(what, names), names, strict=True)
        for kind in kinds
    }


def without_extensions(grid: Grid) -> Grid:
    """Its controls are inputs instead, so the same branches have settings among its parameters."""
    if not grid.extensions:
        return grid
    kept = (name for name in grid.varied if name not in limit_columns_of(grid))
    varied = dict.fromkeys([*kept, *grid.extensions.controls.columns])
    return replace(grid, extensions=Extensions(), varied=tuple(varied))


def spare_load_columns(grid: Grid) -> list[str]:
    return [f"{name}_p_mw" for name in grid.spare_loads.names if name not in grid.added_loads]


def varying(grid: Grid, columns: Iterable[str]) -> Grid:
    """The grid with these columns among its inputs, and with the spares that they name."""
    known, loads = set(grid.further_columns), set(spare_load_columns(grid))
    new = [name for name in dict.fromkeys(columns) if name not in known]
    added = [name.removesuffix("_p_mw") for name in new if name in loads]
    added += [name for name in fixed_stores(grid) if f"{name}_{IN_SERVICE}" in new]
    grid = take_in_loads(grid, list(dict.fromkeys(added)))
    if not (new := [name for name in new if name not in loads]):
        return grid
    grid = take_in(grid, {parts_of(name)[0] for name in new})
    grid = _scheduled(grid, [name for name, kind in map(parts_of, new) if kind == SCHEDULE])
    statuses = (f"{name}_{IN_SERVICE}" for name in grid.idle)
    return replace(grid, varied=tuple(dict.fromkeys([*grid.varied, *new, *statuses])))


def _scheduled(grid: Grid, names: Sequence[str]) -> Grid:
    """These generators cost only their move from a schedule."""
    if not names:
        return grid
    units, old = np.array([grid.names.generators.index(name) for name in names]), grid.hinges
    lower, upper = grid.generators.lower[units], grid.generators.upper[units]
    middle = np.clip(
        np.nan_to_num(lower / 2, neginf=0) + np.nan_to_num(upper / 2, posinf=0), lower, upper
    )
    price = np.full(len(units), DEFAULT_MOVE_PRICE * grid.base_mva)
    hinges = Hinges(
        np.r_[old.generator, units],
        np.r_[old.power, middle],
        np.r_[old.above, price],
        np.r_[old.below, price],
    )
    has_cost = grid.controls.has_cost | np.isin(np.arange(grid.n_gen), units)
    return replace(
        grid,
        costs=without_costs(grid.costs, np.r_[units, grid.n_gen + units]),
        hinges=hinges,
        controls=replace(grid.controls, has_cost=has_cost),
    )
