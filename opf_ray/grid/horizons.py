"""Consecutive steps, and what joins them: generators' ramps and stores' energy."""

from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.common.errors import InputError, log, some, warn
from opf_ray.grid.changes import RowValues
from opf_ray.grid.compiled import Grid
from opf_ray.grid.edits import Edits, Parameters
from opf_ray.grid.ramps import ramps_by_share
from opf_ray.grid.variations import RAMP


@dataclass(frozen=True)
class Days:
    """How a table's rows are to be joined in time."""

    horizon: int
    lookahead: int | None = None
    step_hours: float | None = None
    series: str | None = None
    ramp: float | None = None

    def __post_init__(self) -> None:
        for name, least in (("horizon", 1), ("lookahead", 0)):
            steps = getattr(self, name)
            is_whole = isinstance(steps, Integral) and not isinstance(steps, bool)
            if steps is not None and not (is_whole and steps >= least):
                raise InputError(f"--{name} is a whole number of steps from {least}, not {steps!r}")
        if self.ramp is not None and not (isinstance(self.ramp, Real) and 0 <= self.ramp < np.inf):
            raise InputError(f"--ramp is a share of 0 or more, such as 0.1, not {self.ramp!r}")


def check_step_hours(hours: object) -> None:
    is_number = isinstance(hours, Real) and not isinstance(hours, bool)
    if hours is not None and not (is_number and 0 < float(hours) < np.inf):  # type: ignore[arg-type]
        raise InputError(f"--step-hours must be a positive number, not {hours!r}")


def groups_of(numbers: Indices) -> list[Indices]:
    """The rows that have the same number, in their order."""
    order = np.argsort(numbers, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1) if len(order) else []


def note_unused_links(grid: Grid, days: Days | None) -> None:
    columns = [name for name in grid.varied if name.endswith(RAMP)]
    limits_reserves = np.isfinite(grid.extensions.reserves.hours).any()
    if columns and (not limits_reserves if days is None else days.ramp is not None):
        advice = "a ramp needs --horizon" if days is None else "--ramp sets every ramp"
        warn("NOT USED: column %s; %s", some(columns), advice)
    if days is not None and days.ramp is None:
        ramped = (grid.names.generators[k] for k in np.flatnonzero(grid.controls.ramp < np.inf))
        if from_file := [name for name in ramped if f"{name}_{RAMP}" not in columns]:
            log.warning(
                "%s: the ramps in the grid's file apply; --ramp replaces them", some(from_file)
            )
    if days is not None or not len(grid.stores):
        return
    if (is_dispatched := (grid.generators.lower < grid.generators.upper)[grid.stores]).any():
        names = some(grid.names.generators[k] for k in grid.stores[is_dispatched])
        warn(
            "%s: without --horizon each row stands alone, so a store's energy is not tracked", names
        )


def ramped_units(grid: Grid, share: float | None) -> Indices:
    """A share beats the table's columns, and those beat the grid's file."""
    if share is not None:
        return np.flatnonzero(np.isfinite(ramps_by_share(grid, share)))
    given = grid.variations.generators(grid.variations.kind == RAMP)[1]
    return np.union1d(np.flatnonzero(np.isfinite(grid.controls.ramp)), given)


class Carried(NamedTuple):
    """The state in which the step before a horizon ended."""

    energy: Floats  # of each store
    power: Floats  # of each ramped unit; NaN if it binds no ramp


