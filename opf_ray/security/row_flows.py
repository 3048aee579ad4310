"""Newton's power flow for each row of a table, without Q limits, and the same backwards."""

import math
from typing import NamedTuple

from opf_ray.common.arrays import Floats, Indices
from opf_ray.exact.problem import P, Problem
from opf_ray.grid.edits import Edits
from opf_ray.kernels.block_lu import ABOVE, PAIR, solve_and_clear
from opf_ray.kernels.compiling import entry, inline, kernel
from opf_ray.kernels.factors import SIDE
from opf_ray.kernels.lanes import any_lane, lane_of, where
from opf_ray.kernels.spans import fill, width
from opf_ray.security.power_flow import (
    LONGEST_STEP,
    Flows,
    at_branches,
    at_buses,
    hold,
    largest_mismatch,
)

FREE, HOLDS_VOLTAGE, HOLDS_ANGLE_TOO = range(3)
MOST_STEPS = 20


class Rows(NamedTuple):
    """Tables are in the grid's own numbering."""

    loads: Floats
    edits: Edits
    place: Indices  # of each of the grid's parameters, in `Switched.parameters`; or -1
    parameters: Floats  # those of a row without edits
    role: Indices  # of each bus; one row may serve all
    state: Floats  # the start, and what is held; a solution takes its place


@entry
def solve_rows(
    problem: Problem, work: Flows, table: Rows, rows: Indices, precision: float, lack: Floats
) -> None:
    """`lack` takes the [P, Q] that each bus's generators must add, or NaN without a solution."""
    n = len(work.real)
    for first in range(0, len(rows), width(work.point)):
        some = rows[first : first + width(work.point)]
        _take(problem, work, table, some)
        is_sound = fill(work.point, 1.0) > 0.0
        for step in range(MOST_STEPS + 1):
            at_buses(problem.circuit, work)
            at_branches(problem.circuit, work)
            is_solved = is_sound & (largest_mismatch(work) < precision)
            goes_on = is_sound & ~is_solved
            if step == MOST_STEPS or not any_lane(goes_on):
                break
            hold(problem.circuit, work)
            solve_and_clear(problem.pattern, work.blocks, work.mismatch)
            for at in range(0, 2 * n, 2):
                work.point[at] -= where(goes_on, work.mismatch[at], 0.0)
                work.point[at + 1] -= where(goes_on, work.mismatch[at + 1], 0.0)
                is_sound &= (abs(work.point[at + 1]) < LONGEST_STEP) & (abs(work.point[at]) < 1e3)
        for cell in range(len(work.blocks)):
            work.blocks[cell] = 0.0
        for lane in range(len(some)):
            _give(
                problem, work, lane, lane_of(is_solved, lane), table, some[lane], lack[some[lane]]
            )


@entry
def divide_transposed(
    problem: Problem, work: Flows, table: Rows, rows: Indices, gradient: Floats
) -> None:
    """At solved states: turns a gradient by [vm, va] into one by the balance's [P, Q]."""
    n, buses = len(work.real), problem.numbering.bus
    for first in range(0, len(rows), width(work.point)):
        some = rows[first : first + width(work.point)]
        _take(problem, work, table, some)
        at_buses(problem.circuit, work)
        at_branches(problem.circuit, work)
        hold(problem.circuit, work)
        _transpose(problem, work)
        for lane in range(len(some)):
            given = gradient[some[lane]]
            for k in range(n):
                work.mismatch[2 * k, lane] = given[n + buses[k]]
                work.mismatch[2 * k + 1, lane] = given[buses[k]] * work.magnitude[k, lane]
        solve_and_clear(problem.pattern, work.blocks, work.mismatch)
        for lane in range(len(some)):
            found = gradient[some[lane]]
            for k in range(n):
                found[buses[k]] = work.mismatch[2 * k, lane]
                found[n + buses[k]] = work.mismatch[2 * k + 1, lane]


@kernel
def _take(problem: Problem, work: Flows, table: Rows, rows: Indices) -> None:
    """Lanes past the last row repeat it."""
    scenario, numbering, edits, n = work.scenario, problem.numbering, table.edits, len(work.real)
    for k in range(len(table.parameters)):
        scenario.parameters[k] = table.parameters[k]
    for lane in range(width(work.point)):
        row = rows[min(lane, len(rows) - 1)]
        for k in range(edits.start[row], edits.start[row + 1]):
            if table.place[edits.place[k]] >= 0:
                scenario.parameters[table.place[edits.place[k]], lane] = edits.value[k]
        loads, state = table.loads[row], table.state[row]
        for k in range(len(numbering.demand_row)):
            scenario.demand[numbering.demand_row[k], lane] += loads[k] * numbering.demand_weight[k]
        for k in range(len(problem.supply.row)):
            bus, power = divmod(problem.supply.row[k] - P, SIDE)
            scenario.supply[2 * bus + power, lane] += state[2 * n + k]
        role = table.role[min(row, len(table.role) - 1)]
        for k in range(n):
            bus = numbering.bus[k]
            work.point[2 * k, lane] = state[n + bus]
            work.point[2 * k + 1, lane] = math.log(state[bus])
            work.is_held[k, lane] = role[bus] != FREE
            scenario.is_reference[k, lane] = role[bus] == HOLDS_ANGLE_TOO


@inline
def _give(
    problem: Problem, work: Flows, lane: int, is_solved: bool, table: Rows, row: int, lack: Floats
) -> None:
    n, state = len(work.real), table.state[row]
    for k in range(n):
        bus = problem.numbering.bus[k]
        lack[bus] = work.mismatch[2 * k, lane] if is_solved else math.nan
        lack[n + bus] = work.mismatch[2 * k + 1, lane] if is_solved else math.nan
        if is_solved and not work.is_held[k, lane]:
            state[bus] = work.magnitude[k, lane]
        if is_solved and work.scenario.is_reference[k, lane] == 0:
            state[n + bus] = work.point[2 * k, lane]


@inline
def _swap(work: Flows, a: int, b: int) -> None:
    work.blocks[a], work.blocks[b] = work.blocks[b], work.blocks[a]


@kernel
def _transpose(problem: Problem, work: Flows) -> None:
    start = problem.pattern.start
    for bus in range(len(start) - 1):
        _swap(work, PAIR * start[bus] + 1, PAIR * start[bus] + 2)
        for below in range(PAIR * (start[bus] + 1), PAIR * start[bus + 1], PAIR):
            for cell, mirror in ((0, 0), (1, 2), (2, 1), (3, 3)):
                _swap(work, below + cell, below + ABOVE + mirror)
