"""Reads the table of `--commit`, which has a row for each unit."""

from typing import Any

import numpy as np

from opf_ray.common.errors import InputError
from opf_ray.grid import Grid
from opf_ray.grid.commitment import Unit
from opf_ray.grid.inputs import switchable_generators
from opf_ray.grid.spares import with_all_spares
from opf_ray.tables.elements import Elements, generator_named
from opf_ray.tables.reading.lists import Layout, Row, rows_of

NUMBERS = Unit._fields[1:]
LAYOUT = Layout("units to commit", ("gen",), NUMBERS, NUMBERS)


def read_units(grid: Grid, source: Any) -> tuple[Unit, ...]:
    whole = with_all_spares(grid)
    elements, known = Elements(whole), set(switchable_generators(whole))
    units: dict[str, Unit] = {}
    with rows_of(grid, source, LAYOUT) as rows:
        for row in rows:
            try:
                name = generator_named(elements, row.text["gen"], known)
            except InputError as error:
                raise row.fault(str(error)) from None
            if name in units:
                raise row.fault(f"{name} is listed twice")
            _refuse_faults(whole, name, row)
            units[name] = Unit(
                name,
                row.number_or("start_cost", float(grid.start_costs.of_each([name])[0])),
                row.number_or("stop_cost", float(grid.stop_costs.of_each([name])[0])),
                row.number_or("min_up_h", 0.0),
                row.number_or("min_down_h", 0.0),
                row.number["initial_h"],
            )
    return tuple(units.values())


def _refuse_faults(grid: Grid, name: str, row: Row) -> None:
    unit = grid.names.generators.index(name)
    if unit in grid.stores:
        raise row.fault(f"{name} is a store, which needs no commitment")
    if not grid.controls.has_cost[unit]:
        raise row.fault(f"{name} has no cost; give it one in --costs")
    for column in NUMBERS[:-1]:
        if row.number[column] < 0 or np.isinf(row.number[column]):
            raise row.fault(f"{column} must be a number of 0 or more")
    if row.number["initial_h"] == 0:
        raise row.fault(
            "initial_h is above 0 for a unit that runs, and below 0 for one that is off"
        )
