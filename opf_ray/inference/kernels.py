"""The network, the power flow and the check, for one block of scenarios. See `lanes`."""

import math
from typing import Any

from numba import njit

from opf_ray.inference.lanes import (
    fill,
    get,
    get_lane,
    larger,
    magnitude,
    nearest_integer,
    put,
    root,
    smaller,
    width,
)
from opf_ray.inference.plan import TILE
from opf_ray.inference.power_flow import DIVERGED, MAX_STEPS

COST, VIOLATION, WORST = range(3)
# Taylor coefficients, highest first: exact in float64 up to a quarter turn.
SINE = tuple((-1.0) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1))
COSINE = tuple((-1.0) ** k / math.factorial(2 * k) for k in range(10, -1, -1))

kernel = njit(nogil=True, cache=True, error_model="numpy")


@kernel
def read_loads(plan: Any, work: Any) -> None:
    """From `work.loads` in MW: the network's input, each bus's demand, and the range check."""
    loads, demand, activations = work.loads, work.demand, work.activations
    low, high, centre, gain = plan.low, plan.high, plan.centre, plan.gain
    fixed, rows, weights = plan.fixed_demand, plan.demand_row, plan.demand_weight
    for row in range(len(fixed)):
        put(demand, row, fixed[row])
    first, per_mw = plan.layers[0, 0], 1 / plan.base_mva
    outside = fill(loads, 0.0)
    for i in range(len(rows)):
        load = get(loads, i) * per_mw
        outside += larger(larger(load - high[i], low[i] - load), 0.0)
        put(activations, first + i, (load - centre[i]) * gain[i])
        put(demand, rows[i], get(demand, rows[i]) + load * weights[i])
    put(work.outside, 0, outside)


# Reassociation lets the compiler vectorise the sums when there is only one scenario.
@njit(nogil=True, cache=True, fastmath={"reassoc", "contract"})
def _dense(values: Any, weights: Any, biases: Any, read: int, count: int, write: int) -> None:
    for out in range(0, len(biases), TILE):
        a, b = fill(values, biases[out]), fill(values, biases[out + 1])
        c, d = fill(values, biases[out + 2]), fill(values, biases[out + 3])
        at = out * count
        for i in range(count):
            x = get(values, read + i)
            a += x * get(weights, at + i)
            b += x * get(weights, at + count + i)
            c += x * get(weights, at + 2 * count + i)
            d += x * get(weights, at + 3 * count + i)
        put(values, write + out, a)
        put(values, write + out + 1, b)
        put(values, write + out + 2, c)
        put(values, write + out + 3, d)


@kernel
def predict(plan: Any, work: Any) -> None:
    """The MLP and dRe. The other entries of the state start from the base."""
    values, state, layers = work.activations, work.state, plan.layers
    weight = bias = write = 0
    for layer in range(len(layers)):
        read, count = int(layers[layer, 0]), int(layers[layer, 1])
        write, size = int(layers[layer, 2]), int(layers[layer, 3])
        _dense(values, plan.weights[weight:], plan.biases[bias : bias + size], read, count, write)
        weight, bias = weight + size * count, bias + size
        if layers[layer, 4]:
            for i in range(write, write + size):
                x = get(values, i)
                put(values, i, x * smaller(larger(x * (1 / 6) + 0.5, 0.0), 1.0))

    base, lower, upper = plan.base, plan.lower, plan.upper
    predicted, mean, scale = plan.predicted, plan.output_mean, plan.output_scale
    for i in range(len(base)):
        put(state, i, base[i])
    for k in range(len(predicted)):
        i = predicted[k]
        put(state, i, get(values, write + k))
        put(state, i, smaller(larger(get(state, i) * scale[k] + mean[k], lower[i]), upper[i]))


@kernel
def shortfall(plan: Any, work: Any) -> None:
    """`work.lack` = [V] conj(Y V) + demand - generation."""
    state, real, imag, lack, demand = work.state, work.real, work.imag, work.lack, work.demand
    n = len(real)
    for bus in range(n):
        angle = get(state, n + bus)
        half = (angle - nearest_integer(angle * (0.5 / math.pi)) * (2 * math.pi)) * 0.5
        square, sin, cos = half * half, fill(state, 0.0), fill(state, 0.0)
        for k in range(len(SINE)):
            sin, cos = sin * square + SINE[k], cos * square + COSINE[k]
        sin, vm = sin * half, get(state, bus)
        put(real, bus, vm * (cos * cos - sin * sin))
        put(imag, bus, vm * (sin * cos * 2.0))

    start, other, g, b = plan.y_start, plan.y_bus, plan.y_real, plan.y_imag
    for bus in range(n):
        i_real, i_imag = fill(state, 0.0), fill(state, 0.0)
        for k in range(start[bus], start[bus + 1]):
            e, f = get(real, other[k]), get(imag, other[k])
            i_real = i_real + e * g[k] - f * b[k]
            i_imag = i_imag + f * g[k] + e * b[k]
        e, f = get(real, bus), get(imag, bus)
        put(lack, bus, get(demand, bus) + e * i_real + f * i_imag)
        put(lack, n + bus, get(demand, n + bus) + f * i_real - e * i_imag)
    rows = plan.generation_row
    for k in range(len(rows)):
        put(lack, rows[k], get(lack, rows[k]) - get(state, 2 * n + k))


