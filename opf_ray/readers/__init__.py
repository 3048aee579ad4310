"""A reader for each format. Each compiles to a `Grid`."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from opf_ray.common.errors import InputError, likely
from opf_ray.common.text import existing_file, read_text
from opf_ray.grid import Grid
from opf_ray.grid.checks import MAX_FILE_BYTES
from opf_ray.grid.model import FlowLimit
from opf_ray.readers import formats
from opf_ray.readers.builtin import IEEE_CASES, ieee_case, pglib_names, pglib_path
from opf_ray.readers.matlab import parse_case
from opf_ray.readers.matpower import case_of_dict, compile_case, read_mat
from opf_ray.readers.reading import USUAL, Reading

__all__ = ["names_a_grid", "read_grid"]

PGLIB = "pglib_opf_"


def names_a_grid(name: str) -> bool:
    """And not a run."""
    path = Path(name).expanduser()
    if path.is_dir() or "://" in name:
        return False
    return name in IEEE_CASES or name.startswith(PGLIB) or formats.is_known(path)


def read_grid(source: Any, flow_limit: FlowLimit | None = None, reading: Reading = USUAL) -> Grid:
    if flow_limit not in (None, "current", "power"):
        raise InputError(f"flow_limit must be 'current' or 'power', not {flow_limit!r}")
    if isinstance(source, Grid):
        return replace(source, flow_limit=flow_limit) if flow_limit else source
    if isinstance(source, str | os.PathLike):
        return _read_named(os.fspath(source), flow_limit, reading)
    if type(source) is dict and "bus" in source:
        return compile_case(case_of_dict(source), "case", flow_limit or "power", reading)
    if type(source).__name__ != "pandapowerNet":
        raise InputError(
            "a grid is a name, a path, a MATPOWER dict or a pandapowerNet, "
            f"not {type(source).__name__}"
        )
    from opf_ray.readers.pandapower_net import compile_net

    return compile_net(source, source.name or "pandapower net", flow_limit or "current", reading)


def _read_named(name: str, flow_limit: FlowLimit | None, reading: Reading) -> Grid:
    if name in IEEE_CASES:
        return compile_case(ieee_case(name), name, flow_limit or "current", reading)
    path = Path(name).expanduser()
    if not formats.is_known(path):
        if not name.startswith(PGLIB):
            raise InputError(
                f"unknown grid {name!r}{likely(name, _known_names(path))}: "
                f"give {', '.join(IEEE_CASES)}, "
                f"a PGLib name, or a file ending in {', '.join(formats.BY_SUFFIX)}"
            )
        path = pglib_path(name)
    existing_file(path, MAX_FILE_BYTES)
    try:
        return _read_file(path, flow_limit, reading)
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None


def _known_names(path: Path) -> list[str]:
    beside = (str(path.parent / own.name) for own in path.parent.glob("*") if formats.is_known(own))
    return [*IEEE_CASES, *beside, *pglib_names()]


def _read_file(path: Path, flow_limit: FlowLimit | None, reading: Reading) -> Grid:
    kind = formats.format_of(path)
    if reading.boundary is not None and kind != "cgmes":
        raise InputError("only a CGMES archive has a --boundary")
    if kind == "cgmes" and reading.format is not None:
        from opf_ray.readers.former.cgmes import read_cgmes

        return read_cgmes(path, flow_limit or "current", reading)
    if kind in ("cgmes", "iidm"):
        from opf_ray.readers.iidm import read_archive, read_iidm

        if kind == "iidm":
            return read_iidm(path.read_bytes(), path, flow_limit, reading)
        return read_archive(path, flow_limit, reading)
    text = "" if kind == "mat" else read_text(path)
    kind = formats.format_of_json(text) if kind == "json" else kind
    if kind == "psse" and not reading.is_before_format_3:
        from opf_ray.readers.raw import read_raw

        return read_raw(text, path.stem, flow_limit, replace(reading, ties_loads=False))
    if kind == "powerworld" and reading.format is None:
        from opf_ray.readers.powerworld import read_aux

        return read_aux(text, path.stem, flow_limit, replace(reading, ties_loads=False))
    if kind == "pandapower":
        from opf_ray.readers.pandapower_json import parse_net
        from opf_ray.readers.pandapower_net import compile_net

        net = parse_net(text)
        return compile_net(net, net.name or path.stem, flow_limit or "current", reading)
    if kind not in ("matlab", "mat"):
        from opf_ray.readers.powerio_formats import read_with_powerio

        return read_with_powerio(text, path.stem, kind, flow_limit, reading)
    case = read_mat(path) if kind == "mat" else parse_case(text)
    # PGLib's published optima leave the power factor of a dispatchable load free.
    if PGLIB in path.stem or re.search(rf"^\s*function\b.*{PGLIB}", text, re.MULTILINE):
        reading = replace(reading, ties_loads=reading.as_format_1)
    return compile_case(case, path.stem, flow_limit or "power", reading)
