"""AC OPF by PIPS, the interior-point solver under pandapower's `runopp`.

PIPS gets the same program as Ipopt. pandapower's own formulation is several times slower, and it
mishandles apparent-power limits and reactive costs.
"""

import warnings

import casadi as ca
import numpy as np
from pandapower.pypower.pips import pips
from scipy import sparse

from opf_ray.common.arrays import Floats
from opf_ray.grid import Grid
from opf_ray.grid.equations import flat_start
from opf_ray.labeling.formulation import formulate, pick, read_optimum
from opf_ray.labeling.labels import Optimum

OPTIONS = {"feastol": 1e-9, "max_it": 40}
# The other tolerances are absolute and suit marginal costs of about this much per p.u.
TYPICAL_MARGINAL_COST = 0.4


class PipsSolver:
    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._program = program = formulate(grid)
        self._flat = program.start(flat_start(grid))
        costs = grid.costs
        marginal = np.abs(np.r_[costs.polynomial[:, 1:].sum(1), costs.line_slope]).max()
        self._cost_scale = TYPICAL_MARGINAL_COST / marginal if marginal else 1.0

        # PIPS wants g(x) = 0 and h(x) <= 0.
        equal = program.lbg == program.ubg
        capped, floored = (~equal & np.isfinite(bound) for bound in (program.ubg, program.lbg))
        self._rows = equal, capped, floored
        over, under = program.g - program.ubg, program.lbg - program.g
        g = pick(over, np.flatnonzero(equal))
        h = ca.vertcat(pick(over, np.flatnonzero(capped)), pick(under, np.flatnonzero(floored)))
        h = h if h.numel() else ca.SX(-1)  # it crashes when there is no inequality
        x, f = program.x, self._cost_scale * program.f
        lam, mu = ca.SX.sym("lam", g.numel()), ca.SX.sym("mu", h.numel())
        hessian = ca.hessian(f + ca.dot(lam, g) + ca.dot(mu, h), x)[0]
        derivatives = [ca.jacobian(h, x).T, ca.jacobian(g, x).T]
        self._cost = ca.Function("cost", [x], [f, ca.gradient(f, x)])
        self._constraints = ca.Function("constraints", [x, program.p], [h, g, *derivatives])
        self._hessian = ca.Function("hessian", [x, lam, mu], [hessian])

    def solve(self, loads: Floats) -> Optimum | None:
        def cost(x: Floats) -> tuple[float, Floats]:
            value, gradient = self._cost(x)
            return float(value), gradient.full().ravel()

        def constraints(x: Floats) -> tuple[Floats, Floats, sparse.csc_matrix, sparse.csc_matrix]:
            h, g, dh, dg = self._constraints(x, loads)
            return h.full().ravel(), g.full().ravel(), dh.sparse(), dg.sparse()

        def hessian(x: Floats, duals: dict[str, Floats], _: float) -> sparse.csc_matrix:
            return self._hessian(x, duals["eqnonlin"], duals["ineqnonlin"]).sparse()

        box = {"xmin": self._program.lbx, "xmax": self._program.ubx}
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            try:
                found = pips(
                    cost, self._flat, gh_fcn=constraints, hess_fcn=hessian, opt=dict(OPTIONS), **box
                )
            except (ArithmeticError, ValueError, RuntimeError):  # a singular or non-finite step
                return None
        if found["eflag"] <= 0:
            return None
        duals, (equal, capped, floored) = found["lmbda"], self._rows
        of_constraints = np.zeros(len(self._program.lbg))
        of_constraints[equal] = duals["eqnonlin"]
        above, below = np.split(duals["ineqnonlin"][: capped.sum() + floored.sum()], [capped.sum()])
        of_constraints[capped] += above
        of_constraints[floored] -= below
        scaled = ((duals["upper"] - duals["lower"]), of_constraints)
        return read_optimum(self._grid, found["x"], *(part / self._cost_scale for part in scaled))
