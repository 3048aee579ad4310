"""The units whose statuses are decisions, and what was decided."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.common.errors import InputError

USUAL_GAP = 0.005


class Unit(NamedTuple):
    name: str
    start_cost: float
    stop_cost: float
    min_up_h: float
    min_down_h: float
    initial_h: float  # negative while it is off; NaN leaves the first step free


@dataclass(frozen=True)
class Commitment:
    units: Any  # as the user gave them, or a tuple of `Unit` once they have been read
    gap: float = USUAL_GAP
    time_limit: float | None = None  # seconds for each horizon

    def __post_init__(self) -> None:
        if not (_is_number(self.gap) and 0 <= self.gap < 1):
            raise InputError(f"--gap is a share from 0 to under 1, such as 0.01, not {self.gap!r}")
        limit = self.time_limit
        if limit is not None and not (_is_number(limit) and 0 < limit < np.inf):
            raise InputError(f"--time-limit must be a positive number of seconds, not {limit!r}")


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


class Schedule(NamedTuple):
    """Arrays have a row for each step. The last three tell of that step's horizon."""

    units: tuple[str, ...]
    running: Mask
    starts: Indices
    start_cost: Floats  # stops included
    gap: Floats  # the integer solver's
    is_cut_short: Mask  # by the time limit
    holds: Mask  # a schedule was found that has an AC solution
