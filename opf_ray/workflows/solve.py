"""`solve`: streams a table through a solver, here or on a cluster."""

import itertools
import re
import time
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from opf_ray.common.config import Config
from opf_ray.common.errors import InputError, log, notes_held_back
from opf_ray.common.folder import Folder, Location
from opf_ray.common.progress import Advance, Display, unwatched
from opf_ray.grid import Grid, names_a_grid
from opf_ray.grid.horizons import note_unused_links
from opf_ray.request import Request
from opf_ray.solver import Solver
from opf_ray.storage.run import refuse_to_overwrite
from opf_ray.studies.summary import summary
from opf_ray.studies.tally import Tally
from opf_ray.tables.options import DETECTED, TableOptions
from opf_ray.tables.outages import Outages
from opf_ray.tables.reader import estimate_rows
from opf_ray.tables.scenarios import Scenarios, Timeline, joined, stream_scenarios
from opf_ray.tables.stores import with_storage
from opf_ray.tables.timeline import timeline_of
from opf_ray.tables.times import usual_step
from opf_ray.tables.writer import check_table_path, write_tables
from opf_ray.workflows.grids import grid_for, require_cluster

VALUES_PER_PART, VALUES_PER_BLOCK = 6_000_000, 4_000_000


@dataclass(frozen=True)
class Job:
    request: Request
    is_studied: bool = False  # a report is to follow
    step_hours: float | None = None


@dataclass(frozen=True)
class Part:
    """A stretch of the output: some scenarios, or some of their outages."""

    scenarios: Scenarios
    outages: Outages | None
    rows: range  # among all that the scenarios make
    first_row: int  # of the whole output

    def answer(
        self, solver: Solver, job: Job, advance: Advance = unwatched
    ) -> tuple[pa.Table, Tally]:
        scenarios = self.scenarios
        if self.outages is not None:
            scenarios = self.outages.expand(scenarios, np.array(self.rows))
        traced = (job.request.trace or 0) - 1 - self.first_row
        if 0 <= traced < len(scenarios):
            solver._trace(scenarios, traced, job.request)
        began = time.perf_counter()
        result = solver._solve(scenarios, job.request, advance)
        tally = Tally.of(result, time.perf_counter() - began, is_studied=job.is_studied)
        return result.to_arrow(), tally


def open_solver(run: Location, config: Config) -> Solver:
    if isinstance(run, str) and (names_a_grid(run) or _is_unknown_name(run)):
        return Solver.exact(grid_for(run, config))
    if config.costs or config.dc_lines is not None:
        raise InputError("a trained solver keeps its grid; --costs and --no-dc-lines need a GRID")
    solver = Solver.load(run)
    if config.flow_limit not in (None, solver.grid.flow_limit):
        raise InputError(f"this solver was trained with --flow-limit {solver.grid.flow_limit}")
    return solver


def _is_unknown_name(name: str) -> bool:
    """The grid reader has the better message for it."""
    return (
        re.fullmatch(r"(?i)(case|cas|caes|ieee|pglib)_?\w*\d\w*", name) is not None
        and not Path(name).exists()
    )


@dataclass(frozen=True)
class Source:
    """A table that can be read again and again."""

    grid: Grid
    location: Location
    options: TableOptions
    timeline: Timeline | None = None

    def blocks(self) -> Iterator[Scenarios]:
        return stream_scenarios(self.grid, self.location, self.options, VALUES_PER_BLOCK)

    def parts(self, job: Job, values: int = VALUES_PER_PART) -> Iterator[Part]:
        if self.timeline is None:
            return parts_of(self.blocks(), job, values)
        return _parts_in_time(self.blocks(), self.timeline, _rows_per_part(self.grid, job, values))


