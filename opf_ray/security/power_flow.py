"""Newton's power flow after each outage of one dispatch. A lane that is done takes the next.

Q limits are met as MATPOWER and pandapower meet them: at each solution, all buses beyond a limit
are fixed at it for good, and the power flow is solved again.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.exact.balance import add_pair, flow_parts, voltage_products
from opf_ray.exact.condensing import FIXED
from opf_ray.exact.problem import Circuit, Problem
from opf_ray.exact.workspace import IDLE
from opf_ray.grid.edits import Edits
from opf_ray.kernels.block_lu import ABOVE, PAIR, solve_and_clear
from opf_ray.kernels.compiling import entry, inline, kernel
from opf_ray.kernels.factors import BLOCK
from opf_ray.kernels.functions import cosine_and_sine, exponential
from opf_ray.kernels.lanes import any_lane, lane_of, larger, root, where
from opf_ray.kernels.records import Ints, Lanes, Record
from opf_ray.kernels.spans import fill, lanes, lanes_together, width

MOST_STEPS = 12  # between two changes of the Q limits
LONGEST_STEP = 3.0  # of log vm; the iteration has then diverged
VOLTAGE_WEIGHT = 10.0  # 0.01 p.u. outside a band is as severe as 10% above a rating
CASE, LIMIT, VALUE, BOUND = range(4)


class Switched(Record):
    """What an outage may change. All are parts of `parameters`."""

    parameters: Lanes
    admittance_scale: Lanes
    setting: Lanes
    demand: Lanes  # this and the next two: [P, Q] of each bus in turn
    shunt: Lanes
    supply: Lanes  # without the Q of generators that regulate
    least_q: Lanes  # of those
    most_q: Lanes
    regulates: Lanes
    is_reference: Lanes
    rate: Lanes  # of each end
    band: Lanes  # [lowest, highest] of each bus in turn


class Flows(Record):
    scenario: Switched
    case: Ints  # of each lane
    steps: Lanes
    is_new: Lanes
    point: Lanes  # [va, log vm] of each bus
    mismatch: Lanes
    is_held: Lanes  # each bus's voltage
    limited_q: Lanes  # the limit at which a bus's generators have been fixed
    blocks: Lanes
    flow: Lanes  # the square of each end's power
    magnitude: Lanes
    real: Lanes
    imag: Lanes


class Dispatch(NamedTuple):
    """In the kernels' order."""

    point: Floats
    parameters: Floats
    edits: Edits  # of each outage
    regulated: Indices  # the buses that have Q limits
    references: Indices  # the buses that are one after any outage
    precision: float  # of the balance
    tolerance: float  # of the limits


class Outcomes(NamedTuple):
    outage: Indices  # this and the next two: of each case
    severity: Floats  # the largest excess, in shares of a rating; inf without a solution
    state: Floats  # `Flows.point`, then each bus's regulated Q; may have no rows
    taken_up: Floats  # at each of `Dispatch.references` in turn: further P, and regulated Q
    broken: Floats  # CASE, LIMIT (an end, or after those a place in `band`), VALUE and BOUND
    counts: Indices  # the cases begun, and the broken limits found: `broken` may not hold them all


def make_flows(problem: Problem, sizes: dict[str, int], width: int) -> Flows:
    n, parameters = len(problem.numbering.bus), lanes(sum(sizes.values()), width)
    parts = zip(sizes, np.split(parameters, np.cumsum(list(sizes.values()))), strict=False)
    return Flows(
        scenario=Switched(parameters=parameters, **dict(parts)),
        case=np.full(width, IDLE),
        is_new=lanes(1, width, bool),
        is_held=lanes(n, width, bool),
        **lanes_together(
            dict.fromkeys(("limited_q", "magnitude", "real", "imag"), n)
            | {"steps": 1, "point": 2 * n, "mismatch": 2 * n, "flow": len(problem.circuit.bus)}
            | {"blocks": PAIR * (len(problem.pattern.row) + 1)},
            width,
        ),
    )


@entry
def solve_cases(problem: Problem, work: Flows, dispatch: Dispatch, found: Outcomes) -> None:
    for k in range(len(dispatch.parameters)):
        work.scenario.parameters[k] = dispatch.parameters[k]
    while _fill_lanes(work, dispatch, found):
        at_buses(problem.circuit, work)
        at_branches(problem.circuit, work)
        is_solved = largest_mismatch(work) < dispatch.precision
        if any_lane(is_solved):
            is_solved &= ~_meet_q_limits(work, dispatch, is_solved)
        if any_lane(is_solved):
            _judge(problem.circuit, work, dispatch, found, is_solved)
        hold(problem.circuit, work)
        solve_and_clear(problem.pattern, work.blocks, work.mismatch)
        goes_on = _advance(work)
        for lane in range(width(work.point)):
            if work.case[lane] != IDLE and not lane_of(goes_on, lane):
                _end(work, dispatch, found, lane, math.inf)


