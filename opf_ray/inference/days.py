"""Answers horizons: consecutive rows that ramps and stores join."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.common.interrupts import interruptible
from opf_ray.common.progress import Advance
from opf_ray.exact.control import INFEASIBLE, OPTIMAL, UNSETTLED
from opf_ray.exact.horizon_links import HorizonLinks
from opf_ray.exact.linked import LinkedSolver
from opf_ray.exact.rows import Start
from opf_ray.exact.settings import Settings, settings
from opf_ray.exact.solver import IPOPT, Solutions, within
from opf_ray.grid import Grid
from opf_ray.grid.changes import edits_of
from opf_ray.grid.edits import Edits
from opf_ray.grid.horizons import Carried, Days, Horizon, ramped_units
from opf_ray.grid.relief import demand_buses
from opf_ray.grid.stores import refuse_faulty_stores
from opf_ray.inference import answers
from opf_ray.inference.answers import Answers
from opf_ray.inference.soft import SoftSolver
from opf_ray.kernels.check import VIOLATION, WORST
from opf_ray.kernels.threads import share
from opf_ray.labeling.builtin import BuiltinSolver

FIRST = settings(push=1.0, max_steps=200, link_alert=0.8)
SOFT = settings(push=1.0, max_steps=200, link_alert=0.8, penalty=1e3)
CAREFUL = settings(
    push=1.0, max_steps=400, longest_step=0.1, correction=0.0, flow_alert=0.5, link_alert=0.0
)
EXPLAINING = settings(push=1.0, max_steps=200, penalty=1e4, keeps_penalty=True)
START_BARRIER = 1.0  # times a mean load
WASTED = 1e-6  # p.u. hours that a store may lose in a step by charging and discharging at once
ROUNDS = 4  # of forbidding that, after which every step keeps its direction
BINDS = 1e-5  # p.u. from a limit
ROUGHLY = 1e-2  # p.u.; rows that hold so well still show which links are the cause
GIVE = 300.0  # to explain a failure, ramps and energies break so much more easily than other limits


class Failure(NamedTuple):
    """A horizon without a solution, and by how much its links would have to give way."""

    rows: Indices
    horizon: Horizon
    generation: Floats | None


class Answered(NamedTuple):
    found: Answers
    energy: Floats  # of each store, at the end of each row
    units: Indices  # the generators that have a ramp
    at_ramp: Mask  # [rows, units]
    failures: list[Failure]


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


class DaySolver:
    def __init__(self, exact: BuiltinSolver, soft: SoftSolver | None) -> None:
        stores = exact.grid.stores
        refuse_faulty_stores(
            [exact.grid.names.generators[k] for k in stores], exact.grid.controls, stores
        )
        self._exact, self._grid, self._soft = exact, exact.grid, soft
        self._posed = exact if soft is None else soft.solver
        self._linked: dict[bytes, tuple[HorizonLinks, LinkedSolver]] = {}

    def answer(
        self,
        loads: Floats,
        chains: list[Indices],
        days: Days,
        hours: float,
        *,
        prices: bool,
        tolerance: float,
        predict: Callable[[Floats], Start] | None,
        advance: Advance,
    ) -> Answered:
        """The horizons of a chain are solved in turn, each from where the last one ended."""
        grid, edits, soft = self._grid, edits_of(self._grid, loads), self._soft
        demands = None if soft is None else len(demand_buses(grid))
        found = Answers.blank(grid, len(loads), prices=prices, demands=demands)
        units, blank = (
            ramped_units(grid, days.ramp),
            np.full((len(loads), len(grid.stores)), np.nan),
        )
        answered = Answered(found, blank, units, np.zeros((len(loads), len(units)), bool), [])
        cut = None if soft is None else soft.reachable(loads, edits)
        reached, own_edits = (loads, edits) if cut is None else (cut.loads, cut.edits)
        links_excess = np.zeros((len(loads), 2))

        def solve(window: Window, before: Carried | None, is_last_try: bool) -> Carried | None:
            """None if there is no solution."""
            rows, kept = window.rows, window.kept
            own = reached[rows], own_edits.of_rows(rows)
            horizon = Horizon.of(grid, *own, hours, days.ramp, before, window.floor)
            part, failure = self._horizon(
                *own, horizon, prices, predict, tolerance, explains=is_last_try
            )
            generation, first = part.state[:, 2 * grid.n_bus :], slice(kept)
            excess = np.hstack(horizon.excess(generation))
            worst = max(excess.max(initial=0), part.summary[:, WORST].max())
            if not (part.status == answers.OPTIMAL).all() or not worst <= tolerance:
                part.status[:] = answers.UNSOLVED
                if is_last_try:
                    found.put(rows, part)
                    answered.failures.append(Failure(rows, horizon, failure))
                return None
            found.put(rows[first], part, first)
            links_excess[rows[first]] = np.c_[excess.sum(1), excess.max(1, initial=0)][first]
            answered.at_ramp[rows[first]] = (horizon.ramp - horizon.change(generation) < BINDS)[
                first
            ]
            limits = grid.controls.least_energy[grid.stores], grid.controls.most_energy[grid.stores]
            answered.energy[rows[first]] = energy = horizon.energy(generation)[first].clip(*limits)
            return Carried(
                energy[-1],
                np.where(horizon.running[kept - 1], generation[kept - 1, horizon.units], np.nan),
            )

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

        self._start(reached[:1], None)  # made once, before the threads need it
        share(work, min(self._exact.threads, len(chains)))
        if soft is not None and cut is not None:
            soft.settle(loads, edits, cut, found, np.ones(len(loads), bool))
        found.summary[:, VIOLATION] += links_excess[:, 0]
        found.summary[:, WORST] = np.maximum(found.summary[:, WORST], links_excess[:, 1])
        return answered

    def _horizon(
        self,
        loads: Floats,
        edits: Edits,
        horizon: Horizon,
        prices: bool,
        predict: Callable[[Floats], Start] | None,
        tolerance: float,
        *,
        explains: bool,
    ) -> tuple[Answers, Floats | None]:
        """Without a solution, also a generation that breaks only links, if there is one."""
        soft, start = self._soft, self._start(loads, predict)
        posed = edits if soft is None else soft.relaxed.edits(loads, edits)
        links, linked = self._linked_solver(horizon)
        steps = 0
        for turn in range(ROUNDS + 1):
            solutions, charge, discharge = self._optimum(
                start, loads, posed, horizon, prices, tolerance
            )
            steps += solutions.found.steps[0]
            into, out_of = (own[links.lossy] for own in horizon.efficiencies)
            wasted = np.minimum(charge, discharge) * (1 / out_of - into) * horizon.hours
            if not solutions.is_optimal.all() or (wasted <= WASTED).all():
                break
            chosen, fills = np.zeros((2, *horizon.most_charge.shape), bool)
            chosen[:, links.lossy] = (wasted > WASTED / len(horizon)) | (turn + 1 == ROUNDS)
            fills[:, links.lossy] = charge * into >= discharge / out_of
            horizon = horizon.one_way(chosen & fills, chosen & ~fills)
        solutions.found.steps[:] = steps
        found = (
            Answers.exactly(solutions, prices=prices)
            if soft is None
            else soft.answers(solutions, loads, edits, prices=prices)
        )
        if solutions.is_optimal.all() or not explains:
            return found, None
        again = linked.attempt(EXPLAINING, start, loads, posed, links.of(horizon, GIVE), False)[0]
        holds = not again.is_unsettled.any() or (again.summary[:, WORST] < ROUGHLY).all()
        return found, again.found.state[:, 2 * self._grid.n_bus :] if holds else None

    def _optimum(
        self,
        start: Start,
        loads: Floats,
        edits: Edits,
        horizon: Horizon,
        prices: bool,
        tolerance: float,
    ) -> tuple[Solutions, Floats, Floats]:
        """With what the stores that have losses charge and discharge."""
        links, linked = self._linked_solver(horizon)
        given, steps = links.of(horizon), 0
        tries: list[tuple[Settings, Start]] = [(FIRST if self._soft is None else SOFT, start)]
        tries.append((CAREFUL, self._start(loads, None)))
        for how, own_start in tries:
            how = within(how, tolerance)
            solutions, own = linked.attempt(how, own_start, loads, edits, given, prices)
            solutions.found.steps[:] = steps = steps + solutions.found.steps[0]
            if not solutions.is_unsettled.any():
                return solutions, own[:, links.charge], own[:, links.discharge]
        return self._by_ipopt(solutions, loads, edits, horizon, links.lossy)

    def _by_ipopt(
        self, solutions: Solutions, loads: Floats, edits: Edits, horizon: Horizon, lossy: Indices
    ) -> tuple[Solutions, Floats, Floats]:
        from opf_ray.labeling.horizon_program import HorizonProgram

        found, none = solutions.found, np.zeros((len(loads), len(lossy)))
        # A step that has no solution even alone would keep Ipopt long, for nothing.
        if not self._posed.solve(loads, edits, duals=False).is_optimal.all():
            found.verdict[:] = INFEASIBLE
            return solutions, none, none
        with self._posed.ipopt_lock:
            optimum = interruptible(
                lambda: HorizonProgram(self._posed.grid, loads, edits, horizon).solve()
            )
        found.verdict[:] = UNSETTLED if optimum is None else OPTIMAL
        if optimum is not None:
            found.state[:], found.price[:] = optimum.state, optimum.price[: len(found.price)]
            solutions = self._posed.checked(FIRST, loads, edits, found)
        solutions.source[:] = IPOPT
        return (
            (solutions, none, none)
            if optimum is None
            else (solutions, optimum.charge[:, lossy], optimum.discharge[:, lossy])
        )

    def _linked_solver(self, horizon: Horizon) -> tuple[HorizonLinks, LinkedSolver]:
        if (key := horizon.units.tobytes()) not in self._linked:
            links = HorizonLinks(horizon)
            self._linked[key] = links, LinkedSolver(self._posed, links.generators, links.variables)
        return self._linked[key]

    def _start(self, loads: Floats, predict: Callable[[Floats], Start] | None) -> Start:
        """Links move the optimum far from that of a row alone, so the barrier starts high."""
        if self._soft is not None:
            if predict is None:
                return self._soft.start
            state = np.zeros((len(loads), self._posed.grid.n_state))
            state[:, self._soft.relaxed.entries] = predict(loads).state
            return self._soft.start._replace(state=state)
        start = self._exact.nominal if predict is None else predict(loads)
        mean_load = self._exact.problem.load / max(1, len(self._grid.loads.bus))
        return start._replace(barrier=np.array([START_BARRIER * mean_load]))
