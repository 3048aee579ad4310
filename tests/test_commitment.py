"""Schedules are judged from the output alone, and beside every other schedule."""

import itertools
import signal
import time

import numpy as np
import pandas as pd
import production_cost as rts
import pytest
import scipy.io

from opf_ray import InputError, Solver

from helpers import SIX_BUS, start

HOURS = np.array([0.35, 0.9, 1.25, 0.5, 0.4, 1.1])


def three_units(most_q=(90, 60, 60), reactance=0.06, quadratic=0.02, load_q=20):
    """A cheap unit at bus 1, and two dearer ones at the load."""
    bus = [[1, 3, 0, 0], [2, 2, 120, load_q], [3, 2, 20, 5]]
    sizes = zip((1, 2, 3), most_q, (120, 70, 40), (30, 20, 10), strict=True)
    lines = (1, 2, reactance), (2, 3, 0.02)
    costs = (300, 20, 100), (200, 30, 250), (40, 45, 60)
    return {
        "baseMVA": 100,
        "bus": np.array([[*row, 0, 0, 1, 1, 0, 110, 1, 1.05, 0.95] for row in bus], float),
        "gen": np.array([[b, 0, 0, q, -q, 1, 100, 1, most, least] for b, q, most, least in sizes]),
        "branch": np.array([[a, b, x / 5, x, 0, 200, 0, 0, 0, 0, 1, -60, 60] for a, b, x in lines]),
        "gencost": np.array([[2, begin, 7, 3, quadratic, c1, c0] for begin, c1, c0 in costs]),
    }


def total(found):
    return found.cost.sum() + found.start_cost.sum() + np.sum(found.get("penalty", 0))


def keeps_least_times(running, up, down, initial=np.nan, hours=1.0):
    runs = [[on, hours * len(list(steps))] for on, steps in itertools.groupby(running)]
    if np.isnan(initial):
        runs[0][1] = np.inf
    elif runs[0][0] == (initial > 0):
        runs[0][1] += abs(initial)
    else:
        runs.insert(0, [initial > 0, abs(initial)])
    return all(length >= (up if on else down) - 1e-9 for on, length in runs[:-1])


def assert_keeps_ramps(found, name, least, ramp):
    """A unit may step to or from its least P."""
    power, on = found[f"{name}_p_mw"].to_numpy(), found[f"{name}_in_service"].to_numpy() > 0
    allowed = np.where(on[1:] & on[:-1], ramp, max(least, ramp))
    assert (np.abs(np.diff(power)) <= allowed + 0.02).all(), name
    assert (np.abs(power[~on]) < 1e-6).all() and (power[on] >= least - 0.02).all(), name


def best_by_enumeration(solver, scale, units, **options):
    patterns = np.array(list(itertools.product((0, 1), repeat=3)))
    statuses = {f"gen_{k + 1}_in_service": np.tile(patterns[:, k], len(scale)) for k in range(3)}
    solved = solver.solve(statuses | {"load_scale": scale.repeat(8)}, **options)
    costs = np.nan_to_num(solved.cost + solved.penalty, nan=np.inf).reshape(-1, 8)
    allowed = []
    for unit in units.itertuples():
        series = np.array(list(itertools.product((0, 1), repeat=len(scale))))
        times = unit.min_up_h, unit.min_down_h, unit.initial_h
        series = series[[keeps_least_times(running, *times) for running in series]]
        before = (
            series[:, :1] if np.isnan(unit.initial_h) else series[:, :1] * 0 + (unit.initial_h > 0)
        )
        changes = np.diff(series, prepend=before)
        switching = (changes > 0).sum(1) * unit.start_cost + (changes < 0).sum(1) * unit.stop_cost
        allowed.append((series, switching))
    (a, of_a), (b, of_b), (c, of_c) = allowed
    pattern = 4 * a[:, None, None] + 2 * b[:, None] + c
    running = costs[np.arange(len(scale)), pattern].sum(-1)
    return (running + of_a[:, None, None] + of_b[:, None] + of_c).min()


