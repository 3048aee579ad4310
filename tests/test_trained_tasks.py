"""Labels and networks for `--secure` and for soft limits. Their work on Ray is in test_cluster."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from opf_ray import Solver
from opf_ray.common.budgets import sized_for
from opf_ray.common.config import TrainConfig
from opf_ray.common.folder import Folder
from opf_ray.labeling.builtin import BuiltinSolver
from opf_ray.learning.miner import Miner
from opf_ray.learning.network import Network, initial_model
from opf_ray.learning.outage_flows import OutageFlows
from opf_ray.learning.outage_guide import log_odds
from opf_ray.learning.sampling import sample
from opf_ray.learning.tensors import columns, rows
from opf_ray.learning.trainer import Trainer
from opf_ray.pipeline.task_labeler import labeler_for
from opf_ray.security.watchlist import PREDICTED
from opf_ray.storage import datasets
from opf_ray.storage.model_file import write_model
from opf_ray.workflows.grids import box_for, grid_for

from helpers import SIX_BUS, config
from outage_judge import CaseJudge, assert_same_verdicts

CASE118, CASE14 = "pglib_opf_case118_ieee", "pglib_opf_case14_ieee"
WIDE = {"secure": "branches", "emergency_rating": 1.5, "emergency_voltage": 0.04}


class Trained:
    def __init__(self, source, count, load_range, steps=400, **task):
        self.task, options = task, task | {"load_range": load_range, "loss": "multipliers"}
        self.grid = grid = grid_for(source, config(**options))
        self.config = sized_for(TrainConfig, options, grid.n_bus, grid.base_mva)
        self.box = box_for(grid, self.config)
        self.labels = data = labeler_for(grid).label(self.draw(count, 0) / grid.base_mva).solved()
        model = initial_model(grid, self.config, self.box, data)
        self.model = Trainer(grid, self.config).fit(model, data, data[:40], steps, 0)
        self.solver, self.exact = Solver(grid, self.model), Solver.exact(source)

    def draw(self, count, seed):
        random = np.random.default_rng(seed)
        return sample(self.grid, self.box, count, "mixed", random) * self.grid.base_mva


@pytest.fixture(scope="module")
def secure():
    return Trained(CASE118, 150, (0.85, 1.0), **WIDE)


@pytest.fixture(scope="module")
def hopeless():
    """No dispatch survives the loss of branch_1."""
    return Trained(CASE14, 80, (0.9, 1.1), 100, secure="branches", emergency_voltage=0.04)


@pytest.fixture(scope="module")
def soft():
    return Trained(SIX_BUS, 400, (0.8, 2.2), shed_price=900.0, overload_price=400.0)


def test_a_trained_solver_is_secure_by_runpp_at_the_same_cost_in_fewer_steps(secure):
    loads = secure.draw(12, 1)
    ours, theirs = secure.solver.solve(loads), secure.exact.solve(loads, **WIDE)
    assert set(ours.status) == {"feasible"} and ours.repaired.all()
    np.testing.assert_allclose(ours.cost, theirs.cost, rtol=1e-4)
    assert ours._table.found.steps.sum() < 0.9 * theirs._table.found.steps.sum()
    assert assert_same_verdicts(CaseJudge(CASE118, 1.5, 0.04), ours) == []
    assert secure.solver.solve(loads[3:4]).cost[0] == pytest.approx(ours.cost[3], rel=1e-7)


def test_a_useless_network_costs_time_and_never_security(secure):
    guide = secure.model.outages
    wrong = replace(guide, weights=0 * guide.weights - 1e-6, outage=guide.outage[::-1].copy())
    loads = secure.draw(4, 2)
    ours = Solver(secure.grid, replace(secure.model, outages=wrong)).solve(loads)
    assert ours.to_pandas().secure.all()
    np.testing.assert_allclose(ours.cost, secure.exact.solve(loads, **WIDE).cost, rtol=2e-4)


def test_other_options_and_other_loads_are_solved_without_the_network(secure):
    loads = secure.draw(2, 3)
    for given, meant in (
        ({"secure": False}, {}),
        ({"secure": ["branch_8"]}, WIDE | {"secure": ["branch_8"]}),
        ({"emergency_rating": 1.7}, WIDE | {"emergency_rating": 1.7}),
    ):
        ours, theirs = secure.solver.solve(loads, **given), secure.exact.solve(loads, **meant)
        np.testing.assert_allclose(ours.cost, theirs.cost, rtol=1e-5)
    light = secure.solver.solve({"load_scale": 0.6})
    assert light.outside_range[0] and light.status[0] == "optimal" and not light.repaired[0]
    for other in ({"screen": "branches"}, {"horizon": 2, "ramp": 0.5}):
        ours, theirs = (
            secure.solver.solve(loads, **other),
            secure.exact.solve(loads, **WIDE, **other),
        )
        np.testing.assert_allclose(ours.cost, theirs.cost, rtol=2e-4)
        assert ours.to_pandas().secure.all()
    assert not secure.solver.solve(loads, secure="none", screen="branches").to_pandas().secure.any()


def test_an_outage_is_given_up_on_the_networks_word_unless_an_optimum_is_asked(hopeless):
    loads = hopeless.draw(3, 1)
    quick = hopeless.solver.solve(loads, extras="limits")
    tried = hopeless.solver.solve(loads, extras="limits", optimal=True).to_pandas()
    expected = hopeless.exact.solve(loads, extras="limits", **hopeless.task).to_pandas()
    assert all(own.aside[0] == PREDICTED for own in quick._table.verdicts.rows)
    assert quick.to_pandas().limits.str.contains("--optimal tries it").all()
    assert tried.limits.str.contains("no dispatch survives it").all()
    for table in (quick.to_pandas(), tried):
        assert table.insecure_outages.equals(expected.insecure_outages) and not table.secure.any()
        np.testing.assert_allclose(table.cost, expected.cost, rtol=1e-4)


def test_the_command_line_remembers_the_task(hopeless, cli, tmp_path):
    write_model(Folder(tmp_path), hopeless.grid, hopeless.model)
    (tmp_path / "in.csv").write_text("load_scale\n1\n")
    command = "solve", tmp_path, tmp_path / "in.csv", "--out", tmp_path / "out.csv"
    cli(*command)
    assert pd.read_csv(tmp_path / "out.csv").worst_outage[0] == "branch_1"
    cli(*command, "--secure", "none")
    assert "secure" not in pd.read_csv(tmp_path / "out.csv")
    assert "branches" in cli("inspect", tmp_path)[0].partition("secure")[2]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--secure", "branches", "--labeler", "ipopt"], "rule out --labeler ipopt"),
        (["--emergency-rating", 1.2], "need --secure"),
        (["--secure", "branchs"], "branches"),
        (["--secure", "all", "--emergency-voltage", 5], "in p.u."),
    ],
)
def test_a_task_that_cannot_be_trained_is_refused_before_ray(cli, tmp_path, flags, message):
    assert message in cli("train", SIX_BUS, *flags, "--out", tmp_path / "run", status=2)[1]


@pytest.mark.parametrize("name", ["hopeless", "soft"])
def test_labels_are_the_solvers_answers_and_survive_their_file(name, request, tmp_path, cli):
    own = request.getfixturevalue(name)
    labels = own.labels[:20]
    datasets.write_part(Folder(tmp_path), "a.parquet", datasets.to_table(own.grid, labels))
    table, again = pd.read_parquet(tmp_path), datasets.read_dataset(tmp_path, own.grid)
    extras = ("prices", "shed") if name == "soft" else ("prices",)
    expected = own.exact.solve(labels.loads * own.grid.base_mva, extras=extras, **own.task)
    # Voltages and Q are not unique.
    expected = expected.to_pandas().filter(regex="status|cost|secure|penalty|shed|_p_mw|lam_p")
    pd.testing.assert_frame_equal(table[expected.columns], expected, atol=0.02, check_dtype=False)
    np.testing.assert_allclose(again.relief, labels.relief)
    assert all(map(np.array_equal, again.findings, labels.findings))
    error = cli("train", SIX_BUS, "--data", tmp_path, "--out", tmp_path / "run", status=2)[1]
    assert "other --secure and soft options" in error


def test_a_soft_solver_remembers_its_prices_and_takes_fewer_steps(soft):
    loads = soft.draw(100, 1)
    ours, theirs = soft.solver.solve(loads), soft.exact.solve(loads, **soft.task)
    gives_way = theirs.status == "violated"
    assert 20 < gives_way.sum() < 90 and (ours.status == "violated").tolist() == gives_way.tolist()
    np.testing.assert_allclose(ours.cost + ours.penalty, theirs.cost + theirs.penalty, rtol=1e-4)
    assert (
        ours._table.found.steps[gives_way].sum() < 0.8 * theirs._table.found.steps[gives_way].sum()
    )
    cheaper = soft.exact.solve(loads, **soft.task | {"shed_price": 100})
    np.testing.assert_allclose(
        soft.solver.solve(loads, shed_price=100).penalty, cheaper.penalty, rtol=1e-3, atol=0.1
    )
    assert "unsolved" in soft.solver.solve(loads, soft=False).status


def test_secure_and_soft_together():
    both = Trained(SIX_BUS, 120, (0.6, 1.4), 200, secure="branches", soft=True)
    loads = both.draw(20, 1)
    ours, theirs = both.solver.solve(loads), both.exact.solve(loads, **both.task)
    assert (theirs.shed_mw > 0).any() and ours.to_pandas().secure.equals(theirs.to_pandas().secure)
    np.testing.assert_allclose(ours.cost + ours.penalty, theirs.cost + theirs.penalty, rtol=1e-3)


@pytest.mark.parametrize("source", ["case30", CASE14])
def test_slopes_after_an_outage_are_those_of_its_power_flow(source):
    grid = grid_for(source, config(secure="all", flow_limit="current" if "30" in source else None))
    exact, random = BuiltinSolver(grid), np.random.default_rng(0)
    flows, loads = OutageFlows(exact), 0.9 * grid.nominal
    state = exact.solve(loads[None]).found.state[0]
    state[2 * grid.n_bus :][: grid.n_gen] *= 0.9  # so that every generator can take its share
    by_loads, by_state = (1e-5 * random.normal(size=len(own)) for own in (loads, state))
    by_state[2 * grid.n_bus :] *= grid.lower[2 * grid.n_bus :] < grid.upper[2 * grid.n_bus :]
    ends = len(grid.ends.rate)
    for outage in (3, 9, *[len(grid.branch_ids) + 1] * (source == "case30")):
        for limit in (1, 5, ends - 2, ends + 8, ends + grid.n_bus + 8):
            at = flows.at(loads, state, outage, limit)
            moved = flows.at(loads + by_loads, state + by_state, outage, limit).value - at.value
            expected = at.by_loads @ by_loads + at.by_state @ by_state
            assert moved == pytest.approx(expected, rel=0.02, abs=2e-8)


def test_the_miner_climbs_the_violation_after_outages(secure):
    mined = Miner(secure.grid, secure.config).ascend(secure.model, secure.labels[:16], 0)
    assert mined.violation.sum() > 2 * mined.start_violation.sum()
    assert mined.curve.max() > mined.curve[0] and (mined.worth > 0).all()


def test_the_trunk_in_numpy_is_torchs(secure):
    loads = secure.labels.loads[:5]
    with torch.no_grad():
        expected = rows(Network(secure.grid, secure.model).trunk(columns(loads)))
    np.testing.assert_allclose(secure.model.trunk(loads), expected, atol=1e-4)


def test_the_odds_find_the_few_inputs_that_matter():
    inputs = np.random.default_rng(0).normal(size=(2300, 40))
    is_true = inputs[:, 3] - inputs[:, 7] > 0.5
    weights = log_odds(inputs[:300], is_true[:300])
    assert ((inputs[300:] @ weights[:-1] + weights[-1] > 0) == is_true[300:]).mean() > 0.97
