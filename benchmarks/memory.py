"""Peak memory of `opf-ray solve` from Parquet to Parquet. Needs 5 GB of disk for case118.

python benchmarks/memory.py RUN
python benchmarks/memory.py --wide    # case9241's columns, with stand-ins for its slow answers
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from opf_ray.exact.control import OPTIMAL
from opf_ray.learning.sampling import fresh_loads
from opf_ray.storage.model_file import find_model
from opf_ray.tables import columns

BLOCK = 10_000
WIDE, WIDE_ROWS = "pglib_opf_case9241_pegase", 1300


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


def solve_wide(rows: str, out: str) -> None:
    """The whole command, but that every row gets the nominal answer."""
    from unittest import mock

    from opf_ray.cli import main as command
    from opf_ray.exact.solver import InteriorPoint

    run = InteriorPoint._run

    def first_for_all(
        self: InteriorPoint, how: Any, start: Any, loads: Any, edits: Any, found: Any, advance: Any
    ) -> None:
        if len(loads) < WIDE_ROWS // 100:
            return run(self, how, start, loads, edits, found, advance)
        found.state[:], found.verdict[:] = self.nominal.state, OPTIMAL

    Path(out + ".csv").write_text("load_scale\n" + "1\n" * int(rows))
    with mock.patch.object(InteriorPoint, "_run", first_for_all):
        sys.exit(command(["solve", WIDE, out + ".csv", "--out", out]))


def compare_wide() -> None:
    peaks = []
    for rows in (WIDE_ROWS, 10 * WIDE_ROWS):
        with tempfile.TemporaryDirectory() as scratch:
            out = Path(scratch, "out.parquet")
            solving = subprocess.Popen([sys.executable, __file__, "--wide", str(rows), out])
            _, status, usage = os.wait4(solving.pid, 0)
            if status:
                sys.exit("solve failed")
            peaks.append(usage.ru_maxrss * 1024 / 1e9)
            print(f"{rows:,} rows: {peaks[-1]:.2f} GB", flush=True)
    print(f"ten times the rows take {peaks[1] / peaks[0]:.2f} times the memory")


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["--wide"]:
            compare_wide()
        case ["--wide", count, path]:
            solve_wide(count, path)
        case [run]:
            main(run)
        case arguments:
            write_loads(*arguments)
