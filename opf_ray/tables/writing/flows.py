"""The columns of branch flows."""

from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Complexes, Floats
from opf_ray.grid import Grid
from opf_ray.grid.changes import RowValues
from opf_ray.grid.equations import end_flows, parameters_of
from opf_ray.grid.outputs import terminals_of, windings_of
from opf_ray.tables.columns import Columns, Mapping

VALUES_AT_ONCE = 1_000_000


class Flows(NamedTuple):
    power: Complexes  # MVA into each end
    loading: Floats  # this and the next: of each branch, in percent of its rating
    use: Floats  # as a share of its limit
    losses: Floats  # MW


def flows_of(grid: Grid, loads: Floats, state: Floats) -> Flows:
    count, branches = len(grid.branches.rate), grid.branches
    found = Flows(
        np.empty((len(state), 2 * count), complex),
        np.empty((len(state), count)),
        np.empty((len(state), count)),
        np.empty(len(state)),
    )
    ends_of_links = grid.in_state.of_generation(np.r_[grid.links.source, grid.links.target])
    for rows in np.array_split(np.arange(len(state)), 1 + 5 * len(state) * count // VALUES_AT_ONCE):
        power, flow = end_flows(grid, state[rows], parameters_of(grid, loads[rows]))
        flow = (flow.reshape(len(rows), 2, count) / branches.end_share.T).max(1) / RowValues(
            grid, loads[rows]
        ).rate_scale
        found.power[rows], found.use[rows] = power * grid.base_mva, flow / branches.rate
        found.loading[rows] = (
            100 * flow / np.where(np.isfinite(branches.rating), branches.rating, np.nan)
        )
        found.losses[rows] = (
            power.real.sum(1) - state[rows][:, ends_of_links].sum(1)
        ) * grid.base_mva
    return found


def flow_entries(grid: Grid) -> dict[str, int]:
    """Each column's place in [P of each end, Q of each end, loading of each branch, losses].

    Power counts into the branch.
    """
    count = len(grid.branches.rate)
    entries: dict[str, int] = {}
    for name, ends in terminals_of(grid).items():
        for side, end in ends.items():
            entries |= {f"{name}_p_{side}_mw": end, f"{name}_q_{side}_mvar": 2 * count + end}
        entries[f"{name}_loading_percent"] = 4 * count + ends["from"]
    return entries | {"losses_mw": 5 * count}


def flow_values(grid: Grid, flows: Flows) -> Floats:
    """As `flow_entries` counts them."""
    loading = flows.loading.copy()
    for branches in windings_of(grid).values():
        if len(branches) > 1:
            loading[:, branches[0]] = loading[:, branches].max(1)
    return np.c_[flows.power.real, flows.power.imag, loading, flows.losses]


def flow_columns(grid: Grid, loads: Floats, state: Floats) -> Columns:
    values = flow_values(grid, flows_of(grid, loads, state))
    entries = flow_entries(grid)
    index = np.array(list(entries.values()))
    return Mapping(tuple(entries), index, np.ones(len(index))).to_columns(values)
