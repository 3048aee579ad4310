"""The generators' P in a group of copies, and its part of the Newton system.

After an outage the powers are p(u), with dp = slope du + taken (given @ du) in each island that
lost any. Corrective moves then add a multiplier for each island. So beside a sparse column for each
control, a copy's matrix has two dense ones for each island. Each takes one solve for all lanes.

Arrays are [controls that are powers, lanes], or [controls, lanes].
"""

from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.exact import phases
from opf_ray.exact.problem import DIAGONAL, P, Problem
from opf_ray.exact.workspace import Workspace
from opf_ray.joint.measures import Aim, Measures
from opf_ray.kernels.factors import SIDE
from opf_ray.security.controls import Takers
from opf_ray.security.coupling import Coupling
from opf_ray.security.moves import Moves
from opf_ray.security.sharing import Share, Sharing


class Sum(NamedTuple):
    """That of one island's moves, whose multiplier is eliminated."""

    column: Floats  # of the copy's matrix, at the powers' balances
    by_controls: Floats  # the Hessian between the multiplier and the controls
    pivot: Floats  # and by the multiplier twice; of each lane


class Redispatch:
    def __init__(
        self, problem: Problem, work: Workspace, tied: Coupling, takers: list[list[Takers]]
    ) -> None:
        """`tied.slope` tells which units run, and `takers` has a list for each busy lane."""
        self._work, self._tied, self._runs = work, tied, tied.slope.copy()
        self._count = count = len(self._runs)
        self._rows: Indices = tied.place[:count].astype(np.intp)
        self._cells = SIDE * np.arange(count) + self._rows % SIDE
        self._pivots = problem.circuit.diagonal[self._rows // SIDE] + DIAGONAL * P
        self._sharings: dict[int, dict[int, Sharing]] = {}  # by island and lane
        for lane, each in enumerate(takers):
            for some in (some for some in each if some.weight.any()):
                self._sharings.setdefault(some.island, {})[lane] = Sharing(some)
        self.moves: Moves | None = None

    def power_at(self, controls: Floats, smoothing: float) -> Floats:
        """p. Also sets the slopes."""
        power, self._slope = controls[: self._count, None] * self._runs, self._runs.copy()
        self._shares: list[Share] = []  # of each island, with a column for each lane
        before = np.tile(controls[: self._count, None], power.shape[1]) if self._sharings else power
        for sharings in self._sharings.values():
            self._shares.append(shares := Share(*np.zeros((len(Share._fields), *power.shape))))
            for lane, sharing in sharings.items():
                share = sharing.at(before[:, lane], smoothing)
                for table, values in zip(shares, share, strict=True):
                    table[:, lane] = values
                self._slope[:, lane] *= share.slope
                before[:, lane] = share.power
                power[:, lane] = share.power * self._runs[:, lane]
        return power

    def set_powers(self, controls: Floats, smoothing: float) -> None:
        """For `coupling.linearise`."""
        self._power = self.power_at(controls, smoothing)
        self._tied.power[:], self._tied.slope[:] = self._power, self._slope
        if self.moves is not None:
            self._tied.power[self.moves.at] += self.moves.move

    def linearise(self, gradient: Floats, weight: float) -> list[Measures]:
        """After `coupling.linearise`. Adds to the gradient by the controls."""
        moves, found = self.moves, []
        if self._shares or moves is not None:
            self._price = self._at_balances(self._work.point)  # of more p
        self._kept: Floats | float = 1.0  # the share of dp that reaches the grid
        if moves is not None:
            found.append(moves.linearise(self._power, self._price, weight))
            gradient[: self._count] += (self._slope * moves.limit_price).sum(1)
            self._price -= moves.limit_price
            self._kept = 1 - moves.held
            self._tied.vectors[self._cells] *= self._kept
            np.subtract.at(self._work.factors.blocks, self._pivots, moves.inverse)
        for share in self._shares:
            gradient[: self._count] -= share.given @ _dot(share.taken, self._price)
        return found

    def share_price(self, lane: int) -> float:
        """The mean price at those who take up lost P."""
        return float(sum(share.taken[:, lane] @ self._price[:, lane] for share in self._shares))

    def condense(self, aim: Aim) -> None:
        """Completes the copies' residual, before they are solved alone."""
        if self.moves is not None:
            balances, self._by_power, self._of_sums = self.moves.condensed(aim)
            np.add.at(self._work.residual, self._rows, balances)

    def factor(self, hessian: Floats | None) -> None:
        """Adds to the lower triangle of the controls' Hessian. Keeps the copies' step."""
        self._sums: list[Sum] = []
        if not self._shares and self.moves is None:
            return
        step, count = self._work.step.copy(), self._count
        left, right, diagonal = [], [], np.zeros(count)
        of_moves = 0.0 if self.moves is None else self.moves.hessian
        diagonal += (of_moves * self._slope**2).sum(1)
        for share in self._shares if hessian is not None else ():
            column = -self._kept * share.taken
            by_controls, at_rows = self._solved(column)
            corner = convex((_dot(share.taken, self._price) - self._price) * share.bend)
            twice = _dot(of_moves, share.taken**2) + _dot(corner, share.pace**2)
            twice -= _dot(column, at_rows)
            by_controls[:count] += of_moves * self._slope * share.taken + corner * share.pace
            by_controls[:count] += share.given * (twice / 2)
            given = np.pad(share.given, ((0, len(by_controls) - count), (0, 0)))
            left += [by_controls, given]
            right += [given, by_controls]
            diagonal += corner.sum(1)
        if self.moves is not None:
            self._sums = [self._sum(self.moves, k) for k in range(len(self.moves.multiplier))]
            left += [found.by_controls for found in self._sums]
            right += [-found.by_controls / found.pivot for found in self._sums]
        if hessian is not None:
            hessian += np.tril(np.hstack(left) @ np.hstack(right).T)
            hessian[range(count), range(count)] += diagonal
        self._work.step[:] = step

    def _sum(self, moves: Moves, island: int) -> Sum:
        is_in = moves.spread(1.0 * (moves.island == island))
        column = moves.inverse * is_in
        by_controls, at_rows = self._solved(column)
        by_controls[: self._count] -= self._slope * moves.held * is_in
        by_power = self._kept * at_rows - moves.held * is_in
        for share in self._shares:
            by_controls[: self._count] += share.given * _dot(share.taken, by_power)
        pivot = -_dot(column, 1 + at_rows)
        return Sum(column, by_controls, np.where(is_in.any(0), pivot, -1.0))

    def _solved(self, column: Floats) -> tuple[Floats, Floats]:
        """With x = K \\ column: -B' x, and x at the powers' balances. 0 in idle lanes."""
        work, places = self._work, self._tied.place
        work.step[:] = 0
        np.add.at(work.step, self._rows, column)
        phases.divide(work)
        work.step[:, ~work.progress.busy[0]] = 0
        at_buses = work.step[(places - places % SIDE)[:, None] + np.arange(SIDE)]
        by_controls = -(self._tied.vectors.reshape(at_buses.shape) * at_buses).sum(1)
        return np.where(work.progress.busy[0], by_controls, 0), work.step[self._rows]

    def _at_balances(self, values: Floats) -> Floats:
        """Of a point or a step. An idle lane may hold NaN."""
        return np.where(self._work.progress.busy[0], values[self._rows], 0)

    def project(self, gradient: Floats) -> None:
        """Adds what `coupling.project` leaves out, after the copies were solved alone."""
        if not self._shares and self.moves is None:
            return
        price_step = self._at_balances(self._work.step)
        by_power = -self._kept * price_step
        if self.moves is not None:
            by_power += self._by_power
            gradient[: self._count] += (self._slope * self._by_power).sum(1)
            self._of_sums += np.stack([_dot(found.column, price_step) for found in self._sums])
            for found, residual in zip(self._sums, self._of_sums, strict=True):
                gradient -= found.by_controls @ (residual / found.pivot)
        for share in self._shares:
            gradient[: self._count] += share.given @ _dot(share.taken, by_power)

    def push(self, change: Floats) -> None:
        """Adds what `coupling.push` leaves out, for this change of the controls."""
        if not self._shares and self.moves is None:
            return
        powers = change[: self._count]
        shared = sum(share.taken * (powers @ share.given) for share in self._shares)
        self._power_step = self._slope * powers[:, None] + shared
        balances = -self._kept * shared
        if self.moves is not None:
            residuals = self._of_sums + [change @ found.by_controls for found in self._sums]
            self._sum_step = -residuals / [found.pivot for found in self._sums]
            for found, step in zip(self._sums, self._sum_step, strict=True):
                balances = balances + found.column * step
        np.add.at(self._work.residual, self._rows, balances)

    def follow(self) -> None:
        """After the copies were solved with that change."""
        if self.moves is not None:
            price_step = self._at_balances(self._work.step)
            self.moves.follow(self._power_step, price_step, self._sum_step)


def convex(curvature: Floats) -> Floats:
    """Where a corner curves downward it is taken as straight, which keeps the step a descent."""
    return curvature.clip(0)


def _dot(a: Floats | float, b: Floats) -> Floats:
    """In each lane."""
    return (a * b).sum(0)
