"""Inputs beyond the loads, outages and DC lines, against Ipopt on a grid edited by hand."""

import copy
import re

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from opf_ray import InputError, Solver, load_grid
from opf_ray.labeling.labeler import ExactLabeler, nominal_optimum
from opf_ray.readers.builtin import ieee_case, matpower_path
from opf_ray.readers.matpower import compile_case
from opf_ray.request import Request
from opf_ray.tables.reading.scenarios import Scenarios
from opf_ray.workflows.parts import Job, parts_of

from helpers import SIX_BUS, STORED_RUN, by_ipopt, fitted, labeled, six_bus_case
from nets import CABLE, assert_runpp_reproduces, random_net, solar_feeder


def zoned_case():
    case = six_bus_case()
    case["bus"][[2, 3], 6], case["bus"][[1, 5], 10] = 2, 3
    return case


@pytest.mark.parametrize(
    ("column", "value", "table", "cells"),
    [
        ("gen_2_in_service", 0, "gen", np.s_[1, 7]),
        ("gen_4_in_service", "false", "gen", np.s_[3, 7]),
        ("gen_3_in_service", 1, "gen", np.s_[2, 7]),
        ("branch_5_in_service", False, "branch", np.s_[4, 10]),
        ("branch_8_in_service", "TRUE", "branch", np.s_[7, 10]),
        ("gen_1_max_p_mw", 50, "gen", np.s_[0, 8]),
        ("gen_4_min_p_mw", 90, "gen", np.s_[3, 9]),
        ("gen_1_cost_scale", 1.7, "gencost", np.s_[0, 4:]),
        ("gen_4_cost_scale", 0.5, "gencost", ([3, 3, 9], [7, 9, 4])),
        ("branch_2_rate_scale", 0.75, "branch", np.s_[1, 5]),
        ("load_scale", 0.7, "bus", np.s_[:, 2:4]),
        ("area_2_load_scale", 1.1, "bus", np.s_[2:4, 2:4]),
        ("zone_3_load_scale", 0.5, "bus", np.s_[1:6:4, 2:4]),
    ],
)
def test_each_column_on_a_matpower_grid(models, column, value, table, cells):
    grid, edited = compile_case(zoned_case(), "six", "power"), zoned_case()
    number = {"false": 0, "TRUE": 1}.get(value, value)
    edited[table][cells] = edited[table][cells] * number if "scale" in column else number
    expected = by_ipopt(edited)
    assert expected != pytest.approx(by_ipopt(grid), rel=1e-5)
    for model, tolerance in ((None, 1e-6), (models["completion"], 1e-4)):
        result = Solver(grid, model).solve({column: [value]})
        assert result.cost[0] == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize(
    ("kind", "row", "ending", "value"),
    [
        ("gen", 0, "in_service", False),
        ("sgen", -1, "in_service", False),
        ("line", 0, "in_service", False),
        ("line", 5, "in_service", True),
        ("trafo", 1, "in_service", True),
        ("trafo3w", 0, "rate_scale", 0.06),
        ("line", 0, "rate_scale", 0.05),
        ("trafo", 0, "rate_scale", 0.1),
        ("gen", 0, "max_p_mw", 0.1),
        ("sgen", -1, "min_p_mw", 2.9),
        ("storage", -1, "min_p_mw", -0.1),
        ("ext_grid", 0, "cost_scale", 1.5),
    ],
)
def test_each_column_on_a_pandapower_net(kind, row, ending, value):
    net = random_net(1)
    net.trafo["max_loading_percent"] = 100.0
    net.poly_cost["cp1_eur_per_mw"] = [40, 35, 45, -70, -20]
    ends = net.line.from_bus.iloc[[0, 2]]
    pp.create_line(net, *ends, 1, CABLE, in_service=False, index=999)
    buses = net.trafo.iloc[0][["hv_bus", "lv_bus"]]
    pp.create_transformer(net, *buses, "25 MVA 110/20 kV", in_service=False)
    edited, index = copy.deepcopy(net), net[kind].index[row]
    if ending == "rate_scale":
        edited[kind].loc[index, "max_loading_percent"] *= value
    elif ending == "cost_scale":
        edited.poly_cost.loc[0, ["cp1_eur_per_mw", "cp2_eur_per_mw2"]] *= value
    else:
        edited[kind].loc[index, ending] = value
    result, expected = (
        Solver.exact(net).solve({f"{kind}_{index}_{ending}": value}),
        by_ipopt(edited),
    )
    assert expected != pytest.approx(by_ipopt(net), rel=1e-5)
    assert result.cost[0] == pytest.approx(expected, rel=1e-6)
    assert_runpp_reproduces(net, result)
    assert net[kind].in_service.equals(edited[kind].in_service)


