"""One kernel for each kind of limit: its excess, and its part of the residual and the matrix."""

import math
from typing import Any

from opf_ray.exact import kinds
from opf_ray.exact.balance import RIDGE, add_pair, flow_parts, span_of, voltage_products
from opf_ray.exact.further_tables import OF_LIMIT
from opf_ray.exact.problem import ANGLE, VOLTAGE, Circuit, Problem
from opf_ray.exact.settings import Settings
from opf_ray.exact.windings import add_at_controls, by_control, overload_coupling
from opf_ray.exact.workspace import BY_OVERLOAD, GRADIENT, Limits, Workspace
from opf_ray.kernels.compiling import inline, kernel
from opf_ray.kernels.factors import SIDE
from opf_ray.kernels.functions import exponential
from opf_ray.kernels.lanes import any_lane, larger, root, smaller, where
from opf_ray.kernels.spans import fill

SMOOTHING = 0.1  # |S| is taken as hypot(P, Q, this share of the rating), and its limit likewise
TINY = 1e-300


@inline
def _begin(work: Workspace, k: int, excess: Any, watched: Any, penalty: Any, push: float) -> None:
    """Place a limit that lanes have just begun to watch near the central path."""
    limits, barrier = work.limits, work.progress.barrier[0]
    new = watched & (limits.slack[k] == 0.0)
    if any_lane(new):
        given = smaller(limits.multiplier[k], penalty * 0.5)
        slack = larger(-excess, smaller(root(barrier) * push, barrier / (given + TINY)))
        multiplier = smaller(larger(given, barrier / slack), penalty * 0.5)
        other = penalty - multiplier
        limits.watched[k] = watched
        limits.slack[k] = where(new, slack, limits.slack[k])
        limits.multiplier[k] = where(new, multiplier, limits.multiplier[k])
        limits.violation_multiplier[k] = where(new, other, limits.violation_multiplier[k])
        limits.violation[k] = where(new, barrier / other, limits.violation[k])


@inline
def _reprice(limits: Limits, k: int, watched: Any, penalty: Any) -> None:
    """A priced limit follows a change of the cost's weight."""
    share = penalty / (limits.multiplier[k] + limits.violation_multiplier[k])
    limits.multiplier[k] = where(watched, limits.multiplier[k] * share, 0.0)
    limits.violation_multiplier[k] = where(watched, limits.violation_multiplier[k] * share, 0.0)


@inline
def _barrier_hessian(limits: Limits, k: int, excess: Any, watched: Any) -> Any:
    """d multiplier / d excess along the central path."""
    multiplier, other = limits.multiplier[k], limits.violation_multiplier[k]
    scale = where(watched, 1.0 / (limits.slack[k] * other + limits.violation[k] * multiplier), 0.0)
    limits.excess[k], limits.scale[k] = where(watched, excess, 0.0), scale
    return multiplier * other * scale


@inline
def _add_on_variable(problem: Problem, work: Workspace, k: int, excess: Any, watched: Any) -> None:
    at = problem.limits.place[k]
    work.curvature[at] += _barrier_hessian(work.limits, k, excess, watched)
    work.residual[at] += work.limits.multiplier[k] * problem.limits.sign[k]


@inline
def add_across(circuit: Circuit, blocks: Any, end: int, terms: Any) -> None:
    """A Hessian's triangle by an end's angle across, its own log vm and the other's."""
    angle_angle, angle_near, angle_far, near_near, near_far, far_far = terms
    block_near = circuit.diagonal[circuit.bus[end]]
    block_far = circuit.diagonal[circuit.bus[end ^ 1]]
    if block_near == block_far:  # a loop has no angle across, and one voltage
        blocks[block_near + SIDE + VOLTAGE] += near_near + near_far * 2.0 + far_far
        return
    blocks[block_near] += angle_angle
    blocks[block_far] += angle_angle
    add_pair(blocks, block_near + SIDE, angle_near, near_near)
    add_pair(blocks, block_far + SIDE, -angle_far, far_far)
    above, below = (angle_far, -angle_near) if end & 1 else (-angle_near, angle_far)
    add_pair(blocks, circuit.between[end >> 1], -angle_angle, above)
    add_pair(blocks, circuit.between[end >> 1] + SIDE, below, near_far)


