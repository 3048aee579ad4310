"""Puts the rows of one solve into workspaces, and takes their answers out."""

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.exact.linked import LinkedSolver, LinkSet
from opf_ray.exact.rows import Batch, Start
from opf_ray.exact.settings import Settings
from opf_ray.exact.solver import InteriorPoint, Solutions
from opf_ray.exact.together import begin, end
from opf_ray.grid.edits import Edits

Linked = tuple[LinkedSolver, LinkSet]


class BegunRows:
    """Each in a workspace of one lane."""

    def __init__(
        self, exact: InteriorPoint, linked: Linked | None, start: Start, loads: Floats, edits: Edits
    ) -> None:
        self._exact, self._linked = exact, linked
        self._lender = exact if linked is None else linked[0]
        self.problem, count = self._lender.problem, len(loads)
        order: Indices = np.arange(count)
        self._batch = Batch(
            loads, edits, start, exact.blank(count, True), order, np.zeros(1, np.intp)
        )
        self.works = [self._lender.workspaces.take(1) for _ in order]
        for work in self.works:
            begin(self.problem, work, self._batch)
        if linked is not None:
            linked[0].start_together(self.works, linked[1])

    def finish(self, settings: Settings, verdict: int) -> tuple[Solutions, Floats]:
        """As `LinkedSolver.attempt`."""
        batch = self._batch
        variables: Floats = np.zeros((len(self.works), 0))
        if self._linked is not None:
            variables = self._linked[0].variables_in(self.works)
        for work in self.works:
            end(self.problem, work, settings, batch, verdict)
            self._lender.workspaces.give_back(1, work)
        solutions = self._exact.checked(settings, batch.loads, batch.edits, batch.found)
        return solutions.with_one_verdict(), variables
