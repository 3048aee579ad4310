"""That the generators left by an outage have room for what it loses, as linear rows."""

from collections.abc import Sequence

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.joint.elastic import ElasticRows
from opf_ray.joint.loop import COPY_PENALTY, Strategy
from opf_ray.joint.measures import Advance, Aim, Correction, Measures, Prediction
from opf_ray.security.controls import Takers
from opf_ray.security.model import UNLIMITED

RESERVE = -1  # in place of a limit: lost power that no generator can take up
ALLOWANCE = 1e-6  # p.u., so that a unit which nobody can replace has room to stand at 0


class Reserves:
    """factors @ controls <= bound."""

    def __init__(
        self,
        takers: Sequence[list[Takers]],
        margins: Sequence[float],
        controls: Floats,
        strategy: Strategy,
    ) -> None:
        """With the takers and the margin of each copy, and the controls at the start."""
        rows, self._copies = [], len(takers)
        for copy, (each, margin) in enumerate(zip(takers, margins, strict=True)):
            for some in each:
                takes = some.weight > 0
                counted = takes | some.tripped
                for sign, limit in ((1, some.upper), (-1, some.lower)):
                    bound = sign * (limit[takes].sum() - some.fixed) + ALLOWANCE - margin
                    if sign * limit[counted].sum() > bound and abs(bound) < UNLIMITED / 2:
                        factors = np.pad(sign * counted, (0, len(controls) - len(counted)))
                        rows.append(np.r_[copy, sign, bound, factors])
        table = np.array(rows, float).reshape(-1, 3 + len(controls))
        self._copy, self._sign = table[:, :2].T.astype(np.intp)
        self._bound, self._factors = table[:, 2], table[:, 3:]
        excess = self._factors @ controls - self._bound
        self._rows = ElasticRows(excess, COPY_PENALTY, strategy.barrier, strategy.push)

    def __len__(self) -> int:
        return len(self._bound)

    def linearise(self, controls: Floats, gradient: Floats) -> Measures:
        gradient += self._rows.multiplier @ self._factors
        return self._rows.linearise(self._factors @ controls - self._bound)

    def add_hessian(self, lower_triangle: Floats) -> None:
        lower_triangle += np.tril((self._factors.T * self._rows.curvature) @ self._factors)

    def condensed(self, aim: Aim) -> Floats:
        """What the elimination of the rows adds to the gradient by the controls."""
        return self._rows.condensed(aim) @ self._factors

    def predict(self, change: Floats) -> Prediction:
        return self._rows.predict(self._factors @ change)

    def correct(self, change: Floats) -> Correction:
        return self._rows.correct(self._factors @ change)

    def advance(self, step: Advance) -> None:
        self._rows.advance(step)

    def results(self) -> tuple[Floats, Floats]:
        """Of each copy: the excess, and the multiplier of more lost P where that binds."""
        return (
            np.bincount(self._copy, self._rows.violation, self._copies).astype(float),
            np.bincount(self._copy, self._sign * self._rows.binds, self._copies).astype(float),
        )
