"""`label`: exact optima on the labeler pool, streamed to shards."""

import hashlib
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from opf_ray.common.arrays import Floats
from opf_ray.common.config import LabelConfig, validate
from opf_ray.common.errors import InputError, notes_held_back
from opf_ray.common.folder import Folder, Location
from opf_ray.common.progress import Advance, Display
from opf_ray.grid import Grid
from opf_ray.labeling.labels import Labels
from opf_ray.learning.sampling import SHARDS, sample, stream
from opf_ray.storage import datasets
from opf_ray.storage.outputs import check_outputs
from opf_ray.storage.run import refuse_to_overwrite
from opf_ray.storage.versions import FORMAT
from opf_ray.tables import columns
from opf_ray.tables.reading.options import DETECTED, TableOptions
from opf_ray.tables.reading.outages import Outages
from opf_ray.tables.reading.scenarios import stream_scenarios
from opf_ray.tables.writing.writer import is_table_path, write_tables
from opf_ray.workflows import grids

if TYPE_CHECKING:
    from opf_ray.distributed.pool import LabelerPool

SHARD_ROWS = 1000
WRITERS = 4  # threads; encoding a shard and waiting for the disk would hold up a large pool
# Workers make whole shards where there are enough to share, and none takes minutes.
LEAST_SHARDS, MOST_BUSES = 4, 3000
LABELERS = ("builtin", "pandapower", "ipopt")
Shard = tuple[int, Floats, pa.Table | None]  # its number, inputs in p.u., the user's other columns


