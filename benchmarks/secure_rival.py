"""A secure dispatch as one program for Ipopt, with a copy of the grid for each outage.

It knows only branch outages, in a grid with one reference whose generators all regulate.
"""

from collections.abc import Callable, Sequence

import casadi as ca
import numpy as np

from opf_ray.grid import Grid
from opf_ray.grid.equations import end_flows, parameters_of
from opf_ray.grid.horizons import Horizon
from opf_ray.labeling.formulation import formulate, pick, stack, sum_into
from opf_ray.labeling.horizon_program import link_rules
from opf_ray.labeling.ipopt import COLD, QUICK_FACTORS

GAIN = 10.0
QUICK = (
    COLD
    | QUICK_FACTORS
    | {"tol": 1e-6, "constr_viol_tol": 1e-6, "mu_strategy": "adaptive", "max_iter": 300}
)
QUIET = {"print_time": False, "calc_lam_p": False, "no_nlp_grad": True, "ipopt": QUICK}


class OneProgram:
    def __init__(
        self,
        grid: Grid,
        rating: float,
        wider: float,
        reference: int,
        rounding: float = 0.01,
        corrective: float = 0.0,
    ) -> None:
        lower, upper = grid.generators.lower[: grid.n_gen], grid.generators.upper[: grid.n_gen]
        is_mover = (lower < upper) & ~np.isin(np.arange(grid.n_gen), grid.stores) & (corrective > 0)
        self._movers, self._limits = np.flatnonzero(is_mover), (lower[is_mover], upper[is_mover])
        self._allowance = corrective * (upper - lower)[is_mover]
        self.grid, self.intact = grid, formulate(grid)
        self._rating, self._wider, self._reference, self._rounding = (
            rating,
            wider,
            reference,
            rounding,
        )

    def _copy(self, branches: Sequence[int], rated: np.ndarray) -> tuple[list, list]:
        grid, n, ends, x = self.grid, self.grid.n_bus, self.grid.ends, self.intact.x
        units = grid.generators
        buses = np.setdiff1d(units.bus, self._reference)
        vm, va, q = ca.SX.sym("vm", n), ca.SX.sym("va", n), ca.SX.sym("q", len(buses))
        closed = 1.0 * np.tile(~np.isin(np.arange(len(grid.branches.rate)), branches), 2)
        angle = pick(va, grid.branches.source) - pick(va, grid.branches.target)
        product = pick(vm, grid.branches.source) * pick(vm, grid.branches.target)
        cos, sin = product * ca.cos(angle), product * ca.sin(angle)
        cos, sin, square = ca.vertcat(cos, cos), ca.vertcat(sin, -sin), pick(vm**2, ends.near)
        own, mutual = ends.y_self * closed, ends.y_mutual * closed
        flow_p = square * own.real + cos * mutual.real + sin * mutual.imag
        flow_q = sin * mutual.real - cos * mutual.imag - square * own.imag
        demand = sum_into(grid.demand_row, 2 * n, self.intact.p * grid.demand_weight)
        lack_p = sum_into(ends.near, n, flow_p) + vm**2 * grid.buses.shunt.real + demand[:n]
        lack_p -= sum_into(units.bus, n, x[2 * n : 2 * n + grid.n_gen])
        moves = ca.SX.sym("moves", len(self._movers))
        lack_p -= sum_into(units.bus[self._movers], n, moves)
        lack_q = sum_into(ends.near, n, flow_q) - vm**2 * grid.buses.shunt.imag + demand[n:]
        lack_q -= sum_into(buses, n, q)

        least, most = (
            np.bincount(units.bus, own[grid.n_gen :], n)[buses]
            for own in (units.lower, units.upper)
        )
        level = q + GAIN * (pick(x, buses) - pick(vm, buses))
        size = [ca.sqrt((level - limit) ** 2 + self._rounding**2) for limit in (least, most)]
        rate, others = ends.rate[rated] * self._rating, np.delete(np.arange(n), self._reference)
        flows = (flow_p**2 + flow_q**2) / (
            square * (1.0 * ends.is_current) + 1.0 * ~ends.is_current
        )
        constraints = [
            (ca.vertcat(pick(lack_p, others), pick(lack_q, others)), 0.0, 0.0),
            (q - (least + most + size[0] - size[1]) / 2, 0.0, 0.0),
            (
                ca.vertcat(
                    vm[self._reference] - x[self._reference],
                    va[self._reference] - x[n + self._reference],
                ),
                0.0,
                0.0,
            ),
            (pick(flows, rated) / (2 * rate), -np.inf, rate / 2),
        ]
        band = grid.buses.vm_min - self._wider, grid.buses.vm_max + self._wider
        variables = [(vm, *band), (ca.vertcat(va, q), -np.inf, np.inf)]
        if len(self._movers):
            variables.append((moves, -self._allowance, self._allowance))
            constraints.append((ca.sum1(moves), 0.0, 0.0))
            constraints.append((pick(x, 2 * n + self._movers) + moves, *self._limits))
        return variables, constraints

    def build(
        self, outages: Sequence[Sequence[int]], rated: Sequence[np.ndarray] | None = None
    ) -> ca.Function:
        """`rated` are the branch ends whose limits each copy holds; by default, all."""
        problem, self._bounds = _program([self], *self.posed(outages, rated))
        return ca.nlpsol("secure", "ipopt", problem, QUIET)

    def posed(
        self, outages: Sequence[Sequence[int]], rated: Sequence[np.ndarray] | None = None
    ) -> tuple[list, list]:
        """The variables and the constraints."""
        intact, self._count = self.intact, len(outages)
        variables, constraints = (
            [(intact.x, intact.lbx, intact.ubx)],
            [(intact.g, intact.lbg, intact.ubg)],
        )
        for branches, ends in zip(outages, rated or [self.grid.rated] * len(outages), strict=True):
            own = self._copy(branches, ends)
            variables, constraints = variables + own[0], constraints + own[1]
        return variables, constraints

    def near_limits(self, state: np.ndarray) -> np.ndarray:
        """The branch ends that a copy's [vm, va, Q] loads to more than 70%."""
        flows = end_flows(
            self.grid, state[None], parameters_of(self.grid, self.grid.nominal[None])
        )[1][0]
        return np.flatnonzero(flows > 0.7 * self._rating * self.grid.ends.rate)

    def cost(
        self,
        solver: ca.Function,
        loads: np.ndarray,
        state: np.ndarray,
        copies: Sequence[np.ndarray] = (),
    ) -> float:
        """From a state of the intact grid, and [vm, va, Q] of each copy. NaN without an optimum."""
        found = solver(x0=self.start(state, copies), p=loads, **self._bounds)
        return float(found["f"]) if solver.stats()["success"] else np.nan

    def most_load(self, outages: Sequence[int], direction: np.ndarray) -> Callable[..., float]:
        """For loads and a state to start from: how many times `direction` can be added to them."""
        problem, bounds = _program([self], *self.posed([[branch] for branch in outages]))
        added, loads = ca.SX.sym("added"), problem["p"]
        problem["g"] = ca.substitute(problem["g"], loads, loads + added * direction)
        problem |= {"x": ca.vertcat(problem["x"], added), "f": -added}
        bounds |= {"lbx": np.r_[bounds["lbx"], 0], "ubx": np.r_[bounds["ubx"], np.inf]}
        solver = ca.nlpsol("capacity", "ipopt", problem, QUIET | {"ipopt": COLD})

        def solve(loads: np.ndarray, state: np.ndarray) -> float:
            found = solver(x0=np.r_[self.start(state), 0], p=loads, **bounds)
            return -float(found["f"]) if solver.stats()["success"] else np.nan

        return solve

    def start(self, state: np.ndarray, copies: Sequence[np.ndarray] = ()) -> np.ndarray:
        grid, n = self.grid, self.grid.n_bus
        intact = np.r_[state[: 2 * n], np.bincount(grid.generators.bus, state[-grid.n_gen :], n)]
        kept = np.r_[: 2 * n, 2 * n + np.setdiff1d(grid.generators.bus, self._reference)]
        still = np.zeros(len(self._movers))
        starts = [np.r_[copy[kept], still] for copy in copies or [intact] * self._count]
        return np.concatenate([self.intact.start(state), *starts])


