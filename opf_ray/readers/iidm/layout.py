"""Where the elements of a powsybl network lie, and what its file calls them."""

import cmath
import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from opf_ray.readers.iidm.network import Network
from opf_ray.readers.iidm.xiidm_fields import LoadModel

BOUNDARY_SIDE = 2


class Place(NamedTuple):
    node: str
    is_connected: bool


class Label(NamedTuple):
    name: str  # ours, such as "line_3"
    title: str
    id: str


@dataclass
class Layout:
    buses: dict[str, Label] = field(default_factory=dict)  # by node
    joined: list[tuple[str, str]] = field(default_factory=list)  # nodes, by a closed switch
    places: dict[tuple[str, int], Place] = field(default_factory=dict)  # by element and side
    labels: dict[str, Label] = field(default_factory=dict)  # by element
    reversed: set[str] = field(default_factory=set)  # lines that the file runs from side 2 to 1
    voltages: dict[str, complex] = field(default_factory=dict)  # solved, in kV, by node
    kilovolts: dict[str, float] = field(default_factory=dict)  # of boundary nodes
    load_models: dict[str, LoadModel] = field(default_factory=dict)
    scheduled: set[str] = field(default_factory=set)  # generators whose P and Q are inputs
    sources: dict[str, float] = field(default_factory=dict)  # ideal ones, with their kV
    drawn: dict[str, complex] = field(default_factory=dict)  # MVA, in place of powsybl's figure
    further_loads: list[str] = field(default_factory=list)  # of those; powsybl has none such
    takes_every_limit_set: bool = False  # where none is selected
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._counts = Counter[str]()

    def number(self, table: str, element: str, title: str) -> None:
        """Gives it the next name of that table, unless it has one."""
        if element not in self.labels:
            self.labels[element] = Label(f"{table}_{self._counts[table]}", title, element)
            self._counts[table] += 1

    def number_the_rest(self, network: Network) -> None:
        for table, rows in (
            *(("line", network.lines), ("line", network.boundary_lines)),
            *(("trafo", network.transformers), ("trafo3w", network.three_winding_transformers)),
            *(("gen", network.generators), ("gen", network.compensators)),
            *(("load", network.loads), ("shunt", network.shunts)),
            *(("storage", network.batteries), ("dcline", network.dc_lines)),
        ):
            for row in rows:
                self.number(table, row.Index, row.name)


def solved_voltage(kilovolts: Any, degrees: Any) -> complex:
    """NaN if there is none."""
    try:
        return cmath.rect(float(kilovolts), math.radians(float(degrees)))
    except (TypeError, ValueError):
        return complex(math.nan)


def layout_of(network: Network) -> Layout:
    """Of an XIIDM file. Each table counts from 0, in pypowsybl's order."""
    layout = Layout()
    for k, bus in enumerate(network.buses):
        layout.buses[bus.Index] = Label(f"bus_{k}", bus.name, bus.Index)
        layout.voltages[bus.Index] = solved_voltage(bus.v_mag, bus.v_angle)
    for switch in network.switches:
        if not switch.open and switch.bus_breaker_bus1_id and switch.bus_breaker_bus2_id:
            layout.joined.append((switch.bus_breaker_bus1_id, switch.bus_breaker_bus2_id))
    for row, side, mark in network.terminals():
        node = getattr(row, f"bus_breaker_bus{mark}_id")
        is_connected = bool(node and getattr(row, f"connected{mark}"))
        layout.places[row.Index, side] = Place(node, is_connected)
    for line in network.boundary_lines:
        node = f"boundary of {line.tie_line_id if line.paired else line.Index}"
        layout.places[line.Index, BOUNDARY_SIDE] = Place(node, True)
        if node not in layout.buses:
            layout.buses[node] = Label(f"bus_{len(layout.buses)}", line.pairing_key, "")
    layout.number_the_rest(network)
    return layout
