"""Screens a dispatch whose generators may move after each outage.

The program only proposes moves. A power flow with them decides, as it does without any.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.exact.control import OPTIMAL
from opf_ray.exact.solver import LANES
from opf_ray.joint.loop import Strategy
from opf_ray.security.copies import Watched
from opf_ray.security.program import SecureProgram
from opf_ray.security.reserves import RESERVE
from opf_ray.security.screen import RowScreen, Screened
from opf_ray.security.starts import started, tightened

LEAST_MOVES = Strategy(barrier=1e-3, gap=1e-5, keeps_penalty=True)
CAREFUL = LEAST_MOVES._replace(barrier=1e-2, longest_step=0.1)
MOST_TIGHTENINGS = 3
HOPELESS = 10  # tolerances of excess, from which the program's verdict is not put to the test again


class Corrector:
    """Of one dispatch."""

    def __init__(
        self,
        program: SecureProgram,
        screen: RowScreen,
        loads: Floats,
        state: Floats,
        tolerance: float,
        shed: Floats | float = 0.0,
    ) -> None:
        """As `RowScreen.run` takes them."""
        self._program, self._screen, self._shed = program, screen, shed
        self._loads, self._state, self._tolerance = loads, state, tolerance
        self._served, count = loads.copy(), len(screen.model.grid.loads.bus)
        if np.ndim(shed):
            self._served[: 2 * count] *= 1 - np.repeat(shed, 2)[: 2 * count]

    def corrected(
        self,
        screened: Screened,
        watched: Sequence[Watched] = (),
        skipped: Sequence[int] = (),
        tried_once: Collection[int] = (),
    ) -> Screened:
        """`screened` is without moves. Those of the `watched` copies are taken as they are.

        A search that does not converge is not repeated for the outages `tried_once`.
        """
        if self._screen.controls.movers is None:
            return screened
        known = [copy for copy in watched if screened.is_insecure[copy.outage]]
        screened = self._confirmed(screened, known)
        is_open = screened.is_insecure & ~self._screen.is_unreferenced
        is_open[[*(copy.outage for copy in watched), *skipped]] = False
        is_open[screened.outage[screened.limit == RESERVE]] = False  # moves add no power
        waiting = self._started(np.flatnonzero(is_open).tolist())
        return self._searched(screened, waiting, tried_once)

    def least(self, screened: Screened, watched: Sequence[Watched]) -> Screened:
        """With the least moves in place of those of the `watched` copies, where both will do."""
        moved = [copy for copy in watched if copy.outage in screened.moves]
        fresh = self._started([copy.outage for copy in moved])
        starts = [replace(new, margin=old.margin) for new, old in zip(fresh, moved, strict=True)]
        return self._searched(screened, starts)

    def _started(self, outages: list[int]) -> list[Watched]:
        return started(self._screen, self._served, self._state, outages) if outages else []

    def _searched(
        self, screened: Screened, waiting: list[Watched], tried_once: Collection[int] = ()
    ) -> Screened:
        for _ in range(1 + MOST_TIGHTENINGS):
            # Those without a power flow take the most steps, so they share their lanes.
            waiting = sorted(waiting, key=lambda copy: screened.severity[copy.outage])
            groups = (waiting[first : first + LANES] for first in range(0, len(waiting), LANES))
            found = [copy for group in groups for copy in self._proposals(group, tried_once)]
            if not found:
                break
            tried = self._power_flows(found)
            screened = screened.with_better(tried)
            is_near = (copy for copy in found if copy.excess < HOPELESS * self._tolerance)
            waiting = [
                replace(tightened(self._screen, copy, tried), price=None, multiplier={})
                for copy in is_near
                if screened.is_insecure[copy.outage]
            ]
        return screened

    def _proposals(self, group: list[Watched], tried_once: Collection[int]) -> list[Watched]:
        """Copies share their steps, so one that does not converge must not spoil the others."""
        row = self._screen.controls, self._served, self._state
        verdict, found = self._program.least_moves(*row, group, LEAST_MOVES)
        if verdict != OPTIMAL and any(copy.outage not in tried_once for copy in group):
            if half := len(group) // 2:
                halves = group[:half], group[half:]
                return [copy for part in halves for copy in self._proposals(part, tried_once)]
            found = self._program.least_moves(*row, group, CAREFUL)[1]
        return [copy for copy in found if copy.moves is not None and np.isfinite(copy.moves).all()]

    def _confirmed(self, screened: Screened, copies: list[Watched]) -> Screened:
        """With the outcome of these copies' moves, whether or not that is better."""
        copies = [copy for copy in copies if copy.moves is not None]
        return screened.with_outcomes(self._power_flows(copies)) if copies else screened

    def _power_flows(self, copies: list[Watched]) -> Screened:
        moves = {copy.outage: copy.moves for copy in copies if copy.moves is not None}
        outages = np.array(list(moves), np.intp)
        return self._screen.run(
            self._loads, self._state, self._tolerance, outages, shed=self._shed, moves=moves
        )
