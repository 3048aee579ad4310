"""Secure days against their rows, and days with ever more stores. On one core.

python benchmarks/secure_days.py secure [GRID ...]
python benchmarks/secure_days.py stores
python benchmarks/secure_days.py negative
"""

import resource
import sys
import time
from typing import Any

import numpy as np

from opf_ray import Result, Solver, load_grid

from timing import use_one_core

SECURE = {"secure": "branches", "emergency_rating": 1.5, "emergency_voltage": 0.04}


def load_scales(steps: int) -> np.ndarray:
    return 0.85 + 0.12 * np.sin((np.arange(steps) - 9) * np.pi / 12)


def stores_in(solver: Solver, count: int, share: float) -> dict[str, Any]:
    """Together they have that share of the load for two hours."""
    grid, random = solver.grid, np.random.default_rng(0)
    power = share * grid.total_load(grid.nominal) * grid.base_mva / count
    buses = [grid.names.buses[bus] for bus in random.choice(grid.loads.bus, count)]
    sizes = {"power_mw": power, "energy_mwh": power * random.uniform(1, 3, count)}
    return {"bus": buses, "charge_efficiency": random.uniform(0.88, 0.96, count)} | sizes


def timed(solver: Solver, table: dict[str, Any], **options: Any) -> tuple[float, Result]:
    began = time.perf_counter()
    result = solver.solve(table, **options)
    return time.perf_counter() - began, result


def secure(name: str) -> None:
    solver, table = Solver.exact(name, threads=1), {"load_scale": load_scales(24)}
    of_rows, rows = timed(solver, table, **SECURE)
    linked = {"horizon": 24, "ramp": 0.2, "storage": stores_in(solver, 4, 0.04)}
    of_day, day = timed(solver, table, **SECURE, **linked)
    insecure = [int(found.to_pandas().insecure_outages.sum()) for found in (rows, day)]
    print(
        f"{name}: 24 rows {of_rows:.1f} s, the day {of_day:.1f} s: {of_day / of_rows:.2f} times; "
        f"insecure outages {insecure}; {day.counts}; "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB",
        flush=True,
    )


def many_stores() -> None:
    solver, table = Solver.exact("case30", threads=1), {"load_scale": load_scales(24)}
    for count in (10, 30, 100, 300, 1000):
        seconds, day = timed(solver, table, horizon=24, storage=stores_in(solver, count, 0.1))
        print(f"{count} stores: {seconds:.2f} s, {day._table.found.steps[0]} steps, {day.counts}")


def negative_prices() -> None:
    """Two units are paid to run, and can carry the night's load."""
    costs = {"generator": ["gen_1", "gen_2"], "c1": [-5, -3]}
    solver = Solver.exact(load_grid("case30", costs=costs), threads=1)
    table, stores = {"load_scale": load_scales(240) - 0.1}, stores_in(solver, 3, 0.1)
    # Days that stand alone would each begin with emptier stores than the last one left.
    for horizon, lookahead in ((24, 24), (240, None)):
        seconds, found = timed(solver, table, horizon=horizon, lookahead=lookahead, storage=stores)
        print(
            f"horizons of {horizon}: {seconds:.1f} s, cost {found.cost.sum():,.1f}, "
            f"{found._table.found.to_ipopt.sum()} rows went to Ipopt, {found.counts}"
        )


if __name__ == "__main__":
    use_one_core()
    small = Solver.exact("case30")  # loads the kernels
    small.solve({"load_scale": [0.8, 0.9]}, horizon=2, ramp=0.5, **SECURE)
    if sys.argv[1] == "secure":
        for each in sys.argv[2:] or ["pglib_opf_case118_ieee", "pglib_opf_case500_goc"]:
            secure(each)
    else:
        {"stores": many_stores, "negative": negative_prices}[sys.argv[1]]()
