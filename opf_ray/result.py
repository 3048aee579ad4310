"""What `Solver.solve` returns."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import pyarrow as pa

from opf_ray.common.arrays import Floats, Mask
from opf_ray.common.errors import InputError, warn
from opf_ray.common.folder import Folder, Location
from opf_ray.kernels.check import VIOLATION, WORST
from opf_ray.pipeline import answers
from opf_ray.tables.analytics.figures import Figures
from opf_ray.tables.analytics.sensitivities import sensitivities
from opf_ray.tables.analytics.totals import totals_by, totals_by_area, totals_of
from opf_ray.tables.reading.times import usual_step
from opf_ray.tables.writing.answered import AnsweredTable
from opf_ray.tables.writing.output import output_of
from opf_ray.tables.writing.plants import CURTAILED_FOR_LOSSES

if TYPE_CHECKING:
    import pandas as pd


class Result:
    """One answer for each scenario, in the order given. Tables are built only on request."""

    def __init__(
        self, table: AnsweredTable, step_hours: float | None = None, options: tuple[str, ...] = ()
    ) -> None:
        self._options = options
        self._table = table
        self._step_hours = step_hours

    def __len__(self) -> int:
        return len(self._table)

    def __repr__(self) -> str:
        return f"Result({', '.join(f'{n} {status}' for status, n in self.counts.items() if n)})"

    @property
    def status(self) -> np.ndarray:
        """Of each row: feasible, optimal, violated or unsolved."""
        return np.array(answers.STATUSES)[self._table.found.status]

    @property
    def counts(self) -> dict[str, int]:
        """Rows of each status."""
        return self._table.counts

    @property
    def cost(self) -> Floats:
        """Of generation, per hour. Like all figures it is NaN for an unsolved row."""
        return self._table.cost

    @property
    def penalty(self) -> Floats:
        """Per hour, for what gave way; 0 without soft limits, like the next two."""
        return self._table.penalty

    @property
    def shed_mw(self) -> Floats:
        """Load that is not served."""
        return self._table.shed_mw

    @property
    def spilled_mw(self) -> Floats:
        """Fixed injections that are curtailed, and what generators stay under their least P."""
        return self._table.spilled_mw

    @property
    def violation_mw(self) -> Floats:
        """All violations in p.u., summed and multiplied by the base MVA."""
        return (
            self._table.shown(self._table.found.summary)[:, VIOLATION] * self._table.grid.base_mva
        )

    @property
    def max_violation_pu(self) -> Floats:
        """The largest single violation."""
        return self._table.shown(self._table.found.summary)[:, WORST].copy()

    @property
    def outside_range(self) -> Mask:
        """Rows with an input outside the range that the network was trained on."""
        return self._table.found.outside.copy()

    @property
    def repaired(self) -> Mask:
        """Rows whose answer is the network's after a repair."""
        return self._table.found.origin == answers.REPAIRED

    def to_arrow(self) -> pa.Table:
        """The table that the command line writes."""
        return output_of(self._table)

    def to_pandas(self) -> "pd.DataFrame":
        """The same, with the index of the DataFrame that was solved."""
        frame = self.to_arrow().to_pandas()
        index = self._table.scenarios.index
        return frame if index is None else frame.set_axis(index)

    @overload
    def summary(self) -> dict[str, float]: ...

    @overload
    def summary(self, by: str) -> "pd.DataFrame": ...

    def summary(self, by: str | None = None) -> "dict[str, float] | pd.DataFrame":
        """The totals of the study page: rows by status, money, and energy in MWh.

        Sums are over the rows that have a dispatch, and with `outages` over the intact ones. A row
        stands for its `weight_h`; else for `step_hours`, the time column's step, or 1.

        `by` names a column that is no input, such as a weather year. A DataFrame then has the
        totals of each of its values, their mean, and that mean's standard error.
        """
        figures = Figures(self._table)
        if by is not None:
            return totals_by(by, figures.sums_by(by), self._hours_per_row)
        sums = figures.sums(with_flows=True)
        if sums.get("curtailed_for_losses"):
            warn(CURTAILED_FOR_LOSSES)
        return totals_of(sums, self._hours_per_row)

    def areas(self) -> "pd.DataFrame":
        """Each area's load, generation and net export in MWh; with prices, its mean price."""
        hours = self._hours_per_row if self._table.scenarios.weights is None else 1.0
        return totals_by_area(Figures(self._table).sums_by_area(), hours)

    @property
    def _hours_per_row(self) -> float:
        scenarios = self._table.scenarios
        hours = scenarios.timeline.hours if scenarios.timeline else self._step_hours
        return hours or usual_step(scenarios.take(np.flatnonzero(self._table.is_intact))) or 1.0

    def write_report(self, path: Location, *, by: str | None = None) -> None:
        """Write the study page, as `--report` does. It shows prices if they were asked for."""
        from opf_ray.pages.layout import check_page_path
        from opf_ray.pages.study import About, write_study
        from opf_ray.pages.tally import Tally

        check_page_path(path)
        tally = Tally()
        tally.add(Tally.of(self._table, 0.0, 0, is_studied=True, by=by))
        about = About(self._hours_per_row, "", self._options, by)
        write_study(path, self._table.grid, tally, about)

    def sensitivities(self, of: str | Iterable[str], row: int = 0) -> "pd.DataFrame":
        """The power flow's slopes of some output columns, at one scenario's dispatch.

        `of` names voltages, generators' P and Q, or columns of the extra "flows", and each is a row
        of the DataFrame. Its columns, `bus_<id>_p_mw` and `bus_<id>_q_mvar`, are one more MW or
        Mvar fed in at that bus; a column for each control follows. As in `Solver.check`, generators
        hold their voltage, and the slack balances.
        """
        names = [of] if isinstance(of, str) else list(of)
        return sensitivities(self._table.solved_row(row), names)

    def write_to(self, net: Any, row: int = 0) -> None:
        """Put one scenario's inputs and dispatch into the pandapower net, ready for `runpp`."""
        from opf_ray.writers.pandapower_net import write_scenario

        write_scenario(net, self._table.solved_row(row))

    def write_matpower(self, path: Location, row: int = 0) -> None:
        """Write one scenario's own grid as a MATPOWER `.m` file, with its dispatch and voltages."""
        from opf_ray.writers.matpower import case_text

        folder, name = Folder.of_file(path)
        if not name.lower().endswith(".m"):
            raise InputError(f"{Folder(path)}: the name of a MATPOWER file must end in .m")
        folder.write(name, case_text(name[:-2], self._table.solved_row(row)).encode())
