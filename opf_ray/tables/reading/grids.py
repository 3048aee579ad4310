"""The public `load_grid`: a grid's source, and a table of costs for it."""

import itertools
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from opf_ray.common.errors import InputError, log, some, warn
from opf_ray.common.folder import Folder
from opf_ray.common.text import decoded
from opf_ray.grid import Grid
from opf_ray.grid.costs import CostBuilder, summed
from opf_ray.grid.model import Costs, FlowLimit, UnitFigures
from opf_ray.grid.spares import without_costs
from opf_ray.readers import read_grid
from opf_ray.readers.reading import Reading
from opf_ray.tables.elements import Elements
from opf_ray.tables.reading.cells import NumberReader
from opf_ray.tables.reading.headers import NO_HEADER, PlainVocabulary, plain
from opf_ray.tables.reading.reader import is_file, read_blocks
from opf_ray.tables.reading.rop_file import read_rop
from opf_ray.tables.reading.scenarios import as_block
from opf_ray.tables.reading.tidying import tidy_list

TERM = re.compile(r"c_?([0-9])(?:_(.*))?")  # and its unit
PER = {"kw": 1e3, "mw": 1.0, "gw": 1e-3}  # of them in a MW
ELEMENT = ("generator", "gen")
CO2 = "co2_t_per_mwh"
LAYOUT = "a table of costs has the columns generator, c1, and perhaps c0, c2 and co2_t_per_mwh"


def load_grid(
    source: Any,
    *,
    flow_limit: FlowLimit | None = None,
    dc_lines: bool = True,
    costs: Any = None,
    boundary: str | os.PathLike[str] | None = None,
) -> Grid:
    """Read a built-in or PGLib name, a grid file, a pandapower net, or a MATPOWER case as a dict.

    `flow_limit` says what branch ratings limit. The default is the source's own meaning: current
    for pandapower nets and built-in cases, apparent power for MATPOWER. Without `dc_lines`, DC
    lines are left out. `costs`, a file or a DataFrame, replaces the costs of the generators in it.
    `boundary` is the archive with a CGMES model's boundary set.
    """
    reading = Reading(
        dc_lines, needs_costs=costs is None, boundary=os.fspath(boundary) if boundary else None
    )
    grid = read_grid(source, flow_limit, reading)
    for note in () if isinstance(source, Grid) else grid.names.notes:
        log.warning("%s: %s", grid.names.grid, note)
    if grid.file_balance.is_poor and not isinstance(source, Grid):
        warn(
            "%s: at the voltages in the file, %s is %.4g MVA out of balance. "
            "Either they are no solved state, or the file is misread",
            *(grid.names.grid, grid.file_balance.bus, grid.file_balance.mva),
        )
    if costs is None:
        return grid
    try:
        curves, emissions = _read_costs(grid, costs)
        grid = _with_costs(grid, curves)
        return replace(grid, emissions=UnitFigures.of(emissions)) if emissions else grid
    except InputError as error:
        where = Folder(costs) if is_file(costs) else "costs"
        raise InputError(f"{where}: {str(error).replace(NO_HEADER, LAYOUT)}") from None


def _in_mw(header: str) -> float:
    """The factor of a coefficient's unit, such as $/MWh or EUR/kW²h."""
    power, unit = TERM.fullmatch(plain(header)).groups("")  # type: ignore[union-attr]
    sizes = {*re.findall(r"[kmg]w", unit)}
    if len(sizes) > 1 or re.search(r"(^|_)(pu|p_u|ct|cents?|k|m?mbtu|[km]?var.*)(_|$)", unit):
        raise InputError(f"column {header}: its unit is not understood; give it for MW and hours")
    if unit and int(power) and not sizes:
        log.warning("column %s of the costs: read as for MW", header)
    return PER[sizes.pop() if sizes else "mw"] ** int(power)


