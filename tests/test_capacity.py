import numpy as np
import pandas as pd
import pytest
from test_commitment import three_units

from opf_ray import InputError, Solver

from helpers import SIX_BUS, draw
from secure_rival import OneProgram

EMERGENCY = {"emergency_rating": 1.4, "emergency_voltage": 0.04}
# Each grid's share of its nominal load, buses with a load, and outages of branches.
GRIDS = {
    "pglib_opf_case24_ieee_rts": (0.7, [3, 6, 19], [5, 7, 23, 28]),
    "pglib_opf_case30_ieee": (0.75, [7, 21, 30], [3, 8, 9, 27]),
    "pglib_opf_case57_ieee": (0.8, [8, 16, 50], [3, 8, 15, 26]),
}


def table_of(solver, count, scale=1.0):
    loads = draw(solver.grid, count) * solver.grid.base_mva * scale
    return pd.DataFrame(loads, columns=solver.columns)


def holds(solver, table, bus, mw, q_per_p=0.0, **options):
    extra = {f"bus_{bus}_extra_p_mw": mw, f"bus_{bus}_extra_q_mvar": mw * q_per_p}
    found = solver.solve(table.assign(**extra), **options).to_pandas()
    return ((found.status != "unsolved") & found.get("secure", True)).to_numpy(bool)


def assert_is_the_edge(solver, table, found, sign=1, q_per_p=0.0, **options):
    before = holds(solver, table, found.bus[0], 0.0, **options)
    for row in found.itertuples():
        fits, more = (
            holds(solver, table, row.bus, sign * row.capacity_mw * factor, q_per_p, **options)
            for factor in (1, 1.01)
        )
        assert fits[before].all(), row
        is_rounded = "step" in options.get("controls", ())  # which may miss the best steps
        assert is_rounded or not more[row.scenario - 1], row


@pytest.mark.parametrize("is_secure", [False, True])
@pytest.mark.parametrize("name", GRIDS)
def test_it_agrees_with_ipopt_maximising_each_row(name, is_secure):
    solver, (scale, buses, outages) = Solver.exact(name), GRIDS[name]
    grid, table = solver.grid, table_of(solver, 6 if is_secure else 24, scale)
    options = {"secure": [f"branch_{k}" for k in outages]} | EMERGENCY if is_secure else {}
    found = solver.capacity(table, load_at=buses, **options)
    assert not found.rows_set_aside.any() and not found.outages_set_aside.any()
    assert_is_the_edge(solver, table, found, **options)
    reference = int(np.isfinite(grid.buses.reference_angle).argmax())
    rival = OneProgram(grid, *EMERGENCY.values(), reference, rounding=1e-3)
    states = solver.solve(table)._table.found.state
    for bus, ours in zip(buses, found.capacity_mw, strict=True):
        direction = 1.0 * (table.columns == f"load_{bus}_p_mw")
        most = rival.most_load([k - 1 for k in outages] * is_secure, direction)
        rows = zip(table.to_numpy() / grid.base_mva, states, strict=True)
        assert ours == pytest.approx(np.min([most(*row) for row in rows]) * grid.base_mva, rel=2e-3)


