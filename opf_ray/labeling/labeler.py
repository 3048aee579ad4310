"""Labels scenarios with an exact solver, and keeps only what the physics confirms."""

from concurrent.futures import Future
from dataclasses import replace

import numpy as np
from scipy import sparse

from opf_ray.common.arrays import Floats
from opf_ray.grid import Grid
from opf_ray.kernels.check import COST, VIOLATION, WORST
from opf_ray.labeling.builtin import IPOPT, BuiltinSolver
from opf_ray.labeling.labels import Labels
from opf_ray.labeling.one_by_one import OneByOne

MAX_DENSE = 4_000_000  # multipliers that are held at once, before they are made sparse


class ExactLabeler:
    """`solver` is "builtin", "pandapower" or "ipopt". What the first two fail on, Ipopt tries.

    Unless it `retries`, the builtin solver makes one attempt, and calls the rest unsolved.
    """

    def __init__(
        self, grid: Grid, solver: str = "builtin", threads: int = 1, *, retries: bool = True
    ) -> None:
        self._grid, self._retries = grid, retries
        self._solver = (
            BuiltinSolver(grid, threads) if solver == "builtin" else OneByOne(grid, solver)
        )

    def prepare(self) -> None:
        """Build and compile."""
        self.label(
            self._grid.nominal[None].repeat(1 + 3 * isinstance(self._solver, BuiltinSolver), 0)
        )

    def label(self, loads: Floats) -> Labels:
        if isinstance(self._solver, OneByOne):
            return self._solver.label(loads)
        parts = np.array_split(loads, 1 + len(loads) * self._grid.n_limit // MAX_DENSE)
        return Labels.join([_labels(self._solver, part, self._retries) for part in parts])

    def submit(self, loads: Floats) -> Future[Labels]:
        """The labeler's role in Algorithm 1, played in this process."""
        done: Future[Labels] = Future()
        done.set_result(self.label(loads))
        return done


def _labels(solver: BuiltinSolver, loads: Floats, retries: bool) -> Labels:
    solutions = solver.solve(loads, retries=retries)
    found, summary, unsolved = solutions.found, solutions.summary, ~solutions.is_optimal
    found.state[unsolved] = found.price[unsolved] = summary[unsolved] = np.nan
    found.multiplier[unsolved] = 0
    cost, violation, worst = summary[:, [COST, VIOLATION, WORST]].T.copy()
    duals, to_ipopt = (found.price, _sparse(found.multiplier)), solutions.source == IPOPT
    return Labels(np.array(loads), found.state, *duals, cost, violation, worst, to_ipopt)


def _sparse(dense: Floats) -> sparse.csr_array:
    """SciPy's own conversion takes several times as long."""
    flat = np.flatnonzero(dense.ravel() != 0)
    starts = np.searchsorted(flat, np.arange(len(dense) + 1) * dense.shape[1])
    return sparse.csr_array((dense.ravel()[flat], flat % dense.shape[1], starts), dense.shape)


def with_duals(grid: Grid, labels: Labels) -> Labels:
    """Labels without multipliers get those of the builtin solver; their optima stay."""
    rows = np.flatnonzero(labels.lacks_duals)
    if not len(rows):
        return labels
    again, price = ExactLabeler(grid).label(labels.loads[rows]), labels.price.copy()
    price[rows] = np.nan_to_num(np.where(again.is_solved[:, None], again.price, price[rows]))
    placed = sparse.csr_array(
        (np.ones(len(rows)), (rows, range(len(rows)))), (len(labels), len(rows))
    )
    return replace(labels, price=price, multiplier=labels.multiplier + placed @ again.multiplier)


def nominal_optimum(grid: Grid, solver: str = "builtin") -> Labels:
    """One row."""
    return ExactLabeler(grid, solver).label(grid.nominal[None])
