"""The lines and transformers of a powsybl network, as pi sections per unit."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from opf_ray.readers.iidm.layout import Layout, solved_voltage
from opf_ray.readers.iidm.network import Network, Row
from opf_ray.readers.iidm.nodes import BASE_MVA, Nodes
from opf_ray.readers.iidm.ratings import SIDES, Rating, Ratings
from opf_ray.readers.reading import with_impedance

WINDINGS = ("hv", "mv", "lv")
NO_SIDE = 0


class Pi(NamedTuple):
    """Behind an ideal transformer at its source."""

    z: complex
    y_source: complex
    y_target: complex
    tap: float = 1.0
    shift: float = 0.0

    def reversed(self) -> "Pi":
        square = self.tap**2
        shunts = self.y_target / square, self.y_source / square
        return Pi(self.z * square, *shunts, 1 / self.tap, -self.shift)


@dataclass
class Section:
    name: str  # as in `Names.branches`
    source: int
    target: int
    pi: Pi
    is_closed: bool
    rating: Rating
    rated_power: float = math.nan  # p.u.
    positions: dict[int, Pi] = field(default_factory=dict)  # of its transformer's tap changer
    position: int | None = None


class Winding(NamedTuple):
    """In ohms, siemens and degrees, with the ratio of its kV that its taps give."""

    z: complex
    y: complex
    ratio: float
    angle: float

    def at_step(self, now: Row, step: Row) -> "Winding":
        r, x, g, b = (
            (100 + getattr(step, k)) / (100 + getattr(now, k) or math.nan) for k in "rxgb"
        )
        return Winding(
            complex(self.z.real * r, self.z.imag * x),
            complex(self.y.real * g, self.y.imag * b),
            self.ratio * step.rho / now.rho,
            self.angle + getattr(step, "alpha", 0.0) - getattr(now, "alpha", 0.0),
        )


class Sections:
    def __init__(self, network: Network, layout: Layout, nodes: Nodes) -> None:
        self._network, self._layout, self._nodes = network, layout, nodes
        self.ratings = Ratings(network, layout, nodes)
        self._changers = [
            (network.grouped(f"{kind}_tap_changers"), network.grouped(f"{kind}_tap_changer_steps"))
            for kind in ("ratio", "phase")
        ]

    def __iter__(self) -> Iterator[Section]:
        network = self._network
        for line in network.lines:
            shunts = complex(line.g1, line.b1), complex(line.g2, line.b2)
            yield from self._line(line, *shunts)
        for line in network.boundary_lines:
            # powsybl has all the charging at the inner end, also where CGMES has half at each.
            yield from self._line(line, complex(line.g, line.b), 0j)
        for transformer in network.transformers:
            yield from self._transformer(transformer)
        for transformer in network.three_winding_transformers:
            yield from self._star(transformer)

    def _ends(self, element: str, sides: int) -> tuple[list[int], bool]:
        """Its nodes, or none; and whether it is in service. An open end gets a node of its own."""
        nodes, found = self._nodes, []
        is_closed = any(nodes.is_connected(element, side + 1) for side in range(sides))
        known = [node for side in range(sides) if (node := nodes.at(element, side + 1)) is not None]
        if not known or (len(known) < sides and not is_closed):
            return [], False
        for side in range(1, sides + 1):
            node = nodes.at(element, side)
            if node is None or (is_closed and not nodes.is_connected(element, side)):
                node = nodes.add(nodes.kilovolts[known[0] if node is None else node])
            found.append(node)
        return found, is_closed

    def _name(self, element: str) -> str:
        label = self._layout.labels[element]
        title = label.title or label.id
        return f"{label.name.replace('_', ' ')} ({title})"

    def _pi(self, winding: Winding, y_target: complex, source: int, target: int) -> Pi:
        near, far = self._nodes.kilovolts[source], self._nodes.kilovolts[target]
        ohms = far**2 / BASE_MVA
        z = with_impedance(winding.z / ohms)
        tap = far / near / winding.ratio
        return Pi(z, winding.y * ohms, y_target * ohms, tap, -math.radians(winding.angle))

    def _line(self, line: Row, y_first: complex, y_second: complex) -> Iterator[Section]:
        nodes, is_closed = self._ends(line.Index, 2)
        if not nodes:
            return
        ends, shunts = list(enumerate(nodes, 1)), [y_first, y_second]
        if line.Index in self._layout.reversed:
            ends, shunts = ends[::-1], shunts[::-1]
        source, target = (node for _, node in ends)
        winding = Winding(complex(line.r, line.x), shunts[0], 1.0, 0.0)
        pi, rating = self._pi(winding, shunts[1], source, target), self.ratings.of(line.Index, ends)
        yield Section(self._name(line.Index), source, target, pi, is_closed, rating)

    def _transformer(self, row: Row) -> Iterator[Section]:
        nodes, is_closed = self._ends(row.Index, 2)
        if not nodes:
            return
        winding, (side, position, steps) = _winding(row, ""), self._changer(row.Index)
        yield Section(
            self._name(row.Index),
            nodes[0],
            nodes[1],
            self._pi(winding, 0j, *nodes),
            is_closed,
            self.ratings.of(row.Index, list(enumerate(nodes, 1))),
            row.rated_s / BASE_MVA,
            {k: self._pi(winding.at_step(steps[position], steps[k]), 0j, *nodes) for k in steps},
            position if side else None,
        )

    def _star(self, row: Row) -> Iterator[Section]:
        """As in pandapower, the first winding leads to the star point, and the others from it."""
        nodes, is_closed = self._ends(row.Index, 3)
        if not nodes:
            return
        voltage = solved_voltage(getattr(row, "v", None), getattr(row, "angle", None))
        star = self._nodes.add(row.rated_u0, voltage)
        tapped, position, steps = self._changer(row.Index)
        for side, node in enumerate(nodes, 1):
            winding = _winding(row, str(side))
            windings = {
                k: winding.at_step(steps[position], steps[k]) if side == tapped else winding
                for k in steps
            }
            pi, *pis = (self._pi(w, 0j, node, star) for w in (winding, *windings.values()))
            ends = [(side, node), (NO_SIDE, star)]
            if side > 1:
                pi, pis, ends = pi.reversed(), [other.reversed() for other in pis], ends[::-1]
            yield Section(
                f"{self._name(row.Index)}, {WINDINGS[side - 1]} winding",
                ends[0][1],
                ends[1][1],
                pi,
                is_closed,
                self.ratings.of(row.Index, ends),
                getattr(row, f"rated_s{side}") / BASE_MVA,
                dict(zip(steps, pis, strict=True)),
                position if tapped else None,
            )

    def _changer(self, element: str) -> tuple[int, int, dict[int, Row]]:
        """The side, the position and the steps of its ratio changer, or else its phase changer."""
        for changers, steps in self._changers:
            for changer in changers.get(element, [])[:1]:
                at_side = {s.Index[1]: s for s in steps[element] if s.side == changer.side}
                if changer.tap in at_side:
                    return SIDES.get(changer.side, 1), changer.tap, at_side
        return NO_SIDE, 0, {}


def _winding(row: Row, side: str) -> Winding:
    r, x, g, b = (getattr(row, f"{name}{side}_at_current_tap") for name in "rxgb")
    ratio, angle = getattr(row, f"rho{side}"), getattr(row, f"alpha{side}")
    return Winding(complex(r, x), complex(g, b), ratio, angle)
