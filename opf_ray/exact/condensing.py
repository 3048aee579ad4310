"""Holds fixed variables still, and eliminates generators and overloads from the Newton system."""

import math
from typing import Any

from opf_ray.exact import windings
from opf_ray.exact.balance import RIDGE
from opf_ray.exact.kinds import OVERLOAD
from opf_ray.exact.limits import add_across, is_fixed
from opf_ray.exact.problem import ANGLE, DIAGONAL, VOLTAGE, P, Problem, Q
from opf_ray.exact.settings import Settings
from opf_ray.exact.workspace import BY_OVERLOAD, Workspace
from opf_ray.kernels.compiling import inline, kernel
from opf_ray.kernels.factors import SIDE
from opf_ray.kernels.lanes import larger, where
from opf_ray.kernels.spans import fill

FIXED = 1e30  # on the diagonal, this holds a variable still
# A lone reference only says where the angles start, so a spring holds it exactly. Fixed, its block
# would be singular on a bus without a generator.
SPRING = 1e3


@inline
def _tie(problem: Problem, work: Workspace, tie: int) -> tuple[int, int, Any, Any]:
    """The places of its leader and its follower, the lanes that have it, and its ratio or 0."""
    first, ratio = SIDE * len(work.real), work.scenario.tie_ratio[tie]
    leader, follower = first + problem.supply.leader[tie], first + problem.supply.follower[tie]
    return leader, follower, ratio == ratio, where(ratio == ratio, ratio, 0.0)


@inline
def _overload(problem: Problem, work: Workspace, listed: int) -> tuple[int, int, Any]:
    """Its place, its branch's first end, and its coupling."""
    at, coupling = problem.limits.place[work.limits.active[listed]], work.limits.coupling
    branch = at - problem.circuit.first_overload
    first = BY_OVERLOAD * branch
    return at, 2 * branch, (coupling[first], coupling[first + 1], coupling[first + 2])


@inline
def _controls_at(problem: Problem, end: int) -> tuple[int, int, int]:
    """Of its branch: their first place, that of their coupling to its overload, and their count."""
    table = problem.extension.windings
    winding = table.of_end[end]
    if winding < 0:
        return 0, 0, 0
    return (
        table.place[winding],
        windings.overload_coupling(problem, winding),
        table.controls[winding],
    )


@kernel
def condense(problem: Problem, work: Workspace, settings: Settings) -> None:
    """Also measures the residual."""
    circuit, supply, progress = problem.circuit, problem.supply, work.progress
    point, residual, curvature = work.point, work.residual, work.curvature
    n, damping, blocks = len(work.real), progress.damping[0] + RIDGE, work.factors.blocks
    imbalance = imbalance_cost = stationarity = prices = fill(point, 0.0)
    largest_price, spring = progress.cost_weight[0], (damping + 1.0) * SPRING
    for bus in range(n):
        at, block = SIDE * bus, circuit.diagonal[bus]
        reference, rigid = work.scenario.reference_angle[bus], work.scenario.is_rigid[bus] > 0.0
        held, pinned = reference == reference, is_fixed(work, bus, settings)
        blocks[block] += where(held, where(rigid, FIXED, spring), damping)
        blocks[block + DIAGONAL] += where(pinned, FIXED, curvature[at + VOLTAGE])
        off = where(held, point[at + ANGLE] - reference, 0.0)
        by_angle = residual[at + ANGLE] = where(rigid, 0.0, residual[at + ANGLE] + off * spring)
        by_voltage = residual[at + VOLTAGE] = where(pinned, 0.0, residual[at + VOLTAGE])
        stationarity = larger(stationarity, larger(abs(by_angle), abs(by_voltage)))
        imbalance = larger(imbalance, abs(off))
        imbalance = larger(imbalance, larger(abs(residual[at + P]), abs(residual[at + Q])))
        imbalance_cost += residual[at + P] * point[at + P] + residual[at + Q] * point[at + Q]
        prices += abs(point[at + P])
        largest_price = larger(largest_price, larger(abs(point[at + P]), abs(point[at + Q])))

    for tie in range(len(supply.leader)):
        leader, follower, tied, ratio = _tie(problem, work, tie)
        residual[leader] += residual[follower] * ratio
        curvature[leader] += curvature[follower] * (ratio * ratio)
        residual[follower] = where(tied, 0.0, residual[follower])
        curvature[follower] = where(tied, math.inf, curvature[follower])
    for entry in range(circuit.first_overload - SIDE * n):
        at, fixed = SIDE * n + entry, is_fixed(work, n + entry, settings)
        curvature[at] = where(fixed, 0.0, 1.0 / curvature[at])
        if entry < len(supply.row):
            blocks[supply.pivot[entry]] -= curvature[at]
        stationarity = larger(stationarity, where(fixed, 0.0, abs(residual[at])))
    for tie in range(len(supply.leader)):
        leader, _, _, ratio = _tie(problem, work, tie)
        blocks[supply.tie_cell[tie]] -= curvature[leader] * ratio
        blocks[supply.pivot[supply.follower[tie]]] -= curvature[leader] * ratio * ratio

    for listed in range(work.limits.listed[OVERLOAD], work.limits.listed[OVERLOAD + 1]):
        at, end, (angle, near, far) = _overload(problem, work, listed)
        curvature[at] = where(
            work.limits.watched[work.limits.active[listed]], 1.0 / curvature[at], 0.0
        )
        a, b, c = -angle * curvature[at], -near * curvature[at], -far * curvature[at]
        add_across(circuit, blocks, end, (a * angle, a * near, a * far, b * near, b * far, c * far))
        winding = problem.extension.windings.of_end[end]
        if winding >= 0:
            windings.condense_overload(problem, work, winding, curvature[at], (angle, near, far))
        stationarity = larger(stationarity, abs(residual[at]))
    progress.infeasibility[0], progress.residual_cost[0] = imbalance, abs(imbalance_cost)
    progress.stationarity[0], progress.price_level[0] = stationarity / largest_price, prices / n


