"""Which rows are solved together, and how long a step lasts. A time column must bear that out."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.common.errors import InputError, log, some
from opf_ray.grid.horizons import Days, groups_of
from opf_ray.tables.reading.scenarios import Scenarios, Timeline, joined
from opf_ray.tables.reading.times import (
    Times,
    commonest_step,
    counter,
    is_clock_change,
    named_like_times,
    readings,
)


class Steps(NamedTuple):
    """One reading of a time column. Arrays have an entry for each row."""

    times: Times
    usual: float
    taken: Floats  # since the row before it in its series
    clock_change: Mask
    faulty: Mask


def with_timeline(scenarios: Scenarios, days: Days) -> Scenarios:
    series = groups_of(_series_numbers(scenarios, days.series))
    chain, before = np.zeros(len(scenarios), np.intp), np.arange(len(scenarios))
    for rows in series:
        size = days.horizon if days.lookahead is None else len(rows)
        chain[rows], before[rows[1:]] = rows[np.arange(len(rows)) // size * size], rows[:-1]
    found = list(readings(scenarios, days.series)) or list(counter(scenarios, days.series))
    steps = [_steps(times, before, chain) for times in found]
    hours, unread = days.step_hours, named_like_times(scenarios, days.series)
    if steps:
        best = min(steps, key=lambda own: (own.faulty.sum(), own.usual))
        _judge(best, scenarios)
        unread = [best.times.column] * (not best.times.is_in_hours and abs(best.usual - 1) > 0)
        if best.times.is_in_hours and best.usual == best.usual:
            if hours is not None and abs(hours - best.usual) > 1e-3 * hours:
                said = "--step-hours %g is used, though column %s has steps of %g h"
                log.warning(said, hours, best.times.column, best.usual)
            hours = hours or best.usual
    if unread and hours is None:
        raise InputError(f"column {unread[0]} does not tell how long a step is; give --step-hours")
    return replace(scenarios, timeline=Timeline(chain, hours or 1.0))


def timeline_of(blocks: Iterable[Scenarios], days: Days) -> Timeline:
    """Of a table whose inputs would not fit in memory."""
    whole = joined([replace(block, inputs=np.empty((len(block), 0))) for block in blocks])
    timeline = with_timeline(whole, days).timeline
    assert timeline is not None
    return timeline


def _series_numbers(scenarios: Scenarios, column: str | None) -> Indices:
    import pandas as pd

    if column is None:
        return np.zeros(len(scenarios), np.intp)
    cells = scenarios.column(column, "--series")
    is_empty = (cells.isna() | (cells.astype(str).str.strip() == "")).to_numpy()
    if is_empty.any():
        row = scenarios.row_number(int(is_empty.argmax()))
        raise InputError(f"row {row}, column {column}: empty, so the row is in no series")
    return pd.factorize(cells)[0]


def _steps(times: Times, before: Indices, chain: Indices) -> Steps:
    now, rows = times.hours, np.arange(len(before))
    taken = np.round((now - now[before]) * 3600) / 3600
    if not times.has_date and times.is_in_hours and np.nanmax(now, initial=0) <= 24:
        taken = np.where(taken < -12, taken + 24, taken)  # past midnight
    usual = commonest_step(taken[chain != rows])[0]
    if np.isnan(usual):
        usual = commonest_step(taken)[0]
    # Independent horizons may lie apart, and without a date they may begin anew.
    is_apart = (chain == rows) & ((taken >= usual) | (not times.has_date))
    if not times.is_in_hours:
        is_apart |= (now == np.nanmin(now)) & (now[before] == np.nanmax(now)) & (chain != before)
    faulty = ((before != rows) & (taken != usual) & ~is_apart) | np.isnan(now)
    shifted = faulty & np.isclose(np.abs(taken - usual), 1) & times.has_date & (not times.has_zone)
    shifted[shifted] = is_clock_change(now[before[shifted]], now[shifted], usual)
    return Steps(times, usual, taken, shifted, faulty & ~shifted)


def _judge(steps: Steps, scenarios: Scenarios) -> None:
    column, unit = steps.times.column, " h" * steps.times.is_in_hours
    if steps.faulty.any():
        row = int(steps.faulty.argmax())
        taken = steps.taken[row]
        if np.isnan(steps.times.hours[row]):
            fault = "is not a time"
        elif taken > 0:
            fault = (
                f"follows the row before it by {taken:g}{unit}, and most rows do by "
                f"{steps.usual:g}{unit}; fill the gap or sort the table"
            )
        else:
            fault = "repeats the time of" if taken == 0 else "lies before"
            fault += " the row before it; sort the table, or tell its series apart with --series"
        raise InputError(f"row {scenarios.row_number(row)}, column {column}: {fault}")
    if steps.clock_change.any():
        rows = some(
            scenarios.row_number(row) for row in np.flatnonzero(steps.clock_change).tolist()
        )
        log.warning("row %s, column %s: read as a clock change, so one step on", rows, column)
