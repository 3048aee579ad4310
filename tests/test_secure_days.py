"""Secure horizons, and those with outages: against one Ipopt program, `runpp` and sums by hand."""

import numpy as np
import pandas as pd
import pytest

from opf_ray import Solver
from opf_ray.grid.changes import edits_of
from opf_ray.grid.horizons import Horizon
from opf_ray.joint import many_stores
from opf_ray.readers.matpower import compile_case

from edited_grids import small_case
from helpers import SIX_BUS
from nets import small_net
from outage_judge import NetJudge, assert_same_verdicts
from secure_days import load_scales, stores_in
from secure_rival import OneProgram, cost_of_day

TWO_LINES = (
    "1 3 0 0; 2 2 100 0 | 1 0 300 -99 99 1; 2 0 100 -99 99 1 | "
    "1 2 0 0.01 60 1; 1 2 0 0.01 60 1 | 10; 30"
)
BATTERY = {
    "bus": [2],
    "power_mw": 25,
    "energy_mwh": 50,
    "initial_mwh": 0,
    "discharge_efficiency": 0.9,
}


@pytest.fixture(scope="module")
def two_lines():
    return Solver.exact(compile_case(small_case(TWO_LINES), "small", "power"))


@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize("rolling", [{"horizon": 2}, {"horizon": 1, "lookahead": 1}])
def test_a_store_fills_what_security_leaves_of_the_lines(two_lines, rolling, soft):
    options = {"storage": BATTERY, "secure": "branches", "extras": "prices", "soft": soft}
    result = two_lines.solve({"load_scale": [0.4, 1]}, **options, **rolling)
    found = result.to_pandas()
    assert found.secure.all() and set(found.status) == {"optimal"}
    assert found.storage_1_p_mw.tolist() == pytest.approx([20, -18], abs=0.02)
    assert found.bus_2_lam_p.tolist() == pytest.approx([27, 30], rel=1e-3)
    if "lookahead" not in rolling:
        assert result.summary()["security_cost"] == pytest.approx(600 + 1260 - 1400, abs=0.5)


def test_what_a_ramp_cannot_secure_is_given_up_or_shed(two_lines):
    table = {"load_scale": [0.1, 1], "gen_2_ramp_mw_per_h": 10}
    firm, soft = (
        two_lines.solve(table, horizon=2, secure="branches", soft=soft).to_pandas()
        for soft in (False, True)
    )
    assert (firm.secure.tolist(), firm.status.tolist()) == ([True, False], ["optimal", "violated"])
    assert soft.secure.all() and soft.shed_mw.sum() + soft.spilled_mw.sum() == pytest.approx(
        20, abs=0.05
    )


@pytest.mark.parametrize("corrective", [None, 0.05])
def test_a_day_costs_what_one_program_with_every_step_and_outage_does(corrective):
    name, rating, scales = "pglib_opf_case24_ieee_rts", 1.0, [0.7, 1.0, 0.85]
    solver, table, hours = Solver.exact(name), {"load_scale": scales}, 24 / len(scales)
    buses = [solver.grid.names.buses[k] for k in (2, 7)]
    stores = {"bus": buses, "power_mw": 40, "energy_mwh": 400, "charge_efficiency": 0.9}
    day = {"horizon": len(scales), "step_hours": hours, "storage": stores, "ramp": 0.4 / hours}
    limits = {"emergency_rating": rating, "emergency_voltage": 0.02, "corrective": corrective}
    plain, ours = (
        solver.solve(table, **day),
        solver.solve(table, secure="branches", **day, **limits),
    )
    grid, loads = ours._table.grid, ours._table.scenarios.per_unit
    reference = int(np.isfinite(grid.buses.reference_angle).argmax())
    steps = [OneProgram(grid, rating, 0.02, reference, 2e-3, corrective or 0) for _ in scales]
    branches = np.arange(len(grid.branches.rate))
    kept = [
        np.setdiff1d(branches, [*row.unstudied, *row.insecure]) for row in ours._table.verdicts.rows
    ]
    horizon = Horizon.of(grid, loads, edits_of(grid, loads), hours, day["ramp"], None)
    theirs = cost_of_day(steps, kept, horizon, loads, plain._table.found.state)
    assert ours.cost.sum() == pytest.approx(theirs, rel=1e-4)
    assert ours.cost.sum() > plain.cost.sum()
    assert ours._table.linked.at_ramp.any()


