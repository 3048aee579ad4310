"""The columns of scenario tables: the user's names and units for the loads and the state."""

import json
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from opf_ray.common.arrays import Floats, Indices
from opf_ray.grid import Grid
from opf_ray.grid.changes import RowValues
from opf_ray.grid.checks import bus_names
from opf_ray.grid.inputs import limit_columns_of
from opf_ray.pipeline.answers import STATUSES
from opf_ray.tables.further_columns import further_columns

Columns = dict[str, pa.Array | pa.ChunkedArray]


@dataclass(frozen=True)
class Mapping:
    """Column k holds entry `index[k]` of a vector, times `factor[k]`."""

    names: tuple[str, ...]
    index: Indices
    factor: Floats

    def to_columns(self, rows: Floats) -> Columns:
        values = np.empty((len(self.names), len(rows)))
        for at in range(0, len(rows), 256):  # a transpose in blocks stays in the cache
            values[:, at : at + 256] = (rows[at : at + 256, self.index] * self.factor).T
        whole, count = numbers(values.ravel()), len(rows)  # slices cost far less than new arrays
        return {name: whole.slice(k * count, count) for k, name in enumerate(self.names)}

    def from_table(self, table: pa.Table, size: int) -> Floats:
        rows = np.full((size, len(table)), np.nan)
        for name, index, factor in zip(self.names, self.index, self.factor, strict=True):
            rows[index] = table[name].to_numpy() / factor
        return np.ascontiguousarray(rows.T)


def numbers(values: Floats) -> pa.Array:
    """NaN becomes null."""
    missing = np.isnan(values)
    return pa.array(values, mask=missing if missing.any() else None)


def _powers(elements: Sequence[str]) -> tuple[str, ...]:
    return tuple(f"{name}_{part}" for name in elements for part in ("p_mw", "q_mvar"))


def inputs(grid: Grid) -> Mapping:
    called = limit_columns_of(grid)
    names = (*_powers(grid.names.loads), *(called.get(name, name) for name in grid.varied))
    return Mapping(names, np.arange(grid.n_input), grid.input_unit)


def outputs(grid: Grid, *, auxiliary: bool = False) -> Mapping:
    """`auxiliary` adds the nodes that the user never numbered, which a dataset needs."""
    names, n = grid.names, grid.n_bus
    shown = [k for k, name in enumerate(names.buses) if auxiliary or not name.startswith("aux")]
    voltages = (f"{names.buses[k]}_{part}" for k in shown for part in ("vm_pu", "va_degree"))
    gen = grid.in_state.of_generation(np.arange(grid.n_gen))
    bus = names.bus_index[shown]
    further = further_columns(grid)
    added = np.flatnonzero(further.is_shown | auxiliary)
    entries = np.r_[np.c_[gen, gen + grid.n_gen].ravel(), np.c_[bus, bus + n].ravel()]
    units = np.r_[np.repeat(names.generator_sign * grid.base_mva, 2), [1, 180 / np.pi] * len(bus)]
    return Mapping(
        (*_powers(names.generators), *voltages, *(further.names[k] for k in added)),
        np.r_[entries, grid.in_state.further.start + added],
        np.r_[units, further.unit[added]],
    )


def limit_prices(grid: Grid) -> Mapping:
    """Of the constraints and the reserves, from the sizes of the multipliers."""
    added = grid.extensions
    entries = grid.in_state.further.start + grid.further.overloadable
    names = tuple(f"{name}_price" for name in (*added.constraints.names, *added.reserves.names))
    unit = grid.base_mva * np.r_[added.constraints.scale, np.ones(len(added.reserves.names))]
    return Mapping(names, np.searchsorted(grid.bounded, entries), 1 / unit)


def energies(grid: Grid) -> Mapping:
    names = tuple(f"{grid.names.generators[store]}_energy_mwh" for store in grid.stores)
    return Mapping(names, np.arange(len(names)), np.full(len(names), grid.base_mva))


def prices(grid: Grid, *, auxiliary: bool = False, powers: str = "pq") -> Mapping:
    names = grid.names
    shown = [k for k, name in enumerate(names.buses) if auxiliary or not name.startswith("aux")]
    bus = names.bus_index[shown]
    return Mapping(
        tuple(f"{names.buses[k]}_lam_{power}" for power in powers for k in shown),
        np.concatenate([bus + grid.n_bus * "pq".index(power) for power in powers]),
        np.full(len(powers) * len(bus), 1 / grid.base_mva),
    )


def verdict(grid: Grid, status: np.ndarray, cost: Floats, total: Floats, worst: Floats) -> Columns:
    return {
        "status": pa.array(STATUSES).take(pa.array(status, pa.int8())),
        "cost": numbers(cost),
        "violation_mw": numbers(total * grid.base_mva),
        "max_violation_pu": numbers(worst),
    }


def redispatch(grid: Grid, loads: Floats, state: Floats) -> Columns:
    """Moves up and down alike. A generator that is out of service has no schedule."""
    if not len(units := grid.hinges.generator):
        return {}
    rows = RowValues(grid, loads)
    moves = (
        np.abs(state[:, grid.in_state.of_generation(units)] - rows.hinges[0])
        * rows.running[:, units]
    )
    moves *= state[:, grid.generators.bus[units]] != 0
    return {"redispatch_mw": numbers(moves.sum(1) * grid.base_mva)}


def after(passed: pa.Table | None, columns: Columns) -> pa.Table:
    """The user's own columns, then ours. Theirs gets the prefix `input_` where names collide."""
    first: Columns = {}
    for name in passed.column_names if passed is not None else ():
        free = name
        while free in columns or free in first:
            free = f"input_{free}"
        first[free] = passed[name]  # type: ignore[index]
    return pa.table(first | columns)


def with_index(table: pa.Table, names: Sequence[str]) -> pa.Table:
    """Tell pandas which columns to make the index."""
    if not names:
        return table
    described = []
    for name in names:
        kind, is_unnamed = table.schema.field(name).type, name.startswith("__index_level_")
        zone = getattr(kind, "tz", None)
        described.append(
            {
                "name": None if is_unnamed else name,
                "field_name": name,
                "pandas_type": "datetimetz" if zone else "object",
                "numpy_type": "object",
                "metadata": {"timezone": zone} if zone else None,
            }
        )
    about = {"index_columns": list(names), "column_indexes": [], "columns": described}
    return table.replace_schema_metadata({"pandas": json.dumps(about)})


def constraint_names(grid: Grid) -> list[str]:
    """One for each row of `excess`."""
    names, buses = grid.names, bus_names(grid)
    state = [f"{what} of {bus}" for what in ("voltage", "angle") for bus in buses]
    state += [f"{power} limit of {gen}" for power in "PQ" for gen in names.generators]
    further = further_columns(grid).names
    state += further
    ends = [f"flow on {name}, {end} end" for end in ("from", "to") for name in names.branches]
    return [
        *(state[k] for k in grid.bounded),
        *(ends[k] for k in grid.rated),
        *(f"angle across {names.branches[k]}" for k in grid.angled),
        *(f"{power} balance at {bus}" for power in "PQ" for bus in buses),
        *(
            f"power factor of {names.generators[k]}"
            for k in grid.possible_ties[0]
            if k not in grid.links.source
        ),
        *(f"losses before {names.generators[k]}" for k in grid.links.target),
        *(f"sum in {further[k]}" for k in grid.further.row_entry),
    ]
