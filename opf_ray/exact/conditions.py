"""The residual of the optimality conditions at a point, and their matrix.

With g the power balance and h the limits, the Lagrangian is weight * cost + price' g + z' h. The
limits' own variables and the generators are eliminated by formula. That leaves one 4x4 block for
each entry of the bus admittance matrix:

    [ Hessian + dh' stiffness dh      dg'                  ]
    [ dg                              -1 / curvature of pg ]
"""

import math
from typing import Any

from opf_ray.exact.problem import ANGLE, DIAGONAL, VOLTAGE, Circuit, P, Problem, Q
from opf_ray.exact.settings import Settings
from opf_ray.exact.workspace import Limits, Workspace
from opf_ray.kernels.compiling import inline, kernel
from opf_ray.kernels.factors import SIDE
from opf_ray.kernels.functions import cosine_and_sine, exponential
from opf_ray.kernels.lanes import any_lane, larger, root, smaller, where
from opf_ray.kernels.spans import fill

FIXED = 1e30  # on the diagonal, this holds a variable still
# A lone reference only says where the angles start, so a spring holds it exactly. Fixed, its block
# would be singular on a bus without a generator.
SPRING = 1e3
SMOOTHING = 0.1  # |S| is taken as hypot(P, Q, this share of the rating), and its limit likewise
RIDGE = 1e-8  # the curvature of a variable that has neither cost nor bounds
TINY = 1e-300


@kernel
def at_buses(problem: Problem, work: Workspace) -> None:
    """Start the residual and the cleared matrix with demand and shunts: S = vm^2 conj(y_shunt)."""
    circuit, point, residual, blocks = (
        problem.circuit,
        work.point,
        work.residual,
        work.factors.blocks,
    )
    damping, stranded = work.standing.damping[0] + RIDGE, fill(point, 0.0)
    for bus in range(len(work.real)):
        at, block = SIDE * bus, circuit.diagonal[bus]
        vm = exponential(point[at + VOLTAGE])
        cos, sin = cosine_and_sine(point[at + ANGLE])
        work.magnitude[bus], work.real[bus], work.imag[bus] = vm, vm * cos, vm * sin
        energised = work.scenario.energised[bus]
        square = vm * vm * energised
        p, q = square * circuit.g_shunt[bus], square * -circuit.b_shunt[bus]
        priced = (p * point[at + P] + q * point[at + Q]) * 2.0
        residual[at + ANGLE], residual[at + VOLTAGE] = 0.0, priced
        demand_p, demand_q = work.scenario.demand[2 * bus], work.scenario.demand[2 * bus + 1]
        residual[at + P], residual[at + Q] = demand_p * energised + p, demand_q * energised + q
        stranded = larger(stranded, (abs(demand_p) + abs(demand_q)) * (1.0 - energised))
        work.curvature[at + VOLTAGE] = damping
        blocks[block + DIAGONAL * VOLTAGE] = priced * 2.0
        blocks[block + SIDE * P + VOLTAGE], blocks[block + SIDE * Q + VOLTAGE] = p * 2.0, q * 2.0
        blocks[block + DIAGONAL * P] = blocks[block + DIAGONAL * Q] = energised - 1.0
    work.standing.stranded[0] = stranded


@kernel
def at_generators(problem: Problem, work: Workspace) -> None:
    """The polynomial costs, by Horner's rule with two derivatives."""
    supply, standing, scenario = problem.supply, work.standing, work.scenario
    first, first_bound = SIDE * len(work.real), 2 * len(work.real)
    total = cost_range = zero = fill(work.point, 0.0)
    for entry in range(len(supply.row)):
        power, row = work.point[first + entry], supply.row[entry]
        cost = slope = bend = zero
        for term in range(supply.terms * entry, supply.terms * (entry + 1)):
            bend, slope = bend * power + slope, slope * power + cost
            cost = cost * power + supply.polynomial[term]
        scale = scenario.cost_scale[entry]
        weight = scale * standing.cost_weight[0]
        work.residual[row] -= power
        work.residual[first + entry] = weight * slope - work.point[row]
        work.curvature[first + entry] = larger(weight * bend * 2.0, 0.0) + RIDGE
        bound = first_bound + 2 * entry
        span = smaller(scenario.bound[bound + 1] - scenario.bound[bound], 3 * problem.exchange.load)
        total += scale * cost
        cost_range += scale * span * supply.steepest[entry]
    standing.cost[0], standing.cost_range[0] = total, cost_range


