"""Horizons on one core: against one Ipopt program, against unlinked rows, and by their length.

python benchmarks/days.py [GRID ...]
python benchmarks/days.py --length [GRID ...]
"""

import sys
import time
import tracemalloc
from functools import partial

import numpy as np

from opf_ray import Grid, Result, Solver
from opf_ray.grid.edits import Edits
from opf_ray.grid.horizons import Horizon
from opf_ray.labeling.builtin import BuiltinSolver
from opf_ray.labeling.horizon_program import HorizonProgram
from opf_ray.tables.reading.stores import with_storage

from timing import in_turns, use_one_core

GRIDS = [f"pglib_opf_case{n}" for n in ("118_ieee", "500_goc", "1354_pegase")]
STEPS, STORES, RAMP, DAYS = 24, 10, 0.1, 3


def stores_of(grid: Grid) -> dict:
    """Four-hour batteries, together a tenth of the load."""
    random = np.random.default_rng(2026)
    buses = grid.names.buses
    power = grid.total_load(grid.nominal) * grid.base_mva * random.uniform(0.005, 0.015, STORES)
    return {
        "bus": random.choice(buses, STORES, replace=False),
        "power_mw": power,
        "energy_mwh": 4 * power,
        "charge_efficiency": 0.95,
        "discharge_efficiency": 0.92,
    }


def profile(grid: Grid, steps: int, seed: int) -> np.ndarray:
    """A daily wave from 80% to 100%, with 2% of noise on each load."""
    wave = 0.9 + 0.1 * np.sin(np.arange(steps) * np.pi / 12 - 2)
    noise = np.random.default_rng(seed).uniform(0.98, 1.02, (steps, len(grid.loads.bus)))
    return grid.nominal * grid.base_mva * wave[:, None] * noise.repeat(2, 1)


def linked(solver: Solver, loads: np.ndarray) -> Result:
    result = solver.solve(loads, horizon=len(loads), ramp=RAMP, storage=stores_of(solver.grid))
    assert result.counts["optimal"] == len(loads) and not result._table.found.to_ipopt.any()
    return result


def by_ipopt(grid: Grid, loads: np.ndarray) -> tuple[float, float]:
    """Seconds and cost: the faster of a flat start and the nominal optimum, the build left out."""
    grid, loads = with_storage(grid, stores_of(grid)), loads / grid.base_mva
    edits, tries = Edits.none(len(loads)), []
    program = HorizonProgram(grid, loads, edits, Horizon.of(grid, loads, edits, 1.0, RAMP, None))
    built = program.build()
    for start in (None, BuiltinSolver(grid).nominal.state[0]):
        began = time.perf_counter()
        if (optimum := program.solve(built, start)) is not None:
            tries.append((time.perf_counter() - began, optimum.total))
    return min(tries)


def speed(name: str) -> None:
    solver = Solver.exact(name, threads=1)
    for day in range(DAYS if solver.grid.n_bus < 1000 else 1):
        loads = profile(solver.grid, STEPS, day)
        result = linked(solver, loads)
        ours, alone = in_turns(
            partial(linked, solver, loads), partial(solver.solve, loads), repeats=5
        )
        theirs, cost = by_ipopt(solver.grid, loads)
        print(
            f"{name}, day {day + 1}: {1e3 * ours:.1f} ms, {result._table.found.steps[0]} steps; "
            f"Ipopt {theirs:.1f} s; {theirs / ours:.0f} times; "
            f"apart by {abs(result.cost.sum() / cost - 1):.0e}; "
            f"{ours / alone:.1f} times unlinked rows",
            flush=True,
        )


def peak_bytes(name: str, loads: np.ndarray) -> int:
    """All that a new solver allocates for the horizon. Kernels allocate nothing themselves."""
    solver = Solver.exact(name, threads=1)
    tracemalloc.start()
    linked(solver, loads)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def length(name: str) -> None:
    solver = Solver.exact(name, threads=1)
    tables = [profile(solver.grid, steps, 0) for steps in (STEPS, 10 * STEPS)]
    steps = [int(linked(solver, loads)._table.found.steps[0]) for loads in tables]
    short, long = in_turns(*(partial(linked, solver, loads) for loads in tables), repeats=5)
    small, large = (peak_bytes(name, loads) for loads in tables)
    print(
        f"{name}: ten times the length takes {long / short:.1f} times the time "
        f"({1e3 * short:.0f} ms at first; Newton steps {steps}) "
        f"and {large / small:.1f} times the memory ({small / 1e6:.0f} MB at first)",
        flush=True,
    )


if __name__ == "__main__":
    use_one_core()
    for grid_name in [word for word in sys.argv[1:] if word != "--length"] or GRIDS:
        (length if "--length" in sys.argv else speed)(grid_name)
