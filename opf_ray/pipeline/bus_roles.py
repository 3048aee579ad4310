"""What a power flow holds at each bus, and which generators supply the rest."""

from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.common.errors import InputError, some
from opf_ray.grid import Grid
from opf_ray.grid.checks import bus_names
from opf_ray.grid.edits import Edits, Parameters
from opf_ray.grid.equations import scatter, state_bounds
from opf_ray.grid.operation import islands_of_rows
from opf_ray.security.row_flows import (
    FREE,
    HOLDS_ANGLE_TOO,
    HOLDS_VOLTAGE,
)

WIDEST_RANGE = 1e3  # p.u.; beside a unit without a Q limit, others take next to no share


class Roles(NamedTuple):
    """Each table has a row for each scenario, or one for all."""

    bus: Indices  # FREE, HOLDS_VOLTAGE or HOLDS_ANGLE_TOO
    takes: Mask  # the entries of [pg, qg] that supply what their bus lacks
    anchor: Indices  # of each bus: the reference whose angle its island keeps
    lower: Floats  # this and the next: of the state
    upper: Floats
    tie_ratio: Floats


def usual_set_points(grid: Grid) -> Mask:
    """Of the state: each P, the voltage where a generator holds it, and any other unit's Q."""
    at, controls = grid.in_state, grid.controls
    regulates = _regulating(grid) & (grid.lower[at.qg] < grid.upper[at.qg])
    regulates |= controls.is_slack
    given = np.zeros(grid.n_state, bool)
    given[grid.generators.bus[regulates]] = given[at.pg] = True
    given[at.qg] = ~regulates & (grid.lower[at.qg] < grid.upper[at.qg])
    given[at.of_generation(grid.ties[1])] = False
    return given


def _regulating(grid: Grid) -> Mask:
    is_link = np.isin(np.arange(grid.n_gen), [grid.links.source, grid.links.target])
    regulates = grid.controls.forms_grid | ~np.isnan(grid.controls.setpoint) | is_link
    return regulates & np.isnan(grid.generators.q_per_p)


def shares_of(grid: Grid, roles: Roles) -> tuple[Floats, Floats]:
    """Of the takers: what each gives at first, and its share of what the bus then lacks.

    As in MATPOWER, those at one bus end at the same fraction of their range.
    """
    lower, upper = (bound[:, grid.in_state.generation] for bound in (roles.lower, roles.upper))
    least = lower.clip(-WIDEST_RANGE) * roles.takes
    span = (upper.clip(max=WIDEST_RANGE) - least + 1e-12) * roles.takes
    total = (span @ scatter(grid.generation_row, grid.n_balance).T)[:, grid.generation_row]
    return least, span / np.where(total > 0, total, 1)


def roles_of(grid: Grid, edits: Edits, is_given: Mask) -> Roles:
    """With angles, every voltage that is given is held. Without, those of generators are."""
    at, places = grid.in_state, Parameters.of(grid)
    parameters = edits.applied(places.defaults) if len(edits.place) else places.defaults[None]
    lower, upper = state_bounds(grid, parameters)
    tie_ratio = parameters[:, places.tie_ratio]
    is_free = (lower < upper)[:, at.generation]
    is_free[:, grid.possible_ties[1]] &= np.isnan(tie_ratio)
    is_dead = upper[:, at.vm] == 0
    anchor = np.arange(grid.n_bus)[None]
    has_vm = is_given[at.vm] | (lower == upper)[:, at.vm]
    takes = is_free & ~is_given[at.generation]
    takes[:, grid.possible_ties[0]] = False
    if is_given[at.va].any():
        holds_angle = is_given[at.va] | is_dead
    else:
        closed = parameters[:, places.admittance_scale] > 0
        slacks, anchor = _slacks(grid, closed, lower, upper, has_vm)
        holds_angle = (slacks @ scatter(grid.generators.bus, grid.n_bus).T > 0) | is_dead
        at_slack = holds_angle[:, grid.generators.bus]
        regulates = (_regulating(grid) | takes[:, grid.n_gen :]) & has_vm[:, grid.generators.bus]
        takes[:, grid.n_gen :] = regulates & is_free[:, grid.n_gen :]
        is_alone = _at_generators(grid, takes[:, grid.n_gen :]) == 0
        takes[:, grid.n_gen :] |= slacks & at_slack & is_alone
        takes[:, : grid.n_gen] = slacks
    holds_voltage = takes[:, grid.n_gen :] @ scatter(grid.generators.bus, grid.n_bus).T > 0
    role = np.select([holds_angle, holds_voltage & has_vm], [HOLDS_ANGLE_TOO, HOLDS_VOLTAGE], FREE)
    takes &= np.hstack([role == HOLDS_ANGLE_TOO, role != FREE])[:, grid.generation_row]
    is_missing = np.hstack([(role != FREE) & ~has_vm, 0 * is_dead, is_free & ~takes])
    _refuse_missing(grid, is_missing.any(0) & ~is_given[: at.further.start])
    return Roles(role, takes, anchor, lower, upper, tie_ratio)


def _at_generators(grid: Grid, chosen: Mask) -> Floats:
    """How many of the chosen generators lie at each one's bus."""
    bus = grid.generators.bus
    return (chosen @ scatter(bus, grid.n_bus).T)[:, bus]


def _slacks(
    grid: Grid, closed: Mask, lower: Floats, upper: Floats, has_vm: Mask
) -> tuple[Mask, Indices]:
    """One generator at each reference. In an island that has none there, the largest."""
    at, bus = grid.in_state, grid.generators.bus
    is_reference = np.isfinite(lower[:, at.va])
    runs = ((lower != 0) | (upper != 0))[:, at.generation].reshape(len(lower), 2, -1).any(1)
    forms = runs & grid.controls.forms_grid & (upper[:, at.vm] > 0)[:, bus]
    forms[:, np.r_[grid.links.source, grid.links.target]] = False
    size = np.nan_to_num(grid.upper[at.pg])
    ranked = np.lexsort((-size, ~grid.controls.is_slack))
    slacks, anchor = np.zeros(forms.shape, bool), np.zeros(is_reference.shape, np.intp)
    keys = np.packbits(np.hstack([closed, is_reference, forms]), axis=1)
    firsts, kind = np.unique(keys, axis=0, return_index=True, return_inverse=True)[1:]
    for row, island in zip(firsts, islands_of_rows(grid, closed[firsts]), strict=True):
        units = ranked[forms[row, ranked]]
        at_references = units[is_reference[row, bus[units]]]
        chosen = at_references[np.unique(bus[at_references], return_index=True)[1]]
        others = units[~np.isin(island[bus[units]], island[bus[chosen]])]
        slacks[row, np.r_[chosen, others[np.unique(island[bus[others]], return_index=True)[1]]]] = 1
        references = np.flatnonzero(is_reference[row])
        of_island = np.zeros(island.max() + 1, np.intp)
        of_island[island] = np.arange(grid.n_bus)
        of_island[island[references]] = references
        anchor[row] = of_island[island]
    return slacks[firsts[kind]], anchor[firsts[kind]]


def _refuse_missing(grid: Grid, is_missing: Mask) -> None:
    if is_missing.any():
        units = grid.names.generators
        names = [f"{bus}_{end}" for end in ("vm_pu", "va_degree") for bus in bus_names(grid)]
        names += [f"{unit}_{end}" for end in ("p_mw", "q_mvar") for unit in units]
        raise InputError(
            f"the dispatch lacks {some(names[k] for k in np.flatnonzero(is_missing))}; "
            "give each generator's P, and its bus's voltage or else its Q"
        )
