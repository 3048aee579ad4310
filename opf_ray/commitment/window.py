"""The steps whose statuses are decided together, and the state in which they begin."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.grid import Grid
from opf_ray.grid.changes import RowValues, edits_of
from opf_ray.grid.commitment import Unit
from opf_ray.grid.edits import Edits, Parameters
from opf_ray.grid.horizons import Carried, Horizon
from opf_ray.grid.variations import IN_SERVICE, MAX_P

ROUNDING = 1e-6  # of a step, in a least time


class Fleet:
    """The units to commit, in a grid that has columns for their statuses."""

    def __init__(self, grid: Grid, units: tuple[Unit, ...]) -> None:
        self.names = tuple(unit.name for unit in units)
        place = {name: k for k, name in enumerate(grid.names.generators)}
        self.generators = np.array([place[name] for name in self.names])
        figures = np.array([unit[1:] for unit in units], float).T
        self.start_cost, self.stop_cost, self.min_up_h, self.min_down_h, self.initial_h = figures
        inputs = {name: len(grid.loads.nominal) + k for k, name in enumerate(grid.varied)}
        self.status_input = np.array([inputs[f"{name}_{IN_SERVICE}"] for name in self.names])
        self.most_input = np.array([inputs.get(f"{name}_{MAX_P}", -1) for name in self.names])


class Opening(NamedTuple):
    """How the step before a window ended."""

    hours: Floats  # for which each unit has run, as `Unit.initial_h`
    carried: Carried | None = None

    def changes(self, running: Mask) -> Floats:
        """Into each step: 1 for a start, -1 for a stop."""
        before = np.where(np.isnan(self.hours), running[0], self.hours > 0)
        return np.diff(running * 1.0, axis=0, prepend=before[None])

    def after(self, running: Mask, step_hours: float, carried: Carried | None) -> "Opening":
        """A unit that keeps the status of a free first step owes no time."""
        hours = np.nan_to_num(np.abs(self.hours), nan=np.inf, posinf=np.inf)
        for changed in self.changes(running) != 0:
            hours = np.where(changed, 0.0, hours) + step_hours
        return Opening(np.where(running[-1], hours, -hours), carried)


@dataclass(frozen=True, eq=False)
class Window:
    """`loads` have every unit in service that is available."""

    grid: Grid
    fleet: Fleet
    loads: Floats
    kept: int  # steps; the rest is only looked ahead to
    hours: float
    ramp_share: float | None
    opening: Opening

    def __len__(self) -> int:
        return len(self.loads)

    @cached_property
    def edits(self) -> Edits:
        return edits_of(self.grid, self.loads)

    def parameters(self, name: str) -> Floats:
        """[steps, elements], of a field of `Parameters`."""
        at = Parameters.of(self.grid)
        return self.edits.applied(at.defaults, getattr(at, name))

    @cached_property
    def reach(self) -> float:
        """A power that no generator needs to pass, in place of an infinite limit."""
        limits = np.abs(np.r_[self.grid.generators.lower, self.grid.generators.upper])
        usual = np.minimum(limits[np.isfinite(limits)], self.grid.nominal_load).sum()
        return float(2 * np.abs(self.grid.demand(self.loads)).sum(1).max() + usual + 1)

    @cached_property
    def lower(self) -> Floats:
        """Of [pg, qg]."""
        return self.parameters("lower").clip(-self.reach, None)

    @cached_property
    def upper(self) -> Floats:
        return self.parameters("upper").clip(None, self.reach)

    @cached_property
    def available(self) -> Mask:
        return RowValues(self.grid, self.loads).running[:, self.fleet.generators]

    def horizon_of(self, loads: Floats, edits: Edits) -> Horizon:
        carried = self.opening.carried
        return Horizon.of(
            self.grid, loads, edits, self.hours, self.ramp_share, carried, None, self.kept
        )

    @cached_property
    def horizon(self) -> Horizon:
        return self.horizon_of(self.loads, self.edits)

    @cached_property
    def most_at_switch(self) -> Floats:
        """Of each unit's P, in its first step and in its last: its least P, or a ramp from 0."""
        units = self.fleet.generators
        ramp = self.horizon.step_ramps[:, units]
        most = np.minimum(np.maximum(self.lower[:, units], ramp), self.upper[:, units])
        return np.where(self.fleet.most_input < 0, self.upper[:, units], most)

    def steps_in(self, hours: Floats) -> Indices:
        return np.ceil(np.clip(hours / self.hours - ROUNDING, 0, len(self))).astype(np.intp)

    def loads_with(self, running: Mask) -> Floats:
        """With these statuses, and the limits of the steps next to a start or a stop."""
        loads, fleet = self.loads.copy(), self.fleet
        loads[:, fleet.status_input] = running
        changes = self.opening.changes(running)
        is_limited = changes > 0
        is_limited[:-1] |= (changes[1:] < 0) & self.available[1:]  # a forced outage has no ramp
        step, unit = np.nonzero(is_limited & (fleet.most_input >= 0))
        loads[step, fleet.most_input[unit]] = self.most_at_switch[step, unit]
        return loads

    def kept_to_least_times(self, wanted: Mask, least: Mask, most: Mask) -> Mask:
        """Units run where they are `wanted`, and also wherever a least time would be broken."""
        running = (wanted & most) | least
        up, down = self.steps_in(self.fleet.min_up_h), self.steps_in(self.fleet.min_down_h)
        for step in range(len(self)):
            changes = self.opening.changes(running)[step]
            for unit in np.flatnonzero(changes):
                column, free = running[step:, unit], np.logical_and.accumulate(most[step:, unit])
                if changes[unit] > 0:
                    column[: up[unit]] |= free[: up[unit]]
                elif column[: down[unit]].any() and free[: column.argmax()].all():
                    column[: column.argmax()] = True
                else:
                    column[: down[unit]] = False
        return running

    def start_costs(self, running: Mask) -> Floats:
        """Of each step, stops included."""
        changes = self.opening.changes(running)
        return (changes > 0) @ self.fleet.start_cost + (changes < 0) @ self.fleet.stop_cost
