"""Corrective moves: against closed forms, one Ipopt program and `runpp`."""

import numpy as np
import pandas as pd
import pytest

from opf_ray import InputError, Solver
from opf_ray.readers.matpower import compile_case

from edited_grids import small_case
from nets import small_net
from outage_judge import NetJudge, assert_same_verdicts
from secure_rival import OneProgram

NOMINAL = {"load_scale": [1.0]}
# A cheap generator behind two lines of 60 MVA, and an expensive one beside the load.
TWO_LINES = (
    "1 3 0 0; 2 2 100 0 | 1 0 300 -99 99 1; 2 0 100 -99 99 1 | "
    "1 2 0 0.01 60 1; 1 2 0 0.01 60 1 | 10; 30"
)


@pytest.fixture(scope="module")
def two_lines():
    return Solver.exact(compile_case(small_case(TWO_LINES), "small", "power"))


@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize(("share", "cheap"), [(0, 60), (0.1, 70), (0.25, 85), (1, 100)])
def test_the_cheap_unit_gives_what_can_be_moved_away(two_lines, tmp_path, share, cheap, soft):
    options = {"corrective": share, "actions": tmp_path / "a.csv", "soft": soft, "extras": "prices"}
    row = two_lines.solve(NOMINAL, secure="branches", **options).to_pandas().iloc[0]
    assert row.secure and row.gen_1_p_mw == pytest.approx(cheap, abs=0.02)
    assert row.bus_2_lam_p == pytest.approx(30 if cheap < 100 else 10, rel=1e-3)
    moves = pd.read_csv(tmp_path / "a.csv").change_mw.tolist()
    assert moves == pytest.approx([60 - cheap, cheap - 60] * 2 * (share > 0), abs=0.02)


def test_a_screen_tells_whether_there_are_such_moves(two_lines, tmp_path):
    table = {"gen_2_corrective_mw": [39, 41, 90], "gen_2_max_p_mw": [100, 100, 30]}
    files = {"actions": tmp_path / "a.csv", "violations": tmp_path / "v.csv"}
    found = two_lines.solve(table, screen="branches", corrective=0.5, **files).to_pandas()
    assert found.secure.tolist() == [False, True, False]
    actions, violations = (pd.read_csv(path) for path in files.values())
    assert actions[actions.element == "gen_2"].change_mw[::2].tolist() == pytest.approx(
        [39, 40, 30], abs=0.02
    )
    assert violations.value.tolist() == pytest.approx([61, 61, 70, 70], abs=0.02)


def test_columns_alone_allow_moves_and_are_otherwise_noted(two_lines, caplog):
    table = {"gen_1_corrective_mw": [5], "gen_2_corrective_mw": [20]}
    assert two_lines.solve(table, secure="branches").cost[0] == pytest.approx(1700, abs=0.5)
    two_lines.solve(table)
    assert "a corrective move needs --screen or --secure" in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"corrective": 0.1}, "--corrective needs --screen or --secure"),
        ({"screen": "all", "corrective": 10}, "a share from 0 to 1"),
        ({"screen": "all", "actions": "a.csv"}, "--actions needs --corrective"),
    ],
)
def test_what_makes_no_sense_is_refused(two_lines, options, message):
    with pytest.raises(InputError, match=message):
        two_lines.solve(NOMINAL, **options)


@pytest.mark.parametrize(
    ("name", "scale", "rating"), [("pglib_opf_case5_pjm", 1.0, 1.0), ("case39", 0.9, 1.0)]
)
def test_the_cost_is_that_of_one_program_with_all_outages(name, scale, rating):
    solver, loads = Solver.exact(name), {"load_scale": scale}
    options = {"secure": "branches", "emergency_rating": rating, "emergency_voltage": 0.02}
    result, grid = solver.solve(loads, corrective=0.05, **options), solver.grid
    verdict = result._table.verdicts.rows[0]
    kept = np.setdiff1d(np.arange(len(grid.branches.rate)), [*verdict.unstudied, *verdict.insecure])
    reference = int(np.isfinite(grid.buses.reference_angle).argmax())
    rival = OneProgram(grid, rating, 0.02, reference, 0.002, corrective=0.05)
    start = grid.nominal * scale, solver.solve(loads)._table.found.state[0]
    assert result.cost[0] == pytest.approx(rival.cost(rival.build(kept[:, None]), *start), rel=1e-4)
    assert result.cost[0] < 0.9999 * solver.solve(loads, **options).cost[0]


@pytest.mark.parametrize("seed", [1, 2])
def test_runpp_confirms_every_verdict_with_the_listed_actions(tmp_path, seed):
    net, loads = small_net(seed), {"load_scale": [0.9, 1.2]}
    solver, judge = Solver.exact(net), NetJudge(net, 0.7, 0.01)
    options = {"emergency_rating": 0.7, "emergency_voltage": 0.01, "shed_price": 1000}
    options |= {"corrective": 0.3, "splitting": True, "actions": tmp_path / "a.csv"}
    listed = 0
    for study in ("screen", "secure"):
        result = solver.solve(loads, **{study: "branches,generators,sgens"}, **options)
        actions = pd.read_csv(tmp_path / "a.csv")
        for row, is_secure in enumerate(result.to_pandas().secure):
            assert is_secure == (not assert_same_verdicts(judge, result, row, actions))
        listed += len(actions)
        moved = actions[actions.element == "gen_0"].change_mw.abs()
        assert (moved <= 0.3 * net.gen.max_p_mw[0] + 1e-9).all()
    assert listed and result.to_pandas().secure.all()
