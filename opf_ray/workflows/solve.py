"""`solve`: streams a table through a solver, here or on a cluster."""

import itertools
import re
import time
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from opf_ray.common.config import Config
from opf_ray.common.errors import InputError, log, notes_held_back, printable
from opf_ray.common.folder import Folder, Location
from opf_ray.common.progress import Display
from opf_ray.grid.checks import note_missing_limits
from opf_ray.grid.horizons import note_unused_links
from opf_ray.grid.model import Task
from opf_ray.pages.layout import check_page_path
from opf_ray.pages.summary import summary
from opf_ray.readers import names_a_grid
from opf_ray.request import note_corrective
from opf_ray.solver import Solver, named_inputs
from opf_ray.storage.model_file import find_model
from opf_ray.storage.outputs import check_listings
from opf_ray.tables.elements import names_for_people, with_names
from opf_ray.tables.reading.extensions import note_extensions
from opf_ray.tables.reading.options import DETECTED, TableOptions
from opf_ray.tables.reading.reader import estimate_rows
from opf_ray.tables.reading.scenarios import Scenarios
from opf_ray.tables.reading.timeline import timeline_of
from opf_ray.tables.reading.times import usual_step
from opf_ray.tables.writing.writer import check_table_path
from opf_ray.workflows.grids import grid_for, require_cluster
from opf_ray.workflows.parts import Job, Source, warm_up, write_answers


def open_solver(
    run: Location, config: Config, network: str | None = None, *, needs_network: bool = True
) -> Solver:
    """Unless it `needs_network`, a run with a user's network gives only its grid."""
    if isinstance(run, str) and (names_a_grid(run) or _is_unknown_name(run)):
        if network is not None:
            raise InputError("--network goes with the run that was trained with it, not a grid")
        return Solver.exact(grid_for(run, config))
    if config.costs or config.boundary or config.dc_lines is not None:
        raise InputError(
            "a trained solver keeps its grid; --boundary, --costs and --no-dc-lines need a GRID"
        )
    if needs_network:
        solver = Solver.load(run, network=network)
    else:
        grid, model = find_model(run)
        solver = Solver(grid, None if model.user_network else model)
    if config.flow_limit not in (None, solver.grid.flow_limit):
        raise InputError(f"this solver was trained with --flow-limit {solver.grid.flow_limit}")
    return solver


def task_of(run: Location) -> Task:
    """That of a trained solver. Whatever is wrong with `run`, `open_solver` says it."""
    with suppress(InputError):
        if not (isinstance(run, str) and names_a_grid(run)):
            return find_model(run)[0].task
    return Task()


def _is_unknown_name(name: str) -> bool:
    """The grid reader has the better message for it."""
    return (
        re.fullmatch(r"(?i)(case|cas|caes|ieee|pglib)_?\w*\d\w*", name) is not None
        and not Path(name).exists()
    )


def solve_file(
    run: Location,
    loads: Location,
    out: Location | None,
    job: Job,
    config: Config,
    display: Display,
    *,
    table: TableOptions = DETECTED,
    report: Location | None = None,
    resume: bool = False,
    tables: dict[str, Any] | None = None,
    listings: dict[str, Location] | None = None,
    network: str | None = None,
    options: tuple[str, ...] = (),
) -> str:
    """Returns the summary. `options` are in words, for the report."""
    _refuse_swapped(run, loads)
    if out is not None:
        check_table_path(out)
    elif config.address is not None:
        raise InputError("--address needs --out, beside which it keeps its parts")
    listings, tables = listings or {}, tables or {}
    if report is not None:
        check_page_path(report)
    security = job.request.security
    inputs: dict[str, Any] = {"grid": run, "loads": loads, "costs": config.costs}
    inputs |= {"outages": job.request.outages} | named_inputs(tables)
    if job.request.commitment is not None:
        inputs["units"] = job.request.commitment.units
    if security is not None:
        inputs |= {"secured outages": security.secured, "screened outages": security.screened}
    check_listings(listings, {"--out": out, "--report": report}, inputs)
    if resume and config.address is None:
        raise InputError("only a solve with --address keeps parts from which to --resume")
    if job.request.trace and config.address is not None:
        raise InputError("--trace cannot go with --address; trace the row without it")
    require_cluster(config)
    solver = open_solver(run, config, network, needs_network=not job.request.is_check)
    job = replace(job, request=job.request.with_units_read(solver.grid))
    solver = solver._with_tables(tables, job.request)
    source = Source(solver.grid, loads, table, has_dispatch=job.request.is_check)
    if job.request.days is not None:
        source = replace(source, timeline=timeline_of(_quietly(source.blocks()), job.request.days))
    if job.request.security is not None:
        with notes_held_back():
            grid = next(source.blocks()).grid
        job = replace(job, request=job.request.with_lists_read(grid))
    parts = source.parts(job)
    # A bad file is refused before any compiling. For a cluster it is read again, with its notes.
    with nullcontext() if config.address is None else notes_held_back():
        first = next(parts)
    note_missing_limits(first.scenarios.grid)
    note_unused_links(first.scenarios.grid, job.request.days)
    note_extensions(first.scenarios.grid, job.request.days, is_check=job.request.is_check)
    note_corrective(first.scenarios.grid, job.request, lists_actions="actions" in listings)
    if job.by is not None:
        first.scenarios.column(job.by, "--by")
    total = estimate_rows(loads) * (first.outages.per_row if first.outages else 1)
    parts = itertools.chain([first], parts)
    with display.bar("solving", total) as advance:
        if config.address is None:
            warm_up(solver, (first.outages or first.scenarios).grid, job)
            began, answered = time.perf_counter(), (p.answer(solver, job, advance) for p in parts)
            tally = write_answers(answered, out, listings)
        else:
            from opf_ray.workflows.spread import solve_on_cluster

            assert out is not None
            began = time.perf_counter()
            tally = solve_on_cluster(
                solver, job, source, out, listings, config, advance, resume=resume
            )
    seconds = time.perf_counter() - began
    if (job.request.trace or 0) > tally.counts["rows"]:
        log.warning("there is no row %s to trace", job.request.trace)
    hours = source.timeline.hours if source.timeline else job.step_hours
    hours = hours or usual_step(first.scenarios) or 1.0
    if report is not None:
        from opf_ray.pages.study import About, write_study

        about = About(hours, Folder.of_file(loads)[1], options, job.by)
        write_study(report, (first.outages or first.scenarios).grid, tally, about)
    prices = job.request.options.soft.in_full(solver.grid)
    is_linked = job.request.days is not None
    is_trained = solver._model is not None and not (is_linked or job.request.is_check)
    is_trained &= solver._task.is_secure or not tally.counts["secured"]
    text = summary(
        tally,
        seconds,
        hours,
        prices,
        is_trained=is_trained,
        is_linked=is_linked,
        is_check=job.request.is_check,
        by=job.by,
    )
    names = {
        name: printable(title) for name, title in names_for_people(first.scenarios.grid).items()
    }
    return with_names(text, names)


def _quietly(blocks: Iterator[Scenarios]) -> Iterator[Scenarios]:
    """The notes come when the table is read again."""
    with notes_held_back():
        yield from blocks


def _refuse_swapped(run: Location, loads: Location) -> None:
    if isinstance(run, str) and re.search(
        r"(?i)\.(csv|tsv|txt|xlsx|parquet)(\.(gz|bz2|zst))?$", run
    ):
        raise InputError(
            f"{run} is a table, and the grid or the run comes first: opf-ray solve {loads} {run}"
        )
