"""A row of units under a table's header, which joins the header."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from opf_ray.common.errors import InputError
from opf_ray.tables.reading.blocks import Block
from opf_ray.tables.reading.cells import is_text
from opf_ray.tables.reading.header_row import NUMERIC
from opf_ray.tables.reading.headers import OUTAGE, PlainVocabulary, Vocabulary, measure, plain

NO_UNIT = re.compile(r"[\[(]?\s*[-\u2013\u2014\u2212/]+\s*[\])]?")
# In their plain form, beside those of power.
UNIT = re.compile(r"(.+_)?(per_)?[kmg]?w2?_?h2?|p_?u|deg(rees?)?|[kmg]w_(per_)?h|(.+_)?h|percent")


def with_units(blocks: Iterator[Block], vocabulary: Vocabulary) -> Iterator[Block]:
    names = None
    for block in blocks:
        if names is None:
            table, names = block.table, block.table.column_names
            cells = [(c[0].as_py() or "") if is_text(c) and len(c) else "0" for c in table.columns]
            cells = [cell.strip() for cell in cells]
            if _are_units(names, cells, vocabulary):
                names = [_unit_into(*pair, vocabulary) for pair in zip(names, cells, strict=True)]
                block = block.take(np.arange(1, len(table)))
        if len(block.table):
            yield replace(block, table=block.table.rename_columns(names))


def _is_power_unit(cell: str) -> bool:
    return bool((unit := measure(plain(cell))) and unit[1])


def _is_unit(cell: str) -> bool:
    is_sign = cell.strip("[]() ") in ("%", "\N{DEGREE SIGN}") or NO_UNIT.fullmatch(cell)
    return bool(is_sign or _is_power_unit(cell) or UNIT.fullmatch(plain(cell)))


def _are_units(names: list[str], cells: list[str], vocabulary: Vocabulary) -> bool:
    """Dashes alone may stand for missing values, unless the row names no time or element either."""
    if any(map(NUMERIC.fullmatch, cells)):
        return False
    if any(map(_is_power_unit, cells)):
        return True
    of_inputs = [
        cell for name, cell in zip(names, cells, strict=True) if cell and vocabulary.is_input(name)
    ]
    is_scale = all(
        not vocabulary.power(name) and plain(name) != OUTAGE
        for name, cell in zip(names, cells, strict=True)
        if vocabulary.is_input(name)
    )
    has_digits = any(re.search(r"[0-9]", cell) and not _is_unit(cell) for cell in cells)
    return bool(of_inputs) and all(map(_is_unit, of_inputs)) and is_scale and not has_digits


def _unit_into(name: str, cell: str, vocabulary: Vocabulary) -> str:
    if not cell or NO_UNIT.fullmatch(cell):
        return name
    given, power = measure(plain(cell)), vocabulary.power(name)
    in_header = (power.quantity, power.in_mw) if power else measure(plain(name))
    if isinstance(vocabulary, PlainVocabulary):
        in_header = None
    if not (in_header or re.fullmatch(r"\s*\d+\s*", name)):
        return _other_unit_into(name, cell) if vocabulary.is_input(name) else name
    pairs = zip(in_header or (None, None), given or (None, None), strict=True)
    if not given or "%" in cell or any(a and b and a != b for a, b in pairs):
        raise _misfit(name, cell)
    return name if in_header and in_header[1] else f"{name} [{cell}]"


def _other_unit_into(name: str, cell: str) -> str:
    """Of an input that is no load. Its name gives its unit, but for a share or a cost."""
    header, unit = plain(name), plain(cell)
    if "%" in cell or unit == "percent":
        return name if "%" in name else f"{name} [%]"
    if re.fullmatch(r"c_?\d", header):
        return f"{name} [{cell}]"
    size = re.search(r"(?:^|_)([kmg]?(?:w|var))h?(?:_|$)", unit)
    in_header = re.search(r"_([kmg]?(?:w|var))h?(?:_|$)", header)
    wanted = in_header[1] if in_header else "mw" if header.endswith("price") else None
    if (size and size[1]) != wanted or (unit.startswith("rad") and header.endswith("degree")):
        raise _misfit(name, cell)
    return name


def _misfit(name: str, cell: str) -> InputError:
    return InputError(f"column {name}: the unit under it, {cell!r}, does not fit")
