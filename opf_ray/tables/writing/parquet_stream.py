"""Writes one Parquet file of any length in flat memory.

Arrow's writer keeps about a kilobyte for every column of every row group until it closes. So each
table is encoded as a file of its own here. Its pages are passed on, and its part of the footer
waits on disk, with its offsets moved. The footer is in Thrift's compact protocol.
"""

import shutil
import tempfile
from collections.abc import Iterable
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

MAGIC = b"PAR1"
TRUE, FALSE, BYTE, I16, I32, I64, DOUBLE, BINARY, LIST, SET, MAP, STRUCT = range(1, 13)
NUM_ROWS, ROW_GROUPS = 3, 4  # fields of the footer
# The fields that hold offsets: of a row group, of its column chunks, and of their metadata.
OFFSETS: dict[int, Any] = {5: True, 1: {2: True, 3: {9: True, 10: True, 11: True}}}


def write_parquet(file: Any, tables: Iterable[pa.Table], **options: Any) -> None:
    position, rows, count = file.write(MAGIC), 0, 0
    with tempfile.TemporaryFile() as groups:
        for table in tables:
            sink = pa.BufferOutputStream()
            pq.write_table(table, sink, write_page_index=False, **options)
            whole = memoryview(sink.getvalue()).cast("B")
            first = len(whole) - 8 - int.from_bytes(whole[-8:-4], "little")
            footer = _Footer(bytes(whole[first:-8]), position - len(MAGIC))
            position += file.write(whole[len(MAGIC) : first])
            groups.write(footer.groups)
            rows, count = rows + len(table), count + footer.count
        size = file.write(footer.head + _varint(2 * rows) + bytes([0x10 | LIST, 0xF0 | STRUCT]))
        size += file.write(_varint(count)) + groups.tell()
        groups.seek(0)
        shutil.copyfileobj(groups, file)
    size += file.write(footer.tail)
    if size >= 2**32:
        raise OSError(
            "Parquet cannot describe so many rows and columns in one file; split the table"
        )
    file.write(size.to_bytes(4, "little") + MAGIC)


def _varint(value: int) -> bytes:
    digits = bytearray()
    while value > 127:
        digits.append(value & 127 | 128)
        value >>= 7
    return bytes([*digits, value])


class _Footer:
    """`head` ends before the number of rows, and `tail` follows the row groups."""

    def __init__(self, data: bytes, shift: int) -> None:
        self._data, self._at, self._shift = data, 0, shift
        self._pieces, self._copied, number = list[bytes](), 0, 0
        while number != NUM_ROWS:
            number, kind = self._field(number)
            self.head = data[: self._at]
            self._skip(kind, {})
        if self._field(number) != (ROW_GROUPS, LIST):
            raise OSError("pyarrow wrote a Parquet footer of an unknown form")
        self.count, self._copied = self._list()[0], self._at
        for _ in range(self.count):
            self._skip(STRUCT, OFFSETS)
        self.groups = b"".join([*self._pieces, data[self._copied : self._at]])
        self.tail = data[self._at :]

    def _number(self) -> int:
        value = bits = 0
        while True:
            digit, self._at = self._data[self._at], self._at + 1
            value, bits = value | (digit & 127) << bits, bits + 7
            if digit < 128:
                return value

    def _field(self, last: int) -> tuple[int, int]:
        (step, kind), self._at = divmod(self._data[self._at], 16), self._at + 1
        return last + step if step or not kind else self._number() // 2, kind

    def _list(self) -> tuple[int, int]:
        (count, kind), self._at = divmod(self._data[self._at], 16), self._at + 1
        return self._number() if count == 15 else count, kind

    def _skip(self, kind: int, offsets: Any) -> None:
        if kind in (I16, I32, I64):
            first, value = self._at, self._number()
            if offsets is True and value:  # in zigzag code, a positive number is doubled
                self._pieces += self._data[self._copied : first], _varint(value + 2 * self._shift)
                self._copied = self._at
        elif kind == STRUCT:
            number, kind = self._field(0)
            while kind:
                self._skip(kind, offsets.get(number, {}))
                number, kind = self._field(number)
        elif kind in (LIST, SET):
            count, kind = self._list()
            for _ in range(count):
                self._skip(max(kind, BYTE), offsets)
        elif kind == MAP:
            raise OSError("pyarrow wrote a Parquet footer of an unknown form")
        elif kind not in (TRUE, FALSE):
            size = self._number() if kind == BINARY else 8 if kind == DOUBLE else 1
            self._at += size