def _rows_per_part(grid: Grid, job: Job, values: int) -> int:
    return max(64, values // (grid.n_input + grid.n_state * (3 if job.request.extras else 1)))


def _parts_in_time(blocks: Iterator[Scenarios], timeline: Timeline, size: int) -> Iterator[Part]:
    """Cut only before a row from which on no chain reaches back."""
    count = len(timeline.chain)
    earliest = np.minimum.accumulate(timeline.chain[::-1])[::-1]
    cuts = np.r_[np.flatnonzero(earliest == np.arange(count)), count]
    done, held = 0, list[Scenarios]()
    while done < count:
        stop = int(cuts[np.searchsorted(cuts, min(done + size, count))])
        while sum(map(len, held)) < stop - done:
            held.append(next(blocks))
        whole = joined(held) if len(held) > 1 else held[0]
        own = replace(
            whole.take(np.arange(stop - done)), timeline=timeline.take(np.arange(done, stop))
        )
        held = [whole.take(np.arange(stop - done, len(whole)))]
        yield Part(own, None, range(len(own)), done)
        done = stop


def parts_of(
    blocks: Iterator[Scenarios], job: Job, values: int = VALUES_PER_PART
) -> Iterator[Part]:
    """Each holds about so many numbers, however many rows and outages there are."""
    outages, done = None, 0
    for block in blocks:
        if job.request.outages is not None and outages is None:
            outages = Outages(block.grid, job.request.outages)
        grid, per_row = (outages.grid, outages.per_row) if outages else (block.grid, 1)
        size = _rows_per_part(grid, job, values)
        for first in range(0, len(block) * per_row, size):
            stop = min(first + size, len(block) * per_row)
            rows = np.arange(first // per_row, -(-stop // per_row))
            own = block if len(rows) == len(block) else block.take(rows)
            skipped = int(rows[0]) * per_row
            yield Part(own, outages, range(first - skipped, stop - skipped), done)
            done += stop - first


def solve_file(
    run: Location,
    loads: Location,
    out: Location,
    job: Job,
    config: Config,
    display: Display,
    *,
    table: TableOptions = DETECTED,
    report: Location | None = None,
    resume: bool = False,
    storage: Location | None = None,
) -> str:
    """Returns the summary."""
    _refuse_swapped(run, loads)
    check_table_path(out)
    _check_outputs(loads, out, report)
    if storage is not None and Folder(out).is_same(Folder(storage)):
        raise InputError(f"--out would overwrite the stores in {Folder(storage)}")
    if resume and config.address is None:
        raise InputError("only a solve with --address keeps parts from which to --resume")
    if job.request.trace and config.address is not None:
        raise InputError("--trace cannot go with --address; trace the row without it")
    require_cluster(config)
    solver = open_solver(run, config)
    if storage is not None:
        solver = solver._with_stores(with_storage(solver.grid, storage))
    source = Source(solver.grid, loads, table)
    if job.request.days is not None:
        source = replace(source, timeline=timeline_of(_quietly(source.blocks()), job.request.days))
    parts = source.parts(job)
    # A bad file is refused before any compiling. For a cluster it is read again, with its notes.
    with nullcontext() if config.address is None else notes_held_back():
        first = next(parts)
    note_unused_links(first.scenarios.grid, job.request.days)
    total = estimate_rows(loads) * (first.outages.per_row if first.outages else 1)
    parts = itertools.chain([first], parts)
    with display.bar("solving", total) as advance:
        if config.address is None:
            tally, seconds = _solve_here(solver, job, parts, first, out, advance)
        else:
            from opf_ray.workflows.spread import solve_on_cluster

            began = time.perf_counter()
            tally = solve_on_cluster(solver, job, source, out, config, advance, resume=resume)
            seconds = time.perf_counter() - began
    if report is not None:
        from opf_ray.studies.study import study_page

        folder, name = Folder.of_file(report)
        folder.write(name, study_page(solver.grid.names.grid, tally).encode())
    if (job.request.trace or 0) > tally.counts["rows"]:
        log.warning("there is no row %s to trace", job.request.trace)
    hours = source.timeline.hours if source.timeline else job.step_hours
    hours = hours or usual_step(first.scenarios) or 1.0
    prices = job.request.options.soft.in_full(solver.grid)
    is_linked = job.request.days is not None
    is_trained = solver._model is not None and not is_linked
    return summary(tally, seconds, hours, prices, is_trained=is_trained, is_linked=is_linked)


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


def _check_outputs(loads: Location, out: Location, report: Location | None) -> None:
    if Folder(out).is_same(Folder(loads)) or Folder.of_file(out)[0].is_same(Folder(loads)):
        raise InputError(f"--out would overwrite the loads in {Folder(loads)}")
    refuse_to_overwrite(out)
    if report is not None:
        if not str(Folder(report)).lower().endswith((".html", ".htm")):
            raise InputError(f"{Folder(report)}: the name of a report must end in .html")
        refuse_to_overwrite(report, "--report")


def _solve_here(
    solver: Solver, job: Job, parts: Iterator[Part], first: Part, out: Location, advance: Advance
) -> tuple[Tally, float]:
    warm_up(solver, first.scenarios.grid if first.outages is None else first.outages.grid, job)
    total, began = Tally(), time.perf_counter()

    def tables() -> Iterator[pa.Table]:
        for part in parts:
            table, tally = part.answer(solver, job, advance)
            total.add(tally)
            yield table

    write_tables(out, tables())
    return total, time.perf_counter() - began


def warm_up(solver: Solver, grid: Grid, job: Job) -> None:
    """Loading the kernels and solving the nominal load are no part of the speed."""
    nominal = (grid.nominal * grid.input_unit)[None]
    for rows in (1, 4):
        solver._solve(Scenarios(grid, nominal.repeat(rows, 0)), job.request)
