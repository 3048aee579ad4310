"""Decides, from labels, which entries of the state the network predicts."""

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.grid import Grid
from opf_ray.grid.equations import bus_admittance
from opf_ray.inference.model import Head, Layout

AT_LIMIT = 1e-4
AMPLE_HEADROOM = 1.0  # p.u.; more is no better
# A generator holds its bus's voltage only if its Q range can move that voltage by this much.
MIN_VOLTAGE_AUTHORITY = 0.003


def choose_layout(grid: Grid, head: Head, states: Floats) -> Layout:
    headroom = np.minimum(states - grid.lower, grid.upper - states)
    takers = _takers(
        grid, np.sqrt(headroom[:, grid.in_state.generation].clip(0, AMPLE_HEADROOM)).mean(0)
    )
    if head == "completion":
        takers = {row: takers[row] for row in _balancing_rows(grid, takers, headroom)}

    movable = grid.lower < grid.upper
    movable[grid.variations.limited] = True
    base = np.where(movable, states.mean(0), grid.lower)
    share = np.zeros(2 * grid.n_gen)
    for entries in takers.values():
        at = grid.in_state.of_generation(entries)
        if len(entries) == 1:
            share[entries] = 1
        else:  # all sit at the same fraction of their range, so they reach their limits together
            span = grid.upper[at] - grid.lower[at]
            share[entries] = span / span.sum()
            base[at] = grid.lower[at] + share[entries] * (base[at] - grid.lower[at]).sum()

    equations = np.setdiff1d(np.arange(grid.n_balance), list(takers)).astype(np.intp)
    unknown = np.empty(0, np.intp)
    if head == "completion":
        unknown = _unknowns(grid, equations)
    given = np.r_[
        unknown,
        grid.in_state.of_generation(np.flatnonzero(share)),
        grid.in_state.of_generation(grid.ties[1]),
    ]
    predicted = np.setdiff1d(np.flatnonzero(movable), given)
    return Layout(head, predicted, unknown, equations, share, base)


def _unknowns(grid: Grid, equations: Indices) -> Indices:
    """va for each P row and vm for each Q row, in step, which keeps the factors sparse."""
    n = grid.n_bus
    free, balanced = np.flatnonzero(np.isnan(grid.buses.reference_angle)), equations[equations < n]
    angles = balanced.copy()
    if len(free) == len(balanced):  # a reference bus's row takes the angle of a slack bus
        angles[~np.isin(balanced, free)] = np.setdiff1d(free, balanced)
    return np.r_[
        n + (angles if len(free) == len(balanced) else free), equations[equations >= n] - n
    ]


def _takers(grid: Grid, freedom: Floats) -> dict[int, Indices]:
    """For each row of the balance, the entries of [pg, qg] that could close it."""
    span = grid.generators.upper - grid.generators.lower
    priced = np.count_nonzero(grid.costs.polynomial[:, 1:], axis=1) > 0
    priced[grid.costs.line_owner] = True
    free = (span > 0) & np.tile(np.isnan(grid.generators.q_per_p), 2)
    free[np.concatenate(grid.ties[:2])] = False
    takers = {}
    for row in np.unique(grid.generation_row[free]):
        entries = np.flatnonzero(free & (grid.generation_row == row))
        alike = row >= grid.n_bus and np.isfinite(span[entries]).all() and not priced[entries].any()
        takers[int(row)] = entries if alike else entries[[freedom[entries].argmax()]]
    return takers


def _balancing_rows(grid: Grid, takers: dict[int, Indices], headroom: Floats) -> list[int]:
    """The P rows of the slack buses, and the Q rows of the buses that hold their voltage.

    The slack is the generator that is least often near a limit, wherever the reference bus is.
    """
    n = grid.n_bus
    of_row = {
        row: headroom[:, grid.in_state.of_generation(entries)].sum(1)
        for row, entries in takers.items()
    }
    ranked = sorted(takers, key=lambda row: -np.sqrt(of_row[row].clip(0, AMPLE_HEADROOM)).mean())
    stiffness = np.abs(bus_admittance(grid).diagonal())
    span = grid.generators.upper - grid.generators.lower
    pinned = grid.buses.vm_min == grid.buses.vm_max

    def holds_voltage(row: int) -> bool:
        able = span[takers[row]].sum() > MIN_VOLTAGE_AUTHORITY * stiffness[row - n]
        return bool(pinned[row - n] or (able and (of_row[row] < AT_LIMIT).mean() < 0.9))

    chosen = []
    for island in range(grid.island.max() + 1):
        here = [row for row in ranked if grid.island[row % n] == island]
        references = np.isfinite(grid.buses.reference_angle) & (grid.island == island)
        p_rows, q_rows = [r for r in here if r < n], [r for r in here if r >= n]
        if references.sum() > 1:  # fixed angles decide what each of these buses must supply
            p_rows.sort(key=lambda row: not references[row])
        chosen += p_rows[: references.sum()]
        chosen += [row for row in q_rows if holds_voltage(row)] or q_rows[:1]
    return chosen
