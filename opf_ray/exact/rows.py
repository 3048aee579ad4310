"""Moves the rows of a table into lanes, and their answers out."""

import math
from typing import Any, NamedTuple

from opf_ray.common.arrays import Floats, Indices
from opf_ray.exact import kinds
from opf_ray.exact.control import GOING, OPTIMAL
from opf_ray.exact.further_tables import TO_EQUATION
from opf_ray.exact.limits import SMOOTHING
from opf_ray.exact.problem import ANGLE, VOLTAGE, P, Problem, Q
from opf_ray.exact.settings import Settings
from opf_ray.exact.workspace import IDLE, Workspace
from opf_ray.grid.edits import Edits
from opf_ray.kernels.compiling import inline, kernel
from opf_ray.kernels.factors import SIDE
from opf_ray.kernels.lanes import lane_of
from opf_ray.kernels.spans import take_number, width

LOWEST_START = 0.2  # p.u.
LARGEST_MULTIPLIER = 20.0  # of a start, in typical marginal costs
BINDS = 0.01  # a multiplier of so many times its limit's slack
NEGLIGIBLE = 0.02  # of the mean price, and of the buses
WASTES_P, WASTES_Q, SURPLUS_Q = 1, 2, 0.5  # the last: a mean price of Q, in those of P


class Start(NamedTuple):
    """In the grid's own numbering. An array of one row serves every row."""

    state: Floats
    price: Floats  # of [P, Q] at each bus, per hour and p.u.
    multiplier: Floats  # per hour and p.u., negative for a lower limit; 0 leaves it unwatched
    column: Indices  # which of the grid's inequalities those are
    weight: Floats  # of the cost; the prices and multipliers above are times this
    barrier: Floats  # in typical marginal costs times p.u.; a worse start needs a higher one

    def of_rows(self, rows: Indices) -> "Start":
        """Of a start whose tables, but for the barrier, have a row for each."""
        state, price, multiplier = (table[rows] for table in self[:3])
        return Start(state, price, multiplier, self.column, self.weight[rows], self.barrier)


class Found(NamedTuple):
    state: Floats
    price: Floats  # these two may have no rows, where nobody wants them
    multiplier: Floats  # of every inequality
    verdict: Indices
    wasteful: Indices  # not 0 if wasting power would pay, which it can in many ways: see `solver`
    steps: Indices


class Batch(NamedTuple):
    loads: Floats
    edits: Edits
    start: Start
    found: Found
    order: Indices  # in which the rows are begun
    taken: Indices  # one number, which all threads share: how many rows have been begun


@kernel
def fill_lanes(problem: Problem, work: Workspace, batch: Batch) -> int:
    """Returns how many lanes then hold a row."""
    progress, start = work.progress, batch.start
    for lane in range(width(work.point)):
        if progress.row[lane] != IDLE or batch.taken[0] >= len(batch.loads):
            continue
        turn = take_number(batch.taken)
        if turn >= len(batch.loads):
            continue
        row = batch.order[turn]
        _take_scenario(problem, work, lane, batch.loads[row], batch.edits, row)
        _take_state(problem, work, lane, start.state[min(row, len(start.state) - 1)])
        price = start.price[min(row, len(start.price) - 1)]
        multiplier = start.multiplier[min(row, len(start.multiplier) - 1)]
        weight = start.weight[min(row, len(start.weight) - 1)]
        share = min(1.0, LARGEST_MULTIPLIER / (weight * _steepest_price(problem, work, lane)))
        _take_duals(problem, work, lane, price, multiplier, start.column, share)
        progress.stranded[0, lane] = 0.0
        if batch.edits.start[row] < batch.edits.start[row + 1]:
            _take_stranded(problem, work, lane)
        progress.barrier[0, lane] = start.barrier[min(row, len(start.barrier) - 1)]
        progress.cost_weight[0, lane] = weight * share
        progress.dual_left[0, lane] = 1.0
        progress.steps[0, lane] = progress.damping[0, lane] = 0.0
        progress.row[lane], progress.busy[0, lane] = row, True
    busy = 0
    for lane in range(width(work.point)):
        busy += progress.row[lane] != IDLE
    return busy


