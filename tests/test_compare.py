import numpy as np
import pandas as pd
import pytest

from opf_ray import Solver

from browsing import MARKUP, section, totals
from helpers import SIX_BUS

TIMES = pd.date_range("2025-01-01", periods=48, freq="30min")
HOURS = pd.DataFrame({"time": TIMES, "load_scale": 0.85 + 0.2 * np.sin(np.arange(48) / 4)})


@pytest.fixture
def solved(tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def solve(name, table=HOURS, *flags):
        table.to_csv("in.csv", index=False)
        cli("solve", SIX_BUS, "in.csv", "--extras", "flows,prices", *flags, "--out", name)
        return pd.read_csv(name) if name.endswith(".csv") else pd.read_parquet(name)

    return solve


def test_the_page_gives_what_each_variant_saves(solved, cli, opened, tmp_path):
    base = solved("base.csv")
    spare = solved("spare unit.parquet", HOURS.assign(gen_3_in_service=1, label="one"))
    name = MARKUP.replace("/", "")
    larger = solved(f"{name}.csv", HOURS.assign(bus_40_extra_p_mw=5, label="two"))
    printed, _ = cli(
        "compare", "base.csv", "spare unit.parquet", f"{name}.csv", "--report", "c.html"
    )
    changes = [(variant.cost - base.cost).sum() / 2 for variant in (spare, larger)]
    assert f"Over 24 hours, spare unit costs {-changes[0]:,.0f} less" in printed
    page = opened(tmp_path / "c.html")
    assert list(totals(page).values()) == pytest.approx(changes)
    assert "spare unit adds gen_3" in page.locator("section").last.inner_text()
    plants = section(page, "Output of those plants, MWh").locator("tr", has_text="gen_3")
    assert plants.locator("td").all_text_contents()[1:3] == [
        "0",
        f"{spare.gen_3_p_mw.sum() / 2:,.0f}",
    ]
    assert name in page.title() and not page.locator("img, td b").count()


def test_rows_that_only_one_solves_are_counted_and_left_out(solved, cli):
    table = pd.DataFrame({"weight_h": [100, 50, 1], "load_scale": [0.7, 0.8, 1.0]})
    base, weak = solved("a.csv", table), solved("b.csv", table.assign(rate_scale=[1, 0.9, 0.1]))
    printed, _ = cli("compare", "a.csv", "b.csv")
    assert "Over 150 hours" in printed and "cannot supply 1 scenario that a can" in printed
    for found in (base, weak):
        assert f"{found.cost[:2] @ table.weight_h[:2]:,.0f}" in printed


def test_shed_load_and_outages(solved, cli):
    flags = "--soft", "--outages", "generators"
    table = pd.DataFrame({"load_scale": [0.8, 2.0]})
    base = solved("a.csv", table, *flags)
    solved("b.csv", table.assign(load_scale=0.8), *flags)
    printed, _ = cli("compare", "a.csv", "b.csv")
    assert f"{base.shed_mw[base.outage.isna()].sum():.4g} MWh less load goes unserved" in printed
    assert f"{len(base) - 2} scenarios with an outage" in printed


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table[1:], "it has 47, and the base 48"),
        (lambda table: table[::-1], "in row 1, time is"),
        (lambda table: table.assign(cost="dear"), "cost holds more than numbers"),
        (lambda table: table.assign(cost=np.nan), "row 1 is optimal, but has no cost"),
        (lambda table: table.assign(status="fine"), "'fine' is no status"),
        (lambda table: table.assign(status="unsolved"), "no row has a solution in all"),
        (lambda table: table.drop(columns="status"), "not as `solve` wrote it"),
        (lambda table: table[:0], "no rows"),
        (lambda table: pd.concat([table.cost.rename("weight_h"), table], axis=1), "only one"),
    ],
)
def test_tables_that_do_not_match_are_refused(solved, cli, change, message):
    change(solved("a.csv")).to_csv("b.csv", index=False)
    assert message in cli("compare", "a.csv", "b.csv", status=2)[1]


def test_a_time_is_the_same_in_any_spelling(solved, cli):
    solved("a.csv")
    Solver.exact(SIX_BUS).solve(HOURS).to_pandas().to_parquet("b.parquet")
    assert "costs the same as a" in cli("compare", "a.csv", "b.parquet")[0]