@dataclass(frozen=True, eq=False)
class Horizon:
    """Per unit, and for energy times hours. Tables have a row for each step."""

    grid: Grid
    hours: float  # of a step
    units: Indices  # the generators that have a ramp
    ramp: Floats  # their most change into each step; inf where one is switched
    running: Mask
    most_charge: Floats  # of each store
    most_discharge: Floats
    before: Carried
    floor: Floats  # of each store's energy after the last step
    kept: int  # steps, over which budgets run; the rest is only looked ahead to
    step_ramps: Floats  # of every generator, whether it is switched or not

    @classmethod
    def of(
        cls,
        grid: Grid,
        loads: Floats,
        edits: Edits,
        hours: float,
        share: float | None,
        before: Carried | None,
        floor: Floats | None = None,
        kept: int | None = None,
    ) -> "Horizon":
        """Without a `floor`, the stores end with at least their initial energy."""
        initial = grid.controls.initial_energy[grid.stores]
        at, values, units = Parameters.of(grid), RowValues(grid, loads), ramped_units(grid, share)
        before = before or Carried(initial, np.full(len(units), np.nan))
        live = edits.applied(at.defaults, at.energised)[:, grid.generators.bus[units]] > 0
        running = np.vstack([~np.isnan(before.power), values.running[:, units] & live])
        hourly = values.ramp if share is None else ramps_by_share(grid, share)
        ramp = np.where(running[1:] & running[:-1], hourly[..., units] * hours, np.inf)
        lower, upper = (
            edits.applied(at.defaults, own[grid.stores]) for own in (at.lower, at.upper)
        )
        return cls(
            grid,
            hours,
            units,
            ramp,
            running[1:],
            np.maximum(-lower, 0),
            np.maximum(upper, 0),
            before,
            initial if floor is None else floor,
            kept or len(loads),
            np.broadcast_to(hourly * hours, (len(loads), grid.n_gen)),
        )

    def __len__(self) -> int:
        return len(self.ramp)

    @property
    def efficiencies(self) -> tuple[Floats, Floats]:
        controls, stores = self.grid.controls, self.grid.stores
        return controls.charge_efficiency[stores], controls.discharge_efficiency[stores]

    @property
    def energy_limits(self) -> tuple[Floats, Floats]:
        """At the end of each step."""
        controls, stores = self.grid.controls, self.grid.stores
        least, most = (
            np.tile(own[stores], (len(self), 1))
            for own in (controls.least_energy, controls.most_energy)
        )
        least[-1] = self.floor
        return least, most

    @property
    def budget_shares(self) -> Floats:
        """Of each step: the share of a budget that the steps up to it have, if it is their last.

        What is only looked ahead to has a budget of its own, in proportion.
        """
        shares = np.zeros(len(self))
        shares[-1] = (len(self) - self.kept) / self.kept
        shares[self.kept - 1] = 1.0
        return shares

    def budget_errors(self, state: Floats) -> Floats:
        """The check of the budgets' links."""
        further, entries = self.grid.further, state[: self.kept, self.grid.in_state.further]
        return np.abs(entries[:, further.budget_steps].sum(0) - entries[-1, further.budgets])

    def one_way(self, charging: Mask, discharging: Mask) -> "Horizon":
        """Stores may do only that in these steps."""
        return replace(
            self,
            most_charge=np.where(discharging, 0, self.most_charge),
            most_discharge=np.where(charging, 0, self.most_discharge),
        )

    def energy(self, generation: Floats) -> Floats:
        """Of stores that either charge or discharge, whatever a solver let them do."""
        power, (charge, discharge) = generation[:, self.grid.stores], self.efficiencies
        return self.before.energy - self.hours * np.cumsum(
            power * np.where(power < 0, charge, 1 / discharge), 0
        )

    def carried(self, generation: Floats) -> Carried:
        """From the last step that is kept."""
        controls, stores, last = self.grid.controls, self.grid.stores, self.kept - 1
        energy = self.energy(generation)[last]
        return Carried(
            energy.clip(controls.least_energy[stores], controls.most_energy[stores]),
            np.where(self.running[last], generation[last, self.units], np.nan),
        )

    def change(self, generation: Floats) -> Floats:
        """Of each ramped unit into each step, up or down."""
        first = np.nan_to_num(self.before.power[None])
        return np.abs(np.diff(generation[:, self.units], axis=0, prepend=first))

    def excess(self, generation: Floats) -> tuple[Floats, Floats]:
        """The check of the links: by how much each ramp is passed, and each store's energy."""
        energy, (least, most) = self.energy(generation), self.energy_limits
        return (self.change(generation) - self.ramp).clip(0), np.maximum(
            energy - most, least - energy
        ).clip(0)
