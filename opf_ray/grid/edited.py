"""One scenario's own grid, as if its file had been edited."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.grid.compiled import Grid
from opf_ray.grid.edits import PER_BRANCH, SHIFT, TAP, Parameters
from opf_ray.grid.model import Branches, Buses, Costs, Hinges, Links, Loads
from opf_ray.grid.spares import pick, pick_units


class Edited(NamedTuple):
    """It has no further inputs and no dead bus. The rest says where its parts lie in the whole."""

    grid: Grid
    buses: Indices
    entries: Indices  # of the state
    loads: Indices  # of the inputs
    limits: Indices  # of the inequalities; -1 where the whole has no such limit


def with_parameters(grid: Grid, parameters: Floats) -> Grid:
    """Open branches and dead buses are still in it."""
    own = {name: parameters[places] for name, places in Parameters.of(grid).parts().items()}
    scale, costs, links = own["cost_scale"], grid.costs, grid.links
    shunt, demand = ([1, 1j] @ own[name].reshape(2, -1) for name in ("shunt", "fixed_demand"))
    of_generators, of_links = np.split(
        own["tie_ratio"], [len(own["tie_ratio"]) - len(links.source)]
    )
    q_per_p = np.full(grid.n_gen, np.nan)
    q_per_p[grid.possible_ties[0][: len(of_generators)]] = of_generators
    q_per_p[own["lower"][grid.n_gen :] == own["upper"][grid.n_gen :]] = np.nan
    return replace(
        grid,
        buses=Buses(own["vm_min"], own["vm_max"], shunt, demand, own["reference_angle"]),
        branches=_with_settings(grid, own["setting"].reshape(-1, PER_BRANCH), own["rate"]),
        generators=replace(
            grid.generators, lower=own["lower"], upper=own["upper"], q_per_p=q_per_p
        ),
        costs=Costs(
            costs.polynomial * scale[:, None],
            costs.line_owner,
            costs.line_slope * scale[costs.line_owner],
            costs.line_intercept * scale[costs.line_owner],
        ),
        links=pick(links, ~np.isnan(of_links)),
        hinges=Hinges(
            grid.hinges.generator, own["hinge_power"], own["hinge_above"], own["hinge_below"]
        ),
        varied=(),
    )


def _with_settings(grid: Grid, settings: Floats, rate: Floats) -> Branches:
    """Inverts `Branches.admittances`."""
    tap, shift = settings[:, TAP], settings[:, SHIFT]
    self_source, to_target, self_target, to_source = (
        settings[:, 0:TAP:2] + 1j * settings[:, 1:TAP:2]
    ).T
    ratio = tap * np.exp(1j * shift)
    z_source, z_target = -1 / (to_target * ratio.conj()), -1 / (to_source * ratio)
    new = {"tap": tap, "shift": shift, "z_source": z_source, "z_target": z_target}
    new |= {"y_source": self_source * tap**2 - 1 / z_source, "y_target": self_target - 1 / z_target}
    whole = {name: getattr(grid.branches, name).copy() for name in new}
    for name, values in new.items():
        whole[name][grid.variations.adjusted] = values
    usual = grid.branches
    scale = np.divide(rate, usual.rate, out=np.ones(len(rate)), where=np.isfinite(usual.rate))
    return replace(usual, rate=rate, emergency_rate=usual.emergency_rate * scale, **whole)


def edited(grid: Grid, parameters: Floats) -> Edited:
    at, n, whole = Parameters.of(grid), grid.n_bus, with_parameters(grid, parameters)
    live, closed = parameters[at.energised] > 0, parameters[at.admittance_scale] > 0
    number, buses = np.cumsum(live) - 1, np.flatnonzero(live)
    units, loads = np.flatnonzero(live[grid.generators.bus]), np.flatnonzero(live[grid.loads.bus])
    generators, costs, controls = pick_units(whole.generators, whole.costs, whole.controls, units)
    branches, links = pick(whole.branches, closed), whole.links
    hinges = pick(whole.hinges, np.isin(whole.hinges.generator, units))
    inputs = np.c_[2 * loads, 2 * loads + 1].ravel()
    own = replace(
        whole,
        buses=pick(whole.buses, buses),
        branches=replace(branches, source=number[branches.source], target=number[branches.target]),
        generators=replace(generators, bus=number[generators.bus]),
        costs=costs,
        controls=controls,
        dependence=pick(grid.dependence, np.tile(live, 2)[: len(grid.dependence.current)]),
        loads=Loads(
            number[grid.loads.bus[loads]],
            grid.loads.nominal[inputs],
            grid.loads.weight[loads],
            grid.loads.renewable[loads],
        ),
        links=Links(
            *np.searchsorted(units, [links.source, links.target]), links.ratio, links.offset
        ),  # type: ignore[call-arg]
        hinges=replace(hinges, generator=np.searchsorted(units, hinges.generator)),
    )
    entries = np.r_[buses, n + buses, grid.in_state.of_generation(np.r_[units, grid.n_gen + units])]
    kept, count = np.flatnonzero(closed), len(closed)
    column = np.full(grid.n_state + 3 * count, -1)
    first_angle = grid.n_state + 2 * count
    column[grid.inequalities] = range(grid.n_limit)
    ends = np.r_[kept, count + kept]
    places = np.r_[
        entries[own.bounded], grid.n_state + ends[own.rated], first_angle + kept[own.angled]
    ]
    return Edited(own, buses, entries, inputs, column[places])