@inline
def overload_of(problem: Problem, work: Workspace, end: int) -> Any:
    at = problem.circuit.first_overload + (end >> 1)
    return work.point[at] if at < len(work.point) else fill(work.point, 0.0)


@inline
def winding_of(problem: Problem, k: int) -> int:
    """Of a limit on a branch; -1 unless controls act on it."""
    is_flow = k < problem.limits.start[kinds.FLOW + 1]
    return problem.extension.windings.of_end[problem.limits.element[k]] if is_flow else -1


@kernel
def _add_on_branch(
    problem: Problem,
    work: Workspace,
    settings: Settings,
    k: int,
    excess: Any,
    slopes: Any,
    bends: Any,
) -> None:
    """`slopes` is a `Limits.gradient`. `bends` is the Hessian's triangle, then the overload's."""
    circuit, limits, residual = problem.circuit, work.limits, work.residual
    end, watched = problem.limits.element[k], limits.watched[k]
    _begin(work, k, excess, watched, fill(residual, settings.penalty), settings.push)
    hessian, multiplier = _barrier_hessian(limits, k, excess, watched), limits.multiplier[k]
    by_angle, by_near, by_far, by_overload = slopes
    at, near, far = GRADIENT * k, SIDE * circuit.bus[end], SIDE * circuit.bus[end ^ 1]
    limits.gradient[at], limits.gradient[at + 1], limits.gradient[at + 2] = (
        by_angle,
        by_near,
        by_far,
    )
    residual[near + ANGLE] += multiplier * by_angle
    residual[far + ANGLE] -= multiplier * by_angle
    residual[near + VOLTAGE] += multiplier * by_near
    residual[far + VOLTAGE] += multiplier * by_far
    terms = (
        multiplier * bends[0] + hessian * by_angle * by_angle,
        multiplier * bends[1] + hessian * by_angle * by_near,
        multiplier * bends[2] + hessian * by_angle * by_far,
        multiplier * bends[3] + hessian * by_near * by_near,
        multiplier * bends[4] + hessian * by_near * by_far,
        multiplier * bends[5] + hessian * by_far * by_far,
    )
    add_across(circuit, work.factors.blocks, end, terms)
    windings, winding = problem.extension.windings, winding_of(problem, k)
    if winding >= 0:
        gradient = multiplier * by_angle, multiplier * by_near, multiplier * by_far
        add_at_controls(windings, work, winding, OF_LIMIT, gradient, terms)

    branch, overload = end >> 1, circuit.first_overload + (end >> 1)
    if overload < len(residual):
        limits.watched[problem.limits.start[kinds.OVERLOAD] + branch] |= watched
        limits.gradient[at + BY_OVERLOAD] = by_overload
        residual[overload] += multiplier * by_overload
        pull = hessian * by_overload
        of_overload = pull * by_overload
        work.curvature[overload] += larger(of_overload + multiplier * bends[6], of_overload * 0.5)
        first, second = (by_far, by_near) if end & 1 else (by_near, by_far)  # as the first end's
        limits.coupling[BY_OVERLOAD * branch] += pull * (-by_angle if end & 1 else by_angle)
        add_pair(limits.coupling, BY_OVERLOAD * branch + 1, pull * first, pull * second)
        for control in range(windings.controls[winding] if winding >= 0 else 0):
            slope = by_control(windings, winding, OF_LIMIT, control, slopes)
            limits.coupling[overload_coupling(problem, winding) + control] += pull * slope


@kernel
def on_flows(problem: Problem, work: Workspace, settings: Settings) -> None:
    """|S| or |I| <= rate + overload, at each end that `at_branches` watches."""
    table, limits, count = problem.limits, work.limits, 0
    for k in range(table.start[kinds.FLOW], table.start[kinds.FLOW + 1]):
        if any_lane(limits.watched[k]):
            limits.active[count], count = k, count + 1
            end = table.element[k]
            rate = work.scenario.rate[end >> 1] * problem.circuit.rate_share[end]
            found = _flow_excess(problem, work, end, where(limits.watched[k], rate, 1.0))
            _add_on_branch(problem, work, settings, k, found[0], found[1], found[2])
    limits.listed[kinds.FLOW + 1] = count


