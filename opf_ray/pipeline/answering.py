"""How a row is answered.

1. The network predicts, a power flow completes the state, and the check judges it.
2. A row that fails, may cost too much, lies outside the trained range or changes the grid takes
   interior-point steps from the network's prediction. This is the repair.
3. What is left is solved from safe starts, and at last by Ipopt. With soft limits, it goes to the
   larger problem instead, and so does a row whose multipliers show that something should give way.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.common.progress import Advance, unwatched
from opf_ray.exact.control import UNSETTLED
from opf_ray.exact.rows import Start
from opf_ray.exact.settings import Settings, settings
from opf_ray.exact.solver import AT_ONCE, CHECK_MARGIN, FINEST, FIRST, IPOPT, Solutions
from opf_ray.exact.trace import traced
from opf_ray.grid import Grid
from opf_ray.grid.changes import edits_of
from opf_ray.grid.edits import Edits
from opf_ray.grid.model import Penalties
from opf_ray.grid.relief import SoftPrices
from opf_ray.inference.engine import GAP, OUTSIDE, Engine
from opf_ray.inference.guesses import Guesser
from opf_ray.inference.model import Model
from opf_ray.kernels.check import COST, WORST
from opf_ray.labeling.builtin import BuiltinSolver
from opf_ray.pipeline import answers
from opf_ray.pipeline.answers import SHARES, Answers
from opf_ray.pipeline.days import DaySolver
from opf_ray.pipeline.given import Dispatches, judged, start_from
from opf_ray.pipeline.one_row import OneRow
from opf_ray.pipeline.power_flows import PowerFlows
from opf_ray.pipeline.security import SecureAnswerer
from opf_ray.pipeline.soft import SoftSolver
from opf_ray.security.contingencies import Contingencies
from opf_ray.security.options import Emergency, Outage, trained_for
from opf_ray.security.rounds import SecureSolver

TOLERANCE = 1e-4  # p.u.
REPAIR_GAP = 3e-4  # a bound: the cost ends about fifty times closer to the optimum
# Without a fallback, a row is given up after so many steps. Searches need not wait for the slowest.
REPAIR_STEPS, SEARCH_STEPS = 120, 40
VALUES_PER_PART, ROWS_PER_THREAD = 4_000_000, 128
KEPT_SOFT_SOLVERS = 3
OUTAGE_BARRIER, NEAR_INTACT = (
    1e-5,
    {"push": 3.0, "max_steps": 60, "trusted_steps": 10, "centring": 0.1, "flow_alert": 0.9},
)
SLIGHT = 0.02  # p.u.; a prediction that is so nearly feasible is a near start without a guide


@dataclass(frozen=True)
class SolveOptions:
    tolerance: float = TOLERANCE
    repair: bool = True
    fallback: bool = True
    optimal: bool = False
    prices: bool = False  # and multipliers; without `optimal` they are rough, or missing
    is_search: bool = False
    soft: SoftPrices = SoftPrices()  # noqa: RUF009


class Intact(NamedTuple):
    """The scenarios that rows with an outage were made from."""

    loads: Floats
    scenario: Indices  # of each row; -1 if it has no outage

    def take(self, rows: Indices) -> "Intact":
        return self._replace(scenario=self.scenario[rows])


@lru_cache(64)
def repair_settings(options: SolveOptions, push: float, damping: float, is_near: bool) -> Settings:
    """Rows that are not near the training loads go all the way: nothing else vouches for them."""
    finest = max(options.tolerance / CHECK_MARGIN, FINEST)
    how: dict[str, float] = {"tolerance": min(finest, FIRST.tolerance)}
    if not (options.fallback or options.optimal):
        how["max_steps"] = SEARCH_STEPS if options.is_search else REPAIR_STEPS
    if is_near:
        how |= {"push": push, "trusted_steps": 10, "centring": 0.1, "flow_alert": 0.9}
    if is_near and not options.optimal:
        how |= {"tolerance": min(finest, TOLERANCE / CHECK_MARGIN), "gap": REPAIR_GAP}
        how |= {"damping": damping, "dual_left": 0.05}
    return settings(**how, gives_up=bool(options.soft))


class Answerer:
    """Without a model, every row goes to the third step."""

    def __init__(
        self, exact: BuiltinSolver, model: Model | None = None, trained: Grid | None = None
    ) -> None:
        """`trained` is the grid without the columns that only the exact solver's has."""
        self.exact, self._grid, self._trained = exact, exact.grid, trained or exact.grid
        self.engine = None if model is None else Engine(exact, model, self._trained)
        self._penalties: dict[SoftPrices, Penalties] = {}
        self._soft: dict[Penalties, SoftSolver] = {}
        self._days: dict[SoftPrices, DaySolver] = {}
        self._screen: tuple[Any, SecureSolver] | None = None
        self._secure: tuple[Any, SecureAnswerer] | None = None
        self._model, task = model, self._trained.task
        # A secure dispatch is only a rough start for a plain one.
        self._has_guide = model is not None and len(model.guide.weights) > 0 and not task.is_secure
        self.trained_prices = SoftPrices(*task.prices)
        per_row = self._grid.n_state + self._grid.n_balance
        self._rows_per_part = max(VALUES_PER_PART // per_row, ROWS_PER_THREAD * exact.threads)
        problem = exact.problem
        self._small_cost = problem.small_cost * problem.cost_unit

    def answer(
        self,
        loads: Floats,
        options: SolveOptions = SolveOptions(),
        edits: Edits | None = None,
        *,
        changed: Mask | None = None,
        predicted: Floats | None = None,
        given: Dispatches | None = None,
        intact: Intact | None = None,
        advance: Advance = unwatched,
    ) -> Answers:
        """`changed` rows have edits that the network does not see; `predicted` stands in for it.

        `given` dispatches take its place altogether.
        """
        edits = edits_of(self._grid, loads) if edits is None else edits

        def answer(loads: Floats, edits: Edits) -> Answers:
            if given is not None:
                return self._repair_given(loads, options, edits, given, advance)
            return self._answer(loads, options, edits, changed, predicted, intact, advance)

        if not options.soft:
            return answer(loads, edits)
        soft = self.soft_solver(self.penalties(options.soft))
        cut = soft.reachable(loads, edits)
        predict = self._soft_starts(options.soft)
        found = answer(cut.loads, cut.edits)
        found = replace(found, relief=np.zeros((len(loads), SHARES + cut.share.shape[1])))
        is_soft = found.status > answers.OPTIMAL
        if len(rows := np.flatnonzero(is_soft)):
            scenario = cut.loads[rows], cut.edits.of_rows(rows)
            again = soft.solve(*scenario, prices=options.prices, advance=advance, predict=predict)
            again.steps[:], again.outside[:] = again.steps + found.steps[rows], found.outside[rows]
            found.put(rows, again)
        soft.account(loads, edits, cut, found, is_soft)
        return found

    def one_row(self) -> OneRow | None:
        """For default options, where the network can answer a row by itself."""
        is_plain = not (self._grid.varied or self._grid.task or len(self._grid.stores))
        is_plain &= not self._grid.extensions
        if self.engine is None or not (is_plain and self.tries_network(SolveOptions())):
            return None
        is_compiled = self._model is not None and self._model.user_network is None
        return OneRow(self.engine, self._small_cost, TOLERANCE) if is_compiled else None

    @cached_property
    def power_flows(self) -> PowerFlows:
        return PowerFlows(self.exact)

    def judge(self, loads: Floats, edits: Edits, given: Dispatches, tolerance: float) -> Answers:
        return judged(self.exact, self.power_flows, loads, edits, given, tolerance)

    def _repair_given(
        self,
        loads: Floats,
        options: SolveOptions,
        edits: Edits,
        given: Dispatches,
        advance: Advance,
    ) -> Answers:
        """Nothing vouches for their cost, so a repair goes all the way to the optimum."""
        found = self.judge(loads, edits, given, options.tolerance)
        is_repaired = options.repair or options.optimal
        is_wanted = is_repaired | ((found.status != answers.FEASIBLE) & options.fallback)
        advance(int((~is_wanted).sum()))
        if not len(rows := np.flatnonzero(is_wanted)):
            return found
        start = self.exact.nominal
        if is_repaired:
            start = start_from(self.exact, given, found.state)
            found.status[:] = answers.VIOLATED
        if options.prices:
            found = found.with_room_for_prices(self._grid)
        how = repair_settings(options, 0.0, 0.0, False)
        self._attempt(loads, edits, rows, start, how, options, found, advance)
        return found

    def _is_trained_at(self, prices: SoftPrices) -> bool:
        return self.engine is not None and prices.in_full(self._trained) == self.trained_prices

    def _soft_starts(self, prices: SoftPrices) -> Callable[[Floats], Start] | None:
        """Of a network that has learnt what gives way at these prices."""
        engine = self.engine
        if engine is None or not (self._has_guide and self._is_trained_at(prices)):
            return None
        return lambda loads: engine.start(loads)[0]

    def penalties(self, prices: SoftPrices) -> Penalties:
        if prices not in self._penalties:
            self._penalties = {prices: prices.per_unit(self._trained)}
        return self._penalties[prices]

    def soft_solver(self, penalties: Penalties) -> SoftSolver:
        if (soft := self._soft.get(penalties)) is None:
            soft = SoftSolver(self.exact, penalties)
            self._soft = dict([*self._soft.items(), (penalties, soft)][-KEPT_SOFT_SOLVERS:])
        return soft

    def day_solver(self, prices: SoftPrices) -> DaySolver:
        if prices not in self._days:
            soft = self.soft_solver(self.penalties(prices)) if prices else None
            self._days = {prices: DaySolver(self.exact, soft)}
        return self._days[prices]

    def screener(
        self, outages: tuple[Outage, ...], emergency: Emergency, tolerance: float = TOLERANCE
    ) -> SecureSolver:
        key = outages, emergency, tolerance
        if (kept := self._screen) is None or kept[0] != key:
            listed = Contingencies(self._grid, outages, emergency)
            kept = self._screen = key, SecureSolver(self.exact, listed, tolerance)
        return kept[1]

    def securer(
        self, outages: tuple[Outage, ...], emergency: Emergency, options: SolveOptions
    ) -> SecureAnswerer:
        key = outages, emergency, options.soft, options.tolerance
        if (kept := self._secure) is None or kept[0] != key:
            soft = self.soft_solver(self.penalties(options.soft)) if options.soft else None
            listed = Contingencies(self._grid, outages, emergency)
            guesser = self._guesser(outages, emergency, options.soft)
            securer = SecureAnswerer(self.exact, listed, soft, options.tolerance, guesser)
            kept = self._secure = key, securer
        return kept[1]

    def _guesser(
        self, outages: tuple[Outage, ...], emergency: Emergency, prices: SoftPrices
    ) -> Guesser | None:
        """What a network knows of one task says nothing of another."""
        if self.engine is None or self._model is None or not self._is_trained_at(prices):
            return None
        known, limits = trained_for(self._trained)
        is_same = [outage.elements for outage in known] == [outage.elements for outage in outages]
        if not (is_same and limits == emergency):
            return None
        return Guesser(self._grid, self.engine, self._model, self._trained)

    def trained_securer(self) -> SecureAnswerer:
        """For the grid's own task."""
        return self.securer(*trained_for(self._trained), SolveOptions(soft=self.trained_prices))

    def _answer(
        self,
        loads: Floats,
        options: SolveOptions,
        edits: Edits,
        changed: Mask | None,
        predicted: Floats | None,
        intact: Intact | None,
        advance: Advance,
    ) -> Answers:
        count, engine = len(loads), self.engine
        if engine is None or not self.tries_network(options):
            found = Answers.blank(self._grid, count, prices=options.prices)
            found.status[:], rows = answers.VIOLATED, np.arange(count)
            found.summary[:], predicted = np.inf, None
        else:
            state, summary = engine.run(loads, edits, options.tolerance, predicted)
            wanted, outside = ~(summary[:, WORST] <= options.tolerance), summary[:, OUTSIDE] > 0
            found = Answers.of_network(state, summary[:, :3], wanted * answers.VIOLATED, outside)
            if options.prices:
                found = found.with_room_for_prices(self._grid)
            if options.repair:
                wanted |= outside | ~(self.relative_gap(summary) <= engine.guide.trusted_gap)
                wanted = wanted if changed is None else wanted | changed
            if not (np.count_nonzero(wanted) and (options.repair or options.fallback)):
                advance(count)
                return found
            rows, predicted = np.flatnonzero(wanted), state
            advance(count - len(rows))

        # A few outages take many steps, and leave lanes idle at the end of each part.
        size = self._rows_per_part * (1 if intact is None else 3)
        for first in range(0, len(rows), size):
            part = rows[first : first + size]
            near, part = self._from_intact(part, intact, options)
            starts = (
                self._starts(loads, edits, part, options, changed, predicted, found)
                if len(part)
                else ()
            )
            if near and engine is not None:
                found.outside[near[0][0]] = engine.start(loads[near[0][0]])[1] > 0
            for some, start, how in chain(near, starts):
                has_outage = bool(near) and some is near[0][0]
                self._attempt(loads, edits, some, start, how, options, found, advance, has_outage)
        return found

    def _attempt(
        self,
        loads: Floats,
        edits: Edits,
        rows: Indices,
        start: Start,
        how: Settings,
        options: SolveOptions,
        found: Answers,
        advance: Advance,
        has_outage: bool = False,
    ) -> None:
        """The second and the third step, for some rows. One that `has_outage` starts intact."""
        scenario = _rows_of(loads, rows), edits.of_rows(rows)
        is_guided = start is not self.exact.nominal
        is_prediction = is_guided and not has_outage
        duals = options.prices or bool(options.soft)
        watch = unwatched if options.soft else advance
        into = start.state if is_prediction else None
        solutions = self.exact.attempt(how, start, *scenario, duals, watch, into)
        if options.soft:
            self._keep_plain(solutions, *scenario, options)
            advance(int(solutions.is_optimal.sum()))
        elif options.fallback or options.optimal or not (self.engine or is_prediction):
            if has_outage:
                self.exact.confirm(*scenario, solutions)
            self.exact.retry(*scenario, solutions, was_first=not is_guided)
        self._keep(solutions, rows, found, options, is_repair=is_prediction and not options.optimal)

    def _from_intact(
        self, rows: Indices, intact: Intact | None, options: SolveOptions
    ) -> tuple[list[tuple[Indices, Start, Settings]], Indices]:
        """The rows that start from their scenario's optimum, as `_starts` gives them, and the
        others.
        """
        if intact is None or not (options.repair and options.fallback):
            return [], rows
        with_outage = rows[intact.scenario[rows] >= 0]
        scenarios, of_row = np.unique(intact.scenario[with_outage], return_inverse=True)
        if not len(scenarios):
            return [], rows
        with traced(None):
            optima = self.exact.solve(intact.loads[scenarios], retries=False)
        # Where waste pays there are several optima, and the intact one may lead to a worse.
        is_near = (optima.is_optimal & (optima.found.wasteful == 0))[of_row]
        if not is_near.any():
            return [], rows
        start = self.exact.start_at(optima.found, np.array([OUTAGE_BARRIER]), of_row[is_near])
        tolerance = min(max(options.tolerance / CHECK_MARGIN, FINEST), FIRST.tolerance)
        how = settings(**NEAR_INTACT, tolerance=tolerance, gives_up=bool(options.soft))
        return [(with_outage[is_near], start, how)], np.setdiff1d(rows, with_outage[is_near])

    def _keep_plain(
        self, solutions: Solutions, loads: Floats, edits: Edits, options: SolveOptions
    ) -> None:
        """Only the rows at which nothing would give way stay optimal."""
        found, soft = solutions.found, self.soft_solver(self.penalties(options.soft))
        self.exact.improve(loads, edits, solutions)
        found.verdict[~soft.is_plain(loads, edits, found.price, found.multiplier)] = UNSETTLED

    def tries_network(self, options: SolveOptions) -> bool:
        """The power flow does not pay where no row would do without steps."""
        if self.engine is None or options.optimal:
            return False
        if options.soft and not self.soft_solver(self.penalties(options.soft)).trusts_network:
            return False
        return self.engine.guide.trusted_gap >= 0 or not options.repair

    def relative_gap(self, summary: Floats) -> Floats:
        return summary[:, GAP] / np.maximum(np.abs(summary[:, COST]), self._small_cost)

    def _starts(
        self,
        loads: Floats,
        edits: Edits,
        rows: Indices,
        options: SolveOptions,
        changed: Mask | None,
        predicted: Floats | None,
        found: Answers,
    ) -> Iterator[tuple[Indices, Start, Settings]]:
        """The rows in groups, each with its start and its settings."""
        engine, nominal = self.engine, self.exact.nominal
        if engine is None or not (options.repair or options.optimal):
            exactly = SolveOptions(options.tolerance, optimal=True, soft=options.soft)
            yield rows, nominal, repair_settings(exactly, 0.0, 0.0, False)
            return
        in_place = _rows_of(found.state, rows) if predicted is None else None
        start, outside = engine.start(_rows_of(loads, rows), in_place)
        found.outside[rows] = outside > 0
        near = (outside == 0) & self._has_guide
        if predicted is not None and not self._has_guide:
            worst = found.summary[rows, WORST]
            start.state[worst < 1] = predicted[rows[worst < 1]]
            near = (outside == 0) & (worst < SLIGHT) & (not self._trained.task.is_secure)
        if changed is not None:
            near &= ~changed[rows]
        far = ~near
        if options.soft and self._soft_starts(options.soft):  # a plain attempt would only fail
            soft = self.soft_solver(self.penalties(options.soft))
            gives_way = near & soft.expects_relief(start, loads[rows], edits.of_rows(rows))
            found.status[rows[gives_way]], near = answers.VIOLATED, near & ~gives_way
        for is_near, chosen in ((True, near), (False, far)):
            if chosen.any():
                state, price, multiplier, weight = (
                    t if chosen.all() else t[chosen] for t in (*start[:3], start.weight)
                )
                barrier = start.barrier if is_near else np.maximum(start.barrier, nominal.barrier)
                how = repair_settings(options, engine.guide.push, engine.guide.damping, is_near)
                of_chosen = Start(state, price, multiplier, start.column, weight, barrier)
                yield rows[chosen], of_chosen, how

    def _keep(
        self,
        solutions: Solutions,
        rows: Indices,
        found: Answers,
        options: SolveOptions,
        *,
        is_repair: bool,
    ) -> None:
        worst = solutions.summary[:, WORST]
        solved = solutions.is_optimal & (worst <= options.tolerance)
        repaired = is_repair & (solutions.source == AT_ONCE)
        status = np.where(repaired, answers.FEASIBLE, answers.OPTIMAL)
        if options.fallback or not is_repair:
            status[~solved], repaired = answers.UNSOLVED, repaired & solved
            solutions.found.state[(solutions.found.verdict == UNSETTLED) & ~solved] = np.nan
            better = solved | (found.status[rows] != answers.FEASIBLE) | bool(options.soft)
        else:
            status[worst > options.tolerance] = answers.VIOLATED
            before = found.summary[rows, WORST]
            better = solved | ((before > options.tolerance) & (worst <= before))
        part = Answers(
            state=solutions.found.state,
            summary=solutions.summary,
            status=status,
            origin=np.where(repaired, answers.REPAIRED, answers.EXACT),
            outside=found.outside[rows],
            steps=solutions.found.steps,
            to_ipopt=solutions.source == IPOPT,
            price=solutions.found.price if options.prices else np.empty((len(rows), 0)),
            multiplier=solutions.found.multiplier if options.prices else np.empty((len(rows), 0)),
            relief=np.empty((len(rows), 0)),
        )
        found.steps[rows] = part.steps
        if better.all() and rows[-1] - rows[0] + 1 == len(rows):
            found.put(slice(rows[0], rows[-1] + 1), part)
            return
        found.put(rows[better], part, better)


def _rows_of(table: Floats, rows: Indices) -> Floats:
    """Without a copy, where the ascending rows are all those of a stretch."""
    is_stretch = rows[-1] - rows[0] + 1 == len(rows)
    return table[rows[0] : rows[-1] + 1] if is_stretch else table[rows]
