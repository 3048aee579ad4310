"""A grid as the interior-point kernels read it.

Buses are numbered in the order of elimination. A point holds, for each bus, [va, log vm, price of
P, price of Q], then [pg, qg], any variables of links between rows, and where ratings are soft each
branch's overload. With log vm, voltages stay positive and derivatives are simple.
"""

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.exact.kinds import Elements, LimitTable, tabulate
from opf_ray.grid import Grid
from opf_ray.grid.edits import Parameters, first_settings
from opf_ray.grid.equations import angle_impedances
from opf_ray.grid.marginal_costs import MarginalCosts, marginal_costs
from opf_ray.grid.model import Penalties
from opf_ray.kernels.factors import BLOCK, SIDE
from opf_ray.kernels.ordering import Pattern, block_between, eliminate
from opf_ray.kernels.records import Ints, Reals, Record

ANGLE, VOLTAGE, P, Q = range(SIDE)  # places within a bus's part of a point
DIAGONAL = SIDE + 1  # the stride along a block's diagonal
LEAST_PRICE = 1e-6  # of an overload; at none at all, the barrier would drive it without end


class Circuit(Record):
    """Ends 2k and 2k + 1 belong to branch k; the first is at the bus that is eliminated first."""

    diagonal: Ints  # where each bus's block starts
    between: Ints  # where each branch's block starts; its rows belong to the second end's bus
    bus: Ints  # of each end
    g_self: Reals
    b_self: Reals
    g_mutual: Reals
    b_mutual: Reals
    setting: Ints  # where `Scenario.setting` has those four instead; -1 if it has not
    rate_share: Reals  # of each end, of its branch's rate
    angle_limit: Reals  # of each end, on its own angle minus the other's
    angle_impedance: Reals  # of each end: the angle that counts as a unit of overload
    is_current: Ints  # each end's rate
    current_share: Reals  # of each bus's P and Q in turn; empty if no demand follows its voltage
    impedance_share: Reals
    overload_price: float
    first_overload: int  # in a point; its size where ratings are firm


class Supply(Record):
    """The entries of [pg, qg]. Costs are in units of a typical marginal cost."""

    row: Ints  # of the balance that each feeds, as a place in a point
    pivot: Ints  # that row's diagonal entry in the matrix
    terms: int
    polynomial: Reals  # `terms` coefficients for each entry, highest first
    steepest: Reals  # the largest marginal cost of each entry
    hinges: int  # the first breakpoints are the grid's hinges, which no cost scale acts on
    leader: Ints  # follower = offset + ratio * leader
    follower: Ints
    offset: Reals
    tie_cell: Ints  # the matrix entry that joins their two rows


class Numbering(Record):
    """How rows in the grid's own numbering become lanes."""

    bus: Ints  # the grid's number of each
    fixed_demand: Reals  # as in `parameters`, where a lane would have to read every cache line
    demand_row: Ints
    demand_weight: Reals
    place: Ints  # of each of the grid's parameters, in the next
    parameters: Reals  # of a scenario without edits
    factor: Reals  # from the grid's unit to the kernels'; 0 takes the logarithm


class Problem(Record):
    pattern: Pattern
    circuit: Circuit
    supply: Supply
    limits: LimitTable
    numbering: Numbering
    cost_unit: float
    load: float  # the total at nominal load
    small_cost: float  # a gap need not be small against less than this
    is_soft: bool
    most_penalty: float  # that soft voltages and ratings could ever add to the cost


def pose(grid: Grid, linked: int = 0) -> tuple[Problem, dict[str, int]]:
    """Also the size of each part of a scenario's parameters."""
    n, branches, costs = grid.n_bus, grid.branches, marginal_costs(grid)
    leader, follower = grid.possible_ties[:2]
    entry_bus = grid.generation_row % n
    position, pattern = eliminate(
        n, np.r_[branches.source, entry_bus[leader]], np.r_[branches.target, entry_bus[follower]]
    )
    buses, diagonal = np.argsort(position), BLOCK * pattern.start[:-1].astype(np.intp)

    # Branches in the order of their blocks, so that the matrix is written front to back.
    source, target = position[branches.source], position[branches.target]
    block = np.where(source == target, len(pattern.row), block_between(pattern, source, target))
    by_block = np.argsort(block, kind="stable")
    flipped = (source > target)[by_block]
    ends = np.c_[by_block + len(block) * flipped, by_block + len(block) * ~flipped].ravel()

    overload, voltage = grid.penalties.overload, grid.penalties.voltage
    others = 2 * grid.n_gen + linked + (0 if overload is None else len(block))
    place = np.r_[SIDE * np.arange(n) + VOLTAGE, SIDE * n + np.arange(others)]
    breakpoints = np.r_[grid.hinges.generator, costs.entry]
    numbering, sizes = _numbering(grid, costs, buses, by_block, linked)
    problem = Problem(
        pattern=pattern,
        circuit=_circuit(
            grid, position, ends, diagonal, BLOCK * block[by_block], costs.unit, linked
        ),
        supply=_supply(grid, costs, position, pattern, diagonal),
        limits=tabulate(Elements(grid, buses, ends, place, linked, breakpoints), costs.unit),
        numbering=numbering,
        cost_unit=costs.unit,
        load=costs.load,
        small_cost=1e-3 * costs.load * costs.typical / costs.unit,
        is_soft=grid.penalties != Penalties(),
        most_penalty=((overload or 0) * 3 * costs.load * np.sqrt(n) + (voltage or 0) * n)
        / costs.unit,
    )
    return problem, sizes


