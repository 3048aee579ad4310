"""Where each quantity lies in a state."""

from typing import NamedTuple

from opf_ray.common.arrays import Indices


class StateLayout(NamedTuple):
    """A state is [vm, va, pg, qg], and then any further entries: see `further`."""

    vm: slice
    va: slice
    pg: slice
    qg: slice
    voltages: slice  # vm and va
    generation: slice  # pg and qg
    further: slice
    supply: slice  # all but the voltages: each such entry feeds one equation

    @classmethod
    def of(cls, buses: int, generators: int, further: int = 0) -> "StateLayout":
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
            further=slice(size, size + further),
            supply=slice(first_pg, size + further),
        )

    @property
    def size(self) -> int:
        return self.further.stop

    def of_generation(self, entries: Indices) -> Indices:
        """The places of some entries of [pg, qg]."""
        return self.generation.start + entries
