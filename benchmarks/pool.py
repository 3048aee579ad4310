"""The labeler pool against plain processes, and the driver's ceiling. Needs about 8 GB.

python benchmarks/pool.py
"""

import multiprocessing
import tempfile
import time
from dataclasses import replace
from functools import cache

import numpy as np
from threadpoolctl import threadpool_limits

from opf_ray import Grid, load_grid
from opf_ray.common.config import LabelConfig
from opf_ray.common.folder import Folder
from opf_ray.distributed import pool as pool_module
from opf_ray.distributed.pool import LabelerPool
from opf_ray.distributed.session import Cluster, connect
from opf_ray.labeling.labeler import ExactLabeler
from opf_ray.labeling.labels import Labels
from opf_ray.learning.sampling import load_box, sample
from opf_ray.workflows.label import Source, write_shards

ROWS = {"pandapower": 80, "ipopt": 700}
CEILING_ROWS = 400_000
PROCESSES, SIMULATED, CORES, TURNS = 2, 64, 1000, 5
SETTLE_SECONDS = 2


@cache
def _labeler(solver: str) -> ExactLabeler:
    threadpool_limits(1)
    return ExactLabeler(load_grid("case118"), solver)


def _label(solver: str, loads: np.ndarray) -> Labels:
    return _labeler(solver).label(loads)


def plain_seconds(solver: str, loads: np.ndarray) -> float:
    with multiprocessing.get_context("spawn").Pool(PROCESSES, _label, (solver, loads[:2])) as pool:
        pool.starmap(_label, [(solver, loads[k : k + 1]) for k in range(8)], 1)
        time.sleep(SETTLE_SECONDS)
        began = time.perf_counter()
        pool.starmap(_label, [(solver, part) for part in np.array_split(loads, 80)], 1)
        return time.perf_counter() - began


def warm_up(pool: LabelerPool, loads: np.ndarray, size: int) -> None:
    while pool.running < size:
        pool.submit(loads).result()
        time.sleep(0.2)
    pool.submit(loads).result()
    time.sleep(SETTLE_SECONDS)


def pool_seconds(cluster: Cluster, grid: Grid, solver: str, loads: np.ndarray) -> float:
    with LabelerPool(cluster, grid, LabelConfig(labeler=solver, labelers=PROCESSES)) as pool:
        warm_up(pool, loads[:8], PROCESSES)
        began = time.perf_counter()
        pool.submit(loads).result()
        return time.perf_counter() - began


class Simulated:
    """Answers at once with labels of the true size, so that only the driver limits the pace."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    def label(self, loads: np.ndarray) -> Labels:
        labels = Labels.unsolved(self._grid, loads)
        filled = {name: np.ones_like(getattr(labels, name)) for name in ("state", "price", "cost")}
        return replace(labels, **filled)


class FixedChunks(LabelerPool):
    """Hands out chunks of the length that real solves on `CORES` cores would get."""

    real_seconds = 1.0
    seconds_per_row = property(lambda self: self.real_seconds, lambda self, measured: None)
    _chunk_seconds = CORES / pool_module.CHUNKS_PER_SECOND


def ceiling(
    cluster: Cluster, grid: Grid, loads: np.ndarray, solve_seconds: dict[str, float]
) -> None:
    config = LabelConfig(labeler="ipopt", labelers=SIMULATED, resource_timeout=900)
    with FixedChunks(cluster, grid, config, make=Simulated, cpus=0) as pool:
        warm_up(pool, loads, SIMULATED)
        for solver, each in solve_seconds.items():
            pool.real_seconds, rows = each, CEILING_ROWS
            with tempfile.TemporaryDirectory() as scratch:
                began, cpu = time.perf_counter(), time.process_time()
                write_shards(
                    Source(grid, config, rows), pool, Folder(scratch), "", lambda count: None
                )
                rate = rows / (time.perf_counter() - began)
                per_cpu = rows / (time.process_time() - cpu)
            print(
                f"ceiling, {solver}: {rate:,.0f} labels/s sampled, dispatched and written, "
                f"enough for {rate * each:,.0f} cores ({per_cpu * each:,.0f} by its CPU time)"
            )


def main() -> None:
    grid = load_grid("case118")
    loads = sample(
        grid, load_box(grid, (0.8, 1.2), (0, 1)), 1000, "mixed", np.random.default_rng(0)
    )
    solve_seconds = {}
    for solver, rows in ROWS.items():
        plain, pooled = np.zeros((2, TURNS))
        for turn in range(TURNS):  # in turns, as a machine's speed drifts
            plain[turn] = plain_seconds(solver, loads[:rows]) / rows
            with connect(None) as cluster:
                pooled[turn] = pool_seconds(cluster, grid, solver, loads[:rows]) / rows
        solve_seconds[solver], shares = PROCESSES * plain.mean(), plain / pooled
        print(
            f"{solver}: {1 / pooled.mean():.1f} labels/s, {plain.sum() / pooled.sum():.0%} of "
            f"plain processes ({shares.min():.0%} to {shares.max():.0%} by turn)"
        )
    with connect(None) as cluster:
        ceiling(cluster, grid, loads, solve_seconds)


if __name__ == "__main__":
    main()
