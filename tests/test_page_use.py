"""What a reader does with a study page: clicks, zooms, swipes and prints."""

import subprocess

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from opf_ray import Solver

from browsing import MARKUP, hovered, section
from helpers import SIX_BUS


def hours(count, start="2025-07-01"):
    scale = 0.8 + 0.2 * np.sin((np.arange(count) - 10) * np.pi / 12)
    index = pd.date_range(start, periods=count, freq="h", name="time")
    return pd.DataFrame({"load_scale": scale}, index)


def click_at(page, time):
    """On the first chart, after zooming in on that time."""
    chart, time = page.locator(".figure").first, pd.Timestamp(time)
    around = [str(time + pd.Timedelta(hours=side)) for side in (-6, 6)]
    chart.evaluate("(chart, range) => Plotly.relayout(chart, {'xaxis.range': range})", around)
    hovered(page, chart.locator(".nsewdrag"))
    page.mouse.down()
    page.mouse.up()
    page.locator("#picked").wait_for()
    page.wait_for_timeout(400)  # or the next one would be a double click
    return page.locator("#picked span").inner_text()


def test_a_year_keeps_each_days_peak_and_says_when_a_neighbour_stands_in(study):
    page, _ = study(SIX_BUS, hours(8760, "2025-01-01"))
    labels = page.evaluate("JSON.parse(document.getElementById('data').textContent).map.labels")
    assert len({label[:10] for label in labels if label[11:16] == "16:00"}) == 365
    said = click_at(page, "2025-07-19 16:00")
    assert said.startswith("2025-07-19 16:00") and "stands in" not in said
    box = page.locator("#picked").bounding_box()
    assert box["y"] + box["height"] <= page.viewport_size["height"] + 1
    times = (f"2025-07-19 0{hour}:00" for hour in range(9))
    absent = next(time for time in times if not any(label.startswith(time) for label in labels))
    assert f"stands in for {absent}" in click_at(page, absent)


def test_the_time_charts_zoom_together_and_back_keeps_the_slider_with_the_map(study):
    page, _ = study(SIX_BUS, hours(72))
    box = page.locator(".figure .nsewdrag").first.bounding_box()
    page.mouse.move(box["x"] + 100, box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + 300, box["y"] + 52, steps=3)
    page.mouse.up()
    page.wait_for_function(
        """() => {
            const charts = [...document.querySelectorAll('.figure')];
            const [first, second] = charts.map(chart => chart.layout.xaxis);
            return !first.autorange && String(first.range) === String(second.range);
        }"""
    )
    page.locator("#row").fill("40")
    page.goto("about:blank")
    page.go_back()
    page.wait_for_timeout(300)
    row = int(page.locator("#row").input_value()) + 1
    assert f"(row {row})" in page.locator("#shown").inner_text()


def test_an_hour_with_shedding_shows_where_and_why(study):
    page, out = study(SIX_BUS, pd.DataFrame({"load_scale": [0.8, 1.9]}), "--shed-price", 900)
    said = page.locator("#details").inner_text()
    assert out.shed_mw[1] > 1 and f"{out.shed_mw[1]:.4g} MW shed" in said and "at bus_" in said
    assert all(words in said for words in ("Cost ", "Most loaded: branch_", "Dearest limits: "))
    assert "load shed" in page.locator("#map .legend").text_content()
    assert "at its" in section(page, "Why load is shed").inner_text()


def test_a_secure_page_names_its_options_and_all_that_was_left_out(study):
    flags = "--secure", "branches", "--emergency-rating", 1.5
    page, out = study("pglib_opf_case39_epri", pd.DataFrame({"load_scale": [0.7]}), *flags)
    count = out.unstudied_outages[0]
    assert f"{count} of 46 outages were not studied" in page.locator("#total-secure").inner_text()
    assert "--emergency-rating 1.5" in page.locator(".lead").first.inner_text()
    assert page.title().endswith(": study")
    listed = section(page, "Outages left out").locator("tr:has(td)")
    assert listed.count() == count > 10


