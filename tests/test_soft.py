"""Limits that give way and redispatch, against closed forms, Ipopt and `runpp`."""

import re

import numpy as np
import pandas as pd
import pytest
import unserved_energy

from opf_ray import InputError, Solver, load_grid
from opf_ray.grid.changes import edits_of
from opf_ray.grid.relief import Relaxed, SoftPrices
from opf_ray.labeling.one_by_one import OneByOne
from opf_ray.readers.matpower import compile_case

from edited_grids import drawn_case, drawn_case_row, drawn_net, drawn_net_row, small_case
from helpers import SIX_BUS, by_ipopt, six_bus_case
from nets import assert_runpp_reproduces, random_net

PRICES = [
    {"shed_price": 300},
    {"overload_price": 20},
    {"voltage_price": 3000},
    {"shed_price": 70, "overload_price": 9, "voltage_price": 4000},
    {"soft": True},
]


def total(result):
    return result.cost + result.penalty


def lossless(load, gen="1 0 200 -100 100 1", rate=0, cost="10"):
    """Its reactance is so small that a flow is its P."""
    case = small_case(f"1 3 0 0; 2 1 {load} 0 | {gen} | 1 2 0 0.0001 {rate} 1 | {cost}")
    return Solver.exact(compile_case(case, "two", "power"))


def test_shedding_by_hand():
    result = lossless(260).solve(
        {"load_scale": [1, 0.5]}, shed_price=500, extras=["shed", "prices", "limits"]
    )
    answers = result.to_pandas()
    assert answers.status.tolist() == ["violated", "optimal"]
    columns = ["cost", "penalty", "shed_mw", "load_2_shed_mw", "spilled_mw", "bus_2_lam_p"]
    expected = [[2000, 30000, 60, 60, 0, 500], [1300, 0, 0, 0, 0, 10]]
    np.testing.assert_allclose(answers[columns], expected, rtol=1e-5)
    assert answers.limits[0] == "load_2 shed by 60 MW; shedding is forced by gen_1 P at its maximum"


def test_load_is_shed_wherever_that_is_cheaper_than_serving_it(solver):
    assert lossless(80).solve({"load_scale": 1}, shed_price=4).shed_mw[0] == pytest.approx(
        80, rel=1e-5
    )
    exact, trained = (
        own.solve({"load_scale": 1}, shed_price=18) for own in (Solver.exact(SIX_BUS), solver)
    )
    assert total(trained) == pytest.approx(total(exact), rel=1e-5)
    assert trained.shed_mw[0] > 10


def test_spilling_by_hand():
    """The generator must make 50 MW, or else the load gives 30 MW that nothing can take."""
    result = lossless(20, "1 50 200 -100 100 1").solve({"load_2_p_mw": [20, -30]}, shed_price=500)
    np.testing.assert_allclose(result.spilled_mw, [30, 80], rtol=1e-5)
    np.testing.assert_allclose(total(result), [200 + 30 * 500, 80 * 500], rtol=1e-5)


@pytest.mark.parametrize("price", [0, 7])
def test_an_overload_is_paid_once_for_both_ends(price):
    result = lossless(120, rate=100).solve(
        {"load_scale": 1}, overload_price=price, extras=["prices"]
    )
    assert (result.cost[0], result.penalty[0]) == pytest.approx((1200, 20 * price), abs=0.01)
    assert result.to_pandas().bus_2_lam_p[0] == pytest.approx(10 + price, rel=1e-3)


def test_a_voltage_by_hand():
    """Behind a ratio of 1.25, bus 2 reaches 0.88 p.u.; a higher bus 1 would gain it too little."""
    result = lossless(1).solve({"branch_1_tap_ratio": 1.25}, voltage_price=1000, extras=["limits"])
    assert result.penalty[0] == pytest.approx(1000 * (0.9 - 1.1 / 1.25), rel=1e-4)
    assert result.to_pandas().limits[0].startswith("bus_2 voltage below its minimum by 0.020")


def test_redispatch_by_hand():
    solver = lossless(150, "1 0 200 -100 100 1; 2 0 200 -100 100 1", rate=100, cost="10; 50")
    table = {"gen_1_schedule_p_mw": [150, 90], "gen_2_schedule_p_mw": [0, 60]}
    answers = solver.solve(
        table | {"gen_1_up_price": 10, "gen_1_down_price": -8, "gen_2_up_price": 60}
    ).to_pandas()
    np.testing.assert_allclose(
        answers[["cost", "redispatch_mw"]], [[50 * 52, 100], [0, 0]], atol=0.01
    )
    assert solver.solve(table).cost == pytest.approx([100, 0], abs=0.01)


