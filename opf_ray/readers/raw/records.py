"""Splits a RAW file into records. A section is known by its place, and never by a comment."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import pairwise
from types import SimpleNamespace

from opf_ray.common.errors import InputError
from opf_ray.grid.checks import check_size
from opf_ray.readers.raw import fields

TOKEN = re.compile(r"""\s*(?:('[^']*'|"[^"]*")|(,)|([^\s,/'"][^\s,/]*)|(/.*)|(['"].*))""")
NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eEdD][-+]?[0-9]+)?")
NAMED_VERSION = re.compile(r"(?i)PSS\W*(?:\((?:R|tm)\))?\W*E\W*(\d\d)\b|RAWD?(\d\d)\b")
BY_BUS_WIDTH = {9: 32, 10: 30, 11: 30, 13: 33}
OPTIONAL_SECTIONS = ("GNE device", "induction machine", "substation")
NUMBERED = ("bus", "load", "fixed shunt", "generator", "branch", "transformer", "switched shunt")
Record = SimpleNamespace  # its fields, `line`, `kind`, and the `parts` on further lines


@dataclass
class Raw:
    version: int
    case: Record
    sections: defaultdict[str, list[Record]] = field(default_factory=lambda: defaultdict(list))
    notes: list[str] = field(default_factory=list)


def fault(record: Record, text: str) -> InputError:
    return InputError(f"line {record.line}, {record.kind}: {text}")


def refuse_unmodelled(record: Record, version: int) -> None:
    for own in fields.fields_of(record.kind, version):
        if own.is_refused and getattr(record, own.name) != own.default:
            raise fault(
                record, f"{own.name} is {getattr(record, own.name):g}: {fields.REFUSALS[own.name]}"
            )


def _cells(line: str, number: int) -> list[str]:
    """Commas or blanks part them. Text keeps its quotes, and a blank cell is empty."""
    cells, follows_value = [], False
    for quoted, comma, bare, _, unclosed in TOKEN.findall(line.rstrip()):
        if unclosed:
            raise InputError(f"line {number}: a quotation is not closed")
        if quoted or bare or (comma and not follows_value):
            cells.append(quoted or bare)
        follows_value = bool(quoted or bare)
    while cells and not cells[-1]:
        cells.pop()
    return cells


class _Lines:
    def __init__(self, text: str) -> None:
        numbered = enumerate(text.rstrip("\x1a\0 \t\r\n").split("\n"), 1)
        self._lines = [(k, line) for k, line in numbered if not line.lstrip().startswith("@!")]
        self._at, self.number, self.version = 0, 0, fields.LAST_VERSION

    def text(self, within: str) -> str:
        if self._at == len(self._lines):
            raise InputError(f"the file is cut short: it ends in the {within} data, without Q")
        (self.number, line), self._at = self._lines[self._at], self._at + 1
        return line

    def cells(self, within: str) -> list[str]:
        return _cells(self.text(within), self.number)

    def peek(self) -> list[str]:
        """The next line that holds anything; empty at the end of the file."""
        while self._at < len(self._lines):
            if cells := _cells(*self._lines[self._at][::-1]):
                return cells
            self._at += 1
        return []

    def number_in(self, cell: str, what: str) -> float:
        value = float(cell.lower().replace("d", "e")) if NUMBER.fullmatch(cell) else math.nan
        if not abs(value) < 1e30:
            raise InputError(
                f"line {self.number}, {what} is {cell[:30]}, which is no number "
                f"(read as version {self.version})"
            )
        return value

    def record(self, kind: str, cells: list[str] | None = None) -> Record:
        given = iter(self.cells(kind) if cells is None else cells)
        record = Record(line=self.number, kind=kind)
        for own in fields.fields_of(kind, self.version):
            cell = next(given, "") if own.is_present else ""
            if not own.is_read:
                if cell.strip("'\" ") and own.name not in fields.LABELS:
                    self.number_in(cell, f"{kind}: {own.name}")
                continue
            if isinstance(own.default, str):
                value: object = cell.strip("'\"").strip() or own.default
            elif cell:
                value = self.number_in(cell, f"{kind}: {own.name}")
            elif own.default is None:
                raise fault(record, f"{own.name} is missing (read as version {self.version})")
            else:
                value = 1.0 if (kind, own.name) in fields.REFUSED_IF_BLANK else own.default
            setattr(record, own.name, value)
        return record

    def skip(self, count: float, within: str) -> None:
        for _ in range(int(count)):
            self.text(within)


def parse_raw(text: str) -> Raw:
    lines = _Lines(text)
    first = lines.text("case")
    case = lines.record("case", _cells(first, lines.number))
    lines.skip(2, "case")
    raw = Raw(0, case)
    raw.version = lines.version = _version(raw, first, lines)
    refuse_unmodelled(case, raw.version)
    if not case.SBASE > 0:
        raise fault(case, "SBASE must be positive")
    if raw.version >= 34 and not "".join(lines.peek()[:1]).lstrip("0").isdecimal():
        while lines.text("system-wide").replace(",", " ").replace("/", " ").split()[:1] != ["0"]:
            continue  # settings of the solution, and the names of ratings
    for section in fields.sections_of(raw.version):
        if (section in OPTIONAL_SECTIONS and not lines.peek()) or not _read_section(
            raw, lines, section
        ):
            return raw
    # Some writers end more sections than the version has.
    while (cells := lines.peek()) and cells[0].upper() != "Q":
        if lines.cells("last")[0] != "0":
            raise InputError(
                f"line {lines.number}: data after the last section of version {raw.version}"
            )
    return raw


def _version(raw: Raw, first: str, lines: _Lines) -> int:
    version = raw.case.REV
    if not version > 0 and (named := NAMED_VERSION.search(first)):
        version = int(named[1] or named[2])
    elif not version > 0:
        if (version := BY_BUS_WIDTH.get(len(lines.peek()))) is None:
            raise InputError("the first line names no version; write it as its third number")
        raw.notes.append(f"the first line names no version; read as {version}, by its bus records")
    if not fields.FIRST_VERSION <= version < fields.LAST_VERSION + 1:
        raise InputError(
            f"version {version:g} is not read; have PSS/E save it as "
            f"version {fields.FIRST_VERSION} to {fields.LAST_VERSION}"
        )
    return int(version)


def _read_section(raw: Raw, lines: _Lines, section: str) -> bool:
    """Whether more may follow."""
    while True:
        lines.peek()
        cells = lines.cells(section)
        if cells[0].upper() == "Q" or cells[0] == "0":
            if (
                cells[0] == "0"
                and any(cell.strip("0.") for cell in cells[1:] if NUMBER.fullmatch(cell))
                and section in NUMBERED
            ):
                raise InputError(f"line {lines.number}, {section}: a bus cannot have the number 0")
            return cells[0] == "0"
        if section == "substation":
            raw.notes.append("switches inside substations are not read; each bus is one node")
            return False
        if section == "switched shunt" and raw.version <= 30:
            cells = _in_versions_layout(cells, raw.version)
        record = lines.record(section, cells)
        record.parts = _further_lines(lines, record, cells)
        raw.sections[section].append(record)
        check_size(len(raw.sections["bus"]))


def _in_versions_layout(cells: list[str], version: int) -> list[str]:
    """Files of versions 29 and 30 often claim the other. The place of RMIDNT's quotes tells."""
    quoted = [k for k, cell in enumerate(cells[:7]) if k > 4 and cell[:1] in ("'", '"')]
    return [*cells[:5], *[""] * (version - 29), *cells[quoted[0] :]] if quoted else cells


