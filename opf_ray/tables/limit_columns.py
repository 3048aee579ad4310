"""The constraints as columns, in the order of `excess`, with the users' names and units."""

from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.grid import Grid
from opf_ray.grid.checks import bus_names
from opf_ray.tables.further_columns import further_columns

DEGREES = 180 / np.pi


class LimitColumns(NamedTuple):
    names: tuple[str, ...]
    kinds: tuple[str, ...]
    unit: Floats  # what the user calls 1 p.u.
    sign: Floats  # -1 where the user's upper limit is our lower one


def limit_columns(grid: Grid) -> LimitColumns:
    buses, units, base = bus_names(grid), grid.names.generators, grid.base_mva
    branches = [name.replace(" ", "_") for name in grid.names.branches]
    state = [(f"{bus}_vm_pu", "voltage_pu", 1.0) for bus in buses]
    state += [(f"{bus}_va_degree", "angle_degree", DEGREES) for bus in buses]
    for power in ("p_mw", "q_mvar"):
        signed = zip(units, grid.names.generator_sign, strict=True)
        state += [(f"{unit}_{power}", f"generator_{power}", sign * base) for unit, sign in signed]
    further = further_columns(grid)
    added = [
        (name, "further", unit) for name, unit in zip(further.names, further.unit, strict=True)
    ]
    state += added
    ends = [(f"{name}_{end}_mva", "flow_mva", base) for end in ("from", "to") for name in branches]
    followers = (state[k][0] for k in grid.in_state.of_generation(grid.possible_ties[1]))
    limits = [
        *(state[k] for k in grid.bounded),
        *(ends[k] for k in grid.rated),
        *((f"{branches[k]}_angle_degree", "angle_degree", DEGREES) for k in grid.angled),
        *((f"{bus}_{end}", f"balance_{end}", base) for end in ("p_mw", "q_mvar") for bus in buses),
        *((name, "tie_mva", base) for name in followers),
        *(added[k] for k in grid.further.row_entry),
    ]
    names, kinds, unit = zip(*limits, strict=True)
    return LimitColumns(names, kinds, np.abs(unit), np.sign(unit))
