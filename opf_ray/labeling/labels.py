"""Exact optima of a batch of scenarios."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.grid import Grid

GIVES_WAY = 2e-6  # p.u.; less is what the solver's tolerance leaves
TOTALS = 3  # the first columns of `Labels.relief`


class Optimum(NamedTuple):
    state: Floats
    price: Floats  # of [P, Q] at each bus, per hour and p.u.
    multiplier: Floats  # of each inequality, likewise; negative for a lower limit


@dataclass(frozen=True, eq=False)
class Labels:
    """One row per scenario, per unit. Where there is no solution, the numbers are NaN.

    Labels of format 1 and from CSV files have no multipliers; their prices of Q are NaN.
    """

    loads: Floats
    state: Floats
    price: Floats
    multiplier: sparse.csr_array  # few limits bind
    cost: Floats
    violation: Floats  # summed over the constraints
    worst: Floats  # the largest single violation
    to_ipopt: Mask  # rows that the chosen solver could not settle
    relief: Floats  # of a soft task: the penalty, P shed, P spilled, and P lost of each load
    findings: NDArray[np.object_]  # of a secure task: see `security.findings`

    @classmethod
    def unsolved(cls, grid: Grid, loads: Floats) -> "Labels":
        count = len(loads)
        return cls(
            np.array(loads),
            np.full((count, grid.n_state), np.nan),
            np.full((count, grid.n_balance), np.nan),
            sparse.csr_array((count, grid.n_limit)),
            *np.full((3, count), np.nan),
            to_ipopt=np.zeros(count, bool),
            **cls.no_findings(grid, count),
        )  # type: ignore[misc]

    @staticmethod
    def no_findings(grid: Grid, count: int) -> dict[str, Any]:
        width = (TOTALS + len(grid.loads.bus)) * grid.task.is_soft
        return {"relief": np.full((count, width), np.nan), "findings": np.empty(count, object)}

    @classmethod
    def join(cls, parts: Sequence["Labels"]) -> "Labels":
        def joined(name: str) -> Any:
            values = [getattr(part, name) for part in parts]
            return sparse.vstack(values, "csr") if name == "multiplier" else np.concatenate(values)

        return parts[0] if len(parts) == 1 else cls(*(joined(field.name) for field in fields(cls)))

    def __len__(self) -> int:
        return len(self.loads)

    def __getitem__(self, rows: slice | Indices | Mask) -> "Labels":
        return Labels(*(getattr(self, field.name)[rows] for field in fields(self)))

    def extend(self, more: "Labels") -> "Labels":
        return Labels.join([self, more])

    @property
    def lacks_duals(self) -> Mask:
        return self.is_solved & np.isnan(self.price[:, -1])

    @property
    def is_solved(self) -> Mask:
        return ~np.isnan(self.cost)

    @property
    def gave_way(self) -> Mask:
        """A soft limit did."""
        return (self.worst > GIVES_WAY) & bool(self.relief.shape[1])

    @property
    def penalty(self) -> Floats:
        return self.relief[:, :1].sum(1)

    def solved(self) -> "Labels":
        return self if self.is_solved.all() else self[self.is_solved]
