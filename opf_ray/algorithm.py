"""Algorithm 1 of Hu and Zhang, against three roles: Trainer, Miner and Labeler."""

import math
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.common.config import TrainConfig
from opf_ray.common.errors import InputError
from opf_ray.grid import Grid
from opf_ray.inference.model import Box, Model
from opf_ray.labeling.labels import Labels
from opf_ray.learning import scoring
from opf_ray.learning.miner import Mined, worth_learning
from opf_ray.learning.network import initial_model
from opf_ray.learning.rounds import COVERED, LABELS_SPENT, ROUNDS_SPENT, Checkpoint, Record, Round
from opf_ray.learning.sampling import BATCHES, SAMPLES, STARTS, sample, stream

MINING_BATCH = 128
STARTS_PER_MINED = 2
MIN_LABELS = 2


class Trainer(Protocol):
    def fit(
        self, model: Model, data: Labels, validation: Labels, steps: int, seed: int
    ) -> Model: ...


class Miner(Protocol):
    def ascend_all(self, model: Model, batches: Sequence[Labels], seed: int) -> Iterator[Mined]: ...


class Labeler(Protocol):
    def submit(self, loads: Floats) -> Future[Labels]: ...


@dataclass
class Algorithm:
    """With `top_up`, samples replace what the miner does not find, so rounds cost the same."""

    grid: Grid
    config: TrainConfig
    box: Box
    trainer: Trainer
    miner: Miner
    labeler: Labeler
    validation: Labels
    top_up: bool = False
    _sampled: dict[int, Future[Labels]] = field(default_factory=dict)

    def first_round(self, data: Labels, labeling_seconds: float = 0.0) -> Round:
        """Lines 2 to 5, on the initial data."""
        config, solved = self.config, data.solved()
        if min(len(solved), len(self.validation)) < MIN_LABELS:
            raise InputError(
                f"only {len(solved)} of {len(data)} training loads and {len(self.validation)} "
                "validation loads have a solution; narrow --load-range or sample more"
            )
        model = initial_model(self.grid, config, self.box, solved)
        stop = self._budget_spent(0, len(data))
        return self._fit(0, model, data, data, None, (0.0, labeling_seconds), stop)

    def later_rounds(self, at: Checkpoint) -> Iterator[Round]:
        """Mine, label, and fit again, until nothing is worth learning or a budget is spent."""
        while at.record.stop is None:
            index, began = at.record.round + 1, time.perf_counter()
            sampled = self._sample(index, len(at.data))
            mined, labeling = self._mine_and_label(index, at)
            added = Labels.join([future.result() for future in (*labeling, sampled)])
            data = Labels.join([at.data, added])
            waited = time.perf_counter() - began
            mining = min(mined.seconds / self.config.miners, waited) if mined else 0.0
            seconds = (mining, waited - mining)

            covered = mined is not None and not len(mined.loads) and not self.top_up
            stop = COVERED if covered else self._budget_spent(index, len(data))
            finished = self._fit(index, at.model, data, added, mined, seconds, stop)
            yield finished
            at = Checkpoint(finished.record, finished.model, data)

    def _mine_and_label(
        self, index: int, at: Checkpoint
    ) -> tuple[Mined | None, list[Future[Labels]]]:
        """Lines 6 to 16. Each batch goes to the labelers while the next is mined."""
        config, random = self.config, stream(self.config.seed, STARTS, index)
        wanted = self._quotas(len(at.data))[0]
        if not wanted:
            return None, []
        solved = at.data.solved()
        starts = random.permutation(len(solved))[: STARTS_PER_MINED * wanted]
        batches = [
            solved[rows] for rows in np.array_split(starts, math.ceil(len(starts) / MINING_BATCH))
        ]
        known, xi = at.data.loads, config.xi / self.grid.base_mva
        kept, labeling, missing = [], [], wanted
        for done, found in enumerate(
            self.miner.ascend_all(at.model, batches, int(random.integers(2**31)))
        ):
            quota = math.ceil(missing / (len(batches) - done))
            kept.append(worth_learning(found, xi, self.box, known, quota))
            labeling.append(self.labeler.submit(kept[-1].loads))
            known, missing = np.vstack([known, kept[-1].loads]), missing - len(kept[-1].loads)
        if self.top_up:
            labeling.append(
                self.labeler.submit(sample(self.grid, self.box, missing, config.sampler, random))
            )
        return Mined.join(kept), labeling

    def _sample(self, index: int, spent: int) -> Future[Labels]:
        if index not in self._sampled:
            random, count = stream(self.config.seed, SAMPLES, index), self._quotas(spent)[1]
            loads = sample(self.grid, self.box, count, self.config.sampler, random)
            self._sampled = {index: self.labeler.submit(loads)}
        return self._sampled[index]

    def _quotas(self, spent: int) -> tuple[int, int]:
        """Mined and sampled loads that a round may label."""
        config = self.config
        mined, sampled = config.mined_per_round, config.sampled_per_round
        if config.max_labels is not None:
            mined = max(0, min(mined, config.max_labels - spent))
            sampled = max(0, min(sampled, config.max_labels - spent - mined))
        return mined, sampled

    def _budget_spent(self, index: int, labels: int) -> str | None:
        if self.config.max_labels is not None and labels >= self.config.max_labels:
            return LABELS_SPENT
        return ROUNDS_SPENT if index >= self.config.rounds else None

    def _fit(
        self,
        index: int,
        model: Model,
        data: Labels,
        added: Labels,
        mined: Mined | None,
        seconds: tuple[float, float],
        stop: str | None,
    ) -> Round:
        grid, config = self.grid, self.config
        if stop is None:
            self._sample(index + 1, len(data))  # keeps the labelers busy during the fit
        began = time.perf_counter()
        if len(added) or stop != COVERED:
            steps = config.final_steps if stop else config.steps
            seed = int(stream(config.seed, BATCHES, index).integers(2**31))
            model = self.trainer.fit(model, data.solved(), self.validation, steps, seed)
        training_seconds = time.perf_counter() - began
        errors, repaired = scoring.before_and_after_repair(grid, model, self.validation)
        count = len(mined.loads) if mined else 0
        found = np.full(3, np.nan)
        if mined and count:
            found[:] = (
                np.median(mined.violation),
                np.median(mined.start_violation),
                mined.infeasibility.max(),
            )
        record = Record(
            round=index,
            labels=int(data.is_solved.sum()),
            unsolved=int((~data.is_solved).sum()),
            mined=count,
            mined_solved=int(added.is_solved[:count].sum()),
            sampled=len(added) - count,
            mined_violation_mw=found[0] * grid.base_mva,
            start_violation_mw=found[1] * grid.base_mva,
            mined_infeasibility_mw=found[2] * grid.base_mva,
            violation_mw_mean=errors.violation_mw.mean(),
            violation_mw_max=errors.violation_mw.max(),
            gap_percent_mean=errors.gap_percent.mean(),
            within_tolerance=errors.within_tolerance,
            score=scoring.score(grid, errors, repaired),
            mining_seconds=seconds[0],
            labeling_seconds=seconds[1],
            training_seconds=training_seconds,
            stop=stop,
        )
        return Round(record, model, added, tuple(mined.curve * grid.base_mva) if mined else ())
