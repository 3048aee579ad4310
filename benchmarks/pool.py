"""`label` on case118 against plain processes, the driver's memory, and the driver's ceiling.

python benchmarks/pool.py      # needs about 8 GB of disk
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from functools import cache
from typing import Any

import psutil
from threadpoolctl import threadpool_limits

from opf_ray import Grid, load_grid
from opf_ray.common.config import LabelConfig
from opf_ray.common.folder import Folder
from opf_ray.distributed import pool as pool_module
from opf_ray.distributed.pool import LabelerPool
from opf_ray.distributed.session import connect
from opf_ray.labeling.labeler import ExactLabeler
from opf_ray.storage.datasets import part_name
from opf_ray.workflows.label import SHARD_ROWS, Packer, Source, write_shards

ROWS, FEWER_ROWS, CEILING_ROWS = 1_000_000, 100_000, 400_000_000
PROCESSES, SIMULATED, CORES = 2, 8, 1000


@cache
def _tools() -> tuple[Packer, ExactLabeler]:
    threadpool_limits(1)
    grid = load_grid("case118")
    return Packer(Source(grid, LabelConfig(), ROWS), ""), ExactLabeler(grid)


def _write_shard(folder: str, index: int) -> None:
    packer, labeler = _tools()
    Folder(folder).write(part_name(index), packer(labeler, index)[0])


def plain_seconds() -> float:
    with tempfile.TemporaryDirectory() as scratch:
        began = time.perf_counter()
        with multiprocessing.get_context("spawn").Pool(PROCESSES) as pool:
            pool.starmap(_write_shard, [(scratch, k) for k in range(ROWS // SHARD_ROWS)], 5)
        return time.perf_counter() - began


def command(rows: int) -> tuple[float, float]:
    """The seconds of the whole command, Ray's start included, and the driver's peak in GB."""
    with tempfile.TemporaryDirectory() as scratch:
        arguments = ["label", "case118", "--samples", str(rows), "--out", f"{scratch}/labels"]
        began, peak = time.perf_counter(), 0
        driver = subprocess.Popen([sys.executable, "-m", "opf_ray", *arguments])
        while driver.poll() is None:
            peak = max(peak, psutil.Process(driver.pid).memory_info().rss)
            time.sleep(0.1)
        if driver.returncode or len(os.listdir(f"{scratch}/labels")) != rows // SHARD_ROWS:
            sys.exit("label failed")
        return time.perf_counter() - began, peak / 1e9


class Simulated:
    """A labeler that takes no time, on storage that takes none."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    def prepare(self) -> None:
        Folder.write = lambda *_: None


class Instant(Packer):
    def __call__(self, labeler: Any, index: int) -> tuple[bytes, Counter[str]]:
        return b"", Counter(rows=SHARD_ROWS)


class FixedChunks(LabelerPool):
    """Hands out chunks of the length that real labels on `CORES` cores would get."""

    real_seconds = 1.0
    seconds_per_row = property(lambda self: self.real_seconds, lambda self, measured: None)
    _chunk_seconds = CORES / pool_module.CHUNKS_PER_SECOND


def ceiling(each: float) -> None:
    grid, config = load_grid("case118"), LabelConfig(labelers=SIMULATED)
    with (
        connect(None) as cluster,
        FixedChunks(cluster, grid, config, make=Simulated, cpus=0) as pool,
    ):
        pool.real_seconds = each
        for _ in range(2):  # the first starts the labelers
            with tempfile.TemporaryDirectory() as scratch:
                began, packer = time.perf_counter(), Instant(Source(grid, config, CEILING_ROWS), "")
                shards = CEILING_ROWS // SHARD_ROWS
                rows = write_shards(packer, shards, pool, Folder(scratch), lambda _: None)["rows"]
                rate = rows / (time.perf_counter() - began)
    print(f"ceiling: {rate:,.0f} labels a second, enough for {rate * each:,.0f} cores")


def main() -> None:
    plain, (_, few), (pooled, many) = plain_seconds(), command(FEWER_ROWS), command(ROWS)
    print(
        f"{ROWS:,} rows: plain processes {plain:.0f} s, label {pooled:.0f} s "
        f"({plain / pooled:.0%}); the driver peaks at {few:.2f} GB for {FEWER_ROWS:,} rows "
        f"and {many:.2f} GB for all"
    )
    ceiling(PROCESSES * plain / ROWS)


if __name__ == "__main__":
    main()
