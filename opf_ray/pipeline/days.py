"""Answers horizons: consecutive rows that ramps and stores join."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.common.errors import InputError
from opf_ray.common.progress import Advance
from opf_ray.exact.rows import Start
from opf_ray.grid import Grid
from opf_ray.grid.changes import RowValues, edits_of
from opf_ray.grid.horizons import Carried, Days, Horizon, ramped_units
from opf_ray.grid.relief import demand_buses
from opf_ray.grid.stores import refuse_faulty_stores
from opf_ray.kernels.check import COST, VIOLATION, WORST
from opf_ray.kernels.threads import share
from opf_ray.labeling.builtin import BuiltinSolver
from opf_ray.pipeline import answers
from opf_ray.pipeline.answers import Answers
from opf_ray.pipeline.horizon import Asked, HorizonSolver
from opf_ray.pipeline.soft import SoftSolver
from opf_ray.security.verdicts import Verdict, with_unreached

BINDS = 1e-5  # p.u. from a limit


class Failure(NamedTuple):
    """A horizon without a solution, and by how much its links would have to give way."""

    rows: Indices
    horizon: Horizon
    state: Floats | None


class Answered(NamedTuple):
    found: Answers
    energy: Floats  # of each store, at the end of each row
    units: Indices  # the generators that have a ramp
    at_ramp: Mask  # [rows, units]
    ramp: Floats  # this and the next: likewise, the most change into each row
    ramp_price: Floats
    energy_price: Floats  # signed, as a multiplier is
    failures: list[Failure]
    verdicts: list[Verdict | None]  # of each row, where it was secured


class Window(NamedTuple):
    """Steps to be solved together, of which the first are kept."""

    rows: Indices
    kept: int
    floor: Floats  # of each store's energy at the end


def _windows(grid: Grid, left: Indices, days: Days) -> Iterator[Window]:
    """The ways to solve the next horizon of the steps that are `left` in a chain, the best first.

    What is seen ends with the energy that the series began with. Only the series' own end must:
    an earlier one may fall on a step that needs the stores.
    """
    kept, seen = left[: days.horizon], left[: days.horizon + (days.lookahead or 0)]
    initial = grid.controls.initial_energy[grid.stores]
    least = grid.controls.least_energy[grid.stores]
    has_reserve = bool((least < initial).any())
    yield Window(seen, len(kept), initial)
    if len(seen) < len(left) and has_reserve:
        yield Window(seen, len(kept), least)
    if len(kept) < len(seen):  # the fault may lie in what follows
        yield Window(kept, len(kept), initial)
        if has_reserve:
            yield Window(kept, len(kept), least)


def share_budgets(grid: Grid, found: Answers, kept: int) -> None:
    """Each step gets its horizon's totals, and their multipliers."""
    entries = grid.in_state.further.start + grid.further.budgets
    found.state[:, entries] = found.state[kept - 1, entries]
    if found.multiplier.shape[1]:
        columns = np.searchsorted(grid.bounded, entries)
        found.multiplier[:, columns] = found.multiplier[kept - 1, columns]


