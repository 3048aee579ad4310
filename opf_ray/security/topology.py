"""The branches that each outage opens in one row's grid, and the buses that it leaves dead."""

from functools import cached_property

import numpy as np
from scipy import sparse

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.grid.model import islands
from opf_ray.security.contingencies import Contingencies, Pairs
from opf_ray.security.splitting import count_islands


class Topology:
    def __init__(self, listed: Contingencies, closed: Mask, circuits: Floats) -> None:
        self.listed, self.closed = listed, closed
        self._grid = grid = listed.grid
        self._ends = np.stack([grid.branches.source, grid.branches.target])
        self._is_named = np.zeros(grid.n_bus, bool)
        self._is_named[grid.names.bus_index[np.char.startswith(grid.names.buses, "bus")]] = True
        self.island = islands(grid.n_bus, *self._ends[:, closed])

        outage, branch = listed.branches
        is_whole, is_partial = (closed & kind for kind in (circuits <= 1, circuits > 1))
        self.thinned = outage[is_partial[branch]], branch[is_partial[branch]]
        whole = outage[is_whole[branch]], branch[is_whole[branch]]
        self.opened = joined(whole, self.branches_at(listed.buses))

    def branches_at(self, buses: Pairs) -> Pairs:
        """The closed ones, for each outage."""
        branch = np.tile(np.flatnonzero(self.closed), 2)
        shape = self._grid.n_bus, len(self.closed)
        incidence = _matrix((self._ends[:, self.closed].ravel(), branch), shape)
        return _pairs(_matrix(buses, (len(self.listed), self._grid.n_bus)) @ incidence)

    @cached_property
    def _isolated(self) -> Pairs:
        """The buses that an outage names, and the inner nodes that go too, such as a star point."""
        count, (outage, branch) = self._grid.n_bus, self.opened
        degree = np.bincount(self._ends[:, self.closed].ravel(), minlength=count)
        degree[self._is_named] = -1
        keys, opened = np.unique(outage * count + self._ends[:, branch], return_counts=True)
        inner = np.divmod(keys[opened == degree[keys % count]], count)
        return joined(inner, self.listed.buses)

    @cached_property
    def splits(self) -> Mask:
        count, (outage, branch) = len(self.listed), self.opened
        start = np.searchsorted(outage, np.arange(count + 2))
        found = np.zeros(count + 1, np.intp)  # the last is of the intact grid
        scratch = np.zeros(self._grid.n_bus, np.intp)
        source, target = self._ends.copy()
        count_islands(source, target, self.closed.copy(), start, branch, scratch, found)
        # A bus that was an island by itself makes no further one.
        outage, bus = self._isolated
        was_joined = np.bincount(self.island)[self.island[bus]] > 1
        return found[:-1] - np.bincount(outage[was_joined], minlength=count) > found[-1]

    @cached_property
    def _parts(self) -> list[tuple[int, list[Indices]]]:
        """For each island that an outage splits: the outage, and the buses of each part."""
        found = []
        for outage in np.flatnonzero(self.splits).tolist():
            closed = self.closed.copy()
            opened = self.opened[1][self.opened[0] == outage]
            closed[opened] = False
            part = islands(self._grid.n_bus, *self._ends[:, closed])
            part[self._isolated[1][self._isolated[0] == outage]] = -1
            for island in np.unique(self.island[self._ends[0, opened]]):
                numbers = np.unique(part[(self.island == island) & (part >= 0)])
                if len(numbers) > 1:
                    parts = (np.flatnonzero(part == k) for k in numbers)
                    # Without load, the largest part stays.
                    found.append((outage, sorted(parts, key=len, reverse=True)))
        return found

    def judged_parts(self, load: Floats) -> tuple[int, ...]:
        """Of each island that splits, the part with the most of this load at each bus."""
        total, found = np.bincount(self.island, load), []
        for _, (largest, *others) in self._parts:
            sums = [load[buses].sum() for buses in others]
            rest = total[self.island[largest[0]]] - sum(sums)
            # Cheap first: `rest` also has the load of a bus that the outage names.
            may_lose = max(sums) > rest or len(self.listed.buses[0]) > 0
            is_outweighed = may_lose and max(sums) > load[largest].sum()
            found.append(1 + int(np.argmax(sums)) if is_outweighed else 0)
        return tuple(found)

    def dead_buses(self, judged: tuple[int, ...]) -> Pairs:
        """Given the choice of `judged_parts`."""
        lost = [
            (np.full(len(buses), outage), buses)
            for (outage, parts), kept in zip(self._parts if judged else (), judged, strict=True)
            for buses in parts[:kept] + parts[kept + 1 :]
        ]
        return joined(self._isolated, *lost)


def joined(*parts: Pairs) -> Pairs:
    """Sorted, and each pair once."""
    outage, element = np.unique(np.hstack([np.stack(part) for part in parts]), axis=1)
    return outage.astype(np.intp), element.astype(np.intp)


def _matrix(pairs: Pairs, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(pairs[0])), pairs), shape)


def _pairs(matrix: sparse.csr_array) -> Pairs:
    return joined(matrix.nonzero())
