"""Streams tables to one CSV or Parquet file."""

import re
from collections.abc import Iterable
from itertools import chain
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as csv

from opf_ray.common.errors import InputError
from opf_ray.common.folder import Folder, Location
from opf_ray.tables.writing.parquet_stream import write_parquet

# Measured floats neither repeat nor compress, and trying costs most of the writing time.
PARQUET_OPTIONS: dict[str, Any] = {
    "compression": "none",
    "use_dictionary": ["status"],
    "write_statistics": False,
}
FORMULA = r"^(\s*[=+\-@]|[\t\r])"
PLAIN_NUMBER = r"^\s*[+-][0-9.,]*([0-9][eE][+-]?[0-9]+)?\s*$"


def is_table_path(location: Location) -> bool:
    return Folder.of_file(location)[1].lower().endswith((".csv", ".parquet"))


def check_table_path(location: Location) -> None:
    if not is_table_path(location):
        raise InputError(f"{Folder(location)}: the name of a table must end in .csv or .parquet")


def write_tables(location: Location, tables: Iterable[pa.Table]) -> None:
    """The file appears only when the last table is in it."""
    check_table_path(location)
    folder, name = Folder.of_file(location)
    as_csv = name.lower().endswith(".csv")
    remaining = map(_for_spreadsheets, tables) if as_csv else iter(tables)
    first = next(remaining)
    alike = (
        table if table.schema == first.schema else table.cast(first.schema) for table in remaining
    )
    schema, tables = first.schema, chain([first], alike)
    with folder.writing(name) as file:
        if as_csv:
            with csv.CSVWriter(file, schema) as writer:
                for table in tables:
                    writer.write_table(table)
        else:
            described = (table.replace_schema_metadata(schema.metadata) for table in tables)
            write_parquet(file, described, **PARQUET_OPTIONS)


def _inert(text: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """CSV cannot mark a cell as text; a leading apostrophe keeps a spreadsheet from running it."""
    runs = pc.and_not(
        pc.match_substring_regex(text, FORMULA), pc.match_substring_regex(text, PLAIN_NUMBER)
    )
    return pc.if_else(runs, pc.binary_join_element_wise("'", text, ""), text)


def _has_text_form(kind: pa.DataType) -> bool:
    """Whether Arrow can write it to CSV. Bytes, lists and UUIDs go as Python shows them."""
    kinds = pa.types
    kind = kind.value_type if kinds.is_dictionary(kind) else kind
    tests = [kinds.is_integer, kinds.is_floating, kinds.is_decimal, kinds.is_boolean, kinds.is_null]
    tests += [kinds.is_string, kinds.is_large_string, kinds.is_string_view]
    return any(test(kind) for test in tests) or (
        kinds.is_temporal(kind) and not kinds.is_interval(kind)
    )


def _for_spreadsheets(table: pa.Table) -> pa.Table:
    kinds = pa.types
    safe = []
    for column in table.columns:
        if not _has_text_form(column.type):
            column = pa.array([v if v is None else str(v) for v in column.to_pylist()], pa.string())
        is_text = not (kinds.is_primitive(column.type) or kinds.is_decimal(column.type))
        safe.append(_inert(column.cast(pa.string())) if is_text else column)
    names = [re.sub(r"^__index_level_(\d+)__$", r"index_\1", name) for name in table.column_names]
    return pa.table(safe, _inert(pa.array(names)).to_pylist())
