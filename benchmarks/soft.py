"""Soft limits, on one core: speed against Ipopt and against plain rows, and that no row is blank.

python benchmarks/soft.py [GRID ...]    # speed
python benchmarks/soft.py --coverage    # from 10% to 300% of the load, and under every outage
"""

import sys
import time

import numpy as np

from opf_ray import Grid, Result, Solver, load_grid
from opf_ray.grid.edited import edited
from opf_ray.grid.edits import Edits, Parameters
from opf_ray.grid.relief import Relaxed, SoftPrices
from opf_ray.labeling.ipopt import WARM, IpoptSolver
from opf_ray.learning.sampling import fresh_loads, load_box

from timing import in_turns, use_one_core

TIMED = [f"pglib_opf_case{n}" for n in ("118_ieee", "500_goc", "1354_pegase")]
OTHERS = [
    "case30",
    "case57",
    "case118",
    *(f"pglib_opf_case{n}" for n in ("39_epri", "162_ieee_dtc", "300_ieee")),
]
SIMBENCH = "1-MV-rural--0-sw"
BUS_ROWS, IPOPT_ROWS = 120_000, 6


def loads_of(grid: Grid, low: float, high: float, count: int) -> np.ndarray:
    box = load_box(grid, (low, high), (0, 1.2))
    return fresh_loads(grid, box, count, np.random.default_rng(2026)) * grid.base_mva


def by_ipopt(grid: Grid, loads: np.ndarray) -> tuple[float, np.ndarray]:
    """Seconds a row and the optima: the faster of a warm and a flat start, the build left out."""
    relaxed = Relaxed(grid, SoftPrices(soft=True).per_unit(grid))
    nominal, defaults, seconds, costs = (
        IpoptSolver(relaxed.grid)._nominal,
        Parameters.of(relaxed.grid).defaults,
        [],
        [],
    )
    for row in loads / grid.base_mva:
        parameters = relaxed.edits(row[None], Edits.none(1)).applied(defaults)[0]
        ipopt = IpoptSolver(edited(relaxed.grid, parameters).grid, solves_nominal=False)
        ipopt._nominal, warm = (
            nominal,
            ipopt._build(
                WARM | {"max_iter": 500, "expect_infeasible_problem": "no"}, like=ipopt._cold
            ),
        )
        tries = []
        for own, start in (
            (warm, {"x0": nominal["x"], "lam_x0": nominal["lam_x"], "lam_g0": nominal["lam_g"]}),
            (ipopt._cold, {"x0": ipopt._flat}),
        ):
            began = time.perf_counter()
            if ipopt._run(own, row, **start) is not None:
                tries.append((time.perf_counter() - began, own.stats()["iterations"]["obj"][-1]))
        seconds.append(min(tries)[0])
        costs.append(min(tries)[1])
    return float(np.mean(seconds)), np.array(costs)


def speed(name: str) -> None:
    grid = load_grid(name)
    solver, count = Solver.exact(grid, threads=1), BUS_ROWS // grid.n_bus
    usual = loads_of(grid, 0.8, 1.2, 2 * count)
    usual = usual[solver.solve(usual, soft=True).status == "optimal"]
    heavy = loads_of(grid, 1.0, 1.6, 2 * count)
    heavy = heavy[solver.solve(heavy, soft=True).status == "violated"]
    plain, same, soft = in_turns(
        lambda: solver.solve(usual),
        lambda: solver.solve(usual, soft=True),
        lambda: solver.solve(heavy, soft=True),
        repeats=5,
    )
    slow, theirs = by_ipopt(grid, heavy[:IPOPT_ROWS])
    ours = solver.solve(heavy, soft=True)
    apart = np.nanmax(np.abs((ours.cost + ours.penalty)[:IPOPT_ROWS] / theirs - 1))
    print(
        f"{name}: something gives way in {len(heavy)} rows: {1e3 * soft / len(heavy):.2f} ms, "
        f"{ours._table.found.steps.mean():.1f} steps; Ipopt {1e3 * slow:,.0f} ms; "
        f"{slow / soft * len(heavy):.0f} times; apart by {apart:.0e}. "
        f"Nothing does in {len(usual)} rows: {same / plain:.2f} times a plain row",
        flush=True,
    )


def report(what: str, result: Result) -> None:
    found = result._table.found
    print(
        f"{what}: {result}; {found.to_ipopt.sum()} to Ipopt; at most {found.steps.max()} steps",
        flush=True,
    )


def coverage() -> None:
    import simbench

    net = simbench.get_simbench_net(SIMBENCH)
    for source in (*OTHERS, *TIMED, net):
        solver, name = Solver.exact(source), source if isinstance(source, str) else SIMBENCH
        report(
            f"{name}, 10 to 300%", solver.solve({"load_scale": np.linspace(0.1, 3, 59)}, soft=True)
        )
        report(f"{name}, with noise", solver.solve(loads_of(solver.grid, 0.1, 3, 100), soft=True))
        if name not in OTHERS:
            report(f"{name}, outages", solver.solve({"load_scale": 1}, soft=True, outages="all"))


if __name__ == "__main__":
    if sys.argv[1:] == ["--coverage"]:
        coverage()
    else:
        use_one_core()
        for grid_name in sys.argv[1:] or TIMED:
            speed(grid_name)
