"""Linear equations among the controls of several rows, L x = target, in the joint loop.

`exact/links.py` has the method. Here L is a sparse matrix, with the controls of each row in turn.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from scipy import sparse

from opf_ray.common.arrays import Floats, Indices
from opf_ray.exact.control import PENALTY_RISE
from opf_ray.exact.linked import LinkSet
from opf_ray.joint.measures import Advance, Measures
from opf_ray.joint.rows import Gradient, IntactRow
from opf_ray.kernels.factors import SIDE


class LinkSystem(Protocol):
    """L R L', where R is each row's response of its controls to a gradient on them."""

    def prepare(self) -> None:
        """Before the rows are factored."""

    def factor(self, matrix: sparse.csr_array) -> None:
        """`matrix` is L."""

    def solve(self, right: Floats) -> Floats: ...


class JointLinks:
    def __init__(
        self,
        rows: Sequence[IntactRow],
        places: Indices,
        given: LinkSet,
        system: LinkSystem,
        alert: float,
    ) -> None:
        """`places` are those of a row's controls in its point. An inequality is left out until its
        sum reaches the share `alert` of its bound.
        """
        self._rows, self._places, self._given = rows, places, given
        self._system, self._alert = system, alert
        columns = given.row * len(places) + given.control
        shape = len(given.target), len(rows) * len(places)
        self._all = sparse.csr_array((given.coefficient, (given.link, columns)), shape)
        self._multiplier = np.zeros(len(given.target))
        self._is_watched = given.variable_term < 0
        self._watched = np.flatnonzero(self._is_watched)
        self._matrix = self._all[self._watched]

    def linearise(self) -> Measures:
        """Before the rows are, which take in the links' gradient."""
        residual = self._all @ self._controls() - self._given.target
        self._watch_near(residual)
        self._residual = residual[self._watched]
        gradients = (self._multiplier @ self._all).reshape(len(self._rows), -1)
        for row, gradient in zip(self._rows, gradients, strict=True):
            row.work.link_gradient[self._places - SIDE * len(row.work.real), 0] = gradient
        return Measures(
            residual_cost=abs(self._residual @ self._multiplier[self._watched]),
            infeasibility=np.abs(self._residual).max(initial=0),
        )

    def _controls(self) -> Floats:
        return np.concatenate([row.work.point[self._places, 0] for row in self._rows])

    def _watch_near(self, residual: Floats) -> None:
        """Each such link gets its variable, which takes up its residual."""
        given, waiting = self._given, np.flatnonzero(~self._is_watched)
        terms = given.variable_term[waiting]
        rows, controls = given.row[terms], given.control[terms]
        reach = given.upper[rows, controls - len(self._places)]
        value = -residual[waiting] / given.coefficient[terms]
        is_near = np.abs(value) >= self._alert * reach
        if not is_near.any():
            return
        for number in np.unique(rows[is_near]).tolist():
            chosen, work = is_near & (rows == number), self._rows[number].work
            places = self._places[controls[chosen]]
            variables = places - (SIDE - 1) * len(work.real)
            work.point[places, 0] = value[chosen]
            work.scenario.lower[variables, 0] = -reach[chosen]
            work.scenario.upper[variables, 0] = reach[chosen]
        residual[waiting[is_near]] = 0
        self._is_watched[waiting[is_near]] = True
        self._watched = np.flatnonzero(self._is_watched)
        self._matrix = self._all[self._watched]

    def prepare(self) -> None:
        self._system.prepare()

    def factor(self) -> None:
        if len(self._watched):
            self._system.factor(self._matrix)

    def solve(self) -> list[Gradient]:
        """From the steps that the rows would take alone."""
        alone = np.concatenate([row.step_at(self._places) for row in self._rows])
        right = self._residual + self._matrix @ alone
        self._step = self._system.solve(right) if len(right) else right
        gradients = (self._step @ self._matrix).reshape(len(self._rows), -1)
        return [Gradient(self._places, values) for values in gradients]

    def advance(self, step: Advance) -> None:
        self._multiplier[self._watched] += step.dual * self._step
        if step.raises_penalty:
            self._multiplier /= PENALTY_RISE
