"""The time column of a table."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from opf_ray.common.arrays import Floats
from opf_ray.tables.cells import is_text
from opf_ray.tables.scenarios import Scenarios

DATE = r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4})"
CLOCK = r"\d\d?:\d\d"
PARTS = (
    rf"(?i)^(?:{DATE}[ T_]*)?(?:(\d\d?):(\d\d)(?::([\d.]+))? ?([ap]m)?)?"
    r" ?(Z|UTC|[+-]\d\d:?\d?\d?)?$"
)
LOOKS_LIKE_TIME = re.compile(rf"\s*({DATE}([ T_]+{CLOCK}.*)?|{CLOCK}(:\d\d)?)\s*")
HOUR = 3.6e12  # nanoseconds


class Times(NamedTuple):
    column: str
    hours: Floats  # since 1970; NaN where a cell is no time
    has_zone: bool  # so that a clock change does not show
    has_date: bool = True


def readings(scenarios: Scenarios) -> Iterator[Times]:
    """Of the first column of times. A date such as 01/02/2024 has two readings."""
    import pandas as pd

    if isinstance(index := scenarios.index, pd.DatetimeIndex | pd.PeriodIndex):
        stamps = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
        yield _times(index.name or "index", stamps)
        return
    passed = scenarios.passed
    for name, cells in zip(passed.column_names, passed.columns, strict=True) if passed else ():
        if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
            yield _times(name, pd.DatetimeIndex(cells.to_pandas()))
            return
        is_clock = pa.types.is_time(cells.type)
        if (is_clock or is_text(cells)) and LOOKS_LIKE_TIME.fullmatch(str(cells[0].as_py())):
            yield from _parsed(name, [str(cell).strip() for cell in cells.to_pylist()])
            return


def _times(name: str, stamps: object, has_zone: bool | None = None) -> Times:
    import pandas as pd

    assert isinstance(stamps, pd.DatetimeIndex)
    hours = np.where(stamps.isna(), np.nan, stamps.as_unit("ns").asi8 / HOUR)
    return Times(str(name), hours, stamps.tz is not None if has_zone is None else has_zone)


def _parsed(name: str, cells: list[str]) -> Iterator[Times]:
    import pandas as pd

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


def commonest_step(hours: Floats) -> tuple[float, int]:
    """To the second, and how often it is taken."""
    steps = np.round(np.diff(hours) * 3600) / 3600
    values, counts = np.unique(steps[steps > 0], return_counts=True)
    return (float(values[counts.argmax()]), int(counts.max())) if len(values) else (np.nan, 0)


def usual_step(scenarios: Scenarios) -> float | None:
    """In hours, if most rows follow each other by one step of at most a day."""
    steps = [commonest_step(times.hours) for times in readings(scenarios)] if len(scenarios) else []
    step, count = max(steps, key=lambda found: found[1], default=(np.nan, 0))
    return step if step <= 24 and 2 * count >= len(scenarios) - 1 else None
