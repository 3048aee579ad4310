"""Solvers that were trained with `--secure`, against the untrained one, on fresh loads and one core.

python benchmarks/trained_secure.py RUN [RUN ...]

Both end with a screen of all outages. Costs compare only where both leave the same outages insecure.
"""

import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from opf_ray import Solver
from opf_ray.learning.sampling import fresh_loads

from timing import use_one_core

BUS_ROWS, LEAST_ROWS = 25_000, 30


def timed(solver: Solver, loads: np.ndarray, **options: Any) -> tuple[Any, float]:
    """Without the first row's cost, which holds all that is built once."""
    solver.solve(loads[:1], **options)
    began = time.perf_counter()
    result = solver.solve(loads, **options)
    return result, (time.perf_counter() - began) / len(loads)


def compare(run: str) -> None:
    trained = Solver.load(run, threads=1)
    grid, task = trained.grid, trained.grid.task
    count, random = max(LEAST_ROWS, BUS_ROWS // grid.n_bus), np.random.default_rng(1220)
    loads = fresh_loads(grid, trained._model.box, count, random) * grid.input_unit
    limits = {name: getattr(task, name) for name in ("emergency_rating", "emergency_voltage")}
    theirs, slow = timed(Solver.exact(grid, threads=1), loads, secure=task.outage_kind, **limits)
    ours, fast = timed(trained, loads)
    proven, with_trials = timed(trained, loads, optimal=True)
    spent = pd.read_parquet(Path(run, "history.parquet")).filter(like="_seconds").sum().sum()
    print(
        f"{grid.names.grid}: {1e3 * slow:,.1f} ms a row untrained; training took {spent:.0f} s, "
        f"and on two cores pays from {2 * spent / (slow - fast):,.0f} rows"
    )
    for name, result, seconds in (("trained", ours, fast), ("--optimal", proven, with_trials)):
        rows = np.flatnonzero(theirs.status != "unsolved")
        own, other = ([r._verdicts.rows[k] for k in rows] for r in (result, theirs))
        sets = [({*a.insecure}, {*b.insecure}) for a, b in zip(own, other, strict=True)]
        gap = 100 * np.abs(result.cost / theirs.cost - 1)[rows][[a == b for a, b in sets]]
        print(
            f"  {name}: {1e3 * seconds:,.1f} ms, {slow / seconds:.1f} times; of {len(rows)} rows, "
            f"{np.mean([a.attempts > 1 for a in own]):.1%} take a further round "
            f"({np.mean([b.attempts > 1 for b in other]):.1%} untrained), "
            f"{sum(not a for a, _ in sets)} are secure ({sum(not b for _, b in sets)} untrained); "
            f"{sum(len(a) > len(b) for a, b in sets)} leave more outages insecure, "
            f"{sum(len(a) < len(b) for a, b in sets)} fewer, {len(gap)} the same ones: "
            f"gap {gap.mean():.2g}% (worst {gap.max():.2g}%)",
            flush=True,
        )


if __name__ == "__main__":
    use_one_core()
    for each in sys.argv[1:]:
        compare(each)
