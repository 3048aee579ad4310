"""The builtin solver, with Ipopt for the rows that it cannot settle."""

import threading

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.exact.control import OPTIMAL
from opf_ray.exact.solver import IPOPT, InteriorPoint, Solutions
from opf_ray.grid import Grid
from opf_ray.grid.edits import Edits
from opf_ray.labeling.one_by_one import OneByOne

__all__ = ["IPOPT", "BuiltinSolver"]


class BuiltinSolver(InteriorPoint):
    def __init__(self, grid: Grid, threads: int = 1) -> None:
        super().__init__(grid, threads)
        self._ipopt, self.ipopt_lock = OneByOne(grid, "ipopt"), threading.Lock()

    def retry(self, loads: Floats, edits: Edits, solutions: Solutions, *, was_first: bool) -> None:
        super().retry(loads, edits, solutions, was_first=was_first)
        if self.grid.extensions:  # Ipopt's program does not state them
            return
        found = solutions.found
        for row in np.flatnonzero(self.is_open(solutions)):
            solutions.source[row] = IPOPT
            with self.ipopt_lock:
                try:
                    label = self._ipopt.label(
                        loads[row, None, : self.grid.n_input], edits.of_rows(np.array([row]))
                    )
                except KeyboardInterrupt:  # that solver is still at work
                    self._ipopt = OneByOne(self.grid, "ipopt")
                    raise
            if label.is_solved[0]:
                found.verdict[row], found.state[row] = OPTIMAL, label.state[0]
                solutions.summary[row] = label.cost[0], label.violation[0], label.worst[0]
                if len(found.price):
                    found.price[row] = label.price[0]
                    found.multiplier[row] = label.multiplier.toarray()[0]
