"""PowerModels and UCTE, against the power flow of their source."""

import json
import re

import numpy as np
import powerio
import pypowsybl
import pytest

from opf_ray import InputError, Solver, load_grid
from opf_ray.grid.equations import bus_admittance
from opf_ray.readers.builtin import matpower_path, pglib_path

from helpers import by_ipopt
from powsybl_judge import assert_flow_confirms, solved_row

UCTE = """##C 2007.05.01
An invented grid
##N
##ZFR
FNORTH11              0 3 400.00 0.00000 0.00000 -300.00 0.00000 0.00000 -900.00 400.000 -400.00
FSOUTH11              0 2 395.00 50.0000 10.0000 -100.00 0.00000 0.00000 -200.00 150.000 -150.00
FEAST_11              0 0        180.000 40.0000 0.00000 0.00000
FEAST_21              0 0        160.000 30.0000 0.00000 0.00000
##L
FNORTH11 FSOUTH11 1 0 2.1000 21.000 240.0000   1500
FNORTH11 FEAST_11 1 0 3.0000 33.000 350.0000   1500
FSOUTH11 FEAST_11 1 0 1.5000 18.000 190.0000   1500
FSOUTH11 FEAST_11 2 8 1.5000 18.000 190.0000   1500
##T
FEAST_11 FEAST_21 1 0 400.0 225.0 600.0 0.4000 30.000 -2.00000 1.0000   1000
##R
FEAST_11 FEAST_21 1  1.25 10   3
"""
SINGLE_SLACK = pypowsybl.loadflow.Parameters(
    distributed_slack=False,
    use_reactive_limits=False,
    read_slack_bus=False,
    provider_parameters={"slackBusSelectionMode": "LARGEST_GENERATOR"},
)


def imbalance_without_generator(grid, kilovolts, degrees):
    voltage = kilovolts / np.array(grid.names.kilovolts) * np.exp(1j * np.radians(degrees))
    demand = grid.demand(grid.nominal[None])[0] + grid.fixed_demand
    lack = voltage * (bus_admittance(grid) @ voltage).conj() + [1, 1j] @ demand.reshape(2, -1)
    return np.abs(np.delete(lack, grid.generators.bus)).max() * grid.base_mva


@pytest.mark.parametrize(
    ("kind", "suffix"), [("powermodels-json", ".json"), ("powerworld", ".aux")]
)
@pytest.mark.parametrize("name", ["case30", "pglib_opf_case89_pegase"])
def test_a_converted_case_has_its_admittances_and_its_optimum(tmp_path, name, kind, suffix):
    case = pglib_path(name) if "pglib" in name else matpower_path(name)
    (path := tmp_path / f"a{suffix}").write_text(powerio.emit(powerio.parse(case), kind).text)
    assert abs(bus_admittance(load_grid(path)) - bus_admittance(load_grid(case))).max() < 1e-6
    assert by_ipopt(path) == pytest.approx(by_ipopt(case), rel=1e-6)


def test_powermodels_dc_lines_and_piecewise_costs(tmp_path):
    case = matpower_path("case_RTS_GMLC")
    (tmp_path / "a.json").write_text(powerio.emit(powerio.parse(case), "powermodels-json").text)
    assert by_ipopt(tmp_path / "a.json") == pytest.approx(by_ipopt(case), rel=1e-6)


