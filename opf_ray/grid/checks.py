"""What every compiled grid must satisfy, whichever reader made it."""

from collections.abc import Sequence

import numpy as np

from opf_ray.common.arrays import Mask
from opf_ray.common.errors import InputError, log, some
from opf_ray.grid.compiled import Grid
from opf_ray.grid.variations import OF_BUSES

MAX_BUSES = 100_000
MAX_FILE_BYTES = 256 * 2**20


def check_size(n_bus: int) -> None:
    if n_bus > MAX_BUSES:
        raise InputError(f"the grid has {n_bus:,} buses; the limit is {MAX_BUSES:,}")


def refuse(names: Sequence[str], faulty: Mask | np.bool_, fault: str) -> None:
    if faulty.any():
        raise InputError(f"{some(names[k] for k in np.flatnonzero(faulty).tolist())}: {fault}")


def bus_names(grid: Grid) -> list[str]:
    """One name for each bus."""
    first = np.unique(grid.names.bus_index, return_index=True)[1]
    return [grid.names.buses[k] for k in first]


def note_missing_limits(grid: Grid) -> None:
    """An answer that no limit could have failed must not pass for one that keeps them."""
    branches, bands, name = grid.branches, grid.bands, grid.names.grid
    if len(branches.rate) and np.isinf(branches.rate).all():
        unless = ", but after an outage" * bool(np.isfinite(branches.emergency_rate).any())
        log.warning("%s: no branch has a rating, so no flow is judged%s", name, unless)
    has_band = (bands.vm_min > 0).any() or np.isfinite(bands.vm_max).any()
    if not (has_band or len(grid.variations.buses(*OF_BUSES)[0])):
        log.warning("%s: no bus has a voltage band, so no voltage is judged", name)


def check(grid: Grid) -> Grid:
    names, branches, buses = grid.names, grid.branches, grid.buses
    if not grid.n_gen:
        raise InputError("the grid has no generator in service")
    lower, upper = grid.generators.lower, grid.generators.upper
    empty = (~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)).reshape(2, -1)
    refuse(names.generators, empty[0], "the lower P limit is above the upper one")
    refuse(names.generators, empty[1], "the lower Q limit is above the upper one")

    each_bus = bus_names(grid)
    usable = (buses.vm_min <= buses.vm_max) & (buses.vm_max > 0) & (buses.vm_min < np.inf)
    refuse(each_bus, ~usable, "the voltage limits leave no positive voltage")
    unknown: Mask | np.bool_ = ~np.isfinite(buses.shunt) | ~np.isfinite(buses.fixed_demand)
    refuse(each_bus, unknown, "a shunt or fixed demand is not a finite number")
    unknown = ~np.isfinite(grid.loads.nominal).reshape(-1, 2).all(1)
    refuse(names.loads, unknown | ~np.isfinite(grid.loads.weight), "not a finite number")

    parameters = [branches.z_source, branches.z_target, branches.y_source, branches.y_target]
    unknown = ~np.isfinite([*parameters, branches.tap, branches.shift]).all(0)
    refuse(names.branches, unknown, "a parameter is not a finite number")
    shorted = (branches.z_source == 0) | (branches.z_target == 0)
    refuse(names.branches, shorted, "the impedance is zero; merge the two buses")
    refuse(names.branches, branches.tap <= 0, "the tap ratio is negative")
    refuse(names.branches, ~(branches.rate > 0), "the rating is negative")
    crossed = ~(branches.angle_min <= branches.angle_max)
    refuse(names.branches, crossed, "the lower angle limit is above the upper one")
    return grid
