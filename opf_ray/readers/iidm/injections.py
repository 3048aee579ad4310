"""The generators, loads, shunts and DC lines of a powsybl network, in MW and Mvar."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from opf_ray.common.errors import InputError, some
from opf_ray.readers.capability import BOXED, Range, inner_box
from opf_ray.readers.iidm.layout import BOUNDARY_SIDE, Layout
from opf_ray.readers.iidm.network import Network, Row
from opf_ray.readers.iidm.nodes import Nodes
from opf_ray.readers.iidm.xiidm_fields import LoadModel

UNLIMITED = 1e9  # powsybl writes the largest number for a limit that is not given
MOST_SECTIONS = 1000
UNKNOWN = complex(math.nan, math.nan)


@dataclass
class Unit:
    name: str
    node: int
    is_running: bool
    p: Range
    q: Range
    solved: complex = UNKNOWN
    setpoint: float = math.nan  # p.u.
    forms_grid: bool = False
    holds_setpoint: bool = False
    is_machine: bool = False  # it could form a grid, if no other did
    priority: float = math.inf  # to be the reference; the lowest is
    schedule: float = math.nan
    plant: str = ""


class Demand(NamedTuple):
    name: str  # only a load, an sgen or a store has columns
    node: int
    power: complex
    model: LoadModel = (0j, 0j)


class Shunt(NamedTuple):
    name: str
    node: int
    is_closed: bool
    siemens: complex
    sections: tuple[float, ...] = ()  # its susceptance with each number of them


def _shunt_sections(network: Network) -> dict[str, tuple[float, ...]]:
    most = {row.Index: min(int(row.max_section_count), MOST_SECTIONS) for row in network.shunts}
    even = {
        row.Index: tuple(row.b_per_section * count for count in range(most[row.Index] + 1))
        for row in network.rows("linear_shunt_compensator_sections")
    }
    uneven = network.grouped("non_linear_shunt_compensator_sections")
    return even | {name: (0.0, *(row.b for row in rows)) for name, rows in uneven.items()}


class Injections:
    def __init__(self, network: Network, layout: Layout, nodes: Nodes, *, dc_lines: bool) -> None:
        self._network, self._layout, self._nodes = network, layout, nodes
        self.units, self.demands, self.shunts = list[Unit](), list[Demand](), list[Shunt]()
        self.dc_lines: list[tuple[Unit, Unit]] = []  # the sending and the receiving end
        self._curves = network.grouped("reactive_capability_curve_points")
        self._priority = self._priorities()
        self._boxed: list[str] = []
        self.notes: list[str] = []

        for row in self._placed(network.generators):
            self._add_generator(row)
        for row in self._placed(network.compensators):
            self._add_compensator(row)
        self._add_demands()
        self._add_boundary_injections()
        sections = _shunt_sections(network)
        for row in self._placed(network.shunts):
            place = self._node(row.Index), nodes.is_connected(row.Index)
            name, siemens = layout.labels[row.Index].name, complex(row.g, row.b)
            self.shunts.append(Shunt(name, *place, siemens, sections.get(row.Index, ())))
        stations = {row.Index: row for row in self._placed(network.stations)}
        for row in network.dc_lines if dc_lines else ():
            self._add_dc_line(row, stations)
        if network.dc_lines:
            how = "carry the power that the file schedules" if dc_lines else "are left out"
            self.notes.append(f"DC lines {how}")
        self.notes += [f"{some(self._boxed)}: {BOXED}"] * bool(self._boxed)

    def _placed(self, rows: list[Row]) -> list[Row]:
        return [row for row in rows if self._nodes.at(row.Index) is not None]

    def _node(self, element: str, side: int = 1) -> int:
        node = self._nodes.at(element, side)
        assert node is not None
        return node

    def _priorities(self) -> dict[str, float]:
        slacks = {row.element_id: 1e6 for row in self._network.extension("slackTerminal")}
        ranked = self._network.extension("referencePriorities")
        return slacks | {row.Index: row.priority for row in ranked if row.priority > 0}

    def _add_generator(self, row: Row) -> None:
        name, node = self._layout.labels[row.Index].name, self._node(row.Index)
        is_running = self._nodes.is_connected(row.Index)
        target = -self._layout.drawn.get(row.Index, -complex(row.target_p, row.target_q))
        if name.startswith("ward") or row.Index in self._layout.scheduled:
            self.demands += [Demand(name, node, -target)] * is_running
            return
        p = _limit(row.min_p), _limit(row.max_p)
        if name.startswith("xward") or row.condenser:
            p = target.real, target.real
        p, q = self._capability(row, name, p)
        holds_voltage = not name.startswith("sgen")
        self.units.append(
            Unit(
                name,
                node,
                is_running,
                p,
                q,
                solved=-complex(row.p, row.q),
                setpoint=self._setpoint(row) if holds_voltage else math.nan,
                forms_grid=holds_voltage and not name.startswith("xward"),
                is_machine=not name.startswith("xward"),
                priority=self._priority.get(row.Index, math.inf),
                schedule=target.real,
                plant="" if row.energy_source == "OTHER" else row.energy_source.lower(),
            )
        )

    def _setpoint(self, row: Row) -> float:
        """It serves only where no bus has a band. That for a remote bus is taken as it is."""
        level = self._level_of_bus.get(row.regulated_bus_breaker_bus_id, row.voltage_level_id)
        setpoint = row.target_v / self._network.levels[level].nominal_v
        return setpoint if 0.5 < setpoint < 1.5 else 1.0

    @cached_property
    def _level_of_bus(self) -> dict[str, str]:
        return {bus.Index: bus.voltage_level_id for bus in self._network.buses}

    def _capability(self, row: Row, name: str, p: Range) -> tuple[Range, Range]:
        if not (curve := self._curves.get(row.Index)):
            return p, (_limit(row.min_q), _limit(row.max_q))
        points = np.array([(point.p, point.min_q, point.max_q) for point in curve])
        self._boxed += [name] * bool(np.ptp(points[:, 1:], 0).any())
        return inner_box(points, p, getattr(row, "target_p", p[0]))

    def _add_compensator(self, row: Row) -> None:
        """Its limits are those at the lowest voltage of its bus's band, or else at the nominal."""
        name, node = self._layout.labels[row.Index].name, self._node(row.Index)
        square = (self._nodes.lowest[node] or self._nodes.kilovolts[node]) ** 2
        q = (row.b_min * square, row.b_max * square) if row.regulating else (0.0, 0.0)
        holds_voltage = row.regulating and row.regulation_mode == "VOLTAGE"
        unit = Unit(name, node, self._nodes.is_connected(row.Index), (0.0, 0.0), q, plant="SVC")
        unit.solved = complex(0, -row.q)
        unit.setpoint = self._setpoint(row) if holds_voltage else math.nan
        self.units.append(unit)

    def _add_demands(self) -> None:
        network, layout, nodes = self._network, self._layout, self._nodes
        powers = {row.Index: complex(row.p0, row.q0) for row in self._placed(network.loads)}
        powers |= {
            r.Index: -complex(r.target_p, r.target_q) for r in self._placed(network.batteries)
        }
        for element in (*powers, *layout.further_loads):
            power = layout.drawn.get(element, powers.get(element, 0j))
            if not nodes.is_connected(element):
                continue
            name, node = layout.labels[element].name, self._node(element)
            if element in layout.sources:
                free, setpoint = (
                    (-math.inf, math.inf),
                    layout.sources[element] / nodes.kilovolts[node],
                )
                self.units.append(
                    Unit(name, node, True, free, free, UNKNOWN, setpoint, True, True, priority=0)
                )
            else:
                self.demands.append(
                    Demand(name, node, power, layout.load_models.get(element, (0j, 0j)))
                )
        for bus in network.buses:
            power = complex(bus.fictitious_p0, bus.fictitious_q0)
            if power and power == power and bus.Index in nodes.of_key:
                self.demands.append(Demand("", nodes.of_key[bus.Index], power))
        for ground in self._placed(network.grounds):
            if nodes.is_connected(ground.Index):  # it refuses the grid if its node is live
                self.shunts.append(
                    Shunt(f"the ground {ground.Index}", self._node(ground.Index), True, UNKNOWN)
                )

    def _add_boundary_injections(self) -> None:
        """The other side of a boundary that the file does not hold."""
        generation = {row.Index: row for row in self._network.rows("boundary_lines_generation")}
        for line in self._network.boundary_lines:
            sides = (self._nodes.is_connected(line.Index, side) for side in (1, BOUNDARY_SIDE))
            if line.paired or not all(sides):
                continue
            node, power = self._node(line.Index, BOUNDARY_SIDE), complex(line.p0, line.q0)
            if (row := generation.get(line.Index)) is not None and row.voltage_regulator_on:
                ward = self._wards.get(line.Index, "")
                self._layout.number("xward", ward := ward or f"boundary of {line.Index}", line.name)
                p, q = (row.target_p, row.target_p), (-math.inf, math.inf)
                setpoint = row.target_v / self._nodes.kilovolts[node]
                self.units.append(
                    Unit(
                        self._layout.labels[ward].name,
                        node,
                        True,
                        p,
                        q,
                        UNKNOWN,
                        setpoint,
                        holds_setpoint=True,
                    )
                )
            elif row is not None:
                power -= complex(row.target_p, row.target_q)
            if row is None or not row.voltage_regulator_on:
                power = self._layout.drawn.get(self._wards.get(line.Index, ""), power)
            self.demands.append(Demand("", node, power))

    @cached_property
    def _wards(self) -> dict[str, str]:
        return self._network.property_of("CGMES.EquivalentInjection")

    def _add_dc_line(self, line: Row, stations: dict[str, Row]) -> None:
        ends = [("from", line.converter_station1_id), ("to", line.converter_station2_id)]
        if not all(end in stations and self._nodes.is_connected(end) for _, end in ends):
            return
        name, sent = self._layout.labels[line.Index].name, line.target_p
        if abs(sent) > line.max_p * (1 + 1e-6):
            raise InputError(f"{name} ({line.Index}): its schedule is above its largest P")
        ends = ends if line.converters_mode.startswith("SIDE_1_RECTIFIER") else ends[::-1]
        rectified = sent * (1 - stations[ends[0][1]].loss_factor / 100)
        arriving = rectified - line.r * (rectified / line.nominal_v) ** 2
        received = arriving * (1 - stations[ends[1][1]].loss_factor / 100)
        first, second = (
            self._station(f"{name}_{end}", stations[station], power)
            for (end, station), power in zip(ends, (-sent, received), strict=True)
        )
        self.dc_lines.append((first, second))

    def _station(self, name: str, row: Row, power: float) -> Unit:
        if hasattr(row, "power_factor"):
            absorbed = abs(power * math.tan(math.acos(row.power_factor)))
            q = -absorbed, -absorbed
        else:
            q = self._capability(row, name, (power, power))[1]
        return Unit(name, self._node(row.Index), True, (power, power), q, -complex(row.p, row.q))


def _limit(value: float) -> float:
    return value if abs(value) < UNLIMITED else math.copysign(math.inf, value)