@inline
def _flow_excess(problem: Problem, work: Workspace, end: int, rate: Any) -> tuple[Any, Any, Any]:
    circuit, near = problem.circuit, problem.circuit.bus[end]
    square, cos, sin = voltage_products(work, end >> 1, near, circuit.bus[end ^ 1])
    power = 1.0  # of its own vm, in the cross parts: a current is the power over vm
    if circuit.is_current[end]:
        per_vm, power = 1.0 / work.magnitude[near], 0.0
        square, cos, sin = square * per_vm, cos * per_vm, sin * per_vm
    self_p, self_q, cross_p, cross_q = flow_parts(circuit, work, end, square, cos, sin)
    p, q, floor = self_p + cross_p, self_q + cross_q, rate * rate * SMOOTHING**2
    size = root(p * p + q * q + floor)
    over, self_power = 1.0 / size, power + 1.0
    p, q = p * over, q * over
    near_p, near_q = cross_p * power + self_p * self_power, cross_q * power + self_q * self_power
    turn, cross, of_self = (
        q * cross_p - p * cross_q,
        p * cross_p + q * cross_q,
        p * self_p + q * self_q,
    )
    by_near, cross_square = (
        cross * power + of_self * self_power,
        cross_p * cross_p + cross_q * cross_q,
    )
    most = rate + overload_of(problem, work, end)
    allowed = root(most * most + floor)
    per_allowed = 1.0 / allowed
    bends = (
        (cross_square - turn * turn) * over - cross,
        (cross_p * near_q - cross_q * near_p - turn * by_near) * over + turn * power,
        turn - turn * cross * over,
        (near_p * near_p + near_q * near_q - by_near * by_near) * over
        + cross * power
        + of_self * self_power**2,
        (near_p * cross_p + near_q * cross_q - by_near * cross) * over + cross * power,
        (cross_square - cross * cross) * over + cross,
        -floor * per_allowed * per_allowed * per_allowed,
    )
    return size - allowed, (turn, by_near, cross, -most * per_allowed), bends


@inline
def angle_excess(problem: Problem, work: Workspace, end: int) -> Any:
    circuit = problem.circuit
    across = work.point[SIDE * circuit.bus[end]] - work.point[SIDE * circuit.bus[end ^ 1]]
    return across - circuit.angle_limit[end]


@kernel
def on_angles(problem: Problem, work: Workspace, settings: Settings) -> None:
    """The angle across <= its limit + overload * impedance."""
    table, limits = problem.limits, work.limits
    count, zero = limits.listed[kinds.ANGLE_ACROSS], fill(work.point, 0.0)
    for k in range(table.start[kinds.ANGLE_ACROSS], table.start[kinds.ANGLE_ACROSS + 1]):
        if any_lane(limits.watched[k]):
            limits.active[count], count = k, count + 1
            end = table.element[k]
            impedance = problem.circuit.angle_impedance[end]
            excess = angle_excess(problem, work, end) - overload_of(problem, work, end) * impedance
            slopes, bends = (
                (zero + 1.0, zero, zero, zero - impedance),
                (zero, zero, zero, zero, zero, zero, zero),
            )
            _add_on_branch(problem, work, settings, k, excess, slopes, bends)
    limits.listed[kinds.ANGLE_ACROSS + 1] = count


