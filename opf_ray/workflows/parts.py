"""Cuts a table into parts of bounded size, which are answered one by one."""

import errno
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from itertools import chain
from tempfile import TemporaryFile, gettempdir
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa

from opf_ray.common.folder import Location
from opf_ray.common.progress import Advance, unwatched
from opf_ray.grid import Grid
from opf_ray.grid.equations import flat_start
from opf_ray.pages.tally import Tally
from opf_ray.pipeline.bus_roles import usual_set_points
from opf_ray.pipeline.given import Dispatches
from opf_ray.request import Request
from opf_ray.solver import Solver
from opf_ray.tables.reading.options import TableOptions
from opf_ray.tables.reading.outages import Outages
from opf_ray.tables.reading.scenarios import Scenarios, Timeline, joined, stream_scenarios
from opf_ray.tables.writing.listings import LISTINGS
from opf_ray.tables.writing.output import output_of
from opf_ray.tables.writing.writer import write_tables

VALUES_PER_PART, VALUES_PER_BLOCK = 6_000_000, 4_000_000
VALUES_PER_COMMITTED_ROW = 5_000


@dataclass(frozen=True)
class Job:
    request: Request
    is_studied: bool = False  # a report is to follow
    step_hours: float | None = None
    listings: tuple[str, ...] = ()
    by: str | None = None  # a column, for whose values totals are kept

    def outages_in(self, grid: Grid) -> Outages | None:
        listed = self.request.outages
        return None if listed is None else Outages(grid, listed, self.request.after_outages)


class Answered(NamedTuple):
    table: pa.Table
    tally: Tally
    listings: dict[str, pa.Table]


@dataclass(frozen=True)
class Part:
    """A stretch of the output: some scenarios, or some of their outages."""

    scenarios: Scenarios
    outages: Outages | None
    rows: range  # among all that the scenarios make
    first_row: int  # of the whole output

    def answer(self, solver: Solver, job: Job, advance: Advance = unwatched) -> Answered:
        scenarios = self.scenarios
        if self.outages is not None:
            scenarios = self.outages.expand(scenarios, np.array(self.rows))
        traced = (job.request.trace or 0) - 1 - self.first_row
        if 0 <= traced < len(scenarios):
            solver._pipeline.trace(scenarios, traced, job.request)
        began = time.perf_counter()
        answered = solver._pipeline.solve(scenarios, job.request, advance)
        tally = Tally.of(
            answered,
            time.perf_counter() - began,
            self.first_row,
            is_studied=job.is_studied,
            by=job.by,
        )
        listings = {name: answered.listing(name, self.first_row) for name in job.listings}
        return Answered(output_of(answered), tally, listings)


@dataclass(frozen=True)
class Source:
    """A table that can be read again and again."""

    grid: Grid
    location: Location
    options: TableOptions
    timeline: Timeline | None = None
    has_dispatch: bool = False

    def blocks(self) -> Iterator[Scenarios]:
        return stream_scenarios(
            self.grid, self.location, self.options, VALUES_PER_BLOCK, has_dispatch=self.has_dispatch
        )

    def parts(self, job: Job, values: int = VALUES_PER_PART) -> Iterator[Part]:
        if self.timeline is None:
            return parts_of(self.blocks(), job, values)
        return _parts_in_time(self.blocks(), self.timeline, job, values)


def _rows_per_part(grid: Grid, job: Job, values: int) -> int:
    if job.request.commitment is not None:  # each horizon takes seconds
        return values // VALUES_PER_COMMITTED_ROW
    width = grid.n_input + grid.n_state * (3 if job.request.extras or job.is_studied else 1)
    if job.request.security is not None:  # each outage may break a few limits
        return max(8, values // (width + 8 * len(job.request.security.reported)))
    return max(64, values // width)


def _parts_in_time(
    blocks: Iterator[Scenarios], timeline: Timeline, job: Job, values: int
) -> Iterator[Part]:
    """Cut only before a row from which on no chain reaches back."""
    count = len(timeline.chain)
    earliest = np.minimum.accumulate(timeline.chain[::-1])[::-1]
    cuts = np.r_[np.flatnonzero(earliest == np.arange(count)), count]
    done, held = 0, [next(blocks)]
    outages = job.outages_in(held[0].grid)
    grid, per_row = (outages.grid, outages.per_row) if outages else (held[0].grid, 1)
    size = max(1, _rows_per_part(grid, job, values) // per_row)
    while done < count:
        stop = int(cuts[np.searchsorted(cuts, min(done + size, count))])
        while sum(map(len, held)) < stop - done:
            held.append(next(blocks))
        whole = joined(held) if len(held) > 1 else held[0]
        own = replace(
            whole.take(np.arange(stop - done)), timeline=timeline.take(np.arange(done, stop))
        )
        held = [whole.take(np.arange(stop - done, len(whole)))]
        yield Part(own, outages, range(len(own) * per_row), done * per_row)
        done = stop


def parts_of(
    blocks: Iterator[Scenarios], job: Job, values: int = VALUES_PER_PART
) -> Iterator[Part]:
    """Each holds about so many numbers, however many rows and outages there are."""
    outages, done = None, 0
    for block in blocks:
        if not done:
            outages = job.outages_in(block.grid)
        grid, per_row = (outages.grid, outages.per_row) if outages else (block.grid, 1)
        size = _rows_per_part(grid, job, values)
        for first in range(0, len(block) * per_row, size):
            stop = min(first + size, len(block) * per_row)
            rows = np.arange(first // per_row, -(-stop // per_row))
            own = block if len(rows) == len(block) else block.take(rows)
            skipped = int(rows[0]) * per_row
            yield Part(own, outages, range(first - skipped, stop - skipped), done)
            done += stop - first


def warm_up(solver: Solver, grid: Grid, job: Job) -> None:
    """Loading the kernels and solving the nominal load are no part of the speed."""
    nominal = (grid.nominal * grid.input_unit)[None]
    request = replace(job.request, commitment=None)
    if request.is_secure:
        request = replace(request, security=None)  # that of the nominal load takes long, and counts
    for rows in (1, 4):
        scenarios = Scenarios(grid, nominal.repeat(rows, 0))
        if request.is_check:
            state = np.tile(flat_start(grid), (rows, 1))
            given = Dispatches(state, state[:, :0], usual_set_points(grid))
            scenarios = replace(scenarios, dispatches=given)
        solver._pipeline.solve(scenarios, request)


@contextmanager
def _held_listing() -> Iterator[IO[bytes]]:
    """A temporary file has no name, so a failed write names its folder."""
    try:
        with TemporaryFile(buffering=0) as held:
            yield held
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EFBIG, errno.EDQUOT) and error.filename is None:
            error.filename = f"a temporary file in {gettempdir()}"
        raise


def write_answers(
    parts: Iterator[Answered], out: Location | None, listings: dict[str, Location]
) -> Tally:
    total = Tally()
    with ExitStack() as stack:
        held = {name: stack.enter_context(_held_listing()) for name in listings}
        streams = {name: pa.ipc.new_stream(held[name], LISTINGS[name]) for name in listings}

        def tables() -> Iterator[pa.Table]:
            for part in parts:
                total.add(part.tally)
                for name, table in part.listings.items():
                    streams[name].write_table(table)
                yield part.table

        if out is None:
            deque(tables(), 0)
        else:
            write_tables(out, tables())
        for name, location in listings.items():
            streams[name].close()
            held[name].seek(0)
            batches = (pa.Table.from_batches([batch]) for batch in pa.ipc.open_stream(held[name]))
            write_tables(location, chain([next(batches, LISTINGS[name].empty_table())], batches))
    return total
