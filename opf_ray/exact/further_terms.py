"""The extensions' part of the residual and of the matrix."""

from typing import Any

from opf_ray.exact.balance import flow_parts, voltage_products
from opf_ray.exact.further_tables import OF_POWER, TO_EQUATION
from opf_ray.exact.limits import add_across
from opf_ray.exact.problem import ANGLE, DIAGONAL, VOLTAGE, P, Problem, Q
from opf_ray.exact.windings import add_at_controls, by_control, cell_of
from opf_ray.exact.workspace import Workspace
from opf_ray.kernels.compiling import inline, kernel
from opf_ray.kernels.factors import SIDE
from opf_ray.kernels.functions import exponential
from opf_ray.kernels.spans import fill


@inline
def _parts(problem: Problem, work: Workspace, end: int) -> tuple[Any, Any, Any, Any]:
    circuit = problem.circuit
    square, cos, sin = voltage_products(work, end >> 1, circuit.bus[end], circuit.bus[end ^ 1])
    return flow_parts(circuit, work, end, square, cos, sin)


@inline
def _more_q(problem: Problem, work: Workspace, shunt: int) -> tuple[int, Any]:
    """The place of its variable, and the Q that it draws for each unit of that."""
    added = problem.extension
    mirror, bus = added.shunts.mirror[shunt], added.shunts.bus[shunt]
    square = work.magnitude[bus] * work.magnitude[bus] * work.scenario.energised[bus]
    return added.mirrors.place[mirror], square * added.mirrors.gain[mirror]


@kernel
def add_to_equations(problem: Problem, work: Workspace) -> None:
    added, point, residual = problem.extension, work.point, work.residual
    mirrors, terms, flows = added.mirrors, added.terms, added.flow_terms
    for k in range(len(mirrors.place)):
        at = mirrors.place[k]
        move = exponential(point[at]) - 1.0 if mirrors.is_bent[k] else point[at]
        residual[at + TO_EQUATION] += move * mirrors.gain[k] + work.scenario.origin[k]
    for k in range(len(terms.place)):
        residual[terms.equation[k]] += point[terms.place[k]] * terms.factor[k]
    for k in range(len(flows.end)):
        self_p, _, cross_p, _ = _parts(problem, work, flows.end[k])
        residual[flows.equation[k]] += (self_p + cross_p) * flows.factor[k]
    for k in range(len(added.shunts.bus)):
        at, per_unit = _more_q(problem, work, k)
        residual[SIDE * added.shunts.bus[k] + Q] += point[at] * per_unit


@kernel
def add_derivatives(problem: Problem, work: Workspace) -> None:
    added, point, residual = problem.extension, work.point, work.residual
    mirrors, terms, blocks = added.mirrors, added.terms, work.factors.blocks
    for k in range(len(mirrors.place)):
        at, slope = mirrors.place[k], fill(point, mirrors.gain[k])
        cell = mirrors.block[k] + DIAGONAL * (at % SIDE)
        if mirrors.is_bent[k]:
            slope *= exponential(point[at])
            blocks[cell] += point[at + TO_EQUATION] * slope
        residual[at] += point[at + TO_EQUATION] * slope
        blocks[cell + SIDE * TO_EQUATION] += slope
    for k in range(len(terms.place)):
        residual[terms.place[k]] += point[terms.equation[k]] * terms.factor[k]
        blocks[terms.cell[k]] += terms.factor[k]
    for k in range(len(added.flow_terms.end)):
        _of_flow_term(problem, work, k)
    for k in range(len(added.shunts.bus)):
        _of_shunt(problem, work, k)
    for k in range(len(added.windings.end)):
        _of_winding(problem, work, k)


@inline
def _priced_flow(parts: Any, price_p: Any, price_q: Any) -> tuple[Any, Any]:
    """The gradient and the Hessian of an end's P and Q times these prices."""
    self_p, self_q, cross_p, cross_q = parts
    of_self, cross = price_p * self_p + price_q * self_q, price_p * cross_p + price_q * cross_q
    turn = price_q * cross_p - price_p * cross_q
    gradient = turn, cross + of_self * 2.0, cross
    return gradient, (-cross, turn, turn, cross + of_self * 4.0, cross, cross)


@inline
def _of_flow_term(problem: Problem, work: Workspace, term: int) -> None:
    flows, windings = problem.extension.flow_terms, problem.extension.windings
    blocks, end, first = work.factors.blocks, flows.end[term], 6 * term
    parts, zero = _parts(problem, work, end), fill(work.point, 0.0)
    price = work.point[flows.equation[term]] * flows.factor[term]
    gradient, hessian = _priced_flow(parts, price, zero)
    slopes = _priced_flow(parts, zero + flows.factor[term], zero)[0]
    add_across(problem.circuit, blocks, end, hessian)
    for side in range(2):
        at, sign = SIDE * problem.circuit.bus[end ^ side], 1.0 - 2 * side
        work.residual[at + ANGLE] += gradient[0] * sign
        work.residual[at + VOLTAGE] += gradient[1 + side]
        blocks[flows.cells[first + 2 * side + ANGLE]] += slopes[0] * sign
        blocks[flows.cells[first + 2 * side + VOLTAGE]] += slopes[1 + side]
    winding = windings.of_end[end]
    if winding >= 0:
        add_at_controls(windings, work, winding, OF_POWER, gradient, hessian)
        for control in range(windings.controls[winding]):
            slope = by_control(windings, winding, OF_POWER, control, slopes)
            blocks[flows.cells[first + 4 + control]] += slope


@inline
def _of_shunt(problem: Problem, work: Workspace, shunt: int) -> None:
    shunts, blocks = problem.extension.shunts, work.factors.blocks
    (at, per_unit), bus = _more_q(problem, work, shunt), shunts.bus[shunt]
    price, by_voltage = work.point[SIDE * bus + Q], work.point[at] * per_unit * 2.0
    work.residual[at] += price * per_unit
    work.residual[SIDE * bus + VOLTAGE] += price * by_voltage
    block = problem.circuit.diagonal[bus]
    blocks[block + DIAGONAL * VOLTAGE] += price * by_voltage * 2.0
    blocks[block + SIDE * Q + VOLTAGE] += by_voltage
    blocks[shunts.cells[2 * shunt]] += price * per_unit * 2.0
    blocks[shunts.cells[2 * shunt + 1]] += per_unit


@inline
def _of_winding(problem: Problem, work: Workspace, winding: int) -> None:
    """Its flow's part in its bus's balance, by the controls."""
    windings, blocks, zero = problem.extension.windings, work.factors.blocks, fill(work.point, 0.0)
    end = windings.end[winding]
    parts, at = _parts(problem, work, end), SIDE * problem.circuit.bus[end]
    gradient, hessian = _priced_flow(parts, work.point[at + P], work.point[at + Q])
    add_at_controls(windings, work, winding, OF_POWER, gradient, hessian)
    of_p, of_q = _priced_flow(parts, zero + 1.0, zero)[0], _priced_flow(parts, zero, zero + 1.0)[0]
    for control in range(windings.controls[winding]):
        for power, slopes in ((P, of_p), (Q, of_q)):
            slope = by_control(windings, winding, OF_POWER, control, slopes)
            blocks[cell_of(windings, winding, control, power)] += slope
