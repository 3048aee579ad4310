"""Labels as Parquet: plain tables whose metadata says which problem they solve."""

from dataclasses import asdict
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy import sparse

from opf_ray.common.errors import InputError
from opf_ray.common.folder import Folder, Location
from opf_ray.grid import Grid
from opf_ray.grid.inputs import possible_columns, spare_load_columns
from opf_ray.labeling.labels import Labels
from opf_ray.pipeline import answers
from opf_ray.security.findings import insecure_in
from opf_ray.storage.versions import FORMAT, stamp, unstamp
from opf_ray.tables import columns
from opf_ray.tables.limit_columns import limit_columns
from opf_ray.tables.writing.writer import PARQUET_OPTIONS

KEY = b"opf_ray"
BINDING, MULTIPLIER = "binding", "multiplier"  # which inequalities, and their multipliers
# Safety margins live in the loss, so labels always solve the grid's own limits.
LIMITS = "untightened"
FINDINGS = "findings"  # of a secure task: see `security.findings`


def part_name(index: int) -> str:
    return f"part-{index:06d}.parquet"


def to_table(
    grid: Grid, labels: Labels, passed: pa.Table | None = None, version: int = FORMAT, **about: Any
) -> pa.Table:
    """Parts that join a folder of format 1 are of that `version`, so that it stays one table."""
    insecure = np.array(
        [0 if own is None else len(insecure_in(own)) for own in labels.findings]
        if grid.task.is_secure
        else 0
    )
    status = np.where(labels.gave_way | (insecure > 0), answers.VIOLATED, answers.OPTIMAL)
    status[~labels.is_solved] = answers.UNSOLVED
    prices = columns.prices(grid, auxiliary=True, powers="pq" if version > 1 else "p")
    ours = (
        columns.inputs(grid).to_columns(labels.loads)
        | columns.verdict(grid, status, labels.cost, labels.violation, labels.worst)
        | _of_task(grid, labels, insecure)
        | columns.redispatch(grid, labels.loads, labels.state)
        | columns.outputs(grid, auxiliary=True).to_columns(labels.state)
        | prices.to_columns(labels.price)
    )
    if grid.task.is_secure:
        tables = (None if own is None else own.astype("<f8").tobytes() for own in labels.findings)
        ours[FINDINGS] = pa.array(tables, pa.binary())
    if grid.task:
        about["task"] = asdict(grid.task)
    if version > 1:
        multiplier = labels.multiplier
        ours[BINDING] = _packed(multiplier.indices.astype("<i4"), multiplier.indptr)
        ours[MULTIPLIER] = _packed(multiplier.data.astype("<f8"), multiplier.indptr)
        about["varied"] = grid.further_columns
        about["columns"] = described_columns(grid)
    problem = {"grid": grid.fingerprint, "flow_limit": grid.flow_limit, "limits": LIMITS}
    metadata = {KEY: stamp("dataset", **problem, **about, format=version)}
    return columns.after(passed, ours).replace_schema_metadata(metadata)


@lru_cache(2)
def described_columns(grid: Grid) -> dict[str, Any]:
    """What a reader needs that has no grid: how many inputs there are, and the limits."""
    limits, chosen = limit_columns(grid), slice(grid.n_limit)
    per_pu = (limits.unit * limits.sign)[chosen].tolist()
    return {"inputs": grid.n_input, "limits": limits.names[chosen], "per_pu": per_pu}


def _relief_columns(grid: Grid) -> columns.Mapping:
    names = ("penalty", "shed_mw", "spilled_mw", *(f"{own}_shed_mw" for own in grid.names.loads))
    factor = np.r_[1.0, np.full(len(names) - 1, grid.base_mva)]
    return columns.Mapping(names, np.arange(len(names)), factor)


def _of_task(grid: Grid, labels: Labels, insecure: np.ndarray) -> columns.Columns:
    found = _relief_columns(grid).to_columns(labels.relief) if grid.task.is_soft else {}
    if grid.task.is_secure:
        found["secure"] = pa.array(labels.is_solved & (insecure == 0))
        found["insecure_outages"] = pa.array(insecure, pa.int64(), mask=~labels.is_solved)
    return found


def _task_fields(table: pa.Table, grid: Grid) -> dict[str, Any]:
    fields = Labels.no_findings(grid, len(table))
    if grid.task.is_soft:
        fields["relief"] = _relief_columns(grid).from_table(table, fields["relief"].shape[1])
    for row, packed in enumerate(table[FINDINGS].to_pylist() if grid.task.is_secure else ()):
        if packed is not None:
            fields["findings"][row] = np.frombuffer(packed, "<f8").reshape(-1, 4)
    return fields


def _packed(values: np.ndarray, starts: np.ndarray) -> pa.Array:
    """Bytes for each row; with a column of lists, pandas could not find duplicates."""
    offsets = pa.py_buffer((starts * values.itemsize).astype("i4"))
    return pa.Array.from_buffers(
        pa.binary(), len(starts) - 1, [None, offsets, pa.py_buffer(values)]
    )


