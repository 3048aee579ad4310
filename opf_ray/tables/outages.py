"""Turns each scenario into several: intact, and then under each outage of a list."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from opf_ray.common.arrays import Indices
from opf_ray.grid import Grid
from opf_ray.grid.changes import drop_lost_loads
from opf_ray.grid.inputs import varying
from opf_ray.grid.outages import every_element, outage_columns, outage_entries
from opf_ray.inference.answering import Intact
from opf_ray.tables.outage_lists import read_outages
from opf_ray.tables.scenarios import Scenarios


class Outages:
    def __init__(self, grid: Grid, source: Any) -> None:
        """`source` is what `read_outages` takes. An element that is never in service stays out."""
        known = set(every_element(grid))
        self.listed = [
            outage._replace(elements=tuple(name for name in outage.elements if name in known))
            for outage in read_outages(grid, source)
            if outage.elements
        ]
        elements = [name for outage in self.listed for name in outage.elements]
        self.grid = varying(grid, outage_columns(grid, elements))
        entries = np.array(outage_entries(self.grid, elements), np.intp)
        starts = np.cumsum([0, 0, *(len(outage.elements) for outage in self.listed)])
        self._opened = sparse.csr_array(
            (np.ones(len(entries)), entries, starts), (self.per_row, self.grid.n_input)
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
        given = scenarios.grid  # a store that may fail comes between its loads and its other inputs
        further = len(grid.loads.nominal) + np.arange(len(given.varied))
        inputs[:, np.r_[: len(given.loads.nominal), further]] = repeated.inputs
        first, scenario = np.unique(rows, return_index=True, return_inverse=True)[1:]
        intact = Intact(inputs[first] / grid.input_unit, np.where(outage > 0, scenario, -1))
        opened = self._opened[outage].nonzero()
        inputs[opened] = (inputs[opened] - 1).clip(0)
        drop_lost_loads(grid, inputs)
        return replace(
            repeated, grid=grid, inputs=inputs, outage=self._names.take(outage), intact=intact
        )
