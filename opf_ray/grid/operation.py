"""The choices that follow from what is in service: live islands, references, held voltages.

Readers make them here for the grid as it stands, and each scenario makes them here again. Arrays
have a row for each scenario, and no two rows share an island's number.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.grid.compiled import Grid
from opf_ray.grid.model import islands


class Voltages(NamedTuple):
    vm_min: Floats  # of each bus
    vm_max: Floats
    reference_angle: Floats
    is_reference: Mask  # of each generator
    is_held: Mask  # at its set-point, for want of any upper limit


def islands_of_rows(grid: Grid, closed: Mask) -> Indices:
    """[rows, buses]. All rows are searched as one graph."""
    n, count = grid.n_bus, len(closed)
    if closed.all():
        return grid.island + n * np.arange(count)[:, None]
    row, k = np.nonzero(closed)
    source, target = n * row + grid.branches.source[k], n * row + grid.branches.target[k]
    return islands(n * count, source, target).reshape(count, n)


def is_in_a_mesh(grid: Grid) -> Mask:
    """Of each branch: whether its island stays whole without it.

    Each branch outside a spanning forest gets a random mark, which also goes to the forest's
    branches between its ends. A bridge is left without any.
    """
    source, target, n = grid.branches.source, grid.branches.target, grid.n_bus
    roots = np.unique(grid.island, return_index=True)[1]
    ends = np.r_[source, np.full(len(roots), n)], np.r_[target, roots]
    graph = sparse.csr_array((np.ones(len(ends[0])), ends), (n + 1, n + 1))
    order, parent = csgraph.breadth_first_order(graph, n, directed=False)
    child = np.where(
        parent[source] == target, source, np.where(parent[target] == source, target, n)
    )
    buses, forest = np.unique(child, return_index=True)
    marks = np.random.default_rng(0).integers(1, 2**63, len(source))
    marks[forest[buses < n]], through = 0, np.zeros(n + 1, np.int64)
    np.bitwise_xor.at(through, np.r_[source, target], np.r_[marks, marks])
    for bus in order[:0:-1].tolist():
        through[parent[bus]] ^= through[bus]
    return (marks != 0) | (through[child] != 0)


def anywhere(island: Indices, at: Indices | slice, flags: Mask) -> Mask:
    """For each bus, whether its island has a flag among the elements at the buses `at`."""
    found = np.zeros(island.max(initial=0) + 1, bool)
    found[island[:, at][flags]] = True
    return found[island]


def energised(
    island: Indices, bus: Indices, forms: Mask, supplies: Mask, injects: Mask, draws: Mask
) -> Mask:
    """An island needs a generator that `forms` a grid, and power for its load and its losses."""
    every = slice(None)
    has_power = anywhere(island, bus, supplies) | anywhere(island, every, injects)
    needs_none = (np.bincount(island.ravel())[island] == 1) & ~draws
    return anywhere(island, bus, forms) & (has_power | needs_none)


def rigid_references(island: Indices, angle: Floats) -> Mask:
    is_reference = ~np.isnan(angle)
    return is_reference & (np.bincount(island.ravel(), is_reference.ravel())[island] > 1)


def power_factors(lower: Floats, upper: Floats, ties_q: Mask) -> tuple[Floats, Mask]:
    """qg / pg of MATPOWER's dispatchable loads, NaN for others; and where limits give none."""
    (p_min, q_min), (p_max, q_max) = np.split(lower, 2, -1), np.split(upper, 2, -1)
    tied = ties_q & (p_min < 0) & (p_max == 0) & ((q_min != 0) | (q_max != 0))
    with np.errstate(all="ignore"):
        ratio = np.where(tied, (q_min + q_max) / p_min, np.nan)
    unclear = tied & (((q_min != 0) & (q_max != 0)) | ~np.isfinite(ratio))
    return np.where(unclear, np.nan, ratio), unclear