def test_a_ucte_file_balances_at_powsybls_power_flow(tmp_path):
    (tmp_path / "a.uct").write_text(UCTE)
    grid, theirs = load_grid(tmp_path / "a.uct"), pypowsybl.network.load(tmp_path / "a.uct")
    pypowsybl.loadflow.run_ac(theirs, SINGLE_SLACK)
    buses = theirs.get_bus_breaker_view_buses().loc[[t.split("=")[1] for t in grid.names.titles]]
    assert (
        imbalance_without_generator(grid, buses.v_mag.to_numpy(), buses.v_angle.to_numpy()) < 0.02
    )
    assert Solver.exact(grid).solve({"load_scale": 1}).cost[0] == pytest.approx(390, rel=0.01)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.sav", "", "PSS/E saved case; have PSS/E write it as a RAW file"),
        ("a.epc", "", "GE PSLF"),
        ("a.p", "", "could run code"),
        ("a.json", '{"elements": {}, "system": {}}', "Egret"),
        ("a.zip", "no archive", "not a readable CGMES archive"),
        ("a.uct", "##N\nrubbish", "not a readable ucte file"),
        ("a.aux", "\\relax", "not a readable powerworld file"),
    ],
)
def test_what_is_not_read_is_named_with_the_way_to_convert_it(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        load_grid(tmp_path / name)


@pytest.mark.parametrize(
    ("kind", "name"),
    [("pypsa-csv", "a.nc"), ("psse-rawx", "a.rawx"), ("pslf", "a.epc"), ("egret-json", "a.json")],
)
def test_the_advice_on_converting_works_when_it_is_followed(tmp_path, monkeypatch, kind, name):
    monkeypatch.chdir(tmp_path)
    case, source = matpower_path("case30"), "folder" if kind == "pypsa-csv" else name
    powerio.emit(powerio.parse(case), kind, source)
    (tmp_path / name).touch()
    with pytest.raises(InputError) as refusal:
        load_grid(name)
    for series in tmp_path.glob("folder/*"):
        if "-" in series.name or series.name == "snapshots.csv":
            series.unlink()
    exec(str(refusal.value).partition("in Python: ")[2], {"PATH": source})
    costs = {"generator": [f"gen_{k}" for k in range(1, 7)], "c1": [1] * 6}
    grid, twin = load_grid("grid.m", costs=costs), load_grid(case)
    assert grid.branches.rate * grid.base_mva == pytest.approx(twin.branches.rate * twin.base_mva)
    admittances = (bus_admittance(one) * one.base_mva for one in (grid, twin))
    assert abs(next(admittances) - next(admittances)).max() < 1e-3


def test_a_powermodels_limit_on_current_holds_and_an_unknown_field_is_noted(tmp_path):
    given = json.loads(powerio.emit(powerio.parse(matpower_path("case9")), "powermodels-json").text)
    given["branch"]["7"] |= {"c_rating_a": 0.8, "sag": 2}
    (tmp_path / "a.json").write_text(json.dumps(given))
    grid = load_grid(tmp_path / "a.json")
    row = solved_row(grid)
    amperes = np.hypot(row.gen_2_p_mw, row.gen_2_q_mvar) / 100 / row.bus_2_vm_pu
    assert amperes == pytest.approx(0.8, abs=1e-6)
    assert "not known, and not used: branch.sag" in grid.names.notes


def ucte(folder, text, **options):
    (folder / "a.uct").write_text(text)
    return load_grid(folder / "a.uct", **options)


SHIFTERS = {
    "ratio": "  1.25 10   3",
    "symmetrical": " " * 20 + " 1.50 90.00 12   4       SYMM",
    "asymmetrical": " " * 20 + " 1.50 60.00 12  -5       ASYM",
}


@pytest.mark.parametrize("regulation", SHIFTERS.values(), ids=SHIFTERS)
def test_ucte_ratings_and_flows_are_those_of_powsybl(tmp_path, regulation):
    # The second transformer closes a loop, in which the first one's regulation drives a flow.
    parallel = "FEAST_11 FEAST_21 2 0 400.0 225.0 600.0 0.5000 40.000 0.000000 0.0000    900\n##R"
    grid = ucte(tmp_path, UCTE.replace("  1.25 10   3", regulation).replace("##R", parallel))
    network = pypowsybl.network.load(tmp_path / "a.uct")
    ids = re.findall(r"(?m)^(\w{8} \w{8} \w) [08] ", (tmp_path / "a.uct").read_text())
    names = {id_: f"branch_{k}" for k, id_ in enumerate(ids, 1)}
    names |= {"FNORTH11_generator": "gen_1", "FSOUTH11_generator": "gen_2"}
    assert_flow_confirms(network, grid, solved_row(grid), names)
    kilovolts, ours = np.array(grid.names.kilovolts)[grid.ends.near], grid.ends.rate * grid.base_mva
    amperes = (1e3 * ours / 3**0.5 / kilovolts).reshape(2, -1)
    compared = 0
    for (id_, side, *_), limit in network.get_operational_limits().iterrows():
        if names[id_] in grid.branch_ids:
            end, compared = int(side == "TWO"), compared + 1
            assert amperes[end, grid.branch_ids.index(names[id_])] == pytest.approx(limit.value)
    assert compared == np.isfinite(amperes).sum() == 8


def test_a_ucte_couplers_rating_holds(tmp_path):
    head, south = UCTE.split("\nFEAST_11  ")[0], "FSOUTH11              0 2 395.00 50.0000"
    text = head.replace(south, "FNORTH12              0 2 400.00 500.000").replace("-200.", "-900.")
    text += "\n##L\nFNORTH11 FNORTH12 1 2 0.0000 0.0000 0.000000    400\n"
    row = solved_row(ucte(tmp_path, text, costs={"generator": ["gen_1", "gen_2"], "c1": [10, 50]}))
    assert row.gen_1_p_mw == pytest.approx(3**0.5 * 380 * 1.1 * 0.4, rel=1e-4)


def test_a_ucte_unit_without_limits_keeps_its_schedule(tmp_path):
    grid = ucte(tmp_path, UCTE.replace(" 0.00000 -200.00 150.000 -150.00", ""))
    assert solved_row(grid).gen_2_p_mw == pytest.approx(100)
    assert any(note.startswith("gen_2: ") and "schedule" in note for note in grid.names.notes)
