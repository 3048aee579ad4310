"""Reads the table of `--storage`, which has a row for each store."""

import re
from collections import Counter
from typing import Any

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.common.errors import InputError, likely, some, warn
from opf_ray.common.folder import Folder
from opf_ray.grid import Grid
from opf_ray.grid.stores import refuse_faulty_stores, with_stores
from opf_ray.tables.elements import titles_of
from opf_ray.tables.reading.blocks import Block
from opf_ray.tables.reading.cells import NumberReader
from opf_ray.tables.reading.headers import NO_HEADER, PlainVocabulary, plain
from opf_ray.tables.reading.reader import is_file, read_blocks
from opf_ray.tables.reading.scenarios import as_block
from opf_ray.tables.reading.tidying import tidy_list

NEEDED = ("bus", "power_mw", "energy_mwh")
OPTIONAL = ("initial_mwh", "charge_efficiency", "discharge_efficiency")
LAYOUT = f"a table of stores has the columns {', '.join(NEEDED)}, and perhaps {', '.join(OPTIONAL)}"
# A column with such a name is meant to be used, so leaving it out would change the answer.
MEANT = re.compile(r"eff|init|soc|charg|[kmg]wh?$|energy|power|loss|in_service|^eta")


def with_storage(grid: Grid, table: Any) -> Grid:
    """From a file or a table in memory. The stores count from 1, or on from the grid's own."""
    vocabulary = PlainVocabulary(grid, lambda name: name in (*NEEDED, *OPTIONAL))
    try:
        blocks = read_blocks(table, vocabulary) if is_file(table) else [as_block(table)]
        before = grid.n_gen
        for block in tidy_list(blocks, vocabulary):
            grid = _with_block(grid, block)
        if grid.n_gen == before:
            raise InputError("the table has no rows")
    except InputError as error:
        where = Folder(table) if is_file(table) else "storage"
        raise InputError(f"{where}: {str(error).replace(NO_HEADER, LAYOUT)}") from None
    return grid


def _with_block(grid: Grid, block: Block) -> Grid:
    place, rows = _places(block.table.column_names), [f"row {n}" for n in block.row_numbers]
    numbers, base = NumberReader(), grid.base_mva

    def column(name: str, default: Floats | None = None) -> Floats:
        if default is None:
            return numbers.read(block, [place[name]])[0]
        if name in place:
            cells = block.table.column(place[name]).to_pylist()
            given = np.flatnonzero([str(cell).strip() not in ("", "None", "nan") for cell in cells])
            if len(given):
                default[given] = numbers.read(block.take(given), [place[name]])[0]
        return default

    power, energy = column("power_mw") / base, column("energy_mwh")
    if (power < 0).any():
        raise InputError(f"{rows[np.argmax(power < 0)]}: power_mw cannot be negative")
    cells, buses = block.table.column(place["bus"]).to_pylist(), _buses(grid)
    keys = [re.sub(r"^(?:bus_?)?0*(\d+)(_0+)?$", r"bus_\1", plain(str(cell))) for cell in cells]
    for row, cell, key in zip(rows, cells, keys, strict=True):
        if key not in buses or str(cell).strip().startswith("-"):
            raise InputError(f"{row}: the grid has no bus {cell!r} in service")
    first = 1 + max(_store_numbers(grid), default=0)
    wider = with_stores(
        grid,
        [f"storage_{first + k}" for k in range(len(rows))],
        np.array([buses[key] for key in keys], np.intp),
        np.r_[-power, 0 * power],
        np.r_[power, 0 * power],
        most_energy=energy / base,
        initial_energy=column("initial_mwh", energy / 2) / base,
        **{name: column(name, np.ones(len(rows))) for name in OPTIONAL[1:]},
    )
    refuse_faulty_stores(rows, wider.controls, np.arange(grid.n_gen, wider.n_gen))
    return wider


def _places(given: list[str]) -> dict[str, int]:
    header, known = [plain(name) for name in given], (*NEEDED, *OPTIONAL)
    for name, own in zip(given, header, strict=True):
        if own in known and (header.count(own) > 1 or "%" in name):
            raise InputError(
                f"column {name} {'cannot be in percent' if '%' in name else 'is there twice'}"
            )
        if own not in known and MEANT.search(own):
            raise InputError(f"column {name} is not known{likely(own, known)}; {LAYOUT}")
    if missing := [name for name in NEEDED if name not in header]:
        raise InputError(f"column {some(missing)} is missing; {LAYOUT}")
    labels = (*known, "name", "id", "index")
    if unused := [name for name, own in zip(given, header, strict=True) if own not in labels]:
        warn("NOT USED: column %s of the stores; %s", some(unused), LAYOUT)
    return {name: header.index(name) for name in known if name in header}


def _buses(grid: Grid) -> dict[str, int]:
    """By number, and by a name that only one has."""
    places = zip(grid.names.buses, grid.names.bus_index.tolist(), strict=True)
    numbered = {name: place for name, place in places if name.startswith("bus")}
    titled = [(plain(title), name) for name, title in titles_of(grid).items() if name in numbered]
    counts = Counter(title for title, _ in titled)
    return {title: numbered[name] for title, name in titled if counts[title] == 1} | numbered


def _store_numbers(grid: Grid) -> list[int]:
    spares = grid.spares.generator_names if grid.spares else ()
    names = (*grid.names.generators, *grid.names.loads, *grid.spare_loads.names, *spares)
    return [int(match[1]) for name in names if (match := re.fullmatch(r"storage_(\d+)", name))]
