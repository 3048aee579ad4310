"""The state's further entries, under the users' names and in their units."""

from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats, Mask
from opf_ray.grid import Grid
from opf_ray.grid.variations import SHIFT, SHUNT_Q, parts_of

CONSTRAINT, RESERVE, OFFER, HEADROOM = "constraint", "reserve", "offer", "headroom"


class FurtherColumns(NamedTuple):
    names: tuple[str, ...]
    elements: tuple[str, ...]
    kinds: tuple[str, ...]  # a control's is that of its column
    unit: Floats  # what the user calls 1 p.u.
    is_shown: Mask  # by `solve`; only datasets need the others


def control_unit(grid: Grid, column: str) -> float:
    return {SHIFT: 180 / np.pi, SHUNT_Q: grid.base_mva}.get(parts_of(column)[1], 1.0)


def further_columns(grid: Grid) -> FurtherColumns:
    further, added, base = grid.further, grid.extensions, grid.base_mva
    constraints, reserves, units = added.constraints, added.reserves.names, grid.names.generators
    scale = base * constraints.scale
    entries = [
        *((name, *parts_of(name), control_unit(grid, name)) for name in added.controls.columns),
        *(
            (f"{name}_value", name, CONSTRAINT, unit)
            for name, unit in zip(constraints.names, scale * further.hours, strict=True)
        ),
        *(
            (f"{constraints.names[k]}_step", constraints.names[k], CONSTRAINT, scale[k])
            for k in constraints.budgets
        ),
        *(
            (f"{units[unit]}_{reserves[k]}_mw", units[unit], f"{reserves[k]} {OFFER}", base)
            for unit, k in zip(further.offer_unit, further.offer_reserve, strict=True)
        ),
        *(
            (f"{units[unit]}_{HEADROOM}_{'down' if down else 'up'}", units[unit], HEADROOM, base)
            for unit, down in zip(further.headroom_unit, further.is_headroom_down, strict=True)
        ),
        *((f"{name}_offered", name, RESERVE, base) for name in reserves),
    ]
    names, elements, kinds, unit = zip(*entries, strict=True) if entries else [()] * 4
    shown = np.r_[further.controls, further.constraints, further.offers]
    return FurtherColumns(
        names, elements, kinds, np.array(unit, float), np.isin(np.arange(further.size), shown)
    )
