"""How the others take up a lost generator's P, with rounded corners so that it has derivatives."""

from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.security.controls import Takers

MOST_STEPS = 60
FAR_OFF = 10.0  # p.u.


class Share(NamedTuple):
    """d power = slope * d before + taken * (given @ d before)."""

    power: Floats
    slope: Floats
    taken: Floats
    given: Floats
    bend: Floats  # the second derivative of each power
    pace: Floats  # how fast each unclipped power rises with the amount to be shared


class Sharing:
    """Within one island. Arrays have an entry for each control that is a power.

    That the takers together have room is a constraint of its own: see `reserves`. So the one that
    would fill last is given no limit, which spares the steps a corner just where that binds.
    """

    def __init__(self, takers: Takers) -> None:
        self._units = units = np.flatnonzero(takers.weight)
        self._tripped, self._fixed, self._level = takers.tripped, takers.fixed, 0.0
        self._weight = takers.weight[units]
        self._limits = np.stack([takers.lower[units], takers.upper[units]])
        self._last: Indices | None = None  # to reach its lower and its upper limit

    def _limits_at(self, power: Floats, lost: float, smoothing: float) -> Floats:
        """The last ones change only for a clear reason, and not while there is a shortfall."""
        room = (self._limits - power) * [[-1], [1]]
        level, sides = room / self._weight, np.arange(2)
        last = level.argmax(1)
        if self._last is not None:
            lead = (level.max(1) - level[sides, self._last]) * self._weight[last]
            has_room = room.sum(1) + smoothing > [-lost, lost]
            last = np.where(has_room & (lead > smoothing), last, self._last)
        self._last, limits = last, self._limits.copy()
        limits[sides, last] += np.array([-1, 1]) * (FAR_OFF + 2 * abs(lost))
        return limits

    def at(self, before: Floats, smoothing: float) -> Share:
        units, weight = self._units, self._weight
        lost = before[self._tripped].sum() + self._fixed
        wanted = before[units].sum() + lost
        lower, upper = self._limits_at(before[units], lost, smoothing)
        reach = ((upper - lower + smoothing) / weight).max()
        low, high = -reach, reach
        for _ in range(MOST_STEPS):  # Newton's, kept within a bracket
            free = before[units] + self._level * weight
            over, under = free - upper, free - lower
            above, below = np.hypot(over, smoothing), np.hypot(under, smoothing)
            power = free - (over + above + under - below) / 2
            slope = (under / below - over / above) / 2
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
            smoothing**2 / 2 * (below**-3 - above**-3),
            weight / rise,
        )
        share.given[:] = 1 - share.slope
        return share
