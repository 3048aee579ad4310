"""Splits an auxiliary file into objects."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from opf_ray.common.errors import InputError, some
from opf_ray.readers.powerworld import fields

COMMENT = re.compile(r'("[^"\n]*")|//[^\n]*')
HEADER = re.compile(
    r"(?i)(?P<script>script\b[^{]{0,200})\{"
    r"|data\b[^({]{0,200}\(\s*(?P<kind>\w+)\s*,\s*\[(?P<names>[^\]]*)\](?P<more>[^){]*)\)\s*\{"
    r"|(?P<concise>\w+)[^({\n]{0,200}\((?P<concise_names>[^){]*)\)\s*\{"
)
TOKEN = re.compile(r'(?i)"((?:[^"\n]|"")*)"|<subdata\s+(\w+)\s*>|(\})|(\n)|([^\s,}]+)')
SUBDATA_END = re.compile(r"(?i)</subdata\s*>")
SCRIPT_END = re.compile(r'"[^"\n]*"|(\})')
BLANKS = re.compile(r"[\s\x1a\0]*")
BASE_IN_COMMENT = re.compile(r"(?m)^// baseMVA (\S+)")  # as powerio writes it


@dataclass
class Record:
    kind: str
    line: int
    values: dict[str, str]
    tables: dict[str, str] = field(default_factory=dict)  # its SUBDATA

    def fault(self, text: str) -> InputError:
        return InputError(f"line {self.line}, {self.kind}: {text}")

    def has(self, name: str) -> bool:
        return bool(self.values.get(name))

    def text(self, name: str, default: str = "") -> str:
        return self.values.get(name) or default

    def word(self, name: str, default: str = "") -> str:
        return self.text(name, default).lower()

    def number(self, name: str, default: float | None = None) -> float:
        if not self.has(name):
            if default is None:
                raise self.fault(f"{name} is missing")
            return default
        return self.parsed(self.values[name], name)

    def parsed(self, text: str, name: str) -> float:
        try:
            if math.isfinite(value := float(text)) and "_" not in text:
                return value
        except ValueError:
            pass
        raise self.fault(f"{name} is {text[:30]!r}, and no number")

    def choice(self, name: str, yes: tuple[str, ...], no: tuple[str, ...], default: bool) -> bool:
        if self.has(name) and self.word(name) not in (*yes, *no):
            raise self.fault(f"{name} is {self.text(name)[:30]!r}, and not {yes[0]} or {no[0]}")
        return self.word(name) in yes if self.has(name) else default

    def flag(self, name: str, default: bool = False) -> bool:
        return self.choice(name, ("yes", "y", "true", "1"), ("no", "n", "false", "0"), default)

    def is_closed(self, name: str) -> bool:
        return self.choice(name, ("closed", "yes", "1"), ("open", "no", "0"), True)

    def table(self, name: str, width: int) -> list[list[float]]:
        rows = (line.replace(",", " ").split() for line in self.tables.get(name, "").splitlines())
        found = [[self.parsed(cell, name) for cell in row] for row in rows if row]
        if any(len(row) != width for row in found):
            raise self.fault(f"a row of its {name} has not {width} numbers")
        return found


@dataclass
class Aux:
    objects: defaultdict[str, list[Record]] = field(default_factory=lambda: defaultdict(list))
    refused: list[str] = field(default_factory=list)  # kinds of object that could bear
    base_mva: str = ""
    notes: list[str] = field(default_factory=list)


def parse_aux(text: str) -> Aux:
    base = BASE_IN_COMMENT.search(text)
    aux, unknown = Aux(base_mva=base[1] if base else ""), dict[str, None]()
    for title, names, rows in _Blocks(COMMENT.sub(r"\1", text)):
        kind = fields.SAME_AS.get(title.lower(), title.lower())
        if kind not in fields.FIELDS:
            if rows and fields.REFUSED.fullmatch(kind):
                aux.refused.append(title)
            elif rows and not fields.WITHOUT_BEARING.fullmatch(kind):
                unknown[title] = None
            continue
        meanings = [fields.meaning_of(kind, name) for name in names]
        unknown |= {f"{title}.{n}": None for n, m in zip(names, meanings, strict=True) if m is None}
        for line, cells, tables in rows:
            if len(cells) != len(names):
                counts = f"{len(cells)} values, and its header names {len(names)}"
                raise InputError(f"line {line}: {title} has {counts}")
            pairs = zip(meanings, cells, strict=True)
            values = {meaning[0]: cell for meaning, cell in pairs if meaning and cell}
            aux.objects[kind].append(record := Record(kind, line, values, tables))
            _refuse_values(record, [meaning for meaning in meanings if meaning])
            known = fields.SUBDATA.get(kind, ())
            unknown |= {f"{title}'s {name}": None for name in tables if name not in known}
    if unknown:
        aux.notes.append(f"not known, and not used: {some(unknown, 12)}")
    return aux


def _refuse_values(record: Record, meanings: list[tuple[str, str | None]]) -> None:
    for name, allowed in meanings:
        if allowed is not None and record.has(name):
            value = record.word(name).partition(":")[0]
            if value != allowed and not (allowed == "0" and record.number(name) == 0):
                raise record.fault(f"{name} is {record.text(name)[:30]!r}, which is not modelled")


Row = tuple[int, list[str], dict[str, str]]  # its line, its cells and its SUBDATA


class _Blocks:
    """Of a text without comments: each block's object, its fields and its rows."""

    def __init__(self, text: str) -> None:
        self._text, self._at, self._line = text, 0, 1

    def _move_to(self, place: int) -> None:
        self._line += self._text.count("\n", self._at, place)
        self._at = place

    def __iter__(self) -> Iterator[tuple[str, list[str], list[Row]]]:
        text = self._text
        while True:
            self._move_to(BLANKS.match(text, self._at).end())  # type: ignore[union-attr]
            if self._at == len(text):
                return
            if (header := HEADER.match(text, self._at)) is None:
                shown = text[self._at :][:40].partition("\n")[0]
                raise InputError(
                    f"not a readable powerworld file: line {self._line}: {shown!r} begins no block"
                )
            self._move_to(header.end())
            if header["script"]:
                self._skip_script()
                continue
            listed = header["names"] if header["kind"] else header["concise_names"]
            names = [name for part in listed.split(",") if (name := "".join(part.split()))]
            yield header["kind"] or header["concise"], names, self._rows(len(names))

    def _unclosed(self) -> InputError:
        return InputError(f"line {self._line}: the block is never closed; is the file cut short?")

    def _skip_script(self) -> None:
        ends = (match for match in SCRIPT_END.finditer(self._text, self._at) if match[1])
        if (end := next(ends, None)) is None:
            raise self._unclosed()
        self._move_to(end.end())

    def _rows(self, width: int) -> list[Row]:
        """A row may go on over several lines, and ends with one."""
        rows: list[Row] = []
        is_complete = True
        while token := TOKEN.search(self._text, self._at):
            self._move_to(token.end())
            quoted, subdata, closing, line_break, bare = token.groups()
            if closing:
                return rows
            if line_break:
                is_complete = not rows or len(rows[-1][1]) >= width
            elif subdata:
                if (end := SUBDATA_END.search(self._text, self._at)) is None:
                    break
                if rows and (content := self._text[self._at : end.start()].strip()):
                    rows[-1][2][subdata.lower()] = content
                self._move_to(end.end())
            else:
                if is_complete:
                    rows.append((self._line, [], {}))
                rows[-1][1].append((bare or quoted.replace('""', '"')).strip())
                is_complete = False
        raise self._unclosed()
