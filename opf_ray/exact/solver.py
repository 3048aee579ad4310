"""Solves tables of scenarios: several attempts at each row, on every core, each answer checked."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.common.progress import Advance, unwatched
from opf_ray.exact.control import GOING, INFEASIBLE, OPTIMAL, UNSETTLED
from opf_ray.exact.iteration import iterate
from opf_ray.exact.problem import Problem, pose
from opf_ray.exact.rows import LARGEST_MULTIPLIER, WASTES_Q, Batch, Found, Start
from opf_ray.exact.settings import Settings, settings
from opf_ray.exact.trace import current_trace, traced
from opf_ray.exact.workspace import Workspace, make_workspace, move_row
from opf_ray.grid import Grid
from opf_ray.grid.changes import edits_of
from opf_ray.grid.edits import Edits
from opf_ray.grid.equations import flat_start
from opf_ray.grid.inputs import without_extensions
from opf_ray.kernels.check import COST, VIOLATION, WORST, check_rows, make_block, make_equations
from opf_ray.kernels.lanes import REGISTER_LANES
from opf_ray.kernels.threads import Buffers, in_parts, share

AT_ONCE, RETRIED, IPOPT = range(3)
CHECK_MARGIN = 1.1  # the solver measures log vm and a smoothed flow, the check vm and the flow
FINEST = 1e-10  # p.u.; rounding allows no smaller tolerance
# Rows that are solved jointly come in groups of `LANES`, on any processor. Free rows fill one
# register: more would only crowd the cache.
LANES, MIN_ROWS_FOR_LANES = 8, 3
BLOCKS_PER_CALL = 200_000  # about a tenth of a second, after which Ctrl-C is heard
BLOCKS_PER_THREAD = 2_000  # less work than this is not worth another thread
# So few rows end sooner one by one than in lanes.
LAST_ROWS, LAST_ROWS_FROM_BLOCKS = REGISTER_LANES // 2 - 1, 1_000
PROBES, BARRIERS = (0.88, 1.08), (0.3, 0.05, 0.008, 0.001)
DOUBTFUL = 0.01  # a violation under this share of the load may be only a local minimum
REFINING_BARRIER = 1e-5
SAME_COST, OTHER_OPTIMUM = 3e-7, 1e-5
MOST_SCATTERED, SCATTERED_WORK = 96, 150_000  # starts; starts times the square of the buses

FIRST = settings()
PROBING, SCATTERED = settings(max_steps=30), settings(max_steps=60)
COLD = settings(penalty=1e4, push=0.3)
INSISTENT = settings(penalty=1e5, push=1.0, max_steps=100, longest_step=0.1)
CAREFUL = settings(
    push=0.3, max_steps=300, longest_step=0.1, correction=0.0, flow_alert=0.5, soft_pins=True
)


def within(how: Settings, tolerance: float) -> Settings:
    """These settings, or finer ones where an answer must pass the check at this `tolerance`."""
    finest = max(tolerance / CHECK_MARGIN, FINEST)
    if finest >= how.tolerance:
        return how
    usual = {name: getattr(how, name) for name in Settings.__annotations__}
    return settings(**usual | {"tolerance": finest})


@dataclass(frozen=True, eq=False)
class Solutions:
    """An infeasible row's state is the one of least violation, and still in balance."""

    found: Found
    summary: Floats  # the check's COST, VIOLATION and WORST
    source: Indices  # AT_ONCE, RETRIED or IPOPT

    @property
    def is_optimal(self) -> Mask:
        return self.found.verdict == OPTIMAL

    @property
    def is_unsettled(self) -> Mask:
        return self.found.verdict == UNSETTLED

    def put(self, rows: Indices, part: "Solutions", chosen: Mask) -> None:
        """`part` has these `rows`, of which the `chosen` ones replace ours."""
        ours, theirs = (*self.found, self.summary), (*part.found, part.summary)
        for kept, found in zip(ours, theirs, strict=True):
            if len(kept):
                kept[rows[chosen]] = found[chosen]

    def with_one_verdict(self) -> "Solutions":
        """Of rows that were solved together: if the check refuses one, it refuses all."""
        if self.is_unsettled.any():
            self.found.verdict[:] = UNSETTLED
        return self

    def of_rows(self, rows: Indices) -> "Solutions":
        found = Found._make(table[rows] if len(table) else table for table in self.found)
        return Solutions(found, self.summary[rows], self.source[rows])


