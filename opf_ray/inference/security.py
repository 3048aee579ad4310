"""Screens the answers of a table, or makes them secure.

With soft limits a row is first secured as a plain one. Only where that fails, leaves an outage
aside or costs more than giving way would, does it go to the larger problem.
"""

from dataclasses import replace
from functools import cache, cached_property

import numpy as np
from threadpoolctl import ThreadpoolController

from opf_ray.common.arrays import Floats
from opf_ray.common.progress import Advance, unwatched
from opf_ray.exact.solver import LANES, InteriorPoint, Solutions
from opf_ray.exact.trace import current_trace, traced
from opf_ray.grid.changes import edits_of
from opf_ray.grid.edits import Edits
from opf_ray.grid.relief import demand_buses, demands
from opf_ray.inference import answers
from opf_ray.inference.answers import SHARES, Answers
from opf_ray.inference.soft import SoftSolver
from opf_ray.kernels.check import COST
from opf_ray.kernels.threads import in_parts
from opf_ray.security.model import Contingencies
from opf_ray.security.rounds import Guess, Secured, SecureSolver
from opf_ray.security.screen import Screen
from opf_ray.security.verdicts import Verdict, Verdicts

ROWS_AT_ONCE = 32 * LANES  # whose plain optima are held with all their duals


def screened(
    screen: Screen,
    loads: Floats,
    found: Answers,
    tolerance: float,
    threads: int,
    advance: Advance = unwatched,
) -> Verdicts:
    grid, rows = screen.grid, list[Verdict | None]([None] * len(loads))
    edits, demand = edits_of(grid, loads), grid.demand(loads)
    relief = np.zeros(demand.shape)
    if found.relief.shape[1]:
        for power, own in zip(np.split(relief, 2, 1), demands(grid, loads, edits), strict=True):
            np.add.at(power.T, demand_buses(grid), (own * found.relief[:, SHARES:]).T)
    has_dispatch = (found.status != answers.UNSOLVED) & np.isfinite(found.state).all(1)
    for_outages = threads if len(loads) < threads else 1

    def work(part: slice) -> None:
        if has_dispatch[row := part.start]:
            own = screen.of_row(loads[row], edits.of_rows(np.array([row])))
            rows[row] = Verdict.of(
                own.run(
                    demand[row],
                    found.state[row],
                    tolerance,
                    relief=relief[row],
                    threads=for_outages,
                )
            )
        advance(1)

    if len(loads):
        in_parts(work, len(loads), 1, threads)
    return Verdicts(screen.listed, rows, is_enforced=False)


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


