"""A stretch of a user's table, and how rows of text become one."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from opf_ray.common.arrays import Indices
from opf_ray.common.errors import InputError, log, some

MAX_ROWS, TEXT_BLOCK_CELLS = 10**9, 500_000
NumberedRow = tuple[int, Sequence[str]]


@dataclass(frozen=True)
class Block:
    table: pa.Table
    row_numbers: Sequence[Any]  # as the user would count them
    delimiter: str = ""
    index_columns: tuple[str, ...] = ()  # those that were a DataFrame's index

    def take(self, rows: Indices) -> "Block":
        numbers = self.row_numbers
        taken = numbers[rows] if hasattr(numbers, "take") else [numbers[k] for k in rows.tolist()]  # type: ignore[call-overload]
        return replace(self, table=self.table.take(np.asarray(rows, np.int64)), row_numbers=taken)


def check_rows(count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(f"the table has more than {MAX_ROWS:,} rows; split it")


def text_blocks(rows: Iterator[NumberedRow], delimiter: str) -> Iterator[Block]:
    """The first row is the header."""
    header = list(next(rows)[1])
    filled = _even(rows, header, ragged=not delimiter)
    count, kept = 0, None
    while block := list(itertools.islice(filled, max(2, TEXT_BLOCK_CELLS // len(header)))):
        check_rows(count := count + len(block))
        numbers, cells = zip(*block, strict=True)
        columns = list(zip(*cells, strict=True))
        used = [k for k, name in enumerate(header) if name.strip() or any(columns[k])]
        kept = used if kept is None else kept
        if late := set(used) - set(kept):
            raise InputError(f"column {min(late) + 1} has values but no name")
        names = [header[k] if header[k].strip() else f"column_{k + 1}" for k in kept]
        yield Block(
            pa.table([pa.array(columns[k], pa.string()) for k in kept], names), numbers, delimiter
        )


def _even(rows: Iterable[NumberedRow], header: list[str], *, ragged: bool) -> Iterator[NumberedRow]:
    """Skip empty rows. In a CSV file, a row of another length has shifted cells."""
    size = len(header)
    named = max(k for k, name in enumerate(header) if name.strip()) + 1
    skipped: list[int] = []
    between = 0  # of those, the ones that data follows
    for number, row in rows:
        if not any(cell.strip() for cell in row):
            skipped.append(number)
            continue
        if any(cell.strip() for cell in row[named:]) or (len(row) < named and not ragged):
            raise InputError(f"row {number} has {len(row)} cells, and the header names {named}")
        between = len(skipped)
        yield number, row if len(row) == size else [*row, *[""] * size][:size]
    if between:
        log.warning("row %s: empty, so left out", some(skipped[:between]))
