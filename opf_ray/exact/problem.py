"""A grid as the interior-point kernels read it.

Buses are numbered in the order of elimination, together with any further `nodes`. A point holds,
for each, [va, log vm, price of P, price of Q], then the state's supply, any variables of links
between rows, and where ratings are soft each branch's overload. With log vm, voltages stay positive
and derivatives are simple.
"""

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.exact.further_tables import Extension, Ordered, tabulate_extension
from opf_ray.exact.kinds import Elements, LimitTable, tabulate
from opf_ray.exact.nodes import bus_slots, joined_nodes, lay_out
from opf_ray.grid import Grid
from opf_ray.grid.edits import PER_END, Parameters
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
    """[pg, qg] and the further entries. Costs are in units of a typical marginal cost."""

    row: Ints  # the equation that each feeds, as a place in a point
    balance: Ints  # of [pg, qg]: that of its bus, which a mirror feeds in its place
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

    bus: Ints  # the grid's number of each node
    buses: int  # a node with so high a number is a further one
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
    extension: Extension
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
    nodes = lay_out(grid)
    first, second = joined_nodes(grid, nodes)
    position, pattern = eliminate(
        nodes.size, np.r_[branches.source, first], np.r_[branches.target, second]
    )

    # Branches in the order of their blocks, so that the matrix is written front to back.
    source, target = position[branches.source], position[branches.target]
    block = np.where(source == target, len(pattern.row), block_between(pattern, source, target))
    by_block = np.argsort(block, kind="stable")
    flipped = (source > target)[by_block]
    ends = np.c_[by_block + len(block) * flipped, by_block + len(block) * ~flipped].ravel()

    ordered = Ordered(grid, nodes, position, pattern, ends)
    overload, voltage = grid.penalties.overload, grid.penalties.voltage
    others = len(nodes.slot) + linked + (0 if overload is None else len(block))
    place = np.r_[SIDE * np.arange(nodes.size) + VOLTAGE, SIDE * nodes.size + np.arange(others)]
    breakpoints = np.r_[grid.hinges.generator, costs.entry]
    elements = Elements(grid, np.argsort(position), ends, place, linked, breakpoints)
    numbering, sizes = _numbering(ordered, costs, by_block, linked)
    soft_limits = np.sqrt(n) + len(grid.further.overloadable)
    problem = Problem(
        pattern=pattern,
        circuit=_circuit(ordered, BLOCK * block[by_block], costs.unit, linked),
        supply=_supply(ordered, costs),
        extension=tabulate_extension(ordered),
        limits=tabulate(elements, costs.unit),
        numbering=numbering,
        cost_unit=costs.unit,
        load=costs.load,
        small_cost=1e-3 * costs.load * costs.typical / costs.unit,
        is_soft=grid.penalties != Penalties(),
        most_penalty=((overload or 0) * 3 * costs.load * soft_limits + (voltage or 0) * n)
        / costs.unit,
    )
    return problem, sizes


def _supply(of: Ordered, costs: MarginalCosts) -> Supply:
    grid, row = of.grid, of.equation(of.nodes.slot)
    leader, follower, _, offset = grid.possible_ties
    further = (0, grid.further.size)
    return Supply(
        row=row,
        balance=of.equation(bus_slots(grid)),
        pivot=of.cell(row, row),
        terms=costs.polynomial.shape[1],
        polynomial=np.pad(costs.polynomial[:, ::-1], (further, (0, 0))) / costs.unit,
        steepest=np.pad(costs.steepest, further) / costs.unit,
        hinges=len(grid.hinges.generator),
        leader=leader,
        follower=follower,
        offset=offset,
        tie_cell=of.cell(row[leader], row[follower]),
    )


def _by_nodes(of: Ordered, of_buses: np.ndarray, of_further: np.ndarray) -> np.ndarray:
    """From one value for each node, or from all their P and then all their Q: each's in turn."""
    width = len(of_buses) // of.grid.n_bus
    table = np.hstack([of_buses.reshape(width, -1), of_further.reshape(width, -1)])
    return table.T[np.argsort(of.position)].ravel()


