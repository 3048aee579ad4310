"""The costs and the power balance: their part of the residual and of the matrix."""

from typing import Any

from opf_ray.exact.kinds import ANGLE_ACROSS, FLOW
from opf_ray.exact.problem import ANGLE, DIAGONAL, VOLTAGE, Circuit, P, Problem, Q
from opf_ray.exact.settings import Settings
from opf_ray.exact.workspace import Workspace
from opf_ray.grid.edits import B_MUTUAL, B_SELF, G_MUTUAL, G_SELF
from opf_ray.kernels.compiling import inline, kernel
from opf_ray.kernels.factors import BLOCK, SIDE
from opf_ray.kernels.functions import cosine_and_sine, exponential
from opf_ray.kernels.lanes import any_lane, larger, smaller
from opf_ray.kernels.spans import fill, prefetch

RIDGE = 1e-8  # the curvature of a variable that has neither cost nor bounds
DUAL_RIDGE = 1e-15  # the balance of a lone bus may depend on no variable at all


@inline
def start_balance(circuit: Circuit, work: Workspace, bus: int) -> tuple[Any, Any, Any, Any]:
    """The bus's voltage, its demand, and its shunt's S = vm^2 conj(y).

    Returns the parts of P and Q that go with vm^2, and those that go with vm.
    """
    at, scenario = SIDE * bus, work.scenario
    vm = exponential(work.point[at + VOLTAGE])
    cos, sin = cosine_and_sine(work.point[at + ANGLE])
    work.magnitude[bus], work.real[bus], work.imag[bus] = vm, vm * cos, vm * sin
    square = vm * vm * scenario.energised[bus]
    p, q = square * scenario.shunt[2 * bus], square * -scenario.shunt[2 * bus + 1]
    work.residual[at + P] = scenario.demand[2 * bus] + p
    work.residual[at + Q] = scenario.demand[2 * bus + 1] + q
    by_p = by_q = fill(work.point, 0.0)
    if len(circuit.current_share):
        p, by_p = _follow_voltage(circuit, work, bus, P, p)
        q, by_q = _follow_voltage(circuit, work, bus, Q, q)
    return p, q, by_p, by_q


@inline
def _follow_voltage(
    circuit: Circuit, work: Workspace, bus: int, power: int, shunt: Any
) -> tuple[Any, Any]:
    row, vm = 2 * bus + power - P, work.magnitude[bus]
    demand = work.scenario.demand[row] * work.scenario.energised[bus]
    current, impedance = demand * circuit.current_share[row], demand * circuit.impedance_share[row]
    work.residual[SIDE * bus + power] += current * (vm - 1.0) + impedance * (vm * vm - 1.0)
    return shunt + impedance * vm * vm, current * vm


@kernel
def at_buses(problem: Problem, work: Workspace) -> None:
    """Start the residual and the cleared matrix."""
    point, residual, blocks = work.point, work.residual, work.factors.blocks
    damping = work.progress.damping[0] + RIDGE
    for bus in range(len(work.real)):
        at, block = SIDE * bus, problem.circuit.diagonal[bus]
        p, q, by_p, by_q = start_balance(problem.circuit, work, bus)
        priced = (p * point[at + P] + q * point[at + Q]) * 2.0
        slope = priced + by_p * point[at + P] + by_q * point[at + Q]
        residual[at + ANGLE], residual[at + VOLTAGE] = 0.0, slope
        work.curvature[at + VOLTAGE] = damping
        blocks[block + DIAGONAL * VOLTAGE] = slope + priced
        blocks[block + SIDE * P + VOLTAGE] = p * 2.0 + by_p
        blocks[block + SIDE * Q + VOLTAGE] = q * 2.0 + by_q
        unreached = work.scenario.energised[bus] - (1.0 + DUAL_RIDGE)
        blocks[block + DIAGONAL * P] = blocks[block + DIAGONAL * Q] = unreached
    for at in range(problem.circuit.first_overload, len(point)):
        residual[at] = work.curvature[at] = 0.0
    for at in range(len(work.limits.coupling)):
        work.limits.coupling[at] = 0.0


