"""Inference: the fast path equals the plain one, and no status is false."""

import json
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from pypower.api import ext2int, makeYbus

from opf_ray import InputError, Solver, load_grid
from opf_ray.common.folder import Folder
from opf_ray.grid.costs import total_cost
from opf_ray.grid.edits import Edits
from opf_ray.grid.equations import excess
from opf_ray.grid.model import Costs
from opf_ray.inference.engine import Engine
from opf_ray.kernels.check import COST, VIOLATION, WORST
from opf_ray.labeling.builtin import BuiltinSolver
from opf_ray.labeling.labeler import ExactLabeler
from opf_ray.learning.guide import calibrate
from opf_ray.learning.network import Network
from opf_ray.learning.tensors import columns, rows
from opf_ray.readers.builtin import ieee_case
from opf_ray.storage.model_file import write_model

from helpers import STORED_RUN, draw, fitted, labeled


def independent_violation(name, loads, answers):
    """The largest violation of each row, from the output table and PYPOWER's data alone."""
    raw = ieee_case(name)
    case = ext2int(ieee_case(name))
    y_bus, y_from, y_to = makeYbus(case["baseMVA"], case["bus"], case["branch"])
    buses, gens = raw["bus"][:, 0].astype(int).tolist(), range(1, len(raw["gen"]) + 1)
    vm, va = (
        answers[[f"bus_{b}_{part}" for b in buses]].to_numpy() for part in ("vm_pu", "va_degree")
    )
    pg, qg = (answers[[f"gen_{g}_{part}" for g in gens]].to_numpy() for part in ("p_mw", "q_mvar"))
    v = vm * np.exp(1j * np.radians(va))
    lack = 100 * v * (y_bus @ v.T).T.conj()
    for k, bus in enumerate(buses):
        lack[:, k] += np.asarray(
            loads.get(f"load_{bus}_p_mw", 0) + 1j * loads.get(f"load_{bus}_q_mvar", 0)
        )
    for k, bus in enumerate(raw["gen"][:, 0]):
        lack[:, buses.index(bus)] -= pg[:, k] + 1j * qg[:, k]
    rate = np.where(raw["branch"][:, 5] > 0, raw["branch"][:, 5], np.inf)
    gen = raw["gen"].T
    in_mw = [abs(lack.real), abs(lack.imag), pg - gen[8], gen[9] - pg, qg - gen[3], gen[4] - qg]
    in_mw += [100 * abs(y @ v.T).T - rate for y in (y_from, y_to)]
    turned = np.radians(abs(va - raw["bus"][:, 8]))[:, raw["bus"][:, 1] == 3]
    beyond = vm - raw["bus"][:, 11], raw["bus"][:, 12] - vm
    return np.hstack([np.hstack(in_mw) / 100, *beyond, turned]).max(1)


@pytest.mark.parametrize("count", [1, 3, 16, 37])
@pytest.mark.parametrize("flow_limit", ["current", "power"])
@pytest.mark.parametrize("head", ["voltage", "completion", "features"])
def test_kernels_equal_torch(six_bus, models, head, flow_limit, count):
    grid, loads = load_grid(six_bus, flow_limit=flow_limit), 1.1 * draw(six_bus, count)
    state, summary = Engine(BuiltinSolver(grid), models[head]).run(loads, Edits.none(count), 1e-4)
    np.testing.assert_allclose(
        state, rows(Network(grid, models[head])(columns(loads))[0]), atol=1e-5
    )
    violations = np.maximum(excess(grid, loads, state), 0)
    np.testing.assert_allclose(summary[:, VIOLATION], violations.sum(1), atol=1e-12)
    np.testing.assert_allclose(summary[:, WORST], violations.max(1), atol=1e-12)
    np.testing.assert_allclose(summary[:, COST], total_cost(grid.costs, state[:, 12:]), rtol=1e-12)


def test_threads_and_the_torch_device_change_nothing(six_bus, models):
    loads, model = 100 * draw(six_bus, 9000), models["completion"]
    plain, threaded, by_torch = (
        Solver(six_bus, model, **options).solve(loads, fallback=False, repair=False).cost
        for options in ({"threads": 1}, {"threads": 3}, {"device": "cpu"})
    )
    np.testing.assert_array_equal(plain, threaded)
    np.testing.assert_allclose(plain, by_torch, rtol=1e-5)


