"""Reads CSV, xlsx and Parquet files in blocks. Cells of CSV and xlsx files stay text."""

import codecs
import csv
import io
import itertools
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from opf_ray.common.errors import InputError, log
from opf_ray.common.folder import Folder, Location
from opf_ray.common.text import LEGACY, detect_encoding, existing_file
from opf_ray.tables.reading.blocks import Block, check_rows, text_blocks
from opf_ray.tables.reading.header_row import MAX_TITLE_ROWS, Rank, check_columns, find_header, rank
from opf_ray.tables.reading.headers import NO_HEADER, Vocabulary
from opf_ray.tables.reading.workbooks import count_sheet_rows, read_workbook

MAX_BYTES = 2**40
MAX_LINE = 2**24  # characters
PARQUET_BLOCK_CELLS, CHUNK = 2_000_000, 2**24
DELIMITERS = ",;\t|"
TEXT = (".csv", ".tsv", ".txt")
PACKED = {".gz": "gzip", ".bz2": "bz2", ".zst": "zstd"}


def is_file(table: object) -> bool:
    return isinstance(table, str | os.PathLike | Folder)


def read_blocks(location: Location, vocabulary: Vocabulary) -> Iterator[Block]:
    folder, name = Folder.of_file(location)
    path = Path(name.lower())
    if not folder.has(name):
        raise InputError(f"no such file{folder.likely(name)}")
    if vocabulary.options.sheet is not None and path.suffix != ".xlsx":
        raise InputError("only an xlsx file has sheets")
    if folder.is_folder(name):
        yield from _shards(folder / name, vocabulary)
    elif path.suffix == ".parquet":
        yield from _parquet(folder, name)
    elif path.suffix in PACKED and Path(path.stem).suffix in TEXT:
        yield from _local_copy(folder, name, Path(name).stem, PACKED[path.suffix], vocabulary)
    elif path.suffix not in (*TEXT, ".xlsx"):
        raise InputError(
            "a table must end in .csv, .tsv, .txt (or those with .gz), .xlsx or .parquet"
        )
    elif folder.is_local:
        path = existing_file(Path(folder.path, name), MAX_BYTES)
        yield from (read_workbook if name.lower().endswith(".xlsx") else _csv)(path, vocabulary)
    else:
        yield from _local_copy(folder, name, name, None, vocabulary)


