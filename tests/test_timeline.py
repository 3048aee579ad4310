"""Time columns and series: which rows follow each other, and by how much."""

import numpy as np
import pandas as pd
import pytest

from opf_ray import InputError, Solver
from opf_ray.grid.horizons import Days
from opf_ray.request import Request
from opf_ray.tables.reading.options import DETECTED
from opf_ray.tables.reading.scenarios import as_scenarios
from opf_ray.tables.reading.timeline import timeline_of, with_timeline
from opf_ray.workflows.parts import Job, Source

from helpers import SIX_BUS


def timeline(grid, horizon=24, lookahead=None, series=None, **columns):
    scenarios = as_scenarios(grid, columns | {"load_scale": 1})
    return with_timeline(scenarios, Days(horizon, lookahead, series=series)).timeline


def on(day, *clocks):
    return [f"{day} {clock}" for clock in clocks]


@pytest.mark.parametrize(
    ("columns", "hours"),
    [
        ({"time": on("2026-01-05", "00:00", "00:15", "00:30")}, 0.25),
        ({"time": on("2026-03-29", "00:00", "01:00", "03:00", "04:00")}, 1),
        ({"time": on("25.10.2026", "02:30", "02:45", "02:00", "02:15")}, 0.25),
        ({"time": on("11/01/2026", "00:00", "01:00", "01:00", "02:00")}, 1),
        ({"time": on("2026-10-25", "02:00+02:00", "02:30+02:00", "02:00+01:00")}, 0.5),
        ({"time": ["01/02/2026 23:00", "01/03/2026 00:00", "01/03/2026 01:00"]}, 1),
        ({"time": on("2026-01-05", "23:00", "24:00") + on("2026-01-06", "01:00")}, 1),
        ({"time": ["23:00", "23:30", "00:00"]}, 0.5),
        (
            {
                "date": ["2026-01-05"] * 3 + ["2026-01-06"],
                "at": ["06:00", "12:00", "18:00", "00:00"],
            },
            6,
        ),
        ({"time": pd.date_range("2026-03-29", periods=9, freq="30min", tz="Europe/Berlin")}, 0.5),
        ({"hour": [0, 0.5, 1]}, 0.5),
        ({"step": [10, 11, 12]}, 1),
        ({"time": ["12 Jan 2026 23:45", "13 Jan 2026 00:00"]}, 0.25),
        ({"time": [46034.97917, 46034.98958, 46035.0]}, 0.25),
        ({"timestamp": [1768260600, 1768262400]}, 0.5),
        ({"note": ["a", "a"]}, 1),
        ({"Zeitpunkt": ["01-Jan-2024 10:15", "01-Jan-2024 10:30"]}, 0.25),
        ({"when": ["11:45 AM", "12:00 PM", "12:15 PM"]}, 0.25),
        ({"x": ["1/1/2024 12:30 AM", "1/1/2024 1:00 AM"]}, 0.5),
        ({"interval": ["20240101T1015Z", "20240101T1030Z"]}, 0.25),
    ],
)
def test_the_step_comes_from_the_time_column(six_bus, columns, hours):
    assert timeline(six_bus, **columns).hours == hours


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"time": on("2026-03-28", "00:00", "01:00", "03:00", "04:00")}, "row 3.*by 2 h"),
        ({"time": on("2026-03-29", "00:00Z", "01:00Z", "03:00Z", "04:00Z")}, "row 3.*by 2 h"),
        ({"time": on("2026-06-07", "01:00", "02:00", "02:00", "03:00")}, "row 3.*repeats"),
        ({"time": on("2026-06-07", "03:00", "02:00", "01:00")}, "row 2.*lies before"),
        ({"time": [*on("2026-06-07", "01:00", "02:00"), "soon"]}, "row 3.*not a time"),
        ({"time": [0, 15, 30]}, "give --step-hours"),
        ({"time": ["dawn", "noon"]}, "give --step-hours"),
        ({"hour": [1, 2, 4, 5]}, "row 3.*by 2 h"),
        ({"step": [1, 2, 2, 3]}, "row 3.*repeats"),
    ],
)
def test_a_fault_in_the_time_column_is_refused_with_its_row(six_bus, columns, message):
    with pytest.raises(InputError, match=message):
        timeline(six_bus, **columns)


def test_uneven_times_give_no_step(tmp_path, cli):
    times = [f"2024-07-{day} 17:00,1" for day in ("01", "02", "03", "26")]
    (tmp_path / "a.csv").write_text("\n".join(["time,load_scale", *times]))
    said = cli("solve", SIX_BUS, tmp_path / "a.csv", "--soft", "--out", tmp_path / "b.csv")[1]
    assert "so they give no step" in said
    assert "of 4 hours (1 h a row)" in said


def test_only_independent_horizons_may_lie_apart(six_bus):
    times = on("2026-01-05", "00:00", "01:00") + on("2026-07-05", "00:00", "01:00")
    assert list(timeline(six_bus, 2, time=times).chain) == [0, 0, 2, 2]
    with pytest.raises(InputError, match="row 3"):
        timeline(six_bus, 2, lookahead=1, time=times)


def test_series_may_be_mixed_and_a_file_is_cut_only_between_horizons(six_bus, cli, tmp_path):
    times = pd.date_range("2026-01-05", periods=50, freq="30min")
    table = pd.DataFrame({"time": times.repeat(3), "year": ["a", "b", "c"] * 50})
    table["load_scale"] = np.random.default_rng(0).uniform(0.85, 0.9, 150).round(4)
    table.to_csv(path := tmp_path / "loads.csv", index=False)
    (stores := tmp_path / "stores.csv").write_text("bus,power_mw,energy_mwh\n40,20,30\n")
    days = Days(4, series="year")
    source = Source(six_bus, path, DETECTED)
    source = Source(six_bus, path, DETECTED, timeline_of(source.blocks(), days))
    assert [len(part.rows) for part in source.parts(Job(Request(days=days)), 1)] == [72, 72, 6]

    flags = "--horizon", 4, "--lookahead", 2, "--series", "year", "--storage", stores
    cli(
        "solve",
        SIX_BUS,
        path,
        "--out",
        tmp_path / "out.csv",
        *flags,
        "--report",
        tmp_path / "r.html",
    )
    ours = pd.read_csv(tmp_path / "out.csv").query("year == 'b'")
    alone = Solver.exact(SIX_BUS).solve(
        table.query("year == 'b'"), horizon=4, lookahead=2, storage=stores
    )
    assert list(ours.storage_1_energy_mwh) == pytest.approx(
        list(alone.to_pandas().storage_1_energy_mwh), abs=1e-6
    )
