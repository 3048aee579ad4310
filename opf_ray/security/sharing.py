"""How the others take up a lost generator's P, with rounded corners so that it has derivatives."""

from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats, Mask

MOST_STEPS = 60


class Share(NamedTuple):
    """d power = slope * d before + taken * (given @ d before)."""

    power: Floats
    slope: Floats
    taken: Floats
    given: Floats
    bend: Floats  # the second derivative of each power
    pace: Floats  # how fast each unclipped power rises with the amount to be shared


class Sharing:
    """Within one island. Arrays have an entry for each control that is a power."""

    def __init__(
        self, weight: Floats, lower: Floats, upper: Floats, tripped: Mask, fixed: float
    ) -> None:
        """`fixed` is the lost P of generators that are no controls."""
        self._units, self._tripped, self._fixed, self._level = (
            np.flatnonzero(weight),
            tripped,
            fixed,
            0.0,
        )
        self._weight, self._lower, self._upper = (
            own[self._units] for own in (weight, lower, upper)
        )

    def at(self, before: Floats, rounding: float) -> Share:
        units, weight = self._units, self._weight
        wanted = before[units].sum() + before[self._tripped].sum() + self._fixed
        reach = ((self._upper - self._lower + rounding) / weight).max()
        low, high = -reach, reach
        for _ in range(MOST_STEPS):  # Newton's, kept within a bracket
            free = before[units] + self._level * weight
            over, under = free - self._upper, free - self._lower
            above, below = np.hypot(over, rounding), np.hypot(under, rounding)
            power, slope = (
                free - (over + above + under - below) / 2,
                (under / below - over / above) / 2,
            )
            lack, rise = wanted - power.sum(), max(slope @ weight, 1e-12 * weight.sum())
            if abs(lack) < 1e-10 * (1 + abs(wanted)):
                break
            low, high = (self._level, high) if lack > 0 else (low, self._level)
            level = self._level + lack / rise
            self._level = level if low < level < high else (low + high) / 2
        share = Share(before * ~self._tripped, 1.0 * ~self._tripped, *np.zeros((4, len(before))))
        share.power[units], share.slope[units], share.taken[units] = (
            power,
            slope,
            slope * weight / rise,
        )
        share.bend[units], share.pace[units] = (
            rounding**2 / 2 * (below**-3 - above**-3),
            weight / rise,
        )
        share.given[:] = 1 - share.slope
        return share
