"""`inspect`: how a grid was understood."""

from typing import Any

import numpy as np
import pyarrow as pa

from opf_ray.common.errors import InputError
from opf_ray.common.folder import Folder, Location
from opf_ray.grid import Grid
from opf_ray.labeling.labeler import nominal_optimum
from opf_ray.tables import columns
from opf_ray.tables.writer import write_tables


def describe(grid: Grid) -> dict[str, Any]:
    loads, cost = grid.loads, nominal_optimum(grid).cost[0]
    demand = loads.nominal[0::2] * loads.weight * grid.base_mva
    capacity = grid.generators.upper[: grid.n_gen].sum() * grid.base_mva
    return {
        "name": grid.names.grid,
        "buses": sum(name.startswith("bus") for name in grid.names.buses),
        "branches": len(grid.branches.source),
        "generators": grid.n_gen,
        "loads": int((~loads.renewable).sum()),
        "fixed_sgens": int(loads.renewable.sum()),
        "islands": int(grid.island.max() + 1),
        "base_mva": grid.base_mva,
        "load_mw": float(demand[~loads.renewable].sum()),
        "capacity_mw": float(capacity) if np.isfinite(capacity) else None,
        "flow_limit": grid.flow_limit,
        "rated_branches": len(grid.rated) // 2,
        "cost": None if np.isnan(cost) else float(cost),
        "fingerprint": grid.fingerprint,
        "notes": list(grid.names.notes),
    }


def write_template(grid: Grid, location: Location) -> None:
    """One row, at nominal load. It never replaces a file, which the user may have filled in."""
    folder, name = Folder.of_file(location)
    if folder.has(name):
        raise InputError(f"{folder / name} already exists; choose another --template")
    nominal = columns.inputs(grid).to_columns(grid.loads.nominal[None])
    rounded = {key: [float(f"{value[0].as_py():.14g}")] for key, value in nominal.items()}
    write_tables(location, [pa.table(rounded)])