def _read_costs(grid: Grid, source: Any) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """Each generator's coefficients, constant first, or its points; and its CO2."""
    if is_file(source) and Folder.of_file(source)[1].lower().endswith(".rop"):
        folder, name = Folder.of_file(source)
        return read_rop(grid, decoded(folder.read(name))), {}
    known = {*grid.names.generators, *(grid.spares.generator_names if grid.spares else ())}
    numbers, named, costs = NumberReader(), Elements(grid), {}
    emissions: dict[str, float] = {}
    vocabulary = PlainVocabulary(grid, lambda name: name in (*ELEMENT, CO2) or TERM.fullmatch(name))
    read = read_blocks(source, vocabulary) if is_file(source) else [as_block(source)]
    blocks = tidy_list(read, vocabulary)
    for block in itertools.chain([first := next(blocks, None)], blocks):
        if block is None or not len(block.table):
            raise InputError("the table has no rows")
        header = [plain(name) for name in block.table.column_names]
        terms = {
            k: int(match[1]) for k, name in enumerate(header) if (match := TERM.fullmatch(name))
        }
        elements = [k for k, name in enumerate(header) if name in ELEMENT]
        elements = elements or [k for k, name in enumerate(header) if name == "index"]
        if len(elements) != 1 or 1 not in terms.values() or len(set(terms.values())) < len(terms):
            raise InputError(LAYOUT)
        of_co2 = [k for k, name in enumerate(header) if name.startswith(("co2", "co_2"))]
        if [header[k] for k in of_co2] not in ([], [CO2]):
            raise InputError(f"CO2 has one column, {CO2}, in tonnes for each MWh")
        used = (*terms, *elements, *of_co2)
        unused = [name for k, name in enumerate(block.table.column_names) if k not in used]
        rates = np.nan_to_num(numbers.read(block, of_co2, allows_blanks=True)).sum(0)
        if unused and block is first:
            warn("NOT USED: column %s of the costs; %s", some(unused), LAYOUT)
        values = np.zeros((len(block.table), max(terms.values()) + 1))
        values[:, list(terms.values())] = numbers.read(block, list(terms)).T * [
            _in_mw(block.table.column_names[k]) for k in terms
        ]
        for row, cell, curve, rate in zip(
            block.row_numbers, block.table[elements[0]].to_pylist(), values, rates, strict=True
        ):
            name = re.sub(
                r"^(\d+)(_0)?$", r"gen_\1", re.sub(r"(?<=[a-z])(?=\d+$)", "_", plain(str(cell)))
            )
            if name not in known and len(found := named.find(str(cell))) == 1:
                name = found[0]
            if name not in known or name in costs:
                fault = "is in the table twice" if name in costs else "names no generator"
                raise InputError(f"row {row}: {cell!r} {fault}")
            costs[name] = curve
            emissions |= {name: float(rate)} if of_co2 else {}
    return costs, emissions


def _with_costs(grid: Grid, given: dict[str, np.ndarray]) -> Grid:
    has_none = not grid.costs.polynomial.any() and not len(grid.costs.line_owner)
    is_free = (grid.generators.lower < grid.generators.upper)[: grid.n_gen]
    left = [
        name
        for name, free in zip(grid.names.generators, is_free, strict=True)
        if free and name not in given
    ]
    left = [
        name
        for name in left
        if not name.startswith("dcline") and not (name.startswith("storage") and has_none)
    ]
    if left and has_none:
        raise InputError(f"{some(left)}: no cost, here or in the grid")
    if left:
        log.warning("%s: not in the table of costs, so at the grid's own", some(left))

    def replaced(costs: Costs, names: Sequence[str], sign: np.ndarray) -> Costs:
        builder = CostBuilder(len(names), grid.base_mva)
        entries = np.array([k for k, name in enumerate(names) if name in given], np.intp)
        for k in entries.tolist():
            if (curve := given[names[k]]).ndim == 1:
                builder.add_polynomial(k, curve * sign[k] ** np.arange(len(curve)), names[k])
            else:
                power, cost = (curve * [sign[k], 1])[:: int(sign[k])].T
                builder.add_piecewise(k, power, cost, names[k])
        return summed(without_costs(costs, entries), builder.build())

    spares = grid.spares
    if spares is not None:
        has_cost = np.array(
            [name in given or not has_none for name in spares.generator_names], bool
        )
        has_cost |= (spares.generators.lower == spares.generators.upper)[: len(has_cost)]
        spares = replace(
            spares,
            costs=replaced(spares.costs, spares.generator_names, spares.generator_sign),
            controls=replace(spares.controls, has_cost=has_cost),
        )
    costs = replaced(grid.costs, grid.names.generators, grid.names.generator_sign)
    return replace(grid, costs=costs, spares=spares)
