"""How fast generators may move, where one share stands for all."""

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.grid.model import GridFields


def ramps_by_share(grid: GridFields, share: float) -> Floats:
    """Of the range in the grid's file. Loads, stores and DC lines have none."""
    lower, upper = grid.generators.lower[: grid.n_gen], grid.generators.upper[: grid.n_gen]
    is_plant = (grid.names.generator_sign > 0) & (upper > 0) & (lower < upper)
    ramps = np.full(grid.n_gen, np.inf)
    ramps[is_plant] = np.nan_to_num(share * (upper - lower)[is_plant], nan=np.inf, posinf=np.inf)
    return ramps
