"""`capacity --address`: each bus is a part, which a worker searches."""

import hashlib
from collections import Counter
from functools import partial

import pyarrow as pa

from opf_ray.capacity.base import Base
from opf_ray.capacity.question import Question
from opf_ray.capacity.table import capacity_table
from opf_ray.common.config import Config
from opf_ray.common.folder import Location
from opf_ray.common.progress import Advance
from opf_ray.distributed.pool import LabelerPool
from opf_ray.distributed.session import connect
from opf_ray.distributed.shards import ShardsRequest, marked
from opf_ray.grid import Grid
from opf_ray.solver import Solver
from opf_ray.storage import datasets
from opf_ray.tables.writing.writer import write_tables
from opf_ray.workflows.parts import Job, warm_up
from opf_ray.workflows.spread import parts_beside


class Worker:
    def __init__(self, base: Base, question: Question, grid: Grid) -> None:
        self._base, self._question = base, question
        self._solver = Solver(grid, None, threads=1)

    def prepare(self) -> None:
        warm_up(self._solver, self._base.scenarios.grid, Job(self._base.request))

    def search(self, index: int) -> tuple[bytes, Counter[str]]:
        base, question = self._base, self._question.only(index)
        found = self._solver._capacity(base, question, question.sites[0])
        table = capacity_table(base, question, [found])
        return datasets.encode(table), Counter(rows=len(base.numbers))


def capacity_on_cluster(
    grid: Grid,
    base: Base,
    question: Question,
    out: Location,
    config: Config,
    advance: Advance,
    *,
    resume: bool,
) -> pa.Table:
    asked = repr((base.scenarios.grid.fingerprint, base.request, question)).encode()
    digest = hashlib.sha256(asked + base.scenarios.inputs.tobytes() + base.weights.tobytes())
    names = [datasets.part_name(index) for index in range(len(question.sites))]
    rows, make = len(base.numbers), partial(Worker, base, question)
    with parts_beside(out, digest.hexdigest(), resume=resume) as folder:
        existing = set(folder.names())
        missing = [index for index, name in enumerate(names) if name not in existing]
        advance(rows * (len(names) - len(missing)))
        with (
            connect(config.address) as cluster,
            LabelerPool(cluster, grid, config, make=make, is_secure=base.request.is_secure) as pool,
            marked(folder) as mark,
        ):
            searches = (
                ShardsRequest(Worker.search, [index], rows, folder, mark, advance)
                for index in missing
            )
            for index, future in zip(missing, list(map(pool.ask, searches)), strict=True):
                if future.result()[1]:
                    raise RuntimeError(
                        f"the search at {question.sites[index][0]} ends every worker"
                    )
        table = pa.concat_tables(datasets.read_part(folder, name) for name in names)
        write_tables(out, [table])
    return table
