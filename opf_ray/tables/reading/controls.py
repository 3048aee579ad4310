"""Reads `--controls`: a table, or the kinds that the grid's file declares."""

from collections import Counter
from typing import Any

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.common.errors import InputError, likely, log, some
from opf_ray.grid import Grid
from opf_ray.grid.control_laws import TURN, tap_changes
from opf_ray.grid.extensions import ControlRanges, Range
from opf_ray.grid.inputs import possible_columns
from opf_ray.grid.outputs import windings_of
from opf_ray.grid.variations import SHIFT, SHUNT_Q, TAP_POSITION, TAP_RATIO, parts_of
from opf_ray.tables.further_columns import control_unit
from opf_ray.tables.reading.headers import Vocabulary
from opf_ray.tables.reading.lists import Layout, Row, rows_of

TAPS, SHIFTERS, SHUNTS = KINDS = "taps", "shifters", "shunts"
BY_COLUMN = {TAP_RATIO: TAPS, SHIFT: SHIFTERS, SHUNT_Q: SHUNTS}
LAYOUT = Layout("controls", ("control", "min", "max"), ("step",), ("min", "max", "step"))
SPELLINGS = "branch_1_tap_ratio, branch_1_shift_degree, trafo_1_tap_pos or shunt_1_q_mvar"
WIDEST = {TAP_RATIO: (0.1, 10.0), SHIFT: (-360.0, 360.0)}
MOST_STEPS = 10_000


def kinds_in(source: Any) -> list[str]:
    """Empty if it is a table."""
    if not isinstance(source, str) or set(source) & set("./\\"):
        return []
    words = [word.strip() for word in source.split(",")]
    if unknown := [word for word in words if word not in KINDS]:
        raise InputError(
            f"--controls is a table, or any of {', '.join(KINDS)}; "
            f"not {unknown[0]!r}{likely(unknown[0], KINDS)}"
        )
    return words


def read_controls(grid: Grid, source: Any) -> ControlRanges:
    adjustable = _Adjustable(grid)
    if kinds := kinds_in(source):
        return ControlRanges.of(adjustable.declared(kinds))
    with rows_of(grid, source, LAYOUT) as rows:
        ranges = [adjustable.of_row(row) for row in rows]
        seen, of_element = set[str](), Counter[str]()
        for row, (column, *_) in zip(rows, ranges, strict=True):
            of_element[parts_of(column)[0]] += 1
            if column in seen:
                raise row.fault(f"{column} is in the table twice")
            if of_element[parts_of(column)[0]] > 2:
                raise row.fault("one element takes at most two controls")
            seen.add(column)
        return ControlRanges.of(ranges)


class _Adjustable:
    def __init__(self, grid: Grid) -> None:
        self._grid, self._vocabulary = grid, Vocabulary(grid)
        self._windings, ends = windings_of(grid), grid.branches
        shunts = np.array(grid.shunts.names, object)[grid.shunts.in_service > 0]
        is_loop = ends.source == ends.target
        branches = [name for name, k in self._windings.items() if not is_loop[k].any()]
        self._in_service = {*branches, *shunts} - set(grid.idle)
        kinds = (*BY_COLUMN, TAP_POSITION)
        self._columns = [name for name in possible_columns(grid) if parts_of(name)[1] in kinds]

    def _tap_changer(self, element: str) -> tuple[Floats, str]:
        """Its positions, and whether it rather shifts or changes the ratio."""
        names = (self._grid.names.branches[k] for k in self._windings[element])
        tables = [
            tap_changes(self._grid.taps, name) for name in names if name in self._grid.taps.branch
        ]
        ranges = np.ptp(np.hstack([changes for _, changes in tables]), axis=0).reshape(-1, 3).max(0)
        kind = "" if ranges.max() < 1e-9 else SHIFTERS if ranges.argmax() == TURN else TAPS
        return tables[0][0], kind

    def declared(self, kinds: list[str]) -> list[Range]:
        found: dict[str, list[Range]] = {kind: [] for kind in (*KINDS, "")}
        for column in self._columns:
            element, kind = parts_of(column)
            if kind == TAP_POSITION and element in self._in_service:
                positions, kind = self._tap_changer(element)
                found[kind].append((column, positions[0], positions[-1], positions.tolist()))
        for given in self._grid.declared_controls.ranges():
            element, kind = parts_of(given[0])
            found[BY_COLUMN[kind] if element in self._in_service else ""].append(given)
        absent = [kind for kind in kinds if not found[kind]]
        note = f"{self._grid.names.grid} declares no ranges for {some(absent)}"
        if absent == kinds:
            raise InputError(f"{note}; give --controls a table with control, min and max")
        if absent:
            log.warning(note.replace("%", "%%"))
        return [given for kind in dict.fromkeys(kinds) for given in found[kind]]

    def of_row(self, row: Row) -> Range:
        text = row.text["control"]
        column = self._vocabulary.variation(text) or text
        if column not in self._columns:
            hint = likely(text, self._columns) or f"; write it like {SPELLINGS}"
            raise row.fault(f"{text!r} is no control of this grid{hint}")
        element, kind = parts_of(column)
        if element not in self._in_service:
            raise row.fault(f"{element} is out of service, or both its ends lie at one bus")
        least, most, step = row.number["min"], row.number["max"], row.number_or("step", 0.0)
        if not np.isfinite([least, most, step]).all():
            raise row.fault("a control needs a min and a max, both finite")
        if least > most:
            raise row.fault(f"its min, {least:g}, is above its max, {most:g}")
        low, high = WIDEST.get(kind, (-np.inf, np.inf))
        if least < low or most > high:
            raise row.fault(f"a {kind} lies between {low:g} and {high:g}")
        if step < 0 or most - least > MOST_STEPS * step > 0:
            raise row.fault(f"the step must be positive, and give at most {MOST_STEPS:,} steps")
        steps = (
            least + step * np.arange((most - least) / step + 1 + 1e-6).astype(float)
            if step
            else np.zeros(0)
        )
        steps = steps[steps <= most + 1e-6 * step].round(12)
        if kind == TAP_POSITION:
            positions = self._tap_changer(element)[0]
            if least < positions[0] or most > positions[-1] or not np.isin(steps, positions).all():
                known = f"{positions[0]:g} to {positions[-1]:g}"
                raise row.fault(f"the positions of {element} are the whole steps from {known}")
            steps = steps if step else positions[(least <= positions) & (positions <= most)]
            if not len(steps):
                raise row.fault(f"{element} has no position between that min and that max")
        if len(steps):
            least, most = steps[0], steps[-1]
        unit = control_unit(self._grid, column)
        return column, least / unit, most / unit, (steps / unit).tolist()
