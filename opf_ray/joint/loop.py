"""The joint interior-point loop. Its rows share one barrier, one penalty and one step length.

A row is a scenario's grid, perhaps with copies for its outages. Links join rows. Each Newton step
has three parts, once for the predictor and once for the corrector:

1. Each row finds the step that it would take alone.
2. The links turn those steps into a gradient on each row's linked controls.
3. Each row takes that gradient in, and hands the change of its controls on to its copies.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from opf_ray.exact import control
from opf_ray.exact.control import GOING, INFEASIBLE, OPTIMAL, UNSETTLED
from opf_ray.exact.settings import Settings
from opf_ray.exact.trace import current_trace
from opf_ray.joint.links import JointLinks
from opf_ray.joint.measures import Advance, Aim, Correction, Measures, Prediction
from opf_ray.joint.rows import Row
from opf_ray.kernels.threads import raise_if_stopped

TRIAL_DAMPING = 30.0  # with next to no cost, nothing else keeps a trial's steps from wandering
LEAST_TRIAL_DAMPING = 0.3
LEAST_WEIGHT = 1e-3  # of the cost; a violation that lasts at this weight cannot be avoided
LEAST_SMOOTHING, MOST_SMOOTHING = 1e-4, 1e-2  # of the copies' corners, in p.u. of voltage
SMOOTHING_MARGIN = 100  # a violation must be so much larger, or the smoothing might be its cause
# Steps that are far from balance bounce between sharp corners, and jam at a low barrier.
SMOOTHING_BY_INFEASIBILITY, BARRIER_BY_INFEASIBILITY = 0.03, 1e-3
LEAST_FALL = 0.01  # of the violations in a step, from which it is worth going on
NEAR_MISS = 1e-3  # p.u.
TRUSTED_STEPS = 30  # most solves end within these, and sooner with a barrier that falls freely
# The intact grid's limits must never give way for a copy's.
INTACT_PENALTY, COPY_PENALTY = 1e4, 1e2


class Strategy(NamedTuple):
    barrier: float = 1e-2  # this and the next: at the start
    smoothing: float = MOST_SMOOTHING
    push: float = 1.0
    longest_step: float = 0.5
    gap: float = 1e-6
    least_weight: float = LEAST_WEIGHT
    is_trial: bool = False  # any dispatch that keeps the limits will do
    keeps_penalty: bool = False  # it ends at the optimum of the first, whatever that violates


class JointLoop:
    def __init__(
        self, rows: Sequence[Row], links: JointLinks | None, strategy: Strategy, limits: Settings
    ) -> None:
        """Of `limits`, it takes the tolerances and the most steps."""
        self._rows, self._links = rows, links
        self._strategy, self._limits = strategy, limits
        self._smoothing = strategy.smoothing
        self._violated_steps = 0  # in a row, at a penalty that cannot rise
        self._trial_damping = TRIAL_DAMPING
        self._paid = np.inf  # for the violations, in the last step
        self._damping = np.zeros(len(rows))
        self.steps = 0

    def run(self) -> int:
        """Returns the verdict."""
        trace = current_trace()
        while True:
            raise_if_stopped()
            now = self.linearise()
            size = sum(row.cost_size for row in self._rows) + now.paid
            verdict, raises_penalty = self._judge(now, size)
            if verdict == GOING:
                self._step(now, size, raises_penalty)
                self._sharpen(now, size)
            if trace:
                self._rows[0].note(trace, now, verdict)
            if verdict != GOING:
                return verdict

    def linearise(self) -> Measures:
        of_links = [] if self._links is None else [self._links.linearise()]
        of_rows = [row.linearise(self._smoothing) for row in self._rows]
        now = Measures.joined([*of_links, *of_rows])
        return now._replace(products=max(now.products, 1))

    def factor(self, closeness: float) -> None:
        """Also solves for the predictor. `closeness` is the gap, relative to the cost."""
        if self._links is not None:
            self._links.prepare()
        for row in self._rows:
            row.factor(closeness)
        if self._links is not None:
            self._links.factor()
        self._join(Aim())

    def solve(self, aim: Aim) -> None:
        for row in self._rows:
            row.solve_alone(aim)
        self._join(aim)

    def _join(self, aim: Aim) -> None:
        gradients = [None] * len(self._rows) if self._links is None else self._links.solve()
        for row, gradient in zip(self._rows, gradients, strict=True):
            row.solve_joined(aim, gradient)

    def _judge(self, now: Measures, size: float) -> tuple[int, bool]:
        """The verdict, and whether the penalty is to rise."""
        limits, strategy, smoothing = self._limits, self._strategy, self._smoothing
        is_stationary = now.infeasibility < limits.tolerance
        is_stationary &= now.stationarity < limits.stationarity
        is_least = smoothing == LEAST_SMOOTHING
        is_least &= now.gap + now.residual_cost < strategy.gap * size
        is_finite = np.isfinite(now.gap + now.residual_cost)
        otherwise = GOING if self.steps < limits.max_steps and is_finite else UNSETTLED
        if strategy.keeps_penalty:
            return OPTIMAL if is_stationary and is_least else otherwise, False

        holds = now.worst_excess <= limits.tolerance
        is_enough = strategy.is_trial and now.infeasibility < 1e-3
        is_enough &= smoothing < 20 * LEAST_SMOOTHING
        if holds and (is_enough or (is_stationary and is_least)):
            return OPTIMAL, False

        # An excess that the steps have yet to remove says nothing of the penalty.
        persists = not holds and now.paid > 3 * now.gap
        persists &= now.infeasibility < 0.3 * now.worst_excess
        may_rise = self._rows[0].weight > 3 * strategy.least_weight
        self._violated_steps = self._violated_steps + 1 if persists and not may_rise else 0
        least_fall = LEAST_FALL * (0.1 if now.worst_excess < NEAR_MISS else 1.0)
        is_falling, self._paid = now.paid < (1 - least_fall) * self._paid, now.paid
        is_sharp = smoothing <= max(2 * now.worst_excess / SMOOTHING_MARGIN, 2 * LEAST_SMOOTHING)
        lasts = self._violated_steps >= (2 if now.stationarity < 0.1 else 6)
        if is_sharp and lasts and not is_falling:
            return INFEASIBLE, False
        return otherwise, persists and may_rise

    def _step(self, now: Measures, size: float, raises_penalty: bool) -> None:
        self.factor(now.gap / size)
        self._aim = self._choose_aim(now, size)
        self.solve(self._aim)
        step = Advance(*self._step_lengths(), raises_penalty)
        for row, damping in zip(self._rows, self._damping.tolist(), strict=True):
            row.advance(step, damping)
        if self._links is not None:
            self._links.advance(step)
        self.steps += 1

    def _choose_aim(self, now: Measures, size: float) -> Aim:
        """Mehrotra's rule, but more cautious than a free row's."""
        predicted = Prediction.joined(row.predict() for row in self._rows)
        primal, dual = 1 / predicted.primal, 1 / predicted.dual
        fall = primal * predicted.by_primal + dual * (
            predicted.by_dual + primal * predicted.by_both
        )
        share = np.divide(now.gap + fall, now.gap)
        target = max(0.3 * self._strategy.gap * size, now.gap * min(share**2, 0.5))
        if self.steps >= TRUSTED_STEPS:
            least = BARRIER_BY_INFEASIBILITY * self._rows[0].weight * now.infeasibility
            target = max(target, min(now.gap, least * now.products))
        if not self._strategy.keeps_penalty:
            target = max(target, min(now.paid * control.VIOLATION_GAP, now.gap))
        if (length := min(primal, dual)) < control.JAMMED:
            target = max(target, min(2 * now.gap, 10 * now.infeasibility * COPY_PENALTY))
        return Aim(target / now.products, length)

    def _step_lengths(self) -> tuple[float, float]:
        """As `control.safeguard`. Only a row that curves downward, or goes far, is damped."""
        of_rows = [row.correct(self._aim) for row in self._rows]
        first = control.FIRST_DAMPING * self._rows[0].weight
        for k, step in enumerate(of_rows):
            if _is_uphill(step) or step.extent > control.LONG_STEP:
                self._damping[k] = max(self._damping[k] * (10 if _is_uphill(step) else 3), first)
            else:
                self._damping[k] *= 0.5 * (self._damping[k] > 0.01 * first)
        if self._strategy.is_trial:
            # Damped steps creep, which must not pass for a violation that cannot fall.
            if self._violated_steps:
                self._trial_damping = max(self._trial_damping / 2, LEAST_TRIAL_DAMPING)
            self._damping = self._damping.clip(self._trial_damping)
        step = Correction.joined(of_rows)
        reach = min(self._strategy.longest_step / max(step.extent, 1e-300), 1.0)
        reach *= not _is_uphill(step)
        return min(step.primal * control.BOUNDARY, reach), min(step.dual * control.BOUNDARY, reach)

    def _sharpen(self, now: Measures, size: float) -> None:
        """The corners sharpen as the barrier falls."""
        distance = self._aim.barrier * now.products / (self._strategy.gap * size)
        wanted = LEAST_SMOOTHING * np.sqrt(distance)
        wanted = max(wanted, SMOOTHING_BY_INFEASIBILITY * now.infeasibility)
        if self._violated_steps:
            wanted = min(wanted, now.worst_excess / SMOOTHING_MARGIN)
        self._smoothing = min(self._smoothing, max(LEAST_SMOOTHING, wanted, 0.3 * self._smoothing))


def _is_uphill(step: Correction) -> bool:
    return step.curvature < 0 and step.extent > 1e-4
