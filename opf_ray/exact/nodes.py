"""The further nodes that carry a grid's extensions in the Newton matrix.

A node has two variables and two equations, as a bus has. Each entry of the supply must feed just
one equation, so that a formula eliminates it. One that acts elsewhere too feeds a mirror instead:
an equation that holds one of its node's variables to it. That variable then acts in its place.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.grid import Grid
from opf_ray.grid.variations import parts_of

LEAST_GAIN = 10.0  # p.u. of a power, for each unit of its mirror; the steps then take it for small


class Nodes(NamedTuple):
    """The buses come first. Slots count two for each node."""

    size: int
    slot: Indices  # of the equation that each entry of the supply feeds
    mirrored: Indices  # entries, the controls first
    gain: Floats  # this and the next: of each of those
    is_bent: Floats

    def of_windings(self, grid: Grid) -> Indices:
        """The slot of the control of each of `ControlLaws.winding`."""
        return self.slot[self.mirrored[grid.further.laws.winding_control]]


def bus_slots(grid: Grid) -> Indices:
    """Of the balance that each of [pg, qg] feeds."""
    power, bus = np.divmod(grid.generation_row, grid.n_bus)
    return 2 * bus + power


def gain_of_powers(grid: Grid) -> float:
    return max(LEAST_GAIN, grid.nominal_load)


def lay_out(grid: Grid) -> Nodes:
    further, first = grid.further, 2 * grid.n_gen
    slot, count = np.r_[bus_slots(grid), np.zeros(further.size, np.intp)], grid.n_bus
    of_units = _summed_generation(grid)
    for group in _groups(grid, of_units):
        slot[group] = 2 * count + np.arange(len(group))
        count += (len(group) + 1) // 2
    powers = np.r_[of_units, first + further.offers, first + further.budgets]
    gain = np.r_[further.laws.gain, np.full(len(powers), gain_of_powers(grid))]
    gain[further.laws.shunt_control] = LEAST_GAIN
    is_bent = np.pad(further.laws.bend, (0, len(powers)))
    return Nodes(count, slot, np.r_[first + further.controls, powers], gain, is_bent)


def _summed_generation(grid: Grid) -> Indices:
    """The entries of [pg, qg] that a row sums. A tied Q stays at the node of its P."""
    used = grid.further.of_supply.indices
    used = used[used < 2 * grid.n_gen]
    leader, follower = grid.possible_ties[:2]
    tied = np.intersect1d(leader[follower >= grid.n_gen], used % grid.n_gen)
    return np.unique(np.r_[used, tied, grid.n_gen + tied]).astype(np.intp)


def _groups(grid: Grid, of_units: Indices) -> list[list[int]]:
    """Entries that have the same neighbours, and so share their nodes."""
    further, first = grid.further, 2 * grid.n_gen
    groups = defaultdict[object, list[int]](list)
    for entry, column in enumerate(grid.extensions.controls.columns, first):
        groups[parts_of(column)[0]].append(entry)
    for units, entries in (
        (of_units % grid.n_gen, of_units),
        (further.offer_unit, first + further.offers),
        (further.headroom_unit, first + further.headrooms),
    ):
        for unit, entry in zip(units.tolist(), entries.tolist(), strict=True):
            groups[unit].append(entry)
    # In the angle's slot, a budget that no link holds may drift without shortening the steps.
    budgets = first + np.c_[further.budgets, further.budget_steps]
    others = np.setdiff1d(further.constraints, further.budgets), further.reserves
    return [*groups.values(), *budgets.tolist(), *((first + some).tolist() for some in others)]


def joined_nodes(grid: Grid, nodes: Nodes) -> tuple[Indices, Indices]:
    """Pairs that have an entry of the matrix in common, the branches aside."""
    further, laws, ends = grid.further, grid.further.laws, grid.ends
    node, bus = nodes.slot // 2, grid.generation_row % grid.n_bus
    leader, follower = grid.possible_ties[:2]
    of_row = node[2 * grid.n_gen + further.row_entry]
    terms, flows = further.of_supply.tocoo(), further.of_flows.tocoo()
    of_windings = nodes.of_windings(grid) // 2
    of_branch = np.array(grid.branches.source)  # its control's node, if it has one
    of_branch[laws.winding] = of_windings
    pairs = [
        (node[leader], node[follower]),
        (node[: len(bus)], bus),
        (node[2 * grid.n_gen + laws.shunt_control], grid.shunts.bus[laws.shunt]),
        (of_windings, grid.branches.source[laws.winding]),
        (of_windings, grid.branches.target[laws.winding]),
        (of_row[terms.row], node[terms.col]),
        *(
            (of_row[flows.row], at[flows.col])
            for at in (ends.near, ends.far, np.tile(of_branch, 2))
        ),
    ]
    first, second = map(np.concatenate, zip(*pairs, strict=True))
    return first, second
