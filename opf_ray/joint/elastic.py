"""Inequalities that lie outside the kernels, and are elastic like those inside:

    excess + slack - violation = 0,    slack, violation >= 0

A unit of violation has a penalty, to which the two multipliers add up. Whoever owns the rows gives
their excess and its change, and multiplies what comes back by their gradient.
"""

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.exact.control import PENALTY_RISE
from opf_ray.joint.measures import Advance, Aim, Correction, Measures, Prediction


class ElasticRows:
    """`pair` is [slack, violation] of each row, and `duals` are their multipliers."""

    def __init__(self, excess: Floats, penalty: float, barrier: float, push: float) -> None:
        self._penalty = penalty
        slack = np.maximum(-excess, max(push * np.sqrt(barrier), 2 * barrier / penalty))
        multiplier = barrier / slack
        self._duals = np.stack([multiplier, penalty - multiplier])
        self._pair = np.stack([slack, excess.clip(0) + barrier / self._duals[1]])

    @property
    def multiplier(self) -> Floats:
        return self._duals[0]

    @property
    def binds(self) -> Floats:
        """The multiplier, but 0 where it is only the barrier's doing."""
        return self.multiplier * (self.multiplier > 0.01 * self._pair[0])

    def linearise(self, excess: Floats) -> Measures:
        self.violation = excess.clip(0)
        self._residual = excess + self._pair[0] - self._pair[1]
        self.curvature = 1 / (self._pair / self._duals).sum(0)
        self._second_order = np.zeros(self._pair.shape)
        error = np.abs(self._residual)
        return Measures(
            gap=(self._pair * self._duals).sum(),
            products=self._pair.size,
            residual_cost=(error * self.multiplier).sum(),
            paid=self.violation.sum() * self._penalty,
            worst_excess=self.violation.max(initial=0),
            infeasibility=error.max(initial=0),
        )

    def condensed(self, aim: Aim) -> Floats:
        """The multipliers' step if the excess did not change."""
        self._targets = aim.barrier - self._pair * self._duals - aim.correction * self._second_order
        alone = self._targets / self._duals
        self._offset = self._residual + alone[0] - alone[1]
        return self.curvature * self._offset

    def _follow(self, change: Floats) -> tuple[float, float]:
        """Finds the steps. Returns the inverses of the longest primal and dual ones."""
        multiplier = self.curvature * (change + self._offset)
        self._dual_step = np.stack([multiplier, -multiplier])
        self._step = (self._targets - self._pair * self._dual_step) / self._duals
        primal = (-self._step / self._pair).max(initial=1e-300)
        return primal, (-self._dual_step / self._duals).max(initial=1e-300)

    def predict(self, change: Floats) -> Prediction:
        primal, dual = self._follow(change)
        self._second_order = self._step * self._dual_step
        slopes = self._step * self._duals, self._pair * self._dual_step, self._second_order
        return Prediction(max(primal, 1.0), max(dual, 1.0), *(slope.sum() for slope in slopes))

    def correct(self, change: Floats) -> Correction:
        primal, dual = self._follow(change)
        return Correction(1 / primal, 1 / dual, 0.0, (self.curvature * change**2).sum())

    def advance(self, step: Advance) -> None:
        self._pair += step.primal * self._step
        self._duals += step.dual * self._dual_step
        if step.raises_penalty:
            self._duals[0] /= PENALTY_RISE
            self._duals[1] = self._penalty - self._duals[0]
