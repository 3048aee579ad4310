"""Commitment at its hardest: a secure day of RTS-GMLC, and a day of a grid with 500 buses.

python benchmarks/commitment_large.py secure | large
"""

import resource
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

import opf_ray

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import production_cost as rts


def secure_day() -> tuple[opf_ray.Solver, Any, dict[str, Any]]:
    """With the store of RTS-GMLC, and 3% of the peak of each area as spinning reserve."""
    store = {"bus": 313, "power_mw": 50, "energy_mwh": 150, "charge_efficiency": 0.85}
    day = rts.year.loc["2020-07-06"]
    needed = [0.03 * day[f"area_{area}_load_mw"].max() for area in (1, 2, 3)]
    spin = {"name": ["spin1", "spin2", "spin3"], "direction": "up", "mw": needed, "area": [1, 2, 3]}
    options = {"commit": rts.units, "storage": store, "reserves": spin}
    cables = 10, 51, 89  # nothing survives the loss of one, as its reactor stays
    outages = [f"branch_{k}" for k in range(1, 121) if k not in cables]
    options |= {"secure": outages, "emergency_voltage": 0.04}
    return opf_ray.Solver.exact(rts.case, threads=1), day, options


def large_day() -> tuple[opf_ray.Solver, Any, dict[str, Any]]:
    """All units that are in service. Start costs and least times grow with their size."""
    solver = opf_ray.Solver.exact("pglib_opf_case500_goc", threads=1)
    grid = solver.grid
    size = grid.generators.upper[: grid.n_gen] * grid.base_mva
    hours = np.clip(size // 50, 1, 8)
    units = {"gen": grid.names.generators, "start_cost": 20 * size}
    units |= {"min_up_h": hours, "min_down_h": hours}
    day = {"load_scale": 0.8 + 0.2 * np.sin((np.arange(24) - 10) * np.pi / 12)}
    return solver, day, {"commit": units}


if __name__ == "__main__":
    solver, day, options = secure_day() if "secure" in sys.argv else large_day()
    solver.solve({"load_scale": 1.0})
    began = time.perf_counter(), time.process_time()
    result = solver.solve(day, horizon=24, **options)
    seconds = time.perf_counter() - began[0], time.process_time() - began[1]
    print(solver.grid, result.summary(), sep="\n")
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print("{:.0f} s, of which {:.0f} s on a CPU;".format(*seconds), f"{memory:.2f} GB")
