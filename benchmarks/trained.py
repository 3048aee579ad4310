"""Trained solvers on fresh loads: accuracy, and speed against the exact solvers, on one core.

python benchmarks/trained.py RUN [RUN ...]

The reference is the builtin solver, which `trust.py` holds against Ipopt.
"""

import json
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from opf_ray import Solver
from opf_ray.labeling.labeler import ExactLabeler
from opf_ray.learning.sampling import fresh_loads, load_box
from opf_ray.storage.model_file import find_model

from timing import seconds, use_one_core

BUS_ROWS, IPOPT_BUS_ROWS = 300_000, 4000


def gaps(cost: np.ndarray, optimum: np.ndarray) -> str:
    gap = 100 * np.abs(cost / optimum - 1)
    return f"gap {np.mean(gap):.2g}% (worst {np.max(gap):.2g}%)"


def main(run: str) -> None:
    (grid, model), random = find_model(run), np.random.default_rng(1220)
    trained, exact = Solver(grid, model, threads=1), Solver(grid, None, threads=1)
    count, history = (
        min(2000, BUS_ROWS // grid.n_bus),
        pd.read_parquet(Path(run, "history.parquet")),
    )
    spent = history.filter(like="_seconds").sum()
    audit = json.loads(Path(run, "run.json").read_text()).get("audit")
    print(f"{grid.names.grid}: {spent.round().to_dict()}; audit {audit}")
    for name, box in (
        ("30 to 140%", load_box(grid, (0.3, 1.4), (0, 1.2))),
        ("in range", model.box),
    ):
        loads = fresh_loads(grid, box, count, random) * grid.base_mva
        optimum = exact.solve(loads)
        solvable = optimum.status == "optimal"
        loads, cost = loads[solvable], optimum.cost[solvable]
        found = trained.solve(loads)
        print(f"  {name}: {len(loads)} solvable, {found!r}, {gaps(found.cost, cost)}")
    alone = trained.solve(loads, repair=False, fallback=False)
    print(
        f"  alone: {np.mean(alone.status == 'feasible'):.1%} pass, median violation "
        f"{np.median(alone.violation_mw):.2g} MW, {gaps(alone.cost, cost)}\n"
        f"  repaired {found.repaired.mean():.1%}; without fallback "
        f"{np.mean(trained.solve(loads, fallback=False).status == 'feasible'):.1%} feasible; steps "
        f"{found._found.steps.mean():.1f} against {optimum._found.steps[solvable].mean():.1f}"
    )
    fast, slow = (seconds(partial(own.solve, loads), 3) / len(loads) for own in (trained, exact))
    few = loads[: max(3, min(30, IPOPT_BUS_ROWS // grid.n_bus))] / grid.base_mva
    ipopt = seconds(partial(ExactLabeler(grid, "ipopt").label, few), 1) / len(few)
    print(
        f"  {1e6 * fast:,.1f} µs a row: {slow / fast:.1f} times the untrained solver, "
        f"{ipopt / fast:,.0f} times Ipopt; two cores' training is paid after "
        f"{2 * spent.sum() / (slow - fast):,.0f} rows",
        flush=True,
    )


if __name__ == "__main__":
    use_one_core()
    for each in sys.argv[1:]:
        main(each)
