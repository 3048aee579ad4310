"""Tries a window's statuses against its outages, step by step."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from opf_ray.commitment.cuts import Trial
from opf_ray.commitment.window import Window
from opf_ray.common.arrays import Indices, Mask
from opf_ray.grid.changes import edits_of
from opf_ray.grid.edits import Edits, Parameters
from opf_ray.pipeline import answers
from opf_ray.pipeline.answering import SolveOptions
from opf_ray.pipeline.security import SecureAnswerer
from opf_ray.request import Request
from opf_ray.security.options import Emergency, Outage

SecurerFor = Callable[[tuple[Outage, ...], Emergency, SolveOptions], SecureAnswerer]


class OutageTrials:
    """With firm limits, outages that no schedule could survive have no say in it."""

    def __init__(self, securer_for: SecurerFor, request: Request, window: Window) -> None:
        security, options = request.security, request.options
        assert security is not None and security.secured is not None
        self._window, outages = window, security.secured
        self.securer = securer_for(outages, security.emergency, options)
        hopeless = set() if options.soft else self._unsurvivable()
        if 0 < len(hopeless) < len(outages):
            outages = tuple(outage for k, outage in enumerate(outages) if k not in hopeless)
            self.securer = securer_for(outages, security.emergency, options)
        all_soft = SolveOptions(options.tolerance, soft=replace(options.soft, soft=True))
        self._soft_securer = securer_for(outages, security.emergency, all_soft)
        self._holds: dict[tuple[int, bytes], bool] = {}  # of a step with its inputs

    def _unsurvivable(self) -> set[int]:
        """Even if every unit that is available runs, and may give as little as it likes."""
        window, at = self._window, Parameters.of(self._window.grid)
        edits, units = window.edits, window.fleet.generators
        changes = [(edits.row, edits.place, edits.value)]
        for limits, excludes_zero in ((at.lower, np.greater), (at.upper, np.less)):
            places = limits[np.r_[units, window.grid.n_gen + units]]
            step, k = np.nonzero(excludes_zero(edits.applied(at.defaults, places), 0))
            changes.append((step, places[k], np.zeros(len(k))))
        return self.securer.unsurvivable(window.loads, Edits.of(len(window), changes))

    def of_new_steps(self, running: Mask, steps: Indices) -> Trial | None:
        """Each alone, with soft limits after the outages too. None if all were tried before."""
        loads = self._window.loads_with(running)
        is_new = [(step, loads[step].tobytes()) not in self._holds for step in steps.tolist()]
        if not len(steps := steps[is_new]):
            return None
        found, _ = self._soft_securer.answer(loads[steps], prices=True, optimal=True)
        for step, status in zip(steps.tolist(), found.status, strict=True):
            self._holds[step, loads[step].tobytes()] = status <= answers.OPTIMAL
        return Trial(steps, edits_of(self._window.grid, loads[steps]), found)

    def failing_steps(self, running: Mask) -> int:
        loads = self._window.loads_with(running)
        return sum(not self._holds[step, row.tobytes()] for step, row in enumerate(loads))