class SecureAnswerer:
    def __init__(
        self, exact: InteriorPoint, listed: Contingencies, soft: SoftSolver | None, tolerance: float
    ) -> None:
        self._exact, self._listed, self._soft, self._tolerance = exact, listed, soft, tolerance
        self.solver = SecureSolver(exact, listed)

    @cached_property
    def _soft_solver(self) -> SecureSolver:
        assert self._soft is not None
        listed = Contingencies(
            self._soft.relaxed.grid, self._listed.outages, self._listed.emergency
        )
        return SecureSolver(self._soft.solver, listed)

    @cached_property
    @traced(None)
    def reference(self) -> tuple[Secured, Guess] | None:
        """At nominal load. Every row starts from what binds there, so none depends on another."""
        loads = np.array(self._exact.grid.nominal[None])
        edits = edits_of(self._exact.grid, loads)
        if not (plain := self._exact.solve(loads, edits)).is_optimal[0]:
            return None
        found = self.solver.solve(loads, edits, plain, self._tolerance)
        return found, self.solver.guess_from(loads, edits, found)

    def answer(
        self, loads: Floats, *, prices: bool, advance: Advance = unwatched
    ) -> tuple[Answers, Verdicts]:
        grid, rows = self._exact.grid, list[Verdict | None]()
        found = Answers.blank(
            grid, len(loads), prices=prices, demands=len(demand_buses(grid)) if self._soft else None
        )
        # The matrices are small, and rows run side by side.
        with _libraries().limit(limits=1, user_api="blas"):
            for first in range(0, len(loads), ROWS_AT_ONCE):
                part, verdicts = self._answer(loads[first : first + ROWS_AT_ONCE], prices, advance)
                found.put(slice(first, first + ROWS_AT_ONCE), part)
                rows += verdicts
        verdicts_of_rows = Verdicts(self._listed, rows, is_enforced=True)
        found.status[verdicts_of_rows.counts > 0] = answers.VIOLATED
        return found, verdicts_of_rows

    def _answer(
        self, given: Floats, prices: bool, advance: Advance
    ) -> tuple[Answers, list[Verdict | None]]:
        exact, soft, given_edits = self._exact, self._soft, edits_of(self._exact.grid, given)
        if soft is None:
            solutions = exact.solve(given, given_edits)
            verdicts = self._secure(self.solver, given, given_edits, solutions, advance)
            return Answers.exactly(solutions, prices=prices), verdicts
        loads, edits, share = cut = soft.reachable(given, given_edits)
        solutions = exact.solve(loads, edits, retries=False)
        exact.improve(loads, edits, solutions)
        verdicts = self._secure(self.solver, loads, edits, solutions, unwatched)
        is_soft = ~soft.is_plain(loads, edits, solutions.found.price, solutions.found.multiplier)
        is_soft |= [own is None or len(own.insecure) > 0 for own in verdicts]
        advance(int((~is_soft).sum()))
        found = replace(
            Answers.exactly(solutions, prices=prices),
            relief=np.zeros((len(loads), SHARES + share.shape[1])),
        )
        if len(rows := np.flatnonzero(is_soft)):
            own = loads[rows], edits.of_rows(rows)
            solutions = soft.optima(*own)
            again = self._secure(
                self._soft_solver, own[0], soft.relaxed.edits(*own), solutions, advance
            )
            found.put(rows, soft.answers(solutions, *own, prices=prices))
            for row, verdict in zip(rows, again, strict=True):
                verdicts[row] = verdict
        before = found.summary[:, COST].copy()
        soft.settle(given, given_edits, cut, found, is_soft)
        # What no power reaches is paid for with or without security.
        unreached = found.summary[:, COST] + found.relief[:, answers.PENALTY] - before
        return found, [
            own and own._replace(plain_cost=own.plain_cost + more)
            for own, more in zip(verdicts, unreached, strict=True)
        ]

    def _secure(
        self,
        solver: SecureSolver,
        loads: Floats,
        edits: Edits,
        solutions: Solutions,
        advance: Advance,
    ) -> list[Verdict | None]:
        """Turns the plain optima into secure ones."""
        verdicts, found = list[Verdict | None]([None] * len(loads)), solutions.found
        reference = self.reference if solver is self.solver and solutions.is_optimal.any() else None
        is_nominal = (loads == self._exact.grid.nominal).all(1)

        def work(part: slice) -> None:
            if solutions.is_optimal[row := part.start]:
                own = (
                    loads[row : row + 1],
                    edits.of_rows(np.array([row])),
                    solutions.of_rows(np.array([row])),
                )
                if reference and is_nominal[row] and current_trace() is None:
                    secured = reference[0]
                else:
                    guess = reference[1] if reference and not is_nominal[row] else None
                    secured = solver.solve(*own, self._tolerance, guess)
                verdicts[row] = Verdict.of_secured(secured, solutions.summary[row, COST])
                best = secured.solutions
                found.state[row], found.multiplier[row] = (
                    best.found.state[0],
                    best.found.multiplier[0],
                )
                found.price[row], solutions.summary[row] = secured.price, best.summary[0]
                found.steps[row] += secured.steps
            advance(1)

        in_parts(work, len(loads), 1, self._exact.threads)
        return verdicts
