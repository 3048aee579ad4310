"""`opf_ray.nn`: against differences, Ipopt, NumPy's equations and `check`."""

import gc
import os
import pickle

import forecast_cost
import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import DataLoader

from opf_ray import InputError, Solver, load_grid
from opf_ray.grid import equations
from opf_ray.labeling.labeler import ExactLabeler
from opf_ray.nn import Labels, Optimum, Physics
from opf_ray.storage import datasets
from opf_ray.tables.writing.writer import write_tables

from helpers import DATA, SIX_BUS, draw
from nets import small_net

FURTHER = {
    "load_8_p_mw": [30.0, 29.0],
    "gen_2_max_p_mw": [45.0, 70.0],
    "gen_3_cost_scale": [1.1, 0.9],
    "gen_4_max_q_mvar": [20.0, 25.0],
    "gen_5_schedule_p_mw": [15.0, 18.0],
    "gen_5_up_price": [9.0, 1.0],
    "gen_5_down_price": [9.0, 1.0],
    "branch_10_rate_scale": [1.0, 1.01],
    "branch_11_tap_ratio": [1.01, 0.99],
    "branch_12_shift_degree": [1.0, -1.0],
    "bus_29_max_vm_pu": [1.04, 1.045],
}
STATUSES = {"branch_2_in_service": [1.0, 0.0], "gen_6_in_service": [0.0, 1.0]}


def tensor(table):
    return torch.tensor(pd.DataFrame(table).to_numpy(float))


def set_points_of(physics, dispatch):
    return dispatch[:, [physics.dispatch_columns.index(n) for n in physics.set_point_columns]]


@pytest.fixture(scope="module", params=["loads", "further", "net"])
def case(request):
    """A grid, its columns, two rows of inputs, and how many columns are continuous."""
    if request.param == "further":
        light = {"load_7_p_mw": [5.0, 9.0], "load_21_p_mw": [5.0, 6.0]}
        table = light | FURTHER | STATUSES
        return "case30", list(table), tensor(table), len(table) - len(STATUSES)
    grid = load_grid(SIX_BUS if request.param == "loads" else small_net(0))
    nominal = Physics(grid).nominal_inputs
    return grid, None, torch.stack([0.8 * nominal, 0.9 * nominal]), len(nominal)


def by_continuous(function, inputs, count):
    return lambda some, *more: function(torch.cat([some, inputs[:, count:]], 1), *more)


def test_physics_passes_gradcheck(case):
    grid, names, inputs, count = case
    physics, best = Physics(grid, names), Optimum(grid, names)(inputs)
    noise = torch.randn(best.shape, generator=torch.manual_seed(0), dtype=torch.float64)
    dispatch = (best * (1 + 0.05 * noise) + 0.01).requires_grad_()
    some = inputs[:, :count].clone().requires_grad_()
    set_points = set_points_of(physics, best * (1 + 0.002 * noise)).requires_grad_()
    for function, second in (
        (lambda x, y: physics.cost(y, x), dispatch),
        (lambda x, y: torch.cat(list(physics.violation(x, y).values()), 1), dispatch),
        (physics.power_flow, set_points),
    ):
        checked = by_continuous(function, inputs, count)
        assert torch.autograd.gradcheck(checked, (some, second))


def test_physics_agrees_with_numpy_and_with_check(case):
    grid, names, inputs, _ = case
    physics = Physics(grid, names)
    set_points = set_points_of(physics, Optimum(grid, names)(inputs)) * 1.004
    dispatch = physics.power_flow(inputs, set_points)
    columns = [*physics.input_columns, *physics.set_point_columns]
    table = pd.DataFrame(torch.cat([inputs, set_points], 1), columns=columns)
    result = Solver.exact(grid).check(table)
    found = result.to_pandas()
    shown = [k for k, name in enumerate(physics.dispatch_columns) if name in found]
    theirs = found[[physics.dispatch_columns[k] for k in shown]]
    np.testing.assert_allclose(dispatch[:, shown], theirs, atol=1e-6)
    np.testing.assert_allclose(physics.cost(dispatch, inputs), result.cost)
    assert result.violation_mw.min() > 0

    loads, state = physics._loads(inputs)[0], physics._state(dispatch * 1.02)[0]
    ours = physics._physics(state.device).excess(loads, state).T.relu()
    theirs = equations.excess(physics._grid, loads.T.numpy(), state.T.numpy()).clip(0)
    np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_violations_are_in_the_users_units():
    physics, best = Physics("case30"), Optimum("case30")
    inputs = physics.nominal_inputs[None]
    dispatch = best(inputs)
    column = physics.dispatch_columns.index("gen_2_p_mw")
    surplus, dispatch[0, column] = 83 - float(dispatch[0, column]), 83
    passed = physics.violation(inputs, dispatch)
    k = physics.violation_columns["generator_p_mw"].index("gen_2_p_mw")
    assert passed["generator_p_mw"][0, k] == pytest.approx(3)
    assert passed["balance_p_mw"].sum() == pytest.approx(surplus, abs=1e-3)
    assert physics.cost(dispatch.float()).dtype == torch.float32


