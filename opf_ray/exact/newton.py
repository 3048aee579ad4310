"""Newton steps towards the central path.

For a limit, let s, e, z and y be its slack, its violation and their two multipliers, H its excess
after the step, and a and b the targets of the products s z and e y. With scale = 1 / (s y + e z):

    dz = scale (z y H + a y - b z)
    s + ds = scale (a e + b s - s y H)
    e + de = scale (a e + b s + e z H)
"""

from typing import Any

from opf_ray.exact.condensing import along, condense_right_side, push_across
from opf_ray.exact.kinds import COUNT, LAST_ON_BRANCHES
from opf_ray.exact.limits import winding_of
from opf_ray.exact.problem import ANGLE, VOLTAGE, P, Problem, Q
from opf_ray.exact.windings import along_limit, push_limit
from opf_ray.exact.workspace import BY_OVERLOAD, GRADIENT, Limits, Workspace
from opf_ray.kernels.compiling import inline, kernel
from opf_ray.kernels.factors import SIDE
from opf_ray.kernels.lanes import any_lane, larger, smaller, where
from opf_ray.kernels.spans import fill


@inline
def _targets(limits: Limits, k: int, barrier: Any, correction: Any) -> tuple[Any, Any]:
    """Mehrotra's, from the second-order terms that `predict` left in the steps."""
    of_slack = barrier - correction * limits.slack_step[k]
    return of_slack, barrier - correction * limits.violation_step[k]


@inline
def _pull(limits: Limits, k: int, barrier: Any, correction: Any, corrects: bool) -> Any:
    """The step of the multiplier if the point stood still."""
    multiplier, other = limits.multiplier[k], limits.violation_multiplier[k]
    pull = multiplier * other * limits.excess[k]
    if corrects:
        of_slack, of_violation = _targets(limits, k, barrier, correction)
        pull = pull + of_slack * other - of_violation * multiplier
    return where(limits.slack[k] > 0.0, pull * limits.scale[k], 0.0)


@inline
def _gradient(limits: Limits, k: int) -> tuple[Any, Any, Any]:
    at = GRADIENT * k
    return limits.gradient[at], limits.gradient[at + 1], limits.gradient[at + 2]


@kernel
def right_side(problem: Problem, work: Workspace, correction: Any, corrects: bool) -> None:
    limits, table, step, barrier = work.limits, problem.limits, work.step, work.progress.barrier[0]
    for at in range(len(step)):
        step[at] = -work.residual[at]
    on_branches = limits.listed[LAST_ON_BRANCHES + 1]
    for listed in range(on_branches):
        k = limits.active[listed]
        pull, end = _pull(limits, k, barrier, correction, corrects), table.element[k]
        push_across(problem, step, end, pull, _gradient(limits, k))
        winding = winding_of(problem, k)
        if winding >= 0:
            push_limit(problem.extension.windings, step, winding, pull, _gradient(limits, k))
        overload = problem.circuit.first_overload + (end >> 1)
        if overload < len(step):
            step[overload] -= pull * limits.gradient[GRADIENT * k + BY_OVERLOAD]
    for listed in range(on_branches, limits.listed[COUNT]):
        k = limits.active[listed]
        step[table.place[k]] -= _pull(limits, k, barrier, correction, corrects) * table.sign[k]
    condense_right_side(problem, work)


@inline
def change_of(problem: Problem, work: Workspace, k: int) -> Any:
    """Of a limit's excess along the step, to first order."""
    step, table = work.step, problem.limits
    if k >= table.start[LAST_ON_BRANCHES + 1]:
        return step[table.place[k]] * table.sign[k]
    change = along(problem, step, table.element[k], _gradient(work.limits, k))
    winding = winding_of(problem, k)
    if winding >= 0:
        change += along_limit(problem.extension.windings, step, winding, _gradient(work.limits, k))
    overload = problem.circuit.first_overload + (table.element[k] >> 1)
    if overload < len(step):
        change += step[overload] * work.limits.gradient[GRADIENT * k + BY_OVERLOAD]
    return change


@kernel
def predict(problem: Problem, work: Workspace) -> tuple[Any, Any, Any, Any, Any]:
    """Of the step towards zero products: 1 / its two lengths, and the gap's three slopes."""
    limits = work.limits
    primal_ratio = dual_ratio = fill(work.point, 1.0)
    by_primal = by_dual = by_both = fill(work.point, 0.0)
    for listed in range(limits.listed[COUNT]):
        k = limits.active[listed]
        slack, violation = limits.slack[k], limits.violation[k]
        multiplier, other = limits.multiplier[k], limits.violation_multiplier[k]
        scaled = (limits.excess[k] + change_of(problem, work, k)) * limits.scale[k]
        rise, fall = scaled * other, scaled * multiplier  # dz / z and dz / y
        primal_ratio = larger(primal_ratio, larger(1.0 + rise, 1.0 - fall))
        dual_ratio = larger(dual_ratio, larger(-rise, fall))
        of_slack, of_violation = slack * multiplier, violation * other
        slack_term = -(of_slack * (1.0 + rise))
        violation_term = -(of_violation * (1.0 - fall))
        limits.slack_step[k], limits.violation_step[k] = slack_term * rise, -(violation_term * fall)
        by_primal += slack_term + violation_term
        by_dual += of_slack * rise - of_violation * fall
        by_both += limits.slack_step[k] + limits.violation_step[k]
    return primal_ratio, dual_ratio, by_primal, by_dual, by_both


