"""One compiled `Grid`, and a reader for each format."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from opf_ray.common.errors import InputError
from opf_ray.common.text import existing_file, read_text
from opf_ray.grid.builtin import IEEE_CASES, ieee_case, pglib_path
from opf_ray.grid.checks import MAX_FILE_BYTES
from opf_ray.grid.matlab import parse_case
from opf_ray.grid.matpower import compile_case, read_mat
from opf_ray.grid.model import FlowLimit, Grid
from opf_ray.grid.reading import USUAL, Reading

__all__ = ["Grid", "names_a_grid", "read_grid"]

SUFFIXES = (".m", ".mat", ".raw", ".json")
PGLIB = "pglib_opf_"


def names_a_grid(name: str) -> bool:
    """And not a run."""
    path = Path(name).expanduser()
    if path.is_dir() or "://" in name:
        return False
    return name in IEEE_CASES or name.startswith(PGLIB) or path.suffix.lower() in SUFFIXES


def read_grid(source: Any, flow_limit: FlowLimit | None = None, reading: Reading = USUAL) -> Grid:
    if flow_limit not in (None, "current", "power"):
        raise InputError(f"flow_limit must be 'current' or 'power', not {flow_limit!r}")
    if isinstance(source, Grid):
        return replace(source, flow_limit=flow_limit) if flow_limit else source
    if isinstance(source, str | os.PathLike):
        return _read_named(os.fspath(source), flow_limit, reading)
    if type(source).__name__ != "pandapowerNet":
        raise InputError(
            f"a grid is a name, a path or a pandapowerNet, not {type(source).__name__}"
        )
    from opf_ray.grid.pandapower_net import compile_net

    return compile_net(source, source.name or "pandapower net", flow_limit or "current", reading)


def _read_named(name: str, flow_limit: FlowLimit | None, reading: Reading) -> Grid:
    if name in IEEE_CASES:
        return compile_case(ieee_case(name), name, flow_limit or "current", reading)
    path = Path(name).expanduser()
    if path.suffix.lower() not in SUFFIXES:
        if not name.startswith(PGLIB):
            raise InputError(
                f"unknown grid {name!r}: give {', '.join(IEEE_CASES)}, a PGLib name, "
                f"or a file ending in {', '.join(SUFFIXES)}"
            )
        path = pglib_path(name)
    existing_file(path, MAX_FILE_BYTES)
    try:
        return _read_file(path, flow_limit, reading)
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None


def _read_file(path: Path, flow_limit: FlowLimit | None, reading: Reading) -> Grid:
    suffix = path.suffix.lower()
    text = "" if suffix == ".mat" else read_text(path)
    is_opfdata = suffix == ".json" and '"generator_link"' in text and "pandapowerNet" not in text
    if suffix == ".raw" or is_opfdata:
        from opf_ray.grid.exchange import read_exchange

        kind = "opfdata-json" if is_opfdata else "psse"
        return read_exchange(path, kind, flow_limit or "power", reading)
    if suffix == ".json":
        from opf_ray.grid.pandapower_json import parse_net
        from opf_ray.grid.pandapower_net import compile_net

        net = parse_net(text)
        return compile_net(net, net.name or path.stem, flow_limit or "current", reading)
    case = read_mat(path) if suffix == ".mat" else parse_case(text)
    # PGLib's published optima leave the power factor of a dispatchable load free.
    if PGLIB in path.stem or re.search(rf"^\s*function\b.*{PGLIB}", text, re.MULTILINE):
        reading = replace(reading, ties_loads=reading.as_format_1)
    return compile_case(case, path.stem, flow_limit or "power", reading)
