"""What a step of the exact solver costs on large grids, on one core.

python benchmarks/steps.py [--shares] [GRID ...]

The time of a table of fresh, solvable loads over its rows' steps, so idle lanes count.
"""

import sys
from functools import partial
from unittest import mock

import numpy as np

from opf_ray import load_grid
from opf_ray.exact import solver
from opf_ray.exact.solver import InteriorPoint
from opf_ray.learning.sampling import fresh_loads, load_box

import kernel_shares
from timing import in_turns, use_one_core

GRIDS = [f"pglib_opf_case{size}_pegase" for size in (1354, 2869, 9241)]
DRAWN = 64


def main(names: list[str], *, with_shares: bool) -> None:
    works, steps = [], []
    for grid in map(load_grid, names):
        box, exact = load_box(grid, (0.8, 1.2), (0, 1.2)), InteriorPoint(grid)
        loads = fresh_loads(grid, box, DRAWN, np.random.default_rng(1224))
        first = exact.solve(loads, retries=False)
        works.append(partial(exact.solve, loads[first.is_optimal], duals=False, retries=False))
        steps.append(first.found.steps[first.is_optimal])
    each = in_turns(*works) / [own.sum() for own in steps]
    for name, own, seconds in zip(names, steps, each, strict=True):
        print(
            f"{name}: {len(own)} rows of {own.mean():.1f} steps, at most {own.max()}; "
            f"{1e3 * seconds:.3f} ms a step, {seconds / each[0]:.1f} times the first grid's"
        )
    if with_shares:
        with mock.patch.object(solver, "iterate", kernel_shares.clocked_loop()):
            for name, work in zip(names, works, strict=True):
                work()
                shares = kernel_shares.take_shares().items()
                print(f"{name}:", ", ".join(f"{k} {v:.0%}" for k, v in shares if v > 0.005))


if __name__ == "__main__":
    use_one_core()
    given = [word for word in sys.argv[1:] if word != "--shares"]
    main(given or GRIDS, with_shares="--shares" in sys.argv)
