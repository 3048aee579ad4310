"""The interior-point loop for rows that links join. They share one barrier and one step length.

The rows lie in the lanes of several workspaces, whose addresses are `groups`. Whatever a lane
would decide from its own measures, all decide alike from the joint ones.
"""

import math
from typing import Any

from opf_ray.common.arrays import Indices
from opf_ray.exact import conditions, control, links, newton
from opf_ray.exact.links import UNWATCHED, Controls, Links
from opf_ray.exact.problem import Problem
from opf_ray.exact.settings import Settings
from opf_ray.exact.together import factor_and_solve, most_of, solve_again, sum_of
from opf_ray.exact.workspace import Workspace
from opf_ray.kernels import band
from opf_ray.kernels.compiling import entry, kernel
from opf_ray.kernels.lanes import lane_of
from opf_ray.kernels.records import record_at
from opf_ray.kernels.spans import fill, width

LASTING = 5  # steps


@entry
def iterate_linked(
    problem: Problem,
    first: Workspace,
    groups: Indices,
    settings: Settings,
    controls: Controls,
    joined: Links,
    rounds: int,
) -> int:
    """Take up to `rounds` steps, and return the verdict."""
    for _ in range(rounds):
        watched = links.measure(first, groups, controls, joined, settings.link_alert)
        links.set_gradients(first, groups, controls, joined)
        verdict, rises = _evaluate(problem, first, groups, settings, joined)
        if verdict != control.GOING:
            return verdict

        links.lay_out(joined, watched)
        for group in range(len(groups)):
            work = record_at(first, groups[group])
            factor_and_solve(problem, work)
            links.add_responses(work, group * width(work.point), controls, joined)
        band.factor(joined.matrix, watched, links.REGULARISATION)
        links.solve(first, groups, controls, joined, watched)
        links.add_gradient_step(first, groups, controls, joined, 1.0)
        correction = _predict(problem, first, groups, settings)
        links.add_gradient_step(first, groups, controls, joined, -1.0)

        for group in range(len(groups)):
            solve_again(problem, record_at(first, groups[group]), correction, True, False)
        links.solve(first, groups, controls, joined, watched)
        links.add_gradient_step(first, groups, controls, joined, 1.0)
        dual = _correct_and_advance(problem, first, groups, settings, correction, rises)
        share = 1 / control.PENALTY_RISE if lane_of(rises, 0) else 1.0
        for link in range(len(joined.target)):
            if joined.position[link] != UNWATCHED:
                joined.multiplier[link] += dual * joined.step[joined.position[link]]
                joined.multiplier[link] *= share
    return control.GOING


