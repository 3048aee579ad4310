"""Prices, flows, limits and origins."""

import re

import numpy as np
import pandas as pd
import pytest

from opf_ray import Solver
from opf_ray.grid.builtin import ieee_case
from opf_ray.grid.matpower import compile_case

from helpers import by_ipopt, six_bus_case
from nets import assert_runpp_reproduces, off_nominal_net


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
    for limit in limits.split("; "):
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
    ("name", "scale"),
    [("case30", 1.1), ("case30", 1.5), ("case57", 1.2), ("case9", 0.05), ("case9", 2.6), ("", 1.9)],
)
def test_relaxing_the_named_limits_by_the_named_amounts_gives_a_solution(name, scale):
    case = ieee_case(name) if name else six_bus_case()
    case |= {table: case[table].astype(float) for table in ("bus", "gen", "branch")}
    solver = Solver.exact(compile_case(case, "plain", "power"))
    answer = solver.solve({"load_scale": scale}, extras=["limits"]).to_pandas().iloc[0]
    case["bus"][:, 2:4] *= scale
    assert answer.status == "unsolved"
    assert np.isnan(by_ipopt(case))
    assert np.isfinite(by_ipopt(relaxed(case, answer.limits)))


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
