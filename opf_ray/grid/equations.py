"""The network equations and their derivatives, in NumPy. Rows are scenarios."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from opf_ray.common.arrays import Complexes, Floats, Indices
from opf_ray.grid.changes import edits_of
from opf_ray.grid.compiled import Grid
from opf_ray.grid.control_laws import SOURCE, TARGET, TURN
from opf_ray.grid.edits import PER_BRANCH, SHIFT, TAP, Parameters


def scatter(rows: Indices, size: int, weight: Floats | float = 1.0) -> sparse.csr_array:
    """The matrix that adds entry k of a vector, weighted, to row rows[k]."""
    count = len(rows)
    return sparse.csr_array((np.ones(count) * weight, (rows, np.arange(count))), (size, count))


def voltage(grid: Grid, state: Floats) -> Complexes:
    return state[..., grid.in_state.vm] * np.exp(1j * state[..., grid.in_state.va])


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
    of_further = sparse.csr_array((grid.n_balance, grid.further.size))
    return sparse.hstack([ds, -scatter(grid.generation_row, grid.n_balance), of_further]).tocsr()


def with_controls(grid: Grid, parameters: Floats, state: Floats) -> Floats:
    """The parameters of each row, as if its controls had been given where its state has them."""
    further, at = grid.further, Parameters.of(grid)
    if not len(further.controls):
        return parameters
    laws, values = further.laws, state[:, grid.in_state.further][:, further.controls]
    moved = np.array(np.broadcast_to(parameters, (len(state), parameters.shape[1])))
    origin = parameters[:, at.origin]
    susceptance = at.shunt[grid.n_bus + grid.shunts.bus[laws.shunt]]
    np.subtract.at(moved.T, susceptance, (values - origin)[:, laws.shunt_control].T)
    changes = np.zeros((len(grid.variations.adjusted), len(state), 3))
    position = laws.positions(values, origin)[:, laws.winding_control].T
    windings = np.searchsorted(grid.variations.adjusted, laws.winding)
    np.add.at(changes, windings, position[..., None] * laws.slopes[:, None])
    source, target, turn = (changes[..., side].T for side in (SOURCE, TARGET, TURN))
    across = source + target
    factors = np.exp(
        -np.stack([2 * source, across - 1j * turn, 2 * target, across + 1j * turn], -1)
    )
    settings = moved[:, at.setting].reshape(len(state), len(changes), PER_BRANCH)
    admittances = (settings[..., 0:TAP:2] + 1j * settings[..., 1:TAP:2]) * factors
    settings[..., 0:TAP:2], settings[..., 1:TAP:2] = admittances.real, admittances.imag
    settings[..., TAP] *= np.exp(source - target)
    settings[..., SHIFT] += turn
    moved[:, at.setting], moved[:, at.origin] = settings.reshape(len(state), -1), values
    return moved


def row_sums(grid: Grid, state: Floats, power: Complexes) -> Floats:
    """What each of the further rows says that its entry is. `power` goes into each branch end."""
    further = grid.further
    return state[:, grid.in_state.supply] @ further.of_supply.T + power.real @ further.of_flows.T


def end_flows(grid: Grid, state: Floats, parameters: Floats) -> tuple[Complexes, Floats]:
    """The power into each branch end, and the size of what its rating limits."""
    ends, v, at = grid.ends, voltage(grid, state), Parameters.of(grid)
    parameters = with_controls(grid, parameters, state)
    current = ends.y_self * v[:, ends.near] + ends.y_mutual * v[:, ends.far]
    if len(adjusted := grid.variations.adjusted):
        settings = parameters[:, at.setting].reshape(len(parameters), -1, PER_BRANCH)
        y = settings[..., 0:TAP:2] + 1j * settings[..., 1:TAP:2]
        for side, own in enumerate((adjusted, len(at.rate) + adjusted)):
            near, far = v[:, ends.near[own]], v[:, ends.far[own]]
            current[:, own] = y[..., 2 * side] * near + y[..., 2 * side + 1] * far
    current *= np.tile(parameters[:, at.admittance_scale], 2)
    power = v[:, ends.near] * current.conj()
    return power, np.abs(np.where(ends.is_current, current, power))


def parameters_of(grid: Grid, loads: Floats) -> Floats:
    """Of each row; one row serves all where the grid has no further inputs."""
    defaults = Parameters.of(grid).defaults
    return edits_of(grid, loads).applied(defaults) if grid.varied else defaults[None]


def state_bounds(grid: Grid, parameters: Floats) -> tuple[Floats, Floats]:
    at = Parameters.of(grid)
    live, angle = parameters[:, at.energised] > 0, parameters[:, at.reference_angle]
    lower, upper = (
        np.hstack(
            [
                np.where(live, parameters[:, vm], 0),
                np.where(np.isnan(angle), free, angle),
                parameters[:, power],
                parameters[:, further],
            ]
        )
        for vm, free, power, further in (
            (at.vm_min, -np.inf, at.lower, at.further_lower),
            (at.vm_max, np.inf, at.upper, at.further_upper),
        )
    )
    return lower, upper


def end_rates(grid: Grid, parameters: Floats) -> Floats:
    return np.tile(parameters[:, Parameters.of(grid).rate], 2) * grid.branches.end_share.T.ravel()


def excess(grid: Grid, loads: Floats, state: Floats) -> Floats:
    """How far each constraint of each row's own grid is exceeded; negative inside a limit.

    Columns: bounds, flows, angles, then the sizes of the errors of the balance, of each tie and of
    each further row.
    """
    n, branches = grid.n_bus, grid.branches
    parameters = with_controls(grid, parameters_of(grid, loads), state)
    va, generation = state[:, grid.in_state.va], state[:, grid.in_state.generation]
    (power, flow), (lower, upper) = (
        end_flows(grid, state, parameters),
        state_bounds(grid, parameters),
    )
    angle = va[:, branches.source] - va[:, branches.target]
    beyond = np.maximum(angle - branches.angle_max, branches.angle_min - angle)
    at = Parameters.of(grid)
    beyond = np.where(parameters[:, at.admittance_scale] > 0, beyond, -np.inf)

    injection = power @ scatter(grid.ends.near, n).T
    balance = np.hstack([injection.real, injection.imag])
    demand = grid.demand(loads) + parameters[:, at.fixed_demand]
    balance += np.hstack([state[:, :n] ** 2, -(state[:, :n] ** 2)]) * parameters[:, at.shunt]
    balance += demand * grid.dependence.factor(state[:, :n])
    balance -= generation @ scatter(grid.generation_row, grid.n_balance).T
    leader, follower, _, offset = grid.possible_ties
    ratio = parameters[:, at.tie_ratio]
    untied = generation[:, follower] - ratio * generation[:, leader] - offset
    defined = state[:, grid.in_state.further][:, grid.further.row_entry]
    return np.hstack(
        [
            np.maximum(state - upper, lower - state)[:, grid.bounded],
            (flow - end_rates(grid, parameters))[:, grid.rated],
            beyond[:, grid.angled],
            np.abs(balance),
            np.where(np.isnan(ratio), 0, np.abs(untied)),
            np.abs(row_sums(grid, state, power) - defined),
        ]
    )


def take_penalty(grid: Grid, violations: Floats) -> float:
    """What soft limits cost, given one row's positive `excess`, from which they are then struck."""
    prices, count, penalty = grid.penalties, len(grid.branches.rate), 0.0
    bounds, flows, angles, _ = np.split(
        violations, np.cumsum([len(grid.bounded), len(grid.rated), len(grid.angled)])
    )
    if prices.voltage is not None:
        soft = np.isin(grid.bounded, np.flatnonzero(grid.buses.vm_min < grid.buses.vm_max))
        penalty, bounds[soft] = prices.voltage * bounds[soft].sum(), 0
    if prices.overload is not None:
        overload, by_angle = np.zeros(count), angles / angle_impedances(grid)[grid.angled]
        np.maximum.at(overload, np.r_[grid.rated % count, grid.angled], np.r_[flows, by_angle])
        penalty, flows[:], angles[:] = penalty + prices.overload * overload.sum(), 0, 0
    return float(penalty)


