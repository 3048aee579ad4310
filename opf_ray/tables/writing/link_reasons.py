"""Names the ramps and stores that bind in a row, and those that leave a horizon no solution."""

import numpy as np

from opf_ray.common.errors import some
from opf_ray.grid import Grid
from opf_ray.pipeline.days import BINDS, Answered, Failure
from opf_ray.tables.writing.binding import ENERGY, RAMP
from opf_ray.tables.writing.causes import NO_POINT, Cause
from opf_ray.tables.writing.reasons import VIOLATED, Limit, rounded_up

OTHER_STEP = "another step of its horizon has no solution"
LINKS = "ramps and stores cannot follow"
BUDGETS = "each step has a solution, but not within the budgets"


def binding_links(grid: Grid, answered: Answered, row: int) -> list[Limit]:
    names, controls = grid.names.generators, grid.controls
    units = answered.units[answered.at_ramp[row]]
    limits = [Limit(names[unit], RAMP, "at its ramp", 0.0) for unit in units]
    for store, energy in zip(grid.stores, answered.energy[row], strict=True):
        if energy > controls.most_energy[store] - BINDS:
            limits.append(Limit(names[store], ENERGY, "full", 0.0))
        elif energy < controls.least_energy[store] + BINDS:
            limits.append(Limit(names[store], ENERGY, "empty", 0.0))
    return limits


def horizon_causes(failure: Failure, alone: dict[int, Cause]) -> dict[int, Cause]:
    """`alone` has the causes of the rows that have no solution even by themselves."""
    rows = failure.rows.tolist()
    if steps := [step for step, row in enumerate(rows, 1) if row in alone]:
        shared = Cause(OTHER_STEP, f"(step {some(steps)})", [])
    elif broken := _broken_links(failure):
        shared = Cause(LINKS, f"({some(broken)})", [])
    elif len(budgets := failure.horizon.grid.extensions.constraints.budgets):
        names = failure.horizon.grid.extensions.constraints.names
        shared = Cause(BUDGETS, f"({some(names[k] for k in budgets)})", [])
    else:
        shared = Cause(NO_POINT, "for its horizon as a whole", [])
    return {row: alone.get(row, shared) for row in rows}


def _broken_links(failure: Failure) -> list[str]:
    """The worst first. Steps count from 1 within the horizon."""
    horizon, found = failure.horizon, []
    if failure.state is None:
        return []
    generation = failure.state[:, horizon.grid.in_state.generation]
    names, base = horizon.grid.names.generators, horizon.grid.base_mva
    ramps, energies = horizon.excess(generation)
    for step, k in np.argwhere(ramps > VIOLATED):
        amount = rounded_up(ramps[step, k] * base, "MW")
        text = f"{names[horizon.units[k]]} passes its ramp into step {step + 1} {amount}"
        found.append((ramps[step, k], text))
    is_over = horizon.energy(generation) > horizon.energy_limits[1]
    for k in np.flatnonzero((energies > VIOLATED).any(0)):
        step = energies[:, k].argmax()
        amount = rounded_up(energies[step, k] * base, "MWh")
        fault = "passes its most energy" if is_over[step, k] else "falls short of energy"
        found.append(
            (
                energies[step, k],
                f"{names[horizon.grid.stores[k]]} {fault} in step {step + 1} {amount}",
            )
        )
    return [text for _, text in sorted(found, key=lambda own: -own[0])]
