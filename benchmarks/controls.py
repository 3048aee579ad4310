"""Controls, interfaces and reserves against warm Ipopt on the same problem, on one core.

python benchmarks/controls.py [GRID ...]
"""

import sys
import time

import numpy as np

from opf_ray import Solver

from controls_rival import Rival, all_controls, free_taps, interfaces, three_reserves
from timing import seconds, use_one_core

GRIDS = "pglib_opf_case30_ieee", "pglib_opf_case118_ieee", "pglib_opf_case500_goc"
ROWS, RIVAL_ROWS = 256, 12


def compare(name: str) -> None:
    solver, random = Solver.exact(name, threads=1), np.random.default_rng(0)
    grid = solver.grid
    noise = random.uniform(0.95, 1.05, (ROWS, len(grid.loads.bus))).repeat(2, 1)
    loads = grid.nominal * random.uniform(0.85, 1.0, (ROWS, 1)) * noise
    limits = {"constraints": interfaces(solver, 20 if grid.n_bus > 100 else 3)}
    limits["reserves"] = three_reserves(solver)
    studies = {
        "taps": {"controls": free_taps(grid)},
        "taps, shifters and shunts": {"controls": all_controls(grid)},
        "interfaces and reserves": limits,
        "all": {"controls": all_controls(grid)} | limits,
    }
    for study, tables in studies.items():
        ours = solver.solve(loads * grid.base_mva, **tables)
        our_time = seconds(lambda t=tables: solver.solve(loads * grid.base_mva, **t), 2) / ROWS
        rival, began = Rival(grid, **tables), time.perf_counter()
        theirs = np.array([rival.cost(row) for row in loads[:RIVAL_ROWS]])
        their_time = (time.perf_counter() - began) / RIVAL_ROWS
        dearer, steps = ours.cost[:RIVAL_ROWS] / theirs - 1, ours._table.found.steps
        print(
            f"{name}, {study}: {1e6 * our_time:,.0f} µs, {their_time / our_time:.0f} times Ipopt; "
            f"{ours}, {steps.mean():.1f} steps, at most {steps.max()}; dearer by "
            f"{np.nanmin(dearer):.1e} to {np.nanmax(dearer):.1e}; Ipopt failed on "
            f"{np.isnan(theirs).sum()}",
            flush=True,
        )


if __name__ == "__main__":
    use_one_core()
    for each in sys.argv[1:] or GRIDS:
        compare(each)
