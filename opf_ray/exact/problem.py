"""A grid as the interior-point kernels read it.

Buses are numbered in the order of elimination. A point holds, for each bus, [va, log vm, price of
P, price of Q], and then [pg, qg]. With log vm, voltages stay positive and derivatives are simple.

Limits come in this order:

    bounds  the lower and the upper one of each vm, pg and qg
    kinks   a piecewise-linear cost is its first line, plus a price for passing each breakpoint
    ends    the flow and the angle limit of each branch end
"""

from itertools import pairwise

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.grid import Grid
from opf_ray.grid.edits import Parameters
from opf_ray.grid.model import Costs
from opf_ray.kernels.factors import BLOCK, SIDE
from opf_ray.kernels.ordering import Pattern, block_between, eliminate
from opf_ray.kernels.records import Ints, Reals, Record

ANGLE, VOLTAGE, P, Q = range(SIDE)  # places within a bus's part of a point
STEEPEST = 20.0  # no marginal cost exceeds this many units, so that violation never pays at once
DIAGONAL = SIDE + 1  # the stride along a block's diagonal


class Circuit(Record):
    """Ends 2k and 2k + 1 belong to branch k; the first is at the bus that is eliminated first."""

    g_shunt: Reals
    b_shunt: Reals
    rigid: Ints  # 1 where an island has several reference angles
    diagonal: Ints  # where each bus's block starts
    between: Ints  # where each branch's block starts; its rows belong to the second end's bus
    bus: Ints  # of each end
    g_self: Reals
    b_self: Reals
    g_mutual: Reals
    b_mutual: Reals
    rate_share: Reals  # of each end, of its branch's rate
    angle_limit: Reals  # of each end, on its own angle minus the other's
    limits_current: bool


class Supply(Record):
    """The entries of [pg, qg]. Costs are in units of a typical marginal cost."""

    row: Ints  # of the balance that each feeds, as a place in a point
    pivot: Ints  # that row's diagonal entry in the matrix
    terms: int
    polynomial: Reals  # `terms` coefficients for each entry, highest first
    steepest: Reals  # the largest marginal cost of each entry
    kink_entry: Ints
    kink_power: Reals
    kink_price: Reals  # the rise of the slope
    leader: Ints  # follower = offset + ratio * leader
    follower: Ints
    ratio: Reals
    offset: Reals
    tie_cell: Ints  # the matrix entry that joins their two rows


class Exchange(Record):
    """How rows in the grid's own numbering become lanes."""

    bus: Ints  # the grid's number of each
    fixed_demand: Reals  # [P, Q] of each bus in turn
    demand_row: Ints
    demand_weight: Reals
    limit_above: Ints  # the limit that a column's positive multiplier belongs to; -1 if none
    limit_below: Ints
    column: Ints  # of each limit; -1 if none
    place: Ints  # of each of the grid's parameters, in the next
    parameters: Reals  # of a scenario without edits
    cost_unit: float
    load: float  # the total at nominal load
    small_cost: float  # a gap need not be small against less than this


class Problem(Record):
    pattern: Pattern
    circuit: Circuit
    supply: Supply
    exchange: Exchange
    first_kink: int
    first_end: int


