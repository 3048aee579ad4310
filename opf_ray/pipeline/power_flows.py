"""Completes dispatches by a power flow, each in its own row's grid. It moves no set-point."""

from functools import partial

import numpy as np

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.exact.solver import BLOCKS_PER_CALL, LANES, InteriorPoint
from opf_ray.grid.edits import Edits, Parameters
from opf_ray.kernels.threads import Buffers, in_parts
from opf_ray.pipeline.bus_roles import Roles, roles_of, shares_of
from opf_ray.security.power_flow import Switched, make_flows
from opf_ray.security.row_flows import (
    FREE,
    Rows,
    divide_transposed,
    solve_rows,
)
from opf_ray.security.screen import PRECISION, ROUNDING

IN_FLOWS = {name: name for name in ("admittance_scale", "setting", "shunt")}
IN_FLOWS |= {"demand": "fixed_demand"}


class PowerFlows:
    def __init__(self, exact: InteriorPoint) -> None:
        self._exact, self._grid = exact, exact.grid
        grid, at, numbering = exact.grid, Parameters.of(exact.grid), exact.network.numbering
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
        self._flows = Buffers(partial(make_flows, exact.network, sizes))
        self._precision = max(PRECISION, ROUNDING * np.abs(grid.ends.y_self).max(initial=0))
        self._rows_per_part = LANES * (1 + BLOCKS_PER_CALL // len(exact.network.pattern.row))

    def completed(self, loads: Floats, edits: Edits, given: Floats, is_given: Mask) -> Floats:
        """Whole states, from those entries of `given`. NaN for a row without a solution."""
        grid, at = self._grid, self._grid.in_state
        roles = roles_of(grid, edits, is_given)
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
                solve_rows(self._exact.network, flows, table, rows[part], self._precision, lack)

        in_parts(work, len(rows), self._rows_per_part, self._exact.threads)

    def backwards(
        self, loads: Floats, edits: Edits, state: Floats, roles: Roles, gradient: Floats
    ) -> Floats:
        """gradient J^-1 at solved states, where J is the balance's slope by what is not held."""
        table, found = self._table(loads, edits, state, roles), np.array(gradient, order="C")
        with self._flows.lent(LANES) as flows:
            divide_transposed(self._exact.network, flows, table, np.arange(len(loads)), found)
        return found
