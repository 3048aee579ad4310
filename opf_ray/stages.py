"""The stages that a table passes: commitment, dispatch, steps and screen."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.common.errors import InputError, log, some, warn
from opf_ray.common.machine import usable_cpus
from opf_ray.common.progress import Advance, unwatched
from opf_ray.exact.rows import Start
from opf_ray.exact.trace import Trace, traced
from opf_ray.grid import Grid
from opf_ray.grid.changes import edits_of
from opf_ray.grid.commitment import Schedule
from opf_ray.grid.horizons import Days, groups_of
from opf_ray.grid.model import Penalties
from opf_ray.inference.engine import Engine
from opf_ray.inference.model import Model
from opf_ray.labeling.builtin import BuiltinSolver
from opf_ray.pipeline.answering import Answerer
from opf_ray.pipeline.answers import STATUSES, UNSOLVED, Answers
from opf_ray.pipeline.given import start_from
from opf_ray.pipeline.horizon import Asked
from opf_ray.pipeline.security import SecureAnswerer, screened
from opf_ray.pipeline.soft import SoftSolver
from opf_ray.request import Request
from opf_ray.stepping import on_steps, stepped_controls
from opf_ray.tables import columns
from opf_ray.tables.reading.scenarios import Scenarios
from opf_ray.tables.writing.answered import AnsweredTable
from opf_ray.tables.writing.causes import BLANK, NO_POWER_FLOW, Cause
from opf_ray.tables.writing.link_reasons import horizon_causes

if TYPE_CHECKING:
    from opf_ray.learning.network import Network

TORCH_BATCH = 8192  # smaller tables are not worth the trip to a GPU
KEPT_ANSWERERS = 8  # one for each set of further columns


def _in_time(scenarios: Scenarios, days: Days | None) -> Scenarios:
    """Budgets must know the length of a step, and reserves the ramps."""
    if days is None or not (added := scenarios.grid.extensions):
        return scenarios
    hours = scenarios.timeline.hours if scenarios.timeline else 1.0
    timed = replace(added, step_hours=hours, ramp_share=days.ramp)
    return replace(scenarios, grid=replace(scenarios.grid, extensions=timed))


def _predicted(engine: Engine, exact: BuiltinSolver, known: Floats, rows: Indices) -> Start:
    return engine.start_in(exact, known[rows])


class Pipeline:
    def __init__(
        self,
        grid: Grid,
        model: Model | None = None,
        threads: int | None = None,
        device: str | None = None,
        starts_from: "Pipeline | None" = None,
    ) -> None:
        """`starts_from` has this grid with fewer stores. Its network starts the horizons."""
        self._grid, self._model, self._threads, self._device = grid, model, threads, device
        self._starts_from = starts_from
        self._answerers: dict[object, Answerer] = {}

    def solve(
        self, scenarios: Scenarios, request: Request, advance: Advance = unwatched
    ) -> AnsweredTable:
        """Any commitment, a dispatch with its controls on steps, and any screen."""
        security, options = request.security, request.options
        is_screened = security is not None and security.screened is not None
        watch = unwatched if is_screened else advance
        scenarios = _in_time(scenarios, request.days)
        dispatch = partial(self._dispatch, request=request)

        schedule = None
        if request.commitment is not None:
            scenarios, schedule = self._commit(scenarios, request, watch)
            watch = unwatched

        if request.is_check:
            answered = self._check(scenarios, request, watch)
        elif len(stepped_controls(scenarios.grid)):
            alone = partial(self._dispatch, request=replace(request, days=None))
            answered = on_steps(scenarios, dispatch, alone, partial(dispatch, advance=watch))
        else:
            answered = dispatch(scenarios, advance=watch)

        if schedule is not None:
            answered.schedule = schedule
            answered.mark_as_unproven()
        if security is not None and is_screened:
            answerer, loads = self.answerer(answered.grid), answered.scenarios.per_unit
            screener = answerer.screener(security.screened, security.emergency, options.tolerance)
            answered.verdicts = screened(screener, loads, answered.found, advance)
        return answered

    def _commit(
        self, scenarios: Scenarios, request: Request, advance: Advance
    ) -> tuple[Scenarios, Schedule]:
        from opf_ray.commitment.chains import committed, with_room_for_statuses

        assert request.commitment is not None and request.days is not None
        if scenarios.intact is not None and len(stepped_controls(scenarios.grid)):
            raise InputError(
                "under --outages, --commit decides anew while a control with steps keeps its "
                "setting; leave out the steps, or one of the two"
            )
        if scenarios.dispatches is not None:
            warn("NOT USED: start; the commitment decides which units run")
        roomy = with_room_for_statuses(scenarios, request.commitment.units, request.days.ramp)
        return committed(roomy, request, self.answerer(roomy.grid), advance)

    def _dispatch(
        self, scenarios: Scenarios, request: Request, advance: Advance = unwatched
    ) -> AnsweredTable:
        """By horizons, secured, or by rows."""
        security, options = request.security, request.options
        answerer, securer = self.answerer(scenarios.grid), None
        if security is not None and security.secured is not None:
            securer = answerer.securer(security.secured, security.emergency, options)
        if request.days is not None:
            return self._solve_days(scenarios, request, request.days, securer, advance)
        if securer is None:
            return self._solve_rows(scenarios, request, advance)
        if scenarios.dispatches is not None:
            warn("NOT USED: start; a secure row begins with the outages of the nominal load")
        found, verdicts = securer.answer(
            scenarios.per_unit, prices=options.prices, optimal=options.optimal, advance=advance
        )
        answered = self._answered(scenarios, request, found)
        answered.verdicts = verdicts
        return answered

    def _answered(self, scenarios: Scenarios, request: Request, found: Answers) -> AnsweredTable:
        answerer = self.answerer(scenarios.grid)
        grid = answerer.exact.grid
        if grid is not scenarios.grid:
            scenarios = replace(scenarios, grid=grid)
        penalties = answerer.penalties(request.options.soft)
        soft_solver = partial(self.soft_solver, grid)
        return AnsweredTable(scenarios, found, request.extras, penalties, soft_solver)

    def _check(self, scenarios: Scenarios, request: Request, advance: Advance) -> AnsweredTable:
        given, loads = scenarios.dispatches, scenarios.per_unit
        assert given is not None
        edits, tolerance = edits_of(scenarios.grid, loads), request.options.tolerance
        found = self.answerer(scenarios.grid).judge(loads, edits, given, tolerance)
        advance(len(loads))
        answered = self._answered(scenarios, request, found)
        answered.known_causes = {
            row: Cause(
                NO_POWER_FLOW if np.isfinite(given.state[row, given.is_given]).all() else BLANK,
                "",
                [],
            )
            for row in np.flatnonzero(found.status == UNSOLVED).tolist()
        }
        return answered

    def _solve_rows(
        self, scenarios: Scenarios, request: Request, advance: Advance
    ) -> AnsweredTable:
        answerer, options, loads = (
            self.answerer(scenarios.grid),
            request.options,
            scenarios.per_unit,
        )
        grid, changed, predicted, unseen = answerer.exact.grid, None, None, None
        if grid.varied and answerer.engine is not None and scenarios.dispatches is None:
            known, further = self._grid.n_input, len(grid.loads.nominal)
            unseen = (loads[:, known:] != grid.nominal[known:]).any(1)
            changed = unseen | grid.variations.is_beyond_training(loads[:, further:])
            if unseen.any() and not options.repair:
                columns_unseen = np.flatnonzero((loads[:, known:] != grid.nominal[known:]).any(0))
                log.warning(
                    "the network never saw %s, so without the repair an answer may cost too much",
                    some(grid.varied[known - further + k] for k in columns_unseen),
                )
        elif (
            self._device is not None
            and len(loads) >= TORCH_BATCH
            and answerer.tries_network(options)
        ):
            predicted = self._predict_with_torch(loads)
        edits = edits_of(grid, loads)
        found = answerer.answer(
            loads,
            options,
            edits,
            changed=changed,
            predicted=predicted,
            given=scenarios.dispatches,
            intact=scenarios.intact,
            advance=advance,
        )
        if unseen is not None:
            found.outside[unseen] = True
        return self._answered(scenarios, request, found)

    def _solve_days(
        self,
        scenarios: Scenarios,
        request: Request,
        days: Days,
        securer: SecureAnswerer | None,
        advance: Advance,
    ) -> AnsweredTable:
        answerer, options = self.answerer(scenarios.grid), request.options
        grid = answerer.exact.grid
        chain, hours = scenarios.timeline or (np.zeros(len(scenarios), np.intp), 1.0)
        trained, loads = self._starts_from or self, scenarios.per_unit
        predict: Callable[[Indices], Start] | None = None
        engine = None if trained._model is None else trained.answerer(trained._grid).engine
        if engine is not None:
            names = {name: k for k, name in enumerate(columns.inputs(grid).names)}
            known = np.array([names[name] for name in columns.inputs(trained._grid).names], np.intp)
            predict = partial(_predicted, engine, answerer.exact, loads[:, known])
        if (given := scenarios.dispatches) is not None:
            completed = answerer.judge(loads, edits_of(grid, loads), given, options.tolerance)
            predict = start_from(answerer.exact, given, completed.state).of_rows
        asked = Asked(options.prices, options.tolerance, securer)
        linked = answerer.day_solver(options.soft).answer(
            loads, groups_of(chain), days, hours, asked, predict, advance
        )
        if engine is not None:
            linked.found.outside[:] = engine.start(loads[:, known].copy())[1] > 0
        causes: dict[int, Cause] = {}
        for failure in linked.failures:
            alone = Request(replace(options, optimal=True))
            of_rows = self._dispatch(
                replace(scenarios.take(failure.rows), dispatches=None), alone
            ).causes
            causes |= horizon_causes(failure, {int(failure.rows[k]): of_rows[k] for k in of_rows})
        verdicts = None if securer is None else securer.judged(linked.found, linked.verdicts)
        answered = self._answered(scenarios, request, linked.found)
        answered.linked = linked
        answered.known_causes = causes
        answered.verdicts = verdicts
        return answered

    def trace(self, scenarios: Scenarios, row: int, request: Request) -> None:
        """An answer depends on no row outside its chain, so alone it takes the very same steps."""
        rows, place = np.array([row]), 0
        if scenarios.timeline is not None and (days := request.days) is not None:
            rows = np.flatnonzero(scenarios.timeline.chain == scenarios.timeline.chain[row])
            place = int(np.searchsorted(rows, row))
            rows = rows[: (place // days.horizon + 1) * days.horizon + (days.lookahead or 0)]
        with traced(trace := Trace(print)):
            answered = self.solve(scenarios.take(rows), request)
        by = (
            ", by Ipopt"
            if answered.found.to_ipopt[place]
            else ", by the network alone" * (not trace.attempts)
        )
        print(f"the row is {STATUSES[answered.found.status[place]]}{by}")

    def soft_solver(self, grid: Grid, penalties: Penalties) -> SoftSolver:
        return self.answerer(grid).soft_solver(penalties)

    def answerer(self, grid: Grid) -> Answerer:
        """The network serves only a grid with the elements and the kind of costs that it knows."""
        key = grid.further_columns, grid.extensions.step_hours, grid.extensions.ramp_share
        trained = self._grid
        if (answerer := self._answerers.get(key)) is None:
            new = [*grid.idle[len(trained.idle) :], *grid.added_loads[len(trained.added_loads) :]]
            scheduled = grid.hinges.generator[len(trained.hinges.generator) :]
            new += [f"the schedule of {grid.names.generators[k]}" for k in scheduled]
            if self._model is not None and new:
                log.warning(
                    "%s: not in training, so this table is solved without the network", some(new)
                )
            exact = BuiltinSolver(grid, self._threads or usable_cpus())
            answerer = Answerer(exact, None if new else self._model, trained)
            self._answerers = dict([*self._answerers.items(), (key, answerer)][-KEPT_ANSWERERS:])
        return answerer

    @cached_property
    def _network(self) -> "Network":
        from opf_ray.learning.network import Network

        assert self._model is not None
        return Network(self._grid, self._model).requires_grad_(False).eval().to(self._device)

    def _predict_with_torch(self, loads: Floats) -> Floats:
        from opf_ray.learning import tensors

        device = self._network.centre.device
        batches = np.array_split(loads, len(loads) // TORCH_BATCH)
        states = [self._network(tensors.columns(batch, device))[0] for batch in batches]
        return np.concatenate([tensors.rows(state) for state in states])