@kernel
def on_overloads(problem: Problem, work: Workspace, settings: Settings) -> None:
    """overload >= 0, and its cost, where one of the branch's limits is watched."""
    table, limits, progress = problem.limits, work.limits, work.progress
    count, price = limits.listed[kinds.OVERLOAD], problem.circuit.overload_price
    weighted, penalty = progress.cost_weight[0] * price, fill(work.point, settings.penalty)
    for k in range(table.start[kinds.OVERLOAD], table.start[kinds.OVERLOAD + 1]):
        at, watched = table.place[k], limits.watched[k]
        if any_lane(watched):
            limits.active[count], count = k, count + 1
            new = watched & (limits.slack[k] == 0.0)
            limits.multiplier[k] = where(new, weighted, limits.multiplier[k])
            _begin(work, k, -work.point[at], watched, penalty, settings.push)
            _add_on_variable(problem, work, k, -work.point[at], watched)
            work.residual[at] += where(watched, weighted, 0.0)
            work.curvature[at] += RIDGE
            progress.cost[0] += where(watched, work.point[at] * price, 0.0)
    limits.listed[kinds.OVERLOAD + 1] = count


@inline
def is_fixed(work: Workspace, variable: int, settings: Settings) -> Any:
    lower, upper = work.scenario.lower[variable], work.scenario.upper[variable]
    if not settings.soft_pins:
        return lower == upper
    # What is switched off stays off.
    return (lower == upper) & (lower == (0.0 if variable >= len(work.real) else math.nan))


@inline
def bound_excess(problem: Problem, work: Workspace, k: int) -> Any:
    table, scenario = problem.limits, work.scenario
    value, variable = work.point[table.place[k]], table.element[k]
    return (
        value - scenario.upper[variable] if table.sign[k] > 0 else scenario.lower[variable] - value
    )


@kernel
def _on_bounds(problem: Problem, work: Workspace, settings: Settings, kind: int) -> None:
    table, limits, busy = problem.limits, work.limits, work.progress.busy[0]
    count, penalty = limits.listed[kind], fill(work.point, settings.penalty)
    for k in range(table.start[kind], table.start[kind + 1]):
        excess = bound_excess(problem, work, k)
        watched = busy & ~is_fixed(work, table.element[k], settings) & (excess > -math.inf)
        if any_lane(watched):
            limits.active[count], count = k, count + 1
            _begin(work, k, excess, watched, penalty, settings.push)
            _add_on_variable(problem, work, k, excess, watched)
    limits.listed[kind + 1] = count


@kernel
def on_generation(problem: Problem, work: Workspace, settings: Settings) -> None:
    _on_bounds(problem, work, settings, kinds.GENERATION)


@kernel
def on_further(problem: Problem, work: Workspace, settings: Settings, kind: int) -> None:
    """The bounds of those further entries that can have a price."""
    table, limits, progress = problem.limits, work.limits, work.progress
    price, count = table.price[kind], limits.listed[kind]
    if price == math.inf:
        _on_bounds(problem, work, settings, kind)
        return
    for k in range(table.start[kind], table.start[kind + 1]):
        excess = bound_excess(problem, work, k)
        watched = progress.busy[0] & (excess > -math.inf)
        if price > 0 and any_lane(watched):
            limits.active[count], count = k, count + 1
            _begin(work, k, excess, watched, progress.cost_weight[0] * price, settings.push)
            _reprice(limits, k, watched, progress.cost_weight[0] * price)
            _add_on_variable(problem, work, k, excess, watched)
            progress.cost[0] += larger(excess, 0.0) * price
    limits.listed[kind + 1] = count


@kernel
def on_links(problem: Problem, work: Workspace, settings: Settings) -> None:
    """The gradient of the links between rows, and the bounds of their own variables."""
    first = SIDE * len(work.real)
    for at in range(first + len(problem.supply.row), problem.circuit.first_overload):
        work.residual[at], work.curvature[at] = 0.0, RIDGE
    for k in range(len(work.link_gradient)):
        work.residual[first + k] += work.link_gradient[k]
    _on_bounds(problem, work, settings, kinds.LINKED)


