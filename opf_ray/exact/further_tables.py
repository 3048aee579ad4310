"""A grid's extensions as the interior-point kernels read them. `nodes` has the method.

A place is one in a point, and a cell one in the matrix.
"""

from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.exact.nodes import Nodes, bus_slots, gain_of_powers
from opf_ray.grid import Grid
from opf_ray.grid.control_laws import SOURCE, TARGET, TURN
from opf_ray.grid.edits import PER_BRANCH, PER_END, first_settings
from opf_ray.kernels.factors import BLOCK, SIDE
from opf_ray.kernels.ordering import Pattern, block_between
from opf_ray.kernels.records import Ints, Reals, Record

TO_EQUATION = 2  # from a node's variable to the equation that mirrors it
OF_POWER, OF_LIMIT = range(2)  # a limit on the current follows a control otherwise than the power


class Mirrors(Record):
    """origin + gain u = entry; where it is bent, with exp(u) - 1 for u."""

    place: Ints  # of u
    entry: Ints
    gain: Reals
    is_bent: Ints
    block: Ints  # its node's diagonal one
    controls: int  # the first so many are theirs


class Terms(Record):
    """An equation has factor times a mirror's variable."""

    equation: Ints
    place: Ints
    factor: Reals
    cell: Ints
    gain: float  # that all those mirrors have


class FlowTerms(Record):
    """An equation has factor times the P into a branch end."""

    equation: Ints
    end: Ints
    factor: Reals
    cells: Ints  # six each: by the near angle and log vm, the far ones, and two controls


class ShuntTerms(Record):
    """A bus draws gain u vm^2 more Q."""

    mirror: Ints
    bus: Ints
    cells: Ints  # two each: of u with its log vm, and with its balance of Q


class Windings(Record):
    """The ends of the branches that controls act on, in pairs.

    A flow depends on the angle across, its own log vm and the other's. A control moves those three.
    """

    of_end: Ints  # each branch end's number among these, or -1
    end: Ints
    given: Ints  # where `Scenario.setting` has its admittances at the controls' origin
    place: Ints  # of the first of its controls' variables
    controls: Ints  # 1 or 2
    slopes: Reals  # [ends, OF_POWER or OF_LIMIT, 2 controls, those three]
    cells: Ints  # [ends, 2 controls, the near bus's places and then the far one's]
    block: Ints  # the diagonal one of the controls' node


class Extension(Record):
    mirrors: Mirrors
    terms: Terms
    flow_terms: FlowTerms
    shunts: ShuntTerms
    windings: Windings


