"""A whole horizon as one program for Ipopt: the last resort, and the builtin solver's judge."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.grid import Grid
from opf_ray.grid.edited import edited
from opf_ray.grid.edits import Edits, Parameters
from opf_ray.grid.equations import flat_start
from opf_ray.grid.horizons import Horizon
from opf_ray.labeling.formulation import Constraint, formulate, pick, stack
from opf_ray.labeling.ipopt import COLD


class HorizonOptimum(NamedTuple):
    total: float  # of the steps' costs for an hour
    state: Floats
    price: Floats
    charge: Floats
    discharge: Floats


class HorizonProgram:
    def __init__(self, grid: Grid, loads: Floats, edits: Edits, horizon: Horizon) -> None:
        """`grid` may have more generators than the horizon's, after those."""
        self._grid, self._shape = grid, horizon.most_charge.shape
        parameters = edits.applied(Parameters.of(grid).defaults)
        self._steps = [edited(grid, own) for own in parameters]
        self._programs = [formulate(step.grid) for step in self._steps]
        self._loads = np.concatenate(
            [row[s.loads] for row, s in zip(loads, self._steps, strict=True)]
        )
        powers = []
        for step, program in zip(self._steps, self._programs, strict=True):
            state = ca.SX.zeros(grid.n_state)
            state[step.entries.tolist()] = program.x[: step.grid.n_state]
            powers.append(state[grid.in_state.generation])
        variables, constraints = link_rules(horizon, powers)
        x, lbx, ubx = stack([*((own.x, own.lbx, own.ubx) for own in self._programs), *variables])
        g, lbg, ubg = stack([*((own.g, own.lbg, own.ubg) for own in self._programs), *constraints])
        p, f = ca.vertcat(*(own.p for own in self._programs)), sum(own.f for own in self._programs)
        self.symbols, self._bounds = (
            {"x": x, "p": p, "f": f, "g": g},
            {"lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg},
        )

    def build(self, **options: Any) -> ca.Function:
        quiet = {
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
            "no_nlp_grad": True,
        }
        return ca.nlpsol("horizon", "ipopt", self.symbols, quiet | {"ipopt": COLD | options})

    def solve(
        self, solver: ca.Function | None = None, start: Floats | None = None
    ) -> HorizonOptimum | None:
        """From one state for all steps, or else from flat ones."""
        solver, grid = solver or self.build(), self._grid
        x0 = np.concatenate(
            [
                program.start(flat_start(step.grid) if start is None else start[step.entries])
                for step, program in zip(self._steps, self._programs, strict=True)
            ]
        )
        found = solver(
            x0=np.pad(x0, (0, len(self._bounds["lbx"]) - len(x0))), p=self._loads, **self._bounds
        )
        if not solver.stats()["success"]:
            return None
        *xs, stored = np.split(
            found["x"].full().ravel(), np.cumsum([len(own.lbx) for own in self._programs])
        )
        duals = np.split(
            found["lam_g"].full().ravel(), np.cumsum([len(own.lbg) for own in self._programs])
        )
        state, price = np.zeros((len(xs), grid.n_state)), np.zeros((len(xs), grid.n_balance))
        for k, (step, x, dual) in enumerate(zip(self._steps, xs, duals, strict=False)):
            state[k, step.entries] = x[: step.grid.n_state]
            price[k, np.r_[step.buses, grid.n_bus + step.buses]] = dual[: step.grid.n_balance]
        charge, discharge, _ = stored.reshape(self._shape[0], 3, self._shape[1]).transpose(1, 0, 2)
        return HorizonOptimum(float(found["f"]), state, price, charge, discharge)


def link_rules(horizon: Horizon, powers: list[ca.SX]) -> tuple[list[Constraint], list[Constraint]]:
    variables, constraints, stores = list[Constraint](), list[Constraint](), horizon.grid.stores
    (least, most), (into, out_of) = horizon.energy_limits, horizon.efficiencies
    held, last = (
        ca.SX(ca.DM(horizon.before.energy)),
        ca.SX(ca.DM(np.nan_to_num(horizon.before.power))),
    )
    for t, power in enumerate(powers):
        bound, now = np.flatnonzero(np.isfinite(horizon.ramp[t])), pick(power, horizon.units)
        ramp = horizon.ramp[t, bound]
        constraints.append((pick(now, bound) - pick(last, bound), -ramp, ramp))
        last = now
        if len(stores):
            charge, discharge, energy = (
                ca.SX.sym(name, len(stores)) for name in ("charge", "discharge", "energy")
            )
            variables += [
                (charge, 0.0, horizon.most_charge[t]),
                (discharge, 0.0, horizon.most_discharge[t]),
            ]
            variables.append((energy, least[t], most[t]))
            constraints.append((pick(power, stores) + charge - discharge, 0.0, 0.0))
            constraints.append(
                (energy - held - horizon.hours * (charge * into - discharge / out_of), 0.0, 0.0)
            )
            held = energy
    return variables, constraints
