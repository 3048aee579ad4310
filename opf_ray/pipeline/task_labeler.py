"""Labels for a grid with a task: secure optima, soft ones, or both."""

from dataclasses import replace

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.grid import Grid
from opf_ray.grid.changes import edits_of
from opf_ray.grid.relief import demands
from opf_ray.labeling.builtin import BuiltinSolver
from opf_ray.labeling.labeler import ExactLabeler, labels_of
from opf_ray.labeling.labels import Labels, Optimum
from opf_ray.pipeline.answering import Answerer
from opf_ray.pipeline.answers import SHARES, UNSOLVED
from opf_ray.security.verdicts import Verdict


def labeler_for(grid: Grid, solver: str = "builtin", *, retries: bool = True) -> ExactLabeler:
    return TaskLabeler(grid) if grid.task else ExactLabeler(grid, solver, retries=retries)


class TaskLabeler(ExactLabeler):
    def __init__(self, grid: Grid) -> None:
        super().__init__(grid)
        assert isinstance(self._solver, BuiltinSolver)
        self._answerer = Answerer(self._solver)

    def _label_part(self, solver: BuiltinSolver, loads: Floats) -> Labels:
        grid, answerer, loads = self._grid, self._answerer, np.array(loads)
        if not len(loads):
            return Labels.unsolved(grid, loads)
        verdicts: list[Verdict | None] = []
        if grid.task.is_secure:
            found, multiplier, verdicts = answerer.trained_securer().optima(loads, True)
        else:
            soft = answerer.soft_solver(answerer.penalties(answerer.trained_prices))
            found, multiplier, _ = soft.exactly(loads, prices=True)
        optima, is_solved = Optimum(found.state, found.price, multiplier), found.status != UNSOLVED
        labels = labels_of(grid, loads, optima, found.summary, is_solved, found.to_ipopt)
        for row, verdict in enumerate(verdicts):
            labels.findings[row] = verdict and verdict.findings
        if not grid.task.is_soft:
            return labels
        lost = found.relief[:, SHARES:] * np.abs(demands(grid, loads, edits_of(grid, loads))[0])
        relief = np.hstack([found.relief[:, :SHARES], lost[:, : len(grid.loads.bus)]])
        return replace(labels, relief=np.where(is_solved[:, None], relief, np.nan))
