"""What each lane decides at a step: its verdict, its barrier, its step and its price."""

from typing import Any

from opf_ray.exact.problem import P, Problem, Q
from opf_ray.exact.settings import Settings
from opf_ray.exact.workspace import Workspace
from opf_ray.kernels.compiling import inline, kernel
from opf_ray.kernels.factors import SIDE
from opf_ray.kernels.lanes import any_lane, larger, smaller, where

GOING, UNSETTLED, OPTIMAL, INFEASIBLE = range(4)

BOUNDARY = 0.995  # the share of the way to a limit that a step may go
# While limits are violated, the gap stays at this share of what they cost. A smaller barrier would
# jam the steps that follow the next rise of the price.
VIOLATION_GAP = 0.02
JAMMED = 0.1  # after a predictor this short, the barrier rises
PRICE_RISE, LEAST_WEIGHT = 10.0, 1e-8
# Under this weight of the cost, a repair's loose tolerance is worth percents of it.
REPAIR_WEIGHT = 1e-3
FIRST_DAMPING, MOST_DAMPING, LONG_STEP = 1.0, 1e8, 1.0
# Surplus power can be burnt in countless ways, so the least violation may never be found. After
# this many steps, a violation of this share of the load is taken as it is.
PATIENCE, GROSS = 110, 0.002


@inline
def objective_size(problem: Problem, work: Workspace, settings: Settings) -> Any:
    """Its size, against which a gap counts as small."""
    standing = work.standing
    cost = larger(abs(standing.cost[0]), problem.exchange.small_cost)
    return cost * standing.cost_weight[0] + standing.violation[0] * settings.price


@kernel
def judge(problem: Problem, work: Workspace, settings: Settings) -> tuple[Any, Any]:
    """Each lane's verdict, and the lanes whose price of violation is to rise."""
    standing = work.standing
    gap, infeasibility, weight = standing.gap[0], standing.infeasibility[0], standing.cost_weight[0]
    relative_gap = (gap + standing.unearned[0]) / objective_size(problem, work, settings)
    violates = standing.worst_excess[0] > settings.tolerance
    balanced = infeasibility < settings.tolerance
    stationary = standing.stationarity[0] < settings.stationarity
    stationary |= standing.dual_left[0] < settings.dual_left
    optimal = balanced & stationary & (relative_gap < settings.gap) & ~violates

    # At a minimum of cost plus what is paid for violation, a dispatch without violation costs at
    # least that sum. If no dispatch is so dear, there is none.
    paid = standing.violation[0] * settings.price
    beyond_doubt = (paid > standing.cost_range[0] * weight * 2.0) & (weight < 0.5)
    least = (gap < paid * (2 * VIOLATION_GAP)) & (standing.stationarity[0] < 1e-3)
    gross = standing.violation[0] > GROSS * problem.exchange.load
    resigned = beyond_doubt & gross & (standing.steps[0] >= PATIENCE)
    ended = balanced & ((beyond_doubt & least) | resigned)
    optimal, infeasible = optimal | (ended & ~violates), ended & violates
    # Even a violation within the tolerance must go, if it saves more than the gap.
    settled = (paid > gap * 3.0) & (infeasibility < standing.worst_excess[0])

    damping = standing.damping[0]
    damping = where(resigned, larger(damping * 10.0, settings.price), damping)
    standing.damping[0] = smaller(damping, MOST_DAMPING)
    hopeful = (
        (standing.steps[0] < settings.max_steps) & (relative_gap < 1e30) & (weight > LEAST_WEIGHT)
    )
    if settings.dual_left > 0:
        too_close = optimal & (weight <= REPAIR_WEIGHT)
        optimal, hopeful = optimal & ~too_close, hopeful & ~too_close
    verdict = where(hopeful, GOING, UNSETTLED)
    infeasible = where(optimal, standing.stranded[0] > 0.0, infeasible)
    verdict = where(infeasible, INFEASIBLE, where(optimal, OPTIMAL, verdict))
    return verdict, settled & ~beyond_doubt


@kernel
def lower_barrier(
    problem: Problem, work: Workspace, settings: Settings, predicted_gap: Any, length: Any
) -> Any:
    """Mehrotra's rule. Returns the weight of his correction, which a short predictor damps."""
    standing = work.standing
    gap, trusted = standing.gap[0], standing.steps[0] < settings.trusted_steps
    ratio = smaller(predicted_gap / gap, 1.0)
    enough = objective_size(problem, work, settings) * (0.3 * settings.gap)
    centred = smaller(standing.violation[0] * (settings.price * VIOLATION_GAP), gap)
    share = smaller(ratio * ratio * ratio, where(trusted, settings.centring, 0.5))
    target = larger(gap * share, larger(enough, centred))
    relieved = smaller(gap * 2.0, standing.infeasibility[0] * (10 * settings.price))
    target = where((length < JAMMED) & ~trusted, larger(target, relieved), target)
    standing.barrier[0] = target / standing.products[0]
    return length * settings.correction


@kernel
def safeguard(
    work: Workspace, settings: Settings, primal: Any, dual: Any, curvature: Any, largest: Any
) -> tuple[Any, Any]:
    """Step lengths that stay inside the limits and within the reach of the linearisation.

    A step along which the problem curves downward leads uphill. It is not taken, and the next one
    is damped (Chiang and Zavala's inertia-free test). So is the one after a very long step.
    """
    standing = work.standing
    damping, uphill = standing.damping[0], (curvature < 0.0) & (largest > 1e-4)
    more = larger(damping * where(uphill, 10.0, 3.0), FIRST_DAMPING)
    less = where(damping > 0.01 * FIRST_DAMPING, damping * 0.5, 0.0)
    less = where(standing.steps[0] < settings.trusted_steps, larger(less, settings.damping), less)
    standing.damping[0] = where(uphill | (largest > LONG_STEP), more, less)
    standing.steps[0] += 1.0
    reach = where(uphill, 0.0, smaller(settings.longest_step / largest, 1.0))
    primal, dual = smaller(primal * BOUNDARY, reach), smaller(dual * BOUNDARY, reach)
    # A damped step leaves a residual of its own.
    standing.dual_left[0] = where(
        damping > settings.damping, 1.0, standing.dual_left[0] * (1.0 - dual)
    )
    return primal, dual


@kernel
def raise_price(problem: Problem, work: Workspace, dearer: Any) -> None:
    """The price stays the unit: the cost's weight and every multiplier fall instead."""
    if not any_lane(dearer):
        return
    limits, share = work.limits, where(dearer, 1 / PRICE_RISE, 1.0)
    work.standing.cost_weight[0] *= share
    work.standing.dual_left[0] = where(dearer, 1.0, work.standing.dual_left[0])
    for at in range(0, SIDE * len(work.real), SIDE):
        work.point[at + P] *= share
        work.point[at + Q] *= share
    for listed in range(limits.counts[1]):
        k = limits.active[listed]
        if not problem.first_kink <= k < problem.first_end:
            limits.room[k] += limits.multiplier[k] * (1.0 - share)
            limits.multiplier[k] *= share