@pytest.mark.parametrize("seed", range(12))
def test_the_schedule_is_the_best_of_all_in_ac(seed):
    draw = np.random.default_rng(seed)
    case = three_units(draw.uniform(15, 70, 3), draw.uniform(0.03, 0.15), draw.uniform(0, 0.1))
    solver, scale = Solver.exact(case), draw.uniform(0.3, 1.3, 6)
    units = pd.DataFrame({"gen": [1, 2, 3], "initial_h": [5, draw.choice([np.nan, 1, -9]), np.nan]})
    units[["start_cost", "stop_cost"]] = draw.uniform(0, [600, 100], (3, 2))
    units[["min_up_h", "min_down_h"]] = draw.integers(0, 4, (3, 2))
    options = {"soft": True} if seed % 3 == 2 else {}
    found = solver.solve({"load_scale": scale}, horizon=6, commit=units, **options).to_pandas()
    best = best_by_enumeration(solver, scale, units, **options)
    assert best * (1 - 1e-5) <= total(found) <= best * 1.005


def test_a_unit_is_started_for_its_voltage_support_alone():
    units, row = {"gen": ["gen_2", "gen_3"], "initial_h": -5}, {"load_scale": [0.6, 0.6]}
    strong, weak = (
        Solver.exact(three_units(reactance=x, load_q=60)).solve(row, horizon=2, commit=units)
        for x in (0.02, 0.25)
    )
    assert strong.summary()["starts"] == 0 and weak.summary()["starts"] == 1
    found = weak.to_pandas()
    assert set(found.status) == {"feasible"} and (found.gen_3_in_service == 1).all()
    assert found.gen_3_p_mw.max() < 10.01 and found.start_cost.tolist() == [40, 0]


def weak_double_circuit():
    """Three small twins stand at the load. Its voltage needs two of them if a circuit is lost."""
    case = three_units(reactance=0.5, load_q=60)
    case["gen"] = case["gen"][[0, 2, 2, 2]]
    case["gen"][1:, 3:5] = 20, -20
    case["gencost"], case["branch"] = case["gencost"][[0, 2, 2, 2]], case["branch"][[0, 0, 1]]
    return case


@pytest.mark.parametrize("has_hopeless_outage", [False, True])
def test_units_are_started_for_the_voltage_after_an_outage(has_hopeless_outage):
    solver, scale = Solver.exact(weak_double_circuit()), np.array([0.4, 0.55])
    options = {"secure": ["branch_1"]}
    counts = np.tile(np.arange(4), 2)
    statuses = {f"gen_{k + 2}_in_service": (counts > k) * 1 for k in range(3)}
    each = solver.solve(statuses | {"load_scale": scale.repeat(4)}, **options)
    needed = (each.status == "optimal").reshape(2, 4).argmax(1)
    plain = solver.solve({"load_scale": scale}, horizon=2, commit={"gen": [2, 3, 4]}).to_pandas()
    assert needed.max() == 2 > plain.filter(regex="_in_service").sum(axis=1).max()

    options["secure"] += ["gen_2+gen_3+gen_4+branch_2"] * has_hopeless_outage
    found = solver.solve({"load_scale": scale}, horizon=2, commit={"gen": [2, 3, 4]}, **options)
    found = found.to_pandas()
    assert found.filter(regex="_in_service").sum(axis=1).tolist() == needed.tolist()
    assert (found.insecure_outages == has_hopeless_outage).all()


DC_LINE = [1, 3, 1, 0, 0, 0, 0, 1, 1, 0, 25, -10, 10, -10, 10, 0, 0.02]
WAYS = {
    "plain": {},
    "ramps": {"ramp": 0.6},
    "stores": {"storage": {"bus": 2, "power_mw": 25, "energy_mwh": 60, "charge_efficiency": 0.9}},
    "reserves": {"reserves": {"name": "spin", "direction": "up", "mw": 30}},
    "down reserves": {"reserves": {"name": "down", "direction": "down", "mw": 8}},
    "interface": {"constraints": {"name": "cut", "term": "branch_1_p_from_mw", "max": 80}},
    "budget": {
        "constraints": {"name": "fuel", "term": "gen_1_p_mw", "max": 230, "over": "horizon"}
    },
    "controls": {
        "controls": {"control": "branch_1_tap_ratio", "min": 0.95, "max": 1.05, "step": 0.01}
    },
    "soft": {"soft": True},
    "secure": {"secure": ["gen_3"]},
    "lookahead": {"lookahead": 2},
    "half hours": {"step_hours": 0.5, "ramp": 1.2},
    "dc line": {},
}


