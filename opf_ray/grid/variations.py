"""Inputs beyond the loads: what is in service, generators' limits and costs, and ratings.

Each is a column of the user's table, and an entry of a scenario's vector after the loads.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.common.errors import InputError
from opf_ray.grid.edits import Parameters
from opf_ray.grid.model import Grid
from opf_ray.grid.spares import spare_names, take_in
from opf_ray.grid.topology import Change, split_islands

IN_SERVICE, MIN_P, MAX_P, COST_SCALE, RATE_SCALE = KINDS = (
    "in_service",
    "min_p_mw",
    "max_p_mw",
    "cost_scale",
    "rate_scale",
)
OF_GENERATORS, OF_BRANCHES = KINDS[:4], (IN_SERVICE, RATE_SCALE)
COLUMN = re.compile(rf"([a-z0-9_]+_\d+)_({'|'.join(KINDS)})")


def switchable_generators(grid: Grid) -> list[str]:
    """All but the ends of DC lines."""
    ends = {*grid.links.source.tolist(), *grid.links.target.tolist()}
    return [name for k, name in enumerate(grid.names.generators) if k not in ends]


def switchable_branches(grid: Grid) -> list[str]:
    return [name for name in dict.fromkeys(grid.branch_ids) if name]


def outage_elements(grid: Grid, kind: str) -> list[str]:
    """Those in service, of the kind "branches", "generators" or "all"."""
    generators = [] if kind == "branches" else switchable_generators(grid)
    branches = [] if kind == "generators" else switchable_branches(grid)
    return [name for name in (*branches, *generators) if name not in grid.idle]


def possible_columns(grid: Grid) -> list[str]:
    generators, branches = spare_names(grid)
    return [
        f"{element}_{kind}"
        for elements, kinds in (
            ([*switchable_generators(grid), *generators], OF_GENERATORS),
            ([*switchable_branches(grid), *branches], OF_BRANCHES),
        )
        for element in elements
        for kind in kinds
    ]


def varying(grid: Grid, columns: Sequence[str]) -> Grid:
    """The grid with these of its `possible_columns` among its inputs, and the spares they name."""
    known = set(grid.varied)
    if not (columns := [name for name in dict.fromkeys(columns) if name not in known]):
        return grid
    wider = take_in(grid, {_parts(name)[0] for name in columns})
    statuses = (f"{name}_{IN_SERVICE}" for name in wider.idle)
    return replace(wider, varied=tuple(dict.fromkeys([*grid.varied, *columns, *statuses])))


def _parts(column: str) -> tuple[str, str]:
    match = COLUMN.fullmatch(column)
    assert match is not None, column
    return match[1], match[2]


class Variations:
    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        parts = [_parts(name) for name in grid.varied]
        self.kind = np.array([kind for _, kind in parts], str)
        number = {name: k for k, name in enumerate(grid.names.generators)} if parts else {}
        self.generator = np.array([number.get(name, -1) for name, _ in parts], np.intp)
        windings = defaultdict(list)
        for k, name in enumerate(grid.branch_ids if parts else ()):
            windings[name].append(k)
        pairs = [(at, k) for at, (name, _) in enumerate(parts) for k in windings.get(name, ())]
        self._branch_column, self._branch = np.array(pairs, np.intp).reshape(-1, 2).T

        is_power = np.isin(self.kind, (MIN_P, MAX_P))
        sign = grid.names.generator_sign[self.generator]
        self.unit = np.where(is_power, sign * grid.base_mva, 1.0)
        # A load's largest consumption is its least generation.
        self.is_upper = is_power & ((self.kind == MAX_P) == (sign > 0))
        self.is_lower = is_power & ~self.is_upper
        self.is_status = self.kind == IN_SERVICE
        idle = set(grid.idle)
        self.nominal = np.array(
            [float(kind != IN_SERVICE or name not in idle) for name, kind in parts]
        )
        ends = ((self.is_lower, grid.generators.lower), (self.is_upper, grid.generators.upper))
        for chosen, limits in ends:
            self.nominal[chosen] = limits[self.generator[chosen]]

    @property
    def limited(self) -> Indices:
        """The entries of [pg, qg] whose limits vary."""
        switched = self.generator[self.is_status & (self.generator >= 0)]
        limited = self.generator[self.is_lower | self.is_upper]
        return np.unique(np.r_[limited, switched, self._grid.n_gen + switched])

    def branches(self, kind: str) -> tuple[Indices, Indices]:
        """Columns of one kind, and the branch that each acts on."""
        chosen = self.kind[self._branch_column] == kind
        return self._branch_column[chosen], self._branch[chosen]

    def generators(self, chosen: Mask) -> tuple[Indices, Indices]:
        columns = np.flatnonzero(chosen & (self.generator >= 0))
        return columns, self.generator[columns]

    def cuts_branches(self, values: Floats) -> Mask:
        """Rows whose branches in service are not the usual ones."""
        columns = self.branches(IN_SERVICE)[0]
        return (values[:, columns] != self.nominal[columns]).any(1)

    def refuse_faults(self, values: Floats, row_numbers: Sequence[object]) -> None:
        """Of values in p.u."""
        kind, grid = self.kind, self._grid
        faults = {
            "it must be 0, 1, true or false": self.is_status & (values != 0) & (values != 1),
            "a scale cannot be negative": np.isin(kind, (COST_SCALE, RATE_SCALE)) & (values < 0),
            "a rating cannot be 0; set its in_service to 0": (kind == RATE_SCALE) & (values == 0),
        }
        columns, units = self.generators(self.is_lower | self.is_upper)
        lower, upper, running = self._limits(values)
        crossed = np.zeros(values.shape, bool)
        crossed[:, columns] = ((lower > upper) & running)[:, units]
        faults["the generator's least P is above its largest"] = crossed
        for fault, cells in faults.items():
            if cells.any():
                row, column = np.argwhere(cells)[0]
                raise InputError(f"row {row_numbers[row]}, column {grid.varied[column]}: {fault}")

    def _limits(self, values: Floats) -> tuple[Floats, Floats, Mask]:
        """Of each generator's P, and whether it is in service."""
        count, generators = self._grid.n_gen, self._grid.generators
        tables = [
            np.tile(usual[:count], (len(values), 1))
            for usual in (generators.lower, generators.upper, np.ones(count))
        ]
        for table, chosen in zip(
            tables, (self.is_lower, self.is_upper, self.is_status), strict=True
        ):
            columns, units = self.generators(chosen)
            table[:, units] = values[:, columns]
        return tables[0], tables[1], tables[2] > 0.5

    @cached_property
    def _at(self) -> Parameters:
        return Parameters.of(self._grid)

    def changes(self, values: Floats) -> list[Change]:
        grid, at, count = self._grid, self._at, self._grid.n_gen

        def set_to(places: Indices, table: Floats) -> Change:
            rows, columns = np.nonzero(table != at.defaults[places])
            return rows, places[columns], table[rows, columns]

        lower, upper, running = self._limits(values)
        changes = [set_to(at.lower[:count], lower), set_to(at.upper[:count], upper)]
        columns, units = self.generators(self.kind == COST_SCALE)
        changes += [set_to(at.cost_scale[part + units], values[:, columns]) for part in (0, count)]
        columns, branches = self.branches(RATE_SCALE)
        changes.append(set_to(at.rate[branches], values[:, columns] * grid.branches.rate[branches]))
        columns, branches = self.branches(IN_SERVICE)
        is_open = values[:, columns] < 0.5
        changes.append(set_to(at.admittance_scale[branches], 1.0 - is_open))
        changes += self._release_holds(running)

        stopped, islanding = split_islands(grid, at, branches, is_open, running, upper > 0)
        rows, units = np.nonzero(stopped)
        for places in (at.lower, at.upper, at.cost_scale):
            changes += [(rows, places[part + units], np.zeros(len(rows))) for part in (0, count)]
        return changes + islanding

    def _release_holds(self, running: Mask) -> Iterator[Change]:
        holds, at = self._grid.holds, self._at
        buses = self._grid.generators.bus[holds.generator]
        for bus in np.unique(buses[~running[:, holds.generator].all(0)]):
            own = np.flatnonzero(buses == bus)
            rows = np.flatnonzero(~running[:, holds.generator[own]].all(1))
            on = running[rows][:, holds.generator[own]]
            pinned = np.fmax.reduce(np.where(on, holds.pinned[own], np.nan), 1)
            least = np.where(on, holds.vm_min[own], -np.inf).max(1).clip(min=holds.bus_min[own[0]])
            most = np.where(on, holds.vm_max[own], np.inf).min(1).clip(max=holds.bus_max[own[0]])
            for places, limit in ((at.vm_min, least), (at.vm_max, most)):
                yield (
                    rows,
                    np.full(len(rows), places[bus]),
                    np.where(np.isnan(pinned), limit, pinned),
                )
