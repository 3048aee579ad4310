"""A table's own column `outage`, which may also be a note of the user's that names no element."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import pyarrow as pa

from opf_ray.common.errors import InputError, notes_held_back, warn
from opf_ray.grid import Grid
from opf_ray.tables.elements import Elements
from opf_ray.tables.reading.outage_lists import elements_of, is_none, names_an_element


class OutageColumn:
    def __init__(self, grid: Grid, header: str) -> None:
        self._elements, self._header = Elements(grid), header
        self._first_note: tuple[Any, object] | None = None
        self._names_elements = False

    def is_note(self, cells: pa.ChunkedArray) -> bool:
        """Judged by the first block of the table."""
        given = [cell for cell in dict.fromkeys(_texts(cells)) if not is_none(cell)]
        return bool(given) and not any(names_an_element(self._elements, cell) for cell in given)

    def named_in(self, blocks: Iterable[pa.ChunkedArray]) -> list[str]:
        """The elements of the grid that any cell takes out. `read` names the faults of cells."""
        named: dict[str, None] = {}
        with notes_held_back():
            distinct = dict.fromkeys(cell for cells in blocks for cell in _texts(cells))
        for cell in distinct:
            with suppress(InputError):
                named |= dict.fromkeys(elements_of(self._elements, cell))
        return [name for name in named if name in self._elements.in_grid]

    def read(self, cells: pa.ChunkedArray, rows: Sequence[Any]) -> list[tuple[str, ...]]:
        """The elements of the grid that are out in each row."""
        found: dict[str | None, tuple[str, ...]] = {}
        texts = _texts(cells)
        for row, cell in zip(rows, texts, strict=True):
            if cell not in found:
                found[cell] = self._of_cell(row, cell)
        if self._first_note is not None and self._names_elements:
            self._named(*self._first_note)  # refuses it
        return [found[cell] for cell in texts]

    def _of_cell(self, row: Any, cell: str | None) -> tuple[str, ...]:
        if is_none(cell):
            return ()
        if names_an_element(self._elements, cell):
            self._names_elements = True
            return tuple(name for name in self._named(row, cell) if name in self._elements.in_grid)
        if self._first_note is None and not self._names_elements:
            warn(
                "column %s is NOT USED, as %r names no element; write outages like branch_8+gen_3",
                *(self._header, str(cell)[:40]),
            )
        self._first_note = self._first_note or (row, cell)
        return ()

    def _named(self, row: Any, cell: object) -> tuple[str, ...]:
        try:
            return elements_of(self._elements, cell)
        except InputError as error:
            raise InputError(f"row {row}, column {self._header}: {error}") from None


def _texts(cells: pa.ChunkedArray) -> list[str | None]:
    return [
        "+".join(map(str, cell)) if isinstance(cell, list) else (cell and str(cell)) or None
        for cell in cells.to_pylist()
    ]
