"""The links' system L R L' where stores are many, in a time that grows only with their number.

A row's response is R = C + C B' K^-1 B C, with C diagonal, B the balances that the controls feed,
and K the row's Newton matrix. So with D = L C L' and U = L C B', the links' step z solves

    [ D    U ] [ z ]   [ right ]
    [ U'  -K ] [ x ] = [   0   ]

Every link belongs to one unit, so D falls apart into a narrow band for each. Eliminating z joins a
bus to itself in all rows, and no more. What is left has the grid's own pattern, with dense blocks.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from opf_ray.common.arrays import Floats, Indices
from opf_ray.exact.links import REGULARISATION
from opf_ray.exact.problem import Problem, Q
from opf_ray.joint.banded import Banded
from opf_ray.joint.rows import IntactRow
from opf_ray.kernels.factors import BLOCK, SIDE
from opf_ray.kernels.ordering import Pattern
from opf_ray.kernels.threads import raise_if_stopped

OVERHEAD = 1e6  # of Python for each block, in operations


def operations(problem: Problem, rows: int) -> float:
    """Of one step, roughly."""
    pattern = problem.pattern
    return (len(pattern.row) + len(pattern.target)) * (2 * (SIDE * rows) ** 3 + OVERHEAD)


class ByBuses:
    def __init__(self, rows: Sequence[IntactRow], places: Indices) -> None:
        self._rows, self._places = rows, places
        self._problem = problem = rows[0].problem
        entries = places - SIDE * len(problem.numbering.bus)
        self._units = entries[entries < len(problem.supply.row)]
        ties = np.full(len(problem.supply.row), -1)
        ties[problem.supply.leader] = np.arange(len(problem.supply.leader))
        self._ties = ties[self._units]

    def prepare(self) -> None:
        """Keeps K, as [blocks, rows, SIDE, SIDE]."""
        count = len(self._problem.pattern.row)
        blocks = (row.work.factors.blocks[: BLOCK * count, 0] for row in self._rows)
        self._blocks = np.stack([values.reshape(count, SIDE, SIDE) for values in blocks], 1)
        diagonal = self._problem.pattern.start[:-1]
        lower = np.tril(self._blocks[diagonal])
        self._blocks[diagonal] = lower + np.tril(lower, -1).swapaxes(2, 3)

    def factor(self, matrix: sparse.csr_array) -> None:
        count = len(self._rows)
        unit = connected_components(abs(matrix) @ abs(matrix).T, directed=False)[1]
        self._order = np.argsort(unit, kind="stable")
        matrix = matrix[self._order]
        yields = np.concatenate([row.work.curvature[self._places, 0] for row in self._rows])
        scaled = matrix @ sparse.diags_array(yields)
        self._of_units = Banded((scaled @ matrix.T).tocoo(), REGULARISATION)
        self._to_buses = to_buses = (scaled @ self._balances()).tocoo()

        # The units do not meet, so one solve serves the same row and side of every bus.
        size = SIDE * count
        sides, column = np.unique(to_buses.col % size, return_inverse=True)
        right = np.zeros((matrix.shape[0], len(sides)), order="F")
        right[to_buses.row, column] = to_buses.data
        joined = (to_buses.T @ self._of_units.solve(right)).reshape(-1, size, len(sides))
        self._of_buses = BlockFactors(self._problem.pattern, self._blocks, sides, joined)

    def _balances(self) -> sparse.csr_array:
        """B', from each row's controls to [bus, row, side]. A tied Q follows its P."""
        count = len(self._rows)
        bus, side = np.divmod(self._problem.supply.row[self._units], SIDE)
        row = np.arange(count)[:, None]
        controls = row * len(self._places) + np.arange(len(bus))
        first = (bus * count + row) * SIDE
        ties = (np.r_[one.work.scenario.tie_ratio[:, 0], 0] for one in self._rows)
        ratio = np.nan_to_num([ratios[self._ties] for ratios in ties])
        values = np.r_[np.ones(controls.size), ratio.ravel()]
        cells = np.tile(controls.ravel(), 2), np.r_[(first + side).ravel(), (first + Q).ravel()]
        shape = count * len(self._places), len(self._problem.numbering.bus) * count * SIDE
        balances = sparse.csr_array((values, cells), shape)
        balances.eliminate_zeros()
        return balances

    def solve(self, right: Floats) -> Floats:
        right = right[self._order]
        at_buses = self._of_buses.solve(self._to_buses.T @ self._of_units.solve(right))
        step = np.empty(len(right))
        step[self._order] = self._of_units.solve(right - self._to_buses @ at_buses)
        return step


class BlockFactors:
    """L D L' of K + U' D^-1 U, as in `kernels/factors.py`, but with all rows in each block."""

    def __init__(self, pattern: Pattern, blocks: Floats, sides: Indices, joined: Floats) -> None:
        """`joined` is added to those columns of each diagonal block."""
        self._start, self._row = pattern.start.tolist(), pattern.row.tolist()
        count, rows = blocks.shape[:2]
        dense: Floats = np.zeros((count, rows, SIDE, rows, SIDE))
        dense[:, range(rows), :, range(rows)] = blocks.swapaxes(0, 1)
        self._blocks = dense = dense.reshape(count, SIDE * rows, SIDE * rows)
        self._pivots, targets = [], iter(pattern.target.tolist())
        for bus, first in enumerate(self._start[:-1]):
            raise_if_stopped()
            dense[first][:, sides] += joined[bus]
            factors, pivots, _ = lapack.dgetrf(dense[first])
            dense[first] = factors.T  # so that its transpose is in Fortran's order
            self._pivots.append(pivots)
            below = dense[first + 1 : self._start[bus + 1]]
            before = below.copy()
            for k, block in enumerate(below):
                block[:] = lapack.dgetrs(factors, pivots, block.T)[0].T
                for other in before[: k + 1]:
                    dense[next(targets)] -= block @ other.T

    def solve(self, right: Floats) -> Floats:
        start, row, blocks = self._start, self._row, self._blocks
        values = right.reshape(len(self._pivots), -1).copy()
        for bus, pivots in enumerate(self._pivots):
            for block in range(start[bus] + 1, start[bus + 1]):
                values[row[block]] -= blocks[block] @ values[bus]
            values[bus] = lapack.dgetrs(blocks[start[bus]].T, pivots, values[bus])[0]
        for bus in reversed(range(len(values))):
            for block in range(start[bus] + 1, start[bus + 1]):
                values[bus] -= values[row[block]] @ blocks[block]
        return values.ravel()
