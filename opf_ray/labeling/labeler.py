"""Labels scenarios with an exact solver, and keeps only what the physics confirms."""

from concurrent.futures import Future
from dataclasses import replace

import numpy as np
from scipy import sparse

from opf_ray.common.arrays import Floats, Mask
from opf_ray.grid import Grid
from opf_ray.kernels.check import COST, VIOLATION, WORST
from opf_ray.labeling.builtin import IPOPT, BuiltinSolver
from opf_ray.labeling.labels import Labels, Optimum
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
        return Labels.join([self._label_part(self._solver, part) for part in parts])

    def _label_part(self, solver: BuiltinSolver, loads: Floats) -> Labels:
        solutions = solver.solve(loads, retries=self._retries)
        found = solutions.found
        optima = Optimum(found.state, found.price, found.multiplier)
        outcome = solutions.summary, solutions.is_optimal, solutions.source == IPOPT
        return labels_of(self._grid, loads, optima, *outcome)

    def submit(self, loads: Floats) -> Future[Labels]:
        """The labeler's role in Algorithm 1, played in this process."""
        done: Future[Labels] = Future()
        done.set_result(self.label(loads))
        return done


def labels_of(
    grid: Grid, loads: Floats, optima: Optimum, summary: Floats, is_solved: Mask, to_ipopt: Mask
) -> Labels:
    """Takes over the arrays."""
    state, price, multiplier = optima
    state[~is_solved] = price[~is_solved] = summary[~is_solved] = np.nan
    multiplier[~is_solved] = 0
    cost, violation, worst = summary[:, [COST, VIOLATION, WORST]].T.copy()
    found = state, price, _sparse(multiplier), cost, violation, worst, to_ipopt
    return Labels(np.array(loads), *found, **Labels.no_findings(grid, len(loads)))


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
