"""Reads the sheet of an xlsx file that holds the scenarios."""

import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from opf_ray.common.archives import check_unpacked_size
from opf_ray.common.errors import InputError, import_extra, log, some
from opf_ray.tables.reading.blocks import Block, NumberedRow, text_blocks
from opf_ray.tables.reading.header_row import ALMOST, MAX_TITLE_ROWS, NAMED, find_header, rank
from opf_ray.tables.reading.headers import NO_HEADER, Vocabulary

MAX_XLSX_BYTES = 2**32
UNCALCULATED = re.compile(rb"(</f>|<f\b[^>]*/>)\s*(<v\s*/>|<v></v>)?\s*</c>")


def _sheets(archive: zipfile.ZipFile) -> Iterator[bytes]:
    for member in archive.infolist():
        if member.filename.startswith("xl/worksheets/") and member.filename.endswith(".xml"):
            with archive.open(member) as file:
                while chunk := file.read(2**24):
                    yield chunk


def count_sheet_rows(file: Any) -> int:
    with zipfile.ZipFile(file) as archive:
        return max(1, sum(chunk.count(b"</row>") for chunk in _sheets(archive)) - 1)


def read_workbook(path: Path, vocabulary: Vocabulary) -> Iterator[Block]:
    openpyxl = import_extra("openpyxl", "xlsx")
    try:
        with zipfile.ZipFile(path) as archive:
            check_unpacked_size(archive.infolist(), MAX_XLSX_BYTES, "; use Parquet")
            lacks_values = any(map(UNCALCULATED.search, _sheets(archive)))
        with (
            path.open("rb") as file,
            path.open("rb") as again,
            warnings.catch_warnings(action="ignore", category=UserWarning),
        ):
            books = [openpyxl.load_workbook(file, read_only=True, data_only=True)]
            if lacks_values:  # such a cell shows its formula, and so does not pass for empty
                books.append(openpyxl.load_workbook(again, read_only=True))
            title, above = _choose_sheet(books[0], vocabulary)
            rows = _rows(*(book[title] for book in books))
            yield from text_blocks(itertools.islice(rows, above, None), "")
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"not a readable xlsx file ({error})") from None


def _rows(*versions: Any) -> Iterator[NumberedRow]:
    for sheet in versions:
        sheet.reset_dimensions()  # some writers state them wrongly, which would cut the table
    if len(versions) == 1:
        for number, row in enumerate(versions[0].iter_rows(values_only=True), 1):
            yield number, ["" if value is None else str(value) for value in row]
        return
    for number, rows in enumerate(zip(*(sheet.iter_rows() for sheet in versions), strict=True), 1):
        yield number, [_shown(*cells) for cells in zip(*rows, strict=True)]


def _shown(stored: Any, formula: Any) -> str:
    """A formula whose value is the empty text has one, and is marked as text."""
    value = formula.value if stored.value is None and stored.data_type != "str" else stored.value
    return "" if value is None else str(value)


def _choose_sheet(book: Any, vocabulary: Vocabulary) -> tuple[str, int]:
    """Its title, and the number of rows above its header."""
    titles, wanted = [sheet.title for sheet in book.worksheets], vocabulary.options.sheet
    if wanted is not None and wanted not in titles:
        raise InputError(f"there is no sheet {wanted!r}; the sheets are {some(titles, 20)}")
    headers = {}
    for title in titles if wanted is None else [wanted]:
        top = [row for _, row in itertools.islice(_rows(book[title]), MAX_TITLE_ROWS)]
        found = find_header((rank(vocabulary, row), row) for row in top)
        if found is not None:
            has_data = any(re.search(r"\d", cell) for row in top[found[0] + 1 :] for cell in row)
            headers[title] = found[0], found[1][0] if has_data else 0
    if not headers:
        raise InputError(NO_HEADER)
    best = max(kind for _, kind in headers.values())
    chosen = [title for title, (_, kind) in headers.items() if kind == best]
    if len(chosen) > 1 and best > ALMOST:
        raise InputError(f"the sheets {', '.join(chosen)} all hold loads; choose one with --sheet")
    if wanted is None and len(titles) > 1 and (best < NAMED or len(headers) > 1):
        log.warning("read the sheet %s; --sheet names another", chosen[0])
    return chosen[0], headers[chosen[0]][0]
