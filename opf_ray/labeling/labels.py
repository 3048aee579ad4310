"""Exact optima of a batch of scenarios."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.grid import Grid


class Optimum(NamedTuple):
    state: Floats
    price: Floats  # of active power at each bus, per hour and p.u.


@dataclass(frozen=True, eq=False)
class Labels:
    """One row per scenario, per unit. All but the loads are NaN where no solver converged."""

    loads: Floats
    state: Floats
    price: Floats
    cost: Floats
    violation: Floats  # summed over the constraints
    worst: Floats  # the largest single violation

    @classmethod
    def unsolved(cls, grid: Grid, loads: Floats) -> "Labels":
        shapes = [(grid.n_state,), (grid.n_bus,), (), (), ()]
        return cls(np.array(loads), *(np.full((len(loads), *shape), np.nan) for shape in shapes))

    @classmethod
    def join(cls, parts: Sequence["Labels"]) -> "Labels":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def __len__(self) -> int:
        return len(self.loads)

    def __getitem__(self, rows: slice | Indices | Mask) -> "Labels":
        return Labels(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def is_solved(self) -> Mask:
        return ~np.isnan(self.cost)

    def solved(self) -> "Labels":
        return self[self.is_solved]
