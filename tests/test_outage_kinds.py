"""Outages of any element, reserves and split grids: against `runpp` and closed forms."""

import pandapower as pp
import pandas as pd
import pytest

from opf_ray import Solver

from nets import add_gen, small_net
from outage_judge import NetJudge, assert_same_verdicts

NOMINAL = {"load_scale": [1.0]}
EVERY_KIND = "branches,generators,dclines,sgens"


def two_buses(km=5, ka=2.0, lines=2, supply=300, **line):
    net = pp.create_empty_network(sn_mva=100)
    pp.create_buses(net, 2, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    line = {"max_loading_percent": 100} | line
    for _ in range(lines):
        pp.create_line_from_parameters(net, 0, 1, km, 0.1, 0.4, 0, ka, **line)
    pp.create_ext_grid(net, 0, 1.0, min_p_mw=0, max_p_mw=supply, min_q_mvar=-99, max_q_mvar=99)
    pp.create_poly_cost(net, 0, "ext_grid", 20)
    return net


def row_of(net, scenario=NOMINAL, **options):
    return Solver.exact(net).solve(scenario, **options).to_pandas().iloc[0]


@pytest.mark.parametrize("seed", range(5))
def test_runpp_agrees_with_every_verdict_on_a_random_net(seed):
    net = small_net(seed)
    solver, judge = Solver.exact(net), NetJudge(net, 1.1, 0.01)
    loads = {"load_scale": [0.7, 1.0, 1.3]}
    options = {"emergency_rating": 1.1, "emergency_voltage": 0.01, "shed_price": 1000}
    options["splitting"] = seed % 3 > 0
    for study in ("screen", "secure"):
        result = solver.solve(loads, **{study: EVERY_KIND}, **options)
        for row, is_secure in enumerate(result.to_pandas().secure):
            assert is_secure == (not assert_same_verdicts(judge, result, row))


def test_load_is_shed_where_the_reserve_is_short_and_sets_the_price():
    net = add_gen(two_buses(supply=100), 1, 100)
    pp.create_load(net, 1, 110)
    row = row_of(net, secure="generators", shed_price=1000, extras="prices")
    assert row.secure and row.shed_mw == pytest.approx(10.15, abs=0.2)
    assert row.bus_1_lam_p == pytest.approx(1000, rel=1e-3)


def test_a_flexible_load_gives_way_to_the_reserve():
    net = add_gen(two_buses(supply=100), 1, 100)
    pp.create_load(net, 1, 90)
    box = {"min_p_mw": 0, "max_p_mw": 20, "min_q_mvar": 0, "max_q_mvar": 0}
    pp.create_poly_cost(net, pp.create_load(net, 1, 20, controllable=True, **box), "load", -50)
    row = row_of(net, secure="generators")
    assert (row.status, row.secure) == ("optimal", True)
    assert row.load_1_p_mw == pytest.approx(9.85, abs=0.2)


def test_shedding_secures_a_grid_whose_reserve_is_short():
    row = row_of("pglib_opf_case24_ieee_rts", {"load_scale": 1.1}, secure="generators", soft=True)
    assert row.secure and row.shed_mw > 100


def test_shed_load_follows_its_voltage_after_an_outage():
    net = two_buses(km=60, ka=0.25)
    pp.create_load(net, 1, 130, 40, const_z_p_percent=100, const_z_q_percent=100)
    result, judge = (
        Solver.exact(net).solve(NOMINAL, secure="branches", shed_price=1000),
        NetJudge(net),
    )
    judge.take(result, 0)
    assert judge.after("line_0")[1] == pytest.approx(0, abs=2e-4)


def test_an_outage_takes_one_circuit_and_the_status_all(tmp_path):
    net = two_buses(ka=0.25, lines=1, parallel=2)
    pp.create_load(net, 1, 80)
    Solver.exact(net).solve(NOMINAL, screen="branches", violations=tmp_path / "broken.csv")
    assert pd.read_csv(tmp_path / "broken.csv").value.tolist() == pytest.approx([169], abs=1)
    net.load.p_mw = 30
    rows = {"line_0_in_service": [1, 1, 0], "outage": ["", "line_0", ""]}
    found = Solver.exact(net).solve(rows, extras="flows").to_pandas()
    assert found.line_0_loading_percent[1] == pytest.approx(
        2 * found.line_0_loading_percent[0], 0.01
    )
    assert found.status[2] == "unsolved"


def test_all_says_what_it_leaves_out(caplog):
    net = add_gen(two_buses(ka=0.25), 0, 300)
    pp.create_load(net, 1, 130)
    pp.create_sgen(net, 1, 100)
    assert row_of(net, screen="all").secure
    assert "all does not try sgen_0" in caplog.text
    assert row_of(net, screen="all,sgens").worst_outage == "sgen_0"


def test_a_row_is_not_secure_unless_an_outage_was_studied():
    net = two_buses(lines=1)
    pp.create_load(net, 1, 10)
    row = row_of(net, screen="branches")
    assert (row.secure, row.insecure_outages, row.unstudied_outages) == (False, 0, 1)


def test_the_part_with_the_most_load_is_judged_and_lost_load_reported():
    net = two_buses(lines=1)
    pp.create_loads(net, [0, 1], [50, 10])
    row = row_of(net, screen="branches", splitting=True)
    assert (row.secure, row.unstudied_outages, row.lost_load_mw) == (True, 0, pytest.approx(10))
    net.load.p_mw = [10, 50]
    assert not row_of(net, screen="branches", splitting=True).secure
    assert row_of(add_gen(net, 1, 60), secure="branches", splitting=True).secure


def test_the_nets_own_emergency_rating_holds_and_no_rating_is_noted(caplog):
    net = two_buses(ka=0.25)
    pp.create_load(net, 1, 70)
    assert not row_of(net, screen="branches").secure
    net.line["max_loading_percent_nminus1"] = 170
    assert row_of(net, screen="branches").secure
    assert "no flow is judged" not in caplog.text
    net.line = net.line.drop(columns=["max_loading_percent", "max_loading_percent_nminus1"])
    row_of(net, screen="branches")
    assert "no branch has a rating, so no flow is judged" in caplog.text


def test_the_summary_counts_where_the_reference_passes_its_limits():
    net = two_buses(km=40, supply=103)
    pp.create_load(net, 1, 100)
    result = Solver.exact(net).solve({"load_scale": [0.5, 1]}, screen="branches")
    assert result.summary()["reference_overruns"] == 1


@pytest.mark.parametrize("name", ["dcline_0", "sgen_0", "load_2", "shunt_0", "storage_0", "bus_6"])
def test_any_element_out_is_the_net_without_it(name):
    net = small_net(0)
    net.load[["p_mw", "q_mvar"]] *= 0.7
    pp.create_shunt(net, 3, -5, 1)
    pp.create_storage(net, 5, 4, 10)
    solver, (table, index) = Solver.exact(net), name.split("_")
    costs = [
        solver.solve({f"{name}_in_service": [0]}).cost[0],
        solver.solve(NOMINAL | {"outage": [name]}).cost[0],
        solver.solve(NOMINAL, outages=[name]).cost[1],
    ]
    net[table].loc[int(index), "in_service"] = False
    assert costs == pytest.approx([row_of(net).cost] * 3, rel=1e-6)
    assert costs[0] != pytest.approx(solver.solve(NOMINAL).cost[0], rel=1e-5)
