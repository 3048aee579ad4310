"""The miner against a sceptic who screens random loads for just as long, with default options.

python benchmarks/mining.py [--seeds N ...] [GRID ...]

Both train from the same first fit, on the same samples, for the same number of steps, and may add
as many loads. Each works on one core and is timed by that core's clock.
"""

import argparse
import itertools
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from opf_ray import load_grid
from opf_ray.algorithm import train_until_covered
from opf_ray.common.budgets import sized_for
from opf_ray.common.config import TrainConfig
from opf_ray.inference.model import Model
from opf_ray.labeling.builtin import BuiltinSolver
from opf_ray.labeling.labeler import ExactLabeler
from opf_ray.labeling.labels import Labels
from opf_ray.learning.factories import Factory
from opf_ray.learning.miner import Miner
from opf_ray.learning.mutation import violation_alone
from opf_ray.learning.roles import Mined, MiningRequest
from opf_ray.learning.rounds import Checkpoint, Round
from opf_ray.learning.sampling import (
    SAMPLES,
    TESTS,
    VALIDATION,
    at_corners,
    fresh_loads,
    load_box,
    sample,
    stream,
)
from opf_ray.learning.schedule import Schedule
from opf_ray.learning.trainer import Trainer
from opf_ray.pipeline.answering import Answerer, SolveOptions
from opf_ray.studies.attack import attack

from timing import use_one_thread

GRIDS = ["case30", "case118", "pglib_opf_case118_ieee", "pglib_opf_case500_goc"]
SCREENED, FRESH = 512, 300
PARENTS, CHILDREN, GENERATIONS = 16, 12, 40


class Contest:
    tops_up = False  # with samples, where the miner finds too little

    def __init__(
        self, name: str, seed: int, factory: Factory | None = None, **options: Any
    ) -> None:
        grid = self.grid = load_grid(name)
        options["seed"] = seed
        options["miners"] = 1  # any option of mining turns it on, also on large grids
        config = self.config = sized_for(TrainConfig, options, grid.n_bus, grid.base_mva)
        box = self.box = load_box(grid, config.load_range, config.sgen_range)
        self.labeler, self.exact = ExactLabeler(grid), BuiltinSolver(grid)
        self.data, validation = (
            self.labeler.label(sample(grid, box, count, config.sampler, stream(seed, purpose)))
            for count, purpose in (
                (config.initial_samples, SAMPLES),
                (config.validation_samples, VALIDATION),
            )
        )
        self.validation, self.trainer = validation.solved(), Trainer(grid, config)
        self.fresh = self.labeler.label(fresh_loads(grid, box, FRESH, stream(seed, TESTS))).solved()
        schedule = Schedule.begin(grid, config, box, self.data, self.validation, factory=factory)
        self.first = next(
            train_until_covered(self.trainer, Miner(grid, config), self.labeler, schedule)
        )

    def train(self, miner: "Miner | Sceptic | Sampler") -> list[Round]:
        at = Checkpoint(self.first.record, self.first.model, self.data)
        schedule = Schedule(
            self.grid,
            self.config,
            self.validation,
            at,
            top_up=isinstance(miner, Miner) and self.tops_up,
        )
        return list(train_until_covered(self.trainer, miner, self.labeler, schedule))

    def violation(self, model: Model) -> Callable[[np.ndarray], np.ndarray]:
        """Of the network alone, in p.u."""
        return partial(violation_alone, Answerer(self.exact, model))

    def steps(self, model: Model) -> Callable[[np.ndarray], np.ndarray]:
        answerer = Answerer(self.exact, model)
        return lambda loads: answerer.answer(loads, SolveOptions(fallback=False)).steps

    def worst_solvable(
        self, kept: Labels, loads: np.ndarray, harm: Callable[[np.ndarray], np.ndarray], most: int
    ) -> Labels:
        """Labels only those of the loads that could displace a kept one."""
        least = harm(kept.loads).min() if len(kept) == most else -np.inf
        kept = kept.extend(self.labeler.label(loads[harm(loads) > least]).solved())
        return kept[np.argsort(-harm(kept.loads), kind="stable")[:most]]

    def evolve(self, harm: Callable[[np.ndarray], np.ndarray]) -> Labels:
        """An attack that shares nothing with the miner: mutate the worst solvable loads."""
        random, box = np.random.default_rng(self.config.seed), self.box
        kept = self.fresh[np.argsort(-harm(self.fresh.loads))[:PARENTS]]
        for _ in range(GENERATIONS):
            loads = kept.loads.repeat(CHILDREN, 0)
            moves = random.random(loads.shape) < random.uniform(0.02, 0.3, (len(loads), 1))
            loads += moves * random.normal(0, 0.4, loads.shape) * box.width
            kept = self.worst_solvable(kept, loads.clip(box.low, box.high), harm, PARENTS)
        return kept

    def judge(self, rounds: Iterable[Round]) -> np.ndarray:
        """The kept network's worst MW under each attack, its worst steps, and its mean MW."""
        model = min([self.first, *rounds], key=lambda each: each.record.score).model
        violation, mva = self.violation(model), self.grid.base_mva
        attacked = (
            attack(self.grid, model, self.fresh, self.labeler, self.config.seed),
            self.evolve(violation),
        )
        steps = self.steps(model)
        steps = steps(Labels.join([*attacked, self.evolve(steps)]).loads).max()
        worst = [violation(labels.loads).max() * mva for labels in attacked]
        return np.array([*worst, steps, violation(self.fresh.loads).mean() * mva])


