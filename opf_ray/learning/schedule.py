"""The bookkeeping of Algorithm 1: what each round may spend, when to stop, and what it achieved."""

import time
from concurrent.futures import Future

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.common.config import TrainConfig
from opf_ray.common.errors import InputError
from opf_ray.grid import Grid
from opf_ray.inference.model import Box, Model
from opf_ray.labeling.builtin import BuiltinSolver
from opf_ray.labeling.labels import Labels
from opf_ray.learning import scoring
from opf_ray.learning.factories import Factory
from opf_ray.learning.network import initial_model
from opf_ray.learning.roles import Labeler, Mined, MiningRequest
from opf_ray.learning.rounds import COVERED, LABELS_SPENT, ROUNDS_SPENT, Checkpoint, Record, Round
from opf_ray.learning.sampling import (
    BATCHES,
    SAMPLES,
    STARTS,
    at_corners,
    likely_solvable,
    sample,
    sample_near,
    stream,
)

MIN_LABELS = 2
TOP_UP = 1000  # added to a round's number, for the seed of the samples that replace mined loads


class Schedule:
    """With `top_up`, samples replace what the miner does not find, so rounds cost the same.

    With `follows_data`, samples lie near the labels, which came from a user's history.
    """

    def __init__(
        self,
        grid: Grid,
        config: TrainConfig,
        validation: Labels,
        at: Checkpoint,
        *,
        top_up: bool = False,
        follows_data: bool = False,
    ) -> None:
        self._grid, self._config, self._validation = grid, config, validation
        self._top_up, self._follows_data, self._exact = top_up, follows_data, BuiltinSolver(grid)
        self.network, self.data, self.is_new = at.model, at.data, at.record is None
        self._round = 0 if at.record is None else at.record.round
        self.stop = self._budget_spent(at.data) if at.record is None else at.record.stop
        self._added, self._mined = at.data, Mined.none(grid)
        self._samples: Future[Labels] | None = None
        self._seconds = {"mining": 0.0, "labeling": 0.0, "training": 0.0}
        self._clock = time.perf_counter()

    @classmethod
    def begin(
        cls,
        grid: Grid,
        config: TrainConfig,
        box: Box,
        data: Labels,
        validation: Labels,
        labeling_seconds: float = 0.0,
        factory: Factory | None = None,
        **options: bool,
    ) -> "Schedule":
        began, solved = time.perf_counter(), data.solved()
        if min(len(solved), len(validation)) < MIN_LABELS:
            raise InputError(
                f"only {len(solved)} of {len(data)} training scenarios and {len(validation)} "
                "validation scenarios have a solution; narrow --load-range or sample more"
            )
        at = Checkpoint(None, initial_model(grid, config, box, solved, factory), data)
        schedule = cls(grid, config, validation, at, **options)
        schedule._seconds["labeling"], schedule._clock = labeling_seconds, began
        return schedule

    def plan_mining(self, data: Labels) -> MiningRequest:
        self._round, self._clock = self._round + 1, time.perf_counter()
        seed = int(stream(self._config.seed, STARTS, self._round).integers(2**31))
        return MiningRequest(self._quotas(data)[0], seed)

    def look_ahead(self, labeler: Labeler, data: Labels) -> None:
        """Have the next round's samples labeled during the fit."""
        if not self.stop:
            self._samples = self._sample(labeler, data, self._quotas(data)[1], self._round + 1)

    def with_samples(self, labeler: Labeler, mined: Mined, added: Labels, data: Labels) -> Labels:
        """The round's labels, mined ones first. They decide whether it is the last."""
        wanted, sampled = self._quotas(data)
        parts = [self._samples or self._sample(labeler, data, sampled, self._round)]
        if self._top_up:
            parts.insert(0, self._sample(labeler, data, wanted - len(added), TOP_UP + self._round))
        self._added = Labels.join([added, *(part.result() for part in parts)])
        self._mined, self._samples = mined, None
        self._seconds["mining"] = mined.seconds
        self._seconds["labeling"] = max(0.0, self._lap() - mined.seconds)
        # Where every row takes steps, samples still help when the ascent finds nothing.
        is_covered = wanted and not len(added) and not self._top_up
        is_covered = is_covered and not (self._config.loss == "multipliers" and sampled)
        self.stop = COVERED if is_covered else self._budget_spent(data, len(self._added))
        return self._added

    def plan_fit(self) -> tuple[Labels, int, int]:
        """The validation labels, the number of steps and the seed."""
        config = self._config
        steps = config.final_steps if self.stop else config.steps
        steps *= bool(len(self._added)) or self.stop != COVERED
        return (
            self._validation,
            steps,
            int(stream(config.seed, BATCHES, self._round).integers(2**31)),
        )

    def close_round(self, network: Model, data: Labels) -> Round:
        grid, mined, added, count = self._grid, self._mined, self._added, len(self._mined.loads)
        alone, repaired = scoring.before_and_after_repair(self._exact, network, self._validation)
        sound = alone.has_converged if alone.has_converged.any() else slice(None)
        self._seconds["training"] = self._lap()
        record = Record(
            round=self._round,
            labels=int(data.is_solved.sum()),
            unsolved=int((~data.is_solved).sum()),
            mined=count,
            mined_solved=int(added.is_solved[:count].sum()),
            sampled=len(added) - count,
            mined_violation_mw=_median(mined.violation) * grid.base_mva,
            start_violation_mw=_median(mined.start_violation) * grid.base_mva,
            mined_infeasibility_mw=mined.infeasibility.max() * grid.base_mva if count else np.nan,
            violation_mw_mean=alone.violation_mw[sound].mean(),
            violation_mw_max=alone.violation_mw[sound].max(),
            gap_percent_mean=alone.gap_percent[sound].mean(),
            within_tolerance=alone.within_tolerance,
            score=scoring.score(grid, alone, repaired),
            mining_seconds=self._seconds["mining"],
            labeling_seconds=self._seconds["labeling"],
            training_seconds=self._seconds["training"],
            stop=self.stop,
            repair_steps=float(repaired.steps.mean()),
            unaided=repaired.unaided,
            diverged=int((~alone.has_converged).sum()),
            sampled_solved=int(added.is_solved[count:].sum()),
            to_ipopt=int(added.to_ipopt.sum()),
            further_rounds=None if repaired.took_more is None else float(repaired.took_more.mean()),
        )
        return Round(record, network, added, tuple(mined.curve * grid.base_mva))

    def _lap(self) -> float:
        before, self._clock = self._clock, time.perf_counter()
        return self._clock - before

    def _sample(self, labeler: Labeler, data: Labels, count: int, index: int) -> Future[Labels]:
        random, box = stream(self._config.seed, SAMPLES, index), self.network.box
        if self._follows_data:
            return labeler.submit(sample_near(self._grid, box, data.loads, count, random))
        loads = sample(self._grid, box, count, self._config.sampler, random)
        if corners := round(self._config.corner_share * count):
            loads[:corners] = at_corners(self._grid, box, loads[:corners], random)
        # On such grids a scenario without a solution costs as much as ten labels.
        if self._config.loss == "multipliers" and not self._top_up:
            loads = likely_solvable(self._grid, loads, data.loads, data.is_solved)
        return labeler.submit(loads)

    def _quotas(self, data: Labels) -> tuple[int, int]:
        """Mined and sampled loads that a round may label."""
        config = self._config
        mined, sampled = config.mined_per_round, config.sampled_per_round
        if config.max_labels is not None:
            mined = max(0, min(mined, config.max_labels - len(data)))
            sampled = max(0, min(sampled, config.max_labels - len(data) - mined))
        return mined, sampled

    def _budget_spent(self, data: Labels, more: int = 0) -> str | None:
        if self._config.max_labels is not None and len(data) + more >= self._config.max_labels:
            return LABELS_SPENT
        return ROUNDS_SPENT if self._round >= self._config.rounds else None


def _median(values: Floats) -> float:
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if len(finite) else np.nan
