"""Taps, shifts and shunts as decisions, against Ipopt and `runpp`."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pypowsybl
import pytest

from opf_ray import InputError, Solver, load_grid
from opf_ray.grid.equations import excess
from opf_ray.tables.reading.controls import read_controls

from controls_rival import Rival, all_controls, free_taps
from helpers import SIX_BUS
from nets import assert_runpp_reproduces, off_nominal_net, random_net
from outage_judge import NetJudge, assert_same_verdicts
from raw_files import RawFile

TABLE = {"load_scale": [0.9, 1.0]}
OF_SIX_BUS = {
    "control": ["branch_4_tap_ratio", "branch_4_shift_degree", "shunt_35_q_mvar"],
    "min": [0.9, -8, -30],
    "max": [1.1, 8, 0],
}


def stepped_net(seed):
    net = off_nominal_net(seed)
    net.shunt[["max_step", "p_mw"]] = 4, 0.01 * (seed % 2)
    net.trafo["tap_side"] = ("hv", "lv")[seed % 2]
    net.trafo["tap_step_degree"] = 20.0 * (seed > 1)
    return net


@pytest.mark.parametrize("name", ["pglib_opf_case30_ieee", "pglib_opf_case118_ieee"])
@pytest.mark.parametrize("table_of", [free_taps, all_controls])
def test_the_optimum_is_that_of_ipopt(name, table_of):
    solver = Solver.exact(name)
    controls, loads = table_of(solver.grid), solver.grid.nominal * [[0.9], [1.0]]
    found, rival = solver.solve(loads * 100, controls=controls), Rival(solver.grid, controls)
    np.testing.assert_allclose(found.cost, [rival.cost(row) for row in loads], rtol=1e-6)
    assert (found.cost < solver.solve(loads * 100).cost).all()
    table = found._table
    assert excess(table.grid, table.scenarios.per_unit, table.found.state).max() < 1e-6


def test_the_settings_as_inputs_give_the_same_optimum_and_pass_the_check(tmp_path):
    solver = Solver.exact(SIX_BUS)
    result = solver.solve(TABLE, controls=OF_SIX_BUS)
    found = result.to_pandas()
    given = pd.DataFrame(TABLE).join(found[OF_SIX_BUS["control"]])
    np.testing.assert_allclose(solver.solve(given).cost, found.cost, rtol=1e-6)
    np.testing.assert_allclose(solver.solve(given, controls=OF_SIX_BUS).cost, found.cost, rtol=1e-6)
    assert solver.check(found.assign(**TABLE)).counts["feasible"] == 2
    result.write_matpower(tmp_path / "row.m", 1)
    again = Solver.exact(tmp_path / "row.m").solve({"load_scale": 1})
    assert again.cost[0] == pytest.approx(found.cost[1], rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_runpp_reproduces_a_net_on_its_steps(seed):
    net = stepped_net(seed)
    solver = Solver.exact(net)
    result = solver.solve(TABLE, controls="taps,shifters,shunts")
    found = result.to_pandas()
    assert list(found.status) == ["feasible"] * 2
    positions = found.filter(like="tap_pos")
    assert positions.shape[1] == 2 and (positions == positions.round()).all().all()
    assert found.shunt_0_q_mvar.round(9).isin(-0.5 * np.arange(5)).all()
    assert (found.cost < solver.solve(TABLE).cost * (1 + 1e-4)).all()
    for row in range(2):
        assert_runpp_reproduces(copy.deepcopy(net), result, row, tolerance=1e-5)


def test_a_row_that_the_nearest_step_does_not_serve_takes_a_neighbour():
    """The optimum rests on the least voltage, between two steps and nearer to the one beyond."""
    net = pp.create_empty_network()
    high, low = pp.create_bus(net, 110), pp.create_bus(net, 20, min_vm_pu=0.975, max_vm_pu=1.05)
    pp.create_ext_grid(net, high)
    pp.create_transformer(net, high, low, "25 MVA 110/20 kV", tap_pos=9)
    pp.create_shunt(net, low, q_mvar=0, p_mw=1)
    pp.create_load(net, low, 0.1)
    found = Solver.exact(net).solve({"load_scale": 1}, controls="taps").to_pandas()
    assert (found.status[0], found.trafo_0_tap_pos[0]) == ("feasible", 1)
    assert Solver.exact(net).solve({"trafo_0_tap_pos": 2}).status[0] == "unsolved"


@pytest.mark.parametrize("is_stepped", [False, True])
def test_the_settings_stay_after_each_outage(is_stepped):
    net = random_net(1)
    net.shunt["max_step"] = 4
    trafo = f"trafo_{net.trafo.index[0]}"
    table = {
        "control": ["shunt_0_q_mvar", f"{trafo}_shift_degree"],
        "min": [-3, 140],
        "max": [1, 160],
    }
    outages = [*(f"line_{index}" for index in net.line.index), "shunt_0"]
    controls = "taps,shunts" if is_stepped else table
    result = Solver.exact(net).solve(
        TABLE, controls=controls, secure=outages, emergency_rating=0.45
    )
    screened = Solver.exact(net).solve(
        TABLE, controls=controls, screen=outages, emergency_rating=0.45
    )
    for found in (result, screened):
        assert_same_verdicts(NetJudge(net, 0.45), found, 1)
    assert result.summary()["secure"] >= screened.summary()["secure"]


def test_a_secure_optimum_with_controls_is_that_with_its_settings_given():
    solver = Solver.exact("pglib_opf_case57_ieee")
    secure = {"secure": "branches", "emergency_rating": 1.3, "emergency_voltage": 0.04}
    controls, row = all_controls(solver.grid), {"load_scale": [1.0]}
    found = solver.solve(row, controls=controls, **secure).to_pandas()
    fixed = solver.solve(row, **secure).to_pandas()
    given = solver.solve(found[controls.control].assign(**row), **secure).to_pandas()
    assert found.insecure_outages[0] == given.insecure_outages[0] < fixed.insecure_outages[0]
    assert found.cost[0] == pytest.approx(given.cost[0], rel=2e-5)


@pytest.mark.parametrize("days", [{}, {"horizon": 2}])
def test_under_free_redispatch_a_stepped_control_keeps_its_intact_setting(days):
    table = OF_SIX_BUS | {"step": [0.0125, None, 5]}
    solver, outages = Solver.exact(SIX_BUS), ["branch_3", "branch_5"]
    found = solver.solve(TABLE, controls=table, outages=outages, soft=True, **days).to_pandas()
    intact = solver.solve(TABLE, controls=table, soft=True, **days).to_pandas()
    for name in ("branch_4_tap_ratio", "shunt_35_q_mvar"):
        assert list(found[name]) == list(intact[name].repeat(3))
    assert found.branch_4_shift_degree.round(3).nunique() > 2


def test_sensitivities_by_controls_agree_with_differences_of_runpp():
    net = stepped_net(0)
    trafo, line = f"trafo_{net.trafo.index[0]}", net.line.index[0]
    result = Solver.exact(net).solve({"load_scale": 1}, controls="taps,shunts")
    bus = net.trafo.lv_bus.iloc[0]
    names = [
        f"bus_{bus}_vm_pu",
        f"line_{line}_q_from_mvar",
        "ext_grid_0_q_mvar",
        f"{trafo}_q_from_mvar",
    ]
    slopes = result.sensitivities(names)
    result.write_to(net)
    net.shunt.loc[0, ["q_mvar", "step"]] = net.shunt.q_mvar[0] * net.shunt.step[0], 1

    def outputs(table, column, change):
        moved = copy.deepcopy(net)
        moved[table][column] = moved[table][column].astype(float) + change
        pp.runpp(moved, init="dc", numba=False, tolerance_mva=1e-10)
        results = moved.res_bus.vm_pu[bus], moved.res_line.q_from_mvar[line]
        return np.r_[results, moved.res_ext_grid.q_mvar[0], moved.res_trafo.q_hv_mvar.iloc[0]]

    for name, table, column in (
        (f"{trafo}_tap_pos", "trafo", "tap_pos"),
        ("trafo3w_0_tap_pos", "trafo3w", "tap_pos"),
        ("shunt_0_q_mvar", "shunt", "q_mvar"),
    ):
        expected = (outputs(table, column, 1e-3) - outputs(table, column, -1e-3)) / 2e-3
        np.testing.assert_allclose(slopes[name], expected, rtol=1e-3, atol=1e-6)


def test_a_raw_file_declares_its_ranges(tmp_path):
    file = RawFile(transformer=False)
    for circuit, ratio, control in (
        ("1", 1.02, (1, 4, 1.1, 0.9, 1.1, 0.9, 17)),
        ("2", 1, (3, 0, 20, -10)),
    ):
        file.add("xfmr", 3, 4, 0, f"'{circuit}'").add("xfmr", 0.02, 0.15, 100)
        file.add("xfmr", ratio, 0, 0, 0, 0, 0, *control).add("xfmr", 1.25 if ratio > 1 else 1, 0)
    file.add("shunt", 4, "'1'", 1, 0, 3).add(
        "svd", 4, 1, 0, 1, 1.05, 1, 0, 100, "''", 5, 1, -10, 2, 5
    )
    file.add("svd", 3, 2, 0, 1, 1.05, 1, 0, 100, "''", 0, 1, 8)
    (path := tmp_path / "grid.raw").write_text(file.text())
    ranges = {
        name: rest
        for name, *rest in read_controls(load_grid(path), "taps,shifters,shunts").ranges()
    }
    np.testing.assert_allclose(ranges["branch_4_tap_ratio"][2], np.linspace(0.9, 1.1, 17) / 1.25)
    np.testing.assert_allclose(np.degrees(ranges["branch_5_shift_degree"][:2]), [-10, 20])
    np.testing.assert_allclose(ranges["shunt_4_q_mvar"][2], [-0.13, -0.08, -0.03, 0.07])
    assert ranges["shunt_3_q_mvar"] == [-0.08, 0, []]


def test_an_iidm_file_declares_its_positions_and_sections(tmp_path):
    network = pypowsybl.network.create_four_substations_node_breaker_network()
    network.save(path := tmp_path / "grid.xiidm", "XIIDM")
    grid = load_grid(path)
    ranges = read_controls(grid, "taps,shifters,shunts").ranges()
    sections = network.get_shunt_compensators().max_section_count.iloc[0]
    assert [len(steps) for name, *_, steps in ranges if name.startswith("shunt")] == [sections + 1]
    assert any(name.endswith("tap_pos") for name, *_ in ranges)
    found = Solver.exact(grid).solve({"load_scale": 1}, controls="taps,shifters,shunts", soft=True)
    assert found.status[0] != "unsolved"


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (("branch_44_tap_ratio", 0.9, 1.1, None), "row 2: 'branch_44_tap_ratio' is no control"),
        (("gen_1_max_p_mw", 0, 1, None), "row 2: 'gen_1_max_p_mw' is no control"),
        (("branch_8_tap_ratio", 0.9, 1.1, None), "row 2: branch_8 is out of service"),
        (("branch_3_tap_ratio", 1.1, 0.9, None), "row 2: its min, 1.1, is above its max, 0.9"),
        (("branch_3_tap_ratio", 90, 110, None), "row 2: a tap_ratio lies between"),
        (("branch_3_tap_ratio", None, 1.1, None), "row 2: a control needs a min and a max"),
        (("branch_3_tap_ratio", 0.9, 1.1, -1), "row 2: the step must be positive"),
        (("branch_3_tap_ratio", 0.9, 1.1, 1e-12), "row 2: the step must be positive, and give"),
        (("Branch 4 tap ratio", 0.9, 1.1, None), "row 2: branch_4_tap_ratio is in the table twice"),
    ],
)
def test_a_faulty_row_is_refused_by_its_number(row, message):
    rows = zip(("branch_4_tap_ratio", 0.9, 1.1, None), row, strict=True)
    table = dict(zip(("control", "min", "max", "step"), map(list, rows), strict=True))
    with pytest.raises(InputError, match=f"controls: {message}"):
        Solver.exact(SIX_BUS).solve(TABLE, controls=table)


def test_kinds_that_a_grid_does_not_declare_are_refused():
    with pytest.raises(InputError, match="declares no ranges for taps; give --controls a table"):
        Solver.exact(SIX_BUS).solve(TABLE, controls="taps")
    with pytest.raises(InputError, match="did you mean shunts"):
        Solver.exact(SIX_BUS).solve(TABLE, controls="shunt")
    with pytest.raises(InputError, match="row 1, column branch_4_tap_ratio: that lies outside"):
        Solver.exact(SIX_BUS).solve({"branch_4_tap_ratio": 1.2}, controls=OF_SIX_BUS)
