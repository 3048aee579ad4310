"""What is to be added, and where."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from opf_ray.common.errors import InputError, some
from opf_ray.grid import Grid
from opf_ray.tables.elements import Elements, area_named, plain

LOAD, GENERATION, TRANSFER = "load_at", "generation_at", "transfer"
Site = tuple[str, ...]  # a bus, or two areas


@dataclass(frozen=True)
class Question:
    kind: str
    sites: tuple[Site, ...]
    q_per_p: float
    share: float  # of the hours, in which it must fit

    @property
    def what(self) -> str:
        return self.kind.removesuffix("_at")

    def only(self, site: int) -> "Question":
        return replace(self, sites=(self.sites[site],))


def question_of(grid: Grid, given: dict[str, Any]) -> Question:
    kinds = [kind for kind in (LOAD, GENERATION, TRANSFER) if given[kind] is not None]
    if len(kinds) != 1:
        raise InputError("give one of --load-at, --generation-at and --transfer")
    for name in ("power_factor", "share"):
        value = given[name]
        if isinstance(value, bool) or not (isinstance(value, Real) and 0 < float(value) <= 1):
            raise InputError(f"--{name.replace('_', '-')} lies above 0 and up to 1, not {value!r}")
    (kind,), factor = kinds, given["power_factor"]
    if kind == TRANSFER and factor != 1:
        raise InputError("a transfer has no --power-factor")
    words = _words(given[kind])
    sites = (_areas(grid, words),) if kind == TRANSFER else _buses(grid, words)
    return Question(kind, sites, math.tan(math.acos(factor)), float(given["share"]))


def _words(given: Any) -> list[str]:
    if isinstance(given, str):
        return [word.strip() for word in given.split(",") if word.strip()]
    return [str(word) for word in (given if isinstance(given, Iterable) else [given])]


def _areas(grid: Grid, words: list[str]) -> Site:
    areas = tuple(area_named(grid, word) for word in words)
    if len(areas) != 2 or areas[0] == areas[1]:
        raise InputError("--transfer takes two areas: from which, and to which")
    return areas


def _buses(grid: Grid, words: list[str]) -> tuple[Site, ...]:
    """By number or by name, or all."""
    known = [name for name in grid.names.buses if name.startswith("bus")]
    if words == ["all"]:
        return tuple((name,) for name in known)
    elements, buses = Elements(grid), []
    for word in words:
        number = re.fullmatch(r"(?:bus_?)?(\d{1,18})(?:_0)?", plain(word))
        found = [f"bus_{int(number[1])}"] if number else elements.bus_named(word)
        if len(found) > 1:
            raise InputError(f"{some(found)} are all named {word!r}; use those names instead")
        if not found or found[0] not in known:
            raise InputError(f"{word!r} names no bus in service in {grid.names.grid}")
        buses += found
    if not buses:
        raise InputError("name at least one bus")
    return tuple((bus,) for bus in dict.fromkeys(buses))
