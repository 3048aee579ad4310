"""Newton steps towards the central path.

For a limit, let s, e, z and y be its slack, violation, multiplier and room, H its excess after the
step, and a and b the targets of the products s z and e y. With scale = 1 / (s y + e z):

    dz = scale (z y H + a y - b z)
    s + ds = scale (a e + b s - s y H)
    e + de = scale (a e + b s + e z H)
"""

from typing import Any

from opf_ray.exact.problem import ANGLE, VOLTAGE, P, Problem, Q
from opf_ray.exact.workspace import Limits, Workspace
from opf_ray.kernels.compiling import inline, kernel
from opf_ray.kernels.factors import SIDE
from opf_ray.kernels.lanes import any_lane, larger, smaller, where
from opf_ray.kernels.spans import fill


@kernel
def measure_limits(problem: Problem, work: Workspace) -> None:
    limits, standing = work.limits, work.standing
    gap = products = violation = worst = fill(work.point, 0.0)
    infeasibility, gained = standing.infeasibility[0], standing.unearned[0]
    for listed in range(limits.counts[1]):
        k = limits.active[listed]
        excess, slack, over = limits.excess[k], limits.slack[k], limits.violation[k]
        gap += slack * limits.multiplier[k] + over * limits.room[k]
        products += where(slack > 0.0, 2.0, 0.0)
        infeasibility = larger(infeasibility, excess - over)
        if not problem.first_kink <= k < problem.first_end:
            violation, worst = violation + larger(excess, 0.0), larger(worst, excess)
            gained += larger(excess, 0.0) * limits.multiplier[k]
    standing.gap[0], standing.products[0] = gap, larger(products, 1.0)
    standing.violation[0], standing.worst_excess[0] = violation, worst
    standing.infeasibility[0], standing.unearned[0] = infeasibility, gained


@inline
def _targets(limits: Limits, k: int, barrier: Any, correction: Any) -> tuple[Any, Any]:
    """Mehrotra's, from the second-order terms that `predict` left in the steps."""
    return barrier - correction * limits.slack_step[
        k
    ], barrier - correction * limits.violation_step[k]


@inline
def _pull(limits: Limits, k: int, barrier: Any, correction: Any, corrects: bool) -> Any:
    """The step of the multiplier if the point stood still."""
    multiplier, room = limits.multiplier[k], limits.room[k]
    pull = multiplier * room * limits.excess[k]
    if corrects:
        of_slack, of_violation = _targets(limits, k, barrier, correction)
        pull = pull + of_slack * room - of_violation * multiplier
    return where(limits.slack[k] > 0.0, pull * limits.scale[k], 0.0)


@inline
def _sign(problem: Problem, k: int) -> float:
    return 1.0 if k & 1 or k >= problem.first_kink else -1.0


@inline
def _buses_of(problem: Problem, k: int) -> tuple[int, int, int]:
    """Where an end's limit has its two buses in a point, and its gradient."""
    end, bus = (k - problem.first_end) >> 1, problem.circuit.bus
    return SIDE * bus[end], SIDE * bus[end ^ 1], 3 * (k - problem.first_end)


@kernel
def right_side(problem: Problem, work: Workspace, correction: Any, corrects: bool) -> None:
    limits, supply, step, barrier = work.limits, problem.supply, work.step, work.standing.barrier[0]
    for at in range(len(step)):
        step[at] = -work.residual[at]
    for listed in range(limits.counts[0]):
        k = limits.active[listed]
        step[limits.place[k]] -= _pull(limits, k, barrier, correction, corrects) * _sign(problem, k)
    for listed in range(limits.counts[0], limits.counts[1]):
        k = limits.active[listed]
        pull, (near, far, at) = (
            _pull(limits, k, barrier, correction, corrects),
            _buses_of(problem, k),
        )
        step[near + ANGLE] -= pull * limits.gradient[at]
        step[far + ANGLE] += pull * limits.gradient[at]
        step[near + VOLTAGE] -= pull * limits.gradient[at + 1]
        step[far + VOLTAGE] -= pull * limits.gradient[at + 2]

    first = SIDE * len(work.real)
    for tie in range(len(supply.leader)):
        leader, follower = first + supply.leader[tie], supply.follower[tie]
        step[leader] += step[first + follower] * supply.ratio[tie]
        step[supply.row[follower]] += step[leader] * work.curvature[leader] * supply.ratio[tie]
    for entry in range(len(supply.row)):
        step[supply.row[entry]] += step[first + entry] * work.curvature[first + entry]


@kernel
def follow(problem: Problem, work: Workspace) -> None:
    """The generators' steps, from those of their prices."""
    supply, step, first = problem.supply, work.step, SIDE * len(work.real)
    for tie in range(len(supply.leader)):
        step[first + supply.leader[tie]] += (
            step[supply.row[supply.follower[tie]]] * supply.ratio[tie]
        )
    for entry in range(len(supply.row)):
        at = first + entry
        step[at] = (step[at] + step[supply.row[entry]]) * work.curvature[at]
    for tie in range(len(supply.leader)):
        step[first + supply.follower[tie]] = step[first + supply.leader[tie]] * supply.ratio[tie]


