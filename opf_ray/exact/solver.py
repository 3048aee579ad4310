"""Solves tables of scenarios: several attempts at each row, on every core, each answer checked."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.common.progress import Advance, unwatched
from opf_ray.exact.control import INFEASIBLE, OPTIMAL, UNSETTLED
from opf_ray.exact.iteration import iterate
from opf_ray.exact.problem import pose
from opf_ray.exact.rows import Batch, Found, Start
from opf_ray.exact.settings import Settings, settings
from opf_ray.exact.workspace import make_workspace
from opf_ray.grid import Grid
from opf_ray.grid.edits import Edits
from opf_ray.grid.equations import flat_start
from opf_ray.kernels.check import COST, VIOLATION, WORST, check_rows, make_block, make_equations
from opf_ray.kernels.threads import Buffers, in_parts, share

TOLERANCE = 1e-6  # p.u., on an optimum's largest violation
LANES, MIN_ROWS_FOR_LANES = 8, 3
BLOCKS_PER_CALL = 200_000  # about a tenth of a second, after which Ctrl-C is heard
BLOCKS_PER_THREAD = 2_000  # less work than this is not worth another thread
PROBES, BARRIERS = (0.88, 1.08), (0.3, 0.05, 0.008, 0.001)
DOUBTFUL = 0.01  # a violation under this share of the load may be only a local minimum
SAME_COST = 3e-7

GUIDED = settings(max_steps=30, price=1e4)
FIRST = settings()
COLD = settings(price=1e4, push=0.3)
INSISTENT = settings(price=1e5, push=1.0, max_steps=100, longest_step=0.1)
CAREFUL = settings(
    push=0.3, max_steps=300, longest_step=0.1, correction=0.0, flow_alert=0.5, soft_pins=True
)


@dataclass(frozen=True, eq=False)
class Solutions:
    """An infeasible row's state is the one of least violation, and still in balance."""

    found: Found
    summary: Floats  # the check's COST, VIOLATION and WORST

    @property
    def is_optimal(self) -> Mask:
        return self.found.verdict == OPTIMAL

    @property
    def is_unsettled(self) -> Mask:
        return self.found.verdict == UNSETTLED


