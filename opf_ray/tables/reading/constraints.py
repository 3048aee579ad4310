"""Reads the table of `--constraints`, which has a row for each term."""

import re
from collections import defaultdict
from typing import Any

import numpy as np

from opf_ray.common.errors import likely
from opf_ray.grid import Grid
from opf_ray.grid.extensions import Constraints
from opf_ray.grid.outputs import flow_ends, generation_entries
from opf_ray.grid.spares import with_all_spares
from opf_ray.tables.elements import Elements, plain
from opf_ray.tables.reading.lists import Layout, Row, rows_of

LAYOUT = Layout(
    "constraints", ("name", "term"), ("factor", "min", "max", "over"), ("factor", "min", "max")
)
TERM = re.compile(r"(.+?)_(p_(?:from|to|mv)_mw|p_mw|q_mvar)")
CO2, HORIZON = "co2_t", "horizon"


def read_constraints(grid: Grid, source: Any) -> Constraints:
    with rows_of(grid, source, LAYOUT) as rows:
        terms, by_name = _Terms(grid), defaultdict[str, list[Row]](list)
        for row in rows:
            if not plain(row.text["name"]):
                raise row.fault("a constraint needs a name, in each of its rows")
            by_name[row.text["name"]].append(row)
        sums = [terms.summed(some) for some in by_name.values()]
        limits = np.array([_limits(some) for some in by_name.values()])
        is_budget = [_is_budget(some) for some in by_name.values()]
    scale = np.array([max(map(abs, factors.values())) for factors in sums])
    owner = np.repeat(np.arange(len(sums)), list(map(len, sums)))
    lower, upper = limits.T / (scale * grid.base_mva)
    return Constraints(
        names=tuple(by_name),
        scale=scale,
        lower=lower,
        upper=upper,
        budgets=np.flatnonzero(is_budget),
        term_owner=owner,
        term_column=tuple(column for factors in sums for column in factors),
        term_factor=np.array([f for factors in sums for f in factors.values()]) / scale[owner],
    )


def _limits(rows: list[Row]) -> tuple[float, float]:
    """Any one row may give each; those that do must agree."""
    found = {"min": -np.inf, "max": np.inf}
    for name in found:
        given = [row for row in rows if row.text[name]]
        for row in given:
            if row.number[name] != given[0].number[name]:
                raise row.fault(f"its {name} differs from that in row {given[0].label}")
            found[name] = row.number[name]
    least, most = found.values()
    if least > most or least == np.inf or most == -np.inf:
        row = next(row for row in rows if row.text["min"] or row.text["max"])
        raise row.fault(f"the min of {row.text['name']}, {least:g}, is above its max, {most:g}")
    return least, most


def _is_budget(rows: list[Row]) -> bool:
    given = [row for row in rows if row.text["over"]]
    for row in given:
        if plain(row.text["over"]) not in (HORIZON, "row"):
            raise row.fault(f"over is {HORIZON}, row or empty, not {row.text['over']!r}")
        if plain(row.text["over"]) != plain(given[0].text["over"]):
            raise row.fault(f"its over differs from that in row {given[0].label}")
    return bool(given) and plain(given[0].text["over"]) == HORIZON


class _Terms:
    def __init__(self, grid: Grid) -> None:
        whole = with_all_spares(grid)
        self._known = {*generation_entries(whole), *flow_ends(whole)}
        self._elements, self._emissions = Elements(grid), grid.emissions

    def summed(self, rows: list[Row]) -> dict[str, float]:
        """The factor of each column."""
        factors = defaultdict[str, float](float)
        for row in rows:
            if not np.isfinite(factor := row.number_or("factor", 1.0)):
                raise row.fault("its factor must be finite")
            for column, share in self._columns(row).items():
                factors[column] += factor * share
        if not any(factors.values()):
            raise rows[0].fault(f"the factors of {rows[0].text['name']} are all 0")
        return {column: factor for column, factor in factors.items() if factor}

    def _columns(self, row: Row) -> dict[str, float]:
        column = plain(row.text["term"])
        if column == CO2:
            if not self._emissions.generators:
                raise row.fault(f"{CO2} needs the column co2_t_per_mwh in --costs")
            names = (f"{name}_p_mw" for name in self._emissions.generators)
            return dict(zip(names, self._emissions.values.tolist(), strict=True))
        if column not in self._known and (match := TERM.fullmatch(column)):
            found = self._elements.find(match[1])
            column = f"{found[0]}_{match[2]}" if len(found) == 1 else column
        if column not in self._known:
            raise row.fault(
                f"{row.text['term']!r} is no P or Q of a dispatched unit of this grid, and no P at "
                f"an end of a branch{likely(column, self._known)}"
            )
        return {column: 1.0}
