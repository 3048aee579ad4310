"""Finds the secure dispatch of a row or a horizon: screen, watch what fails, solve, and again."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.exact.control import INFEASIBLE, OPTIMAL, UNSETTLED
from opf_ray.exact.rows import Start
from opf_ray.exact.solver import InteriorPoint, Solutions
from opf_ray.grid.edits import Edits
from opf_ray.joint.lending import Linked
from opf_ray.joint.loop import Strategy
from opf_ray.security.contingencies import Contingencies
from opf_ray.security.copies import LEAST_EXCESS, Watched
from opf_ray.security.program import Outcome, Posed, SecureProgram
from opf_ray.security.relaxation import Relaxation
from opf_ray.security.screen import Screen, Screened
from opf_ray.security.watchlist import (
    IN_CONFLICT,
    NOT_CONVERGED,
    PREDICTED,
    UNSURVIVABLE,
    Watchlist,
)

MINOR_EXCESS = 0.01  # of the worst outage's, which may well be its cause
EASED = 0.9  # of the tolerance
USUAL, CAREFUL = Strategy(), Strategy(barrier=0.1, push=0.3, longest_step=0.1)
# A violation is mostly one outage's own, which a trial shows sooner than a rising penalty.
QUICK = Strategy(least_weight=0.1)
NEARBY = QUICK._replace(barrier=1e-5, smoothing=1e-3)  # where only margins have changed
LAST = CAREFUL._replace(least_weight=1e-6)  # before an outage is given up, whatever it costs
FROM_TRIAL = LAST._replace(barrier=1e-4, smoothing=1e-3)  # at the very edge, only a trial gets in


class Guess(NamedTuple):
    """What other scenarios suggest."""

    start: Start
    watched: list[Watched]
    doubtful: list[int]  # outages that may not be survivable
    strategy: Strategy = QUICK
    given_up: tuple[int, ...] = ()  # without a trial
    is_near: bool = False  # a network's: the copies start from their power flows at `start`
    is_last: bool = False  # no round is to follow, whatever fails


@dataclass(frozen=True, eq=False)
class Secured:
    """One row."""

    solutions: Solutions
    screened: Screened
    outages: Watchlist
    attempts: int  # joint solves and trials
    steps: int

    @property
    def price(self) -> Floats:
        return self.outages.price(self.solutions.found.price[0])


class SecureSolver:
    def __init__(self, exact: InteriorPoint, listed: Contingencies, tolerance: float) -> None:
        self.exact, self.tolerance = exact, tolerance
        self.screen = Screen(exact.network, listed)
        self.relaxation = Relaxation(exact.grid)

    @cached_property
    def program(self) -> SecureProgram:
        return SecureProgram(self.exact, self.screen.listed)

    def _watchlist(self, loads: Floats, edits: Edits) -> Watchlist:
        return Watchlist(self.program, self.screen, loads, edits, self.tolerance)

    def solve(
        self, loads: Floats, edits: Edits, plain: Solutions, guess: Guess | None = None
    ) -> Secured:
        """All are of one row, whose plain optimum has its duals."""
        outages = self._watchlist(loads, edits)
        rounds = _Rounds(self, outages.alone, [outages], Outcome.unsecured(plain))
        if guess is not None:
            rounds.follow(guess)
        doubtful, is_last = (guess.doubtful, guess.is_last) if guess else ([], False)
        return rounds.run(doubtful, is_last=is_last)[0]

    def solve_linked(
        self,
        loads: Floats,
        edits: Edits,
        linked: Linked,
        unsecured: Outcome,
        alone: Sequence[Secured | None],
    ) -> tuple[list[Secured], Floats]:
        """With the links' variables. What a row cannot survive `alone`, it cannot with links."""
        lists, watched = [], []
        for row, known in enumerate(alone):
            lists.append(outages := self._watchlist(loads[[row]], edits.of_rows(np.array([row]))))
            watched.append([] if known is None else known.outages.watched)
            if known is not None:
                outages.aside |= known.outages.aside
                outages.tried |= known.outages.tried
        posed = Posed([outages.screen.controls for outages in lists], loads, edits, linked)
        rounds = _Rounds(self, posed, lists, unsecured)
        rounds.begin_with(watched, alone)
        return rounds.run([]), rounds.best.variables

    def unsurvivable(
        self, loads: Floats, edits: Edits, plain: Solutions, among: set[int] | None
    ) -> set[int]:
        """The outages that no dispatch of one row survives, even if it may ignore the others."""
        outages = self._watchlist(loads, edits)
        rounds = _Rounds(self, outages.alone, [outages], Outcome.unsecured(plain))
        for outage in outages.failing(outages.screened(plain.found.state[0])):
            if among is None or outage in among:
                rounds.may_be_survived(0, outage)
        return {outage for outage, why in outages.aside.items() if why == UNSURVIVABLE}

    def with_least_moves(self, found: Secured) -> Secured:
        state = found.solutions.found.state[0]
        return replace(found, screened=found.outages.with_least_moves(state, found.screened))

    def guess_from(self, found: Secured) -> Guess:
        optimum, outages = found.solutions.found, found.outages
        return Guess(
            self.exact.start_at(optimum, np.ones(1)),
            outages.for_other_rows(optimum.state[0], found.screened),
            [outage for outage, why in outages.aside.items() if why == UNSURVIVABLE],
        )


