import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from real_year import GRID, hourly_table

from opf_ray import Solver, load_grid
from opf_ray.grid.model import Task
from opf_ray.pages import timeline
from opf_ray.pages.charts import Axis
from opf_ray.pages.positions import positions
from opf_ray.pages.tally import Tally
from opf_ray.readers.matpower import compile_case
from opf_ray.request import request_of
from opf_ray.solver import DEFAULTS
from opf_ray.tables.reading.options import DETECTED
from opf_ray.workflows.parts import Job, Source

from browsing import MARKUP, hovered, section, totals
from helpers import SIX_BUS, six_bus_case
from nets import solar_feeder


def test_one_row_with_markup_in_its_names(study, tmp_path):
    net = pandapower.networks.case9()
    net.name = net.bus["name"] = net.line["name"] = MARKUP
    net.gen["type"] = [MARKUP, "wind"]
    pp.to_json(net, tmp_path / "net.json")
    page, out = study(
        tmp_path / "net.json",
        pd.DataFrame({"load_scale": [1.0]}),
        "--extras",
        "flows,prices,curtailment",
    )
    shown = totals(page)
    assert shown["optimal"] == 1 and shown["load_mwh"] == pytest.approx(315)
    assert [shown["cost"], shown["losses_mwh"], shown["curtailed_mwh"]] == pytest.approx(
        [out.cost[0], out.losses_mw[0], 270 - out.gen_1_p_mw[0]]
    )
    assert page.locator("h2").all_text_contents() == [
        "Dispatch",
        "Map",
        "Branches that matter most",
    ]
    assert "MW" in hovered(page, page.locator(".figure .point").first)
    said = hovered(page, page.locator("#map .scatterlayer .trace").last.locator(".point").nth(4))
    assert f"bus_4: {MARKUP}" in said and f"price {out.bus_4_lam_p[0]:.2f}" in said
    assert page.title() == f"Study of {MARKUP}: study"
    assert MARKUP in page.locator("td").all_text_contents()
    assert not page.locator("img, td b, h1 b").count()


def test_a_year_with_storage(study, tmp_path):
    hours = pd.date_range("2025-01-01", periods=8760, freq="h", name="time")
    (tmp_path / "stores.csv").write_text("bus,power_mw,energy_mwh\n20,15,60\n")
    scale = (
        0.95
        + 0.3 * np.sin(np.arange(8760) * np.pi / 12)
        + 0.5 * np.sin(np.arange(8760) * np.pi / 8760) ** 40
    )
    flags = "--horizon", 24, "--storage", tmp_path / "stores.csv", "--soft", "--extras", "flows"
    page, out = study(SIX_BUS, pd.DataFrame({"load_scale": scale}, hours), *flags)
    shown = totals(page)
    for total, column in (
        ("cost", "cost"),
        ("losses_mwh", "losses_mw"),
        ("shed_mwh", "shed_mw"),
        ("penalty", "penalty"),
    ):
        assert shown[total] == pytest.approx(out[column].sum(), rel=1e-9)
    assert shown["generation_mwh"] == pytest.approx(
        out.filter(regex=r"^gen_\d+_p_mw").clip(0).sum().sum()
    )
    assert {
        name: shown[name] for name in out.status.unique()
    } == out.status.value_counts().to_dict()
    assert "of 8,760 (" in section(page, "Branches that matter most").inner_text()
    stored = page.locator(".figure").nth(2)
    assert (
        "2025-07-0" in (said := hovered(page, stored.locator(".nsewdrag"))) and "storage_1" in said
    )
    assert stored.evaluate("chart => chart.data[0].x[0]") == "2025-01-01T00:00:00"
    page.mouse.down()
    page.mouse.up()
    page.wait_for_function(
        "() => document.getElementById('shown').textContent.startsWith('2025-07-0')"
    )
    page.get_by_text("highest cost").click()
    assert f"(row {out.cost.idxmax() + 1:,})" in page.locator("#shown").inner_text()


def test_a_secure_study_has_the_totals_of_summary_and_fits_a_phone(study):
    table = pd.DataFrame(
        {"load_scale": np.linspace(0.6, 1.2, 24)},
        pd.date_range("2025-03-01", periods=24, freq="15min"),
    )
    page, out = study("case30", table, "--secure", "branches", "--emergency-rating", 1.1)
    solver, shown = Solver.exact("case30"), totals(page)
    plain, summary = (
        solver.solve(table),
        solver.solve(table, secure="branches", emergency_rating=1.1).summary(),
    )
    assert shown == pytest.approx({name: summary[name] for name in shown})
    assert shown["security_cost"] == pytest.approx(np.nansum(out.cost - plain.cost) / 4, rel=1e-3)
    assert (
        shown["cost"] == pytest.approx(out.cost.sum() / 4)
        and 0 < shown["secure"] == out.secure.sum() < 24
    )
    assert "Outages that no dispatch survives" in page.locator("h2").all_text_contents()
    assert "gen_" in hovered(page, page.locator(".figure .point").first)
    page.set_viewport_size({"width": 380, "height": 800})
    page.wait_for_function("() => document.documentElement.scrollWidth <= 380")


