"""Fits what the interior-point steps start from: the state, prices and limits' activities."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import linalg

from opf_ray.common.arrays import Floats, Indices
from opf_ray.grid.changes import edits_of
from opf_ray.grid.equations import one_sided_slack
from opf_ray.inference.model import LARGEST_TRUSTED_GAP, Guide, Model
from opf_ray.kernels.check import COST, WORST
from opf_ray.labeling.builtin import BuiltinSolver
from opf_ray.labeling.labels import Labels
from opf_ray.learning.scoring import gap_percent
from opf_ray.pipeline.answering import TOLERANCE, Answerer, SolveOptions, repair_settings

RIDGE, BLOCK = 1e-2, 512
BINDS = 1e-4  # a multiplier of this share of the mean price
DOUBT = 2.0  # times the root-mean-square error
CHOICES = {
    "barrier": (1e-5, 1e-4, 1e-3, 1e-2),
    "push": (0.03, 0.3, 1.5, 5.0),
    "damping": (0.0, 1.0),
}
TRIED_BUSES, LEAST_TRIED = 100_000, 32  # rows times buses; rows
NEAR_EDGE = 0.5  # of the cost's weight
# What the answers that take no steps may cost on the validation loads, in percent.
MEAN_GAP, WORST_GAP = 0.0025, 0.02
LEAST_UNAIDED = 0.15


@dataclass(frozen=True)
class Activities:
    """Of the limits that ever bind: weighted multiplier - stiffness * slack, in each label."""

    exact: BuiltinSolver
    column: Indices
    sign: Floats
    stiffness: Floats  # makes a limit's slacks as large as its multipliers

    @classmethod
    def of(cls, exact: BuiltinSolver, data: Labels) -> "Activities":
        least = BINDS * exact.problem.cost_unit
        sides = [np.flatnonzero((side * data.multiplier > least).sum(0)) for side in (1, -1)]
        column, sign = np.concatenate(sides), np.repeat([1.0, -1.0], [len(s) for s in sides])
        multiplier, slack = cls(exact, column, sign, sign)._parts(data)
        return cls(exact, column, sign, _size(multiplier) / (_size(slack) + 1e-3))

    def weight(self, labels: Labels) -> Floats:
        return self.exact.weight_for(abs(labels.multiplier).max(1).toarray().reshape(-1, 1))

    def values(self, labels: Labels) -> Floats:
        """The activities, and then the cost's weight."""
        multiplier, slack = self._parts(labels)
        return np.hstack([multiplier - self.stiffness * slack, self.weight(labels)], dtype="f4")

    def scales(self, values: Floats) -> Floats:
        """What counts as the same error in each: it matters by multiplier times slack."""
        spread = values.std(0) + 1e-12
        importance = np.sqrt(spread[:-1] / np.sqrt(self.stiffness))
        importance *= len(importance) / max(importance.sum(), 1e-300)
        return np.r_[spread[:-1] / importance, 0.02].astype("f4")

    def _parts(self, labels: Labels) -> tuple[Floats, Floats]:
        multiplier = labels.multiplier[:, self.column].toarray() * self.sign * self.weight(labels)
        slack = one_sided_slack(self.exact.grid, labels.loads, labels.state, self.column, self.sign)
        return multiplier.clip(0), slack.clip(0)


def _size(values: Floats) -> Floats:
    return np.sqrt(np.square(values).mean(0))


def regress(inputs: Floats, *targets: Floats) -> Floats:
    """Ridge regression: [all the targets' columns, inputs and then 1]."""
    mean = inputs.mean(0, dtype=float)
    centred = inputs - mean
    factors = linalg.cho_factor(centred.T @ centred + RIDGE * np.eye(len(mean)))

    def parts() -> Iterator[Floats]:
        for target in targets:
            for first in range(0, target.shape[1], BLOCK):
                columns = target[:, first : first + BLOCK]
                middle = columns.mean(0, dtype=float)
                weight = linalg.cho_solve(factors, centred.T @ (columns - middle)).T
                yield np.c_[weight, middle - weight @ mean].astype("f4")

    return np.vstack([np.zeros((0, len(mean) + 1), "f4"), *parts()])


