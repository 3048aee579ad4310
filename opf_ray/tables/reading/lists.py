"""Small tables with named columns, such as that of constraints: each row with its cells."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from opf_ray.common.errors import InputError, likely, some, warn
from opf_ray.common.folder import Folder
from opf_ray.grid import Grid
from opf_ray.tables.reading.blocks import Block
from opf_ray.tables.reading.cells import NumberReader
from opf_ray.tables.reading.headers import NO_HEADER, PlainVocabulary, plain
from opf_ray.tables.reading.reader import is_file, read_blocks
from opf_ray.tables.reading.scenarios import as_block
from opf_ray.tables.reading.unit_row import with_units

MOST_ROWS = 200_000
REMARKS = ("name", "id", "index", "comment", "note", "description")


class Layout(NamedTuple):
    what: str  # "constraints"
    needed: tuple[str, ...]
    optional: tuple[str, ...]
    numeric: tuple[str, ...]

    def __str__(self) -> str:
        columns = f"{', '.join(self.needed)}, and perhaps {', '.join(self.optional)}"
        return f"a table of {self.what} has the columns {columns}"


class Row(NamedTuple):
    """An empty cell, like an absent column, is "" or NaN."""

    label: object
    text: dict[str, str]
    number: dict[str, float]

    def fault(self, text: str) -> InputError:
        return InputError(f"row {self.label}: {text}")

    def number_or(self, name: str, default: float) -> float:
        return default if np.isnan(self.number[name]) else self.number[name]


@contextmanager
def rows_of(grid: Grid, source: Any, layout: Layout) -> Iterator[list[Row]]:
    """From a file or a table in memory. Any refusal within names the table."""
    known = (*layout.needed, *layout.optional)
    vocabulary, numbers = PlainVocabulary(grid, lambda name: name in known), NumberReader()
    try:
        blocks = read_blocks(source, vocabulary) if is_file(source) else iter([as_block(source)])
        rows: list[Row] = []
        for block in with_units(iter(blocks), vocabulary):
            if len(rows) + len(block.table) > MOST_ROWS:
                raise InputError(f"the table has more than {MOST_ROWS:,} rows")
            rows += _rows(
                block, _places(block.table.column_names, layout, not rows), layout, numbers
            )
        if not rows:
            raise InputError("the table has no rows")
        yield rows
    except InputError as error:
        where = Folder(source) if is_file(source) else layout.what
        raise InputError(f"{where}: {str(error).replace(NO_HEADER, str(layout))}") from None


def _places(given: Sequence[str], layout: Layout, warns: bool) -> dict[str, int]:
    header, known = [plain(name) for name in given], (*layout.needed, *layout.optional)
    for name, spelled in zip(given, header, strict=True):
        if spelled in known and (header.count(spelled) > 1 or "%" in name):
            fault = "cannot be in percent" if "%" in name else "is there twice"
            raise InputError(f"column {name} {fault}")
        if spelled not in (*known, *REMARKS) and (hint := _meant(spelled, known)):
            raise InputError(f"column {name} is not known{hint}; {layout}")
    if missing := [name for name in layout.needed if name not in header]:
        raise InputError(f"column {some(missing)} is missing; {layout}")
    unused = [name for name in given if plain(name) not in (*known, *REMARKS)]
    if unused and warns:
        warn("NOT USED: column %s of the %s; %s", some(unused), layout.what, layout)
    return {name: header.index(name) for name in known if name in header}


def _meant(spelled: str, known: Sequence[str]) -> str:
    """A known column with a unit behind it, or with a slip, must not be passed over."""
    begun = (name for name in known if spelled.startswith(f"{name}_") or spelled == f"{name}imum")
    return likely(next(begun, spelled), known)


def _rows(block: Block, place: dict[str, int], layout: Layout, reader: NumberReader) -> list[Row]:
    count = len(block.table)
    text = {name: [""] * count for name in (*layout.needed, *layout.optional)}
    number = {name: np.full(count, np.nan) for name in layout.numeric}
    for name, k in place.items():
        cells = block.table.column(k).to_pylist()
        text[name] = ["" if cell is None or cell != cell else str(cell).strip() for cell in cells]
    numeric = [name for name in layout.numeric if name in place]
    values = reader.read(block, [place[name] for name in numeric], allows_blanks=True)
    for name, column in zip(numeric, values, strict=True):
        infinite = {"inf": np.inf, "+inf": np.inf, "-inf": -np.inf}
        number[name] = np.array(
            [infinite.get(cell.lower(), v) for cell, v in zip(text[name], column, strict=True)]
        )
    return [
        Row(
            label,
            {name: cells[k] for name, cells in text.items()},
            {name: float(cells[k]) for name, cells in number.items()},
        )
        for k, label in enumerate(block.row_numbers)
        if any(cells[k] for cells in text.values())
    ]