def pose(grid: Grid) -> Problem:
    n, branches = grid.n_bus, grid.branches
    leader, follower, ratio, offset = grid.ties
    entry_bus = grid.generation_row % n
    position, pattern = eliminate(
        n, np.r_[branches.source, entry_bus[leader]], np.r_[branches.target, entry_bus[follower]]
    )
    diagonal = BLOCK * pattern.start[:-1].astype(np.intp)
    bus, place = position[entry_bus], P + grid.generation_row // n
    row = SIDE * bus + place
    low, high = np.sort([row[leader], row[follower]], axis=0)
    tie_block = block_between(pattern, low // SIDE, high // SIDE)

    polynomial, (kink_entry, kink_power, kink_price) = _first_lines_and_kinks(grid.costs)
    load = float(np.abs(grid.loads.nominal[0::2] * grid.loads.weight).sum()) or 1.0
    slopes = _marginal_costs(grid, polynomial, load)
    steepest = np.abs(slopes).max(0) + np.bincount(kink_entry, kink_price, len(row))
    typical = _typical(grid, (np.abs(slopes).mean(0) + steepest) / 2, load)
    cost_unit = max(
        typical, steepest[grid.generators.lower < grid.generators.upper].max(initial=0) / STEEPEST
    )
    supply = Supply(
        row=row,
        pivot=diagonal[bus] + DIAGONAL * place,
        terms=polynomial.shape[1],
        polynomial=polynomial[:, ::-1] / cost_unit,
        steepest=steepest / cost_unit,
        kink_entry=kink_entry,
        kink_power=kink_power,
        kink_price=kink_price / cost_unit,
        leader=leader,
        follower=follower,
        ratio=ratio,
        offset=offset,
        tie_cell=BLOCK * tie_block + SIDE * (high % SIDE) + low % SIDE,
    )

    # Branches in the order of their blocks, so that the matrix is written front to back.
    source, target = position[branches.source], position[branches.target]
    block = np.where(source == target, len(pattern.row), block_between(pattern, source, target))
    by_block = np.argsort(block, kind="stable")
    flipped = (source > target)[by_block]
    ends = np.c_[by_block + len(block) * flipped, by_block + len(block) * ~flipped].ravel()
    circuit = _circuit(grid, position, ends, diagonal, BLOCK * block[by_block])

    variable = np.r_[position, n + np.arange(len(row))]
    first_kink = 2 * len(variable)
    first_end = first_kink + len(kink_entry)
    place_of_parameter, defaults = _parameters(grid, position, np.argsort(by_block))
    above, below = _limits_of_columns(grid, variable, first_end + 2 * np.argsort(ends))
    column = np.full(first_end + 2 * len(ends) + 1, -1)
    column[below] = column[above] = np.arange(grid.n_limit)
    exchange = Exchange(
        bus=np.argsort(position),
        fixed_demand=grid.fixed_demand.reshape(2, n).T[np.argsort(position)],
        demand_row=2 * position[grid.demand_row % n] + grid.demand_row // n,
        demand_weight=grid.demand_weight,
        limit_above=above,
        limit_below=below,
        column=column[:-1],
        place=place_of_parameter,
        parameters=defaults,
        cost_unit=cost_unit,
        load=load,
        small_cost=1e-3 * load * typical / cost_unit,
    )
    return Problem(
        pattern=pattern,
        circuit=circuit,
        supply=supply,
        exchange=exchange,
        first_kink=first_kink,
        first_end=first_end,
    )


def _circuit(
    grid: Grid, position: Indices, ends: Indices, diagonal: Indices, between: Indices
) -> Circuit:
    shunt, branches = grid.buses.shunt[np.argsort(position)], grid.branches
    is_reference = np.isfinite(grid.buses.reference_angle)
    references = np.bincount(grid.island, is_reference)
    is_loop = (grid.ends.near == grid.ends.far)[ends]  # both ends share one voltage
    y_mutual = grid.ends.y_mutual[ends] * ~is_loop
    y_self = grid.ends.y_self[ends] + grid.ends.y_mutual[ends] * is_loop
    return Circuit(
        g_shunt=shunt.real,
        b_shunt=shunt.imag,
        rigid=(is_reference & (references[grid.island] > 1))[np.argsort(position)],
        diagonal=diagonal,
        between=between,
        bus=position[grid.ends.near[ends]],
        g_self=y_self.real,
        b_self=y_self.imag,
        g_mutual=y_mutual.real,
        b_mutual=y_mutual.imag,
        rate_share=branches.end_share.T.ravel()[ends],
        angle_limit=np.r_[branches.angle_max, -branches.angle_min][ends],
        limits_current=grid.flow_limit == "current",
    )


def _parameters(grid: Grid, position: Indices, branch: Indices) -> tuple[Indices, Floats]:
    """Where each of the grid's parameters lies in `workspace.Scenario`, and that vector."""
    n, given = grid.n_bus, Parameters.of(grid)
    entry = np.arange(2 * grid.n_gen)
    starts = np.cumsum([2 * (n + len(entry)), len(branch), len(branch), len(entry), n, n])
    place = np.empty(len(given.defaults), np.intp)
    place[given.lower], place[given.upper] = 2 * (n + entry), 2 * (n + entry) + 1
    place[given.admittance_scale], place[given.rate] = starts[0] + branch, starts[1] + branch
    place[given.cost_scale] = starts[2] + entry
    place[given.reference_angle], place[given.energised] = (
        starts[3] + position,
        starts[4] + position,
    )
    place[given.vm_min], place[given.vm_max] = 2 * position, 2 * position + 1
    values = np.empty(starts[5])
    values[place] = given.defaults
    with np.errstate(divide="ignore"):
        values[: 2 * n] = np.log(values[: 2 * n])
    return place, values


def _limits_of_columns(grid: Grid, variable: Indices, flow: Indices) -> tuple[Indices, Indices]:
    """Multipliers have one signed column for each of the grid's inequalities."""
    n, angle = grid.n_bus, flow + 1
    lower = np.r_[2 * variable[:n], np.full(n, -1), 2 * variable[n:]][grid.bounded]
    upper = np.where(lower < 0, -1, lower + 1)
    return (
        np.r_[upper, flow[grid.rated], angle[grid.angled]],
        np.r_[lower, np.full(len(grid.rated), -1), angle[len(flow) // 2 + grid.angled]],
    )


def _first_lines_and_kinks(costs: Costs) -> tuple[Floats, tuple[Indices, Floats, Floats]]:
    polynomial, kinks = costs.polynomial.copy(), []
    for entry in np.unique(costs.line_owner):
        own = costs.line_owner == entry
        lines = _upper_envelope(costs.line_slope[own], costs.line_intercept[own])
        polynomial[entry, :2] += lines[0][::-1]
        kinks += [(entry, _crossing(a, b), b[0] - a[0]) for a, b in pairwise(lines)]
    entries, power, price = np.array(kinks).reshape(-1, 3).T
    return polynomial, (entries.astype(np.intp), power, price)


def _crossing(left: tuple[float, float], right: tuple[float, float]) -> float:
    return (left[1] - right[1]) / (right[0] - left[0])


def _upper_envelope(slopes: Floats, intercepts: Floats) -> list[tuple[float, float]]:
    """The (slope, intercept) of the lines that are highest somewhere, from left to right."""
    lines: list[tuple[float, float]] = []
    for line in sorted(zip(slopes.tolist(), intercepts.tolist(), strict=True)):
        if lines and np.isclose(lines[-1][0], line[0], 1e-11, 0):
            line = max(line, lines.pop(), key=lambda parallel: parallel[1])
        while len(lines) > 1 and _crossing(lines[-1], line) <= _crossing(lines[-2], lines[-1]):
            lines.pop()
        lines.append(line)
    return lines


def _marginal_costs(grid: Grid, polynomial: Floats, load: float) -> Floats:
    """At the two ends of each entry's range, which ends at the total load."""
    power = np.clip([grid.generators.lower, grid.generators.upper], -load, load)
    derivative = np.polynomial.polynomial.polyder(polynomial.T)
    return np.polynomial.polynomial.polyval(power, derivative, tensor=False)


def _typical(grid: Grid, marginal: Floats, load: float) -> float:
    """The median by capacity, which a few very dear units do not move."""
    capacity = np.minimum(grid.generators.upper - grid.generators.lower, load)
    priced = np.flatnonzero((marginal > 0) & (capacity > 0))
    if not len(priced):
        return 1.0
    return float(
        np.quantile(marginal[priced], 0.5, weights=capacity[priced], method="inverted_cdf")
    )
