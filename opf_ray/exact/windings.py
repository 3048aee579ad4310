"""Carries what is known of a flow by its voltages over to the controls of its branch."""

from typing import Any

from opf_ray.exact.further_tables import OF_LIMIT, OF_POWER, Windings
from opf_ray.exact.problem import ANGLE, VOLTAGE, Problem
from opf_ray.exact.workspace import BY_OVERLOAD, Workspace
from opf_ray.grid.edits import B_MUTUAL, B_SELF, G_MUTUAL, G_SELF
from opf_ray.kernels.compiling import inline, kernel
from opf_ray.kernels.factors import SIDE
from opf_ray.kernels.functions import cosine_and_sine, exponential


@inline
def by_control(windings: Windings, winding: int, kind: int, control: int, slopes: Any) -> Any:
    """From the slopes by the angle across, its own log vm and the other's."""
    at = 3 * (4 * winding + 2 * kind + control)
    moves = windings.slopes
    return slopes[0] * moves[at] + slopes[1] * moves[at + 1] + slopes[2] * moves[at + 2]


@inline
def cell_of(windings: Windings, winding: int, control: int, place: int) -> int:
    """`place` counts within the near bus, and on through the far one."""
    return windings.cells[2 * SIDE * (2 * winding + control) + place]


@kernel
def move(problem: Problem, work: Workspace) -> None:
    """The admittances, at the controls' variables."""
    windings, setting = problem.extension.windings, work.scenario.setting
    for winding in range(len(windings.end)):
        at, moves = 12 * winding + 6 * OF_POWER, windings.slopes
        first, second = work.point[windings.place[winding]], work.point[windings.place[winding] + 1]
        cos, sin = cosine_and_sine(first * moves[at] + second * moves[at + 3])
        near = exponential(first * moves[at + 1] + second * moves[at + 4])
        both = exponential(first * moves[at + 2] + second * moves[at + 5]) * near
        given, moved = windings.given[winding], problem.circuit.setting[windings.end[winding]]
        setting[moved + G_SELF] = setting[given + G_SELF] * (near * near)
        setting[moved + B_SELF] = setting[given + B_SELF] * (near * near)
        g, b = setting[given + G_MUTUAL] * both, setting[given + B_MUTUAL] * both
        setting[moved + G_MUTUAL], setting[moved + B_MUTUAL] = g * cos + b * sin, b * cos - g * sin


@inline
def _add_with_voltages(
    windings: Windings, blocks: Any, winding: int, control: int, by: Any
) -> None:
    blocks[cell_of(windings, winding, control, ANGLE)] += by[0]
    blocks[cell_of(windings, winding, control, SIDE + ANGLE)] -= by[0]
    blocks[cell_of(windings, winding, control, VOLTAGE)] += by[1]
    blocks[cell_of(windings, winding, control, SIDE + VOLTAGE)] += by[2]


@kernel
def add_at_controls(
    windings: Windings, work: Workspace, winding: int, kind: int, gradient: Any, hessian: Any
) -> None:
    """Of a term of the Lagrangian. `hessian` is a triangle, as `limits.add_across` takes it."""
    angle_angle, angle_near, angle_far, near_near, near_far, far_far = hessian
    blocks = work.factors.blocks
    for control in range(windings.controls[winding]):
        slope = by_control(windings, winding, kind, control, gradient)
        work.residual[windings.place[winding] + control] += slope
        mixed = (
            by_control(windings, winding, kind, control, (angle_angle, angle_near, angle_far)),
            by_control(windings, winding, kind, control, (angle_near, near_near, near_far)),
            by_control(windings, winding, kind, control, (angle_far, near_far, far_far)),
        )
        _add_with_voltages(windings, blocks, winding, control, mixed)
        for other in range(control + 1):
            cell = windings.block[winding] + SIDE * control + other
            blocks[cell] += by_control(windings, winding, kind, other, mixed)


@kernel
def push_limit(windings: Windings, step: Any, winding: int, size: Any, gradient: Any) -> None:
    """As `condensing.push_across`, for a flow's limit."""
    for control in range(windings.controls[winding]):
        slope = by_control(windings, winding, OF_LIMIT, control, gradient)
        step[windings.place[winding] + control] -= size * slope


@kernel
def along_limit(windings: Windings, step: Any, winding: int, gradient: Any) -> Any:
    first = by_control(windings, winding, OF_LIMIT, 0, gradient) * step[windings.place[winding]]
    second = by_control(windings, winding, OF_LIMIT, 1, gradient)
    return first + second * step[windings.place[winding] + 1]


@inline
def overload_coupling(problem: Problem, winding: int) -> int:
    """Where `Limits.coupling` has the Hessian between its branch's overload and its controls."""
    return BY_OVERLOAD * len(problem.circuit.between) + 2 * (winding >> 1)


@kernel
def condense_overload(
    problem: Problem, work: Workspace, winding: int, inverse: Any, with_voltages: Any
) -> None:
    windings, blocks = problem.extension.windings, work.factors.blocks
    coupling, first = work.limits.coupling, overload_coupling(problem, winding)
    for control in range(windings.controls[winding]):
        share = -coupling[first + control] * inverse
        mixed = share * with_voltages[0], share * with_voltages[1], share * with_voltages[2]
        _add_with_voltages(windings, blocks, winding, control, mixed)
        for other in range(control + 1):
            cell = windings.block[winding] + SIDE * control + other
            blocks[cell] += share * coupling[first + other]
