"""Prices, flows, limits and origins."""

import re

import numpy as np
import pandas as pd
import pytest

from opf_ray import Solver
from opf_ray.readers.builtin import ieee_case
from opf_ray.readers.matpower import compile_case

from helpers import by_ipopt, six_bus_case
from nets import assert_runpp_reproduces, off_nominal_net, solar_feeder


def test_prices_are_the_slopes_of_the_cost(six_bus, solver):
    loads = pd.DataFrame(100 * six_bus.nominal + 0.01 * np.eye(11, 10, -1), columns=solver.columns)
    for own in (solver, Solver.exact(six_bus)):
        answers = own.solve(loads, extras=["prices"]).to_pandas()
        names = [re.sub(r"load(_\d+)_(.).*", r"bus\1_lam_\2", name) for name in solver.columns]
        slopes = (answers.cost[1:] - answers.cost[0]) / 0.01
        np.testing.assert_allclose(answers.loc[0, names].astype(float), slopes, atol=0.02)
        assert set(answers.status) == {"optimal"}


@pytest.mark.parametrize("seed", range(2))
def test_flows_are_runpps(seed):
    net = off_nominal_net(seed)
    result = Solver.exact(net).solve({"load_scale": 0.9}, extras=["flows"])
    assert_runpp_reproduces(net, result)
    ours = result.to_pandas().iloc[0]
    for kind, sides in (("line", "from to"), ("trafo", "hv lv"), ("trafo3w", "hv lv")):
        for index, theirs in net[f"res_{kind}"].iterrows():
            pairs = {"loading_percent": "loading_percent"} | {
                f"{power}_{end}_{unit}": f"{power}_{side}_{unit}"
                for end, side in zip(("from", "to"), sides.split(), strict=True)
                for power, unit in (("p", "mw"), ("q", "mvar"))
            }
            for name, same in pairs.items():
                assert ours[f"{kind}_{index}_{name}"] == pytest.approx(theirs[same], abs=1e-4)
    assert ours.losses_mw == pytest.approx(-net.res_bus.p_mw.sum(), abs=1e-4)


def relaxed(case, limits):
    number = r"([\d.e+-]+)"
    for limit in map(str, limits):
        pattern = rf"(\w+)_(\d+) (\w+) (above|below) its \w+ by {number}"
        table, index, what, side, amount = re.match(pattern, limit).groups()
        row = int(index) - 1
        if table == "bus":
            row = case["bus"][:, 0].tolist().index(int(index))
        upper, lower = {"voltage": (11, 12), "P": (8, 9), "Q": (3, 4), "angle": (12, 11)}.get(
            what, (5, 5)
        )
        step = float(amount) * (case["branch"][row, 5] / 100 if what == "flow" else 1)
        case[table][row, upper if side == "above" else lower] += step if side == "above" else -step
    return case


@pytest.mark.parametrize(
    ("name", "scale", "cause"),
    [
        ("case30", 1.1, "the grid cannot carry it"),
        ("case30", 1.5, "the grid cannot carry it"),
        ("case57", 1.2, "the grid cannot carry it"),
        ("case9", 0.05, "generation is in surplus"),
        ("case9", 2.3, "the grid cannot carry it"),
        ("", 1.5, "the grid cannot carry it"),
    ],
)
def test_relaxing_the_named_limits_by_the_named_amounts_gives_a_solution(name, scale, cause):
    case = ieee_case(name) if name else six_bus_case()
    case |= {table: case[table].astype(float) for table in ("bus", "gen", "branch")}
    solver = Solver.exact(compile_case(case, "plain", "power"))
    result = solver.solve({"load_scale": scale}, extras=["limits"])
    case["bus"][:, 2:4] *= scale
    assert result.status[0] == "unsolved"
    assert result.to_pandas().limits[0].startswith(cause)
    assert np.isnan(by_ipopt(case))
    assert np.isfinite(by_ipopt(relaxed(case, result._table.causes[0].limits)))


def test_a_shortage_is_the_demand_and_the_losses_less_the_capacity():
    limits = Solver.exact("case9").solve({"load_scale": 3}, extras=["limits"]).to_pandas().limits[0]
    short = float(re.match(r"generation is short by ([\d.]+) MW", limits)[1])
    assert 3 * 315 - 820 < short < 1.06 * 3 * 315 - 820


def test_reasons_are_few_and_do_not_blame_generators_for_the_grid():
    solver = Solver.exact("pglib_opf_case118_ieee")
    table = {"load_scale": np.linspace(1.3, 1.4, 8)}
    for limits in solver.solve(table, extras=["limits"]).to_pandas().limits:
        assert re.match(r"the grid cannot carry it: branch_\d+ flow above .*% \(bus \d+ to", limits)
        assert " P " not in limits
        assert len(limits) < 450


def test_reasons_give_the_names_of_the_users_file():
    net = solar_feeder()
    net.line.loc[0, ["name", "max_loading_percent"]] = "Mill Lane", 1
    answer = Solver.exact(net).solve({"load_scale": 3}, extras=["limits"]).to_pandas()
    assert re.search(r"line_0 flow above its limit by [\d.]+% \(Mill Lane\)", answer.limits[0])


def test_an_answered_row_names_the_limits_that_bind():
    extras = ("flows", "limits")
    answer = Solver.exact("case30").solve({"load_scale": 1}, extras=extras).to_pandas().iloc[0]
    loading = answer.filter(like="_loading_percent").astype(float)
    full = {name.removesuffix("_loading_percent") for name in loading.index[loading > 99.9]}
    assert set(re.findall(r"(branch_\d+) flow at its limit", answer.limits)) == full != set()


def test_origin_tells_who_answered(solver):
    table = {"load_scale": [1, 0.5, 9]}
    answers = solver.solve(table, extras=["origin"]).to_pandas()
    assert answers.origin.tolist()[1:] == ["repaired", "exact"]
    assert answers.outside_range.tolist() == [False, True, True]
    alone = solver.solve(table, repair=False, fallback=False, extras=["origin"]).to_pandas()
    assert set(alone.origin) == {"network"}
    assert list(answers.columns[:-2]) == list(solver.solve(table).to_pandas().columns)
