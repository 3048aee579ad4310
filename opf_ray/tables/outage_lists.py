"""Outages as users write them: in a table's cells, or in a PSS/E contingency file."""

import os
import re
import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from opf_ray.common.errors import InputError, likely, some
from opf_ray.common.folder import Folder
from opf_ray.common.text import decoded
from opf_ray.grid import Grid
from opf_ray.grid.inputs import outage_elements
from opf_ray.security.options import Outage
from opf_ray.tables.elements import NUMBERED, Elements, plain
from opf_ray.tables.headers import NO_HEADER, OUTAGE, PlainVocabulary
from opf_ray.tables.reader import read_blocks

KINDS = ("branches", "generators", "all")
NO_OUTAGE = ("", "none", "intact", "base", "base_case", "nan", "n_0")
LAYOUT = "a list of outages has the column outage, and perhaps name"
OPENS = r"(?:open|trip|disconnect) (?:branch|line|threewinding) from bus (\d+) to bus (\d+)"
OPEN_BRANCH = re.compile(rf"{OPENS}(?: to bus (\d+))?(?: (?:circuit|ckt) (.+))?")
REMOVE_UNIT = re.compile(r"(?:remove|trip|disconnect) (?:unit|machine) (.+) from bus (\d+)")


def is_none(cell: object) -> bool:
    return cell is None or plain(str(cell)) in NO_OUTAGE


def _parts(cell: object) -> list[str]:
    return [part.strip() for part in re.split(r"[+;,&]", str(cell))]


def names_an_element(elements: Elements, cell: object) -> bool:
    """Or is written as if it did."""
    return bool(elements.find(str(cell))) or any(
        NUMBERED.match(plain(part)) or elements.find(part) for part in _parts(cell)
    )


def elements_of(elements: Elements, cell: object) -> tuple[str, ...]:
    """Of a cell such as `branch_8+gen_3`."""
    if is_none(cell):
        return ()
    # A name in the grid's file may itself hold a comma or a plus.
    if not NUMBERED.match(plain(str(cell))) and (whole := elements.find(str(cell))):
        return tuple(whole)
    found: list[str] = []
    for part in _parts(cell):
        if not (own := elements.find(part)):
            raise InputError(
                f"{part[:60]!r} names no branch or generator; "
                "write it like branch_8+gen_3, as `opf-ray inspect GRID --elements` lists them"
            )
        found += own
    return tuple(dict.fromkeys(found))


def read_outages(grid: Grid, source: Any) -> list[Outage]:
    """From a kind, a file, a DataFrame with the column `outage`, or a list of such cells."""
    if isinstance(source, str) and source in KINDS:
        return [Outage(name, (name,)) for name in outage_elements(grid, source)]
    if hasattr(source, "columns") or isinstance(source, dict | list | tuple):
        table = {OUTAGE: source} if isinstance(source, list | tuple) else source
        cells = {plain(str(key)): list(table[key]) for key in getattr(table, "columns", table)}
        return _distinct(_listed(grid, cells, range(1, len(cells.get(OUTAGE, ())) + 1)))
    if not isinstance(source, str | os.PathLike) or not Path(source).suffix:
        raise InputError(
            f"outages is 'branches', 'generators', 'all' or a file, not "
            f"{source!r}{likely(str(source), KINDS)}"
        )
    try:
        folder, name = Folder.of_file(source)
        if not folder.has(name):
            raise InputError(f"no such file{folder.likely(name)}")
        if name.lower().endswith(".con"):
            return _distinct(_contingencies(Elements(grid), decoded(folder.read(name))))
        return _distinct(_tabled(grid, source))
    except InputError as error:
        raise InputError(f"{Folder(source)}: {str(error).replace(NO_HEADER, LAYOUT)}") from None


def _distinct(outages: Iterator[Outage]) -> list[Outage]:
    found: dict[str, Outage] = {}
    for outage in outages:
        if set(found.setdefault(outage.name, outage).elements) != set(outage.elements):
            raise InputError(f"two different outages are named {outage.name!r}")
    if not found:
        raise InputError("the list holds no outage")
    return list(found.values())


def _tabled(grid: Grid, location: Any) -> Iterator[Outage]:
    for block in read_blocks(location, PlainVocabulary(grid, lambda name: name == OUTAGE)):
        names = list(map(plain, block.table.column_names))
        if repeated := [name for name in (OUTAGE, "name") if names.count(name) > 1]:
            raise InputError(f"column {some(repeated)} appears more than once")
        cells = dict(
            zip(names, (column.to_pylist() for column in block.table.columns), strict=True)
        )
        yield from _listed(grid, cells, block.row_numbers)


def _listed(grid: Grid, cells: dict[str, list[Any]], rows: Sequence[Any]) -> Iterator[Outage]:
    if OUTAGE not in cells:
        raise InputError(LAYOUT)
    elements, names = Elements(grid), cells.get("name", [None] * len(rows))
    for row, cell, name in zip(rows, cells[OUTAGE], names, strict=True):
        try:
            own = elements_of(elements, cell)
        except InputError as error:
            raise InputError(f"row {row}: {error}") from None
        if own:
            is_named = name is not None and name == name and str(name).strip()
            yield Outage(str(name).strip() if is_named else "+".join(own), own)


def _contingencies(elements: Elements, text: str) -> Iterator[Outage]:
    name, found = None, list[str]()
    for number, line in enumerate(text.splitlines(), 1):
        try:
            if not (words := _words(line)):
                continue
            keyword = words[0].lower()
            if keyword == "contingency" and name is None:
                name, found = " ".join(words[1:]).strip() or f"line {number}", []
            elif keyword == "end" and name is not None:
                if not found:
                    raise InputError(f"the contingency {name!r} takes nothing out")
                yield Outage(name, tuple(dict.fromkeys(found)))
                name = None
            elif keyword != "end":
                if name is None or keyword == "contingency":
                    raise InputError(
                        f"{line.strip()[:60]!r} is not read; write CONTINGENCY, what opens, and END"
                    )
                found += _event(elements, " ".join(word.strip() for word in words).lower())
        except InputError as error:
            raise InputError(f"line {number}: {error}") from None
    if name is not None:
        raise InputError(f"the contingency {name!r} has no END")


def _words(line: str) -> list[str]:
    if re.match(r"(?i)\s*(com|comment)\b", line):
        return []
    lexer = shlex.shlex(line, posix=True)
    lexer.whitespace_split, lexer.commenters, lexer.escape = True, "/", ""
    try:
        return list(lexer)
    except ValueError:
        raise InputError("a quotation is not closed") from None


def _event(elements: Elements, text: str) -> list[str]:
    if match := OPEN_BRANCH.fullmatch(text):
        found = elements.keyed(
            "branch", list(filter(None, match.groups()[:3])), plain(match[4] or "1")
        )
    elif match := REMOVE_UNIT.fullmatch(text):
        found = elements.keyed("gen", [match[2]], plain(match[1]))
    else:
        raise InputError(f"{text[:60]!r} is not modelled; only OPEN BRANCH and REMOVE UNIT are")
    if not found:
        raise InputError(f"the grid has nothing to match {text[:80]!r}")
    return found
