"""Commits the horizons of a table in turn, and gives its rows with the statuses as inputs."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from opf_ray.commitment.outages import OutageTrials
from opf_ray.commitment.search import Search
from opf_ray.commitment.trials import Trials
from opf_ray.commitment.window import Fleet, Opening, Window
from opf_ray.common.arrays import Indices
from opf_ray.common.progress import Advance
from opf_ray.grid.commitment import Schedule, Unit
from opf_ray.grid.horizons import groups_of, ramped_units
from opf_ray.grid.inputs import varying
from opf_ray.grid.variations import IN_SERVICE, MAX_P
from opf_ray.kernels.threads import share
from opf_ray.pipeline.answering import Answerer
from opf_ray.request import Request
from opf_ray.tables.reading.scenarios import Scenarios

KEPT_SECURERS = 8  # firm and soft, for each list of outages


def with_room_for_statuses(
    scenarios: Scenarios, units: tuple[Unit, ...], ramp: float | None
) -> Scenarios:
    """A plant that has a ramp also needs a column for its largest P."""
    grid = scenarios.grid
    is_plant = (grid.names.generator_sign > 0) & ~grid.controls.is_fixed[: grid.n_gen]
    ramped = {grid.names.generators[k] for k in ramped_units(grid, ramp) if is_plant[k]}
    columns = [f"{unit.name}_{IN_SERVICE}" for unit in units]
    columns += [f"{unit.name}_{MAX_P}" for unit in units if unit.name in ramped]
    wider = varying(grid, columns)
    usual = (wider.nominal * wider.input_unit)[grid.n_input :]
    return scenarios.with_inputs(wider.varied[len(grid.varied) :], usual)


def committed(
    scenarios: Scenarios, request: Request, answerer: Answerer, advance: Advance
) -> tuple[Scenarios, Schedule]:
    """`scenarios` have room for the statuses. A 0 there says that a unit is not available."""
    asked, days, grid = request.commitment, request.days, answerer.exact.grid
    assert asked is not None and days is not None and scenarios.timeline is not None
    chain, hours = scenarios.timeline
    fleet, trials = Fleet(grid, asked.units), Trials(answerer, request)
    given, count = scenarios.per_unit, len(scenarios)
    running = np.zeros((count, len(fleet.names)), bool)
    schedule = Schedule(
        fleet.names,
        running,
        np.zeros(count, np.intp),
        *np.zeros((2, count)),
        *np.zeros((2, count), bool),
    )
    inputs = scenarios.inputs.copy()
    securer_for = lru_cache(KEPT_SECURERS)(answerer.securer)  # each secures the nominal load once

    def commit(rows: Indices) -> Iterator[None]:
        opening = first_opening = Opening(fleet.initial_h)
        for first in range(0, len(rows), days.horizon):
            seen = rows[first : first + days.horizon + (days.lookahead or 0)]
            kept = seen[: days.horizon]
            window = Window(grid, fleet, given[seen], len(kept), hours, days.ramp, opening)
            outages = OutageTrials(securer_for, request, window) if request.is_secure else None
            found = Search(window, trials, outages, asked).best()
            running[kept] = found.running[: len(kept)]
            schedule.gap[kept] = found.gap
            schedule.is_cut_short[kept] = found.is_cut_short
            schedule.holds[kept] = found.holds
            opening = opening.after(running[kept], hours, found.carried)
            advance(len(kept))
            yield
        whole = Window(grid, fleet, given[rows], len(rows), hours, days.ramp, first_opening)
        loads = whole.loads_with(running[rows])
        inputs[rows] = np.where(loads == given[rows], inputs[rows], loads * grid.input_unit)
        schedule.starts[rows] = (first_opening.changes(running[rows]) > 0).sum(1)
        schedule.start_cost[rows] = whole.start_costs(running[rows])

    chains = groups_of(chain)
    waiting = iter(chains)  # shared: each thread takes the next

    def work() -> Iterator[None]:
        for rows in waiting:
            yield from commit(rows)

    share(work, min(answerer.exact.threads, len(chains)))
    return replace(scenarios, inputs=inputs), schedule
