"""The slopes of a grid's costs, and the size that is typical of them."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.grid.compiled import Grid
from opf_ray.grid.model import Costs

STEEPEST = 20.0  # no marginal cost exceeds this many units, so that violation never pays at once


class MarginalCosts(NamedTuple):
    """A piecewise-linear cost is its first line, plus a rise of the slope at each breakpoint."""

    polynomial: Floats  # with those first lines
    entry: Indices  # this and the next two: of each breakpoint
    power: Floats
    rise: Floats
    steepest: Floats  # of each entry of [pg, qg]
    typical: float
    unit: float
    load: float  # the total at nominal load


def marginal_costs(grid: Grid) -> MarginalCosts:
    polynomial, (entry, power, rise) = _first_lines_and_breakpoints(grid.costs)
    load = grid.nominal_load
    slopes, hinges = np.abs(_slopes(grid, polynomial, load)), grid.hinges
    # What a generator's own costs leave open, the prices of its moves tell.
    moves = np.zeros(2 * grid.n_gen)
    moves[hinges.generator] = np.minimum(hinges.above, hinges.below).clip(0)
    slopes += moves
    steepest = slopes.max(0) + np.bincount(entry, rise, 2 * grid.n_gen)
    spans = grid.generators.upper - grid.generators.lower
    spans[np.tile(grid.controls.is_relief, 2)] = 0
    typical = _typical((slopes.mean(0) + steepest) / 2, np.minimum(spans, load))
    unit = max(typical, steepest[spans > 0].max(initial=0) / STEEPEST)
    return MarginalCosts(polynomial, entry, power, rise, steepest, typical, unit, load)


def _first_lines_and_breakpoints(costs: Costs) -> tuple[Floats, tuple[Indices, Floats, Floats]]:
    polynomial, found = costs.polynomial.copy(), []
    for entry in np.unique(costs.line_owner):
        own = costs.line_owner == entry
        lines = _upper_envelope(costs.line_slope[own], costs.line_intercept[own])
        polynomial[entry, :2] += lines[0][::-1]
        found += [(entry, _crossing(a, b), b[0] - a[0]) for a, b in pairwise(lines)]
    entries, power, price = np.array(found).reshape(-1, 3).T
    return polynomial, (entries.astype(np.intp), power, price)


def _crossing(left: tuple[float, float], right: tuple[float, float]) -> float:
    return (left[1] - right[1]) / (right[0] - left[0])


def _upper_envelope(slopes: Floats, intercepts: Floats) -> list[tuple[float, float]]:
    """The (slope, intercept) of the lines that are highest somewhere, from left to right."""
    lines: list[tuple[float, float]] = []
    for line in sorted(zip(slopes.tolist(), intercepts.tolist(), strict=True)):
        if lines and np.isclose(lines[-1][0], line[0], 1e-11, 0):
            line = max(line, lines.pop(), key=lambda parallel: parallel[1])
        while len(lines) > 1 and _crossing(lines[-1], line) <= _crossing(lines[-2], lines[-1]):
            lines.pop()
        lines.append(line)
    return lines


def _slopes(grid: Grid, polynomial: Floats, load: float) -> Floats:
    """At the two ends of each entry's range, which ends at the total load."""
    power = np.clip([grid.generators.lower, grid.generators.upper], -load, load)
    derivative = np.polynomial.polynomial.polyder(polynomial.T)
    return np.polynomial.polynomial.polyval(power, derivative, tensor=False)


def _typical(marginal: Floats, capacity: Floats) -> float:
    """The median by capacity, which a few very expensive units do not move."""
    priced = np.flatnonzero((marginal > 0) & (capacity > 0))
    if not len(priced):
        return 1.0
    return float(
        np.quantile(marginal[priced], 0.5, weights=capacity[priced], method="inverted_cdf")
    )
