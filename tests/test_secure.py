import numpy as np
import pandapower.networks
import pandas as pd
import pytest

from opf_ray import Solver
from opf_ray.readers.matpower import compile_case
from opf_ray.security.relaxation import Relaxation
from opf_ray.security.watchlist import UNSURVIVABLE

from edited_grids import drawn_case, small_case
from helpers import draw
from nets import random_net
from outage_judge import CaseJudge, NetJudge, assert_same_verdicts
from secure_rival import OneProgram

CASE118, NOMINAL = "pglib_opf_case118_ieee", {"load_scale": 1.0}
WIDE = {"emergency_rating": 1.5, "emergency_voltage": 0.04}
# A cheap generator behind two lines of 60 MVA, and an expensive one beside the load.
TWO_LINES = (
    "1 3 0 0; 2 2 100 0 | 1 0 300 -99 99 1; 2 0 {} -99 99 1 | 1 "
    "2 0 0.01 60 1; 1 2 0 0.01 60 1 | 10; 30"
)


def small(text):
    return Solver.exact(compile_case(small_case(text), "small", "power"))


def drawn_loads(solver, count, low, high, seed=0):
    random, grid = np.random.default_rng(seed), solver.grid
    scale = random.uniform(low, high, (count, 1)) * random.uniform(
        0.9, 1.1, (count, len(grid.loads.bus))
    )
    return grid.nominal * grid.input_unit * scale.repeat(2, 1)


@pytest.fixture(scope="module")
def case118():
    return Solver.exact(CASE118)


def test_two_lines_by_hand():
    row = (
        small(TWO_LINES.format(100))
        .solve(NOMINAL, secure="branches", extras=["prices", "limits"])
        .to_pandas()
        .iloc[0]
    )
    assert row.secure and row.status == "optimal"
    np.testing.assert_allclose(
        [row.gen_1_p_mw, row.cost, row.bus_1_lam_p, row.bus_2_lam_p], [60, 1800, 10, 30], rtol=1e-3
    )
    assert "after branch_1, branch_2 flow at its limit" in row.limits


def test_a_lost_generator_by_hand():
    """The far one takes two thirds of what the cheap one loses, over a line of 50 MVA."""
    text = (
        "1 2 0 0; 2 3 100 0 | 1 0 200 -99 99 1; 2 0 150 -99 99 1; 2 0 100 "
        "-99 99 1 | 1 2 0 0.01 50 1 | 40; 10; 20"
    )
    row = small(text).solve(NOMINAL, secure=["gen_2"]).to_pandas().iloc[0]
    assert row.secure
    np.testing.assert_allclose([row.gen_2_p_mw, row.gen_3_p_mw], [75, 25], atol=0.05)


def test_case118_is_secure_at_the_cost_that_ipopt_found(case118):
    result = case118.solve(NOMINAL, secure="branches", **WIDE)
    assert result.status[0] == "optimal" and 104_500 < result.cost[0] <= 104_600
    assert assert_same_verdicts(CaseJudge(CASE118, 1.5, 0.04), result) == []


def test_case500_sets_one_outage_aside_and_secures_the_rest():
    """It is the 68th branch in service, and row 70 of the file."""
    row = (
        Solver.exact("pglib_opf_case500_goc")
        .solve(NOMINAL, secure="branches", extras="limits", **WIDE)
        .to_pandas()
        .iloc[0]
    )
    assert (row.status, row.insecure_outages, row.worst_outage) == ("violated", 1, "branch_70")
    assert row.cost <= 457_000
    assert row.limits.startswith("after branch_70, ") and "no dispatch survives it" in row.limits


@pytest.mark.parametrize(
    ("name", "scale", "rating", "wider"),
    [
        ("pglib_opf_case5_pjm", 1.0, 1.0, 0.0),
        ("case9", 1.0, 0.7, 0.0),
        ("case30", 0.9, 1.1, 0.0),
        ("case39", 0.9, 1.2, 0.02),
        ("pglib_opf_case24_ieee_rts", 1.0, 0.9, 0.02),
    ],
)
def test_the_cost_is_that_of_one_program_with_all_outages(name, scale, rating, wider):
    solver, loads = Solver.exact(name), {"load_scale": scale}
    result = solver.solve(
        loads, secure="branches", emergency_rating=rating, emergency_voltage=wider
    )
    verdict, grid, plain = result._table.verdicts.rows[0], solver.grid, solver.solve(loads)
    kept = np.setdiff1d(np.arange(len(grid.branches.rate)), [*verdict.unstudied, *verdict.insecure])
    assert all(verdict.aside[outage] == UNSURVIVABLE for outage in verdict.insecure)
    rival = OneProgram(
        grid, rating, wider, int(np.isfinite(grid.buses.reference_angle).argmax()), 0.002
    )
    start = grid.nominal * scale, plain._table.found.state[0]
    assert result.cost[0] == pytest.approx(rival.cost(rival.build(kept[:, None]), *start), rel=1e-4)
    assert result.cost[0] > plain.cost[0] * 1.00002
    for outage in verdict.insecure:
        assert np.isnan(rival.cost(rival.build([[outage]]), *start))


