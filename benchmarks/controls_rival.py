"""A MATPOWER grid with controls, constraints and reserves, stated anew for Ipopt from their tables.

It knows polynomial costs and ratings of apparent power, as the PGLib cases have them.
"""

from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

from opf_ray import Grid, Solver
from opf_ray.grid.equations import flat_start
from opf_ray.labeling.formulation import pick, stack, sum_into
from opf_ray.labeling.ipopt import COLD, WARM


class Rival:
    def __init__(
        self, grid: Grid, controls: Any = None, constraints: Any = None, reserves: Any = None
    ) -> None:
        self._grid, n = grid, grid.n_bus
        state, loads = ca.SX.sym("state", grid.n_state), ca.SX.sym("loads", grid.n_input)
        vm, va, generation = state[:n], state[n : 2 * n], state[2 * n :]
        self._variables, self._rules = [(state, grid.lower, grid.upper)], []
        self._start = [flat_start(grid)]
        tap, shift, susceptance = self._settings(pd.DataFrame(controls))
        p, q = self._flows(vm, va, tap, shift)

        drawn = ca.vertcat(
            sum_into(grid.ends.near, n, p) + vm**2 * grid.buses.shunt.real,
            sum_into(grid.ends.near, n, q) - vm**2 * susceptance,
        )
        drawn += sum_into(grid.demand_row, 2 * n, loads * grid.demand_weight)
        self._rules.append((drawn - sum_into(grid.generation_row, 2 * n, generation), 0.0, 0.0))
        rate, branches = grid.ends.rate[grid.rated], grid.branches
        self._rules.append((pick(p**2 + q**2, grid.rated) / (2 * rate), -np.inf, rate / 2))
        angle = pick(va, branches.source) - pick(va, branches.target)
        self._rules.append((angle, branches.angle_min, branches.angle_max))
        self._add_constraints(pd.DataFrame(constraints), generation, p)
        self._add_reserves(pd.DataFrame(reserves), generation)

        terms = enumerate(grid.costs.polynomial.T)
        cost = sum(ca.dot(ca.DM(column), generation**power) for power, column in terms)
        (x, lbx, ubx), (g, lbg, ubg) = stack(self._variables), stack(self._rules)
        self._bounds = {"lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}
        self._cold, self._warm = (
            ca.nlpsol("rival", "ipopt", {"x": x, "p": loads, "f": cost, "g": g}, options)
            for options in ({"print_time": False, "ipopt": how} for how in (COLD, WARM))
        )
        self._nominal = self._cold(x0=np.concatenate(self._start), p=grid.nominal, **self._bounds)

    def _variable(self, least: float, most: float, start: float) -> ca.SX:
        self._variables.append((variable := ca.SX.sym("added"), least, most))
        self._start.append(np.clip([start], least, most))
        return variable

    def _settings(self, controls: pd.DataFrame) -> list[ca.SX]:
        grid, branches = self._grid, self._grid.branches
        tables = [ca.SX(some) for some in (branches.tap, branches.shift, grid.buses.shunt.imag)]
        for row in controls.itertuples():
            kind, number, setting = row.control.split("_", 2)
            if kind == "shunt":
                table, at, unit = tables[2], grid.names.buses.index(f"bus_{number}"), -grid.base_mva
            else:
                table, unit = (tables[0], 1) if setting == "tap_ratio" else (tables[1], 180 / np.pi)
                at = grid.branch_ids.index(f"branch_{number}")
            table[at] = self._variable(*sorted([row.min / unit, row.max / unit]), float(table[at]))
        return tables

    def _flows(self, vm: ca.SX, va: ca.SX, tap: ca.SX, shift: ca.SX) -> tuple[ca.SX, ca.SX]:
        branches = self._grid.branches
        series = 1 / branches.z_source
        behind, target = pick(vm, branches.source) / tap, pick(vm, branches.target)
        angle = pick(va, branches.source) - shift - pick(va, branches.target)
        cos, sin = behind * target * ca.cos(angle), behind * target * ca.sin(angle)
        p, q = [], []
        for near, shunt, sign in ((behind, branches.y_source, 1), (target, branches.y_target, -1)):
            p.append(near**2 * (series + shunt).real - cos * series.real - sign * sin * series.imag)
            q.append(cos * series.imag - near**2 * (series + shunt).imag - sign * sin * series.real)
        return ca.vertcat(*p), ca.vertcat(*q)

    def _add_constraints(self, table: pd.DataFrame, generation: ca.SX, p: ca.SX) -> None:
        grid = self._grid

        def value(term: str) -> ca.SX:
            kind, number, rest = term.split("_", 2)
            if kind == "branch":
                ends = len(grid.branch_ids) * (rest == "p_to_mw")
                return p[ends + grid.branch_ids.index(f"branch_{number}")]
            unit = grid.names.generators.index(f"gen_{number}")
            return generation[unit + grid.n_gen * (rest == "q_mvar")]

        for _, rows in table.groupby("name") if len(table) else ():
            total = sum(row.factor * value(row.term) for row in rows.itertuples())
            limits = np.array([rows["min"].max(), rows["max"].min()], float) / grid.base_mva
            self._rules.append((total, *np.where(np.isnan(limits), [-np.inf, np.inf], limits)))

    def _add_reserves(self, table: pd.DataFrame, generation: ca.SX) -> None:
        grid, held = self._grid, {}
        lower, upper = grid.generators.lower, grid.generators.upper
        for row in table.itertuples():
            units = [k for k in range(grid.n_gen) if lower[k] < upper[k]]
            if names := getattr(row, "generators", ""):
                units = [k for k in units if grid.names.generators[k] in names.split("+")]
            offers = {unit: self._variable(0.0, np.inf, 0.0) for unit in units}
            self._rules.append((sum(offers.values()), row.mw / grid.base_mva, np.inf))
            for unit, offer in offers.items():
                held[unit, row.direction] = held.get((unit, row.direction), 0) + offer
        for (unit, direction), offered in held.items():
            if direction == "up":
                self._rules.append((generation[unit] + offered, -np.inf, upper[unit]))
            else:
                self._rules.append((generation[unit] - offered, lower[unit], np.inf))

    def cost(self, loads: np.ndarray) -> float:
        """From the nominal optimum, with its duals; NaN without an optimum. `loads` are in p.u."""
        start = {"x0": self._nominal["x"], "p": loads} | self._bounds
        duals = {"lam_x0": self._nominal["lam_x"], "lam_g0": self._nominal["lam_g"]}
        for solver, more in ((self._warm, duals), (self._cold, {})):
            found = solver(**start, **more)
            if solver.stats()["success"]:
                return float(found["f"])
        return np.nan


def free_taps(grid: Grid) -> pd.DataFrame:
    """Of each branch whose ratio is not 1, or that joins two voltage levels."""
    kilovolts, branches = np.array(grid.names.kilovolts), grid.branches
    is_transformer = (branches.tap != 1) | (
        kilovolts[branches.source] != kilovolts[branches.target]
    )
    names = [f"{grid.branch_ids[k]}_tap_ratio" for k in np.flatnonzero(is_transformer)]
    return pd.DataFrame({"control": names, "min": 0.9, "max": 1.1})


def all_controls(grid: Grid) -> pd.DataFrame:
    """Those taps, a shift on every fourth, and each shunt from nothing to twice its size."""
    taps = free_taps(grid)
    shifts = taps.control[::4].str.replace("tap_ratio", "shift_degree")
    mvar = -2 * grid.shunts.admittance.imag * grid.base_mva
    shunts = {"control": [f"{name}_q_mvar" for name in grid.shunts.names]}
    return pd.concat(
        [
            taps,
            pd.DataFrame({"control": shifts, "min": -10.0, "max": 10.0}),
            pd.DataFrame(shunts | {"min": mvar.clip(None, 0), "max": mvar.clip(0)}),
        ],
        ignore_index=True,
    )


def interfaces(solver: Solver, count: int) -> pd.DataFrame:
    """Each of three heavy branches. Every fourth is 2% tighter than the nominal flow through it."""
    row = solver.solve({"load_scale": 1.0}, extras="flows").to_pandas().iloc[0]
    flows = row.filter(like="_p_from_mw").astype(float)
    heavy = np.random.default_rng(0).permutation(flows.abs().nlargest(6 * count).index)
    rows = []
    for k, terms in enumerate(heavy[: 3 * count].reshape(count, 3)):
        most = flows[terms].abs().sum() * (1.15 if k % 4 else 0.98)
        rows += [(f"cut{k}", term, np.sign(flows[term]), -most, most) for term in terms]
    return pd.DataFrame(rows, columns=["name", "term", "factor", "min", "max"])


def three_reserves(solver: Solver) -> pd.DataFrame:
    """From all plants, up and down; and up from the half that is loaded most, which must bind."""
    grid, row = solver.grid, solver.solve({"load_scale": 1.0}).to_pandas().iloc[0]
    names, most = np.array(grid.names.generators), grid.generators.upper[: grid.n_gen]
    movable = np.flatnonzero(grid.generators.lower[: grid.n_gen] < most)
    room = most * grid.base_mva - row[[f"{name}_p_mw" for name in names]].to_numpy(float)
    loaded = movable[np.argsort(room[movable], kind="stable")[: (len(movable) + 1) // 2]]
    load = grid.nominal_load * grid.base_mva
    return pd.DataFrame(
        {
            "name": ["spin", "down", "fast"],
            "direction": ["up", "down", "up"],
            "mw": [0.05 * load, 0.03 * load, room[loaded].sum() + 0.01 * load],
            "generators": ["", "", "+".join(names[loaded])],
        }
    )