@inline
def _take_scenario(
    problem: Problem, work: Workspace, lane: int, loads: Floats, edits: Edits, row: int
) -> None:
    numbering, scenario = problem.numbering, work.scenario
    for k in range(edits.start[row], edits.start[row + 1]):
        factor, value = numbering.factor[edits.place[k]], edits.value[k]
        place = numbering.place[edits.place[k]]
        scenario.parameters[place, lane] = value * factor if factor else math.log(value)
    is_edited = edits.start[row] < edits.start[row + 1]
    for k in range(len(scenario.demand)):
        fixed = scenario.fixed_demand[k, lane] if is_edited else numbering.fixed_demand[k]
        scenario.demand[k, lane] = fixed
    for k in range(len(numbering.demand_row)):
        scenario.demand[numbering.demand_row[k], lane] += loads[k] * numbering.demand_weight[k]


@inline
def _take_state(problem: Problem, work: Workspace, lane: int, state: Floats) -> None:
    supply, point, scenario, n = problem.supply, work.point, work.scenario, len(work.real)
    buses = problem.numbering.buses
    for position in range(n):
        at, bus = SIDE * position, problem.numbering.bus[position]
        if bus >= buses:
            point[at + ANGLE, lane] = point[at + VOLTAGE, lane] = 0.0
            continue
        reference = scenario.reference_angle[position, lane]
        is_rigid = not math.isnan(reference) and scenario.is_rigid[position, lane] > 0
        point[at + ANGLE, lane] = reference if is_rigid else state[buses + bus]
        # Not clipped to its limits: times an admittance, that would be a large imbalance.
        lower, upper = scenario.lower[position, lane], scenario.upper[position, lane]
        voltage = math.log(max(state[bus], LOWEST_START)) if state[bus] else 0.0
        point[at + VOLTAGE, lane] = lower if lower == upper else voltage
    for entry in range(len(supply.row)):
        lower, upper = scenario.lower[n + entry, lane], scenario.upper[n + entry, lane]
        point[SIDE * n + entry, lane] = min(max(state[2 * buses + entry], lower), upper)
    for tie in range(len(supply.leader)):
        led = point[SIDE * n + supply.leader[tie], lane] * scenario.tie_ratio[tie, lane]
        if not math.isnan(led):
            point[SIDE * n + supply.follower[tie], lane] = supply.offset[tie] + led
    for at in range(SIDE * n + len(supply.row), len(point)):
        point[at, lane] = 0.0
    mirrors = problem.extension.mirrors
    for k in range(len(mirrors.place)):
        move = (point[SIDE * n + mirrors.entry[k], lane] - scenario.origin[k, lane]) / mirrors.gain[
            k
        ]
        point[mirrors.place[k], lane] = math.log1p(move) if mirrors.is_bent[k] else move


@inline
def _take_stranded(problem: Problem, work: Workspace, lane: int) -> None:
    """Note what no power reaches, and take it out of the balance, so that the rest is solved."""
    scenario, n, stranded, any_dead = work.scenario, len(work.real), 0.0, False
    for k in range(2 * n):
        if scenario.energised[k >> 1, lane] == 0:
            stranded, any_dead = max(stranded, abs(scenario.demand[k, lane])), True
            scenario.demand[k, lane] = 0.0
    for entry in range(len(problem.supply.balance) if any_dead else 0):
        bus, power = divmod(problem.supply.balance[entry] - P, SIDE)
        if scenario.energised[bus, lane] == 0:
            stranded = max(stranded, abs(work.point[SIDE * n + entry, lane]))
            scenario.demand[2 * bus + power, lane] += work.point[SIDE * n + entry, lane]
    work.progress.stranded[0, lane] = stranded


@inline
def _steepest_price(problem: Problem, work: Workspace, lane: int) -> float:
    """Of those that the unit of cost does not take into account."""
    steepest, scenario = problem.circuit.overload_price, work.scenario
    for k in range(problem.supply.hinges):
        steepest = max(
            steepest, abs(scenario.slope_above[k, lane]), abs(scenario.slope_below[k, lane])
        )
    return steepest