@pytest.mark.parametrize("scale", [1.3, 2.5])
def test_shedding_equals_dispatchable_loads_in_a_plain_case(scale):
    """An independent statement of the problem: MATPOWER's own way to shed load."""
    case = six_bus_case()
    case["bus"][:, 2:4] = np.abs(case["bus"][:, 2:4]) * scale
    ours = Solver.exact(compile_case(case, "six", "power")).solve({"load_scale": 1}, shed_price=200)
    loaded = case["bus"][case["bus"][:, 2] > 0]
    units = [[bus, 0, 0, 0, -q, 1, 100, 1, 0, -p] for bus, _, p, q in loaded[:, :4]]
    costs = np.zeros((2, len(units), case["gencost"].shape[1]))
    costs[:, :, 0], costs[:, :, 3], costs[0, :, 4], costs[0, :, 5] = 2, 2, 200, 200 * loaded[:, 2]
    case["gen"], case["bus"][:, 2:4] = np.vstack([case["gen"], units]), 0
    case["gencost"] = np.vstack([case["gencost"][:6], costs[0], case["gencost"][6:], costs[1]])
    assert total(ours)[0] == pytest.approx(by_ipopt(case), rel=1e-5)


def ipopts_total(result, solver, prices):
    scenarios, penalties = result._table.scenarios, SoftPrices(**prices).per_unit(solver.grid)
    grid, loads = scenarios.grid, scenarios.per_unit
    given = edits_of(grid, loads)
    cut = solver._pipeline.soft_solver(grid, penalties).reachable(loads, given)
    relaxed = Relaxed(grid, penalties)
    return (
        OneByOne(relaxed.grid, "ipopt")
        .label(cut.loads, relaxed.edits(cut.loads, cut.edits))
        .cost[0]
    )


