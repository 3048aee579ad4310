"""How each control acts on the grid.

A control's value x gives its position u, by x = origin + gain (exp(bend u) - 1) / bend. At each end
of a branch, an ideal transformer then has the ratio exp(u times a slope), and the angle across
shifts in proportion to u. That is exact for ratios, shifts and even tap steps. For any other table
of positions it is a fit, which only serves to choose a position.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.grid.model import GridFields, Taps
from opf_ray.grid.variations import SHIFT, TAP_POSITION, TAP_RATIO, Variations, pairs, parts_of

SOURCE, TARGET, TURN = range(3)


class ControlLaws(NamedTuple):
    origin: Floats  # this and the next two: of each control
    gain: Floats
    bend: Floats  # 0 or 1
    winding_control: Indices  # this and the next two: of each branch that a control acts on
    winding: Indices
    slopes: Floats  # by u: of the log ratios at SOURCE and TARGET, and of the shift at TURN
    shunt_control: Indices
    shunt: Indices

    def positions(self, values: Floats, origin: Floats) -> Floats:
        move = (values - origin) / (self.gain + self.bend * (origin - self.origin))
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.where(self.bend > 0, np.log1p(move * self.bend), move)


def control_laws(grid: GridFields) -> ControlLaws:
    columns = grid.extensions.controls.columns
    elements = [parts_of(name)[0] for name in columns]
    origin = Variations(replace(grid, varied=columns)).nominal if columns else np.zeros(0)
    gain, bend = np.ones(len(columns)), np.zeros(len(columns))
    control, winding = pairs(elements, grid.branch_ids if columns else ())
    slopes = np.zeros((len(control), 3))
    for k, name in enumerate(columns):
        kind, acts = parts_of(name)[1], control == k
        if kind == TAP_RATIO:
            gain[k], bend[k], slopes[acts, SOURCE] = origin[k], 1.0, 1.0
        elif kind == SHIFT:
            slopes[acts, TURN] = 1.0
        elif kind == TAP_POSITION:
            names = [grid.names.branches[branch] for branch in winding[acts]]
            gain[k], bend[k], slopes[acts] = _fitted(grid.taps, names)
    acts = np.abs(slopes).max(1, initial=0) > 1e-9
    shunts = pairs(elements, grid.shunts.names)
    return ControlLaws(origin, gain, bend, control[acts], winding[acts], slopes[acts], *shunts)


def tap_changes(taps: Taps, winding: str) -> tuple[Floats, Floats]:
    """Its ascending positions, and how each differs from the nominal one, as `slopes` count."""
    rows = np.flatnonzero(np.array(taps.branch, object) == winding)
    rows = rows[np.argsort(taps.position[rows])]
    at_source = (1 / taps.z_source[rows] + taps.y_source[rows]) / taps.tap[rows] ** 2
    at_target = 1 / taps.z_target[rows] + taps.y_target[rows]
    log_ratios = -np.log(np.abs([at_source, at_target])) / 2
    values = np.c_[log_ratios.T, np.unwrap(taps.shift[rows])]
    return taps.position[rows], values - values[taps.is_nominal[rows].argmax()]


def _fitted(taps: Taps, windings: list[str]) -> tuple[float, float, Floats]:
    """The gain, the bend and the slopes that hold at the first and the last position."""
    tables = [tap_changes(taps, name) for name in windings]
    span = tables[0][0][-1] - tables[0][0][0]
    first, last = (np.array([changes[end] for _, changes in tables]) for end in (0, -1))
    rise = last - first
    winding, side = np.unravel_index(np.abs(rise).argmax(), rise.shape)
    if not (largest := rise[winding, side]):
        return 1.0, 0.0, rise
    if side == TURN:
        return span / largest, 0.0, rise / largest
    return span / (np.exp(last[winding, side]) - np.exp(first[winding, side])), 1.0, rise / largest
