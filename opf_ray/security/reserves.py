"""That the generators left by an outage have room for what it loses, as rows of the joint problem.

Each is linear in the controls u, and elastic like any limit of a copy:

    factors @ u + slack - violation = bound,    slack, violation >= 0

The slack's multiplier and the violation's add up to the penalty.
"""

from collections.abc import Sequence

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.security.controls import Takers
from opf_ray.security.model import UNLIMITED

RESERVE = -1  # in place of a limit: lost power that no generator can take up
ALLOWANCE = 1e-6  # p.u., so that a unit which nobody can replace has room to stand at 0


class Reserves:
    """`pair` is [slack, violation] of each row, and `duals` are their multipliers."""

    def __init__(
        self, takers: Sequence[list[Takers]], margins: Sequence[float], count: int, penalty: float
    ) -> None:
        """With the takers and the margin of each copy, and the `count` of the controls."""
        rows, self._penalty, self._copies = [], penalty, len(takers)
        for copy, (each, margin) in enumerate(zip(takers, margins, strict=True)):
            for some in each:
                takes, counted = some.weight > 0, (some.weight > 0) | some.tripped
                for sign, limit in ((1, some.upper), (-1, some.lower)):
                    bound = sign * (limit[takes].sum() - some.fixed) + ALLOWANCE - margin
                    if sign * limit[counted].sum() > bound and abs(bound) < UNLIMITED / 2:
                        factors = np.pad(sign * counted, (0, count - len(counted)))
                        rows.append(np.r_[copy, sign, bound, factors])
        table = np.array(rows, float).reshape(-1, 3 + count)
        self._copy, self._sign = table[:, :2].T.astype(np.intp)
        self._bound, self._factors = table[:, 2], table[:, 3:]

    def __len__(self) -> int:
        return len(self._bound)

    def start(self, controls: Floats, barrier: float, push: float) -> None:
        excess = self._factors @ controls - self._bound
        slack = np.maximum(-excess, push * np.sqrt(barrier))
        self._pair = np.stack([slack, np.maximum(excess + slack, barrier / self._penalty)])
        multiplier = np.minimum(barrier / slack, self._penalty / 2)
        self._duals = np.stack([multiplier, self._penalty - multiplier])

    def linearise(self, controls: Floats, gradient: Floats) -> tuple[float, ...]:
        """Adds to the gradient by the controls. Returns what `phases.measures` does of a copy."""
        self._excess = self._factors @ controls - self._bound
        self._residual = self._excess + self._pair[0] - self._pair[1]
        self._curvature = 1 / (self._pair / self._duals).sum(0)
        self._products = np.zeros(self._pair.shape)  # of the predictor's steps
        gradient += self._duals[0] @ self._factors
        gap, violation = (self._pair * self._duals).sum(), self._excess.clip(0)
        error = np.abs(self._residual)
        sums = gap, self._pair.size, error @ self._duals[0], violation.sum()
        return *sums, violation.max(), error.max(), 0.0

    def add_hessian(self, lower_triangle: Floats) -> None:
        lower_triangle += np.tril((self._factors.T * self._curvature) @ self._factors)

    def condensed(self, barrier: float, correction: float) -> Floats:
        """What the elimination of the rows adds to the gradient by the controls."""
        self._aims = barrier - self._pair * self._duals - correction * self._products
        alone = self._aims / self._duals
        self._offset = self._residual + alone[0] - alone[1]
        return (self._curvature * self._offset) @ self._factors

    def _follow(self, change: Floats) -> tuple[float, float]:
        """Finds the rows' steps. Returns the inverses of the longest primal and dual ones."""
        self._change = self._factors @ change
        multiplier = self._curvature * (self._change + self._offset)
        self._dual_step = np.stack([multiplier, -multiplier])
        self._step = (self._aims - self._pair * self._dual_step) / self._duals
        return (-self._step / self._pair).max(), (-self._dual_step / self._duals).max()

    def predict(self, change: Floats) -> tuple[float, ...]:
        """As `phases.predict`."""
        primal, dual = self._follow(change)
        self._products = self._step * self._dual_step
        slopes = self._step * self._duals, self._pair * self._dual_step, self._products
        return max(primal, 1.0), max(dual, 1.0), *(slope.sum() for slope in slopes)

    def correct(self, change: Floats) -> tuple[float, ...]:
        """As `phases.correct`."""
        primal, dual = (1 / max(inverse, 1e-300) for inverse in self._follow(change))
        return primal, dual, 0.0, self._curvature @ self._change**2

    def advance(self, primal: float, dual: float, share: float) -> None:
        """`share` is what a rise of the penalty leaves of every multiplier."""
        self._pair += primal * self._step
        self._duals += dual * self._dual_step
        self._duals[1] += self._duals[0] * (1 - share)
        self._duals[0] *= share

    def results(self) -> tuple[Floats, Floats]:
        """Of each copy: the excess, and the multiplier of more lost P where that binds."""
        multiplier = self._sign * self._duals[0] * (self._duals[0] > 0.01 * self._pair[0])
        return (
            np.bincount(self._copy, self._excess.clip(0), self._copies).astype(float),
            np.bincount(self._copy, multiplier, self._copies).astype(float),
        )
