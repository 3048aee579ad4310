"""Ends a repair right after its last step.

Otherwise a lane learns that it is done from the next residual, and idles while the others factor.
That is one round in twenty of an exact solve, but one in four of a repair.
"""

from typing import Any

from opf_ray.exact.conditions import flow_parts, voltage_products
from opf_ray.exact.control import GOING, OPTIMAL, REPAIR_WEIGHT, objective_size
from opf_ray.exact.problem import ANGLE, VOLTAGE, P, Problem, Q
from opf_ray.exact.settings import Settings
from opf_ray.exact.workspace import Workspace
from opf_ray.kernels.compiling import inline, kernel
from opf_ray.kernels.factors import SIDE
from opf_ray.kernels.functions import cosine_and_sine, exponential
from opf_ray.kernels.lanes import any_lane, larger, where
from opf_ray.kernels.spans import fill


@kernel
def arrival(problem: Problem, work: Workspace, settings: Settings) -> Any:
    """Each lane's verdict by the tests of `judge`, but without any derivative."""
    standing, limits = work.standing, work.limits
    done = standing.busy[0] & (standing.dual_left[0] < settings.dual_left)
    done &= (standing.stranded[0] == 0.0) & (standing.cost_weight[0] > REPAIR_WEIGHT)
    if any_lane(done):
        gap, allowed = fill(work.point, 0.0), objective_size(problem, work, settings) * settings.gap
        for listed in range(limits.counts[1]):
            k = limits.active[listed]
            gap += limits.slack[k] * limits.multiplier[k] + limits.violation[k] * limits.room[k]
            if not problem.first_kink <= k < problem.first_end:  # what the violation saves
                gap += limits.violation[k] * limits.multiplier[k]
        done &= gap < allowed
        if any_lane(done):
            done &= _holds_at_buses(problem, work, settings.tolerance)
            done &= _holds_at_branches(problem, work, settings.tolerance)
            unearned = fill(work.point, 0.0)
            for at in range(0, SIDE * len(work.real), SIDE):
                p, q = work.residual[at + P], work.residual[at + Q]
                done &= larger(abs(p), abs(q)) < settings.tolerance
                unearned += p * work.point[at + P] + q * work.point[at + Q]
            done &= gap + abs(unearned) < allowed
    return where(done, OPTIMAL, GOING)


@inline
def _holds_at_buses(problem: Problem, work: Workspace, tolerance: float) -> Any:
    """The bounds and the reference angles. Starts the balance."""
    circuit, point, scenario, n = problem.circuit, work.point, work.scenario, len(work.real)
    worst = fill(point, 0.0)
    for bus in range(n):
        at, energised = SIDE * bus, scenario.energised[bus]
        voltage, reference = point[at + VOLTAGE], scenario.reference_angle[bus]
        vm = exponential(voltage)
        cos, sin = cosine_and_sine(point[at + ANGLE])
        work.magnitude[bus], work.real[bus], work.imag[bus] = vm, vm * cos, vm * sin
        p, q = scenario.demand[2 * bus], scenario.demand[2 * bus + 1]
        work.residual[at + P] = (p + vm * vm * circuit.g_shunt[bus]) * energised
        work.residual[at + Q] = (q - vm * vm * circuit.b_shunt[bus]) * energised
        worst = larger(worst, _beyond(work, bus, voltage))
        worst = larger(worst, where(reference == reference, abs(point[at] - reference), 0.0))
    for entry in range(len(problem.supply.row)):
        power = point[SIDE * n + entry]
        work.residual[problem.supply.row[entry]] -= power
        worst = larger(worst, _beyond(work, n + entry, power))
    return worst <= tolerance


@inline
def _beyond(work: Workspace, variable: int, value: Any) -> Any:
    bound = work.scenario.bound
    return larger(bound[2 * variable] - value, value - bound[2 * variable + 1])


@inline
def _holds_at_branches(problem: Problem, work: Workspace, tolerance: float) -> Any:
    """The flow and angle limits. Completes the balance."""
    circuit, holds = problem.circuit, work.standing.busy[0]
    for branch in range(len(circuit.between)):
        a, b = circuit.bus[2 * branch], circuit.bus[2 * branch + 1]
        square_a, cos, sin = voltage_products(work, branch, a, b)
        square_b = voltage_products(work, branch, b, a)[0]
        within = _end_holds(problem, work, 2 * branch, square_a, cos, sin, tolerance)
        within &= _end_holds(problem, work, 2 * branch + 1, square_b, cos, -sin, tolerance)
        holds &= within | (work.scenario.admittance_scale[branch] == 0.0)
    return holds


@inline
def _end_holds(
    problem: Problem, work: Workspace, end: int, square: Any, cos: Any, sin: Any, tolerance: float
) -> Any:
    circuit = problem.circuit
    near, far = SIDE * circuit.bus[end], SIDE * circuit.bus[end ^ 1]
    own_p, own_q, cross_p, cross_q = flow_parts(circuit, end, square, cos, sin)
    p, q = own_p + cross_p, own_q + cross_q
    work.residual[near + P] += p
    work.residual[near + Q] += q
    rate = work.scenario.rate[end >> 1] * circuit.rate_share[end] + tolerance
    allowed = rate * rate * square if circuit.limits_current else rate * rate
    across = work.point[near + ANGLE] - work.point[far + ANGLE]
    return (p * p + q * q <= allowed) & (across <= circuit.angle_limit[end] + tolerance)
