"""What `Solver.solve` returns."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from opf_ray.common.arrays import Floats, Mask
from opf_ray.common.errors import InputError
from opf_ray.inference import answers
from opf_ray.inference.answers import Answers
from opf_ray.kernels.check import COST, VIOLATION, WORST
from opf_ray.tables import columns, reasons
from opf_ray.tables.flows import flow_columns
from opf_ray.tables.scenarios import Scenarios

if TYPE_CHECKING:
    import pandas as pd

EXTRAS = ("prices", "flows", "limits", "origin")


class Result:
    """One answer for each scenario, in the order given. Tables are built only on request."""

    def __init__(self, scenarios: Scenarios, found: Answers, extras: tuple[str, ...] = ()) -> None:
        self._grid, self._scenarios, self._found, self._extras = (
            scenarios.grid,
            scenarios,
            found,
            extras,
        )

    def __len__(self) -> int:
        return len(self._found.status)

    def __repr__(self) -> str:
        return f"Result({', '.join(f'{n} {status}' for status, n in self.counts.items() if n)})"

    @property
    def status(self) -> np.ndarray:
        """Of each row: feasible, optimal, violated or unsolved."""
        return np.array(answers.STATUSES)[self._found.status]

    @property
    def counts(self) -> dict[str, int]:
        """Rows of each status."""
        counts = np.bincount(self._found.status, minlength=len(answers.STATUSES))
        return dict(zip(answers.STATUSES, counts.tolist(), strict=True))

    @property
    def cost(self) -> Floats:
        """Per hour. This and the next two are NaN for an unsolved row."""
        return self._shown(self._found.summary)[:, COST].copy()

    @property
    def violation_mw(self) -> Floats:
        """All violations in p.u., summed and multiplied by the base MVA."""
        return self._shown(self._found.summary)[:, VIOLATION] * self._grid.base_mva

    @property
    def max_violation_pu(self) -> Floats:
        return self._shown(self._found.summary)[:, WORST].copy()

    @property
    def outside_range(self) -> Mask:
        """Rows with an input outside the range that the network was trained on."""
        return self._found.outside.copy()

    @property
    def repaired(self) -> Mask:
        """Rows whose answer is the network's after a repair."""
        return self._found.origin == answers.REPAIRED

    def to_arrow(self) -> pa.Table:
        grid, found, scenarios = self._grid, self._found, self._scenarios
        state, figures = self._shown(found.state), self._shown(found.summary)
        ours = columns.verdict(grid, found.status, *figures[:, [COST, VIOLATION, WORST]].T)
        ours |= columns.outputs(grid).to_columns(state)
        if scenarios.outage is not None:
            ours = {"outage": scenarios.outage} | ours
        if "prices" in self._extras:
            ours |= columns.prices(grid).to_columns(self._prices)
        if "flows" in self._extras:
            ours |= flow_columns(grid, scenarios.per_unit, state)
        if "limits" in self._extras:
            ours["limits"] = pa.array(
                map(reasons.as_text, self._limits), pa.string(), size=len(self)
            )
        if "origin" in self._extras:
            ours["origin"] = pa.array(answers.ORIGINS).take(pa.array(found.origin))
            ours["outside_range"] = pa.array(found.outside)
        return columns.with_index(columns.after(scenarios.passed, ours), scenarios.index_columns)

    def to_pandas(self) -> "pd.DataFrame":
        frame = self.to_arrow().to_pandas()
        index = self._scenarios.index
        return frame if index is None else frame.set_axis(index)

    def write_to(self, net: Any, row: int = 0) -> None:
        """Put one scenario's inputs and dispatch into the pandapower net, ready for `runpp`."""
        from opf_ray.grid.pandapower_write import write_scenario

        state = self._found.state[row]
        if self._found.status[row] == answers.UNSOLVED or not np.isfinite(state).all():
            raise InputError(f"row {row} is {self.status[row]} and has no dispatch to write")
        grid, outputs = self._grid, columns.outputs(self._grid)
        names = (*columns.inputs(grid).names, *outputs.names)
        values = np.r_[self._scenarios.inputs[row], state[outputs.index] * outputs.factor]
        write_scenario(net, grid, dict(zip(names, values, strict=True)))

    def _shown(self, values: Floats) -> Floats:
        unsolved = self._found.status == answers.UNSOLVED
        return np.where(unsolved[:, None], np.nan, values) if unsolved.any() else values

    @property
    def _prices(self) -> Floats:
        """A bus without voltage has none."""
        is_dead = np.tile(self._found.state[:, : self._grid.n_bus] == 0, 2)
        return np.where(is_dead, np.nan, self._shown(self._found.price))

    @cached_property
    def _limits(self) -> list[list[reasons.Limit]]:
        is_answered = self._found.status <= answers.OPTIMAL
        found = reasons.Reasons(self._grid).of_rows(
            self._scenarios.per_unit, self._found.state, is_answered
        )
        return list(found)

    def _main_reasons(self) -> dict[int, str]:
        """Of each unsolved row."""
        rows = np.flatnonzero(self._found.status == answers.UNSOLVED)
        if not len(rows):
            return {}
        loads = self._scenarios.inputs[rows] / self._grid.input_unit
        limits = reasons.Reasons(self._grid).of_rows(loads, self._found.state[rows], rows < 0)
        return dict(zip(rows.tolist(), map(reasons.main_reason, limits), strict=True))
