"""Which outages of one row are in the program, and which were set aside."""

from collections import Counter
from dataclasses import replace

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.exact.solver import LANES
from opf_ray.grid.edits import Edits
from opf_ray.security.copies import Watched
from opf_ray.security.corrective import Corrector
from opf_ray.security.program import Posed, SecureProgram
from opf_ray.security.screen import Screen, Screened
from opf_ray.security.starts import started, tightened

# Why an outage was set aside: no dispatch survives it, or none was found that survives the rest
# too, or a network was sure of one of these, or the solver came to no verdict.
UNSURVIVABLE, IN_CONFLICT, PREDICTED, NOT_CONVERGED = 1, 2, 3, 4
FIRST_WATCHED = 2 * LANES
CLOSE, FAR = -0.15, -0.03  # severities from which an outage fills a spare lane, and may leave one
EXACT_MARGINS, MOST_MARGINS = 4, 8  # for one outage


class Watchlist:
    def __init__(
        self, program: SecureProgram, screen: Screen, loads: Floats, edits: Edits, tolerance: float
    ) -> None:
        """`loads` and `edits` have one row."""
        self._program, self._loads, self._tolerance = program, loads[0], tolerance
        self.screen = screen.of_row(loads[0], edits)
        self.alone = Posed([self.screen.controls], loads, edits)
        self.watched: list[Watched] = []  # by the last optimum
        self.aside: dict[int, int] = {}
        self.tried: set[int] = set()  # as the only outage
        self.eased: set[int] = set()
        self._released: set[int] = set()
        self._margins = Counter[int]()

    def _corrector(self, state: Floats) -> Corrector:
        return Corrector(self._program, self.screen, self._loads, state, self._tolerance)

    def without_moves(self, state: Floats, outages: Indices | None = None) -> Screened:
        return self.screen.run(self._loads, state, self._tolerance, outages)

    def screened(self, state: Floats) -> Screened:
        hopeless = [outage for outage, why in self.aside.items() if why == UNSURVIVABLE]
        screened = self.without_moves(state)
        # Any of these that stays insecure is watched, and gets its moves in the next round.
        to_watch = set(self.failing(screened))
        return self._corrector(state).corrected(screened, self.watched, hopeless, to_watch)

    def with_least_moves(self, state: Floats, screened: Screened) -> Screened:
        return self._corrector(state).least(screened, self.watched)

    def started(self, state: Floats, outages: list[int]) -> list[Watched]:
        return started(self.screen, self._loads, state, outages)

    def failing(self, screened: Screened) -> list[int]:
        return [k for k in np.flatnonzero(screened.is_insecure).tolist() if k not in self.aside]

    def worst(self, screened: Screened) -> list[int]:
        """Of those not yet watched: each without a power flow, and the worst for each limit."""
        failing = self.failing(screened)
        excess = np.abs(screened.value - screened.bound) * np.isin(screened.outage, failing)
        order = np.lexsort((-excess, screened.limit))
        firsts = order[np.unique(screened.limit[order], return_index=True)[1]]
        leading = {*screened.outage[firsts].tolist(), *np.flatnonzero(np.isinf(screened.severity))}
        known = {copy.outage for copy in self.watched}
        new = [outage for outage in failing if outage in leading - known]
        return sorted(new, key=lambda k: -screened.severity[k])[: max(FIRST_WATCHED, len(known))]

    def filled(self, new: list[int], kept: list[Watched], screened: Screened) -> list[int]:
        """A spare lane costs nothing, so it takes the next closest outage."""
        taken = {*new, *(copy.outage for copy in kept)}
        close = np.flatnonzero((screened.severity > CLOSE) & np.isfinite(screened.severity))
        close = close[np.argsort(-screened.severity[close], kind="stable")].tolist()
        others = [outage for outage in close if outage not in taken and outage not in self.aside]
        return [*new, *others[: -len(taken) % LANES]]

    def kept(self, screened: Screened) -> list[Watched]:
        """The watched outages that stay. Where the screen is stricter than the program, it wins."""
        kept = []
        for copy in self.watched:
            if screened.is_insecure[copy.outage]:
                self._margins[copy.outage] += 1
                if self._margins[copy.outage] > MOST_MARGINS:
                    self.aside[copy.outage] = NOT_CONVERGED
                # The program may meet a margin in a way that the screen does not follow.
                times = 2.0 ** max(self._margins[copy.outage] - EXACT_MARGINS, 0)
                copy = tightened(self.screen, copy, screened, times)
            is_idle = not copy.binds and screened.severity[copy.outage] < FAR
            if is_idle and len(self.watched) >= LANES and copy.outage not in self._released:
                self._released.add(copy.outage)
            elif copy.outage not in self.aside:
                kept.append(copy)
        return kept

    def for_other_rows(self, state: Floats, screened: Screened) -> list[Watched]:
        """The outages that bind, and the closest others."""
        known = {copy.outage: copy for copy in self.watched}
        binding = [copy for copy in self.watched if copy.binds]
        closest = self.started(state, self.filled([], binding, screened))
        copies = [*binding, *(known.get(copy.outage, copy) for copy in closest)]
        return [replace(copy, margin={}) for copy in copies]

    def price(self, of_intact: Floats) -> Floats:
        """A load draws its power in every copy too, and in one that loses it, it is shared."""
        price = of_intact.copy()
        for copy in self.watched:
            if copy.price is not None:
                price += copy.price[: len(price)]
                is_lost = self.screen.controls.after(copy.outage).loss.buses
                price[: len(is_lost)][is_lost] += copy.share_price - copy.reserve_price
        return price
