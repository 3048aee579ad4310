"""The AC OPF as a casadi program, with the loads as parameters. Ipopt and PIPS solve it."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import sparse

from opf_ray.common.arrays import Floats, Indices
from opf_ray.grid import Grid
from opf_ray.grid.equations import angle_impedances, scatter
from opf_ray.labeling.labels import Optimum

NEGLIGIBLE = 1e-5  # a multiplier under this share of the prices is the barrier's doing
LOWEST_VOLTAGE = 0.01  # p.u., where the bands are soft
Constraint = tuple[ca.SX, Floats | float, Floats | float]  # values, lower, upper


@dataclass(frozen=True)
class Program:
    """Minimise f(x) with lbx <= x <= ubx and lbg <= g(x, p) <= ubg."""

    x: ca.SX
    p: ca.SX
    f: ca.SX
    g: ca.SX
    lbx: Floats
    ubx: Floats
    lbg: Floats
    ubg: Floats

    @property
    def symbols(self) -> dict[str, ca.SX]:
        return {"x": self.x, "p": self.p, "f": self.f, "g": self.g}

    @property
    def bounds(self) -> dict[str, ca.DM]:
        return {name: ca.DM(getattr(self, name)) for name in ("lbx", "ubx", "lbg", "ubg")}

    def start(self, state: Floats) -> Floats:
        return np.pad(state, (0, len(self.lbx) - len(state)))


def read_optimum(grid: Grid, x: Floats, of_bounds: Floats, of_constraints: Floats) -> Optimum:
    """From the multipliers of x's bounds and of g, each positive at an upper limit."""
    price, of_branches = np.split(of_constraints, [grid.n_balance])
    multiplier = np.r_[of_bounds[grid.bounded], of_branches[: len(grid.rated) + len(grid.angled)]]
    fixed = np.flatnonzero((grid.lower == grid.upper)[grid.bounded])
    multiplier[fixed] = 0
    multiplier[np.abs(multiplier) < NEGLIGIBLE * np.abs(price).mean()] = 0
    state, firm = (
        x[: grid.n_state].copy(),
        slice(grid.n_bus * (grid.penalties.voltage is not None), None),
    )
    state[firm] = np.clip(state[firm], grid.lower[firm], grid.upper[firm])
    return Optimum(state, price, multiplier)


def pick(vector: ca.SX, rows: Indices) -> ca.SX:
    return vector[rows.tolist(), 0] if len(rows) else ca.SX(0, 1)


def sum_into(rows: Indices, size: int, values: ca.SX) -> ca.SX:
    if not len(rows):
        return ca.SX.zeros(size)
    return ca.mtimes(ca.DM(sparse.csc_matrix(scatter(rows, size))), values)


def formulate(grid: Grid) -> Program:
    """x begins with the state, and g with the power balance."""
    n, ends, branches = grid.n_bus, grid.ends, grid.branches
    vm, va = ca.SX.sym("vm", n), ca.SX.sym("va", n)
    generation, loads = ca.SX.sym("sg", 2 * grid.n_gen), ca.SX.sym("loads", grid.n_input)

    angle = pick(va, branches.source) - pick(va, branches.target)
    product = pick(vm, branches.source) * pick(vm, branches.target)
    cos, sin = product * ca.cos(angle), product * ca.sin(angle)
    cos, sin, square = ca.vertcat(cos, cos), ca.vertcat(sin, -sin), pick(vm**2, ends.near)
    p = square * ends.y_self.real + cos * ends.y_mutual.real + sin * ends.y_mutual.imag
    q = -square * ends.y_self.imag + sin * ends.y_mutual.real - cos * ends.y_mutual.imag
    injection = ca.vertcat(
        sum_into(ends.near, n, p) + vm**2 * grid.buses.shunt.real,
        sum_into(ends.near, n, q) - vm**2 * grid.buses.shunt.imag,
    )
    demand = sum_into(grid.demand_row, 2 * n, loads * grid.demand_weight) + grid.fixed_demand
    if len(grid.dependence.current):
        both, shares = ca.vertcat(vm, vm), grid.dependence
        demand *= 1 + (both - 1) * shares.current + (both**2 - 1) * shares.impedance
    balance = injection + demand - sum_into(grid.generation_row, 2 * n, generation)

    flow_squared = (p**2 + q**2) / (square * (1.0 * ends.is_current) + 1.0 * ~ends.is_current)
    leader, follower, ratio, offset = grid.ties
    ties = pick(generation, follower) - pick(generation, leader) * ratio, offset, offset
    on_branches, overloads = _branch_limits(grid, pick(flow_squared, grid.rated), angle)
    (lower, upper), on_voltages, beyond_bands = _voltage_limits(grid, vm)
    constraints: list[Constraint] = [(balance, 0.0, 0.0), *on_branches, ties, *on_voltages]
    variables: list[Constraint] = [(ca.vertcat(vm, va, generation), lower, upper)]
    variables += [(overloads, 0.0, np.inf), (beyond_bands, 0.0, np.inf)]
    prices = grid.penalties
    penalty = (prices.overload or 0) * ca.sum1(overloads) + (prices.voltage or 0) * ca.sum1(
        beyond_bands
    )
    return least_cost(grid, generation, variables, loads, constraints, penalty)


