"""Peak memory of `opf-ray solve` from Parquet to Parquet. Needs 5 GB of disk for case118.

python benchmarks/memory.py RUN
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from opf_ray.learning.sampling import fresh_loads
from opf_ray.storage.model_file import find_model
from opf_ray.tables import columns

BLOCK = 10_000


def write_loads(run: str, path: str, rows: str) -> None:
    """In one row group, which is the hardest layout to stream."""
    (grid, model), random = find_model(run), np.random.default_rng(0)
    blocks = (fresh_loads(grid, model.box, BLOCK, random) for _ in range(int(rows) // BLOCK))
    table = pa.concat_tables(pa.table(columns.inputs(grid).to_columns(loads)) for loads in blocks)
    pq.write_table(table, path, row_group_size=len(table))


def main(run: str) -> None:
    for rows in (10_000, 1_000_000):
        with tempfile.TemporaryDirectory() as scratch:
            loads, out = Path(scratch, "loads.parquet"), Path(scratch, "out.parquet")
            # In a process of its own, because a child's peak memory starts from its parent's.
            subprocess.run([sys.executable, __file__, run, loads, str(rows)], check=True)
            began = time.perf_counter()
            solving = subprocess.Popen(
                [sys.executable, "-m", "opf_ray", "solve", run, loads, "--out", out]
            )
            _, status, usage = os.wait4(solving.pid, 0)
            if status or pq.read_metadata(out).num_rows != rows:
                sys.exit("solve failed")
            print(
                f"{rows:,} rows: {usage.ru_maxrss * 1024 / 1e9:.2f} GB, "
                f"{time.perf_counter() - began:.0f} s"
            )


if __name__ == "__main__":
    (main if len(sys.argv) == 2 else write_loads)(*sys.argv[1:])
