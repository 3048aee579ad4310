"""Constraints, reserves and the prices of limits, against Ipopt, closed forms and differences."""

import numpy as np
import pandas as pd
import pytest

from opf_ray import InputError, Solver
from opf_ray.readers.matpower import compile_case

from controls_rival import Rival, all_controls, interfaces, three_reserves
from helpers import SIX_BUS, six_bus_case

TABLE = {"load_scale": [0.9, 1.0]}
NORTH = {"name": "North-South", "term": ["branch_1_p_from_mw", "branch_2_p_from_mw"], "max": 120}
SPIN = {"name": "spin", "direction": "up", "mw": 70, "generators": "gen_1+2"}
SECURE = {"secure": ["branch_4", "branch_5"], "emergency_rating": 1.2}
WAYS = {"rows": {}, "soft": {"soft": True}, "days": {"horizon": 2, "ramp": 0.3}, "secure": SECURE}
WAYS["all"] = WAYS["soft"] | WAYS["days"] | SECURE


@pytest.fixture(scope="module")
def exact():
    return Solver.exact(SIX_BUS)


def two_units(**changes):
    """One bus with 100 MW of load, and units of 10 and 30 a MWh."""
    case = {"baseMVA": 100.0, "bus": [[1, 3, 100, 0, 0, 0, 1, 1, 0, 1, 1, 1.1, 0.9]]}
    case["gen"] = [[1, 0, 0, 50, -50, 1, 100, 1, 120, 0], [1, 0, 0, 50, -50, 1, 100, 1, 100, 10]]
    case["gencost"], case["branch"] = [[2, 0, 0, 2, 10, 0], [2, 0, 0, 2, 30, 0]], np.zeros((0, 13))
    case = {key: np.array(table, float) for key, table in (case | changes).items()}
    return Solver.exact(compile_case(case | {"baseMVA": 100.0}, "two", "power"))


@pytest.mark.parametrize("name", ["pglib_opf_case30_ieee", "pglib_opf_case118_ieee"])
@pytest.mark.parametrize("has_controls", [False, True])
def test_the_optimum_is_that_of_ipopt(name, has_controls):
    solver = Solver.exact(name)
    tables = {"constraints": interfaces(solver, 3), "reserves": three_reserves(solver)}
    tables |= {"controls": all_controls(solver.grid)} if has_controls else {}
    loads = solver.grid.nominal * [[0.9], [0.95]]
    found, rival = solver.solve(loads * 100, **tables), Rival(solver.grid, **tables)
    np.testing.assert_allclose(found.cost, [rival.cost(row) for row in loads], rtol=1e-6)


@pytest.mark.parametrize("way", WAYS)
def test_the_output_alone_shows_that_the_limits_hold(exact, way):
    options = {"constraints": NORTH, "reserves": SPIN, "extras": "flows,prices"} | WAYS[way]
    found = exact.solve(TABLE | {"north_south_max": [95, 120]}, **options).to_pandas()
    flow = found.branch_1_p_from_mw + found.branch_2_p_from_mw
    np.testing.assert_allclose(found["North-South_value"], flow, atol=1e-3)
    assert flow[0] == pytest.approx(95, abs=1e-2) and flow[1] < 120.001
    np.testing.assert_allclose(found.gen_1_spin_mw + found.gen_2_spin_mw, 70, atol=1e-3)
    assert (found.gen_1_p_mw + found.gen_1_spin_mw < 160.001).all()
    assert (found.gen_2_p_mw + found.gen_2_spin_mw < 40.001).all()
    assert set(found.status) == {"optimal"} and "gen_4_spin_mw" not in found


@pytest.mark.parametrize("way", WAYS)
def test_each_price_agrees_with_a_difference(exact, way):
    row = TABLE | {"north_south_max": np.array([95.0, 150]), "spin_mw": np.array([10.0, 90])}
    options = {"constraints": NORTH, "reserves": SPIN} | WAYS[way]
    found = exact.solve(row, extras="prices", **options).to_pandas()
    for column, price, k in (
        ("north_south_max", "North-South_price", 0),
        ("spin_mw", "spin_price", 1),
    ):
        change = 0.2 * (np.arange(2) == k)
        costs = [
            exact.solve(row | {column: row[column] + c}, **options).cost for c in (change, -change)
        ]
        assert found[price][k] > 0.5 and found[price][1 - k] == 0
        assert found[price][k] == pytest.approx(abs(np.sum(costs[0] - costs[1])) / 0.4, rel=0.02)


