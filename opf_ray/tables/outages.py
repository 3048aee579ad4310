"""Turns each scenario into several: intact, and then under each single outage."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from opf_ray.common.arrays import Indices
from opf_ray.common.errors import InputError
from opf_ray.grid import Grid
from opf_ray.grid.variations import IN_SERVICE, outage_elements, varying
from opf_ray.tables.scenarios import Scenarios


class Outages:
    def __init__(self, grid: Grid, kind: str) -> None:
        if kind not in ("branches", "generators", "all"):
            raise InputError(f"outages is 'branches', 'generators' or 'all', not {kind!r}")
        self.elements = outage_elements(grid, kind)
        statuses = [f"{element}_{IN_SERVICE}" for element in self.elements]
        self.grid = varying(grid, statuses)
        entry = {name: k for k, name in enumerate(self.grid.varied, len(grid.loads.nominal))}
        self._entries = np.array([entry[name] for name in statuses], np.intp)
        self._names = pa.array(["", *self.elements], pa.string())

    @property
    def per_row(self) -> int:
        return 1 + len(self.elements)

    def expand(self, scenarios: Scenarios, wanted: Indices | None = None) -> Scenarios:
        """`wanted` picks some of the rows that this makes."""
        wanted = np.arange(len(scenarios) * self.per_row) if wanted is None else wanted
        rows, outage = np.divmod(wanted, self.per_row)
        repeated, grid = scenarios.take(rows), self.grid
        inputs = np.tile(grid.nominal * grid.input_unit, (len(rows), 1))
        inputs[:, : scenarios.grid.n_input] = repeated.inputs
        inputs[np.flatnonzero(outage), self._entries[outage[outage > 0] - 1]] = 0
        return replace(repeated, grid=grid, inputs=inputs, outage=self._names.take(outage))