class InteriorPoint:
    def __init__(self, grid: Grid, threads: int = 1) -> None:
        self.grid, self.threads = grid, threads
        self.problem, self.equations = pose(grid), make_equations(grid)
        self.blocks = Buffers(partial(make_block, grid))
        self._workspaces = Buffers(partial(make_workspace, self.problem))

    def solve(
        self,
        loads: Floats,
        edits: Edits | None = None,
        *,
        start: Start | None = None,
        prices: bool = True,
        multipliers: bool = True,
        advance: Advance = unwatched,
    ) -> Solutions:
        """Carry each row to its optimum, or to the limits that it cannot meet."""
        loads, count = np.require(loads, float, "CW"), len(loads)
        edits, rows = edits or Edits.none(count), np.arange(count)
        found = self.blank(count, prices=prices, multipliers=multipliers)
        solutions = Solutions(found, np.empty((count, 3)))
        if start is None:
            self._attempt(FIRST, self.nominal, loads, edits, rows, solutions, advance)
        else:
            self._attempt(GUIDED, start, loads, edits, rows, solutions, advance)
            self._try_again(FIRST, self.nominal, loads, edits, solutions.is_unsettled, solutions)
        for how, origin in ((CAREFUL, self.flat), (COLD, self.flat), (INSISTENT, self.nominal)):
            # Where waste pays, the cost and the violation have several local minima.
            slight = solutions.summary[:, VIOLATION] < DOUBTFUL * self.problem.exchange.load
            wanted = solutions.is_unsettled | ((found.wasteful > 0) & slight)
            self._try_again(how, origin, loads, edits, wanted, solutions)
        return solutions

    def blank(self, count: int, *, prices: bool = True, multipliers: bool = True) -> Found:
        grid = self.grid
        return Found(
            np.empty((count, grid.n_state)),
            np.empty((count * prices, 2 * grid.n_bus)),
            np.empty((count * multipliers, grid.n_limit)),
            *np.zeros((3, count), np.intp),
        )

    def run(
        self,
        how: Settings,
        start: Start,
        loads: Floats,
        edits: Edits,
        rows: Indices,
        found: Found,
        advance: Advance = unwatched,
    ) -> None:
        """One attempt at `rows`, unchecked."""
        batch = Batch(loads, edits, start, found, rows, np.zeros(1, np.intp))
        size = len(self.problem.pattern.row)
        threads = max(1, min(self.threads, len(rows), len(rows) * size // BLOCKS_PER_THREAD))
        width = LANES if len(rows) >= MIN_ROWS_FOR_LANES * threads else 1

        def work() -> Iterator[None]:
            with self._workspaces.lent(width) as workspace:
                while batch.taken[0] < len(rows) or workspace.standing.busy.any():
                    advance(iterate(self.problem, workspace, how, batch, 1 + BLOCKS_PER_CALL // size))
                    yield

        share(work, threads)

    def check(
        self, loads: Floats, edits: Edits, states: Floats, rows: Indices, summary: Floats
    ) -> None:
        width = LANES if len(rows) >= MIN_ROWS_FOR_LANES else 1

        def work(part: slice) -> None:
            with self.blocks.lent(width) as block:
                check_rows(self.equations, block, loads, edits, states, rows[part], summary)

        in_parts(work, len(rows), LANES * (1 + BLOCKS_PER_CALL // self.grid.n_state), self.threads)

    @cached_property
    def flat(self) -> Start:
        grid = self.grid
        price = np.repeat([[self.problem.exchange.cost_unit, 0.0]], grid.n_bus, 1)
        nothing = np.zeros((1, 0)), np.zeros(0, np.intp)
        return Start(flat_start(grid)[None], price, *nothing, np.ones(1))

    @cached_property
    def nominal(self) -> Start:
        """The optimum at nominal load if there is one, with the barrier that suits this grid."""
        loads, none = np.array(self.grid.loads.nominal[None]), Edits.none(1)
        for how in (COLD, CAREFUL):
            self.run(how, self.flat, loads, none, np.arange(1), found := self.blank(1))
            if found.verdict[0] != UNSETTLED:
                break
        if found.verdict[0] != OPTIMAL:
            return self.flat
        column = np.flatnonzero(found.multiplier[0])
        multiplier = np.ascontiguousarray(found.multiplier[:, column])
        start = Start(found.state, found.price, multiplier, column, np.repeat(BARRIERS, len(PROBES)))

        count = len(start.barrier)
        probed = self.blank(count, prices=False, multipliers=False)
        loads = loads * np.resize(PROBES, count)[:, None]
        self.run(settings(max_steps=30), start, loads, Edits.none(count), np.arange(count), probed)
        steps = probed.steps.reshape(len(BARRIERS), -1).sum(1)
        return start._replace(barrier=np.array([BARRIERS[steps.argmin()]]))

    def _attempt(
        self,
        how: Settings,
        start: Start,
        loads: Floats,
        edits: Edits,
        rows: Indices,
        solutions: Solutions,
        advance: Advance = unwatched,
    ) -> None:
        found, summary = solutions.found, solutions.summary
        self.run(how, start, loads, edits, rows, found, advance)
        self.check(loads, edits, found.state, rows, summary)
        found.verdict[solutions.is_optimal & ~(summary[:, WORST] <= TOLERANCE)] = UNSETTLED

    def _try_again(
        self,
        how: Settings,
        start: Start,
        loads: Floats,
        edits: Edits,
        wanted: Mask,
        solutions: Solutions,
    ) -> None:
        """Keep the better outcome: a cheaper optimum, any optimum, or any verdict."""
        if not wanted.any():
            return
        rows, old = np.flatnonzero(wanted), solutions.found
        new = self.blank(len(rows), prices=len(old.price) > 0, multipliers=len(old.multiplier) > 0)
        again = Solutions(new, np.empty((len(rows), 3)))
        self._attempt(how, start, loads[rows], edits.of_rows(rows), np.arange(len(rows)), again)
        cost = solutions.summary[rows, COST]
        cheaper = again.summary[:, COST] < cost - SAME_COST * np.abs(cost)
        better = again.is_optimal & (cheaper | ~solutions.is_optimal[rows])
        better |= solutions.is_unsettled[rows] & ~again.is_unsettled
        old.steps[rows] += new.steps
        new.steps[:] = old.steps[rows]
        for kept, found in zip((*old, solutions.summary), (*new, again.summary), strict=True):
            if len(kept):
                kept[rows[better]] = found[better]
