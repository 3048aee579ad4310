"""The AC OPF as a casadi program, with the loads as parameters. Ipopt and PIPS solve it."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import sparse

from opf_ray.common.arrays import Floats, Indices
from opf_ray.grid import Grid
from opf_ray.grid.equations import scatter
from opf_ray.grid.model import Costs
from opf_ray.labeling.labels import Optimum

NEGLIGIBLE = 1e-5  # a multiplier under this share of the prices is the barrier's doing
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
    price, of_branches = np.split(of_constraints, [2 * grid.n_bus])
    multiplier = np.r_[of_bounds[grid.bounded], of_branches[: len(grid.rated) + len(grid.angled)]]
    fixed = np.flatnonzero((grid.lower == grid.upper)[grid.bounded])
    multiplier[fixed] = 0
    multiplier[np.abs(multiplier) < NEGLIGIBLE * np.abs(price).mean()] = 0
    return Optimum(np.clip(x[: grid.n_state], grid.lower, grid.upper), price, multiplier)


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
    balance = injection + demand - sum_into(grid.generation_row, 2 * n, generation)

    flow_squared = (p**2 + q**2) / (square if grid.flow_limit == "current" else 1)
    rate = ends.rate[grid.rated]
    leader, follower, ratio, offset = grid.ties
    angled = grid.angled
    constraints: list[Constraint] = [
        (balance, 0.0, 0.0),
        # Dividing by twice the rating keeps the solver's tolerance in p.u. of flow.
        (pick(flow_squared, grid.rated) / (2 * rate), -np.inf, rate / 2),
        (pick(angle, angled), branches.angle_min[angled], branches.angle_max[angled]),
        (pick(generation, follower) - pick(generation, leader) * ratio, offset, offset),
    ]
    state = (ca.vertcat(vm, va, generation), grid.lower, grid.upper)
    return least_cost(grid.costs, generation, state, loads, constraints)


def least_cost(
    costs: Costs, generation: ca.SX, state: Constraint, loads: ca.SX, constraints: list[Constraint]
) -> Program:
    """Each piecewise-linear cost adds a variable that must stay above all its lines."""
    curves, curve_of_line = np.unique(costs.line_owner, return_inverse=True)
    height = ca.SX.sym("height", len(curves))
    scale = max(1.0, np.abs(costs.line_slope).max(initial=0))
    lines = pick(generation, costs.line_owner) * costs.line_slope + costs.line_intercept
    cost = scale * ca.sum1(height) + sum(
        ca.dot(ca.DM(column), generation**power) for power, column in enumerate(costs.polynomial.T)
    )
    x, lbx, ubx = _stack([state, (height, -np.inf, np.inf)])
    g, lbg, ubg = _stack([*constraints, (lines / scale - pick(height, curve_of_line), -np.inf, 0)])
    return Program(x, loads, cost, ca.densify(g), lbx, ubx, lbg, ubg)


def _stack(parts: list[Constraint]) -> tuple[ca.SX, Floats, Floats]:
    return (
        ca.vertcat(*(values for values, _, _ in parts if values.numel())),
        np.concatenate([np.broadcast_to(low, values.numel()) for values, low, _ in parts]),
        np.concatenate([np.broadcast_to(high, values.numel()) for values, _, high in parts]),
    )
