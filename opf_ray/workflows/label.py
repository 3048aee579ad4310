"""`label`: exact optima on the labeler pool, streamed to shards."""

import hashlib
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from opf_ray.common.arrays import Floats
from opf_ray.common.config import LabelConfig
from opf_ray.common.errors import InputError
from opf_ray.common.folder import Folder, Location
from opf_ray.common.progress import Advance, Display
from opf_ray.grid import Grid
from opf_ray.labeling.labels import Labels
from opf_ray.learning.sampling import SHARDS, load_box, sample, stream
from opf_ray.storage import datasets
from opf_ray.tables.scenarios import stream_scenarios
from opf_ray.tables.writer import is_table_path, write_tables
from opf_ray.workflows.setup import require_solution

if TYPE_CHECKING:
    from opf_ray.distributed.pool import LabelerPool

SHARD_ROWS = 1000
WRITERS = 4  # threads; encoding a shard and waiting for the disk would hold up a large pool
Shard = tuple[Floats, pa.Table | None]  # loads in p.u., and the user's other columns


@dataclass(frozen=True)
class Source:
    """The loads to label: `samples` drawn from the configuration, or the rows of a `file`."""

    grid: Grid
    config: LabelConfig
    samples: int | None = None
    file: Location | None = None
    encoding: str | None = None
    decimal: str | None = None

    def shards(self) -> Iterator[Shard]:
        grid, config = self.grid, self.config
        if self.file is not None:
            for block in stream_scenarios(grid, self.file, self.encoding, self.decimal):
                for at in range(0, len(block.loads_mw), SHARD_ROWS):
                    passed = None if block.passed is None else block.passed.slice(at, SHARD_ROWS)
                    yield block.loads_mw[at : at + SHARD_ROWS] / grid.base_mva, passed
            return
        box, total = load_box(grid, config.load_range, config.sgen_range), self.samples or 0
        for index, at in enumerate(range(0, total, SHARD_ROWS)):
            loads = sample(
                grid, box, SHARD_ROWS, config.sampler, stream(config.seed, SHARDS, index)
            )
            yield loads[: total - at], None

    def survey(self) -> tuple[int, str]:
        """The row count and a digest. A file is read to its end, so a bad cell shows at once."""
        config = self.config
        digest = hashlib.sha256(config.labeler.encode())
        if self.file is None:
            require_solution(self.grid, load_box(self.grid, config.load_range, config.sgen_range))
            drawn = (
                self.samples,
                config.seed,
                config.sampler,
                config.load_range,
                config.sgen_range,
            )
            digest.update(repr(drawn).encode())
            return self.samples or 0, digest.hexdigest()
        count = 0
        for loads, _ in self.shards():
            count += len(loads)
            digest.update(np.ascontiguousarray(loads).data)
        return count, digest.hexdigest()


def label(
    source: Source, out: Location, display: Display, *, resume: bool = False
) -> tuple[int, int]:
    """Returns the number of rows, and of unsolved ones."""
    from opf_ray.distributed.pool import LabelerPool
    from opf_ray.distributed.session import connect

    parent, name = Folder.of_file(out)
    single = is_table_path(out)
    folder = parent / (f"{name}.parts" if single else name)
    if single and parent.has(name):
        raise InputError(f"{parent / name} already exists; choose another --out")
    if folder.names() and not resume:
        raise InputError(
            f"{folder} is not empty; add --resume to continue, or choose another --out"
        )
    total, digest = source.survey()
    grid, config = source.grid, source.config
    with folder.lock():
        for part in folder.names()[:1]:
            if (
                datasets.describe(datasets.read_part(folder, part), grid, folder).get("source")
                != digest
            ):
                raise InputError(
                    f"{folder} holds labels of other loads or options; choose another --out"
                )
        with (
            connect(config.address) as cluster,
            LabelerPool(cluster, grid, config) as pool,
            display.bar("labeling", total) as advance,
        ):
            parts, unsolved = write_shards(source, pool, folder, digest, advance)
        if single:
            write_tables(out, (datasets.read_part(folder, part) for part in parts))
    if single:
        folder.delete()
    return total, unsolved


def write_shards(
    source: Source, pool: "LabelerPool", folder: Folder, digest: str, advance: Advance
) -> tuple[list[str], int]:
    """Holds only as many shards as keep the pool busy, whatever the total."""
    existing, parts = set(folder.names()), []
    labeling: deque[tuple[str, Future[Labels], pa.Table | None]] = deque()
    writing: deque[Future[int]] = deque()
    first_row = unsolved = 0
    about: dict[str, Any] = {"labeler": source.config.labeler, "source": digest}

    def write(name: str, labels: Labels, passed: pa.Table | None) -> int:
        datasets.write_part(folder, name, datasets.to_table(source.grid, labels, passed, **about))
        return int((~labels.is_solved).sum())

    def hand_over_oldest() -> None:
        nonlocal unsolved
        name, future, passed = labeling.popleft()
        writing.append(writers.submit(write, name, future.result(), passed))
        while writing and (writing[0].done() or len(writing) > WRITERS):
            unsolved += writing.popleft().result()

    with ThreadPoolExecutor(WRITERS) as writers:
        for index, (loads, passed) in enumerate(source.shards()):
            parts.append(name := datasets.part_name(index))
            if name in existing:
                unsolved += datasets.read_part(folder, name)["cost"].null_count
                advance(len(loads))
            else:
                labeling.append((name, pool.submit(loads, first_row, advance), passed))
            first_row += len(loads)
            while labeling and (
                labeling[0][1].done() or (len(labeling) - 2) * SHARD_ROWS > pool.rows_to_keep_busy
            ):
                hand_over_oldest()
        while labeling:
            hand_over_oldest()
    return parts, unsolved + sum(future.result() for future in writing)
