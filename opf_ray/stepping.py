"""Brings the controls that have steps onto them.

The rows are first solved with those controls free. Each is then held at its nearest step, by an
input column, and the rows are solved again. Where that does worse, neighbouring steps are tried.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.grid import Grid
from opf_ray.kernels.check import VIOLATION
from opf_ray.pipeline import answers
from opf_ray.tables.further_columns import control_unit
from opf_ray.tables.reading.scenarios import Scenarios
from opf_ray.tables.writing.answered import AnsweredTable

Solve = Callable[[Scenarios], AnsweredTable]
MOST_NEIGHBOURS, MOST_MOVES = 24, 6  # tried at once for a row; in turn
STAGES = 6  # in which the controls are held, where holding all at once fails


def stepped_controls(grid: Grid) -> Indices:
    """But for those that a column holds."""
    owners = grid.extensions.controls.step_owner
    return np.setdiff1d(owners, grid.variations.held_controls[1]) if len(owners) else owners


class Steps:
    """A place counts a control's steps from 0, and may lie between two."""

    def __init__(self, grid: Grid) -> None:
        ranges, controls = grid.extensions.controls, stepped_controls(grid)
        self._controls, self._columns = controls, [ranges.columns[k] for k in controls]
        self._steps = [ranges.steps_of(k) for k in controls]
        self._unit = np.array([control_unit(grid, name) for name in self._columns])
        self.last = np.array([len(steps) - 1 for steps in self._steps])

    def places_in(self, answered: AnsweredTable) -> Floats:
        """A row without a state has those of the grid's file."""
        grid = answered.grid
        values = answered.found.state[:, grid.in_state.further][:, self._controls]
        values = np.where(np.isfinite(values), values, grid.further.laws.origin[self._controls])
        pairs = zip(values.T, self._steps, strict=True)
        return np.array([np.interp(some, steps, range(len(steps))) for some, steps in pairs]).T

    def held(
        self, scenarios: Scenarios, places: Floats, chosen: Indices | None = None
    ) -> Scenarios:
        """All, or the `chosen` ones, at the steps nearest to these places."""
        chosen = np.arange(len(self.last)) if chosen is None else chosen
        whole = places.round().astype(np.intp)
        values = np.array([self._steps[k][whole[:, k]] * self._unit[k] for k in chosen]).T
        return scenarios.with_inputs([self._columns[k] for k in chosen], values.round(12))


def on_steps(
    scenarios: Scenarios, solve: Solve, solve_alone: Solve, finish: Solve
) -> AnsweredTable:
    """`solve_alone` does not join rows in time, and `finish` gives the answers that count."""
    steps = Steps(scenarios.grid)
    if scenarios.intact is not None:
        return _marked(finish(steps.held(scenarios, _as_intact(scenarios, solve, solve_alone))))
    free = solve(scenarios)
    wanted = steps.places_in(free)
    places = wanted.round()
    answered = finish(steps.held(scenarios, places))
    rows = np.flatnonzero(_faults(answered) > _faults(free))
    if len(rows):
        search = _Search(steps, replace(scenarios.take(rows), timeline=None), solve_alone)
        better = search.best(wanted[rows], _faults(free)[rows])
        if (better != places[rows]).any():
            places[rows] = better
            answered = solve(steps.held(scenarios, places))
    answered.found.outside[:] = free.found.outside
    answered.found.steps[:] += free.found.steps
    return _marked(answered)


def _marked(answered: AnsweredTable) -> AnsweredTable:
    answered.mark_as_unproven()
    return answered


def _as_intact(scenarios: Scenarios, solve: Solve, solve_alone: Solve) -> Floats:
    """The places of rows with outages: those that their scenario has without any."""
    assert scenarios.intact is not None
    loads, scenario = scenarios.intact
    intact = Scenarios(scenarios.grid, loads * scenarios.grid.input_unit)
    if scenarios.timeline is not None:
        intact = replace(intact, timeline=scenarios.timeline.take(np.flatnonzero(scenario < 0)))
    places = Steps(scenarios.grid).places_in(on_steps(intact, solve, solve_alone, solve))
    is_first = np.r_[True, scenario[1:] < 0]  # a scenario's intact row comes before its others
    return places[np.cumsum(is_first) - 1]


def _faults(answered: AnsweredTable) -> Floats:
    """Of each row: 0 if it is sound, more for each outage that it leaves insecure."""
    status, verdicts = answered.found.status, answered.verdicts
    faults = (status == answers.VIOLATED) + (
        0 if verdicts is None else np.nan_to_num(verdicts.counts)
    )
    return np.where(status == answers.UNSOLVED, np.inf, faults)


class _Search:
    """For rows that the nearest steps do not serve."""

    def __init__(self, steps: Steps, scenarios: Scenarios, solve: Solve) -> None:
        self._steps, self._scenarios, self._solve = steps, scenarios, solve

    def best(self, wanted: Floats, goal: Floats) -> Floats:
        """Whole places, near the `wanted` ones. A row is content with so many faults as `goal`."""
        rows = np.arange(len(wanted))
        first = wanted.round(), self._held_in_stages(wanted), np.floor(wanted), np.ceil(wanted)
        places, faults = self._best_of(rows, np.stack(first, 1))
        for _ in range(MOST_MOVES):
            rows = rows[faults[rows] > goal[rows]]
            if not len(rows):
                break
            before = places[rows]
            places[rows], faults[rows] = self._best_of(rows, self._neighbours(before, wanted[rows]))
            rows = rows[(places[rows] != before).any(1)]
        return places

    def _held_in_stages(self, wanted: Floats) -> Floats:
        """Those that are still free can make up for the rounding of the others."""
        places, count = wanted.copy(), wanted.shape[1]
        order = np.argsort(self._steps.last, kind="stable")  # few steps are coarse ones
        for stop in np.unique(np.ceil(count * (1 - 0.5 ** np.arange(1, STAGES))).astype(int)):
            if stop < count:
                answered = self._solve(self._steps.held(self._scenarios, places, order[:stop]))
                is_solved = answered.found.status != answers.UNSOLVED
                places[is_solved] = self._steps.places_in(answered)[is_solved]
        return places.round()

    def _neighbours(self, places: Floats, wanted: Floats) -> Floats:
        """[rows, candidates, controls]: as it is, or one control a step away; the nearest first."""
        moves = np.vstack([np.eye(places.shape[1]), -np.eye(places.shape[1])])
        moved = np.hstack([places + 1, places - 1])
        distance = np.abs(moved - np.tile(wanted, 2))
        distance[(moved < 0) | (moved > np.tile(self._steps.last, 2))] = np.inf
        chosen = np.argsort(distance, axis=1, kind="stable")[:, :MOST_NEIGHBOURS]
        others = (places[:, None] + moves[chosen]).clip(0, self._steps.last)
        return np.concatenate([places[:, None], others], 1)

    def _best_of(self, rows: Indices, candidates: Floats) -> tuple[Floats, Floats]:
        """That with the fewest faults; then the cheapest, or without a solution the nearest."""
        shape = candidates.shape[:2]
        tried = self._scenarios.take(rows.repeat(shape[1]))
        answered = self._solve(self._steps.held(tried, candidates.reshape(len(tried), -1)))
        faults, violation = _faults(answered), answered.found.summary[:, VIOLATION]
        size = np.where(np.isinf(faults), violation, answered.cost + answered.penalty)
        faults, size = faults.reshape(shape), np.nan_to_num(size, nan=np.inf).reshape(shape)
        best = np.arange(len(rows)), np.lexsort((size, faults))[:, 0]
        return candidates[best], faults[best]
