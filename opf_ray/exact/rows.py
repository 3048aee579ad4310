"""Moves the rows of a table into lanes, and their answers out."""

import math
from typing import Any, NamedTuple

from opf_ray.common.arrays import Floats, Indices
from opf_ray.exact.conditions import SMOOTHING
from opf_ray.exact.control import GOING, OPTIMAL
from opf_ray.exact.problem import ANGLE, VOLTAGE, P, Problem, Q
from opf_ray.exact.settings import Settings
from opf_ray.exact.workspace import IDLE, Workspace
from opf_ray.grid.edits import Edits
from opf_ray.kernels.compiling import inline, kernel
from opf_ray.kernels.factors import SIDE
from opf_ray.kernels.lanes import lane_of
from opf_ray.kernels.spans import take_number, width

LOWEST_START = 0.2  # p.u.
NEGLIGIBLE = 0.02  # of the mean price, and of the buses


class Start(NamedTuple):
    """In the grid's own numbering. An array of one row serves every row."""

    state: Floats
    price: Floats  # of [P, Q] at each bus, per hour and p.u.
    multiplier: Floats  # per hour and p.u., negative for a lower limit; 0 leaves it unwatched
    column: Indices  # which of the grid's inequalities those are
    weight: Floats  # of the cost; the prices and multipliers above are times this
    barrier: Floats  # in typical marginal costs times p.u.; a worse start needs a higher one


class Found(NamedTuple):
    state: Floats
    price: Floats  # these two may have no rows, where nobody wants them
    multiplier: Floats  # of every inequality
    verdict: Indices
    wasteful: Indices  # 1 if wasting power would pay, which it can in many ways: see `solver`
    steps: Indices


class Batch(NamedTuple):
    loads: Floats
    edits: Edits
    start: Start
    found: Found
    order: Indices  # in which the rows are begun
    taken: Indices  # one number, which all threads share: how many rows have been begun


@kernel
def fill_lanes(problem: Problem, work: Workspace, batch: Batch) -> None:
    standing, start = work.standing, batch.start
    for lane in range(width(work.point)):
        if standing.row[lane] != IDLE or batch.taken[0] >= len(batch.loads):
            continue
        turn = take_number(batch.taken)
        if turn >= len(batch.loads):
            continue
        row = batch.order[turn]
        _take_scenario(problem, work, lane, batch.loads[row], batch.edits, row)
        _take_state(problem, work, lane, start.state[min(row, len(start.state) - 1)])
        price = start.price[min(row, len(start.price) - 1)]
        multiplier = start.multiplier[min(row, len(start.multiplier) - 1)]
        _take_duals(problem, work, lane, price, multiplier, start.column)
        standing.barrier[0, lane] = start.barrier[min(row, len(start.barrier) - 1)]
        standing.cost_weight[0, lane] = start.weight[min(row, len(start.weight) - 1)]
        standing.dual_left[0, lane] = 1.0
        standing.steps[0, lane] = standing.damping[0, lane] = 0.0
        standing.row[lane], standing.busy[0, lane] = row, True


@inline
def _take_scenario(
    problem: Problem, work: Workspace, lane: int, loads: Floats, edits: Edits, row: int
) -> None:
    exchange, scenario = problem.exchange, work.scenario
    for k in range(edits.start[row], edits.start[row + 1]):
        place, value = exchange.place[edits.place[k]], edits.value[k]
        scenario.parameters[place, lane] = math.log(value) if place < 2 * len(work.real) else value
    for k in range(len(exchange.fixed_demand)):
        scenario.demand[k, lane] = exchange.fixed_demand[k]
    for k in range(len(exchange.demand_row)):
        scenario.demand[exchange.demand_row[k], lane] += loads[k] * exchange.demand_weight[k]


@inline
def _take_state(problem: Problem, work: Workspace, lane: int, state: Floats) -> None:
    supply, point, bound, n = problem.supply, work.point, work.scenario.bound, len(work.real)
    for position in range(n):
        bus = problem.exchange.bus[position]
        at, reference = SIDE * position, work.scenario.reference_angle[position, lane]
        is_rigid = problem.circuit.rigid[position] != 0 and not math.isnan(reference)
        point[at + ANGLE, lane] = reference if is_rigid else state[n + bus]
        # Not clipped to its limits: times an admittance, that would be a large imbalance.
        lower, upper = bound[2 * position, lane], bound[2 * position + 1, lane]
        voltage = math.log(max(state[bus], LOWEST_START))
        point[at + VOLTAGE, lane] = lower if lower == upper else voltage
    for entry in range(len(supply.row)):
        lower, upper = bound[2 * (n + entry), lane], bound[2 * (n + entry) + 1, lane]
        point[SIDE * n + entry, lane] = min(max(state[2 * n + entry], lower), upper)
    for tie in range(len(supply.leader)):
        led = point[SIDE * n + supply.leader[tie], lane] * supply.ratio[tie]
        point[SIDE * n + supply.follower[tie], lane] = supply.offset[tie] + led


@inline
def _take_duals(
    problem: Problem, work: Workspace, lane: int, price: Floats, multiplier: Floats, column: Indices
) -> None:
    exchange, n, per_cost = problem.exchange, len(work.real), 1 / problem.exchange.cost_unit
    for position in range(n):
        at, bus = SIDE * position, exchange.bus[position]
        work.point[at + P, lane] = price[bus] * per_cost
        work.point[at + Q, lane] = price[n + bus] * per_cost
    for given in range(len(column)):
        value = multiplier[given]
        k = (
            exchange.limit_above[column[given]]
            if value > 0
            else exchange.limit_below[column[given]]
        )
        if value != 0 and k >= 0 and _applies(problem, work, k, lane):
            work.limits.watched[k, lane] = True
            work.limits.multiplier[k, lane] = abs(value) * per_cost / _slope(problem, work, k, lane)


