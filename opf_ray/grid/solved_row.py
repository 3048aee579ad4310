"""One scenario with its answer, as the writers of grids take it."""

from dataclasses import dataclass

import numpy as np

from opf_ray.common.arrays import Complexes, Floats
from opf_ray.grid.edits import Parameters
from opf_ray.grid.model import Grid


@dataclass(frozen=True, eq=False)
class SolvedRow:
    grid: Grid
    inputs: Floats  # p.u.
    parameters: Floats
    state: Floats
    demand: Complexes  # of each of `relief.demand_buses`
    lost: Floats  # the share that was shed of each

    def part(self, name: str) -> Floats:
        return self.parameters[getattr(Parameters.of(self.grid), name)]

    @property
    def generation(self) -> Complexes:
        return np.array([1, 1j]) @ self.state[2 * self.grid.n_bus :].reshape(2, -1)
