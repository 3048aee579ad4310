"""A network that pypowsybl has loaded, as rows in its own units."""

import io
import logging
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

from opf_ray.common.errors import InputError, import_extra

Row = Any  # a named tuple, whose `Index` is its id


def load_network(files: Mapping[str, bytes], parameters: Mapping[str, str]) -> "Network":
    """Only these files reach powsybl, under names of our own."""
    disabled = logging.root.manager.disable
    logging.disable(logging.WARNING)  # its import warns of extras that we do not use
    try:
        powsybl = import_extra("pypowsybl", "raw")
    finally:
        logging.disable(disabled)
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as zip:
        for name, content in files.items():
            zip.writestr(name, content)
    try:
        packed.seek(0)
        return Network(powsybl.network.load_from_binary_buffers([packed], dict(parameters)))
    except powsybl.PyPowsyblError as error:
        raise InputError(f"pypowsybl cannot read it: {str(error)[:300]}") from None


class Network:
    def __init__(self, loaded: Any) -> None:
        self.loaded = loaded
        self.levels = {row.Index: row for row in self.rows("voltage_levels")}
        self.buses, self.switches = self.rows("bus_breaker_view_buses"), self.rows("switches")
        self.lines, self.boundary_lines = self.rows("lines"), self.rows("boundary_lines")
        self.transformers = self.rows("2_windings_transformers")
        self.three_winding_transformers = self.rows("3_windings_transformers")
        self.generators, self.batteries = self.rows("generators"), self.rows("batteries")
        self.loads, self.shunts = self.rows("loads"), self.rows("shunt_compensators")
        self.compensators = self.rows("static_var_compensators")
        self.dc_lines, self.grounds = self.rows("hvdc_lines"), self.rows("grounds")
        self.stations = [*self.rows("vsc_converter_stations"), *self.rows("lcc_converter_stations")]

    def as_solved(self) -> "Network | None":
        """Moves its taps and sections to where its solved state has them, if that is elsewhere."""
        changers = (*self.rows("ratio_tap_changers"), *self.rows("phase_tap_changers"))
        positions = [(row.tap, row.solved_tap_position) for row in changers]
        positions += [(row.section_count, row.solved_section_count) for row in self.shunts]
        if not any(abs(given - solved) > 0 for given, solved in positions):
            return None
        self.loaded.apply_solved_tap_position_and_section_count_values()
        return Network(self.loaded)

    def rows(self, table: str, **options: Any) -> list[Row]:
        return list(
            getattr(self.loaded, f"get_{table}")(all_attributes=True, **options).itertuples()
        )

    def grouped(self, table: str, **options: Any) -> dict[str, list[Row]]:
        """The rows of each element."""
        found = defaultdict(list)
        for row in self.rows(table, **options):
            found[row.Index if isinstance(row.Index, str) else row.Index[0]].append(row)
        return dict(found)

    def extension(self, name: str) -> list[Row]:
        return list(self.loaded.get_extensions(name).itertuples())

    def terminals(self) -> Iterator[tuple[Row, int, str]]:
        """Each with its side, and how the names of its columns mark that."""
        injections = (self.generators, self.batteries, self.loads, self.shunts, self.compensators)
        for rows in (*injections, self.stations, self.grounds, self.boundary_lines):
            yield from ((row, 1, "") for row in rows)
        branches = (self.lines, 2), (self.transformers, 2), (self.three_winding_transformers, 3)
        for rows, sides in branches:
            yield from ((row, side, str(side)) for row in rows for side in range(1, sides + 1))

    @cached_property
    def transformer_ids(self) -> set[str]:
        return {row.Index for row in (*self.transformers, *self.three_winding_transformers)}

    @cached_property
    def aliases(self) -> dict[tuple[str, str], str]:
        """By element and kind."""
        return {(row.Index, row.alias_type): row.alias for row in self.rows("aliases")}

    def property_of(self, name: str) -> dict[str, str]:
        """For each element that has it."""
        return {element: value for element, key, value in self._properties if key == name}

    @cached_property
    def _properties(self) -> list[tuple[str, str, str]]:
        rows = self.loaded.get_elements_properties().itertuples()
        return [(row.Index, row.key, row.value) for row in rows]
