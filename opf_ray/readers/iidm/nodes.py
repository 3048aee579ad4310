"""The electrical nodes of a layout: its buses, but one for all that closed switches join."""

import math

import numpy as np

from opf_ray.common.errors import InputError
from opf_ray.grid.checks import check_size
from opf_ray.grid.model import islands
from opf_ray.readers.iidm.layout import BOUNDARY_SIDE, Layout, solved_voltage
from opf_ray.readers.iidm.network import Network

BASE_MVA = 100.0


class Nodes:
    """Voltages are in kV. Those that `add` makes follow the layout's."""

    def __init__(self, layout: Layout, network: Network) -> None:
        self._layout = layout
        keys = [*layout.buses, *(place.node for place in layout.places.values() if place.node)]
        keys += [key for pair in layout.joined for key in pair]
        position = {key: k for k, key in enumerate(dict.fromkeys(keys))}
        pairs = np.array([[position[key] for key in pair] for pair in layout.joined], np.intp)
        group = (
            islands(len(position), *pairs.reshape(-1, 2).T) if position else np.zeros(0, np.intp)
        )
        self.of_key = dict(zip(position, group.tolist(), strict=True))
        count = int(group.max(initial=-1)) + 1
        check_size(count)
        self.kilovolts, self.solved = [math.nan] * count, [complex(math.nan)] * count
        self.lowest, self.highest = [0.0] * count, [math.inf] * count
        for key, voltage in layout.voltages.items():
            if key in self.of_key and abs(voltage) > 0:
                self.solved[self.of_key[key]] = voltage
        self._take_levels(network)

    def _take_levels(self, network: Network) -> None:
        for row, side, mark in network.terminals():
            if (node := self.at(row.Index, side)) is not None:
                level = network.levels[getattr(row, f"voltage_level{mark}_id")]
                if math.isnan(self.kilovolts[node]):
                    self.kilovolts[node] = level.nominal_v
                self.lowest[node] = np.fmax(self.lowest[node], level.low_voltage_limit)
                self.highest[node] = np.fmin(self.highest[node], level.high_voltage_limit)
        for line in network.boundary_lines:
            key = self._layout.places[line.Index, BOUNDARY_SIDE].node
            node, level = self.of_key[key], network.levels[line.voltage_level_id]
            if math.isnan(self.kilovolts[node]):
                self.kilovolts[node] = self._layout.kilovolts.get(key, level.nominal_v)
            if not abs(self.solved[node]) > 0:
                self.solved[node] = solved_voltage(line.boundary_v_mag, line.boundary_v_angle)
        if any(kilovolts <= 0 for kilovolts in self.kilovolts):
            raise InputError("a nominal voltage is not above 0")

    def __len__(self) -> int:
        return len(self.kilovolts)

    def at(self, element: str, side: int = 1) -> int | None:
        """Where it lies, or would if it were connected."""
        return self.of_key.get(self._layout.places[element, side].node)

    def is_connected(self, element: str, side: int = 1) -> bool:
        return self._layout.places[element, side].is_connected

    def add(self, kilovolts: float, solved: complex = complex(math.nan)) -> int:
        """One without a name and without limits."""
        self.kilovolts.append(kilovolts)
        self.solved.append(solved)
        self.lowest.append(0.0)
        self.highest.append(math.inf)
        return len(self) - 1
