"""Reads a pandapower `.json` file as plain data.

pandapower's `from_json` imports modules that the file names. Here only tables and plain values
are taken; serialised objects, such as controllers, stay inert.
"""

import json
import warnings
from typing import Any

import numpy as np
import pandapower
import pandas as pd
from packaging.version import Version
from pandapower.control.util import characteristic

from opf_ray.common.errors import InputError

SCALARS = ("name", "f_hz", "sn_mva", "version", "format_version")
OBJECT_TABLES = ("controller", "characteristic", "output_writer", "protection", "group")
OLDEST = Version("2.0.0")
NUMERIC = ("float", "int", "uint", "Int", "UInt", "Float")


def parse_net(text: str) -> pandapower.pandapowerNet:
    try:
        document = json.loads(text)
        if not isinstance(document, dict) or document.get("_class") != "pandapowerNet":
            if isinstance(document, dict) and {"bus", "line", "version"} <= document.keys():
                return _net(document)  # before 2.1, the net was not wrapped
            raise InputError("not a pandapower net; write it with pandapower.to_json")
        return _net(_content(document))
    except InputError:
        raise
    except json.JSONDecodeError as error:
        raise InputError(f"not valid JSON: {error}") from None
    except Exception as error:
        raise InputError(f"a damaged pandapower file ({type(error).__name__}: {error})") from error


def _content(serialised: dict[str, Any]) -> Any:
    content = serialised["_object"]
    return json.loads(content) if isinstance(content, str) else content


def _net(items: dict[str, Any]) -> pandapower.pandapowerNet:
    net = pandapower.create_empty_network()
    if "format_version" not in items:
        net.format_version = items.get("version", "0")
    for name, item in items.items():
        if name in SCALARS:
            net[name] = _plain(item)
        elif name == "user_pf_options":
            net[name] = {option: _plain(value) for option, value in item.items()}
        elif isinstance(item, dict) and item.get("_class") in ("DataFrame", "GeoDataFrame"):
            if name.startswith(("res_", "_")) or name.endswith("geodata"):
                continue
            if item.get("orient") == "split" and item["_class"] == "DataFrame":
                net[name] = _table(item)
            elif name in net:
                raise InputError(f"table {name} is stored in a layout that is not read")
    net.name = str(net.name or "")
    _check_version(net)
    inert = {name: net[name] for name in OBJECT_TABLES if name in net}
    net.update({name: table.iloc[:0] for name, table in inert.items()})
    with warnings.catch_warnings(action="ignore"):
        pandapower.convert_format(net)
    net.update(inert)
    if "characteristic" in inert:
        net.characteristic["object"] = net.characteristic.get("object", pd.Series()).map(_curve)
    return net


def _plain(item: Any) -> Any:
    """NumPy's numbers are stored as objects."""
    if not (isinstance(item, dict) and "_object" in item):
        return item
    content = item["_object"]
    return (
        json.loads(content.lower())
        if isinstance(content, str) and item.get("_module") == "numpy"
        else content
    )


def _check_version(net: pandapower.pandapowerNet) -> None:
    written = min(Version(str(net.format_version)), Version(str(net.version).split(".dev")[0]))
    if written > Version(pandapower.__format_version__):
        raise InputError(
            f"the file is too new: its format is {written}, and the installed pandapower "
            f"{pandapower.__version__} reads up to {pandapower.__format_version__}"
        )
    if written < OLDEST:
        raise InputError(
            f"the file is too old (pandapower {written}); open it with pandapower.from_json and "
            "write it again"
        )


def _curve(stored: Any) -> Any:
    """A pandapower characteristic, rebuilt from its numbers. Any other object stays inert."""
    kind = stored.get("_class") if isinstance(stored, dict) else None
    if kind not in ("Characteristic", "SplineCharacteristic", "LogSplineCharacteristic"):
        return stored
    content = _content(stored)
    curve = object.__new__(getattr(characteristic, kind))
    for name in ("x_vals", "y_vals", "_x_vals", "_y_vals"):
        if name in content:
            vars(curve)[name] = np.array(_plain(content[name]), float)
    options = {name: _plain(value) for name, value in content.get("kwargs", {}).items()}
    if isinstance(options.get("fill_value"), list):
        options["fill_value"] = tuple(options["fill_value"])
    method = content.get("interpolator_kind", "interp1d")
    vars(curve).update(kwargs=options, interpolator_kind=method, _interpolator=None)
    return curve


def _table(item: dict[str, Any]) -> pd.DataFrame:
    content = _content(item)
    index, columns = (
        [tuple(x) if isinstance(x, list) else x for x in content[key]]
        for key in ("index", "columns")
    )
    table = pd.DataFrame(content["data"], pd.Index(index), columns)
    if table.empty:
        table.index = table.index.astype("int64")
    for column, dtype in item.get("dtype", {}).items():
        if column not in table:
            continue
        complete = not table[column].isna().any()
        if dtype.startswith(NUMERIC):
            whole = complete and "loat" not in dtype
            table[column] = table[column].astype("int64" if whole else "float64")
        elif dtype in ("bool", "boolean") and complete:
            table[column] = table[column].astype(bool)
        else:
            table[column] = table[column].astype(object)
    return table
