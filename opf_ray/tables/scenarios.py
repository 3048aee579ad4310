"""From a user's table to the loads of a grid."""

import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from opf_ray.common.arrays import Floats
from opf_ray.common.errors import InputError, log, some
from opf_ray.common.folder import Folder, Location
from opf_ray.grid import Grid
from opf_ray.tables import columns
from opf_ray.tables.cells import NumberReader
from opf_ray.tables.headers import canonical, shaped_like_input
from opf_ray.tables.reader import NO_HEADER, Block, read_blocks

SUSPICIOUS_RATIO = 200  # times nominal


@dataclass(frozen=True)
class Scenarios:
    loads_mw: Floats  # [rows, inputs]
    passed: pa.Table | None = None  # the user's other columns
    index: Any = None  # of a DataFrame


class ScenarioReader:
    """Matches a table's columns to a grid once, then converts block after block."""

    def __init__(self, grid: Grid, header: list[str], decimal: str | None = None) -> None:
        self._names = columns.inputs(grid).names
        self._nominal = grid.loads.nominal * grid.base_mva
        self._numbers = NumberReader(decimal)
        self._warned_of_units = False
        spelled = [canonical(name) or name for name in header]
        if repeated := [name for name, count in Counter(spelled).items() if count > 1]:
            raise InputError(f"column {some(repeated)} appears more than once")
        entry = {name: k for k, name in enumerate(self._names)}
        self._positions = [k for k, name in enumerate(spelled) if name in entry]
        self._passed = [k for k, name in enumerate(spelled) if name not in entry]
        for k in self._passed:
            if shaped_like_input(header[k]):
                raise InputError(f"column {header[k]} {_why_no_input(grid, header[k])}")
        if not self._positions:
            raise InputError(NO_HEADER)
        self._entries = [entry[spelled[k]] for k in self._positions]

        given = np.isin(np.arange(grid.n_input), self._entries).reshape(-1, 2)
        follows = given[:, 0] & ~given[:, 1] & (self._nominal[0::2] != 0)
        self._followers = 2 * np.flatnonzero(follows)
        self._absent = np.flatnonzero(~given.ravel())
        notes = []
        if staying := np.setdiff1d(self._absent, self._followers + 1).tolist():
            notes.append(f"absent, so nominal: {some(self._names[k] for k in staying)}")
        if len(self._followers):
            listed = some(self._names[k + 1] for k in self._followers)
            notes.append(f"absent, so at the nominal power factor: {listed}")
        if notes:
            log.warning("; ".join(notes))

    def read(self, block: Block) -> Scenarios:
        values, nominal = self._numbers.read(block, self._positions), self._nominal
        loads = np.empty((len(block.table), len(nominal)))
        loads[:, self._entries], loads[:, self._absent] = values.T, nominal[self._absent]
        p = self._followers
        loads[:, p + 1] = loads[:, p] * (nominal[p + 1] / nominal[p])
        self._warn_of_units(values)
        return Scenarios(loads, block.table.select(self._passed) if self._passed else None)

    def _warn_of_units(self, values: Floats) -> None:
        nominal = np.abs(self._nominal[self._entries])
        large = (np.abs(values).max(1, initial=0) > SUSPICIOUS_RATIO * nominal) & (nominal > 0)
        if large.any() and not self._warned_of_units:
            self._warned_of_units = True
            names = some(self._names[self._entries[k]] for k in np.flatnonzero(large))
            log.warning("%s: hundreds of times nominal. In kW? The unit is MW or Mvar", names)


def _why_no_input(grid: Grid, header: str) -> str:
    name = canonical(header)
    if name is None:
        return "is not a valid input name: use load_<id>_p_mw or load_<id>_q_mvar, in those units"
    if name.rsplit("_", 2)[0] in grid.names.generators:
        return "names a controllable element, whose power is a result and not an input"
    return f"names no load or fixed sgen that is in service in {grid.names.grid}"


def stream_scenarios(
    grid: Grid, location: Location, encoding: str | None = None, decimal: str | None = None
) -> Iterator[Scenarios]:
    reader = None
    try:
        for block in read_blocks(location, encoding):
            reader = reader or ScenarioReader(grid, block.table.column_names, decimal)
            yield reader.read(block)
        if reader is None:
            raise InputError("the table has no rows")
    except InputError as error:
        raise InputError(f"{Folder(location)}: {error}") from None


def as_scenarios(grid: Grid, loads: Any, **text_format: str | None) -> Scenarios:
    """From an array, a DataFrame, anything that converts to an Arrow table, or a file."""
    if isinstance(loads, np.ndarray | list | tuple):
        return Scenarios(_from_array(grid, loads))
    if isinstance(loads, str | os.PathLike):
        parts = list(stream_scenarios(grid, loads, **text_format))
        passed = [part.passed for part in parts if part.passed is not None]
        joined = np.concatenate([part.loads_mw for part in parts])
        return Scenarios(joined, pa.concat_tables(passed) if passed else None)
    if hasattr(loads, "iloc") and hasattr(loads, "columns"):
        arrays = [_from_series(series) for _, series in loads.items()]
        block = Block(pa.table(arrays, [str(name) for name in loads.columns]), loads.index)
    elif isinstance(loads, dict) or hasattr(loads, "__arrow_c_stream__"):
        table = pa.table(loads)
        block = Block(table, range(1, len(table) + 1))
    else:
        raise InputError(
            f"loads are a DataFrame, an Arrow table or a 2-D array, not {type(loads).__name__}"
        )
    read = ScenarioReader(grid, block.table.column_names).read(block)
    return Scenarios(read.loads_mw, read.passed, loads.index if hasattr(loads, "iloc") else None)


def _from_series(series: Any) -> pa.Array:
    try:
        return pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # numbers mixed with text
        return pa.array([None if cell is None else str(cell) for cell in series], pa.string())


def _from_array(grid: Grid, loads: Any) -> Floats:
    try:
        array = np.asanyarray(loads)
        if array.dtype.kind not in "fiu" or np.ma.is_masked(array):
            raise ValueError
    except ValueError:
        raise InputError(
            "an array of loads must hold real numbers, in rows of one length"
        ) from None
    if array.ndim != 2 or array.shape[1] != grid.n_input:
        raise InputError(
            f"an array of loads must have the shape (rows, {grid.n_input}), not {array.shape}: "
            "p then q of each load, as in `opf-ray inspect --template`"
        )
    if not np.isfinite(array).all():
        row, k = np.argwhere(~np.isfinite(array))[0]
        name = columns.inputs(grid).names[k]
        raise InputError(f"row {row}, column {k} ({name}): {array[row, k]} is not a finite number")
    return np.require(array, np.float64, ["C", "W", "A", "E"])