def _branch_limits(grid: Grid, flow_squared: ca.SX, angle: ca.SX) -> tuple[list[Constraint], ca.SX]:
    """Where they are soft, all the limits of a branch give way by its one overload."""
    rate, angled, branches = grid.ends.rate[grid.rated], grid.angled, grid.branches
    angle, least, most = pick(angle, angled), branches.angle_min[angled], branches.angle_max[angled]
    # Dividing by twice the rating keeps the solver's tolerance in p.u. of flow.
    if grid.penalties.overload is None:
        return [(flow_squared / (2 * rate), -np.inf, rate / 2), (angle, least, most)], ca.SX(0, 1)
    limited, own = np.unique(np.r_[grid.rated % len(branches.rate), angled], return_inverse=True)
    overload = ca.SX.sym("overload", len(limited))
    allowed = pick(overload, own[: len(rate)]) + rate
    turn = pick(overload, own[len(rate) :]) * angle_impedances(grid)[angled]
    flows: Constraint = ((flow_squared - allowed**2) / (2 * rate), -np.inf, 0.0)
    return [flows, (angle - turn, -np.inf, most), (angle + turn, least, np.inf)], overload


def _voltage_limits(grid: Grid, vm: ca.SX) -> tuple[tuple[Floats, Floats], list[Constraint], ca.SX]:
    """The bounds of the state, and for soft bands their constraints and variables."""
    if grid.penalties.voltage is None:
        return (grid.lower, grid.upper), [], ca.SX(0, 1)
    lower, upper = grid.lower.copy(), grid.upper.copy()
    soft = np.flatnonzero(grid.buses.vm_min < grid.buses.vm_max)
    beyond, vm = ca.SX.sym("beyond", len(soft)), pick(vm, soft)
    bands: list[Constraint] = [
        (vm - beyond, -np.inf, upper[soft]),
        (vm + beyond, lower[soft], np.inf),
    ]
    lower[soft], upper[soft] = LOWEST_VOLTAGE, np.inf
    return (lower, upper), bands, beyond


def least_cost(
    grid: Grid,
    generation: ca.SX,
    variables: list[Constraint],
    loads: ca.SX,
    constraints: list[Constraint],
    penalty: ca.SX | float = 0.0,
) -> Program:
    """Each piecewise-linear cost and each hinge adds a variable that stays above all its lines."""
    costs, hinges = grid.costs, grid.hinges
    curves, curve_of_line = np.unique(costs.line_owner, return_inverse=True)
    bent = np.flatnonzero(np.tile((hinges.above != 0) | (hinges.below != 0), 2))
    hinge, hinge_of_line = np.unique(bent % (len(hinges.power) or 1), return_inverse=True)
    curve_of_line = np.r_[curve_of_line, len(curves) + hinge_of_line]
    owner = np.r_[costs.line_owner, np.tile(hinges.generator, 2)[bent]]
    slope = np.r_[costs.line_slope, (own := np.r_[hinges.above, -hinges.below][bent])]
    intercept = np.r_[costs.line_intercept, -own * np.tile(hinges.power, 2)[bent]]

    height = ca.SX.sym("height", len(curves) + len(hinge))
    scale = np.ones(height.numel())
    np.maximum.at(scale, curve_of_line, np.abs(slope))
    lines = (pick(generation, owner) * slope + intercept) / scale[curve_of_line]
    cost = (
        penalty
        + ca.dot(ca.DM(scale), height)
        + sum(
            ca.dot(ca.DM(column), generation**power)
            for power, column in enumerate(costs.polynomial.T)
        )
    )
    x, lbx, ubx = stack([*variables, (height, -np.inf, np.inf)])
    g, lbg, ubg = stack([*constraints, (lines - pick(height, curve_of_line), -np.inf, 0)])
    return Program(x, loads, cost, ca.densify(g), lbx, ubx, lbg, ubg)


def stack(parts: list[Constraint]) -> tuple[ca.SX, Floats, Floats]:
    return (
        ca.vertcat(*(values for values, _, _ in parts if values.numel())),
        np.concatenate([np.broadcast_to(low, values.numel()) for values, low, _ in parts]),
        np.concatenate([np.broadcast_to(high, values.numel()) for values, _, high in parts]),
    )