@inline
def _begin(
    limits: Limits, k: int, excess: Any, watched: Any, barrier: Any, settings: Settings
) -> None:
    """Place a limit that lanes have just begun to watch near the central path."""
    new = watched & (limits.slack[k] == 0.0)
    if any_lane(new):
        given = smaller(limits.multiplier[k], settings.price * 0.5)
        slack = larger(-excess, smaller(root(barrier) * settings.push, barrier / (given + TINY)))
        multiplier = smaller(larger(given, barrier / slack), settings.price * 0.5)
        room = settings.price - multiplier
        limits.watched[k] = watched
        limits.slack[k] = where(new, slack, limits.slack[k])
        limits.multiplier[k] = where(new, multiplier, limits.multiplier[k])
        limits.room[k] = where(new, room, limits.room[k])
        limits.violation[k] = where(new, barrier / room, limits.violation[k])


@inline
def _stiffness(limits: Limits, k: int, excess: Any, watched: Any) -> Any:
    """d multiplier / d excess along the central path."""
    multiplier, room = limits.multiplier[k], limits.room[k]
    scale = where(watched, 1.0 / (limits.slack[k] * room + limits.violation[k] * multiplier), 0.0)
    limits.excess[k], limits.scale[k] = where(watched, excess, 0.0), scale
    return multiplier * room * scale


@inline
def _is_fixed(work: Workspace, variable: int, settings: Settings) -> Any:
    lower, upper = work.scenario.bound[2 * variable], work.scenario.bound[2 * variable + 1]
    if not settings.soft_pins:
        return lower == upper
    # What is switched off stays off.
    return (lower == upper) & (lower == (0.0 if variable >= len(work.real) else math.nan))


@kernel
def at_bounds(problem: Problem, work: Workspace, settings: Settings) -> None:
    limits, bound, standing = work.limits, work.scenario.bound, work.standing
    busy, barrier, count = standing.busy[0], standing.barrier[0], 0
    for k in range(problem.first_kink):
        at, sign = limits.place[k], 2.0 * (k & 1) - 1.0
        excess = (work.point[at] - bound[k]) * sign
        watched = busy & ~_is_fixed(work, k >> 1, settings) & (excess > -math.inf)
        if any_lane(watched):
            limits.active[count] = k
            count += 1
            _begin(limits, k, excess, watched, barrier, settings)
            work.curvature[at] += _stiffness(limits, k, excess, watched)
            work.residual[at] += limits.multiplier[k] * sign

    supply = problem.supply
    for kink in range(len(supply.kink_entry)):
        k, scale = problem.first_kink + kink, work.scenario.cost_scale[supply.kink_entry[kink]]
        at, price = limits.place[k], scale * supply.kink_price[kink]
        excess = work.point[at] - supply.kink_power[kink]
        standing.cost[0] += price * larger(excess, 0.0)
        watched = busy & (price > 0.0)
        # On the central path, slack and violation are the two roots of one quadratic.
        weighted, new = price * standing.cost_weight[0], watched & (limits.slack[k] == 0.0)
        least = barrier / weighted
        half = root(excess * excess * 0.25 + least * least)
        slack, violation = least + (half - excess * 0.5), least + (half + excess * 0.5)
        limits.watched[k] = watched
        limits.slack[k] = where(new, slack, limits.slack[k])
        limits.violation[k] = where(new, violation, limits.violation[k])
        multiplier = where(new, violation, limits.multiplier[k])
        room = where(new, slack, limits.room[k])
        share = weighted / (multiplier + room)  # follows a change of the cost's weight
        limits.multiplier[k] = where(watched, multiplier * share, 0.0)
        limits.room[k] = where(watched, room * share, 0.0)
        limits.active[count] = k
        count += 1
        work.curvature[at] += _stiffness(limits, k, excess, watched)
        work.residual[at] += limits.multiplier[k]
    limits.counts[0] = count


@inline
def flow_parts(
    circuit: Circuit, end: int, square: Any, cos: Any, sin: Any
) -> tuple[Any, Any, Any, Any]:
    """The parts of S = V[near] conj(y_self V[near] + y_mutual V[far]): own P and Q, cross P and Q.

    By the angle across, cross P changes as -cross Q and cross Q as cross P. By log vm, the cross
    parts change as themselves and the own parts as twice themselves.
    """
    g, b = circuit.g_mutual[end], circuit.b_mutual[end]
    own_p, own_q = square * circuit.g_self[end], square * -circuit.b_self[end]
    return own_p, own_q, cos * g + sin * b, sin * g - cos * b


