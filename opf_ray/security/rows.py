"""Rows of the joint problem that have copies for their outages.

The copies reduce to a Hessian S and a gradient f by the controls, and the intact grid to a response
R and the step u that it would take alone. With g from the links, the copies' gradient at the joint
step solves (I + S R) y = f + S (u - R g). So to the links, the row responds with (I + R S)^-1 R.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from opf_ray.common.arrays import Floats, Indices
from opf_ray.exact import phases
from opf_ray.exact.problem import Problem
from opf_ray.exact.settings import Settings
from opf_ray.exact.trace import Trace
from opf_ray.exact.workspace import Workspace
from opf_ray.joint.measures import Advance, Aim, Correction, Measures, Prediction
from opf_ray.joint.rows import Gradient, IntactRow
from opf_ray.kernels.factors import SIDE
from opf_ray.kernels.responses import Ports
from opf_ray.kernels.spans import lanes
from opf_ray.security.controls import RowControls
from opf_ray.security.copies import Copies, Watched
from opf_ray.security.reserves import Reserves

# Moved from S into the intact grid, where a generator with a linear cost has next to none.
SHIFTED_CURVATURE = 1.0
SETPOINT_DAMPING = 3.0  # the cost hardly depends on the set-points; this fades with the gap


class OutageCoupling:
    """All that one row's watched outages add: their copies, and the rows on reserve."""

    def __init__(self, groups: list[Copies], reserves: Reserves | None, ports: Ports) -> None:
        self.groups, self._ports = groups, ports
        self._reserves = [reserves] if reserves else []

    def linearise(self, controls: Floats, smoothing: float) -> tuple[Floats, list[Measures]]:
        """Returns the gradient by the controls."""
        self._terms = terms = np.zeros((3, len(controls)))
        found = [
            part for group in self.groups for part in group.linearise(controls, smoothing, terms)
        ]
        return terms[0], [*found, *(rows.linearise(controls, terms[0]) for rows in self._reserves)]

    def _condensed(self, aim: Aim) -> Floats:
        return self._terms[1] + sum(rows.condensed(aim) for rows in self._reserves)

    def factor(self, hessian: Floats | None) -> Floats:
        """Adds S to a lower triangle, and returns the predictor's f."""
        gradient = self._condensed(Aim())
        for group in self.groups:
            group.factor(self._ports, hessian, gradient)
        if hessian is not None:
            hessian.flat[:: len(hessian) + 1] += self._terms[2]
            for rows in self._reserves:
                rows.add_hessian(hessian)
        return gradient

    def solve_alone(self, aim: Aim) -> Floats:
        """Returns f."""
        gradient = self._condensed(aim)
        for group in self.groups:
            group.solve_alone(aim, gradient)
        return gradient

    def follow(self, change: Floats, aim: Aim) -> None:
        self._change = change
        for group in self.groups:
            group.follow(change, aim)

    def predict(self) -> list[Prediction]:
        found = [part for group in self.groups for part in group.predict()]
        return [*found, *(rows.predict(self._change) for rows in self._reserves)]

    def correct(self, aim: Aim) -> list[Correction]:
        found = [part for group in self.groups for part in group.correct(self._change, aim)]
        return [*found, *(rows.correct(self._change) for rows in self._reserves)]

    def advance(self, step: Advance, damping: float) -> None:
        for group in self.groups:
            group.advance(self._change, step, damping)
        for rows in self._reserves:
            rows.advance(step)

    def results(self, controls: Floats, weight: float, cost_unit: float) -> list[Watched]:
        found = [copy for group in self.groups for copy in group.results(controls, weight)]
        for reserves in self._reserves:
            found = [
                replace(copy, excess=copy.excess + excess, reserve_price=price * cost_unit / weight)
                for copy, excess, price in zip(found, *reserves.results(), strict=True)
            ]
        return found


