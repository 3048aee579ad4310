"""Outages as users write them: in a table's cells, or in a PSS/E contingency file."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from opf_ray.common.errors import InputError, likely, log, some, warn
from opf_ray.common.folder import Folder
from opf_ray.common.text import decoded
from opf_ray.grid import Grid
from opf_ray.grid.outages import ALL, KINDS, every_element, kinds_in, outage_elements
from opf_ray.security.options import Outage
from opf_ray.tables.elements import NUMBERED, Elements, plain
from opf_ray.tables.reading.contingency_file import read_contingencies
from opf_ray.tables.reading.headers import NO_HEADER, OUTAGE, PlainVocabulary
from opf_ray.tables.reading.reader import read_blocks

NO_OUTAGE = ("", "none", "intact", "base", "base_case", "nan", "n_0")
LAYOUT = "a list of outages has the column outage, and perhaps name"


def is_none(cell: object) -> bool:
    return cell is None or plain(str(cell)) in NO_OUTAGE


def _parts(cell: object) -> list[str]:
    return [part.strip() for part in re.split(r"[+;,]|(?<!\d_)&", str(cell))]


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
                f"{part[:60]!r} names no branch, generator or other element; "
                "write it like branch_8+gen_3, as `opf-ray inspect GRID --elements` lists them"
            )
        found += own
    return tuple(dict.fromkeys(found))


def read_outages(grid: Grid, source: Any) -> list[Outage]:
    """From kinds, a file, a DataFrame with the column `outage`, or a list of such cells.

    One that is not modelled has no elements.
    """
    if kinds_in(source):
        _note_left_out(grid, source)
        return [Outage(name, (name,)) for name in outage_elements(grid, source)]
    outages = _read_list(grid, source)
    _note_joined_buses(grid, {name for outage in outages for name in outage.elements})
    return outages


def _note_left_out(grid: Grid, kinds: str) -> None:
    """What the words `all` and `branches` would seem to cover."""
    listed, seeming = set(outage_elements(grid, kinds)), list[str]()
    if "branches" in kinds_in(kinds):
        seeming += [name for name in every_element(grid) if name.startswith("impedance")]
    if ALL in kinds.replace(" ", "").split(","):
        seeming += outage_elements(grid, "dclines,sgens")
        others = ", nor any load, shunt or bus"
    else:
        others = ""
    if left_out := [name for name in seeming if name not in listed]:
        log.warning(
            "%s does not try %s%s; add the kinds dclines and sgens, or list the outages",
            *(kinds, some(left_out), others),
        )


def _note_joined_buses(grid: Grid, elements: set[str]) -> None:
    names, node = grid.names.buses, grid.names.bus_index
    is_named = np.array([name in elements for name in names])
    if (along := np.isin(node, node[is_named]) & ~is_named).any():
        others = some(names[k] for k in np.flatnonzero(along))
        warn("a bus goes out together with those that closed switches join to it: %s", others)


def _read_list(grid: Grid, source: Any) -> list[Outage]:
    if hasattr(source, "columns") or isinstance(source, dict | list | tuple):
        table = {OUTAGE: source} if isinstance(source, list | tuple) else source
        cells = {plain(str(key)): list(table[key]) for key in getattr(table, "columns", table)}
        return _distinct(_listed(grid, cells, range(1, len(cells.get(OUTAGE, ())) + 1)))
    if not isinstance(source, str | os.PathLike) or not Path(source).suffix:
        raise InputError(
            f"outages is 'branches', 'generators', 'all' or a file, not {source!r}"
            f"{likely(str(source).split(',')[-1], (*KINDS, ALL))}; "
            "the kinds dclines and sgens may be joined to those with commas"
        )
    try:
        folder, name = Folder.of_file(source)
        if not folder.has(name):
            raise InputError(f"no such file{folder.likely(name)}")
        if name.lower().endswith(".con"):
            return _distinct(read_contingencies(grid, decoded(folder.read(name))))
        return _distinct(_tabled(grid, source))
    except InputError as error:
        raise InputError(f"{Folder(source)}: {str(error).replace(NO_HEADER, LAYOUT)}") from None


def _distinct(outages: Iterator[Outage]) -> list[Outage]:
    found: dict[str, Outage] = {}
    for outage in outages:
        if set(found.setdefault(outage.name, outage).elements) != set(outage.elements):
            raise InputError(f"two different outages are named {outage.name!r}")
    if not any(outage.elements for outage in found.values()):
        raise InputError("the list holds no outage" + " that is modelled" * bool(found))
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
