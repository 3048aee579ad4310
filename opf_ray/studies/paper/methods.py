"""The compared methods, and one run of one of them."""

import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from opf_ray.algorithm import train_until_covered
from opf_ray.common.config import TrainConfig, validate
from opf_ray.grid import Grid
from opf_ray.inference.model import Box, Guide, Model
from opf_ray.labeling.builtin import BuiltinSolver
from opf_ray.labeling.labeler import ExactLabeler
from opf_ray.labeling.labels import Labels
from opf_ray.learning import scoring
from opf_ray.learning.miner import Miner
from opf_ray.learning.rounds import Round
from opf_ray.learning.sampling import SAMPLES, VALIDATION, load_box, sample, stream
from opf_ray.learning.schedule import Schedule
from opf_ray.learning.trainer import Trainer
from opf_ray.pipeline.answering import Answerer
from opf_ray.studies.attack import attack
from opf_ray.studies.evaluation import Accuracy, measure_speed
from opf_ray.tables.reading.grids import load_grid

METHODS = {
    "linear": "linear regression on the data of b2",
    "b1": "plain loss, independent samples",
    "b2": "physics loss, independent samples",
    "proposed": "physics loss, mined loads",
    "b2_mixed": "b2 with the sampler that varies total load",
    "alone": "completion head, mixed samples and mined loads",
    "default": "the same network, with repair",
}
TRAINED = tuple(method for method in METHODS if method not in ("linear", "alone"))
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
RIDGE = 1e-3


@dataclass(frozen=True)
class Budget:
    """What every method gets."""

    initial: int
    rounds: int
    per_round: int
    steps: int
    final_steps: int
    fresh: int


FULL = Budget(initial=200, rounds=4, per_round=100, steps=200, final_steps=800, fresh=300)
QUICK = Budget(initial=60, rounds=3, per_round=24, steps=60, final_steps=150, fresh=100)


def method_config(grid: Grid, method: str, budget: Budget, labeler: str, seed: int) -> TrainConfig:
    mined = {"proposed": budget.per_round, "default": budget.per_round // 4}.get(method, 0)
    options = {
        "labeler": labeler,
        "seed": seed,
        "head": "completion" if method == "default" else "voltage",
        "loss": "plain" if method == "b1" else "physics",
        "sampler": "mixed" if method in ("b2_mixed", "default") else "independent",
        "initial_samples": budget.initial,
        "validation_samples": 60 if method == "default" else 12,  # only it sizes margins on them
        "rounds": budget.rounds,
        "mined_per_round": mined,
        "sampled_per_round": budget.per_round - mined,
        "steps": budget.steps,
        "final_steps": budget.final_steps,
        "keep_best": False,
        "xi": 1e-4 * grid.base_mva,
        "zeta": 1e-3 * grid.base_mva,
    }
    return validate(TrainConfig, options)


def train_alone(grid: Grid, config: TrainConfig, box: Box) -> Iterator[tuple[Round, Labels]]:
    """Algorithm 1 in this process: each round, with all the data so far."""
    labeler, began = ExactLabeler(grid, config.labeler), time.perf_counter()
    data, validation = (
        labeler.label(sample(grid, box, count, config.sampler, stream(config.seed, purpose)))
        for count, purpose in (
            (config.initial_samples, SAMPLES),
            (config.validation_samples, VALIDATION),
        )
    )
    roles = Trainer(grid, config), Miner(grid, config), labeler
    seconds = time.perf_counter() - began
    schedule = Schedule.begin(grid, config, box, data, validation.solved(), seconds, top_up=True)
    for finished in train_until_covered(*roles, schedule):
        data = data.extend(finished.added) if finished.record.round else data
        yield finished, data


def linear_model(like: Model, data: Labels) -> Model:
    """Ridge regression, written as a network whose hidden layer is idle."""
    inputs = np.c_[(data.loads - like.box.centre) * like.box.gain, np.ones(len(data))]
    targets = (data.state[:, like.layout.predicted] - like.output_mean) / like.output_scale
    gram = inputs.T @ inputs + RIDGE * np.eye(inputs.shape[1])
    fitted = np.linalg.solve(gram, inputs.T @ targets).T
    last = np.c_[np.zeros(len(fitted)), fitted[:, :-1]]
    parameters = np.r_[np.zeros(inputs.shape[1]), last.ravel(), fitted[:, -1]]
    return replace(like, widths=(1,), parameters=parameters.astype("f4"), guide=Guide.none())


@cache
def _warm_up() -> None:
    """Loading the kernels and torch's optimisers would be timed with a process's first run."""
    grid = load_grid("case9")
    config = method_config(grid, "proposed", Budget(8, 1, 2, 1, 1, 0), "builtin", 0)
    list(train_alone(grid, config, load_box(grid, config.load_range, config.sgen_range)))


def run_method(
    grid: Grid, method: str, config: TrainConfig, tests: dict[str, Labels]
) -> dict[str, Any]:
    """A row for each round and test set, and the run's times. `b2` yields `linear` too, and
    `default` yields `alone`. Only `default` has repairs.
    """
    box = load_box(grid, config.load_range, config.sgen_range)
    _warm_up()
    began, began_on_cpu = time.perf_counter(), time.thread_time()
    rounds = list(train_alone(grid, config, box))
    seconds, rows = time.thread_time() - began_on_cpu, []
    on_cpu = seconds / (time.perf_counter() - began)
    labeler, fresh = ExactLabeler(grid), tests["fresh"].solved()
    exact = BuiltinSolver(grid)
    for finished, data in rounds:
        models = {method: finished.model}
        if method == "b2":
            models["linear"] = linear_model(finished.model, data.solved())
        if method == "default":
            models["alone"] = finished.model
        for name, model in models.items():
            judge = partial(scoring.measure, Answerer(exact, model), repair=name == "default")
            worst = None
            if finished.record.stop:
                if name != "alone":
                    attacked = attack(grid, model, fresh, labeler, config.seed)
                worst = float(judge(attacked).violation_mw.max())
            for test_set, labels in tests.items():
                errors = judge(labels.solved())
                rows.append(
                    {
                        "case": grid.names.grid,
                        "method": name,
                        "seed": config.seed,
                        "round": finished.record.round,
                        "labels": len(data),
                        "labels_solved": finished.record.labels,
                        "test_set": test_set,
                        **asdict(Accuracy.of(errors, len(labels))),
                        "attack_violation_mw": worst,
                        **_quantiles("violation_mw", errors.violation_mw),
                        **_quantiles("gap_percent", errors.gap_percent),
                    }
                )
    records = [finished.record for finished, _ in rounds]
    return {
        "rows": rows,
        "seconds": seconds,
        "mining_seconds": on_cpu * sum(record.mining_seconds for record in records),
        "mined": sum(record.mined for record in records),
        "curves": [finished.ascent_curve for finished, _ in rounds[1:4]],
        "speed": asdict(
            measure_speed(
                grid, rounds[-1][0].model, fresh.loads, "builtin", repair=method == "default"
            )
        ),
    }


def _quantiles(name: str, values: np.ndarray) -> dict[str, float]:
    found = np.quantile(values, QUANTILES, method="nearest")
    return {f"{name}_p{100 * q:02.0f}": float(v) for q, v in zip(QUANTILES, found, strict=True)}
