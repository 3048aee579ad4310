"""Stored labels as a torch dataset."""

import os
import re
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import torch
from pyarrow import csv
from torch import Tensor
from torch.utils.data import Dataset

from opf_ray.common.arrays import Floats
from opf_ray.common.errors import InputError, log
from opf_ray.common.folder import Folder, Location
from opf_ray.grid.inputs import varying
from opf_ray.grid.variations import COLUMN
from opf_ray.storage import datasets
from opf_ray.storage.model_file import MODEL, read_model
from opf_ray.storage.run import RUN
from opf_ray.tables.reading.grids import load_grid

VALUES_AT_ONCE, CSV_BYTES = 2_000_000, 2**24
DISPATCH = re.compile(r"(?!redispatch).+_(p_mw|q_mvar|vm_pu|va_degree)")
PRICE = re.compile(r"(bus|aux)_\d+_lam_[pq]")


class Labels(Dataset[dict[str, Tensor]]):
    """The solved rows of what `opf-ray label` wrote, or of a run's training data.

    A row is a dict of float64 tensors: `inputs`, `dispatch`, `cost`, `prices` and `multipliers`,
    which are negative at a lower limit. `input_columns`, `dispatch_columns`, `price_columns` and
    `multiplier_columns` name their entries. Rows are copied once to a temporary file, from which
    any process reads them in any order.

    `grid` is needed only for CSV files, and for the multipliers of labels before format 5.
    """

    def __init__(self, source: Location, grid: Any = None) -> None:
        folder, grid = Folder(source), None if grid is None else load_grid(grid)
        parent, name = Folder.of_file(source)
        if not parent.has(name):
            raise InputError(f"{folder}: no such file or folder{parent.likely(name)}")
        if parent.is_folder(name) and folder.has(RUN):
            grid = read_model(folder)[0] if folder.has(MODEL) else grid
            folder = folder / "data"
        self._folder, self._parts = datasets.parts_of(folder)
        self._name_columns(self._described(folder, grid))
        handle, self._path = tempfile.mkstemp(prefix="opf-ray-labels-")
        weakref.finalize(self, _remove, self._path, os.getpid())
        with os.fdopen(handle, "wb") as file:
            sizes = [self._copy(table, file) for table in self._tables()]
        self._offsets = np.cumsum(np.concatenate([[0], *sizes]), dtype=np.int64)

    def _described(self, source: Folder, grid: Any) -> dict[str, Any]:
        if self._parts[0].lower().endswith(".csv"):
            if grid is None:
                raise InputError(f"{source}: labels in CSV do not name their grid; give grid=")
            grid = varying(grid, datasets.stored_problem(source, grid)[1])
            return {"inputs": grid.n_input}
        first, *others = (datasets.metadata(self._folder, name) for name in self._parts)
        if any(other["grid"] != first["grid"] for other in others):
            raise InputError(f"{source} holds labels of different grids")
        if "columns" in first:
            return first["columns"]
        if grid is None:
            log.warning("%s: these labels do not name their limits; grid= gives them", source)
            return {}
        grid = varying(grid, first.get("varied", ()))
        datasets.describe(datasets.read_part(self._folder, self._parts[0], []), grid, source)
        return datasets.described_columns(grid)

    def _name_columns(self, described: dict[str, Any]) -> None:
        header = next(self._tables()).column_names
        if "status" not in header:
            raise InputError(f"{self._folder / self._parts[0]} holds no labels")
        before, after = header[: (end := header.index("status"))], header[end:]
        count = described.get("inputs")
        if count is None:  # a user's own columns come first, and none is named like a load's
            loads = re.compile(r"[a-z]+_\d+_(p_mw|q_mvar)")
            count = sum(bool(loads.fullmatch(name) or COLUMN.fullmatch(name)) for name in before)
        self.input_columns: tuple[str, ...] = tuple(before[len(before) - count :])
        self.dispatch_columns: tuple[str, ...] = tuple(filter(DISPATCH.fullmatch, after))
        self.price_columns: tuple[str, ...] = tuple(filter(PRICE.fullmatch, after))
        limits = described.get("limits", ()) if datasets.BINDING in after else ()
        self.multiplier_columns: tuple[str, ...] = tuple(limits)
        self._per_pu = np.array(described.get("per_pu", ()))
        self._dense = (*self.input_columns, *self.dispatch_columns, "cost", *self.price_columns)

    def _tables(self) -> Iterator[pa.RecordBatch]:
        for name in self._parts:
            with self._folder.open(name) as file:
                if name.lower().endswith(".csv"):
                    yield from _csv_batches(file)
                    continue
                part = pq.ParquetFile(file, pre_buffer=False, buffer_size=2**16)
                if not part.metadata.num_rows:
                    yield pa.RecordBatch.from_pylist([], part.schema_arrow)
                rows = 1 + VALUES_AT_ONCE // part.metadata.num_columns
                yield from part.iter_batches(rows, use_threads=False)

    def _copy(self, table: pa.RecordBatch, file: IO[bytes]) -> Floats:
        """Each row's dense numbers, then its multipliers, then their places. Returns the sizes."""
        numbers = [
            column.cast(pa.float64()).to_numpy(zero_copy_only=False)
            for column in table.select(self._dense).columns
        ]
        dense = np.array(numbers, "<f8").T.copy()
        solved = np.flatnonzero(np.isfinite(dense[:, self._dense.index("cost")])).tolist()
        values = places = [b""] * len(table)
        if self.multiplier_columns:
            values, places = (table[k].to_pylist() for k in (datasets.MULTIPLIER, datasets.BINDING))
        return np.array([file.write(dense[k].tobytes() + values[k] + places[k]) for k in solved])

    def __len__(self) -> int:
        return len(self._offsets) - 1

    def __getitem__(self, row: int) -> dict[str, Tensor]:
        return self.__getitems__([row])[0]

    def __getitems__(self, rows: list[int]) -> list[dict[str, Tensor]]:
        with open(self._path, "rb", buffering=0) as file:
            return [self._read(file, range(len(self))[row]) for row in rows]

    def _read(self, file: IO[bytes], row: int) -> dict[str, Tensor]:
        file.seek(self._offsets[row])
        stored = bytearray(file.read(self._offsets[row + 1] - self._offsets[row]))
        count = (len(stored) - 8 * len(self._dense)) // 12
        numbers = np.frombuffer(stored, "<f8", len(self._dense) + count)
        places = np.frombuffer(stored, "<i4", count, numbers.nbytes)
        multipliers = np.zeros(len(self.multiplier_columns))
        multipliers[places] = numbers[len(self._dense) :] / self._per_pu[places]
        sizes = len(self.input_columns), len(self.dispatch_columns), 1, len(self.price_columns)
        inputs, dispatch, cost, prices, _ = torch.from_numpy(numbers).split([*sizes, count])
        return {
            "inputs": inputs,
            "dispatch": dispatch,
            "cost": cost[0],
            "prices": prices,
            "multipliers": torch.from_numpy(multipliers),
        }


def _csv_batches(file: IO[bytes]) -> Iterator[pa.RecordBatch]:
    """A column's type must not depend on the first rows, which may all be unsolved."""
    parsing = csv.ParseOptions(newlines_in_values=True)
    header = file.read(CSV_BYTES).partition(b"\n")[0] + b"\n"
    names = csv.read_csv(
        pa.BufferReader(header), csv.ReadOptions(block_size=CSV_BYTES)
    ).column_names
    file.seek(0)
    types = {name: pa.string() for name in names}
    reading = csv.ConvertOptions(column_types=types, strings_can_be_null=True)
    yield from csv.open_csv(file, csv.ReadOptions(block_size=CSV_BYTES), parsing, reading)


def _remove(path: str, owner: int) -> None:
    """A worker that was forked leaves the file to its parent."""
    if os.getpid() == owner:
        with suppress(FileNotFoundError):
            os.remove(path)