@inline
def voltage_products(work: Workspace, branch: int, near: int, far: int) -> tuple[Any, Any, Any]:
    """vm[near]^2, and vm[near] vm[far] times the cosine and sine across; 0 in an outage."""
    scale = work.scenario.admittance_scale[branch]
    real, imag = work.real[near] * scale, work.imag[near] * scale
    return (
        real * work.real[near] + imag * work.imag[near],
        real * work.real[far] + imag * work.imag[far],
        imag * work.real[far] - real * work.imag[far],
    )


@kernel
def at_branches(problem: Problem, work: Workspace, settings: Settings) -> None:
    """The flows' part of the balance, of its Jacobian and of its Hessian. Notes near limits."""
    circuit, point, residual, limits = problem.circuit, work.point, work.residual, work.limits
    blocks, busy, count = work.factors.blocks, work.standing.busy[0], limits.counts[0]
    alert = settings.flow_alert**2
    for branch in range(len(circuit.between)):
        a, b = circuit.bus[2 * branch], circuit.bus[2 * branch + 1]
        square_a, cos, sin = voltage_products(work, branch, a, b)
        square_b = voltage_products(work, branch, b, a)[0]
        own_pa, own_qa, cross_pa, cross_qa = flow_parts(circuit, 2 * branch, square_a, cos, sin)
        own_pb, own_qb, cross_pb, cross_qb = flow_parts(
            circuit, 2 * branch + 1, square_b, cos, -sin
        )
        pa, qa, pb, qb = own_pa + cross_pa, own_qa + cross_qa, own_pb + cross_pb, own_qb + cross_qb
        at_a, at_b = SIDE * a, SIDE * b
        residual[at_a + P] += pa
        residual[at_a + Q] += qa
        residual[at_b + P] += pb
        residual[at_b + Q] += qb

        price_pa, price_qa = point[at_a + P], point[at_a + Q]
        price_pb, price_qb = point[at_b + P], point[at_b + Q]
        cross = (
            price_pa * cross_pa + price_qa * cross_qa + price_pb * cross_pb + price_qb * cross_qb
        )
        turn = price_qa * cross_pa - price_pa * cross_qa + price_pb * cross_qb - price_qb * cross_pb
        own_a, own_b = price_pa * own_pa + price_qa * own_qa, price_pb * own_pb + price_qb * own_qb
        residual[at_a + ANGLE] += turn
        residual[at_b + ANGLE] -= turn
        residual[at_a + VOLTAGE] += cross + own_a * 2.0
        residual[at_b + VOLTAGE] += cross + own_b * 2.0

        block_a, block_b, block = circuit.diagonal[a], circuit.diagonal[b], circuit.between[branch]
        _add_own(blocks, block_a, cross, turn, own_a, own_pa, own_qa, cross_pa, cross_qa)
        _add_own(blocks, block_b, cross, -turn, own_b, own_pb, own_qb, cross_pb, cross_qb)
        _add_pair(blocks, block + SIDE * ANGLE + ANGLE, cross, -turn)
        _add_pair(blocks, block + SIDE * ANGLE + P, cross_qa, -cross_pa)
        _add_pair(blocks, block + SIDE * VOLTAGE + ANGLE, turn, cross)
        _add_pair(blocks, block + SIDE * VOLTAGE + P, cross_pa, cross_qa)
        _add_pair(blocks, block + SIDE * P + ANGLE, cross_qb, cross_pb)
        _add_pair(blocks, block + SIDE * Q + ANGLE, -cross_pb, cross_qb)

        closed = busy & (work.scenario.admittance_scale[branch] > 0.0)
        rate = work.scenario.rate[branch]
        rate_a, rate_b = (
            rate * circuit.rate_share[2 * branch],
            rate * circuit.rate_share[2 * branch + 1],
        )
        alert_a, alert_b = rate_a * rate_a * alert, rate_b * rate_b * alert
        if circuit.limits_current:
            alert_a, alert_b = alert_a * square_a, alert_b * square_b
        k = problem.first_end + 4 * branch
        across = point[at_a + ANGLE] - point[at_b + ANGLE]
        most, least = circuit.angle_limit[2 * branch], -circuit.angle_limit[2 * branch + 1]
        count = _note(limits, count, k, pa * pa + qa * qa > alert_a, closed)
        count = _note(limits, count, k + 1, across > most - settings.angle_alert, closed)
        count = _note(limits, count, k + 2, pb * pb + qb * qb > alert_b, closed)
        count = _note(limits, count, k + 3, across < least + settings.angle_alert, closed)
    limits.counts[1] = count