@pytest.mark.parametrize("name", ["pandapower", "ipopt"])
def test_the_other_labelers_take_the_columns_too(six_bus, name):
    table = {"gen_1_max_p_mw": [50, 160], "branch_5_in_service": [1, 0]}
    result = Solver.exact(six_bus).solve(table)
    scenarios = result._table.scenarios
    labels = ExactLabeler(scenarios.grid, name).label(scenarios.per_unit)
    np.testing.assert_allclose(labels.cost, result.cost, rtol=1e-6)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"gen_9_in_service": [1]}, "gen_9_in_service names nothing"),
        ({"gen_1_min_p_mw": [0, 170]}, "row 2, column gen_1_min_p_mw"),
        ({"gen_1_cost_scale": [1, -1]}, "row 2, column gen_1_cost_scale"),
        ({"load_scale": [1, -1]}, "row 2, column load_scale"),
        ({"branch_1_in_service": [1, 0.5]}, "row 2, column branch_1_in_service"),
        ({"area_7_load_scale": [1]}, "names no area"),
    ],
)
def test_refusals_name_row_and_column(six_bus, table, message):
    with pytest.raises(InputError, match=message):
        Solver.exact(six_bus).solve(table)


def test_islands_are_solved_one_by_one_and_cut_off_load_is_named():
    cut = {f"branch_{k}_in_service": 0 for k in (5, 7)} | {"load_99_p_mw": 20}
    edited = six_bus_case()
    edited["branch"][[4, 6], 10], edited["bus"][5, 2:4] = 0, (20, 12 * 20 / 45)
    solver = Solver.exact(SIX_BUS)
    assert solver.solve(cut).cost[0] == pytest.approx(by_ipopt(edited), rel=1e-6)
    dark = solver.solve({f"branch_{k}_in_service": 0 for k in (3, 4, 5)}, extras=["limits"])
    assert dark.status[0] == "unsolved"
    assert dark.to_pandas().limits[0].startswith("load_40 is cut off from every generator (55 MW)")


def test_every_single_outage_of_case30_equals_ipopt_on_the_edited_case():
    solver = Solver.exact("case30")
    answers = solver.solve({"load_scale": [0.85]}, outages="all").to_pandas().set_index("outage")
    assert len(answers) == 1 + 41 + 6
    for name, cost in answers.cost.items():
        case = ieee_case("case30")
        case["bus"][:, 2:4] *= 0.85
        if name:
            table, number = name.split("_")
            case[table][int(number) - 1, 7 if table == "gen" else 10] = 0
        try:
            expected = by_ipopt(compile_case(case, "edited", "current"))
        except InputError:  # load that no generator reaches
            expected = np.nan
        assert cost == pytest.approx(expected, rel=1e-6, nan_ok=True), name


def test_outages_stream_in_parts_of_bounded_size(six_bus):
    scenarios = Scenarios(six_bus, np.tile(100 * six_bus.nominal, (500, 1)))
    parts = list(parts_of(iter([scenarios]), Job(Request(outages="all")), values=1))
    assert {len(part.rows) for part in parts[:-1]} == {64}
    assert sum(len(part.rows) for part in parts) == 500 * 13


def test_the_summary_and_the_study_rank_outages(tmp_path, cli):
    (tmp_path / "a.csv").write_text("name,load_scale\n<script>,1\nb,0.9\nc,3\n")
    files = "--out", tmp_path / "b.csv", "--report", tmp_path / "study.html"
    err = cli("solve", STORED_RUN, tmp_path / "a.csv", *files, "--outages", "all")[1]
    answers = pd.read_csv(tmp_path / "b.csv").pivot(index="outage", columns="name", values="cost")
    most_expensive = (answers - answers.iloc[0]).mean(axis=1).idxmax()
    assert re.search(rf"cost most.*?: {most_expensive} ", err)
    page = (tmp_path / "study.html").read_text()
    assert most_expensive in page
    assert page.count("<script>") == 3  # Plotly, and our two


