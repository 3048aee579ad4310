"""Inference: predict, check, repair, and solve exactly what is left. It starts no Ray."""

import shutil
import threading
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.common.errors import InputError
from opf_ray.common.folder import Location
from opf_ray.grid import Grid
from opf_ray.inference.engine import COST, REPAIRED, VIOLATION, WORST, Engine
from opf_ray.inference.model import Model
from opf_ray.learning.scoring import TOLERANCE
from opf_ray.storage.model_file import find_model
from opf_ray.tables import columns
from opf_ray.tables.result import Result
from opf_ray.tables.scenarios import Scenarios, as_scenarios

if TYPE_CHECKING:
    from opf_ray.labeling.labeler import ExactLabeler
    from opf_ray.learning.network import Network


TORCH_BATCH = 8192  # smaller tables are not worth the trip to a GPU


class Solver:
    """A trained solver. Get one from `Solver.load` or `opf_ray.train`."""

    def __init__(
        self, grid: Grid, model: Model, threads: int | None = None, device: str | None = None
    ) -> None:
        if threads is not None and threads < 1:
            raise InputError(f"threads must be at least 1, not {threads}")
        self._grid, self._model, self._threads, self._device = grid, model, threads, device
        self._engine = Engine(grid, model, threads)
        self._exact_lock = threading.Lock()

    @classmethod
    def load(
        cls, run: Location, *, threads: int | None = None, device: str | None = None
    ) -> "Solver":
        """Open a run folder or its `model.safetensors`.

        Large batches use `threads` threads (default: every CPU), and run the network on the torch
        `device` (default: a GPU if there is one). The check always runs on the CPU.
        """
        return cls(*find_model(run), threads, device)

    def __reduce__(self) -> tuple[Any, ...]:
        return Solver, (self._grid, self._model, self._threads, self._device)

    def __repr__(self) -> str:
        return f"Solver({self._grid!r}, {self._model.layout.head} head)"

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
    ) -> Result:
        """Answer each row of a DataFrame, an Arrow table, a 2-D array or a file.

        A row that violates a constraint by more than `tolerance` (p.u.) is repaired if that helps,
        and then solved exactly. Without `fallback` it is returned as `violated`.
        """
        if not 0 < tolerance < np.inf:
            raise InputError(f"the tolerance must be a positive number of p.u., not {tolerance}")
        scenarios = loads if isinstance(loads, Scenarios) else as_scenarios(self._grid, loads)
        loads_mw = scenarios.loads_mw
        state = self._predict_with_torch(loads_mw) if len(loads_mw) >= TORCH_BATCH else None
        state, summary = self._engine.run(loads_mw, float(tolerance), repair=repair, state=state)
        passed = summary[:, WORST] <= tolerance
        status = np.where(passed, columns.FEASIBLE, columns.VIOLATED)
        if fallback and not passed.all():
            rows = np.flatnonzero(~passed)
            with self._exact_lock:
                exact = self._exact.label(loads_mw[rows] / self._grid.base_mva, state[rows])
            solved = exact.worst <= tolerance
            status[rows] = np.where(solved, columns.OPTIMAL, columns.UNSOLVED)
            state[rows] = np.where(solved[:, None], exact.state, np.nan)
            for column, values in {
                COST: exact.cost,
                VIOLATION: exact.violation,
                WORST: exact.worst,
            }.items():
                summary[rows, column] = np.where(solved, values, np.nan)
            summary[rows, REPAIRED] = 0
        return Result(self._grid, scenarios, state, summary, status)

    @cached_property
    def _exact(self) -> "ExactLabeler":
        from opf_ray.labeling.labeler import ExactLabeler

        return ExactLabeler(self._grid, "ipopt")

    @cached_property
    def _network(self) -> "Network | None":
        if self._device is None and shutil.which("nvidia-smi") is None:
            return None  # importing torch only to find no GPU would take seconds
        import torch

        from opf_ray.learning.network import Network

        if self._device is None and not torch.cuda.is_available():
            return None
        network = Network(self._grid, self._model).requires_grad_(False).eval()
        return network.to(self._device or "cuda")

    def _predict_with_torch(self, loads_mw: Floats) -> Floats | None:
        if self._network is None:
            return None
        from opf_ray.learning import physics

        device = self._network.centre.device
        batches = np.array_split(loads_mw / self._grid.base_mva, len(loads_mw) // TORCH_BATCH)
        states = [self._network(physics.columns(batch, device))[0] for batch in batches]
        return np.concatenate([physics.rows(state) for state in states])