@dataclass(frozen=True)
class Source:
    """The scenarios to label: `samples` drawn from the configuration, or the rows of a `file`."""

    grid: Grid
    config: LabelConfig
    samples: int | None = None
    file: Location | None = None
    table: TableOptions = DETECTED
    shard_rows: int = SHARD_ROWS
    unvaried: Grid | None = None  # for which the file is read, where outages add to its columns

    def draw(self, index: int) -> Floats:
        config, random = self.config, stream(self.config.seed, SHARDS, index)
        loads = sample(
            self.grid, grids.box_for(self.grid, config), self.shard_rows, config.sampler, random
        )
        return loads[: (self.samples or 0) - index * self.shard_rows]

    def shards(self, wanted: Sequence[int]) -> Iterator[Shard]:
        if self.file is None:
            yield from ((index, self.draw(index), None) for index in wanted)
            return
        chosen = set(wanted)
        yield from (shard for shard in self._read() if shard[0] in chosen)

    def _read(self) -> Iterator[Shard]:
        assert self.file is not None
        index, outages = 0, None
        for block in stream_scenarios(self.unvaried or self.grid, self.file, self.table):
            if self.config.outages and outages is None:
                outages = Outages(block.grid, self.config.outages)
            count = len(block) * (outages.per_row if outages else 1)
            for at in range(0, count, self.shard_rows):
                rows = np.arange(at, min(at + self.shard_rows, count))
                own = outages.expand(block, rows) if outages else block.take(rows)
                passed = own.passed
                if own.outage is not None:
                    passed = columns.after(passed, {"outage": own.outage})
                yield index, own.per_unit, passed
                index += 1

    def survey(self) -> tuple[int, int, dict[str, str]]:
        """The rows, the shards, and a digest for each labeler. A bad cell shows at once."""
        config, digests = self.config, {name: hashlib.sha256(name.encode()) for name in LABELERS}
        if self.file is None:
            grids.require_solution(self.grid, grids.box_for(self.grid, config))
            drawn: tuple[Any, ...] = (
                self.samples,
                config.seed,
                config.sampler,
                config.load_range,
                config.sgen_range,
            )
            drawn += (config.availability_range, config.cost_range) * bool(self.grid.varied)
            drawn += self.grid.drawn_outages
            contents: Iterator[Any] = iter([repr(drawn).encode()])
        else:
            contents = (np.ascontiguousarray(loads) for _, loads, _ in self._read())
        sizes = []
        for content in contents:
            sizes.append(len(content))
            for digest in digests.values():
                digest.update(content)
        counts = (
            (sum(sizes), len(sizes))
            if self.samples is None
            else (self.samples, -(-self.samples // self.shard_rows))
        )
        return *counts, {name: digest.hexdigest() for name, digest in digests.items()}


@dataclass(frozen=True)
class Packer:
    """Makes a shard's file, in the driver or in a worker."""

    source: Source
    digest: str
    version: int = FORMAT

    def table(self, labels: Labels, passed: pa.Table | None) -> pa.Table:
        about = {"labeler": self.source.config.labeler, "source": self.digest}
        return datasets.to_table(self.source.grid, labels, passed, self.version, **about)

    def __call__(self, labeler: Any, index: int) -> tuple[bytes, Counter[str]]:
        labels = labeler.label(self.source.draw(index))
        return datasets.encode(self.table(labels, None)), _counts(labels)


def _counts(labels: Labels) -> Counter[str]:
    unsolved, to_ipopt = int((~labels.is_solved).sum()), int(labels.to_ipopt.sum())
    return Counter(rows=len(labels), unsolved=unsolved, to_ipopt=to_ipopt)


def label(
    grid_source: Any,
    options: dict[str, Any],
    out: Location,
    display: Display,
    *,
    samples: int | None = None,
    file: Location | None = None,
    table: TableOptions = DETECTED,
    resume: bool = False,
) -> Counter[str]:
    """Counts the rows, the unsolved ones and those that went to Ipopt."""
    from opf_ray.distributed.pool import LabelerPool
    from opf_ray.distributed.session import connect

    parent, name = Folder.of_file(out)
    single = is_table_path(out)
    folder = parent / (f"{name}.parts" if single else name)
    if single and parent.has(name):
        raise InputError(f"{parent / name} already exists; choose another --out")
    refuse_to_overwrite(out)
    check_outputs({"--out": out if single else None}, {"loads": file})
    if folder.names() and not resume:
        raise InputError(
            f"{folder} is not empty; add --resume to continue, or choose another --out"
        )
    stored = datasets.metadata(folder, folder.names()[0]) if folder.names() else {}
    config = validate(LabelConfig, {"labeler": stored.get("labeler")} | options)
    grids.require_cluster(config)
    source = _source(
        grid_source,
        Source(grids.grid_for(grid_source, config), config, samples, file, table, SHARD_ROWS),
        stored,
        folder,
    )
    total, count, digests = source.survey()
    packer = Packer(source, digests[config.labeler], stored.get("format", FORMAT))
    with folder.lock():
        for part in folder.names()[:1]:
            about = datasets.describe(datasets.read_part(folder, part, []), source.grid, folder)
            if about.get("source") != packer.digest:
                raise InputError(
                    f"{folder} holds labels of other loads or options; choose another --out"
                )
        with (
            connect(config.address) as cluster,
            LabelerPool(cluster, source.grid, config) as pool,
            display.bar("labeling", total) as advance,
        ):
            counts = write_shards(packer, count, pool, folder, advance)
        folder.sweep()
        if single:
            parts = (datasets.read_part(folder, datasets.part_name(k)) for k in range(count))
            write_tables(
                out,
                map(datasets.without_multipliers, parts)
                if name.lower().endswith(".csv")
                else parts,
            )
    if single:
        folder.delete()
    return counts


def _source(grid_source: Any, source: Source, stored: dict[str, Any], folder: Folder) -> Source:
    """With the grid that the scenarios need."""
    if source.file is None:
        grid = grids.with_drawn_inputs(source.grid, source.config)
    elif source.config.availability_range or source.config.cost_range:
        raise InputError("availability and costs are drawn only with --samples")
    else:
        with notes_held_back():
            grid = next(stream_scenarios(source.grid, source.file, source.table)).grid
        if source.config.outages:
            source, grid = replace(source, unvaried=grid), Outages(grid, source.config.outages).grid
    former = grids.as_stored(grid_source, grid, stored.get("grid"))
    if former is not grid:
        grids.note_former_reading(folder)
    return replace(source, grid=former)


def write_shards(
    packer: Packer, count: int, pool: "LabelerPool", folder: Folder, advance: Advance
) -> Counter[str]:
    from opf_ray.distributed.shards import ShardsRequest, marked

    source, counts, existing = packer.source, Counter[str](), set(folder.names())
    missing: Sequence[int] = range(count)
    if existing:
        missing = [index for index in missing if datasets.part_name(index) not in existing]
    for name in existing:
        cost = datasets.read_part(folder, name, ["cost"])["cost"]
        counts.update(rows=len(cost), unsolved=cost.null_count)
        advance(len(cost))
    is_fast = source.config.labeler == "builtin" and source.grid.n_bus <= MOST_BUSES
    is_fast &= not source.grid.task.is_secure
    if is_fast and source.file is None and len(missing) >= LEAST_SHARDS:
        with marked(folder) as mark:
            request = ShardsRequest(packer, missing, source.shard_rows, folder, mark, advance)
            made, missing = pool.ask(request).result()
        counts.update(made)
    with notes_held_back():  # the survey gave them
        counts.update(_through_the_driver(packer, missing, pool, folder, advance))
    return counts


def _through_the_driver(
    packer: Packer, missing: Sequence[int], pool: "LabelerPool", folder: Folder, advance: Advance
) -> Counter[str]:
    """Holds only as many shards as keep the pool busy, whatever the total."""
    labeling: deque[tuple[int, Future[Labels], pa.Table | None]] = deque()
    writing: deque[Future[Counter[str]]] = deque()
    counts, size = Counter[str](), packer.source.shard_rows

    def write(index: int, labels: Labels, passed: pa.Table | None) -> Counter[str]:
        datasets.write_part(folder, datasets.part_name(index), packer.table(labels, passed))
        return _counts(labels)

    def hand_over_oldest() -> None:
        index, future, passed = labeling.popleft()
        writing.append(writers.submit(write, index, future.result(), passed))
        while writing and (writing[0].done() or len(writing) > WRITERS):
            counts.update(writing.popleft().result())

    with ThreadPoolExecutor(WRITERS) as writers:
        for index, loads, passed in packer.source.shards(missing):
            labeling.append((index, pool.submit(loads, index * size, advance), passed))
            while labeling and (
                labeling[0][1].done() or (len(labeling) - 2) * size > pool.rows_to_keep_busy
            ):
                hand_over_oldest()
        while labeling:
            hand_over_oldest()
    return sum((future.result() for future in writing), counts)