def _further_lines(lines: _Lines, record: Record, cells: list[str]) -> list:
    kind = record.kind
    if kind == "transformer":
        windings = ["winding"] * (3 if record.K else 2)
        return [lines.record(part) for part in ("transformer impedance", *windings)]
    if kind in ("two-terminal DC line", "VSC DC line"):
        return [lines.record(kind.replace("DC line", "converter")) for _ in range(2)]
    if kind == "impedance correction":
        return _points(lines, record, cells[1:])
    if kind == "multi-terminal DC line":
        lines.skip(record.NCONV + record.NDCBS + record.NDCLN, kind)
    if kind == "GNE device":
        counts = [lines.number_in(cell or "0", kind) for cell in cells[3 + int(record.NTERM) :][:3]]
        status = lines.record("GNE status")
        lines.skip(sum(math.ceil(count / 10) for count in counts), kind)
        return [status]
    return []


def _points(lines: _Lines, record: Record, cells: list[str]) -> list[tuple[float, complex]]:
    """From version 34 on, factors are complex, and lines follow until three zeros end the table."""

    def numbers(cells: list[str]) -> list[float]:
        return [lines.number_in(cell or "0", f"{record.kind}: a point") for cell in cells]

    values = numbers(cells)
    has_real_factors = all(own > 0 for own in values[1::2][:3]) and values[0:6:2] == sorted(
        values[0:6:2]
    )
    if lines.version < 34 or (lines.version == 34 and has_real_factors and len(values) % 2 == 0):
        points = [
            (at, complex(factor)) for at, factor in zip(values[::2], values[1::2], strict=False)
        ]
    else:
        while (
            len(values) % 18 == 0
            and any(values[-3:])
            and lines.peek()[:1] != ["Q"]
            and lines.peek() != ["0"]
        ):
            values += numbers(lines.cells(record.kind))
        parts = values[::3], values[1::3], values[2::3]
        points = [(at, complex(real, imag)) for at, real, imag in zip(*parts, strict=False)]
    count = next((k for k, (_, factor) in enumerate(points) if not factor), len(points))
    if not count or any(a[0] >= b[0] for a, b in pairwise(points[:count])):
        raise fault(record, "its ratios or angles must rise, each with a factor")
    return points[:count]
