"""PSS/E RAW files, OPFData's examples, and tables of costs."""

import json

import numpy as np
import pandas as pd
import powerio
import pytest

from opf_ray import InputError, load_grid
from opf_ray.grid.equations import bus_admittance
from opf_ray.labeling.labeler import nominal_optimum
from opf_ray.readers.builtin import matpower_path, pglib_path
from opf_ray.readers.matlab import parse_case

from helpers import SIX_BUS, by_ipopt, six_bus_case

THREE_WINDINGS = """4, 7, 9, '1', 1, 1, 1, 0, 0, 2, 'T3', 1, 1, 1.0
0.001, 0.1, 100.0, 0.002, 0.2, 100.0, 0.003, 0.15, 100.0, 1.0, 0.0
1.02, 0, 0.0, 100.0, 0.0, 0.0, 0, 0, 1.1, 0.9, 1.1, 0.9, 33, 0, 0.0, 0.0, 0.0
1.0, 0, 0.0, 50.0, 0.0, 0.0, 0, 0, 1.1, 0.9, 1.1, 0.9, 33, 0, 0.0, 0.0, 0.0
0.99, 0, 3.0, 40.0, 0.0, 0.0, 0, 0, 1.1, 0.9, 1.1, 0.9, 33, 0, 0.0, 0.0, 0.0
"""


def as_raw(case):
    return powerio.emit(powerio.parse(case), "psse").text


def case14_with(tmp_path, section, records):
    end = f"0 / END OF {section}"
    (tmp_path / "a.raw").write_text(as_raw(matpower_path("case14")).replace(end, records + end))
    return tmp_path / "a.raw"


@pytest.mark.parametrize("name", ["case14", "case24_ieee_rts", "case57", "case89_pegase"])
def test_a_raw_file_with_the_same_costs_has_its_cases_optimum(name, tmp_path):
    case = pglib_path(f"pglib_opf_{name}") if "pegase" in name else matpower_path(name)
    tables = parse_case(case.read_text())
    (tmp_path / "a.raw").write_text(as_raw(case))
    # A RAW file lists generators in the same order.
    rows = (f"gen_{k},{c2},{c1},{c0}" for k, (c2, c1, c0) in enumerate(tables["gencost"][:, 4:], 1))
    (tmp_path / "costs.csv").write_text("\n".join(["generator,c2,c1,c0", *rows]))
    grid = load_grid(tmp_path / "a.raw", costs=tmp_path / "costs.csv")
    assert nominal_optimum(grid).cost[0] == pytest.approx(by_ipopt(case), rel=1e-6)


def test_without_costs_generation_is_minimised(tmp_path, caplog):
    grid = load_grid(case14_with(tmp_path, "LOAD", ""))
    labels = nominal_optimum(grid)
    assert labels.cost[0] == pytest.approx(100 * labels.state[0, 28:33].sum())
    assert "total generation is minimised" in caplog.text


def test_three_windings_have_powerios_admittances(tmp_path):
    path = case14_with(tmp_path, "TRANSFORMER", THREE_WINDINGS)
    theirs = powerio.parse(path).value.calc_admittance_matrix()
    assert abs(bus_admittance(load_grid(path)) - theirs).max() < 1e-9


def test_an_opfdata_example(tmp_path):
    """50 MW over a line without resistance, at 1,000 for each p.u."""
    line, link = {"senders": [0], "receivers": [1]}, {"senders": [0], "receivers": [0]}
    none = {"senders": [], "receivers": [], "features": []}
    nodes = {
        "bus": [[230, 3, 0.9, 1.1], [230, 1, 0.9, 1.1]],
        "generator": [[100, 0.5, 0, 1, 0, -0.5, 0.5, 1, 0, 1000, 0]],
        "load": [[0.5, 0.1]],
        "shunt": [[0.1, 0.0]],
    }
    edges = {"ac_line": line | {"features": [[-0.5, 0.5, 0.01, 0.02, 0, 0.05, 1, 1, 1]]}}
    edges |= {"transformer": none, "generator_link": link, "load_link": line, "shunt_link": line}
    solution = {
        "nodes": {"bus": [[0, 1], [-0.02, 1]], "generator": [[0.5, 0.1]]},
        "edges": {"ac_line": line | {"features": [[0, 0, 0, 0]]}, "transformer": none},
    }
    grid = {"nodes": nodes, "edges": edges, "context": [[[100.0]]]}
    example = {"grid": grid, "solution": solution, "metadata": {"objective": 500.0}}
    (tmp_path / "example.json").write_text(json.dumps(example))
    assert nominal_optimum(load_grid(tmp_path / "example.json")).cost[0] == pytest.approx(500)


def test_costs_from_a_dataframe_and_in_other_units(tmp_path):
    (tmp_path / "costs.csv").write_text("generator,c1,c2 ($/MW2h)\ngen_1,2,0.2\n")
    assert by_ipopt("case30", costs=tmp_path / "costs.csv") == pytest.approx(616.202, abs=1e-3)
    frame = pd.DataFrame({"c1 (EUR/kWh)": [0.002], "c2": [0.2]}, ["gen_1"])
    assert by_ipopt("case30", costs=frame) == pytest.approx(616.202, abs=1e-3)
    with pytest.raises(InputError, match="its unit is not understood"):
        load_grid("case30", costs={"generator": ["gen_1"], "c1 (ct/kWh)": [2]})


def test_a_piecewise_cost_of_one_point_is_a_constant():
    case = six_bus_case()
    case["gencost"][4] = 1, 0, 0, 3, 15, 25, 15, 25, 15, 25
    assert by_ipopt(case) == pytest.approx(by_ipopt(SIX_BUS) + 25 + 3 * 15)


def test_costs_replace_those_of_any_grid(tmp_path):
    (tmp_path / "costs.csv").write_text("Generator;c1;c2\n4;12,5;0,1\n")
    edited = six_bus_case()
    edited["gencost"][3] = np.r_[2, 0, 0, 3, 0.1, 12.5, 0, [np.nan] * 3]
    assert by_ipopt(SIX_BUS, costs=tmp_path / "costs.csv") == pytest.approx(by_ipopt(edited))
    (tmp_path / "costs.csv").write_text("generator,c1\ngen_9,1\n")
    with pytest.raises(InputError, match="row 2: 'gen_9' names no generator"):
        load_grid(SIX_BUS, costs=tmp_path / "costs.csv")