@inline
def _change(problem: Problem, work: Workspace, k: int) -> Any:
    """Of a limit's excess along the step, to first order."""
    step, limits = work.step, work.limits
    if k < problem.first_end:
        return step[limits.place[k]] * _sign(problem, k)
    near, far, at = _buses_of(problem, k)
    return (
        limits.gradient[at] * (step[near + ANGLE] - step[far + ANGLE])
        + limits.gradient[at + 1] * step[near + VOLTAGE]
        + limits.gradient[at + 2] * step[far + VOLTAGE]
    )


@kernel
def predict(problem: Problem, work: Workspace) -> tuple[Any, Any]:
    """The gap after the longest step towards zero products, and that step's length."""
    limits = work.limits
    primal_ratio = dual_ratio = fill(work.point, 1.0)
    by_primal = by_dual = by_both = fill(work.point, 0.0)
    for listed in range(limits.counts[1]):
        k = limits.active[listed]
        slack, violation = limits.slack[k], limits.violation[k]
        multiplier, room = limits.multiplier[k], limits.room[k]
        scaled = (limits.excess[k] + _change(problem, work, k)) * limits.scale[k]
        rise, fall = scaled * room, scaled * multiplier  # dz / z and dz / y
        primal_ratio = larger(primal_ratio, larger(1.0 + rise, 1.0 - fall))
        dual_ratio = larger(dual_ratio, larger(-rise, fall))
        of_slack, of_violation = slack * multiplier, violation * room
        slack_term = -(of_slack * (1.0 + rise))
        violation_term = -(of_violation * (1.0 - fall))
        limits.slack_step[k], limits.violation_step[k] = slack_term * rise, -(violation_term * fall)
        by_primal += slack_term + violation_term
        by_dual += of_slack * rise - of_violation * fall
        by_both += limits.slack_step[k] + limits.violation_step[k]
    primal, dual = 1.0 / primal_ratio, 1.0 / dual_ratio
    gap = work.standing.gap[0] + primal * by_primal + dual * (by_dual + primal * by_both)
    return gap, smaller(primal, dual)


@inline
def _shorten(length: Any, value: Any, step: Any) -> Any:
    """Few limits shorten a step, so few need the division."""
    crosses = value + length * step < 0.0
    return where(crosses, -value / step, length) if any_lane(crosses) else length


@kernel
def correct(problem: Problem, work: Workspace, correction: Any) -> tuple[Any, Any, Any]:
    """The limits' steps, how far the primal and the dual ones can go, and step' matrix step."""
    limits, barrier = work.limits, work.standing.barrier[0]
    primal = dual = fill(work.point, 2.0)
    curvature = fill(work.point, 0.0)
    for listed in range(limits.counts[1]):
        k = limits.active[listed]
        slack, violation, scale = limits.slack[k], limits.violation[k], limits.scale[k]
        multiplier, room = limits.multiplier[k], limits.room[k]
        of_slack, of_violation = _targets(limits, k, barrier, correction)
        change = _change(problem, work, k)
        pull = (
            multiplier * room * limits.excess[k] + of_slack * room - of_violation * multiplier
        ) * scale
        curvature -= pull * change
        after, centre = limits.excess[k] + change, of_slack * violation + of_violation * slack
        slack_step = limits.slack_step[k] = (centre - slack * room * after) * scale - slack
        violation_step = (centre + violation * multiplier * after) * scale - violation
        multiplier_step = limits.multiplier_step[k] = pull + multiplier * room * scale * change
        limits.violation_step[k] = violation_step
        primal = _shorten(_shorten(primal, slack, slack_step), violation, violation_step)
        dual = _shorten(_shorten(dual, multiplier, multiplier_step), room, -multiplier_step)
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
    busy = work.standing.busy[0]  # an idle lane's steps may be NaN, and its limits must stay zero
    for at in range(0, SIDE * len(work.real), SIDE):
        point[at + ANGLE] += primal * step[at + ANGLE]
        point[at + VOLTAGE] += primal * step[at + VOLTAGE]
        point[at + P] += dual * step[at + P]
        point[at + Q] += dual * step[at + Q]
    for at in range(SIDE * len(work.real), len(step)):
        point[at] += primal * step[at]
    for listed in range(limits.counts[1]):
        k = limits.active[listed]
        rise = where(busy, dual * limits.multiplier_step[k], 0.0)
        limits.slack[k] += where(busy, primal * limits.slack_step[k], 0.0)
        limits.violation[k] += where(busy, primal * limits.violation_step[k], 0.0)
        limits.multiplier[k] += rise
        limits.room[k] -= rise