@inline
def _applies(problem: Problem, work: Workspace, k: int, lane: int) -> bool:
    scenario = work.scenario
    if k < problem.first_kink:
        free = scenario.bound[k & -2, lane] < scenario.bound[k | 1, lane]
        return free and math.isfinite(scenario.bound[k, lane])
    end = (k - problem.first_end) >> 1
    is_angle = (k - problem.first_end) & 1
    rate = scenario.rate[end >> 1, lane] * problem.circuit.rate_share[end]
    limit = problem.circuit.angle_limit[end] if is_angle else rate
    return scenario.admittance_scale[end >> 1, lane] > 0 and math.isfinite(limit)


@inline
def _slope(problem: Problem, work: Workspace, k: int, lane: int) -> float:
    """Of a limit's excess as it is posed here, by its excess in p.u., where it binds."""
    if k < 2 * len(work.real):
        return math.exp(-work.point[work.limits.place[k], lane])
    if k < problem.first_end or (k - problem.first_end) & 1:
        return 1.0
    square = 1.0
    if problem.circuit.limits_current:
        bus = problem.circuit.bus[(k - problem.first_end) >> 1]
        square = math.exp(2 * work.point[SIDE * bus + VOLTAGE, lane])
    return square / math.sqrt(square + SMOOTHING**2)


@kernel
def empty_lanes(
    problem: Problem, work: Workspace, settings: Settings, batch: Batch, verdict: Any
) -> int:
    """Write out each lane that has a verdict, and leave it as it was before its row."""
    exchange, standing, found, edits = problem.exchange, work.standing, batch.found, batch.edits
    count = 0
    for lane in range(width(work.point)):
        row = standing.row[lane]
        if row == IDLE or lane_of(verdict, lane) == GOING:
            continue
        found.verdict[row] = lane_of(verdict, lane)
        # A start that is trusted this far came from labels, the best of their local optima.
        is_optimal = found.verdict[row] == OPTIMAL
        is_open = standing.stranded[0, lane] == 0 and not (is_optimal and settings.dual_left > 0)
        found.wasteful[row] = is_open and _waste_pays(work, lane, is_optimal)
        found.steps[row] = int(standing.steps[0, lane])
        _give_state(problem, work, lane, found.state[row])
        if len(found.price):
            _give_prices(problem, work, lane, found.price[row])
        if len(found.multiplier):
            _give_multipliers(problem, work, lane, found.multiplier[row])
        limits = work.limits
        for listed in range(limits.counts[1]):
            k = limits.active[listed]
            limits.watched[k, lane] = False
            limits.slack[k, lane] = limits.violation[k, lane] = 0.0
            limits.multiplier[k, lane] = limits.room[k, lane] = 0.0
        for k in range(edits.start[row], edits.start[row + 1]):
            place = exchange.place[edits.place[k]]
            work.scenario.parameters[place, lane] = exchange.parameters[place]
        standing.row[lane], standing.busy[0, lane] = IDLE, False
        count += 1
    return count


@inline
def _waste_pays(work: Workspace, lane: int, is_optimal: bool) -> bool:
    """At an optimum, power is worthless at some buses. At least violation, more load would help."""
    total, size, n = 0.0, 0.0, len(work.real)
    for at in range(P, SIDE * n, SIDE):
        total, size = total + work.point[at, lane], size + abs(work.point[at, lane])
    if not is_optimal:
        return total < 0.3 * size
    worthless = 0
    for bus in range(n):
        is_low = work.point[SIDE * bus + P, lane] < NEGLIGIBLE * size / n
        worthless += is_low and work.scenario.energised[bus, lane] > 0
    return worthless > NEGLIGIBLE * n


@inline
def _give_state(problem: Problem, work: Workspace, lane: int, state: Floats) -> None:
    point, n = work.point, len(work.real)
    for position in range(n):
        bus = problem.exchange.bus[position]
        at, energised = SIDE * position, work.scenario.energised[position, lane]
        state[bus] = work.magnitude[position, lane] * energised
        state[n + bus] = point[at + ANGLE, lane] * energised
    for entry in range(len(problem.supply.row)):
        state[2 * n + entry] = point[SIDE * n + entry, lane]


@inline
def _give_prices(problem: Problem, work: Workspace, lane: int, price: Floats) -> None:
    n, unit = len(work.real), problem.exchange.cost_unit / work.standing.cost_weight[0, lane]
    for position in range(n):
        at, bus = SIDE * position, problem.exchange.bus[position]
        price[bus], price[n + bus] = (
            work.point[at + P, lane] * unit,
            work.point[at + Q, lane] * unit,
        )


@inline
def _give_multipliers(problem: Problem, work: Workspace, lane: int, multiplier: Floats) -> None:
    exchange, limits = problem.exchange, work.limits
    unit = exchange.cost_unit / work.standing.cost_weight[0, lane]
    for column in range(len(multiplier)):
        multiplier[column] = 0.0
    for listed in range(limits.counts[1]):
        k = limits.active[listed]
        column = exchange.column[k]
        # Only where the limit binds: elsewhere the multiplier is the barrier's doing.
        if column >= 0 and limits.multiplier[k, lane] > 0.01 * limits.slack[k, lane]:
            signed = unit if k == exchange.limit_above[column] else -unit
            multiplier[column] += (
                limits.multiplier[k, lane] * signed * _slope(problem, work, k, lane)
            )
