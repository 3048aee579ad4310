"""Reads CSV, xlsx and Parquet files in blocks. Cells of CSV and xlsx files stay text."""

import codecs
import csv
import io
import itertools
import re
import tempfile
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from opf_ray.common.errors import InputError, import_extra, log
from opf_ray.common.folder import Folder, Location
from opf_ray.common.text import LEGACY, detect_encoding, existing_file
from opf_ray.tables.headers import shaped_like_input

MAX_BYTES, MAX_XLSX_BYTES, MAX_ROWS = 2**40, 2**32, 10**9
MAX_LINE = 2**24  # characters
MAX_TITLE_ROWS = 100
TEXT_BLOCK_CELLS, PARQUET_BLOCK_CELLS = 500_000, 2_000_000
DELIMITERS = ",;\t|"
NO_HEADER = (
    "no column is named like load_<id>_p_mw; `opf-ray inspect GRID --template FILE` lists them"
)

NumberedRow = tuple[int, Sequence[str]]


@dataclass(frozen=True)
class Block:
    table: pa.Table
    row_numbers: Sequence[Any]  # as the user would count them
    delimiter: str = ""


def read_blocks(location: Location, encoding: str | None = None) -> Iterator[Block]:
    folder, name = Folder.of_file(location)
    suffix = Path(name).suffix.lower()
    if not folder.has(name):
        raise InputError("no such file")
    if suffix == ".parquet":
        yield from _parquet(folder, name)
    elif suffix not in (".csv", ".tsv", ".txt", ".xlsx"):
        raise InputError("a table of loads must end in .csv, .tsv, .txt, .xlsx or .parquet")
    elif folder.is_local:
        path = existing_file(Path(folder.path, name), MAX_BYTES)
        yield from _xlsx(path) if suffix == ".xlsx" else _csv(path, encoding)
    else:
        with tempfile.TemporaryDirectory() as scratch:
            Path(scratch, name).write_bytes(folder.read(name))
            yield from read_blocks(Path(scratch, name), encoding)


def _check_rows(count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(f"the table has more than {MAX_ROWS:,} rows; split it")


def _parquet(folder: Folder, name: str) -> Iterator[Block]:
    try:
        with folder.open(name) as source:
            # A small buffer keeps memory flat however large the file's row groups are.
            file = pq.ParquetFile(source, buffer_size=2**16, pre_buffer=False)
            _check_rows(file.metadata.num_rows)
            size, row = max(1, PARQUET_BLOCK_CELLS // max(1, file.metadata.num_columns)), 1
            for batch in file.iter_batches(min(size, 16384), use_threads=False):
                yield Block(pa.Table.from_batches([batch]), range(row, row + len(batch)))
                row += len(batch)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"not a readable Parquet file: {error}") from None


def _lines(file: io.TextIOBase) -> Iterator[str]:
    while line := file.readline(MAX_LINE):
        if len(line) == MAX_LINE:
            raise InputError(f"a line is longer than {MAX_LINE:,} characters")
        yield line


def _csv(path: Path, encoding: str | None) -> Iterator[Block]:
    chosen = encoding or detect_encoding(path)
    if chosen == LEGACY and not encoding:
        log.warning("%s is not UTF-8; read as Windows-1252 (--encoding names another)", path.name)
    try:
        with path.open(encoding=codecs.lookup(chosen).name, newline="") as file:
            lines = _lines(file)
            number, header, delimiter = _find_header(lines)
            reader = csv.reader(itertools.chain([header], lines), delimiter=delimiter, strict=True)
            try:
                rows = ((number + reader.line_num, row) for row in reader)
                yield from _blocks(rows, delimiter)
            except csv.Error as error:
                raise InputError(f"row {number + reader.line_num}: {error}") from None
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}") from None
    except UnicodeError:
        raise InputError(f"not {chosen} text; name its encoding with --encoding") from None


def _find_header(lines: Iterator[str]) -> tuple[int, str, str]:
    """The count of lines above the header, the header, and the delimiter that splits it best."""
    for number, line in enumerate(itertools.islice(lines, MAX_TITLE_ROWS)):
        line = line.lstrip("\ufeff")
        found = {d: sum(map(shaped_like_input, re.split(re.escape(d), line))) for d in DELIMITERS}
        delimiter = max(found, key=lambda d: (found[d], line.count(d)))
        if found[delimiter]:
            # A lone column may hold decimal commas.
            return number, line, delimiter if delimiter in line else "\t"
    raise InputError(NO_HEADER)


def _xlsx(path: Path) -> Iterator[Block]:
    openpyxl = import_extra("openpyxl", "xlsx")

    def rows(sheet: Any) -> Iterator[NumberedRow]:
        sheet.reset_dimensions()  # some writers state them wrongly, which would cut the table
        for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
            yield number, ["" if cell is None else str(cell) for cell in row]

    def is_header(row: NumberedRow) -> bool:
        return any(map(shaped_like_input, row[1]))

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_XLSX_BYTES:
                raise InputError(f"it unpacks to over {MAX_XLSX_BYTES >> 30} GiB; use Parquet")
        with (
            path.open("rb") as file,
            warnings.catch_warnings(action="ignore", category=UserWarning),
        ):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = [
                sheet
                for sheet in book.worksheets
                if any(map(is_header, itertools.islice(rows(sheet), MAX_TITLE_ROWS)))
            ]
            if len(sheets) != 1:
                titles = ", ".join(sheet.title for sheet in sheets)
                raise InputError(
                    f"the sheets {titles} all hold loads; keep one" if sheets else NO_HEADER
                )
            yield from _blocks(
                itertools.dropwhile(lambda row: not is_header(row), rows(sheets[0])), ""
            )
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"not a readable xlsx file ({error})") from None


def _blocks(rows: Iterator[NumberedRow], delimiter: str) -> Iterator[Block]:
    header = list(next(rows)[1])
    filled = _even(rows, header, ragged=not delimiter)
    count, kept = 0, None
    while block := list(itertools.islice(filled, max(1, TEXT_BLOCK_CELLS // len(header)))):
        _check_rows(count := count + len(block))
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
    for number, row in rows:
        if not any(cell.strip() for cell in row):
            continue
        if any(cell.strip() for cell in row[named:]) or (len(row) < named and not ragged):
            raise InputError(f"row {number} has {len(row)} cells, and the header names {named}")
        yield number, row if len(row) == size else [*row, *[""] * size][:size]
