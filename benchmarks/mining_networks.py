"""Mining against sampling with as many labels, for the networks in the examples.

python benchmarks/mining_networks.py [GRID ...]
"""

import sys
from pathlib import Path

import numpy as np

from opf_ray import Solver
from opf_ray.learning.factories import Factory
from opf_ray.learning.miner import Miner

from mining import Contest, Sampler
from timing import use_one_thread

EXAMPLE = Path(__file__).parents[1] / "examples" / "graph_network.py"
COUNTS = "initial_samples", "mined_per_round", "rounds", "steps", "final_steps"
# With case57's budget, a network on case118 never fits its 189 inputs, mined or not.
BUDGETS = {"case57": (400, 200, 3, 300, 600), "case118": (2000, 500, 2, 600, 1200)}


def compare(name: str, network: str) -> None:
    budget = dict(zip(COUNTS, BUDGETS.get(name, BUDGETS["case118"]), strict=True))
    budget |= {"validation_samples": 200, "sampled_per_round": 0}
    ratios = []
    for seed in range(3):
        contest = Contest(name, seed, Factory.of(f"{EXAMPLE}:{network}"), **budget)
        contest.tops_up, grid = True, contest.grid
        mined = contest.train(Miner(grid, contest.config))
        ours, theirs = contest.judge(mined), contest.judge(contest.train(Sampler(contest)))
        ratios.append(ours[:2].max() / theirs[:2].max())
        answers = Solver(grid, mined[-1].model, 1).solve(contest.fresh.loads * grid.input_unit)
        print(
            f"{name}, {network}, seed {seed}, mined / sampled: worst {ours[:2].max():.3g} / "
            f"{theirs[:2].max():.3g} MW, mean {ours[3]:.3g} / {theirs[3]:.3g} MW; {answers}",
            flush=True,
        )
    print(f"{name}, {network}: {np.exp(np.log(ratios).mean()):.2f} of the worst", flush=True)


if __name__ == "__main__":
    use_one_thread()
    for each in sys.argv[1:] or ["case57", "case118"]:
        for function in ("mlp", "make"):
            compare(each, function)
