"""pandapower nets, against pandapower's own solvers."""

import contextlib
import copy
import json
import sys

import numpy as np
import pandapower as pp
import pandapower.networks as examples
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from opf_ray import InputError, Solver, load_grid
from opf_ray.labeling.labeler import ExactLabeler

from nets import assert_runpp_reproduces, off_nominal_net, random_net, solar_feeder, without_limits


def with_voltage_limits(net):
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.85, 1.15
    return net


NETS = {
    **{
        name: getattr(examples, name)
        for name in ("case9", "case14", "case30", "case39", "case118", "case24_ieee_rts")
    },
    "cigre_mv": lambda: with_voltage_limits(examples.create_cigre_network_mv("pv_wind")),
    "open_ring": lambda: with_voltage_limits(examples.simple_mv_open_ring_net()),
    "feeder": solar_feeder,
    **{f"random_{seed}": (lambda seed=seed: random_net(seed)) for seed in range(6)},
}


def optimum(net, **options):
    return Solver.exact(net).solve({"load_scale": 1.0}, **options)


@pytest.mark.parametrize("name", NETS)
def test_labels_equal_runopp_and_runpp_reproduces_them(name):
    net = NETS[name]()
    grid, theirs = load_grid(net), copy.deepcopy(net)
    shifted = grid.branches.shift.any()
    if shifted:  # runopp's own starts fail behind a 150 degree transformer
        pp.runpp(theirs, init="dc", numba=False)
    tight = {"PDIPM_COMPTOL": 1e-9, "PDIPM_GRADTOL": 1e-8}
    pp.runopp(theirs, init="results" if shifted else "flat", numba=False, **tight)
    for solver in ("builtin", "pandapower", "ipopt"):
        labels = ExactLabeler(grid, solver).label(grid.loads.nominal[None])
        assert labels.cost[0] == pytest.approx(theirs.res_cost, rel=1e-5)
    assert_runpp_reproduces(net, optimum(grid))


@pytest.mark.parametrize(
    "make", [examples.example_multivoltage, examples.mv_oberrhein, examples.example_simple]
)
def test_runpp_reproduces_nets_without_limits(make):
    net = make()
    assert_runpp_reproduces(net, optimum(net))


@pytest.mark.parametrize("seed", range(4))
def test_a_rating_means_what_runpp_reports_whatever_the_rated_voltage(seed, tmp_path):
    net = off_nominal_net(seed)
    net.poly_cost.loc[net.poly_cost.et == "load", "cp1_eur_per_mw"] = -500
    pp.to_json(net, tmp_path / "net.json")
    assert load_grid(tmp_path / "net.json").fingerprint == load_grid(net).fingerprint
    assert_runpp_reproduces(net, optimum(net))
    assert net.res_trafo.loading_percent.item() == pytest.approx(
        net.trafo.max_loading_percent.item(), rel=1e-4
    )


@pytest.mark.parametrize("vm_pu", [0.8, 1.15])
@pytest.mark.parametrize("seed", range(2))
def test_open_switches_and_star_points_have_no_hidden_voltage_limits(seed, vm_pu):
    net = without_limits(random_net(seed))
    net.ext_grid["vm_pu"] = vm_pu
    net.gen.drop(net.gen.index, inplace=True)
    net.poly_cost.drop(net.poly_cost.index, inplace=True)
    for kind in ("sgen", "load", "storage"):
        net[kind]["controllable"] = False
    result = optimum(net)
    pp.runpp(net, init="dc", numba=False)
    assert result.cost[0] == pytest.approx(net.res_ext_grid.p_mw.sum(), rel=1e-6)


def test_gens_whose_voltages_nothing_bounds_keep_their_set_points(caplog):
    net = without_limits(examples.case300())
    assert_runpp_reproduces(net, optimum(net))
    np.testing.assert_allclose(net.res_gen.vm_pu, examples.case300().gen.vm_pu)
    assert "held at vm_pu" in caplog.text


def test_user_pf_options_are_honoured_or_refused_by_name(tmp_path):
    net = solar_feeder()
    net.line["temperature_degree_celsius"], net.line["alpha"] = 90, 4e-3
    cold = optimum(net).cost[0]
    pp.set_user_pf_options(net, consider_line_temperature=True, trafo_model="pi")
    pp.to_json(net, tmp_path / "net.json")
    result = optimum(tmp_path / "net.json")
    assert result.cost[0] != pytest.approx(cold, rel=1e-6)
    assert_runpp_reproduces(net, result)
    pp.set_user_pf_options(net, tdpf=True)
    with pytest.raises(InputError, match="tdpf"):
        load_grid(net)


