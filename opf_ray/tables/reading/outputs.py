"""Reads what `solve` wrote, without its grid."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as csv
import pyarrow.parquet as pq

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.common.errors import InputError
from opf_ray.common.folder import Folder, Location
from opf_ray.pipeline.answers import STATUSES

FIGURES = ("cost", "start_cost", "penalty", "shed_mw", "spilled_mw", "co2_t", "losses_mw")
FIGURES += ("redispatch_mw", "secure")  # type: ignore[assignment]
OF_ELEMENTS = re.compile(r"([a-z0-9_]+?_\d+)_(p_mw|lam_p|loading_percent|curtailed_mw)")
CSV_BLOCK_BYTES = 2**25  # a block must hold the header


@dataclass(frozen=True)
class Output:
    file: str
    passed: pa.Table  # the columns before `status`: the user's, and `outage`
    status: np.ndarray
    numbers: dict[str, Floats]
    index: Any = None

    def __len__(self) -> int:
        return len(self.status)

    @property
    def is_solved(self) -> Mask:
        return self.status != "unsolved"

    def of_elements(self, quantity: str) -> dict[str, Floats]:
        matches = filter(None, map(OF_ELEMENTS.fullmatch, self.numbers))
        return {match[1]: self.numbers[match[0]] for match in matches if match[2] == quantity}

    def take(self, rows: Indices) -> "Output":
        numbers = {name: values[rows] for name, values in self.numbers.items()}
        passed = self.passed.take(rows) if self.passed.num_columns else self.passed
        return replace(self, passed=passed, status=self.status[rows], numbers=numbers)


def read_output(location: Location) -> Output:
    try:
        return _output_of(_table(location), str(location))
    except (InputError, pa.ArrowException, UnicodeError) as error:
        raise InputError(f"{location}: {str(error)[:300]}") from None


def _table(location: Location) -> pa.Table:
    folder, name = Folder.of_file(location)
    if not name.lower().endswith((".csv", ".parquet")):
        raise InputError("an output of `solve` ends in .csv or .parquet")
    if not folder.has(name) or folder.is_folder(name):
        raise InputError(f"no such file{folder.likely(name)}")
    with folder.open(name) as file:
        if name.lower().endswith(".parquet"):
            return pq.read_table(file)
        # Text that only looks like a number or a time, such as an outage's name, stays text.
        reading = csv.ReadOptions(block_size=CSV_BLOCK_BYTES)
        parsing = csv.ParseOptions(newlines_in_values=True)
        converting = csv.ConvertOptions(column_types={"outage": pa.string()})
        return csv.read_csv(file, reading, parsing, converting)


def _output_of(table: pa.Table, file: str) -> Output:
    names = table.column_names
    if "status" not in names or "cost" not in names:
        raise InputError("it has no columns status and cost, so it is not as `solve` wrote it")
    if len(set(names)) < len(names):
        raise InputError("two columns have the same name")
    if not len(table):
        raise InputError("it has no rows")
    status = np.array(table["status"].cast(pa.string()).fill_null("").to_pylist())
    if len(unknown := np.flatnonzero(~np.isin(status, STATUSES))):
        raise InputError(f"row {unknown[0] + 1}: {str(status[unknown[0]])!r} is no status")
    first = names.index("status")
    ours = (name for name in names[first:] if name in FIGURES or OF_ELEMENTS.fullmatch(name))
    numbers = {name: _numbers(table, name) for name in ("cost", *ours)}
    output = Output(file, table.select(range(first)), status, numbers)
    for name in {*FIGURES} & numbers.keys():
        if len(blank := np.flatnonzero(output.is_solved & ~np.isfinite(numbers[name]))):
            raise InputError(f"row {blank[0] + 1} is {status[blank[0]]}, but has no {name}")
    return output


def _numbers(table: pa.Table, name: str) -> Floats:
    try:
        return np.array(pc.cast(table[name], pa.float64()), float)
    except pa.ArrowException:
        raise InputError(f"column {name} holds more than numbers") from None
