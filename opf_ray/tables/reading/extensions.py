"""A grid with the controls, the constraints and the reserves of a user's tables."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from opf_ray.common.config import EXTENSIONS, NO_OUTAGES
from opf_ray.common.errors import InputError, some, warn
from opf_ray.grid import Grid
from opf_ray.grid.extensions import Extensions
from opf_ray.grid.horizons import Days
from opf_ray.grid.inputs import limit_columns_of
from opf_ray.grid.variations import KINDS, RAMP
from opf_ray.tables.elements import NUMBERED, plain
from opf_ray.tables.reading.constraints import read_constraints
from opf_ray.tables.reading.controls import read_controls
from opf_ray.tables.reading.reserves import read_reserves

READERS = {"controls": read_controls, "constraints": read_constraints, "reserves": read_reserves}
# With these names, a reserve's columns would be others that we read or write.
TAKEN = {kind.removesuffix("_mw") for kind in KINDS if kind.endswith("_mw")}
TAKEN |= {"p", "shed", "spilled", "curtailed", "losses", "violation", "redispatch", "lost_load"}


def with_extensions(grid: Grid, tables: Mapping[str, Any]) -> Grid:
    """Each of `EXTENSIONS` that is given replaces the grid's own; False or "none" removes it."""
    changes = {}
    for name in EXTENSIONS:
        source = tables.get(name)
        if source is False or (isinstance(source, str) and source == NO_OUTAGES):
            changes[name] = getattr(Extensions(), name)
        elif source is not None:
            changes[name] = READERS[name](grid, source)
    if not changes:
        return grid
    stale = limit_columns_of(grid) if changes.keys() - {"controls"} else ()
    varied = tuple(name for name in grid.varied if name not in stale)
    wider = replace(grid, extensions=replace(grid.extensions, **changes), varied=varied)
    _refuse_confusable(wider.extensions)
    return grid if wider.fingerprint == grid.fingerprint else wider


def _refuse_confusable(added: Extensions) -> None:
    names = (*added.constraints.names, *added.reserves.names)
    counts = Counter(map(plain, names))
    if alike := [name for name in names if counts[plain(name)] > 1]:
        raise InputError(f"{some(alike)}: constraints and reserves need names that differ")
    for name in added.reserves.names:
        if (
            plain(name) in TAKEN
            or NUMBERED.fullmatch(plain(name))
            or re.fullmatch(r"area_.*_load", plain(name))
        ):
            raise InputError(f"{name}_mw would be taken for another column; rename that reserve")


def note_extensions(grid: Grid, days: Days | None, *, is_check: bool = False) -> None:
    """`grid` has the table's columns."""
    added = grid.extensions
    if len(added.constraints.budgets) and days is None:
        names = some(added.constraints.names[k] for k in added.constraints.budgets)
        raise InputError(f"{names}: a constraint over a horizon needs solve with --horizon")
    held = [grid.varied[k] for k in grid.variations.held_controls[0]]
    if held and not is_check:
        warn("%s: the table has this column, so the control is held at its values", some(held))
    has_ramps = np.isfinite(grid.controls.ramp).any() or RAMP in grid.variations.kind
    if (
        not has_ramps
        and (days is None or days.ramp is None)
        and np.isfinite(added.reserves.hours).any()
    ):
        warn("NOT USED: the reserves' minutes; no generator has a ramp, such as gen_1_%s", RAMP)
