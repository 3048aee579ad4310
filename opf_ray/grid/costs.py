"""Cost curves: collected by readers in MW, evaluated per unit."""

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.common.errors import InputError
from opf_ray.grid.compiled import Grid
from opf_ray.grid.model import Costs

# Published curves are rounded, so that equal slopes can seem to fall slightly.
CONVEXITY_SLACK = 1e-4


class CostBuilder:
    """Sums cost curves over the entries of [pg, qg]."""

    def __init__(self, n_gen: int, base_mva: float) -> None:
        self._base_mva = base_mva
        self._polynomial = np.zeros((2 * n_gen, 3))
        self._lines: dict[int, Floats] = {}

    def add_polynomial(self, entry: int, coefficients: Floats, name: str) -> None:
        """Add c0 + c1 x + c2 x^2 + ..., with x in MW or Mvar."""
        if not np.isfinite(coefficients).all():
            raise InputError(f"the cost of {name} holds a value that is not a finite number")
        size = len(coefficients)
        missing = max(0, size - self._polynomial.shape[1])
        self._polynomial = np.pad(self._polynomial, ((0, 0), (0, missing)))
        self._polynomial[entry, :size] += coefficients * self._base_mva ** np.arange(size)

    def add_piecewise(self, entry: int, power: Floats, cost: Floats, name: str) -> None:
        """Add the convex curve through the points; its outer pieces extend without end."""
        is_new = np.r_[True, (np.diff(power) != 0) | (np.diff(cost) != 0)][: len(power)]
        power, cost = power[is_new], cost[is_new]
        finite = np.isfinite(power).all() and np.isfinite(cost).all()
        if len(power) == 1 and finite:
            self.add_polynomial(entry, cost, name)
            return
        if len(power) < 2 or not finite or (np.diff(power) <= 0).any():
            raise InputError(f"the piecewise-linear cost of {name} needs points of rising power")
        slope = np.diff(cost) / np.diff(power)
        intercept = cost[:-1] - slope * power[:-1]
        if (np.diff(slope) < -CONVEXITY_SLACK * np.abs(slope).max()).any():
            raise InputError(f"the piecewise-linear cost of {name} is not convex")
        if len(slope) == 1:
            self.add_polynomial(entry, np.r_[intercept, slope], name)
        else:
            self._lines[entry] = np.c_[np.full(len(slope), entry), slope, intercept]

    def build(self) -> Costs:
        lines = np.vstack([np.empty((0, 3)), *(self._lines[k] for k in sorted(self._lines))])
        owner, slope, intercept = lines.T.copy()
        return Costs(self._polynomial, owner.astype(np.intp), slope * self._base_mva, intercept)


def summed(first: Costs, second: Costs) -> Costs:
    """No entry may have lines in both."""
    terms = max(first.polynomial.shape[1], second.polynomial.shape[1])
    polynomial = np.zeros((len(first.polynomial), terms))
    for costs in (first, second):
        polynomial[:, : costs.polynomial.shape[1]] += costs.polynomial
    owner = np.r_[first.line_owner, second.line_owner]
    order = np.argsort(owner, kind="stable")
    slope = np.r_[first.line_slope, second.line_slope]
    intercept = np.r_[first.line_intercept, second.line_intercept]
    return Costs(polynomial, owner[order], slope[order], intercept[order])


def hinge_cost(grid: Grid, generation: Floats) -> Floats:
    hinges = grid.hinges
    move = generation[..., hinges.generator] - hinges.power
    return np.maximum(move * hinges.above, -move * hinges.below).sum(-1)


def total_cost(costs: Costs, generation: Floats) -> Floats:
    """Cost per hour of each row of [pg, qg]."""
    total = np.polynomial.polynomial.polyval(generation, costs.polynomial.T, tensor=False).sum(-1)
    if len(costs.line_owner):
        lines = costs.line_intercept + costs.line_slope * generation[..., costs.line_owner]
        first = np.unique(costs.line_owner, return_index=True)[1]
        total = total + np.maximum.reduceat(lines, first, axis=-1).sum(-1)
    return total