def estimate_rows(location: Location) -> int:
    """For a progress bar. A text file's lines are counted in its first part."""
    folder, name = Folder.of_file(location)
    suffix = Path(name).suffix.lower()
    if folder.is_folder(name):
        return sum(estimate_rows(folder / name / part) for part in _shard_names(folder / name))
    with folder.open(name) as file:
        if suffix == ".parquet":
            return int(pq.read_metadata(file).num_rows)
        if suffix == ".xlsx":
            return count_sheet_rows(file)
        size = file.size()
        stream = pa.CompressedInputStream(file, PACKED[suffix]) if suffix in PACKED else file
        start = stream.read(CHUNK)
        lines = len(start.rstrip().splitlines()) - 1
        return max(1, lines if len(start) < CHUNK else lines * size // file.tell())


def _local_copy(
    folder: Folder, name: str, copy: str, compression: str | None, vocabulary: Vocabulary
) -> Iterator[Block]:
    with tempfile.TemporaryDirectory() as scratch:
        with folder.open(name) as file, Path(scratch, copy).open("wb") as out:
            stream = pa.CompressedInputStream(file, compression) if compression else file
            while True:
                try:
                    chunk = stream.read(CHUNK)
                except (pa.ArrowException, OSError) as error:
                    raise InputError(f"it cannot be unpacked: {error}") from None
                if not chunk:
                    break
                if out.write(chunk) and out.tell() > MAX_BYTES:
                    raise InputError(f"it unpacks to over {MAX_BYTES >> 30} GiB")
        yield from read_blocks(Path(scratch, copy), vocabulary)


def _shard_names(folder: Folder) -> list[str]:
    names = (name for name in folder.names() if name.endswith(".parquet") and name[0] not in "._")
    return sorted(
        names, key=lambda name: [int(p) if p.isdecimal() else p for p in re.split(r"(\d+)", name)]
    )


def _shards(folder: Folder, vocabulary: Vocabulary) -> Iterator[Block]:
    """Of labels, only the user's columns and the inputs: the rest is about to be computed anew."""
    if not (names := _shard_names(folder)):
        raise InputError("the folder holds no Parquet files")
    count, first = 0, None
    for name in names:
        for block in _parquet(folder, name):
            table = block.table
            if b"opf_ray" in (table.schema.metadata or {}) and "status" in table.column_names:
                table = table.select(range(table.column_names.index("status")))
            if table.column_names != (first := first or table.column_names):
                raise InputError(f"{name} has other columns than {names[0]}")
            yield Block(table, range(count + 1, count + 1 + len(table)), "", block.index_columns)
            check_rows(count := count + len(table))


def _parquet(folder: Folder, name: str) -> Iterator[Block]:
    try:
        with folder.open(name) as source:
            # A small buffer keeps memory flat however large the file's row groups are.
            file = pq.ParquetFile(source, buffer_size=2**16, pre_buffer=False)
            check_rows(file.metadata.num_rows)
            check_columns(file.metadata.num_columns)
            index = _index_columns(file.schema_arrow)
            size, row = max(1, PARQUET_BLOCK_CELLS // max(1, file.metadata.num_columns)), 1
            for batch in file.iter_batches(min(size, 16384), use_threads=False):
                yield Block(pa.Table.from_batches([batch]), range(row, row + len(batch)), "", index)
                row += len(batch)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"not a readable Parquet file: {error}") from None


def _index_columns(schema: pa.Schema) -> tuple[str, ...]:
    try:
        return tuple(
            name for name in schema.pandas_metadata["index_columns"] if name in schema.names
        )
    except (TypeError, ValueError, KeyError):
        return ()


def _lines(file: io.TextIOBase) -> Iterator[str]:
    while line := file.readline(MAX_LINE):
        if len(line) == MAX_LINE:
            check_columns(max(map(line.count, DELIMITERS)))
            raise InputError(f"a line is longer than {MAX_LINE:,} characters")
        yield line


def _csv(path: Path, vocabulary: Vocabulary) -> Iterator[Block]:
    encoding = vocabulary.options.encoding
    chosen = encoding or detect_encoding(path)
    if chosen == LEGACY and not encoding:
        log.warning("%s is not UTF-8; read as Windows-1252 (--encoding names another)", path.name)
    try:
        with path.open(encoding=codecs.lookup(chosen).name, newline="") as file:
            number, lines, delimiter = _from_header(_lines(file), vocabulary)
            reader = csv.reader(lines, delimiter=delimiter, strict=True)
            try:
                yield from text_blocks(
                    ((number + reader.line_num, row) for row in reader), delimiter
                )
            except csv.Error as error:
                raise InputError(f"row {number + reader.line_num}: {error}") from None
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}") from None
    except UnicodeError:
        raise InputError(f"not {chosen} text; name its encoding with --encoding") from None


def _from_header(lines: Iterator[str], vocabulary: Vocabulary) -> tuple[int, Iterator[str], str]:
    """The count of lines above the header, the lines from it on, and its delimiter."""
    seen: list[tuple[str, str]] = []

    def ranked() -> Iterator[tuple[Rank, list[str]]]:
        for line in itertools.islice(lines, MAX_TITLE_ROWS):
            line = line.lstrip("\ufeff")
            check_columns(max(map(line.count, DELIMITERS)) + 1)
            # A lone column may hold decimal commas.
            cells = {d: _split(line, d) for d in [d for d in DELIMITERS if d in line] or "\t"}
            ranks = {delimiter: rank(vocabulary, row) for delimiter, row in cells.items()}
            delimiter = max(ranks, key=ranks.__getitem__)
            seen.append((line, delimiter))
            # Data is split as the lines above it are.
            above = next((d for text, d in reversed(seen[:-1]) if text.strip()), delimiter)
            is_data = not ranks[delimiter][0] and (above in line or above == "\t")
            row = _split(line, above) if is_data else cells[delimiter]
            yield (rank(vocabulary, row) if is_data else ranks[delimiter]), row

    if (found := find_header(ranked())) is None:
        raise InputError(NO_HEADER)
    rest = (line for line, _ in seen[found[0] :])
    return found[0], itertools.chain(rest, lines), seen[found[0]][1]


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line.rstrip("\r\n")], delimiter=delimiter), [])
    except csv.Error:
        return line.split(delimiter)
