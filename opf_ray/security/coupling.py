"""How a copy of the grid, with an outage, follows the controls of the intact grid.

The controls are the generators' powers and log vm at the buses that regulate. At such a bus, one
variable t gives both Q and the voltage: Q = t - h(t) and gain * (log vm0 - log vm) = h(t), where h
is what lies beyond the Q limits, with its corners rounded. t and its equation's multiplier are
eliminated by formula.
"""

from typing import Any

from opf_ray.common.arrays import Floats
from opf_ray.exact import condensing, conditions, limits
from opf_ray.exact.condensing import FIXED
from opf_ray.exact.problem import DIAGONAL, VOLTAGE, P, Problem, Q
from opf_ray.exact.settings import Settings
from opf_ray.exact.together import sum_of
from opf_ray.exact.workspace import Workspace
from opf_ray.kernels.compiling import entry, inline, kernel
from opf_ray.kernels.factors import SIDE
from opf_ray.kernels.lanes import larger, root, smaller, where
from opf_ray.kernels.records import Ints, Lanes, Record

LEAST_SLOPE = 1e-6  # of h, so that a voltage is held by a finite gain


class Coupling(Record):
    place: Ints  # of each control, in a point: the balance that a power feeds, or log vm
    vectors: Lanes  # SIDE for each control: its column of the Newton matrix, at its bus
    power: Lanes  # of the controls that are powers, after the outage
    slope: Lanes  # of that, by the same power before it
    supply: Lanes  # [P, Q] of each bus in turn, from what is no control
    is_reference: Lanes  # of each bus
    regulates: Lanes  # this and the following: of each control that is a voltage
    least_q: Lanes
    most_q: Lanes
    level: Lanes  # t
    multiplier: Lanes
    error: Lanes  # of t's equation
    imbalance: Lanes  # of t's stationarity
    beyond_slope: Lanes  # h'
    curvature: Lanes
    side: Lanes  # this and the next two: of its upper and its lower corner in turn
    side_error: Lanes
    side_slope: Lanes


@inline
def _corner(coupling: Coupling, k: int, x: Any, smoothing: float) -> tuple[Any, Any, Any]:
    """max(x, 0), rounded, and two derivatives.

    The second takes the sign of x as a variable of its own, `side`, which lags behind a step
    across the corner and so keeps the next from jumping back (Chan, Golub and Mulet).
    """
    size = root(x * x + smoothing * smoothing)
    value, sign = (
        where(x > 0.0, (x + size) * 0.5, (0.5 * smoothing * smoothing) / (size - x)),
        x / size,
    )
    side = coupling.side[k] = where(coupling.side[k] == 0.0, sign, coupling.side[k])
    coupling.side_error[k], coupling.side_slope[k] = sign - side, (1.0 - side * sign) / size
    return value, value / size, coupling.side_slope[k] * 0.5


@entry
def linearise(
    problem: Problem,
    work: Workspace,
    settings: Settings,
    coupling: Coupling,
    controls: Floats,
    gain: float,
    smoothing: float,
    terms: Floats,
) -> None:
    """Adds to the three rows of `terms`: the gradient on each control, what the elimination of t
    adds to it, and its hessian.
    """
    conditions.assemble(problem, work, settings)
    point, residual, powers = work.point, work.residual, len(coupling.power)
    for k in range(len(coupling.supply)):
        residual[SIDE * (k >> 1) + P + (k & 1)] -= coupling.supply[k]
    for k in range(powers):
        residual[coupling.place[k]] -= coupling.power[k]
        coupling.vectors[SIDE * k + coupling.place[k] % SIDE] = -coupling.slope[k]
        terms[0, k] -= sum_of(work, point[coupling.place[k]] * coupling.slope[k])
    for bus in range(len(coupling.is_reference)):
        # A reference takes any P. One at a dead bus has no generator, and takes any Q too.
        for power in range(P, Q + 1):
            is_free, cell = (
                coupling.is_reference[bus] > power - P,
                problem.circuit.diagonal[bus] + DIAGONAL * power,
            )
            residual[SIDE * bus + power] = where(is_free, 0.0, residual[SIDE * bus + power])
            work.factors.blocks[cell] = where(is_free, -FIXED, work.factors.blocks[cell])
    for k in range(len(coupling.level)):
        _regulate(work, coupling, k, controls[powers + k], gain, smoothing)
        terms[0, powers + k] -= gain * sum_of(work, coupling.multiplier[k])
    condensing.condense(problem, work, settings)
    limits.measure(problem, work)
    for k in range(len(coupling.level)):
        _eliminate(problem, work, coupling, k, gain, terms)


