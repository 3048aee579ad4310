"""The parts of an interior-point step that Python joins. Each gives its sums over the lanes."""

import math

from opf_ray.common.arrays import Floats, Indices
from opf_ray.exact import condensing, conditions, control, limits, newton
from opf_ray.exact.problem import Problem
from opf_ray.exact.settings import Settings
from opf_ray.exact.together import factor_and_solve, most_of, solve_again, sum_of
from opf_ray.exact.workspace import Workspace
from opf_ray.kernels.compiling import entry
from opf_ray.kernels.factors import backward, clear, forward
from opf_ray.kernels.records import Lanes, Record
from opf_ray.kernels.responses import Ports, add_responses
from opf_ray.kernels.spans import fill


class Columns(Record):
    vectors: Lanes


@entry
def linearise_intact(
    problem: Problem,
    work: Workspace,
    settings: Settings,
    places: Indices,
    gradient: Floats,
    hessian: float,
) -> None:
    conditions.assemble(problem, work, settings)
    for k in range(len(places)):
        work.residual[places[k]] += gradient[k]
        work.curvature[places[k]] += hessian
    condensing.condense(problem, work, settings)
    limits.measure(problem, work)


@entry
def measures(work: Workspace) -> tuple[float, ...]:
    progress = work.progress
    return (
        sum_of(work, progress.gap[0]),
        sum_of(work, progress.products[0]),
        sum_of(work, progress.residual_cost[0]),
        sum_of(work, progress.violation[0]),
        most_of(work, progress.worst_excess[0], 0.0),
        most_of(work, progress.infeasibility[0], 0.0),
        most_of(work, progress.stationarity[0], 0.0),
    )


@entry
def factor(problem: Problem, work: Workspace) -> None:
    factor_and_solve(problem, work)


@entry
def respond(work: Workspace, ports: Ports, columns: Columns, sign: float, out: Floats) -> None:
    add_responses(work.factors, ports, columns.vectors, work.progress.busy[0], sign, out)


@entry
def solve(
    problem: Problem, work: Workspace, barrier: float, correction: float, is_last: bool
) -> None:
    """Without a barrier, for the predictor."""
    if barrier > 0:
        work.progress.barrier[0] = barrier
    solve_again(problem, work, fill(work.point, correction), barrier > 0, is_last)


@entry
def divide(work: Workspace) -> None:
    """step := matrix \\ step."""
    forward(work.factors, work.step)
    backward(work.factors, work.step, False)


@entry
def predict(problem: Problem, work: Workspace) -> tuple[float, ...]:
    primal, dual, by_primal, by_dual, by_both = newton.predict(problem, work)
    return (
        most_of(work, primal, 1.0),
        most_of(work, dual, 1.0),
        sum_of(work, by_primal),
        sum_of(work, by_dual),
        sum_of(work, by_both),
    )


@entry
def correct(problem: Problem, work: Workspace, correction: float) -> tuple[float, ...]:
    """The longest primal and dual steps, the extent of the step, and its curvature."""
    primal, dual, of_limits = newton.correct(problem, work, fill(work.point, correction))
    extent, of_point = newton.extent(problem, work)
    return (
        -most_of(work, -primal, -math.inf),
        -most_of(work, -dual, -math.inf),
        most_of(work, extent, 0.0),
        sum_of(work, of_limits + of_point),
    )


@entry
def advance(
    problem: Problem, work: Workspace, primal: float, dual: float, damping: float, rises: bool
) -> None:
    newton.advance(work, fill(work.point, primal), fill(work.point, dual))
    work.progress.damping[0] = damping
    control.raise_penalty(problem, work, fill(work.point, 1.0 if rises else 0.0) > 0.0)


@entry
def forget(work: Workspace) -> None:
    clear(work.factors)
