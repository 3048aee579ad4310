"""What one round of training leaves behind."""

from dataclasses import dataclass

import numpy as np

from opf_ray.inference.model import Model
from opf_ray.labeling.labels import Labels

COVERED = "nothing worth learning was found"
ROUNDS_SPENT = "the round budget was spent"
LABELS_SPENT = "the label budget was spent"
REAL_DIFFERENCE = 1e-5  # PIPS itself stops about 1e-6 short


@dataclass(frozen=True)
class Record:
    """A row of `history.parquet`. Errors are on the validation loads, before repair."""

    round: int
    labels: int  # solved so far
    unsolved: int
    mined: int  # in this round, as are the next two
    mined_solved: int
    sampled: int
    mined_violation_mw: float  # medians over the kept loads, under the round before's network
    start_violation_mw: float
    mined_infeasibility_mw: float  # the largest
    violation_mw_mean: float
    violation_mw_max: float
    gap_percent_mean: float
    within_tolerance: float
    score: float
    mining_seconds: float
    labeling_seconds: float  # spent waiting; labeling also goes on during mining and training
    training_seconds: float
    stop: str | None
    # Format 1 lacks these.
    repair_steps: float | None = None  # the mean over all validation loads
    unaided: float | None = None  # the share of them that took none
    diverged: int | None = None  # the power flow of so many; the errors above leave them out
    sampled_solved: int | None = None
    to_ipopt: int | None = None
    further_rounds: float | None = None  # of a secure task: the share of rows that took any

    def __str__(self) -> str:
        mined = f", {self.mined} mined at {self.mined_violation_mw:.3g} MW" if self.mined else ""
        seconds = self.mining_seconds + self.labeling_seconds + self.training_seconds
        further = (
            ""
            if self.further_rounds is None
            else f", {self.further_rounds:.0%} take further rounds"
        )
        return (
            f"round {self.round}: {self.labels:,} labels ({self.unsolved:,} unsolved){mined}; "
            f"network alone {self.violation_mw_mean:.3g} MW, gap {self.gap_percent_mean:.3g}%; "
            f"{self.repair_steps or 0:.2f} repair steps{further}; score {self.score:.3g}; "
            f"{seconds:.0f} s"
        )


@dataclass(frozen=True)
class Round:
    record: Record
    model: Model
    added: Labels  # mined loads first; unsolved ones included
    ascent_curve: tuple[float, ...] = ()  # mean Vio_phm in MW at each step


@dataclass(frozen=True)
class Checkpoint:
    """All that the next round needs."""

    record: Record | None  # None before the first fit
    model: Model
    data: Labels


@dataclass(frozen=True)
class Audit:
    """How a second solver's answers compare with some of a run's labels."""

    rows: int
    seconds: float
    largest_difference: float  # of the cost, relative; positive where the label is costlier
    missed: int  # scenarios that only it solved

    @classmethod
    def of(cls, ours: Labels, theirs: Labels, seconds: float) -> "Audit":
        both = ours.is_solved & theirs.is_solved
        size = np.maximum(np.abs(theirs.cost), 0.01 * np.nanmax(np.r_[np.abs(theirs.cost), 1e-9]))
        differences = np.r_[0.0, ((ours.cost - theirs.cost) / size)[both]]
        largest = float(differences[np.abs(differences).argmax()])
        return cls(len(ours), seconds, largest, int((theirs.is_solved & ~ours.is_solved).sum()))

    @property
    def is_alarming(self) -> bool:
        return self.missed > 0 or abs(self.largest_difference) > REAL_DIFFERENCE

    def __str__(self) -> str:
        if not self.rows:
            return "training ended before a second solver had checked any label"
        side = "costlier" if self.largest_difference > 0 else "cheaper"
        found = (
            f"a second solver solved {self.rows} labeled scenarios again; the largest "
            f"disagreement is a label that is {side} by {100 * abs(self.largest_difference):.2g}%"
        )
        if self.missed:
            found += f", and it solved {self.missed} that are labeled unsolved"
        return (
            f"{found}. The solvers disagree: the grid may have several local optima"
            if self.is_alarming
            else found
        )