def _program(steps: Sequence[OneProgram], variables: list, constraints: list) -> tuple[dict, dict]:
    (x, lbx, ubx), (g, lbg, ubg) = stack(variables), stack(constraints)
    loads = ca.vertcat(*(step.intact.p for step in steps))
    problem = {"x": x, "p": loads, "f": sum(step.intact.f for step in steps), "g": g}
    return problem, {"lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}


def cost_of_day(
    steps: Sequence[OneProgram],
    outages: Sequence[np.ndarray],
    horizon: Horizon,
    loads: np.ndarray,
    states: np.ndarray,
) -> float:
    """Of one program with every step, its outages and the links. It starts from `states`."""
    parts = [step.posed(branches[:, None]) for step, branches in zip(steps, outages, strict=True)]
    grid = horizon.grid
    parts.append(
        link_rules(horizon, [step.intact.x[2 * grid.n_bus : grid.n_state] for step in steps])
    )
    variables, constraints = ([rule for part in parts for rule in part[k]] for k in (0, 1))
    problem, bounds = _program(steps, variables, constraints)
    solver = ca.nlpsol("day", "ipopt", problem, QUIET)
    start = np.concatenate([step.start(state) for step, state in zip(steps, states, strict=True)])
    start = np.pad(start, (0, len(bounds["lbx"]) - len(start)))
    found = solver(x0=start, p=loads.ravel(), **bounds)
    return float(found["f"]) if solver.stats()["success"] else np.nan
