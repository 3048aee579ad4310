"""Why a row has no solution: generation is short or in surplus, or the grid cannot carry it.

The state of least violation treats all limits alike, so it often overruns a generator, or lets a
far voltage collapse, to spare a branch. Where the totals show that generation would do, the row is
solved again with firm generators and soft limits of the grid, which then show where it is too weak.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.grid import Grid
from opf_ray.grid.changes import edits_of
from opf_ray.grid.edits import Parameters
from opf_ray.grid.model import Penalties
from opf_ray.grid.operation import islands_of_rows
from opf_ray.grid.relief import SoftPrices
from opf_ray.pipeline import answers
from opf_ray.pipeline.answers import SHARES
from opf_ray.pipeline.soft import SoftSolver
from opf_ray.tables.further_columns import CONSTRAINT, HEADROOM, RESERVE
from opf_ray.tables.writing import reasons
from opf_ray.tables.writing.reasons import ACTIVE, CUT_OFF, VIOLATED, Limit, Reasons, rounded_up

SHORT, SURPLUS = "generation is short", "generation is in surplus"
WEAK_GRID = "the grid cannot carry it"
NO_POINT = "no solver found a state in balance"
NO_POWER_FLOW, BLANK = "the power flow finds no solution", "the dispatch has an empty cell"
TOO_FINE = "the tolerance is finer than the solvers reach"
# Times the usual one. Where that sheds load, the higher one shows the limit behind it.
SHEDDING_PRICES = 1.0, 30.0


class Cause(NamedTuple):
    kind: str
    amount: str
    limits: list[Limit]

    def __str__(self) -> str:
        head = f"{self.kind} {self.amount}".strip()
        return ": ".join(filter(None, (head, reasons.as_text(self.limits))))

    @property
    def in_brief(self) -> str:
        """The same for rows that fail alike."""
        named = [] if self.amount else [limit.subject for limit in self.limits[:1]]
        return ": ".join(filter(None, (self.kind, *named)))


def causes(
    grid: Grid,
    loads: Floats,
    state: Floats,
    given: Penalties,
    soft: Callable[[Penalties], SoftSolver],
) -> list[Cause]:
    """Of unsolved rows. What the prices `given` let give way is no cause."""
    namer, not_binding = Reasons(grid), np.zeros(len(loads), bool)
    excused = {reasons.VOLTAGE} if given.voltage is not None else set()
    excused |= {reasons.FLOW, reasons.ANGLE} if given.overload is not None else set()
    excused |= {CONSTRAINT, RESERVE} if given.overload is not None else set()
    excused |= {reasons.LOST, CUT_OFF} if given.shed is not None else set()
    found, unclear = [], []
    broken = namer.of_rows(loads, state, not_binding)
    for row, (limits, lack) in enumerate(zip(broken, _lacks(grid, loads, state), strict=True)):
        limits = [limit for limit in limits if limit.kind not in excused]
        if not (limits and limits[0].kind == CUT_OFF):
            limits = [limit for limit in limits if limit.kind != reasons.NO_GRID]
        of_grid = [limit for limit in limits if limit.kind != ACTIVE]
        if limits and limits[0].kind == CUT_OFF:
            found.append(Cause("", "", of_grid))
        elif abs(lack) > VIOLATED and given.shed is None:
            amount = rounded_up(abs(lack) * grid.base_mva, "MW")
            units = [limit for limit in limits if limit.kind == ACTIVE]
            found.append(Cause(SHORT if lack > 0 else SURPLUS, amount, units))
        elif not np.isfinite(state[row]).all():
            found.append(Cause(NO_POINT, "", []))
            unclear.append(row)
        else:
            found.append(Cause(WEAK_GRID if limits else TOO_FINE, "", limits))
            unclear += [row] * bool(limits)
    for dearer in SHEDDING_PRICES:
        if not unclear:
            break
        solver, own = soft(_explaining(grid, given, dearer)), loads[unclear]
        again = solver.solve(*solver.reachable(own, edits_of(grid, own))[:2], prices=False)
        broken = namer.of_rows(own, again.state, not_binding, again.relief[:, SHARES:])
        spilled = (
            {ACTIVE, reasons.NO_GRID, HEADROOM} if given.shed is not None else {reasons.NO_GRID}
        )
        rows, unclear = unclear, []
        for row, status, limits in zip(rows, again.status, broken, strict=True):
            limits = [limit for limit in limits if limit.kind not in excused | spilled]
            if status != answers.UNSOLVED and limits:
                found[row] = Cause(WEAK_GRID, "", limits)
            if status == answers.UNSOLVED or {reasons.LOST, ACTIVE} & {one.kind for one in limits}:
                unclear.append(row)
    return found


def _explaining(grid: Grid, given: Penalties, dearer: float) -> Penalties:
    usual = SoftPrices(soft=True).per_unit(grid)
    assert usual.shed is not None
    shed = usual.shed * dearer if given.shed is None else given.shed
    overload = usual.overload if given.overload is None else given.overload
    return Penalties(shed, overload, usual.voltage if given.voltage is None else given.voltage)


def _lacks(grid: Grid, loads: Floats, state: Floats) -> Iterator[float]:
    """By how much an island's generators together pass their P limits; a surplus is negative."""
    at, count, bus = Parameters.of(grid), grid.n_gen, grid.generators.bus
    for rows in np.array_split(np.arange(len(loads)), 1 + state.size // reasons.VALUES_AT_ONCE):
        edits = edits_of(grid, loads[rows])
        lower, upper, closed, fixed = (
            edits.applied(at.defaults, places)
            for places in (at.lower[:count], at.upper[:count], at.admittance_scale, at.fixed_demand)
        )
        demand = (grid.demand(loads[rows]) + fixed)[:, : grid.n_bus]
        # A DC line's far end gives what its near end can send.
        links = grid.links
        lower[:, links.target], upper[:, links.target] = np.sort(
            [links.offset + links.ratio * limit[:, links.source] for limit in (lower, upper)], 0
        )
        for k, island in enumerate(islands_of_rows(grid, closed > 0)):
            island = np.unique(island, return_inverse=True)[1]
            needed: np.ndarray
            least: np.ndarray
            least, most, needed = (
                np.bincount(island[bus], power, island.max() + 1)
                for power in (lower[k], upper[k], state[rows[k], grid.in_state.generation][:count])
            )
            if np.isnan(needed).any():  # without a state, the losses are unknown
                needed, least = np.bincount(island, demand[k]), least - np.inf
            short, surplus = (needed - most).max(), (least - needed).max()
            yield float(short if short > VIOLATED else -max(surplus, 0))
