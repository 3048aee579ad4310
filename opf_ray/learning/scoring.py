"""How far a solver's answers are from exact labels, and what they cost."""

from dataclasses import dataclass

import numpy as np

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.grid import Grid
from opf_ray.inference.model import Model
from opf_ray.kernels.check import COST, VIOLATION, WORST
from opf_ray.labeling.builtin import BuiltinSolver
from opf_ray.labeling.labels import Labels
from opf_ray.pipeline.answering import TOLERANCE, Answerer, SolveOptions
from opf_ray.pipeline.answers import NETWORK, PENALTY
from opf_ray.security.findings import insecure_in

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
    # Of a secure task: the row took more than one joint solve, or other outages than the label's
    # were left insecure. Such a row's cost does not compare, and its gap is 0.
    took_more: Mask | None = None
    differs: Mask | None = None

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
    """Without fallback, unless the grid has a task. What gives way in a label is no violation."""
    grid, took_more, differs = answerer.exact.grid, None, None
    if repair and grid.task.is_secure:
        found, verdicts = answerer.trained_securer().answer(labels.loads)
        took_more = np.array([own is not None and own.attempts > 1 for own in verdicts.rows])
        pairs = zip(verdicts.rows, map(insecure_in, labels.findings), strict=True)
        differs = np.array([own is None or {*own.insecure} != {*aside} for own, aside in pairs])
    elif repair and grid.task.is_soft:
        found = answerer.answer(labels.loads, SolveOptions(soft=answerer.trained_prices))
    else:
        found = answerer.answer(labels.loads, SolveOptions(repair=repair, fallback=False))
    cost, violation, worst = found.summary[:, [COST, VIOLATION, WORST]].T
    if found.relief.shape[1]:
        gap = gap_percent(cost + found.relief[:, PENALTY], labels.cost + labels.penalty)
        violation, worst = (np.where(labels.gave_way, 0, own) for own in (violation, worst))
    else:
        gap = gap_percent(cost, labels.cost)
    if differs is not None:
        gap[differs] = 0
    converged = violation < DIVERGED * grid.nominal_load
    outcome = found.state, found.steps, found.origin, converged, took_more, differs
    return Errors(violation * grid.base_mva, gap, worst, *outcome)


def before_and_after_repair(
    grid: Grid | BuiltinSolver, model: Model, labels: Labels
) -> tuple[Errors, Errors]:
    answerer = Answerer(BuiltinSolver(grid) if isinstance(grid, Grid) else grid, model)
    return measure(answerer, labels, repair=False), measure(answerer, labels, repair=True)


def score(grid: Grid, before: Errors, after: Errors, attack_mw: float = 0.0) -> float:
    """Lower is better: the mean number of repair steps, plus the errors of the network alone.

    Those are its mean gap, its mean violation and a tenth of its worst, in percent of the cost and
    of the total load. Each row counts with at most 10%.
    """

    def share(violation_mw: Floats | float) -> Floats:
        return np.minimum(
            100 * np.asarray(violation_mw) / (grid.nominal_load * grid.base_mva), LARGEST_SHARE
        )

    means = np.minimum(before.gap_percent, LARGEST_SHARE).mean() + share(before.violation_mw).mean()
    worst = share(max(before.violation_mw.max(), attack_mw))
    return float(after.steps.mean() + means + MINOR_WEIGHT * worst)