@pytest.mark.parametrize("prices", PRICES, ids=lambda prices: "+".join(prices))
@pytest.mark.parametrize("seed", range(8))
def test_drawn_rows_under_stress_equal_ipopt_and_runpp_reproduces_them(seed, prices):
    random = np.random.default_rng(100 + seed)
    if seed % 2:
        row, solver = drawn_net_row(net := drawn_net(random), random)[0], Solver.exact(net)
    else:
        row = drawn_case_row(case := drawn_case(random), random)[0]
        solver = Solver.exact(compile_case(case, "drawn", ("power", "current")[seed // 2 % 2]))
    row = {name: value for name, value in row.items() if not re.search("service|outage", name)}
    row |= {"load_scale": 1.7, "rate_scale": 0.15 if seed % 2 else 0.6}
    if "shed_price" not in prices and "soft" not in prices:
        row |= (
            {"rate_scale": 3, "min_vm_pu": 1.01} if "voltage_price" in prices else {"load_scale": 1}
        )
    result = solver.solve(row, **prices)
    assert total(result)[0] == pytest.approx(
        ipopts_total(result, solver, prices), rel=1e-5, nan_ok=True
    )
    assert result.status[0] != "unsolved" or (len(prices) == 1 and "soft" not in prices)
    if seed % 2 and result.status[0] != "unsolved":
        assert_runpp_reproduces(net, result, limits=False)


@pytest.mark.parametrize("seed", range(30))
def test_no_drawn_row_is_unsolved_whatever_is_cut_off(seed):
    random = np.random.default_rng(seed)
    if seed % 2:
        row = drawn_net_row(net := drawn_net(random), random)[0]
        result = Solver.exact(net).solve(row, soft=True)
        if (result.to_pandas().filter(like="vm_pu") > 0).any(axis=None):
            assert_runpp_reproduces(net, result, limits=False)
    else:
        row = drawn_case_row(case := drawn_case(random), random)[0]
        result = Solver.exact(compile_case(case, "drawn", "power")).solve(row, soft=True)
    assert result.status[0] != "unsolved"


def test_a_surplus_of_q_at_light_loads_leaves_no_row_unsolved():
    """At these loads an attempt ends in a local minimum of the violation."""
    solver = Solver.exact("pglib_opf_case500_goc")
    result = solver.solve({"load_scale": np.linspace(0.08, 0.42, 35)[[2, 4, 8]]}, soft=True)
    assert list(result.status) == ["violated"] * 3
    assert (result.penalty > 0).all()


def test_what_is_cut_off_is_shed_and_the_rest_is_solved():
    result = Solver.exact(SIX_BUS).solve({"outage": "branch_3+branch_4+branch_5"}, shed_price=900)
    case = six_bus_case()
    case["bus"][3, 1] = 4
    assert result.status[0] == "violated"
    assert (result.shed_mw[0], result.penalty[0]) == pytest.approx((55, 55 * 900))
    assert result.cost[0] == pytest.approx(by_ipopt(case), rel=1e-6)


def test_where_nothing_gives_way_the_answer_is_the_plain_one(solver):
    table = {"load_scale": np.linspace(0.8, 1.1, 9)}
    for own in (Solver.exact(SIX_BUS), Solver.exact(random_net(2)), solver):
        plain, soft = own.solve(table).to_pandas(), own.solve(table, soft=True).to_pandas()
        pd.testing.assert_frame_equal(soft[plain.columns], plain)
        assert not soft[["shed_mw", "spilled_mw", "penalty"]].any(axis=None)


def test_prices_are_the_slopes_of_cost_plus_penalty():
    grid, prices = load_grid("case30"), {"overload_price": 40, "voltage_price": 900}
    loads = 150 * grid.nominal + 0.05 * np.eye(grid.n_input)[[0, 2, 8, 20]]
    solver = Solver.exact(grid)
    above, below = (
        total(solver.solve(own, **prices)) for own in (loads, 300 * grid.nominal - loads)
    )
    answer = solver.solve([150 * grid.nominal], extras=["prices"], **prices).to_pandas().iloc[0]
    names = [re.sub(r"load(_\d+).*", r"bus\1_lam_p", solver.columns[k]) for k in (0, 2, 8, 20)]
    np.testing.assert_allclose(answer[names].astype(float), (above - below) / 0.1, rtol=0.01)
    assert answer.penalty > 0


def test_a_limit_without_a_price_stays_firm_and_is_the_reason():
    answer = lossless(120, rate=100).solve({"load_scale": 1}, voltage_price=9, extras=["limits"])
    assert answer.status[0] == "unsolved"
    assert "branch_1 flow above its limit by 20" in answer.to_pandas().limits[0]


@pytest.mark.parametrize("price", [-1, np.nan, np.inf, "high", True])
def test_a_price_that_is_no_number_of_0_or_more_is_refused(six_bus, price):
    with pytest.raises(InputError, match="shed price must be a number"):
        Solver.exact(six_bus).solve({"load_scale": 1}, shed_price=price)


def test_the_summary_counts_energy_by_the_time_column(tmp_path, cli):
    times = ["01.03.2026 00:00", "01.03.2026 00:15", "01.03.2026 00:30"]
    pd.DataFrame({"time": times, "load_scale": [1, 1.1, 2.5]}).to_csv(
        tmp_path / "a.csv", index=False
    )
    command = "solve", "case30", tmp_path / "a.csv", "--out", tmp_path / "b.csv"
    assert "--soft" in cli(*command)[1]
    err = cli(*command, "--shed-price", 1000)[1]
    answers = pd.read_csv(tmp_path / "b.csv")
    np.testing.assert_allclose(
        answers.cost + answers.penalty, [576.89, 2661.92, 144786.7], rtol=1e-5
    )
    energy = float(re.search(r"energy not served: ([\d.]+) MWh, in 0.5 of 0.75 hours", err)[1])
    assert energy == pytest.approx(answers.shed_mw.sum() / 4, rel=1e-5)
    assert "give way in most rows: load_8 shed (2)" in err


def test_the_year_with_outages_at_small_size():
    net, year = unserved_energy.simbench_year()
    answers = unserved_energy.study(net, year[::700])
    assert set(answers.status) <= {"optimal", "violated"}
    lost = unserved_energy.energy_not_served(answers, 0.25)
    assert lost.max() > 0 == lost[""]


def test_a_high_price_of_shedding_does_not_end_in_a_collapsed_voltage():
    solver, table = Solver.exact("case30"), {"load_scale": 0.75, "outage": ["branch_10"]}
    found = solver.solve(table, soft=True, shed_price=3e5).to_pandas().iloc[0]
    assert found.filter(like="vm_pu").min() > 0.9
    assert found.cost + found.penalty < 1000


def test_an_unsolved_row_is_explained_by_what_soft_finds():
    solver, table = Solver.exact("case30"), {"load_scale": [0.75, 0.85, 0.9, 0.95, 1]}
    firm, soft = (
        solver.solve(table, outages="branches", extras="limits", soft=soft).to_pandas()
        for soft in (False, True)
    )
    is_weak = firm.limits.str.startswith("the grid cannot") & (soft.shed_mw + soft.spilled_mw == 0)
    assert is_weak.sum() > 5
    assert (firm.limits[is_weak] == "the grid cannot carry it: " + soft.limits[is_weak]).all()
