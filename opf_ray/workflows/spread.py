"""`solve --address`: workers answer the parts of a table, and the driver joins them in order."""

import base64
import hashlib
import json
from collections import Counter, deque
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from opf_ray.common.arrays import flatten
from opf_ray.common.config import Config
from opf_ray.common.errors import InputError, notes_held_back
from opf_ray.common.folder import Folder, Location
from opf_ray.common.progress import Advance
from opf_ray.distributed.pool import LabelerPool
from opf_ray.distributed.session import connect
from opf_ray.distributed.shards import ShardsRequest, marked
from opf_ray.grid import Grid
from opf_ray.inference.model import Model
from opf_ray.pages.tally import Tally
from opf_ray.solver import Solver
from opf_ray.storage import datasets
from opf_ray.storage.versions import stamp, unstamp
from opf_ray.tables.writing.listings import LISTINGS
from opf_ray.workflows.parts import Answered, Job, Part, Source, warm_up, write_answers

VALUES_PER_PART, VALUES_PER_SECURE_PART = 1_000_000, 50_000  # a part must end within the timeout
COMMITMENT_TIMEOUT = 30 * 86_400  # a rolling series is one part, and may take days
ABOUT, TALLY = "_solve.json", b"opf_ray_tally"


class Worker:
    def __init__(
        self, model: Model | None, without_stores: Grid | None, job: Job, grid: Grid
    ) -> None:
        """`without_stores` is given where a table has added stores to the grid."""
        solver = Solver(without_stores or grid, model, threads=1)
        self.solver = solver if without_stores is None else solver._with_stores(grid)
        self.job = job

    def prepare(self) -> None:
        warm_up(self.solver, self.solver.grid, self.job)


@dataclass(frozen=True)
class _Answer:
    part: Part

    def __call__(self, worker: Worker, index: int) -> tuple[bytes, Counter[str]]:
        table, tally, listings = self.part.answer(worker.solver, worker.job)
        metadata = (table.schema.metadata or {}) | {TALLY: tally.to_json()}
        for name, listed in listings.items():  # in the same file, so that a part is whole or absent
            metadata[f"opf_ray_{name}".encode()] = base64.b64encode(datasets.encode(listed))
        return datasets.encode(table.replace_schema_metadata(metadata)), Counter(rows=len(table))


def solve_on_cluster(
    solver: Solver,
    job: Job,
    source: Source,
    out: Location,
    listings: dict[str, Location],
    config: Config,
    advance: Advance,
    *,
    resume: bool,
) -> Tally:
    is_secure = job.request.is_secure or job.request.commitment is not None  # or else as slow
    parts = partial(source.parts, job, VALUES_PER_SECURE_PART if is_secure else VALUES_PER_PART)
    digest, count = _survey(solver, job, parts())
    if job.request.commitment is not None and config.label_timeout is None:
        config = config.changed(label_timeout=COMMITMENT_TIMEOUT)
    with parts_beside(out, digest, resume=resume) as folder:
        trained = solver._without_storage or solver
        make = partial(Worker, trained._model, None if trained is solver else trained.grid, job)
        with (
            connect(config.address) as cluster,
            LabelerPool(cluster, solver.grid, config, make=make, is_secure=is_secure) as pool,
            marked(folder) as mark,
            notes_held_back(),
        ):
            _answer_all(parts(), pool, folder, mark, advance)
        return write_answers((_read(folder, index) for index in range(count)), out, listings)


@contextmanager
def parts_beside(out: Location, digest: str, *, resume: bool) -> Iterator[Folder]:
    """A folder for finished parts, which is kept if the work is not finished."""
    parent, name = Folder.of_file(out)
    folder = parent / f"{name}.parts"
    if folder.names() and not resume:
        raise InputError(
            f"{folder} is not empty; add --resume to continue, or choose another --out"
        )
    with folder.lock():
        if folder.names() and (
            not folder.has(ABOUT)
            or unstamp(folder.read(ABOUT), "solve", folder)["source"] != digest
        ):
            raise InputError(
                f"{folder} holds answers to other loads or options; choose another --out"
            )
        folder.write(ABOUT, stamp("solve", source=digest).encode())
        yield folder
    folder.delete()


def _read(folder: Folder, index: int) -> Answered:
    table = datasets.read_part(folder, datasets.part_name(index))
    metadata = dict(table.schema.metadata)
    tally, listings = Tally.from_json(metadata.pop(TALLY)), {}
    for name, schema in LISTINGS.items():
        if encoded := metadata.pop(f"opf_ray_{name}".encode(), None):
            listings[name] = pq.read_table(pa.BufferReader(base64.b64decode(encoded))).cast(schema)
    return Answered(table.replace_schema_metadata(metadata or None), tally, listings)


def _survey(solver: Solver, job: Job, parts: Iterator[Part]) -> tuple[str, int]:
    """A digest of what decides the output, and the number of parts. A bad cell shows at once."""
    digest, count = hashlib.sha256(json.dumps([solver.grid.fingerprint, repr(job)]).encode()), 0
    model = (solver._without_storage or solver)._model
    for leaf in (*vars(solver.grid.controls).values(), *(flatten(model).values() if model else ())):
        if leaf is None:
            continue
        digest.update(np.ascontiguousarray(leaf).tobytes())
    for part in parts:
        scenarios, count = part.scenarios, count + 1
        digest.update(
            repr(
                (
                    part.rows,
                    scenarios.grid.varied,
                    not part.first_row and part.outages and part.outages.listed,
                )
            ).encode()
            + scenarios.inputs.tobytes()
        )
        if scenarios.dispatches is not None:
            digest.update(scenarios.dispatches.state.tobytes())
        if scenarios.passed is not None and not part.rows.start:
            digest.update(repr(scenarios.passed.to_pydict()).encode())
    return digest.hexdigest(), count


def _answer_all(
    parts: Iterator[Part], pool: LabelerPool, folder: Folder, mark: str, advance: Advance
) -> None:
    """Holds only as many parts as keep the pool busy."""
    existing, asked = set(folder.names()), deque[tuple[Part, Future[Any]]]()

    def await_oldest() -> None:
        part, future = asked.popleft()
        if future.result()[1]:
            first = part.first_row + 1
            raise RuntimeError(
                f"output rows {first} to {first + len(part.rows) - 1} end every worker"
            )

    for index, part in enumerate(parts):
        if datasets.part_name(index) in existing:
            advance(len(part.rows))
            continue
        request = ShardsRequest(_Answer(part), [index], len(part.rows), folder, mark, advance)
        asked.append((replace(part, outages=None), pool.ask(request)))
        while asked and (asked[0][1].done() or len(asked) > 3 * pool.size + 1):
            await_oldest()
    while asked:
        await_oldest()
