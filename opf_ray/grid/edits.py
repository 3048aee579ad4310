"""What a scenario may change of its grid, beside the loads."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.grid.model import Grid


@dataclass(frozen=True)
class Parameters:
    """Where each number lies in the one vector that edits refer to."""

    lower: Indices  # of [pg, qg]; equal bounds fix an entry
    upper: Indices
    cost_scale: Indices  # of [pg, qg]
    admittance_scale: Indices  # of each branch; 0 is an outage
    rate: Indices
    reference_angle: Indices  # of each bus; NaN where the angle is free
    energised: Indices  # 0 drops a bus's limits; no power reaches it
    vm_min: Indices
    vm_max: Indices
    defaults: Floats

    @classmethod
    def of(cls, grid: Grid) -> "Parameters":
        generators, branches = grid.generators, grid.branches
        parts = [
            generators.lower,
            generators.upper,
            np.ones(2 * grid.n_gen),
            np.ones(len(branches.rate)),
            branches.rate,
            grid.buses.reference_angle,
            np.ones(grid.n_bus),
            grid.buses.vm_min,
            grid.buses.vm_max,
        ]
        ends = np.cumsum([len(part) for part in parts])
        return cls(*np.split(np.arange(ends[-1]), ends[:-1]), np.concatenate(parts))  # type: ignore[call-arg]


class Edits(NamedTuple):
    """Row k sets the parameters `place[start[k] : start[k + 1]]` to those entries of `value`."""

    start: Indices
    place: Indices
    value: Floats

    @classmethod
    def none(cls, rows: int) -> "Edits":
        return cls(np.zeros(rows + 1, np.intp), np.zeros(0, np.intp), np.zeros(0))

    @classmethod
    def of(cls, rows: int, parts: Sequence[tuple[Indices, Indices, Floats]]) -> "Edits":
        """From (rows, places, values). Where two set the same parameter, the later one wins."""
        if not parts:
            return cls.none(rows)
        row, place, value = (np.concatenate(part) for part in zip(*parts, strict=True))
        order = np.argsort(row, kind="stable")
        start = np.searchsorted(row[order], np.arange(rows + 1))
        return cls(start, place[order].astype(np.intp), value[order].astype(float))

    @classmethod
    def of_inputs(cls, grid: Grid, inputs: Floats) -> "Edits":
        """What the inputs after the loads make of each row's grid."""
        if not grid.varied:
            return cls.none(len(inputs))
        return cls.of(len(inputs), grid.variations.changes(inputs[:, len(grid.loads.nominal) :]))

    def of_rows(self, rows: Indices) -> "Edits":
        if not len(self.place):
            return Edits.none(len(rows))
        counts = self.start[rows + 1] - self.start[rows]
        start = np.r_[0, np.cumsum(counts)]
        kept = np.repeat(self.start[rows] - start[:-1], counts) + np.arange(start[-1])
        return Edits(start, self.place[kept], self.value[kept])

    def applied(self, defaults: Floats) -> Floats:
        """[rows, parameters]."""
        values = np.tile(defaults, (len(self.start) - 1, 1))
        values[np.repeat(np.arange(len(values)), np.diff(self.start)), self.place] = self.value
        return values