@pytest.mark.parametrize(("first", "second"), list(itertools.combinations(WAYS, 2)))
def test_it_goes_with_each_pair_of_options(first, second):
    options = {"horizon": 3} | WAYS[first] | WAYS[second]
    if "constraints" in options and "step_hours" in options and "over" in options["constraints"]:
        options["constraints"] = options["constraints"] | {"max": 115}
    case = three_units() | ({"dcline": np.array([DC_LINE])} if second == "dc line" else {})
    units = pd.DataFrame({"gen": [1, 2, 3], "min_up_h": [0, 2, 1], "min_down_h": [0, 1, 1]})
    rows, hours = {"load_scale": [0.6, 0.9, 1.15, 0.9, 0.6, 0.8]}, options.get("step_hours", 1)
    found = Solver.exact(case).solve(rows, commit=units, **options).to_pandas()
    assert set(found.status) == {"feasible"} and np.all(found.get("secure", True))
    is_rolling = "lookahead" in options
    for series in [found] if is_rolling else [found[:3], found[3:]]:
        for unit, (most, least) in zip(units.itertuples(), case["gen"][:, 8:10], strict=True):
            running = series[f"gen_{unit.gen}_in_service"]
            assert keeps_least_times(running, unit.min_up_h, unit.min_down_h, hours=hours)
            ramp = options.get("ramp", np.inf) * hours * (most - least)
            assert_keeps_ramps(series, f"gen_{unit.gen}", least, ramp)
    if "spin" in str(options):
        room = sum(found[f"gen_{k}_in_service"] * most for k, most in ((1, 120), (2, 70), (3, 40)))
        assert (room - found.filter(regex=r"^gen_\d_p_mw").sum(axis=1) > 29.98).all()
    always = Solver.exact(case).solve(rows, **options).to_pandas()
    assert is_rolling or not total(found) > 1.005 * always.cost.sum(skipna=False)


def test_times_that_are_owed_carry_over_and_an_unavailable_unit_stays_off():
    units = {"gen": [2, 3], "min_up_h": [5, 0], "initial_h": [1, -1], "min_down_h": [0, 3]}
    rows = {"load_scale": [0.6] * 5 + [0.9], "gen_3_in_service": [1] * 5 + [0]}
    result = Solver.exact(three_units()).solve(rows, commit=units, horizon=2, lookahead=0)
    found = result.to_pandas()
    assert (
        found.gen_2_in_service.tolist() == [1, 1, 1, 1, 0, 1] and not found.gen_3_in_service.any()
    )
    assert found.start_cost.tolist() == [0, 0, 0, 0, 7, 200]
    assert result.summary()["starts"] == 1 and result.summary()["start_cost"] == 207


def test_prices_are_those_with_the_commitment_held():
    solver, rows = Solver.exact(three_units()), pd.DataFrame({"load_scale": HOURS})
    found = solver.solve(rows, commit={"gen": [1, 2, 3]}, horizon=6, extras="prices").to_pandas()
    held = solver.solve(rows.join(found.filter(like="_in_service")), extras="prices").to_pandas()
    np.testing.assert_allclose(found.bus_2_lam_p, held.bus_2_lam_p, rtol=1e-3)


def test_a_horizon_without_a_schedule_says_why(cli, tmp_path):
    (tmp_path / "in.csv").write_text("load_scale\n0.8\n9\n0.8\n0.8\n")
    (tmp_path / "units.csv").write_text("gen\ngen_2\n")
    flags = "--horizon", 2, "--commit", tmp_path / "units.csv", "--extras", "limits"
    _, said = cli("solve", SIX_BUS, tmp_path / "in.csv", *flags, "--out", tmp_path / "out.csv")
    found = pd.read_csv(tmp_path / "out.csv")
    assert found.status.tolist() == ["unsolved"] * 2 + ["feasible"] * 2
    assert (
        "generation is short" in found.limits[1] and "no schedule" in said and "integer gap" in said
    )


