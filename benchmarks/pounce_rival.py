"""The solver of the package pounce-solver, on the program and the derivatives that Ipopt gets."""

import time
from types import SimpleNamespace

import numpy as np
import pounce

from opf_ray import Grid
from opf_ray.labeling.ipopt import IpoptSolver


def measure(grid: Grid, loads: np.ndarray) -> str:
    """Each row starts from the nominal optimum."""
    ipopt = IpoptSolver(grid)
    cost, rows, slope, jacobian, hessian = (
        ipopt._cold.get_function(f"nlp_{name}") for name in ("f", "g", "grad_f", "jac_g", "hess_l")
    )
    names = {"lb": "lbx", "ub": "ubx", "cl": "lbg", "cu": "ubg"}
    bounds = {name: np.array(ipopt._bounds[ours]).ravel() for name, ours in names.items()}
    began, solved = time.perf_counter(), 0
    for row in loads:
        callbacks = SimpleNamespace(
            objective=lambda x, p=row: float(cost(x, p)),
            gradient=lambda x, p=row: slope(x, p)[1].full().ravel(),
            constraints=lambda x, p=row: rows(x, p).full().ravel(),
            jacobian=lambda x, p=row: np.array(jacobian(x, p)[1].nonzeros()),
            hessian=lambda x, y, weight, p=row: np.array(hessian(x, p, weight, y).nonzeros()),
            jacobianstructure=lambda: tuple(map(np.array, jacobian.sparsity_out(1).get_triplet())),
            hessianstructure=lambda: tuple(
                map(np.array, hessian.sparsity_out(0).get_triplet()[::-1])
            ),
        )
        problem = pounce.Problem(len(bounds["lb"]), len(bounds["cl"]), callbacks, **bounds)
        for option in (("print_level", 0), ("tol", 1e-7), ("max_iter", 200)):
            problem.add_option(*option)
        solved += problem.solve(ipopt._nominal["x"])[1]["status"] == 0
    each = (time.perf_counter() - began) / len(loads)
    return f"{1e3 * each:,.1f} ms; {solved} of {len(loads)} rows solved"
