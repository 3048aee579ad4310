"""Answers tables of scenarios, with a trained network or without. It starts no Ray."""

from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.common.errors import InputError, log, some
from opf_ray.common.folder import Location
from opf_ray.common.machine import usable_cpus
from opf_ray.common.progress import Advance, unwatched
from opf_ray.grid import Grid
from opf_ray.grid.edits import Edits
from opf_ray.inference.answering import TOLERANCE, Answerer, Wishes
from opf_ray.inference.model import Model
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
        outages: str | None = None,
        **table: str | None,
    ) -> Result:
        """Answer each row of a DataFrame, an Arrow table, a dict, a 2-D array or a file.

        A row that violates a constraint by more than `tolerance` (p.u.), or that may be dear, is
        repaired, and failing that solved from scratch. Without `fallback` it is then `violated`.
        `optimal` carries every row to its optimum. `extras` adds columns: any of "prices",
        "flows", "limits" and "origin". With `outages` ("branches", "generators" or "all"), each
        row is answered intact and then under each single outage. `table` takes `encoding`,
        `decimal`, `sheet`, `ids` and `unit`, as the command line does.
        """
        wishes, extras = plan(tolerance, repair, fallback, optimal, extras)
        options = TableOptions(**table) if table else DETECTED
        scenarios = (
            loads if isinstance(loads, Scenarios) else as_scenarios(self._grid, loads, options)
        )
        if outages is not None:
            scenarios = Outages(scenarios.grid, outages).expand(scenarios)
        return self._solve(scenarios, wishes, extras)

    def _solve(
        self,
        scenarios: Scenarios,
        wishes: Wishes,
        extras: tuple[str, ...],
        advance: Advance = unwatched,
    ) -> Result:
        grid, loads, answerer = scenarios.grid, scenarios.per_unit, self._answerer(scenarios.grid)
        changed = predicted = None
        if grid.varied:
            own, further = self._grid.n_input, len(grid.loads.nominal)
            changed = (loads[:, own:] != grid.nominal[own:]).any(1)
            changed |= grid.variations.cuts_branches(loads[:, further:])
        elif (
            self._device is not None
            and len(loads) >= TORCH_BATCH
            and answerer.tries_network(wishes)
        ):
            predicted = self._predict_with_torch(loads)
        edits = Edits.of_inputs(grid, loads)
        found = answerer.answer(
            loads, wishes, edits, changed=changed, predicted=predicted, advance=advance
        )
        return Result(scenarios, found, extras)

    def _answerer(self, grid: Grid) -> Answerer:
        """A table that names spares needs a grid with more elements than the network knows."""
        if grid.idle not in self._answerers:
            is_own = grid.idle == self._grid.idle
            if self._model is not None and not is_own:
                new = some(grid.idle[len(self._grid.idle) :])
                log.warning(
                    "%s: out of service in training, so this table is solved without the network",
                    new,
                )
            exact = BuiltinSolver(self._grid if is_own else grid, self._threads or usable_cpus())
            self._answerers[grid.idle] = Answerer(exact, self._model if is_own else None)
        return self._answerers[grid.idle]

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


def plan(
    tolerance: float, repair: bool, fallback: bool, optimal: bool, extras: Iterable[str]
) -> tuple[Wishes, tuple[str, ...]]:
    if not 0 < tolerance < np.inf:
        raise InputError(f"the tolerance must be a positive number of p.u., not {tolerance}")
    extras = tuple(
        word.strip() for word in (extras.split(",") if isinstance(extras, str) else extras)
    )
    if unknown := [word for word in extras if word not in EXTRAS]:
        raise InputError(f"unknown extra {unknown[0]!r}: choose among {', '.join(EXTRAS)}")
    prices = "prices" in extras
    if (optimal or prices) and not (repair and fallback):
        raise InputError(
            "an optimum, which prices also need, rules out --no-repair and --no-fallback"
        )
    return Wishes(
        float(tolerance), bool(repair), bool(fallback), bool(optimal or prices), prices
    ), extras
