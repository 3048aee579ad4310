"""Runs the network's kernels over a table of scenarios."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.exact.rows import Start
from opf_ray.exact.solver import InteriorPoint
from opf_ray.grid import Grid
from opf_ray.grid.edits import Edits
from opf_ray.inference.completion import Completion, complete, make_completion
from opf_ray.inference.dense import Activations, make_activations
from opf_ray.inference.model import LARGEST_TRUSTED_GAP, Guide, Model
from opf_ray.inference.network import (
    Network,
    estimate_gap,
    make_network,
    predict,
    read_inputs,
    store_start,
    take_hidden,
)
from opf_ray.inference.power_flow import RESIDUAL
from opf_ray.kernels.check import (
    Block,
    Equations,
    add_demand,
    check,
    edit,
    gather,
    make_block,
    scatter,
    store_summary,
)
from opf_ray.kernels.compiling import entry
from opf_ray.kernels.lanes import lane_of
from opf_ray.kernels.records import Lanes, Record
from opf_ray.kernels.spans import lanes, width
from opf_ray.kernels.threads import Buffers, in_parts

OUTSIDE, GAP = 3, 4  # further columns of the summary, after the check's own
WIDTH, MIN_ROWS_FOR_LANES, VALUES_PER_PART = 16, 4, 500_000
NO_HIDDEN, NO_EDITS, FIRST_ROW = np.zeros((0, 0)), Edits.none(1), np.arange(1)
REACH = 1.1  # a start's inputs are cut to this share of the range: beyond, a network guesses wildly


class Plan(Record):
    equations: Equations
    network: Network
    completion: Completion


class Work(Record):
    block: Block
    activations: Activations
    step: Lanes


class Engine:
    def __init__(self, exact: InteriorPoint, model: Model, trained: Grid | None = None) -> None:
        """`trained` is the model's own grid, where the solver's has more columns."""
        self._grid, self._threads, trained = exact.grid, exact.threads, trained or exact.grid
        self._model = model
        self._unknowns = len(model.layout.unknown)
        if len(model.guide.weights):
            column = np.searchsorted(exact.grid.inequalities, trained.inequalities)
            self.guide = replace(model.guide, column=column[model.guide.column])
        else:
            self.guide = _nominal_guide(exact)
        self._plan = Plan(
            equations=exact.equations,
            network=make_network(exact.grid, model, self.guide),
            completion=make_completion(trained, model.layout),
        )
        self._work = Buffers(self._make_work)
        self._rows_per_part = WIDTH * (1 + VALUES_PER_PART // WIDTH // exact.grid.n_state)

    def run(
        self, loads: Floats, edits: Edits, tolerance: float, state: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """The network's own states, and a summary of each. A given `state` is only completed."""
        states = np.empty((len(loads), self._grid.n_state)) if state is None else state
        summary, residual = np.empty((len(loads), GAP + 1)), _residual_for(tolerance)
        hidden = self._hidden(loads, math.inf)

        def work(buffers: Work, rows: Indices) -> None:
            if len(rows) > WIDTH:  # a block takes as many steps as its hardest row
                rows = rows[np.argsort(self._grid.total_load(loads[rows[0] : rows[-1] + 1]))]
            _answer(
                self._plan,
                buffers,
                loads,
                hidden,
                edits,
                rows,
                states,
                summary,
                residual,
                state is None,
            )

        self._over_rows(len(loads), work)
        return states, summary

    def run_one(self, loads: Floats, tolerance: float) -> tuple[Floats, Floats]:
        """As `run`, for one row without edits or a user's network."""
        state, summary = np.empty((1, self._grid.n_state)), np.empty((1, GAP + 1))
        work, residual = self._work.take(1), _residual_for(tolerance)
        _answer(
            self._plan, work, loads, NO_HIDDEN, NO_EDITS, FIRST_ROW, state, summary, residual, True
        )
        self._work.give_back(1, work)
        return state, summary

    def start(self, loads: Floats, state: Floats | None = None) -> tuple[Start, Floats]:
        """Where each row's interior-point steps begin, and how far outside the range it lies."""
        grid, guide, count = self._grid, self.guide, len(loads)
        state = np.empty((count, grid.n_state)) if state is None else state
        tables = state, np.empty((count, grid.n_balance)), np.empty((count, len(guide.column)))
        weight, outside = np.empty((2, count))
        hidden = self._hidden(loads, REACH)

        def work(buffers: Work, rows: Indices) -> None:
            _guide(self._plan, buffers, loads, hidden, rows, *tables, weight, outside)

        self._over_rows(count, work)
        return Start(*tables, guide.column, weight, np.array([guide.barrier])), outside

    def start_in(self, wider: InteriorPoint, loads: Floats) -> Start:
        """For a grid with more generators after these. `loads` has the network's inputs."""
        predicted, nominal = self.start(np.ascontiguousarray(loads))[0], wider.nominal
        first, count = self._grid.in_state.generation.start, self._grid.n_gen
        state = nominal.state.repeat(len(loads), 0)
        of_q = first + wider.grid.n_gen + np.arange(count)
        known = predicted.state[:, : self._grid.in_state.further.start]
        state[:, np.r_[: first + count, of_q]] = known
        return nominal._replace(
            state=state, price=predicted.price / predicted.weight[:, None] * nominal.weight
        )

    def _hidden(self, loads: Floats, reach: float) -> Floats:
        if self._model.user_network is None:
            return NO_HIDDEN
        return self._model.user_outputs(self._model.scaled(loads).clip(-reach, reach))

    def _over_rows(self, count: int, work: Callable[[Work, Indices], None]) -> None:
        rows, width = np.arange(count), WIDTH if count >= MIN_ROWS_FOR_LANES else 1

        def run(part: slice) -> None:
            buffers = self._work.take(width)
            work(buffers, rows[part])
            self._work.give_back(width, buffers)

        in_parts(run, count, self._rows_per_part, self._threads)

    def _make_work(self, width: int) -> Work:
        return Work(
            block=make_block(self._grid, width),
            activations=make_activations(self._plan.network.size, width),
            step=lanes(self._unknowns, width),
        )


