"""What rows that take their steps together have in common."""

import math
from typing import Any

from opf_ray.exact import condensing, newton
from opf_ray.exact.problem import Problem
from opf_ray.exact.rows import Batch, empty_lanes, fill_lanes
from opf_ray.exact.settings import Settings
from opf_ray.exact.workspace import Workspace
from opf_ray.kernels.compiling import entry, inline, kernel
from opf_ray.kernels.factors import backward, clear, factor, forward
from opf_ray.kernels.lanes import lane_of, where
from opf_ray.kernels.spans import fill, width


@entry
def begin(problem: Problem, work: Workspace, batch: Batch) -> None:
    fill_lanes(problem, work, batch)


@entry
def end(problem: Problem, work: Workspace, settings: Settings, batch: Batch, verdict: int) -> None:
    empty_lanes(problem, work, settings, batch, fill(work.point, verdict))
    clear(work.factors)


@inline
def sum_of(work: Workspace, values: Any) -> float:
    busy, total = where(work.progress.busy[0], values, 0.0), 0.0
    for lane in range(width(work.point)):
        total += lane_of(busy, lane)
    return total


@inline
def most_of(work: Workspace, values: Any, most: float) -> float:
    busy = where(work.progress.busy[0], values, -math.inf)
    for lane in range(width(work.point)):
        most = max(most, lane_of(busy, lane))
    return most


@kernel
def factor_and_solve(problem: Problem, work: Workspace) -> None:
    """For the step that aims at the optimum itself."""
    newton.right_side(problem, work, fill(work.point, 0.0), False)
    factor(work.factors, work.step)
    backward(work.factors, work.step, False)
    condensing.expand(problem, work)


@kernel
def solve_again(
    problem: Problem, work: Workspace, correction: Any, corrects: bool, clears: bool
) -> None:
    newton.right_side(problem, work, correction, corrects)
    forward(work.factors, work.step)
    backward(work.factors, work.step, clears)
    condensing.expand(problem, work)