@kernel
def condense_right_side(problem: Problem, work: Workspace) -> None:
    supply, step, first = problem.supply, work.step, SIDE * len(work.real)
    for tie in range(len(supply.leader)):
        leader, follower, _, ratio = _tie(problem, work, tie)
        step[leader] += step[follower] * ratio
        step[supply.row[follower - first]] += step[leader] * work.curvature[leader] * ratio
    for entry in range(len(supply.row)):
        step[supply.row[entry]] += step[first + entry] * work.curvature[first + entry]
    for listed in range(work.limits.listed[OVERLOAD], work.limits.listed[OVERLOAD + 1]):
        at, end, coupling = _overload(problem, work, listed)
        size = step[at] * work.curvature[at]
        push_across(problem, step, end, size, coupling)
        place, coupled, controls = _controls_at(problem, end)
        for control in range(controls):
            step[place + control] -= size * work.limits.coupling[coupled + control]


@kernel
def expand(problem: Problem, work: Workspace) -> None:
    """The steps of what was eliminated, from those of the buses."""
    supply, step, first = problem.supply, work.step, SIDE * len(work.real)
    for tie in range(len(supply.leader)):
        leader, follower, _, ratio = _tie(problem, work, tie)
        step[leader] += step[supply.row[follower - first]] * ratio
    for entry in range(len(supply.row)):
        at = first + entry
        step[at] = (step[at] + step[supply.row[entry]]) * work.curvature[at]
    for at in range(first + len(supply.row), problem.circuit.first_overload):
        step[at] *= work.curvature[at]
    for tie in range(len(supply.leader)):
        leader, follower, tied, ratio = _tie(problem, work, tie)
        step[follower] = where(tied, step[leader] * ratio, step[follower])
    for listed in range(work.limits.listed[OVERLOAD], work.limits.listed[OVERLOAD + 1]):
        at, end, coupling = _overload(problem, work, listed)
        place, coupled, controls = _controls_at(problem, end)
        for control in range(controls):
            step[at] -= step[place + control] * work.limits.coupling[coupled + control]
        step[at] = (step[at] - along(problem, step, end, coupling)) * work.curvature[at]


@inline
def push_across(problem: Problem, step: Any, end: int, size: Any, gradient: Any) -> None:
    """step -= size * a gradient by an end's angle across, its own log vm and the other's."""
    near, far = SIDE * problem.circuit.bus[end], SIDE * problem.circuit.bus[end ^ 1]
    step[near + ANGLE] -= size * gradient[0]
    step[far + ANGLE] += size * gradient[0]
    step[near + VOLTAGE] -= size * gradient[1]
    step[far + VOLTAGE] -= size * gradient[2]


@inline
def along(problem: Problem, step: Any, end: int, gradient: Any) -> Any:
    """Such a gradient times the step."""
    near, far = SIDE * problem.circuit.bus[end], SIDE * problem.circuit.bus[end ^ 1]
    return (
        gradient[0] * (step[near + ANGLE] - step[far + ANGLE])
        + gradient[1] * step[near + VOLTAGE]
        + gradient[2] * step[far + VOLTAGE]
    )
