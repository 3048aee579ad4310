"""A changed row equals the grid that was changed beforehand."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from opf_ray import InputError, Solver, load_grid
from opf_ray.labeling.labeler import ExactLabeler
from opf_ray.readers.matpower import compile_case

from edited_grids import drawn_case, drawn_case_row, drawn_net, drawn_net_row, small_case
from helpers import SIX_BUS, by_ipopt
from nets import CABLE, assert_runpp_reproduces, random_net

NOMINAL = {"load_scale": 1}


def solver_of(case):
    return Solver.exact(compile_case(case, "drawn", "power"))


def assert_equal_answers(result, edited, flow_error):
    """`edited` is a grid, or None where a demand is cut off."""
    if edited is None:
        assert result.status[0] == "unsolved"
        return
    expected = Solver.exact(edited).solve([edited.nominal * edited.input_unit], extras=["flows"])
    assert result.status[0] == expected.status[0]
    if expected.status[0] == "optimal":
        assert result.cost[0] == pytest.approx(expected.cost[0], rel=1e-5, abs=1e-3)
        assert result.cost[0] == pytest.approx(by_ipopt(edited), rel=1e-5, abs=1e-3)
        ours, theirs = (
            own.to_pandas().filter(regex="p_from_mw").iloc[0] for own in (result, expected)
        )
        np.testing.assert_allclose(ours, theirs.reindex(ours.index, fill_value=0), atol=flow_error)


@pytest.mark.parametrize("seed", range(60))
def test_a_drawn_row_of_a_drawn_case(seed, tmp_path):
    random = np.random.default_rng(seed)
    row, edited = drawn_case_row(case := drawn_case(random), random)
    result = solver_of(case).solve(row, extras=["flows"])
    try:
        edited = compile_case(edited, "edited", "power")
    except InputError as error:
        assert "no generator in service can reach" in str(error)
        edited = None
    assert_equal_answers(result, edited, 0.05)
    if result.status[0] == "optimal":
        scenarios = result._table.scenarios
        label = ExactLabeler(scenarios.grid, "ipopt").label(scenarios.per_unit)
        assert label.cost[0] == pytest.approx(result.cost[0], rel=1e-5, abs=1e-3)
        result.write_matpower(tmp_path / "row.m")
        assert_equal_answers(result, load_grid(tmp_path / "row.m"), 0.05)


@pytest.mark.parametrize("seed", range(40))
def test_a_drawn_row_of_a_drawn_net(seed):
    random = np.random.default_rng(seed)
    row, edited = drawn_net_row(net := drawn_net(random), random)
    result = Solver.exact(net).solve(row, extras=["flows"])
    assert_equal_answers(result, edited and load_grid(edited), 0.02)
    if result.status[0] == "optimal":
        assert_runpp_reproduces(net, result, limits=False)


def test_a_net_written_as_a_case_balances_at_the_written_state(tmp_path):
    from pypower.api import ppoption, runpf

    from opf_ray.readers.matlab import parse_case

    result = Solver.exact(random_net(3)).solve({"load_scale": 1.1})
    result.write_matpower(tmp_path / "net.m")
    case = parse_case((tmp_path / "net.m").read_text())
    solved, converged = runpf(case | {"version": "2"}, ppoption(VERBOSE=0, OUT_ALL=0))
    assert converged
    np.testing.assert_allclose(solved["bus"][:, 7:9], case["bus"][:, 7:9], atol=1e-5)
    assert by_ipopt(tmp_path / "net.m") == pytest.approx(result.cost[0], rel=1e-5)


TWO_BUSES = "1 3 0 0; 2 1 {load} 10 | {gen} | 1 2 .01 .1 200 1; 1 2 .01 .1 200 0 | {cost}"


def test_a_closed_tie_leaves_one_reference():
    case = small_case(
        "1 3 0 0; 2 1 50 10; 3 1 80 10; 4 2 0 0 | 1 0 200 -100 100 1; 4 0 200 -100 100 1 | "
        "1 2 .01 .1 200 1; 3 4 .01 .1 200 1; 2 3 .01 .1 200 0 | 10; 50"
    )
    assert solver_of(case).solve({"branch_3_in_service": 1}).cost[0] == pytest.approx(
        1320.73, abs=0.01
    )


def test_a_pump_that_is_cut_off_is_named_or_shed():
    case = small_case(
        "1 3 0 0; 2 1 50 10; 3 2 0 0 | 1 0 200 -100 100 1; 3 -40 -30 0 0 1 | "
        "1 2 .01 .1 200 1; 2 3 .01 .1 200 1 | 10; 0"
    )
    answer = solver_of(case).solve({"outage": "branch_2"}, extras=["limits"]).to_pandas().iloc[0]
    assert (answer.status, answer.limits) == (
        "unsolved",
        "gen_2 is cut off from every generator (30 MW)",
    )
    soft = solver_of(case).solve({"outage": "branch_2"}, shed_price=100)
    assert (soft.status[0], soft.shed_mw[0], soft.penalty[0]) == ("violated", 30, 3000)


def test_outages_take_out_what_the_row_switched_on_and_tables_may_differ():
    gen = "1 0 100 -100 100 1; 2 0 100 -100 100 0"
    solver = solver_of(small_case(TWO_BUSES.format(load=150, gen=gen, cost="10; 50")))
    row = {"gen_2_in_service": 1, "branch_2_in_service": 1}
    answers = solver.solve(row, outages="all").to_pandas().set_index("outage")
    assert list(answers.index) == ["", "branch_1", "branch_2", "gen_1", "gen_2"]
    assert answers.status["gen_2"] == "unsolved"
    solver.solve({"gen_2_in_service": 1, "gen_1_cost_scale": 2})
    assert solver.solve({"gen_2_in_service": 1}).cost[0] == pytest.approx(answers.cost["branch_2"])


def test_a_dispatchable_load_takes_the_power_factor_of_its_new_limits():
    gen = "1 0 300 -100 100 1; 2 -50 0 -10 0 1"
    solver = solver_of(small_case(TWO_BUSES.format(load=50, gen=gen, cost="10; 100")))
    answer = solver.solve({"gen_2_min_p_mw": -100}).to_pandas().iloc[0]
    assert (answer.cost, answer.gen_2_q_mvar) == pytest.approx((-8479.54, -10), abs=0.01)


def test_a_spare_without_a_cost_cannot_be_switched_on(tmp_path):
    (tmp_path / "costs.csv").write_text(
        "generator,c1\n" + "".join(f"gen_{k},20\n" for k in (1, 2, 4, 6))
    )
    text = SIX_BUS.read_text()
    (tmp_path / "free.m").write_text(text[: text.index("mpc.gencost")])
    solver = Solver.exact(tmp_path / "free.m", costs=tmp_path / "costs.csv")
    assert solver.solve({"gen_3_in_service": 0}).status[0] == "optimal"
    with pytest.raises(InputError, match="gen_3_in_service: no cost, here or in the grid"):
        solver.solve({"gen_3_in_service": 1})


def test_a_generator_alone_without_load_has_no_price():
    answer = Solver.exact("case118").solve({"outage": "branch_9"}, extras=["prices"]).to_pandas()
    assert list(answer.columns[answer.isna().iloc[0]]) == ["bus_10_lam_p", "bus_10_lam_q"]


def three_buses():
    net = pp.create_empty_network()
    buses = pp.create_buses(net, 3, 20)
    limits = {"min_p_mw": 0, "max_p_mw": 50, "min_q_mvar": -20, "max_q_mvar": 20}
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, **limits), "ext_grid", 50)
    for a, b in ((0, 1), (1, 2), (1, 2)):
        pp.create_line(net, buses[a], buses[b], 2, CABLE)
    pp.create_load(net, 1, 5, 1)
    return net, limits


def test_an_ext_grid_that_only_exports_still_energises_its_net():
    net, _ = three_buses()
    net.ext_grid[["min_p_mw", "max_p_mw"]] = -50.0, 0.0
    pp.create_sgen(net, 2, 8)
    result = Solver.exact(net).solve({"line_2_in_service": 0})
    assert result.cost[0] == pytest.approx(-150, rel=0.02)
    assert_runpp_reproduces(net, result)


@pytest.mark.parametrize("outage", ["ext_grid_0", "line_0"])
def test_without_voltage_limits_the_new_slack_holds_its_set_point(outage):
    net, limits = three_buses()
    pp.create_poly_cost(net, pp.create_gen(net, 2, 1, 1.01, **limits), "gen", 60)
    result = Solver.exact(net).solve({"outage": outage})
    assert result.to_pandas().bus_2_vm_pu[0] == pytest.approx(1.01)
    assert_runpp_reproduces(net, result)
    assert net.res_gen.p_mw[0] == pytest.approx(result.to_pandas().gen_0_p_mw[0], abs=1e-5)


def test_of_two_ext_grids_only_one_keeps_its_angle_as_in_runopp():
    net, limits = three_buses()
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.9, 1.1
    pp.create_poly_cost(net, pp.create_ext_grid(net, 2, **limits), "ext_grid", 10)
    result = Solver.exact(net).solve(NOMINAL)
    pp.runopp(net, numba=False)
    assert result.cost[0] == pytest.approx(net.res_cost, rel=1e-4)
    assert_runpp_reproduces(net, result)


def test_a_status_does_not_close_an_open_switch():
    net, _ = three_buses()
    pp.create_load(net, 2, 5, 1)
    pp.create_switch(net, 1, 2, "l", closed=False)
    pp.set_user_pf_options(net, neglect_open_switch_branches=True)
    solver = Solver.exact(net)
    assert solver.solve({"line_2_in_service": 1}).cost[0] == pytest.approx(
        solver.solve(NOMINAL).cost[0], 1e-9
    )


def test_loading_follows_the_scale_also_without_a_limit():
    answers = Solver.exact(three_buses()[0]).solve(
        {"line_0_rate_scale": [1, 0.25]}, extras=["flows"]
    )
    loading = answers.to_pandas().line_0_loading_percent
    assert loading[1] == pytest.approx(4 * loading[0])


def test_a_column_that_the_network_never_saw_is_flagged(solver, caplog):
    result = solver.solve({"gen_2_cost_scale": [1, 50]}, repair=False)
    assert result.outside_range.tolist() == [False, True]
    assert "never saw gen_2_cost_scale" in caplog.text


@pytest.mark.parametrize(
    ("table", "costs"),
    [
        ({"outage": ["", "branch_6", "Branch 2 + gen_3"]}, [576.891, 578.190, 620.700]),
        ({"outage": [None, "branch_2_6_1"]}, [576.891, 578.190]),
        ({"bus_1_max_vm_pu": [1.05, 1.0]}, [576.891, 578.486]),
        ({"rate_scale": [1, 1.5]}, [576.891, 574.517]),
        ({"gen_2_max_q_mvar": [60, 5]}, [576.891, 577.127]),
        ({"load_5_p_mw": [4]}, [591.740]),
        ({"Bus 5 P (kW)": [4000]}, [591.740]),
        ({"load_scale (%)": [90, 100]}, [501.985, 576.891]),
        ({"load_scale": [0.8, 0.8], "gen_3_in_service": ["yes", "no"]}, [432.028, 462.450]),
    ],
)
def test_further_columns_of_case30_give_ipopts_costs(table, costs):
    assert Solver.exact("case30").solve(table).cost == pytest.approx(costs, abs=1e-3)


@pytest.mark.parametrize(
    ("column", "value", "advice"),
    [
        (
            "gen_2_p_mw",
            30,
            "gen_2_min_p_mw and gen_2_max_p_mw; for redispatch, gen_2_schedule_p_mw",
        ),
        ("gen_2_up_price", 3, "needs the generator's schedule_p_mw"),
        ("outage", "planned", "write outages like branch_8"),
        ("Bus 20 temperature", 7, "--all-columns"),
        ("branch_4_tap_pos", 2, "--all-columns"),
    ],
)
def test_a_column_that_names_an_element_and_is_not_used_stands_out(
    tmp_path, cli, column, value, advice
):
    pd.DataFrame({"load_scale": [1], column: [value]}).to_csv(tmp_path / "a.csv", index=False)
    err = cli("solve", SIX_BUS, tmp_path / "a.csv", "--out", tmp_path / "b.csv")[1]
    (warning,) = [line for line in err.splitlines() if line.startswith("WARNING")]
    assert column in warning and advice in warning
    assert pd.read_csv(tmp_path / "b.csv").cost[0] == pytest.approx(by_ipopt(SIX_BUS), rel=1e-6)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"outage": ["branch_1", "branch_99"]}, "row 2, column outage: 'branch_99' names no"),
        ({"outage": ["branch_1", "storm"]}, "row 2, column outage: 'storm' names no"),
        ({"min_vm_pu": [0.9, 1.2]}, "row 2, column min_vm_pu, as bus_10_min_vm_pu"),
        ({"bus_20_max_vm_pu": [105]}, "in p.u."),
        ({"bus_21_max_vm_pu": [1]}, "names nothing"),
        ({"gen_1_min_q_mvar": [70]}, "least Q is above"),
        ({"branch_4_tap_ratio": [-1]}, "cannot be negative"),
        ({"gen_1_schedule_p_mw": [9], "gen_1_down_price": [-2]}, "any move would pay"),
        ({"load_20_p (%)": [90]}, "cannot be in percent"),
    ],
)
def test_refusals_of_the_further_columns(six_bus, table, message):
    with pytest.raises(InputError, match=message):
        Solver.exact(six_bus).solve(table)


def test_a_tap_position_beyond_the_changer_is_refused():
    net = random_net(0)
    with pytest.raises(InputError, match=r"row 2.*no position of its tap changer"):
        Solver.exact(net).solve({f"trafo_{net.trafo.index[0]}_tap_pos": [0, 30]})
