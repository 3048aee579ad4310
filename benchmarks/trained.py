"""Trained solvers on fresh loads: accuracy, steps, and speed against the exact solvers on one core.

python benchmarks/trained.py [--only accuracy|speed] RUN [RUN ...]

The reference is the builtin solver, which `trust.py` holds against Ipopt. A gap counts in either
direction: where a trained answer is cheaper, the reference has ended in a worse local optimum.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from opf_ray import Solver
from opf_ray.inference.model import Box
from opf_ray.labeling.builtin import BuiltinSolver
from opf_ray.labeling.labeler import ExactLabeler
from opf_ray.learning.sampling import fresh_loads, load_box
from opf_ray.storage.datasets import read_dataset
from opf_ray.storage.model_file import find_model

from ridge import Ridge
from timing import in_turns, use_one_core, use_one_thread

BUS_ROWS, IPOPT_BUS_ROWS, MOST_ROWS, LARGE = 800_000, 4000, 2000, 500


def gaps(cost: np.ndarray, optimum: np.ndarray) -> str:
    gap = 100 * (cost / optimum - 1)
    return f"gap {np.abs(gap).mean():.2g}% ({gap.min():+.2g} to {gap.max():+.2g}%)"


class Trial:
    def __init__(self, run: str) -> None:
        self.run, (self.grid, self.model) = Path(run), find_model(run)
        self.trained = Solver(self.grid, self.model, threads=1)
        self.exact = Solver(self.grid, None, threads=1)
        history = pd.read_parquet(self.run / "history.parquet")
        self.spent = history.filter(like="_seconds").sum()
        print(f"{self.grid.names.grid}: {self.spent.round().to_dict()}")

    def solvable(self, box: Box) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Loads in MW, their optimal costs, and the untrained solver's steps."""
        count, random = min(MOST_ROWS, BUS_ROWS // self.grid.n_bus), np.random.default_rng(1220)
        loads = fresh_loads(self.grid, box, count, random) * self.grid.base_mva
        optimum = self.exact.solve(loads)
        rows = optimum.status == "optimal"
        return loads[rows], optimum.cost[rows], optimum._table.found.steps[rows]

    def accuracy(self) -> None:
        grid, solve = self.grid, self.trained.solve
        for name, box in (
            ("30 to 140%", load_box(grid, (0.3, 1.4), (0, 1.2))),
            ("in range", self.model.box),
        ):
            loads, cost, untrained_steps = self.solvable(box)
            found = solve(loads)
            print(f"  {name}: {len(loads)} solvable, {found!r}, {gaps(found.cost, cost)}")
        alone, quick = solve(loads, repair=False, fallback=False), solve(loads, fallback=False)
        print(
            f"  alone: {np.mean(alone.status == 'feasible'):.1%} pass, median violation "
            f"{np.median(alone.violation_mw):.2g} MW, {gaps(alone.cost, cost)}\n"
            f"  repaired {found.repaired.mean():.1%}; without fallback "
            f"{np.mean(quick.status == 'feasible'):.1%} feasible; steps "
            f"{found._table.found.steps.mean():.2f}, untrained {untrained_steps.mean():.1f}"
        )
        if grid.n_bus >= LARGE:
            labels = (
                read_dataset(self.run / name, grid) for name in ("data", "validation.parquet")
            )
            ridge = Ridge(BuiltinSolver(grid), self.model.box, *(part.solved() for part in labels))
            print(f"  steps from ridge regression: {ridge.steps(loads / grid.base_mva).mean():.1f}")

    def speed(self) -> None:
        grid, (loads, cost, untrained_steps) = self.grid, self.solvable(self.model.box)
        few = loads[: max(3, min(30, IPOPT_BUS_ROWS // grid.n_bus))] / grid.base_mva
        works = [partial(solver.solve, loads) for solver in (self.trained, self.exact)]
        if grid.n_bus <= IPOPT_BUS_ROWS:
            works.append(partial(ExactLabeler(grid, "ipopt").label, few))
        fast, slow, *ipopt = in_turns(*works) / [len(loads), len(loads), len(few)][: len(works)]
        found = self.trained.solve(loads)
        steps = found._table.found.steps
        print(
            f"  {len(loads)} rows, {gaps(found.cost, cost)}; {steps.mean():.2f} steps, median "
            f"{np.median(steps):.0f}, at most {steps.max()}; "
            f"untrained {untrained_steps.mean():.1f}\n"
            f"  {1e6 * fast:,.1f} µs a row: {slow / fast:.2f} times the untrained solver, "
            + "".join(f"{t / fast:,.0f} times Ipopt (untrained {t / slow:,.0f}); " for t in ipopt)
            + f"two cores' training is paid after "
            f"{2 * self.spent.sum() / (slow - fast):,.0f} rows",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("runs", nargs="+")
    parser.add_argument("--only", choices=["accuracy", "speed"])
    arguments = parser.parse_args()
    use_one_thread() if arguments.only == "accuracy" else use_one_core()
    for each in arguments.runs:
        trial = Trial(each)
        for part in [arguments.only] if arguments.only else ["accuracy", "speed"]:
            getattr(trial, part)()