def test_empty_limit_columns_and_tap_dependent_impedances_load_from_json(tmp_path):
    net = solar_feeder()
    net.sgen["max_q_mvar"] = net.line["max_loading_percent"] = None
    steps = np.arange(-9, 10)
    net["trafo_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": steps, "voltage_ratio": 1 + 0.015 * steps, "angle_deg": 0}
        | {"vk_percent": 12 + steps / 2, "vkr_percent": 0.3 + steps / 50}
    )
    net.trafo["tap_dependency_table"], net.trafo["id_characteristic_table"] = True, 0
    net.trafo["tap_pos"] = 1
    pp.to_json(net, tmp_path / "net.json")
    del net.line["max_loading_percent"]  # runpp itself fails on it
    assert_runpp_reproduces(net, optimum(tmp_path / "net.json"))


@pytest.mark.parametrize(("version", "message"), [("1.6.0", "old"), ("99.0.0", "new")])
def test_a_file_of_another_age_is_called_that(tmp_path, feeder_json, version, message):
    document = json.loads(feeder_json)
    document["_object"] |= {"version": version, "format_version": version}
    (tmp_path / "net.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match=f"too {message}"):
        load_grid(tmp_path / "net.json")


def test_a_json_file_gives_the_same_grid_and_the_net_is_untouched(tmp_path):
    net = random_net(0)
    before = pp.to_json(net)
    (tmp_path / "net.json").write_text(before)
    assert load_grid(tmp_path / "net.json").fingerprint == load_grid(net).fingerprint
    assert pp.to_json(net) == before


def test_a_file_cannot_import_a_module(tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    document, planted = (
        json.loads(pp.to_json(solar_feeder())),
        {"_module": "planted", "_class": "X", "_object": "{}"},
    )
    buses = json.loads(document["_object"]["bus"]["_object"])
    buses["data"][0][0] = planted
    document["_object"]["bus"] |= {"_object": json.dumps(buses), "_module": "planted"}
    document["_object"]["extra"] = planted
    (tmp_path / "net.json").write_text(json.dumps(document | {"_module": "planted"}))
    assert load_grid(tmp_path / "net.json").n_bus == 7
    assert "planted" not in sys.modules


def test_notes_on_ignored_costs_islanded_load_and_a_pinned_slack(caplog):
    net = solar_feeder()
    pp.create_poly_cost(net, 0, "sgen", 5)
    pp.create_load(net, pp.create_bus(net, 20), 1, index=77)
    grid = load_grid(net)
    for note in (
        "costs of sgen_0 are ignored",
        "load 77: cut off",
        "ext_grid_0: the voltage is pinned",
    ):
        assert note in caplog.text
    assert grid.fingerprint == load_grid(solar_feeder()).fingerprint


@pytest.mark.parametrize("piecewise", [False, True])
def test_a_loads_cost_is_over_its_own_consumption(piecewise):
    """Beside a slack at 50 a MWh, the load runs up to where one more MW is worth 50."""
    net = solar_feeder()
    load = pp.create_load(
        net, 0, 0, controllable=True, min_p_mw=0, max_p_mw=9, min_q_mvar=0, max_q_mvar=0
    )
    if piecewise:
        pp.create_pwl_cost(net, load, "load", [[0, 3, -70], [3, 9, -20]])
    else:
        pp.create_poly_cost(net, load, "load", -80, cp2_eur_per_mw2=5)
    assert optimum(net).to_pandas()[f"load_{load}_p_mw"][0] == pytest.approx(3, abs=1e-5)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda net: pp.create_svc(net, 2, 1, -10, 1, 120), "svc 0: this element is not modelled"),
        (lambda net: pp.create_asymmetric_load(net, 2, 0.1), "asymmetric_load 0"),
        (lambda net: net.load.replace({"bus": {3: 99}}, inplace=True), "load 1: its bus is not"),
        (lambda net: pp.create_load(net, 2, float("nan")), "load_5: not a finite number"),
        (lambda net: net.ext_grid.drop(0, inplace=True), "needs an ext_grid"),
        (lambda net: pp.create_poly_cost(net, 0, "ext_grid", 1, check=False), "more than one cost"),
    ],
)
def test_refusals_name_the_element(damage, message):
    net = solar_feeder()
    damage(net)
    with pytest.raises(InputError, match=message):
        load_grid(net)


@pytest.fixture(scope="module")
def feeder_json():
    return pp.to_json(solar_feeder())


@settings(max_examples=15)
@given(
    st.sampled_from(["bus", "load", "line", "trafo", "sgen", "ext_grid", "poly_cost"]),
    st.integers(0, 99),
    st.sampled_from([None, "text", -1, 0, 1e300, [], True]),
)
def test_a_damaged_file_gives_a_grid_or_our_error(feeder_json, tmp_path, name, column, value):
    document = json.loads(feeder_json)
    table = json.loads(document["_object"][name]["_object"])
    table["data"][0][column % len(table["columns"])] = value
    document["_object"][name]["_object"] = json.dumps(table)
    (tmp_path / "net.json").write_text(json.dumps(document))
    with contextlib.suppress(InputError):
        assert np.isfinite(load_grid(tmp_path / "net.json").ends.y_self).all()