@inline
def _note(limits: Limits, count: int, k: int, near: Any, applies: Any) -> int:
    watched = (near | limits.watched[k]) & applies
    if not any_lane(watched):
        return count
    limits.watched[k], limits.active[count] = watched, k
    return count + 1


@inline
def _add_pair(blocks: Any, at: int, first: Any, second: Any) -> None:
    blocks[at] += first
    blocks[at + 1] += second


@inline
def _add_own(
    blocks: Any,
    block: int,
    cross: Any,
    turn: Any,
    own: Any,
    own_p: Any,
    own_q: Any,
    cross_p: Any,
    cross_q: Any,
) -> None:
    blocks[block] -= cross
    _add_pair(blocks, block + SIDE * VOLTAGE, turn, cross + own * 4.0)
    _add_pair(blocks, block + SIDE * P, -cross_q, cross_p + own_p * 2.0)
    _add_pair(blocks, block + SIDE * Q, cross_p, cross_q + own_q * 2.0)


@kernel
def at_branch_limits(problem: Problem, work: Workspace, settings: Settings) -> None:
    """Each end's limit is a function of its angle across, its own log vm and the other's."""
    circuit, limits, residual = problem.circuit, work.limits, work.residual
    blocks, zero = work.factors.blocks, fill(work.point, 0.0)
    for listed in range(limits.counts[0], limits.counts[1]):
        k = limits.active[listed]
        end = (k - problem.first_end) >> 1
        branch, near, far = end >> 1, circuit.bus[end], circuit.bus[end ^ 1]
        at_near, at_far, watched = SIDE * near, SIDE * far, limits.watched[k]
        if (k - problem.first_end) & 1:
            excess = work.point[at_near] - work.point[at_far] - circuit.angle_limit[end]
            slopes, bends = (zero + 1.0, zero, zero), (zero, zero, zero, zero, zero, zero)
        else:
            rate = where(watched, work.scenario.rate[branch] * circuit.rate_share[end], 1.0)
            excess, slopes, bends = _flow_excess(circuit, work, end, rate)
        _begin(limits, k, excess, watched, work.standing.barrier[0], settings)
        stiffness, multiplier = _stiffness(limits, k, excess, watched), limits.multiplier[k]
        by_angle, by_near, by_far = slopes
        at = 3 * (k - problem.first_end)
        limits.gradient[at], limits.gradient[at + 1], limits.gradient[at + 2] = slopes
        residual[at_near + ANGLE] += multiplier * by_angle
        residual[at_far + ANGLE] -= multiplier * by_angle
        residual[at_near + VOLTAGE] += multiplier * by_near
        residual[at_far + VOLTAGE] += multiplier * by_far

        angle_angle = multiplier * bends[0] + stiffness * by_angle * by_angle
        angle_near = multiplier * bends[1] + stiffness * by_angle * by_near
        angle_far = multiplier * bends[2] + stiffness * by_angle * by_far
        near_near = multiplier * bends[3] + stiffness * by_near * by_near
        near_far = multiplier * bends[4] + stiffness * by_near * by_far
        far_far = multiplier * bends[5] + stiffness * by_far * by_far
        block_near, block_far = circuit.diagonal[near], circuit.diagonal[far]
        blocks[block_near] += angle_angle
        blocks[block_far] += angle_angle
        _add_pair(blocks, block_near + SIDE, angle_near, near_near)
        _add_pair(blocks, block_far + SIDE, -angle_far, far_far)
        above, below = (angle_far, -angle_near) if end & 1 else (-angle_near, angle_far)
        _add_pair(blocks, circuit.between[branch], -angle_angle, above)
        _add_pair(blocks, circuit.between[branch] + SIDE, below, near_far)


