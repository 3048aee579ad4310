"""Writes a solved scenario back into a pandapower net."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from opf_ray.common.errors import InputError
from opf_ray.grid.changes import RowValues
from opf_ray.grid.checks import bus_names
from opf_ray.grid.inputs import switchable_generators, varying
from opf_ray.grid.relief import fixed_buses
from opf_ray.grid.variations import IN_SERVICE, PARALLEL, SHIFT, SHUNT_Q, TAP_POSITION, parts_of
from opf_ray.writers.solved_row import SolvedRow

WRITTEN = {
    "ext_grid": ("vm_pu", "va_degree"),
    "gen": ("p_mw", "scaling", "vm_pu", "slack"),
    "xward": (),
    **dict.fromkeys(("sgen", "load", "storage"), ("p_mw", "q_mvar", "scaling")),
}
ADDED = "added by opf-ray"  # the name of a load that stands for what the net has no element for
Cell = tuple[Any, int, str, Any]  # a table, an index, a column and its value


def write_scenario(net: Any, row: SolvedRow) -> None:
    """Set the inputs and the dispatch, so that `runpp` reproduces the row."""
    grid = row.grid
    added = {name: power for name, power in _served(row) if name.startswith("bus")}
    for bus, k in zip(fixed_buses(grid), range(len(grid.loads.bus), len(row.lost)), strict=True):
        if row.lost[k] and row.state[bus]:
            name = bus_names(grid)[bus]
            added[name] = added.get(name, 0) + (row.served[k] - row.demand[k]) * grid.base_mva
    absent = _absent_stores(net, row)
    for store in absent:
        name = bus_names(grid)[bus := grid.generators.bus[store]]
        added[name] = added.get(name, 0) - row.at_one_pu(row.generation[store], bus) * grid.base_mva
    cells = [
        *_loads(net, row),
        *_generators(net, row, absent),
        *_dc_lines(net, row),
        *_settings(net, row, absent),
    ]
    buses = {_find(net, name)[2]: power for name, power in added.items()}
    for table, index, key, value in cells:
        table.loc[index, key] = value
    _replace_added_loads(net, buses)


def _absent_stores(net: Any, row: SolvedRow) -> list[int]:
    """Those of a table of stores."""
    own = {f"storage_{index}" for index in net.storage.index}
    return [store for store in row.grid.stores if row.grid.names.generators[store] not in own]


def _served(row: SolvedRow) -> Iterator[tuple[str, complex]]:
    count = len(row.grid.loads.bus)
    powers = row.inputs[: 2 * count].reshape(-1, 2) @ [1, 1j] * row.grid.base_mva
    lost = row.at_one_pu(powers * row.lost[:count], row.grid.loads.bus)
    return zip(row.grid.names.loads, powers - lost, strict=True)


def _loads(net: Any, row: SolvedRow) -> Iterator[Cell]:
    for name, power in _served(row):
        if not name.startswith("bus"):
            _, table, index = _find(net, name)
            yield from ((table, index, "p_mw", power.real), (table, index, "q_mvar", power.imag))


def _voltage(row: SolvedRow, bus: int) -> dict[str, float]:
    """A dead bus has none."""
    vm, va = row.state[bus], np.degrees(row.state[row.grid.n_bus + bus])
    return {"vm_pu": vm, "va_degree": va} if vm else {}


def _generators(net: Any, row: SolvedRow, absent: list[int]) -> Iterator[Cell]:
    """A gen is the slack of an island that has no other."""
    grid, known = row.grid, set(switchable_generators(row.grid))
    running = RowValues(grid, row.inputs[None]).running[0]
    wants_slack = ~np.isnan(row.part("reference_angle"))
    is_ext_grid = np.char.startswith(grid.names.generators, "ext_grid")
    wants_slack[grid.generators.bus[is_ext_grid & running]] = False
    for unit, name in enumerate(grid.names.generators):
        if name not in known or unit in absent:
            continue
        (kind, table, index), bus = _find(net, name), grid.generators.bus[unit]
        if f"bus_{table.bus[index]}" not in grid.names.buses:
            raise InputError(f"{name} is not in this net as it was in the solver's grid")
        scaling = (table.scaling[index] or 1.0) if "scaling" in WRITTEN[kind] else 1.0
        power = row.generation[unit] * grid.names.generator_sign[unit] * grid.base_mva / scaling
        power = power if kind == "gen" else row.at_one_pu(power, bus)  # runpp takes it for demand
        new = {"p_mw": power.real, "q_mvar": power.imag, "scaling": scaling} | _voltage(row, bus)
        if kind == "gen":
            new["slack"] = bool(wants_slack[bus] and running[unit])
            wants_slack[bus] &= not new["slack"]
        yield from ((table, index, key, new[key]) for key in WRITTEN[kind] if key in new)


def _dc_lines(net: Any, row: SolvedRow) -> Iterator[Cell]:
    grid, links = row.grid, row.grid.links
    is_cut = np.isnan(row.part("tie_ratio")[::-1][: len(links.source)][::-1])
    for sender, receiver, cut in zip(links.source, links.target, is_cut, strict=True):
        name, end = grid.names.generators[sender].rsplit("_", 1)
        _, table, index = _find(net, name)
        # runpp takes 0 for the reverse direction.
        sent = max(-row.generation[sender].real * grid.base_mva, 1e-12)
        yield table, index, "p_mw", sent if end == "from" else -sent
        yield table, index, IN_SERVICE, not cut
        for unit in () if cut else (sender, receiver):
            end = grid.names.generators[unit].rsplit("_", 1)[1]
            yield table, index, f"vm_{end}_pu", row.state[grid.generators.bus[unit]]


def _settings(net: Any, row: SolvedRow, absent: list[int]) -> Iterator[Cell]:
    grid, left_out = row.grid, {row.grid.names.generators[store] for store in absent}
    left_out.update(grid.names.loads)
    values = (row.inputs * grid.input_unit)[len(grid.loads.nominal) :]
    given = dict(zip(grid.varied, values, strict=True))
    decided = varying(grid, grid.extensions.controls.columns)
    units = dict(zip(decided.varied, decided.variations.unit, strict=True))
    for column, value in zip(grid.extensions.controls.columns, row.part("origin"), strict=True):
        given.setdefault(column, value * units[column])
    for (name, kind), value in zip(map(parts_of, given), given.values(), strict=True):
        if kind == SHUNT_Q:
            yield from _shunt(net, name, value)
        # A load that is out draws nothing, so it is written as that.
        if kind in (IN_SERVICE, TAP_POSITION, SHIFT) and name not in left_out:
            _, table, index = _find(net, name)
            yield table, index, kind, bool(value) if kind == IN_SERVICE else value
    for name, circuits in _circuits(row):
        _, table, index = _find(net, name)
        yield table, index, PARALLEL, max(circuits, 1)
        yield table, index, IN_SERVICE, circuits > 0


def _shunt(net: Any, name: str, mvar: float) -> Iterator[Cell]:
    """By its step if that gives this Q and it has no P; or else as one step of another size."""
    _, table, index = _find(net, name)
    shunt, kilovolts = table.loc[index], net.bus.vn_kv[table.bus[index]]
    mvar *= np.nan_to_num(float(shunt.vn_kv or np.nan) / kilovolts, nan=1.0) ** 2
    power, is_tabulated = shunt.p_mw * shunt.step, shunt.get("step_dependency_table") in (True,)
    if is_tabulated:
        steps = net.shunt_characteristic_table
        is_shunts = steps.id_characteristic == shunt.id_characteristic_table
        power = steps.p_mw[is_shunts & (steps.step == shunt.step)].sum()
        yield table, index, "step_dependency_table", False
    elif shunt.q_mvar and not shunt.p_mw:
        step = round(mvar / shunt.q_mvar)
        if 0 <= step <= shunt.max_step and np.isclose(step * shunt.q_mvar, mvar, 1e-9, 1e-9):
            yield table, index, "step", step
            return
    for key, value in (("step", 1), ("p_mw", power), ("q_mvar", mvar)):
        yield table, index, key, value


def _circuits(row: SolvedRow) -> Iterator[tuple[str, int]]:
    """Those in service, of each branch that has a column for them."""
    values = RowValues(row.grid, row.inputs[None])
    for branch in row.grid.variations.branches(PARALLEL)[1]:
        count = values.circuits[0, branch] * values.switched_on[0, branch]
        yield row.grid.branch_ids[branch], int(count)


def _replace_added_loads(net: Any, powers: dict[int, complex]) -> None:
    from pandapower import create_load

    net.load.drop(net.load.index[net.load.name == ADDED], inplace=True)
    for bus, power in powers.items():
        create_load(net, bus, power.real, power.imag, name=ADDED)


def _find(net: Any, name: str) -> tuple[str, Any, int]:
    kind, number = name.rsplit("_", 1)
    if kind not in net or int(number) not in net[kind].index:
        raise InputError(f"{name} is not in this net as it was in the solver's grid")
    return kind, net[kind], int(number)
