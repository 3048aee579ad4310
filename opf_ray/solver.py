"""Answers tables of scenarios, with a trained network or without. It starts no Ray."""

import inspect
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.common.errors import InputError, likely, log, some
from opf_ray.common.folder import Location
from opf_ray.common.machine import usable_cpus
from opf_ray.common.progress import Advance, unwatched
from opf_ray.exact.trace import Trace, traced
from opf_ray.grid import Grid
from opf_ray.grid.edits import Edits
from opf_ray.grid.model import Penalties
from opf_ray.grid.relief import SoftPrices
from opf_ray.inference.answering import TOLERANCE, Answerer, SolveOptions
from opf_ray.inference.model import Model
from opf_ray.inference.soft import SoftSolver
from opf_ray.labeling.builtin import BuiltinSolver
from opf_ray.storage.model_file import find_model
from opf_ray.tables import columns
from opf_ray.tables.grids import load_grid
from opf_ray.tables.options import DETECTED, TableOptions
from opf_ray.tables.outages import Outages
from opf_ray.tables.result import EXTRAS, Result
from opf_ray.tables.scenarios import Scenarios, as_scenarios

if TYPE_CHECKING:
    from opf_ray.learning.network import Network

TORCH_BATCH = 8192  # smaller tables are not worth the trip to a GPU
KEPT_ANSWERERS = 4  # one for each set of further columns


@dataclass(frozen=True)
class Request:
    """All that a solve is asked for, beside the table."""

    options: SolveOptions = SolveOptions()  # noqa: RUF009
    extras: tuple[str, ...] = ()
    outages: Any = None
    trace: int | None = None

    @classmethod
    def of(
        cls,
        *,
        tolerance: float = TOLERANCE,
        repair: bool = True,
        fallback: bool = True,
        optimal: bool = False,
        extras: Iterable[str] = (),
        outages: Any = None,
        soft: SoftPrices = SoftPrices(),  # noqa: B008
        trace: int | None = None,
    ) -> "Request":
        if not 0 < tolerance < np.inf:
            raise InputError(f"the tolerance must be a positive number of p.u., not {tolerance}")
        extras = tuple(
            word.strip() for word in (extras.split(",") if isinstance(extras, str) else extras)
        )
        if unknown := [word for word in extras if word not in EXTRAS]:
            raise InputError(
                f"unknown extra {unknown[0]!r}{likely(unknown[0], EXTRAS)}: "
                f"choose among {', '.join(EXTRAS)}"
            )
        prices = "prices" in extras
        if not (repair and fallback):
            if optimal or prices:
                raise InputError(
                    "an optimum, which prices also need, rules out --no-repair and --no-fallback"
                )
            if soft:
                raise InputError("soft limits rule out --no-repair and --no-fallback")
        if "shed" in extras and not soft:
            raise InputError("--extras shed needs --shed-price or --soft")
        if trace is not None and (not isinstance(trace, int | np.integer) or trace < 1):
            raise InputError(f"the row to trace counts from 1, so it cannot be {trace!r}")
        flags = bool(repair), bool(fallback), bool(optimal or prices), prices
        return cls(SolveOptions(float(tolerance), *flags, soft=soft), extras, outages, trace)