def test_one_solver_serves_several_threads_and_pickles(six_bus, solver):
    batches = [100 * draw(six_bus, 500, seed) for seed in range(6)]
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(lambda loads: solver.solve(loads, fallback=False).cost, batches))
    copy = pickle.loads(pickle.dumps(solver))
    np.testing.assert_array_equal(
        together, [copy.solve(loads, fallback=False).cost for loads in batches]
    )


def test_no_status_is_false_far_outside_the_trained_range(case30):
    grid, _, model = case30
    model = calibrate(BuiltinSolver(grid), model, labeled(grid, 300, seed=1))  # as training ends
    solver, random = Solver(grid, model), np.random.default_rng(0)
    scale = random.uniform(0.4, 1.7, (120, 1)) * random.uniform(0.9, 1.1, (120, grid.n_input))
    loads = pd.DataFrame(scale * grid.loads.nominal * 100, columns=solver.columns)
    result = solver.solve(loads)
    answers, answered = result.to_pandas(), result.status != "unsolved"
    worst = independent_violation("case30", loads[answered], answers[answered])
    assert worst.max() <= 1e-4
    np.testing.assert_allclose(worst, answers.max_violation_pu[answered], atol=1e-9)
    assert answers[~answered].drop(columns="status").isna().all(axis=None)
    exact = ExactLabeler(grid, "ipopt").label(loads.to_numpy() / 100)
    assert answered[exact.is_solved].all()
    assert np.nanmax(result.cost / exact.cost - 1) < 2e-4
    assert (result.outside_range == ((scale < 0.8) | (scale > 1.2)).any(1)).all()
    assert set(result.status) >= {"feasible", "unsolved"}


def test_repair_mends_every_solvable_row(case30):
    grid, data, model = case30
    raw, repaired = (
        Solver(grid, model).solve(100 * data.loads, fallback=False, repair=r) for r in (False, True)
    )
    assert raw.counts["violated"] > 10
    assert set(repaired.status) == {"feasible"}
    assert repaired.repaired[raw.status == "violated"].all()
    assert not raw.repaired.any()
    assert np.abs(repaired.cost / data.cost - 1).mean() < 5e-5


def test_a_trained_start_takes_fewer_steps_and_optimal_goes_all_the_way(case30):
    grid, _, model = case30
    unseen = labeled(grid, 100, seed=5)
    trained, untrained = (
        Solver(grid, own).solve(100 * unseen.loads, optimal=True) for own in (model, None)
    )
    assert set(trained.status) == {"optimal"}
    np.testing.assert_allclose(trained.cost, unseen.cost, rtol=1e-6)
    assert trained._table.found.steps.mean() < untrained._table.found.steps.mean()


@pytest.mark.parametrize("piecewise", [False, True])
def test_a_repair_that_moves_the_cost_goes_on_to_the_optimum(piecewise):
    """With linear costs the limits alone fix the optimum, so an untrained network will do."""
    grid = load_grid("pglib_opf_case30_ieee")
    if piecewise:  # the same costs, each with a falling piece below zero power
        polynomial = grid.costs.polynomial
        owner = np.flatnonzero(polynomial[:, 1]).repeat(2)
        slope = polynomial[owner, 1] * np.resize([-1, 1], len(owner))
        grid = replace(grid, costs=Costs(0 * polynomial, owner, slope, 0 * slope))
    data = labeled(grid, 40)
    result = Solver(grid, fitted(grid, "completion", data, 1)).solve(
        100 * data.loads, fallback=False
    )
    mended = result.repaired & (result.status == "feasible")
    assert mended.sum() > 10
    assert np.median(np.abs(result.cost / data.cost - 1)[mended]) < 2e-4


