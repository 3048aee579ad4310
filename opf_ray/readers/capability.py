"""A box of P and Q within a generator's capability curve."""

import numpy as np

from opf_ray.common.arrays import Floats

Range = tuple[float, float]
BOXED = "the Q limits are those that the capability curve allows at every P"


def inner_box(points: Floats, p: Range, schedule: float) -> tuple[Range, Range]:
    """`points` has rows of P, the least Q and the largest Q, and `p` are the unit's own limits.

    The box is as wide in P as both allow. If that leaves no Q, it narrows towards the schedule.
    """
    power, least, most = points[np.argsort(points[:, 0])].T
    corners = np.unique(np.clip(np.r_[power, p], *np.clip(p, power[0], power[-1])))
    if len(corners) == 1:  # beyond its ends, the curve is level
        corners = np.unique(p)
    schedule = np.clip(np.nan_to_num(schedule), corners[0], corners[-1])
    corners = np.union1d(corners, [schedule])
    while True:
        q = np.interp(corners, power, least).max(), np.interp(corners, power, most).min()
        if q[0] < q[1] or len(corners) == 1:
            return (corners[0], corners[-1]), q
        is_first_farther = schedule - corners[0] > corners[-1] - schedule
        corners = corners[1:] if is_first_farther else corners[:-1]
