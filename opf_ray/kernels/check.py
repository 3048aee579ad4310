"""Judges states from scratch, each against its own row's grid. No solver shares these equations."""

import math
from typing import Any

from scipy import sparse

from opf_ray.common.arrays import Floats, Indices
from opf_ray.grid import Grid
from opf_ray.grid.control_laws import SOURCE, TARGET, TURN
from opf_ray.grid.edits import (
    B_MUTUAL,
    B_SELF,
    G_MUTUAL,
    G_SELF,
    PER_END,
    Edits,
    Parameters,
    first_settings,
)
from opf_ray.grid.equations import angle_impedances
from opf_ray.kernels.compiling import entry, inline, kernel
from opf_ray.kernels.functions import cosine_and_sine, exponential
from opf_ray.kernels.lanes import larger, logarithm, root, where
from opf_ray.kernels.records import Ints, Lanes, Reals, Record
from opf_ray.kernels.spans import fill, lanes, width

COST, VIOLATION, WORST = range(3)


class Additions(Record):
    """Of the grid's extensions: see `grid.further` and `grid.control_laws`."""

    first: int  # of the further entries, in the state
    price: Reals  # of each one's bounds; NaN where they are firm
    gain: Reals  # this and the next: of each control
    is_bent: Ints
    winding_control: Ints  # this and the next two: of each branch that a control acts on
    winding_setting: Ints
    winding_slopes: Reals
    shunt_control: Ints
    shunt_bus: Ints
    row_entry: Ints
    first_term: Ints  # of each row, and the end of the last
    term: Ints  # an entry of the state, or after those a branch end
    factor: Reals


class Equations(Record):
    """A branch's ends are k and k + the number of branches."""

    demand_row: Ints
    demand_weight: Reals
    generation_row: Ints
    bus: Ints
    g_self: Reals
    b_self: Reals
    g_mutual: Reals
    b_mutual: Reals
    setting: Ints  # where `Block.setting` has those four instead; -1 if it has not
    rate_share: Reals
    angle_min: Reals
    angle_max: Reals
    angle_impedance: Reals
    is_current: Ints  # each end's rate
    current_share: Reals  # of each demand; empty if none follows its voltage
    impedance_share: Reals
    overload_price: float  # NaN where the limits are firm
    voltage_price: float
    leader: Ints
    follower: Ints
    offset: Reals
    terms: int
    polynomial: Reals  # highest power first
    line_owner: Ints
    line_slope: Reals
    line_intercept: Reals
    hinge_generator: Ints
    additions: Additions
    parameters: Reals


class Block(Record):
    """One scenario in each lane."""

    loads: Lanes
    state: Lanes
    real: Lanes
    imag: Lanes
    demand: Lanes
    lack: Lanes  # [P, Q] that each bus lacks
    excess: Lanes  # of each entry of the state, each end's flow and each branch's angle
    moved_setting: Lanes  # where the controls put it; without any, this is `setting` itself
    flow: Lanes  # P into each end, if a row needs any
    summary: Lanes  # COST, VIOLATION, WORST
    parameters: Lanes  # the rest are its parts: see `grid.edits.Parameters`
    lower: Lanes
    upper: Lanes
    cost_scale: Lanes
    admittance_scale: Lanes
    rate: Lanes
    reference_angle: Lanes
    is_rigid: Lanes
    energised: Lanes
    vm_min: Lanes
    vm_max: Lanes
    fixed_demand: Lanes
    shunt: Lanes
    tie_ratio: Lanes
    hinge_power: Lanes
    hinge_above: Lanes
    hinge_below: Lanes
    setting: Lanes
    further_lower: Lanes
    further_upper: Lanes
    origin: Lanes


def make_equations(grid: Grid) -> Equations:
    ends, costs, (leader, follower, _, offset) = grid.ends, grid.costs, grid.possible_ties
    prices, inputs = grid.penalties, len(grid.loads.nominal)
    return Equations(
        demand_row=grid.demand_row[:inputs],
        demand_weight=grid.demand_weight[:inputs],
        generation_row=grid.generation_row,
        bus=ends.near,
        g_self=ends.y_self.real,
        b_self=ends.y_self.imag,
        g_mutual=ends.y_mutual.real,
        b_mutual=ends.y_mutual.imag,
        setting=first_settings(grid),
        rate_share=grid.branches.end_share.T,
        angle_min=grid.branches.angle_min,
        angle_max=grid.branches.angle_max,
        is_current=ends.is_current,
        current_share=grid.dependence.current,
        impedance_share=grid.dependence.impedance,
        angle_impedance=angle_impedances(grid),
        overload_price=math.nan if prices.overload is None else prices.overload,
        voltage_price=math.nan if prices.voltage is None else prices.voltage,
        leader=leader,
        follower=follower,
        offset=offset,
        terms=costs.polynomial.shape[1],
        polynomial=costs.polynomial[:, ::-1],
        line_owner=costs.line_owner,
        line_slope=costs.line_slope,
        line_intercept=costs.line_intercept,
        hinge_generator=grid.hinges.generator,
        additions=_additions(grid),
        parameters=Parameters.of(grid).defaults,
    )