def _refuse_changing_budgets(grid: Grid, loads: Floats, chains: list[Indices], size: int) -> None:
    constraints = grid.extensions.constraints
    limits = np.stack(RowValues(grid, loads).constraint_limits)[..., constraints.budgets]
    for rows in chains if limits.size else ():
        firsts = rows[np.arange(len(rows)) // size * size]
        if (differs := (limits[:, rows] != limits[:, firsts]).any((0, 1))).any():
            name = constraints.names[constraints.budgets[differs.argmax()]]
            raise InputError(f"{name} runs over a horizon, so its limits cannot change within one")


class DaySolver:
    def __init__(self, exact: BuiltinSolver, soft: SoftSolver | None) -> None:
        stores = exact.grid.stores
        refuse_faulty_stores(
            [exact.grid.names.generators[k] for k in stores], exact.grid.controls, stores
        )
        self._exact, self._grid, self._soft = exact, exact.grid, soft
        self._horizons = HorizonSolver(exact, soft)

    def answer(
        self,
        loads: Floats,
        chains: list[Indices],
        days: Days,
        hours: float,
        asked: Asked,
        predict: Callable[[Indices], Start] | None,
        advance: Advance,
    ) -> Answered:
        """The horizons of a chain are solved in turn, each from where the last one ended."""
        grid, edits, soft = self._grid, edits_of(self._grid, loads), self._soft
        _refuse_changing_budgets(grid, loads, chains, days.horizon)
        demands = None if soft is None else len(demand_buses(grid))
        found = Answers.blank(grid, len(loads), prices=asked.prices, demands=demands)
        units, blank = (
            ramped_units(grid, days.ramp),
            np.full((len(loads), len(grid.stores)), np.nan),
        )
        at_ramp = np.zeros((len(loads), len(units)), bool)
        of_links = np.zeros(at_ramp.shape), np.zeros(at_ramp.shape), np.zeros(blank.shape)
        answered = Answered(found, blank, units, at_ramp, *of_links, [], [None] * len(loads))
        cut = None if soft is None else soft.reachable(loads, edits)
        reached, reached_edits = (loads, edits) if cut is None else (cut.loads, cut.edits)
        links_excess = np.zeros((len(loads), 2))

        def solve(window: Window, before: Carried | None, is_last_try: bool) -> Carried | None:
            """None if there is no solution."""
            rows, kept = window.rows, window.kept
            scenario = reached[rows], reached_edits.of_rows(rows)
            horizon = Horizon.of(grid, *scenario, hours, days.ramp, before, window.floor, kept)
            part, verdicts, ramp_price, energy_price, failure = self._horizons.solve(
                *scenario,
                horizon,
                asked._replace(start=predict and predict(rows)),
                explains=is_last_try,
            )
            generation, first = part.state[:, grid.in_state.generation], slice(kept)
            excess = np.hstack(horizon.excess(generation))
            worst = max(excess.max(initial=0), part.summary[:, WORST].max())
            worst = max(worst, horizon.budget_errors(part.state).max(initial=0))
            if not (part.status == answers.OPTIMAL).all() or not worst <= asked.tolerance:
                part.status[:] = answers.UNSOLVED
                if is_last_try:
                    found.put(rows, part)
                    answered.failures.append(Failure(rows, horizon, failure))
                return None
            share_budgets(grid, part, kept)
            found.put(rows[first], part, first)
            answered.ramp[rows[first]] = horizon.ramp[first]
            answered.ramp_price[rows[first]] = ramp_price[first]
            answered.energy_price[rows[first]] = energy_price[first]
            for row, verdict in zip(rows[first].tolist(), verdicts, strict=False):
                answered.verdicts[row] = verdict
            links_excess[rows[first]] = np.c_[excess.sum(1), excess.max(1, initial=0)][first]
            answered.at_ramp[rows[first]] = (horizon.ramp - horizon.change(generation) < BINDS)[
                first
            ]
            limits = grid.controls.least_energy[grid.stores], grid.controls.most_energy[grid.stores]
            answered.energy[rows[first]] = horizon.energy(generation)[first].clip(*limits)
            return horizon.carried(generation)

        waiting = iter(chains)  # shared: each thread takes the next

        def work() -> Iterator[None]:
            for rows in waiting:
                before: Carried | None = None
                for first in range(0, len(rows), days.horizon):
                    windows = list(_windows(grid, rows[first:], days))
                    for window in windows:
                        if (after := solve(window, before, window is windows[-1])) is not None:
                            break
                    if after is None and before is not None:
                        after = Carried(before.energy, before.power * np.nan)
                    before = after
                    advance(windows[0].kept)
                    yield

        self._horizons.prepare()
        share(work, min(self._exact.threads, len(chains)))
        if soft is not None and cut is not None:
            before = found.summary[:, COST].copy()
            soft.account(loads, edits, cut, found, np.ones(len(loads), bool))
            unreached = found.summary[:, COST] + found.relief[:, answers.PENALTY] - before
            answered.verdicts[:] = with_unreached(answered.verdicts, unreached)
        found.summary[:, VIOLATION] += links_excess[:, 0]
        found.summary[:, WORST] = np.maximum(found.summary[:, WORST], links_excess[:, 1])
        return answered
