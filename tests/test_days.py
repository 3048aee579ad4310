"""Horizons: against one Ipopt program, a published cost and sums by hand."""

from dataclasses import replace

import batteries
import numba
import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from opf_ray import InputError, Solver, load_grid
from opf_ray.exact.horizon_links import HorizonLinks
from opf_ray.exact.settings import settings
from opf_ray.grid.changes import edits_of
from opf_ray.grid.horizons import Horizon
from opf_ray.kernels import band
from opf_ray.labeling.horizon_program import HorizonProgram
from opf_ray.readers.matpower import compile_case

from edited_grids import drawn_case, drawn_case_row, drawn_net, drawn_net_row
from helpers import SIX_BUS, six_bus_case
from nets import assert_runpp_reproduces

BATTERY = {"bus": [20], "power_mw": 20, "energy_mwh": 30}


def stores_of(grid, random, count=3):
    power = grid.total_load(grid.nominal) * grid.base_mva * random.uniform(0.02, 0.05, count)
    return {
        "bus": random.choice([b for b in grid.names.buses if b.startswith("bus")], count),
        "power_mw": power,
        "energy_mwh": power * random.uniform(1, 3, count),
        "initial_mwh": power * random.uniform(0, 1, count),
        "charge_efficiency": [1.0, *random.uniform(0.9, 1, count - 1)],
        "discharge_efficiency": [1.0, *random.uniform(0.9, 1, count - 1)],
    }


def wave(steps, random):
    return 0.85 + 0.12 * np.sin(np.arange(steps) / 2) + random.uniform(-0.01, 0.01, steps)


def ipopt_total(result, hours, ramp):
    grid, loads = result._table.grid, result._table.scenarios.per_unit
    edits = edits_of(grid, loads)
    horizon = Horizon.of(grid, loads, edits, hours, ramp, None)
    return HorizonProgram(grid, loads, edits, horizon).solve().total


def assert_stores_add_up(table, stores, hours):
    for k, store in enumerate(pd.DataFrame(stores).itertuples(), 1):
        power, energy = table[f"storage_{k}_p_mw"], table[f"storage_{k}_energy_mwh"]
        gained = np.where(
            power > 0, power * store.charge_efficiency, power / store.discharge_efficiency
        )
        assert energy.to_numpy() == pytest.approx(
            store.initial_mwh + hours * gained.cumsum(), abs=1e-3
        )
        assert energy.between(0, store.energy_mwh + 1e-9).all()
        assert energy.iloc[-1] >= store.initial_mwh - 1e-3