TWO_ISLANDS = """function mpc = two
mpc.version = '2'; mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 0 1 1.1 0.9; 2 3 80 10 0 0 1 1 0 0 1 1.1 0.9;
           3 1 0 0 0 0 1 1 0 0 1 1.1 0.9];
mpc.gen = [1 0 0 50 -50 1 100 1 200 0; 2 0 0 5 -5 1 100 1 200 0];
mpc.branch = [1 3 0.01 0.1 0 0 0 0 0 0 1 -360 360];
mpc.gencost = [2 0 0 2 10 0; 2 0 0 2 40 0];
mpc.dcline = [1 2 1 0 0 0 0 1 1 0 50 -8 8 -8 8 1 0.04];
mpc.dclinecost = [2 0 0 2 3 0];
"""


def test_a_dc_line_by_hand(tmp_path, caplog):
    """It sends its 50 MW, of which 50 - 1 - 4% = 47 arrive; the other 33 MW cost 40 each."""
    (tmp_path / "two.m").write_text(TWO_ISLANDS)
    grid = load_grid(tmp_path / "two.m")
    assert "MATPOWER" in caplog.text
    for name in ("builtin", "pandapower", "ipopt"):
        assert nominal_optimum(grid, name).cost[0] == pytest.approx(50 * (10 + 3) + 33 * 40, 1e-6)
    without = Solver.exact(tmp_path / "two.m", dc_lines=False).solve({"load_2_q_mvar": [5, 10]})
    assert without.cost == pytest.approx([80 * 40, np.nan], nan_ok=True)


def feeder_with_a_dc_line(loss_percent):
    net = solar_feeder()
    net.sgen.drop(net.sgen.index[:-1], inplace=True)
    limits = {"min_q_from_mvar": -1, "max_q_from_mvar": 1, "min_q_to_mvar": -1, "max_q_to_mvar": 1}
    line = pp.create_dcline(net, 1, 5, 1, loss_percent, 0.01, 1, 1, max_p_mw=2, **limits)
    pp.create_poly_cost(net, line, "dcline", -3)
    return net


def test_a_dc_line_agrees_with_runopp_and_runpp():
    """The two differ from each other in a loss that is a percentage; we follow runpp."""
    net = feeder_with_a_dc_line(0)
    pp.runpp(net, init="dc", numba=False)
    pp.runopp(net, init="results", numba=False, PDIPM_COMPTOL=1e-9, PDIPM_GRADTOL=1e-8)
    ours = Solver.exact(net).solve({"load_scale": 1}).to_pandas().iloc[0]
    assert ours.cost == pytest.approx(net.res_cost, rel=1e-5)
    assert ours.dcline_0_from_p_mw == pytest.approx(net.res_dcline.p_from_mw[0], abs=1e-4)
    net = feeder_with_a_dc_line(4)
    assert_runpp_reproduces(net, Solver.exact(net).solve({"load_scale": 1}))


def test_a_network_learns_a_grid_with_a_dc_line():
    grid = load_grid(feeder_with_a_dc_line(4))
    data = labeled(grid, 80)
    solver = Solver(grid, fitted(grid, "completion", data, 150))
    alone = solver.solve(data.loads * grid.base_mva, repair=False, fallback=False)
    assert np.median(alone.max_violation_pu) < 1e-3
    np.testing.assert_allclose(solver.solve(data.loads * grid.base_mva).cost, data.cost, rtol=1e-3)


def test_rts_gmlc_with_its_dc_line():
    grid = load_grid(matpower_path("case_RTS_GMLC"))
    assert nominal_optimum(grid).cost[0] == pytest.approx(by_ipopt(grid), rel=1e-6)


def test_availability_of_a_unit_that_is_out_of_service_gets_a_warning(caplog):
    case = six_bus_case()
    case["gen"][1, 7] = 0
    solver = Solver.exact(compile_case(case, "idle", "power"))
    solver.solve({"load_scale": 0.5, "gen_2_max_p_mw": 30, "gen_2_in_service": 1})
    assert "is out of service" not in caplog.text
    solver.solve({"load_scale": 0.5, "gen_2_max_p_mw": 30})
    assert "gen_2 is out of service, until gen_2_in_service switches it on" in caplog.text
