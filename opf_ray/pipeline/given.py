"""Other people's dispatches: judged as they are, or taken as the start of a repair."""

from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.exact.rows import Start
from opf_ray.exact.solver import InteriorPoint
from opf_ray.grid import Grid
from opf_ray.grid.edits import Edits, Parameters
from opf_ray.grid.equations import end_flows, row_sums
from opf_ray.kernels.check import WORST
from opf_ray.pipeline import answers
from opf_ray.pipeline.answers import Answers
from opf_ray.pipeline.power_flows import PowerFlows

BARRIER, PRICED_BARRIER = 0.3, 0.03  # shares of the usual start's


class Dispatches(NamedTuple):
    """Per unit, in the grid's own numbering."""

    state: Floats
    price: Floats  # NaN where none is given
    is_given: Mask  # each entry of the state, for all rows

    def take(self, rows: Indices) -> "Dispatches":
        return self._replace(state=self.state[rows], price=self.price[rows])


def judged(
    exact: InteriorPoint,
    flows: PowerFlows,
    loads: Floats,
    edits: Edits,
    given: Dispatches,
    tolerance: float,
) -> Answers:
    state = np.array(given.state)
    further = exact.grid.in_state.further
    state[:, further] = np.where(given.is_given[further], state[:, further], 0.0)
    is_given = np.r_[given.is_given[: further.start], np.ones(exact.grid.further.size, bool)]
    if not is_given.all():
        state = flows.completed(loads, edits, state, is_given)
    if exact.grid.extensions:
        _complete_further(exact.grid, edits, state)
    summary = np.empty((len(loads), 3))
    exact.check(loads, edits, state, summary)
    status = np.where(summary[:, WORST] <= tolerance, answers.FEASIBLE, answers.VIOLATED)
    status[~np.isfinite(state).all(1)] = answers.UNSOLVED
    found = Answers.of_network(state, summary, status, np.zeros(len(loads), bool))
    found.origin[:] = answers.GIVEN
    return found


def _complete_further(grid: Grid, edits: Edits, state: Floats) -> None:
    """In place. The controls are as the row's inputs have them, and each row gives its entry."""
    at, further, entries = Parameters.of(grid), grid.further, state[:, grid.in_state.further]
    parameters = edits.applied(at.defaults)
    entries[:, further.controls] = parameters[:, at.origin]
    entries[:, further.row_entry] = row_sums(grid, state, end_flows(grid, state, parameters)[0])


def start_from(exact: InteriorPoint, given: Dispatches, completed: Floats) -> Start:
    """What a row lacks, it takes from the optimum at nominal load."""
    nominal, count = exact.nominal, len(completed)
    state = np.where(np.isfinite(given.state) & given.is_given, given.state, nominal.state)
    state = np.where(np.isfinite(completed), completed, state)
    has_price = np.isfinite(given.price)
    price = np.where(has_price, given.price * nominal.weight, nominal.price)
    return Start(
        state,
        price,
        nominal.multiplier.repeat(count, 0),
        nominal.column,
        nominal.weight.repeat(count),
        nominal.barrier * (PRICED_BARRIER if has_price.any() else BARRIER),
    )