def test_each_parallel_circuit_can_be_hovered_and_none_is_rounded_up_to_its_limit(study, tmp_path):
    net = pp.create_empty_network()
    buses = pp.create_buses(net, 2, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, buses[0])
    pp.create_load(net, buses[1], 100)
    for _ in range(2):
        pp.create_line_from_parameters(net, *buses, 1, 0.1, 0.4, 0, 1, max_loading_percent=100)
    pp.runpp(net)
    net.line["max_i_ka"] = net.res_line.i_ka / 0.996
    pp.to_json(net, tmp_path / "net.json")
    page, _ = study(tmp_path / "net.json", pd.DataFrame({"load_scale": [1.0]}))
    middles = page.locator("#map .scatterlayer .trace").nth(-2).locator(".point")
    for k in range(2):
        said = hovered(page, middles.nth(k))
        assert f"line_{k}" in said and "loading 99%" in said
    assert "100% or more" not in page.locator("#map .legend").text_content()


def test_stores_units_interfaces_and_reserves_are_shown(opened, tmp_path):
    result = Solver.exact(SIX_BUS).solve(
        hours(12),
        horizon=12,
        storage={"bus": 40, "power_mw": 15, "energy_mwh": 60},
        commit={"gen": [2, 4]},
        constraints={"name": MARKUP, "term": "branch_2_p_from_mw", "max": 80},
        reserves={"name": "spin", "direction": "up", "mw": 40},
        extras="prices",
    )
    result.write_report(tmp_path / "page.html")
    page = opened(tmp_path / "page.html")
    cells = section(page, "Stored energy").locator("td").all_text_contents()
    assert cells == ["storage_1", "bus_40", "15", "60"]
    assert "gen_2" in section(page, "Units that run").text_content()
    assert MARKUP in section(page, "Constraints").locator("td").all_text_contents()
    assert section(page, "Reserve prices").locator(".trace").count() == 1
    assert not page.locator("img, td b").count()


def test_a_print_has_each_chart_whole_with_its_last_hour(study, tmp_path):
    page, _ = study(SIX_BUS, hours(73), viewport={"width": 1600, "height": 900})
    page.pdf(path=tmp_path / "page.pdf", format="A4")
    sheets = subprocess.check_output(["pdftotext", tmp_path / "page.pdf", "-"], text=True)
    for title in ("Dispatch", "Prices"):
        (sheet,) = (sheet for sheet in sheets.split("\f") if f"{title}\n" in sheet)
        assert "Jul 4" in sheet.partition(f"{title}\n")[2]
    assert sheets.count("Jul 4") == 2


def test_on_a_phone_a_swipe_on_a_chart_scrolls_the_page(study):
    phone = {"viewport": {"width": 380, "height": 700}, "has_touch": True, "is_mobile": True}
    page, _ = study(SIX_BUS, hours(72), **phone)
    chart = page.locator(".figure").first
    chart.scroll_into_view_if_needed()
    box, before = chart.bounding_box(), page.evaluate("scrollY")
    touch, x, y = page.context.new_cdp_session(page), 200, box["y"] + 250
    for kind, rise in [("touchStart", 0), *(("touchMove", 20 * k) for k in range(1, 9))]:
        touch.send(
            "Input.dispatchTouchEvent", {"type": kind, "touchPoints": [{"x": x, "y": y - rise}]}
        )
    touch.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
    page.wait_for_timeout(300)
    assert page.evaluate("scrollY") > before + 50
    assert chart.evaluate("chart => chart.layout.xaxis.autorange")


@pytest.mark.parametrize("question", [("--load-at", "all"), ("--transfer", "1", "2")])
def test_the_page_of_capacities(opened, cli, tmp_path, question):
    (tmp_path / "in.csv").write_text("load_scale\n0.8\n")
    files = "--out", tmp_path / "out.csv", "--report", tmp_path / "page.html"
    cli("capacity", "case30", tmp_path / "in.csv", *question, *files)
    page, found = opened(tmp_path / "page.html"), pd.read_csv(tmp_path / "out.csv")
    assert page.locator("td").nth(1).inner_text() == f"{found.capacity_mw.max():,.10g}"
    assert page.locator(".figure .point").count() == (30 if "bus" in found else 0)