class _Rounds:
    def __init__(
        self, solver: SecureSolver, posed: Posed, lists: list[Watchlist], unsecured: Outcome
    ) -> None:
        self._solver, self._posed, self._lists = solver, posed, lists
        self.best = self._unsecured = unsecured  # the last optimum
        self._attempts = self._steps = 0

    def _state(self, row: int) -> Floats:
        return self.best.solutions.found.state[row]

    def _start(self, row: int | None = None) -> Start:
        """For one row, or for all."""
        optima = self.best.solutions
        optima = optima if row is None else optima.of_rows(np.array([row]))
        return self._solver.exact.start_at(optima.found, np.ones(1))

    def _keep(self, outcome: Outcome) -> None:
        self.best = outcome
        for outages, watched in zip(self._lists, outcome.watched, strict=True):
            outages.watched = watched

    def _screened(self) -> list[Screened]:
        return [outages.screened(self._state(row)) for row, outages in enumerate(self._lists)]

    def run(self, doubtful: list[int], *, is_last: bool = False) -> list[Secured]:
        screened = self._screened()
        while not is_last and any(map(Watchlist.failing, self._lists, screened)):
            before = self.best
            self._round(screened, doubtful)
            if self.best is not before:
                screened = self._screened()
        return [
            Secured(
                self.best.solutions.of_rows(np.array([row])),
                found,
                outages,
                self._attempts,
                self._steps,
            )
            for row, (outages, found) in enumerate(zip(self._lists, screened, strict=True))
        ]

    def _round(self, screened: list[Screened], doubtful: list[int]) -> None:
        watched, has_new, has_margins = [], False, False
        for row, (outages, found) in enumerate(zip(self._lists, screened, strict=True)):
            has_margins |= any(found.is_insecure[copy.outage] for copy in outages.watched)
            new = [
                outage
                for outage in outages.worst(found)
                if not (np.isinf(found.severity[outage]) or outage in doubtful)
                or self.may_be_survived(row, outage)
            ]
            has_new |= bool(new)
            kept = outages.kept(found)
            watched.append(
                [*kept, *outages.started(self._state(row), outages.filled(new, kept, found))]
            )
        if has_new or has_margins:
            self._solve(watched, QUICK if has_new else NEARBY)

    def follow(self, guess: Guess) -> None:
        """Of one row, unless its plain optimum survives those outages as it is."""
        (outages,) = self._lists
        usable = outages.screen.model.is_studied & ~outages.screen.is_unreferenced
        watched = [
            copy for copy in guess.watched if usable[copy.outage] and np.isfinite(copy.state).all()
        ]
        numbers = [copy.outage for copy in watched]
        outages.aside |= dict.fromkeys(guess.given_up, PREDICTED)
        if not (
            watched and outages.without_moves(self._state(0), np.array(numbers)).is_insecure.any()
        ):
            return
        if guess.is_near:
            flows = outages.started(guess.start.state[0], numbers)
            watched = [
                replace(copy, state=flow.state) for copy, flow in zip(watched, flows, strict=True)
            ]
        if guess.is_near and not guess.is_last:
            self._solve([watched], guess.strategy, guess.start)
        elif (
            outcome := self._attempt(self._posed, guess.start, [watched], guess.strategy)
        ).verdict == OPTIMAL:
            self._keep(outcome)

    def begin_with(self, watched: list[list[Watched]], alone: Sequence[Secured | None]) -> None:
        """Of linked rows: from the secure optimum of each alone, whose copies fit that."""
        optima = self.best.solutions.of_rows(np.arange(len(alone)))
        for row, known in enumerate(alone):
            if known is not None and known.outages.watched:
                optima.put(np.array([row]), known.solutions, np.ones(1, bool))
        if any(watched):
            self._solve(watched, QUICK, self._solver.exact.start_at(optima.found, np.ones(1)))

    def may_be_survived(self, row: int, outage: int) -> bool:
        """If it were the only one, in that row alone. It is set aside if not."""
        outages = self._lists[row]
        alone, relaxation = outages.alone, self._solver.relaxation
        if outages.screen.is_unreferenced[outage] or (
            outage not in outages.tried
            and relaxation.rules_out(alone.controls[0], alone.loads, outage, self._solver.tolerance)
        ):
            outages.tried.add(outage)
            outages.aside[outage] = UNSURVIVABLE
        elif outage not in outages.tried:
            outages.tried.add(outage)
            copy = outages.started(self._state(row), [outage])
            for strategy in (USUAL, CAREFUL):
                trial = strategy._replace(is_trial=True)
                outcome = self._attempt(outages.alone, self._start(row), [copy], trial)
                if (verdict := outcome.verdict) != UNSETTLED:
                    break
            if verdict != OPTIMAL and not self._is_slight(outcome, outcome.watched[0][0]):
                outages.aside[outage] = UNSURVIVABLE if verdict == INFEASIBLE else NOT_CONVERGED
        return outage not in outages.aside

    def _solve(
        self, watched: list[list[Watched]], strategy: Strategy, start: Start | None = None
    ) -> None:
        """Set outages aside until the rest can be kept. None is traded against another's excess."""
        trial = None
        while watched != self.best.watched:
            outcome = self._unsecured
            if any(watched):
                outcome = self._attempt(self._posed, start or self._start(), watched, strategy)
            if outcome.verdict == OPTIMAL:
                return self._keep(outcome)
            failing = _most_violated(outcome)
            slight = [
                (row, copy)
                for row, copy in failing
                if self._is_slight(outcome, copy) and copy.outage not in self._lists[row].eased
            ]
            if outcome.verdict == UNSETTLED and strategy not in (CAREFUL, LAST, FROM_TRIAL):
                strategy = CAREFUL
            elif not all([self.may_be_survived(row, copy.outage) for row, copy in failing]):
                strategy = QUICK
            elif strategy.least_weight > USUAL.least_weight:
                strategy = USUAL
            elif strategy in (USUAL, CAREFUL) and (trial := self._joint_trial(watched)):
                strategy = LAST
            elif strategy is LAST and trial is not None and trial.verdict != UNSETTLED:
                strategy, watched = FROM_TRIAL, list(trial.watched)
                start = self._solver.exact.start_at(trial.solutions.found, np.ones(1))
            elif slight:
                for row, copy in slight:
                    watched[row] = self._eased(row, watched[row], copy)
            else:
                why = IN_CONFLICT if outcome.verdict == INFEASIBLE else NOT_CONVERGED
                for row, copy in failing[: 1 + len(failing) // 3]:
                    self._lists[row].aside[copy.outage] = why
            watched = [
                [copy for copy in copies if copy.outage not in outages.aside]
                for copies, outages in zip(watched, self._lists, strict=True)
            ]

    def _joint_trial(self, watched: list[list[Watched]]) -> Outcome | None:
        """It has next to no cost. None if it shows that these cannot be survived together."""
        trial = self._attempt(self._posed, self._start(), watched, USUAL._replace(is_trial=True))
        excess = max(copy.excess for copies in trial.watched for copy in copies)
        return None if trial.verdict == INFEASIBLE and excess > self._solver.tolerance else trial

    def _is_slight(self, outcome: Outcome, copy: Watched) -> bool:
        """It cannot keep its limits, but might within the tolerance."""
        tolerance = self._solver.tolerance
        return (
            outcome.verdict == INFEASIBLE
            and copy.slack is not None
            and LEAST_EXCESS < -copy.slack.min() < EASED * tolerance
            and copy.excess < 10 * tolerance
        )

    def _eased(self, row: int, watched: list[Watched], failed: Watched) -> list[Watched]:
        self._lists[row].eased.add(failed.outage)
        looser = dict.fromkeys(failed.multiplier, -EASED * self._solver.tolerance)
        return [
            replace(copy, margin=looser | copy.margin) if copy.outage == failed.outage else copy
            for copy in watched
        ]

    def _attempt(
        self, posed: Posed, start: Start, watched: list[list[Watched]], strategy: Strategy
    ) -> Outcome:
        outcome = self._solver.program.solve(
            posed, start, watched, strategy, self._solver.tolerance
        )
        self._attempts += 1
        self._steps += int(outcome.solutions.found.steps[0])
        return outcome


def _most_violated(outcome: Outcome) -> list[tuple[int, Watched]]:
    """With their rows, the worst first. If none is violated, the last that came in."""
    copies = [(row, copy) for row, watched in enumerate(outcome.watched) for copy in watched]
    ranked = sorted(copies[::-1], key=lambda pair: -np.nan_to_num(pair[1].excess))
    least = MINOR_EXCESS * np.nan_to_num(ranked[0][1].excess)
    return [pair for pair in ranked if pair[1].excess >= least and pair[1].is_violated] or copies[
        -1:
    ]
