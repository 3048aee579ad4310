"""Writes a solved scenario back into a pandapower net."""

from collections.abc import Mapping
from typing import Any

from opf_ray.common.errors import InputError
from opf_ray.grid.model import Grid
from opf_ray.grid.variations import IN_SERVICE, switchable_generators

WRITTEN = {
    "ext_grid": ("vm_pu", "va_degree"),
    "gen": ("p_mw", "scaling", "vm_pu"),
    "xward": (),
    **dict.fromkeys(("sgen", "load", "storage"), ("p_mw", "q_mvar", "scaling")),
}


def write_scenario(net: Any, grid: Grid, values: Mapping[str, float]) -> None:
    """Set the inputs and the dispatch from one row of a table, so that `runpp` reproduces it."""
    changes = []
    for name in (*grid.names.loads, *switchable_generators(grid)):
        kind, table, index = _find(net, name)
        if f"bus_{table.bus[index]}_vm_pu" not in values:
            raise InputError(f"{name} is not in this net as it was in the solver's grid")
        bus = f"bus_{table.bus[index]}"
        new = {"p_mw": values[f"{name}_p_mw"], "q_mvar": values[f"{name}_q_mvar"]}
        if name in grid.names.generators and kind not in ("ext_grid", "xward"):
            scaling = table.scaling[index] or 1.0
            new = {key: value / scaling for key, value in new.items()} | {"scaling": scaling}
        if values[f"{bus}_vm_pu"]:  # a dead bus has none
            new |= {"vm_pu": values[f"{bus}_vm_pu"], "va_degree": values[f"{bus}_va_degree"]}
        changes += [(table, index, key, new[key]) for key in WRITTEN[kind] if key in new]
    for sender in (grid.names.generators[k] for k in grid.links.source):
        name, end = sender.rsplit("_", 1)
        _, table, index = _find(net, name)
        # runpp takes 0 for the reverse direction.
        sent = max(values[f"{sender}_p_mw"], 1e-12)
        changes.append((table, index, "p_mw", sent if end == "from" else -sent))
        for end in ("from", "to"):
            voltage = values[f"bus_{table[f'{end}_bus'][index]}_vm_pu"]
            changes.append((table, index, f"vm_{end}_pu", voltage))
    for name in grid.varied:
        if name.endswith(IN_SERVICE):
            _, table, index = _find(net, name.removesuffix(f"_{IN_SERVICE}"))
            changes.append((table, index, IN_SERVICE, bool(values[name])))
    for table, index, key, value in changes:
        table.loc[index, key] = value


def _find(net: Any, name: str) -> tuple[str, Any, int]:
    kind, number = name.rsplit("_", 1)
    if kind not in net or int(number) not in net[kind].index:
        raise InputError(f"{name} is not in this net as it was in the solver's grid")
    return kind, net[kind], int(number)
