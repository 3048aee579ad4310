"""Answers tables of scenarios, with a trained network or without. It starts no Ray."""

import inspect
import operator
from collections.abc import Iterable, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from opf_ray.common.arrays import flatten
from opf_ray.common.config import TABLES
from opf_ray.common.errors import InputError, log, require
from opf_ray.common.folder import Folder, Location
from opf_ray.common.progress import Advance, unwatched
from opf_ray.grid import Grid
from opf_ray.grid.checks import note_missing_limits
from opf_ray.grid.horizons import note_unused_links
from opf_ray.grid.model import Penalties, Task
from opf_ray.grid.spares import put_in_service
from opf_ray.inference.model import Model
from opf_ray.pipeline.answering import TOLERANCE
from opf_ray.pipeline.one_row import OneRow
from opf_ray.request import (
    Request,
    capacity_request_of,
    check_request_of,
    in_words,
    listings_in,
    note_corrective,
    request_of,
)
from opf_ray.result import Result
from opf_ray.stages import Pipeline
from opf_ray.storage.model_file import find_model, runnable
from opf_ray.storage.outputs import check_listings
from opf_ray.tables import columns
from opf_ray.tables.reading.extensions import note_extensions, with_extensions
from opf_ray.tables.reading.grids import load_grid
from opf_ray.tables.reading.options import DETECTED, TableOptions
from opf_ray.tables.reading.outages import Outages
from opf_ray.tables.reading.scenarios import Scenarios, as_scenarios, with_start
from opf_ray.tables.reading.stores import with_storage
from opf_ray.tables.reading.timeline import with_timeline
from opf_ray.tables.writing.answered import AnsweredTable
from opf_ray.tables.writing.writer import write_tables

if TYPE_CHECKING:
    import pandas as pd

    from opf_ray.capacity.base import Base
    from opf_ray.capacity.question import Question, Site
    from opf_ray.capacity.search import Capacity

PLAIN, FIRM = Task(), Penalties()


def _is_same(first: Grid, second: Grid) -> bool:
    """Of two that differ at most in their stores and their extensions."""
    ours, theirs = (
        vars(grid.generators) | vars(grid.controls) | flatten(grid.extensions, "extensions.")
        for grid in (first, second)
    )
    return first.names.generators == second.names.generators and all(
        np.array_equal(value, theirs[key], equal_nan=True)
        if isinstance(value, np.ndarray)
        else value == theirs[key]
        for key, value in ours.items()
    )


def named_inputs(tables: Mapping[str, Any]) -> dict[str, Any]:
    """As an error calls them."""
    return {"stores" if name == "storage" else name: table for name, table in tables.items()}


def _result_of(
    answered: AnsweredTable, listings: dict[str, Location], given: dict[str, Any], task: Task
) -> Result:
    for name, location in listings.items():
        write_tables(location, [answered.listing(name)])
    chosen = {name: value for name, value in given.items() if value is not DEFAULTS[name]}
    return Result(answered, given.get("step_hours"), in_words(task, chosen))


