"""Every single branch outage at nominal load, against Ipopt on a sample of them, on one core.

python benchmarks/outages.py [GRID ...]

Ipopt starts from the intact optimum. The time that its program takes to build is left out.
"""

import sys
import time

import numpy as np

from opf_ray import Solver
from opf_ray.grid.changes import edits_of
from opf_ray.grid.edited import edited
from opf_ray.grid.edits import Parameters
from opf_ray.labeling.ipopt import IpoptSolver

from timing import use_one_core

GRIDS = {
    f"pglib_opf_case{n}": rows
    for n, rows in (("118_ieee", 40), ("500_goc", 12), ("1354_pegase", 6))
}


def by_ipopt(intact: IpoptSolver, own: IpoptSolver) -> float:
    """The seconds of a warm start, with the variables and the balance of the intact grid."""
    assert intact._nominal is not None
    solver, start = own._warm, {"x0": intact._nominal["x"], "lam_x0": intact._nominal["lam_x"]}
    balance = 2 * own._grid.n_bus
    start["lam_g0"] = np.zeros(own._bounds["lbg"].shape[0])
    start["lam_g0"][:balance] = intact._nominal["lam_g"][:balance]
    began = time.perf_counter()
    own._run(solver, own._grid.nominal, **start)
    return time.perf_counter() - began


def compare(name: str) -> None:
    solver, nominal = Solver.exact(name, threads=1), {"load_scale": [1.0] * 4}
    solver.solve(nominal)
    began = time.perf_counter()
    result = solver.solve({"load_scale": 1.0}, outages="branches")
    seconds, scenarios = time.perf_counter() - began, result._table.scenarios
    grid, intact, times = scenarios.grid, IpoptSolver(solver.grid), []
    for row in np.random.default_rng(0).permutation(np.arange(1, len(result))):
        edits = edits_of(grid, scenarios.per_unit[row, None])
        own = edited(grid, edits.applied(Parameters.of(grid).defaults)[0]).grid
        if own.n_state == grid.n_state:  # Ipopt is not given the outages that cut buses off
            times.append(by_ipopt(intact, IpoptSolver(own)))
        if len(times) == GRIDS.get(name, 6):
            break
    each = seconds / len(result)
    print(
        f"{name}: {len(result):,} rows in {seconds:.2f} s ({result.counts['unsolved']} unsolved, "
        f"{result._table.found.to_ipopt.sum()} to Ipopt), {1e3 * each:.2f} ms a row; Ipopt "
        f"{1e3 * np.mean(times):,.0f} ms ({len(times)} rows): {np.mean(times) / each:.0f} times",
        flush=True,
    )


if __name__ == "__main__":
    use_one_core()
    for each in sys.argv[1:] or GRIDS:
        compare(each)