def voltages(
    grid: Grid, island: Indices, running: Mask, q_max: Floats, vm_min: Floats, vm_max: Floats
) -> Voltages:
    """`vm_min` and `vm_max` are those of `Bands`. Buses that switches join keep the tightest."""
    controls, bus, node = grid.controls, grid.generators.bus, grid.names.bus_index
    least, most = np.zeros(island.shape), np.full(island.shape, np.inf)
    np.maximum.at(least.T, node, vm_min.T)
    np.minimum.at(most.T, node, vm_max.T)
    angle, is_reference = _references(grid, island, running)
    is_held = _held_if_unbounded(grid, island, running, q_max, np.isfinite(most), is_reference)

    row, unit = np.nonzero(running & (np.isfinite(controls.vm_min) | np.isfinite(controls.vm_max)))
    np.maximum.at(least, (row, bus[unit]), controls.vm_min[unit])
    np.minimum.at(most, (row, bus[unit]), controls.vm_max[unit])
    row, unit = np.nonzero(running & (controls.holds_setpoint | is_held))
    least[row, bus[unit]] = most[row, bus[unit]] = controls.setpoint[unit]
    return Voltages(least, most, angle, is_reference, is_held)


def _references(grid: Grid, island: Indices, running: Mask) -> tuple[Floats, Mask]:
    """The source's own, its slacks', and in any other island that of its first generator."""
    controls, bus, bands = grid.controls, grid.generators.bus, grid.bands
    angle, given = np.full(island.shape, np.nan), ~np.isnan(bands.reference_angle)
    angle[:, grid.names.bus_index[given]] = bands.reference_angle[given]

    def first_of_each_island(candidates: Mask, order: Indices) -> Mask:
        row, k = np.nonzero(candidates[:, order])
        first = np.unique(island[row, bus[order[k]]], return_index=True)[1]
        chosen = np.zeros(candidates.shape, bool)
        chosen[row[first], order[k[first]]] = True
        return chosen

    chosen = running & controls.is_slack
    if bands.one_reference:
        chosen = first_of_each_island(chosen, np.argsort(bus, kind="stable"))
    has_one = anywhere(island, bus, chosen) | anywhere(island, slice(None), ~np.isnan(angle))
    candidates = running & controls.forms_grid & ~has_one[:, bus]
    chosen |= first_of_each_island(candidates, np.arange(len(bus)))
    row, unit = np.nonzero(chosen)
    angle[row, bus[unit]] = controls.angle[unit]
    return angle, chosen


def _held_if_unbounded(
    grid: Grid, island: Indices, running: Mask, q_max: Floats, has_limit: Mask, is_reference: Mask
) -> Mask:
    """With no upper limit anywhere, a higher voltage would always lower the losses.

    A held slack keeps one gen's voltage near its own, but several can raise theirs together.
    """
    controls, bus = grid.controls, grid.generators.bus
    can_hold = running & ~np.isnan(controls.setpoint)
    if not can_hold.any():
        return can_hold
    is_limited = controls.holds_setpoint | np.isfinite(controls.vm_max)
    unbounded = can_hold & ~anywhere(island, slice(None), has_limit)[:, bus]
    slacks = unbounded & (controls.is_slack | is_reference)
    slacks &= ~anywhere(island, bus, running & is_limited)[:, bus]
    rising = unbounded & controls.is_machine & np.isinf(q_max) & ~is_limited
    return slacks | (rising & (rising.sum(1, keepdims=True) > 1))


def nominal_voltages(grid: Grid) -> Voltages:
    """With everything in service."""
    running, bands = np.ones((1, grid.n_gen), bool), grid.bands
    limits = grid.generators.upper[grid.n_gen :], bands.vm_min, bands.vm_max
    found = voltages(grid, grid.island[None], running, *(values[None] for values in limits))
    return Voltages(*(values[0] for values in found))


def operated(grid: Grid) -> Grid:
    """The grid with the voltage limits and references that its bands and controls give."""
    vm_min, vm_max, angle, *_ = nominal_voltages(grid)
    return replace(
        grid, buses=replace(grid.buses, vm_min=vm_min, vm_max=vm_max, reference_angle=angle)
    )
