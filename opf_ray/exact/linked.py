"""Solves one set of rows that links join."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.exact.control import GOING
from opf_ray.exact.kinds import LINKED
from opf_ray.exact.linked_iteration import iterate_linked
from opf_ray.exact.links import UNWATCHED, Links, make_controls
from opf_ray.exact.problem import P, Q, pose
from opf_ray.exact.rows import BINDS, Batch, Start
from opf_ray.exact.settings import Settings
from opf_ray.exact.solver import BLOCKS_PER_CALL, LANES, InteriorPoint, Solutions
from opf_ray.exact.together import begin, end
from opf_ray.exact.trace import current_trace
from opf_ray.exact.workspace import Workspace, make_workspace
from opf_ray.grid.edits import Edits
from opf_ray.kernels.band import make_band
from opf_ray.kernels.factors import SIDE
from opf_ray.kernels.records import address_of
from opf_ray.kernels.threads import Buffers, raise_if_stopped

LONG_STEP = 1e8  # operations; Ctrl-C is looked for after each such step


@dataclass(frozen=True, eq=False)
class LinkSet:
    """Controls count the linked generators, and then the links' own variables. See `links`."""

    link: Indices  # this and the next three: of each term
    row: Indices
    control: Indices
    coefficient: Floats
    target: Floats  # of each link
    lower: Floats  # this and the next two: [rows, own variables]
    upper: Floats
    start: Floats
    # Of each link: its term with a variable that no other link has and whose bounds are opposite,
    # so that it can be left out until it comes near; or -1.
    variable_term: Indices

    @property
    def band_operations(self) -> float:
        """Of factoring the band of the links that never wait, roughly."""
        rows = len(self.start)
        return 8 * rows * ((self.variable_term < 0).sum() / rows) ** 3


class LinkedSolver:
    def __init__(self, exact: InteriorPoint, generators: Indices, variables: int) -> None:
        """`variables` is the number that each row has for the links."""
        self.exact, self._generators = exact, len(generators)
        self.problem, sizes = pose(exact.grid, variables)
        first = SIDE * len(self.problem.numbering.bus)
        self.places = np.r_[first + generators, self._variables]  # of the controls, in a point
        self.workspaces = Buffers(partial(make_workspace, self.problem, sizes))
        self._controls = Buffers(partial(make_controls, self.problem, generators))

    def attempt(
        self, how: Settings, start: Start, loads: Floats, edits: Edits, given: LinkSet, duals: bool
    ) -> tuple[Solutions, Floats]:
        """The rows share their verdict and their steps. Also what `variables_in` gives."""
        count, found = len(loads), self.exact.blank(len(loads), duals)
        batch = Batch(loads, edits, start, found, np.arange(count), np.zeros(1, np.intp))
        works = [self.workspaces.take(LANES) for _ in range(0, count, LANES)]
        links = self._links(given, count)
        for work in works:
            begin(self.problem, work, batch)
        self.start_together(works, given)
        groups, verdict, trace = (
            np.array([address_of(work) for work in works]),
            GOING,
            current_trace(),
        )
        size = len(self.problem.pattern.row) * len(works) + len(given.link) // LANES
        rounds = 1 if trace or given.band_operations > LONG_STEP else 1 + BLOCKS_PER_CALL // size
        with self._controls.lent(LANES) as controls:
            while verdict == GOING:
                raise_if_stopped()
                verdict = iterate_linked(
                    self.problem, works[0], groups, how, controls, links, rounds
                )
                if trace:
                    trace.note(self.problem, works[0], how, verdict)
        variables = self.variables_in(works)[:count]
        for work in works:
            end(self.problem, work, how, batch, verdict)
            self.workspaces.give_back(LANES, work)
        return self.exact.checked(how, loads, edits, found).with_one_verdict(), variables

    def variables_in(self, works: list[Workspace]) -> Floats:
        """[lanes, the links' own variables and then their bounds' signed multipliers]."""
        first, stop = self.problem.limits.start[[LINKED, LINKED + 1]]
        tables = []
        for work in works:
            multiplier, slack = work.limits.multiplier[first:stop], work.limits.slack[first:stop]
            binding = np.where(multiplier > BINDS * slack, multiplier, 0)
            with np.errstate(all="ignore"):  # an idle lane may have no weight
                price = (binding[1::2] - binding[::2]) / work.progress.cost_weight
            tables.append(np.vstack([work.point[self._variables], price * self.problem.cost_unit]))
        return np.hstack(tables).T

    @property
    def _variables(self) -> slice:
        """The links' variables in a point."""
        stop, start = self.problem.circuit.first_overload, self.problem.limits.start
        return slice(stop - (start[LINKED + 1] - start[LINKED]) // 2, stop)

    def _links(self, given: LinkSet, rows: int) -> Links:
        order, count = np.lexsort((given.link, given.row)), len(given.target)
        may_wait = given.variable_term >= 0
        row, variable = (
            given.row[given.variable_term],
            given.control[given.variable_term] - self._generators,
        )
        first_term, link = np.searchsorted(given.row[order], np.arange(rows + 1)), given.link[order]
        last, filled = np.arange(count), np.flatnonzero(np.diff(first_term))
        np.maximum.at(last, link[first_term[filled]], link[first_term[filled + 1] - 1])
        return Links(
            *(first_term, link, given.control[order], given.coefficient[order], given.target),
            variable_term=np.argsort(order)[given.variable_term],
            variable_row=row,
            reach=given.upper[row, variable * may_wait],
            position=np.where(may_wait, UNWATCHED, 0),
            multiplier=np.zeros(count),
            residual=np.zeros(count),
            step=np.zeros(count),
            matrix=make_band(last),
            violated_steps=np.zeros(1, np.intp),
            term_position=np.zeros(len(link) + 1, np.intp),
            term_slot=np.zeros(len(link), np.intp),
            term_coefficient=np.zeros(len(link)),
        )

    def start_together(self, works: list[Workspace], given: LinkSet) -> None:
        """Gives begun rows the links' variables, one weight and one barrier."""
        width, waiting = works[0].point.shape[1], given.variable_term[given.variable_term >= 0]
        tables = np.zeros((3, width * len(works), given.start.shape[1]))
        tables[:, : len(given.start)] = given.lower, given.upper, given.start
        tables[:, given.row[waiting], given.control[waiting] - self._generators] = 0
        weight = min(work.progress.cost_weight[work.progress.busy].min() for work in works)
        barrier = max(work.progress.barrier[work.progress.busy].max() for work in works)
        for work, (lower, upper, start) in zip(works, np.split(tables, len(works), 1), strict=True):
            progress, first = work.progress, len(work.scenario.lower) - lower.shape[1]
            work.scenario.lower[first:], work.scenario.upper[first:] = lower.T, upper.T
            work.point[self._variables] = start.T
            share = weight / np.where(progress.busy, progress.cost_weight, weight)
            if (share < 1).any():
                work.limits.multiplier[:] *= share
                work.point[: SIDE * len(work.real)].reshape(-1, SIDE, width)[:, [P, Q]] *= share
            progress.cost_weight[:], progress.barrier[:] = weight, barrier
            progress.steps[:], progress.damping[:], progress.dual_left[:] = 0, 0, 1
