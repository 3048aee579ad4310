"""Turns each scenario into several: intact, and then under each outage of a list."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from opf_ray.common.arrays import Floats, Indices
from opf_ray.grid import Grid
from opf_ray.grid.changes import RowValues, drop_lost_loads
from opf_ray.grid.inputs import switchable_branches, varying
from opf_ray.grid.outages import every_element, outage_columns, outage_entries
from opf_ray.grid.variations import MAX_VM, MIN_VM, OF_BUSES, RATE_SCALE
from opf_ray.pipeline.answering import Intact
from opf_ray.security.options import Emergency
from opf_ray.tables.reading.outage_lists import read_outages
from opf_ray.tables.reading.scenarios import Scenarios


class Outages:
    def __init__(self, grid: Grid, source: Any, emergency: Emergency | None = None) -> None:
        """`source` is what `read_outages` takes. An element that is never in service stays out.

        The `emergency` limits hold in the rows that have an outage.
        """
        self._emergency = emergency = emergency or Emergency()
        known = set(every_element(grid))
        self.listed = [
            outage._replace(elements=tuple(name for name in outage.elements if name in known))
            for outage in read_outages(grid, source)
            if outage.elements
        ]
        elements = [name for outage in self.listed for name in outage.elements]
        self.grid = varying(
            grid, [*outage_columns(grid, elements), *_limit_columns(grid, emergency)]
        )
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
        if self._emergency != Emergency():
            inputs[outage > 0] = self._with_emergency_limits(inputs[outage > 0])
        if (timeline := repeated.timeline) is not None:  # an outage lasts throughout a chain
            repeated = replace(
                repeated, timeline=timeline._replace(chain=timeline.chain * self.per_row + outage)
            )
        return replace(
            repeated, grid=grid, inputs=inputs, outage=self._names.take(outage), intact=intact
        )

    def _with_emergency_limits(self, inputs: Floats) -> Floats:
        """A voltage that is held stays so."""
        variations, emergency = self.grid.variations, self._emergency
        further = inputs[:, len(self.grid.loads.nominal) :]
        lowest, highest = RowValues(self.grid, inputs / self.grid.input_unit).bands
        further[:, variations.kind == RATE_SCALE] *= emergency.rating or 1
        for kind, sign in ((MIN_VM, -1), (MAX_VM, 1)):
            columns, buses = variations.buses(kind)
            wider = (emergency.voltage or 0) * (lowest < highest)[:, buses]
            further[:, columns] = (further[:, columns] + sign * wider).clip(0)
        return inputs


def _limit_columns(grid: Grid, emergency: Emergency) -> list[str]:
    branches = switchable_branches(grid) if emergency.rating is not None else []
    buses = [name for name in grid.names.buses if name.startswith("bus") and emergency.voltage]
    bands = (f"{name}_{kind}" for name in buses for kind in OF_BUSES)
    return [*(f"{name}_{RATE_SCALE}" for name in branches), *bands]
