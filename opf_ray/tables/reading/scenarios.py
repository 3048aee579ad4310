"""From a user's table to the inputs of a grid."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa

from opf_ray.common.arrays import Floats, Indices
from opf_ray.common.errors import InputError, likely, log
from opf_ray.common.folder import Folder, Location
from opf_ray.grid import Grid
from opf_ray.grid.changes import drop_lost_loads, refuse_faults
from opf_ray.grid.inputs import varying
from opf_ray.pipeline.answering import Intact
from opf_ray.pipeline.given import Dispatches
from opf_ray.tables import columns
from opf_ray.tables.reading.blocks import Block
from opf_ray.tables.reading.dispatches import DispatchColumns, DispatchVocabulary
from opf_ray.tables.reading.header_row import check_columns
from opf_ray.tables.reading.headers import WEIGHT, Vocabulary, plain
from opf_ray.tables.reading.matching import SUSPICIOUS_RATIO, Matching
from opf_ray.tables.reading.options import DETECTED, TableOptions
from opf_ray.tables.reading.reader import read_blocks
from opf_ray.tables.reading.tidying import tidy

if TYPE_CHECKING:
    import pandas as pd


class Timeline(NamedTuple):
    chain: Indices  # of each row: the first of those that it is solved with, or after
    hours: float  # of a step

    def take(self, rows: Indices) -> "Timeline":
        return self._replace(chain=self.chain[rows])


@dataclass(frozen=True)
class Scenarios:
    grid: Grid  # the one given, with the table's further columns among its inputs
    inputs: Floats  # [rows, inputs], in the user's units
    passed: pa.Table | None = None  # the user's other columns
    index: Any = None  # of a DataFrame
    index_columns: tuple[str, ...] = ()  # those of `passed` that were one
    outage: pa.Array | None = None
    intact: Intact | None = None
    timeline: Timeline | None = None
    dispatches: Dispatches | None = None  # to be checked, or to start from
    row_numbers: Sequence[Any] = ()  # as the user would count them

    def __len__(self) -> int:
        return len(self.inputs)

    @property
    def per_unit(self) -> Floats:
        return self.inputs / self.grid.input_unit

    @property
    def weights(self) -> Floats | None:
        """The hours for which each row stands, if the table says."""
        for name in () if self.passed is None else self.passed.column_names:
            if plain(name) == WEIGHT:
                return np.array(self.column(name), float)
        return None

    def column(self, name: str, option: str = "") -> "pd.Series":
        """One that is no input, or a level of the DataFrame's index."""
        import pandas as pd

        passed, index = self.passed or pa.table({}), self.index
        names = [*passed.column_names, *filter(None, () if index is None else index.names)]
        if name not in names:
            raise InputError(
                f"{option}: the table has no column {name!r} beside its inputs"
                f"{likely(name, [str(known) for known in names])}"
            )
        is_column = name in passed.column_names
        return passed[name].to_pandas() if is_column else pd.Series(index.get_level_values(name))

    def row_number(self, row: int) -> Any:
        return self.row_numbers[row] if len(self.row_numbers) else row

    def with_inputs(self, names: Sequence[str], values: Floats) -> "Scenarios":
        """With these further columns, in the user's units. They replace any of the same name."""
        grid, first = varying(self.grid, names), len(self.grid.loads.nominal)
        entries = [first + grid.varied.index(name) for name in names]
        added = (grid.nominal * grid.input_unit)[self.grid.n_input :]
        inputs = np.hstack([self.inputs, np.tile(added, (len(self), 1))])
        inputs[:, entries] = values
        return replace(self, grid=grid, inputs=inputs, intact=None, dispatches=None)

    def take(self, rows: Indices) -> "Scenarios":
        parts = {
            name: getattr(self, name)
            for name in ("passed", "index", "outage", "intact", "timeline", "dispatches")
        }
        taken: dict[str, Any] = {
            name: None if part is None else part.take(rows) for name, part in parts.items()
        }
        return replace(self, inputs=self.inputs[rows], row_numbers=(), **taken)


def joined(parts: Sequence[Scenarios]) -> Scenarios:
    """Of consecutive blocks of one file."""
    passed = [part.passed for part in parts if part.passed is not None]
    given = [part.dispatches for part in parts if part.dispatches is not None]
    dispatches = None
    if given:
        states, prices, is_given = zip(*given, strict=True)
        dispatches = Dispatches(np.vstack(states), np.vstack(prices), is_given[0])
    return replace(
        parts[0],
        dispatches=dispatches,
        inputs=np.concatenate([part.inputs for part in parts]),
        passed=pa.concat_tables(passed) if passed else None,
        row_numbers=[number for part in parts for number in part.row_numbers],
    )


