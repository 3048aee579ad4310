"""One compiled `Grid`, and a reader for each format."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from opf_ray.common.errors import InputError, log
from opf_ray.common.text import existing_file, read_text
from opf_ray.grid.builtin import IEEE_CASES, ieee_case, pglib_path
from opf_ray.grid.checks import MAX_FILE_BYTES
from opf_ray.grid.matlab import parse_case
from opf_ray.grid.matpower import compile_case, read_mat
from opf_ray.grid.model import FlowLimit, Grid

__all__ = ["Grid", "load_grid"]

SUFFIXES = (".m", ".mat", ".json")
PGLIB = "pglib_opf_"


def load_grid(source: Any, *, flow_limit: FlowLimit | None = None) -> Grid:
    """Compile a built-in or PGLib name, a `.m`, `.mat` or `.json` file, or a pandapower net.

    `flow_limit` says what branch ratings limit. The default is the source's own meaning:
    current for pandapower nets and built-in cases, apparent power for MATPOWER and PGLib.
    """
    if flow_limit not in (None, "current", "power"):
        raise InputError(f"flow_limit must be 'current' or 'power', not {flow_limit!r}")
    if isinstance(source, Grid):
        return replace(source, flow_limit=flow_limit) if flow_limit else source
    if isinstance(source, str | os.PathLike):
        grid = _load_named(os.fspath(source), flow_limit)
    elif type(source).__name__ == "pandapowerNet":
        from opf_ray.grid.pandapower_net import compile_net

        grid = compile_net(source, source.name or "pandapower net", flow_limit or "current")
    else:
        raise InputError(
            f"a grid is a name, a path or a pandapowerNet, not {type(source).__name__}"
        )
    for note in grid.names.notes:
        log.warning("%s: %s", grid.names.grid, note)
    return grid


def _load_named(name: str, flow_limit: FlowLimit | None) -> Grid:
    if name in IEEE_CASES:
        return compile_case(ieee_case(name), name, flow_limit or "current")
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
        return _load_file(path, flow_limit)
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None


def _load_file(path: Path, flow_limit: FlowLimit | None) -> Grid:
    if path.suffix.lower() == ".json":
        from opf_ray.grid.pandapower_json import parse_net
        from opf_ray.grid.pandapower_net import compile_net

        net = parse_net(read_text(path))
        return compile_net(net, net.name or path.stem, flow_limit or "current")
    text = "" if path.suffix.lower() == ".mat" else read_text(path)
    case = read_mat(path) if path.suffix.lower() == ".mat" else parse_case(text)
    is_pglib = PGLIB in path.stem or re.search(rf"^\s*function\b.*{PGLIB}", text, re.MULTILINE)
    return compile_case(case, path.stem, flow_limit or "power", ties_loads=not is_pglib)
