"""Secure, soft and linked rows of this checkout against another's, in turns on one core.

python benchmarks/secure_releases.py OTHER_CHECKOUT [GRID:ROWS ...]
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from opf_ray import Solver

from timing import seconds, use_one_core

SECURE = {"secure": "branches", "emergency_rating": 1.5, "emergency_voltage": 0.04}
GRIDS = "pglib_opf_case300_ieee:2", "pglib_opf_case500_goc:4", "pglib_opf_case1354_pegase:1"
OTHERS = {"plain": {}, "soft": {"soft": True}, "linked": {"horizon": 24, "ramp": 0.1}}


def measure(name: str, count: int) -> dict[str, Any]:
    """The nominal load, from which every row starts, is secured first and not counted."""
    use_one_core()
    solver, random = Solver.exact(name, threads=1), np.random.default_rng(2026)
    nominal = solver.grid.nominal * solver.grid.input_unit
    scale = random.uniform(0.85, 1, (count, 1)) * random.uniform(
        0.97, 1.03, (count, len(nominal) // 2)
    )
    solver.solve(nominal[None], **SECURE)
    began = time.perf_counter()
    found = solver.solve(nominal * scale.repeat(2, 1), **SECURE).to_pandas()
    times = {"secure": (time.perf_counter() - began) / count}
    day = {"load_scale": 0.92 + 0.05 * np.sin(np.arange(24) * np.pi / 12)}
    for kind, options in OTHERS.items():
        times[kind] = seconds(lambda options=options: solver.solve(day, **options), 3)
    return {
        "times": times,
        "cost": found.cost.tolist(),
        "insecure": found.insecure_outages.tolist(),
    }


def in_checkout(checkout: str, grid: str) -> dict[str, Any]:
    command = [sys.executable, __file__, "--measure", *grid.split(":")]
    return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": checkout}))


def compare(other: str, grid: str) -> None:
    ours, theirs = (in_checkout(path, grid) for path in (str(Path(__file__).parents[1]), other))
    gains = (f"{kind} {theirs['times'][kind] / own:.2f}" for kind, own in ours["times"].items())
    dearer = np.divide(ours["cost"], theirs["cost"]) - 1
    print(
        f"{grid}: {ours['times']['secure']:.2f} s a secure row; times as fast: {', '.join(gains)}; "
        f"dearer by {[f'{share:.3%}' for share in dearer]}; "
        f"insecure {ours['insecure']} against {theirs['insecure']}",
        flush=True,
    )


if __name__ == "__main__":
    if sys.argv[1] == "--measure":
        print(json.dumps(measure(sys.argv[2], int(sys.argv[3]))))
    else:
        for each in sys.argv[2:] or GRIDS:
            compare(sys.argv[1], each)
