"""The exact solvers that take one scenario at a time: PIPS and Ipopt."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from opf_ray.common.arrays import Floats
from opf_ray.common.interrupts import interruptible
from opf_ray.grid import Grid
from opf_ray.grid.changes import edits_of
from opf_ray.grid.costs import hinge_cost, total_cost
from opf_ray.grid.edited import edited
from opf_ray.grid.edits import Edits, Parameters
from opf_ray.grid.equations import excess, take_penalty
from opf_ray.labeling.labels import Labels, Optimum

if TYPE_CHECKING:
    from opf_ray.labeling.ipopt import IpoptSolver
    from opf_ray.labeling.pips import PipsSolver

LABEL_TOLERANCE = 1e-6  # p.u., on the largest violation


class OneByOne:
    """`solver` is "pandapower", with Ipopt as the second try, or "ipopt"."""

    def __init__(self, grid: Grid, solver: str) -> None:
        self._grid, self._solver = grid, solver

    @cached_property
    def _pips(self) -> "PipsSolver":
        from opf_ray.labeling.pips import PipsSolver

        return PipsSolver(self._grid)

    @cached_property
    def _ipopt(self) -> "IpoptSolver":
        from opf_ray.labeling.ipopt import IpoptSolver

        return IpoptSolver(self._grid)

    def label(self, loads: Floats, edits: Edits | None = None) -> Labels:
        grid, labels = self._grid, Labels.unsolved(self._grid, loads)
        edits = edits_of(grid, loads) if edits is None else edits
        multiplier = np.zeros(labels.multiplier.shape)
        for row in range(len(labels)):
            own = edits.of_rows(np.array([row]))
            # casadi would swallow Ctrl-C.
            if grid.varied or len(own.place):
                interruptible(self._label_edited, own, labels, multiplier, row)
            else:
                interruptible(self._label_row, labels, multiplier, row)
        return replace(labels, multiplier=sparse.csr_array(multiplier))

    def _label_edited(self, edits: Edits, labels: Labels, multiplier: Floats, row: int) -> None:
        """Builds the program of this row's own grid, which takes longer than solving it."""
        grid, loads = self._grid, labels.loads[row]
        at = Parameters.of(grid)
        parameters = edits.applied(at.defaults)[0]
        own, is_dead = edited(grid, parameters), parameters[at.energised] == 0
        demand = grid.demand(loads[None])[0] + parameters[at.fixed_demand]
        must_run = parameters[at.lower][: grid.n_gen][is_dead[grid.generators.bus]]
        if demand[np.tile(is_dead, 2)].any() or must_run.any() or not own.grid.n_gen:
            return
        rows = np.r_[own.buses, grid.n_bus + own.buses]
        posed = replace(own.grid, loads=replace(own.grid.loads, nominal=loads[own.loads]))
        found = OneByOne(posed, self._solver).label(posed.nominal[None])
        labels.to_ipopt[row] = found.to_ipopt[0]
        if found.is_solved[0]:
            labels.state[row] = labels.price[row] = 0
            labels.state[row, own.entries], labels.price[row, rows] = found.state[0], found.price[0]
            known = own.limits >= 0
            multiplier[row, own.limits[known]] = found.multiplier.toarray()[0, known]
            for name in ("cost", "violation", "worst"):
                getattr(labels, name)[row] = getattr(found, name)[0]

    def _label_row(self, labels: Labels, multiplier: Floats, row: int) -> None:
        loads = labels.loads[row]
        if self._solver == "pandapower":
            if self._keep(self._pips.solve(loads), labels, multiplier, row):
                return
            labels.to_ipopt[row] = True
        self._keep(self._ipopt.solve(loads), labels, multiplier, row)

    def _keep(self, optimum: Optimum | None, labels: Labels, multiplier: Floats, row: int) -> bool:
        if optimum is None:
            return False
        grid = self._grid
        violations = np.maximum(excess(grid, labels.loads[row, None], optimum.state[None]), 0)
        penalty = take_penalty(grid, violations[0])
        if not violations.max() <= LABEL_TOLERANCE:
            return False
        labels.state[row], labels.price[row], multiplier[row] = optimum
        generation = optimum.state[grid.in_state.generation]
        labels.cost[row] = (
            total_cost(grid.costs, generation) + hinge_cost(grid, generation) + penalty
        )
        labels.violation[row], labels.worst[row] = violations.sum(), violations.max()
        return True