def _supply(
    grid: Grid, costs: MarginalCosts, position: Indices, pattern: Pattern, diagonal: Indices
) -> Supply:
    leader, follower, _, offset = grid.possible_ties
    power, bus = np.divmod(grid.generation_row, grid.n_bus)
    row = SIDE * position[bus] + P + power
    low, high = np.sort([row[leader], row[follower]], axis=0)
    tie_block = block_between(pattern, low // SIDE, high // SIDE)
    return Supply(
        row=row,
        pivot=diagonal[position[bus]] + DIAGONAL * (P + power),
        terms=costs.polynomial.shape[1],
        polynomial=costs.polynomial[:, ::-1] / costs.unit,
        steepest=costs.steepest / costs.unit,
        hinges=len(grid.hinges.generator),
        leader=leader,
        follower=follower,
        offset=offset,
        tie_cell=BLOCK * tie_block + SIDE * (high % SIDE) + low % SIDE,
    )


def _circuit(
    grid: Grid,
    position: Indices,
    ends: Indices,
    diagonal: Indices,
    between: Indices,
    unit: float,
    linked: int,
) -> Circuit:
    branches = grid.branches
    is_loop = (grid.ends.near == grid.ends.far)[ends]  # both ends share one voltage
    y_mutual = grid.ends.y_mutual[ends] * ~is_loop
    y_self = grid.ends.y_self[ends] + grid.ends.y_mutual[ends] * is_loop
    price, buses = grid.penalties.overload, np.argsort(position)
    current, impedance = (
        shares.reshape(2, -1).T[buses] if len(shares) else shares
        for shares in (grid.dependence.current, grid.dependence.impedance)
    )
    return Circuit(
        diagonal=diagonal,
        between=between,
        bus=position[grid.ends.near[ends]],
        g_self=y_self.real,
        b_self=y_self.imag,
        g_mutual=y_mutual.real,
        b_mutual=y_mutual.imag,
        setting=first_settings(grid)[ends],
        rate_share=branches.end_share.T.ravel()[ends],
        angle_limit=np.r_[branches.angle_max, -branches.angle_min][ends],
        angle_impedance=np.tile(angle_impedances(grid), 2)[ends],
        is_current=grid.ends.is_current[ends],
        current_share=current,
        impedance_share=impedance,
        overload_price=0.0 if price is None else max(price / unit, LEAST_PRICE),
        first_overload=SIDE * grid.n_bus + 2 * grid.n_gen + linked,
    )


def _numbering(
    grid: Grid, costs: MarginalCosts, buses: Indices, branches: Indices, linked: int
) -> tuple[Numbering, dict[str, int]]:
    at, n, position = Parameters.of(grid), grid.n_bus, np.argsort(buses)
    # The costs' own breakpoints follow the hinges, as parameters that no scenario edits.
    constants: Floats = np.r_[costs.power, costs.rise, np.zeros(len(costs.rise))]
    power, above, below = len(at.defaults) + np.arange(len(constants)).reshape(3, -1)
    least, most = len(at.defaults) + len(constants) + np.arange(2 * linked).reshape(2, -1)
    constants = np.pad(constants, (0, 2 * linked))
    in_turn = np.c_[buses, n + buses].ravel()
    parts = {
        "lower": np.r_[at.vm_min[buses], at.lower, least],
        "upper": np.r_[at.vm_max[buses], at.upper, most],
        "cost_scale": at.cost_scale,
        "admittance_scale": at.admittance_scale[branches],
        "rate": at.rate[branches],
        "reference_angle": at.reference_angle[buses],
        "is_rigid": at.is_rigid[buses],
        "energised": at.energised[buses],
        "fixed_demand": at.fixed_demand[in_turn],
        "shunt": at.shunt[in_turn],
        "tie_ratio": at.tie_ratio,
        "breakpoint": np.r_[at.hinge_power, power],
        "slope_above": np.r_[at.hinge_above, above],
        "slope_below": np.r_[at.hinge_below, below],
        "setting": at.setting,
    }
    order = np.concatenate(list(parts.values()))
    factor = np.ones(len(order))
    factor[np.r_[at.vm_min, at.vm_max]] = 0
    factor[np.r_[parts["slope_above"], parts["slope_below"]]] = 1 / costs.unit
    values = np.r_[at.defaults, constants]
    with np.errstate(all="ignore"):
        values = np.where(factor == 0, np.log(values), values * factor)
    count = len(grid.loads.nominal)
    numbering = Numbering(
        bus=buses,
        fixed_demand=grid.fixed_demand[in_turn],
        demand_row=(2 * position[grid.demand_row % n] + grid.demand_row // n)[:count],
        demand_weight=grid.demand_weight[:count],
        place=np.argsort(order),
        parameters=values[order],
        factor=factor,
    )
    return numbering, {name: len(part) for name, part in parts.items()}
