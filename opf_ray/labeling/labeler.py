"""Labels scenarios with an exact solver, and keeps only what the physics confirms."""

from collections.abc import Iterator
from concurrent.futures import Future
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.grid import Grid
from opf_ray.grid.costs import total_cost
from opf_ray.grid.equations import excess
from opf_ray.labeling.ipopt import IpoptSolver
from opf_ray.labeling.labels import Labels, Optimum

if TYPE_CHECKING:
    from opf_ray.labeling.pips import PipsSolver

LABEL_TOLERANCE = 1e-6  # p.u., on the largest violation


class ExactLabeler:
    """`solver` is "pandapower", with Ipopt as the second try, or "ipopt"."""

    def __init__(self, grid: Grid, solver: str) -> None:
        self._grid = grid
        self._pips: PipsSolver | None = None
        if solver == "pandapower":
            from opf_ray.labeling import pips

            self._pips = pips.PipsSolver(grid)

    @cached_property
    def _ipopt(self) -> IpoptSolver:
        return IpoptSolver(self._grid)

    def label(self, loads: Floats, starts: Floats | None = None) -> Labels:
        grid = self._grid
        labels = Labels.unsolved(grid, loads)
        for row, scenario in enumerate(labels.loads):
            for optimum in self._tries(scenario, None if starts is None else starts[row]):
                if optimum is None:
                    continue
                violations = np.maximum(excess(grid, scenario[None], optimum.state[None]), 0)
                if violations.max() <= LABEL_TOLERANCE:
                    labels.state[row], labels.price[row] = optimum
                    labels.cost[row] = total_cost(grid.costs, optimum.state[2 * grid.n_bus :])
                    labels.violation[row], labels.worst[row] = violations.sum(), violations.max()
                    break
        return labels

    def submit(self, loads: Floats) -> Future[Labels]:
        """The labeler's role in Algorithm 1, played in this process."""
        done: Future[Labels] = Future()
        done.set_result(self.label(loads))
        return done

    def _tries(self, loads: Floats, start: Floats | None) -> Iterator[Optimum | None]:
        if self._pips is not None:
            yield self._pips.solve(loads)
        yield self._ipopt.solve(loads, start)


def nominal_optimum(grid: Grid) -> Labels:
    """One row: the optimum at nominal load, by Ipopt."""
    return ExactLabeler(grid, "ipopt").label(grid.loads.nominal[None])
