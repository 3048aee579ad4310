"""The cheapest dispatch whose watched outages keep their limits: the intact grid and its copies.

Each step factors every row as a plain one. The copies then reduce to a stiffness S and a force f
on the controls, and the intact grid to a response R and the step u that it would take alone. The
force that they agree on solves (I + S R) y = f + S u.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from opf_ray.common.arrays import Floats
from opf_ray.exact import control
from opf_ray.exact.control import GOING, INFEASIBLE, OPTIMAL, UNSETTLED
from opf_ray.exact.joint import begin, end
from opf_ray.exact.problem import VOLTAGE
from opf_ray.exact.rows import Batch, Start
from opf_ray.exact.settings import settings
from opf_ray.exact.solver import LANES, InteriorPoint, Solutions
from opf_ray.exact.trace import current_trace
from opf_ray.exact.workspace import Workspace
from opf_ray.grid.edits import Edits
from opf_ray.kernels.factors import SIDE
from opf_ray.kernels.responses import Ports, make_ports
from opf_ray.kernels.spans import lanes
from opf_ray.kernels.threads import Buffers
from opf_ray.security import coupling, phases
from opf_ray.security.controls import RowControls
from opf_ray.security.copies import Copies, CopyProblem, Watched
from opf_ray.security.model import Contingencies

import os
TUNE = dict(pc=1e2, pb=1e4, push=1.0, r0=1e-3, r1=1e-2, rk=1.0, lw=1e-3, last=1, gap=1e-6, stat=1e-3, steps=150, alert=0.8, ls=0.5, dbg=0)
TUNE |= eval(os.environ.get("TUNE", "{}"))
# Moved from S into the intact grid, where a generator with a linear cost has next to none.
SHIFTED_STIFFNESS = 1.0


class Manner(NamedTuple):
    barrier: float  # at the start
    push: float = 1.0
    longest_step: float = 0.5
    is_trial: bool = False  # any dispatch that keeps the limits will do


USUAL, CAREFUL = Manner(TUNE.get("mu", 1e-2), TUNE["push"]), Manner(0.1, 0.3, 0.1)


@dataclass(frozen=True, eq=False)
class Outcome:
    verdict: int
    solutions: Solutions  # of the intact grid, whose prices are its own alone
    watched: list[Watched]


class Measures(NamedTuple):
    gap: float
    products: float
    residual_cost: float
    paid: float  # for violations
    worst_excess: float
    infeasibility: float
    stationarity: float


def reweighted(start: Start, weight: float) -> Start:
    share = weight / start.weight[0]
    return start._replace(price=start.price * share, multiplier=start.multiplier * share, weight=np.array([weight]))


class SecureProgram:
    def __init__(self, exact: InteriorPoint, listed: Contingencies) -> None:
        self.exact, grid = exact, exact.grid
        touched = 2 * np.bincount(listed.branches[0], minlength=len(listed)) + np.bincount(listed.units[0], minlength=len(listed))
        self.posed = CopyProblem(grid, int(touched.max(initial=1)))
        self.copies = Buffers(lambda _: Copies(self.posed))
        self._ports: dict[bytes, Buffers[tuple[Ports, Ports]]] = {}

    def solve(self, row: RowControls, loads: Floats, edits: Edits, start: Start, watched: list[Watched], manner: Manner = USUAL) -> Outcome:
        """For one row."""
        exact, found = self.exact, self.exact.blank(1, True)
        if manner.is_trial:
            start = reweighted(start, TUNE['lw'])
        start = start._replace(barrier=manner.barrier * start.weight ** TUNE.get('bw', 0.0))
        batch = Batch(loads, edits, start, found, np.zeros(1, np.intp), np.zeros(1, np.intp))
        key = row.entries.tobytes() + row.buses.tobytes()
        if (kept := self._ports.get(key)) is None:
            kept = Buffers(partial(self._make_ports, row))
            self._ports = {key: kept}
        groups = [self.copies.take(LANES) for _ in range(0, len(watched), LANES)]
        with exact.workspaces.lent(1) as work, kept.lent(1) as ports, np.errstate(all="ignore"):
            begin(exact.problem, work, batch)
            steps = _Steps(exact, work, row, groups, ports, manner)
            steps.load(exact.grid.demand(loads[0]), watched)
            verdict = steps.run()
            watched = [own for group in groups for own in group.results(steps.controls, steps.weight)]
            end(exact.problem, work, steps.of_intact, batch, verdict)
        for group in groups:
            self.copies.give_back(LANES, group)
        solutions = exact.checked(steps.of_intact, loads, edits, found)
        return Outcome(verdict if manner.is_trial else int(found.verdict[0]), solutions, watched)

    def _make_ports(self, row: RowControls, _: int) -> tuple[Ports, Ports]:
        problems = (self.exact.problem, 1), (self.posed.problem, LANES)
        intact, copy = (make_ports(own.pattern, row.places_in(np.argsort(own.numbering.bus)) // SIDE, width) for own, width in problems)
        return intact, copy


class _Steps:
    def __init__(self, exact: InteriorPoint, work: Workspace, row: RowControls, groups: list[Copies], ports: tuple[Ports, Ports], manner: Manner) -> None:
        self._manner = manner
        self._problem, self._work, self._row, self._groups, self._ports = exact.problem, work, row, groups, ports
        self.of_intact = settings(penalty=TUNE["pb"], push=manner.push, gap=TUNE["gap"], stationarity=TUNE["stat"], max_steps=TUNE["steps"], longest_step=manner.longest_step)
        self.of_copies = settings(penalty=TUNE["pc"], push=manner.push, flow_alert=TUNE["alert"])
        self._rows = [(exact.problem, work), *((group.problem, group.work) for group in groups)]
        feeds, first, count = row.places_in(np.argsort(exact.problem.numbering.bus)), SIDE * exact.grid.n_bus, len(row.entries)
        self._places, self._leaders = np.r_[first + row.entries, feeds[count:]], first + row.leader
        self._columns = phases.Columns(vectors=lanes(SIDE * len(feeds), 1))
        self._cells = SIDE * np.arange(len(feeds)) + feeds % SIDE
        self._columns.vectors[self._cells] = 1
        self._leads, self._ties = row.leader == row.entries, None
        if not self._leads.all():
            group = np.r_[np.searchsorted(row.entries, row.leader), np.arange(count, len(feeds))]
            member = sparse.csr_array((np.ones(len(group)), (np.arange(len(group)), group)), (len(group),) * 2)
            self._ties = sparse.diags_array(np.r_[row.ratio, np.ones(len(row.buses))]) @ member @ member.T
        self._damping = 0.0

    @property
    def controls(self) -> Floats:
        return self._work.point[self._places, 0]

    @property
    def weight(self) -> float:
        return float(self._work.progress.cost_weight[0, 0])

    def load(self, demand: Floats, watched: list[Watched]) -> None:
        barrier = self._work.progress.barrier[0, 0]
        for k, group in enumerate(self._groups):
            group.load(self._row, demand, watched[LANES * k :][:LANES], self.controls, self.of_copies, self.weight, barrier)

    def run(self) -> int:
        how, progress, trace, lasted = self.of_intact, self._work.progress, current_trace(), 0
        least, rounding = TUNE["r0"] * self._row.gain / 10, TUNE["r1"] * self._row.gain
        while True:
            rounding = min(rounding, max(least, TUNE["rk"] * self._row.gain * np.sqrt(progress.barrier[0, 0] / self.weight), 0.3 * rounding * (progress.steps[0, 0] > 0)))
            terms, now = self._linearise(rounding)
            size = max(abs(progress.cost[0, 0]), self._problem.small_cost) * self.weight + now.paid
            violates = now.worst_excess > how.tolerance
            settled = violates and now.paid > 3 * now.gap and now.infeasibility < TUNE.get('se', 0.3) * now.worst_excess
            lasted = lasted + 1 if settled else 0
            is_due, verdict = lasted >= TUNE["last"], GOING
            is_stationary = now.infeasibility < how.tolerance and now.stationarity < how.stationarity
            if TUNE["dbg"]:
                print(f"{progress.steps[0,0]:3.0f} cost {progress.cost[0,0]*self._problem.cost_unit:.2f} w {self.weight:.0e} mu {progress.barrier[0,0]:.1e} r {rounding:.1e} gap {now.gap:.1e} paid {now.paid:.1e} ex {now.worst_excess:.1e} inf {now.infeasibility:.1e} st {now.stationarity:.1e} d {self._damping:.1e} a {progress.primal_length[0,0]:.2f} {progress.dual_length[0,0]:.2f}")
            if self._manner.is_trial and not violates and now.infeasibility < TUNE.get('ti', 1e-3) and rounding < TUNE.get('tr', 20) * least:
                verdict = OPTIMAL
            elif is_stationary and not violates and rounding == least and now.gap + now.residual_cost < how.gap * size:
                verdict = OPTIMAL
            elif is_due and self.weight < 3 * TUNE["lw"]:
                verdict = INFEASIBLE
            elif progress.steps[0, 0] >= how.max_steps or not np.isfinite(now.gap + now.residual_cost):
                verdict = UNSETTLED
            if verdict != GOING:
                return verdict
            self._step(terms, now, size, is_due)
            lasted *= not is_due

    def _linearise(self, rounding: float) -> tuple[Floats, Measures]:
        controls = self.controls
        terms = np.zeros((3, len(controls)))
        for group in self._groups:
            group.linearise(controls, rounding, terms)
        phases.linearise_intact(self._problem, self._work, self.of_intact, self._places, terms[0], SHIFTED_STIFFNESS)
        gap, products, residual, violation, *largest = zip(*(phases.measures(work) for _, work in self._rows), strict=True)
        paid = violation[0] * self.of_intact.penalty + sum(violation[1:]) * self.of_copies.penalty
        return terms, Measures(sum(gap), sum(products), sum(residual), paid, *map(max, largest))

    def _step(self, terms: Floats, now: Measures, size: float, rises: bool) -> None:
        how, force = self.of_intact, terms[1].copy()
        self._factor(terms[2], force)
        change = self._agree(force, 0.0, 0.0)
        primal, dual, *slopes = zip(*(phases.predict(*row) for row in self._rows), strict=True)
        primal, dual, (by_primal, by_dual, by_both) = 1 / max(primal), 1 / max(dual), map(sum, slopes)
        share = min((now.gap + primal * by_primal + dual * (by_dual + primal * by_both)) / now.gap, 1.0)
        target = max(now.gap * min(share**3, 0.5), 0.3 * how.gap * size, min(now.paid * control.VIOLATION_GAP, now.gap))
        if (correction := min(primal, dual)) < control.JAMMED:
            target = max(target, min(2 * now.gap, 10 * now.infeasibility * self.of_copies.penalty))
        barrier, force = target / now.products, terms[1].copy()

        self._work.residual[self._places, 0] -= self._force
        phases.solve(self._problem, self._work, barrier, correction, False)
        for group in self._groups:
            group.push(change, -1.0)
            phases.solve(group.problem, group.work, barrier, correction, False)
            group.project(force)
        change = self._agree(force, barrier, correction)
        primal, dual, extent, bends = zip(*(phases.correct(*row, correction) for row in self._rows), strict=True)
        curvature = sum(bends) + sum(coupling.bend(group.work, group.coupling, change) for group in self._groups)
        curvature -= SHIFTED_STIFFNESS * change @ change
        extent = max(*extent, 1e-300)
        is_uphill = curvature < 0 and extent > 1e-4
        if is_uphill or extent > control.LONG_STEP:
            self._damping = max(self._damping * (10 if is_uphill else 3), TUNE.get("fd", 1.0) * self.weight)
        else:
            self._damping *= 0.5 * (self._damping > 0.01 * TUNE.get("fd", 1.0) * self.weight)
        reach = 0.0 if is_uphill else min(how.longest_step / extent, 1.0)
        primal, dual = (min(min(own) * control.BOUNDARY, reach) for own in (primal, dual))
        for group in self._groups:
            coupling.advance(group.work, group.coupling, change, self._row.gain, primal, dual)
            if rises:
                group.coupling.multiplier[:] /= control.PENALTY_RISE
        for k, row in enumerate(self._rows):
            phases.advance(*row, primal, dual, self._damping, rises)
        self._work.progress.steps[0] += 1

    def _factor(self, own_stiffness: Floats, force: Floats) -> None:
        work, count, powers = self._work, len(force), len(self._leaders)
        stiffness, response = np.zeros((2, count, count))
        stiffness.flat[:: count + 1] = own_stiffness - SHIFTED_STIFFNESS
        for group in self._groups:
            group.factor(self._ports[1], stiffness, force)
        yields = work.curvature[self._leaders, 0]
        self._columns.vectors[self._cells[:powers], 0] = yields * self._row.ratio
        response.flat[: powers * (count + 1) : count + 1] = yields * self._leads
        phases.factor(self._problem, work, self._ports[0], self._columns, 1.0, response)
        diagonal = response.diagonal().copy()
        response = response + response.T
        response.flat[:: count + 1] = diagonal
        if self._ties is not None:
            response = self._ties @ (self._ties @ response).T
        self._stiffness = stiffness.T  # for Fortran, whose upper triangle this is
        matrix = blas.dsymm(1.0, self._stiffness, response.T)
        matrix.T.flat[:: count + 1] += 1
        self._factors = lapack.dgetrf(matrix, overwrite_a=True)[:2]

    def _agree(self, force: Floats, barrier: float, correction: float) -> Floats:
        """From the steps that the rows would take alone, their joint one. Returns the controls'."""
        work, is_last = self._work, barrier > 0
        alone = blas.dsymv(1.0, self._stiffness, work.step[self._places, 0])
        self._force = lapack.dgetrs(*self._factors, force + alone)[0]
        work.residual[self._places, 0] += self._force
        phases.solve(self._problem, work, barrier, correction, is_last)
        change = work.step[self._places, 0]
        for group in self._groups:
            group.push(change, 1.0)
            phases.solve(group.problem, group.work, barrier, correction, is_last)
        return change
