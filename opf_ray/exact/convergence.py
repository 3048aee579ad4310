"""Ends a repair right after its last step.

Otherwise a lane learns that it is done from the next residual, and idles while the others factor.
That is one round in twenty of an exact solve, but one in four of a repair. A test holds
`worst_residual` equal to what `conditions` finds.
"""

from typing import Any

from opf_ray.exact import further_terms, kinds, windings
from opf_ray.exact.balance import flow_parts, start_balance, voltage_products
from opf_ray.exact.control import GOING, OPTIMAL, REPAIR_WEIGHT, objective_size
from opf_ray.exact.limits import angle_excess, bound_excess
from opf_ray.exact.problem import ANGLE, VOLTAGE, P, Problem, Q
from opf_ray.exact.settings import Settings
from opf_ray.exact.workspace import Workspace
from opf_ray.kernels.compiling import inline, kernel
from opf_ray.kernels.factors import SIDE
from opf_ray.kernels.lanes import any_lane, larger, root, where
from opf_ray.kernels.spans import fill

CREEP = 0.1  # of the gap: what a damped step may still save, if it is to be the last


@kernel
def converged(problem: Problem, work: Workspace, settings: Settings) -> Any:
    """Each lane's verdict by the tests of `judge`, but without any derivative."""
    progress, limits = work.progress, work.limits
    if settings.damping > 0:
        _go_on_while_cost_falls(problem, work, settings)
    done = progress.busy[0] & (progress.dual_left[0] < settings.dual_left)
    done &= (progress.stranded[0] == 0.0) & (progress.cost_weight[0] > REPAIR_WEIGHT)
    if any_lane(done):
        gap, allowed = fill(work.point, 0.0), objective_size(problem, work, settings) * settings.gap
        for listed in range(limits.listed[kinds.COUNT]):
            k = limits.active[listed]
            gap += limits.slack[k] * limits.multiplier[k]
            gap += limits.violation[k] * limits.violation_multiplier[k]
            if problem.limits.is_firm[k]:  # what the violation saves
                gap += limits.violation[k] * limits.multiplier[k]
        done &= gap < allowed
        if any_lane(done):
            imbalance, excess, residual_cost = worst_residual(problem, work)
            done &= (imbalance < settings.tolerance) & (excess <= settings.tolerance)
            done &= gap + abs(residual_cost) < allowed
    return where(done, OPTIMAL, GOING)


@inline
def _go_on_while_cost_falls(problem: Problem, work: Workspace, settings: Settings) -> None:
    """Where the cost is flat, damped steps are in balance long before they reach the optimum."""
    progress, step, square = work.progress, work.step, fill(work.point, 0.0)
    for at in range(0, SIDE * len(work.real), SIDE):
        square += step[at + ANGLE] * step[at + ANGLE] + step[at + VOLTAGE] * step[at + VOLTAGE]
    allowed = objective_size(problem, work, settings) * (CREEP * settings.gap)
    falls = (progress.steps[0] > 1.0) & (square * settings.damping > allowed)
    progress.dual_left[0] = where(falls, 1.0, progress.dual_left[0])


@kernel
def worst_residual(problem: Problem, work: Workspace) -> tuple[Any, Any, Any]:
    """The largest imbalance, the largest excess, and the imbalances times their prices."""
    table, point, residual, n = problem.limits, work.point, work.residual, len(work.real)
    imbalance = excess = residual_cost = fill(point, 0.0)
    for bus in range(n):
        start_balance(problem.circuit, work, bus)
    for entry in range(len(problem.supply.row)):
        residual[problem.supply.row[entry]] -= point[SIDE * n + entry]
    windings.move(problem, work)
    further_terms.add_to_equations(problem, work)
    for branch in range(len(problem.circuit.between)):
        a, b = problem.circuit.bus[2 * branch], problem.circuit.bus[2 * branch + 1]
        square_a, cos, sin = voltage_products(work, branch, a, b)
        square_b = voltage_products(work, branch, b, a)[0]
        excess = larger(excess, _add_flow(problem, work, 2 * branch, square_a, cos, sin))
        excess = larger(excess, _add_flow(problem, work, 2 * branch + 1, square_b, cos, -sin))
    for k in range(table.start[kinds.ANGLE_ACROSS], table.start[kinds.ANGLE_ACROSS + 1]):
        scale = work.scenario.admittance_scale[table.element[k] >> 1]
        excess = larger(excess, angle_excess(problem, work, table.element[k]) * scale)
    for k in range(table.start[kinds.MAGNITUDE], table.start[kinds.GENERATION + 1]):
        excess = larger(excess, bound_excess(problem, work, k))
    for bus in range(n):
        at = SIDE * bus
        p, q, reference = residual[at + P], residual[at + Q], work.scenario.reference_angle[bus]
        imbalance = larger(
            larger(imbalance, abs(point[at + ANGLE] - reference)), larger(abs(p), abs(q))
        )
        residual_cost += p * point[at + P] + q * point[at + Q]
    return imbalance, excess, residual_cost


@inline
def _add_flow(problem: Problem, work: Workspace, end: int, square: Any, cos: Any, sin: Any) -> Any:
    """To its bus's balance. Returns its excess, if it has one."""
    circuit, near = problem.circuit, problem.circuit.bus[end]
    self_p, self_q, cross_p, cross_q = flow_parts(circuit, work, end, square, cos, sin)
    p, q = self_p + cross_p, self_q + cross_q
    work.residual[SIDE * near + P] += p
    work.residual[SIDE * near + Q] += q
    rate, size = work.scenario.rate[end >> 1] * circuit.rate_share[end], p * p + q * q
    if not any_lane(size > (rate * rate * square if circuit.is_current[end] else rate * rate)):
        return fill(work.point, 0.0)
    return (root(size) / work.magnitude[near] if circuit.is_current[end] else root(size)) - rate