@kernel
def _fill_lanes(work: Flows, dispatch: Dispatch, found: Outcomes) -> bool:
    """Whether any is busy."""
    edits, is_busy = dispatch.edits, False
    for lane in range(width(work.point)):
        work.is_new[0, lane] = work.case[lane] == IDLE
        if work.case[lane] == IDLE and found.counts[0] < len(found.outage):
            work.case[lane], outage = found.counts[0], found.outage[found.counts[0]]
            found.counts[0] += 1
            for k in range(edits.start[outage], edits.start[outage + 1]):
                work.scenario.parameters[edits.place[k], lane] = edits.value[k]
        is_busy |= work.case[lane] != IDLE
    new = work.is_new[0]
    if is_busy and any_lane(new):
        work.steps[0] = where(new, 0.0, work.steps[0])
        for k in range(len(work.point)):
            work.point[k] = where(new, dispatch.point[k], work.point[k])
        for bus in range(len(work.real)):
            work.limited_q[bus] = where(new, 0.0, work.limited_q[bus])
            holds = work.scenario.regulates[bus] + work.scenario.is_reference[bus] > 0.0
            work.is_held[bus] = (new & holds) | (~new & work.is_held[bus])
    return is_busy


@inline
def _start_of(block: int) -> int:
    """`Circuit` counts in the cells of 4x4 blocks."""
    return block // (BLOCK // PAIR)


@kernel
def at_buses(circuit: Circuit, work: Flows) -> None:
    scenario = work.scenario
    for bus in range(len(work.real)):
        at, block = 2 * bus, _start_of(circuit.diagonal[bus])
        vm, (cos, sin) = exponential(work.point[at + 1]), cosine_and_sine(work.point[at])
        work.magnitude[bus], work.real[bus], work.imag[bus] = vm, vm * cos, vm * sin
        for k in range(at, at + 2):
            drawn, square = scenario.demand[k], scenario.shunt[k] * (1.0 if k == at else -1.0)
            slope = fill(work.point, 0.0)
            if len(circuit.current_share):
                current, impedance = (
                    drawn * circuit.current_share[k],
                    drawn * circuit.impedance_share[k],
                )
                slope, square = current * vm, square + impedance
                drawn = drawn - current - impedance + slope
            square = square * vm * vm
            work.mismatch[k] = drawn + square - scenario.supply[k]
            work.blocks[block + 2 * (k - at) + 1] = slope + square * 2.0
        work.mismatch[at + 1] -= work.limited_q[bus]


@kernel
def at_branches(circuit: Circuit, work: Flows) -> None:
    for branch in range(len(circuit.between)):
        a, b = circuit.bus[2 * branch], circuit.bus[2 * branch + 1]
        square, cos, sin = voltage_products(work, branch, a, b)
        block = _start_of(circuit.between[branch])
        _at_end(circuit, work, 2 * branch, block + ABOVE, square, cos, sin)
        _at_end(
            circuit, work, 2 * branch + 1, block, voltage_products(work, branch, b, a)[0], cos, -sin
        )


@inline
def _at_end(
    circuit: Circuit, work: Flows, end: int, across: int, square: Any, cos: Any, sin: Any
) -> None:
    self_p, self_q, cross_p, cross_q = flow_parts(circuit, work, end, square, cos, sin)
    p, q, block = self_p + cross_p, self_q + cross_q, _start_of(circuit.diagonal[circuit.bus[end]])
    work.flow[end] = p * p + q * q
    add_pair(work.mismatch, 2 * circuit.bus[end], p, q)
    add_pair(work.blocks, block, -cross_q, p + self_p)
    add_pair(work.blocks, block + 2, cross_p, q + self_q)
    add_pair(work.blocks, across, cross_q, cross_p)
    add_pair(work.blocks, across + 2, -cross_p, cross_q)


@kernel
def largest_mismatch(work: Flows) -> Any:
    of_p = of_q = fill(work.point, 0.0)
    for bus in range(len(work.real)):
        of_p = larger(
            of_p, where(work.scenario.is_reference[bus] > 0.0, 0.0, abs(work.mismatch[2 * bus]))
        )
        of_q = larger(of_q, where(work.is_held[bus], 0.0, abs(work.mismatch[2 * bus + 1])))
    return larger(of_p, of_q)