class Ordered(NamedTuple):
    """The nodes and the branch ends in the kernels' order."""

    grid: Grid
    nodes: Nodes
    position: Indices  # of each node
    pattern: Pattern
    ends: Indices  # the grid's number of each

    def variable(self, slot: Indices) -> Indices:
        return SIDE * self.position[slot // 2] + slot % 2

    def equation(self, slot: Indices) -> Indices:
        return self.variable(slot) + TO_EQUATION

    def cell(self, first: Indices, second: Indices) -> Indices:
        """Of two places."""
        low, high = np.minimum(first, second), np.maximum(first, second)
        block = block_between(self.pattern, low // SIDE, high // SIDE)
        return BLOCK * block + SIDE * (high % SIDE) + low % SIDE

    def at_buses(self, ends: Indices) -> Indices:
        """[the grid's ends, the near bus's places and then the far one's]."""
        buses = np.c_[self.grid.ends.near[ends], self.grid.ends.far[ends]]
        return (SIDE * self.position[buses]).repeat(SIDE, 1) + np.tile(np.arange(SIDE), 2)

    @property
    def controlled_ends(self) -> Indices:
        """In the kernels' numbering."""
        count = len(self.grid.branches.rate)
        return np.flatnonzero(np.isin(self.ends % (count or 1), self.grid.further.laws.winding))

    def settings(self) -> Indices:
        """Of each end. What the controls make of its admittances follows those that are given."""
        first, controlled = first_settings(self.grid)[self.ends], self.controlled_ends
        given = PER_BRANCH * len(self.grid.variations.adjusted)
        first[controlled] = given + PER_END * np.arange(len(controlled))
        return first


def tabulate_extension(of: Ordered) -> Extension:
    nodes = of.nodes
    place = of.variable(nodes.slot[nodes.mirrored])
    first = place - place % SIDE
    mirrors = Mirrors(
        place=place,
        entry=nodes.mirrored,
        gain=nodes.gain,
        is_bent=nodes.is_bent,
        block=of.cell(first, first),
        controls=len(of.grid.further.controls),
    )
    windings = _windings(of)
    return Extension(
        mirrors=mirrors,
        terms=_terms(of),
        flow_terms=_flow_terms(of, windings),
        shunts=_shunts(of, place),
        windings=windings,
    )


def _equations_of_rows(of: Ordered) -> Indices:
    return of.equation(of.nodes.slot[2 * of.grid.n_gen + of.grid.further.row_entry])


def _terms(of: Ordered) -> Terms:
    grid, nodes = of.grid, of.nodes
    summed, gain = grid.further.of_supply.tocoo(), gain_of_powers(grid)
    fed = nodes.mirrored[nodes.mirrored < 2 * grid.n_gen]
    equation = np.r_[_equations_of_rows(of)[summed.row], of.equation(bus_slots(grid)[fed])]
    entry = np.r_[summed.col, fed]
    place = of.variable(nodes.slot[entry])
    factor = np.r_[summed.data, -np.ones(len(fed))] * gain
    return Terms(
        equation=equation, place=place, factor=factor, cell=of.cell(equation, place), gain=gain
    )


def _flow_terms(of: Ordered, windings: Windings) -> FlowTerms:
    flows = of.grid.further.of_flows.tocoo()
    equation, end = _equations_of_rows(of)[flows.row], np.argsort(of.ends)[flows.col]
    voltages = of.at_buses(flows.col)[:, [0, 1, SIDE, SIDE + 1]]
    winding = windings.of_end[end]
    controls = np.where(winding < 0, voltages[:, 0], np.r_[windings.place, 0][winding])
    cells = of.cell(equation[:, None], np.c_[voltages, controls, controls + 1])
    return FlowTerms(equation=equation, end=end, factor=flows.data, cells=cells)


def _shunts(of: Ordered, of_mirrors: Indices) -> ShuntTerms:
    laws = of.grid.further.laws
    bus = of.position[of.grid.shunts.bus[laws.shunt]]
    cells = of.cell(of_mirrors[laws.shunt_control, None], SIDE * np.c_[bus, bus] + (1, SIDE - 1))
    return ShuntTerms(mirror=laws.shunt_control, bus=bus, cells=cells)


def _windings(of: Ordered) -> Windings:
    grid, laws, controlled = of.grid, of.grid.further.laws, of.controlled_ends
    count, slot = len(grid.branches.rate), of.nodes.of_windings(grid)
    of_branch, node = np.zeros((count, 2, 3)), np.zeros(count, np.intp)
    of_branch[laws.winding, slot % 2], node[laws.winding] = laws.slopes, slot // 2
    ends = of.ends[controlled]
    is_target, branch = np.divmod(ends, count or 1)
    place, of_end = SIDE * of.position[node[branch]], np.full(len(of.ends), -1)
    of_end[controlled] = np.arange(len(controlled))
    variables = place[:, None, None] + np.arange(2)[:, None]
    return Windings(
        of_end=of_end,
        end=controlled,
        given=first_settings(grid)[ends],
        place=place,
        controls=1 + of_branch[branch, 1].any(1),
        slopes=_slopes(of_branch[branch], is_target > 0, grid.ends.is_current[ends]),
        cells=of.cell(variables, of.at_buses(ends)[:, None]),
        block=of.cell(place, place),
    )


def _slopes(of_branch: Floats, is_target: Mask, is_current: Mask) -> Floats:
    """An ideal transformer's ratio divides the voltage behind it, and the current before it."""
    source, target, turn = (of_branch[..., side] for side in (SOURCE, TARGET, TURN))
    near, far, angle = np.where(is_target[:, None], [target, source, turn], [source, target, -turn])
    of_power = np.stack([angle, -near, -far], -1)
    of_current = np.stack([angle, -2 * near, -near - far], -1)
    return np.stack([of_power, np.where(is_current[:, None, None], of_current, of_power)], 1)
