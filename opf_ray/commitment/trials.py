"""Answers a window in AC, with statuses that the integer model proposes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opf_ray.commitment.cuts import Trial
from opf_ray.commitment.window import Window
from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.grid.changes import edits_of
from opf_ray.grid.edits import Edits, Parameters
from opf_ray.grid.horizons import Carried
from opf_ray.kernels.check import COST, WORST
from opf_ray.pipeline import answers
from opf_ray.pipeline.answering import Answerer
from opf_ray.pipeline.answers import PENALTY, Answers
from opf_ray.pipeline.days import share_budgets
from opf_ray.pipeline.horizon import Asked, HorizonSolver
from opf_ray.pipeline.security import SecureAnswerer
from opf_ray.request import Request
from opf_ray.security.verdicts import Verdict

OFF = 0.01  # a smaller fraction of a status


class Linked(NamedTuple):
    trial: Trial
    carried: Carried  # from the last step that is kept
    insecure: Indices  # outages, counted for each step


def total_cost(found: Answers) -> float:
    """Of an hour of each step, with the penalty."""
    penalty = found.relief[:, PENALTY].sum() if found.relief.shape[1] else 0.0
    return float(found.summary[:, COST].sum() + penalty)


class Trials:
    """With every limit soft, any schedule has an answer, whose prices say what it lacks."""

    def __init__(self, answerer: Answerer, request: Request) -> None:
        asked = request.options.soft
        self._tolerance = request.options.tolerance
        every = replace(asked, soft=True)
        self.soft = answerer.soft_solver(answerer.penalties(every))
        self.is_firm = not asked
        self.is_all_soft = asked.in_full(answerer.exact.grid) == every.in_full(answerer.exact.grid)
        self._asked_soft = answerer.soft_solver(answerer.penalties(asked)) if asked else None
        self._as_asked = HorizonSolver(answerer.exact, self._asked_soft)
        self._softly = HorizonSolver(answerer.exact, self.soft)
        self._as_asked.prepare()
        self._softly.prepare()

    def of_fractions(self, window: Window, status: Floats) -> Trial:
        """Each step alone, with each unit's limits scaled by its fraction."""
        grid, at, further = window.grid, Parameters.of(window.grid), window.grid.further
        loads = window.loads.copy()
        loads[:, window.fleet.status_input] = status > OFF
        edits = edits_of(grid, loads)
        share = np.ones((len(window), grid.n_gen))
        share[:, window.fleet.generators] = np.where((status > OFF) & (status < 1 - OFF), status, 1)
        changes = [(edits.row, edits.place, edits.value)]
        for places, units in (
            (at.lower, np.tile(np.arange(grid.n_gen), 2)),
            (at.upper, np.tile(np.arange(grid.n_gen), 2)),
            (at.further_upper[further.offers], further.offer_unit),
            (at.further_lower[further.headrooms], further.headroom_unit),
            (at.further_upper[further.headrooms], further.headroom_unit),
        ):
            step, k = np.nonzero(share[:, units] < 1)
            scaled = edits.applied(at.defaults, places) * share[:, units]
            changes.append((step, places[k], scaled[step, k]))
        return self._each_step(loads, Edits.of(len(loads), changes))

    def of_steps(self, window: Window, running: Mask) -> Trial:
        """Each step alone."""
        loads = window.loads_with(running)
        return self._each_step(loads, edits_of(window.grid, loads))

    def _each_step(self, loads: Floats, edits: Edits) -> Trial:
        cut = self.soft.reachable(loads, edits)
        found = self.soft.solve(cut.loads, cut.edits, prices=True)
        self.soft.account(loads, edits, cut, found, np.ones(len(loads), bool))
        return Trial(np.arange(len(loads)), edits, found)

    def linked(
        self,
        window: Window,
        running: Mask,
        securer: SecureAnswerer | None = None,
        *,
        as_asked: bool = True,
    ) -> Linked | None:
        """All steps together. None if they have no solution."""
        grid, given = window.grid, window.loads_with(running)
        soft = self._asked_soft if as_asked else self.soft
        given_edits = edits_of(grid, given)
        cut = None if soft is None else soft.reachable(given, given_edits)
        loads, edits = (given, given_edits) if cut is None else (cut.loads, cut.edits)
        horizon = window.horizon_of(loads, edits)
        asked = Asked(True, self._tolerance, securer)
        solver = self._as_asked if as_asked else self._softly
        found, verdicts, *_ = solver.solve(loads, edits, horizon, asked, explains=False)
        is_solved = (found.status == answers.OPTIMAL).all()
        if not (is_solved and found.summary[:, WORST].max() <= self._tolerance):
            return None
        share_budgets(grid, found, window.kept)
        if soft is not None and cut is not None:
            soft.account(given, given_edits, cut, found, np.ones(len(loads), bool))
        trial = Trial(np.arange(len(loads)), given_edits, found)
        carried = horizon.carried(found.state[:, grid.in_state.generation])
        return Linked(trial, carried, np.array([_insecure(verdict) for verdict in verdicts]))


def _insecure(verdict: Verdict | None) -> int:
    return 0 if verdict is None else len(verdict.insecure)
