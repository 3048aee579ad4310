"""Reads a pandapower `.json` file as plain data.

pandapower's `from_json` imports modules that the file names. Here only tables and plain values
are taken; serialised objects, such as controllers, stay inert.
"""

import json
from typing import Any

import pandapower
import pandas as pd

from opf_ray.common.errors import InputError

SCALARS = ("name", "f_hz", "sn_mva", "version", "format_version")
NUMERIC = ("float", "int", "uint", "Int", "UInt", "Float")


def parse_net(text: str) -> pandapower.pandapowerNet:
    try:
        document = json.loads(text)
        if not isinstance(document, dict) or document.get("_class") != "pandapowerNet":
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
        net.format_version = items["version"]
    for name, item in items.items():
        if name in SCALARS:
            net[name] = _content(item) if isinstance(item, dict) else item
        elif isinstance(item, dict) and item.get("_class") == "DataFrame":
            if item.get("orient") == "split" and not name.startswith(("res_", "_")):
                net[name] = _table(item)
            elif name in net and not name.startswith(("res_", "_")):
                raise InputError(f"table {name} is stored in a layout that is not read")
    net.name = str(net.name or "")
    controllers, net.controller = net.controller, net.controller.iloc[:0]
    pandapower.convert_format(net)
    net.controller = controllers
    return net


def _table(item: dict[str, Any]) -> pd.DataFrame:
    content = _content(item)
    table = pd.DataFrame(content["data"], content["index"], content["columns"])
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
