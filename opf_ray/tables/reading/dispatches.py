"""The columns of a dispatch, under the names that `solve` writes."""

import re
from dataclasses import replace
from functools import cached_property

import numpy as np

from opf_ray.common.errors import InputError, some, warn
from opf_ray.grid import Grid
from opf_ray.grid.spares import spare_names
from opf_ray.pipeline.given import Dispatches
from opf_ray.tables import columns
from opf_ray.tables.elements import plain
from opf_ray.tables.further_columns import further_columns
from opf_ray.tables.reading.blocks import Block
from opf_ray.tables.reading.cells import NumberReader
from opf_ray.tables.reading.headers import Vocabulary

OF_BUSES = re.compile(r"(bus|aux)_\d+_(vm_pu|va_degree|lam_[pq])")
OF_UNITS = re.compile(r"(.+)_(p_mw|q_mvar)")
# What else `solve` and `label` write. It tells of the dispatch as it was, and is worked out anew.
DERIVED = re.compile(
    r"status|cost|violation_mw|max_violation_pu|origin|outside_range|limits|binding|multiplier"
    r"|secure|(insecure|unstudied)_outages|worst_outage|redispatch_mw|losses_mw"
    r"|.+_\d+_([pq]_(from|to|mv)_m(w|var)|loading_percent|curtailed_mw)"
)
NO_DISPATCH = "no column is named like gen_1_p_mw or bus_1_vm_pu, so the table holds no dispatch"


class DispatchVocabulary(Vocabulary):
    """Of a table that holds a dispatch beside its inputs."""

    @cached_property
    def _units(self) -> set[str]:
        return {*self.grid.names.generators, *spare_names(self.grid)[0]}

    @cached_property
    def _offers(self) -> set[str]:
        names = further_columns(self.grid).names
        return {plain(names[k]) for k in self.grid.further.offers}

    def is_dispatch(self, header: str) -> bool:
        name = plain(header)
        if name in self._offers:
            return True
        if (of_unit := OF_UNITS.fullmatch(name)) is None:
            return OF_BUSES.fullmatch(name) is not None
        return of_unit[1] in self._units or re.fullmatch(r"gen_\d+", of_unit[1]) is not None

    def is_input(self, header: str) -> bool:
        return self.is_dispatch(header) or super().is_input(header)


class DispatchColumns:
    def __init__(self, vocabulary: DispatchVocabulary, header: list[str]) -> None:
        self._positions = [k for k, name in enumerate(header) if vocabulary.is_dispatch(name)]
        self._names = [plain(header[k]) for k in self._positions]
        if not self._positions:
            raise InputError(NO_DISPATCH)
        if len(set(self._names)) < len(self._names):
            repeated = {name for name in self._names if self._names.count(name) > 1}
            raise InputError(f"column {some(sorted(repeated))} appears more than once")
        others = sorted(set(range(len(header))) - set(self._positions))
        added = vocabulary.grid.extensions
        names = (*added.constraints.names, *added.reserves.names)
        derived = {f"{name}_{kind}" for name in names for kind in ("value", "price")}
        others = [k for k in others if header[k] not in derived]
        self._others = [k for k in others if not DERIVED.fullmatch(header[k])]
        self._numbers = NumberReader(vocabulary.options.decimal)
        self._has_warned = False

    def others(self, block: Block) -> Block:
        return replace(block, table=block.table.select(self._others))

    def read(self, grid: Grid, block: Block) -> Dispatches:
        """`grid` has the table's further columns. An empty cell gives NaN."""
        outputs, prices = (
            columns.outputs(grid, auxiliary=True),
            columns.prices(grid, auxiliary=True),
        )
        known = {plain(name): k for k, name in enumerate((*outputs.names, *prices.names))}
        if unknown := [name for name in self._names if name not in known]:
            raise InputError(
                f"column {some(unknown)} names nothing that is in service in {grid.names.grid}"
            )
        chosen = [known[name] for name in self._names]
        entries = np.r_[outputs.index, grid.n_state + prices.index][chosen]
        values = self._numbers.read(block, self._positions, allows_blanks=True)
        values /= np.r_[outputs.factor, prices.factor][chosen, None]
        self._refuse_differing(entries, values, block)
        table = np.full((len(block.table), grid.n_state + grid.n_balance), np.nan)
        table[:, entries] = values.T
        is_given = np.isin(np.arange(grid.n_state), entries)
        self._keep_set_points(grid, is_given, columns.outputs(grid))
        return Dispatches(table[:, : grid.n_state], table[:, grid.n_state :], is_given)

    def _refuse_differing(self, entries: np.ndarray, values: np.ndarray, block: Block) -> None:
        first, inverse = np.unique(entries, return_index=True, return_inverse=True)[1:]
        for k in np.flatnonzero(first[inverse] != np.arange(len(entries))):
            other = first[inverse[k]]
            if (differs := np.abs(values[k] - values[other]) > 1e-6).any():
                raise InputError(
                    f"row {block.row_numbers[int(differs.argmax())]}: {self._names[k]} and "
                    f"{self._names[other]} differ, though closed switches join their buses"
                )

    def _keep_set_points(self, grid: Grid, is_given: np.ndarray, named: columns.Mapping) -> None:
        """Unless every voltage and angle is there, the power flow gives those that none holds."""
        at = grid.in_state
        if is_given[named.index[named.index < at.voltages.stop]].all():
            return
        is_used = np.zeros(grid.n_state, bool)
        is_used[at.supply] = is_used[grid.generators.bus] = True
        unused = [name for name, k in zip(named.names, named.index, strict=True) if not is_used[k]]
        if (unused := sorted(set(unused) & set(self._names))) and not self._has_warned:
            self._has_warned = True
            warn(
                "NOT USED: column %s; without every voltage and angle, a power flow gives them",
                some(unused),
            )
        is_given &= is_used
