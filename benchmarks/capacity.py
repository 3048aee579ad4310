"""`capacity` at 20 buses of RTS-GMLC, beside one `solve` of the same table.

python benchmarks/capacity.py [HOURS [secure]]
"""

import sys
import time
from pathlib import Path

import numpy as np

import opf_ray

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import production_cost as rts

FIRST_OF_JULY = 182 * 24


def main(hours: int, is_secure: bool) -> None:
    case = rts.case | {"gen": rts.case["gen"].copy()}
    case["gen"][:, 9] = 0  # without a commitment, the least powers would exceed the load
    solver = opf_ray.Solver.exact(case)
    table = rts.year[FIRST_OF_JULY : FIRST_OF_JULY + hours] if is_secure else rts.year[:hours]
    options = {"secure": "branches", "emergency_voltage": 0.04} if is_secure else {}
    buses = np.random.default_rng(0).choice(rts.bus["Bus ID"], 20, replace=False)
    solver.capacity(table[:2], load_at=buses[0], **options)
    began = time.perf_counter()
    print(solver.solve(table, **options))
    solved = time.perf_counter()
    print(solver.capacity(table, load_at=buses, **options).to_string())
    seconds = solved - began, time.perf_counter() - solved
    print(
        "solve {:.1f} s, capacity {:.1f} s".format(*seconds),
        f"= {seconds[1] / seconds[0]:.1f} solves",
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else len(rts.year), "secure" in sys.argv)