def _circuit(of: Ordered, between: Indices, unit: float, linked: int) -> Circuit:
    grid, branches, ends = of.grid, of.grid.branches, of.ends
    is_loop = (grid.ends.near == grid.ends.far)[ends]  # both ends share one voltage
    y_mutual = grid.ends.y_mutual[ends] * ~is_loop
    y_self = grid.ends.y_self[ends] + grid.ends.y_mutual[ends] * is_loop
    price, nothing = grid.penalties.overload, np.zeros(2 * (of.nodes.size - grid.n_bus))
    current, impedance = (
        _by_nodes(of, shares, nothing) if len(shares) else shares
        for shares in (grid.dependence.current, grid.dependence.impedance)
    )
    return Circuit(
        diagonal=BLOCK * of.pattern.start[:-1].astype(np.intp),
        between=between,
        bus=of.position[grid.ends.near[ends]],
        g_self=y_self.real,
        b_self=y_self.imag,
        g_mutual=y_mutual.real,
        b_mutual=y_mutual.imag,
        setting=of.settings(),
        rate_share=branches.end_share.T.ravel()[ends],
        angle_limit=np.r_[branches.angle_max, -branches.angle_min][ends],
        angle_impedance=np.tile(angle_impedances(grid), 2)[ends],
        is_current=grid.ends.is_current[ends],
        current_share=current,
        impedance_share=impedance,
        overload_price=0.0 if price is None else max(price / unit, LEAST_PRICE),
        first_overload=SIDE * of.nodes.size + len(of.nodes.slot) + linked,
    )


def _numbering(
    of: Ordered, costs: MarginalCosts, branches: Indices, linked: int
) -> tuple[Numbering, dict[str, int]]:
    grid, position = of.grid, of.position
    at, n, further_nodes = Parameters.of(grid), grid.n_bus, of.nodes.size - grid.n_bus
    tables = [at.defaults]

    def constant(values: Floats) -> Indices:
        """Parameters that no scenario edits."""
        first = sum(map(len, tables))
        tables.append(values)
        return first + np.arange(len(values))

    def of_nodes(places: Indices, otherwise: float) -> Indices:
        count = further_nodes * (len(places) // n)
        return _by_nodes(of, places, constant(np.full(count, otherwise)))

    parts = {
        "lower": np.r_[
            of_nodes(at.vm_min, -np.inf), at.lower, at.further_lower, constant(np.zeros(linked))
        ],
        "upper": np.r_[
            of_nodes(at.vm_max, np.inf), at.upper, at.further_upper, constant(np.zeros(linked))
        ],
        "cost_scale": np.r_[at.cost_scale, constant(np.zeros(grid.further.size))],
        "admittance_scale": at.admittance_scale[branches],
        "rate": at.rate[branches],
        "reference_angle": of_nodes(at.reference_angle, np.nan),
        "is_rigid": of_nodes(at.is_rigid, 0.0),
        "energised": of_nodes(at.energised, 1.0),
        "fixed_demand": of_nodes(at.fixed_demand, 0.0),
        "shunt": of_nodes(at.shunt, 0.0),
        "tie_ratio": at.tie_ratio,
        "breakpoint": np.r_[at.hinge_power, constant(costs.power)],
        "slope_above": np.r_[at.hinge_above, constant(costs.rise)],
        "slope_below": np.r_[at.hinge_below, constant(np.zeros(len(costs.rise)))],
        "setting": np.r_[at.setting, constant(np.zeros(PER_END * len(of.controlled_ends)))],
        "origin": np.r_[at.origin, constant(np.zeros(len(of.nodes.mirrored) - len(at.origin)))],
    }
    order = np.concatenate(list(parts.values()))
    factor = np.ones(len(order))
    factor[np.r_[at.vm_min, at.vm_max]] = 0
    factor[np.r_[parts["slope_above"], parts["slope_below"]]] = 1 / costs.unit
    values = np.concatenate(tables)
    with np.errstate(all="ignore"):
        values = np.where(factor == 0, np.log(values), values * factor)
    count = len(grid.loads.nominal)
    numbering = Numbering(
        bus=np.argsort(position),
        buses=n,
        fixed_demand=_by_nodes(of, grid.fixed_demand, np.zeros(2 * further_nodes)),
        demand_row=(2 * position[grid.demand_row % n] + grid.demand_row // n)[:count],
        demand_weight=grid.demand_weight[:count],
        place=np.argsort(order),
        parameters=values[order],
        factor=factor,
    )
    return numbering, {name: len(part) for name, part in parts.items()}
