"""Completes dispatches by a power flow, each in its own row's grid. It moves no set-point."""

from functools import partial
from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.common.errors import InputError, some
from opf_ray.exact.solver import BLOCKS_PER_CALL, LANES, InteriorPoint
from opf_ray.grid import Grid
from opf_ray.grid.checks import bus_names
from opf_ray.grid.edits import Edits, Parameters
from opf_ray.grid.equations import scatter, state_bounds
from opf_ray.grid.operation import islands_of_rows
from opf_ray.kernels.threads import Buffers, in_parts
from opf_ray.security.power_flow import Switched, make_flows
from opf_ray.security.row_flows import (
    FREE,
    HOLDS_ANGLE_TOO,
    HOLDS_VOLTAGE,
    Rows,
    divide_transposed,
    solve_rows,
)
from opf_ray.security.screen import PRECISION, ROUNDING

WIDEST_RANGE = 1e3  # p.u.; beside a unit without a Q limit, others take next to no share
IN_FLOWS = {name: name for name in ("admittance_scale", "setting", "shunt")}
IN_FLOWS |= {"demand": "fixed_demand"}


class Roles(NamedTuple):
    """Each table has a row for each scenario, or one for all."""

    bus: Indices  # FREE, HOLDS_VOLTAGE or HOLDS_ANGLE_TOO
    takes: Mask  # the entries of [pg, qg] that supply what their bus lacks
    anchor: Indices  # of each bus: the reference whose angle its island keeps
    lower: Floats  # this and the next: of the state
    upper: Floats
    tie_ratio: Floats


def usual_set_points(grid: Grid) -> Mask:
    """Of the state: each P, the voltage where a generator holds it, and any other unit's Q."""
    at, controls = grid.in_state, grid.controls
    regulates = _regulating(grid) & (grid.lower[at.qg] < grid.upper[at.qg])
    regulates |= controls.is_slack
    given = np.zeros(grid.n_state, bool)
    given[grid.generators.bus[regulates]] = given[at.pg] = True
    given[at.qg] = ~regulates & (grid.lower[at.qg] < grid.upper[at.qg])
    given[at.of_generation(grid.ties[1])] = False
    return given


def _regulating(grid: Grid) -> Mask:
    is_link = np.isin(np.arange(grid.n_gen), [grid.links.source, grid.links.target])
    regulates = grid.controls.forms_grid | ~np.isnan(grid.controls.setpoint) | is_link
    return regulates & np.isnan(grid.generators.q_per_p)


def shares_of(grid: Grid, roles: Roles) -> tuple[Floats, Floats]:
    """Of the takers: what each gives at first, and its share of what the bus then lacks.

    As in MATPOWER, those at one bus end at the same fraction of their range.
    """
    lower, upper = (bound[:, grid.in_state.generation] for bound in (roles.lower, roles.upper))
    least = lower.clip(-WIDEST_RANGE) * roles.takes
    span = (upper.clip(max=WIDEST_RANGE) - least + 1e-12) * roles.takes
    total = (span @ scatter(grid.generation_row, grid.n_balance).T)[:, grid.generation_row]
    return least, span / np.where(total > 0, total, 1)


