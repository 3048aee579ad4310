"""Finds a window's schedule: the integer model proposes, and AC solutions judge and teach it."""

import time
from typing import NamedTuple

import numpy as np

from opf_ray.commitment.cuts import Cuts, Trial
from opf_ray.commitment.model import Model
from opf_ray.commitment.outages import OutageTrials
from opf_ray.commitment.program import Solution
from opf_ray.commitment.trials import OFF, Linked, Trials, total_cost
from opf_ray.commitment.window import Window
from opf_ray.common.arrays import Indices, Mask
from opf_ray.grid.commitment import Commitment
from opf_ray.grid.horizons import Carried
from opf_ray.pipeline import answers

FIRM = 20.0  # in the model, a firm limit is so many times as dear as a soft one
RELAXED_ROUNDS, INTEGER_ROUNDS, SECURE_ROUNDS = 12, 40, 12
LARGEST_OUTAGES = 10  # of generators, which the others must be able to replace
LOSS_ALLOWANCE = 2.0  # times the first losses
NOT_SECURE_ALONE, NO_SOLUTION = 10**8, 10**9  # faults: more than any number of insecure outages


class Found(NamedTuple):
    running: Mask
    carried: Carried | None
    gap: float
    is_cut_short: bool
    holds: bool


class Judged(NamedTuple):
    faults: int  # the outages that it leaves insecure, or `NO_SOLUTION`
    cost: float  # in the model's units
    running: Mask
    carried: Carried | None


