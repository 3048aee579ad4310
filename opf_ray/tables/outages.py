"""Turns each scenario into several: intact, and then under each outage of a list."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from opf_ray.common.arrays import Indices
from opf_ray.grid import Grid
from opf_ray.grid.inputs import outage_elements, varying
from opf_ray.grid.variations import IN_SERVICE
from opf_ray.inference.answering import Intact
from opf_ray.tables.outage_lists import read_outages
from opf_ray.tables.scenarios import Scenarios


class Outages:
    def __init__(self, grid: Grid, source: Any) -> None:
        """`source` is what `read_outages` takes. An element that is never in service stays out."""
        known = set(outage_elements(grid, "all"))
        self.listed = [
            outage._replace(elements=tuple(name for name in outage.elements if name in known))
            for outage in read_outages(grid, source)
        ]
        statuses = [f"{name}_{IN_SERVICE}" for outage in self.listed for name in outage.elements]
        self.grid = varying(grid, statuses)
        entry = {name: k for k, name in enumerate(self.grid.varied, len(grid.loads.nominal))}
        starts = np.cumsum([0, 0, *(len(outage.elements) for outage in self.listed)])
        self._opened = sparse.csr_array(
            (np.ones(len(statuses)), np.array([entry[name] for name in statuses], np.intp), starts),
            (self.per_row, self.grid.n_input),
        )
        self._names = pa.array(["", *(outage.name for outage in self.listed)], pa.string())

    @property
    def per_row(self) -> int:
        return 1 + len(self.listed)

    def expand(self, scenarios: Scenarios, wanted: Indices | None = None) -> Scenarios:
        """`wanted` picks some of the rows that this makes."""
        wanted = np.arange(len(scenarios) * self.per_row) if wanted is None else wanted
        rows, outage = np.divmod(wanted, self.per_row)
        repeated, grid = scenarios.take(rows), self.grid
        inputs = np.tile(grid.nominal * grid.input_unit, (len(rows), 1))
        inputs[:, : scenarios.grid.n_input] = repeated.inputs
        first, scenario = np.unique(rows, return_index=True, return_inverse=True)[1:]
        intact = Intact(inputs[first] / grid.input_unit, np.where(outage > 0, scenario, -1))
        inputs[self._opened[outage].nonzero()] = 0
        return replace(
            repeated, grid=grid, inputs=inputs, outage=self._names.take(outage), intact=intact
        )
