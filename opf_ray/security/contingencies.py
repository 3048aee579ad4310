"""A list of outages, in a grid's numbering."""

from collections.abc import Sequence

import numpy as np

from opf_ray.common.arrays import Indices
from opf_ray.grid import Grid
from opf_ray.grid.inputs import fixed_stores
from opf_ray.grid.variations import dc_line_names, pairs
from opf_ray.security.options import Emergency, Outage

Pairs = tuple[Indices, Indices]  # outages, ascending, and an element of each


class Contingencies:
    def __init__(
        self, grid: Grid, outages: Sequence[Outage], emergency: Emergency, given: Grid | None = None
    ) -> None:
        """`given` is the user's grid, where `grid` is its larger problem with soft limits."""
        self.given = given or grid
        self.grid, self.outages, self.emergency = grid, tuple(outages), emergency
        owner = np.array([k for k, outage in enumerate(outages) for _ in outage.elements], np.intp)
        elements = [name for outage in outages for name in outage.elements]

        self.is_modelled = np.array([bool(outage.elements) for outage in outages], bool)

        def among(names: Sequence[str]) -> Pairs:
            at, found = pairs(elements, names)
            return owner[at], found

        self.branches = among(grid.branch_ids)
        self.loads = among(grid.names.loads)
        self.shunts = among(grid.shunts.names)
        stores = set(fixed_stores(grid))
        self.stores = among([name * (name in stores) for name in grid.spare_loads.names])
        outage, bus = among(grid.names.buses)
        self.buses = outage, grid.names.bus_index[bus]
        # A DC line goes by its sending end, which takes the other along.
        units = list(grid.names.generators)
        for end, name in zip(grid.links.source, dc_line_names(grid), strict=True):
            units[end] = name
        self.units = among(units)

    def __len__(self) -> int:
        return len(self.outages)