class PowerFlows:
    def __init__(self, exact: InteriorPoint) -> None:
        self._exact, self._grid = exact, exact.grid
        grid, at, numbering = exact.grid, Parameters.of(exact.grid), exact.problem.numbering
        sizes = {name: 0 for name in Switched.__annotations__ if name != "parameters"}
        sizes |= {name: len(getattr(at, part)) for name, part in IN_FLOWS.items()}
        sizes |= {"supply": grid.n_balance, "is_reference": grid.n_bus}
        first = dict(zip(sizes, np.cumsum([0, *sizes.values()]), strict=False))
        self._place = np.full(len(at.defaults), -1)
        self._parameters = np.zeros(sum(sizes.values()))
        for name, part in IN_FLOWS.items():
            places = getattr(at, part)
            self._place[places] = first[name] + numbering.place[places].argsort().argsort()
            self._parameters[self._place[places]] = at.defaults[places]
        self._flows = Buffers(partial(make_flows, exact.problem, sizes))
        self._precision = max(PRECISION, ROUNDING * np.abs(grid.ends.y_self).max(initial=0))
        self._rows_per_part = LANES * (1 + BLOCKS_PER_CALL // len(exact.problem.pattern.row))

    def completed(self, loads: Floats, edits: Edits, given: Floats, is_given: Mask) -> Floats:
        """Whole states, from those entries of `given`. NaN for a row without a solution."""
        grid, at = self._grid, self._grid.in_state
        roles = self.roles(edits, is_given)
        state, lack = self.solved(loads, edits, given, is_given, roles)
        state[:, at.generation] += shares_of(grid, roles)[1] * lack[:, grid.generation_row]
        if not is_given[at.va].any():
            reached = np.take_along_axis(state[:, at.va], roles.anchor, 1)
            wanted = np.take_along_axis(roles.lower[:, at.va], roles.anchor, 1)
            state[:, at.va] -= np.where(np.isfinite(wanted), reached - wanted, 0)
        is_dead = np.tile(roles.upper[:, at.vm] == 0, 2)
        if is_dead.any():
            stated = np.where(
                is_given[at.voltages] & is_given[at.va].any(), given[:, at.voltages], 0
            )
            state[:, at.voltages] = np.where(is_dead, stated, state[:, at.voltages])
        state[np.isnan(lack[:, 0]) | ~np.isfinite(given[:, is_given]).all(1)] = np.nan
        return state

    def roles(self, edits: Edits, is_given: Mask) -> Roles:
        """With angles, every voltage that is given is held. Without, those of generators are."""
        grid, at, places = self._grid, self._grid.in_state, Parameters.of(self._grid)
        parameters = edits.applied(places.defaults) if len(edits.place) else places.defaults[None]
        lower, upper = state_bounds(grid, parameters)
        tie_ratio = parameters[:, places.tie_ratio]
        is_free = (lower < upper)[:, at.generation]
        is_free[:, grid.possible_ties[1]] &= np.isnan(tie_ratio)
        is_dead = upper[:, at.vm] == 0
        anchor = np.arange(grid.n_bus)[None]
        has_vm = is_given[at.vm] | (lower == upper)[:, at.vm]
        takes = is_free & ~is_given[at.generation]
        takes[:, grid.possible_ties[0]] = False
        if is_given[at.va].any():
            holds_angle = is_given[at.va] | is_dead
        else:
            closed = parameters[:, places.admittance_scale] > 0
            slacks, anchor = self._slacks(closed, lower, upper, has_vm)
            holds_angle = (slacks @ scatter(grid.generators.bus, grid.n_bus).T > 0) | is_dead
            at_slack = holds_angle[:, grid.generators.bus]
            regulates = (_regulating(grid) | takes[:, grid.n_gen :]) & has_vm[
                :, grid.generators.bus
            ]
            takes[:, grid.n_gen :] = regulates & is_free[:, grid.n_gen :]
            is_alone = self._at_generators(takes[:, grid.n_gen :]) == 0
            takes[:, grid.n_gen :] |= slacks & at_slack & is_alone
            takes[:, : grid.n_gen] = slacks
        holds_voltage = takes[:, grid.n_gen :] @ scatter(grid.generators.bus, grid.n_bus).T > 0
        role = np.select(
            [holds_angle, holds_voltage & has_vm], [HOLDS_ANGLE_TOO, HOLDS_VOLTAGE], FREE
        )
        takes &= np.hstack([role == HOLDS_ANGLE_TOO, role != FREE])[:, grid.generation_row]
        is_missing = np.hstack([(role != FREE) & ~has_vm, 0 * is_dead, is_free & ~takes])
        self._refuse_missing(is_missing.any(0) & ~is_given)
        return Roles(role, takes, anchor, lower, upper, tie_ratio)

    def _at_generators(self, chosen: Mask) -> Floats:
        """How many of the chosen generators lie at each one's bus."""
        bus = self._grid.generators.bus
        return (chosen @ scatter(bus, self._grid.n_bus).T)[:, bus]

    def _slacks(
        self, closed: Mask, lower: Floats, upper: Floats, has_vm: Mask
    ) -> tuple[Mask, Indices]:
        """One generator at each reference. In an island that has none there, the largest."""
        grid, at, bus = self._grid, self._grid.in_state, self._grid.generators.bus
        is_reference = np.isfinite(lower[:, at.va])
        runs = ((lower != 0) | (upper != 0))[:, at.generation].reshape(len(lower), 2, -1).any(1)
        forms = runs & grid.controls.forms_grid & (upper[:, at.vm] > 0)[:, bus]
        forms[:, np.r_[grid.links.source, grid.links.target]] = False
        size = np.nan_to_num(grid.upper[at.pg])
        ranked = np.lexsort((-size, ~grid.controls.is_slack))
        slacks, anchor = np.zeros(forms.shape, bool), np.zeros(is_reference.shape, np.intp)
        keys = np.packbits(np.hstack([closed, is_reference, forms]), axis=1)
        firsts, kind = np.unique(keys, axis=0, return_index=True, return_inverse=True)[1:]
        for row, island in zip(firsts, islands_of_rows(grid, closed[firsts]), strict=True):
            units = ranked[forms[row, ranked]]
            at_references = units[is_reference[row, bus[units]]]
            chosen = at_references[np.unique(bus[at_references], return_index=True)[1]]
            others = units[~np.isin(island[bus[units]], island[bus[chosen]])]
            slacks[
                row, np.r_[chosen, others[np.unique(island[bus[others]], return_index=True)[1]]]
            ] = 1
            references = np.flatnonzero(is_reference[row])
            of_island = np.zeros(island.max() + 1, np.intp)
            of_island[island] = np.arange(grid.n_bus)
            of_island[island[references]] = references
            anchor[row] = of_island[island]
        return slacks[firsts[kind]], anchor[firsts[kind]]

    def _refuse_missing(self, is_missing: Mask) -> None:
        if is_missing.any():
            units = self._grid.names.generators
            names = [
                f"{bus}_{end}" for end in ("vm_pu", "va_degree") for bus in bus_names(self._grid)
            ]
            names += [f"{unit}_{end}" for end in ("p_mw", "q_mvar") for unit in units]
            raise InputError(
                f"the dispatch lacks {some(names[k] for k in np.flatnonzero(is_missing))}; "
                "give each generator's P, and its bus's voltage or else its Q"
            )

    def solved(
        self, loads: Floats, edits: Edits, given: Floats, is_given: Mask, roles: Roles
    ) -> tuple[Floats, Floats]:
        """The states before the takers add their shares, and the [P, Q] that each bus lacks."""
        lack = np.full((len(loads), self._grid.n_balance), np.nan)
        state = self._begun(given, is_given, roles, self._exact.nominal.state)
        self._solve(self._table(loads, edits, state, roles), np.arange(len(loads)), lack)
        if len(rows := np.flatnonzero(np.isnan(lack[:, 0]))):
            state[rows] = self._begun(given, is_given, roles, self._exact.flat.state)[rows]
            self._solve(self._table(loads, edits, state, roles), rows, lack)
        return state, lack

    def _begun(self, given: Floats, is_given: Mask, roles: Roles, start: Floats) -> Floats:
        grid, at = self._grid, self._grid.in_state
        state = np.where(is_given, given, np.where(roles.lower == roles.upper, roles.lower, start))
        is_dead = roles.upper[:, at.vm] == 0
        state[:, at.vm] = np.where(roles.bus == FREE, start[:, at.vm], state[:, at.vm])
        state[:, at.vm] = np.where(is_dead | (state[:, at.vm] == 0), 1.0, state[:, at.vm])
        generation = state[:, at.generation]
        leader, follower, _, offset = grid.possible_ties
        follows = ~np.isnan(roles.tie_ratio) & ~is_given[at.of_generation(follower)]
        led = offset + roles.tie_ratio * generation[:, leader]
        generation[:, follower] = np.where(follows, led, generation[:, follower])
        generation[:] = np.where(roles.takes, shares_of(grid, roles)[0], generation)
        return state

    def _table(self, loads: Floats, edits: Edits, state: Floats, roles: Roles) -> Rows:
        loads, role = np.require(loads, float, ("C", "W")), np.ascontiguousarray(roles.bus)
        return Rows(loads, edits, self._place, self._parameters, role, state)

    def _solve(self, table: Rows, rows: Indices, lack: Floats) -> None:
        def work(part: slice) -> None:
            with self._flows.lent(LANES) as flows:
                solve_rows(self._exact.problem, flows, table, rows[part], self._precision, lack)

        in_parts(work, len(rows), self._rows_per_part, self._exact.threads)

    def backwards(
        self, loads: Floats, edits: Edits, state: Floats, roles: Roles, gradient: Floats
    ) -> Floats:
        """gradient J^-1 at solved states, where J is the balance's slope by what is not held."""
        table, found = self._table(loads, edits, state, roles), np.array(gradient, order="C")
        with self._flows.lent(LANES) as flows:
            divide_transposed(self._exact.problem, flows, table, np.arange(len(loads)), found)
        return found
