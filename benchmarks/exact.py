"""The builtin labeler against the warm Ipopt labeler, on one core in one run.

python benchmarks/exact.py [--pounce] [GRID ...]

`--pounce` adds the solver of the package pounce-solver, on the program that Ipopt gets.
"""

import sys
import time
from collections.abc import Callable
from unittest import mock

import numpy as np

from opf_ray import Grid, load_grid
from opf_ray.exact import solver
from opf_ray.labeling.builtin import BuiltinSolver
from opf_ray.labeling.labeler import ExactLabeler
from opf_ray.labeling.labels import Labels
from opf_ray.learning.sampling import fresh_loads, load_box

import kernel_shares
from timing import use_one_core

GRIDS = (
    "case118",
    *(
        f"pglib_opf_case{n}"
        for n in ("118_ieee", "300_ieee", "500_goc", "1354_pegase", "2869_pegase")
    ),
)
BUS_ROWS = 250_000  # rows for the builtin solver, times buses
IPOPT_SECONDS, IPOPT_ROWS = 8, 3  # Ipopt gets the first of the same rows, for at least this much


def draw(grid: Grid, labeler: ExactLabeler) -> dict[str, np.ndarray]:
    """Solvable loads of the default range, and unsolvable ones from there upward."""
    count, random = max(64, BUS_ROWS // grid.n_bus), np.random.default_rng(2026)
    loads = fresh_loads(grid, load_box(grid, (0.8, 1.2), (0, 1.2)), count, random)
    solved = labeler.label(loads).is_solved
    unsolvable, scale = loads[~solved], 1.0
    while len(unsolvable) < count // 4:
        scale *= 1.15
        more = scale * loads[: count // 4]
        unsolvable = np.vstack([unsolvable, more[~labeler.label(more).is_solved]])
    return {"solvable": loads[solved], "unsolvable": random.permutation(unsolvable)}


def timed(label: Callable[[np.ndarray], Labels], loads: np.ndarray) -> tuple[Labels, float]:
    began = time.perf_counter()
    return label(loads), time.perf_counter() - began


def by_ipopt(ipopt: ExactLabeler, loads: np.ndarray) -> tuple[Labels, float]:
    runs: list[tuple[Labels, float]] = []
    for row in loads:
        runs.append(timed(ipopt.label, row[None]))
        if len(runs) >= IPOPT_ROWS and sum(took for _, took in runs) > IPOPT_SECONDS:
            break
    return Labels.join([labels for labels, _ in runs]), np.mean([took for _, took in runs])


def compare(grid: Grid, loop: Callable[..., int], *, with_pounce: bool) -> None:
    builtin, ipopt = ExactLabeler(grid), ExactLabeler(grid, "ipopt")
    sets = draw(grid, builtin)
    ipopt.label(np.stack([loads[-1] for loads in sets.values()]))  # builds all its solvers
    for kind, loads in sets.items():
        ours, before = timed(builtin.label, loads)
        theirs, slow = by_ipopt(ipopt, loads)
        fast = (before + timed(builtin.label, loads)[1]) / 2 / len(loads)  # the machine drifts
        same = ours[: len(theirs)]
        costlier = np.nanmax(np.r_[same.cost / theirs.cost - 1, -np.inf])
        print(
            f"{grid.names.grid}, {kind}: Ipopt {1e3 * slow:,.1f} ms ({len(theirs)} rows), builtin "
            f"{1e3 * fast:.3f} ms ({len(loads)} rows, {ours.to_ipopt.sum()} to Ipopt): "
            f"{slow / fast:.0f} times; {(same.is_solved != theirs.is_solved).sum()} verdicts "
            f"differ; costlier by at most {costlier:.0e}",
            flush=True,
        )
    if with_pounce:
        import pounce_rival

        print(f"  pounce: {pounce_rival.measure(grid, sets['solvable'][:IPOPT_ROWS])}", flush=True)
    clocked = BuiltinSolver(grid)
    with mock.patch.object(solver, "iterate", loop):
        steps = clocked.solve(sets["solvable"]).found.steps.mean()
    shares = ", ".join(f"{k} {v:.0%}" for k, v in kernel_shares.take_shares().items() if v > 0.005)
    print(f"  {steps:.1f} steps; {shares}", flush=True)


def main(arguments: list[str]) -> None:
    use_one_core()
    loop = kernel_shares.clocked_loop()
    for name in [word for word in arguments if word != "--pounce"] or GRIDS:
        compare(load_grid(name), loop, with_pounce="--pounce" in arguments)


if __name__ == "__main__":
    main(sys.argv[1:])
