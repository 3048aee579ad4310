"""Turns the cells of input columns into numbers, or names the cell that is none."""

import re
from collections.abc import Container

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from opf_ray.common.arrays import Floats, Mask
from opf_ray.common.errors import InputError
from opf_ray.tables.reading.blocks import Block

NUMBER = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$"
OTHER_MARK = {".": ",", ",": "."}
GROUP_SPACE = "[ \u00a0\u2009\u202f'\u2019]"
SPACED = rf"^[+-]?[1-9][0-9]{{0,2}}({GROUP_SPACE}[0-9]{{3}})+([.,][0-9]+)?$"


def _grouped(mark: str, decimals: str = "") -> str:
    """Digits in thousands, such as 12,345."""
    return rf"^[+-]?[1-9][0-9]{{0,2}}({re.escape(mark)}[0-9]{{3}})+{decimals}$"


def is_text(column: pa.ChunkedArray) -> bool:
    kinds = pa.types
    return (
        kinds.is_string(column.type)
        or kinds.is_large_string(column.type)
        or kinds.is_string_view(column.type)
    )


def is_numeric(column: pa.ChunkedArray) -> bool:
    """Numbers and truth values, also as text."""
    kinds = pa.types
    if not is_text(column):
        tests = kinds.is_floating, kinds.is_integer, kinds.is_decimal, kinds.is_boolean
        return any(test(column.type) for test in tests)
    cells = pc.utf8_trim_whitespace(column[:200].cast(pa.string()))
    cells = cells.filter(pc.not_equal(cells, ""))
    pattern = r"^([-+]?[0-9]*[.,]?[0-9]+([eE][-+]?[0-9]+)?\s*%?|true|false)$"
    return bool(pc.any(pc.match_substring_regex(cells, pattern, ignore_case=True)).as_py())


