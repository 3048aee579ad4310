"""How optima follow their scenarios: one solve with the Newton matrix at each.

With R the residual of the optimality conditions and K its matrix, which is symmetric, a gradient g
by the state becomes -w' dR by anything that changes R, where K w = g.
"""

from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.exact import condensing, conditions, kinds
from opf_ray.exact.control import UNSETTLED
from opf_ray.exact.newton import change_of
from opf_ray.exact.problem import ANGLE, VOLTAGE, P, Problem, Q
from opf_ray.exact.rows import Batch, Found, empty_lanes, fill_lanes, slope_of
from opf_ray.exact.settings import Settings, settings
from opf_ray.exact.solver import InteriorPoint
from opf_ray.exact.workspace import IDLE, Workspace
from opf_ray.grid.edits import Edits
from opf_ray.kernels.compiling import entry, inline
from opf_ray.kernels.factors import SIDE, backward, factor
from opf_ray.kernels.lanes import REGISTER_LANES, lane_of
from opf_ray.kernels.spans import fill, width
from opf_ray.kernels.threads import in_parts

# At the usual gap, the barrier would still blur which limits bind.
SHARP = settings(gap=1e-9)
AT_OPTIMUM, BARRIER = settings(push=1.0), 1e-11
ROWS_PER_PART = 64


class Adjoint(NamedTuple):
    """w, in the grid's own numbering."""

    state: Floats  # for a Lagrangian in the cost's own unit
    price: Floats
    multiplier: Floats  # of the limits on branches; signed like `Found.multiplier`


def adjoint_of(
    exact: InteriorPoint, loads: Floats, edits: Edits, optima: Found, gradient: Floats
) -> Adjoint:
    count = len(loads)
    start = exact.start_at(optima, np.array([BARRIER]))
    found = Adjoint(gradient.copy(), *(np.zeros(duals.shape) for duals in optima[1:3]))
    batch = Batch(
        loads, edits, start, exact.blank(count, False), np.arange(count), np.zeros(1, int)
    )

    def work(part: slice) -> None:
        taken = np.array([count - len(rows := batch.order[part])])
        of_part = batch._replace(order=np.pad(rows, (taken[0], 0)), taken=taken)
        with exact.workspaces.lent(REGISTER_LANES) as workspace:
            _solve(exact.problem, workspace, AT_OPTIMUM, of_part, found)

    in_parts(work, count, ROWS_PER_PART, exact.threads)
    return found


@entry
def _solve(
    problem: Problem, work: Workspace, settings: Settings, batch: Batch, found: Adjoint
) -> None:
    """`found.state` holds the gradient at first."""
    while fill_lanes(problem, work, batch):
        conditions.evaluate(problem, work, settings)
        for at in range(len(work.step)):
            work.step[at] = 0.0
        for lane in range(width(work.point)):
            if work.progress.row[lane] != IDLE:
                _take_gradient(problem, work, lane, found.state[work.progress.row[lane]])
        condensing.condense_right_side(problem, work)
        factor(work.factors, work.step)
        backward(work.factors, work.step, True)
        condensing.expand(problem, work)
        for lane in range(width(work.point)):
            if work.progress.row[lane] != IDLE:
                _give(problem, work, lane, found, work.progress.row[lane])
        empty_lanes(problem, work, settings, batch, fill(work.point, UNSETTLED))


@inline
def _take_gradient(problem: Problem, work: Workspace, lane: int, gradient: Floats) -> None:
    n = len(work.real)
    for position in range(n):
        at, bus = SIDE * position, problem.numbering.bus[position]
        work.step[at + VOLTAGE, lane] = gradient[bus] * work.magnitude[position, lane]
        work.step[at + ANGLE, lane] = gradient[n + bus]
    for k in range(len(problem.supply.row)):
        work.step[SIDE * n + k, lane] = gradient[2 * n + k]


@inline
def _give(problem: Problem, work: Workspace, lane: int, found: Adjoint, row: int) -> None:
    n, step, limits, table = len(work.real), work.step, work.limits, problem.limits
    per_cost = work.progress.cost_weight[0, lane] / problem.cost_unit
    state, price = found.state[row], found.price[row]
    for position in range(n):
        at, bus = SIDE * position, problem.numbering.bus[position]
        state[bus] = step[at + VOLTAGE, lane] * work.magnitude[position, lane] * per_cost
        state[n + bus] = step[at + ANGLE, lane] * per_cost
        price[bus], price[n + bus] = step[at + P, lane], step[at + Q, lane]
    for k in range(len(problem.supply.row)):
        state[2 * n + k] = step[SIDE * n + k, lane] * per_cost
    for listed in range(limits.listed[kinds.LAST_ON_BRANCHES + 1]):
        k = limits.active[listed]
        column = table.column[k]
        if column >= 0 and limits.watched[k, lane]:
            hessian = limits.multiplier[k] * limits.violation_multiplier[k] * limits.scale[k]
            change = lane_of(hessian * change_of(problem, work, k), lane)
            sign = 1.0 if k == table.above[column] else -1.0
            found.multiplier[row, column] += sign * change * slope_of(problem, work, k, lane)
