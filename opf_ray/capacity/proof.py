"""Shows that rows have some solution with an addition, which takes fewer steps than an optimum."""

import numpy as np

from opf_ray.capacity.base import Base
from opf_ray.capacity.probe import Probe
from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.exact.settings import settings
from opf_ray.grid.changes import edits_of
from opf_ray.grid.edits import Edits
from opf_ray.pipeline.answering import Answerer
from opf_ray.stepping import stepped_controls

ANY_SOLUTION = settings(tolerance=2e-5, stationarity=1e9, gap=0.3, dual_left=2.0, max_steps=30)
BARRIER = 0.03
MOST_LEARNT = 256  # rows, from which a better start is learnt


class Prover:
    def __init__(self, base: Base, probe: Probe, answerer: Answerer) -> None:
        self._base, self._probe, self._answerer = base, probe, answerer
        self._shift = [np.zeros(1)] * 3  # the addition's mean effect on the optima
        self._security = base.request_without(base.always_insecure).security

    def holds(self, rows: Indices, amount: float) -> Mask:
        """From each row's optimum without the addition. In doubt it says no."""
        base, exact = self._base, self._answerer.exact
        if self._probe.is_transfer or len(stepped_controls(exact.grid)):
            return np.zeros(len(rows), bool)
        loads = base.scenarios.inputs[rows] / exact.grid.input_unit
        edits = self._probe.as_demand(edits_of(exact.grid, loads), amount)
        optima = [part[rows] for part in base.optima]
        guess = exact.blank(len(rows), True)
        guess.state[:], guess.price[:], guess.multiplier[:] = map(np.add, optima, self._shift)
        start = exact.start_at(guess, np.array([BARRIER]))
        solutions = exact.attempt(ANY_SOLUTION, start, loads, edits, len(rows) <= MOST_LEARNT)
        found, holds = solutions.found, solutions.is_optimal
        if len(found.price) and holds.any():
            pairs = zip((found.state, found.price, found.multiplier), optima, strict=True)
            self._shift = [(after - before)[holds].mean(0) for after, before in pairs]
        for k in np.flatnonzero(holds) if self._security else ():
            failing = self._failing(loads[k], edits.of_rows(np.array([k])), found.state[k])
            holds[k] = failing <= base.insecure[rows[k]]
        return holds

    def _failing(self, loads: Floats, edits: Edits, state: Floats) -> set[str]:
        security, tolerance = self._security, self._base.request.options.tolerance
        assert security is not None
        screen = self._answerer.screener(security.secured, security.emergency, tolerance).screen
        is_insecure = screen.of_row(loads, edits).run(loads, state, tolerance).is_insecure
        return {security.secured[outage].name for outage in np.flatnonzero(is_insecure)}
