"""What each lane decides at a step: its verdict, its barrier, its step and its penalty."""

from typing import Any

from opf_ray.exact.kinds import COUNT
from opf_ray.exact.problem import P, Problem, Q
from opf_ray.exact.settings import Settings
from opf_ray.exact.workspace import Workspace
from opf_ray.kernels.compiling import inline, kernel
from opf_ray.kernels.factors import SIDE
from opf_ray.kernels.lanes import any_lane, larger, smaller, where

GOING, UNSETTLED, OPTIMAL, INFEASIBLE = range(4)

BOUNDARY = 0.995  # the share of the way to a limit that a step may go
# While limits are violated, the gap stays at this share of what they cost. A smaller barrier would
# jam the steps that follow the next rise of the penalty.
VIOLATION_GAP = 0.02
JAMMED = 0.1  # after a predictor this short, the barrier rises
PENALTY_RISE, LEAST_WEIGHT = 10.0, 1e-8
# Under this weight of the cost, a repair's loose tolerance is worth percents of it.
REPAIR_WEIGHT = 1e-3
FIRST_DAMPING, MOST_DAMPING, LONG_STEP = 1.0, 1e8, 1.0
# Surplus power can be burnt in countless ways, so the least violation may never be found. After
# this many steps, a violation of this share of the load is taken as it is.
PATIENCE, GROSS = 110, 0.002
# On the way to an optimum the mean price hardly ever rises this much. Without one it soon does.
SCARCITY, SCARCE_WEIGHT = 1.75, 0.05


@inline
def objective_size(problem: Problem, work: Workspace, settings: Settings) -> Any:
    """Its size, against which a gap counts as small."""
    progress = work.progress
    cost = larger(abs(progress.cost[0]), problem.small_cost)
    return cost * progress.cost_weight[0] + progress.violation[0] * settings.penalty


@kernel
def judge(problem: Problem, work: Workspace, settings: Settings) -> tuple[Any, Any]:
    """Each lane's verdict, and the lanes whose penalty is to rise."""
    progress = work.progress
    gap, infeasibility, weight = progress.gap[0], progress.infeasibility[0], progress.cost_weight[0]
    relative_gap = (gap + progress.residual_cost[0]) / objective_size(problem, work, settings)
    violates = progress.worst_excess[0] > settings.tolerance
    balanced = infeasibility < settings.tolerance
    stationary = progress.stationarity[0] < settings.stationarity
    stationary |= progress.dual_left[0] < settings.dual_left
    optimal = balanced & stationary & (relative_gap < settings.gap) & ~violates

    # At a minimum of cost plus what is paid for violation, a dispatch without violation costs at
    # least that sum. If no dispatch costs so much, there is none.
    paid = progress.violation[0] * settings.penalty
    beyond_doubt = (paid > progress.cost_range[0] * weight * 2.0) & (weight < 0.5)
    least = (gap < paid * (2 * VIOLATION_GAP)) & (progress.stationarity[0] < 1e-3)
    gross = progress.violation[0] > GROSS * problem.load
    is_out_of_steps = beyond_doubt & gross & (progress.steps[0] >= PATIENCE)
    ended = balanced & ((beyond_doubt & least) | is_out_of_steps)
    optimal, infeasible = optimal | (ended & ~violates), ended & violates
    # Even a violation within the tolerance must go, if it saves more than the gap. But an excess
    # that the steps have yet to remove says nothing of the penalty.
    persists = (paid > gap * 3.0) & (infeasibility < progress.worst_excess[0] * 0.9)
    # A loose gap is not narrowed until a small violation stands out from it.
    is_narrow = gap < objective_size(problem, work, settings) * settings.gap
    persists |= violates & is_narrow & (infeasibility < progress.worst_excess[0] * 0.2)

    damping = progress.damping[0]
    damping = where(is_out_of_steps, larger(damping * 10.0, settings.penalty), damping)
    progress.damping[0] = smaller(damping, MOST_DAMPING)
    goes_on = (
        (progress.steps[0] < settings.max_steps) & (relative_gap < 1e30) & (weight > LEAST_WEIGHT)
    )
    if settings.dual_left > 0:
        too_close = optimal & (weight <= REPAIR_WEIGHT)
        optimal, goes_on = optimal & ~too_close, goes_on & ~too_close
    if settings.gives_up:
        level = larger(progress.price_level[0] / weight, 1.0)
        first = where(progress.steps[0] == 0.0, level, progress.first_price_level[0])
        progress.first_price_level[0] = first
        goes_on &= ~(
            violates & ((persists & (weight < SCARCE_WEIGHT)) | (level > first * SCARCITY))
        )
    verdict = where(goes_on, GOING, UNSETTLED)
    infeasible = where(optimal, progress.stranded[0] > 0.0, infeasible)
    verdict = where(infeasible, INFEASIBLE, where(optimal, OPTIMAL, verdict))
    return verdict, persists & ~beyond_doubt


