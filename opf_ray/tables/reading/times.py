"""The time column of a table."""

import itertools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from opf_ray.common.arrays import Floats, Mask
from opf_ray.common.errors import log
from opf_ray.tables.elements import plain
from opf_ray.tables.reading.cells import is_text
from opf_ray.tables.reading.time_spellings import plainly_spelled

DATE = r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4})"
CLOCK = r"\d\d?:\d\d"
PARTS = (
    rf"(?i)^(?:{DATE}[ T_]*)?(?:(\d\d?):(\d\d)(?::([\d.]+))? ?([ap]m)?)?"
    r" ?(Z|UTC|[+-]\d\d:?\d?\d?)?$"
)
LOOKS_LIKE_TIME = re.compile(rf"\s*({DATE}([ T_]+{CLOCK}.*)?|{CLOCK}(:\d\d)?( ?[AaPp][Mm])?)\s*")
HOUR = 3.6e12  # nanoseconds
IN_HOURS = re.compile(r"hours?|hr|(time|t)_(h|hours?)|hour_of_(day|year)")
COUNTER = re.compile(r"(time_?)?step|t|time|period|snapshot|interval")
TIME_NAME = re.compile(r"(^|_)(time|date|datetime|timestamp|snapshot)s?(_|$)")
MONTH_NAME = re.compile(
    r"(?i)(?=.*\d{4}).*\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\b.*"
)
MOSTLY_EVEN = 0.9  # the share of the rows that follow the usual step, in a series with gaps
SERIAL_DAYS, SERIAL_1970 = (20_000, 80_000), 25_569  # a spreadsheet's dates
# Between them, these have the clock changes of Europe, North America and Oceania.
ZONES = (
    "Europe/London",
    "Europe/Berlin",
    "Europe/Athens",
    "America/New_York",
    "Australia/Sydney",
    "Pacific/Auckland",
)


class Labelled(Protocol):
    """Rows, with the user's own columns and index."""

    @property
    def passed(self) -> pa.Table | None: ...

    @property
    def index(self) -> Any: ...

    def __len__(self) -> int: ...


class Times(NamedTuple):
    column: str
    hours: Floats  # since 1970; NaN where a cell is no time
    has_zone: bool  # so that a clock change does not show
    has_date: bool = True
    is_in_hours: bool = True


def readings(scenarios: Labelled, series: str | None = None) -> Iterator[Times]:
    """Of the first column of times. A date such as 01/02/2024 has two readings.

    Where the rows of a day share a date, another column must give the time of day.
    """
    columns = _time_columns(scenarios, series)
    first = next(columns, [])
    hours = first[0].hours if first else np.zeros(0)
    if not (first and first[0].has_date and _is_only_dates(hours)):
        yield from first
        return
    later = next(columns, None) or list(counter(scenarios, series))
    for times in later:
        if times.has_date or not times.is_in_hours or np.nanmax(times.hours, initial=0) > 24:
            yield times
        else:
            yield from (
                times._replace(hours=day.hours + times.hours, has_date=True) for day in first
            )


def _is_only_dates(hours: Floats) -> bool:
    return not np.nansum(hours % 24) and 2 * (np.diff(hours) == 0).sum() >= len(hours)


def _time_columns(scenarios: Labelled, series: str | None) -> Iterator[list[Times]]:
    import pandas as pd

    index = scenarios.index
    for level in range(0 if index is None else index.nlevels):
        own = index.get_level_values(level)
        stamps = own.to_timestamp() if isinstance(own, pd.PeriodIndex) else own
        if series is not None and own.name == series:
            continue
        if isinstance(stamps, pd.DatetimeIndex):
            yield [_times(own.name or "index", stamps)]
        elif isinstance(own, pd.TimedeltaIndex):
            yield [_durations(own.name or "index", own)]
        elif len(own) and isinstance(own[0], str) and _looks_like_time(own[0]):
            yield list(_parsed(own.name or "index", [str(cell).strip() for cell in own]))
    for name, cells in _passed(scenarios, series):
        if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
            yield [_times(name, pd.DatetimeIndex(cells.to_pandas()))]
        elif pa.types.is_duration(cells.type):
            yield [_durations(name, pd.TimedeltaIndex(cells.to_pandas()))]
        elif (pa.types.is_time(cells.type) or is_text(cells)) and any(
            _looks_like_time(str(cell)) for cell in cells[:2].to_pylist()
        ):
            yield list(_parsed(name, [str(cell).strip() for cell in cells.to_pylist()]))
        elif len(cells) and TIME_NAME.search(plain(name)):
            yield from filter(None, [_by_its_name(name, cells)])


def _looks_like_time(cell: str) -> bool:
    return LOOKS_LIKE_TIME.fullmatch(plainly_spelled([cell.strip()])[0]) is not None


def _by_its_name(name: str, cells: pa.ChunkedArray) -> list[Times]:
    """Dates with the month's name, a spreadsheet's numbers, or seconds since 1970."""
    import pandas as pd

    if MONTH_NAME.fullmatch(str(cells[0].as_py())):
        stamps = pd.to_datetime(cells.to_pandas(), format="mixed", errors="coerce", utc=True)
        return [_times(name, pd.DatetimeIndex(stamps), has_zone=False)]
    numbers = _numbers(cells)
    if SERIAL_DAYS[0] < numbers[0] < SERIAL_DAYS[1] and np.nansum(numbers % 1):
        return [Times(name, np.round((numbers - SERIAL_1970) * 1440) / 60, False)]
    return [Times(name, numbers / 3600, True)] if 1e8 < numbers[0] < 1e10 else []