class Search:
    def __init__(
        self, window: Window, trials: Trials, outages: OutageTrials | None, asked: Commitment
    ) -> None:
        self._outages = outages
        self._window, self._trials, self._gap = window, trials, asked.gap
        self._deadline = time.monotonic() + (asked.time_limit or np.inf)
        weight = 1.0 if trials.is_all_soft else FIRM
        prices = trials.soft.penalties
        self._model = Model(
            window, asked.gap, weight * (prices.shed or 0), weight * (prices.overload or 0)
        )
        self._cuts = Cuts(self._model, trials.soft, weight)
        self._judged: dict[bytes, Judged] = {}
        self._broken_patterns: set[tuple[int, bytes]] = set()
        self._secure_rounds = 0
        self._bound = -np.inf
        if outages is not None:
            self._cover_largest_outages(*outages.securer.listed.units)

    @property
    def _seconds_left(self) -> float:
        return max(self._deadline - time.monotonic(), 0.0)

    def _cover_largest_outages(self, outage: np.ndarray, generator: np.ndarray) -> None:
        lost = np.bincount(outage, self._window.upper.max(0)[generator])
        for largest in np.argsort(-lost, kind="stable")[:LARGEST_OUTAGES]:
            if lost[largest] > 0:
                self._model.cover_outage(generator[outage == largest])

    def best(self) -> Found:
        relaxed = self._learn_from_fractions()
        gap = self._alternate(relaxed)
        is_cut_short = not self._seconds_left
        self._round_up(relaxed)
        faults, cost, running, carried = self._best_so_far
        if carried is None and (
            linked := self._trials.linked(self._window, running, as_asked=False)
        ):
            carried = linked.carried
        gap = self._gap_of(cost) if is_cut_short else np.fmin(gap, self._gap_of(cost))
        return Found(running, carried, gap, is_cut_short, faults < NO_SOLUTION)

    def _alternate(self, relaxed: Solution) -> float:
        """Proposes and judges, until the model is right about a schedule within the gap.

        Searching near the relaxation is quick. The whole model is solved only once that has nothing
        more to give. Returns the integer gap.
        """
        gap, start, searches_whole = np.nan, None, False
        for _ in range(INTEGER_ROUNDS):
            if not self._seconds_left or self._secure_rounds >= SECURE_ROUNDS:
                break
            proposed = self._solve_whole(start) if searches_whole else self._solve_near(relaxed)
            if proposed is not None:
                gap, start = self._gap_of(proposed.objective), proposed
                running = proposed.values[self._model.running] > 0.5
                is_known = running.tobytes() in self._judged
                judged = self._judged[running.tobytes()] if is_known else self._judge(running)
                best = self._best_so_far
                if not best.faults and self._gap_of(best.cost) <= self._gap:
                    break
                error = judged.cost - proposed.objective
                if not is_known and (judged.faults or error > self._gap / 2 * abs(judged.cost)):
                    relaxed, searches_whole = self._relax(), False
                    continue
            if searches_whole or (proposed is not None and gap <= self._gap):
                break
            searches_whole = True
        return gap

    @property
    def _best_so_far(self) -> Judged:
        return min(self._judged.values(), key=lambda judged: judged[:2])

    def _gap_of(self, cost: float) -> float:
        return max(cost - self._bound, 0.0) / max(abs(cost), 1e-9)

    def _relax(self) -> Solution:
        if (relaxed := self._model.program.relaxed()) is None:
            raise RuntimeError("HiGHS did not solve the relaxed commitment")
        self._bound = max(self._bound, relaxed.objective)
        return relaxed

    def _learn_from_fractions(self) -> Solution:
        """Linear programs are cheap, and their cuts serve whole statuses too."""
        relaxed, model, grid = self._relax(), self._model, self._window.grid
        for turn in range(RELAXED_ROUNDS):
            trial = self._trials.of_fractions(self._window, relaxed.values[model.running])
            self._cuts.add(trial, is_firm=False)
            if not turn:
                losses = trial.found.state[:, grid.in_state.pg].sum(1) - model.demand
                most = LOSS_ALLOWANCE * np.fmax.reduce(np.abs(losses)) + 0.02 * np.abs(model.demand)
                model.limit_losses(np.nan_to_num(most, nan=np.inf))
            before, relaxed = relaxed, self._relax()
            is_settled = relaxed.objective - before.objective < self._gap / 20 * abs(
                before.objective
            )
            if is_settled or not self._seconds_left:
                break
        return relaxed

    def _solve_near(self, relaxed: Solution) -> Solution | None:
        """With the statuses held that the relaxation is sure of, and that no schedule disputes."""
        model, program = self._model, self._model.program
        status = relaxed.values[model.running]
        is_open = (status > OFF) & (status < 1 - OFF)
        is_open[1:] |= np.abs(np.diff(status, axis=0)) > OFF
        is_open[:-1] |= is_open[1:]
        for judged in self._judged.values():
            is_open |= judged.running != (status > 0.5)
        least = np.where(is_open, model.least_status, status.round())
        program.bound(model.running, least, np.where(is_open, model.most_status, status.round()))
        enough = self._bound + self._gap * abs(self._bound)
        near = program.solved(
            self._gap / 4, self._seconds_left, objective_target=enough, mip_allow_restart=False
        )
        program.bound(model.running, model.least_status, model.most_status)
        return near

    def _solve_whole(self, start: Solution | None) -> Solution | None:
        model = self._model
        if start is not None:  # later cuts may have ruled out its powers
            status = start.values[model.running].round()
            model.program.bound(model.running, status, status)
            start = model.program.relaxed()
            model.program.bound(model.running, model.least_status, model.most_status)
        whole = model.program.solved(
            self._gap, self._seconds_left, start, objective_target=-np.inf, mip_allow_restart=True
        )
        if whole is not None:
            self._bound = max(self._bound, whole.bound)
        return whole

    def _round_up(self, relaxed: Solution) -> None:
        """The last resorts: every unit runs that the relaxation uses; or every one that can."""
        least, most = self._model.least_status, self._model.most_status
        for wanted in (relaxed.values[self._model.running] > OFF, most):
            if self._judged and self._best_so_far.faults < NO_SOLUTION:
                return
            running = self._window.kept_to_least_times(wanted, least, most)
            if running.tobytes() not in self._judged:
                self._judge(running)

    def _judge(self, running: Mask) -> Judged:
        """The cheap trials come first. Each one adds its cuts."""
        window, trials = self._window, self._trials
        steps = trials.of_steps(window, running)
        is_broken = steps.found.status > answers.OPTIMAL
        linked = None if trials.is_firm and is_broken.any() else trials.linked(window, running)
        self._cuts.add(steps, is_firm=linked is None)
        if linked is None:
            return self._keep(running, self._learn_from_failure(running, steps), None)
        self._cuts.add(linked.trial, is_firm=False, is_linked=True)
        if self._outages is not None:
            linked = self._secured(self._outages, running, linked)
        return self._keep(running, linked.trial, linked)

    def _learn_from_failure(self, running: Mask, steps: Trial) -> Trial:
        """Statuses that break the same step twice are ruled out there, whatever the cuts say."""
        trial = steps
        if (steps.found.status <= answers.OPTIMAL).all():
            if linked := self._trials.linked(self._window, running, as_asked=False):
                trial = linked.trial
                self._cuts.add(trial, is_firm=True, is_linked=True)
            return trial
        broken = np.flatnonzero(steps.found.status > answers.OPTIMAL)
        patterns = [(step, running[step].tobytes()) for step in broken.tolist()]
        is_repeated = np.array([pattern in self._broken_patterns for pattern in patterns])
        is_repeated |= ~self._cuts.teaches(steps)[broken]
        self._broken_patterns.update(patterns)
        self._cuts.exclude(broken[is_repeated], running)
        return trial

    def _secured(self, outages: OutageTrials, running: Mask, intact: Linked) -> Linked:
        """Steps that are not secure alone spare the dearest trial, that of all together."""
        self._secure_rounds += 1
        if self._trials.is_firm:
            self._learn_from_outages(outages, running, np.arange(len(running)))
            if failing := outages.failing_steps(running):
                return intact._replace(insecure=np.array([NOT_SECURE_ALONE + failing]))
        linked = self._trials.linked(self._window, running, outages.securer)
        if linked is None:
            return intact._replace(insecure=np.array([NO_SOLUTION - 1]))
        self._cuts.add(linked.trial, is_firm=False, is_linked=True)
        self._learn_from_outages(outages, running, np.flatnonzero(linked.insecure))
        return linked

    def _learn_from_outages(self, outages: OutageTrials, running: Mask, steps: Indices) -> None:
        if (trial := outages.of_new_steps(running, steps)) is not None:
            self._cuts.add(trial, is_firm=self._trials.is_firm)

    def _keep(self, running: Mask, trial: Trial, linked: Linked | None) -> Judged:
        cost = (
            total_cost(trial.found) * self._window.hours + self._window.start_costs(running).sum()
        )
        if (trial.found.status == answers.UNSOLVED).any():
            cost = np.inf
        faults = NO_SOLUTION if linked is None else int(linked.insecure.sum())
        judged = Judged(faults, cost / self._model.money, running, linked and linked.carried)
        self._judged[running.tobytes()] = judged
        return judged
