"""What each member of a joint problem reports to the loop, and how the reports add up."""

from collections.abc import Iterable
from typing import NamedTuple

from opf_ray.exact import phases
from opf_ray.exact.workspace import Workspace


class Measures(NamedTuple):
    """At a point."""

    gap: float = 0.0
    products: float = 0.0  # how many complementary ones the gap sums
    residual_cost: float = 0.0
    paid: float = 0.0  # for violations
    worst_excess: float = 0.0
    infeasibility: float = 0.0
    stationarity: float = 0.0

    @classmethod
    def of(cls, work: Workspace, penalty: float) -> "Measures":
        gap, products, residual_cost, violation, *largest = phases.measures(work)
        return cls(gap, products, residual_cost, violation * penalty, *largest)

    @classmethod
    def joined(cls, parts: Iterable["Measures"]) -> "Measures":
        columns = list(zip(*parts, strict=True))
        return cls(*map(sum, columns[:4]), *map(max, columns[4:]))


class Prediction(NamedTuple):
    """Of the step towards zero products: 1 / its two lengths, and the gap's three slopes."""

    primal: float
    dual: float
    by_primal: float
    by_dual: float
    by_both: float

    @classmethod
    def joined(cls, parts: Iterable["Prediction"]) -> "Prediction":
        columns = list(zip(*parts, strict=True))
        return cls(*map(max, columns[:2]), *map(sum, columns[2:]))


class Correction(NamedTuple):
    """Of the step towards the central path."""

    primal: float  # this and the next: the longest step that stays inside
    dual: float
    extent: float  # the largest change of a voltage or an angle
    curvature: float

    @classmethod
    def joined(cls, parts: Iterable["Correction"]) -> "Correction":
        primal, dual, extent, curvature = zip(*parts, strict=True)
        return cls(min(primal), min(dual), max(extent), sum(curvature))


class Aim(NamedTuple):
    """The predictor has neither a barrier nor a correction."""

    barrier: float = 0.0
    correction: float = 0.0  # the weight of Mehrotra's second-order term


class Advance(NamedTuple):
    primal: float
    dual: float
    raises_penalty: bool
