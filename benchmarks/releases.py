"""A trained case118 in this checkout against another, in turns on one core.

python benchmarks/releases.py RUN OTHER_CHECKOUT OTHER_RUN

Each was trained with its own defaults. This checkout also solves with the other's run.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from opf_ray import Solver

from timing import seconds, use_one_core

BATCH, SINGLE_ROWS, TURNS = 8000, 500, 3


def measure(run: str, table: str) -> dict[str, float]:
    """In µs a row, through nothing but the public face."""
    use_one_core()
    solver, frame = Solver.load(run, threads=1), pd.read_parquet(table)
    frame = pd.DataFrame(frame.to_numpy(), columns=list(solver.columns))
    frames = [frame.iloc[[row]] for row in range(SINGLE_ROWS)]
    arrays = np.ascontiguousarray(frame)[:SINGLE_ROWS, None]
    return {
        "batched frame": 1e6 * seconds(lambda: solver.solve(frame), 11) / len(frame),
        "one-row frame": 1e6 * seconds(lambda: [*map(solver.solve, frames)], 1) / SINGLE_ROWS,
        "one-row array": 1e6 * seconds(lambda: [*map(solver.solve, arrays)], 9) / SINGLE_ROWS,
    }


def compare(run: str, other: str, other_run: str) -> None:
    from opf_ray.learning.sampling import fresh_loads
    from opf_ray.storage.model_file import find_model

    grid, model = find_model(run)
    loads = fresh_loads(grid, model.box, BATCH, np.random.default_rng(1224)) * grid.base_mva
    here = str(Path(__file__).parents[1])
    rivals = {"the other": (other, other_run), "this": (here, run), "its run": (here, other_run)}
    found = []
    with tempfile.NamedTemporaryFile(suffix=".parquet") as table:
        pd.DataFrame(loads).rename(columns=str).to_parquet(table.name)
        for name, (checkout, own) in [*rivals.items()] * TURNS:
            command = [sys.executable, __file__, own, table.name]
            said = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": checkout})
            found.append({"µs a row": name, **json.loads(said)})
    print(pd.DataFrame(found).groupby("µs a row", sort=False).median().round(1))


if __name__ == "__main__":
    print(json.dumps(measure(*sys.argv[1:]))) if len(sys.argv) == 3 else compare(*sys.argv[1:])
