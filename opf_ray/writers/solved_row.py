"""One scenario with its answer, as the writers of grids take it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from opf_ray.common.arrays import Complexes, Floats
from opf_ray.grid import Grid
from opf_ray.grid.edits import Parameters
from opf_ray.grid.relief import demand_buses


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

    @cached_property
    def voltage_factor(self) -> Complexes:
        """What each bus's P (real) and Q (imaginary) demands draw, over that at 1 p.u."""
        return np.array([1, 1j]) @ self.grid.dependence.factor(
            self.state[: self.grid.n_bus]
        ).reshape(2, -1)

    def at_one_pu(self, power: Any, bus: Any) -> Any:
        """The demand that draws this power at the solved voltage."""
        factor = self.voltage_factor[bus]
        return power.real / factor.real + 1j * power.imag / factor.imag

    @property
    def served(self) -> Complexes:
        """Each demand less what was shed, at 1 p.u."""
        return self.demand - self.at_one_pu(self.demand * self.lost, demand_buses(self.grid))

    @property
    def generation(self) -> Complexes:
        return np.array([1, 1j]) @ self.state[self.grid.in_state.generation].reshape(2, -1)
