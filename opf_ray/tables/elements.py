"""Finds a grid's branches and generators by what users call them."""

import re
import unicodedata
from collections import defaultdict
from functools import cached_property

from opf_ray.common.errors import InputError, some
from opf_ray.grid import Grid
from opf_ray.grid.inputs import outage_elements
from opf_ray.grid.spares import spare_names

KINDS = "branch|line|trafo3w|trafo|gen|sgen|ext_grid|load|storage|xward|dcline"
SPELLINGS = {"generator": "gen", "machine": "gen", "extgrid": "ext_grid"}
NUMBERED = re.compile(rf"({KINDS}|{'|'.join(SPELLINGS)})_?(\d{{1,18}})((?:_[a-z0-9]+){{0,3}})")


def plain(header: str) -> str:
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", header).lower()).strip("_")


def titles_of(grid: Grid) -> dict[str, str]:
    """What the user's file calls each element. A MATPOWER branch has only its buses."""
    titles = dict(entry.partition("=")[::2] for entry in grid.names.titles)
    spares = grid.spares.branch_names if grid.spares else ()
    for name in (*grid.names.branches, *spares):
        if match := re.fullmatch(r"(\w+) (\d+) \((.*)\)(, \w+ winding)?", name, re.DOTALL):
            titles.setdefault(f"{match[1]}_{match[2]}", match[3])
    return titles


class Elements:
    """Those that can be switched, in service or not."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    @cached_property
    def in_grid(self) -> set[str]:
        return set(outage_elements(self._grid, "all"))

    @cached_property
    def _known(self) -> set[str]:
        return self.in_grid.union(*spare_names(self._grid))

    @cached_property
    def _keyed(self) -> dict[tuple[str, ...], list[str]]:
        found = defaultdict(list)
        for name, _, key in (entry.partition("=") for entry in self._grid.names.keys):
            *buses, circuit = key.split("_")
            found[name.partition("_")[0], *sorted(buses), circuit.lower()].append(name)
        return found

    @cached_property
    def _titled(self) -> dict[str, list[str]]:
        found = defaultdict(list)
        for name, title in titles_of(self._grid).items():
            if name in self._known and re.search(r"[^\W\d_]", title):
                found[plain(title)].append(name)
        return found

    def keyed(self, kind: str, buses: list[str], circuit: str) -> list[str]:
        """By its buses, in any order, and its circuit or id. Windings may be several branches."""
        numbers = sorted(bus.lstrip("0") or "0" for bus in buses)
        return self._keyed.get((kind, *numbers, circuit.lower()), [])

    def numbered(self, text: str) -> list[str]:
        """From plain text such as `branch_8`, `gen3` or `branch_101_102_1`."""
        if (match := NUMBERED.fullmatch(text)) is None:
            return []
        kind, (*buses, circuit) = (
            SPELLINGS.get(match[1], match[1]),
            f"{match[2]}{match[3]}".split("_"),
        )
        names = self.keyed(kind, buses, circuit) if buses else [f"{kind}_{int(circuit)}"]
        return [name for name in names if name in self._known]

    def find(self, text: str) -> list[str]:
        """By number, by buses, or by its name in the grid's file. Empty if it is none."""
        if found := self.numbered(plain(text)):
            return found
        if len(found := self._titled.get(plain(text), [])) > 1:
            raise InputError(f"{some(found)} are all named {text!r}; use those names instead")
        return found