def test_a_unit_offers_each_mw_once_and_no_more_than_its_ramp():
    solver, prices = two_units(), {"extras": "prices"}
    table = {"name": ["a", "b"], "direction": "up", "mw": [20, 25], "generators": "gen_1"}
    found = solver.solve({"load_scale": 1}, reserves=table, **prices).to_pandas().iloc[0]
    np.testing.assert_allclose(
        found[["gen_1_p_mw", "a_price", "b_price"]].astype(float), [75, 20, 20], 1e-4
    )
    table = {"name": "fast", "direction": "up", "mw": 50, "minutes": 10}
    row = {"gen_1_ramp_mw_per_h": 600, "gen_2_ramp_mw_per_h": 60}
    found = solver.solve(row, reserves=table, **prices).to_pandas().iloc[0]
    np.testing.assert_allclose(found[["gen_1_p_mw", "gen_2_fast_mw"]].astype(float), [80, 10], 1e-4)
    found = solver.solve(row | {"gen_2_in_service": 0}, reserves=table, extras="limits").to_pandas()
    assert (
        found.status[0] == "unsolved" and "fast reserve below its minimum by 30" in found.limits[0]
    )
    table = {"name": "down", "direction": "down", "mw": 25, "generators": "gen_2"}
    assert solver.solve({"load_scale": 1}, reserves=table).cost[0] == pytest.approx(1700, rel=1e-5)


def test_under_soft_limits_they_give_way_at_the_price_of_an_overload():
    solver, prices = (
        two_units(),
        {"overload_price": 7, "shed_price": 500, "extras": "prices,limits"},
    )
    table = {"name": "cap", "term": "gen_1_p_mw", "factor": 4, "max": 200}
    found = solver.solve({"load_scale": 1}, constraints=table, **prices).to_pandas().iloc[0]
    assert found.status == "violated" and "cap constraint above its maximum by 16" in found.limits
    np.testing.assert_allclose(found[["penalty", "cap_price"]].astype(float), [280, 7 / 4], 1e-4)
    table = {"name": "down", "direction": "down", "mw": 5}
    found = solver.solve({"load_scale": 0.04}, reserves=table, **prices).to_pandas().iloc[0]
    assert found.spilled_mw == pytest.approx(6, abs=1e-3)
    assert found.penalty == pytest.approx(6 * 500 + 5 * 7, rel=1e-4)


@pytest.mark.parametrize("more", [{}, {"soft": True}, {"lookahead": 2}, {"ramp": 5.0}])
@pytest.mark.parametrize("hours", [1, 0.25])
def test_a_budget_is_spent_where_it_saves_most(more, hours):
    table = {"name": "water", "term": "gen_1_p_mw", "max": 130 * hours, "over": "horizon"}
    rows = {"load_scale": 1, "gen_2_cost_scale": [1, 3, 2] * 2}
    options = {"horizon": 3, "step_hours": hours, "constraints": table, "extras": "prices"} | more
    found = two_units().solve(rows, **options).to_pandas()
    np.testing.assert_allclose(found.gen_1_p_mw, [0, 90, 40] * 2, atol=1e-2)
    np.testing.assert_allclose(found.water_value, 130 * hours, rtol=1e-4)
    np.testing.assert_allclose(found.water_price, 50, rtol=1e-3)


def test_a_budget_goes_with_security_stores_and_many_of_them(exact):
    table = {"name": "fuel", "term": ["gen_1_p_mw", "gen_2_p_mw"], "max": 200, "over": "horizon"}
    for count, more in ((1, SECURE), (600, {})):
        stores = {"bus": [20] * count, "power_mw": 9 / count, "energy_mwh": 9 / count}
        found = exact.solve(TABLE, horizon=2, constraints=table, storage=stores, **more).to_pandas()
        assert (found.gen_1_p_mw + found.gen_2_p_mw).sum() == pytest.approx(200, abs=0.01)


def test_a_budget_that_cannot_be_kept_or_has_no_horizon_says_so():
    table = {"name": "water", "term": "gen_2_p_mw", "max": 15, "over": "horizon"}
    found = two_units().solve(TABLE, horizon=2, constraints=table, extras="limits").to_pandas()
    assert "not within the budgets (water)" in found.limits[0]
    with pytest.raises(InputError, match="water: a constraint over a horizon needs"):
        two_units().solve(TABLE, constraints=table)
    with pytest.raises(InputError, match="its limits cannot change within one"):
        two_units().solve(TABLE | {"water_max": [50, 60]}, horizon=2, constraints=table)


def test_a_dc_line_and_a_unit_of_fixed_power_factor_are_terms():
    case = six_bus_case()
    case["dcline"] = np.array([[10, 99, 1, 0, 0, 0, 0, 1, 1, 2, 30, -9, 9, -9, 9, 0.5, 0.02]])
    table = {"name": ["dc", "q"], "term": ["dcline_1_from_p_mw", "gen_6_q_mvar"], "max": [None, -1]}
    rows = TABLE | {"dc_min": [5, 7], "dc_max": [5, 7]}
    for more in ({}, {"horizon": 2, "ramp": 1.0}):
        found = Solver.exact(compile_case(case, "six", "power")).solve(
            rows, constraints=table, **more
        )
        np.testing.assert_allclose(found.to_pandas().dcline_1_from_p_mw, [5, 7], atol=1e-3)
        assert (found.to_pandas().gen_6_q_mvar < -0.999).all()