def without_multipliers(table: pa.Table) -> pa.Table:
    """For a CSV file."""
    last = table.schema.names[-3:]
    return table.drop_columns(
        [
            name
            for name in (FINDINGS, BINDING, MULTIPLIER)
            if name in last and table[name].type == pa.binary()
        ]
    )


def encode(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, **PARQUET_OPTIONS)
    return sink.getvalue().to_pybytes()


def write_part(folder: Folder, name: str, table: pa.Table) -> None:
    with folder.writing(name) as file:
        pq.write_table(table, file, **PARQUET_OPTIONS)


def read_part(folder: Folder, name: str, only: list[str] | None = None) -> pa.Table:
    try:
        with folder.open(name) as file:
            return pq.ParquetFile(file).read(only, use_threads=False)
    except (pa.ArrowInvalid, OSError) as error:
        raise InputError(f"{folder / name} is not a readable Parquet file: {error}") from None


def metadata(folder: Folder, name: str) -> dict[str, Any]:
    found = read_part(folder, name, []).schema.metadata or {}
    return unstamp(found.get(KEY), "dataset", folder / name)


def describe(table: pa.Table, grid: Grid, where: object) -> dict[str, Any]:
    """The metadata of labels, which must belong to this grid."""
    about = unstamp((table.schema.metadata or {}).get(KEY), "dataset", where)
    if about["grid"] != grid.fingerprint:
        hint = (
            f" (flow limit: {about['flow_limit']})"
            if about["flow_limit"] != grid.flow_limit
            else ""
        )
        if grid.task or about.get("task"):
            hint += ", or of other --secure and soft options"
        raise InputError(f"{where} holds labels of a different grid{hint}")
    return about


def read_labels(folder: Folder, name: str, grid: Grid) -> Labels:
    table = read_part(folder, name)
    describe(table, grid, folder / name)
    return from_table(table, grid, folder / name)


def from_table(table: pa.Table, grid: Grid, where: object) -> Labels:
    try:
        has_duals = BINDING in table.column_names[-2:] and "binary" in str(table[BINDING].type)
        prices = columns.prices(grid, auxiliary=True, powers="pq" if has_duals else "p")
        multiplier = sparse.csr_array((len(table), grid.n_limit))
        if has_duals:
            binding, values = (table[name].to_pylist() for name in (BINDING, MULTIPLIER))
            parts = np.frombuffer(b"".join(values), "<f8"), np.frombuffer(b"".join(binding), "<i4")
            starts = np.cumsum([0, *(len(row) // 4 for row in binding)])
            multiplier = sparse.csr_array((*parts, starts), multiplier.shape, copy=True)
            multiplier.check_format()
        return Labels(
            loads=columns.inputs(grid).from_table(table, grid.n_input),
            state=columns.outputs(grid, auxiliary=True).from_table(table, grid.n_state),
            price=prices.from_table(table, grid.n_balance),
            multiplier=multiplier,
            cost=table["cost"].to_numpy().astype(float),
            violation=table["violation_mw"].to_numpy() / grid.base_mva,
            worst=table["max_violation_pu"].to_numpy().astype(float),
            to_ipopt=np.zeros(len(table), bool),
            **_task_fields(table, grid),
        )
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{where} does not hold labels of this grid: {error.args[0]}") from None


def parts_of(location: Location) -> tuple[Folder, list[str]]:
    parent, name = Folder.of_file(location)
    if not parent.is_folder(name):
        return parent, [name]
    folder = parent / name
    if not (parts := [part for part in folder.names() if part.endswith(".parquet")]):
        raise InputError(f"{folder} holds no Parquet files")
    return folder, parts


def stored_problem(location: Location, grid: Grid) -> tuple[str | None, list[str]]:
    """The fingerprint of a dataset's grid, which CSV lacks, and its inputs after the loads."""
    folder, (name, *_) = parts_of(location)
    if name.lower().endswith(".csv"):
        possible = {*possible_columns(grid), *spare_load_columns(grid)}
        names = _read_csv(folder, name).column_names
        inputs = names[: len(names) - names[::-1].index("status")] if "status" in names else names
        return None, [name for name in inputs if name in possible]
    about = metadata(folder, name)
    return about["grid"], about.get("varied", [])


def read_dataset(location: Location, grid: Grid) -> Labels:
    """What `label` wrote: a Parquet file, a folder of them, or a CSV file."""
    folder, parts = parts_of(location)
    if parts[0].lower().endswith(".csv"):
        if grid.task:
            raise InputError("labels for --secure or soft limits must be in Parquet, not in CSV")
        return from_table(_read_csv(folder, parts[0]), grid, folder / parts[0])
    return Labels.join([read_labels(folder, part, grid) for part in parts])


def _read_csv(folder: Folder, name: str) -> pa.Table:
    """CSV carries no fingerprint; only the caller's check against the physics covers it."""
    from pyarrow import csv

    try:
        with folder.open(name) as file:
            return csv.read_csv(file, parse_options=csv.ParseOptions(newlines_in_values=True))
    except pa.ArrowInvalid as error:
        raise InputError(f"{folder / name}: {error}") from None
