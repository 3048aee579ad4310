"""Outputs of `solve` for the same rows, side by side. The first is the base."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from opf_ray.common.arrays import Floats
from opf_ray.common.errors import InputError
from opf_ray.tables.elements import plain
from opf_ray.tables.reading.outputs import Output
from opf_ray.tables.reading.scenarios import WEIGHT
from opf_ray.tables.reading.times import usual_step

# Without its column, a study has none of these. Of any other, nothing is known.
ELSE_NONE = ("start_cost", "penalty", "shed_mw", "spilled_mw")
OUTAGE = "outage"
PLANTS = ("gen_", "sgen_", "ext_grid_")


class Comparison:
    """Every figure is over the intact rows that all the outputs solve."""

    def __init__(self, outputs: Sequence[Output], step_hours: float | None = None) -> None:
        self.names = _short_names([output.file for output in outputs])
        self.matched_by = [name for name in outputs[0].passed.column_names if name != OUTAGE]
        for variant in outputs[1:]:
            shared = _check_rows(outputs[0], variant)
            self.matched_by = [name for name in self.matched_by if name in shared]
        intact = np.flatnonzero(_texts(outputs[0], OUTAGE) == "")
        self.rows_under_outages = len(outputs[0]) - len(intact)
        self.whole = [output.take(intact) for output in outputs]
        self.is_solved = np.array([output.is_solved for output in self.whole])
        self.rows = np.flatnonzero(self.is_solved.all(0))  # among the intact ones
        if not len(self.rows):
            raise InputError("no row has a solution in all the tables, so none can be compared")
        self.outputs = [output.take(self.rows) for output in self.whole]
        self.numbers = intact[self.rows] + 1
        weights = _weights(self.outputs[0])
        self.step_hours = (
            1.0 if weights is not None else step_hours or usual_step(self.whole[0]) or 1.0
        )
        self.hours = np.full(len(self.rows), self.step_hours) if weights is None else weights
        self.is_weighted = weights is not None

    def of_rows(self, name: str) -> Floats | None:
        """[tables, rows] of a column, if all have it or need none."""
        have = [name in output.numbers for output in self.outputs]
        if not (any(have) if name in ELSE_NONE else all(have)):
            return None
        none = np.zeros(len(self.rows))
        return np.array([output.numbers.get(name, none) for output in self.outputs])

    def in_rows(self) -> dict[str, Floats]:
        """[tables, rows]: what each row adds to each total."""
        found = {}
        for name in ("cost", *ELSE_NONE, "losses_mw", "redispatch_mw", "co2_t"):
            if (values := self.of_rows(name)) is not None:
                hours = self.hours / self.step_hours if name == "start_cost" else self.hours
                found[name.replace("_mw", "_mwh")] = values * hours
        if "shed_mwh" in found:
            found["shed_hours"] = (found["shed_mwh"] > 0) * self.hours
        is_violated = np.array([output.status == "violated" for output in self.outputs])
        if is_violated.any():
            found["violated_hours"] = is_violated * self.hours
        if (secure := self.of_rows("secure")) is not None:
            found["insecure_hours"] = (1 - secure) * self.hours
        curtailed = [list(output.of_elements("curtailed_mw").values()) for output in self.outputs]
        if all(curtailed):
            found["curtailed_mwh"] = np.array([np.nansum(of, 0) for of in curtailed]) * self.hours
        money = (found[name] for name in ("cost", "start_cost", "penalty") if name in found)
        return {"total_cost": np.sum(list(money), 0)} | found

    def generation(self) -> pd.DataFrame:
        """MWh of each plant, by table. One that a table lacks gives nothing there."""
        energy = self._by_element("p_mw", lambda values: np.nan_to_num(values) @ self.hours)
        return energy[[name.startswith(PLANTS) for name in energy.index]].fillna(0.0)

    def mean_prices(self) -> pd.DataFrame:
        def mean(prices: Floats) -> float:
            hours = np.isfinite(prices) @ self.hours
            return float(np.nan_to_num(prices) @ self.hours / hours) if hours else np.nan

        return self._by_element("lam_p", mean)

    def hours_above(self, percent: float) -> pd.DataFrame:
        """Of each branch's loading."""
        return self._by_element("loading_percent", lambda values: (values >= percent) @ self.hours)

    def _by_element(self, quantity: str, total: Callable[[Floats], Any]) -> pd.DataFrame:
        """NaN where a table lacks the element."""
        columns = (output.of_elements(quantity) for output in self.outputs)
        totals = [{name: total(values) for name, values in of.items()} for of in columns]
        return pd.DataFrame(totals, dtype=float).T

    def only_in(self, first: int, second: int) -> list[str]:
        """The elements of one table that another lacks, though it has such columns."""
        found = []
        for quantity in ("p_mw", "loading_percent", "lam_p"):
            if others := self.outputs[second].of_elements(quantity):
                found += [
                    name for name in self.outputs[first].of_elements(quantity) if name not in others
                ]
        return found


def _short_names(files: list[str]) -> list[str]:
    """As little of each path as tells them apart."""
    paths = [PurePath(file) for file in files]
    for names in ([p.stem for p in paths], [f"{p.parent.name}/{p.stem}" for p in paths], files):
        if len(set(names)) == len(names):
            return names
    raise InputError("the same table is given twice")


def _texts(output: Output, name: str) -> np.ndarray:
    if name not in output.passed.column_names:
        return np.full(len(output), "")
    return np.array(["" if cell is None else str(cell) for cell in output.passed[name].to_pylist()])


def _weights(output: Output) -> Floats | None:
    for name in output.passed.column_names:
        if plain(name) == WEIGHT:
            weights = np.asarray(pd.to_numeric(_texts(output, name), errors="coerce"), float)
            if not (np.isfinite(weights) & (weights >= 0)).all():
                raise InputError(f"{output.file}: column {name} holds more than hours")
            return weights
    return None


def _check_rows(base: Output, variant: Output) -> list[str]:
    """Returns the columns in which they agree. One that has a single value in each is a label."""
    pair = f"the rows of {variant.file} do not match those of {base.file}"
    if len(base) != len(variant):
        raise InputError(f"{pair}: it has {len(variant):,}, and the base {len(base):,}")
    weights = _weights(base), _weights(variant)
    if (weights[0] is None) != (weights[1] is None):
        raise InputError(f"{pair}: only one of them has {WEIGHT}")
    names = [name for name in base.passed.column_names if name in variant.passed.column_names]
    shared = []
    for name in dict.fromkeys([*names, OUTAGE]):
        ours, theirs = _texts(base, name), _texts(variant, name)
        differing = np.flatnonzero(~_are_alike(ours, theirs))
        is_label = len(base) > 1 and len(set(ours)) == len(set(theirs)) == 1
        if not len(differing):
            shared.append(name)
        elif not is_label or plain(name) in (OUTAGE, WEIGHT):
            row = differing[0]
            raise InputError(
                f"{pair}: in row {row + 1}, {name} is {str(theirs[row])!r}, not {str(ours[row])!r}"
            )
    return shared


def _are_alike(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """A CSV and a Parquet file spell the same number or time in different ways."""
    alike = ours == theirs
    readings = (
        partial(pd.to_numeric, errors="coerce"),
        partial(pd.to_datetime, errors="coerce", format="ISO8601", utc=True),
    )
    for read in readings:
        alike[~alike] = np.asarray(read(ours[~alike]) == read(theirs[~alike]))
    return alike
