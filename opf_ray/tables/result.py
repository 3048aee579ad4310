"""What `Solver.solve` returns."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from opf_ray.common.arrays import Floats, Mask
from opf_ray.common.errors import InputError, warn
from opf_ray.common.folder import Folder, Location
from opf_ray.grid.changes import edits_of
from opf_ray.grid.edits import Parameters
from opf_ray.grid.model import Penalties
from opf_ray.grid.operation import anywhere, islands_of_rows
from opf_ray.grid.relief import demands
from opf_ray.kernels.check import COST, VIOLATION, WORST
from opf_ray.pipeline import answers
from opf_ray.pipeline.answers import PENALTY, SHARES, SHED, SPILLED, Answers
from opf_ray.pipeline.days import Answered
from opf_ray.pipeline.soft import SoftSolver
from opf_ray.security.verdicts import Verdicts
from opf_ray.tables import columns, reasons
from opf_ray.tables.causes import NO_POINT, Cause, causes
from opf_ray.tables.flows import Flows, flow_columns, flows_of
from opf_ray.tables.link_reasons import binding_links
from opf_ray.tables.plants import CURTAILED_FOR_LOSSES, NO_PLANTS, Plants
from opf_ray.tables.scenarios import Scenarios
from opf_ray.tables.security import SecurityColumns
from opf_ray.tables.times import usual_step
from opf_ray.tables.totals import totals_of
from opf_ray.writers.solved_row import SolvedRow

if TYPE_CHECKING:
    import pandas as pd

EXTRAS = ("prices", "flows", "limits", "origin", "shed", "curtailment")
IDLE, CURTAILED = 1e-6, 1e-3  # p.u.


class Result:
    """One answer for each scenario, in the order given. Tables are built only on request."""

    def __init__(
        self,
        scenarios: Scenarios,
        found: Answers,
        extras: tuple[str, ...],
        penalties: Penalties,
        soft_solver: Callable[[Penalties], SoftSolver],
        linked: Answered | None = None,
        horizon_causes: dict[int, Cause] | None = None,
    ) -> None:
        self._linked, self._horizon_causes = linked, horizon_causes
        self._verdicts: Verdicts | None = None
        self._step_hours: float | None = None
        self._grid, self._scenarios, self._found = scenarios.grid, scenarios, found
        self._extras, self._penalties, self._soft_solver = extras, penalties, soft_solver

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
        """Of generation, per hour. Like all figures it is NaN for an unsolved row."""
        return self._shown(self._found.summary)[:, COST].copy()

    @property
    def penalty(self) -> Floats:
        """Per hour, for what gave way; 0 without soft limits, like the next two."""
        return self._relief(PENALTY)

    @property
    def shed_mw(self) -> Floats:
        """Load that is not served."""
        return self._relief(SHED) * self._grid.base_mva

    @property
    def spilled_mw(self) -> Floats:
        """Fixed injections that are curtailed, and what generators stay under their least P."""
        return self._relief(SPILLED) * self._grid.base_mva

    @property
    def violation_mw(self) -> Floats:
        """All violations in p.u., summed and multiplied by the base MVA."""
        return self._shown(self._found.summary)[:, VIOLATION] * self._grid.base_mva

    @property
    def max_violation_pu(self) -> Floats:
        """The largest single violation."""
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
        """The table that the command line writes."""
        grid, found, scenarios = self._grid, self._found, self._scenarios
        state, figures = self._shown(found.state), self._shown(found.summary)
        ours = columns.verdict(grid, found.status, *figures[:, [COST, VIOLATION, WORST]].T)
        if found.relief.shape[1]:
            ours |= {
                name: columns.numbers(getattr(self, name))
                for name in ("shed_mw", "spilled_mw", "penalty")
            }
        if len(grid.hinges.generator):
            ours |= columns.redispatch(grid, scenarios.per_unit, state)
        if self._verdicts is not None:
            ours |= self._security.columns()
        ours |= columns.outputs(grid).to_columns(state)
        if self._linked is not None:
            ours |= columns.energies(grid).to_columns(self._linked.energy)
        if scenarios.outage is not None:
            ours = {"outage": scenarios.outage} | ours
        if "prices" in self._extras:
            ours |= columns.prices(grid).to_columns(self._prices)
        if "flows" in self._extras:
            ours |= flow_columns(grid, scenarios.per_unit, state)
        if "shed" in self._extras:
            count, names = (
                len(grid.loads.bus),
                tuple(f"{name}_shed_mw" for name in grid.names.loads),
            )
            lost = np.abs(scenarios.inputs[:, : 2 * count : 2] * grid.loads.weight)
            lost *= self._shown(found.relief)[:, SHARES : SHARES + count]
            ours |= columns.Mapping(names, np.arange(count), np.ones(count)).to_columns(lost)
        if "curtailment" in self._extras:
            plants, count = self._plants, len(self._plants.renewable)
            names = tuple(f"{plants.names[k]}_curtailed_mw" for k in plants.renewable)
            ours |= columns.Mapping(
                names, np.arange(count), np.full(count, grid.base_mva)
            ).to_columns(self._curtailed)
        if "limits" in self._extras:
            ours["limits"] = pa.array(self._limit_texts(), pa.string())
        if "origin" in self._extras:
            ours["origin"] = pa.array(answers.ORIGINS).take(pa.array(found.origin))
            ours["outside_range"] = pa.array(found.outside)
        return columns.with_index(columns.after(scenarios.passed, ours), scenarios.index_columns)

    def to_pandas(self) -> "pd.DataFrame":
        """The same, with the index of the DataFrame that was solved."""
        frame = self.to_arrow().to_pandas()
        index = self._scenarios.index
        return frame if index is None else frame.set_axis(index)

    def summary(self) -> dict[str, float]:
        """The totals of the study page: rows by status, money, and energy in MWh.

        Sums are over the rows that have a dispatch, and with `outages` over the intact ones. A row
        stands for `hours_per_row`: `step_hours`, else the time column's step, else 1.
        """
        scenarios = self._scenarios
        hours = scenarios.timeline.hours if scenarios.timeline else self._step_hours
        hours = hours or usual_step(scenarios.take(np.flatnonzero(self._is_intact))) or 1.0
        sums = self._sums(with_flows=True)
        if sums.get("curtailed_for_losses"):
            warn(CURTAILED_FOR_LOSSES)
        return totals_of(sums, hours)

    def write_to(self, net: Any, row: int = 0) -> None:
        """Put one scenario's inputs and dispatch into the pandapower net, ready for `runpp`."""
        from opf_ray.writers.pandapower_net import write_scenario

        write_scenario(net, self._solved_row(row))

    def write_matpower(self, path: Location, row: int = 0) -> None:
        """Write one scenario's own grid as a MATPOWER `.m` file, with its dispatch and voltages."""
        from opf_ray.writers.matpower import case_text

        folder, name = Folder.of_file(path)
        if not name.lower().endswith(".m"):
            raise InputError(f"{Folder(path)}: the name of a MATPOWER file must end in .m")
        folder.write(name, case_text(name[:-2], self._solved_row(row)).encode())

    @cached_property
    def _is_intact(self) -> Mask:
        outage = self._scenarios.outage
        return np.ones(len(self), bool) if outage is None else np.array(outage.to_pylist()) == ""

    @cached_property
    def _plants(self) -> Plants:
        return Plants(self._grid)

    @cached_property
    def _dispatch(self) -> tuple[Floats, Floats, Floats]:
        """The inputs, the state, and the share that was lost of each demand."""
        relief = self._found.relief[:, SHARES:]
        lost = (
            relief
            if relief.shape[1]
            else np.broadcast_to(0.0, (len(self), len(self._grid.loads.bus)))
        )
        return self._scenarios.per_unit, self._shown(self._found.state), lost

    @property
    def _curtailed(self) -> Floats:
        return self._shown(self._plants.curtailed(*self._dispatch))

    @cached_property
    def _plant_power(self) -> Floats:
        return self._shown(self._plants.power(*self._dispatch))

    @cached_property
    def _flows(self) -> Flows:
        return flows_of(self._grid, *self._dispatch[:2])

    @cached_property
    def _plain_figures(self) -> dict[str, Floats]:
        """Of each row, for an hour: those that take next to no time."""
        grid, figures = self._grid, {"cost": self.cost}
        if self._found.relief.shape[1]:
            figures |= {name: getattr(self, name) for name in ("penalty", "shed_mw", "spilled_mw")}
        if len(grid.hinges.generator):
            moved = columns.redispatch(grid, *self._dispatch[:2])["redispatch_mw"]
            figures["redispatch_mw"] = self._shown(np.asarray(moved, float)[:, None])[:, 0]
        if self._verdicts is not None and self._verdicts.is_enforced:
            plain = [np.nan if own is None else own.plain_cost for own in self._verdicts.rows]
            figures["security_cost"] = self.cost + self.penalty - plain
        return figures

    @cached_property
    def _figures(self) -> dict[str, Floats]:
        grid, plants, loads = self._grid, self._plants, self._dispatch[0]
        power, count = self._plant_power * grid.base_mva, len(grid.loads.bus)
        drawn = demands(grid, loads, edits_of(grid, loads))[0]
        drawn[:, :count] *= ~grid.loads.renewable
        makes = ~np.isin(plants.kinds, NO_PLANTS)
        figures = {
            "generation_mw": power[:, makes].clip(0).sum(1) + 0 * self.cost,
            "load_mw": drawn.sum(1) * grid.base_mva + 0 * self.cost,
            "losses_mw": self._flows.losses,
        }
        if len(plants.renewable):
            figures["curtailed_mw"] = self._curtailed.sum(1) * grid.base_mva
            figures["renewable_mw"] = (
                power[:, plants.renewable].clip(0).sum(1) + figures["curtailed_mw"]
            )
        return self._plain_figures | figures

    def _sums(self, *, with_flows: bool) -> dict[str, float]:
        """Which add up over the parts of a table."""
        rows = self._is_intact & (self._found.status != answers.UNSOLVED)
        figures = self._figures if with_flows else self._plain_figures
        sums = {name: float(np.nansum(own[rows])) for name, own in figures.items()}
        sums |= self.counts | {"rows": len(self), "summed_rows": int(rows.sum())}
        sums["shedding"] = int((self.shed_mw[rows] > 0).sum())
        if self._verdicts is not None:
            sums["secure"] = int(self._verdicts.is_secure.sum())
            sums["unstudied_outages"] = int(np.nansum(self._verdicts.unstudied))
            overruns = (row.broken.overruns_reference for row in self._verdicts.rows if row)
            sums["reference_overruns"] = sum(overruns)
        if self._plants.lacks_costs and len(self._plants.renewable):
            dispatched = self._plants.renewable < self._grid.n_gen
            sums["curtailed_for_losses"] = int(
                (self._curtailed[rows][:, dispatched] > CURTAILED).any()
            )
        return sums

    @cached_property
    def _security(self) -> SecurityColumns:
        assert self._verdicts is not None
        return SecurityColumns(self._verdicts)

    def _solved_row(self, row: int) -> SolvedRow:
        state, grid = self._found.state[row], self._grid
        if self._found.status[row] == answers.UNSOLVED or not np.isfinite(state).all():
            raise InputError(f"row {row} is {self.status[row]} and has no dispatch to write")
        loads = self._scenarios.inputs[[row]] / grid.input_unit
        edits = edits_of(grid, loads)
        p, q = demands(grid, loads, edits)
        lost = self._found.relief[row, SHARES:] if self._found.relief.shape[1] else 0 * p[0]
        parameters = edits.applied(Parameters.of(grid).defaults)[0]
        return SolvedRow(grid, loads[0], parameters, state, p[0] + 1j * q[0], lost)

    def _relief(self, column: int) -> Floats:
        relief = self._found.relief
        own = relief[:, [column]] if relief.shape[1] else np.zeros((len(self), 1))
        return self._shown(own)[:, 0]

    def _shown(self, values: Floats) -> Floats:
        unsolved = self._found.status == answers.UNSOLVED
        return np.where(unsolved[:, None], np.nan, values) if unsolved.any() else values

    @property
    def _prices(self) -> Floats:
        """A bus without voltage has none, but for that of shedding."""
        grid, state, price = self._grid, self._found.state, self._shown(self._found.price).copy()
        price[np.tile(self._is_idle(), 2)] = np.nan
        is_dead = state[:, : grid.n_bus] == 0
        price[np.tile(is_dead, 2)] = np.nan
        if self._penalties.shed is not None:
            price[:, : grid.n_bus][is_dead] = self._penalties.shed
        return self._shown(price)

    def _is_idle(self) -> Mask:
        """Buses of an island in which no generator gives any P: no one price balances it."""
        grid, at = self._grid, Parameters.of(self._grid)
        works = ~(np.abs(self._found.state[:, 2 * grid.n_bus :][:, : grid.n_gen]) < IDLE)
        idle = np.zeros((len(self), grid.n_bus), bool)
        if (grid.varied or grid.island.any()) and len(rows := np.flatnonzero(~works.all(1))):
            loads = self._scenarios.inputs[rows] / grid.input_unit
            closed = edits_of(grid, loads).applied(at.defaults, at.admittance_scale) > 0
            island = islands_of_rows(grid, closed)
            idle[rows] = ~anywhere(island, grid.generators.bus, works[rows])
            idle[rows] &= ~anywhere(island, slice(None), grid.demand(loads)[:, : grid.n_bus] != 0)
        return idle

    def _limits_of(self, chosen: Mask) -> dict[int, list[reasons.Limit]]:
        """Those that bind in an answered row, and those that a violated one breaks."""
        found, rows = self._found, np.flatnonzero(chosen)
        if not len(rows):
            return {}
        loads = self._scenarios.inputs[rows] / self._grid.input_unit
        lost = found.relief[rows, SHARES:] if found.relief.shape[1] else None
        binds = found.status[rows] <= answers.OPTIMAL
        limits = reasons.Reasons(self._grid).of_rows(loads, found.state[rows], binds, lost)
        return dict(zip(rows.tolist(), limits, strict=True))

    @cached_property
    def _binding(self) -> dict[int, list[reasons.Limit]]:
        return self._limits_of(self._found.status <= answers.OPTIMAL)

    @cached_property
    def _broken(self) -> dict[int, list[reasons.Limit]]:
        return self._limits_of(self._found.status == answers.VIOLATED)

    @cached_property
    def _causes(self) -> dict[int, Cause]:
        """Of each unsolved row."""
        if self._horizon_causes is not None:
            return self._horizon_causes
        rows = np.flatnonzero(self._found.status == answers.UNSOLVED)
        if not len(rows):
            return {}
        loads = self._scenarios.inputs[rows] / self._grid.input_unit
        found = causes(
            self._grid, loads, self._found.state[rows], self._penalties, self._soft_solver
        )
        return dict(zip(rows.tolist(), found, strict=True))

    def _limit_texts(self) -> list[str]:
        texts = {row: reasons.as_text(own, binds=True) for row, own in self._binding.items()}
        if self._linked is not None:
            for row, text in texts.items():
                links = binding_links(self._grid, self._linked, row)
                texts[row] = "; ".join(filter(None, (text, *links)))
        texts |= {row: reasons.as_text(own) for row, own in self._broken.items()}
        if self._verdicts is not None and self._verdicts.is_enforced:
            for row, own in enumerate(self._verdicts.rows):
                if own is not None:
                    more = (
                        self._security.binding(own)
                        if row in self._binding
                        else self._security.remaining(own)
                    )
                    texts[row] = "; ".join(filter(None, (texts[row], *more)))
        texts |= {row: NO_POINT for row in self._broken if not texts[row]}
        texts |= {row: str(cause) for row, cause in self._causes.items()}
        return [texts[row] for row in range(len(self))]