def assert_follows_ipopt(layer, inputs, directions, step):
    """Of one mix of the generators' P and the voltages."""
    random, grid = torch.manual_seed(1), layer._grid
    size = [1.0 * n.endswith("p_mw") + 100.0 * n.endswith("vm_pu") for n in layer.dispatch_columns]
    mix = torch.randn(len(size), generator=random, dtype=torch.float64) * torch.tensor(size)
    (layer(inputs.requires_grad_()) @ mix).sum().backward()
    ipopt = ExactLabeler(grid, "ipopt")
    for k, direction in enumerate(directions):
        ends = [layer._loads(inputs.detach() + sign * step * direction)[0] for sign in (1, -1)]
        up, down = (torch.tensor(ipopt.label(end.T.numpy().copy()).state).T for end in ends)
        theirs = layer._as_dispatch(up - down) @ mix / (2 * step)
        ours = (inputs.grad * direction).sum(1)
        np.testing.assert_allclose(
            ours,
            theirs,
            rtol=0.01,
            atol=0.003 * float(theirs.abs().max() + 1),
            err_msg=f"direction {k}",
        )


@pytest.mark.parametrize("name", ["case30", "pglib_opf_case57_ieee", "case118"])
def test_the_optimum_follows_the_loads_as_ipopts_does(name):
    layer = Optimum(name)
    inputs = layer.nominal_inputs * torch.tensor([[0.93], [1.0]], dtype=torch.float64)
    directions = torch.randn(3, *inputs.shape, generator=torch.manual_seed(0)) * inputs
    assert_follows_ipopt(layer, inputs, directions, 3e-4)


@pytest.mark.parametrize("case", ["further", "net"], indirect=True)
def test_the_optimum_follows_every_other_input(case):
    grid, names, inputs, count = case
    directions = torch.eye(inputs.shape[1])[:count, None] * inputs
    assert_follows_ipopt(Optimum(grid, names), inputs.clone(), directions, 5e-5)


@pytest.mark.parametrize("fault", [40.0, torch.nan])
def test_a_row_without_a_solution_spoils_no_other(fault):
    optimum, physics = Optimum("case30"), pickle.loads(pickle.dumps(Physics("case30")))
    set_points = set_points_of(physics, optimum(physics.nominal_inputs[None]))
    for layer in (optimum, lambda x: physics.power_flow(x, set_points.expand(len(x), -1))):
        gradients = []
        for scales in ([0.9, fault, 1.0], [0.9, 1.0]):
            inputs = (torch.tensor(scales)[:, None] * physics.nominal_inputs).requires_grad_()
            dispatch = layer(inputs)
            assert dispatch.isnan().all(1).tolist() == [not scale <= 1 for scale in scales]
            loss = physics.cost(dispatch) + physics.violation(inputs, dispatch)["voltage_pu"].sum(1)
            loss.sum().backward()
            gradients.append(inputs.grad)
        assert not gradients[0][1].any() and gradients[1].any()
        torch.testing.assert_close(gradients[0][[0, 2]], gradients[1])


def test_wrong_tensors_and_columns_are_refused():
    physics = Physics(SIX_BUS)
    with pytest.raises(InputError, match="as in dispatch_columns, not \\(2, 3\\)"):
        physics.cost(torch.zeros(2, 3))
    with pytest.raises(InputError, match="load_123_p_mw: no input"):
        Physics(SIX_BUS, ["load_123_p_mw"])


@pytest.mark.parametrize("name", ["labels.parquet", "labels.csv"])
def test_labels_hold_what_the_solver_finds(tmp_path, name):
    grid = load_grid("case30")
    loads = draw(grid, 40)
    labels = ExactLabeler(grid).label(loads)
    table = datasets.to_table(grid, labels)
    write_tables(tmp_path / name, [datasets.without_multipliers(table) if "csv" in name else table])
    data, physics = Labels(tmp_path / name, grid if "csv" in name else None), Physics(grid)
    assert len(data) == labels.is_solved.sum() < 40
    assert (data.input_columns, data.dispatch_columns) == (
        physics.input_columns,
        physics.dispatch_columns,
    )
    (batch,) = DataLoader(data, batch_size=64, shuffle=True, num_workers=1)
    found = Solver.exact(grid).solve(batch["inputs"].numpy(), extras="prices").to_pandas()
    np.testing.assert_allclose(batch["cost"], found.cost, rtol=1e-6)
    np.testing.assert_allclose(physics.cost(batch["dispatch"]), found.cost, rtol=1e-6)
    np.testing.assert_allclose(
        batch["prices"], found[list(data.price_columns)], atol=1e-2, rtol=1e-3
    )
    path = data._path
    del data
    gc.collect()
    assert not os.path.exists(path)


def test_a_multiplier_is_what_a_unit_of_its_limit_is_worth(tmp_path):
    solver = Solver.exact("pglib_opf_case5_pjm")
    labels = ExactLabeler(solver.grid).label(np.array(solver.grid.nominal[None]))
    write_tables(tmp_path / "a.parquet", [datasets.to_table(solver.grid, labels)])
    data = Labels(tmp_path / "a.parquet")
    worth = dict(zip(data.multiplier_columns, data[-1]["multipliers"].tolist(), strict=True))
    costs = solver.solve({"gen_1_max_p_mw": [40, 41, 40], "gen_4_min_p_mw": [0, 0, 1]}).cost
    assert [worth["gen_1_p_mw"], worth["gen_4_p_mw"]] == pytest.approx(
        costs[0] - costs[1:], rel=0.01
    )


@pytest.mark.parametrize("version", range(1, 6))
def test_the_labels_of_every_format_open(version):
    run = DATA / f"format{version}" / "run"
    whole, part = Labels(run), Labels(run / "data" / "part-000000.parquet")
    assert len(whole) > len(part) > 0 and whole.input_columns == Solver.load(run).columns
    assert part.input_columns == whole.input_columns
    assert torch.equal(part[0]["dispatch"], whole[0]["dispatch"])


def test_a_forecaster_that_knows_the_cost_of_its_errors_pays_less():
    costs = forecast_cost.main(40)
    assert 0 < costs["cost"] < 0.8 * costs["squared error"]