class Solver:
    """Get one from `Solver.exact`, `Solver.load` or `opf_ray.train`."""

    def __init__(
        self, grid: Grid, model: Model | None, threads: int | None = None, device: str | None = None
    ) -> None:
        if threads is not None and threads < 1:
            raise InputError(f"threads must be at least 1, not {threads}")
        if device is not None:
            require("torch")
        self._grid, self._model, self._threads, self._device = grid, model, threads, device
        self._pipeline = Pipeline(grid, model, threads, device)
        self._sources: dict[str, Any] = {}  # of the grid, which no output may replace
        self._has_noted_limits = False
        self._without_storage: Solver | None = None
        self._stocked: Solver | None = None  # with the last tables that added to the grid

    @classmethod
    def load(
        cls,
        run: Location,
        *,
        threads: int | None = None,
        device: str | None = None,
        network: Any = None,
    ) -> "Solver":
        """Open a run folder or its `model.safetensors`.

        Large batches use `threads` threads (default: every CPU). Given a torch `device`, they run
        the network there; the check and the repair always run on the CPU.

        A run that was trained with a `network` of your own needs that function again.
        """
        grid, model = find_model(run)
        return cls(grid, runnable(grid, model, network, Folder(run)), threads, device)

    @classmethod
    def exact(cls, grid: Any, *, threads: int | None = None, **reading: Any) -> "Solver":
        """A solver that needs no training, for any grid and options that `load_grid` takes."""
        solver = cls(load_grid(grid, **reading), None, threads)
        solver._sources = {"costs": reading.get("costs")}
        return solver

    def __reduce__(self) -> tuple[Any, ...]:
        return Solver, (self._grid, self._model, self._threads, self._device)

    def _with_tables(self, tables: Mapping[str, Any], request: Request) -> "Solver":
        """For this solver's grid with what those of `TABLES` add."""
        storage = tables.get("storage")
        stocked = self._grid if storage is None else with_storage(self._grid, storage)
        units = () if request.commitment is None else request.commitment.units
        grid = with_extensions(put_in_service(stocked, {unit.name for unit in units}), tables)
        if grid.extensions and not (request.options.repair and request.options.fallback):
            raise InputError(
                "controls, constraints and reserves rule out --no-repair and --no-fallback"
            )
        if grid is stocked:
            return self if storage is None else self._with_stores(grid)
        if self._model is not None and not request.is_check:
            log.warning("not trained with these tables, so they are solved without the network")
        if (kept := self._stocked) is None or not _is_same(kept._grid, grid):
            kept = self._stocked = Solver(grid, None, self._threads)
        return kept

    def _with_stores(self, grid: Grid) -> "Solver":
        """For this solver's grid with more stores. Its network still gives the starts."""
        kept = self._stocked
        if kept is None or not _is_same(kept._grid, grid):
            kept = self._stocked = Solver(grid, None, self._threads)
            kept._without_storage = self
            kept._pipeline = Pipeline(grid, None, self._threads, starts_from=self._pipeline)
        return kept

    def __repr__(self) -> str:
        kind = "exact" if self._model is None else f"{self._model.layout.head} head"
        return f"Solver({self._grid!r}, {kind})"

    @property
    def grid(self) -> Grid:
        """The grid that it solves."""
        return self._grid

    @property
    def _task(self) -> Task:
        return PLAIN if self._model is None else self._grid.task

    @property
    def columns(self) -> tuple[str, ...]:
        """The input columns, in the order that an array must have."""
        return columns.inputs(self._grid).names

    def solve(
        self,
        loads: Any,
        *,
        fallback: bool = True,
        tolerance: float = TOLERANCE,
        repair: bool = True,
        optimal: bool = False,
        extras: Iterable[str] = (),
        outages: Any = None,
        soft: bool | None = None,
        shed_price: float | None = None,
        overload_price: float | None = None,
        voltage_price: float | None = None,
        trace: int | None = None,
        horizon: int | None = None,
        lookahead: int | None = None,
        step_hours: float | None = None,
        series: str | None = None,
        ramp: float | None = None,
        storage: Any = None,
        screen: Any = None,
        secure: Any = None,
        emergency_rating: float | None = None,
        emergency_voltage: float | None = None,
        splitting: bool | None = None,
        corrective: float | None = None,
        violations: Location | None = None,
        actions: Location | None = None,
        controls: Any = None,
        constraints: Any = None,
        reserves: Any = None,
        binding: Location | None = None,
        commit: Any = None,
        gap: float | None = None,
        time_limit: float | None = None,
        start: Any = None,
        **table: str | None,
    ) -> Result:
        """Answer each row of a DataFrame, an Arrow table, a dict, a 2-D array or a file.

        A row that violates a constraint by more than `tolerance` (p.u.), or may cost too much, is
        repaired, and failing that solved from scratch. Without `fallback` it is then `violated`.
        `optimal` carries every row to its optimum. `extras` adds columns: any of "prices",
        "flows", "limits", "origin", "shed" and "curtailment".

        With `outages`, each row is answered intact and then under each outage, with free
        redispatch. It is "all", a file, a list such as `["branch_8", "branch_2+gen_3"]`, or any of
        "branches", "generators", "dclines" and "sgens", joined by commas.

        At `shed_price` for each MWh, load may be shed and power spilled. At `overload_price` for
        each MVA and `voltage_price` for each p.u., ratings and voltage bands give way. `soft` gives
        all three a default.

        With `horizon`, the rows are consecutive steps, and so many are solved together. `ramp` is
        the share of its range by which a generator can move in an hour, and `storage` a table of
        stores. With `lookahead`, a horizon sees so many steps more, and starts where the last one
        ended. `step_hours` comes from the time column, or is 1. Rows that agree in the column
        `series` are one series.

        `commit` is a table of units whose statuses are decided, to within the integer solver's
        `gap`, and in at most `time_limit` seconds of search for each horizon.

        `screen` runs a power flow after each of a list of outages, with the dispatch held. `secure`
        finds the cheapest dispatch that passes that screen. After an outage, a rating is
        `emergency_rating` times the normal one, and a band `emergency_voltage` p.u. wider on each
        side. With `splitting`, outages that split the grid are studied too. `violations` is a CSV
        or Parquet file for every limit that an outage breaks.

        With `corrective`, generators may move by that share of their range after an outage.
        `actions` is a file for the least such moves.

        `controls` makes taps, shifts and shunts decisions: it is a table, or any of "taps",
        "shifters" and "shunts", joined by commas. `constraints` and `reserves` are tables of
        further limits. `binding` is a file for every limit that binds, with its price.

        A solver that was trained with soft limits, `secure` or those three tables uses them, unless
        it is given others, or False.

        `start` is a DataFrame with a dispatch for each row, as `check` takes it. It is repaired in
        place of the network's answer; its prices are used if it has them.

        `trace` prints the steps of that row, counted from 1. `table` takes `encoding`, `decimal`,
        `sheet`, `ids` and `unit`, as the command line does.
        """
        given = _options_among(locals())
        if is_default := all(map(operator.is_, given, DEFAULTS.values())):
            if start is None and not table and (answered := self._by_the_short_cut(loads)):
                return Result(answered)
            request = self._default_request
        else:
            request = request_of(self._task, dict(zip(DEFAULTS, given, strict=True)))
            request = request.with_units_read(self._grid)
        listings = {} if is_default else listings_in(dict(zip(DEFAULTS, given, strict=True)))
        tables = dict(zip(TABLES, (storage, controls, constraints, reserves), strict=True))
        if listings:
            lists = {"outages": outages, "screened outages": screen, "secured outages": secure}
            lists["units"] = commit
            inputs = {"loads": loads} | named_inputs(tables) | lists | self._sources
            check_listings(listings, {}, inputs)
        reading = (
            TableOptions.of(table, inspect.signature(self.solve).parameters) if table else DETECTED
        )
        solver = self if is_default else self._with_tables(tables, request)
        scenarios = (
            loads if isinstance(loads, Scenarios) else as_scenarios(solver.grid, loads, reading)
        )
        # A loop over bare arrays or frames hears it once: the note takes as long as a row.
        if not self._has_noted_limits or not (is_default and hasattr(loads, "shape")):
            note_missing_limits(scenarios.grid)
            self._has_noted_limits = True
        note_unused_links(scenarios.grid, request.days)
        if scenarios.grid.extensions:
            note_extensions(scenarios.grid, request.days)
        if scenarios.grid.varied or actions is not None:
            note_corrective(scenarios.grid, request, lists_actions=actions is not None)
        request = request.with_lists_read(scenarios.grid)
        if start is not None:
            scenarios = with_start(scenarios, start)
        if request.days is not None:
            scenarios = with_timeline(scenarios, request.days)
        if outages is not None:
            scenarios = Outages(scenarios.grid, outages, request.after_outages).expand(scenarios)
        if trace is not None:
            if trace > len(scenarios):
                raise InputError(f"there is no row {trace} to trace, but only {len(scenarios)}")
            solver._pipeline.trace(scenarios, trace - 1, request)
        named = {} if is_default else dict(zip(DEFAULTS, given, strict=True))
        return _result_of(solver._pipeline.solve(scenarios, request), listings, named, self._task)

    def check(
        self,
        table: Any,
        *,
        tolerance: float = TOLERANCE,
        extras: Iterable[str] = (),
        screen: Any = None,
        emergency_rating: float | None = None,
        emergency_voltage: float | None = None,
        splitting: bool | None = None,
        corrective: float | None = None,
        violations: Location | None = None,
        actions: Location | None = None,
        controls: Any = None,
        constraints: Any = None,
        reserves: Any = None,
        **reading: str | None,
    ) -> Result:
        """Judge the dispatch in each row of a table, beside its inputs, and move nothing.

        Its columns are named as `solve` writes them. With every voltage and angle, it is judged as
        it is. With only generators' P and their buses' voltages, a power flow gives the rest. Rows
        are `feasible`, `violated` or `unsolved`. The options are those of `solve`.
        """
        given = DEFAULTS | {name: value for name, value in locals().items() if name in DEFAULTS}
        request, listings = check_request_of(given), listings_in(given)
        check_listings(listings, {}, {"loads": table, "screened outages": screen} | self._sources)
        options = TableOptions.of(reading, inspect.signature(self.check).parameters)
        solver = self._with_tables(given, request)
        scenarios = as_scenarios(solver.grid, table, options, has_dispatch=True)
        note_extensions(scenarios.grid, None, is_check=True)
        note_missing_limits(scenarios.grid)
        note_corrective(scenarios.grid, request, lists_actions=actions is not None)
        return _result_of(
            solver._pipeline.solve(scenarios, request.with_lists_read(scenarios.grid)),
            listings,
            given,
            PLAIN,
        )

    def capacity(
        self,
        loads: Any,
        *,
        load_at: Any = None,
        generation_at: Any = None,
        transfer: Any = None,
        power_factor: float = 1.0,
        share: float = 1.0,
        secure: Any = None,
        emergency_rating: float | None = None,
        emergency_voltage: float | None = None,
        splitting: bool | None = None,
        corrective: float | None = None,
        controls: Any = None,
        constraints: Any = None,
        reserves: Any = None,
        **table: str | None,
    ) -> "pd.DataFrame":
        """The most constant power that can be added so that every row still has a solution.

        It is a load at each of the buses `load_at`, one at a time; an injection at each of
        `generation_at`; or the flow between the two areas of `transfer`. It must fit in `share` of
        the hours. Rows and outages that fail without it are counted and set aside. The other
        options are those of `solve`.
        """
        given = dict(locals())
        from opf_ray.capacity.question import question_of
        from opf_ray.capacity.table import capacity_table

        request = capacity_request_of(self._task, DEFAULTS | given)
        options = TableOptions.of(table, inspect.signature(self.capacity).parameters)
        solver = self._with_tables(given, request)
        scenarios = as_scenarios(solver.grid, loads, options)
        question = question_of(scenarios.grid, given)
        base = solver._base(scenarios, request)
        found = [solver._capacity(base, question, site) for site in question.sites]
        return capacity_table(base, question, found).to_pandas()

    def _base(self, scenarios: Scenarios, request: Request, advance: Advance = unwatched) -> "Base":
        """The rows without any addition."""
        from opf_ray.capacity.base import Base

        note_missing_limits(scenarios.grid)
        note_unused_links(scenarios.grid, None)
        note_extensions(scenarios.grid, None)
        note_corrective(scenarios.grid, request, lists_actions=False)
        request = request.with_lists_read(scenarios.grid)
        return Base.of(self._pipeline.solve(scenarios, request, advance), request)

    def _capacity(
        self, base: "Base", question: "Question", site: "Site", advance: Advance = unwatched
    ) -> "Capacity":
        from opf_ray.capacity.probe import Probe
        from opf_ray.capacity.proof import Prover
        from opf_ray.capacity.search import Search

        probe = Probe(base.scenarios, question, site)
        prover = Prover(base, probe, self._pipeline.answerer(base.scenarios.grid))
        search = Search(
            base, question, probe, prover, lambda grid: Pipeline(grid, None, self._threads).solve
        )
        return search.capacity(advance)

    @cached_property
    def _one_row(self) -> OneRow | None:
        return None if self._model is None else self._pipeline.answerer(self._grid).one_row()

    def _by_the_short_cut(self, loads: Any) -> AnsweredTable | None:
        grid = self._grid
        is_one_row = type(loads) is np.ndarray and loads.shape == (1, grid.n_input)
        if not (is_one_row and loads.dtype == np.float64 and self._has_noted_limits):
            return None
        if self._one_row is None or (found := self._one_row.answer(loads / grid.base_mva)) is None:
            return None
        return AnsweredTable(
            Scenarios(grid, loads), found, (), FIRM, partial(self._pipeline.soft_solver, grid)
        )

    @cached_property
    def _default_request(self) -> Request:
        """Checking the options would be a fifth of a single row's time."""
        return request_of(self._task, DEFAULTS)


DEFAULTS = dict(Solver.solve.__kwdefaults__ or {})
del DEFAULTS["start"]  # a table, like the loads
_options_among = operator.itemgetter(*DEFAULTS)
