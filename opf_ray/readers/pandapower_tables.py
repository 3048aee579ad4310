"""Reads the columns of a pandapower net's tables, and refuses what is not modelled."""

import json
import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from opf_ray.common.errors import InputError, some
from opf_ray.grid.checks import check_size

UNMODELLED = (
    *("line_dc", "vsc", "vsc_stacked", "vsc_bipolar", "svc", "ssc", "tcsc"),
    *("asymmetric_load", "asymmetric_sgen"),
)
SIGN = {"ext_grid": 1, "gen": 1, "sgen": 1, "load": -1, "storage": -1, "xward": 1}
MAX_INDEX = 10**8  # pandapower allocates an array as long as the highest index
BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
TABLES = (
    *SIGN,
    *("line", "trafo", "trafo3w", "impedance", "shunt", "ward", "motor", "switch", "dcline"),
)


def column(table: pd.DataFrame, name: str, default: Any) -> pd.Series:
    """With `default` wherever the value, or the whole column, is missing."""
    if name not in table:
        return pd.Series(default, table.index)
    return table[name].astype(object).where(table[name].notna(), default).astype(type(default))


def _refuse(table: str, faulty: pd.Series, fault: str) -> None:
    if faulty.any():
        raise InputError(f"{table} {some(faulty.index[faulty])}: {fault}")


def check_tables(net: Any) -> None:
    check_size(len(net.bus))
    if not 0 < net.sn_mva < np.inf:
        raise InputError("sn_mva must be a positive number")
    for name in UNMODELLED:
        if name in net:
            _refuse(name, column(net[name], "in_service", True), "this element is not modelled")
    for name in ("bus", *TABLES):
        table = net[name]
        _refuse(name, table.index.to_series().duplicated(), "the index is used twice")
        _refuse(name, ~table.index.to_series().between(0, MAX_INDEX), "the index is out of range")
        for key in table.columns.intersection(BUS_COLUMNS):
            _refuse(name, ~table[key].isin(net.bus.index), f"its {key} is not in the bus table")
    for name in ("gen", "sgen"):
        curved = column(net[name], "reactive_capability_curve", False)
        _refuse(name, curved, "reactive capability curves are not modelled")
    slack = column(net.gen, "slack", False) & net.gen.in_service
    if not net.ext_grid.in_service.any() and not slack.any():
        raise InputError("the net needs an ext_grid in service, or a gen with slack=True")


def plant_kinds(net: Any) -> Iterator[str]:
    """From the column `type`, in which pandapower's own default names a winding."""
    for name in ("gen", "sgen"):
        for index, kind in net[name].get("type", {}).items():
            if isinstance(kind, str) and kind.strip() not in ("", "wye", "delta"):
                yield f"{name}_{index}={kind.strip()}"


def coordinates(net: Any) -> Iterator[str]:
    """They serve only the map, so a cell that is no GeoJSON point is passed over."""
    for index, cell in net.bus.get("geo", {}).items():
        with suppress(TypeError, ValueError, LookupError, RecursionError, OverflowError):
            x, y = map(
                float, (json.loads(cell) if isinstance(cell, str) else cell)["coordinates"][:2]
            )
            if math.isfinite(x + y):
                yield f"bus_{index}={x:.9g} {y:.9g}"
