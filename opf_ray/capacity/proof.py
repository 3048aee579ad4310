"""Shows that rows have some solution with an addition, which takes fewer steps than an optimum."""

import numpy as np

from opf_ray.capacity.base import Base
from opf_ray.capacity.probe import Probe
from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.exact.settings import settings
from opf_ray.grid.changes import edits_of
from opf_ray.pipeline.answering import Answerer
from opf_ray.stepping import stepped_controls

# So wide a gap keeps the barrier high, and the solutions well inside their limits.
ANY_SOLUTION = settings(
    tolerance=5e-5, stationarity=1e9, gap=1.0, dual_left=2.0, push=0.2, max_steps=30
)
BARRIER = 0.03
MOST_LEARNT = 256  # rows at once, from which the starts are still learnt
RIDGE = 1e-2


class Starts:
    """A ridge regression from the inputs to solutions, which are off their limits, so smooth."""

    def __init__(self) -> None:
        self._examples: list[tuple[Floats, ...]] = []

    def __bool__(self) -> bool:
        return bool(self._examples)

    def learn(self, loads: Floats, *solutions: Floats) -> None:
        self._examples.append((loads, *solutions))
        known, *solved = map(np.concatenate, zip(*self._examples, strict=True))
        self._centre = known.mean(0)
        left, sizes, self._directions = np.linalg.svd(known - self._centre, full_matrices=False)
        inverse = (left * sizes / (sizes**2 + RIDGE * len(known))).T
        self._lines = [(part.mean(0), inverse @ part) for part in solved]

    def at(self, loads: Floats) -> list[Floats]:
        features = (loads - self._centre) @ self._directions.T
        return [mean + features @ slopes for mean, slopes in self._lines]


class Prover:
    def __init__(self, base: Base, probe: Probe, answerer: Answerer) -> None:
        self._base, self._probe, self._answerer = base, probe, answerer
        self._starts = Starts()

    def holds(self, rows: Indices, amount: float) -> Mask:
        """In doubt it says no."""
        base, exact = self._base, self._answerer.exact
        # Such a solution seldom survives the outages, so trying does not pay there.
        if self._probe.is_transfer or base.request.is_secure or len(stepped_controls(exact.grid)):
            return np.zeros(len(rows), bool)
        loads = base.scenarios.inputs[rows] / exact.grid.input_unit
        edits = self._probe.as_demand(edits_of(exact.grid, loads), amount)
        guess = exact.blank(len(rows), True)
        guess.state[:], guess.price[:], guess.multiplier[:] = (
            self._starts.at(loads) if self._starts else [part[rows] for part in base.optima]
        )
        start = exact.start_at(guess, np.array([BARRIER]))
        solutions = exact.attempt(ANY_SOLUTION, start, loads, edits, len(rows) <= MOST_LEARNT)
        found, holds = solutions.found, solutions.is_optimal
        if len(found.price) and holds.any():
            examples = loads, found.state, found.price, found.multiplier
            self._starts.learn(*(part[holds] for part in examples))
        return holds