def test_a_study_without_any_dispatch_says_why(study):
    page, _ = study(SIX_BUS, pd.DataFrame({"load_scale": [9.0, 10.0]}))
    assert totals(page) == {"unsolved": 2}
    assert "Why rows have no solution" in page.locator("h2").all_text_contents()


def test_curtailment_is_what_the_wind_farms_could_have_given_more():
    hours = hourly_table()[2000:2100]
    hours[hours.filter(like="load_scale").columns] *= 0.6
    result = Solver.exact(GRID).solve(hours, extras="curtailment", soft=True)
    table = result.to_pandas()
    curtailed = table.filter(like="_curtailed_mw")
    assert len(curtailed.columns) == 6 and curtailed.to_numpy().max() > 1
    np.testing.assert_allclose(
        curtailed.gen_23_curtailed_mw, hours.gen_23_max_p_mw - table.gen_23_p_mw, atol=1e-3
    )
    assert result.summary()["curtailed_mwh"] == pytest.approx(curtailed.sum().sum())


def test_curtailment_for_want_of_costs_is_named(cli, tmp_path):
    net = solar_feeder()
    net.poly_cost = net.poly_cost.iloc[:0]
    pp.to_json(net, tmp_path / "net.json")
    (tmp_path / "in.csv").write_text("load_scale\n1\n")
    arguments = (
        "solve",
        tmp_path / "net.json",
        tmp_path / "in.csv",
        "--out",
        tmp_path / "out.csv",
        "--extras",
        "curtailment",
    )
    assert "only to cut losses" in cli(*arguments)[1]
    (tmp_path / "costs.csv").write_text("generator,c1\next_grid_0,50\nsgen_5,0\n")
    assert "only to cut losses" not in cli(*arguments, "--costs", tmp_path / "costs.csv")[1]
    assert pd.read_csv(tmp_path / "out.csv").sgen_5_curtailed_mw[0] < 1e-3


def test_parts_add_up_to_the_whole_and_long_studies_are_thinned(tmp_path, monkeypatch, six_bus):
    days = pd.date_range("2025-02-01", periods=400, freq="h").strftime("%d/%m/%Y %H:%M")
    pd.DataFrame(
        {"when": days, "load_scale": np.random.default_rng(0).uniform(0.7, 1.1, 400)}
    ).to_csv(tmp_path / "in.csv", index=False)
    monkeypatch.setattr(timeline, "MOST_MAPS", 30)
    job, solver, found = (
        Job(request_of(Task(), DEFAULTS | {"extras": "prices"}), is_studied=True),
        Solver.exact(six_bus),
        [],
    )
    for values in (1, 10**7):
        found.append(Tally())
        for part in Source(six_bus, tmp_path / "in.csv", DETECTED).parts(job, values):
            found[-1].add(Tally.from_json(part.answer(solver, job).tally.to_json()))
    parted, whole = (own.timeline.all_maps() for own in found)
    assert found[0].totals == pytest.approx(found[1].totals) and 16 < len(whole["row"]) <= 60
    np.testing.assert_array_equal(parted["prices"], whole["prices"])
    assert whole["cost"].max() == found[1].timeline.rows["cost"].max()
    assert Axis.of(found[0].timeline.rows).labels(whole)[1].startswith("2025-02-0")


def test_a_computed_layout_keeps_neighbours_near_and_a_file_its_coordinates():
    grid = load_grid("case118")
    places, is_given = positions(grid)
    lengths = np.linalg.norm(places[grid.branches.source] - places[grid.branches.target], axis=1)
    assert not is_given and lengths.mean() < 0.1 * np.ptp(places, axis=0).max()
    net = pandapower.networks.case9()
    net.bus["geo"] = [
        f'{{"type": "Point", "coordinates": [{1000 * k}, {k * k}]}}' for k in range(8)
    ] + ["[["]
    places, is_given = positions(load_grid(net))
    assert is_given and places[3].tolist() == [3000, 9] and places[8].tolist() == [5000, 29]


@pytest.mark.slow
def test_a_year_of_case1354_stays_under_15_mb(study, tmp_path):
    hours = pd.date_range("2025-01-01", periods=8760, freq="h")
    page, _ = study(
        "pglib_opf_case1354_pegase",
        pd.DataFrame({"load_scale": 0.85 + 0.1 * np.sin(np.arange(8760) / 3.8)}, hours),
    )
    assert totals(page)["optimal"] == 8760 and (tmp_path / "study.html").stat().st_size < 15e6


@pytest.mark.parametrize(("fuel", "is_renewable"), [("hydro", True), ("pumped hydro", False)])
def test_hydro_is_renewable_unless_it_is_pumped(fuel, is_renewable):
    case = six_bus_case()
    case["genfuel"] = [fuel, *["coal"] * (len(case["gen"]) - 1)]
    solver = Solver.exact(compile_case(case, "fuels", "power"))
    table = solver.solve({"load_scale": 0.5}, extras="curtailment").to_pandas()
    assert ("gen_1_curtailed_mw" in table) == is_renewable