def _as_numbers(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if not is_text(column):
        return column.cast(pa.int8()) if pa.types.is_boolean(column.type) else column
    column = column.cast(pa.string())
    for word, digit in (("(true|yes|y|on)", "1"), ("(false|no|n|off)", "0")):
        column = pc.replace_substring_regex(column, rf"(?i)^\s*{word}\s*$", digit)
    return column


def _is_blank(column: pa.ChunkedArray) -> Mask:
    """As a row without a solution is written, or what a diverged network gives."""
    is_blank = pc.match_substring_regex(column.cast(pa.string()), r"(?i)^\s*([-+]?(nan|inf))?\s*$")
    return is_blank.fill_null(True).to_numpy()


class NumberReader:
    """One for each table, because a table has one decimal mark."""

    def __init__(self, decimal: str | None = None) -> None:
        self._decimal, self._stated = decimal, decimal is not None

    def read(
        self,
        block: Block,
        positions: list[int],
        truths: Container[int] = (),
        *,
        allows_blanks: bool = False,
    ) -> Floats:
        """Of shape [positions, rows]. The columns in `truths` may say true, yes or on."""
        columns = [block.table.column(k) for k in positions]
        columns = [
            c.cast(c.type.value_type) if pa.types.is_dictionary(c.type) else c for c in columns
        ]
        columns = [
            _as_numbers(c) if k in truths else c for k, c in zip(positions, columns, strict=True)
        ]
        values = np.full((len(columns), len(block.table)), np.nan)
        kinds = pa.types
        for row, column in zip(values, columns, strict=True):
            if kinds.is_float64(column.type):
                row[:] = column.to_numpy()
            elif (
                kinds.is_floating(column.type)
                or kinds.is_integer(column.type)
                or kinds.is_decimal(column.type)
            ):
                row[:] = column.cast(pa.float64(), safe=False).to_numpy()
        if textual := [k for k, column in enumerate(columns) if is_text(column)]:
            chunks = [chunk for k in textual for chunk in columns[k].cast(pa.string()).chunks]
            cells = pc.utf8_trim_whitespace(pa.chunked_array(chunks, pa.string()))
            values[textual] = self._parse(cells, block.delimiter).reshape(len(textual), -1)
        is_faulty = ~np.isfinite(values)
        for k in np.flatnonzero(is_faulty.any(1)) if allows_blanks else ():
            is_faulty[k] &= ~_is_blank(columns[k])
        if is_faulty.any():
            row, k = np.argwhere(is_faulty.T)[0]
            raise InputError(
                f"row {block.row_numbers[row]}, column {block.table.column_names[positions[k]]}: "
                + self._fault(columns[k][row].as_py())
            )
        return values

    def _parse(self, cells: pa.ChunkedArray, delimiter: str) -> Floats:
        cells = pc.replace_substring(cells, "\N{MINUS SIGN}", "-")
        # Most tables hold plain numbers only, and need no search for thousands.
        unusual = cells.filter(
            pc.match_substring_regex(cells, r"[^0-9eE+-].*[^0-9eE+-]|[^0-9eE+.,-]")
        )
        if len(unusual):
            cells = self._without_spaces(cells)
            self._learn_marks(unusual)
        if self._decimal is None:
            self._decimal = _detect_decimal(cells, delimiter)
        decimal = self._decimal or "."
        other = OTHER_MARK[decimal]
        if self._stated:
            thousands = pc.match_substring_regex(cells, _grouped(other, rf"(\{decimal}[0-9]*)?"))
            cells = pc.if_else(thousands, pc.replace_substring(cells, other, ""), cells)
        if decimal == ",":
            cells = pc.replace_substring(pc.replace_substring(cells, ".", "?"), ",", ".")
        cells = pc.if_else(pc.match_substring_regex(cells, NUMBER), cells, None)
        return cells.cast(pa.float64()).to_numpy()

    def _without_spaces(self, cells: pa.ChunkedArray) -> pa.ChunkedArray:
        """Where blanks or apostrophes part the thousands, a mark is the decimal one."""
        is_spaced = pc.match_substring_regex(cells, SPACED)
        self._decimal = self._decimal or _only_mark(cells.filter(is_spaced))
        return pc.if_else(is_spaced, pc.replace_substring_regex(cells, GROUP_SPACE, ""), cells)

    def _learn_marks(self, cells: pa.ChunkedArray) -> None:
        """A number with two marks leaves no doubt which one parts the thousands."""
        for mark, other in OTHER_MARK.items():
            telling = _grouped(other, rf"([{mark}][0-9]+|[{other}][0-9]{{3}})")
            is_told = pc.any(pc.match_substring_regex(cells, telling)).as_py()
            if is_told and self._decimal in (None, mark):
                self._decimal, self._stated = mark, True

    def _fault(self, cell: object) -> str:
        text = "" if cell is None else str(cell).strip()
        if not text:
            return "the cell is empty"
        if text.startswith("="):
            return f"the formula {text[:40]!r} has no stored value; save it in a spreadsheet"
        if self._decimal and OTHER_MARK[self._decimal] in text and re.fullmatch(r"[-+\d.,]+", text):
            return f"{text!r} does not fit the table's decimal mark {self._decimal!r}" + (
                "" if self._stated else "; if it has thousands separators, state --decimal"
            )
        return f"{text[:40]!r} is not a finite number"


def _only_mark(cells: pa.ChunkedArray) -> str | None:
    found = (mark for mark in OTHER_MARK if pc.any(pc.match_substring(cells, mark)).as_py())
    return next(found, None)


def _detect_decimal(cells: pa.ChunkedArray, delimiter: str) -> str | None:
    marked = {mark: cells.filter(pc.match_substring(cells, mark)) for mark in OTHER_MARK}
    mark = max(marked, key=lambda mark: len(marked[mark]))
    if not len(marked[mark]):
        return None
    if pc.all(pc.match_substring_regex(marked[mark], _grouped(mark))).as_py():
        # Every mark could separate thousands. The delimiter tells which convention is likely.
        expected = "," if delimiter == ";" else "."
        if mark != expected and (mark == "," or len(marked[mark]) < len(cells)):
            example = marked[mark][0].as_py()
            raise InputError(f"{example!r} can be read two ways; state the mark with --decimal")
    return mark
