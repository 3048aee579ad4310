"""Where each quantity lies in a state."""

from typing import NamedTuple

from opf_ray.common.arrays import Indices


class StateLayout(NamedTuple):
    """A state is [vm, va, pg, qg]: two numbers for each bus, then two for each generator."""

    vm: slice
    va: slice
    pg: slice
    qg: slice
    voltages: slice  # vm and va
    generation: slice  # pg and qg

    @classmethod
    def of(cls, buses: int, generators: int) -> "StateLayout":
        first_pg = 2 * buses
        first_qg = first_pg + generators
        size = first_qg + generators
        return cls(
            vm=slice(0, buses),
            va=slice(buses, first_pg),
            pg=slice(first_pg, first_qg),
            qg=slice(first_qg, size),
            voltages=slice(0, first_pg),
            generation=slice(first_pg, size),
        )

    @property
    def size(self) -> int:
        return self.generation.stop

    def of_generation(self, entries: Indices) -> Indices:
        """The places of some entries of [pg, qg]."""
        return self.generation.start + entries
