"""A solver that is trained with controls and reserves, against the untrained one on one core.

python benchmarks/trained_controls.py RUN [GRID]      (trains into RUN, unless it is there)
"""

import sys
from pathlib import Path

import numpy as np

from opf_ray import Solver, train
from opf_ray.learning.sampling import sample

from controls_rival import all_controls, three_reserves
from timing import in_turns, use_one_core

ROWS = 4000


def compare(run: str, name: str = "pglib_opf_case118_ieee") -> None:
    untrained = Solver.exact(name, threads=1)
    tables = {"controls": all_controls(untrained.grid), "reserves": three_reserves(untrained)}
    if not Path(run).exists():
        train(name, run, **tables)
    use_one_core()
    trained = Solver.load(run, threads=1)
    grid, random = trained.grid, np.random.default_rng(2026)
    loads = sample(grid, trained._model.box, ROWS, "mixed", random) * grid.base_mva
    exact, ours = untrained.solve(loads, **tables), trained.solve(loads)
    times = in_turns(lambda: untrained.solve(loads, **tables), lambda: trained.solve(loads))
    gap = np.abs(ours.cost / exact.cost - 1)
    print(
        f"{name}: {1e6 * times[1] / ROWS:.0f} µs a row, {times[0] / times[1]:.2f} times untrained; "
        f"{ours} against {exact}; gap {np.nanmean(gap):.4%}, at most {np.nanmax(gap):.4%}"
    )


if __name__ == "__main__":
    compare(*sys.argv[1:])
