"""One repair step: the smallest change of the set-points that meets the linearised limits.

Change is measured in units of each set-point's typical error. The projection is found by the dual
active-set method of Goldfarb and Idnani (1983), which is quick when few limits are violated.
"""

import math
from typing import Any

import numpy as np
from numba import njit

from opf_ray.inference.lanes import get_lane, put_lane

WATCH, WATCH_GROWTH = 1.0, 6.0  # limits this many of the largest violation's distances away
OVERSHOOT = 0.05  # aim this share of a violation inside the limit, as the Jacobian is approximate
# A set-point that sits on a bound almost always belongs there. The first step leaves it alone,
# and later ones move it reluctantly.
ON_BOUND = 0.03
REACH = 30.0  # the longest step down the cost, in typical errors; limits stop most of it
MET = 2e-6  # p.u.

fast = njit(nogil=True, cache=True, fastmath={"reassoc", "contract"}, error_model="numpy")


@fast
def project(plan: Any, work: Any, lane: int, done: int, downhill: bool) -> None:
    """`done` counts the steps before. Each failure suggests a long way: watch more limits.

    With `downhill`, what is projected is a step down the cost.
    """
    state, lower, upper, error = work.state, plan.lower, plan.upper, plan.output_error
    size = 0
    for j, i in enumerate(plan.predicted):
        value = get_lane(state, i, lane)
        inside = lower[i] < value < upper[i]
        if inside or done or downhill:
            scale = error[j] * (1.0 if inside else ON_BOUND)
            work.free[size], work.scale[size] = j, scale
            work.least[size], work.most[size] = lower[i] - value, upper[i] - value
            size += 1
    move = work.move[:size]
    move[:] = 0
    reach = _descend(plan, work, lane, move) if downhill else 0.0
    watched = _linearise(plan, work, lane, size, WATCH * WATCH_GROWTH**done, reach / 2)
    count = 0
    for _ in range(2 * len(work.basis)):
        excess = _most_violated(work, watched, move, work.normal[:size])
        if excess <= 0:
            break
        count = _hold(work, move, count, excess)
        if count < 0 or count == len(work.basis):
            break
    for k in range(size):
        i = plan.predicted[work.free[k]]
        moved = get_lane(state, i, lane) + work.scale[k] * move[k]
        put_lane(state, i, lane, min(max(moved, lower[i]), upper[i]))


@fast
def _descend(plan: Any, work: Any, lane: int, move: np.ndarray) -> float:
    """Write a step down the cost, short enough for the cost's curvature, and return its length."""
    polynomial, table, first = plan.polynomial, plan.sensitivity, len(work.lack)
    free, scale, curvature = work.free, work.scale, 1e-30
    for k in range(len(polynomial)):
        x, slope, bend = get_lane(work.state, first + k, lane), 0.0, 0.0
        for power in range(polynomial.shape[1] - 1, 0, -1):
            bend = bend * x + slope
            slope = slope * x + power * polynomial[k, power]
        slope += _line_slope(plan, k, x)
        if slope or bend:
            for n in range(len(move)):
                effect = table[first + k, free[n]] * scale[n]
                move[n] -= slope * effect
                curvature += abs(bend) * effect**2
    length = min(REACH, _normalise(move) / curvature)
    for n in range(len(move)):
        move[n] *= length
    return length


@fast
def _line_slope(plan: Any, entry: int, power: float) -> float:
    """The slope of a generator's piecewise-linear cost; 0 if it has none."""
    highest, slope = -math.inf, 0.0
    for k, owner in enumerate(plan.line_owner):
        cost = power * plan.line_slope[k] + plan.line_intercept[k]
        if owner == entry and cost > highest:
            highest, slope = cost, plan.line_slope[k]
    return slope


@fast
def _linearise(plan: Any, work: Any, lane: int, size: int, watch: float, reach: float) -> int:
    """Write each near limit as normals[k] . move <= room[k], and count them."""
    state, excesses, scale, free = work.state, work.excess, work.scale, work.free
    table, normals, spread = plan.sensitivity, work.normals, plan.spread
    bounds, flows = len(plan.bounded), len(plan.rate)
    distance = 1.0
    for k in range(len(excesses)):
        if spread[k]:
            distance = max(distance, get_lane(excesses, k, lane) / spread[k])
    count = 0
    for k in range(len(excesses)):
        excess = get_lane(excesses, k, lane)
        if (
            not spread[k]
            or excess < -(watch * distance + reach) * spread[k]
            or count == len(normals)
        ):
            continue
        a, b, c = 0.0, 0.0, 0.0  # weights of rows i, j and m of the table
        i, j, m = 0, 0, 0
        if k < bounds:
            i = int(plan.bounded[k])
            value = get_lane(state, i, lane)
            a = 1.0 if value - plan.upper[i] > plan.lower[i] - value else -1.0
        elif k < bounds + flows:
            end = k - bounds
            p, q = get_lane(work.flow_p, end, lane), get_lane(work.flow_q, end, lane)
            i, j, m = len(state) + end, len(state) + flows + end, int(plan.near[end])
            power = math.hypot(p, q) + 1e-12
            a, b = p / power, q / power
            if plan.limits_current:  # |I| = |S| / vm
                vm = get_lane(state, m, lane)
                a, b, c = a / vm, b / vm, -power / vm**2
        else:
            branch = k - bounds - flows
            i, j = int(plan.angled_source[branch]), int(plan.angled_target[branch])
            angle = get_lane(state, i, lane) - get_lane(state, j, lane)
            a = 1.0 if angle - plan.angle_max[branch] > plan.angle_min[branch] - angle else -1.0
            b = -a
        for n in range(size):
            at = free[n]
            normals[count, n] = (a * table[i, at] + b * table[j, at] + c * table[m, at]) * scale[n]
        work.room[count] = -excess - OVERSHOOT * max(excess, 0.0)
        count += 1
    return count