def _numbers(cells: pa.ChunkedArray) -> Floats:
    import pandas as pd

    text = cells.to_pandas().astype(str).str.replace(",", ".")
    return pd.to_numeric(text, "coerce").to_numpy(float)


def named_like_times(scenarios: Labelled, series: str | None) -> list[str]:
    return [name for name, _ in _passed(scenarios, series) if TIME_NAME.search(plain(name))]


def _passed(scenarios: Labelled, series: str | None) -> list[tuple[str, pa.ChunkedArray]]:
    passed = scenarios.passed or pa.table({})
    return [
        own for own in zip(passed.column_names, passed.columns, strict=True) if own[0] != series
    ]


def counter(scenarios: Labelled, series: str | None) -> Iterator[Times]:
    """The first column of numbers whose name says that it counts hours or steps."""
    for name, cells in _passed(scenarios, series):
        is_in_hours = IN_HOURS.fullmatch(plain(name)) is not None
        if is_in_hours or COUNTER.fullmatch(plain(name)):
            numbers = _numbers(cells)
            if np.isfinite(numbers[:2]).any():
                yield Times(name, numbers, False, has_date=False, is_in_hours=is_in_hours)
                return


def is_clock_change(before: Floats, after: Floats, step: float) -> Mask:
    """Whether a local clock skips or repeats an hour between two rows."""
    import pandas as pd

    found = np.zeros(len(before), bool)
    for zone, minute in itertools.product(ZONES, (-1, 1)):
        middle = pd.to_datetime(np.round((before + after) * 30 + minute), unit="m")
        skipped = middle.tz_localize(zone, np.ones(len(before), bool), "NaT").isna()
        repeated = middle.tz_localize(zone, "NaT", "shift_forward").isna()
        found |= np.where(after - before > step, skipped, repeated)
    return found


def _durations(name: str, durations: Any) -> Times:
    return Times(str(name), durations.total_seconds().to_numpy() / 3600, True)


def _times(name: str, stamps: object, has_zone: bool | None = None) -> Times:
    import pandas as pd

    assert isinstance(stamps, pd.DatetimeIndex)
    hours = np.where(stamps.isna(), np.nan, stamps.as_unit("ns").asi8 / HOUR)
    return Times(str(name), hours, stamps.tz is not None if has_zone is None else has_zone)


def _parsed(name: str, cells: list[str]) -> Iterator[Times]:
    import pandas as pd

    cells = plainly_spelled(cells)
    parts = pd.Series(cells).str.extract(PARTS)
    date, hour, minute, second, half, zone = (parts[k] for k in range(6))
    hour = hour.astype(float).fillna(0)
    hour = hour.where(half.isna(), hour % 12 + 12 * (half.fillna("").str.lower() == "pm"))
    clock = (
        hour
        + minute.astype(float).fillna(0) / 60
        + pd.to_numeric(second, "coerce").fillna(0) / 3600
    )
    offset = zone.fillna("").str.extract(r"([+-])(\d\d):?(\d*)")
    sign = np.where(offset[0] == "-", -1, 1)
    clock -= sign * (
        offset[1].astype(float).fillna(0) + pd.to_numeric(offset[2], "coerce").fillna(0) / 60
    )
    clock[date.isna() & minute.isna()] = np.nan
    if date.isna().all():
        yield Times(name, clock.to_numpy(float), bool(zone.notna().any()), has_date=False)
        return
    date = date.str.replace(r"[/.]", "-", regex=True)
    first = str(date.dropna().iloc[0]).split("-")
    year = "%Y" if len(first[2]) == 4 else "%y"
    layouts = ["%Y-%m-%d"] if len(first[0]) == 4 else [f"%d-%m-{year}", f"%m-%d-{year}"]
    for layout in layouts[:1] if "." in cells[0][:3] else layouts:
        days = _times(name, pd.DatetimeIndex(pd.to_datetime(date, format=layout, errors="coerce")))
        yield Times(name, days.hours + clock.to_numpy(float), bool(zone.notna().any()))


def commonest_step(steps: Floats) -> tuple[float, int]:
    """To the second, and how often it is taken."""
    steps = np.round(steps * 3600) / 3600
    values, counts = np.unique(steps[steps > 0], return_counts=True)
    return (float(values[counts.argmax()]), int(counts.max())) if len(values) else (np.nan, 0)


def usual_step(scenarios: Labelled) -> float | None:
    """In hours, if the rows follow each other evenly, by at most a day.

    Times may begin anew, and a series of steps shorter than a day may have a few gaps.
    """
    found = list(readings(scenarios)) if len(scenarios) > 1 else []
    if not found:
        return None
    times = max(found, key=lambda times: commonest_step(np.diff(times.hours))[1])
    taken = np.diff(times.hours)
    (step, count), onward = commonest_step(taken), int((~(taken < 0)).sum())
    by_a_clock_change = step > 1 and np.isclose(np.abs(taken - step), 1).sum()
    is_even = count + by_a_clock_change == onward and 2 * count >= len(taken)
    if step <= 24 and (is_even or (step < 24 and count >= MOSTLY_EVEN * onward)):
        return step
    log.warning(
        "column %s: the times are uneven or over a day apart, so they give no step, and a row "
        "stands for 1 h; --step-hours gives another",
        times.column,
    )
    return None
