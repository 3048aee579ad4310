"""A user's own torch network, without Ray."""

import pickle
import shutil

import numpy as np
import pytest
import torch
from torch import nn

import opf_ray
from opf_ray import InputError, Solver
from opf_ray.cli.job_arguments import for_cluster
from opf_ray.common.config import TuneConfig, validate
from opf_ray.common.folder import Folder
from opf_ray.learning.architecture import Shape
from opf_ray.learning.factories import Factory
from opf_ray.learning.miner import Miner
from opf_ray.learning.network import Network, initial_model, with_features
from opf_ray.learning.tensors import columns, rows
from opf_ray.learning.trainer import Trainer
from opf_ray.storage.model_file import write_model
from opf_ray.workflows.search_space import settings

from helpers import ROOT, SIX_BUS, STORED_RUN, box_of, config, draw

EXAMPLE = ROOT / "examples" / "graph_network.py"


def noisy(shape):
    layers = nn.Linear(shape.inputs, 16), nn.BatchNorm1d(16), nn.Tanh(), nn.Dropout(0.02)
    return nn.Sequential(*layers, nn.LazyLinear(shape.outputs))


def trained(grid, data, network, steps=150, **options):
    settings = config(batch_size=64, **options)
    first = initial_model(grid, settings, box_of(grid), data, Factory.of(network))
    return first, Trainer(grid, settings).fit(first, data, data, steps, 0)


@pytest.fixture(scope="module")
def graph_model(six_bus, six_bus_labels):
    return trained(six_bus, six_bus_labels, f"{EXAMPLE}:make")[1]


@pytest.mark.parametrize(
    ("network", "options"),
    [
        (f"{EXAMPLE}:make", {"features": 2}),
        ("graph_network:mlp", {"head": "voltage", "optimiser": "adam"}),
        (noisy, {"learning_rate": 1e-2}),
    ],
)
def test_it_learns_and_every_answer_passes_the_check(six_bus, six_bus_labels, network, options):
    first, model = trained(six_bus, six_bus_labels, network, **options)
    loads = draw(six_bus, 40, 1)
    table, best = (
        loads * six_bus.input_unit,
        Solver.exact(six_bus).solve(loads * six_bus.input_unit),
    )
    before, after = (
        Solver(six_bus, each).solve(table, repair=False, fallback=False) for each in (first, model)
    )
    assert np.abs(after.cost - best.cost).mean() < 0.5 * np.abs(before.cost - best.cost).mean()
    in_torch = rows(Network(six_bus, model).eval()(columns(loads))[0])
    np.testing.assert_allclose(after._table.found.state, in_torch, atol=2e-4)
    answers = pickle.loads(pickle.dumps(Solver(six_bus, model))).solve(table)
    assert set(answers.status) == {"feasible"} and answers.max_violation_pu.max() <= 1e-4
    assert answers.cost == pytest.approx(best.cost, rel=5e-4)
    again = trained(six_bus, six_bus_labels, network, **options)[1]
    assert np.array_equal(again.user_network.weights, model.user_network.weights)


def test_the_miner_climbs_through_it(six_bus, six_bus_labels, graph_model):
    miner = Miner(six_bus, config(generations=0, lambda_=3))
    mined = miner.ascend(graph_model, six_bus_labels[:16], 0)
    assert mined.violation.mean() > 2 * mined.start_violation.mean() + 1e-4


@pytest.mark.parametrize(
    "options",
    [
        {"soft": True},
        {"horizon": 2, "ramp": 0.5},
        {"secure": ["branch_3"]},
        {"outages": ["branch_4"]},
    ],
)
def test_it_goes_with_the_other_options(six_bus, graph_model, options):
    table = {"load_scale": [0.85, 0.9]}
    ours = Solver(six_bus, graph_model).solve(table, **options)
    assert ours.cost == pytest.approx(Solver.exact(six_bus).solve(table, **options).cost, rel=5e-4)


def test_the_shape_tells_where_everything_is(six_bus, graph_model):
    shape = Shape.of(six_bus, graph_model.layout)
    buses = [shape.bus_names[k] for k in shape.input_bus]
    named = [
        f"{bus.replace('bus', 'load')}_{kind}"
        for bus, kind in zip(buses, shape.input_kind, strict=True)
    ]
    assert named == list(Solver.exact(six_bus).columns)
    assert set(shape.output_bus.tolist()) <= set(six_bus.generators.bus)
    assert (shape.admittance[:, 1] < 0).all() and shape.branches.shape == (2, len(shape.admittance))