@inline
def _flow_excess(circuit: Circuit, work: Workspace, end: int, rate: Any) -> tuple[Any, Any, Any]:
    """|S| - rate, or |S| - rate vm for a current, with its gradient and its Hessian's triangle."""
    near = circuit.bus[end]
    square, cos, sin = voltage_products(work, end >> 1, near, circuit.bus[end ^ 1])
    own_p, own_q, cross_p, cross_q = flow_parts(circuit, end, square, cos, sin)
    p, q, floor = own_p + cross_p, own_q + cross_q, rate * rate * SMOOTHING**2
    size = root(p * p + q * q + floor)
    over = 1.0 / size
    p, q, near_p, near_q = p * over, q * over, cross_p + own_p * 2.0, cross_q + own_q * 2.0
    turn, cross, own = q * cross_p - p * cross_q, p * cross_p + q * cross_q, p * own_p + q * own_q
    by_near, cross_square = cross + own * 2.0, cross_p * cross_p + cross_q * cross_q
    allowed_square, rise, bend = rate * rate, fill(work.point, 0.0), fill(work.point, 0.0)
    if circuit.limits_current:
        allowed_square *= work.magnitude[near] * work.magnitude[near]
    allowed = root(allowed_square + floor)
    if circuit.limits_current:
        rise = allowed_square / allowed
        bend = rise * (2.0 - rise / allowed)
    bends = (
        (cross_square - turn * turn) * over - cross,
        (cross_p * near_q - cross_q * near_p - turn * by_near) * over + turn,
        turn - turn * cross * over,
        (near_p * near_p + near_q * near_q - by_near * by_near) * over + cross + own * 4.0 - bend,
        (near_p * cross_p + near_q * cross_q - by_near * cross) * over + cross,
        (cross_square - cross * cross) * over + cross,
    )
    return size - allowed, (turn, by_near - rise, cross), bends


@kernel
def condense(problem: Problem, work: Workspace, settings: Settings) -> None:
    """Hold fixed variables, and fold each generator into its bus. Measures the residual."""
    circuit, supply, standing = problem.circuit, problem.supply, work.standing
    point, residual, curvature, blocks = (
        work.point,
        work.residual,
        work.curvature,
        work.factors.blocks,
    )
    n, damping = len(work.real), standing.damping[0] + RIDGE
    imbalance = imbalance_cost = stationarity = fill(point, 0.0)
    largest_price, spring = standing.cost_weight[0], (damping + 1.0) * SPRING
    for bus in range(n):
        at, block = SIDE * bus, circuit.diagonal[bus]
        reference = work.scenario.reference_angle[bus]
        held, pinned = reference == reference, _is_fixed(work, bus, settings)
        blocks[block] += where(held, fill(point, FIXED) if circuit.rigid[bus] else spring, damping)
        blocks[block + DIAGONAL] += where(pinned, FIXED, curvature[at + VOLTAGE])
        sprung = residual[at + ANGLE] + (point[at + ANGLE] - reference) * spring
        by_angle = where(
            held, fill(point, 0.0) if circuit.rigid[bus] else sprung, residual[at + ANGLE]
        )
        residual[at + ANGLE] = by_angle
        by_voltage = residual[at + VOLTAGE] = where(pinned, 0.0, residual[at + VOLTAGE])
        stationarity = larger(stationarity, larger(abs(by_angle), abs(by_voltage)))
        imbalance = larger(imbalance, where(held, abs(point[at + ANGLE] - reference), 0.0))
        imbalance = larger(imbalance, larger(abs(residual[at + P]), abs(residual[at + Q])))
        imbalance_cost += residual[at + P] * point[at + P] + residual[at + Q] * point[at + Q]
        largest_price = larger(largest_price, larger(abs(point[at + P]), abs(point[at + Q])))

    first = SIDE * n
    for tie in range(len(supply.leader)):
        leader, follower = first + supply.leader[tie], first + supply.follower[tie]
        residual[leader] += residual[follower] * supply.ratio[tie]
        curvature[leader] += curvature[follower] * supply.ratio[tie] ** 2
        residual[follower], curvature[follower] = 0.0, math.inf
    for entry in range(len(supply.row)):
        at, fixed = first + entry, _is_fixed(work, n + entry, settings)
        curvature[at] = where(fixed, 0.0, 1.0 / curvature[at])
        blocks[supply.pivot[entry]] -= curvature[at]
        stationarity = larger(stationarity, where(fixed, 0.0, abs(residual[at])))
    for tie in range(len(supply.leader)):
        coupling = curvature[first + supply.leader[tie]] * supply.ratio[tie]
        blocks[supply.tie_cell[tie]] -= coupling
        blocks[supply.pivot[supply.follower[tie]]] -= coupling * supply.ratio[tie]
    standing.infeasibility[0], standing.unearned[0] = imbalance, abs(imbalance_cost)
    standing.stationarity[0] = stationarity / largest_price