class TimedMiner(Miner):
    def find_worth_learning(self, model: Model, data: Labels, request: MiningRequest) -> Mined:
        began = time.process_time()
        mined = super().find_worth_learning(model, data, request)
        return replace(mined, seconds=time.process_time() - began)


class Sceptic:
    """Keeps the worst random loads that have a solution, for the given seconds in each round."""

    def __init__(self, contest: Contest, seconds: Iterable[float]) -> None:
        self._contest, self._seconds, self.screened = contest, iter(seconds), 0

    def find_worth_learning(self, model: Model, data: Labels, request: MiningRequest) -> Mined:
        contest, began, seconds = self._contest, time.process_time(), next(self._seconds)
        random, harm, kept = np.random.default_rng(request.seed), contest.violation(model), data[:0]
        for batch in itertools.count(1):
            count = SCREENED * min(batch, 8)
            sampler = "mixed" if batch % 2 else "independent"
            loads = sample(contest.grid, model.box, count, sampler, random)
            kept = contest.worst_solvable(kept, loads, harm, request.most)
            self.screened += count
            if time.process_time() - began >= seconds:
                break
        found = harm(kept.loads)
        return Mined(kept.loads, found, 0 * found, found, found, np.zeros(0), seconds)


class Sampler:
    """Draws as many loads as the miner may find: as training does, or at the range's corners."""

    def __init__(self, contest: Contest, *, at_corners: bool = False) -> None:
        self._contest, self._at_corners = contest, at_corners

    def find_worth_learning(self, model: Model, data: Labels, request: MiningRequest) -> Mined:
        box, random = model.box, np.random.default_rng(request.seed)
        loads = sample(self._contest.grid, box, request.most, "mixed", random)
        if self._at_corners:
            loads = at_corners(self._contest.grid, box, loads, random)
        return Mined(loads, *np.zeros((4, len(loads))), np.zeros(0), 0.0)


def main(name: str, seeds: list[int]) -> None:
    ratios = []
    for seed in seeds:
        contest = Contest(name, seed)
        mined = contest.train(TimedMiner(contest.grid, contest.config))
        seconds = [each.record.mining_seconds for each in mined]
        sceptic = Sceptic(contest, itertools.chain(seconds, itertools.repeat(0.0)))
        ours, theirs = contest.judge(mined), contest.judge(contest.train(sceptic))
        ratios.append(ours[:2].max() / theirs[:2].max())
        pairs = (f"{a:.3g} / {b:.3g}" for a, b in zip(ours, theirs, strict=True))
        print(
            "{}, seed {}, miner / sceptic: ascent {} MW, mutation {} MW, {} steps, mean {} MW; "
            "{:.0f} s, in which the sceptic saw {:,} loads".format(
                name, seed, *pairs, sum(seconds), sceptic.screened
            ),
            flush=True,
        )
    print(f"{name}: worst case, miner over sceptic: {np.round(ratios, 2)}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("grids", nargs="*", default=GRIDS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    arguments = parser.parse_args()
    use_one_thread()
    for each in arguments.grids:
        main(each, arguments.seeds)
