"""A table of scenarios with its answers, and all that can be told of each row."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import pyarrow as pa

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.common.errors import InputError
from opf_ray.grid.changes import RowValues, edits_of
from opf_ray.grid.commitment import Schedule
from opf_ray.grid.edits import Parameters
from opf_ray.grid.equations import with_controls
from opf_ray.grid.model import Penalties
from opf_ray.grid.operation import anywhere, islands_of_rows
from opf_ray.grid.relief import demands
from opf_ray.kernels.check import COST
from opf_ray.pipeline import answers
from opf_ray.pipeline.answers import PENALTY, SHARES, SHED, SPILLED, Answers
from opf_ray.pipeline.days import Answered
from opf_ray.pipeline.soft import SoftSolver
from opf_ray.security.verdicts import Verdicts
from opf_ray.tables.reading.scenarios import Scenarios
from opf_ray.tables.writing import reasons
from opf_ray.tables.writing.binding import Binding, Bindings, forcing
from opf_ray.tables.writing.causes import NO_POINT, Cause, causes
from opf_ray.tables.writing.link_reasons import binding_links
from opf_ray.tables.writing.listings import BINDING
from opf_ray.tables.writing.plants import Plants
from opf_ray.tables.writing.security import SecurityColumns
from opf_ray.writers.solved_row import SolvedRow

IDLE = 1e-6  # p.u.


class AnsweredTable:
    """Every figure is NaN for an unsolved row."""

    def __init__(
        self,
        scenarios: Scenarios,
        found: Answers,
        extras: tuple[str, ...],
        penalties: Penalties,
        soft_solver: Callable[[Penalties], SoftSolver],
    ) -> None:
        self.grid = scenarios.grid
        self.scenarios = scenarios
        self.found = found
        self.extras = extras
        self._penalties = penalties
        self._soft_solver = soft_solver
        self.verdicts: Verdicts | None = None
        self.linked: Answered | None = None
        self.known_causes: dict[int, Cause] | None = None
        self.schedule: Schedule | None = None

    def mark_as_unproven(self) -> None:
        """Where whole numbers were chosen, nothing proves that no others would cost less."""
        self.found.status[self.found.status == answers.OPTIMAL] = answers.FEASIBLE

    def __len__(self) -> int:
        return len(self.found.status)

    @property
    def counts(self) -> dict[str, int]:
        counts = np.bincount(self.found.status, minlength=len(answers.STATUSES))
        return dict(zip(answers.STATUSES, counts.tolist(), strict=True))

    @property
    def cost(self) -> Floats:
        return self.shown(self.found.summary)[:, COST].copy()

    @property
    def penalty(self) -> Floats:
        return self._relief(PENALTY)

    @property
    def shed_mw(self) -> Floats:
        return self._relief(SHED) * self.grid.base_mva

    @property
    def spilled_mw(self) -> Floats:
        return self._relief(SPILLED) * self.grid.base_mva

    @property
    def co2_t(self) -> Floats:
        """For an hour."""
        grid = self.grid
        rates = grid.emissions.of_each(grid.names.generators) * grid.names.generator_sign
        return self.shown(self.found.state)[:, grid.in_state.pg] @ rates * grid.base_mva

    @cached_property
    def is_intact(self) -> Mask:
        outage = self.scenarios.outage
        return np.ones(len(self), bool) if outage is None else np.array(outage.to_pylist()) == ""

    @cached_property
    def plants(self) -> Plants:
        return Plants(self.grid)

    @cached_property
    def dispatch(self) -> tuple[Floats, Floats, Floats]:
        """The inputs, the state, and the share that was lost of each demand."""
        relief = self.found.relief[:, SHARES:]
        lost = (
            relief
            if relief.shape[1]
            else np.broadcast_to(0.0, (len(self), len(self.grid.loads.bus)))
        )
        return self.scenarios.per_unit, self.shown(self.found.state), lost

    @property
    def curtailed(self) -> Floats:
        return self.shown(self.plants.curtailed(*self.dispatch))

    @cached_property
    def security(self) -> SecurityColumns:
        assert self.verdicts is not None
        return SecurityColumns(self.verdicts)

    def solved_row(self, row: int) -> SolvedRow:
        state, grid = self.found.state[row], self.grid
        if self.found.status[row] == answers.UNSOLVED or not np.isfinite(state).all():
            status = answers.STATUSES[self.found.status[row]]
            raise InputError(f"row {row} is {status} and has no dispatch")
        loads = self.scenarios.inputs[[row]] / grid.input_unit
        edits = edits_of(grid, loads)
        p, q = demands(grid, loads, edits)
        lost = self.found.relief[row, SHARES:] if self.found.relief.shape[1] else 0 * p[0]
        (parameters,) = with_controls(
            grid, edits.applied(Parameters.of(grid).defaults), state[None]
        )
        return SolvedRow(grid, loads[0], parameters, state, p[0] + 1j * q[0], lost)

    def _relief(self, column: int) -> Floats:
        relief = self.found.relief
        values = relief[:, [column]] if relief.shape[1] else np.zeros((len(self), 1))
        return self.shown(values)[:, 0]

    def shown(self, values: Floats) -> Floats:
        unsolved = self.found.status == answers.UNSOLVED
        return np.where(unsolved[:, None], np.nan, values) if unsolved.any() else values

    @property
    def prices(self) -> Floats:
        """A bus without voltage has none, but for that of shedding."""
        grid, state, price = self.grid, self.found.state, self.shown(self.found.price).copy()
        price[np.tile(self._is_idle(), 2)] = np.nan
        is_dead = state[:, : grid.n_bus] == 0
        price[np.tile(is_dead, 2)] = np.nan
        if self._penalties.shed is not None:
            price[:, : grid.n_bus][is_dead] = self._penalties.shed
        return self.shown(price)

    @property
    def limit_prices(self) -> Floats:
        return self.shown(np.abs(self.found.multiplier))

    def with_offers_needed(self, state: Floats) -> Floats:
        """An offer costs nothing, so where there is room to spare, more is offered than needed."""
        grid, further = self.grid, self.grid.further
        if not len(further.offers):
            return state
        state = state.copy()
        entries = state[:, grid.in_state.further]
        wanted = RowValues(grid, self.scenarios.per_unit).reserve_amount
        share = wanted / np.fmax(entries[:, further.reserves], wanted).clip(1e-300)
        entries[:, further.offers] = (
            entries[:, further.offers].clip(0) * share[:, further.offer_reserve]
        )
        return state

    def _is_idle(self) -> Mask:
        """Buses of an island in which no generator gives any P: no one price balances it."""
        grid, at = self.grid, Parameters.of(self.grid)
        works = ~(np.abs(self.found.state[:, grid.in_state.pg]) < IDLE)
        idle = np.zeros((len(self), grid.n_bus), bool)
        if (grid.varied or grid.island.any()) and len(rows := np.flatnonzero(~works.all(1))):
            loads = self.scenarios.inputs[rows] / grid.input_unit
            closed = edits_of(grid, loads).applied(at.defaults, at.admittance_scale) > 0
            island = islands_of_rows(grid, closed)
            idle[rows] = ~anywhere(island, grid.generators.bus, works[rows])
            idle[rows] &= ~anywhere(island, slice(None), grid.demand(loads)[:, : grid.n_bus] != 0)
        return idle

    def _limits_of(self, chosen: Mask) -> dict[int, list[reasons.Limit]]:
        """Those that bind in an answered row, and those that a violated one breaks."""
        found, rows = self.found, np.flatnonzero(chosen)
        if not len(rows):
            return {}
        loads = self.scenarios.inputs[rows] / self.grid.input_unit
        lost = found.relief[rows, SHARES:] if found.relief.shape[1] else None
        binds = found.status[rows] <= answers.OPTIMAL
        limits = reasons.Reasons(self.grid).of_rows(loads, found.state[rows], binds, lost)
        return dict(zip(rows.tolist(), limits, strict=True))

    @cached_property
    def _binding(self) -> dict[int, list[reasons.Limit]]:
        return self._limits_of(self.found.status <= answers.OPTIMAL)

    @cached_property
    def broken(self) -> dict[int, list[reasons.Limit]]:
        return self._limits_of(self.found.status == answers.VIOLATED)

    @cached_property
    def causes(self) -> dict[int, Cause]:
        """Of each unsolved row."""
        if self.known_causes is not None:
            return self.known_causes
        rows = np.flatnonzero(self.found.status == answers.UNSOLVED)
        if not len(rows):
            return {}
        loads = self.scenarios.inputs[rows] / self.grid.input_unit
        found = causes(self.grid, loads, self.found.state[rows], self._penalties, self._soft_solver)
        return dict(zip(rows.tolist(), found, strict=True))

    @cached_property
    def _bindings(self) -> Bindings:
        return Bindings(self.grid)

    def priced_limits(self, rows: Indices) -> Iterator[list[Binding]]:
        """Of each of these rows, the dearest first. A row without multipliers has none."""
        found, bindings, defaults = self.found, self._bindings, Parameters.of(self.grid).defaults
        edits = edits_of(self.grid, self.scenarios.inputs[rows] / self.grid.input_unit)
        for k, row in enumerate(rows.tolist()):
            if found.status[row] == answers.UNSOLVED or not found.multiplier.shape[1]:
                yield []
                continue
            (parameters,) = edits.of_rows(np.array([k])).applied(defaults)
            limits = list(bindings.intact(parameters, found.price[row], found.multiplier[row]))
            if self.linked is not None:
                hours = self.scenarios.timeline.hours if self.scenarios.timeline else 1.0
                limits += bindings.of_links(self.linked, row, hours)
            if self.verdicts is not None and (verdict := self.verdicts.rows[row]) is not None:
                for outage, binds in verdict.binding.items():
                    limits += bindings.after(self.security.names[outage], binds)
            yield sorted(limits, key=lambda limit: -limit.price)

    def listing(self, name: str, first_row: int = 0) -> pa.Table:
        """One of `LISTINGS`."""
        if name != "binding":
            return getattr(self.security, name)(first_row)
        outage = self.scenarios.outage
        lasting = [""] * len(self) if outage is None else outage.to_pylist()
        cells = [
            (first_row + row + 1, "+".join(filter(None, (lasting[row], limit.outage))), *limit[1:5])
            for row, limits in enumerate(self.priced_limits(np.arange(len(self))))
            for limit in limits
        ]
        return (
            pa.table(list(zip(*cells, strict=True)), schema=BINDING)
            if cells
            else BINDING.empty_table()
        )

    def limit_texts(self) -> list[str]:
        priced = self.priced_limits(np.arange(len(self)))
        return [self._limit_text(row, limits) for row, limits in enumerate(priced)]

    def _limit_text(self, row: int, priced: list[Binding]) -> str:
        if row in self.causes:
            return str(self.causes[row])
        if row in self._binding:
            return "; ".join(self._dearest_first(row, priced))
        texts = [reasons.as_text(self.broken[row])]
        if self.found.relief.shape[1] and self.found.relief[row, SHED] > 0 and forcing(priced):
            texts.append(f"shedding is forced by {', '.join(map(str, forcing(priced)))}")
        if self.verdicts is not None and self.verdicts.is_enforced:
            verdict = self.verdicts.rows[row]
            texts += self.security.remaining(verdict) if verdict else []
        return "; ".join(filter(None, texts)) or NO_POINT

    def _dearest_first(self, row: int, priced: list[Binding]) -> list[str]:
        """The limits that the row is at. The prices know only those that cost something."""
        limits = list(self._binding[row])
        if self.linked is not None:
            limits += binding_links(self.grid, self.linked, row)
        price = {limit[1:3]: limit.price for limit in priced if not limit.outage}
        texts = {str(limit): price.get((limit.element, limit.kind), 0.0) for limit in limits}
        for limit in (limit for limit in priced if limit.outage):
            subject = f"{limit.element} {limit.kind}".strip()
            texts.setdefault(f"after {limit.outage}, {subject} at its limit", limit.price)
        return sorted(texts, key=lambda text: -texts[text])