@kernel
def _regulate(
    work: Workspace, coupling: Coupling, k: int, setpoint: float, gain: float, smoothing: float
) -> None:
    at, regulates, level = (
        coupling.place[len(coupling.power) + k] - VOLTAGE,
        coupling.regulates[k] > 0.0,
        coupling.level[k],
    )
    over = _corner(coupling, 2 * k, level - coupling.most_q[k], smoothing)
    under = _corner(coupling, 2 * k + 1, coupling.least_q[k] - level, smoothing)
    beyond, slope = over[0] - under[0] + level * LEAST_SLOPE, over[1] + under[1] + LEAST_SLOPE
    price, multiplier = work.point[at + Q], coupling.multiplier[k]
    coupling.error[k] = where(regulates, (work.point[at + VOLTAGE] - setpoint) * gain + beyond, 0.0)
    coupling.imbalance[k] = where(regulates, (price + multiplier) * slope - price, 0.0)
    coupling.beyond_slope[k] = where(regulates, slope, 1.0)
    # Where the corner curves downward it is taken as straight, which keeps the step a descent.
    coupling.curvature[k] = where(
        regulates, larger((price + multiplier) * over[2], -(price + multiplier) * under[2]), 0.0
    )
    work.residual[at + Q] -= where(regulates, level - beyond, 0.0)
    work.residual[at + VOLTAGE] += multiplier * gain


@kernel
def _eliminate(
    problem: Problem, work: Workspace, coupling: Coupling, k: int, gain: float, terms: Floats
) -> None:
    control, progress = len(coupling.power) + k, work.progress
    at, over, error = (
        coupling.place[control] - VOLTAGE,
        1.0 / coupling.beyond_slope[k],
        coupling.error[k],
    )
    droop, hessian = (over - 1.0) * gain, coupling.curvature[k] * over * over * (gain * gain)
    gradient = hessian * error * (1 / gain) - coupling.imbalance[k] * over * gain
    block = problem.circuit.diagonal[at // SIDE]
    work.factors.blocks[block + SIDE * Q + VOLTAGE] += droop
    work.factors.blocks[block + DIAGONAL * VOLTAGE] += hessian
    work.residual[at + Q] += (over - 1.0) * error
    work.residual[at + VOLTAGE] += gradient
    coupling.vectors[SIDE * control + VOLTAGE], coupling.vectors[SIDE * control + Q] = (
        -hessian,
        -droop,
    )
    terms[1, control] -= sum_of(work, gradient)
    terms[2, control] += sum_of(work, hessian)
    progress.infeasibility[0] = larger(progress.infeasibility[0], abs(error) * (1 / gain))
    progress.residual_cost[0] += abs(error * coupling.multiplier[k])
    size = larger(progress.cost_weight[0], abs(work.point[at + Q]))
    progress.stationarity[0] = larger(progress.stationarity[0], abs(coupling.imbalance[k]) / size)


@entry
def project(work: Workspace, coupling: Coupling, out: Floats) -> None:
    """out += B' step."""
    for k in range(len(coupling.place)):
        at = coupling.place[k] - coupling.place[k] % SIDE
        total = coupling.vectors[SIDE * k + VOLTAGE] * work.step[at + VOLTAGE]
        total += coupling.vectors[SIDE * k + P] * work.step[at + P]
        out[k] += sum_of(work, total + coupling.vectors[SIDE * k + Q] * work.step[at + Q])


@entry
def push(work: Workspace, coupling: Coupling, change: Floats, sign: float) -> None:
    """residual += B change, or take that back."""
    for k in range(len(coupling.place)):
        at = coupling.place[k] - coupling.place[k] % SIDE
        for side in range(VOLTAGE, SIDE):
            work.residual[at + side] += coupling.vectors[SIDE * k + side] * (sign * change[k])


@inline
def _level_step(work: Workspace, coupling: Coupling, k: int, change: Floats, gain: float) -> Any:
    control = len(coupling.power) + k
    apart = work.step[coupling.place[control]] - change[control]
    return where(
        coupling.regulates[k] > 0.0,
        -(coupling.error[k] + apart * gain) / coupling.beyond_slope[k],
        0.0,
    )


@entry
def bend(work: Workspace, coupling: Coupling, change: Floats) -> float:
    """What the step's curvature lacks, as the copy alone takes the set-points as still."""
    total = 0.0
    for control in range(len(coupling.power), len(coupling.place)):
        step, hessian = (
            work.step[coupling.place[control]],
            -coupling.vectors[SIDE * control + VOLTAGE],
        )
        total += sum_of(work, hessian * (change[control] - step) * change[control])
    return total


@entry
def advance(
    work: Workspace, coupling: Coupling, change: Floats, gain: float, primal: float, dual: float
) -> None:
    for k in range(len(coupling.level)):
        at, slope = coupling.place[len(coupling.power) + k] - VOLTAGE, coupling.beyond_slope[k]
        step = _level_step(work, coupling, k, change, gain)
        pull = (
            (1.0 - slope) * work.step[at + Q] - coupling.imbalance[k] - coupling.curvature[k] * step
        )
        coupling.level[k] += step * primal
        coupling.multiplier[k] += pull / slope * dual
        for corner in range(2 * k, 2 * k + 2):
            move = coupling.side_error[corner] + coupling.side_slope[corner] * (
                -step if corner & 1 else step
            )
            side = coupling.side[corner]
            coupling.side[corner] = larger(
                smaller(side + move * primal, side * 0.01 + 0.99), side * 0.01 - 0.99
            )