def one_sided_slack(
    grid: Grid, loads: Floats, state: Floats, column: Indices, sign: Floats
) -> Floats:
    """How far inside some of the inequalities each state is: their upper side where `sign` is 1."""
    n, branches = grid.n_bus, grid.branches
    kind = np.searchsorted(np.cumsum([len(grid.bounded), len(grid.rated)]), column, "right")
    index = np.r_[grid.bounded, grid.rated, grid.angled][column]
    slack, parameters = np.empty((len(state), len(column))), parameters_of(grid, loads)
    lower, upper = state_bounds(grid, parameters)

    at, side = index[kind == 0], sign[kind == 0]
    slack[:, kind == 0] = side * (np.where(side > 0, upper[:, at], lower[:, at]) - state[:, at])
    at = index[kind == 1]
    flow = _flows_at(grid, state, parameters, at)
    slack[:, kind == 1] = end_rates(grid, parameters)[:, at] - flow
    at, side = index[kind == 2], sign[kind == 2]
    angle = state[:, n + branches.source[at]] - state[:, n + branches.target[at]]
    limit = np.where(side > 0, branches.angle_max[at], branches.angle_min[at])
    slack[:, kind == 2] = side * (limit - angle)
    return np.nan_to_num(slack, posinf=0.0)  # in some rows a limit may be absent


def _flows_at(grid: Grid, state: Floats, parameters: Floats, at: Indices) -> Floats:
    """Of a few branch ends, without the work for all the others where that can be spared."""
    if len(grid.variations.adjusted):
        return end_flows(grid, state, parameters)[1][:, at]
    ends = grid.ends
    near, far = (
        state[:, bus] * np.exp(1j * state[:, grid.n_bus + bus])
        for bus in (ends.near[at], ends.far[at])
    )
    current = np.abs(ends.y_self[at] * near + ends.y_mutual[at] * far)
    return np.where(ends.is_current[at], current, current * abs(near))


def angle_impedances(grid: Grid) -> Floats:
    """Of each branch: the angle that counts as one p.u. of overload, which is what drives it."""
    return np.abs(grid.branches.z_source)


def flat_start(grid: Grid) -> Floats:
    """A cold start: mid-range values, and angles that follow the transformers' phase shifts."""
    n, branches = grid.n_bus, grid.branches
    boxed = np.isfinite(grid.lower) & np.isfinite(grid.upper)
    state = np.clip(0.0, grid.lower, grid.upper)
    state[boxed] = (grid.lower[boxed] + grid.upper[boxed]) / 2
    controls = grid.in_state.further.start + grid.further.controls
    state[controls] = grid.further.laws.origin.clip(grid.lower[controls], grid.upper[controls])
    state[:n] = np.clip(1.0, grid.buses.vm_min, grid.buses.vm_max)

    incidence = scatter(branches.source, n) - scatter(branches.target, n)
    weighted = incidence @ sparse.diags_array(1 / np.abs(branches.z_source))
    laplacian = (weighted @ incidence.T).tocsr()
    free = np.flatnonzero(np.isnan(grid.buses.reference_angle))
    if len(free):
        pull = weighted @ branches.shift - laplacian @ state[grid.in_state.va]
        state[n + free] = spsolve(laplacian[free][:, free].tocsc(), pull[free])
    return state
