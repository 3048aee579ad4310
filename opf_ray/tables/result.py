"""What `Solver.solve` returns."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from opf_ray.common.arrays import Floats, Mask
from opf_ray.common.errors import InputError
from opf_ray.grid import Grid
from opf_ray.inference.engine import COST, OUTSIDE, REPAIRED, VIOLATION, WORST
from opf_ray.tables import columns
from opf_ray.tables.scenarios import Scenarios

if TYPE_CHECKING:
    import pandas as pd


class Result:
    """One answer for each scenario, in the order given. Tables are built only on request."""

    def __init__(
        self, grid: Grid, scenarios: Scenarios, state: Floats, summary: Floats, status: np.ndarray
    ) -> None:
        self._grid, self._scenarios = grid, scenarios
        self._state, self._summary, self._status = state, summary, status

    def __len__(self) -> int:
        return len(self._status)

    def __repr__(self) -> str:
        return f"Result({', '.join(f'{n} {status}' for status, n in self.counts.items() if n)})"

    @property
    def status(self) -> np.ndarray:
        """Of each row: feasible, optimal, violated or unsolved."""
        return np.array(columns.STATUSES)[self._status]

    @property
    def counts(self) -> dict[str, int]:
        """Rows of each status."""
        counts = np.bincount(self._status, minlength=len(columns.STATUSES))
        return dict(zip(columns.STATUSES, counts.tolist(), strict=True))

    @property
    def cost(self) -> Floats:
        return self._summary[:, COST].copy()

    @property
    def violation_mw(self) -> Floats:
        return self._summary[:, VIOLATION] * self._grid.base_mva

    @property
    def max_violation_pu(self) -> Floats:
        return self._summary[:, WORST].copy()

    @property
    def outside_range(self) -> Mask:
        """Rows with an input outside the range that the network was trained on."""
        return self._summary[:, OUTSIDE] > 0

    @property
    def repaired(self) -> Mask:
        """Rows whose answer is the network's after a repair."""
        return self._summary[:, REPAIRED] > 0

    def to_arrow(self) -> pa.Table:
        grid, summary = self._grid, self._summary
        verdict = columns.verdict(grid, self._status, *summary[:, [COST, VIOLATION, WORST]].T)
        dispatch = columns.outputs(grid).to_columns(self._state)
        return columns.after(self._scenarios.passed, verdict | dispatch)

    def to_pandas(self) -> "pd.DataFrame":
        frame = self.to_arrow().to_pandas()
        index = self._scenarios.index
        return frame if index is None else frame.set_axis(index)

    def write_to(self, net: Any, row: int = 0) -> None:
        """Put one scenario's loads and dispatch into the pandapower net, ready for `runpp`."""
        from opf_ray.grid.pandapower_write import write_scenario

        if not np.isfinite(self._state[row]).all():
            raise InputError(f"row {row} is {self.status[row]} and has no dispatch to write")
        grid, outputs = self._grid, columns.outputs(self._grid)
        names = (*columns.inputs(grid).names, *outputs.names)
        values = np.r_[
            self._scenarios.loads_mw[row], self._state[row, outputs.index] * outputs.factor
        ]
        write_scenario(net, grid, dict(zip(names, values, strict=True)))