@pytest.mark.parametrize("corrective", [0, 0.3])
def test_runpp_confirms_each_step(tmp_path, corrective):
    net = small_net(0)
    outages = ["gen_0", "ext_grid_0", *(f"line_{k}" for k in range(7))]
    options = {"horizon": 3, "ramp": 0.2, "storage": {"bus": [5], "power_mw": 10, "energy_mwh": 20}}
    options |= {"corrective": corrective, "actions": tmp_path / "a.csv", "shed_price": 1000}
    result = Solver.exact(net).solve({"load_scale": [0.7, 1.1, 0.9]}, secure=outages, **options)
    assert result.to_pandas().secure.all()
    for row in range(3):
        assert not assert_same_verdicts(NetJudge(net), result, row, pd.read_csv(tmp_path / "a.csv"))


def test_an_outage_lasts_throughout_its_horizon(tmp_path, cli):
    solver, table = Solver.exact(SIX_BUS), pd.DataFrame({"load_scale": [0.5, 0.55, 0.6, 0.55]})
    day, outages = {"horizon": 2, "lookahead": 1, "ramp": 0.05}, ["branch_3", "branch_5"]
    found = solver.solve(table, outages=outages, **day).to_pandas()
    for outage in ("", *outages):
        alone = solver.solve(table.assign(outage=outage), **day)
        assert found.cost[found.outage == outage].tolist() == pytest.approx(alone.cost, rel=1e-6)
    table.to_csv(tmp_path / "a.csv", index=False)
    pd.DataFrame({"outage": outages}).to_csv(tmp_path / "list.csv", index=False)
    flags = "--horizon=2", "--lookahead=1", "--ramp=0.05", "--outages", tmp_path / "list.csv"
    cli("solve", SIX_BUS, tmp_path / "a.csv", *flags, "--out", tmp_path / "b.csv")
    assert pd.read_csv(tmp_path / "b.csv").cost.tolist() == pytest.approx(found.cost.tolist())


def test_emergency_limits_hold_in_the_rows_with_an_outage(two_lines):
    table = {"rate_scale": [0.5], "min_vm_pu": 0.98, "max_vm_pu": 1.02}
    found = two_lines.solve(table, outages=["branch_1"], emergency_rating=1.5).to_pandas()
    assert found.gen_1_p_mw.tolist() == pytest.approx([60, 45], abs=0.02)
    table = {"load_scale": [0.6], "max_vm_pu": 1.02}
    found = Solver.exact(SIX_BUS).solve(table, outages=["branch_3"], emergency_voltage=0.01)
    assert found.to_pandas().filter(like="vm_pu").max(axis=1).tolist() == pytest.approx(
        [1.02, 1.03], abs=1e-4
    )


@pytest.mark.parametrize("soft", [False, True])
def test_many_stores_cost_the_same_by_buses_as_by_the_band(monkeypatch, soft):
    random, solver = np.random.default_rng(0), Solver.exact("case30")
    stores = {
        "bus": random.integers(1, 31, 40),
        "power_mw": 0.5,
        "energy_mwh": random.uniform(1, 2, 40),
    }
    stores["charge_efficiency"] = random.choice([0.9, 1], 40)
    table = {"load_scale": 0.8 + 0.15 * np.sin(np.arange(8))}
    options = {"horizon": 8, "ramp": 0.1, "storage": stores, "soft": soft}
    by_band = solver.solve(table, **options)
    monkeypatch.setattr(many_stores, "OVERHEAD", -np.inf)
    by_buses = solver.solve(table, **options)
    assert set(by_buses.status) == {"optimal"} and not by_buses._table.found.to_ipopt.any()
    assert by_buses.cost.sum() == pytest.approx(by_band.cost.sum(), rel=3e-6)
    assert not np.array_equal(by_buses.cost, by_band.cost)


def test_a_long_horizon_at_negative_prices_needs_no_ipopt():
    solver = Solver.exact("case30", costs={"generator": ["gen_1", "gen_2"], "c1": [-5, -3]})
    table, stores = {"load_scale": load_scales(192) - 0.1}, stores_in(solver, 3, 0.1)
    whole = solver.solve(table, horizon=192, storage=stores, extras="prices")
    assert set(whole.status) == {"optimal"} and not whole._table.found.to_ipopt.any()
    assert (whole.to_pandas().bus_1_lam_p < 0).mean() > 0.5
    rolling = solver.solve(table, horizon=24, lookahead=24, storage=stores)
    assert whole.cost.sum() == pytest.approx(rolling.cost.sum(), rel=1e-3)
