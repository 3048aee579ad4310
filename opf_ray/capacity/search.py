"""The capacity of one site.

Only a few rows decide it. The rows that are likely to are taken first, and the probe is maximised
in them, which gives a ceiling. Any other row only needs some solution at that ceiling. Finding one
is cheaper than an optimum, and a row that has none is maximised and lowers the ceiling.

A row that has a solution with no addition and with some is taken to have one with less.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opf_ray.capacity.base import Base, insecure_in
from opf_ray.capacity.probe import NAME, SINK, Probe
from opf_ray.capacity.proof import Prover
from opf_ray.capacity.question import TRANSFER, Question
from opf_ray.common.arrays import Indices, Mask
from opf_ray.common.progress import Advance, unwatched
from opf_ray.grid import Grid
from opf_ray.pipeline import answers
from opf_ray.request import Request
from opf_ray.tables.reading.scenarios import Scenarios
from opf_ray.tables.writing.answered import AnsweredTable
from opf_ray.tables.writing.binding import forcing
from opf_ray.tables.writing.reasons import ACTIVE

FIRST_ROWS, MOST_ROWS = 16, 2048  # at once
MARGIN = 1e-3  # of the capacity: at the very edge, a row has one solution, which no solver finds
AT_CEILING, TIGHT = 2e-4, 0.02
HALVINGS = 30
Solve = Callable[[Scenarios, Request], AnsweredTable]


class Capacity(NamedTuple):
    capacity_mw: float
    scenario: int | None
    outage: str
    limit: str


class Search:
    def __init__(
        self,
        base: Base,
        question: Question,
        probe: Probe,
        prover: Prover,
        solve_in: Callable[[Grid], Solve],
    ) -> None:
        self._base, self._question = base, question
        self._probe, self._prover, self._solve_in = probe, prover, solve_in
        self._solve = solve_in(probe.grid)
        self._always_insecure = base.always_insecure
        self._most = np.full(len(base.numbers), np.inf)  # of the rows that stay under the ceiling
        self._ceiling = self._probe.reach
        self._limits: dict[int, tuple[str, str]] = {}

    def capacity(self, advance: Advance = unwatched) -> Capacity:
        left, size = self._likeliest_first(), FIRST_ROWS
        while len(left):
            rows, left, size = left[:size], left[size:], min(2 * size, MOST_ROWS)
            doubtful = rows[~self._has_solution(rows)]
            for some in np.array_split(doubtful, 1 + len(doubtful) // (4 * FIRST_ROWS)):
                self._maximise(some)
            advance(len(rows))
        if (row := self._deciding_row()) is None:
            return Capacity(np.inf, None, "", "")
        most = self._confirmed(self._most[row]) * self._probe.grid.base_mva
        rounded = float(f"{most:.5g}") if abs(most) > 1e-3 else 0.0
        return Capacity(rounded, int(self._base.numbers[row]), *self._limits[row])

    def _confirmed(self, most: float) -> float:
        """A little less: so much that `solve`, with the real costs, answers the tightest rows."""
        if not self._base.request.is_secure:
            return most - MARGIN * abs(most)
        rows = np.flatnonzero((most <= self._most) & (self._most <= most + TIGHT * abs(most)))
        grid, margin = self._probe.grid_with_costs, MARGIN
        solve, request = self._solve_in(grid), self._base.request_without(self._always_insecure)
        while True:
            amount = most - margin * abs(most)
            answered = solve(
                replace(self._probe.scenarios(rows, amount, amount), grid=grid), request
            )
            rows = rows[
                [not self._is_sound(answered, k, row) for k, row in enumerate(rows.tolist())]
            ]
            if not len(rows) or margin == 1:
                return amount
            margin = min(margin * 1.35, 1)

    def _likeliest_first(self) -> Indices:
        """By turns: the highest and lowest load, here and in all, the least supply, and any."""
        grid, loads = self._base.scenarios.grid, self._base.scenarios.per_unit
        demand = grid.demand(loads)[:, : grid.n_bus]
        limits = len(grid.loads.nominal) + np.flatnonzero(grid.variations.is_upper)
        total, here = demand.sum(1), demand[:, self._probe.bus]
        net = total - loads[:, limits].sum(1)
        by_chance = np.random.default_rng(0).random(len(loads))
        keys = np.array([-total, -net, -here, total, net, here, by_chance])
        order = np.argsort(keys, axis=1, kind="stable").T.ravel()
        return order[np.sort(np.unique(order, return_index=True)[1])]

    def _deciding_row(self) -> int | None:
        """With more than it takes, too many hours would fail."""
        order, weights = np.argsort(self._most, kind="stable"), self._base.weights
        allowed = (1 - self._question.share + 1e-12) * weights.sum()
        place = np.searchsorted(weights[order].cumsum(), allowed, "right")
        row = int(order[min(place, len(order) - 1)])
        return row if np.isfinite(self._most[row]) else None

    def _note(self, row: int, most: float) -> None:
        self._most[row] = most
        if (deciding := self._deciding_row()) is not None:
            self._ceiling = self._most[deciding]

    def _has_solution(self, rows: Indices) -> Mask:
        if self._ceiling == self._probe.reach:
            return np.zeros(len(rows), bool)
        return self._prover.holds(rows, self._ceiling * (1 - MARGIN / 2))

    def _maximise(self, rows: Indices) -> None:
        if not len(rows):
            return
        ceiling = self._ceiling
        scenarios = self._probe.scenarios(rows, self._probe.least, ceiling)
        answered = self._solve(scenarios, self._base.request_without(self._always_insecure))
        amounts = self._probe.amounts(answered.found.state)
        for k in np.argsort(np.nan_to_num(amounts, nan=-np.inf), kind="stable").tolist():
            row, is_sound = int(rows[k]), self._is_sound(answered, k, int(rows[k]))
            if is_sound and amounts[k] >= self._ceiling - AT_CEILING * abs(self._ceiling):
                continue
            if is_sound and self._base.insecure[row] == self._always_insecure:
                self._keep(row, answered, k)
            else:
                self._maximise_alone(row)

    def _is_sound(self, answered: AnsweredTable, place: int, row: int) -> bool:
        is_solved = answered.found.status[place] != answers.UNSOLVED
        return bool(is_solved) and insecure_in(answered, place) <= self._base.insecure[row]

    def _maximise_alone(self, row: int) -> None:
        """Without its own failing outages. If the solver fails or gives one up, by bisection."""
        request, rows = self._base.request_without(self._base.insecure[row]), np.array([row])
        low, high = self._probe.least, self._ceiling
        answered = self._solve(self._probe.scenarios(rows, low, high), request)
        if self._is_sound(answered, 0, row):
            self._keep(row, answered, 0)
            return
        self._limits[row] = "", "the solver finds no solution with more"
        for turn in range(HALVINGS):
            middle = (low + high) / 2 if turn else high
            answered = self._solve(self._probe.scenarios(rows, self._probe.least, middle), request)
            if not self._is_sound(answered, 0, row):
                high = middle
            elif (
                amount := self._probe.amounts(answered.found.state)[0]
            ) < middle - AT_CEILING * abs(middle):
                self._keep(row, answered, 0)
                return
            else:
                low = amount
            if high - low < MARGIN / 2 * abs(high):
                break
        self._note(row, low)

    def _keep(self, row: int, answered: AnsweredTable, place: int) -> None:
        amount = self._probe.amounts(answered.found.state)[place]
        if amount >= self._ceiling - AT_CEILING * abs(self._ceiling):
            return
        self._note(row, amount)
        (limits,) = answered.priced_limits(np.array([place]))
        dearest = forcing([limit for limit in limits if limit.element not in (NAME, SINK)])
        if not dearest:
            self._limits[row] = "", "voltage collapse"
        elif dearest[0].kind == ACTIVE and self._question.kind != TRANSFER:
            side = "maximum" if dearest[0].is_upper else "minimum"
            self._limits[row] = dearest[0].outage, f"generation at its {side}"
        else:
            self._limits[row] = dearest[0].outage, str(dearest[0]._replace(outage=""))