@kernel
def on_voltages(problem: Problem, work: Workspace, settings: Settings) -> None:
    """The excess is that of log vm, so a price for each p.u. counts times vm."""
    table, limits, progress = problem.limits, work.limits, work.progress
    price = table.price[kinds.MAGNITUDE]
    if price == math.inf:
        _on_bounds(problem, work, settings, kinds.MAGNITUDE)
        return
    count = limits.listed[kinds.MAGNITUDE]
    for k in range(table.start[kinds.MAGNITUDE], table.start[kinds.MAGNITUDE + 1]):
        bus, sign, excess = table.element[k], table.sign[k], bound_excess(problem, work, k)
        watched = progress.busy[0] & ~is_fixed(work, bus, settings) & (excess > -math.inf)
        if price > 0 and any_lane(watched):
            limits.active[count], count = k, count + 1
            per_log = work.magnitude[bus] * price
            _begin(work, k, excess, watched, per_log * progress.cost_weight[0], settings.push)
            _reprice(limits, k, watched, per_log * progress.cost_weight[0])
            _add_on_variable(problem, work, k, excess, watched)
            work.curvature[table.place[k]] += limits.multiplier[k] * sign
            beyond = watched & (excess > 0.0)
            if any_lane(beyond):
                share = (1.0 - exponential(excess * -sign)) * sign
                progress.cost[0] += where(beyond, per_log * share, 0.0)
    limits.listed[kinds.MAGNITUDE + 1] = count


@kernel
def on_breakpoints(problem: Problem, work: Workspace) -> None:
    """A cost that bends is the line from below, plus a price for passing the breakpoint."""
    table, limits, progress, scenario = problem.limits, work.limits, work.progress, work.scenario
    count, weight = limits.listed[kinds.BREAKPOINT], progress.cost_weight[0]
    for point in range(len(scenario.breakpoint)):
        k = table.start[kinds.BREAKPOINT] + point
        at, below = table.place[k], scenario.slope_below[point]
        price = scenario.slope_above[point] + below
        if point >= problem.supply.hinges:
            price *= scenario.cost_scale[table.element[k] - len(work.real)]
        else:
            span = span_of(problem, work, table.element[k])
            progress.cost_range[0] += (abs(price) + abs(below)) * span
        excess = work.point[at] - scenario.breakpoint[point]
        progress.cost[0] += price * larger(excess, 0.0) - below * excess
        work.residual[at] -= below * weight
        watched = progress.busy[0] & (price > 0.0)
        # On the central path, slack and violation are the two roots of one quadratic.
        new, least = watched & (limits.slack[k] == 0.0), progress.barrier[0] / (price * weight)
        half = root(excess * excess * 0.25 + least * least)
        slack, violation = least + (half - excess * 0.5), least + (half + excess * 0.5)
        limits.watched[k] = watched
        limits.slack[k] = where(new, slack, limits.slack[k])
        limits.violation[k] = where(new, violation, limits.violation[k])
        limits.multiplier[k] = where(new, violation, limits.multiplier[k])
        limits.violation_multiplier[k] = where(new, slack, limits.violation_multiplier[k])
        _reprice(limits, k, watched, price * weight)
        limits.active[count], count = k, count + 1
        _add_on_variable(problem, work, k, excess, watched)
    limits.listed[kinds.BREAKPOINT + 1] = count


@kernel
def measure(problem: Problem, work: Workspace) -> None:
    limits, progress = work.limits, work.progress
    gap = products = violation = worst = fill(work.point, 0.0)
    infeasibility, residual_cost = progress.infeasibility[0], progress.residual_cost[0]
    for listed in range(limits.listed[kinds.COUNT]):
        k = limits.active[listed]
        excess, slack, over = limits.excess[k], limits.slack[k], limits.violation[k]
        gap += slack * limits.multiplier[k] + over * limits.violation_multiplier[k]
        products += where(slack > 0.0, 2.0, 0.0)
        infeasibility = larger(infeasibility, excess - over)
        if problem.limits.is_firm[k]:
            violation, worst = violation + larger(excess, 0.0), larger(worst, excess)
            residual_cost += larger(excess, 0.0) * limits.multiplier[k]
    progress.gap[0], progress.products[0] = gap, larger(products, 1.0)
    progress.violation[0], progress.worst_excess[0] = violation, worst
    progress.infeasibility[0], progress.residual_cost[0] = infeasibility, residual_cost
