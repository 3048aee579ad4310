"""Solvers trained with `--secure` or `--soft` against the untrained one: fresh loads, one core.

python benchmarks/trained_task.py RUN [RUN ...]

Secure rows end with a screen of all outages. Their costs compare only where both solvers leave the
same outages insecure.
"""

import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from opf_ray import Result, Solver
from opf_ray.learning.sampling import fresh_loads

from timing import use_one_core

SECURE_BUS_ROWS, SOFT_BUS_ROWS, LEAST_ROWS = 25_000, 600_000, 40


def timed(solver: Solver, loads: np.ndarray, **options: Any) -> tuple[Result, float]:
    """After a few rows, which pay for all that is built once."""
    solver.solve(loads[:4], **options)
    began = time.perf_counter()
    result = solver.solve(loads, **options)
    return result, (time.perf_counter() - began) / len(loads)


def gaps(ours: Result, theirs: Result, rows: np.ndarray) -> str:
    gap = 100 * ((ours.cost + ours.penalty) / (theirs.cost + theirs.penalty) - 1)[rows]
    if not len(gap):
        return "no gap"
    return f"gap {np.abs(gap).mean():.2g}% ({gap.min():+.2g} to {gap.max():+.2g}%)"


def of_security(ours: Result, theirs: Result) -> str:
    rows = np.flatnonzero(theirs.status != "unsolved")
    own, other = ([result._table.verdicts.rows[k] for k in rows] for result in (ours, theirs))
    sets = [({*a.insecure}, {*b.insecure}) for a, b in zip(own, other, strict=True)]
    is_same, is_secure = np.array([(a == b, not a) for a, b in sets]).T
    return (
        f"of {len(rows)} rows, {np.mean([a.attempts > 1 for a in own]):.1%} take a further round "
        f"({np.mean([b.attempts > 1 for b in other]):.1%} untrained)\n"
        f"    {is_secure.sum()} secure ({sum(not b for _, b in sets)} untrained), "
        f"{gaps(ours, theirs, rows[is_same & is_secure])}\n"
        f"    {(is_same & ~is_secure).sum()} leave the same outages insecure, "
        f"{gaps(ours, theirs, rows[is_same & ~is_secure])}\n"
        f"    {sum(len(a) > len(b) for a, b in sets)} leave more, "
        f"{sum(len(a) < len(b) for a, b in sets)} fewer"
    )


def of_soft_limits(ours: Result, theirs: Result) -> str:
    gives_way, lines = theirs.status == "violated", []
    for name, rows in (("something gives way", gives_way), ("nothing does", ~gives_way)):
        own, other = (result._table.found.steps[rows] for result in (ours, theirs))
        lines.append(
            f"\n    {rows.sum()} rows where {name}: {own.mean():.1f} steps, at most {own.max()} "
            f"({other.mean():.1f} and {other.max()} untrained), {gaps(ours, theirs, rows)}"
        )
    return "".join(lines)


def compare(run: str) -> None:
    trained = Solver.load(run, threads=1)
    grid, task = trained.grid, trained.grid.task
    count = max(LEAST_ROWS, (SECURE_BUS_ROWS if task.is_secure else SOFT_BUS_ROWS) // grid.n_bus)
    loads = fresh_loads(grid, trained._model.box, count, np.random.default_rng(1220))
    loads *= grid.input_unit
    options = {name: value for name, value in vars(task).items() if isinstance(value, float)}
    listed = {"outage": task.outage_elements} if task.outage_names else task.outage_kind
    exact = Solver.exact(grid, threads=1)
    theirs, slow = timed(exact, loads, secure=listed, **options)
    spent = pd.read_parquet(Path(run, "history.parquet")).filter(like="_seconds").sum().sum()
    print(f"{grid.names.grid}: {1e3 * slow:,.2f} ms a row untrained; training took {spent:.0f} s")
    for name, optimal in (("trained", False), ("--optimal", True)):
        ours, fast = timed(trained, loads, optimal=optimal)
        print(
            f"  {name}: {1e3 * fast:,.2f} ms, {slow / fast:.1f} times; two cores' training is paid "
            f"after {2 * spent / (slow - fast):,.0f} rows; "
            f"{(of_security if task.is_secure else of_soft_limits)(ours, theirs)}",
            flush=True,
        )
    if task.is_secure and len(loads := loads[theirs._table.verdicts.is_secure]):
        slow, fast = timed(exact, loads, secure=listed, **options)[1], timed(trained, loads)[1]
        print(f"  the {len(loads)} secure rows: {1e3 * fast:,.2f} ms, {slow / fast:.1f} times")


if __name__ == "__main__":
    use_one_core()
    for each in sys.argv[1:]:
        compare(each)