def _additions(grid: Grid) -> Additions:
    further, laws = grid.further, grid.further.laws
    terms = sparse.hstack([further.of_supply, further.of_flows], "csr")
    return Additions(
        first=grid.in_state.further.start,
        price=further.prices,
        gain=laws.gain,
        is_bent=laws.bend > 0,
        winding_control=laws.winding_control,
        winding_setting=first_settings(grid)[laws.winding],
        winding_slopes=laws.slopes,
        shunt_control=laws.shunt_control,
        shunt_bus=grid.shunts.bus[laws.shunt],
        row_entry=further.row_entry,
        first_term=terms.indptr,
        term=grid.in_state.supply.start + terms.indices,
        factor=terms.data,
    )


def make_block(grid: Grid, width: int) -> Block:
    places, defaults, n = Parameters.of(grid).parts(), Parameters.of(grid).defaults, grid.n_bus
    parameters = lanes(len(defaults), width)
    parameters[:] = defaults[:, None]
    parts = {name: parameters[at[0] if len(at) else 0 :][: len(at)] for name, at in places.items()}
    moves = len(grid.further.laws.winding) > 0
    return Block(
        loads=lanes(grid.n_input, width),
        state=lanes(grid.n_state, width),
        real=lanes(n, width),
        imag=lanes(n, width),
        demand=lanes(2 * n, width),
        lack=lanes(2 * n, width),
        excess=lanes(grid.n_state + 3 * len(grid.branches.rate), width),
        moved_setting=lanes(len(parts["setting"]), width) if moves else parts["setting"],
        flow=lanes(len(grid.ends.near) * bool(grid.further.of_flows.nnz), width),
        summary=lanes(3, width),
        parameters=parameters,
        **parts,
    )


@entry
def check_rows(
    equations: Equations,
    block: Block,
    loads: Floats,
    edits: Edits,
    states: Floats,
    rows: Indices,
    summary: Floats,
) -> None:
    for first in range(0, len(rows), width(block.state)):
        some = rows[first : first + width(block.state)]
        gather(loads, some, block.loads)
        gather(states, some, block.state)
        edit(equations, block, edits, some, True)
        add_demand(equations, block)
        check(equations, block)
        edit(equations, block, edits, some, False)
        store_summary(block, some, summary)


@kernel
def gather(table: Floats, rows: Indices, values: Lanes) -> None:
    """Lanes past the last row repeat it."""
    for lane in range(width(values)):
        row = table[rows[min(lane, len(rows) - 1)]]
        for i in range(len(values)):
            values[i, lane] = row[i]


@kernel
def scatter(values: Lanes, first: int, rows: Indices, table: Floats) -> None:
    for lane in range(len(rows)):
        row = table[rows[lane]]
        for i in range(len(row)):
            row[i] = values[first + i, lane]


@kernel
def edit(equations: Equations, block: Block, edits: Edits, rows: Indices, applies: bool) -> None:
    """Apply the rows' edits, or take them back."""
    for lane in range(len(rows)):
        for k in range(edits.start[rows[lane]], edits.start[rows[lane] + 1]):
            place = edits.place[k]
            block.parameters[place, lane] = (
                edits.value[k] if applies else equations.parameters[place]
            )


@kernel
def store_summary(block: Block, rows: Indices, summary: Floats) -> None:
    for lane in range(len(rows)):
        row, is_finite = rows[lane], math.isfinite(block.summary[VIOLATION, lane])
        summary[row, COST] = block.summary[COST, lane]
        summary[row, VIOLATION] = block.summary[VIOLATION, lane] if is_finite else math.inf
        summary[row, WORST] = block.summary[WORST, lane] if is_finite else math.inf


@kernel
def add_demand(equations: Equations, block: Block) -> None:
    for row in range(len(block.demand)):
        block.demand[row] = block.fixed_demand[row]
    for i in range(len(equations.demand_row)):
        block.demand[equations.demand_row[i]] += block.loads[i] * equations.demand_weight[i]


