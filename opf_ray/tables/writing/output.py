"""The table that `solve` writes."""

import numpy as np
import pyarrow as pa

from opf_ray.grid.commitment import Schedule
from opf_ray.grid.variations import IN_SERVICE
from opf_ray.kernels.check import COST, VIOLATION, WORST
from opf_ray.pipeline import answers
from opf_ray.pipeline.answers import SHARES
from opf_ray.tables import columns
from opf_ray.tables.columns import Columns
from opf_ray.tables.writing.answered import AnsweredTable
from opf_ray.tables.writing.flows import flow_columns


def output_of(table: AnsweredTable) -> pa.Table:
    grid, found, scenarios = table.grid, table.found, table.scenarios
    state = table.shown(found.state)
    figures = table.shown(found.summary)[:, [COST, VIOLATION, WORST]]
    ours = columns.verdict(grid, found.status, *figures.T)
    if found.relief.shape[1]:
        for name in ("shed_mw", "spilled_mw", "penalty"):
            ours[name] = columns.numbers(getattr(table, name))
    if grid.emissions.generators:
        ours["co2_t"] = columns.numbers(table.co2_t)
    if len(grid.hinges.generator):
        ours |= columns.redispatch(grid, scenarios.per_unit, state)
    if table.schedule is not None:
        ours |= _schedule(table.schedule)
    if table.verdicts is not None:
        ours |= table.security.columns()
    ours |= columns.outputs(grid).to_columns(table.with_offers_needed(state))
    if table.linked is not None:
        ours |= columns.energies(grid).to_columns(table.linked.energy)
    if scenarios.outage is not None:
        ours = {"outage": scenarios.outage} | ours
    for name, columns_of in EXTRAS.items():
        if name in table.extras:
            ours |= columns_of(table)
    return columns.with_index(columns.after(scenarios.passed, ours), scenarios.index_columns)


def _schedule(schedule: Schedule) -> Columns:
    statuses = zip(schedule.units, schedule.running.T.astype(np.int64), strict=True)
    return {"start_cost": columns.numbers(schedule.start_cost)} | {
        f"{name}_{IN_SERVICE}": pa.array(running) for name, running in statuses
    }


def _prices(table: AnsweredTable) -> Columns:
    of_limits = columns.limit_prices(table.grid).to_columns(table.limit_prices)
    return columns.prices(table.grid).to_columns(table.prices) | of_limits


def _flows(table: AnsweredTable) -> Columns:
    return flow_columns(table.grid, *table.dispatch[:2])


def _shed(table: AnsweredTable) -> Columns:
    loads = table.grid.loads
    count = len(loads.bus)
    names = tuple(f"{name}_shed_mw" for name in table.grid.names.loads)
    lost = np.abs(table.scenarios.inputs[:, : 2 * count : 2] * loads.weight)
    lost *= table.shown(table.found.relief)[:, SHARES : SHARES + count]
    return columns.Mapping(names, np.arange(count), np.ones(count)).to_columns(lost)


def _curtailment(table: AnsweredTable) -> Columns:
    plants = table.plants
    names = tuple(f"{plants.names[k]}_curtailed_mw" for k in plants.renewable)
    to_mw = np.full(len(names), table.grid.base_mva)
    return columns.Mapping(names, np.arange(len(names)), to_mw).to_columns(table.curtailed)


def _limits(table: AnsweredTable) -> Columns:
    return {"limits": pa.array(table.limit_texts(), pa.string())}


def _origin(table: AnsweredTable) -> Columns:
    origin = pa.array(answers.ORIGINS).take(pa.array(table.found.origin))
    return {"origin": origin, "outside_range": pa.array(table.found.outside)}


EXTRAS = {
    "prices": _prices,
    "flows": _flows,
    "shed": _shed,
    "curtailment": _curtailment,
    "limits": _limits,
    "origin": _origin,
}
