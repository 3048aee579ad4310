"""What outages make of a grid's islands: each needs a generator, and a reference angle."""

import numpy as np

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.grid.edits import Parameters
from opf_ray.grid.model import Grid, islands

Change = tuple[Indices, Indices, Floats]  # rows, the parameters that they set, and the values
BRANCHES_AT_ONCE = 1_000_000


def split_islands(
    grid: Grid, at: Parameters, branches: Indices, is_open: Mask, running: Mask, can_supply: Mask
) -> tuple[Mask, list[Change]]:
    """The generators that stand still in each row, and the changes that its islands need.

    `is_open` tells of `branches`. An island without a source of power is left without voltage.
    """
    bus, holds = grid.generators.bus, grid.holds
    supplies = running & can_supply
    is_usual = ~is_open.any(1) & running.all(1)
    stopped, changes = ~running, []
    unusual = np.flatnonzero(~is_usual)
    for rows in np.array_split(
        unusual, 1 + len(unusual) * len(grid.branches.rate) // BRANCHES_AT_ONCE
    ):
        if not len(rows):
            continue
        island = _islands_of_rows(grid, branches, is_open[rows])
        count = island.max() + 1
        is_live = np.bincount(island[:, bus].ravel(), supplies[rows].ravel(), count) > 0
        live = is_live[island]
        stopped[rows] |= ~live[:, bus]

        angle = np.tile(grid.buses.reference_angle, (len(rows), 1))
        holders = holds.generator[~np.isnan(holds.angle)]
        angle[:, bus[holders]] = np.nan
        row, k = np.nonzero(running[rows][:, holders])
        angle[row, bus[holders[k]]] = grid.buses.reference_angle[bus[holders[k]]]
        has_reference = np.bincount(island.ravel(), ~np.isnan(angle).ravel(), count) > 0
        row, unit = np.nonzero(supplies[rows] & ~has_reference[island[:, bus]])
        first = np.unique(island[row, bus[unit]], return_index=True)[1]
        angle[row[first], bus[unit[first]]] = 0.0
        angle[~live] = np.nan

        row, k = np.nonzero(np.isnan(angle) != np.isnan(grid.buses.reference_angle))
        changes.append((rows[row], at.reference_angle[k], angle[row, k]))
        if not live.all():
            for places, is_dead in (
                (at.energised, ~live),
                (at.admittance_scale, ~live[:, grid.branches.source]),
            ):
                row, k = np.nonzero(is_dead)
                changes.append((rows[row], places[k], np.zeros(len(row))))
    return stopped, changes


def _islands_of_rows(grid: Grid, branches: Indices, is_open: Mask) -> Indices:
    """[rows, buses]; no two rows share a number. All rows are searched as one graph."""
    n, count = grid.n_bus, len(is_open)
    if not is_open.any():
        return grid.island + n * np.arange(count)[:, None]
    closed = np.ones((count, len(grid.branches.rate)), bool)
    closed[:, branches] = ~is_open
    row, k = np.nonzero(closed)
    source, target = n * row + grid.branches.source[k], n * row + grid.branches.target[k]
    return islands(n * count, source, target).reshape(count, n)
