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
def _corner(own: Coupling, k: int, x: Any, rounding: float) -> tuple[Any, Any, Any]:
    """max(x, 0), rounded, and two derivatives.

    The second takes the sign of x as a variable of its own, `side`, which lags behind a step
    across the corner and so keeps the next from jumping back (Chan, Golub and Mulet).
    """
    size = root(x * x + rounding * rounding)
    value, sign = (
        where(x > 0.0, (x + size) * 0.5, (0.5 * rounding * rounding) / (size - x)),
        x / size,
    )
    side = own.side[k] = where(own.side[k] == 0.0, sign, own.side[k])
    own.side_error[k], own.side_slope[k] = sign - side, (1.0 - side * sign) / size
    return value, value / size, own.side_slope[k] * 0.5


@entry
def linearise(
    problem: Problem,
    work: Workspace,
    settings: Settings,
    own: Coupling,
    controls: Floats,
    gain: float,
    rounding: float,
    terms: Floats,
) -> None:
    """Adds to the three rows of `terms`: the force on each control, what the elimination of t adds
    to it, and its stiffness.
    """
    conditions.assemble(problem, work, settings)
    point, residual, powers = work.point, work.residual, len(own.power)
    for k in range(len(own.supply)):
        residual[SIDE * (k >> 1) + P + (k & 1)] -= own.supply[k]
    for k in range(powers):
        residual[own.place[k]] -= own.power[k]
        own.vectors[SIDE * k + own.place[k] % SIDE] = -own.slope[k]
        terms[0, k] -= sum_of(work, point[own.place[k]] * own.slope[k])
    for bus in range(len(own.is_reference)):
        # A reference takes any P. One at a dead bus has no generator, and takes any Q too.
        for power in range(P, Q + 1):
            is_free, cell = (
                own.is_reference[bus] > power - P,
                problem.circuit.diagonal[bus] + DIAGONAL * power,
            )
            residual[SIDE * bus + power] = where(is_free, 0.0, residual[SIDE * bus + power])
            work.factors.blocks[cell] = where(is_free, -FIXED, work.factors.blocks[cell])
    for k in range(len(own.level)):
        _regulate(work, own, k, controls[powers + k], gain, rounding)
        terms[0, powers + k] -= gain * sum_of(work, own.multiplier[k])
    condensing.condense(problem, work, settings)
    limits.measure(problem, work)
    for k in range(len(own.level)):
        _eliminate(problem, work, own, k, gain, terms)


@kernel
def _regulate(
    work: Workspace, own: Coupling, k: int, setpoint: float, gain: float, rounding: float
) -> None:
    at, regulates, level = (
        own.place[len(own.power) + k] - VOLTAGE,
        own.regulates[k] > 0.0,
        own.level[k],
    )
    over = _corner(own, 2 * k, level - own.most_q[k], rounding)
    under = _corner(own, 2 * k + 1, own.least_q[k] - level, rounding)
    beyond, slope = over[0] - under[0] + level * LEAST_SLOPE, over[1] + under[1] + LEAST_SLOPE
    price, multiplier = work.point[at + Q], own.multiplier[k]
    own.error[k] = where(regulates, (work.point[at + VOLTAGE] - setpoint) * gain + beyond, 0.0)
    own.imbalance[k] = where(regulates, (price + multiplier) * slope - price, 0.0)
    own.beyond_slope[k] = where(regulates, slope, 1.0)
    # Where the corner curves downward it is taken as straight, which keeps the step a descent.
    own.curvature[k] = where(
        regulates, larger((price + multiplier) * over[2], -(price + multiplier) * under[2]), 0.0
    )
    work.residual[at + Q] -= where(regulates, level - beyond, 0.0)
    work.residual[at + VOLTAGE] += multiplier * gain


@kernel
def _eliminate(
    problem: Problem, work: Workspace, own: Coupling, k: int, gain: float, terms: Floats
) -> None:
    control, progress = len(own.power) + k, work.progress
    at, over, error = own.place[control] - VOLTAGE, 1.0 / own.beyond_slope[k], own.error[k]
    droop, stiffness = (over - 1.0) * gain, own.curvature[k] * over * over * (gain * gain)
    force = stiffness * error * (1 / gain) - own.imbalance[k] * over * gain
    block = problem.circuit.diagonal[at // SIDE]
    work.factors.blocks[block + SIDE * Q + VOLTAGE] += droop
    work.factors.blocks[block + DIAGONAL * VOLTAGE] += stiffness
    work.residual[at + Q] += (over - 1.0) * error
    work.residual[at + VOLTAGE] += force
    own.vectors[SIDE * control + VOLTAGE], own.vectors[SIDE * control + Q] = -stiffness, -droop
    terms[1, control] -= sum_of(work, force)
    terms[2, control] += sum_of(work, stiffness)
    progress.infeasibility[0] = larger(progress.infeasibility[0], abs(error) * (1 / gain))
    progress.residual_cost[0] += abs(error * own.multiplier[k])
    size = larger(progress.cost_weight[0], abs(work.point[at + Q]))
    progress.stationarity[0] = larger(progress.stationarity[0], abs(own.imbalance[k]) / size)


@entry
def project(work: Workspace, own: Coupling, out: Floats) -> None:
    """out += B' step."""
    for k in range(len(own.place)):
        at = own.place[k] - own.place[k] % SIDE
        total = own.vectors[SIDE * k + VOLTAGE] * work.step[at + VOLTAGE]
        total += own.vectors[SIDE * k + P] * work.step[at + P]
        out[k] += sum_of(work, total + own.vectors[SIDE * k + Q] * work.step[at + Q])


@entry
def push(work: Workspace, own: Coupling, change: Floats, sign: float) -> None:
    """residual += B change, or take that back."""
    for k in range(len(own.place)):
        at = own.place[k] - own.place[k] % SIDE
        for side in range(VOLTAGE, SIDE):
            work.residual[at + side] += own.vectors[SIDE * k + side] * (sign * change[k])


@inline
def _level_step(work: Workspace, own: Coupling, k: int, change: Floats, gain: float) -> Any:
    control = len(own.power) + k
    apart = work.step[own.place[control]] - change[control]
    return where(own.regulates[k] > 0.0, -(own.error[k] + apart * gain) / own.beyond_slope[k], 0.0)


@entry
def bend(work: Workspace, own: Coupling, change: Floats) -> float:
    """What the step's curvature lacks, as the copy alone takes the set-points as still."""
    total = 0.0
    for control in range(len(own.power), len(own.place)):
        step, stiffness = work.step[own.place[control]], -own.vectors[SIDE * control + VOLTAGE]
        total += sum_of(work, stiffness * (change[control] - step) * change[control])
    return total


@entry
def advance(
    work: Workspace, own: Coupling, change: Floats, gain: float, primal: float, dual: float
) -> None:
    for k in range(len(own.level)):
        at, slope = own.place[len(own.power) + k] - VOLTAGE, own.beyond_slope[k]
        step = _level_step(work, own, k, change, gain)
        pull = (1.0 - slope) * work.step[at + Q] - own.imbalance[k] - own.curvature[k] * step
        own.level[k] += step * primal
        own.multiplier[k] += pull / slope * dual
        for corner in range(2 * k, 2 * k + 2):
            move = own.side_error[corner] + own.side_slope[corner] * (-step if corner & 1 else step)
            side = own.side[corner]
            own.side[corner] = larger(
                smaller(side + move * primal, side * 0.01 + 0.99), side * 0.01 - 0.99
            )
