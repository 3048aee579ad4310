"""Writes a solved scenario back into a pandapower net."""

from collections.abc import Mapping
from typing import Any

from opf_ray.common.errors import InputError
from opf_ray.grid.model import Grid

WRITTEN = {
    "ext_grid": ("vm_pu", "va_degree"),
    "gen": ("p_mw", "scaling", "vm_pu"),
    "xward": (),
    **dict.fromkeys(("sgen", "load", "storage"), ("p_mw", "q_mvar", "scaling")),
}


def write_scenario(net: Any, grid: Grid, values: Mapping[str, float]) -> None:
    """Set the loads and the dispatch from one row of a table, so that `runpp` reproduces it."""
    changes = []
    for name in (*grid.names.loads, *grid.names.generators):
        kind, number = name.rsplit("_", 1)
        table, index = net[kind], int(number)
        if index not in table.index or f"bus_{table.bus[index]}_vm_pu" not in values:
            raise InputError(f"{name} is not in this net as it was in the solver's grid")
        bus = f"bus_{table.bus[index]}"
        new = {"p_mw": values[f"{name}_p_mw"], "q_mvar": values[f"{name}_q_mvar"]}
        if name in grid.names.generators and kind not in ("ext_grid", "xward"):
            scaling = table.scaling[index] or 1.0
            new = {key: value / scaling for key, value in new.items()} | {"scaling": scaling}
        new |= {"vm_pu": values[f"{bus}_vm_pu"], "va_degree": values[f"{bus}_va_degree"]}
        changes += [(table, index, key, new[key]) for key in WRITTEN[kind] if key in new]
    for table, index, key, value in changes:
        table.loc[index, key] = value