class SecureRow(IntactRow):
    """`couple` completes it."""

    def __init__(
        self, problem: Problem, work: Workspace, settings: Settings, row: RowControls, ports: Ports
    ) -> None:
        super().__init__(problem, work, settings)
        self._row, self._ports, self._powers = row, ports, len(row.entries)
        feeds = row.places_in(problem)
        first = SIDE * len(problem.numbering.bus)
        self._places = np.r_[first + row.entries, feeds[self._powers :]]
        self._leaders, self._leads = first + row.leader, row.leader == row.entries
        self._number = np.full(len(work.point), -1)  # of the control at each place
        self._number[self._places] = np.arange(len(feeds))
        self._columns = phases.Columns(vectors=lanes(SIDE * len(feeds), 1))
        self._cells = SIDE * np.arange(len(feeds)) + feeds % SIDE
        self._columns.vectors[self._cells] = 1
        self._ties = None if self._leads.all() else _ties(row)

    def couple(self, outages: OutageCoupling) -> None:
        self._outages = outages
        self._remark = f"{sum(len(group.watched) for group in outages.groups)} of the outages"

    @property
    def controls(self) -> Floats:
        return self.work.point[self._places, 0]

    def linearise(self, smoothing: float) -> Measures:
        gradient, of_outages = self._outages.linearise(self.controls, smoothing)
        intact = self._linearise(self._places, gradient, SHIFTED_CURVATURE)
        return Measures.joined([intact, *of_outages])

    def factor(self, closeness: float) -> None:
        """Only lower triangles are filled, which are Fortran's upper ones."""
        count = len(self._places)
        hessian = np.zeros((count, count))
        diagonal = hessian.reshape(-1)[:: count + 1]
        diagonal -= SHIFTED_CURVATURE
        diagonal[self._powers :] += (
            SETPOINT_DAMPING * self.weight * min(1, np.sqrt(1e3 * closeness))
        )
        self._gradient = self._outages.factor(hessian)
        super().factor(closeness)
        self._hessian, self._response = hessian.T, self._intact_response()
        matrix = blas.dsymm(1.0, self._hessian, self._response.T)
        matrix.T.flat[:: count + 1] += 1
        self._factors = lapack.dgetrf(matrix, overwrite_a=True)[:2]
        self._agree()

    def _intact_response(self) -> Floats:
        count, powers = len(self._places), self._powers
        response = np.zeros((count, count))
        yields = self.work.curvature[self._leaders, 0]
        self._columns.vectors[self._cells[:powers], 0] = yields * self._row.ratio
        response.flat[: powers * (count + 1) : count + 1] = yields * self._leads
        phases.respond(self.work, self._ports, self._columns, 1.0, response)
        response.flat[:: count + 1] /= 2
        response = response + response.T
        return response if self._ties is None else self._ties @ (self._ties @ response).T

    def solve_alone(self, aim: Aim) -> None:
        super().solve_alone(aim)
        self._gradient = self._outages.solve_alone(aim)
        self._agree()

    def _agree(self) -> None:
        """Finds y, as if there were no links."""
        of_step = blas.dsymv(1.0, self._hessian, self.work.step[self._places, 0])
        self._agreed = lapack.dgetrs(*self._factors, self._gradient + of_step)[0]

    def step_at(self, places: Indices) -> Floats:
        of_copies = np.r_[self._response @ self._agreed, 0]
        return super().step_at(places) - of_copies[self._number[places]]

    def response(self, places: Indices) -> tuple[Indices, Floats, Floats]:
        together = np.flatnonzero(self._number[places] >= 0)
        controls, alone = self._number[places[together]], self.work.curvature[places, 0]
        alone[together] = 0
        if not len(together):
            return together, np.zeros((0, 0)), alone
        joint = lapack.dgetrs(*self._factors, self._response[:, controls], trans=1)[0]
        return together, joint[controls], alone

    def solve_joined(self, aim: Aim, of_links: Gradient | None) -> None:
        if of_links is not None:
            gradient = np.zeros(len(self._places) + 1)  # the last takes what is no control
            gradient[self._number[of_links.places]] = of_links.values
            of_step = blas.dsymv(1.0, self._hessian, self._response @ gradient[:-1])
            self._agreed -= lapack.dgetrs(*self._factors, of_step)[0]
        self.work.residual[self._places, 0] += self._agreed
        super().solve_joined(aim, of_links)
        self._change = self.work.step[self._places, 0]
        self._outages.follow(self._change, aim)

    def predict(self) -> Prediction:
        return Prediction.joined([super().predict(), *self._outages.predict()])

    def correct(self, aim: Aim) -> Correction:
        step = Correction.joined([super().correct(aim), *self._outages.correct(aim)])
        shifted = SHIFTED_CURVATURE * self._change @ self._change
        return step._replace(curvature=step.curvature - shifted)

    def advance(self, step: Advance, damping: float) -> None:
        self._outages.advance(step, damping)
        super().advance(step, damping)

    def results(self) -> list[Watched]:
        return self._outages.results(self.controls, self.weight, self._row.cost_unit)


def _ties(row: RowControls) -> sparse.csr_array:
    """From the step of each control's leader to its own."""
    count = len(row.entries) + len(row.buses)
    leader = np.r_[np.searchsorted(row.entries, row.leader), np.arange(len(row.entries), count)]
    member = sparse.csr_array((np.ones(count), (np.arange(count), leader)), (count, count))
    return sparse.diags_array(np.r_[row.ratio, np.ones(len(row.buses))]) @ member @ member.T


class HeldRow:
    """A dispatch that stays as it is, so that only its copies' corrective moves are sought."""

    def __init__(self, outages: OutageCoupling, controls: Floats, weight: float) -> None:
        self._outages, self._controls, self.weight = outages, controls, weight

    @property
    def cost_size(self) -> float:
        moves = (group.redispatch.moves for group in self._outages.groups)
        return self.weight * (1 + sum(some.cost for some in moves if some is not None))

    def linearise(self, smoothing: float) -> Measures:
        return Measures.joined(self._outages.linearise(self._controls, smoothing)[1])

    def factor(self, closeness: float) -> None:
        self._outages.factor(None)

    def solve_alone(self, aim: Aim) -> None:
        self._outages.solve_alone(aim)

    def solve_joined(self, aim: Aim, of_links: Gradient | None) -> None:
        self._outages.follow(np.zeros(len(self._controls)), aim)

    def predict(self) -> Prediction:
        return Prediction.joined(self._outages.predict())

    def correct(self, aim: Aim) -> Correction:
        return Correction.joined(self._outages.correct(aim))

    def advance(self, step: Advance, damping: float) -> None:
        self._outages.advance(step, damping)

    def note(self, trace: Trace, now: Measures, verdict: int) -> None:
        """A trace follows the dispatch."""