TAP = {"control": "branch_4_tap_ratio", "min": 0.9, "max": 1.1}
WAYS = {
    "controls": {"controls": TAP},
    "steps": {"controls": TAP | {"step": 0.02}},
    "constraints": {"constraints": {"name": "cut", "term": "branch_2_p_from_mw", "max": 70}},
    "reserves": {"reserves": {"name": "spin", "direction": "up", "mw": 100}},
    "secure": {"secure": ["branch_3", "branch_5"]},
    "corrective": {"secure": ["branch_3", "gen_2"], "corrective": 0.2},
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(("kind", "sign"), [("load_at", 1), ("generation_at", -1)])
def test_what_it_finds_fits_and_one_percent_more_does_not(way, kind, sign):
    solver = Solver.exact(SIX_BUS)
    table = table_of(solver, 4 if "secure" in WAYS[way] else 40, 0.6)
    found = solver.capacity(table, **{kind: "40,bus_57"}, power_factor=0.95, **WAYS[way])
    assert_is_the_edge(solver, table, found, sign, np.tan(np.arccos(0.95)), **WAYS[way])


def test_a_trained_solver_finds_the_same(solver):
    table = table_of(solver, 40, 0.9)
    trained, exact = (of.capacity(table, load_at="all") for of in (solver, Solver.exact(SIX_BUS)))
    np.testing.assert_allclose(trained.capacity_mw, exact.capacity_mw, rtol=1e-3)


def test_a_share_of_the_hours_may_fail_and_weights_count():
    solver = Solver.exact(SIX_BUS)
    table = pd.DataFrame({"load_scale": np.linspace(1, 0.5, 50)})
    found = solver.capacity(table, load_at=40, share=0.9).iloc[0]
    assert found.scenario == 6 and holds(solver, table, 40, found.capacity_mw).sum() == 45
    weighted = table.assign(weight_h=[1] * 49 + [51])
    assert solver.capacity(weighted, load_at=40, share=0.9).scenario[0] == 11


def test_rows_and_outages_that_fail_anyway_are_set_aside_and_no_other():
    solver, options = Solver.exact("pglib_opf_case30_ieee"), {"secure": "branches"} | EMERGENCY
    table = pd.DataFrame({"load_scale": [0.7, 5, 0.9]})
    before = solver.solve(table, **options).to_pandas().insecure_outages
    found = solver.capacity(table, load_at=21, **options).iloc[0]
    assert found.rows_set_aside == 1 and found.outages_set_aside == before[2] > 0
    after = solver.solve(table.assign(bus_21_extra_p_mw=found.capacity_mw), **options).to_pandas()
    assert after.insecure_outages.equals(before)


def test_a_transfer_is_limited_by_the_tie():
    case = three_units()
    case["bus"][1:, 6], case["branch"][0, 5] = 2, 80
    found = Solver.exact(case).capacity({"load_scale": [0.9, 1]}, transfer=(1, 2)).iloc[0]
    assert found.capacity_mw == pytest.approx(80, rel=3e-3) and "branch_1 flow" in found.limit
    back = Solver.exact(case).capacity({"load_scale": [0.9, 1]}, transfer=(2, 1)).iloc[0]
    assert back.scenario == 2 and back.capacity_mw == pytest.approx(110 - 140, abs=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give one of"),
        ({"load_at": 40, "generation_at": 40}, "give one of"),
        ({"load_at": 41}, "'41' names no bus"),
        ({"load_at": []}, "at least one bus"),
        ({"load_at": 40, "share": 99}, "--share"),
        ({"load_at": 40, "power_factor": 0}, "--power-factor"),
        ({"transfer": (1, 1)}, "two areas"),
        ({"load_at": 40, "corrective": 0.1}, "needs --screen or --secure"),
    ],
)
def test_bad_questions_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        Solver.exact(SIX_BUS).capacity({"load_scale": 1}, **options)


def test_the_command_writes_what_python_returns(cli, tmp_path):
    (tmp_path / "in.csv").write_text("load_scale\n0.7\n9\n0.8\n")
    asked = "capacity", SIX_BUS, tmp_path / "in.csv", "--load-at", "40,57"
    printed, _ = cli(*asked)
    assert "bus_57" in printed and "no solution anyway: 1" in printed
    cli(*asked, "--out", tmp_path / "out.parquet")
    expected = Solver.exact(SIX_BUS).capacity(tmp_path / "in.csv", load_at=[40, 57])
    assert pd.read_parquet(tmp_path / "out.parquet").equals(expected)
    assert list(expected)[:5] == ["bus", "capacity_mw", "scenario", "outage", "limit"]
    assert "would overwrite" in cli(*asked, "--out", tmp_path / "in.csv", status=2)[1]
