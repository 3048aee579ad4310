"""What a scenario may change of its grid, beside the loads."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.grid.compiled import Grid
from opf_ray.grid.model import Branches
from opf_ray.grid.operation import rigid_references

Change = tuple[Indices, Indices, Floats]  # rows, the parameters that they set, and the values
# The numbers of an adjustable branch: four for each end, then its tap and its shift.
G_SELF, B_SELF, G_MUTUAL, B_MUTUAL = range(4)
PER_END, TAP, SHIFT, PER_BRANCH = 4, 8, 9, 10


@dataclass(frozen=True)
class Parameters:
    """Where each number lies in the one vector that edits refer to."""

    lower: Indices  # of [pg, qg]; equal bounds fix an entry
    upper: Indices
    cost_scale: Indices  # of [pg, qg]
    admittance_scale: Indices  # of each branch; 0 is an outage
    rate: Indices
    reference_angle: Indices  # of each bus; NaN where the angle is free
    is_rigid: Indices  # 1 at each of several references in one island
    energised: Indices  # 0 drops a bus's limits; no power reaches it
    vm_min: Indices
    vm_max: Indices
    fixed_demand: Indices  # [P, Q] of each bus
    shunt: Indices  # [G, B] of each bus
    tie_ratio: Indices  # of `Grid.possible_ties`; NaN unties
    hinge_power: Indices
    hinge_above: Indices
    hinge_below: Indices
    setting: Indices  # `PER_BRANCH` numbers for each branch that has a column for its setting
    further_lower: Indices
    further_upper: Indices
    origin: Indices  # of each control: its value in `setting` and `shunt`
    defaults: Floats

    @classmethod
    def of(cls, grid: Grid) -> "Parameters":
        if grid not in _KNOWN:
            parts = _default_values(grid)
            ends = np.cumsum([len(part) for part in parts.values()])
            places = dict(zip(parts, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
            _KNOWN[grid] = cls(**places, defaults=np.concatenate(list(parts.values())))
            _KNOWN[grid].defaults.flags.writeable = False
        return _KNOWN[grid]

    def parts(self) -> dict[str, Indices]:
        return {field.name: getattr(self, field.name) for field in fields(self)[:-1]}

    def set_to(self, places: Indices, table: Floats, rows: Indices | None = None) -> Change:
        """From a [rows, places] table, the entries that are not the default."""
        usual = self.defaults[places]
        row, k = np.nonzero((table != usual) & ((table == table) | (usual == usual)))
        return row if rows is None else rows[row], places[k], table[row, k]


_KNOWN: WeakKeyDictionary[Grid, Parameters] = WeakKeyDictionary()


def _default_values(grid: Grid) -> dict[str, Floats]:
    generators, branches, buses = grid.generators, grid.branches, grid.buses
    return {
        "lower": generators.lower,
        "upper": generators.upper,
        "cost_scale": np.ones(2 * grid.n_gen),
        "admittance_scale": np.ones(len(branches.rate)),
        "rate": branches.rate,
        "reference_angle": buses.reference_angle,
        "is_rigid": rigid_references(grid.island[None], buses.reference_angle[None])[0] * 1.0,
        "energised": np.ones(grid.n_bus),
        "vm_min": buses.vm_min,
        "vm_max": buses.vm_max,
        "fixed_demand": grid.fixed_demand,
        "shunt": np.r_[buses.shunt.real, buses.shunt.imag],
        "tie_ratio": grid.possible_ties[2],
        "hinge_power": grid.hinges.power,
        "hinge_above": grid.hinges.above,
        "hinge_below": grid.hinges.below,
        "setting": settings_of(branches)[grid.variations.adjusted].ravel(),
        "further_lower": grid.further.lower,
        "further_upper": grid.further.upper,
        "origin": grid.further.laws.origin,
    }


def settings_of(branches: Branches) -> Floats:
    """[..., branches, PER_BRANCH]."""
    y_self, y_mutual = (np.split(y, 2, -1) for y in branches.admittances())
    ends = [y for end in (0, 1) for y in (y_self[end], y_mutual[end])]
    parts = [part for y in ends for part in (y.real, y.imag)]
    return np.stack([*parts, branches.tap, branches.shift], -1)


def first_settings(grid: Grid) -> Indices:
    """Where each branch end's numbers begin in `Parameters.setting`; -1 if they never change."""
    adjusted = grid.variations.adjusted
    first = np.full((2, len(grid.branches.rate)), -1)
    first[:, adjusted] = PER_BRANCH * np.arange(len(adjusted)) + np.array([[0], [PER_END]])
    return first.ravel()


class Edits(NamedTuple):
    """Row k sets the parameters `place[start[k] : start[k + 1]]` to those entries of `value`."""

    start: Indices
    place: Indices
    value: Floats

    @classmethod
    def none(cls, rows: int) -> "Edits":
        return cls(np.zeros(rows + 1, np.intp), np.zeros(0, np.intp), np.zeros(0))

    @classmethod
    def of(cls, rows: int, parts: Sequence[Change]) -> "Edits":
        """Where two changes set the same parameter, the later one wins."""
        if not parts:
            return cls.none(rows)
        row, place, value = (np.concatenate(part) for part in zip(*parts, strict=True))
        order = np.argsort(row, kind="stable")
        start = np.searchsorted(row[order], np.arange(rows + 1))
        return cls(start, place[order].astype(np.intp), value[order].astype(float))

    @property
    def row(self) -> Indices:
        """Of each edit."""
        return np.repeat(np.arange(len(self.start) - 1), np.diff(self.start))

    def of_rows(self, rows: Indices) -> "Edits":
        if not len(self.place):
            return Edits.none(len(rows))
        counts = self.start[rows + 1] - self.start[rows]
        start = np.r_[0, np.cumsum(counts)]
        kept = np.repeat(self.start[rows] - start[:-1], counts) + np.arange(start[-1])
        return Edits(start, self.place[kept], self.value[kept])

    def applied(self, defaults: Floats, places: Indices | None = None) -> Floats:
        """[rows, parameters], or only those at `places`."""
        places = np.arange(len(defaults)) if places is None else places
        values = np.tile(defaults[places], (len(self.start) - 1, 1))
        column = np.full(len(defaults), -1)
        column[places] = np.arange(len(places))
        kept = column[self.place] >= 0
        values[self.row[kept], column[self.place[kept]]] = self.value[kept]
        return values
