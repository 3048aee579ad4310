"""How a row's parameters follow those of its further inputs that are continuous."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.grid import variations as kinds
from opf_ray.grid.changes import edits_of
from opf_ray.grid.compiled import Grid
from opf_ray.grid.edits import PER_BRANCH, Parameters

NUDGE = 2.0**-26


class Slopes(NamedTuple):
    input: Indices
    place: Indices  # among the parameters
    value: Floats  # [rows, pairs of those two]


def parameter_slopes(grid: Grid, inputs: Floats, parameters: Floats) -> Iterator[Slopes]:
    """By differences, which are exact but for taps and shifts. One serves a whole kind of input."""
    defaults = Parameters.of(grid).defaults
    for columns, places in _reached(grid):
        if len(columns):
            columns = len(grid.loads.nominal) + columns
            nudged = inputs.copy()
            nudged[:, columns] += NUDGE
            with np.errstate(invalid="ignore"):
                change = edits_of(grid, nudged).applied(defaults, places) - parameters[:, places]
            yield Slopes(columns, places, np.nan_to_num(change / NUDGE, posinf=0, neginf=0))


def _reached(grid: Grid) -> Iterator[tuple[Indices, Indices]]:
    """Columns with the parameters that they set, in groups that have no parameter twice."""
    of, at = grid.variations, Parameters.of(grid)
    is_cost = of.kind == kinds.COST_SCALE
    for (columns, elements), places in (
        (of.entries(of.is_lower), at.lower),
        (of.entries(of.is_upper), at.upper),
        (of.generators(is_cost), at.cost_scale),
        (of.generators(is_cost), at.cost_scale[grid.n_gen :]),
        (of.branches(kinds.RATE_SCALE), at.rate),
        (of.hinges(of.kind == kinds.SCHEDULE), at.hinge_power),
        (of.hinges(of.is_above), at.hinge_above),
        (of.hinges(of.is_below), at.hinge_below),
        (of.hinges(is_cost), at.hinge_above),
        (of.hinges(is_cost), at.hinge_below),
    ):
        yield columns, places[elements]
    for kind, places in ((kinds.MIN_VM, at.vm_min), (kinds.MAX_VM, at.vm_max)):
        columns, buses = of.buses(kind)
        nodes, first = np.unique(grid.names.bus_index[buses], return_index=True)
        yield columns[first], places[nodes]
    for kind in (kinds.TAP_RATIO, kinds.SHIFT):
        columns, branches = of.branches(kind)
        settings = at.setting.reshape(-1, PER_BRANCH)[np.searchsorted(of.adjusted, branches)]
        yield columns.repeat(PER_BRANCH), settings.ravel()