def make_guide(
    limits: Activities,
    of_activities: Floats,
    data: Labels,
    hidden: Floats,
    validation: Labels,
    hidden_of_validation: Floats,
) -> Guide:
    """`hidden` is what the last layer reads in each label; `of_activities` the first weights."""
    predicted = hidden_of_validation @ of_activities[:, :-1].T + of_activities[:, -1]
    weight = limits.weight(data)
    # Near the edge of solvability the cost bends too sharply for any estimate of the gap. And the
    # power flow that completes a prediction knows nothing of extensions.
    may_answer_alone = weight.min() > NEAR_EDGE and not limits.exact.grid.extensions
    return Guide(
        weights=np.vstack(
            [of_activities, regress(hidden, data.state, data.price * weight)], dtype="f4"
        ),
        column=limits.column,
        sign=limits.sign,
        doubt=DOUBT * _size(predicted - limits.values(validation))[:-1].astype(float),
        barrier=1e-4,
        push=0.3,
        damping=0.0,
        trusted_gap=LARGEST_TRUSTED_GAP if may_answer_alone else -1.0,
    )


def calibrate(exact: BuiltinSolver, model: Model, validation: Labels) -> Model:
    """Choose the settings that take the fewest steps, and which answers can do without any."""
    answerer, guide, validation = (
        Answerer(exact, model),
        model.guide,
        validation[~validation.gave_way],
    )
    if not len(validation):
        return replace(model, guide=replace(guide, trusted_gap=-1.0))
    assert answerer.engine is not None
    tried = validation[: max(LEAST_TRIED, min(256, TRIED_BUSES // exact.grid.n_bus))]
    start, edits = answerer.engine.start(tried.loads)[0], edits_of(exact.grid, tried.loads)

    @cache
    def steps(barrier: float, push: float, damping: float) -> float:
        how = repair_settings(SolveOptions(fallback=False, is_search=True), push, damping, True)
        found = exact.attempt(how, start._replace(barrier=np.array([barrier])), tried.loads, edits)
        gap = gap_percent(found.summary[:, COST], tried.cost)[found.is_optimal]
        return found.found.steps.mean() + 1e3 * max(0.0, gap.sum() / len(tried) - MEAN_GAP / 2)

    chosen = {name: getattr(guide, name) for name in CHOICES}
    fewest = steps(**chosen)
    for name in ("barrier", "push", "damping", "barrier"):
        for value in sorted(set(CHOICES[name]) - {chosen[name]}):
            if (count := steps(**chosen | {name: value})) < fewest:
                fewest, chosen[name] = count, value
    trusted_gap = (
        _trusted_gap(answerer, validation) if guide.trusted_gap >= 0 else guide.trusted_gap
    )
    return replace(model, guide=replace(guide, **chosen, trusted_gap=trusted_gap))


def _trusted_gap(answerer: Answerer, validation: Labels) -> float:
    """The largest estimate of the gap under which the true gaps are small; -1 if few rows are."""
    assert answerer.engine is not None
    edits = edits_of(answerer.exact.grid, validation.loads)
    summary = answerer.engine.run(validation.loads, edits, TOLERANCE)[1]
    estimate = answerer.relative_gap(summary)
    rows = np.flatnonzero((summary[:, WORST] <= TOLERANCE) & (estimate <= LARGEST_TRUSTED_GAP))
    rows = rows[np.argsort(estimate[rows])]
    gap = gap_percent(summary[:, COST], validation.cost)[rows]
    fine = np.cumsum(gap) <= MEAN_GAP * np.arange(1, len(rows) + 1)
    fine &= np.maximum.accumulate(gap) <= WORST_GAP
    count = np.flatnonzero(fine).max(initial=-1) + 1
    if count < LEAST_UNAIDED * len(validation):
        return -1.0
    return LARGEST_TRUSTED_GAP if count == len(rows) else float(estimate[rows[count - 1]])