def _residual_for(tolerance: float) -> float:
    return max(min(RESIDUAL, tolerance / 10), 1e-11)


def _nominal_guide(exact: InteriorPoint) -> Guide:
    """For a model without one: the same for every row."""
    nominal: Any = exact.nominal
    multiplier = nominal.multiplier[0]
    constant = np.r_[np.abs(multiplier), nominal.weight, nominal.state[0], nominal.price[0]][
        :, None
    ]
    return replace(
        Guide.none(),
        weights=constant,
        column=nominal.column,
        sign=np.sign(multiplier),
        doubt=0 * multiplier,
        barrier=1e-4,
        push=0.03,
        trusted_gap=LARGEST_TRUSTED_GAP if len(multiplier) else -1.0,
    )


@entry
def _answer(
    plan: Plan,
    work: Work,
    loads: Floats,
    hidden: Floats,
    edits: Edits,
    order: Indices,
    states: Floats,
    summary: Floats,
    residual: float,
    predicts: bool,
) -> None:
    block, equations = work.block, plan.equations
    for first in range(0, len(order), width(block.state)):
        rows = order[first : first + width(block.state)]
        gather(loads, rows, block.loads)
        edit(equations, block, edits, rows, True)
        add_demand(equations, block)
        take_hidden(hidden, rows, work.activations)
        outside = read_inputs(plan.network, block, work.activations, math.inf)
        if predicts:
            predict(plan.network, block, work.activations)
        else:
            gather(states, rows, block.state)
        complete(plan.completion, equations, block, work.step, residual)
        check(equations, block)
        gap = estimate_gap(plan.network, block, work.activations)
        edit(equations, block, edits, rows, False)
        scatter(block.state, 0, rows, states)
        store_summary(block, rows, summary)
        for lane in range(len(rows)):
            summary[rows[lane], OUTSIDE] = lane_of(outside, lane)
            summary[rows[lane], GAP] = lane_of(gap, lane)


@entry
def _guide(
    plan: Plan,
    work: Work,
    loads: Floats,
    hidden: Floats,
    order: Indices,
    state: Floats,
    price: Floats,
    multiplier: Floats,
    weight: Floats,
    outside: Floats,
) -> None:
    for first in range(0, len(order), width(work.step)):
        rows = order[first : first + width(work.step)]
        gather(loads, rows, work.block.loads)
        take_hidden(hidden, rows, work.activations)
        excess = read_inputs(plan.network, work.block, work.activations, REACH)
        store_start(plan.network, work.activations, rows, state, price, multiplier, weight)
        for lane in range(len(rows)):
            outside[rows[lane]] = lane_of(excess, lane)
