"""Screens the answers of a table, or makes them secure.

With soft limits a row is first secured as a plain one. Only where that fails, leaves an outage
aside or costs more than giving way would, does it go to the larger problem.
"""

from functools import cached_property

import numpy as np

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.common.progress import Advance, unwatched
from opf_ray.exact.solver import LANES, InteriorPoint, Solutions
from opf_ray.exact.trace import current_trace, traced
from opf_ray.grid.changes import edits_of
from opf_ray.grid.edits import Edits
from opf_ray.grid.relief import demand_buses
from opf_ray.inference.guesses import Guesser
from opf_ray.joint.lending import Linked
from opf_ray.kernels.check import COST
from opf_ray.kernels.threads import in_parts, one_blas_thread
from opf_ray.pipeline import answers
from opf_ray.pipeline.answers import SHARES, Answers
from opf_ray.pipeline.soft import SoftSolver
from opf_ray.security.contingencies import Contingencies
from opf_ray.security.corrective import Corrector
from opf_ray.security.program import Outcome
from opf_ray.security.rounds import Guess, Secured, SecureSolver
from opf_ray.security.verdicts import Verdict, Verdicts, with_unreached

ROWS_AT_ONCE = 32 * LANES  # whose plain optima are held with all their duals


def screened(
    solver: SecureSolver, loads: Floats, found: Answers, advance: Advance = unwatched
) -> Verdicts:
    screen, tolerance, threads = solver.screen, solver.tolerance, solver.exact.threads
    verdicts, edits = list[Verdict | None]([None] * len(loads)), edits_of(screen.grid, loads)
    shed = found.relief[:, SHARES:] if found.relief.shape[1] else np.zeros(len(loads))
    has_dispatch = (found.status != answers.UNSOLVED) & np.isfinite(found.state).all(1)
    for_outages = threads if len(loads) < threads else 1

    def work(part: slice) -> None:
        if has_dispatch[row := part.start]:
            of_row = screen.of_row(loads[row], edits.of_rows(np.array([row])))
            dispatch = loads[row], found.state[row], tolerance
            outcome = of_row.run(*dispatch, shed=shed[row], threads=for_outages)
            if of_row.model.allowance.any():
                with one_blas_thread():
                    corrector = Corrector(solver.program, of_row, *dispatch, shed[row])
                    outcome = corrector.corrected(outcome)
            verdicts[row] = Verdict.of(outcome)
        advance(1)

    if len(loads):
        in_parts(work, len(loads), 1, threads)
    return Verdicts(screen.listed, verdicts, is_enforced=False)


