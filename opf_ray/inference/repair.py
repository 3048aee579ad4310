"""One repair step: the smallest change of the set-points that meets the linearised limits.

Change is measured in units of each set-point's typical error. The projection is found by the dual
active-set method of Goldfarb and Idnani (1983), which is quick when few limits are violated.
"""

import math
from typing import Any

import numpy as np
from numba import njit

from opf_ray.inference.lanes import get_lane, put_lane

WATCH_ABSOLUTE, WATCH_RELATIVE = 0.003, 3.0  # limits this near may be crossed by the step
WATCH_GROWTH = 6.0
OVERSHOOT = 0.05  # aim this share of a violation inside the limit, as the Jacobian is approximate
ON_BOUND = 0.03  # a set-point that sits on a bound almost always belongs there
MET = 2e-6  # p.u.

fast = njit(nogil=True, cache=True, fastmath={"reassoc", "contract"}, error_model="numpy")


@fast
def project(plan: Any, work: Any, lane: int, worst: float, done: int) -> None:
    """`done` counts the earlier steps. Each that failed suggests a long way, and widens the watch."""
    state, predicted, lower, upper = work.state, plan.predicted, plan.lower, plan.upper
    scale, move, error = work.scale, work.move, plan.output_error
    for j, i in enumerate(predicted):
        inside = lower[i] < get_lane(state, i, lane) < upper[i]
        scale[j] = error[j] * (1.0 if inside else ON_BOUND)
    watched = _linearise(plan, work, lane, WATCH_ABSOLUTE * WATCH_GROWTH**done + WATCH_RELATIVE * worst)
    move[:] = 0
    count = 0
    for _ in range(2 * len(work.held)):
        excess = _most_violated(plan, work, lane, watched, work.held[count])
        if excess <= 0:
            break
        count = _hold(work, count, excess)
        if count < 0 or count == len(work.held):
            break
    for j, i in enumerate(predicted):
        moved = get_lane(state, i, lane) + scale[j] * move[j]
        put_lane(state, i, lane, min(max(moved, lower[i]), upper[i]))


@fast
def _linearise(plan: Any, work: Any, lane: int, reach: float) -> int:
    """Write each near limit as normals[k] . move <= room[k], and count them."""
    state, excesses, scale = work.state, work.excess, work.scale
    table, normals, is_clamped = plan.sensitivity, work.normals, plan.is_clamped
    bounds, flows = len(is_clamped), len(plan.rate)
    count = 0
    for k in range(len(excesses)):
        excess = get_lane(excesses, k, lane)
        if excess < -reach or (k < bounds and is_clamped[k]) or count == len(normals):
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
        for n in range(len(scale)):
            normals[count, n] = (a * table[i, n] + b * table[j, n] + c * table[m, n]) * scale[n]
        work.room[count] = -excess - OVERSHOOT * max(excess, 0.0)
        count += 1
    return count


@fast
def _most_violated(plan: Any, work: Any, lane: int, watched: int, normal: np.ndarray) -> float:
    """Write that limit's unit normal, and return the distance to it; 0 if all are met."""
    move, scale, normals, room = work.move, work.scale, work.normals, work.room
    state, lower, upper = work.state, plan.lower, plan.upper
    largest, limit, bound, side = MET, -1, -1, 0.0
    for k in range(watched):
        excess = -room[k]
        for j in range(len(move)):
            excess += normals[k, j] * move[j]
        if excess > largest:
            largest, limit = excess, k
    for j, i in enumerate(plan.predicted):
        value = get_lane(state, i, lane) + scale[j] * move[j]
        excess = max(value - upper[i], lower[i] - value)
        if excess > largest:
            largest, bound, side = excess, j, (1.0 if value > upper[i] else -1.0)
    if bound >= 0:
        normal[:] = 0
        normal[bound] = side
        return largest / scale[bound]
    if limit < 0:
        return 0.0
    for j in range(len(move)):
        normal[j] = normals[limit, j]
    length = math.sqrt(_dot(normal, normal)) + 1e-30
    normal /= length
    return largest / length


@fast
def _hold(work: Any, count: int, excess: float) -> int:
    """Move onto the limit `held[count]`, releasing others as needed. -1: the limits conflict."""
    held, triangle, multipliers, dual = work.held, work.triangle, work.multipliers, work.dual
    move, basis = work.move, work.basis
    multipliers[count] = 0.0
    while True:
        length = _orthogonalise(held, basis, triangle, count)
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
            for j in range(len(move)):
                held[k, j] = held[k + 1, j]
        count -= 1
        _drop_column(basis, triangle, release, count)


@fast
def _orthogonalise(held: np.ndarray, basis: np.ndarray, triangle: np.ndarray, row: int) -> float:
    """Extend held.T = basis.T triangle by one column, and return what was new in it."""
    size = held.shape[1]
    for j in range(size):
        basis[row, j] = held[row, j]
    new = basis[row]
    for k in range(row):
        old = basis[k]
        along = triangle[k, row] = _dot(old, new)
        for j in range(size):
            new[j] -= along * old[j]
    length = triangle[row, row] = math.sqrt(_dot(new, new))
    new /= length + 1e-300
    return length


@fast
def _drop_column(basis: np.ndarray, triangle: np.ndarray, column: int, count: int) -> None:
    """Close the gap in the factors with Givens rotations; `count` columns remain."""
    for k in range(count + 1):
        for j in range(column, count):
            triangle[k, j] = triangle[k, j + 1]
    for k in range(column, count):
        length = math.hypot(triangle[k, k], triangle[k + 1, k])
        cos, sin = triangle[k, k] / length, triangle[k + 1, k] / length
        _rotate(triangle[k, k:count], triangle[k + 1, k:count], cos, sin)
        _rotate(basis[k], basis[k + 1], cos, sin)


@fast
def _rotate(a: np.ndarray, b: np.ndarray, cos: float, sin: float) -> None:
    for j in range(len(a)):
        a[j], b[j] = cos * a[j] + sin * b[j], cos * b[j] - sin * a[j]


@fast
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total