def test_prices_are_the_slopes_of_the_secure_cost(case118):
    grid, loads = case118.grid, drawn_loads(case118, 1, 0.95, 1.0)
    table = case118.solve(loads, secure="branches", extras="prices", **WIDE).to_pandas()
    plain = case118.solve(loads, extras="prices").to_pandas()
    columns = [f"{grid.names.buses[bus]}_lam_p" for bus in grid.loads.bus]
    for load in np.argsort(-(table[columns] - plain[columns]).abs().to_numpy()[0])[:3]:
        moved = loads.repeat(2, 0)
        moved[:, 2 * load] += [-0.5, 0.5]
        slope = np.diff(case118.solve(moved, secure="branches", **WIDE).cost)[0]
        assert table[columns[load]][0] == pytest.approx(slope, rel=0.02)
        assert abs(plain[columns[load]][0] - slope) > 1


def test_an_answer_depends_on_no_other_row_and_no_thread(case118):
    loads = drawn_loads(case118, 6, 0.8, 1.05)
    together = case118.solve(loads, secure="branches", **WIDE)._table.found.state
    alone = (
        Solver.exact(CASE118, threads=1)
        .solve(loads[[4]], secure="branches", **WIDE)
        ._table.found.state
    )
    np.testing.assert_array_equal(together[4], alone[0])


def test_what_binds_at_nominal_load_saves_rounds(case118):
    loads = np.vstack(
        [case118.grid.nominal * case118.grid.input_unit, drawn_loads(case118, 8, 0.95, 1.0)]
    )
    first, *rest = (
        own.attempts for own in case118.solve(loads, secure="branches", **WIDE)._table.verdicts.rows
    )
    assert np.mean(rest) < first - 0.5


def test_an_outage_is_not_given_up_for_a_trace_of_anothers_violation(case118):
    """While the 96th branch's outage cannot be kept, the 38th's breaks a limit by about 1e-5."""
    found = case118.solve(drawn_loads(case118, 4, 1.16, 1.19), secure="branches", **WIDE)
    for row in found._table.verdicts.rows:
        assert 95 in row.insecure
        assert 37 not in row.insecure


def test_generator_and_multiple_outages_pass_runpp():
    net = pandapower.networks.case39()
    outages = [*(f"gen_{k}" for k in net.gen.index), "gen_1+line_7", "line_3+line_20"]
    solver, loads, limits = (
        Solver.exact(net),
        {"load_scale": 0.8},
        {"emergency_rating": 1.0, "emergency_voltage": 0.02},
    )
    before, result = (
        solver.solve(loads, **{way: outages}, **limits) for way in ("screen", "secure")
    )
    assert (
        len(assert_same_verdicts(NetJudge(net, 1.0, 0.02), result))
        < before.to_pandas().insecure_outages[0]
    )


def test_soft_limits_change_nothing_where_none_gives_way(case118):
    firm, soft = (
        case118.solve(NOMINAL, secure="branches", soft=soft, **WIDE) for soft in (False, True)
    )
    assert soft.status[0] == "optimal" and soft.cost[0] == pytest.approx(firm.cost[0], rel=1e-5)


def test_load_is_shed_beforehand_where_nothing_else_survives():
    solver = small(TWO_LINES.format(25))
    firm = solver.solve(NOMINAL, secure="branches").to_pandas().iloc[0]
    assert (firm.status, firm.insecure_outages) == ("violated", 2) and firm.cost == pytest.approx(
        1000, rel=1e-4
    )
    soft = solver.solve(
        {"load_scale": [1.0, 2.0]}, secure="branches", shed_price=500, extras="prices"
    ).to_pandas()
    assert soft.secure.all() and (soft.status == "violated").all()
    np.testing.assert_allclose(soft[["shed_mw", "bus_2_lam_p"]], [[15, 500], [115, 500]], rtol=2e-3)


def test_the_least_redispatch_that_is_secure():
    row = {"gen_1_schedule_p_mw": 100, "gen_2_schedule_p_mw": 0} | NOMINAL
    table = small(TWO_LINES.format(100)).solve(row, secure="branches").to_pandas()
    assert table.secure[0] and table.redispatch_mw[0] == pytest.approx(80, abs=0.05)


