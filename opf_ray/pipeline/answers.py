"""One answer for each row, in the grid's own numbering."""

from dataclasses import dataclass, fields, replace

import numpy as np

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.exact.solver import IPOPT, Solutions
from opf_ray.grid import Grid

STATUSES = ("feasible", "optimal", "violated", "unsolved")
FEASIBLE, OPTIMAL, VIOLATED, UNSOLVED = range(4)
ORIGINS = ("network", "repaired", "exact", "given")
NETWORK, REPAIRED, EXACT, GIVEN = range(4)
PENALTY, SHED, SPILLED, SHARES = range(4)


@dataclass(frozen=True, eq=False)
class Answers:
    """An unsolved row's state is the one of least violation, or NaN if none was found."""

    state: Floats
    summary: Floats  # the check's COST, VIOLATION and WORST
    status: Indices
    origin: Indices
    outside: Mask  # of the trained range
    steps: Indices  # of the interior-point method
    to_ipopt: Mask
    price: Floats  # this and the next have no columns unless prices were asked for
    multiplier: Floats  # of each inequality; negative for a lower limit
    # With soft limits: PENALTY, SHED, SPILLED, and from SHARES on the share lost of each demand.
    relief: Floats

    @classmethod
    def of_network(
        cls, state: Floats, summary: Floats, status: Indices, outside: Mask
    ) -> "Answers":
        origin, steps = np.zeros(len(state), np.intp), np.zeros(len(state), np.intp)
        to_ipopt, nothing = np.zeros(len(state), bool), np.empty((len(state), 0))
        return cls(state, summary, status, origin, outside, steps, to_ipopt, *[nothing] * 3)

    @classmethod
    def blank(
        cls, grid: Grid, count: int, *, prices: bool = False, demands: int | None = None
    ) -> "Answers":
        outside, to_ipopt = np.zeros((2, count), bool)
        status, origin, steps = np.zeros((3, count), np.intp)
        state, price = (np.empty((count, n)) for n in (grid.n_state, grid.n_balance * prices))
        relief = np.zeros((count, 0 if demands is None else SHARES + demands))
        duals = price, np.zeros((count, grid.n_limit * prices))
        return cls(
            state, np.empty((count, 3)), status, origin, outside, steps, to_ipopt, *duals, relief
        )

    def with_room_for_prices(self, grid: Grid) -> "Answers":
        """Only rows that take steps will have any."""
        count = len(self.status)
        price, multiplier = (
            np.full((count, grid.n_balance), np.nan),
            np.zeros((count, grid.n_limit)),
        )
        return replace(self, price=price, multiplier=multiplier)

    @classmethod
    def exactly(cls, solutions: Solutions, *, prices: bool) -> "Answers":
        found, count = solutions.found, len(solutions.source)
        found.state[solutions.is_unsettled] = np.nan
        return cls(
            state=found.state,
            summary=solutions.summary,
            status=np.where(solutions.is_optimal, OPTIMAL, UNSOLVED),
            origin=np.full(count, EXACT),
            outside=np.zeros(count, bool),
            steps=found.steps,
            to_ipopt=solutions.source == IPOPT,
            price=found.price if prices else np.empty((count, 0)),
            multiplier=found.multiplier if prices else np.empty((count, 0)),
            relief=np.empty((count, 0)),
        )

    def put(
        self, rows: Indices | slice, part: "Answers", chosen: Mask | slice = slice(None)
    ) -> None:
        """Replace `rows` by the chosen rows of `part`."""
        for field in fields(self):
            # NumPy skips the copy where both are the same memory.
            getattr(self, field.name)[rows] = getattr(part, field.name)[chosen]