@inline
def span_of(problem: Problem, work: Workspace, variable: int) -> Any:
    return smaller(work.scenario.upper[variable] - work.scenario.lower[variable], 3 * problem.load)


@kernel
def at_generators(problem: Problem, work: Workspace) -> None:
    """The polynomial costs, by Horner's rule with two derivatives."""
    supply, progress, scenario = problem.supply, work.progress, work.scenario
    n, first = len(work.real), SIDE * len(work.real)
    total = cost_range = zero = fill(work.point, 0.0)
    for entry in range(len(supply.row)):
        power, row = work.point[first + entry], supply.row[entry]
        cost = slope = bend = zero
        for term in range(supply.terms * entry, supply.terms * (entry + 1)):
            bend, slope = bend * power + slope, slope * power + cost
            cost = cost * power + supply.polynomial[term]
        scale = scenario.cost_scale[entry]
        weight = scale * progress.cost_weight[0]
        work.residual[row] -= power
        work.residual[first + entry] = weight * slope - work.point[row]
        work.curvature[first + entry] = larger(weight * bend * 2.0, 0.0) + RIDGE
        total += scale * cost
        cost_range += abs(scale) * span_of(problem, work, n + entry) * supply.steepest[entry]
    progress.cost[0], progress.cost_range[0] = total, cost_range + problem.most_penalty


@inline
def _admittances(circuit: Circuit, work: Any, end: int) -> tuple[Any, Any, Any, Any]:
    first, setting = circuit.setting[end], work.scenario.setting
    if first < 0:
        g, b = fill(setting, circuit.g_mutual[end]), fill(setting, circuit.b_mutual[end])
        return fill(setting, circuit.g_self[end]), fill(setting, circuit.b_self[end]), g, b
    g, b = setting[first + G_MUTUAL], setting[first + B_MUTUAL]
    if circuit.bus[end] == circuit.bus[end ^ 1]:
        return (
            setting[first + G_SELF] + g,
            setting[first + B_SELF] + b,
            fill(setting, 0.0),
            fill(setting, 0.0),
        )
    return setting[first + G_SELF], setting[first + B_SELF], g, b


@inline
def flow_parts(
    circuit: Circuit, work: Any, end: int, square: Any, cos: Any, sin: Any
) -> tuple[Any, Any, Any, Any]:
    """The parts of S = V[near] conj(y_self V[near] + y_mutual V[far]): self P and Q, cross P and Q.

    By the angle across, cross P changes as -cross Q and cross Q as cross P. By log vm, the cross
    parts change as themselves and the self parts as twice themselves.
    """
    g_self, b_self, g, b = _admittances(circuit, work, end)
    return square * g_self, square * -b_self, cos * g + sin * b, sin * g - cos * b


