"""How a limit after an outage follows the loads and the dispatch: its power flow, backwards.

Slopes only show directions, so they leave out moved taps and loads that follow the voltage.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from opf_ray.common.arrays import Complexes, Floats
from opf_ray.grid.equations import end_admittance, power_derivative, scatter
from opf_ray.security.controls import RowControls

AT_LIMIT = 1e-7  # p.u. of Q


class Slopes(NamedTuple):
    demand: Floats  # [P, Q] of each bus
    state: Floats  # of the intact grid


class AfterOutage:
    def __init__(self, row: RowControls, outage: int) -> None:
        self._row, self._after, self._grid = row, row.after(outage), (grid := row.model.grid)
        self._tripped = self._after.loss.units
        closed = sparse.diags_array(np.tile(self._after.circuits_left, 2))
        self._of_ends, (real, imag) = closed @ end_admittance(grid), np.split(self._after.shunt, 2)
        through = scatter(grid.ends.near, grid.n_bus) @ self._of_ends
        self._of_buses = sparse.csr_array(through + sparse.diags_array(real + 1j * imag))

    def _voltage(self, solved: Floats) -> Complexes:
        vm, va, _ = solved.reshape(3, -1)
        return np.where(self._after.is_dead, 1.0, vm) * np.exp(1j * va)

    def excess(self, solved: Floats) -> Floats:
        """Of each limit, in p.u., at the state that the screen found."""
        v, ends = self._voltage(solved), self._grid.ends
        flow = np.abs(self._of_ends @ v) * np.where(ends.is_current, 1, np.abs(v[ends.near]))
        beyond = np.r_[flow, np.abs(v), np.abs(v)] - self._after.bounds
        beyond[len(flow) : -len(v)] *= -1
        return beyond

    def slopes(self, solved: Floats, limit: int) -> Slopes:
        row, after, grid, n = self._row, self._after, self._grid, self._grid.n_bus
        v, q = self._voltage(solved), solved[2 * n + row.buses]
        is_held = after.is_reference.copy()
        is_inside = (q > after.q_limits[0] + AT_LIMIT) & (q < after.q_limits[1] - AT_LIMIT)
        is_held[row.buses] |= after.regulates & is_inside
        unknown = np.flatnonzero(np.r_[~is_held, ~after.is_reference])
        equations = np.flatnonzero(np.r_[~after.is_reference, ~is_held])
        jacobian, direct = power_derivative(v, self._of_buses, np.arange(n)), self._direct(v, limit)
        price = np.zeros(2 * n)
        price[equations] = splu(jacobian[equations][:, unknown].T.tocsc()).solve(direct[unknown])
        of_p, of_q = price[grid.generation_row].reshape(2, -1)
        if (shares := row.model.weight * ~self._tripped).any():
            of_p[self._tripped] = shares @ of_p / shares.sum()
        of_vm = (direct - price @ jacobian)[:n] * is_held
        return Slopes(
            -price, np.r_[of_vm, np.zeros(n), of_p, of_q * ~(row.model.regulates | self._tripped)]
        )

    def _direct(self, v: Complexes, limit: int) -> Floats:
        """By [vm, va] after the outage."""
        ends, n = self._grid.ends, len(v)
        if limit >= len(ends.near):
            is_upper, bus = divmod(limit - len(ends.near), n)
            return np.eye(1, 2 * n, bus)[0] * (1 if is_upper else -1)
        y, near = self._of_ends[[limit]], ends.near[limit]
        power = v[near] * (y @ v)[0].conj()
        size = max(abs(power), 1e-12)
        slope = np.array([power.real, power.imag]) / size @ power_derivative(v, y, np.array([near]))
        if ends.is_current[limit]:
            slope[near] -= size / abs(v[near])
            slope /= abs(v[near])
        return slope