def stream_scenarios(
    grid: Grid,
    location: Location,
    options: TableOptions = DETECTED,
    values: int | None = None,
    *,
    has_dispatch: bool = False,
) -> Iterator[Scenarios]:
    """In the file's own blocks, cut to at most so many `values`."""
    vocabulary = _vocabulary(grid, options, has_dispatch)

    def blocks() -> Iterator[Block]:
        return tidy(read_blocks(location, vocabulary), vocabulary)

    try:
        is_empty = True
        for scenarios, _ in _convert(blocks, vocabulary, values):
            is_empty = False
            yield scenarios
        if is_empty:
            raise InputError("the table has no rows")
    except InputError as error:
        raise InputError(f"{Folder(location)}: {error}") from None


def _vocabulary(grid: Grid, options: TableOptions, has_dispatch: bool) -> Vocabulary:
    return (DispatchVocabulary if has_dispatch else Vocabulary)(grid, options)


def _convert(
    blocks: Callable[[], Iterable[Block]], vocabulary: Vocabulary, values: int | None = None
) -> Iterator[tuple[Scenarios, Block]]:
    reader = None
    for whole in blocks():
        reader = reader or _BlockReader(vocabulary, whole, blocks)
        count = len(whole.table)
        # One column can stand for thousands of inputs.
        size = count if values is None else max(64, values // max(1, reader.grid.n_input))
        cuts = range(0, count, size) if count > size else ()
        pieces = (whole.take(np.arange(first, min(first + size, count))) for first in cuts)
        for block in pieces if cuts else [whole]:
            yield reader.read(block), block


class _BlockReader:
    def __init__(
        self, vocabulary: Vocabulary, first: Block, blocks: Callable[[], Iterable[Block]]
    ) -> None:
        self._dispatch, self._matching, self.grid = None, None, vocabulary.grid
        if isinstance(vocabulary, DispatchVocabulary):
            self._dispatch = DispatchColumns(vocabulary, first.table.column_names)
            vocabulary, first = Vocabulary(self.grid, vocabulary.options), self._inputs(first)
            if not any(map(vocabulary.looks_like_input, first.table.column_names)):
                log.warning("the table has no loads, so every row is judged at nominal load")
                return
        self._matching = Matching(vocabulary, first, lambda: map(self._inputs, blocks()))
        self.grid = self._matching.grid

    def _inputs(self, block: Block) -> Block:
        return block if self._dispatch is None else self._dispatch.others(block)

    def read(self, block: Block) -> Scenarios:
        grid, rest = self.grid, self._inputs(block)
        if self._matching is None:
            inputs: Floats = np.tile(grid.nominal * grid.input_unit, (len(block.table), 1))
            passed = rest.table if rest.table.num_columns else None
        else:
            inputs, passed = self._matching.read(rest)
        return Scenarios(
            grid,
            inputs,
            passed,
            index_columns=block.index_columns,
            dispatches=None if self._dispatch is None else self._dispatch.read(grid, block),
            row_numbers=block.row_numbers,
        )


def with_start(scenarios: Scenarios, start: Any) -> Scenarios:
    """`start` is a table in memory, whose rows go with the scenarios' by their order."""
    if not (isinstance(start, dict) or hasattr(start, "columns")):
        raise InputError(f"start is a DataFrame of dispatches, not {type(start).__name__}")
    grid = scenarios.grid
    block = _from_frame(start) if hasattr(start, "iloc") else _from_columns(start)
    if len(block.table) != len(scenarios):
        raise InputError(f"start has {len(block.table)} rows, and the table {len(scenarios)}")
    given = DispatchColumns(DispatchVocabulary(grid), block.table.column_names).read(grid, block)
    idle = grid.in_state.of_generation(grid.stores)
    idle = idle[~given.is_given[idle]]
    given.state[:, idle], given.is_given[idle] = 0.0, True
    return replace(scenarios, dispatches=given)


def as_scenarios(
    grid: Grid, loads: Any, options: TableOptions = DETECTED, *, has_dispatch: bool = False
) -> Scenarios:
    """From an array, a DataFrame, anything that converts to an Arrow table, or a file."""
    if isinstance(loads, np.ndarray | list | tuple):
        if has_dispatch:
            raise InputError("a dispatch needs the names of its columns: give a DataFrame")
        return Scenarios(grid, _from_array(grid, loads))
    if isinstance(loads, str | os.PathLike):
        return joined(list(stream_scenarios(grid, loads, options, has_dispatch=has_dispatch)))

    loads = loads.df if type(loads).__name__ == "DFData" else loads
    is_frame = hasattr(loads, "iloc") and hasattr(loads, "columns")
    is_usual = is_frame and options == DETECTED and not has_dispatch
    if is_usual and (inputs := _as_the_template(grid, loads)) is not None:
        return Scenarios(grid, inputs, index=loads.index, row_numbers=loads.index)
    vocabulary, block = (
        _vocabulary(grid, options, has_dispatch),
        _from_frame(loads) if is_frame else _from_columns(loads),
    )
    is_long = vocabulary.long_columns(block.table.column_names) is not None
    if (
        is_frame
        and is_long
        and type(loads.index).__name__ != "RangeIndex"
        and loads.index.dtype.kind != "i"
    ):
        block = replace(
            _from_frame(loads.reset_index()),
            index_columns=tuple(n or "index" for n in loads.index.names),
        )
    tidied = list(tidy([block], vocabulary)) or [block.take(np.arange(0))]
    ((scenarios, block),) = _convert(lambda: tidied, vocabulary)
    return replace(scenarios, index=block.row_numbers) if is_frame and not is_long else scenarios


def _as_the_template(grid: Grid, frame: Any) -> Floats | None:
    """A frame of the grid's own columns and of likely numbers needs no reading."""
    if grid.varied or not len(frame) or frame.index.dtype.kind not in "iuM":  # text may say "total"
        return None
    if tuple(frame.columns.tolist()) != columns.inputs(grid).names:
        return None
    if (inputs := frame.to_numpy()).dtype != np.float64:
        return None
    nominal = np.abs(grid.nominal) * grid.base_mva
    largest = SUSPICIOUS_RATIO * np.where(nominal > 0, nominal, nominal.max())
    # NaN fails both comparisons.
    is_likely = (inputs.max(0) <= largest).all() and (inputs.min(0) >= -largest).all()
    return np.array(inputs, order="C") if is_likely else None


def as_block(table: Any) -> Block:
    """Of a small table in memory. A DataFrame's index is a column, unless it only counts."""
    if not hasattr(table, "iloc"):
        return _from_columns(table)
    is_plain = table.index.name is None and table.index.dtype.kind == "i"
    return _from_frame(table if is_plain else table.reset_index())


def _from_frame(frame: Any) -> Block:
    check_columns(len(frame.columns))
    names = [
        " ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns
    ]
    if all(kind == np.float64 for kind in frame.dtypes):  # a Series for each takes far longer
        cells = [pa.array(column, from_pandas=True) for column in frame.to_numpy().T]
    else:
        cells = [_from_series(series) for _, series in frame.items()]
    return Block(pa.table(cells, names), frame.index)


def _from_columns(loads: Any) -> Block:
    if not (isinstance(loads, dict) or hasattr(loads, "__arrow_c_stream__")):
        raise InputError(
            f"loads are a DataFrame, an Arrow table or a 2-D array, not {type(loads).__name__}"
        )
    if isinstance(loads, dict):  # a single value serves every row
        is_single = {
            k: isinstance(v, str) or not hasattr(v, "__len__") or getattr(v, "ndim", 1) == 0
            for k, v in loads.items()
        }
        count = max((len(v) for k, v in loads.items() if not is_single[k]), default=1)
        loads = {
            str(k): [np.asarray(v).tolist()] * count if is_single[k] else v
            for k, v in loads.items()
        }
    try:
        table = pa.table(loads)
    except (pa.ArrowException, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"the loads are not a table: {error}") from None
    check_columns(table.num_columns)
    return Block(table, range(1, len(table) + 1))


def _from_series(series: Any) -> pa.Array:
    try:
        return pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # numbers mixed with text
        return pa.array([None if cell is None else str(cell) for cell in series], pa.string())


def _from_array(grid: Grid, loads: Any) -> Floats:
    try:
        array = np.asanyarray(loads)
        if array.dtype.kind not in "fiu" or (
            isinstance(array, np.ma.MaskedArray) and array.mask.any()
        ):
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
    array = np.ascontiguousarray(array, np.float64)
    if grid.varied:
        refuse_faults(grid, array / grid.input_unit, range(len(array)))
        array = array.copy()  # it may be the caller's
        drop_lost_loads(grid, array)
    return array