@fast
def _most_violated(work: Any, watched: int, move: np.ndarray, normal: np.ndarray) -> float:
    """Write that limit's unit normal, and return the distance to it; 0 if all are met."""
    scale, normals, room, least, most = work.scale, work.normals, work.room, work.least, work.most
    largest, limit, bound = MET, -1, -1
    for k in range(watched):
        excess = -room[k]
        for j in range(len(move)):
            excess += normals[k, j] * move[j]
        if excess > largest:
            largest, limit = excess, k
    for j in range(len(move)):
        excess = max(scale[j] * move[j] - most[j], least[j] - scale[j] * move[j])
        if excess > largest:
            largest, bound = excess, j
    if bound >= 0:
        normal[:] = 0
        normal[bound] = 1.0 if move[bound] > 0 else -1.0
        return largest / scale[bound]
    if limit < 0:
        return 0.0
    for j in range(len(move)):
        normal[j] = normals[limit, j]
    return largest / _normalise(normal)


@fast
def _hold(work: Any, move: np.ndarray, count: int, excess: float) -> int:
    """Move onto the limit `work.normal`, releasing others as needed. -1: the limits conflict."""
    basis, triangle, multipliers, dual = work.basis, work.triangle, work.multipliers, work.dual
    multipliers[count] = 0.0
    while True:
        length = _orthogonalise(work.normal[: len(move)], basis, triangle, count)
        step, release = (excess / length**2 if length > 1e-5 else math.inf), -1
        for k in range(count - 1, -1, -1):
            value = triangle[k, count]
            for j in range(k + 1, count):
                value -= triangle[k, j] * dual[j]
            dual[k] = value / triangle[k, k]
            if dual[k] > 1e-12 and multipliers[k] / dual[k] < step:
                step, release = multipliers[k] / dual[k], k
        if step == math.inf:
            return -1
        for j in range(len(move)):
            move[j] -= step * length * basis[count, j]
        for k in range(count):
            multipliers[k] -= step * dual[k]
        multipliers[count] += step
        if release < 0:
            return count + 1
        excess -= step * length**2
        for k in range(release, count):
            multipliers[k] = multipliers[k + 1]
        count -= 1
        _drop_column(basis, triangle, release, count, len(move))


@fast
def _orthogonalise(normal: np.ndarray, basis: np.ndarray, triangle: np.ndarray, row: int) -> float:
    """Add a column to the held normals' factors basis.T triangle; return what was new in it."""
    size = len(normal)
    for j in range(size):
        basis[row, j] = normal[j]
    for k in range(row):
        along = 0.0
        for j in range(size):
            along += basis[k, j] * basis[row, j]
        triangle[k, row] = along
        for j in range(size):
            basis[row, j] -= along * basis[k, j]
    length = triangle[row, row] = _normalise(basis[row, :size])
    return length


@fast
def _drop_column(
    basis: np.ndarray, triangle: np.ndarray, column: int, count: int, size: int
) -> None:
    """Close the gap in the factors with Givens rotations; `count` columns remain."""
    for k in range(count + 1):
        for j in range(column, count):
            triangle[k, j] = triangle[k, j + 1]
    for k in range(column, count):
        length = math.hypot(triangle[k, k], triangle[k + 1, k])
        cos, sin = triangle[k, k] / length, triangle[k + 1, k] / length
        _rotate(triangle[k, k:count], triangle[k + 1, k:count], cos, sin)
        _rotate(basis[k, :size], basis[k + 1, :size], cos, sin)


@fast
def _rotate(a: np.ndarray, b: np.ndarray, cos: float, sin: float) -> None:
    for j in range(len(a)):
        a[j], b[j] = cos * a[j] + sin * b[j], cos * b[j] - sin * a[j]


@fast
def _normalise(vector: np.ndarray) -> float:
    total = 0.0
    for j in range(len(vector)):
        total += vector[j] * vector[j]
    length = math.sqrt(total) + 1e-30
    for j in range(len(vector)):
        vector[j] *= 1 / length
    return length
