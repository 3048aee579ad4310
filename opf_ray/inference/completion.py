"""Completes a block's predicted states: a power flow, then the generators' shares."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from opf_ray.grid import Grid
from opf_ray.grid.equations import bus_admittance
from opf_ray.inference.model import Layout
from opf_ray.inference.power_flow import MAX_STEPS, fixed_jacobian
from opf_ray.kernels.check import Block, Equations, drawn
from opf_ray.kernels.compiling import kernel
from opf_ray.kernels.functions import cosine_and_sine
from opf_ray.kernels.lanes import any_lane, larger, where
from opf_ray.kernels.records import Ints, Lanes, Reals, Record
from opf_ray.kernels.spans import fill
from opf_ray.kernels.triangular import Triangles, make_triangles, solve_lanes

GROWTH = 2.0  # a step that multiplies the imbalance by more has diverged


class Completion(Record):
    y_start: Ints  # the bus admittance matrix, row by row
    y_bus: Ints
    y_real: Reals
    y_imag: Reals
    equations: Ints  # these two in the order of the factors
    unknown: Ints
    factors: Triangles
    share: Reals


def make_completion(grid: Grid, layout: Layout) -> Completion:
    rows = unknown = np.zeros(0, np.intp)
    lower = upper = sparse.csr_array((0, 0))
    if layout.head == "completion":
        factors = fixed_jacobian(grid, layout)[1]
        rows = layout.equations[np.argsort(factors.perm_r)]
        unknown, lower, upper = layout.unknown[np.argsort(factors.perm_c)], factors.L, factors.U
    admittance = bus_admittance(grid)
    return Completion(
        y_start=admittance.indptr,
        y_bus=admittance.indices,
        y_real=admittance.data.real,
        y_imag=admittance.data.imag,
        equations=rows,
        unknown=unknown,
        factors=make_triangles(lower, upper),
        share=layout.share,
    )


@kernel
def _shortfall(completion: Completion, equations: Equations, block: Block) -> Any:
    """`block.lack` = [V] conj(Y V) + demand - generation. Returns the power flow's largest."""
    state, real, imag, lack, n = block.state, block.real, block.imag, block.lack, len(block.real)
    for bus in range(n):
        cos, sin = cosine_and_sine(state[n + bus])
        real[bus], imag[bus] = state[bus] * cos, state[bus] * sin
    for bus in range(n):
        i_real = i_imag = fill(state, 0.0)
        for k in range(completion.y_start[bus], completion.y_start[bus + 1]):
            e, f = real[completion.y_bus[k]], imag[completion.y_bus[k]]
            i_real = i_real + e * completion.y_real[k] - f * completion.y_imag[k]
            i_imag = i_imag + f * completion.y_real[k] + e * completion.y_imag[k]
        lack[bus] = (
            drawn(equations, block, bus, state[bus]) + real[bus] * i_real + imag[bus] * i_imag
        )
        lack[n + bus] = (
            drawn(equations, block, n + bus, state[bus]) + imag[bus] * i_real - real[bus] * i_imag
        )
    for k in range(len(equations.generation_row)):
        lack[equations.generation_row[k]] -= state[2 * n + k]
    worst = fill(state, 0.0)
    for i in range(len(completion.equations)):
        worst = larger(abs(lack[completion.equations[i]]), worst)
    return worst


@kernel
def complete(
    completion: Completion, equations: Equations, block: Block, step: Lanes, residual: float
) -> None:
    """Newton steps with the fixed Jacobian. A lane that diverges goes back a step, and stays."""
    state, unknown, first = block.state, completion.unknown, len(block.lack)
    for k in range(len(equations.leader)):
        led = state[first + equations.leader[k]] * block.tie_ratio[k]
        at = first + equations.follower[k]
        state[at] = where(led == led, led + equations.offset[k], state[at])

    least = fill(state, math.inf)
    going = least > 0.0
    for done in range(MAX_STEPS + 1):
        worst = _shortfall(completion, equations, block)
        diverged = going & ~(worst < least * GROWTH)
        if done and any_lane(diverged):
            for i in range(len(unknown)):
                state[unknown[i]] += where(diverged, step[i], 0.0)
            worst = _shortfall(completion, equations, block)
        going &= ~diverged & (worst > residual)
        if done == MAX_STEPS or not any_lane(going):
            break
        least = where(worst < least, worst, least)
        for i in range(len(unknown)):
            step[i] = block.lack[completion.equations[i]]
        solve_lanes(completion.factors, step)
        for i in range(len(unknown)):
            state[unknown[i]] -= where(going, step[i], 0.0)

    for k in range(len(completion.share)):
        if completion.share[k]:
            state[first + k] += block.lack[equations.generation_row[k]] * completion.share[k]
