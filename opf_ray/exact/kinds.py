"""The kinds of limit. A new kind is an entry of `KINDS`, and a kernel in `limits`.

Every limit is an excess that must not be positive. A firm one may be broken at the method's own
penalty, which rises until it holds. A priced one is part of the cost.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.grid import Grid
from opf_ray.kernels.records import Ints, Reals, Record


class Elements(NamedTuple):
    """What limits act on, in the kernels' order."""

    grid: Grid
    nodes: Indices  # the grid's number of each bus; the further nodes count on from those
    ends: Indices  # likewise
    place: Indices  # in a point, of each variable: log vm, the supply, linked ones, overloads
    linked: int  # variables that only links between rows hold, such as a store's energy
    breakpoints: Indices  # the entry of [pg, qg] that each bends the cost of

    @property
    def first_linked(self) -> int:
        return len(self.nodes) + self.grid.n_state - self.grid.n_balance

    def of_supply(self, entries: Indices) -> Indices:
        """The variables of these entries of the state."""
        return len(self.nodes) + entries - self.grid.n_balance


class Members(NamedTuple):
    """The limits of one kind."""

    element: Indices  # a branch end for the kinds up to `LAST_ON_BRANCHES`, or else a variable
    sign: Floats | float = 1.0  # -1 for a lower bound
    inequality: Indices | int = -1  # its place among `state, flows, angles`, if it has one
    side: Floats | float = 1.0  # of that inequality


class Kind(NamedTuple):
    name: str  # for users
    members: Callable[[Elements], Members]
    price: Callable[[Grid], float | None] = lambda grid: None  # None if firm; NaN if it varies


def _flows(of: Elements) -> Members:
    return Members(np.arange(len(of.ends)), inequality=of.grid.n_state + of.ends)


def _angles(of: Elements) -> Members:
    far_side, branch = np.divmod(of.ends, len(of.ends) // 2 or 1)
    first = of.grid.n_state + len(of.ends)
    return Members(np.arange(len(of.ends)), inequality=first + branch, side=1.0 - 2 * far_side)


def _overloads(of: Elements) -> Members:
    return Members(np.arange(of.first_linked + of.linked, len(of.place)), -1.0)


def _bounds(variables: Indices, entries: Indices) -> Members:
    sign = np.tile([-1.0, 1.0], len(variables))
    return Members(variables.repeat(2), sign, entries.repeat(2), sign)


def _voltages(of: Elements) -> Members:
    positions = np.flatnonzero(of.nodes < of.grid.n_bus)
    return _bounds(positions, of.nodes[positions])


def _further(of: Elements, entries: Indices) -> Members:
    entries = of.grid.in_state.further.start + entries
    return _bounds(of.of_supply(entries), entries)


def _generation(of: Elements) -> Members:
    """With the further entries that are always firm."""
    grid, at = of.grid, of.grid.in_state
    priced = at.further.start + np.r_[grid.further.overloadable, grid.further.spillable]
    entries = np.setdiff1d(grid.bounded[grid.bounded >= at.supply.start], priced)
    return _bounds(of.of_supply(entries), entries)


def _linked(of: Elements) -> Members:
    return _bounds(of.first_linked + np.arange(of.linked), np.full(of.linked, -1))


KINDS = (
    Kind("flow", _flows),
    Kind("angle", _angles),
    Kind("overload", _overloads),  # keeps what a branch's limits give way by from going negative
    Kind("voltage", _voltages, lambda grid: grid.penalties.voltage),
    Kind(
        "constraint",
        lambda of: _further(of, of.grid.further.overloadable),
        lambda grid: grid.penalties.overload,
    ),
    Kind(
        "headroom",
        lambda of: _further(of, of.grid.further.spillable),
        lambda grid: grid.penalties.shed,
    ),
    Kind("generator", _generation),
    Kind("link", _linked),
    Kind("cost", lambda of: Members(len(of.nodes) + of.breakpoints), lambda grid: np.nan),
)
FLOW, ANGLE_ACROSS, OVERLOAD, MAGNITUDE, CONSTRAINT, HEADROOM, GENERATION, LINKED, BREAKPOINT = (
    range(len(KINDS))
)
LAST_ON_BRANCHES, COUNT = ANGLE_ACROSS, len(KINDS)


class LimitTable(Record):
    start: Ints  # of each kind, and the end of the last
    price: Reals  # of each kind, in typical marginal costs; inf if it is firm
    kind: Ints  # this and the following: of each limit
    element: Ints
    place: Ints  # of its variable, in a point
    sign: Reals
    is_firm: Ints
    column: Ints  # among the grid's inequalities, whose multipliers are signed; -1 if none
    above: Ints  # of each column, the limit that a positive multiplier belongs to; -1 if none
    below: Ints


def tabulate(of: Elements, cost_unit: float) -> LimitTable:
    grid = of.grid
    members = [np.broadcast_arrays(*kind.members(of)) for kind in KINDS]
    element, sign, inequality, side = map(np.concatenate, zip(*members, strict=True))
    counts = [len(of_kind[0]) for of_kind in members]
    kind = np.repeat(np.arange(COUNT), counts)
    price = np.array(
        [np.inf if (given := k.price(grid)) is None else given / cost_unit for k in KINDS]
    )

    columns = np.full(grid.n_state + 3 * len(grid.branches.rate) + 1, -1)
    columns[grid.inequalities] = np.arange(grid.n_limit)
    column = columns[inequality]
    above, below = np.full((2, grid.n_limit + 1), -1)
    above[column[side > 0]], below[column[side < 0]] = (
        np.flatnonzero(side > 0),
        np.flatnonzero(side < 0),
    )
    return LimitTable(
        start=np.cumsum([0, *counts]),
        price=price,
        kind=kind,
        element=element,
        place=of.place[element * (kind > LAST_ON_BRANCHES)],
        sign=sign,
        is_firm=np.isinf(price)[kind],
        column=column,
        above=above[:-1],
        below=below[:-1],
    )
