"""The network equations and their derivatives, in NumPy. Rows are scenarios."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from opf_ray.common.arrays import Complexes, Floats, Indices
from opf_ray.grid.model import Grid


def scatter(rows: Indices, size: int, weight: Floats | float = 1.0) -> sparse.csr_array:
    """The matrix that adds entry k of a vector, weighted, to row rows[k]."""
    count = len(rows)
    return sparse.csr_array((np.ones(count) * weight, (rows, np.arange(count))), (size, count))


def voltage(grid: Grid, state: Floats) -> Complexes:
    n = grid.n_bus
    return state[..., :n] * np.exp(1j * state[..., n : 2 * n])


def end_admittance(grid: Grid) -> sparse.csr_array:
    """Y such that Y V is the current into each branch end."""
    ends, n = grid.ends, grid.n_bus
    rows = np.tile(np.arange(len(ends.near)), 2)
    entries = (np.r_[ends.y_self, ends.y_mutual], (rows, np.r_[ends.near, ends.far]))
    return sparse.csr_array(entries, (len(ends.near), n))


def bus_admittance(grid: Grid) -> sparse.csr_array:
    through_branches = scatter(grid.ends.near, grid.n_bus) @ end_admittance(grid)
    return sparse.csr_array(through_branches + sparse.diags_array(grid.buses.shunt))


def power_derivative(v: Complexes, y: sparse.csr_array, at: Indices) -> sparse.csr_array:
    """d[P, Q] / d[vm, va] of S = V[at] conj(Y V).

    dS = conj(Y V) dV[at] + V[at] conj(Y dV), with dV = V / |V| dvm + j V dva.
    """
    dv = sparse.hstack([sparse.diags_array(v / np.abs(v)), sparse.diags_array(1j * v)]).tocsr()
    ds = sparse.diags_array((y @ v).conj()) @ dv[at] + sparse.diags_array(v[at]) @ (y @ dv).conj()
    return sparse.vstack([ds.real, ds.imag]).tocsr()


def balance_jacobian(grid: Grid, state: Floats) -> sparse.csr_array:
    """d(injection + demand - generation) / d(state), of shape [2 * buses, state]."""
    ds = power_derivative(voltage(grid, state), bus_admittance(grid), np.arange(grid.n_bus))
    return sparse.hstack([ds, -scatter(grid.generation_row, 2 * grid.n_bus)]).tocsr()


def excess(grid: Grid, loads: Floats, state: Floats) -> Floats:
    """How far each constraint is exceeded; negative inside a limit.

    Columns: bounds, flows, angles, then |power balance| and |power factor error|.
    """
    n, ends, branches = grid.n_bus, grid.ends, grid.branches
    v, va, generation = voltage(grid, state), state[:, n : 2 * n], state[:, 2 * n :]
    current = ends.y_self * v[:, ends.near] + ends.y_mutual * v[:, ends.far]
    power = v[:, ends.near] * current.conj()
    flow = np.abs(current if grid.flow_limit == "current" else power)
    angle = va[:, branches.source] - va[:, branches.target]

    injection = np.abs(v) ** 2 * grid.buses.shunt.conj()
    np.add.at(injection.T, ends.near, power.T)
    balance = np.hstack([injection.real, injection.imag]) + grid.fixed_demand
    np.add.at(balance.T, grid.demand_row, (loads * grid.demand_weight).T)
    np.subtract.at(balance.T, grid.generation_row, generation.T)
    pg, qg = generation[:, grid.tied], generation[:, grid.n_gen + grid.tied]
    return np.hstack(
        [
            np.maximum(state - grid.upper, grid.lower - state)[:, grid.bounded],
            (flow - ends.rate)[:, grid.rated],
            np.maximum(angle - branches.angle_max, branches.angle_min - angle)[:, grid.angled],
            np.abs(balance),
            np.abs(qg - grid.generators.q_per_p[grid.tied] * pg),
        ]
    )


def flat_start(grid: Grid) -> Floats:
    """A cold start: mid-range values, and angles that follow the transformers' phase shifts."""
    n, branches = grid.n_bus, grid.branches
    boxed = np.isfinite(grid.lower) & np.isfinite(grid.upper)
    state = np.clip(0.0, grid.lower, grid.upper)
    state[boxed] = (grid.lower[boxed] + grid.upper[boxed]) / 2
    state[:n] = np.clip(1.0, grid.buses.vm_min, grid.buses.vm_max)

    incidence = scatter(branches.source, n) - scatter(branches.target, n)
    weighted = incidence @ sparse.diags_array(1 / np.abs(branches.z_source))
    laplacian = (weighted @ incidence.T).tocsr()
    free = np.flatnonzero(np.isnan(grid.buses.reference_angle))
    if len(free):
        pull = weighted @ branches.shift - laplacian @ state[n : 2 * n]
        state[n + free] = spsolve(laplacian[free][:, free].tocsc(), pull[free])
    return state