@kernel
def _meet_q_limits(work: Flows, dispatch: Dispatch, is_solved: Any) -> Any:
    """Returns the lanes in which a bus has left its voltage."""
    scenario, changed = work.scenario, is_solved & ~is_solved
    for bus in dispatch.regulated:
        q, least, most = work.mismatch[2 * bus + 1], scenario.least_q[bus], scenario.most_q[bus]
        leaves = (
            is_solved
            & work.is_held[bus]
            & (scenario.is_reference[bus] == 0.0)
            & ((q > most) | (q < least))
        )
        if any_lane(leaves):
            limit = where(leaves, where(q > most, most, least), 0.0)
            work.limited_q[bus] += limit
            work.mismatch[2 * bus + 1] = q - limit
            work.is_held[bus] &= ~leaves
            changed |= leaves
    work.steps[0] = where(changed, 0.0, work.steps[0])
    return changed


@kernel
def hold(circuit: Circuit, work: Flows) -> None:
    for bus in range(len(work.real)):
        block, is_reference = (
            _start_of(circuit.diagonal[bus]),
            work.scenario.is_reference[bus] > 0.0,
        )
        work.blocks[block] = where(is_reference, FIXED, work.blocks[block])
        work.blocks[block + 3] = where(work.is_held[bus], FIXED, work.blocks[block + 3])


@kernel
def _advance(work: Flows) -> Any:
    """Returns the lanes that may still find a solution."""
    work.steps[0] += 1.0
    goes_on = work.steps[0] <= MOST_STEPS
    for at in range(0, len(work.point), 2):
        work.point[at] -= work.mismatch[at]
        work.point[at + 1] -= work.mismatch[at + 1]
        goes_on &= (abs(work.point[at + 1]) < LONGEST_STEP) & (abs(work.point[at]) < FIXED)
    return goes_on


@inline
def _flow(circuit: Circuit, work: Flows, end: int) -> Any:
    """The square of what its rating limits."""
    vm = work.magnitude[circuit.bus[end]]
    return work.flow[end] / (vm * vm) if circuit.is_current[end] else work.flow[end]


@kernel
def _judge(
    circuit: Circuit, work: Flows, dispatch: Dispatch, found: Outcomes, is_solved: Any
) -> None:
    loading, beyond, tolerance = fill(work.point, 0.0), fill(work.point, -1.0), dispatch.tolerance
    rates, band = work.scenario.rate, work.scenario.band
    for end in range(len(rates)):
        flow, rate = _flow(circuit, work, end), rates[end]
        loading = larger(loading, flow / (rate * rate))
        breaks = is_solved & (flow > (rate + tolerance) * (rate + tolerance))
        if any_lane(breaks):
            _note(work, found, breaks, end, root(flow), rate)
    for k in range(len(band)):
        vm = work.magnitude[k >> 1]
        excess = (vm - band[k]) * (1.0 if k & 1 else -1.0)
        beyond = larger(beyond, excess)
        breaks = is_solved & (excess > tolerance)
        if any_lane(breaks):
            _note(work, found, breaks, len(rates) + k, vm, band[k])
    severity = larger(root(loading) - 1.0, beyond * VOLTAGE_WEIGHT)
    for lane in range(width(work.point)):
        if work.case[lane] != IDLE and lane_of(is_solved, lane):
            _give_taken_up(work, dispatch, lane, found.taken_up[work.case[lane]])
            if len(found.state):
                _give_state(work, lane, found.state[work.case[lane]])
            _end(work, dispatch, found, lane, lane_of(severity, lane))


@kernel
def _note(work: Flows, found: Outcomes, breaks: Any, limit: int, value: Any, bound: Any) -> None:
    for lane in range(width(work.point)):
        if work.case[lane] != IDLE and lane_of(breaks, lane):
            row = found.counts[1]
            if row < len(found.broken):
                found.broken[row, CASE] = work.case[lane]
                found.broken[row, LIMIT] = limit
                found.broken[row, VALUE] = lane_of(value, lane)
                found.broken[row, BOUND] = lane_of(bound, lane)
            found.counts[1] += 1


@inline
def _give_taken_up(work: Flows, dispatch: Dispatch, lane: int, taken_up: Floats) -> None:
    for k in range(len(dispatch.references)):
        taken_up[2 * k] = work.mismatch[2 * dispatch.references[k], lane]
        taken_up[2 * k + 1] = work.mismatch[2 * dispatch.references[k] + 1, lane]


@inline
def _give_state(work: Flows, lane: int, state: Floats) -> None:
    for k in range(len(work.point)):
        state[k] = work.point[k, lane]
    for bus in range(len(work.real)):
        state[len(work.point) + bus] = work.mismatch[2 * bus + 1, lane] + work.limited_q[bus, lane]


@kernel
def _end(work: Flows, dispatch: Dispatch, found: Outcomes, lane: int, severity: float) -> None:
    edits, outage = dispatch.edits, found.outage[work.case[lane]]
    for k in range(edits.start[outage], edits.start[outage + 1]):
        work.scenario.parameters[edits.place[k], lane] = dispatch.parameters[edits.place[k]]
    found.severity[work.case[lane]], work.case[lane] = severity, IDLE
