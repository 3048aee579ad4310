"""The columns of branch flows."""

from collections import defaultdict

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.grid import Grid
from opf_ray.grid.changes import RowValues
from opf_ray.grid.equations import end_flows, parameters_of
from opf_ray.tables.columns import Columns, Mapping

VALUES_AT_ONCE = 1_000_000


def flow_columns(grid: Grid, loads: Floats, state: Floats) -> Columns:
    """Power counts into the branch. A three-winding transformer's from is hv, and its to is lv."""
    count, branches, windings = len(grid.branches.rate), grid.branches, defaultdict(list)
    for k, name in enumerate(grid.branch_ids):
        if name:
            windings[name].append(k)
    # Entries of [P of each end, Q of each end, loading of each branch, losses].
    entries: dict[str, int] = {}
    for name, own in windings.items():
        ends = {"from": own[0], "to": count + own[-1]} | (
            {"mv": count + own[1]} if len(own) > 2 else {}
        )
        for side, end in ends.items():
            entries |= {f"{name}_p_{side}_mw": end, f"{name}_q_{side}_mvar": 2 * count + end}
        entries[f"{name}_loading_percent"] = 4 * count + own[0]
    entries["losses_mw"] = 5 * count

    values = np.empty((len(state), 5 * count + 1))
    for rows in np.array_split(np.arange(len(state)), 1 + values.size // VALUES_AT_ONCE):
        parameters = parameters_of(grid, loads[rows])
        power, flow = end_flows(grid, state[rows], parameters)
        scale = RowValues(grid, loads[rows]).rate_scale
        rating = np.where(np.isfinite(branches.rating), branches.rating, np.nan) * scale
        loading = 100 * (flow.reshape(len(rows), 2, count) / branches.end_share.T).max(1) / rating
        for own in (own for own in windings.values() if len(own) > 1):
            loading[:, own[0]] = loading[:, own].max(1)
        ends_of_links = 2 * grid.n_bus + np.r_[grid.links.source, grid.links.target]
        losses = power.real.sum(1) - state[rows][:, ends_of_links].sum(1)
        power *= grid.base_mva
        values[rows] = np.c_[power.real, power.imag, loading, losses * grid.base_mva]
    index = np.array(list(entries.values()))
    return Mapping(tuple(entries), index, np.ones(len(index))).to_columns(values)
