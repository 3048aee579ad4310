"""Where every row is repaired: mining, sampling and sampling at corners, with as many labels.

python benchmarks/mining_repair.py [GRID ...]
"""

import sys
import time

import numpy as np

from opf_ray.learning.miner import Miner
from opf_ray.learning.sampling import TESTS, fresh_loads, stream

from mining import Contest, Sampler
from timing import use_one_thread

BUDGET = {"initial_samples": 2500, "validation_samples": 300, "rounds": 2, "steps": 800}
BUDGET |= {"mined_per_round": 500, "sampled_per_round": 1000, "final_steps": 2000}
FRESH = 4000


def compare(name: str, seed: int) -> None:
    contest = Contest(name, seed, **BUDGET, generations=0)
    contest.tops_up, grid = True, contest.grid
    loads = fresh_loads(grid, contest.box, FRESH, stream(seed, TESTS))
    loads = loads[contest.exact.solve(loads, duals=False, retries=False).is_optimal]
    ways = {
        "sampling": Sampler(contest),
        "corners": Sampler(contest, at_corners=True),
        "mining": Miner(grid, contest.config),
    }
    for way, miner in ways.items():
        began = time.process_time()
        model = contest.train(miner)[-1].model
        seconds = time.process_time() - began
        steps = contest.steps(model)(loads)
        print(
            f"{name}, seed {seed}, {way}: {np.mean(steps > 2 * np.median(steps)):.1%} of "
            f"{len(loads)} rows take over twice the median of {np.median(steps):g} steps; "
            f"mean {steps.mean():.2f}, most {steps.max()}; {seconds:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    use_one_thread()
    for each in sys.argv[1:] or ["pglib_opf_case300_ieee", "pglib_opf_case500_goc"]:
        compare(each, 0)
