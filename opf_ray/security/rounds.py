"""Finds one row's secure dispatch: screen, watch what fails, solve, and again."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.exact.control import INFEASIBLE, OPTIMAL, UNSETTLED
from opf_ray.exact.rows import Start
from opf_ray.exact.solver import LANES, InteriorPoint, Solutions
from opf_ray.grid.edits import Edits
from opf_ray.security.contingencies import Contingencies
from opf_ray.security.copies import Watched
from opf_ray.security.program import Outcome, SecureProgram
from opf_ray.security.reserves import RESERVE
from opf_ray.security.screen import Screen, Screened
from opf_ray.security.steps import Manner

# Why an outage was set aside: no dispatch survives it, or none was found that survives the rest
# too, or a network was sure of one of these, or the solver came to no verdict.
UNSURVIVABLE, IN_CONFLICT, PREDICTED, NOT_CONVERGED = 1, 2, 3, 4
FIRST_WATCHED = 2 * LANES
CLOSE, FAR = -0.15, -0.03  # severities from which an outage fills a spare lane, and may leave one
MOST_MARGINS = 8  # for one outage
VOLTAGE_RISE = 0.01  # p.u., where the screen finds no power flow and the program does
LEAST_EXCESS = 1e-6
MINOR_EXCESS = 0.01  # of the worst outage's, which may well be its cause
EASED = 0.9  # of the tolerance
USUAL, CAREFUL = Manner(), Manner(barrier=0.1, push=0.3, longest_step=0.1)
# A violation is mostly one outage's own, which a trial shows sooner than a rising penalty.
IMPATIENT = Manner(least_weight=0.1)
NEARBY = IMPATIENT._replace(barrier=1e-5, rounding=1e-3)  # where only margins have changed


class Guess(NamedTuple):
    """What other scenarios suggest."""

    start: Start
    watched: list[Watched]
    doubtful: list[int]  # outages that may not be survivable
    manner: Manner = IMPATIENT
    given_up: tuple[int, ...] = ()  # without a trial
    is_near: bool = False  # a network's: the copies start from their power flows at `start`
    is_last: bool = False  # no round is to follow, whatever fails


@dataclass(frozen=True, eq=False)
class Secured:
    solutions: Solutions
    screened: Screened
    watched: list[Watched]
    aside: dict[int, int]
    attempts: int  # joint solves and trials
    steps: int
    price: Floats


class SecureSolver:
    def __init__(self, exact: InteriorPoint, listed: Contingencies) -> None:
        self.exact, self.screen = exact, Screen(exact.problem, listed)
        self.program = SecureProgram(exact, listed)

    def solve(
        self,
        loads: Floats,
        edits: Edits,
        plain: Solutions,
        tolerance: float,
        guess: Guess | None = None,
    ) -> Secured:
        """All are of one row, whose plain optimum has its duals."""
        return _Rounds(self, loads, edits, plain, tolerance).run(guess)

    def guess_from(self, loads: Floats, edits: Edits, found: Secured) -> Guess:
        """The outages that bind, and the closest others."""
        rounds = _Rounds(self, loads, edits, found.solutions, np.inf)
        rounds.watched = [replace(own, margin={}) for own in found.watched if own.binds]
        rounds.aside, known = found.aside, {own.outage: own for own in found.watched}
        closest = rounds.started(rounds.filled([], found.screened))
        watched = [
            *rounds.watched,
            *(replace(known.get(own.outage, own), margin={}) for own in closest),
        ]
        return Guess(
            rounds.start, watched, [k for k, why in found.aside.items() if why == UNSURVIVABLE]
        )


class _Rounds:
    def __init__(
        self, solver: SecureSolver, loads: Floats, edits: Edits, best: Solutions, tolerance: float
    ) -> None:
        self._solver, self._loads, self._edits, self._tolerance = solver, loads, edits, tolerance
        self._screen = solver.screen.of_row(loads[0], edits)
        self._row = self._screen.controls
        self.best, self.watched = best, list[Watched]()  # the last optimum, and what it keeps
        self._plain = best
        self.aside: dict[int, int] = {}
        self._tried: set[int] = set()  # alone
        self._released: set[int] = set()
        self._eased: set[int] = set()
        self._margins, self._attempts, self._steps = Counter[int](), 0, 0

    @property
    def start(self) -> Start:
        return self._solver.exact.start_at(self.best.found, np.ones(1))

    def run(self, guess: Guess | None) -> Secured:
        if guess is not None:
            self._follow(guess)
        screened = self._run_screen()
        while True:
            failing = [
                k for k in np.flatnonzero(screened.is_insecure).tolist() if k not in self.aside
            ]
            if not failing or (guess and guess.is_last):
                counts = self._attempts, self._steps
                return Secured(self.best, screened, self.watched, self.aside, *counts, self._price)
            before, new = self.best, self._worst(failing, screened)
            doubtful = guess.doubtful if guess else []
            new = [
                k
                for k in new
                if not (np.isinf(screened.severity[k]) or k in doubtful) or self._may_be_survived(k)
            ]
            kept = self._with_margins(screened)
            if new or any(own.outage in failing for own in self.watched):
                watched = [*kept, *self.started(self.filled(new, screened, kept))]
                self._solve(watched, IMPATIENT if new else NEARBY)
            if self.best is not before:
                screened = self._run_screen()

    @property
    def _price(self) -> Floats:
        """A load draws its power in every copy too, and in one that loses it, it is shared."""
        price = self.best.found.price[0].copy()
        for copy in self.watched:
            if copy.price is not None:
                price += copy.price[: len(price)]
                is_lost = self._row.after(copy.outage).loss.buses
                price[: len(is_lost)][is_lost] += copy.share_price - copy.reserve_price
        return price

    def _run_screen(self, outages: Indices | None = None) -> Screened:
        return self._screen.run(self._loads[0], self.best.found.state[0], self._tolerance, outages)

    def _follow(self, guess: Guess) -> None:
        """Unless the plain optimum survives those outages as it is."""
        usable = self._screen.model.is_studied & ~self._screen.is_unreferenced
        watched = [
            own for own in guess.watched if usable[own.outage] and np.isfinite(own.state).all()
        ]
        outages = [own.outage for own in watched]
        self.aside |= dict.fromkeys(guess.given_up, PREDICTED)
        if not (watched and self._run_screen(np.array(outages)).is_insecure.any()):
            return
        if guess.is_near:
            started = zip(watched, self.started(outages, guess.start.state[0]), strict=True)
            watched = [replace(own, state=flow.state) for own, flow in started]
        if guess.is_near and not guess.is_last:
            self._solve(watched, guess.manner, guess.start)
        elif (outcome := self._attempt(guess.start, watched, guess.manner)).verdict == OPTIMAL:
            self.best, self.watched = outcome.solutions, outcome.watched

    def _worst(self, failing: list[int], screened: Screened) -> list[int]:
        """Of those not yet watched: each without a power flow, and the worst for each limit."""
        excess = np.abs(screened.value - screened.bound) * np.isin(screened.outage, failing)
        order = np.lexsort((-excess, screened.limit))
        leading = {
            *screened.outage[order[np.unique(screened.limit[order], return_index=True)[1]]].tolist()
        }
        known = {own.outage for own in self.watched}
        new = [
            k
            for k in failing
            if k not in known and (k in leading or np.isinf(screened.severity[k]))
        ]
        return sorted(new, key=lambda k: -screened.severity[k])[: max(FIRST_WATCHED, len(known))]

    def filled(
        self, new: list[int], screened: Screened, kept: list[Watched] | None = None
    ) -> list[int]:
        """A spare lane costs nothing, so it takes the next closest outage."""
        taken = {*new, *(own.outage for own in (self.watched if kept is None else kept))}
        close = np.flatnonzero((screened.severity > CLOSE) & np.isfinite(screened.severity))
        close = close[np.argsort(-screened.severity[close], kind="stable")].tolist()
        return [
            *new,
            *[k for k in close if k not in taken and k not in self.aside][: -len(taken) % LANES],
        ]

    def started(self, outages: list[int], state: Floats | None = None) -> list[Watched]:
        """Each from its power flow, or for want of one from the intact state."""
        grid, state = self._solver.exact.grid, self.best.found.state[0] if state is None else state
        q = state[2 * grid.n_bus + grid.n_gen :] * self._screen.model.regulates
        intact = np.r_[state[: 2 * grid.n_bus], np.bincount(grid.generators.bus, q, grid.n_bus)]
        chosen = np.array(outages, np.intp)
        states = self._screen.run(self._loads[0], state, self._tolerance, chosen, states=True).state
        return [
            Watched(k, own if np.isfinite(own).all() else intact)
            for k, own in zip(outages, states, strict=True)
        ]

    def _with_margins(self, screened: Screened) -> list[Watched]:
        """The watched outages that stay. Where the screen is stricter than the program, it wins."""
        kept = []
        for own in self.watched:
            if screened.is_insecure[own.outage]:
                self._margins[own.outage] += 1
                if self._margins[own.outage] > MOST_MARGINS:
                    self.aside[own.outage] = NOT_CONVERGED
                own = self._tightened(own, screened)
            is_idle = not own.binds and screened.severity[own.outage] < FAR
            if is_idle and len(self.watched) >= LANES and own.outage not in self._released:
                self._released.add(own.outage)
            elif own.outage not in self.aside:
                kept.append(own)
        return kept

    def _tightened(self, own: Watched, screened: Screened) -> Watched:
        assert own.slack is not None
        margin, broken, grid = (
            dict(own.margin),
            screened.outage == own.outage,
            self._solver.exact.grid,
        )
        excess = dict(
            zip(
                screened.limit[broken].tolist(),
                np.abs(screened.value - screened.bound)[broken],
                strict=True,
            )
        )
        if not excess:
            vm = np.where(self._row.after(own.outage).is_reference, np.inf, own.state[: grid.n_bus])
            excess = {len(grid.ends.rate) + int(vm.argmin()): VOLTAGE_RISE}
        for limit, amount in excess.items():
            slack = 0.0 if limit == RESERVE else max(own.slack[limit], 0.0)
            margin[limit] = margin.get(limit, 0.0) + amount + slack
        return replace(own, margin=margin)

    def _may_be_survived(self, outage: int) -> bool:
        """If it were the only one. It is set aside if not."""
        if self._screen.is_unreferenced[outage]:
            self.aside[outage] = UNSURVIVABLE
        elif outage not in self._tried:
            self._tried.add(outage)
            alone = self.started([outage])
            for manner in (USUAL, CAREFUL):
                outcome = self._attempt(self.start, alone, manner._replace(is_trial=True))
                if (verdict := outcome.verdict) != UNSETTLED:
                    break
            if verdict != OPTIMAL and not self._is_slight(outcome, outcome.watched[0]):
                self.aside[outage] = UNSURVIVABLE if verdict == INFEASIBLE else NOT_CONVERGED
        return outage not in self.aside

    def _solve(self, watched: list[Watched], manner: Manner, start: Start | None = None) -> None:
        """Set outages aside until the rest can be kept. None is traded against another's excess."""
        while watched != self.watched:
            outcome = (
                self._attempt(start or self.start, watched, manner)
                if watched
                else Outcome(OPTIMAL, self._plain, [])
            )
            if outcome.verdict == OPTIMAL:
                self.best, self.watched = outcome.solutions, outcome.watched
                return
            ranked = sorted(outcome.watched[::-1], key=lambda own: -np.nan_to_num(own.excess))
            least = MINOR_EXCESS * np.nan_to_num(ranked[0].excess)
            ranked = [own for own in ranked if own.excess >= least]
            failing = [own.outage for own in ranked if own.excess > LEAST_EXCESS] or [
                watched[-1].outage
            ]
            if outcome.verdict == UNSETTLED and manner is not CAREFUL:
                manner = CAREFUL
            elif not all([self._may_be_survived(k) for k in failing]):
                manner = IMPATIENT
            elif manner.least_weight > USUAL.least_weight:
                manner = USUAL
            elif slight := {
                own.outage: own
                for own in ranked
                if self._is_slight(outcome, own) and own.outage not in self._eased
            }:
                watched = [
                    self._ease(own, slight[own.outage]) if own.outage in slight else own
                    for own in watched
                ]
            else:
                why = IN_CONFLICT if outcome.verdict == INFEASIBLE else NOT_CONVERGED
                self.aside |= dict.fromkeys(failing[: 1 + len(failing) // 3], why)
            watched = [own for own in watched if own.outage not in self.aside]

    def _is_slight(self, outcome: Outcome, own: Watched) -> bool:
        """It cannot keep its limits, but might within the tolerance."""
        return (
            outcome.verdict == INFEASIBLE
            and own.slack is not None
            and LEAST_EXCESS < -own.slack.min() < EASED * self._tolerance
            and own.excess < 10 * self._tolerance
        )

    def _ease(self, own: Watched, failed: Watched) -> Watched:
        self._eased.add(own.outage)
        return replace(
            own, margin=dict.fromkeys(failed.multiplier, -EASED * self._tolerance) | own.margin
        )

    def _attempt(self, start: Start, watched: list[Watched], manner: Manner) -> Outcome:
        outcome = self._solver.program.solve(
            self._row, self._loads, self._edits, start, watched, manner, self._tolerance
        )
        self._attempts += 1
        self._steps += int(outcome.solutions.found.steps[0])
        return outcome