@inline
def drawn(equations: Equations, block: Block, row: int, vm: Any) -> Any:
    """A demand at its bus's voltage. That of a dead bus counts in full."""
    if not len(equations.current_share):
        return block.demand[row]
    change = (vm - 1.0) * equations.current_share[row] + (
        vm * vm - 1.0
    ) * equations.impedance_share[row]
    return block.demand[row] * where(vm == 0.0, 1.0, change + 1.0)


@inline
def _into_end(equations: Equations, block: Block, end: int, far: int, scale: Any, rate: Any) -> Any:
    """Add S = V conj(I) to what the end's bus lacks, and return the excess of its flow."""
    near, n = equations.bus[end], len(block.real)
    e, f, far_e, far_f = block.real[near], block.imag[near], block.real[far], block.imag[far]
    own = block.moved_setting
    g, b = fill(own, equations.g_self[end]), fill(own, equations.b_self[end])
    g_far, b_far = fill(own, equations.g_mutual[end]), fill(own, equations.b_mutual[end])
    first = equations.setting[end]
    if first >= 0:
        g, b = own[first + G_SELF], own[first + B_SELF]
        g_far, b_far = own[first + G_MUTUAL], own[first + B_MUTUAL]
    real = (e * g - f * b + far_e * g_far - far_f * b_far) * scale
    imag = (f * g + e * b + far_f * g_far + far_e * b_far) * scale
    p, q = e * real + f * imag, f * real - e * imag
    block.lack[near] += p
    block.lack[n + near] += q
    if len(block.flow):
        block.flow[end] = p
    square = real * real + imag * imag if equations.is_current[end] else p * p + q * q
    return root(square) - rate * equations.rate_share[end]


@kernel
def check(equations: Equations, block: Block) -> None:
    """The cost, and the summed and the largest violation, of `block.state`. NaN reaches the sum."""
    state, lack, excess, n = block.state, block.lack, block.excess, len(block.real)
    for bus in range(n):
        vm, va, energised = state[bus], state[n + bus], block.energised[bus] > 0.0
        cos, sin = cosine_and_sine(va)
        block.real[bus], block.imag[bus] = vm * cos, vm * sin
        square, reference = vm * vm, block.reference_angle[bus]
        lack[bus] = drawn(equations, block, bus, vm) + square * block.shunt[bus]
        lack[n + bus] = drawn(equations, block, n + bus, vm) - square * block.shunt[n + bus]
        beyond = larger(vm - block.vm_max[bus], block.vm_min[bus] - vm)
        excess[bus] = where(energised, beyond, abs(vm))
        excess[n + bus] = where(reference == reference, abs(va - reference), 0.0)
    for k in range(len(equations.generation_row)):
        power = state[2 * n + k]
        lack[equations.generation_row[k]] -= power
        excess[2 * n + k] = larger(power - block.upper[k], block.lower[k] - power)

    if len(block.further_lower):
        _judge_further(equations.additions, block)

    first, count = len(state), len(block.rate)
    for k in range(count):
        source, target, scale = (
            equations.bus[k],
            equations.bus[count + k],
            block.admittance_scale[k],
        )
        excess[first + k] = _into_end(equations, block, k, target, scale, block.rate[k])
        excess[first + count + k] = _into_end(
            equations, block, count + k, source, scale, block.rate[k]
        )
        angle = state[n + source] - state[n + target]
        beyond = larger(angle - equations.angle_max[k], equations.angle_min[k] - angle)
        excess[first + 2 * count + k] = where(scale > 0.0, beyond, 0.0)

    block.summary[COST] = _cost(equations, block) + _penalty(equations, block)
    total = worst = fill(state, 0.0)
    for k in range(len(excess)):
        over = larger(excess[k], 0.0)
        total, worst = total + over, larger(worst, over)
    for k in range(len(lack)):
        over = abs(lack[k])
        total, worst = total + over, larger(worst, over)
    for k in range(len(equations.leader)):
        led = state[2 * n + equations.leader[k]] * block.tie_ratio[k] + equations.offset[k]
        over = abs(state[2 * n + equations.follower[k]] - led)
        over = where(block.tie_ratio[k] == block.tie_ratio[k], over, 0.0)
        total, worst = total + over, larger(worst, over)
    for k in range(len(equations.additions.row_entry)):
        over = abs(_row_error(equations.additions, block, k))
        total, worst = total + over, larger(worst, over)
    block.summary[VIOLATION], block.summary[WORST] = total, worst