@inline
def voltage_products(work: Any, branch: int, near: int, far: int) -> tuple[Any, Any, Any]:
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
    """The flows' part of the balance, of its Jacobian and of its Hessian. Watches near limits."""
    circuit, point, residual, limits = problem.circuit, work.point, work.residual, work.limits
    blocks, busy = work.factors.blocks, work.progress.busy[0]
    alert, start = settings.flow_alert**2, problem.limits.start
    first_flow, first_angle = start[FLOW], start[ANGLE_ACROSS]
    for branch in range(len(circuit.between)):
        if work.factors.ahead:
            coming = min(branch + work.factors.ahead, len(circuit.between) - 1)
            prefetch(blocks, circuit.between[coming], BLOCK)
            prefetch(blocks, circuit.diagonal[circuit.bus[2 * coming]], BLOCK)
            prefetch(blocks, circuit.diagonal[circuit.bus[2 * coming + 1]], BLOCK)
        a, b = circuit.bus[2 * branch], circuit.bus[2 * branch + 1]
        square_a, cos, sin = voltage_products(work, branch, a, b)
        square_b = voltage_products(work, branch, b, a)[0]
        self_pa, self_qa, cross_pa, cross_qa = flow_parts(
            circuit, work, 2 * branch, square_a, cos, sin
        )
        self_pb, self_qb, cross_pb, cross_qb = flow_parts(
            circuit, work, 2 * branch + 1, square_b, cos, -sin
        )
        pa, qa, pb, qb = (
            self_pa + cross_pa,
            self_qa + cross_qa,
            self_pb + cross_pb,
            self_qb + cross_qb,
        )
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
        self_a, self_b = (
            price_pa * self_pa + price_qa * self_qa,
            price_pb * self_pb + price_qb * self_qb,
        )
        residual[at_a + ANGLE] += turn
        residual[at_b + ANGLE] -= turn
        residual[at_a + VOLTAGE] += cross + self_a * 2.0
        residual[at_b + VOLTAGE] += cross + self_b * 2.0

        block_a, block_b, block = circuit.diagonal[a], circuit.diagonal[b], circuit.between[branch]
        _add_diagonal(blocks, block_a, cross, turn, self_a, self_pa, self_qa, cross_pa, cross_qa)
        _add_diagonal(blocks, block_b, cross, -turn, self_b, self_pb, self_qb, cross_pb, cross_qb)
        add_pair(blocks, block + SIDE * ANGLE + ANGLE, cross, -turn)
        add_pair(blocks, block + SIDE * ANGLE + P, cross_qa, -cross_pa)
        add_pair(blocks, block + SIDE * VOLTAGE + ANGLE, turn, cross)
        add_pair(blocks, block + SIDE * VOLTAGE + P, cross_pa, cross_qa)
        add_pair(blocks, block + SIDE * P + ANGLE, cross_qb, cross_pb)
        add_pair(blocks, block + SIDE * Q + ANGLE, -cross_pb, cross_qb)

        closed = busy & (work.scenario.admittance_scale[branch] > 0.0)
        rate = work.scenario.rate[branch]
        rate_a, rate_b = (
            rate * circuit.rate_share[2 * branch],
            rate * circuit.rate_share[2 * branch + 1],
        )
        alert_a, alert_b = rate_a * rate_a * alert, rate_b * rate_b * alert
        if circuit.is_current[2 * branch]:
            alert_a, alert_b = alert_a * square_a, alert_b * square_b
        across = point[at_a + ANGLE] - point[at_b + ANGLE]
        most = circuit.angle_limit[2 * branch] - settings.angle_alert
        least = settings.angle_alert - circuit.angle_limit[2 * branch + 1]
        flows = pa * pa + qa * qa > alert_a, pb * pb + qb * qb > alert_b
        angles = across > most, across < least
        if any_lane((flows[0] | flows[1] | angles[0] | angles[1]) & closed):
            for side in range(2):
                limits.watched[first_flow + 2 * branch + side] |= flows[side] & closed
                limits.watched[first_angle + 2 * branch + side] |= angles[side] & closed


@inline
def add_pair(blocks: Any, at: int, first: Any, second: Any) -> None:
    blocks[at] += first
    blocks[at + 1] += second


@inline
def _add_diagonal(
    blocks: Any,
    block: int,
    cross: Any,
    turn: Any,
    of_self: Any,
    self_p: Any,
    self_q: Any,
    cross_p: Any,
    cross_q: Any,
) -> None:
    blocks[block] -= cross
    add_pair(blocks, block + SIDE * VOLTAGE, turn, cross + of_self * 4.0)
    add_pair(blocks, block + SIDE * P, -cross_q, cross_p + self_p * 2.0)
    add_pair(blocks, block + SIDE * Q, cross_p, cross_q + self_q * 2.0)