def test_fallback_gives_the_exact_optimum(six_bus, six_bus_labels, models):
    solver, exact = Solver(six_bus, models["voltage"]), six_bus_labels[:5]
    assert set(solver.solve(100 * exact.loads, fallback=False, repair=False).status) == {"violated"}
    assert set(solver.solve(100 * exact.loads, fallback=False).status) == {"feasible"}
    assert set(solver.solve(100 * exact.loads, tolerance=1).status) == {"feasible"}
    result = solver.solve(100 * exact.loads, repair=False)
    assert set(result.status) == {"optimal"}
    np.testing.assert_allclose(result.cost, exact.cost, rtol=1e-6)
    assert set(solver.solve(100 * exact.loads, tolerance=1e-18).status) == {"unsolved"}


@pytest.mark.parametrize("scale", [30, 1e6, 1e300, -1e30])
def test_a_diverged_power_flow_is_never_feasible_and_spares_its_neighbours(
    six_bus_labels, solver, scale
):
    loads = 100 * six_bus_labels.loads[:8]
    loads[3] *= scale
    result = solver.solve(loads, fallback=False)
    assert result.status.tolist() == ["feasible"] * 3 + ["violated"] + ["feasible"] * 4
    assert result.max_violation_pu[3] > 1


@pytest.mark.parametrize(
    ("loads", "options", "message"),
    [
        (np.ones(10), {}, r"shape \(rows, 10\)"),
        (np.full((2, 10), np.nan), {}, "row 0, column 0 .load_20_p_mw"),
        (np.ones((1, 10), complex), {}, "real numbers"),
        (np.ones((1, 10)), {"tolerance": float("nan")}, "tolerance"),
        (7, {}, "not int"),
    ],
)
def test_bad_arguments(solver, loads, options, message):
    with pytest.raises(InputError, match=message):
        solver.solve(loads, **options)


def test_a_dict_of_single_values_is_one_row(solver):
    single, listed = ({"load_20_p_mw": value} for value in (21.0, [21.0]))
    assert solver.solve(single).cost.tolist() == solver.solve(listed).cost.tolist()


def test_no_rows(solver):
    assert solver.solve(np.empty((0, 10))).to_pandas().shape == (0, 26)


def test_solving_imports_neither_ray_nor_torch_nor_pandapower():
    program = (
        f"import sys, opf_ray; s = opf_ray.Solver.load({str(STORED_RUN)!r}); "
        "s.solve({'load_20_p_mw': [21.0]}).to_arrow(); "
        "print({'ray', 'torch', 'pandapower'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "set()"


@pytest.mark.parametrize("head", ["voltage", "completion", "features"])
def test_onnx_matches_solve_before_repair(six_bus, models, head, tmp_path, cli):
    write_model(Folder(tmp_path), six_bus, models[head])
    cli("export", tmp_path, "--out", tmp_path / "model.onnx")
    assert b"opf_ray/" not in (tmp_path / "model.onnx").read_bytes()
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    names = json.loads(session.get_modelmeta().custom_metadata_map["dispatch_columns"])
    for count in (1, 20):
        loads = 100 * draw(six_bus, count)
        ours = Solver.load(tmp_path).solve(loads, fallback=False, repair=False).to_pandas()
        dispatch, cost, total, worst = session.run(None, {"loads": loads})
        np.testing.assert_allclose(dispatch, ours[names], atol=1e-3)
        np.testing.assert_allclose(cost, ours.cost, rtol=1e-5)
        np.testing.assert_allclose(total, ours.violation_mw, atol=2e-3)
        np.testing.assert_allclose(worst, ours.max_violation_pu, atol=1e-5)


def test_one_row_as_an_array_gets_the_answer_that_it_has_in_a_table(six_bus, models):
    model = models["completion"]
    trusting = replace(model, guide=replace(model.guide, trusted_gap=2e-3))
    solver, loads = Solver(six_bus, trusting), draw(six_bus, 40, 3) * six_bus.input_unit
    loads[:5] *= 1.3
    together = solver.solve(loads)
    assert 0 < together.repaired.mean() < 1 and solver._one_row is not None
    alone = [solver.solve(row[None]) for row in loads]
    assert [result.repaired[0] for result in alone] == together.repaired.tolist()
    frames = pd.concat([result.to_pandas() for result in alone], ignore_index=True)
    pd.testing.assert_frame_equal(frames, together.to_pandas(), atol=1e-5)
    with pytest.raises(InputError, match="not a finite number"):
        solver.solve(loads[-1:] * np.nan)