@inline
def _take_duals(
    problem: Problem,
    work: Workspace,
    lane: int,
    price: Floats,
    multiplier: Floats,
    column: Indices,
    share: float,
) -> None:
    table, n, per_cost = problem.limits, len(work.real), share / problem.cost_unit
    buses, supply, terms = problem.numbering.buses, problem.supply, problem.extension.terms
    for position in range(n):
        at, bus = SIDE * position, problem.numbering.bus[position]
        work.point[at + P, lane] = price[bus] * per_cost if bus < buses else 0.0
        work.point[at + Q, lane] = price[buses + bus] * per_cost if bus < buses else 0.0
    for given in range(len(column)):
        value = multiplier[given]
        k = table.above[column[given]] if value > 0 else table.below[column[given]]
        if value != 0 and k >= 0 and _applies(problem, work, k, lane):
            work.limits.watched[k, lane] = True
            work.limits.multiplier[k, lane] = (
                abs(value) * per_cost / slope_of(problem, work, k, lane)
            )
            entry = table.element[k] - n
            if table.kind[k] > kinds.LAST_ON_BRANCHES and entry >= len(supply.balance):
                work.point[supply.row[entry], lane] += value * per_cost
    # The prices at the further nodes follow from stationarity.
    for k in range(len(terms.place)):
        work.point[terms.place[k] + TO_EQUATION, lane] = 0.0
    for k in range(len(terms.place)):
        pull = work.point[terms.equation[k], lane] * terms.factor[k]
        work.point[terms.place[k] + TO_EQUATION, lane] -= pull / terms.gain


@inline
def _applies(problem: Problem, work: Workspace, k: int, lane: int) -> bool:
    table, scenario, element = problem.limits, work.scenario, problem.limits.element[k]
    if table.kind[k] <= kinds.LAST_ON_BRANCHES:
        is_free = table.kind[k] == kinds.ANGLE_ACROSS and math.isinf(
            problem.circuit.angle_limit[element]
        )
        return scenario.admittance_scale[element >> 1, lane] > 0 and not is_free
    lower, upper = scenario.lower[element, lane], scenario.upper[element, lane]
    is_free = table.price[table.kind[k]] == 0
    return lower < upper and math.isfinite(upper if table.sign[k] > 0 else lower) and not is_free


@inline
def slope_of(problem: Problem, work: Workspace, k: int, lane: int) -> float:
    """Of a limit's excess as it is posed here, by its excess in p.u., where it binds."""
    if problem.limits.kind[k] == kinds.MAGNITUDE:
        return math.exp(-work.point[problem.limits.place[k], lane])
    return 1 / math.sqrt(1 + SMOOTHING**2) if problem.limits.kind[k] == kinds.FLOW else 1.0


@kernel
def empty_lanes(
    problem: Problem, work: Workspace, settings: Settings, batch: Batch, verdict: Any
) -> int:
    """Write out each lane that has a verdict, and leave it as it was before its row."""
    numbering, progress, found, edits = problem.numbering, work.progress, batch.found, batch.edits
    count = 0
    for lane in range(width(work.point)):
        row = progress.row[lane]
        if row == IDLE or lane_of(verdict, lane) == GOING:
            continue
        found.verdict[row] = lane_of(verdict, lane)
        # A start that is trusted this far came from labels, the best of their local optima.
        is_optimal = found.verdict[row] == OPTIMAL
        is_open = progress.stranded[0, lane] == 0 and not (is_optimal and settings.dual_left > 0)
        found.wasteful[row] = is_open and _what_is_wasted(problem, work, lane, is_optimal)
        found.steps[row] = int(progress.steps[0, lane])
        _give_state(problem, work, lane, found.state[row])
        if len(found.price):
            _give_prices(problem, work, lane, found.price[row])
        if len(found.multiplier):
            _give_multipliers(problem, work, lane, found.multiplier[row])
        limits = work.limits
        for listed in range(limits.listed[kinds.COUNT]):
            k = limits.active[listed]
            limits.watched[k, lane] = False
            limits.slack[k, lane] = limits.violation[k, lane] = 0.0
            limits.multiplier[k, lane] = limits.violation_multiplier[k, lane] = 0.0
        for k in range(edits.start[row], edits.start[row + 1]):
            place = numbering.place[edits.place[k]]
            work.scenario.parameters[place, lane] = numbering.parameters[place]
        progress.row[lane], progress.busy[0, lane] = IDLE, False
        count += 1
    return count