class InteriorPoint:
    def __init__(self, grid: Grid, threads: int = 1) -> None:
        self.grid, self.threads = grid, threads
        (self.problem, sizes), self.equations = pose(grid), make_equations(grid)
        self._blocks = Buffers(partial(make_block, grid))
        self.workspaces = Buffers(partial(make_workspace, self.problem, sizes))

    @cached_property
    def network(self) -> Problem:
        """Without the further nodes, as power flows take it."""
        return pose(without_extensions(self.grid))[0] if self.grid.extensions else self.problem

    def solve(
        self,
        loads: Floats,
        edits: Edits | None = None,
        *,
        start: Start | None = None,
        how: Settings = FIRST,
        duals: bool = True,
        retries: bool = True,
        advance: Advance = unwatched,
    ) -> Solutions:
        """Carry each row to its optimum, or to the limits that it cannot meet."""
        loads = np.require(loads, float, ("C", "W"))
        edits = edits or edits_of(self.grid, loads)
        solutions = self.attempt(how, start or self.nominal, loads, edits, duals, advance)
        if retries:
            self.retry(loads, edits, solutions, was_first=start is None)
        return solutions

    def attempt(
        self,
        how: Settings,
        start: Start,
        loads: Floats,
        edits: Edits,
        duals: bool = False,
        advance: Advance = unwatched,
        state: Floats | None = None,
    ) -> Solutions:
        """Try each row once. A row that the check refuses is not optimal.

        `state` takes the states, and may be the start's own.
        """
        found = self.blank(len(loads), duals, state)
        self._run(how, start, loads, edits, found, advance)
        return self.checked(how, loads, edits, found)

    def checked(self, how: Settings, loads: Floats, edits: Edits, found: Found) -> Solutions:
        solutions = Solutions(found, np.empty((len(loads), 3)), np.zeros(len(loads), np.intp))
        self.check(loads, edits, found.state, solutions.summary)
        passes = solutions.summary[:, WORST] <= how.tolerance * CHECK_MARGIN
        found.verdict[solutions.is_optimal & ~passes] = UNSETTLED
        return solutions

    def retry(self, loads: Floats, edits: Edits, solutions: Solutions, *, was_first: bool) -> None:
        """Further attempts, from safe starts, at the rows that one attempt left in doubt."""

        def wanted() -> Mask:
            # Where waste pays, the cost and the violation have several local minima.
            slight = solutions.summary[:, VIOLATION] < DOUBTFUL * self.problem.load
            return self.is_open(solutions) | ((solutions.found.wasteful > 0) & slight)

        # A row that began elsewhere must not miss what the usual start would have found.
        if not was_first and (rows := wanted()).any():
            self.try_again(FIRST, self.nominal, loads, edits, rows, solutions)
        self._search(loads, edits, wanted, solutions)

    def refine(self, loads: Floats, edits: Edits, solutions: Solutions, tolerance: float) -> None:
        """Carries on the optima that miss a finer tolerance than the usual one."""
        rows = np.flatnonzero(solutions.is_optimal & (solutions.summary[:, WORST] > tolerance))
        if not len(rows):
            return
        start, has_duals = self.nominal, len(solutions.found.price) > 0
        if has_duals:
            start = self.start_at(solutions.of_rows(rows).found, np.array([REFINING_BARRIER]))
        again = self.attempt(
            within(FIRST, tolerance), start, loads[rows], edits.of_rows(rows), has_duals
        )
        again.found.steps[:] += solutions.found.steps[rows]
        solutions.put(rows, again, again.is_optimal)

    def is_open(self, solutions: Solutions) -> Mask:
        """Rows without a verdict to rely on.

        Where every limit has a price, a surplus that finds no outlet is only a local minimum.
        """
        if None in vars(self.grid.penalties).values():
            return solutions.is_unsettled
        return solutions.is_unsettled | (~solutions.is_optimal & (solutions.found.wasteful > 0))

    def confirm(self, loads: Floats, edits: Edits, solutions: Solutions) -> None:
        """For rows that began at a near optimum without waste: one cold start is to agree."""
        slight = solutions.summary[:, VIOLATION] < DOUBTFUL * self.problem.load
        is_doubted = (solutions.found.wasteful > 0) & ~solutions.is_optimal
        if (wanted := solutions.is_unsettled | (is_doubted & slight)).any():
            self.try_again(COLD, self.flat, loads, edits, wanted, solutions)
        solutions.found.wasteful[solutions.found.verdict == INFEASIBLE] = 0

    def improve(self, loads: Floats, edits: Edits, solutions: Solutions) -> None:
        """As `retry` does for the optima that may be local ones, and nothing for other rows."""
        self._search(
            loads, edits, lambda: solutions.is_optimal & (solutions.found.wasteful > 0), solutions
        )

    def _search(
        self, loads: Floats, edits: Edits, wanted: Callable[[], Mask], solutions: Solutions
    ) -> None:
        """From safe starts, and then from scattered ones: on a larger grid, where those disagree.

        A surplus of Q can be absorbed by heavy flows in many patterns, which few starts lead to.
        """
        is_doubted = np.full(len(loads), MOST_SCATTERED * self.grid.n_bus**2 <= SCATTERED_WORK)
        for how in (CAREFUL, COLD, INSISTENT):
            if not (rows := wanted()).any():
                return
            start = self.nominal if how is INSISTENT else self.flat
            is_doubted[rows] |= self.try_again(how, start, loads, edits, rows, solutions)
        rows = (
            wanted() & (solutions.found.wasteful == WASTES_Q) & (is_doubted | ~solutions.is_optimal)
        )
        with traced(None):
            for start in self._scattered if rows.any() else ():
                self.try_again(SCATTERED, start, loads, edits, rows, solutions)

    @cached_property
    def _scattered(self) -> list[Start]:
        """Random dispatches, the same for every row. A large grid can afford none."""
        grid, first, starts = self.grid, self.grid.in_state.generation.start, []
        entries = first + np.flatnonzero(
            np.isfinite(grid.lower[first:]) & np.isfinite(grid.upper[first:])
        )
        random = np.random.default_rng(0)
        for _ in range(min(MOST_SCATTERED, SCATTERED_WORK // grid.n_bus**2)):
            state = self.flat.state.copy()
            state[0, entries] = random.uniform(grid.lower[entries], grid.upper[entries])
            starts.append(self.flat._replace(state=state))
        return starts

    def check(self, loads: Floats, edits: Edits, states: Floats, summary: Floats) -> None:
        rows = np.arange(len(loads))
        width = LANES if len(rows) >= MIN_ROWS_FOR_LANES else 1

        def work(part: slice) -> None:
            with self._blocks.lent(width) as block:
                check_rows(self.equations, block, loads, edits, states, rows[part], summary)

        in_parts(work, len(rows), LANES * (1 + BLOCKS_PER_CALL // self.grid.n_state), self.threads)

    @cached_property
    def flat(self) -> Start:
        grid = self.grid
        price = np.repeat([[self.problem.cost_unit, 0.0]], grid.n_bus, 1)
        nothing = np.zeros((1, 0)), np.zeros(0, np.intp)
        return Start(flat_start(grid)[None], price, *nothing, np.ones(1), np.ones(1))

    @cached_property
    @traced(None)
    def nominal(self) -> Start:
        """The optimum at nominal load if there is one, with the barrier that suits this grid."""
        loads = np.array(self.grid.nominal[None])
        for how in (COLD, CAREFUL):
            found = self.attempt(how, self.flat, loads, edits_of(self.grid, loads), True).found
            if found.verdict[0] != UNSETTLED:
                break
        if found.verdict[0] != OPTIMAL:
            return self.flat
        start = self.start_at(found, np.repeat(BARRIERS, len(PROBES)))

        loads = loads.repeat(len(start.barrier), 0)
        loads[:, : len(self.grid.loads.nominal)] *= np.resize(PROBES, len(loads))[:, None]
        probed = self.attempt(PROBING, start, loads, edits_of(self.grid, loads)).found
        steps = probed.steps.reshape(len(BARRIERS), -1).sum(1)
        return start._replace(barrier=np.array([BARRIERS[steps.argmin()]]))

    def start_at(
        self, optima: Found, barrier: Floats, rows: Indices | slice = slice(None)
    ) -> Start:
        """With a row for each of these `rows`, unless one serves them all."""
        column = np.flatnonzero(optima.multiplier.any(0))
        multiplier = np.ascontiguousarray(optima.multiplier[:, column])
        weight = self.weight_for(np.abs(multiplier).max(1, initial=0))
        price, multiplier = (duals * weight[:, None] for duals in (optima.price, multiplier))
        rows = rows if len(weight) > 1 else slice(None)
        return Start(
            optima.state[rows], price[rows], multiplier[rows], column, weight[rows], barrier
        )

    def weight_for(self, largest_multiplier: Floats) -> Floats:
        """Of the cost, so that the weighted multipliers stay well under the penalty.

        Towards the edge of solvability multipliers grow without bound; weighted, they do not.
        """
        largest = LARGEST_MULTIPLIER * self.problem.cost_unit
        return 1 / np.hypot(1, largest_multiplier / largest)

    def blank(self, count: int, duals: bool, state: Floats | None = None) -> Found:
        grid = self.grid
        return Found(
            np.empty((count, grid.n_state)) if state is None else state,
            np.empty((count * duals, grid.n_balance)),
            np.empty((count * duals, grid.n_limit)),
            *np.zeros((3, count), np.intp),
        )

    def _run(
        self,
        how: Settings,
        start: Start,
        loads: Floats,
        edits: Edits,
        found: Found,
        advance: Advance,
    ) -> None:
        count, size = len(loads), len(self.problem.pattern.row)
        # Heavy loads take the most steps. Begun last, one would keep all the other lanes waiting.
        order = np.argsort(-self.grid.total_load(loads))
        batch = Batch(loads, edits, start, found, order, np.zeros(1, np.intp))
        threads = max(1, min(self.threads, count, count * size // BLOCKS_PER_THREAD))
        width = REGISTER_LANES if count >= MIN_ROWS_FOR_LANES * threads else 1

        trace, rounds = current_trace(), 1 + BLOCKS_PER_CALL // size

        def run(workspace: Workspace, few: int) -> Iterator[None]:
            busy = workspace.progress.busy
            while batch.taken[0] < count or np.count_nonzero(busy) > few:
                advance(iterate(self.problem, workspace, how, batch, 1 if trace else rounds, few))
                if trace:
                    verdict = GOING if busy.any() else found.verdict[0]
                    trace.note(self.problem, workspace, how, verdict)
                yield

        def work() -> Iterator[None]:
            with self.workspaces.lent(width) as lanes:
                yield from run(lanes, LAST_ROWS * (width > 1 and size >= LAST_ROWS_FROM_BLOCKS))
                for lane in np.flatnonzero(lanes.progress.busy).tolist():
                    with self.workspaces.lent(1) as alone:
                        move_row(self.problem, lanes, lane, alone)
                        yield from run(alone, 0)

        share(work, threads)

    def try_again(
        self,
        how: Settings,
        start: Start,
        loads: Floats,
        edits: Edits,
        wanted: Mask,
        solutions: Solutions,
    ) -> Mask:
        """Keep the better outcome: a cheaper optimum, any optimum, or any verdict.

        Returns, of the wanted rows, those whose two outcomes are not the same optimum.
        """
        rows, old = np.flatnonzero(wanted), solutions.found
        again = self.attempt(how, start, loads[rows], edits.of_rows(rows), len(old.price) > 0)
        new = again.found
        cost = solutions.summary[rows, COST]
        cheaper = again.summary[:, COST] < cost - SAME_COST * np.abs(cost)
        better = again.is_optimal & (cheaper | ~solutions.is_optimal[rows])
        better |= solutions.is_unsettled[rows] & ~again.is_unsettled
        is_same = np.abs(again.summary[:, COST] - cost) <= OTHER_OPTIMUM * np.abs(cost)
        is_same &= again.is_optimal & solutions.is_optimal[rows]
        solutions.source[rows[better]] = RETRIED
        old.steps[rows] += new.steps
        new.steps[:] = old.steps[rows]
        solutions.put(rows, again, better)
        return ~is_same