def test_check_judges_them(exact):
    tables = {"constraints": NORTH, "reserves": SPIN}
    found = exact.solve(TABLE, **tables).to_pandas().assign(**TABLE)
    assert exact.check(found, **tables).counts["feasible"] == 2
    broken = exact.check(
        found.assign(spin_mw=[71, 70], north_south_max=[999, 90]), **tables, extras="limits"
    )
    assert [text.split(" by ")[0] for text in broken.to_pandas().limits] == [
        "spin reserve below its minimum",
        "North-South constraint above its maximum",
    ]


@pytest.mark.parametrize("way", [{}, {"secure": ["branch_9"], "emergency_rating": 1.02}])
def test_each_binding_limit_costs_what_it_says(tmp_path, way):
    solver, path = Solver.exact("pglib_opf_case30_ieee"), tmp_path / "binding.csv"
    row = {"load_scale": 1.0}
    texts = solver.solve(row, binding=path, extras="limits", **way).to_pandas().limits[0]
    listed = pd.read_csv(path, keep_default_na=False)
    assert list(listed) == ["scenario", "outage", "element", "kind", "limit", "price"]
    assert listed.price.is_monotonic_decreasing and (listed.price > 0).all()
    assert listed.element[0] in texts.split(";")[0] and (listed.outage != "").any() == bool(way)
    for (element, kind), found in listed.groupby(["element", "kind"]):
        limit = found.limit.iloc[0]
        if kind == "flow":
            changed, expected = (
                {f"{element}_rate_scale": 1 + np.array([-1e-3, 1e-3])},
                found.price @ found.limit,
            )
        elif kind == "voltage" and found.price.sum() > 100:
            column = f"{element}_{'max' if limit > 1 else 'min'}_vm_pu"
            changed, expected = {column: limit + np.array([-1e-3, 1e-3])}, found.price.sum()
        else:
            continue
        slope = abs(np.diff(solver.solve(row | changed, **way).cost)[0]) / 2e-3
        assert slope == pytest.approx(expected, rel=0.05), (element, kind)


def test_ramps_and_stores_are_listed_with_their_prices(tmp_path):
    path, store = (
        tmp_path / "binding.csv",
        {"bus": 1, "power_mw": 50, "energy_mwh": 10, "initial_mwh": 0},
    )
    rows = {"load_scale": [0.5, 1.2], "gen_1_ramp_mw_per_h": 20}
    two_units().solve(rows, horizon=2, storage=store, binding=path)
    listed = pd.read_csv(path).set_index(["scenario", "element", "kind"])
    np.testing.assert_allclose(
        listed.loc[2, "gen_1", "ramp"][["limit", "price"]].astype(float), [20, 20], 1e-3
    )
    np.testing.assert_allclose(listed.loc[1, "storage_1", "energy"].price, 40, 1e-3)


def test_shed_load_names_the_limit_that_forced_it(exact):
    row = {"branch_6_rate_scale": 0.3, "branch_7_rate_scale": 0.3, "load_99_p_mw": 60}
    (text,) = exact.solve(row, shed_price=900, extras="limits").to_pandas().limits
    assert text.startswith("load_99 shed by") and "shedding is forced by branch_" in text


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (
            {"constraints": NORTH | {"term": ["gen_1_p_mw", "gen_9_p_mw"]}},
            "row 2: 'gen_9_p_mw' is no",
        ),
        ({"constraints": NORTH | {"min": 130}}, "row 1: the min of North-South, 130, is above"),
        ({"constraints": NORTH | {"max": [1, 2]}}, "row 2: its max differs from that in row 1"),
        ({"constraints": NORTH | {"over": "day"}}, "row 1: over is horizon, row or empty"),
        ({"constraints": NORTH | {"factor": 0}}, "the factors of North-South are all 0"),
        ({"constraints": NORTH | {"min_mw": 3}}, r"column min_mw is not known \(did you mean min"),
        ({"constraints": NORTH | {"term": "co2_t"}}, "needs the column co2_t_per_mwh"),
        ({"reserves": SPIN | {"generators": "gen_1+gen_9"}}, "row 1: 'gen_9' names no generator"),
        ({"reserves": SPIN | {"direction": "both"}}, "row 1: the direction is up or down"),
        ({"reserves": SPIN | {"mw": -1}}, "row 1: mw must be a number of 0 or more"),
        ({"reserves": SPIN | {"area": 2}}, "row 1: '2' is no area; this grid has area_1"),
        ({"reserves": SPIN | {"name": "p"}}, "p_mw would be taken for another column"),
        ({"reserves": SPIN | {"name": "north south"}, "constraints": NORTH}, "names that differ"),
    ],
)
def test_a_faulty_table_is_refused_with_its_row(exact, tables, message):
    with pytest.raises(InputError, match=message):
        exact.solve(TABLE, **tables)


def test_a_faulty_limit_in_a_scenario_is_refused(exact):
    with pytest.raises(InputError, match="row 2, column North-South_min: the constraint's min is"):
        exact.solve({"North-South min": [0, 121]}, constraints=NORTH)
    with pytest.raises(InputError, match="is it north_south_max"):
        exact.solve(TABLE | {"north_suth_max": 9}, constraints=NORTH)
