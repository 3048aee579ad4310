"""AC OPF by Ipopt through casadi: built once, with the loads as parameters."""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.grid import Grid
from opf_ray.grid.equations import flat_start
from opf_ray.labeling.formulation import formulate, read_optimum
from opf_ray.labeling.labels import Optimum

INFEASIBLE = "Infeasible_Problem_Detected"
COLD = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-8,
    "constr_viol_tol": 1e-7,
    "acceptable_constr_viol_tol": 1e-7,
    "bound_relax_factor": 0.0,
    "max_iter": 1000,
}
QUICK_FACTORS = {
    "min_refinement_steps": 0,
    "fast_step_computation": "yes",
    "mumps_pivot_order": 0,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_mem_percent": 100,
}
# Most loads that get here have no solution, and the time goes into finding that out.
RETRY = COLD | {"max_iter": 150, "expect_infeasible_problem": "yes"}
# A start well off the bounds lets other limits bind than at nominal load.
WARM = {
    **COLD,
    **QUICK_FACTORS,
    "tol": 1e-7,
    "max_iter": 70,
    "expect_infeasible_problem": "yes",
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 0.03,
    "warm_start_bound_frac": 0.03,
    "warm_start_slack_bound_push": 0.03,
    "warm_start_slack_bound_frac": 0.03,
    "warm_start_mult_bound_push": 0.03,
    "mu_strategy": "adaptive",
    "mu_oracle": "probing",
}
# Mehrotra's corrector saves a quarter of the steps, but is lost where there is no solution.
EAGER = WARM | {"mehrotra_algorithm": "yes", "max_iter": 15}
PROBES = (1.1, 0.9)  # multiples of nominal load


class IpoptSolver:
    """Every solve starts from the nominal optimum, so no label depends on the one before."""

    def __init__(self, grid: Grid, *, solves_nominal: bool = True) -> None:
        self._grid = grid
        self._program = formulate(grid)
        self._bounds = self._program.bounds
        self._flat = self._program.start(flat_start(grid))
        self._cold = self._build(COLD)
        self._nominal = (
            self._run(self._cold, grid.nominal, x0=self._flat) if solves_nominal else None
        )

    def solve(self, loads: Floats) -> Optimum | None:
        if np.array_equal(loads, self._grid.nominal):
            return self._optimum(self._nominal)
        found = None
        if self._nominal is not None:
            x0 = self._nominal["x"]
            if self._eager is not None and (found := self._run_warm(self._eager, loads, x0)):
                return self._optimum(found)
            found = self._run_warm(self._warm, loads, x0)
            # A flat start overturned this verdict for none of 333 loads on eight public grids,
            # and would double their cost.
            if self._warm.stats()["return_status"] == INFEASIBLE:
                return None
        return self._optimum(found or self._run(self._retry, loads, x0=self._flat))

    @cached_property
    def _eager(self) -> ca.Function | None:
        """None on a grid where it would often be a wasted try."""
        assert self._nominal is not None
        solver, nominal = self._build(EAGER, like=self._cold), self._grid.nominal
        probes = (self._run_warm(solver, scale * nominal, self._nominal["x"]) for scale in PROBES)
        return solver if all(probes) else None

    @cached_property
    def _warm(self) -> ca.Function:
        return self._build(WARM, like=self._cold)

    @cached_property
    def _retry(self) -> ca.Function:
        return self._build(RETRY, like=self._cold)

    def _build(self, ipopt: dict[str, Any], like: ca.Function | None = None) -> ca.Function:
        options = {"ipopt": ipopt, "print_time": False, "show_eval_warnings": False}
        options |= {"calc_lam_p": False, "no_nlp_grad": True, "inputs_check": False}
        if like is not None:  # the derivatives are most of the time that a build takes
            options["jac_g"] = like.get_function("nlp_jac_g")
            options["hess_lag"] = like.get_function("nlp_hess_l")
        return ca.nlpsol("opf", "ipopt", self._program.symbols, options)

    def _run_warm(self, solver: ca.Function, loads: Floats, x0: Floats) -> dict[str, Floats] | None:
        assert self._nominal is not None
        duals = {"lam_x0": self._nominal["lam_x"], "lam_g0": self._nominal["lam_g"]}
        return self._run(solver, loads, x0=x0, **duals)

    def _run(self, solver: ca.Function, loads: Floats, **start: Floats) -> dict[str, Floats] | None:
        found = solver(p=loads, **start, **self._bounds)
        if not solver.stats()["success"]:
            return None
        return {key: found[key].full().ravel() for key in ("x", "lam_x", "lam_g")}

    def _optimum(self, found: dict[str, Floats] | None) -> Optimum | None:
        if found is None:
            return None
        return read_optimum(self._grid, found["x"], found["lam_x"], found["lam_g"])
