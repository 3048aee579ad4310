"""What kind of plant each generator is, and what the renewable ones could have given more."""

import re
from functools import cached_property

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.grid import Grid
from opf_ray.grid.changes import RowValues
from opf_ray.grid.marginal_costs import marginal_costs
from opf_ray.grid.variations import MAX_P

RENEWABLE = re.compile(
    r"(?i)^(?!.*pump)"  # pumped hydro is a store
    r".*(wind|solar|photovolt|river|hydro(?!gen|carb)|(?<![a-z])(pv|rtpv|wp|wt|wec|res|ror|wat|water)(?![a-z]))"
)
BY_TABLE = {
    "gen": "generators",
    "sgen": "static generators",
    "ext_grid": "external grid",
    "storage": "storage",
    "load": "flexible loads",
}
NO_PLANTS = ("", "storage", "flexible loads")
FUELS = {"ng": "gas", "dfo": "oil", "rfo": "oil"}
NO_COSTS = "no costs, so total generation is minimised"
CURTAILED_FOR_LOSSES = (
    "the grid has no costs, so renewables may be curtailed only "
    "to cut losses. To prevent that, give "
    "them a lower cost than the rest with --costs, or make them not controllable"
)


class Plants:
    """The generators, and after them the fixed renewables."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._fixed = grid, np.flatnonzero(grid.loads.renewable)
        self.names = [*grid.names.generators, *(grid.names.loads[k] for k in self._fixed)]
        self._given = dict(entry.partition("=")[::2] for entry in grid.names.plants)

    @cached_property
    def kinds(self) -> list[str]:
        """Empty for what is no plant, such as the end of a DC line."""
        tables = (BY_TABLE.get(name.rsplit("_", 1)[0], "") for name in self.names)
        given = (self._given.get(name, "") for name in self.names)
        return [
            FUELS.get(own.lower(), own) or table for own, table in zip(given, tables, strict=True)
        ]

    @cached_property
    def renewable(self) -> Indices:
        """By their kind. Without one: an sgen, or a generator that costs nothing and has a column
        for its largest P.
        """
        grid, found = self._grid, []
        is_free = marginal_costs(grid).steepest[: grid.n_gen] == 0 if grid.varied else None
        for k, name in enumerate(self.names[: grid.n_gen]):
            if name in self._given:
                is_renewable = RENEWABLE.search(self._given[name]) is not None
            else:
                follows_weather = (
                    is_free is not None and is_free[k] and f"{name}_{MAX_P}" in grid.varied
                )
                is_renewable = name.startswith("sgen") or (
                    name.startswith("gen") and follows_weather
                )
            found += [k] * bool(is_renewable)
        return np.array([*found, *range(grid.n_gen, len(self.names))], np.intp)

    @property
    def lacks_costs(self) -> bool:
        return any(NO_COSTS in note for note in self._grid.names.notes)

    def _offered(self, loads: Floats) -> Floats:
        return -loads[:, 2 * self._fixed] * self._grid.loads.weight[self._fixed]

    def power(self, loads: Floats, state: Floats, lost: Floats) -> Floats:
        """In p.u. `lost` is the share that was shed or spilled of each of the grid's loads."""
        first = self._grid.in_state.generation.start
        return np.hstack(
            [
                state[:, first : first + self._grid.n_gen],
                self._offered(loads) * (1 - lost[:, self._fixed]),
            ]
        )

    def curtailed(self, loads: Floats, state: Floats, lost: Floats) -> Floats:
        """Of each of `renewable`. One without a largest P has nothing to be curtailed from."""
        rows, count = RowValues(self._grid, loads), self._grid.n_gen
        power = self.power(loads, state, lost)[:, self.renewable]
        most = np.hstack([np.where(rows.running, rows.upper[:, :count], 0), self._offered(loads)])[
            :, self.renewable
        ]
        return np.where(np.isfinite(most), most - power, 0 * power).clip(0)
