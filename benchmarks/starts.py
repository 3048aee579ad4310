"""What keeps a trained start from taking fewer steps: its labels, its network, or the barrier.

python benchmarks/starts.py RUN [RUN ...]

If rows that were trained on take far fewer steps than the validation rows, labels are lacking. Then
the optimum's own state or multipliers stand in for the predicted ones, at each barrier.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from opf_ray.grid.changes import edits_of
from opf_ray.inference.engine import Engine
from opf_ray.labeling.builtin import BuiltinSolver
from opf_ray.learning.guide import CHOICES
from opf_ray.pipeline.answering import SolveOptions, repair_settings
from opf_ray.storage.datasets import read_dataset
from opf_ray.storage.model_file import find_model

ROWS = 32


def compare(run: str) -> None:
    grid, model = find_model(run)
    exact, guide = BuiltinSolver(grid), model.guide
    engine, steps = Engine(exact, model), {}
    how = repair_settings(SolveOptions(fallback=False), guide.push, guide.damping, True)
    for name in ("data", "validation.parquet"):
        loads = read_dataset(Path(run, name), grid).solved().loads[:ROWS].copy()
        optima, predicted = exact.solve(loads).found, engine.start(loads)[0]
        perfect = exact.start_at(optima, predicted.barrier)
        starts = {
            "predicted": predicted,
            "exact state": predicted._replace(state=perfect.state),
            "exact multipliers": perfect._replace(state=predicted.state),
            "both exact": perfect,
        }
        for kind, start in ({"trained on": predicted} if name == "data" else starts).items():
            for barrier in CHOICES["barrier"]:
                own = start._replace(barrier=np.array([barrier]))
                found = exact.attempt(how, own, loads, edits_of(grid, loads)).found
                steps[kind, barrier] = f"{found.steps.mean():.1f} ({np.median(found.steps):.0f})"
    print(f"{grid.names.grid}: mean (median) steps; untrained {optima.steps.mean():.1f}")
    print(pd.Series(steps).unstack(sort=False), f"\nthe run's barrier is {guide.barrier}")


if __name__ == "__main__":
    for each in sys.argv[1:]:
        compare(each)