class SecureAnswerer:
    def __init__(
        self,
        exact: InteriorPoint,
        listed: Contingencies,
        soft: SoftSolver | None,
        tolerance: float,
        guesser: Guesser | None = None,
    ) -> None:
        self._exact, self.listed, self._soft, self._tolerance = exact, listed, soft, tolerance
        self.solver, self._guesser = SecureSolver(exact, listed, tolerance), guesser

    @cached_property
    def _soft_solver(self) -> SecureSolver:
        assert self._soft is not None
        listed = Contingencies(
            self._soft.relaxed.grid, self.listed.outages, self.listed.emergency, self._exact.grid
        )
        return SecureSolver(self._soft.solver, listed, self._tolerance)

    @cached_property
    @traced(None)
    def reference(self) -> tuple[Secured, Guess] | None:
        """At nominal load. Every row starts from what binds there, so none depends on another."""
        loads = np.array(self._exact.grid.nominal[None])
        edits = edits_of(self._exact.grid, loads)
        if not (plain := self._exact.solve(loads, edits)).is_optimal[0]:
            return None
        self._exact.refine(loads, edits, plain, self._tolerance)
        found = self.solver.solve(loads, edits, plain)
        return found, self.solver.guess_from(found)

    def answer(
        self,
        loads: Floats,
        *,
        prices: bool = False,
        optimal: bool = False,
        one_round: bool = False,
        advance: Advance = unwatched,
    ) -> tuple[Answers, Verdicts]:
        """With `one_round`, a row ends after the round that a network began."""
        grid, rows = self._exact.grid, list[Verdict | None]()
        found = Answers.blank(
            grid, len(loads), prices=prices, demands=len(demand_buses(grid)) if self._soft else None
        )
        for first in range(0, len(loads), ROWS_AT_ONCE):
            some, guesses = loads[first : first + ROWS_AT_ONCE], None
            if self._guesser is not None:
                guesses = self._guesser.guesses(some, optimal=optimal)
                guesses = [guess and guess._replace(is_last=one_round) for guess in guesses]
            part, _, verdicts = self.optima(some, prices, guesses, advance)
            if guesses is not None:
                part.outside[:] = [guess is None for guess in guesses]
                is_repaired = ~part.outside & (part.status != answers.UNSOLVED) & (not optimal)
                part.origin[is_repaired] = answers.REPAIRED
                part.status[is_repaired & (part.status == answers.OPTIMAL)] = answers.FEASIBLE
            found.put(slice(first, first + ROWS_AT_ONCE), part)
            rows += verdicts
        return found, self.judged(found, rows)

    def unsurvivable(self, loads: Floats, edits: Edits) -> set[int]:
        """The outages that no dispatch survives, in every one of these rows."""
        plain = self._exact.solve(loads, edits)
        if not plain.is_optimal.all():
            return set()
        self._exact.refine(loads, edits, plain, self._tolerance)
        outages: set[int] | None = None
        with one_blas_thread():
            for row in np.arange(len(loads))[:, None]:
                scenario = loads[row], edits.of_rows(row), plain.of_rows(row)
                outages = self.solver.unsurvivable(*scenario, outages)
                if not outages:
                    break
        return outages or set()

    def judged(self, found: Answers, rows: list[Verdict | None]) -> Verdicts:
        """A row that is left insecure becomes `violated`."""
        verdicts = Verdicts(self.listed, rows, is_enforced=True)
        found.status[verdicts.counts > 0] = answers.VIOLATED
        return verdicts

    def optima(
        self,
        loads: Floats,
        prices: bool,
        guesses: list[Guess | None] | None = None,
        advance: Advance = unwatched,
    ) -> tuple[Answers, Floats, list[Verdict | None]]:
        """Of a few rows, with the multipliers of the intact grid."""
        guesses = guesses or [None] * len(loads)
        if self._soft is not None:
            return self._soft_optima(self._soft, loads, prices, guesses, advance)
        edits = edits_of(self._exact.grid, loads)
        solutions = self._exact.solve(loads, edits)
        wanted = solutions.is_optimal
        verdicts = self._secure(self.solver, loads, edits, solutions, wanted, guesses, advance)
        return Answers.exactly(solutions, prices=prices), solutions.found.multiplier, verdicts

    def _soft_optima(
        self,
        soft: SoftSolver,
        given: Floats,
        prices: bool,
        guesses: list[Guess | None],
        advance: Advance,
    ) -> tuple[Answers, Floats, list[Verdict | None]]:
        verdicts, larger = list[Verdict | None]([None] * len(given)), list[int]()

        def refine(
            is_larger: bool, rows: Indices, loads: Floats, edits: Edits, solutions: Solutions
        ) -> Mask:
            of_rows, wanted = [guesses[row] for row in rows], solutions.is_optimal
            for k, guess in enumerate(of_rows):
                if guess is not None:
                    alone = guess.start, loads[k : k + 1], edits.of_rows(np.array([k]))
                    if is_larger:
                        of_rows[k] = guess._replace(start=soft.lifted(*alone))
                    else:
                        wanted[k] &= not soft.expects_relief(*alone)[0]
            solver, watch = self.solver, advance if is_larger else unwatched
            if is_larger:
                solver, edits = self._soft_solver, soft.relaxed.edits(loads, edits)
                larger.extend(rows)
            found = self._secure(solver, loads, edits, solutions, wanted, of_rows, watch)
            for row, verdict in zip(rows, found, strict=True):
                verdicts[row] = verdict
            return np.array([verdict is None or len(verdict.insecure) > 0 for verdict in found])

        found, multiplier, unreached = soft.exactly(given, prices=prices, refine=refine)
        advance(len(given) - len(larger))
        return found, multiplier, with_unreached(verdicts, unreached)

    def secure_horizon(
        self, loads: Floats, edits: Edits, linked: Linked, optimum: Outcome, *, is_soft: bool
    ) -> tuple[list[Verdict | None], Floats]:
        """Turns the optimum of linked rows into the secure one. With the links' variables.

        Each row is first secured alone, which finds its outages at a fraction of the cost.
        """
        soft, solver, posed, guess = self._soft if is_soft else None, self.solver, edits, None
        if soft is not None:
            solver, posed = self._soft_solver, soft.relaxed.edits(loads, edits)
        alone, states = list[Secured | None]([None] * len(loads)), optimum.solutions.found.state

        def fails(row: int) -> bool:
            screen = solver.screen.of_row(loads[row], posed.of_rows(np.array([row])))
            return bool(screen.run(loads[row], states[row], self._tolerance).is_insecure.any())

        def work(part: slice) -> None:
            rows = np.array(failing[part])
            scenario = loads[rows], edits.of_rows(rows)
            plain = self._exact.solve(*scenario) if soft is None else soft.optima(*scenario)
            if plain.is_optimal[0]:
                alone[rows[0]] = solver.solve(loads[rows], posed.of_rows(rows), plain, guess)

        with one_blas_thread():
            if failing := [row for row in range(len(loads)) if fails(row)]:
                if soft is None and self.reference is not None:
                    guess = self.reference[1]
                with traced(None):
                    in_parts(work, len(failing), 1, self._exact.threads)
            secured, variables = solver.solve_linked(loads, posed, linked, optimum, alone)
            verdicts = [
                _take(solver, found, optimum.solutions, row) for row, found in enumerate(secured)
            ]
        return list(verdicts), variables

    def _secure(
        self,
        solver: SecureSolver,
        loads: Floats,
        edits: Edits,
        solutions: Solutions,
        wanted: Mask,
        guesses: list[Guess | None],
        advance: Advance,
    ) -> list[Verdict | None]:
        """Turns the plain optima of the `wanted` rows into secure ones."""
        verdicts = list[Verdict | None]([None] * len(loads))
        solver.exact.refine(loads, edits, solutions, self._tolerance)
        is_nominal, reference = (loads == self._exact.grid.nominal).all(1), None

        def secured_in(row: int) -> Secured:
            guess, rows = guesses[row], np.array([row])
            if guess is None and reference is not None:
                if is_nominal[row] and current_trace() is None:
                    return reference[0]
                guess = None if is_nominal[row] else reference[1]
            scenario = loads[row : row + 1], edits.of_rows(rows), solutions.of_rows(rows)
            return solver.solve(*scenario, guess)

        def work(part: slice) -> None:
            if wanted[row := part.start]:
                verdicts[row] = _take(solver, secured_in(row), solutions, row)
            advance(1)

        with one_blas_thread():
            if solver is self.solver and any(
                guesses[row] is None for row in np.flatnonzero(wanted)
            ):
                reference = self.reference
            in_parts(work, len(loads), 1, self._exact.threads)
        return verdicts


def _take(solver: SecureSolver, secured: Secured, solutions: Solutions, row: int) -> Verdict:
    """Puts a secure optimum in the place of that row's plain one."""
    verdict = Verdict.of_secured(solver.with_least_moves(secured), solutions.summary[row, COST])
    found, best = solutions.found, secured.solutions
    found.state[row] = best.found.state[0]
    found.multiplier[row] = best.found.multiplier[0]
    found.price[row] = secured.price
    found.steps[row] += secured.steps
    solutions.summary[row] = best.summary[0]
    return verdict