@kernel
def _judge_further(added: Additions, block: Block) -> None:
    """The bounds of the further entries, and what the controls make of shunts and branches."""
    state, setting, n = block.state, block.moved_setting, len(block.real)
    for k in range(len(block.further_lower)):
        value = state[added.first + k]
        beyond = larger(value - block.further_upper[k], block.further_lower[k] - value)
        block.excess[added.first + k] = beyond
    for k in range(len(added.shunt_control)):
        control, bus = added.shunt_control[k], added.shunt_bus[k]
        more = state[added.first + control] - block.origin[control]
        block.lack[n + bus] += more * state[bus] * state[bus]
    for k in range(len(setting)):
        setting[k] = block.setting[k]
    for k in range(len(added.winding_control)):
        control = added.winding_control[k]
        position = (state[added.first + control] - block.origin[control]) * (
            1 / added.gain[control]
        )
        if added.is_bent[control]:
            position = logarithm(position + 1.0)
        source = exponential(position * -added.winding_slopes[3 * k + SOURCE])
        target = exponential(position * -added.winding_slopes[3 * k + TARGET])
        cos, sin = cosine_and_sine(position * added.winding_slopes[3 * k + TURN])
        cos, sin = cos * source * target, sin * source * target
        _move_end(setting, added.winding_setting[k], source * source, cos, sin)
        _move_end(setting, added.winding_setting[k] + PER_END, target * target, cos, -sin)


@inline
def _move_end(setting: Lanes, first: int, of_self: Any, cos: Any, sin: Any) -> None:
    setting[first + G_SELF] *= of_self
    setting[first + B_SELF] *= of_self
    g, b = setting[first + G_MUTUAL], setting[first + B_MUTUAL]
    setting[first + G_MUTUAL], setting[first + B_MUTUAL] = g * cos - b * sin, g * sin + b * cos


@inline
def _row_error(added: Additions, block: Block, row: int) -> Any:
    state = block.state
    error = -state[added.first + added.row_entry[row]]
    for k in range(added.first_term[row], added.first_term[row + 1]):
        term = added.term[k]
        value = state[term] if term < len(state) else block.flow[term - len(state)]
        error += value * added.factor[k]
    return error


@inline
def _cost(equations: Equations, block: Block) -> Any:
    state, owner, first = block.state, equations.line_owner, len(block.lack)
    cost = fill(state, 0.0)
    for k in range(len(equations.generation_row)):
        value = fill(state, 0.0)
        for term in range(equations.terms * k, equations.terms * (k + 1)):
            value = value * state[first + k] + equations.polynomial[term]
        cost += value * block.cost_scale[k]
    highest = fill(state, -math.inf)
    for k in range(len(owner)):
        line = state[first + owner[k]] * equations.line_slope[k] + equations.line_intercept[k]
        highest = larger(line, highest)
        if k + 1 == len(owner) or owner[k + 1] != owner[k]:
            cost, highest = cost + highest * block.cost_scale[owner[k]], fill(state, -math.inf)
    for k in range(len(equations.hinge_generator)):
        move = state[first + equations.hinge_generator[k]] - block.hinge_power[k]
        cost += larger(move * block.hinge_above[k], -move * block.hinge_below[k])
    return cost


@inline
def _penalty(equations: Equations, block: Block) -> Any:
    """What soft limits cost. Their excess is then no violation."""
    excess, penalty, count = block.excess, fill(block.state, 0.0), len(block.rate)
    for bus in range(0 if math.isnan(equations.voltage_price) else len(block.real)):
        is_soft = (block.vm_min[bus] < block.vm_max[bus]) & (block.energised[bus] > 0.0)
        penalty += where(is_soft, larger(excess[bus], 0.0), 0.0) * equations.voltage_price
        excess[bus] = where(is_soft, 0.0, excess[bus])
    for k in range(0 if math.isnan(equations.overload_price) else count):
        at = len(block.state) + k
        by_angle = excess[at + 2 * count] * (1 / equations.angle_impedance[k])
        overload = larger(larger(excess[at], excess[at + count]), larger(by_angle, 0.0))
        penalty += overload * equations.overload_price
        excess[at] = excess[at + count] = excess[at + 2 * count] = 0.0
    for k in range(len(equations.additions.price)):
        price, at = equations.additions.price[k], equations.additions.first + k
        if not math.isnan(price):
            penalty += larger(excess[at], 0.0) * price
            excess[at] = 0.0
    return penalty
