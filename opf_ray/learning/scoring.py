"""How far a solver's answers are from exact labels, and what they cost."""

from dataclasses import dataclass

import numpy as np

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.grid import Grid
from opf_ray.inference.answering import TOLERANCE, Answerer, SolveOptions
from opf_ray.inference.answers import NETWORK
from opf_ray.inference.model import Model
from opf_ray.kernels.check import COST, VIOLATION, WORST
from opf_ray.labeling.builtin import BuiltinSolver
from opf_ray.labeling.labels import Labels

MINOR_WEIGHT = 0.1
DIVERGED = 5.0  # a violation of so many times the total load is no answer at all
LARGEST_SHARE = 10.0  # percent; one hopeless row must not outweigh all the others


@dataclass(frozen=True)
class Errors:
    """One value for each solved label."""

    violation_mw: Floats
    gap_percent: Floats  # the size of the gap: a violating answer can be cheaper than the optimum
    worst_pu: Floats
    state: Floats
    steps: Indices
    origin: Indices
    has_converged: Mask  # the power flow

    @property
    def within_tolerance(self) -> float:
        return float((self.worst_pu <= TOLERANCE).mean())

    @property
    def unaided(self) -> float:
        """The share of rows that the network answers by itself."""
        return float(((self.origin == NETWORK) & (self.worst_pu <= TOLERANCE)).mean())


def gap_percent(cost: Floats, optimum: Floats) -> Floats:
    # Where exports pay for generation, single optima can be near zero.
    size = np.maximum(np.abs(optimum), 0.01 * np.abs(optimum).mean() + 1e-9)
    return np.nan_to_num(100 * np.abs(cost - optimum) / size, nan=np.inf, posinf=np.inf)


def measure(answerer: Answerer, labels: Labels, *, repair: bool) -> Errors:
    """Without fallback."""
    grid = answerer.exact.grid
    found = answerer.answer(labels.loads, SolveOptions(repair=repair, fallback=False))
    cost, violation, worst = found.summary[:, [COST, VIOLATION, WORST]].T
    gap = gap_percent(cost, labels.cost)
    converged = violation * grid.base_mva < DIVERGED * total_load_mw(grid)
    return Errors(
        violation * grid.base_mva, gap, worst, found.state, found.steps, found.origin, converged
    )


def before_and_after_repair(
    grid: Grid | BuiltinSolver, model: Model, labels: Labels
) -> tuple[Errors, Errors]:
    answerer = Answerer(BuiltinSolver(grid) if isinstance(grid, Grid) else grid, model)
    return measure(answerer, labels, repair=False), measure(answerer, labels, repair=True)


def total_load_mw(grid: Grid) -> float:
    return float(np.abs(grid.loads.nominal[0::2] * grid.loads.weight).sum() * grid.base_mva) or 1.0


def score(grid: Grid, before: Errors, after: Errors, attack_mw: float = 0.0) -> float:
    """Lower is better: the mean number of repair steps, plus the errors of the network alone.

    Those are its mean gap, its mean violation and a tenth of its worst, in percent of the cost and
    of the total load. Each row counts with at most 10%.
    """

    def share(violation_mw: Floats | float) -> Floats:
        return np.minimum(100 * np.asarray(violation_mw) / total_load_mw(grid), LARGEST_SHARE)

    means = np.minimum(before.gap_percent, LARGEST_SHARE).mean() + share(before.violation_mw).mean()
    worst = share(max(before.violation_mw.max(), attack_mw))
    return float(after.steps.mean() + means + MINOR_WEIGHT * worst)
