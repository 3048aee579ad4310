"""How a solved row's outputs follow the power that is fed in at each bus, and its controls."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from opf_ray.common.arrays import Floats
from opf_ray.common.errors import InputError, likely
from opf_ray.grid.changes import RowValues, edits_of
from opf_ray.grid.edited import with_parameters
from opf_ray.grid.equations import end_admittance, power_derivative, scatter
from opf_ray.grid.outputs import windings_of
from opf_ray.grid.relief import demand_buses
from opf_ray.pipeline.bus_roles import roles_of, shares_of, usual_set_points
from opf_ray.security.row_flows import FREE, HOLDS_ANGLE_TOO
from opf_ray.tables import columns
from opf_ray.tables.further_columns import further_columns
from opf_ray.tables.writing.flows import flow_entries, flow_values, flows_of
from opf_ray.writers.solved_row import SolvedRow

if TYPE_CHECKING:
    import pandas as pd

NUDGE = 1e-6  # of a control's position


def sensitivities(row: SolvedRow, names: list[str]) -> "pd.DataFrame":
    import pandas as pd

    flow = _LinearFlow(row)
    grid = row.grid
    slopes = np.array([flow.by_injections(name) for name in names]).reshape(-1, grid.n_balance)
    buses = columns.prices(grid)
    headers = [name.replace("lam_p", "p_mw").replace("lam_q", "q_mvar") for name in buses.names]
    table = np.hstack([slopes[:, buses.index] / grid.base_mva, _by_controls(row, names, slopes)])
    return pd.DataFrame(table, names, [*headers, *grid.extensions.controls.columns])


def _by_controls(row: SolvedRow, names: list[str], by_injections: Floats) -> Floats:
    """At held voltages a control changes some flows, and so what their buses draw."""
    grid, laws, count = row.grid, row.grid.further.laws, len(row.grid.further.controls)
    if not count:
        return np.zeros((len(names), 0))
    nudges = NUDGE * np.abs(laws.gain)
    states = np.tile(row.state, (2 * count, 1))
    states[:, grid.in_state.further][:, :count] += np.vstack([np.diag(nudges), -np.diag(nudges)])
    flows = flows_of(grid, np.tile(row.inputs, (2 * count, 1)), states)
    values = flow_values(grid, flows)
    direct = (values[:count] - values[count:]) / (2 * nudges[:, None])
    at_buses = scatter(np.r_[grid.ends.near, grid.n_bus + grid.ends.near], grid.n_balance)
    drawn = direct[:, : at_buses.shape[1]] @ at_buses.T / grid.base_mva
    bus, status = grid.shunts.bus[laws.shunt], RowValues(grid, row.inputs[None]).shunt_status[0]
    drawn[laws.shunt_control, grid.n_bus + bus] += row.state[bus] ** 2 * status[laws.shunt]
    slopes, entries = -np.nan_to_num(by_injections) @ drawn.T, flow_entries(grid)
    for k, name in enumerate(names):
        slopes[k] += direct[:, entries[name]] if name in entries else 0
    return slopes / further_columns(grid).unit[:count]


class _LinearFlow:
    """Slopes are by [vm, va] and in p.u., unless a name says otherwise."""

    def __init__(self, row: SolvedRow) -> None:
        self._row = row
        self._grid = grid = row.grid
        self._roles = roles_of(grid, edits_of(grid, row.inputs[None]), usual_set_points(grid))
        self._of_state, self._of_flows = columns.outputs(grid), flow_entries(grid)

        vm, va = row.state[grid.in_state.vm], row.state[grid.in_state.va]
        self._is_dead = vm == 0
        self._vm = np.where(self._is_dead, 1.0, vm)
        self._voltage = self._vm * np.exp(1j * va)
        is_closed = sparse.diags_array(np.tile(row.part("admittance_scale"), 2))
        admittance = is_closed @ end_admittance(with_parameters(grid, row.parameters))
        self._end_slopes = power_derivative(self._voltage, admittance.tocsr(), grid.ends.near)
        self._balance_slopes = self._slopes_of_the_balance()

        role = self._roles.bus[0]
        moves_vm, moves_va = role == FREE, role != HOLDS_ANGLE_TOO
        self._unknowns = np.flatnonzero(np.r_[moves_vm, moves_va])
        self._equations = np.flatnonzero(np.r_[moves_va, moves_vm])
        try:
            self._factors = splu(self._balance_slopes[self._equations][:, self._unknowns].tocsc())
        except RuntimeError:
            raise InputError("this row's power flow is singular, so it has no slopes") from None

    def _slopes_of_the_balance(self) -> sparse.csr_array:
        """Of the [P, Q] that each bus's branches, shunts and loads draw."""
        grid, row = self._grid, self._row
        both_vm = np.tile(self._vm, 2)
        by_vm = 2 * both_vm * row.part("shunt") * np.repeat([1, -1], grid.n_bus)
        if len(grid.dependence.current):
            served = scatter(demand_buses(grid), grid.n_bus) @ row.served
            rise = grid.dependence.current + 2 * grid.dependence.impedance * both_vm
            by_vm += np.r_[served.real, served.imag] * rise
        at_buses = scatter(np.r_[grid.ends.near, grid.n_bus + grid.ends.near], grid.n_balance)
        at_loads = scatter(np.tile(np.arange(grid.n_bus), 2), grid.n_balance, by_vm).T
        return (at_buses @ self._end_slopes + at_loads).tocsr()

    def by_injections(self, name: str) -> Floats:
        """Of that column in its own unit, by each bus's [P, Q]."""
        by_voltages, slopes = self._direct_slopes(name)
        slopes[self._equations] += self._factors.solve(by_voltages[self._unknowns], trans="T")
        return np.where(np.tile(self._is_dead, 2), np.nan, slopes)

    def _direct_slopes(self, name: str) -> tuple[Floats, Floats]:
        """By the voltages, and by the injections while the voltages are held."""
        grid = self._grid
        by_voltages, by_injections = np.zeros((2, grid.n_balance))
        if name in self._of_flows:
            return self._flow_slopes(name), by_injections
        further = further_columns(grid).names
        known = [*(some for some in self._of_state.names if some not in further), *self._of_flows]
        if name not in known:
            raise InputError(
                f"{name!r} is no voltage, generator's power or flow{likely(str(name), known)}"
            )
        column = self._of_state.names.index(name)
        entry, unit = self._of_state.index[column], self._of_state.factor[column]
        if entry < grid.n_balance:
            by_voltages[entry] = unit
            if entry >= grid.n_bus:  # the slack may lie elsewhere than the angles' reference
                anchor = grid.n_bus + self._roles.anchor[0, entry - grid.n_bus]
                by_voltages[anchor] -= unit * np.isfinite(self._roles.lower[0, anchor])
            return by_voltages, by_injections
        entry -= grid.in_state.generation.start
        share = shares_of(grid, self._roles)[1][0, entry]
        by_injections[grid.generation_row[entry]] = -unit * share
        return -by_injections @ self._balance_slopes, by_injections

    def _flow_slopes(self, name: str) -> Floats:
        grid, entry = self._grid, self._of_flows[name]
        ends = len(grid.ends.near)
        if name.endswith("_loading_percent"):
            return self._loading_slopes(windings_of(grid)[name.removesuffix("_loading_percent")])
        chosen = np.arange(ends) if name == "losses_mw" else [entry]
        return grid.base_mva * self._end_slopes[chosen].sum(0)

    @cached_property
    def _power_and_loading(self) -> tuple[np.ndarray, Floats]:
        flows = flows_of(self._grid, self._row.inputs[None], self._row.state[None])
        return flows.power[0] / self._grid.base_mva, flows.loading[0]

    def _loading_slopes(self, windings: list[int]) -> Floats:
        """Those of the end that is loaded most."""
        grid, (power, loading) = self._grid, self._power_and_loading
        branch = windings[np.argmax(loading[windings])]
        ends = np.array([branch, len(loading) + branch])
        near, is_current = grid.ends.near[ends], grid.ends.is_current[ends]
        sizes = np.abs(power[ends]) / np.where(is_current, self._vm[near], 1)
        side = np.argmax(sizes / grid.branches.end_share[branch])
        if not sizes[side]:
            return np.zeros(grid.n_balance) * loading[branch]
        end = ends[side]
        of_p, of_q = self._end_slopes[[end, len(power) + end]].toarray()
        relative = (power[end].real * of_p + power[end].imag * of_q) / abs(power[end]) ** 2
        if is_current[side]:
            relative[near[side]] -= 1 / self._vm[near[side]]
        return loading[branch] * relative
