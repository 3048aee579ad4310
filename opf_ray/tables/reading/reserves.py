"""Reads the table of `--reserves`, which has a row for each reserve."""

from typing import Any

import numpy as np

from opf_ray.common.errors import InputError
from opf_ray.grid import Grid
from opf_ray.grid.areas import areas_of_buses
from opf_ray.grid.extensions import Reserves
from opf_ray.grid.inputs import switchable_generators
from opf_ray.grid.ramps import ramps_by_share
from opf_ray.grid.spares import with_all_spares
from opf_ray.tables.elements import Elements, area_named, generator_named, plain
from opf_ray.tables.reading.lists import Layout, Row, rows_of

LAYOUT = Layout(
    "reserves", ("name", "direction", "mw"), ("generators", "area", "minutes"), ("mw", "minutes")
)
DIRECTIONS = {"up": 1.0, "down": -1.0}


def read_reserves(grid: Grid, source: Any) -> Reserves:
    with rows_of(grid, source, LAYOUT) as rows:
        whole, offers, seen = with_all_spares(grid), [], set[str]()
        for row in rows:
            _refuse_faults(row, seen)
            seen.add(row.text["name"])
            try:
                offers.append(_offering(whole, row))
            except InputError as error:
                raise row.fault(str(error)) from None
    return Reserves(
        names=tuple(row.text["name"] for row in rows),
        direction=np.array([DIRECTIONS[plain(row.text["direction"])] for row in rows]),
        amount=np.array([row.number["mw"] for row in rows]) / grid.base_mva,
        hours=np.array([row.number_or("minutes", np.inf) for row in rows]) / 60,
        offer_owner=np.repeat(np.arange(len(rows)), list(map(len, offers))),
        offer_generator=tuple(name for names in offers for name in names),
    )


def _refuse_faults(row: Row, seen: set[str]) -> None:
    if not plain(row.text["name"]) or row.text["name"] in seen:
        raise row.fault("each reserve needs a name of its own")
    if plain(row.text["direction"]) not in DIRECTIONS:
        raise row.fault(f"the direction is up or down, not {row.text['direction']!r}")
    if not 0 <= row.number["mw"] < np.inf:
        raise row.fault("mw must be a number of 0 or more")
    if row.number["minutes"] <= 0:
        raise row.fault("minutes must be above 0")


def _offering(grid: Grid, row: Row) -> list[str]:
    """Those that the row names, or else all plants; with an area, only those within it."""
    names, known = grid.names.generators, set(switchable_generators(grid))
    if listed := row.text["generators"]:
        elements = Elements(grid)
        named = {generator_named(elements, text.strip(), known) for text in listed.split("+")}
        chosen = np.isin(names, list(named))
    else:
        lower, upper = grid.generators.lower[: grid.n_gen], grid.generators.upper[: grid.n_gen]
        is_plant = np.isfinite(ramps_by_share(grid, 1.0)) | np.isinf(upper - lower)
        chosen = is_plant & (grid.names.generator_sign > 0) & np.isin(names, list(known))
    if row.text["area"]:
        chosen &= areas_of_buses(grid)[grid.generators.bus] == area_named(grid, row.text["area"])
    if not chosen.any():
        raise InputError(f"no generator can offer {row.text['name']}")
    return [names[k] for k in np.flatnonzero(chosen)]
