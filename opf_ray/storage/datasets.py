"""Labels as Parquet: plain tables whose metadata says which problem they solve."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from opf_ray.common.errors import InputError
from opf_ray.common.folder import Folder, Location
from opf_ray.grid import Grid
from opf_ray.labeling.labels import Labels
from opf_ray.storage.versions import stamp, unstamp
from opf_ray.tables import columns
from opf_ray.tables.writer import PARQUET_OPTIONS

KEY = b"opf_ray"
# Safety margins live in the loss, so labels always solve the grid's own limits.
LIMITS = "untightened"


def part_name(index: int) -> str:
    return f"part-{index:06d}.parquet"


def to_table(grid: Grid, labels: Labels, passed: pa.Table | None = None, **about: Any) -> pa.Table:
    status = np.where(labels.is_solved, columns.OPTIMAL, columns.UNSOLVED)
    table = columns.after(
        passed,
        columns.inputs(grid).to_columns(labels.loads)
        | columns.verdict(grid, status, labels.cost, labels.violation, labels.worst)
        | columns.outputs(grid, auxiliary=True).to_columns(labels.state)
        | columns.prices(grid).to_columns(labels.price),
    )
    problem = {"grid": grid.fingerprint, "flow_limit": grid.flow_limit, "limits": LIMITS}
    return table.replace_schema_metadata({KEY: stamp("dataset", **problem, **about)})


def write_part(folder: Folder, name: str, table: pa.Table) -> None:
    with folder.writing(name) as file:
        pq.write_table(table, file, **PARQUET_OPTIONS)


def read_part(folder: Folder, name: str) -> pa.Table:
    try:
        with folder.open(name) as file:
            return pq.ParquetFile(file).read(use_threads=False)
    except (pa.ArrowInvalid, OSError) as error:
        raise InputError(f"{folder / name} is not a readable Parquet file: {error}") from None


def describe(table: pa.Table, grid: Grid, where: object) -> dict[str, Any]:
    """The metadata of labels, which must belong to this grid."""
    about = unstamp((table.schema.metadata or {}).get(KEY), "dataset", where)
    if about["grid"] != grid.fingerprint:
        hint = (
            f" (flow limit: {about['flow_limit']})"
            if about["flow_limit"] != grid.flow_limit
            else ""
        )
        raise InputError(f"{where} holds labels of a different grid{hint}")
    return about


def read_labels(folder: Folder, name: str, grid: Grid) -> Labels:
    table = read_part(folder, name)
    describe(table, grid, folder / name)
    return from_table(table, grid, folder / name)


def from_table(table: pa.Table, grid: Grid, where: object) -> Labels:
    try:
        return Labels(
            loads=columns.inputs(grid).from_table(table, grid.n_input),
            state=columns.outputs(grid, auxiliary=True).from_table(table, grid.n_state),
            price=columns.prices(grid).from_table(table, grid.n_bus),
            cost=table["cost"].to_numpy().astype(float),
            violation=table["violation_mw"].to_numpy() / grid.base_mva,
            worst=table["max_violation_pu"].to_numpy().astype(float),
        )
    except (KeyError, TypeError) as error:
        raise InputError(f"{where} does not hold labels of this grid: {error.args[0]}") from None


def read_dataset(location: Location, grid: Grid) -> Labels:
    """What `label` wrote: a Parquet file, a folder of them, or a CSV file."""
    parent, name = Folder.of_file(location)
    if name.lower().endswith(".csv"):
        return _read_csv(parent, name, grid)
    if not parent.is_folder(name):
        return read_labels(parent, name, grid)
    folder = parent / name
    parts = [part for part in folder.names() if part.endswith(".parquet")]
    if not parts:
        raise InputError(f"{folder} holds no Parquet files")
    return Labels.join([read_labels(folder, part, grid) for part in parts])


def _read_csv(folder: Folder, name: str, grid: Grid) -> Labels:
    """CSV carries no fingerprint; only the caller's check against the physics covers it."""
    from pyarrow import csv

    try:
        with folder.open(name) as file:
            table = csv.read_csv(file, parse_options=csv.ParseOptions(newlines_in_values=True))
    except pa.ArrowInvalid as error:
        raise InputError(f"{folder / name}: {error}") from None
    return from_table(table, grid, folder / name)
