"""PowerModels and UCTE, against the power flow of their source."""

import numpy as np
import powerio
import pypowsybl
import pytest

from opf_ray import InputError, Solver, load_grid
from opf_ray.grid.equations import bus_admittance
from opf_ray.readers.builtin import matpower_path, pglib_path

from helpers import by_ipopt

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


def test_a_powerworld_object_that_could_matter_is_refused(tmp_path):
    text = powerio.emit(powerio.parse(matpower_path("case9")), "powerworld").text
    (tmp_path / "a.aux").write_text(text + "\nDATA (LineShunt, [BusNum, MVR])\n{\n4 20\n}\n")
    with pytest.raises(InputError, match="could depend on LineShunt"):
        load_grid(tmp_path / "a.aux")