@pytest.mark.parametrize("seed", range(8))
def test_any_grid_ends_with_an_answer_that_a_screen_confirms(seed):
    """With islands, pumps and DC lines."""
    solver = Solver.exact(compile_case(drawn_case(np.random.default_rng(seed)), "drawn", "power"))
    loads, options = {"load_scale": [0.9, 1.2], "rate_scale": [0.6, 0.8]}, {"soft": seed % 2 == 1}
    before, after = (solver.solve(loads, **{way: "all"}, **options) for way in ("screen", "secure"))
    answered = before.status != "unsolved"
    assert answered.any() and ((after.status != "unsolved") == answered).all()
    assert (
        (after.cost + after.penalty)[answered]
        >= (before.cost + before.penalty)[answered] * (1 - 1e-5)
    ).all()
    for own, plain in zip(after._table.verdicts.rows, before._table.verdicts.rows, strict=True):
        if own is not None:
            assert len(own.insecure) <= len(plain.insecure) and {*own.insecure} <= {*own.aside}


def test_the_summary_and_the_trace(cli, tmp_path):
    (loads := tmp_path / "loads.csv").write_text("load_scale\n1.0\n1.1\n")
    out, said = cli(
        "solve",
        CASE118,
        loads,
        "--secure",
        "branches",
        "--emergency-rating",
        1.5,
        "--emergency-voltage",
        0.04,
        "--trace",
        1,
        "--out",
        tmp_path / "out.csv",
    )
    costs = pd.read_csv(tmp_path / "out.csv").cost - Solver.exact(CASE118).solve(loads).cost
    assert f"cost of security: {costs.mean():,.0f}"[:-1] in said
    assert "outages that bind" in said and "outages that no dispatch survives" in said
    assert "with 8 of the outages" in out


def test_outage_rows_start_from_the_intact_optimum_and_cost_the_same(case118):
    warm = case118.solve(NOMINAL, outages="branches")
    cold = case118.solve(
        {"load_scale": [1.0] * 186, "outage": [f"branch_{k}" for k in range(1, 187)]}
    )
    np.testing.assert_allclose(warm.cost[1:], cold.cost, rtol=2e-6)
    solved = cold.status == "optimal"
    assert warm._table.found.steps[1:][solved].mean() < 0.7 * cold._table.found.steps[solved].mean()


JUDGED = {
    "pglib_opf_case14_ieee": (0.6, 1.0, 1.5, 0.04),
    "pglib_opf_case39_epri": (0.7, 1.0, 1.3, 0.03),
    "case9": (0.7, 1.2, 0.8, 0.0),
    "case30": (0.5, 0.9, 1.1, 0.0),
    "random": (0.5, 1.5, 1.0, 0.0),
}


@pytest.mark.parametrize("name", JUDGED)
@pytest.mark.parametrize("count", [3, pytest.param(100, marks=pytest.mark.slow)])
def test_runpp_confirms_every_row(name, count):
    low, high, rating, wider = JUDGED[name]
    if name.startswith("pglib"):
        source, judge = name, CaseJudge(name, rating, wider)
    else:
        source = random_net(1) if name == "random" else getattr(pandapower.networks, name)()
        judge = NetJudge(source, rating, wider)
    solver = Solver.exact(source)
    result = solver.solve(
        drawn_loads(solver, count, low, high),
        secure="branches",
        emergency_rating=judge.rating,
        emergency_voltage=wider,
    )
    rows = np.flatnonzero(result.status != "unsolved")
    secure = [not assert_same_verdicts(judge, result, row) for row in rows]
    assert secure == result.to_pandas().secure[rows].tolist() and any(secure)


def test_the_relaxation_rules_out_only_what_a_trial_does(monkeypatch):
    options = {"secure": "branches", "emergency_rating": 0.9, "emergency_voltage": 0.01}
    table, ruled_out, rules_out = {"load_scale": [1.0, 0.9]}, [], Relaxation.rules_out

    def noted(self, *arguments):
        ruled_out.append(rules_out(self, *arguments))
        return ruled_out[-1]

    verdicts = []
    for stand_in in (noted, lambda *_: False):
        monkeypatch.setattr(Relaxation, "rules_out", stand_in)
        result = Solver.exact("pglib_opf_case30_as").solve(table, **options)
        verdicts.append([row.aside for row in result._table.verdicts.rows])
    assert verdicts[0] == verdicts[1] and 0 < np.mean(ruled_out) < 1


def test_an_outage_is_kept_even_if_only_a_far_dearer_dispatch_survives_it():
    """Ipopt puts the edge at 132.86 MW more at bus 3. The violation falls slowly towards it."""
    solver = Solver.exact("pglib_opf_case24_ieee_rts")
    loads = draw(solver.grid, 6)[0] * solver.grid.base_mva * 0.7
    row = dict(zip(solver.columns, loads, strict=True)) | {"bus_3_extra_p_mw": [130, 132]}
    options = {"secure": ["branch_7"], "emergency_rating": 1.4, "emergency_voltage": 0.04}
    found = solver.solve(row, **options)
    assert found.to_pandas().secure.all() and (found.cost > 1.05 * solver.solve(row).cost).all()