@kernel
def lower_barrier(
    problem: Problem, work: Workspace, settings: Settings, predicted_gap: Any, length: Any
) -> Any:
    """Mehrotra's rule. Returns the weight of his correction, which a short predictor damps."""
    progress = work.progress
    gap, trusted = progress.gap[0], progress.steps[0] < settings.trusted_steps
    ratio = smaller(predicted_gap / gap, 1.0)
    enough = objective_size(problem, work, settings) * (0.3 * settings.gap)
    centred = smaller(progress.violation[0] * (settings.penalty * VIOLATION_GAP), gap)
    share = smaller(ratio * ratio * ratio, where(trusted, settings.centring, 0.5))
    target = larger(gap * share, larger(enough, centred))
    relieved = smaller(gap * 2.0, progress.infeasibility[0] * (10 * settings.penalty))
    target = where((length < JAMMED) & ~trusted, larger(target, relieved), target)
    progress.barrier[0] = target / progress.products[0]
    return length * settings.correction


@kernel
def safeguard(
    work: Workspace, settings: Settings, primal: Any, dual: Any, curvature: Any, largest: Any
) -> tuple[Any, Any]:
    """Step lengths that stay inside the limits and within the reach of the linearisation.

    A step along which the problem curves downward leads uphill. It is not taken, and the next one
    is damped (Chiang and Zavala's inertia-free test). So is the one after a very long step.
    """
    progress = work.progress
    damping, uphill = progress.damping[0], (curvature < 0.0) & (largest > 1e-4)
    more = larger(damping * where(uphill, 10.0, 3.0), FIRST_DAMPING)
    less = where(damping > 0.01 * FIRST_DAMPING, damping * 0.5, 0.0)
    less = where(progress.steps[0] < settings.trusted_steps, larger(less, settings.damping), less)
    progress.damping[0] = where(uphill | (largest > LONG_STEP), more, less)
    progress.steps[0] += 1.0
    reach = where(uphill, 0.0, smaller(settings.longest_step / largest, 1.0))
    primal, dual = smaller(primal * BOUNDARY, reach), smaller(dual * BOUNDARY, reach)
    # A damped step leaves a residual of its own.
    progress.dual_left[0] = where(
        damping > settings.damping, 1.0, progress.dual_left[0] * (1.0 - dual)
    )
    return primal, dual


@kernel
def raise_penalty(problem: Problem, work: Workspace, rises: Any) -> None:
    """The penalty stays the unit: the cost's weight and every multiplier fall instead."""
    if not any_lane(rises):
        return
    limits, share = work.limits, where(rises, 1 / PENALTY_RISE, 1.0)
    work.progress.cost_weight[0] *= share
    work.progress.dual_left[0] = where(rises, 1.0, work.progress.dual_left[0])
    for at in range(0, SIDE * len(work.real), SIDE):
        work.point[at + P] *= share
        work.point[at + Q] *= share
    for listed in range(limits.listed[COUNT]):
        k = limits.active[listed]
        if problem.limits.is_firm[k]:
            limits.violation_multiplier[k] += limits.multiplier[k] * (1.0 - share)
            limits.multiplier[k] *= share
