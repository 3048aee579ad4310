"""Weights, groups, added load, areas, CO2 and names."""

import numpy as np
import pandas as pd
import production_cost as rts
import pytest
from lost_load import yearly_figures
from test_commitment import three_units

from opf_ray import InputError, Solver

from helpers import SIX_BUS


def test_a_weight_counts_as_so_many_rows():
    solver, table = Solver.exact(SIX_BUS), pd.DataFrame({"load_scale": [0.7, 1.9]})
    weighted = solver.solve(table.assign(weight_h=[3, 2]), soft=True).summary()
    repeated = solver.solve(table.loc[[0, 0, 0, 1, 1]], soft=True).summary()
    for key in ("hours", "cost", "penalty", "shed_mwh", "losses_mwh", "load_mwh", "shed_hours"):
        assert weighted[key] == pytest.approx(repeated[key]) and weighted[key] > 0


@pytest.mark.parametrize("weight", [-1, np.nan, "long"])
def test_a_bad_weight_is_refused(weight):
    with pytest.raises(InputError, match="weight_h"):
        Solver.exact(SIX_BUS).solve({"load_scale": [1], "weight_h": [weight]})


def test_groups_have_their_totals_with_a_mean_and_its_error(cli, tmp_path):
    table = pd.DataFrame({"year": [1, 2, 3] * 2, "load_scale": np.linspace(0.6, 1, 6)})
    result = Solver.exact(SIX_BUS).solve(table)
    expected, found = pd.Series(result.cost).groupby(table.year).sum(), result.summary(by="year")
    np.testing.assert_allclose(found.cost, [*expected, expected.mean(), expected.sem()])
    table.to_csv(tmp_path / "in.csv", index=False)
    asked = "solve", SIX_BUS, tmp_path / "in.csv", "--out", tmp_path / "out.csv", "--by"
    assert f"{expected.mean():,.0f}" in cli(*asked, "year")[1]
    assert "no column 'yaer'" in cli(*asked, "yaer", status=2)[1]


def test_an_extra_load_adds_to_the_scaled_one_and_needs_no_load_there():
    solver = Solver.exact(three_units())
    extra = {
        "load_scale": 0.5,
        "bus_2_extra_p_mw": 7,
        "bus_2_extra_q_mvar": 3,
        "bus_1_extra_p_mw": 4,
    }
    spelt = {"load_scale": 0.5, "load_2_p_mw": 67, "load_2_q_mvar": 13, "load_1_p_mw": 4}
    assert solver.solve(extra).cost == pytest.approx(solver.solve(spelt).cost, rel=1e-9)


def test_areas_take_their_load_and_balance_each_other():
    case = three_units()
    case["bus"][1:, 6] = 2
    result = Solver.exact(case).solve({"area_2_load_mw": [70, 105]}, extras="flows,prices")
    areas, found = result.areas(), result.to_pandas()
    assert areas.load_mwh.tolist() == pytest.approx([0, 175])
    assert result.cost == pytest.approx(Solver.exact(case).solve({"load_scale": [0.5, 0.75]}).cost)
    sent = [found.branch_1_p_from_mw.sum(), found.branch_1_p_to_mw.sum()]
    assert areas.export_mwh.tolist() == pytest.approx(sent)
    assert areas.generation_mwh.iloc[0] == pytest.approx(found.gen_1_p_mw.sum())
    paid = (6 * found.bus_2_lam_p + found.bus_3_lam_p) / 7 @ [70, 105]
    assert areas.mean_price.iloc[1] == pytest.approx(paid / 175)


def test_co2_is_counted_and_can_be_capped():
    costs = {"generator": ["gen_1", "gen_2"], "c1": [20, 30], "co2_t_per_mwh": [1.0, 0.4]}
    solver, row = Solver.exact(three_units(), costs=pd.DataFrame(costs)), {"load_scale": 1}
    free = solver.solve(row).to_pandas().iloc[0]
    assert free.co2_t == pytest.approx(free.gen_1_p_mw + 0.4 * free.gen_2_p_mw)
    cap = {"name": "cap", "term": "co2_t", "max": 100}
    capped = solver.solve(row, constraints=cap, extras="prices")
    assert capped.summary()["co2_t"] == pytest.approx(100, rel=1e-4) and free.co2_t > 110
    assert capped.to_pandas().cap_price[0] == pytest.approx(10 / 0.6, rel=0.1)


def test_a_page_has_the_files_names_and_its_fuels_in_their_colours(opened, tmp_path):
    Solver.exact(rts.case).solve(rts.year.loc["2020-07-06"][12:18]).write_report(
        tmp_path / "p.html"
    )
    page = opened(tmp_path / "p.html")
    colours = page.locator(".figure").first.evaluate(
        "chart => Object.fromEntries(chart.data.map(trace => [trace.name, JSON.stringify(trace)]))"
    )
    assert (
        "#4d4d4d" in colours["Coal"] and "#f5cf3d" in colours["Solar"] and "others" not in colours
    )
    assert " to " in page.locator("section").last.inner_text()


def test_the_monte_carlo_example_gives_a_year_with_its_error():
    found = yearly_figures(years=8, samples=100)
    assert found.hours["mean"] + 87.6 * found.unsolved["mean"] == pytest.approx(8760)
    assert 0 < found.shed_hours["standard error"] < found.shed_hours["mean"] < 8760