@pytest.mark.parametrize(
    ("units", "more", "message"),
    [
        ({"gen": ["gen_9"]}, {}, "gen_9"),
        ({"gen": [1, 1]}, {}, "twice"),
        ({"gen": [1], "min_up_h": -1}, {}, "min_up_h"),
        ({"gen": [1], "start_cost": "much"}, {}, "start_cost"),
        ({"gen": [1], "initial_h": 0}, {}, "initial_h"),
        ({"gen": [1]}, {"gap": -1}, "gap"),
        ({"gen": [1]}, {"time_limit": 0}, "time-limit"),
        ({"gen": [1]}, {"horizon": None}, "needs --horizon"),
    ],
)
def test_bad_input_is_named(units, more, message):
    with pytest.raises(InputError, match=message):
        Solver.exact(three_units()).solve(
            {"load_scale": HOURS}, commit=units, **{"horizon": 6} | more
        )


def test_threads_do_not_change_the_schedule():
    rows = {"load_scale": np.tile(HOURS, 4) * np.linspace(0.9, 1.1, 24)}
    one, two = (
        Solver.exact(three_units(), threads=threads).solve(
            rows, commit={"gen": [1, 2, 3]}, horizon=6
        )
        for threads in (1, 2)
    )
    assert one.to_arrow().equals(two.to_arrow())


def test_a_time_limit_gives_the_best_schedule_so_far():
    day = rts.year.loc["2020-07-06"]
    totals = (
        Solver.exact(rts.case).solve(day, commit=rts.units, horizon=24, time_limit=0.01).summary()
    )
    assert totals["rows_at_time_limit"] == totals["feasible"] == 24


@pytest.mark.parametrize(("date", "known"), [("2020-07-06", 2_152_801), ("2020-07-12", 1_981_661)])
def test_a_day_of_rts_gmlc_is_no_dearer_than_a_known_schedule(date, known):
    found = (
        Solver.exact(rts.case).solve(rts.year.loc[date], commit=rts.units, horizon=24).to_pandas()
    )
    assert set(found.status) == {"feasible"} and total(found) < 1.003 * known


@pytest.mark.slow
def test_rolling_days_of_rts_gmlc_keep_every_least_time_and_ramp():
    ramps = rts.gen["Ramp Rate MW/Min"][rts.is_thermal] * 60
    days = rts.year.loc["2020-07-05":"2020-07-06"]
    days = days.assign(**{f"gen_{k + 1}_ramp_mw_per_h": ramp for k, ramp in ramps.items()})
    found = (
        Solver.exact(rts.case).solve(days, commit=rts.units, horizon=24, lookahead=12).to_pandas()
    )
    assert set(found.status) == {"feasible"}
    for k, unit in rts.units.iterrows():
        assert keeps_least_times(found[f"gen_{k + 1}_in_service"], unit.min_up_h, unit.min_down_h)
        assert_keeps_ramps(found, f"gen_{k + 1}", rts.gen["PMin MW"][k], ramps[k])


@pytest.mark.slow
def test_a_day_of_rts_gmlc_is_committed_securely():
    """No schedule survives the loss of a cable whose reactor stays."""
    outages = [f"branch_{k}" for k in range(1, 121) if k not in (10, 51, 89)]
    solver, day = Solver.exact(rts.case), rts.year.loc["2020-07-06"]
    limits = {"emergency_voltage": 0.04}
    found = solver.solve(day, commit=rts.units, horizon=24, secure=outages, **limits).to_pandas()
    assert set(found.status) == {"feasible"} and found.secure.all()


@pytest.mark.slow
def test_ctrl_c_ends_the_search(tmp_path):
    scipy.io.savemat(
        tmp_path / "rts.mat", {"mpc": {k: v for k, v in rts.case.items() if type(v) is not list}}
    )
    rts.year.loc["2020-01"].to_csv(tmp_path / "in.csv")
    rts.units.assign(gen=rts.units.index + 1).to_csv(tmp_path / "units.csv", index=False)
    flags = "--horizon", 24, "--commit", tmp_path / "units.csv", "--out", tmp_path / "out.csv"
    process = start("solve", tmp_path / "rts.mat", tmp_path / "in.csv", *flags)
    time.sleep(20)
    process.send_signal(signal.SIGINT)
    assert "interrupted" in process.communicate(timeout=30)[1]
    assert not (tmp_path / "out.csv").exists()
