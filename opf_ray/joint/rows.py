"""A row of the joint problem: what the loop asks of one, and one without copies."""

from typing import NamedTuple, Protocol

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.exact import phases
from opf_ray.exact.problem import Problem
from opf_ray.exact.settings import Settings
from opf_ray.exact.trace import Trace
from opf_ray.exact.workspace import Workspace
from opf_ray.joint.measures import Advance, Aim, Correction, Measures, Prediction


class Gradient(NamedTuple):
    """What the step of the links' multipliers adds to that of a row's Lagrangian."""

    places: Indices  # in a point
    values: Floats


class Row(Protocol):
    """The loop calls these in this order."""

    @property
    def weight(self) -> float:
        """Of the cost."""

    @property
    def cost_size(self) -> float:
        """Against which a gap counts as small."""

    def linearise(self, smoothing: float) -> Measures: ...

    def factor(self, closeness: float) -> None:
        """Also finds the predictor's step, as `solve_alone` would."""

    def solve_alone(self, aim: Aim) -> None: ...

    def solve_joined(self, aim: Aim, of_links: Gradient | None) -> None: ...

    def predict(self) -> Prediction: ...

    def correct(self, aim: Aim) -> Correction: ...

    def advance(self, step: Advance, damping: float) -> None: ...

    def note(self, trace: Trace, now: Measures, verdict: int) -> None: ...


class IntactRow:
    """A scenario's grid, in a workspace of one lane."""

    def __init__(self, problem: Problem, work: Workspace, settings: Settings) -> None:
        self.problem, self.work, self._settings = problem, work, settings
        self._remark = ""

    @property
    def weight(self) -> float:
        return float(self.work.progress.cost_weight[0, 0])

    @property
    def cost_size(self) -> float:
        return max(abs(self.work.progress.cost[0, 0]), self.problem.small_cost) * self.weight

    def linearise(self, smoothing: float) -> Measures:
        return self._linearise(np.zeros(0, np.intp), np.zeros(0), 0.0)

    def _linearise(self, places: Indices, gradient: Floats, hessian: float) -> Measures:
        """With those further terms at some places of its point."""
        phases.linearise_intact(self.problem, self.work, self._settings, places, gradient, hessian)
        self._residual = self.work.residual.copy()
        return Measures.of(self.work, self._settings.penalty)

    def factor(self, closeness: float) -> None:
        phases.factor(self.problem, self.work)

    def solve_alone(self, aim: Aim) -> None:
        self.work.residual[:] = self._residual
        phases.solve(self.problem, self.work, *aim, False)

    def step_at(self, places: Indices) -> Floats:
        """After `solve_alone`."""
        return self.work.step[places, 0]

    def solve_joined(self, aim: Aim, of_links: Gradient | None) -> None:
        if of_links is not None:
            self.work.residual[of_links.places, 0] += of_links.values
        phases.solve(self.problem, self.work, *aim, aim.barrier > 0)

    def predict(self) -> Prediction:
        return Prediction(*phases.predict(self.problem, self.work))

    def correct(self, aim: Aim) -> Correction:
        return Correction(*phases.correct(self.problem, self.work, aim.correction))

    def advance(self, step: Advance, damping: float) -> None:
        primal, dual, raises_penalty = step
        phases.advance(self.problem, self.work, primal, dual, damping, raises_penalty)
        self.work.progress.steps[0] += 1

    def note(self, trace: Trace, now: Measures, verdict: int) -> None:
        for name in ("worst_excess", "infeasibility", "stationarity", "products"):
            getattr(self.work.progress, name)[:] = getattr(now, name)
        trace.note(self.problem, self.work, self._settings, verdict, self._remark)