@inline
def predicted_gap(work: Workspace, predicted: Any) -> tuple[Any, Any]:
    """After the longest such step, and that step's length."""
    primal_ratio, dual_ratio, by_primal, by_dual, by_both = predicted
    primal, dual = 1.0 / primal_ratio, 1.0 / dual_ratio
    gap = work.progress.gap[0] + primal * by_primal + dual * (by_dual + primal * by_both)
    return gap, smaller(primal, dual)


@inline
def _shorten(length: Any, value: Any, step: Any) -> Any:
    """Few limits shorten a step, so few need the division."""
    crosses = value + length * step < 0.0
    return where(crosses, -value / step, length) if any_lane(crosses) else length


@kernel
def correct(problem: Problem, work: Workspace, correction: Any) -> tuple[Any, Any, Any]:
    """The limits' steps, how far the primal and the dual ones can go, and step' matrix step."""
    limits, barrier = work.limits, work.progress.barrier[0]
    primal = dual = fill(work.point, 2.0)
    curvature = fill(work.point, 0.0)
    for listed in range(limits.listed[COUNT]):
        k = limits.active[listed]
        slack, violation, scale = limits.slack[k], limits.violation[k], limits.scale[k]
        multiplier, other = limits.multiplier[k], limits.violation_multiplier[k]
        of_slack, of_violation = _targets(limits, k, barrier, correction)
        change = change_of(problem, work, k)
        pull = (
            multiplier * other * limits.excess[k] + of_slack * other - of_violation * multiplier
        ) * scale
        curvature -= pull * change
        after, centre = limits.excess[k] + change, of_slack * violation + of_violation * slack
        slack_step = limits.slack_step[k] = (centre - slack * other * after) * scale - slack
        violation_step = (centre + violation * multiplier * after) * scale - violation
        multiplier_step = limits.multiplier_step[k] = pull + multiplier * other * scale * change
        limits.violation_step[k] = violation_step
        primal = _shorten(_shorten(primal, slack, slack_step), violation, violation_step)
        dual = _shorten(_shorten(dual, multiplier, multiplier_step), other, -multiplier_step)
    return primal, dual, curvature


@kernel
def extent(problem: Problem, work: Workspace) -> tuple[Any, Any]:
    """The step's largest change of a voltage or an angle across, and its part of the curvature."""
    step, residual, ends = work.step, work.residual, problem.circuit.bus
    largest = curvature = fill(step, 0.0)
    for at in range(0, SIDE * len(work.real), SIDE):
        largest = larger(largest, abs(step[at + VOLTAGE]))
        curvature += (
            step[at + P] * residual[at + P]
            + step[at + Q] * residual[at + Q]
            - step[at + ANGLE] * residual[at + ANGLE]
            - step[at + VOLTAGE] * residual[at + VOLTAGE]
        )
    for at in range(SIDE * len(work.real), len(step)):
        curvature -= step[at] * residual[at]
    for branch in range(len(problem.circuit.between)):
        across = step[SIDE * ends[2 * branch]] - step[SIDE * ends[2 * branch + 1]]
        largest = larger(largest, abs(across) * work.scenario.admittance_scale[branch])
    return largest, curvature


@kernel
def advance(work: Workspace, primal: Any, dual: Any) -> None:
    point, step, limits = work.point, work.step, work.limits
    busy = work.progress.busy[0]  # an idle lane's steps may be NaN, and its limits must stay zero
    work.progress.primal_length[0], work.progress.dual_length[0] = primal, dual
    for at in range(0, SIDE * len(work.real), SIDE):
        point[at + ANGLE] += primal * step[at + ANGLE]
        point[at + VOLTAGE] += primal * step[at + VOLTAGE]
        point[at + P] += dual * step[at + P]
        point[at + Q] += dual * step[at + Q]
    for at in range(SIDE * len(work.real), len(step)):
        point[at] += primal * step[at]
    for listed in range(limits.listed[COUNT]):
        k = limits.active[listed]
        rise = where(busy, dual * limits.multiplier_step[k], 0.0)
        limits.slack[k] += where(busy, primal * limits.slack_step[k], 0.0)
        limits.violation[k] += where(busy, primal * limits.violation_step[k], 0.0)
        limits.multiplier[k] += rise
        limits.violation_multiplier[k] -= rise
