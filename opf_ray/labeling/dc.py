"""DC OPF: the usual fast approximation, which the studies compare with."""

import casadi as ca
import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.grid import Grid
from opf_ray.labeling.formulation import Constraint, least_cost, pick, sum_into
from opf_ray.labeling.ipopt import COLD


class DcSolver:
    """Lossless flows (va[source] - va[target] - shift) / (x tap) at 1 p.u., solved by Ipopt."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        n, branches = grid.n_bus, grid.branches
        va, pg = ca.SX.sym("va", n), ca.SX.sym("pg", grid.n_gen)
        loads = ca.SX.sym("loads", grid.n_input)
        angle = pick(va, branches.source) - pick(va, branches.target)
        flow = (angle - branches.shift) / (branches.z_source.imag * branches.tap)
        demand = sum_into(grid.demand_row, 2 * n, loads * grid.demand_weight) + grid.fixed_demand
        outflow = sum_into(branches.source, n, flow) - sum_into(branches.target, n, flow)
        supply = sum_into(grid.generators.bus, n, pg)
        rated = np.flatnonzero(np.isfinite(branches.rate))
        angled = grid.angled
        constraints: list[Constraint] = [
            (outflow + demand[:n] + grid.buses.shunt.real - supply, 0.0, 0.0),
            (pick(flow, rated), -branches.rate[rated], branches.rate[rated]),
            (pick(angle, angled), branches.angle_min[angled], branches.angle_max[angled]),
        ]
        self._solved = slice(n, 2 * n + grid.n_gen)
        state = (ca.vertcat(va, pg), grid.lower[self._solved], grid.upper[self._solved])
        generation = ca.vertcat(pg, ca.SX.zeros(grid.n_gen))
        program = least_cost(grid, generation, [state], loads, constraints)
        self._bounds = program.bounds
        self._solver = ca.nlpsol("dc", "ipopt", program.symbols, {"ipopt": COLD, "print_time": 0})

    def solve(self, loads: Floats) -> Floats:
        """A state with vm = 1 and qg = 0; NaN if there is no solution."""
        grid = self._grid
        found = self._solver(p=loads, **self._bounds)["x"].full().ravel()
        state = np.r_[np.ones(grid.n_bus), found[: grid.n_bus + grid.n_gen], np.zeros(grid.n_gen)]
        return state if self._solver.stats()["success"] else state * np.nan
