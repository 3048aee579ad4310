"""The fixed Jacobian with which the completion head solves its power flow."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from opf_ray.common.errors import InputError
from opf_ray.grid import Grid
from opf_ray.grid.equations import balance_jacobian
from opf_ray.inference.model import Layout

MAX_STEPS = 40
RESIDUAL = 1e-6  # p.u.; the steps end when no bus is further out of balance
DIVERGED = 1e3


def fixed_jacobian(grid: Grid, layout: Layout) -> tuple[sparse.csr_array, SuperLU]:
    """d(equations) / d(state) at the base state, and the factors of its unknowns' columns."""
    jacobian = balance_jacobian(grid, layout.base)[layout.equations]
    square = jacobian[:, layout.unknown].tocsc()
    try:
        factors = splu(square, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.05)
    except (RuntimeError, ValueError):
        factors = None
    if factors is None or not np.isfinite(factors.U.data).all():
        raise InputError(
            "the completion head needs a generator with free P and one with free Q in every "
            "island, and a power flow that is not singular; use --head voltage --ascent voltage"
        )
    return jacobian, factors
