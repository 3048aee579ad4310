"""Interior-point steps for the intact grid and its copies together.

Each step factors every row as a plain one. The copies then reduce to a stiffness S and a force f
on the controls, and the intact grid to a response R and the step u that it would take alone. The
force that they agree on solves (I + S R) y = f + S u.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from opf_ray.common.arrays import Floats
from opf_ray.exact import control
from opf_ray.exact.control import GOING, INFEASIBLE, OPTIMAL, UNSETTLED
from opf_ray.exact.problem import Problem
from opf_ray.exact.settings import settings
from opf_ray.exact.solver import LANES, within
from opf_ray.exact.trace import current_trace
from opf_ray.exact.workspace import Workspace
from opf_ray.kernels.factors import SIDE
from opf_ray.kernels.responses import Ports
from opf_ray.kernels.spans import lanes
from opf_ray.security import coupling, phases
from opf_ray.security.controls import RowControls
from opf_ray.security.copies import Copies, Watched
from opf_ray.security.reserves import RESERVE, Reserves

# Moved from S into the intact grid, where a generator with a linear cost has next to none.
SHIFTED_STIFFNESS = 1.0
SETPOINT_DAMPING = 3.0  # the cost hardly depends on the set-points; this fades with the gap
TRIAL_DAMPING = 30.0  # with next to no cost, nothing else keeps a trial's steps from wandering
LEAST_WEIGHT = 1e-3  # of the cost; a violation that lasts at this weight cannot be avoided
LEAST_ROUNDING, MOST_ROUNDING = 1e-4, 1e-2  # of the corners, in p.u. of voltage
ROUNDING_MARGIN = 100  # a violation must be so much larger, or the rounding might be its cause
# The intact grid's limits must never give way for a copy's.
INTACT_PENALTY, COPY_PENALTY = 1e4, 1e2


class Manner(NamedTuple):
    barrier: float = 1e-2  # this and the next: at the start
    rounding: float = MOST_ROUNDING
    push: float = 1.0
    longest_step: float = 0.5
    gap: float = 1e-6
    least_weight: float = LEAST_WEIGHT
    is_trial: bool = False  # any dispatch that keeps the limits will do


class Measures(NamedTuple):
    gap: float
    products: float
    residual_cost: float
    paid: float  # for violations
    worst_excess: float
    infeasibility: float
    stationarity: float


class Steps:
    def __init__(
        self,
        problem: Problem,
        work: Workspace,
        row: RowControls,
        groups: list[Copies],
        ports: tuple[Ports, Ports],
        manner: Manner,
        tolerance: float,
    ) -> None:
        """`work` holds the intact grid, and `ports` are its own and the copies'."""
        self._problem, self._work, self._row, self._groups = problem, work, row, groups
        self._ports, self._manner, self._damping = ports, manner, 0.0
        how = settings(penalty=INTACT_PENALTY, push=manner.push, stationarity=1e-3)
        self.how = within(how, tolerance)
        self._rows = [(problem, work), *((group.problem, group.work) for group in groups)]
        feeds, count = row.places_in(np.argsort(problem.numbering.bus)), len(row.entries)
        first = SIDE * len(problem.numbering.bus)
        self._places, self._leaders = np.r_[first + row.entries, feeds[count:]], first + row.leader
        self._columns = phases.Columns(vectors=lanes(SIDE * len(feeds), 1))
        self._cells = SIDE * np.arange(len(feeds)) + feeds % SIDE
        self._columns.vectors[self._cells] = 1
        self._leads, self._ties = row.leader == row.entries, None
        if not self._leads.all():
            group = np.r_[np.searchsorted(row.entries, row.leader), np.arange(count, len(feeds))]
            member = sparse.csr_array(
                (np.ones(len(group)), (np.arange(len(group)), group)), (len(group),) * 2
            )
            self._ties = (
                sparse.diags_array(np.r_[row.ratio, np.ones(len(row.buses))]) @ member @ member.T
            )

    @property
    def controls(self) -> Floats:
        return self._work.point[self._places, 0]

    @property
    def weight(self) -> float:
        return float(self._work.progress.cost_weight[0, 0])

    def run(self, loads: Floats, vm: Floats, watched: list[Watched]) -> int:
        """Returns the verdict. Lost loads count with what they draw at the voltages `vm`."""
        manner, progress, trace = self._manner, self._work.progress, current_trace()
        how, rounding, self._lasted = (
            settings(penalty=COPY_PENALTY, push=manner.push),
            manner.rounding,
            0,
        )
        takers = [self._row.takers(copy.outage, loads, vm) for copy in watched]
        margins = [copy.margin.get(RESERVE, 0.0) for copy in watched]
        reserves = Reserves(takers, margins, len(self._places), COPY_PENALTY)
        reserves.start(self.controls, manner.barrier, manner.push)
        self._reserves = [reserves] if len(reserves) else []
        for k, group in enumerate(self._groups):
            group.load(
                self._row,
                loads,
                watched[LANES * k :][:LANES],
                takers[LANES * k :][:LANES],
                self.controls,
                how,
                self.weight,
                manner.barrier,
            )
        while True:
            terms, now = self._linearise(rounding * self._row.gain)
            size = max(abs(progress.cost[0, 0]), self._problem.small_cost) * self.weight + now.paid
            verdict, rises = self._judge(now, size, rounding)
            if verdict == GOING:
                terms[2, len(self._leaders) :] += (
                    SETPOINT_DAMPING * self.weight * min(1, np.sqrt(1e3 * now.gap / size))
                )
                self._step(terms, now, size, rises)
                # The corners sharpen as the barrier falls.
                wanted = LEAST_ROUNDING * np.sqrt(
                    progress.barrier[0, 0] * now.products / (manner.gap * size)
                )
                if self._lasted:
                    wanted = min(wanted, now.worst_excess / ROUNDING_MARGIN)
                rounding = min(rounding, max(LEAST_ROUNDING, wanted, 0.3 * rounding))
            if trace:
                for name in ("worst_excess", "infeasibility", "stationarity", "products"):
                    getattr(progress, name)[:] = getattr(now, name)
                trace.note(
                    self._problem, self._work, self.how, verdict, f"{len(watched)} of the outages"
                )
            if verdict != GOING:
                return verdict

    def results(self) -> list[Watched]:
        found = [
            copy for group in self._groups for copy in group.results(self.controls, self.weight)
        ]
        scale = self._row.cost_unit / self.weight
        for reserves in self._reserves:
            found = [
                replace(copy, excess=copy.excess + excess, reserve_price=multiplier * scale)
                for copy, excess, multiplier in zip(found, *reserves.results(), strict=True)
            ]
        return found

    def _judge(self, now: Measures, size: float, rounding: float) -> tuple[int, bool]:
        """The verdict, and whether the penalty is to rise."""
        how, manner, holds = self.how, self._manner, now.worst_excess <= self.how.tolerance
        is_settled = (
            not holds and now.paid > 3 * now.gap and now.infeasibility < 0.3 * now.worst_excess
        )
        self._lasted = self._lasted + 1 if is_settled else 0
        may_rise = self.weight > 3 * manner.least_weight
        is_stationary = now.infeasibility < how.tolerance and now.stationarity < how.stationarity
        is_least = rounding == LEAST_ROUNDING and now.gap + now.residual_cost < manner.gap * size
        is_enough = manner.is_trial and now.infeasibility < 1e-3 and rounding < 20 * LEAST_ROUNDING
        if holds and (is_enough or (is_stationary and is_least)):
            return OPTIMAL, False
        is_sharp = rounding <= max(2 * now.worst_excess / ROUNDING_MARGIN, 2 * LEAST_ROUNDING)
        if not may_rise and is_sharp and self._lasted >= (2 if now.stationarity < 0.1 else 6):
            return INFEASIBLE, False
        is_hopeful = self._work.progress.steps[0, 0] < how.max_steps and np.isfinite(
            now.gap + now.residual_cost
        )
        self._lasted *= not may_rise
        return GOING if is_hopeful else UNSETTLED, is_settled and may_rise

    def _linearise(self, rounding: float) -> tuple[Floats, Measures]:
        controls = self.controls
        terms = np.zeros((3, len(controls)))
        for group in self._groups:
            group.linearise(controls, rounding, terms)
        of_reserves = [rows.linearise(controls, terms[0]) for rows in self._reserves]
        phases.linearise_intact(
            self._problem, self._work, self.how, self._places, terms[0], SHIFTED_STIFFNESS
        )
        gap, products, residual, violation, *largest = zip(
            *(phases.measures(work) for _, work in self._rows), *of_reserves, strict=True
        )
        paid = violation[0] * INTACT_PENALTY + sum(violation[1:]) * COPY_PENALTY
        return terms, Measures(
            sum(gap), max(sum(products), 1), sum(residual), paid, *map(max, largest)
        )

    def _step(self, terms: Floats, now: Measures, size: float, rises: bool) -> None:
        force = terms[1] + sum(rows.condensed(0.0, 0.0) for rows in self._reserves)
        self._factor(terms[2], force)
        change, agreed = self._agree(force, 0.0, 0.0)
        barrier, correction = self._aim(now, size, change)
        force = terms[1] + sum(rows.condensed(barrier, correction) for rows in self._reserves)

        self._work.residual[self._places, 0] -= agreed
        phases.solve(self._problem, self._work, barrier, correction, False)
        for group in self._groups:
            group.push(change, -1.0)
            phases.solve(group.problem, group.work, barrier, correction, False)
            group.project(force)
        change = self._agree(force, barrier, correction)[0]

        primal, dual = self._lengths(change, correction)
        for group in self._groups:
            coupling.advance(group.work, group.coupling, change, self._row.gain, primal, dual)
            if rises:
                group.coupling.multiplier[:] /= control.PENALTY_RISE
        for rows in self._reserves:
            rows.advance(primal, dual, 1 / control.PENALTY_RISE if rises else 1.0)
        for row in self._rows:
            phases.advance(*row, primal, dual, self._damping, rises)
        self._work.progress.steps[0] += 1

    def _aim(self, now: Measures, size: float, change: Floats) -> tuple[float, float]:
        """The barrier and the weight of the correction, more cautious than a plain row's."""
        predicted = [phases.predict(*row) for row in self._rows]
        predicted += [rows.predict(change) for rows in self._reserves]
        primals, duals, *slopes = zip(*predicted, strict=True)
        primal, dual, (by_primal, by_dual, by_both) = (
            1 / max(primals),
            1 / max(duals),
            map(sum, slopes),
        )
        share = np.divide(
            now.gap + primal * by_primal + dual * (by_dual + primal * by_both), now.gap
        )
        target = max(
            0.3 * self._manner.gap * size,
            now.gap * min(share**2, 0.5),
            min(now.paid * control.VIOLATION_GAP, now.gap),
        )
        if (length := min(primal, dual)) < control.JAMMED:
            target = max(target, min(2 * now.gap, 10 * now.infeasibility * COPY_PENALTY))
        return target / now.products, length

    def _lengths(self, change: Floats, correction: float) -> tuple[float, float]:
        """As `control.safeguard`, with a damping that follows the cost's weight."""
        corrected = [phases.correct(*row, correction) for row in self._rows]
        corrected += [rows.correct(change) for rows in self._reserves]
        primals, duals, extents, bends = zip(*corrected, strict=True)
        curvature = sum(bends) - SHIFTED_STIFFNESS * change @ change
        curvature += sum(
            coupling.bend(group.work, group.coupling, change) for group in self._groups
        )
        extent, first = max(*extents, 1e-300), control.FIRST_DAMPING * self.weight
        is_uphill = curvature < 0 and extent > 1e-4
        if is_uphill or extent > control.LONG_STEP:
            self._damping = max(self._damping * (10 if is_uphill else 3), first)
        else:
            self._damping *= 0.5 * (self._damping > 0.01 * first)
        self._damping = max(self._damping, TRIAL_DAMPING * self._manner.is_trial)
        reach = 0.0 if is_uphill else min(self._manner.longest_step / extent, 1.0)
        return min(min(primals) * control.BOUNDARY, reach), min(
            min(duals) * control.BOUNDARY, reach
        )

    def _factor(self, own_stiffness: Floats, force: Floats) -> None:
        """Only the lower triangles are filled, which are Fortran's upper ones."""
        work, count, powers = self._work, len(force), len(self._leaders)
        stiffness, response = np.zeros((2, count, count))
        stiffness.flat[:: count + 1] = own_stiffness - SHIFTED_STIFFNESS
        for group in self._groups:
            group.factor(self._ports[1], stiffness, force)
        for rows in self._reserves:
            rows.add_hessian(stiffness)
        yields = work.curvature[self._leaders, 0]
        self._columns.vectors[self._cells[:powers], 0] = yields * self._row.ratio
        response.flat[: powers * (count + 1) : count + 1] = yields * self._leads
        phases.factor(self._problem, work, self._ports[0], self._columns, 1.0, response)
        response.flat[:: count + 1] /= 2
        response = response + response.T
        if self._ties is not None:
            response = self._ties @ (self._ties @ response).T
        self._stiffness = stiffness.T
        matrix = blas.dsymm(1.0, self._stiffness, response.T)
        matrix.T.flat[:: count + 1] += 1
        self._factors = lapack.dgetrf(matrix, overwrite_a=True)[:2]

    def _agree(self, force: Floats, barrier: float, correction: float) -> tuple[Floats, Floats]:
        """From the steps that the rows would take alone, their joint one: the controls', and y."""
        work, is_last = self._work, barrier > 0
        alone = blas.dsymv(1.0, self._stiffness, work.step[self._places, 0])
        agreed = lapack.dgetrs(*self._factors, force + alone)[0]
        work.residual[self._places, 0] += agreed
        phases.solve(self._problem, work, barrier, correction, is_last)
        change = work.step[self._places, 0]
        for group in self._groups:
            group.push(change, 1.0)
            phases.solve(group.problem, group.work, barrier, correction, is_last)
        return change, agreed
