"""`check` and `start=`: against `runpp`, NumPy's equations and `solve`."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from opf_ray import InputError, Solver
from opf_ray.grid.equations import excess

from helpers import SIX_BUS
from nets import small_net

HOURS = pd.DataFrame({"load_scale": [0.6, 0.8, 1.0]})


def with_dispatch(solver, table, **options):
    return table.join(
        solver.solve(table, **options).to_pandas().drop(columns=table, errors="ignore")
    )


def set_points(frame):
    return frame.drop(columns=frame.filter(regex="va_degree|^gen.*q_mvar"))


@pytest.fixture(scope="module")
def exact():
    return Solver.exact("case30")


@pytest.fixture(scope="module")
def optima(exact):
    return with_dispatch(exact, HOURS, extras="prices,flows")


@pytest.mark.parametrize("seed", range(4))
def test_the_power_flow_is_that_of_runpp(seed):
    net, random = small_net(seed), np.random.default_rng(seed)
    solver = Solver.exact(net)
    table = set_points(with_dispatch(solver, HOURS.assign(line_2_in_service=[1, 0, 1]), soft=True))
    table = table.drop(columns=["shed_mw", "spilled_mw", "penalty"])
    table["gen_0_p_mw"] *= random.uniform(0.5, 1.5, 3)
    table[f"bus_{net.gen.bus[0]}_vm_pu"] += random.uniform(-0.02, 0.02, 3)
    result = solver.check(table, extras="flows")
    assert "unsolved" not in result.status
    for row, ours in result.to_pandas().iterrows():
        theirs = copy.deepcopy(net)
        result.write_to(theirs, row)
        assert theirs.gen.p_mw[0] * theirs.gen.scaling[0] == pytest.approx(table.gen_0_p_mw[row])
        assert theirs.gen.vm_pu[0] == pytest.approx(table[f"bus_{net.gen.bus[0]}_vm_pu"][row])
        pp.runpp(theirs, numba=False, init="dc")
        for name in ("vm_pu", "va_degree"):
            live = theirs.res_bus[name].dropna()
            assert [ours[f"bus_{k}_{name}"] for k in live.index] == pytest.approx(
                list(live), abs=1e-6
            )
        assert ours.ext_grid_0_p_mw == pytest.approx(theirs.res_ext_grid.p_mw[0], abs=1e-5)
        assert ours.gen_0_q_mvar == pytest.approx(theirs.res_gen.q_mvar[0], abs=1e-5)


@pytest.mark.parametrize("grid", [SIX_BUS, "case118", "pglib_opf_case24_ieee_rts", "net"])
def test_what_solve_wrote_passes_whole_and_from_its_set_points(grid):
    solver = Solver.exact(small_net(0) if grid == "net" else grid)
    solved = with_dispatch(solver, HOURS.iloc[1:])
    for table in (solved, set_points(solved)):
        found = solver.check(table).to_pandas()
        assert found.status.tolist() == ["feasible"] * 2
        compared = found.filter(regex="cost|vm_pu|va_degree|_p_mw")
        np.testing.assert_allclose(compared, solved[compared.columns], atol=2e-3, rtol=1e-6)


def test_a_whole_state_is_judged_as_numpy_does_and_not_moved(exact, optima):
    table, random = optima.copy(), np.random.default_rng(0)
    moved = list(table.filter(regex=r"^(gen|bus)_\d+_(p_mw|q_mvar|vm_pu|va_degree)"))
    table[moved] *= random.normal(1, 0.03, (3, len(moved)))
    result = exact.check(table, extras="limits,origin")
    found, answered = result.to_pandas(), result._table
    np.testing.assert_allclose(found[moved], table[moved], rtol=1e-14)
    passed = excess(exact.grid, answered.scenarios.per_unit, answered.found.state).clip(0)
    assert result.max_violation_pu == pytest.approx(passed.max(1))
    assert result.violation_mw == pytest.approx(100 * passed.sum(1))
    assert (
        set(found.status) == {"violated"} and set(found.origin) == {"given"} and found.limits.all()
    )


def test_a_row_without_a_solution_spoils_no_other(exact, optima):
    table = set_points(pd.concat([optima, optima], ignore_index=True))
    table.loc[1, "load_scale"], table.loc[3, "gen_2_p_mw"] = 30, np.nan
    table.loc[4, "bus_2_vm_pu"] = -1
    found = exact.check(table, extras="limits").to_pandas()
    assert found.status.tolist() == ["feasible", "unsolved"] * 2 + ["unsolved", "feasible"]
    assert "no solution" in found.limits[1] and "empty cell" in found.limits[3]


def test_outages_that_split_the_grid_or_take_the_slack():
    solver = Solver.exact("pglib_opf_case24_ieee_rts")
    outages = ["", "branch_11", "gen_12+gen_13+gen_14", "branch_3+gen_1", "bus_24"]
    solved = with_dispatch(solver, pd.DataFrame({"load_scale": 0.6, "outage": outages}))
    assert set(solved.status) == {"optimal"}
    found = solver.check(set_points(solved)).to_pandas()
    assert set(found.status) == {"feasible"}
    compared = list(found.filter(regex="vm_pu|va_degree|_p_mw"))
    np.testing.assert_allclose(found[compared], solved[compared], atol=5e-3)


def test_the_screen_is_that_of_solve(exact, optima, tmp_path):
    options = {"screen": "all", "emergency_rating": 1.1, "violations": tmp_path / "v.csv"}
    theirs = exact.solve(HOURS, **options).to_pandas()
    listed = pd.read_csv(tmp_path / "v.csv")
    ours = exact.check(set_points(optima), **options).to_pandas()
    assert ours.insecure_outages.tolist() == theirs.insecure_outages.tolist()
    assert len(pd.read_csv(tmp_path / "v.csv")) == len(listed) > 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t[["load_scale"]], "holds no dispatch"),
        (lambda t: t.drop(columns="gen_3_p_mw"), "lacks gen_3_p_mw"),
        (lambda t: t.drop(columns="bus_2_vm_pu"), "lacks gen_2_q_mvar"),
        (lambda t: t.drop(columns="bus_1_vm_pu"), "lacks bus_1_vm_pu"),
        (lambda t: t.assign(gen_9_p_mw=1), "gen_9_p_mw names nothing"),
        (lambda t: t.assign(bus_99_vm_pu=1), "bus_99_vm_pu names nothing"),
        (lambda t: t.assign(gen_2_p_mw="high"), "'high' is not a finite number"),
        (lambda t: t.to_numpy(), "names of its columns"),
    ],
)
def test_what_is_no_dispatch_is_refused(exact, optima, change, message):
    with pytest.raises(InputError, match=message):
        exact.check(change(set_points(optima)))


def test_what_is_not_used_or_not_there_is_noted(exact, optima, caplog):
    assert list(exact.check(optima.drop(columns="load_scale")).status)[1:] == [
        "violated",
        "feasible",
    ]
    assert "nominal load" in caplog.text
    exact.check(optima.drop(columns="bus_7_va_degree"))
    assert "NOT USED: column bus_" in caplog.text
    with pytest.raises(InputError, match="no prices"):
        exact.check(optima, extras="prices")


def test_the_command(optima, tmp_path, cli):
    table = set_points(optima).assign(hour=["a", "b", "c"])
    table.loc[2, "gen_2_p_mw"] = 95
    table.to_csv(tmp_path / "a.csv", index=False)
    outputs = "--out", tmp_path / "b.csv", "--report", tmp_path / "b.html"
    said = cli("check", "case30", tmp_path / "a.csv", *outputs, "--screen=branches")[1]
    found = pd.read_csv(tmp_path / "b.csv")
    assert (found.hour.tolist(), found.status[2]) == (["a", "b", "c"], "violated")
    assert "2 feasible" in said and "gen_2" in said and (tmp_path / "b.html").stat().st_size
    assert "1 violated" in cli("check", "case30", tmp_path / "a.csv")[1]


@pytest.mark.parametrize("priced", [False, True])
def test_a_start_is_repaired_in_fewer_steps(priced):
    solver, table = Solver.exact("case118"), pd.DataFrame({"load_scale": np.linspace(0.7, 1.3, 8)})
    best = solver.solve(table, extras="prices")
    start = best.to_pandas() if priced else set_points(best.to_pandas().filter(regex="^(?!.*lam)"))
    start["gen_5_p_mw"] *= 1.01
    repaired = solver.solve(table, start=start)
    assert repaired.repaired.all() and set(repaired.status) == {"feasible"}
    assert repaired.cost == pytest.approx(best.cost, rel=3e-6)
    assert repaired._table.found.steps.sum() < best._table.found.steps.sum()


@pytest.mark.parametrize(
    "options",
    [
        {"extras": "prices,origin"},
        {"soft": True},
        {"outages": ["branch_4"]},
        {"horizon": 3, "ramp": 0.5, "storage": {"bus": [20], "power_mw": 9, "energy_mwh": 9}},
        {"secure": ["branch_3"]},
        {"screen": "branches", "fallback": False},
    ],
)
def test_any_start_leads_to_the_optimum(solver, options):
    table, exact = {"load_scale": [0.6, 0.7, 0.8]}, Solver.exact(SIX_BUS)
    start = set_points(exact.solve(table).to_pandas()[::-1].reset_index(drop=True))
    start.loc[1, "gen_2_p_mw"] = np.nan
    best = exact.solve(table, **options).cost
    for each in (exact, solver):
        assert each.solve(table, start=start, **options).cost == pytest.approx(best, rel=1e-5)


def test_without_the_repair_a_start_that_passes_is_kept(exact, optima):
    start = optima.copy()
    start.loc[0, "gen_2_p_mw"] += 5
    found = exact.solve(HOURS, start=start, repair=False, extras="origin").to_pandas()
    assert found.origin.tolist() == ["exact", "given", "given"]
    assert exact.solve(HOURS, start=start, repair=False, fallback=False).status[0] == "violated"
    with pytest.raises(InputError, match="start has 2 rows, and the table 3"):
        exact.solve(HOURS, start=start[1:])