@kernel
def _evaluate(
    problem: Problem, first: Workspace, groups: Indices, settings: Settings, joined: Links
) -> tuple[int, Any]:
    """The joint verdict, and whether the penalty is to rise."""
    cost = cost_range = gap = products = violation = residual_cost = price_level = 0.0
    worst = infeasibility = stationarity = stranded = 0.0
    for link in range(len(joined.target)):
        infeasibility = max(infeasibility, abs(joined.residual[link]))
        residual_cost += joined.residual[link] * joined.multiplier[link]
    residual_cost = abs(residual_cost)
    for group in range(len(groups)):
        work = record_at(first, groups[group])
        conditions.evaluate(problem, work, settings)
        progress = work.progress
        cost, cost_range = (
            cost + sum_of(work, progress.cost[0]),
            cost_range + sum_of(work, progress.cost_range[0]),
        )
        gap, products = (
            gap + sum_of(work, progress.gap[0]),
            products + sum_of(work, progress.products[0]),
        )
        violation += sum_of(work, progress.violation[0])
        residual_cost += sum_of(work, progress.residual_cost[0])
        price_level += sum_of(work, progress.price_level[0])
        worst, stranded = (
            most_of(work, progress.worst_excess[0], worst),
            most_of(work, progress.stranded[0], stranded),
        )
        infeasibility = most_of(work, progress.infeasibility[0], infeasibility)
        stationarity = most_of(work, progress.stationarity[0], stationarity)
    for group in range(len(groups) - 1, -1, -1):
        work = record_at(first, groups[group])
        progress = work.progress
        progress.cost[0], progress.cost_range[0], progress.gap[0], progress.products[0] = (
            cost,
            cost_range,
            gap,
            products,
        )
        progress.violation[0], progress.residual_cost[0], progress.worst_excess[0] = (
            violation,
            residual_cost,
            worst,
        )
        progress.infeasibility[0], progress.stationarity[0] = infeasibility, stationarity
        progress.stranded[0], progress.price_level[0] = (
            stranded,
            price_level / (len(joined.first_term) - 1),
        )
        verdict, rises = control.judge(problem, work, settings)
    if settings.keeps_penalty:
        is_least = gap < violation * settings.penalty * 2 * control.VIOLATION_GAP
        if is_least and infeasibility < 10 * settings.tolerance and stationarity < 1e-2:
            return control.INFEASIBLE, rises
    # Some row is always just meeting a new limit, so only a violation that lasts counts.
    lasted = joined.violated_steps[0] + 1 if lane_of(rises, 0) else 0
    is_due = lasted >= LASTING and not settings.keeps_penalty
    joined.violated_steps[0] = 0 if is_due else lasted
    return int(lane_of(verdict, 0)), fill(first.point, 1.0 if is_due else 0.0) > 0.0


@kernel
def _predict(problem: Problem, first: Workspace, groups: Indices, settings: Settings) -> Any:
    """Lowers the barrier, and returns the weight of the correction."""
    primal = dual = by_primal = by_dual = by_both = 0.0
    zero = correction = fill(first.point, 0.0)
    for group in range(len(groups)):
        work = record_at(first, groups[group])
        solve_again(problem, work, zero, False, False)
        predicted = newton.predict(problem, work)
        primal, dual = most_of(work, predicted[0], primal), most_of(work, predicted[1], dual)
        by_primal, by_dual = (
            by_primal + sum_of(work, predicted[2]),
            by_dual + sum_of(work, predicted[3]),
        )
        by_both += sum_of(work, predicted[4])
    joint = zero + primal, zero + dual, zero + by_primal, zero + by_dual, zero + by_both
    for group in range(len(groups)):
        work = record_at(first, groups[group])
        gap, length = newton.predicted_gap(work, joint)
        correction = control.lower_barrier(problem, work, settings, gap, length)
    return correction


@kernel
def _correct_and_advance(
    problem: Problem,
    first: Workspace,
    groups: Indices,
    settings: Settings,
    correction: Any,
    rises: Any,
) -> float:
    """Returns the length of the dual step."""
    primal = dual = -math.inf  # negated, as the shortest counts
    curvature = largest = length = 0.0
    for group in range(len(groups)):
        work = record_at(first, groups[group])
        solve_again(problem, work, correction, True, True)
        of_primal, of_dual, of_limits = newton.correct(problem, work, correction)
        extent, of_point = newton.extent(problem, work)
        # Only a row that curves downward, or goes far, is damped.
        control.safeguard(work, settings, of_primal, of_dual, of_limits + of_point, extent)
        primal, dual = most_of(work, -of_primal, primal), most_of(work, -of_dual, dual)
        curvature += sum_of(work, of_limits + of_point)
        largest = most_of(work, extent, largest)
    reach = 0.0 if curvature < 0.0 and largest > 1e-4 else min(settings.longest_step / largest, 1.0)
    primal, length = min(-primal * control.BOUNDARY, reach), min(-dual * control.BOUNDARY, reach)
    for group in range(len(groups)):
        work = record_at(first, groups[group])
        newton.advance(work, fill(work.point, primal), fill(work.point, length))
        control.raise_penalty(problem, work, rises)
    return length
