"""Answers rows whose limits may give way.

A plain optimum whose multipliers all lie under the prices is the soft one too, so most rows never
meet the larger problem.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.common.progress import Advance, unwatched
from opf_ray.exact.rows import Start
from opf_ray.exact.settings import settings
from opf_ray.exact.solver import Solutions
from opf_ray.grid.changes import edits_of
from opf_ray.grid.edits import Edits, Parameters
from opf_ray.grid.equations import angle_impedances
from opf_ray.grid.marginal_costs import marginal_costs
from opf_ray.grid.model import Penalties
from opf_ray.grid.relief import CutOff, Relaxed, demand_buses, demands, without_cut_off
from opf_ray.kernels.check import COST, WORST
from opf_ray.labeling.builtin import BuiltinSolver
from opf_ray.labeling.labels import GIVES_WAY
from opf_ray.pipeline import answers
from opf_ray.pipeline.answers import PENALTY, SHARES, SHED, SPILLED, Answers

BARRIER_SHARE = 1e-3  # of a demand; less than this and than `GIVES_WAY` is the barrier's doing
NETWORK_MARGIN = 4.0
# Prices end hundreds of times above the plain ones, so the path must begin far from every limit.
FIRST, START_BARRIER, START_PRICE = settings(push=0.3, penalty=1e3), 0.3, 0.5
NEAR, NEAR_BARRIER = settings(push=0.3, penalty=1e3, max_steps=40), 0.01  # from a network's start
COLLAPSE, LOWER_BARRIERS = 0.05, (3e-2, 1e-3)  # p.u. under a band; shares of the start's
VALUES_AT_ONCE = 2_000_000
# Changes the optima of some rows in place. They are of the larger problem if the flag is set, and
# if not, it returns the rows that must go there.
Refine = Callable[[bool, Indices, Floats, Edits, Solutions], Mask]


class Optima(NamedTuple):
    found: Answers
    multiplier: Floats
    unreached: Floats  # the penalty for what no power reaches


class SoftSolver:
    def __init__(self, exact: BuiltinSolver, penalties: Penalties) -> None:
        self._exact, self._grid, self.penalties = exact, exact.grid, penalties
        self.relaxed = Relaxed(exact.grid, penalties)
        self._steepest = marginal_costs(exact.grid).steepest[self.relaxed.must_run]

    @cached_property
    def solver(self) -> BuiltinSolver:
        return BuiltinSolver(self.relaxed.grid, self._exact.threads)

    @cached_property
    def start(self) -> Start:
        """The plain nominal state, at prices that are of the size of the soft ones."""
        grid, unit, prices = self.relaxed.grid, self.solver.problem.cost_unit, self.penalties
        largest = max(unit, prices.shed or 0, prices.overload or 0)
        weight = self.solver.weight_for(np.array([largest]))
        state, price = np.zeros((1, grid.n_state)), np.zeros((1, grid.n_balance))
        state[:, self.relaxed.entries] = self._exact.nominal.state
        price[:, : grid.n_bus] = START_PRICE * largest * weight
        mean_load = self.solver.problem.load / max(1, len(grid.loads.bus))
        barrier = START_BARRIER * mean_load * largest * weight / unit
        return self.solver.flat._replace(state=state, price=price, weight=weight, barrier=barrier)

    @cached_property
    def _columns(self) -> Indices:
        """Of the plain grid's inequalities, among the larger one's."""
        larger = self.relaxed.grid
        of_branches = larger.n_state + np.arange(3 * len(larger.branches.rate))
        places = np.r_[self.relaxed.entries, of_branches][self._grid.inequalities]
        return np.searchsorted(larger.inequalities, places)

    def lifted(self, start: Start, loads: Floats, edits: Edits) -> Start:
        """A start with a row for each of these, for the larger problem. Nothing is shed in it."""
        larger, price = self.relaxed.grid, start.price
        state = np.zeros((len(loads), larger.n_state))
        state[:, self.relaxed.entries] = start.state
        column, multiplier = self._columns[start.column], start.multiplier
        if (shed := self.penalties.shed) is not None:
            (p, q), bus = demands(self._grid, loads, edits), demand_buses(self._grid)
            worth = (p * price[:, bus] + q * price[:, larger.n_bus + bus]) / np.where(
                p, np.abs(p), 1
            )
            least = -np.sign(p) * (shed * start.weight[:, None] - worth).clip(0)
            column = np.r_[column, np.searchsorted(larger.inequalities, self.relaxed.shed_entries)]
            multiplier = np.hstack([multiplier, least])
        return Start(
            state, price, multiplier, column, start.weight, NEAR_BARRIER * self.start.barrier
        )

    def expects_relief(self, start: Start, loads: Floats, edits: Edits) -> Mask:
        """By the duals of a start that has a row for each of these."""
        weight, multiplier = start.weight[:, None], np.zeros((len(loads), self._grid.n_limit))
        np.add.at(multiplier.T, start.column, (start.multiplier / weight).T)
        return ~self.is_plain(loads, edits, start.price / weight, multiplier)

    def optima(
        self, loads: Floats, edits: Edits, advance: Advance = unwatched, start: Start | None = None
    ) -> Solutions:
        """`start` is a network's, for the plain grid."""
        how, begin = (
            (FIRST, self.start) if start is None else (NEAR, self.lifted(start, loads, edits))
        )
        edits = self.relaxed.edits(loads, edits)
        solutions = self.solver.attempt(how, begin, loads, edits, True, advance)
        if start is not None and not solutions.is_optimal.all():
            self.solver.try_again(FIRST, self.start, loads, edits, ~solutions.is_optimal, solutions)
        # A high barrier outweighs the price of voltage, and may lead to a flow's low solution.
        for share in LOWER_BARRIERS:
            if (rows := self._has_collapsed(solutions)).any():
                lower = self.start._replace(barrier=share * self.start.barrier)
                self.solver.try_again(FIRST, lower, loads, edits, rows, solutions)
        # Beside the price of shedding, any other looks so low that waste might pay.
        solutions.found.wasteful[
            solutions.is_optimal & (np.median(solutions.found.price[:, : self._grid.n_bus], 1) > 0)
        ] = 0
        self.solver.retry(loads, edits, solutions, was_first=False)
        return solutions

    def _has_collapsed(self, solutions: Solutions) -> Mask:
        voltage = solutions.found.state[:, self.relaxed.entries[: self._grid.n_bus]]
        least = self._grid.lower[: self._grid.n_bus] - COLLAPSE
        return solutions.is_optimal & ((voltage > 0) & (voltage < least)).any(1)

    def reachable(self, loads: Floats, edits: Edits) -> CutOff:
        if self.penalties.shed is None:
            return CutOff(loads, edits, np.zeros((len(loads), len(demand_buses(self._grid)))))
        return without_cut_off(self._grid, loads, edits)

    @cached_property
    def most_multiplier(self) -> Floats:
        """Of each inequality. A branch's two flows and its angle share one price."""
        grid, prices = self._grid, self.penalties
        most = np.full(grid.n_state + 3 * len(grid.branches.rate), np.inf)
        if prices.voltage is not None:
            most[: grid.n_bus] = prices.voltage
        if prices.overload is not None:
            by_angle = prices.overload / angle_impedances(grid)
            most[grid.n_state :] = (
                np.r_[np.full(len(grid.ends.rate), prices.overload), by_angle] / 3
            )
        most[grid.in_state.further] = np.nan_to_num(self.relaxed.grid.further.prices, nan=np.inf)
        return most[grid.inequalities]

    def is_plain(self, loads: Floats, edits: Edits, price: Floats, multiplier: Floats) -> Mask:
        """Whether nothing would give way at these duals of plain optima. In doubt it says no."""
        holds: Any = (
            (multiplier <= self.most_multiplier) & (multiplier >= -self.most_multiplier)
        ).all(1)
        if (shed := self.penalties.shed) is None:
            return holds
        grid, at, units = self._grid, Parameters.of(self._grid), self.relaxed.must_run
        (p, q), bus = demands(grid, loads, edits), demand_buses(grid)
        holds &= (
            (p * price[:, bus] + q * price[:, grid.n_bus + bus] <= shed * np.abs(p)) | (p == 0)
        ).all(1)
        if len(units):
            largest_price = self._steepest * edits.applied(at.defaults, at.cost_scale[units])
            moves = np.abs(edits.applied(at.defaults, np.r_[at.hinge_above, at.hinge_below]))
            largest_price += moves.max(1, initial=0, keepdims=True) + np.abs(
                price[:, grid.generators.bus[units]]
            )
            limits = grid.in_state.further.start + grid.further.overloadable
            of_rows = multiplier[:, np.searchsorted(grid.bounded, limits)]
            largest_price += np.abs(of_rows).sum(1, keepdims=True)
            holds &= (largest_price <= shed).all(1)
        return holds

    @cached_property
    def trusts_network(self) -> bool:
        """An answer of the network alone has no multipliers; the nominal ones must be far off."""
        loads = np.array(self._grid.nominal[None])
        edits = edits_of(self._grid, loads)
        solutions = self._exact.solve(loads, edits, retries=False)
        duals = (
            NETWORK_MARGIN * dual for dual in (solutions.found.price, solutions.found.multiplier)
        )
        return bool(solutions.is_optimal[0] and self.is_plain(loads, edits, *duals)[0])

    def solve(
        self,
        loads: Floats,
        edits: Edits,
        *,
        prices: bool,
        advance: Advance = unwatched,
        predict: Callable[[Floats], Start] | None = None,
    ) -> Answers:
        """Of rows that nothing is cut off from. The cost includes the penalty, until `account`."""
        found = Answers.blank(
            self._grid, len(loads), prices=prices, demands=len(demand_buses(self._grid))
        )
        parts = 1 + len(loads) * self.relaxed.grid.n_state // VALUES_AT_ONCE
        for rows in np.array_split(np.arange(len(loads)), parts):
            scenario = loads[rows], edits.of_rows(rows)
            solutions = self.optima(*scenario, advance, predict(scenario[0]) if predict else None)
            found.put(rows, self.answers(solutions, *scenario, prices=prices))
        return found

    def exactly(self, given: Floats, *, prices: bool, refine: Refine | None = None) -> Optima:
        """Every row's optimum, with its multipliers."""
        given_edits = edits_of(self._grid, given)
        loads, edits, share = cut = self.reachable(given, given_edits)
        solutions = self._exact.solve(loads, edits, retries=False)
        self._exact.improve(loads, edits, solutions)
        is_soft = ~solutions.is_optimal
        if refine:
            is_soft |= refine(False, np.arange(len(loads)), loads, edits, solutions)
        multiplier = solutions.found.multiplier
        is_soft |= ~self.is_plain(loads, edits, solutions.found.price, multiplier)
        relief = np.zeros((len(loads), SHARES + share.shape[1]))
        found = replace(Answers.exactly(solutions, prices=prices), relief=relief)
        if len(rows := np.flatnonzero(is_soft)):
            scenario = loads[rows], edits.of_rows(rows)
            solutions = self.optima(*scenario)
            if refine:
                refine(True, rows, *scenario, solutions)
            found.put(rows, self.answers(solutions, *scenario, prices=prices))
            multiplier[rows] = solutions.found.multiplier[:, self._columns]
        before = found.summary[:, COST].copy()
        self.account(given, given_edits, cut, found, is_soft)
        return Optima(found, multiplier, found.summary[:, COST] + relief[:, PENALTY] - before)

    def answers(
        self, solutions: Solutions, loads: Floats, edits: Edits, *, prices: bool
    ) -> Answers:
        """In the plain grid's numbering."""
        found = Answers.exactly(solutions, prices=prices)
        relief = np.zeros((len(loads), SHARES + len(demand_buses(self._grid))))
        if self.penalties.shed is not None:
            shed, p = (
                found.state[:, self.relaxed.shed_entries],
                demands(self._grid, loads, edits)[0],
            )
            share = np.divide(shed, p, out=np.zeros(p.shape), where=p != 0).clip(0, 1)
            relief[:, SHARES:] = np.where(
                (np.abs(shed) < GIVES_WAY) & (share < BARRIER_SHARE), 0, share
            )
        multiplier = found.multiplier[:, self._columns] if prices else found.multiplier
        state = found.state[:, self.relaxed.entries]
        return replace(found, state=state, multiplier=multiplier, relief=relief)

    def account(
        self, loads: Floats, edits: Edits, cut: CutOff, found: Answers, is_soft: Mask
    ) -> None:
        """Tell the cost from the penalty, and judge each row against the grid as it was given."""
        grid, at, price = self._grid, Parameters.of(self._grid), self.penalties.shed or 0.0
        is_cut = np.diff(cut.edits.start) != np.diff(edits.start)
        is_answered = found.status != answers.UNSOLVED
        rows = np.flatnonzero((is_soft | is_cut | cut.share.any(1)) & is_answered)
        found.relief[:, SHARES:] = np.maximum(found.relief[:, SHARES:], cut.share)
        if not len(rows):
            return
        loads, edits, state = loads[rows], edits.of_rows(rows), found.state[rows]
        summary, share = np.empty((len(rows), 3)), found.relief[rows, SHARES:]
        self._exact.check(loads, edits, state, summary)
        p, q = demands(grid, loads, edits)

        units = self.relaxed.must_run
        lower, upper = (edits.applied(at.defaults, limit[units]) for limit in (at.lower, at.upper))
        power, least = state[:, grid.in_state.of_generation(units)], np.clip(0, lower, upper)
        short = np.maximum((least - power) * np.sign(least), 0)
        short[(short < GIVES_WAY) & (short < BARRIER_SHARE * np.abs(least))] = 0
        is_dead = state[:, grid.generators.bus[units]] == 0
        lost = np.hstack([share * p, -short * np.sign(least)])
        unreached = np.abs(np.hstack([cut.share[rows] * p, short * is_dead])).sum(1)
        # The check of the plain grid counts the cost of generation alone.
        penalty = (found.summary[rows, COST] - summary[:, COST]) * is_soft[rows] + price * unreached
        gave_way = (is_soft[rows] & (summary[:, WORST] > GIVES_WAY)) | (unreached > 0)
        gave_way |= (cut.share[rows] * q).any(1)
        found.summary[rows] = summary
        found.status[rows[gave_way]] = answers.VIOLATED
        found.relief[rows, PENALTY] = penalty.clip(0)
        found.relief[rows, SHED], found.relief[rows, SPILLED] = (
            lost.clip(0).sum(1),
            (-lost).clip(0).sum(1),
        )
        found.relief[rows[~gave_way]] = 0
