"""Runs the kernels over a table of scenarios."""

import math
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.common.machine import usable_cpus
from opf_ray.grid import Grid
from opf_ray.inference import kernels
from opf_ray.inference.kernels import COST, VIOLATION, WORST, kernel
from opf_ray.inference.lanes import WIDTH, get_lane, put_lane, width
from opf_ray.inference.model import Model
from opf_ray.inference.plan import make_plan, make_work
from opf_ray.inference.power_flow import RESIDUAL
from opf_ray.inference.repair import project

# Further columns of the summary, after the kernels' own.
OUTSIDE, REPAIRED = 3, 4
REPAIR_PASSES = 6
# A repair that moves the cost by this share has likely missed the optimum. Steps down the cost
# follow, for as long as each gains as much.
COST_CHANGE, DESCENTS = 1e-3, 4
MAX_REPAIRABLE = 20.0  # p.u.
MIN_ROWS_FOR_LANES, ROWS_PER_TASK = 4, 2048


class Engine:
    def __init__(self, grid: Grid, model: Model, threads: int | None = None) -> None:
        self._grid, self._model, self._plan = grid, model, make_plan(grid, model)
        self._threads = threads or usable_cpus()
        self._local = threading.local()
        self._n_state, self._demand_weight = grid.n_state, grid.demand_weight

    def run(
        self,
        loads_mw: Floats,
        tolerance: float,
        *,
        repair: bool = True,
        state: Floats | None = None,
    ) -> tuple[Floats, Floats]:
        """The states and a summary row for each. A given `state` stands in for the network."""
        count, predicts = len(loads_mw), state is None
        states = np.empty((count, self._n_state)) if state is None else state
        summary = np.empty((count, 5))

        def run_rows(rows: slice) -> None:
            work = self._work(WIDTH if count >= MIN_ROWS_FOR_LANES else 1)
            arrays = loads_mw[rows], self._order(loads_mw[rows]), states[rows], summary[rows]
            _solve(self._plan, work, *arrays, tolerance, bool(repair), predicts)

        # The same tasks for any number of threads, so that the answers are the same too.
        tasks = [slice(at, at + ROWS_PER_TASK) for at in range(0, count, ROWS_PER_TASK)]
        if len(tasks) == 1 or self._threads == 1:
            for rows in tasks:
                run_rows(rows)
        else:
            with ThreadPoolExecutor(self._threads) as pool:
                list(pool.map(run_rows, tasks))
        return states, summary

    def _order(self, loads: Floats) -> Indices:
        """A block takes as many steps as its hardest row, so like loads go together."""
        if len(loads) <= WIDTH:
            return np.arange(len(loads))
        return np.argsort(np.einsum("ij,j->i", loads, self._demand_weight))

    def _work(self, lanes: int) -> Any:
        buffers = vars(self._local).setdefault("buffers", {})
        if lanes not in buffers:
            buffers[lanes] = make_work(self._grid, self._model, lanes)
        return buffers[lanes]


@kernel
def _gather(table: Floats, rows: np.ndarray, block: Any) -> None:
    """Lanes past the last row repeat it."""
    for lane in range(width(block)):
        row = table[rows[min(lane, len(rows) - 1)]]
        for i in range(len(row)):
            put_lane(block, i, lane, row[i])


@kernel
def _worst(work: Any, lane: int) -> float:
    diverged = not math.isfinite(get_lane(work.summary, VIOLATION, lane))
    return math.inf if diverged else get_lane(work.summary, WORST, lane)


@kernel
def _store(work: Any, lane: int, state: Floats, summary: Floats) -> None:
    block = work.state
    for i in range(len(state)):
        state[i] = get_lane(block, i, lane)
    worst = summary[WORST] = _worst(work, lane)
    summary[COST] = get_lane(work.summary, COST, lane)
    summary[VIOLATION] = get_lane(work.summary, VIOLATION, lane) if worst < math.inf else worst


@kernel
def _solve(
    plan: Any,
    work: Any,
    loads: Floats,
    order: Indices,
    states: Floats,
    summary: Floats,
    tolerance: float,
    repairs: bool,
    predicts: bool,
) -> None:
    lanes, residual = width(work.state), max(min(RESIDUAL, tolerance / 10), 1e-11)
    for first in range(0, len(loads), lanes):
        rows = order[first : first + lanes]
        _gather(loads, rows, work.loads)
        kernels.read_loads(plan, work)
        if predicts:
            kernels.predict(plan, work)
        else:
            _gather(states, rows, work.state)
        kernels.complete(plan, work, residual)
        kernels.check(plan, work)
        for lane, row in enumerate(rows):
            _store(work, lane, states[row], summary[row])
            summary[row, OUTSIDE], summary[row, REPAIRED] = get_lane(work.outside, 0, lane), 0
    if not (repairs and plan.repairs):
        return

    count = 0
    for row in order:
        if tolerance < summary[row, WORST] < MAX_REPAIRABLE:
            order[count] = row
            count += 1
    for stage in range(1 + DESCENTS):
        if not count:
            break
        before = summary[:, COST].copy()
        for first in range(0, count, lanes):
            rows = order[first : min(first + lanes, count)]
            _gather(loads, rows, work.loads)
            _gather(states, rows, work.state)
            _mend(plan, work, rows, states, summary, tolerance, residual, stage > 0)
        rows, count = order[:count], 0
        for row in rows:
            change = abs(summary[row, COST] - before[row])
            if summary[row, WORST] <= tolerance and change > COST_CHANGE * abs(before[row]):
                order[count] = row
                count += 1


@kernel
def _mend(
    plan: Any,
    work: Any,
    rows: Indices,
    states: Floats,
    summary: Floats,
    tolerance: float,
    residual: float,
    descends: bool,
) -> None:
    """Keep each row's least violating attempt, and of its feasible ones the cheapest."""
    kernels.read_loads(plan, work)
    kernels.check(plan, work)
    for done in range(REPAIR_PASSES):
        moved, downhill = False, descends and not done
        for lane in range(len(rows)):
            if downhill or tolerance < _worst(work, lane) < MAX_REPAIRABLE:
                project(plan, work, lane, done, downhill)
                moved = True
        if not moved:
            break
        kernels.complete(plan, work, residual)
        kernels.check(plan, work)
        for lane, row in enumerate(rows):
            worst, cost = _worst(work, lane), get_lane(work.summary, COST, lane)
            cheaper = worst <= tolerance and cost < summary[row, COST]
            if cheaper or summary[row, WORST] > max(tolerance, worst):
                _store(work, lane, states[row], summary[row])
                summary[row, REPAIRED] = 1