def market(cheap=10.0, cheap_mw=100.0, **store):
    """One bus with 100 MW of load, a cheap unit and one at 50."""
    net = pp.create_empty_network(sn_mva=100)
    pp.create_bus(net, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_load(net, 0, 100)
    limits = {"min_p_mw": 0, "min_q_mvar": -50, "max_q_mvar": 50, "controllable": True}
    pp.create_ext_grid(net, 0, max_p_mw=500, **limits)
    pp.create_sgen(net, 0, 0, max_p_mw=cheap_mw, **limits)
    pp.create_poly_cost(net, 0, "ext_grid", 50)
    pp.create_poly_cost(net, 0, "sgen", cheap)
    if store:
        limits |= {"min_p_mw": -20, "max_p_mw": 20, "min_q_mvar": 0, "max_q_mvar": 0}
        pp.create_storage(net, 0, 0, **store, **limits)
    return net


@pytest.mark.parametrize(
    "name", ["case14", "case30", "pglib_opf_case39_epri", "pglib_opf_case57_ieee", "case118"]
)
def test_the_total_cost_is_that_of_one_ipopt_program(name):
    random, solver = np.random.default_rng(1), Solver.exact(name)
    stores = stores_of(solver.grid, random)
    result = solver.solve({"load_scale": wave(10, random)}, horizon=10, ramp=0.1, storage=stores)
    assert result.counts["optimal"] == 10 and not result._table.found.to_ipopt.any()
    assert result.cost.sum() == pytest.approx(ipopt_total(result, 1, 0.1), rel=1e-5)
    assert_stores_add_up(result.to_pandas(), stores, 1)


def test_a_feeder_in_quarter_hours_costs_what_ipopt_finds():
    net, random = pp.networks.case33bw(), np.random.default_rng(2)
    net.poly_cost["cp2_eur_per_mw2"] = 5.0
    pp.create_storage(
        net, 17, 0, 0.4, soc_percent=25, controllable=True,
        min_p_mw=-0.3, max_p_mw=0.3, min_q_mvar=-0.1, max_q_mvar=0.1,
    )  # fmt: skip
    times = pd.date_range("2026-06-01", periods=16, freq="15min")
    table = pd.DataFrame({"load_scale": wave(16, random)}, times)
    stores = stores_of(load_grid(net), random)
    result = Solver.exact(net).solve(table, horizon=16, ramp=0.1, storage=stores)
    assert result.cost.sum() == pytest.approx(ipopt_total(result, 0.25, 0.1), rel=1e-5)
    answers = result.to_pandas()
    assert_stores_add_up(answers, stores, 0.25)
    held = 0.1 + 0.25 * answers.storage_0_p_mw.cumsum()
    assert answers.storage_0_energy_mwh.to_numpy() == pytest.approx(held, abs=1e-5)
    assert_runpp_reproduces(net, result, 5)


def test_the_cost_that_examodelspower_publishes():
    table = {"load_scale": [1, 0.9, 0.8, 0.95, 1]}
    result = Solver.exact("pglib_opf_case3_lmbd").solve(table, horizon=5, ramp=0.1)
    assert result.cost.sum() == pytest.approx(25384.366, rel=1e-6)


def test_arbitrage_over_two_steps_by_hand():
    """Half an hour at 20 MW stores 9 MWh, of which 7.2 come back: 14.4 MW."""
    store = {"bus": [0], "power_mw": 20, "energy_mwh": 50, "initial_mwh": 0}
    store |= {"charge_efficiency": 0.9, "discharge_efficiency": 0.8}
    table = (
        Solver.exact(market())
        .solve(
            {"load_scale": [0.5, 1.5]}, horizon=2, step_hours=0.5, storage=store, extras="limits"
        )
        .to_pandas()
    )
    assert list(table.storage_1_p_mw) == pytest.approx([20, -14.4], abs=1e-3)
    assert list(table.storage_1_energy_mwh) == pytest.approx([9, 0], abs=1e-3)
    assert list(table.cost) == pytest.approx([700, 1000 + 35.6 * 50], rel=1e-5)
    assert "storage_1 empty" in table.limits[1]


@pytest.mark.parametrize("hours", [1, 0.25])
def test_prices_match_finite_differences(hours):
    solver, random = Solver.exact("case30"), np.random.default_rng(3)
    plan = {"horizon": 6, "ramp": 0.05 / hours, "step_hours": hours}
    plan["storage"] = stores_of(solver.grid, random)
    loads = solver.grid.nominal * solver.grid.base_mva * wave(6, random)[:, None]
    table = solver.solve(loads, extras="prices", **plan).to_pandas()
    for step, load in ((0, 2), (3, 7), (5, 11)):
        change = np.zeros_like(loads)
        change[step, 2 * load] = 0.05
        up, down = (solver.solve(loads + sign * change, **plan).cost.sum() for sign in (1, -1))
        bus = solver.grid.names.buses[solver.grid.loads.bus[load]]
        assert table[f"{bus}_lam_p"][step] == pytest.approx((up - down) / 0.1, rel=3e-3)


def test_no_store_burns_power_at_negative_prices():
    store = {"bus": [0], "power_mw": 20, "energy_mwh": 10, "initial_mwh": 5}
    store |= {"charge_efficiency": 0.8, "discharge_efficiency": 0.8}
    result = Solver.exact(market(-30, 500)).solve({"load_scale": [1] * 4}, horizon=4, storage=store)
    assert result.counts["optimal"] == 4
    assert_stores_add_up(result.to_pandas(), store, 1)
    assert result.cost.sum() < -30 * (400 + 5 / 0.8) + 0.1


def test_lookahead_carries_energy_and_ramps_from_one_horizon_to_the_next():
    solver, table = (
        Solver.exact(market(max_e_mwh=40, soc_percent=0)),
        {"load_scale": [0.5, 0.5, 1.5, 1.5, 1.5]},
    )
    apart, seeing = (solver.solve(table, horizon=2, lookahead=k).to_pandas() for k in (None, 2))
    assert list(seeing.storage_0_energy_mwh[:2]) == pytest.approx([20, 40], abs=1e-3)
    assert apart.cost.sum() == pytest.approx(1000 + 3 * 3500, rel=1e-5)
    ramped = (
        Solver.exact(market())
        .solve({"load_scale": [0.5, 0.5, 1, 1]}, horizon=2, lookahead=0, ramp=0.2)
        .to_pandas()
    )
    assert list(ramped.sgen_0_p_mw) == pytest.approx([50, 50, 70, 90], abs=0.02)


@pytest.mark.parametrize("seed", range(8))
def test_with_the_whole_series_in_view_rolling_horizons_cost_what_one_does(seed):
    random, grid = np.random.default_rng(seed), load_grid(["case14", "case30"][seed % 2])
    steps, horizon = int(random.integers(9, 20)), int(random.integers(1, 7))
    table, solver = {"load_scale": wave(steps, random)}, Solver.exact(grid)
    options = {"storage": stores_of(grid, random), "ramp": [None, 0.3][seed // 2 % 2]}
    options |= {"soft": seed >= 4, "step_hours": random.choice([0.25, 1])}
    whole = solver.solve(table, horizon=steps, **options)
    rolling = solver.solve(table, horizon=horizon, lookahead=steps, **options)
    assert set(rolling.status) == {"optimal"}
    assert rolling.cost.sum() == pytest.approx(whole.cost.sum(), rel=1e-6)
    assert_stores_add_up(rolling.to_pandas(), options["storage"], options["step_hours"])


def test_a_view_that_ends_on_a_peak_may_use_the_store():
    net = market(max_e_mwh=40, soc_percent=50)
    net.ext_grid.max_p_mw = 0
    found = Solver.exact(net).solve({"load_scale": [1, 1.1, 0.5, 0.5]}, horizon=1, lookahead=1)
    assert set(found.status) == {"optimal"}
    assert found.to_pandas().storage_0_energy_mwh.iloc[-1] == pytest.approx(20, abs=1e-3)


def test_a_store_that_is_cut_off_forms_no_grid():
    table = {"load_scale": 0.5, "outage": ["", "branch_3+branch_4+branch_5"]}
    found = Solver.exact(SIX_BUS).solve(
        table, horizon=2, storage=BATTERY | {"bus": [40]}, extras="limits"
    )
    assert "a store forms no grid" in found.to_pandas().limits[1]


def test_the_ramps_of_a_file_are_noted(caplog):
    case = six_bus_case()
    case["gen"] = np.pad(case["gen"], ((0, 0), (0, 21 - case["gen"].shape[1])))
    case["gen"][0, 18] = 40
    Solver.exact(compile_case(case, "ramped", "power")).solve({"load_scale": [1, 1]}, horizon=2)
    assert "gen_1: the ramps in the grid's file apply" in caplog.text


@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize(
    "options", [{"horizon": 3, "storage": BATTERY}, {"secure": ["branch_3"], "emergency_rating": 2}]
)
def test_an_optimum_keeps_a_fine_tolerance(options, soft):
    table = {"load_scale": [0.6, 0.7, 0.8]}
    found = Solver.exact(SIX_BUS).solve(table, tolerance=1e-9, soft=soft, **options)
    assert set(found.status) == {"optimal"}
    assert found.to_pandas().max_violation_pu.max() <= 1e-9


def test_a_unit_that_is_switched_is_not_bound_by_its_ramp():
    table = {
        "sgen_0_in_service": [0, 1, 1, 1, 0],
        "sgen_0_ramp_mw_per_h": 10,
        "load_scale": [1, 1, 0.6, 1, 1],
    }
    answers = Solver.exact(market()).solve(table, horizon=5, extras="limits").to_pandas()
    assert list(answers.sgen_0_p_mw) == pytest.approx([0, 70, 60, 70, 0], abs=1e-3)
    assert "sgen_0 at its ramp" in answers.limits[2]


def test_a_horizon_without_a_solution_names_its_cause_and_spoils_no_other():
    scales = [0.8, 0.82, 0.84, 0.6, 0.6, 1.0, 0.8, 5.0, 0.8, 0.9]
    solver = Solver.exact("case30")
    table = solver.solve({"load_scale": scales}, horizon=3, ramp=0.05, extras="limits").to_pandas()
    assert list(table.status) == ["optimal"] * 3 + ["unsolved"] * 6 + ["optimal"]
    assert "ramp into step 3" in table.limits[3] and "step 2" in table.limits[6]
    assert table.limits[7].startswith("generation is short")
    assert table.cost[9] == pytest.approx(solver.solve({"load_scale": 0.9}).cost[0], rel=1e-6)
    soft = solver.solve({"load_scale": scales}, horizon=3, ramp=0.05, soft=True)
    assert not soft.counts["unsolved"] and soft.shed_mw[7] > 500 and not soft.penalty[:3].any()
    assert soft.cost[:3] == pytest.approx(table.cost[:3], rel=1e-4)


@pytest.mark.parametrize("name", ["case57", "pglib_opf_case39_epri"])
def test_ramps_that_are_far_too_slow_are_named(name):
    table = {"load_scale": wave(24, np.random.default_rng(0))}
    result = Solver.exact(name).solve(table, horizon=24, ramp=0.004, extras="limits")
    assert "passes its ramp into step" in result.to_pandas().limits[0]


def test_a_store_that_runs_empty_is_named():
    table = {"load_scale": [6.1, 6.1, 6.1]}
    result = Solver.exact(market(max_e_mwh=20)).solve(table, horizon=3, extras="limits")
    assert "storage_0 falls short of energy in step 3" in result.to_pandas().limits[0]


def test_answers_depend_neither_on_threads_nor_on_other_horizons():
    random = np.random.default_rng(4)
    scales, plan = wave(45, random), {"horizon": 10, "ramp": 0.1}
    plan["storage"], scales[12] = stores_of(load_grid("case30"), random), 9
    one, two = (Solver.exact("case30", threads=n) for n in (1, 2))
    whole = one.solve({"load_scale": scales}, **plan).to_arrow()
    assert whole.equals(two.solve({"load_scale": scales}, **plan).to_arrow())
    assert whole[20:30].equals(two.solve({"load_scale": scales[20:30]}, **plan).to_arrow())


@pytest.mark.parametrize("soft", [False, True])
def test_every_kind_of_column_works_in_a_horizon(soft):
    table = {
        "load_scale": [0.8, 0.85, 0.9, 0.85],
        "outage": ["", "branch_3", "gen_4", ""],
        "gen_2_cost_scale": [1, 2, 1, 0.5],
        "gen_3_schedule_p_mw": [20, 25, 30, 20],
        "gen_1_max_p_mw": [80, 40, 80, 80],
        "rate_scale": 1.2,
        "storage_1_in_service": [1, 1, 0, 1],
    }
    result = Solver.exact("case30").solve(
        table, horizon=4, ramp=0.15, storage=BATTERY, soft=soft, extras="flows,prices,limits,origin"
    )
    assert result.cost.sum() == pytest.approx(ipopt_total(result, 1, 0.15), rel=1e-5)
    assert result.to_pandas().storage_1_p_mw[2] == 0


@pytest.mark.parametrize("seed", range(20))
def test_drawn_grids_and_columns_cost_what_ipopt_finds(seed):
    """The drawn row, with its outages and islands, comes between two that have none."""
    random = np.random.default_rng(seed)
    if seed % 2:
        row = drawn_net_row(source := drawn_net(random), random)[0]
    else:
        row = drawn_case_row(case := drawn_case(random), random)[0]
        source = compile_case(case, "drawn", "power")
    solver = Solver.exact(source)
    table = pd.DataFrame([row] * 4).assign(load_scale=[0.7, 0.8, 0.9, 0.75])
    table.loc[[0, 3], table.columns.str.endswith("_in_service")] = 1
    table.loc[[0, 3], table.columns == "outage"] = ""
    plan = {"horizon": 4, "ramp": 0.2, "storage": stores_of(solver.grid, random)}
    result, soft = (solver.solve(table, soft=own, extras="limits", **plan) for own in (False, True))
    assert not soft.counts["unsolved"]
    if result.counts["unsolved"]:
        assert soft.counts["violated"] and "no solver" not in result.to_pandas().limits[1]
    else:
        assert result.cost.sum() == pytest.approx(ipopt_total(result, 1, 0.2), rel=1e-5)


@pytest.mark.parametrize("soft", [False, True])
def test_a_horizon_that_does_not_settle_goes_to_ipopt(monkeypatch, soft):
    solver, table = Solver.exact("case14"), {"load_scale": [0.7, 1.0, 0.8]}
    plan = {"horizon": 3, "ramp": 0.1, "soft": soft, "extras": "prices"}
    plan["storage"] = stores_of(solver.grid, np.random.default_rng(0))
    expected = solver.solve(table, **plan).to_pandas()
    for name in ("FIRST", "SOFT", "CAREFUL"):
        monkeypatch.setattr(f"opf_ray.pipeline.horizon.{name}", settings(max_steps=1))
    result = solver.solve(table, **plan)
    assert result._table.found.to_ipopt.all() and result.counts["optimal"] == 3
    assert result.cost.sum() == pytest.approx(expected.cost.sum(), rel=1e-5)
    assert list(result.to_pandas().bus_9_lam_p) == pytest.approx(
        list(expected.bus_9_lam_p), rel=1e-3
    )


@pytest.mark.parametrize(
    "links", [{"ramp": 0.01}, {"storage": BATTERY | {"bus": [0], "energy_mwh": 2}}]
)
def test_the_check_refuses_an_answer_that_breaks_a_link(monkeypatch, links):
    solver, table = Solver.exact(market()), {"load_scale": [0.97, 1.02, 1.05]}
    assert solver.solve(table, horizon=3, **links).counts["optimal"] == 3
    posed = HorizonLinks.of

    def too_wide(self, horizon, give=1.0):
        right = posed(self, horizon, give)
        return replace(right, lower=right.lower * 9, upper=right.upper * 9)

    monkeypatch.setattr(HorizonLinks, "of", too_wide)
    assert solver.solve(table, horizon=3, **links).counts["unsolved"] == 3


@pytest.mark.parametrize("count", [1, 8, 45])
def test_the_band_solves_as_numpy_does(count):
    random = np.random.default_rng(count)
    last = np.minimum(np.arange(count) + random.integers(0, 20, count), count - 1)
    upper = np.triu(random.normal(size=(count, count))) * (np.arange(count) <= last[:, None])
    matrix = upper + upper.T + np.diag(random.choice([-30, 30], count))
    stored, right = band.make_band(last), random.normal(size=count)
    stored.last[:count], expected = last, np.linalg.solve(matrix, right)

    @numba.njit(_nrt=False)
    def solve(stored, matrix, right):
        band.lay_out(stored, len(right), 0.0)
        for a in range(len(right)):
            for b in range(a, min(stored.last[a] + 1, len(right))):
                stored.values[stored.offset[a] + b] = matrix[a, b]
        band.factor(stored, len(right), 1e-9)
        band.solve(stored, len(right), right)

    solve(stored, matrix, right)
    np.testing.assert_allclose(right, expected, atol=1e-12)


def test_without_links_a_horizon_is_its_rows():
    solver, table = Solver.exact("case14"), {"load_scale": [0.8, 1.0, 1.1]}
    assert solver.solve(table, horizon=2).cost == pytest.approx(solver.solve(table).cost, rel=1e-6)


@pytest.mark.parametrize("soft", [False, True])
def test_a_trained_solver_reaches_the_same_optimum(solver, soft):
    table, plan = (
        {"load_scale": [0.85, 0.9, 1.0, 0.95]},
        {"horizon": 4, "ramp": 0.1, "storage": BATTERY, "soft": soft},
    )
    exact = Solver.exact(SIX_BUS).solve(table, **plan)
    assert solver.solve(table, **plan).cost.sum() == pytest.approx(exact.cost.sum(), rel=1e-5)


def test_a_matpower_store_is_tracked(tmp_path):
    # Its bus, P, Q, energy, size, two ratings, two efficiencies, thermal rating, Q limits, ...
    block = "mpc.storage = [\n20 0 0 10 30 20 20 0.9 0.8 100 0 0 0 0 0 0 1;\n];\n"
    (grid := tmp_path / "stored.m").write_text(SIX_BUS.read_text() + block)
    table = {"load_scale": [0.6, 0.6, 1.0, 1.0]}
    store = BATTERY | {"initial_mwh": 10, "charge_efficiency": 0.9, "discharge_efficiency": 0.8}
    ours = Solver.exact(grid).solve(table, horizon=4)
    assert_stores_add_up(ours.to_pandas(), store, 1)
    theirs = Solver.exact(SIX_BUS).solve(table, horizon=4, storage=store)
    assert ours.cost.sum() == pytest.approx(theirs.cost.sum(), rel=1e-5)


def test_a_store_without_a_horizon_gets_a_warning(caplog):
    Solver.exact(market(max_e_mwh=20)).solve({"load_scale": 1, "sgen_0_ramp_mw_per_h": 5})
    assert "energy is not tracked" in caplog.text and "a ramp needs --horizon" in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ramp": 0.1}, "--ramp needs --horizon"),
        ({"storage": BATTERY}, "--storage needs --horizon"),
        ({"horizon": 0}, "whole number"),
        ({"horizon": 2.5}, "whole number"),
        ({"horizon": 2, "lookahead": -1}, "whole number"),
        ({"horizon": 2, "ramp": np.nan}, "--ramp is a share"),
        ({"horizon": 2, "step_hours": 0}, "positive"),
        ({"soft": True, "step_hours": -2}, "positive"),
        ({"horizon": 2, "repair": False}, "rules out"),
        ({"horizon": 2, "series": "year"}, "no column 'year'"),
    ],
)
def test_options_that_make_no_sense_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        Solver.exact(SIX_BUS).solve({"load_scale": [1, 1]}, **options)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("98,10,20,,", "row 3: the grid has no bus '98'"),
        ("40,10,20,,95", "row 3: an efficiency must be"),
        ("40,10,20,,0", "row 3: an efficiency must be"),
        ("40,10,20,21,", "row 3: its initial energy is above its size"),
        ("40,-10,20,,", "row 3: power_mw cannot be negative"),
        ("40,10,-20,,", "row 3: its energy"),
        ("40,10,,,", "row 3, column energy_mwh"),
    ],
)
def test_a_faulty_store_is_refused_with_its_row(tmp_path, cells, message):
    path = tmp_path / "stores.csv"
    path.write_text(f"bus,power_mw,energy_mwh,initial_mwh,charge_efficiency\n57,1,2,,\n{cells}\n")
    with pytest.raises(InputError, match=message):
        Solver.exact(SIX_BUS).solve({"load_scale": [1, 1]}, horizon=2, storage=path)


@pytest.mark.parametrize("total", ["Total,,30,50", "Summe,,30,50"])
def test_a_total_under_the_stores_is_no_store(tmp_path, total):
    text = f"name,bus,power_mw,energy_mwh\nA,20,10,20\nB,40,20,30\n{total}\n"
    (stores := tmp_path / "stores.csv").write_text(text)
    found = Solver.exact(SIX_BUS).solve({"load_scale": [1, 1]}, horizon=2, storage=stores)
    assert found.to_pandas().filter(like="energy_mwh").shape[1] == 2


def test_a_misspelt_column_of_the_stores_is_refused():
    with pytest.raises(InputError, match="column efficiency is not known"):
        Solver.exact(SIX_BUS).solve(
            {"load_scale": 1}, horizon=2, storage=BATTERY | {"efficiency": 0.9}
        )


def test_the_year_with_batteries_at_small_size():
    results = batteries.study(batteries.hourly_table()[:60])
    assert not any(result.counts["unsolved"] for result in results.values())
    assert batteries.totals(results).saved[["cost", "penalty"]].sum() > 0