@kernel
def complete(plan: Any, work: Any, residual: float) -> None:
    """Newton steps with the fixed Jacobian's sparse factors, then the generators' shares."""
    state, lack, step = work.state, work.lack, work.step
    equations, unknown, scale = plan.equations, plan.unknown, plan.u_scale
    l_start, l_index, l_value = plan.l_start, plan.l_index, plan.l_value
    u_start, u_index, u_value = plan.u_start, plan.u_index, plan.u_value
    rows, share, first = plan.generation_row, plan.share, len(lack)
    for k, gen in enumerate(plan.tied):
        put(state, first + len(rows) // 2 + gen, get(state, first + gen) * plan.q_per_p[k])

    shortfall(plan, work)
    for _ in range(MAX_STEPS):
        worst = fill(state, 0.0)
        for i in range(len(equations)):
            worst = larger(magnitude(get(lack, equations[i])), worst)
        put(work.summary, WORST, worst)
        hopeful = False
        for lane in range(width(state)):
            hopeful |= residual < get_lane(work.summary, WORST, lane) < DIVERGED
        if not hopeful:
            break
        for i in range(len(equations)):
            value = get(lack, equations[i])
            for k in range(l_start[i], l_start[i + 1]):
                value -= get(step, l_index[k]) * l_value[k]
            put(step, i, value)
        for i in range(len(equations) - 1, -1, -1):
            value = get(step, i)
            for k in range(u_start[i], u_start[i + 1]):
                value -= get(step, u_index[k]) * u_value[k]
            value *= scale[i]
            put(step, i, value)
            put(state, unknown[i], get(state, unknown[i]) - value)
        shortfall(plan, work)

    for k in range(len(rows)):
        if share[k]:
            put(state, first + k, get(state, first + k) + get(lack, rows[k]) * share[k])


@kernel
def check(plan: Any, work: Any) -> None:
    """Judge `work.state` from scratch: cost, summed and largest violation. NaN reaches the sum."""
    shortfall(plan, work)
    state, real, imag, excess = work.state, work.real, work.imag, work.excess
    bounded, lower, upper = plan.bounded, plan.lower, plan.upper
    for k in range(len(bounded)):
        i = bounded[k]
        put(excess, k, larger(get(state, i) - upper[i], lower[i] - get(state, i)))

    near, far, y, rate = plan.near, plan.far, plan.end_admittance, plan.rate
    flow_p, flow_q, limits_current = work.flow_p, work.flow_q, plan.limits_current
    for k in range(len(rate)):
        e, f = get(real, near[k]), get(imag, near[k])
        far_e, far_f = get(real, far[k]), get(imag, far[k])
        i_real = e * y[k, 0] - f * y[k, 1] + far_e * y[k, 2] - far_f * y[k, 3]
        i_imag = f * y[k, 0] + e * y[k, 1] + far_f * y[k, 2] + far_e * y[k, 3]
        p, q = e * i_real + f * i_imag, f * i_real - e * i_imag
        put(flow_p, k, p)
        put(flow_q, k, q)
        square = i_real * i_real + i_imag * i_imag if limits_current else p * p + q * q
        put(excess, len(bounded) + k, root(square) - rate[k])

    source, target, least, most = (
        plan.angled_source,
        plan.angled_target,
        plan.angle_min,
        plan.angle_max,
    )
    for k in range(len(source)):
        angle = get(state, source[k]) - get(state, target[k])
        put(excess, len(bounded) + len(rate) + k, larger(angle - most[k], least[k] - angle))

    total, worst, lack = fill(state, 0.0), fill(state, 0.0), work.lack
    for k in range(len(excess)):
        over = larger(get(excess, k), 0.0)
        total, worst = total + over, larger(worst, over)
    for k in range(len(lack)):
        over = magnitude(get(lack, k))
        total, worst = total + over, larger(worst, over)
    for k, gen in enumerate(plan.tied):
        pg = get(state, len(lack) + gen)
        over = magnitude(get(state, len(lack) + len(plan.share) // 2 + gen) - pg * plan.q_per_p[k])
        total, worst = total + over, larger(worst, over)
    put(work.summary, COST, _cost(plan, state, len(lack)))
    put(work.summary, VIOLATION, total)
    put(work.summary, WORST, worst)


@kernel
def _cost(plan: Any, state: Any, first: int) -> Any:
    polynomial, owner = plan.polynomial, plan.line_owner
    cost = fill(state, 0.0)
    for k in range(len(polynomial)):
        x, value = get(state, first + k), fill(state, 0.0)
        for power in range(polynomial.shape[1] - 1, -1, -1):
            value = value * x + polynomial[k, power]
        cost += value
    highest = fill(state, -math.inf)
    for k in range(len(owner)):
        line = get(state, first + owner[k]) * plan.line_slope[k] + plan.line_intercept[k]
        highest = larger(line, highest)
        if k + 1 == len(owner) or owner[k + 1] != owner[k]:
            cost, highest = cost + highest, fill(state, -math.inf)
    return cost
