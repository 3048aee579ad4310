"""The operational limits of a powsybl network's branches, per unit."""

import math
from collections import defaultdict
from typing import NamedTuple

from opf_ray.common.errors import some
from opf_ray.readers.iidm.layout import Layout
from opf_ray.readers.iidm.network import Network, Row
from opf_ray.readers.iidm.nodes import BASE_MVA, Nodes
from opf_ray.readers.reading import POWER_AS_CURRENT

SIDES = {"NONE": 1, "ONE": 1, "TWO": 2, "THREE": 3}
CURRENT, ACTIVE_POWER = "CURRENT", "ACTIVE_POWER"
UNLIMITED = 1e9  # A or MVA, for which powsybl writes the largest number
NOTES = {
    "sets": "several sets of limits, of which the tightest holds",
    "active": "a limit on P is held as one on apparent power",
    "mixed": POWER_AS_CURRENT,
}


class Rating(NamedTuple):
    """Of each end of a branch."""

    normal: tuple[float, ...]
    emergency: tuple[float, ...]
    is_current: bool


class Ratings:
    def __init__(self, network: Network, layout: Layout, nodes: Nodes) -> None:
        self._layout, self._nodes = layout, nodes
        self._limits = network.grouped("operational_limits", show_inactive_sets=True)
        self._remarks = defaultdict[str, dict[str, None]](dict)

    @property
    def notes(self) -> list[str]:
        return [f"{some(names)}: {NOTES[kind]}" for kind, names in self._remarks.items()]

    def of(self, element: str, ends: list[tuple[int, int]]) -> Rating:
        """`ends` has the side and the node of each. A side that the element lacks has no limit."""
        limits = [self._of_side(element, side) for side, _ in ends]
        is_current = any(CURRENT in by_type for by_type in limits)
        normal, emergency = [], []
        for by_type, (_, node) in zip(limits, ends, strict=True):
            pairs = [(math.inf, math.inf)]
            for kind, values in by_type.items():
                size = self._size(element, kind, node, is_current)
                pairs.append((values[0] * size, values[1] * size))
            normal.append(min(pair[0] for pair in pairs))
            emergency.append(min(pair[1] for pair in pairs))
        return Rating(tuple(normal), tuple(emergency), is_current)

    def _size(self, element: str, kind: str, node: int, is_current: bool) -> float:
        """Of one of its units."""
        kilovolts, highest = self._nodes.kilovolts[node], self._nodes.highest[node]
        if kind == CURRENT:
            return math.sqrt(3) * kilovolts / 1e3 / BASE_MVA
        if kind == ACTIVE_POWER:
            self._remark("active", element)
        if is_current:
            self._remark("mixed", element)
        return (kilovolts / highest if is_current and highest < math.inf else 1.0) / BASE_MVA

    def _of_side(self, element: str, side: int) -> dict[str, tuple[float, float]]:
        """For each type: the permanent limit, and the temporary one that may last longest."""
        rows = [row for row in self._limits.get(element, ()) if SIDES[row.Index[1]] == side]
        if not self._layout.takes_every_limit_set:
            rows = [row for row in rows if row.selected]
        sets = defaultdict[tuple[str, str], list[Row]](list)
        for row in rows:
            if 0 < row.value < UNLIMITED:
                sets[row.Index[2], row.Index[4]].append(row)
        found: dict[str, tuple[float, float]] = {}
        for (kind, _), limits in sets.items():
            permanent = min((row.value for row in limits if row.Index[3] < 0), default=math.inf)
            temporary = (row.value for row in limits if row.Index[3] >= 0 and not row.fictitious)
            pair = permanent, min(temporary, default=permanent)
            if found.setdefault(kind, pair) != pair:
                self._remark("sets", element)
                found[kind] = min(found[kind][0], pair[0]), min(found[kind][1], pair[1])
        return found

    def _remark(self, kind: str, element: str) -> None:
        self._remarks[kind][self._layout.labels[element].name] = None
