"""The generators' costs in a PSS/E OPF file, `.rop`, such as those of the GO competition."""

import re
from collections.abc import Iterator

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.common.errors import InputError, some, warn
from opf_ray.grid import Grid
from opf_ray.grid.keys import circuit_key
from opf_ray.tables.elements import Elements

# In the file's order, after the line that says whether it changes another.
SECTIONS = (
    *("bus voltage constraint", "adjustable bus shunt", "bus load", "adjustable bus load"),
    *("generator dispatch", "active power dispatch", "generation reserve"),
    *("generation reactive capability", "adjustable branch reactance"),
    *("piecewise linear cost", "piecewise quadratic cost", "polynomial cost"),
    *("period reserve", "branch flow constraint", "interface flow"),
    *("linear constraint equation", "DC line constraint"),
)
DISPATCH, TABLES, LINEAR, QUADRATIC, POLYNOMIAL = (SECTIONS[k] for k in (4, 5, 9, 10, 11))
CURVE_KINDS = {1: POLYNOMIAL, 2: LINEAR, 3: QUADRATIC}
CELL = re.compile(r"""'[^']*'|"[^"]*"|/.*|[^,/'"]+""")
Line = tuple[int, list[str]]
# Coefficients, constant first; or [points, 2] of MW and cost.
Curve = Floats


def read_rop(grid: Grid, text: str) -> dict[str, Curve]:
    sections = dict(zip(SECTIONS, _sections(text), strict=False))
    if not sections.get(DISPATCH):
        raise InputError("it has no generator dispatch data, so it gives no costs")
    unused = [name for name, lines in sections.items() if lines]
    if unused := [name for name in unused if name not in (DISPATCH, TABLES, *CURVE_KINDS.values())]:
        warn("NOT USED, as only costs are read: the %s data of the .rop file", some(unused, 9))
    curves = {
        LINEAR: dict(_points(sections.get(LINEAR, []))),
        POLYNOMIAL: dict(map(_polynomial, sections.get(POLYNOMIAL, []))),
    }
    tables = {_number(line, 0): line for line in sections.get(TABLES, [])}
    elements, costs = Elements(grid), {}
    for line in sections[DISPATCH]:
        bus, unit = f"{_number(line, 0):.0f}", line[1][1] if len(line[1]) > 1 else "1"
        found = elements.keyed("gen", [bus], circuit_key(unit))
        if len(found) != 1 or found[0] in costs:
            fault = "has two costs" if found else "is not in the grid"
            raise InputError(f"line {line[0]}: the machine {unit!r} at bus {bus} {fault}")
        if _number(line, 2) != 1:
            raise InputError(f"line {line[0]}: a dispatch fraction other than 1 is not modelled")
        if (table := tables.get(_number(line, 3))) is None:
            raise InputError(f"line {line[0]}: its dispatch table is not in the file")
        costs[found[0]] = _curve(table, curves)
    return costs


def _sections(text: str) -> Iterator[list[Line]]:
    lines: list[Line] = []
    given = ((k, _cells(line)) for k, line in enumerate(text.rstrip("\x1a").splitlines(), 1))
    filled = (line for line in given if line[1])
    next(filled, None)
    for number, cells in filled:
        if cells in (["0"], ["Q"]):
            yield lines
            lines = []
        else:
            lines.append((number, cells))
    if lines:
        raise InputError(f"line {lines[-1][0]}: the section has no end; is the file cut short?")


def _cells(line: str) -> list[str]:
    cells = [cell for cell in CELL.findall(line) if not cell.startswith("/")]
    if "," not in line.partition("/")[0]:
        cells = [word for cell in cells for word in ([cell] if cell[0] in "'\"" else cell.split())]
    return [cell.strip(" \t'\"") for cell in cells if cell.strip()]


def _number(line: Line, place: int, default: float | None = None) -> float:
    number, cells = line
    if place >= len(cells) and default is not None:
        return default
    try:
        if np.isfinite(value := float(cells[place])):
            return value
    except (ValueError, IndexError):
        pass
    raise InputError(f"line {number}: field {place + 1} is not a number")


def _points(lines: list[Line]) -> Iterator[tuple[float, Curve]]:
    first = 0
    while first < len(lines):
        count = int(_number(lines[first], len(lines[first][1]) - 1))
        points = lines[first + 1 :][: max(count, 0)]
        if not 0 < count == len(points) or any(len(cells) != 2 for _, cells in points):
            raise InputError(f"line {lines[first][0]}: {count} points do not follow")
        yield _number(lines[first], 0), np.array([[_number(p, 0), _number(p, 1)] for p in points])
        first += 1 + count


def _polynomial(line: Line) -> tuple[float, Curve]:
    if _number(line, 5, 0.0):
        raise InputError(f"line {line[0]}: an exponential cost is not modelled")
    return _number(line, 0), np.array([_number(line, place, 0.0) for place in (2, 3, 4)])


def _curve(table: Line, curves: dict[str, dict[float, Curve]]) -> Curve:
    """A dispatch table's limits repeat those of the grid's file, which hold."""
    fuel, kind = _number(table, 3), CURVE_KINDS.get(int(_number(table, 4)))
    if kind not in curves:
        raise InputError(f"line {table[0]}: only polynomial and piecewise-linear costs are read")
    if (curve := curves[kind].get(_number(table, 6))) is None:
        raise InputError(f"line {table[0]}: its {kind} table is not in the file")
    return curve * ([1, fuel] if kind == LINEAR else fuel)
