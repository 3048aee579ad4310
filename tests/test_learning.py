"""Training, sampling, mining and the outer loop, without Ray."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from opf_ray import InputError, load_grid
from opf_ray.algorithm import train_until_covered
from opf_ray.common.budgets import WITH_FEATURES, sized_for
from opf_ray.common.config import TrainConfig
from opf_ray.grid.inputs import varying
from opf_ray.labeling.labeler import ExactLabeler
from opf_ray.learning import heads, rounds, sampling, scoring
from opf_ray.learning.batches import Batches
from opf_ray.learning.loss import size_margins
from opf_ray.learning.miner import Miner, worth_learning
from opf_ray.learning.network import Network, initial_model
from opf_ray.learning.roles import Mined
from opf_ray.learning.schedule import Schedule
from opf_ray.learning.trainer import Trainer
from opf_ray.readers.builtin import matpower_path
from opf_ray.studies.paper import experiments
from opf_ray.studies.paper.methods import QUICK

from helpers import TINY, box_of, config, draw, fitted, labeled


@pytest.mark.parametrize("head", ["voltage", "completion"])
def test_training_cuts_the_error_on_unseen_loads(six_bus, six_bus_labels, head):
    unseen, untrained = labeled(six_bus, 40, seed=1), fitted(six_bus, head, six_bus_labels, steps=1)
    (before, repaired_before), (after, repaired_after) = (
        scoring.before_and_after_repair(six_bus, model, unseen)
        for model in (untrained, fitted(six_bus, head, six_bus_labels, steps=400))
    )
    assert after.violation_mw.mean() < before.violation_mw.mean() / 3
    assert after.gap_percent.mean() < before.gap_percent.mean() / 3
    assert repaired_after.steps.mean() < repaired_before.steps.mean()


def test_a_diverged_power_flow_spoils_neither_a_fit_nor_its_score(six_bus, six_bus_labels):
    loads = six_bus_labels.loads.copy()
    loads[0] *= 60
    spoiled = replace(six_bus_labels, loads=loads)
    settings = config(widths=(30,), batch_size=64)
    model = initial_model(six_bus, settings, box_of(six_bus), six_bus_labels)
    model = Trainer(six_bus, settings).fit(model, spoiled, six_bus_labels, 200, 0)
    alone, repaired = scoring.before_and_after_repair(six_bus, model, spoiled)
    assert alone.has_converged.tolist() == [False] + [True] * (len(loads) - 1)
    assert alone.gap_percent[1:].mean() < 1
    assert scoring.score(six_bus, alone, repaired) < 10


def test_margins_follow_the_error_and_spare_clamped_outputs(six_bus, models):
    layout, exact = models["completion"].layout, np.zeros((200, six_bus.n_limit))
    error = np.random.default_rng(0).normal(0, 1e-5, exact.shape)
    small, large = (size_margins(six_bus, layout, exact, k * error, 3) for k in (1, 10))
    np.testing.assert_allclose(large, 10 * small)
    assert small[-1] == pytest.approx(3 * 0.8e-5, rel=0.2)
    assert not small[: len(six_bus.bounded)][np.isin(six_bus.bounded, layout.predicted)].any()


def test_samplers_stay_in_the_box_and_only_the_mixed_one_varies_total_load():
    grid, spread = load_grid("case300"), {}
    box = box_of(grid)
    for sampler in ("mixed", "independent"):
        loads = sampling.sample(grid, box, 300, sampler, np.random.default_rng(0))
        assert ((loads >= box.low - 1e-12) & (loads <= box.high + 1e-12)).all()
        spread[sampler] = (loads[:, 0::2].sum(1) / grid.loads.nominal[0::2].sum()).std()
    assert spread["mixed"] > 0.1 > 0.02 > spread["independent"]


def test_the_papers_test_set():
    grid = load_grid("case14")
    scale = sampling.paper_test_set(grid) / grid.loads.nominal
    largest = 2 * grid.names.loads.index("load_3")
    np.testing.assert_allclose(scale[[0, 199, 200, 599], largest], [0.8, 1.2, 0.8, 1.2])
    np.testing.assert_allclose(scale[[0, 199, 200, 599], 0], [0.8, 0.8, 1, 1.2])


@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("case30", {}),
        ("case57", {}),
        ("case118", {}),
        ("case14", {"ascent": "voltage", "ascent_steps": 600, "zeta": 1, "lambda": 10}),
    ],
)
def test_mined_loads_are_solvable_and_much_worse_than_their_starts(case, options):
    grid, settings = load_grid(case), config(head="voltage", **options)
    data = labeled(grid, 80)
    model = fitted(grid, "voltage", data, 300)
    found = Miner(grid, settings).ascend(model, data[:40], 0)
    kept = worth_learning(found, settings.xi / grid.base_mva, model.box, data.loads, 20)
    assert len(kept.loads) >= 10
    assert (kept.infeasibility <= settings.zeta / grid.base_mva).all()
    assert ((kept.loads >= model.box.low - 1e-12) & (kept.loads <= model.box.high + 1e-12)).all()
    assert np.median(kept.violation) >= 5 * np.median(kept.start_violation)
    assert ExactLabeler(grid).label(kept.loads).is_solved.mean() >= 0.9


def test_mutation_finds_worse_solvable_loads_than_the_ascent_alone(case30):
    grid, data, model = case30
    found = Miner(grid, config()).ascend(model, data[:32], 0)
    climbed, halfway, last = np.median(found.violation.reshape(3, -1), 1)
    assert 2 * climbed < halfway <= last
    assert ((found.loads >= model.box.low - 1e-12) & (found.loads <= model.box.high + 1e-12)).all()
    assert ExactLabeler(grid).label(found.loads[32:]).is_solved.mean() >= 0.95


def test_the_hard_share_of_a_batch_is_drawn_in_proportion_to_the_last_loss():
    loss, drawn = torch.zeros(1000), torch.zeros(1000)
    loss[[3, 700]] = torch.tensor([1.0, 3.0])
    batches = Batches(1000, config(batch_size=100, hard_share=0.2), 600, 0, loss.device)
    for step, batch in enumerate(batches):
        batches.note(loss[batch])
        drawn += torch.bincount(batch, minlength=1000) * (step >= 100) / 500
    by_chance = 80 / 1000
    assert drawn[[3, 700]].tolist() == pytest.approx([5 + by_chance, 15 + by_chance], rel=0.05)
    assert drawn.sum() == pytest.approx(100, rel=1e-3)


def test_mining_finds_the_three_bus_kink_that_sampling_missed():
    found = experiments.three_bus(replace(QUICK, final_steps=300), seed=0)
    exact = experiments.three_bus_optimum(np.array(found["load"]))
    before, after = (np.abs(fit - exact).max() for fit in found["fits"])
    assert max(found["initial"]) < 4 < max(found["mined"])
    assert after < before / 3


def test_the_ascent_ends_when_it_changes_less_than_epsilon(six_bus, six_bus_labels, models):
    miner = Miner(six_bus, config(head="voltage", ascent="voltage", epsilon=1e9))
    assert len(miner.ascend(models["voltage"], six_bus_labels[:4], 0).curve) == 101


def test_the_filter_drops_small_violations_and_near_duplicates(six_bus):
    a, b, c, known = draw(six_bus, 4)
    loads, violation = np.stack([a, a + 1e-6, b, c, known]), np.array([2, 3, 0.5, 1.5, 9])
    mined = Mined(loads, violation, 0 * violation, 0 * violation, violation, np.zeros(1), 0.0)
    assert worth_learning(mined, 1, box_of(six_bus), known[None], 9).violation.tolist() == [3, 1.5]


@pytest.mark.parametrize(
    ("options", "reason", "labels"),
    [
        ({}, rounds.ROUNDS_SPENT, 120),
        ({"max_labels": 75}, rounds.LABELS_SPENT, 75),
        ({"xi": 1e6, "sampled_per_round": 0}, rounds.COVERED, 60),
    ],
)
def test_the_loop_records_why_it_stopped(six_bus, six_bus_labels, options, reason, labels):
    settings = config(**TINY | {"head": "voltage"} | options)
    roles = Trainer(six_bus, settings), Miner(six_bus, settings), ExactLabeler(six_bus)
    data = six_bus_labels[:60], six_bus_labels[-20:]
    schedule = Schedule.begin(six_bus, settings, box_of(six_bus), *data)
    *earlier, last = train_until_covered(*roles, schedule)
    assert (last.record.stop, last.record.labels + last.record.unsolved) == (reason, labels)
    assert all(finished.record.stop is None for finished in earlier)


def test_the_paper_preset_holds_its_settings_on_any_grid():
    paper = sized_for(TrainConfig, {"preset": "paper", "rounds": 1}, 1000, 100)
    assert (paper.head, paper.ascent, paper.sampler) == ("voltage", "voltage", "independent")
    assert paper.widths == (1000, 2560, 2560, 5120, 2000)
    assert (paper.learning_rate, paper.ascent_rate, paper.epsilon, paper.fit_tolerance) == (
        1e-3,
        1e-3,
        1e-2,
        2e-4,
    )
    assert (paper.sampled_per_round, paper.rounds) == (0, 1)
    assert (paper.generations, paper.hard_share) == (0, 0)


def test_the_papers_stopping_rule_ends_a_fit(six_bus, six_bus_labels, models):
    steps, trainer = [], Trainer(six_bus, config(preset="paper", fit_tolerance=0.5))
    trainer.fit(models["voltage"], six_bus_labels, six_bus_labels, 1000, 0, steps.append)
    assert sum(steps) == 100


class NoMixedDevices(TorchDispatchMode):
    """Meta tensors accept some CPU operands that a GPU would refuse, so look at every operation."""

    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        devices = {
            x.device.type for x in tree_leaves((args, kwargs)) if torch.is_tensor(x) and x.ndim
        }
        assert len(devices) <= 1, function
        self.count += devices == {"meta"}
        return function(*args, **kwargs or {})


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"features": 2},
        {"loss": "multipliers"},
        {"head": "voltage", "ascent": "voltage", "optimiser": "adam"},
    ],
)
def test_no_tensor_stays_on_the_cpu(six_bus, six_bus_labels, options, monkeypatch):
    monkeypatch.setattr(heads, "MAX_DENSE_UNKNOWNS", 600 if options else 0)
    settings = config(ascent_steps=2, **options)
    model = initial_model(six_bus, settings.changed(widths=(8,)), box_of(six_bus), six_bus_labels)
    with NoMixedDevices() as watcher:
        network = Network(six_bus, model).to("meta")
        trainer = Trainer(six_bus, settings, "meta")
        if settings.loss == "multipliers":
            targets, first = (
                np.zeros((len(six_bus_labels), 3), "f4"),
                np.zeros((3, 9 + six_bus.n_input), "f4"),
            )
            assert trainer.learn_activities(network, six_bus_labels, targets, first, 6, 0).is_meta
        else:
            trainer.descend(network, six_bus_labels, 6, 0)
        found = Miner(six_bus, settings, "meta").climb(model, six_bus_labels[:4], 0)
    assert watcher.count > 500
    assert all(tensor.is_meta for tensor in (*found, *network.parameters(), *network.buffers()))


@pytest.mark.parametrize("name", ["case33bw", "case24_ieee_rts", "case9Q"])
def test_unusual_grids_train(name):
    """Nothing to decide; many generators on each bus; reactive costs."""
    grid, settings = load_grid(matpower_path(name)), config(ascent_steps=5)
    data = labeled(grid, 30)
    model = fitted(grid, "completion", data, 300)
    assert len(Miner(grid, settings).ascend(model, data[:4], 0).loads) == 3 * 4
    errors = scoring.before_and_after_repair(grid, model, data)[1]
    assert errors.within_tolerance > 0.9
    assert errors.gap_percent.mean() < 1


def test_a_few_features_generalise_better_than_every_load():
    grid = load_grid("case118")
    data = labeled(grid, 70)
    models = (fitted(grid, "completion", data[:50], features=n, **WITH_FEATURES) for n in (0, 4))
    every, few = (scoring.before_and_after_repair(grid, model, data[50:])[0] for model in models)
    assert few.gap_percent.mean() < every.gap_percent.mean() / 2


def test_large_grids_get_features_unless_the_user_or_the_head_rules_them_out():
    assert sized_for(TrainConfig, {}, 500, 100).features == 128
    assert sized_for(TrainConfig, {}, 118, 100).features == 0
    for options in ({"features": 0}, {"head": "voltage"}):
        assert sized_for(TrainConfig, options, 500, 100).features == 0
    with pytest.raises(InputError, match="voltage head"):
        config(head="voltage", features=3)


def test_only_huge_grids_train_without_retries_and_the_user_can_insist():
    assert sized_for(TrainConfig, {}, 2869, 100).retry_labels
    assert not sized_for(TrainConfig, {}, 9241, 100).retry_labels
    assert sized_for(TrainConfig, {"retry_labels": True}, 9241, 100).retry_labels


def test_samples_stop_where_the_known_scenarios_have_no_solution(six_bus):
    known, drawn = (np.linspace(0.8, 1.2, n)[:, None] * six_bus.nominal for n in (401, 41))
    scale = known[:, 0] / six_bus.nominal[0]
    for is_solved, kept in ((scale < 1.0505, 26), (scale < 1.1905, 41), (scale > 0.9, 41)):
        assert len(sampling.likely_solvable(six_bus, drawn, known, is_solved)) == kept


def test_no_two_samples_are_equal(six_bus):
    assert len(np.unique(draw(six_bus, 5000), axis=0)) == 5000


def test_large_grids_sample_corners_unless_mining_is_asked_for():
    usual, mining = (sized_for(TrainConfig, given, 500, 100) for given in ({}, {"xi": 1.0}))
    assert usual.mined_per_round == 0 == mining.corner_share
    assert usual.sampled_per_round == mining.sampled_per_round + mining.mined_per_round
    corners = usual.corner_share * usual.sampled_per_round
    assert corners == pytest.approx(mining.mined_per_round, rel=0.05)
    assert sized_for(TrainConfig, {}, 118, 100).mined_per_round
    assert sized_for(TrainConfig, {"sampled_per_round": 7}, 500, 100).sampled_per_round == 7


def test_corners_keep_the_total_load_and_the_further_inputs(six_bus):
    grid = varying(six_bus, [f"{six_bus.names.generators[1]}_cost_scale"])
    box = sampling.load_box(grid, (0.5, 1.5), (0, 1), cost_range=(0.5, 2))
    rows = sampling.sample(grid, box, 4000, "mixed", sampling.stream(0, 0))
    moved = sampling.at_corners(grid, box, rows, sampling.stream(0, 1))
    assert ((moved == box.low) | (moved == box.high))[:, :-1].all()
    np.testing.assert_array_equal(moved[:, -1], rows[:, -1])
    is_heavy = rows[:, 0] > box.centre[0]
    np.testing.assert_allclose(moved[is_heavy].mean(0), rows[is_heavy].mean(0), rtol=0.05)
