"""`inspect`: how a grid was understood."""

from typing import Any

import numpy as np
import pyarrow as pa

from opf_ray.common.config import EXTENSIONS
from opf_ray.common.errors import InputError
from opf_ray.common.folder import Folder, Location
from opf_ray.grid import Grid
from opf_ray.grid.checks import bus_names
from opf_ray.grid.inputs import other_switchable, possible_columns, spare_load_columns, varying
from opf_ray.grid.spares import spare_names, with_all_spares
from opf_ray.grid.variations import (
    CORRECTIVE,
    IN_SERVICE,
    MAX_P,
    MIN_P,
    OF_EXTENSIONS,
    OF_REDISPATCH,
    RAMP,
    SETTINGS,
    SHUNT_Q,
    dc_line_names,
    parts_of,
)
from opf_ray.solver import Solver
from opf_ray.storage.outputs import check_outputs
from opf_ray.tables import columns
from opf_ray.tables.writing.reasons import branch_labels
from opf_ray.tables.writing.writer import write_tables


def describe(solver: Solver) -> dict[str, Any]:
    grid, model = solver.grid, solver._model
    result = Solver.exact(grid).solve([grid.nominal * grid.input_unit])
    loads, cost = grid.loads, result.cost[0]
    demand = loads.nominal[0::2] * loads.weight * grid.base_mva
    own = np.setdiff1d(np.arange(grid.n_gen), np.r_[grid.links.source, grid.links.target])
    capacity = grid.generators.upper[own].sum() * grid.base_mva
    found = {
        "name": grid.names.grid,
        "buses": sum(name.startswith("bus") for name in grid.names.buses),
        "branches": len(grid.branches.source),
        "dc_lines": len(grid.links.source),
        "generators": len(own),
        "loads": int((~loads.renewable).sum()),
        "fixed_sgens": int(loads.renewable.sum()),
        "out_of_service": len(grid.idle) + sum(map(len, spare_names(grid))),
        "islands": int(grid.island.max() + 1),
        "base_mva": grid.base_mva,
        "load_mw": float(demand[~loads.renewable].sum()),
        "capacity_mw": float(capacity) if np.isfinite(capacity) else None,
        "flow_limit": grid.flow_limit,
        "rated_branches": int(np.isfinite(grid.branches.rate).sum()),
        "file_imbalance_mva": grid.file_balance.mva,
        "file_imbalance_at": grid.file_balance.bus or None,
        "cost": None if np.isnan(cost) else float(cost),
        "cannot_be_met": str(result._table.causes[0]) if np.isnan(cost) else None,
        "fingerprint": grid.fingerprint,
        "notes": list(grid.names.notes),
    }
    if model is not None:
        found |= {"head": model.layout.head, "trained_inputs": int((model.box.width > 0).sum())}
        task = grid.task
        found |= {name: value for name, value in vars(task).items() if isinstance(value, float)}
        added = grid.extensions
        counts = added.controls.columns, added.constraints.names, added.reserves.names
        found |= {name: len(some) for name, some in zip(EXTENSIONS, counts, strict=True) if some}
        if task.is_secure:
            found["secure"] = task.outage_kind or f"{len(task.outage_names)} listed outages"
    return found


def elements(solver: Solver) -> list[dict[str, Any]]:
    """Each under the name that its columns begin with."""
    grid = with_all_spares(solver.grid)
    titles = dict(entry.partition("=")[::2] for entry in grid.names.titles)
    buses, branches, shunts = bus_names(grid), grid.branches, grid.shunts

    def element(name: str, *at: int, title: str | None = None) -> dict[str, Any]:
        own = {"name": titles.get(name, title), "buses": [buses[bus] for bus in at]}
        return {"element": name, **own, "in_service": name not in grid.idle}

    def title_of(full: str) -> str | None:
        return (
            None
            if full.startswith("branch")
            else full.partition(" (")[2].rpartition(")")[0] or None
        )

    ends = zip(
        branch_labels(grid), grid.names.branches, branches.source, branches.target, strict=True
    )
    return [
        *map(element, grid.names.loads, grid.loads.bus),
        *map(element, grid.names.generators, grid.generators.bus),
        *(
            element(name, bus) | {"in_service": bool(status)}
            for name, bus, status in zip(shunts.names, shunts.bus, shunts.in_service, strict=True)
        ),
        *(element(name, a, b, title=title_of(full)) for name, full, a, b in ends),
        *(
            {"element": bus, "name": titles[bus], "buses": [], "in_service": True}
            for bus in grid.names.buses
            if bus in titles
        ),
    ]


def _every_column(grid: Grid) -> list[str]:
    """But for a schedule, which would replace the costs, and for what only an odd file needs."""
    whole = with_all_spares(grid)
    turns = (whole.branches.tap != 1) | (whole.branches.shift != 0)
    lines = {
        n
        for n, own in zip(whole.branch_ids, turns, strict=True)
        if n.startswith("branch") and not own
    }
    fixed = {
        n for n, own in zip(whole.names.generators, whole.controls.is_fixed, strict=True) if own
    }

    rarely_switched = set(other_switchable(grid)) - {*dc_line_names(grid), *grid.shunts.names}

    def is_wanted(element: str, kind: str) -> bool:
        is_idle = (element in lines and kind in SETTINGS) or (
            element in fixed and kind in (MIN_P, MAX_P)
        )
        is_rare = kind == IN_SERVICE and element in rarely_switched
        return kind not in (*OF_REDISPATCH, RAMP, CORRECTIVE, SHUNT_Q, *OF_EXTENSIONS) and not (
            is_idle or is_rare
        )

    stores = [name for name in spare_load_columns(grid) if name.startswith("storage")]
    return [*stores, *(name for name in possible_columns(grid) if is_wanted(*parts_of(name)))]


def write_template(grid: Grid, location: Location, *, all_columns: bool = False) -> None:
    """One row, at nominal load. It never replaces a file, which the user may have filled in."""
    folder, name = Folder.of_file(location)
    if folder.has(name):
        raise InputError(f"{folder / name} already exists; choose another --template")
    check_outputs({"--template": location}, {})
    grid = varying(grid, _every_column(grid)) if all_columns else grid
    values = zip(columns.inputs(grid).names, grid.nominal * grid.input_unit, strict=True)
    # A limit that the grid lacks has no number to show.
    row = {key: [float(f"{value:.14g}")] for key, value in values if np.isfinite(value)}
    if all_columns:
        groups = dict.fromkeys(filter(None, (*grid.names.areas, *grid.names.zones)))
        row |= {f"{group}load_scale": [1.0] for group in ("", *(f"{group}_" for group in groups))}
    write_tables(location, [pa.table(row)])