class Solver:
    """Get one from `Solver.exact`, `Solver.load` or `opf_ray.train`."""

    def __init__(
        self, grid: Grid, model: Model | None, threads: int | None = None, device: str | None = None
    ) -> None:
        if threads is not None and threads < 1:
            raise InputError(f"threads must be at least 1, not {threads}")
        self._grid, self._model, self._threads, self._device = grid, model, threads, device
        self._answerers: dict[tuple[str, ...], Answerer] = {}

    @classmethod
    def load(
        cls, run: Location, *, threads: int | None = None, device: str | None = None
    ) -> "Solver":
        """Open a run folder or its `model.safetensors`.

        Large batches use `threads` threads (default: every CPU). Given a torch `device`, they run
        the network there; the check and the repair always run on the CPU.
        """
        return cls(*find_model(run), threads, device)

    @classmethod
    def exact(cls, grid: Any, *, threads: int | None = None, **reading: Any) -> "Solver":
        """A solver that needs no training, for any grid and options that `load_grid` takes."""
        return cls(load_grid(grid, **reading), None, threads)

    def __reduce__(self) -> tuple[Any, ...]:
        return Solver, (self._grid, self._model, self._threads, self._device)

    def __repr__(self) -> str:
        kind = "exact" if self._model is None else f"{self._model.layout.head} head"
        return f"Solver({self._grid!r}, {kind})"

    @property
    def grid(self) -> Grid:
        return self._grid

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
        soft: bool = False,
        shed_price: float | None = None,
        overload_price: float | None = None,
        voltage_price: float | None = None,
        trace: int | None = None,
        **table: str | None,
    ) -> Result:
        """Answer each row of a DataFrame, an Arrow table, a dict, a 2-D array or a file.

        A row that violates a constraint by more than `tolerance` (p.u.), or may cost too much, is
        repaired, and failing that solved from scratch. Without `fallback` it is then `violated`.
        `optimal` carries every row to its optimum. `extras` adds columns: any of "prices",
        "flows", "limits", "origin" and "shed".

        With `outages`, each row is answered intact and then under each outage, with free
        redispatch. It is "branches", "generators", "all", a file, or a list such as
        `["branch_8", "branch_2+gen_3"]`.

        At `shed_price` for each MWh, load may be shed and power spilled. At `overload_price` for
        each MVA and `voltage_price` for each p.u., ratings and voltage bands give way. `soft` gives
        all three a default. `trace` prints the steps of that row, counted from 1. `table` takes
        `encoding`, `decimal`, `sheet`, `ids` and `unit`, as the command line does.
        """
        request = Request.of(
            tolerance=tolerance,
            repair=repair,
            fallback=fallback,
            optimal=optimal,
            extras=extras,
            outages=outages,
            soft=SoftPrices(shed_price, overload_price, voltage_price, soft),
            trace=trace,
        )
        reading = (
            TableOptions.of(table, inspect.signature(self.solve).parameters) if table else DETECTED
        )
        scenarios = (
            loads if isinstance(loads, Scenarios) else as_scenarios(self._grid, loads, reading)
        )
        if outages is not None:
            scenarios = Outages(scenarios.grid, outages).expand(scenarios)
        if trace is not None:
            if trace > len(scenarios):
                raise InputError(f"there is no row {trace} to trace, but only {len(scenarios)}")
            self._trace(scenarios, trace - 1, request)
        return self._solve(scenarios, request)

    def _solve(
        self, scenarios: Scenarios, request: Request, advance: Advance = unwatched
    ) -> Result:
        answerer, options, loads = (
            self._answerer(scenarios.grid),
            request.options,
            scenarios.per_unit,
        )
        grid, changed, predicted, unseen = answerer.exact.grid, None, None, None
        if grid.varied and answerer.engine is not None:
            own, further = self._grid.n_input, len(grid.loads.nominal)
            unseen = (loads[:, own:] != grid.nominal[own:]).any(1)
            changed = unseen | grid.variations.is_beyond_training(loads[:, further:])
            if unseen.any() and not options.repair:
                columns_unseen = np.flatnonzero((loads[:, own:] != grid.nominal[own:]).any(0))
                log.warning(
                    "the network never saw %s, so without the repair an answer may cost too much",
                    some(grid.varied[own - further + k] for k in columns_unseen),
                )
        elif (
            self._device is not None
            and len(loads) >= TORCH_BATCH
            and answerer.tries_network(options)
        ):
            predicted = self._predict_with_torch(loads)
        edits = Edits.of_inputs(grid, loads)
        found = answerer.answer(
            loads, options, edits, changed=changed, predicted=predicted, advance=advance
        )
        if unseen is not None:
            found.outside[unseen] = True
        if grid is not scenarios.grid:
            scenarios = replace(scenarios, grid=grid)
        penalties = answerer.penalties(options.soft)
        return Result(scenarios, found, request.extras, penalties, partial(self._soft_solver, grid))

    def _trace(self, scenarios: Scenarios, row: int, request: Request) -> None:
        """A row's answer does not depend on the others, so alone it takes the very same steps."""
        with traced(trace := Trace(print)):
            result = self._solve(scenarios.take(np.array([row])), request)
        by = (
            ", by Ipopt"
            if result._found.to_ipopt[0]
            else ", by the network alone" * (not trace.attempts)
        )
        print(f"the row is {result.status[0]}{by}")

    def _soft_solver(self, grid: Grid, penalties: Penalties) -> SoftSolver:
        return self._answerer(grid).soft_solver(penalties)

    def _answerer(self, grid: Grid) -> Answerer:
        """The network serves only a grid with the elements and the kind of costs that it knows."""
        key, own = grid.further_columns, self._grid
        if (answerer := self._answerers.get(key)) is None:
            new = [*grid.idle[len(own.idle) :], *grid.added_loads[len(own.added_loads) :]]
            scheduled = grid.hinges.generator[len(own.hinges.generator) :]
            new += [f"the schedule of {grid.names.generators[k]}" for k in scheduled]
            if self._model is not None and new:
                log.warning(
                    "%s: not in training, so this table is solved without the network", some(new)
                )
            exact = BuiltinSolver(grid, self._threads or usable_cpus())
            answerer = Answerer(exact, None if new else self._model, own)
            self._answerers = dict([*self._answerers.items(), (key, answerer)][-KEPT_ANSWERERS:])
        return answerer

    @cached_property
    def _network(self) -> "Network":
        from opf_ray.learning.network import Network

        assert self._model is not None
        return Network(self._grid, self._model).requires_grad_(False).eval().to(self._device)

    def _predict_with_torch(self, loads: Floats) -> Floats:
        from opf_ray.learning import physics

        device = self._network.centre.device
        batches = np.array_split(loads, len(loads) // TORCH_BATCH)
        states = [self._network(physics.columns(batch, device))[0] for batch in batches]
        return np.concatenate([physics.rows(state) for state in states])
