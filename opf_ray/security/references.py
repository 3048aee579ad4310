"""Whether the generators at a reference bus stay within their limits, which do not hold them."""

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.grid.equations import scatter
from opf_ray.security.losses import Losses
from opf_ray.security.model import UNLIMITED, OutageModel


class References:
    """Tables have a row for each of `OutageModel.tripping`, and a last for all other outages."""

    def __init__(
        self, model: OutageModel, losses: Losses, intact: Indices, after: list[Indices]
    ) -> None:
        """`after` has the reference buses for each of `tripping`."""
        grid, each = model.grid, [*after, intact]
        self.buses = np.unique(np.concatenate(each))
        self._row = np.full(len(model.listed), -1)
        self._row[model.tripping] = np.arange(len(after))
        is_reference = np.array([np.isin(self.buses, buses) for buses in each])
        at_buses = scatter(grid.generators.bus, grid.n_bus)[self.buses]
        self._forming = at_buses.multiply(model.forms).tocsr()
        left = np.vstack([~losses.units, np.ones(grid.n_gen, bool)])

        def summed(limits: Floats, unjudged: float) -> Floats:
            """[P, Q] of each reference in turn."""
            p, q = limits.clip(-UNLIMITED, UNLIMITED) * [model.forms, model.regulates]
            sums = np.stack([(at_buses @ (left * part).T).T for part in (p, q)], -1)
            return np.where(is_reference[..., None], sums, unjudged).reshape(len(left), -1)

        self._least, self._most = summed(model.lower, -np.inf), summed(model.upper, np.inf)

    def are_overrun(
        self, outages: Indices, power: Floats, taken_up: Floats, tolerance: float
    ) -> bool:
        """`power` is each generator's P in each row, and `taken_up` the power flows' own."""
        rows, total = self._row[outages], taken_up.copy()
        total[:, ::2] += (self._forming @ power.T).T[rows]
        beyond = np.maximum(total - self._most[rows], self._least[rows] - total)
        return bool((beyond > tolerance).any())
