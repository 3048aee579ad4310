"""A quick proof that no dispatch survives an outage: not even one chosen for that outage alone.

It is one plain row, where a trial has the intact grid, a copy and the dense system between them.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.exact.control import INFEASIBLE
from opf_ray.exact.solver import COLD, FIRST, InteriorPoint
from opf_ray.exact.trace import traced
from opf_ray.grid import Grid
from opf_ray.grid.edits import Edits, Parameters
from opf_ray.grid.model import Penalties
from opf_ray.kernels.check import VIOLATION
from opf_ray.security.controls import RowControls

LOWEST_VOLTAGE = 1e-3  # p.u.; the solver takes its logarithm
CLEAR = 30  # tolerances of violation, from which a trial would find the same


class Relaxation:
    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        # Soft limits widen what the intact grid may do, and units follow a load's voltage.
        self._holds = grid.penalties == Penalties() and not len(grid.dependence.current)

    @cached_property
    def _exact(self) -> InteriorPoint:
        """Angle limits are not judged after an outage."""
        free = np.full(len(self._grid.branches.rate), np.inf)
        branches = replace(self._grid.branches, angle_min=-free, angle_max=free)
        return InteriorPoint(replace(self._grid, branches=branches))

    @traced(None)
    def rules_out(self, row: RowControls, loads: Floats, outage: int, tolerance: float) -> bool:
        """False says nothing. Only outages that take nothing but branches are tried."""
        if not self._holds or outage in row.model.tripping:
            return False
        exact, edits = self._exact, self._edits(row, outage)
        for how, start in ((FIRST, exact.nominal), (COLD, exact.flat)):
            solutions = exact.attempt(how, start, loads, edits)
            is_infeasible = solutions.found.verdict[0] == INFEASIBLE
            if not (is_infeasible and solutions.summary[0, VIOLATION] > CLEAR * tolerance):
                return False
        return True

    def _edits(self, row: RowControls, outage: int) -> Edits:
        """The emergency limits, and a reference that gives whatever it takes."""
        grid, model, after = self._grid, row.model, row.after(outage)
        at, values = Parameters.of(grid), model.parameters.copy()
        values[at.admittance_scale] = after.circuits_left
        with np.errstate(invalid="ignore"):
            of_ends = after.bounds[: len(grid.ends.rate)] / grid.branches.end_share.T.ravel()
        values[at.rate] = np.nan_to_num(np.fmax(*of_ends.reshape(2, -1)), nan=np.inf, posinf=np.inf)
        lowest, highest = model.band
        values[at.vm_min] = np.minimum(lowest, values[at.vm_min]).clip(LOWEST_VOLTAGE)
        values[at.vm_max] = np.maximum(highest, values[at.vm_max])
        is_reference = np.tile(model.forms & after.is_reference[grid.generators.bus], 2)
        values[at.lower[is_reference]] -= grid.nominal_load
        values[at.upper[is_reference]] += grid.nominal_load
        intact_only = np.r_[grid.further.overloadable, grid.further.headrooms]
        values[at.further_lower[intact_only]] = -np.inf
        values[at.further_upper[intact_only]] = np.inf
        return Edits.of(1, [at.set_to(np.arange(len(values)), values[None])])
