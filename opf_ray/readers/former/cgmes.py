"""CGMES archives, as formats 1 to 4 read them: through pandapower's converter."""

import logging
import re
import tempfile
import warnings
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from opf_ray.common.archives import check_unpacked_size
from opf_ray.common.arrays import Floats
from opf_ray.common.errors import InputError, import_extra
from opf_ray.grid import Grid
from opf_ray.grid.checks import MAX_FILE_BYTES
from opf_ray.grid.model import Branches, FlowLimit
from opf_ray.readers.pandapower_net import compile_net
from opf_ray.readers.reading import Reading

MAX_UNPACKED = 16 * MAX_FILE_BYTES
LINE_COLUMNS = {
    "r": "r_ohm_per_km",
    "x": "x_ohm_per_km",
    "bch": "c_nf_per_km",
    "gch": "g_us_per_km",
}


def read_cgmes(path: Path, flow_limit: FlowLimit, reading: Reading) -> Grid:
    grid = compile_net(_as_net(path), path.stem, flow_limit, reading)
    assert grid.spares is not None
    kilovolts = np.zeros(grid.n_bus)
    kilovolts[grid.names.bus_index] = grid.names.kilovolts
    spares = replace(
        grid.spares, branches=_in_ohms(grid.spares.branches, grid.spares.branch_names, kilovolts)
    )
    return replace(
        grid, branches=_in_ohms(grid.branches, grid.names.branches, kilovolts), spares=spares
    )


def _in_ohms(branches: Branches, names: tuple[str, ...], kilovolts: Floats) -> Branches:
    """A line may join buses of 380 and 400 kV, between which pandapower would transform."""
    is_line = np.array([name.startswith("line") for name in names], bool)
    ratio = np.where(is_line, kilovolts[branches.target] / kilovolts[branches.source], 1.0)
    return replace(
        branches,
        tap=branches.tap * ratio,
        z_source=branches.z_source / ratio**2,
        z_target=branches.z_target / ratio**2,
        y_source=branches.y_source * ratio**2,
        y_target=branches.y_target * ratio**2,
    )


def _as_net(path: Path) -> Any:
    import_extra("lxml", "raw")
    from pandapower.converter.cim.cim2pp.from_cim import from_cim

    disabled = logging.root.manager.disable
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        try:
            files, version = _unpack(path, Path(scratch))
            logging.disable(logging.CRITICAL)  # it logs through loggers of many names
            net = from_cim(
                files, cgmes_version=version, ignore_errors=False, create_tap_controller=False
            )
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"not a readable CGMES archive ({type(error).__name__}: {error})"
            ) from None
        finally:
            logging.disable(disabled)
        _restore_signs(net, files)
    running = net.gen[net.gen.in_service.astype(bool)]
    if len(running) and not (net.ext_grid.in_service.any() or running.slack.any()):
        net.gen.loc[running.max_p_mw.fillna(0).idxmax(), "slack"] = True  # the profiles need none
    return net


def _restore_signs(net: Any, files: list[str]) -> None:
    """The converter takes each of a line's values as positive. Equivalents have negative ones."""
    from lxml import etree

    for file in files:
        for _, line in etree.iterparse(file, tag="{*}ACLineSegment", resolve_entities=False):
            own = next((text for key, text in line.items() if key.endswith(("ID", "about"))), "")
            for field, column in LINE_COLUMNS.items():
                if line.findtext(f"{{*}}ACLineSegment.{field}", "").strip().startswith("-"):
                    rows = net.line.origin_id.str.lstrip("#_") == own.lstrip("#_")
                    net.line.loc[rows, column] = -net.line.loc[rows, column].abs()


def _unpack(path: Path, folder: Path) -> tuple[list[str], str]:
    """Under names of our own, so that the archive cannot choose where they go."""
    files, profiles = [], b""
    with zipfile.ZipFile(path) as archive:
        members = [own for own in archive.infolist() if own.filename.lower().endswith(".xml")]
        check_unpacked_size(members, MAX_UNPACKED)
        for number, member in enumerate(members):
            (own := folder / f"{number}.xml").write_bytes(content := archive.read(member))
            profiles += b" ".join(re.findall(rb"Model\.profile>([^<]+)", content[: 2**16]))
            files.append(str(own))
    for profile in ("Equipment", "SteadyStateHypothesis"):
        if profile.encode() not in profiles:
            raise InputError(f"the archive has no .xml file of the CGMES profile {profile}")
    return files, "3.0" if b"CoreEquipment-EU" in profiles else "2.4.15"
