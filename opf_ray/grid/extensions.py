"""What a study adds to a grid's problem: controls, constraints and reserves.

Elements go by their names, so these records stay true when a grid takes in spares or stores.
Powers are per unit.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from opf_ray.common.arrays import Floats, Indices, no_floats, no_indices

Range = tuple[str, float, float, Sequence[float]]  # a column, its least, its most and its steps


@dataclass(frozen=True, eq=False)
class ControlRanges:
    """Input columns that can be decisions, in the unit of the inputs: p.u., radians, positions."""

    columns: tuple[str, ...] = ()
    lower: Floats = field(default_factory=no_floats)
    upper: Floats = field(default_factory=no_floats)
    step_owner: Indices = field(default_factory=no_indices)  # a control without any is continuous
    step_value: Floats = field(default_factory=no_floats)  # ascending for each owner

    @classmethod
    def of(cls, ranges: Iterable[Range]) -> "ControlRanges":
        if not (ranges := list(ranges)):
            return cls()
        columns, lower, upper, steps = zip(*ranges, strict=True)
        owner = np.repeat(np.arange(len(columns)), list(map(len, steps)))
        values = np.concatenate([np.sort(np.array(some, float)) for some in steps])
        return cls(columns, np.array(lower, float), np.array(upper, float), owner, values)

    def ranges(self) -> list[Range]:
        steps = (self.steps_of(k).tolist() for k in range(len(self.columns)))
        return list(zip(self.columns, self.lower, self.upper, steps, strict=True))

    def steps_of(self, control: int) -> Floats:
        return self.step_value[self.step_owner == control]


@dataclass(frozen=True, eq=False)
class Constraints:
    """lower <= the sum of factor * term <= upper. Each one's largest factor is 1."""

    names: tuple[str, ...] = ()
    scale: Floats = field(default_factory=no_floats)  # the user's factors, over these
    lower: Floats = field(default_factory=no_floats)
    upper: Floats = field(default_factory=no_floats)
    budgets: Indices = field(default_factory=no_indices)  # those that sum over a horizon's hours
    term_owner: Indices = field(default_factory=no_indices)
    term_column: tuple[str, ...] = ()  # "gen_1_p_mw", "branch_7_p_from_mw"
    term_factor: Floats = field(default_factory=no_floats)


@dataclass(frozen=True, eq=False)
class Reserves:
    names: tuple[str, ...] = ()
    direction: Floats = field(default_factory=no_floats)  # 1 up, -1 down
    amount: Floats = field(default_factory=no_floats)
    hours: Floats = field(default_factory=no_floats)  # within which it is due; inf if not given
    offer_owner: Indices = field(default_factory=no_indices)
    offer_generator: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Extensions:
    controls: ControlRanges = field(default_factory=ControlRanges)
    constraints: Constraints = field(default_factory=Constraints)
    reserves: Reserves = field(default_factory=Reserves)
    step_hours: float | None = None  # of the horizons over which budgets run
    ramp_share: float | None = None  # in place of the generators' own ramps

    def __bool__(self) -> bool:
        return bool(self.controls.columns or self.constraints.names or self.reserves.names)
