"""Finds a grid's elements by what users call them."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Container, Mapping
from functools import cached_property, lru_cache

import numpy as np

from opf_ray.common.errors import InputError, some
from opf_ray.grid import Grid
from opf_ray.grid.areas import areas_of_buses
from opf_ray.grid.checks import bus_names
from opf_ray.grid.inputs import switchable_branches, switchable_generators
from opf_ray.grid.keys import with_marks_spelled
from opf_ray.grid.outages import every_element
from opf_ray.grid.spares import spare_names

KINDS = "branch|line|trafo3w|trafo|gen|sgen|ext_grid|load|storage|xward|dcline|shunt|impedance|bus"
SPELLINGS = {"generator": "gen", "machine": "gen", "extgrid": "ext_grid"}
NUMBERED = re.compile(rf"({KINDS}|{'|'.join(SPELLINGS)})_?(\d{{1,18}})((?:_[a-z0-9]+){{0,3}})")


@lru_cache(2**17)  # each header is asked about several times
def plain(header: str) -> str:
    text = with_marks_spelled(unicodedata.normalize("NFKC", header).lower())
    return re.sub(r"[\W_]+", "_", text).strip("_")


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
        return set(every_element(self._grid))

    @cached_property
    def _known(self) -> set[str]:
        return self.in_grid.union(*spare_names(self._grid))

    @cached_property
    def _keyed(self) -> dict[tuple[str, ...], list[str]]:
        found = defaultdict[tuple[str, ...], list[str]](list)
        for name, _, key in (entry.partition("=") for entry in self._grid.names.keys):
            *buses, circuit = key.split("_")
            found[name.partition("_")[0], *sorted(buses), circuit.lower()].append(name)
        return found

    @cached_property
    def _titled(self) -> dict[str, list[str]]:
        found = defaultdict[str, list[str]](list)
        entries = (entry.partition("=")[::2] for entry in self._grid.names.titles)
        for name, title in dict.fromkeys([*titles_of(self._grid).items(), *entries]):
            if name in self._known and has_letters(title) and name not in found[plain(title)]:
                found[plain(title)].append(name)
        # A plant and its bus often share a name, which then means the plant.
        usual = {*switchable_branches(self._grid), *switchable_generators(self._grid)}
        usual = usual.union(*spare_names(self._grid))
        return {title: [n for n in names if n in usual] or names for title, names in found.items()}

    def keyed(self, kind: str, buses: list[str], circuit: str) -> list[str]:
        """By its buses, in any order, and its circuit or id. Windings may be several branches."""
        numbers = sorted(bus.lstrip("0") or "0" for bus in buses)
        return self._keyed.get((kind, *numbers, circuit.lower()), [])

    def circuits_at(self, kind: str, bus: str) -> list[str]:
        """The ids that the file gives to the loads or the shunts at a bus."""
        return self._circuits.get((kind, bus), [])

    @cached_property
    def _circuits(self) -> dict[tuple[str, ...], list[str]]:
        found = defaultdict(list)
        for *place, circuit in self._keyed:
            found[tuple(place)].append(circuit)
        return dict(found)

    def bus_named(self, text: str) -> list[str]:
        """By its name, which PSS/E follows with its voltage."""
        if found := self._buses_titled.get(plain(text)):
            return found
        if (match := re.fullmatch(r"(.*?)\s*(\d+\.?\d*)\s*", text[:100])) is None:
            return []
        names = self._grid.names
        kilovolts = dict(zip(names.buses, names.kilovolts, strict=False))
        titled = self._buses_titled.get(plain(match[1]), [])
        return [bus for bus in titled if abs(kilovolts.get(bus, 0) - float(match[2])) < 0.06]

    @cached_property
    def _buses_titled(self) -> dict[str, list[str]]:
        found = defaultdict(list)
        for name, title in titles_of(self._grid).items():
            if name.startswith("bus"):
                found[plain(title)].append(name)
        return dict(found)

    def numbered(self, text: str) -> list[str]:
        """From plain text such as `branch_8`, `gen3` or `branch_101_102_1`."""
        if (match := NUMBERED.fullmatch(text)) is None:
            return []
        kind, (*buses, circuit) = (
            SPELLINGS.get(match[1], match[1]),
            f"{match[2]}{match[3]}".split("_"),
        )
        if buses and kind in ("load", "shunt"):  # all that lie at one bus are one element
            return []
        names = self.keyed(kind, buses, circuit) if buses else [f"{kind}_{int(circuit)}"]
        return [name for name in names if name in self._known]

    def find(self, text: str) -> list[str]:
        """By number, by buses, or by its name in the grid's file. Empty if it is none."""
        if found := self.numbered(plain(text)):
            return found
        if len(found := self._titled.get(plain(text), [])) > 1:
            raise InputError(f"{some(found)} are all named {text!r}; use those names instead")
        return found


def area_named(grid: Grid, text: str) -> str:
    """From `1`, `area_1` or `Area 1`."""
    known = {plain(area): area for area in areas_of_buses(grid) if area}
    name = re.sub(r"^(?:area_?)?(.*?)(?:(?<=\d)_0)?$", r"area_\1", plain(text))
    if name not in known:
        raise InputError(f"{text!r} is no area; this grid has {some(known.values()) or 'none'}")
    return known[name]


def generator_named(elements: Elements, text: str, known: Container[str]) -> str:
    """By its number alone too."""
    name = re.sub(r"^(\d+)(_0)?$", r"gen_\1", plain(text))
    found = [name] if name in known else elements.find(text)
    if len(found) != 1 or found[0] not in known:
        raise InputError(f"{text!r} names no generator that is dispatched")
    return found[0]


def names_for_people(grid: Grid) -> dict[str, str]:
    """As `titles_of`. A branch without a name has those of its buses, and its circuit."""
    titles, buses = titles_of(grid), bus_names(grid)
    given = {entry.partition("=")[0] for entry in grid.names.titles}
    circuits = {
        name: key.rpartition("_")[2] for name, _, key in (e.partition("=") for e in grid.names.keys)
    }
    pairs = np.sort(np.c_[grid.branches.source, grid.branches.target]).tolist()
    parallel = Counter(map(tuple, pairs))
    for k, name in enumerate(grid.branch_ids):
        if name.startswith("branch") and name not in given:
            ends = (buses[grid.branches.source[k]], buses[grid.branches.target[k]])
            if all(has_letters(titles.get(bus, "")) for bus in ends):
                titles[name] = " to ".join(titles[bus] for bus in ends)
            if parallel[tuple(pairs[k])] > 1 and name in circuits and name in titles:
                titles[name] += f", circuit {circuits[name]}"
    return titles


def has_letters(title: str) -> bool:
    return re.search(r"[^\W\d_]", title) is not None


def with_names(text: str, names: Mapping[str, str]) -> str:
    """Each element in the text is followed by its name, unless that is only its buses' numbers."""

    def named(match: re.Match[str]) -> str:
        name = names.get(match[0], "")
        says_more = has_letters(name) and not re.match(r"bus \d+ to", name)
        return f"{match[0]} [{name[:60]}]" if says_more else match[0]

    return re.sub(rf"\b(?:{KINDS})_\d+\b", named, text)
