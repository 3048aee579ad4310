"""Corrective moves z of the generators in a group of copies, and their elimination.

With p a generator's P after the outage, it then gives w = p + z, where

    -allowance <= z <= allowance,    lower <= w <= upper,    sum of z in each island = 0

Let A and B be the curvatures of the limits on z and on w, D = A + B, and rho the residual of z's
stationarity. With the price at its bus and the multiplier of its island's sum,

    dz = (d price - d multiplier - B dp - rho) / D

Arrays are [controls that are powers, lanes], or have an entry for each generator that may move.
"""

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.exact.control import PENALTY_RISE
from opf_ray.joint.elastic import ElasticRows
from opf_ray.joint.loop import COPY_PENALTY, Strategy
from opf_ray.joint.measures import Advance, Aim, Correction, Measures, Prediction
from opf_ray.security.controls import Movers

DAMPING = 1e-2  # times the cost's weight: a move costs nothing, so it has no curvature of its own
PUSH = 0.3  # of the rows' usual one, as allowances are small
SIGNS = np.array([[1.0], [-1.0], [1.0], [-1.0]])  # of the limits: two on z, and two on w


class Moves:
    def __init__(
        self, movers: Movers, allowance: Floats, power: Floats, strategy: Strategy, price: float
    ) -> None:
        """`price` is that of moving up by one unit. It is 0 unless the least moves are sought."""
        self._shape, self.at = allowance.shape, np.nonzero(allowance)
        unit, lane = self.at
        self.island: Indices = np.unique(movers.island[unit], return_inverse=True)[1]
        self._sum = self.island, lane  # the place of each one's sum
        self.multiplier = np.zeros((self.island.max() + 1, allowance.shape[1]))
        reach, self.move = allowance[self.at], np.zeros(len(unit))
        self._bounds = np.stack([reach, reach, movers.upper[unit], -movers.lower[unit]])
        start = strategy.barrier, PUSH * strategy.push
        self._limits = ElasticRows(self._excess(power[self.at]), COPY_PENALTY, *start)
        # As the moves add up to zero, those upward are half of all.
        self._costs = [ElasticRows(self.move, price, *start)] if price else []

    def _excess(self, power: Floats) -> Floats:
        return self._signed(self.move, power) - self._bounds

    @staticmethod
    def _signed(move: Floats, power: Floats) -> Floats:
        return SIGNS * np.stack([move, move, power + move, power + move])

    def spread(self, values: Floats) -> Floats:
        """From an entry for each generator that may move."""
        table = np.zeros(self._shape)
        table[self.at] = values
        return table

    def summed(self, values: Floats) -> Floats:
        """[islands, lanes]."""
        sums = np.zeros(self.multiplier.shape)
        np.add.at(sums, self._sum, values)
        return sums

    @property
    def cost(self) -> float:
        return float(np.abs(self.move).sum())

    @property
    def violation(self) -> Floats:
        """Of each lane."""
        return self.spread(self._limits.violation.sum(0)).sum(0)

    @property
    def limit_price(self) -> Floats:
        """The gradient by p, of the limits on w."""
        return self.spread(self._limits.multiplier[2] - self._limits.multiplier[3])

    def linearise(self, power: Floats, price: Floats, weight: float) -> Measures:
        parts = [self._limits.linearise(self._excess(power[self.at]))]
        by_move = self._limits.curvature[:2].sum(0) + DAMPING * weight
        self._residual = (SIGNS * self._limits.multiplier).sum(0)
        self._residual += self.multiplier[self._sum] - price[self.at]
        for costs in self._costs:
            parts.append(costs.linearise(self.move)._replace(paid=0.0, worst_excess=0.0))
            by_move += costs.curvature
            self._residual += costs.multiplier
        self._by_move, self._by_power = by_move, self._limits.curvature[2:].sum(0)
        self._inverse = 1 / (by_move + self._by_power)
        self.inverse = self.spread(self._inverse)  # 1 / D
        self.held = self.spread(self._by_power * self._inverse)  # the share of dp that z undoes
        self.hessian = self.spread(self._by_power * by_move * self._inverse)  # by p

        self._imbalance = self.summed(self.move)
        largest_price = max(weight, np.abs(price).max())
        balance = Measures(
            residual_cost=np.abs(self._imbalance * self.multiplier).sum(),
            infeasibility=np.abs(self._imbalance).max(),
            stationarity=np.abs(self._residual).max() / largest_price,
        )
        return Measures.joined([*parts, balance])

    def condensed(self, aim: Aim) -> tuple[Floats, Floats, Floats]:
        """What the elimination adds to the balances, to the gradient by p, and gives each sum."""
        of_limits = SIGNS * self._limits.condensed(aim)
        residual = self._residual + of_limits.sum(0)
        residual += sum(costs.condensed(aim) for costs in self._costs)
        self._alone = alone = residual * self._inverse
        by_power = of_limits[2:].sum(0) - self._by_power * alone
        return self.spread(alone), self.spread(by_power), self._imbalance - self.summed(alone)

    def follow(self, power: Floats, price: Floats, multiplier: Floats) -> None:
        """Finds dz from the steps of those three."""
        power, self._price_step = power[self.at], price[self.at]
        drive = self._price_step - multiplier[self._sum] - self._by_power * power
        self._step, self._multiplier_step = drive * self._inverse - self._alone, multiplier
        self._change = self._signed(self._step, power)

    def predict(self) -> Prediction:
        of_costs = (costs.predict(self._step) for costs in self._costs)
        return Prediction.joined([self._limits.predict(self._change), *of_costs])

    def correct(self) -> Correction:
        of_costs = (costs.correct(self._step) for costs in self._costs)
        step = Correction.joined([self._limits.correct(self._change), *of_costs])
        # The copies count what the elimination put on their diagonal as curvature.
        return step._replace(curvature=step.curvature - self._inverse @ self._price_step**2)

    def advance(self, step: Advance) -> None:
        self.move += step.primal * self._step
        self.multiplier += step.dual * self._multiplier_step
        for rows in (self._limits, *self._costs):
            rows.advance(step)
        if step.raises_penalty:
            self.multiplier /= PENALTY_RISE