@inline
def _what_is_wasted(problem: Problem, work: Workspace, lane: int, is_optimal: bool) -> int:
    """At an optimum, P is worthless at some buses, or Q is worth far less than nothing.

    At least violation, more load would help.
    """
    total, of_q, size, worthless, n = 0.0, 0.0, 0.0, 0, problem.numbering.buses
    for at in range(0, SIDE * len(work.real), SIDE):
        if problem.numbering.bus[at // SIDE] < n:
            total, size = total + work.point[at + P, lane], size + abs(work.point[at + P, lane])
            of_q += work.point[at + Q, lane]
    for bus in range(len(work.real)):
        is_low = work.point[SIDE * bus + P, lane] < NEGLIGIBLE * size / n
        is_low &= problem.numbering.bus[bus] < n
        worthless += is_low and work.scenario.energised[bus, lane] > 0
    wastes_p = worthless > NEGLIGIBLE * n if is_optimal else total < 0.3 * size
    if of_q < -SURPLUS_Q * size and (is_optimal or wastes_p):
        return WASTES_Q
    return WASTES_P if wastes_p else 0


@inline
def _give_state(problem: Problem, work: Workspace, lane: int, state: Floats) -> None:
    point, n, buses = work.point, len(work.real), problem.numbering.buses
    for position in range(n):
        bus = problem.numbering.bus[position]
        at, energised = SIDE * position, work.scenario.energised[position, lane]
        if bus < buses:
            state[bus] = work.magnitude[position, lane] * energised
            state[buses + bus] = point[at + ANGLE, lane] * energised
    for entry in range(len(problem.supply.row)):
        state[2 * buses + entry] = point[SIDE * n + entry, lane]
    # The flows follow a control's mirror, and an admittance would magnify what lies between them.
    mirrors, scenario = problem.extension.mirrors, work.scenario
    for k in range(mirrors.controls):
        entry, variable = mirrors.entry[k], point[mirrors.place[k], lane]
        if scenario.lower[n + entry, lane] < scenario.upper[n + entry, lane]:
            move = math.expm1(variable) if mirrors.is_bent[k] else variable
            state[2 * buses + entry] = scenario.origin[k, lane] + move * mirrors.gain[k]


@inline
def _give_prices(problem: Problem, work: Workspace, lane: int, price: Floats) -> None:
    buses, unit = problem.numbering.buses, problem.cost_unit / work.progress.cost_weight[0, lane]
    for position in range(len(work.real)):
        at, bus = SIDE * position, problem.numbering.bus[position]
        if bus < buses:
            price[bus] = work.point[at + P, lane] * unit
            price[buses + bus] = work.point[at + Q, lane] * unit


@inline
def _give_multipliers(problem: Problem, work: Workspace, lane: int, multiplier: Floats) -> None:
    table, limits = problem.limits, work.limits
    unit = problem.cost_unit / work.progress.cost_weight[0, lane]
    for column in range(len(multiplier)):
        multiplier[column] = 0.0
    for listed in range(limits.listed[kinds.COUNT]):
        k = limits.active[listed]
        column = table.column[k]
        # Only where the limit binds: elsewhere the multiplier is the barrier's doing.
        if column >= 0 and limits.multiplier[k, lane] > BINDS * limits.slack[k, lane]:
            signed = unit if k == table.above[column] else -unit
            multiplier[column] += (
                limits.multiplier[k, lane] * signed * slope_of(problem, work, k, lane)
            )