def test_a_run_never_runs_the_code_that_it_names(six_bus, graph_model, tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    write_model(Folder(tmp_path), six_bus, graph_model)
    (tmp_path / "graph_network.py").write_text("open('was_run', 'w')")
    (tmp_path / "a.csv").write_text("load_scale\n0.9\n")
    solve = "solve", tmp_path, "a.csv", "--out", "b.csv"
    assert "graph_network.py:make; a run holds no code" in cli(*solve, status=2)[1]
    assert "buses" in cli("inspect", tmp_path)[0] and not (tmp_path / "was_run").exists()
    assert "does not fit the run's weights" in cli(*solve, f"--network={EXAMPLE}:mlp", status=2)[1]
    assert "1 feasible" in cli(*solve, f"--network={EXAMPLE}:make")[1]
    with pytest.raises(InputError, match="trained without --network"):
        Solver.load(STORED_RUN, network=noisy)


def test_a_file_travels_with_its_factory(tmp_path):
    shutil.copy(EXAMPLE, tmp_path / "mine.py")
    network = f"{tmp_path}/mine.py:mlp"
    arguments, files = for_cluster(["train", "case9", "--out=a", f"--network={network}"])
    assert files[arguments[-1].removesuffix(":mlp")] == tmp_path / "mine.py"
    factory = pickle.loads(pickle.dumps(Factory.of(network)))
    (tmp_path / "mine.py").unlink()
    assert factory.load().__name__ == "mlp"


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (lambda shape: 1 / 0, "fails with ZeroDivisionError"),
        (lambda shape: "a", "must return a torch.nn.Module, not str"),
        (lambda shape: nn.Linear(shape.inputs, 99), r"gives \(3, 99\) for 3 rows, and must give"),
        (lambda shape: nn.Linear(99, shape.outputs), "fails on inputs of shape"),
        (lambda shape: nn.AdaptiveAvgPool1d(shape.outputs), "no parameter to train"),
        (nn.Linear(2, 2), "not the module itself"),
        ("nowhere.py:make", "there is no file"),
        ("no.such.module:make", "ModuleNotFoundError"),
        (f"{EXAMPLE}:maek", "has no function maek.*make"),
        (str(EXAMPLE), "FILE.py:NAME"),
    ],
)
def test_a_bad_factory_is_refused_before_ray_starts(tmp_path, monkeypatch, network, message):
    monkeypatch.setattr("opf_ray.distributed.session.connect", None)
    with pytest.raises(InputError, match=message):
        opf_ray.train(SIX_BUS, tmp_path / "run", network=network)
    assert not (tmp_path / "run").exists()


def test_new_features_that_span_the_old_ones_change_no_answer(six_bus, models):
    model, loads = models["features"], columns(draw(six_bus, 5))
    random = np.random.default_rng(0)
    spanning = np.vstack([model.features, random.normal(size=(1, six_bus.n_input))])
    other = with_features(model, random.normal(size=(len(spanning),) * 2) @ spanning)
    found = [Network(six_bus, each).predict(loads) for each in (model, other)]
    torch.testing.assert_close(*found, atol=1e-5, rtol=0)


def searched(*search, **options):
    return settings(validate(TuneConfig, {"search": search, **options}))


def test_the_search_covers_its_ranges_and_lists():
    trials = searched(
        "learning-rate=1e-4:1e-1", "widths=8,16x16", "steps=100:200", "decay=true,false"
    )
    assert len(trials) == 8 and len({(t["widths"], t["decay"]) for t in trials}) == 4
    rates = np.log10(sorted(t["learning_rate"] for t in trials))
    assert np.abs(rates - np.linspace(-4, -1, 17)[1::2]).max() < 0.2
    assert all(type(t["steps"]) is int and 100 <= t["steps"] <= 200 for t in trials)
    assert len(searched("lambda=1,2", "xi=0.1", "optimiser=adam,soap")) == 4


@pytest.mark.parametrize(
    ("search", "message"),
    [
        ("steps", "NAME=LOW:HIGH"),
        ("stpes=1:2", "no option stpes"),
        ("steps=9:2", "two rising numbers"),
        ("optimiser=adam:soap", "two rising numbers"),
        ("steps=0,5", "greater than or equal to 1"),
        ("secure=branches,all", "all trials share"),
        ("network=a.py:f,b.py:g", "all trials share"),
    ],
)
def test_a_bad_search_is_refused(search, message):
    with pytest.raises(InputError, match=message):
        searched(search)
