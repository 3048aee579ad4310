"""Compiles a pandapower net to a Grid."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from opf_ray.common.errors import InputError, some
from opf_ray.grid import model
from opf_ray.grid.checks import check, check_size
from opf_ray.grid.costs import CostBuilder
from opf_ray.grid.pandapower_branches import PassiveNetwork, passive_network

UNMODELLED = (
    *("dcline", "line_dc", "vsc", "vsc_stacked", "vsc_bipolar", "svc", "ssc", "tcsc"),
    *("asymmetric_load", "asymmetric_sgen"),
)
SIGN = {"ext_grid": 1, "gen": 1, "sgen": 1, "load": -1, "storage": -1, "xward": 1}
MAX_INDEX = 10**8  # pandapower allocates an array as long as the highest index
NO_VOLTAGE_LIMITS = (0.0, 2.0)
BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
TABLES = (*SIGN, "line", "trafo", "trafo3w", "impedance", "shunt", "ward", "motor", "switch")


def compile_net(net: Any, name: str, flow_limit: model.FlowLimit) -> model.Grid:
    try:
        _check_tables(net)
        return check(_compile(net, str(name), flow_limit))
    except InputError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {' '.join(str(error).split())}"
        raise InputError(f"the net's tables could not be converted ({cause})") from error


def _column(table: pd.DataFrame, name: str, default: Any) -> pd.Series:
    """With `default` wherever the value, or the whole column, is missing."""
    if name not in table:
        return pd.Series(default, table.index)
    return table[name].astype(object).where(table[name].notna(), default).astype(type(default))


def _refuse(table: str, faulty: pd.Series, fault: str) -> None:
    if faulty.any():
        raise InputError(f"{table} {some(faulty.index[faulty])}: {fault}")


def _check_tables(net: Any) -> None:
    check_size(len(net.bus))
    if not 0 < net.sn_mva < np.inf:
        raise InputError("sn_mva must be a positive number")
    for name in UNMODELLED:
        if name in net:
            _refuse(name, _column(net[name], "in_service", True), "this element is not modelled")
    for name in ("bus", *TABLES):
        table = net[name]
        _refuse(name, table.index.to_series().duplicated(), "the index is used twice")
        _refuse(name, ~table.index.to_series().between(0, MAX_INDEX), "the index is out of range")
        for column in table.columns.intersection(BUS_COLUMNS):
            _refuse(
                name, ~table[column].isin(net.bus.index), f"its {column} is not in the bus table"
            )
    for column in net.load.filter(regex="^const_[zi]"):
        dependent = (_column(net.load, column, 0.0) != 0) & _column(net.load, "in_service", True)
        _refuse("load", dependent, f"voltage-dependent loads ({column}) are not modelled")
    for name in ("gen", "sgen"):
        curved = _column(net[name], "reactive_capability_curve", False)
        _refuse(name, curved, "reactive capability curves are not modelled")
    slack = _column(net.gen, "slack", False) & net.gen.in_service
    if not net.ext_grid.in_service.any() and not slack.any():
        raise InputError("the net needs an ext_grid in service, or a gen with slack=True")


def _compile(net: Any, name: str, flow_limit: model.FlowLimit) -> model.Grid:
    storage = net.storage.index[_column(net.storage, "controllable", False)]
    network, base = passive_network(net, storage), float(net.sn_mva)
    notes: list[str] = []
    elements = pd.concat([_elements(net, table, network, notes) for table in SIGN])
    units = elements[elements.dispatched]
    inputs = elements[~elements.dispatched & elements.table.isin(["load", "sgen"])]
    inputs = inputs.sort_values("table", kind="stable")
    if len(net.controller):
        notes.append("controllers are not run; taps and switches stay as they are")

    generators = model.Generators(
        bus=units.node.to_numpy(np.intp),
        lower=np.r_[units.p_min, units.q_min] / base,
        upper=np.r_[units.p_max, units.q_max] / base,
        q_per_p=np.full(len(units), np.nan),
    )
    loads = model.Loads(
        bus=inputs.node.to_numpy(np.intp),
        nominal=inputs[["p", "q"]].to_numpy(float).ravel() / base,
        weight=(-inputs.sign * inputs.scaling).to_numpy(float),
        renewable=(inputs.table == "sgen").to_numpy(bool),
    )
    buses = _with_voltage_limits(net, network, units, notes)
    costs = _costs(net, units, notes)
    numbered = list(network.node_of_bus.values())
    unnumbered = np.setdiff1d(np.arange(len(buses.vm_min)), numbered)
    names = model.Names(
        grid=name,
        buses=(
            *(f"bus_{index}" for index in network.node_of_bus),
            *(f"aux_{k}" for k in range(len(unnumbered))),
        ),
        bus_index=np.r_[numbered, unnumbered].astype(np.intp),
        generators=tuple(units.index),
        generator_sign=units.sign.to_numpy(float),
        loads=tuple(inputs.index),
        branches=network.branch_names,
        notes=tuple(notes),
    )
    return model.Grid(base, flow_limit, buses, network.branches, generators, costs, loads, names)


def _elements(net: Any, name: str, network: PassiveNetwork, notes: list[str]) -> pd.DataFrame:
    """The supplied elements of one table, with limits counted as generation."""
    table, sign = net[name], SIGN[name]
    table = table[table.in_service.astype(bool)]
    supplied = table.bus.isin(list(network.node_of_bus))
    if not supplied.all():
        notes.append(f"{name} {some(table.index[~supplied])}: cut off from every slack, left out")
    table = table[supplied]
    controllable = _column(table, "controllable", name == "gen")
    holds_voltage = name in ("ext_grid", "gen", "xward")
    found = pd.DataFrame(
        {
            "table": name,
            "sign": sign,
            "node": table.index.map(network.node_of_xward)
            if name == "xward"
            else table.bus.map(network.node_of_bus),
            "dispatched": controllable | holds_voltage,
            "p": _column(table, "p_mw", np.nan),
            "q": _column(table, "q_mvar", np.nan),
            "scaling": _column(table, "scaling", 1.0),
            "pinned": _column(table, "vm_pu", np.nan).where(~controllable & holds_voltage),
            "vm_min": _column(table, "min_vm_pu", -np.inf),
            "vm_max": _column(table, "max_vm_pu", np.inf),
        },
        table.index,
    )
    for power, unit in (("p", "mw"), ("q", "mvar")):
        low = sign * _column(table, f"min_{power}_{unit}", -np.inf)
        high = sign * _column(table, f"max_{power}_{unit}", np.inf)
        found[f"{power}_min"], found[f"{power}_max"] = (low, high)[::sign]
    if name in ("gen", "xward"):
        fixed = (found.p * found.scaling) if name == "gen" else 0.0
        for limit in ("p_min", "p_max"):
            found[limit] = found[limit].where(controllable, fixed)
    return found.set_axis([f"{name}_{index}" for index in table.index])


def _with_voltage_limits(
    net: Any, network: PassiveNetwork, units: pd.DataFrame, notes: list[str]
) -> model.Buses:
    """Buses that closed switches join keep the tightest of their limits."""
    table, nodes = net.bus.loc[list(network.node_of_bus)], list(network.node_of_bus.values())
    vm_min, vm_max = network.buses.vm_min.copy(), network.buses.vm_max.copy()
    vm_min[nodes], vm_max[nodes] = NO_VOLTAGE_LIMITS
    np.maximum.at(vm_min, nodes, _column(table, "min_vm_pu", 0.0).to_numpy())
    np.minimum.at(vm_max, nodes, _column(table, "max_vm_pu", np.inf).to_numpy())
    np.maximum.at(vm_min, units.node.to_numpy(int), units.vm_min.to_numpy(float))
    np.minimum.at(vm_max, units.node.to_numpy(int), units.vm_max.to_numpy(float))

    pinned = units.dropna(subset="pinned")
    for _, group in pinned.groupby("node"):
        if group.pinned.nunique() > 1:
            raise InputError(f"{some(group.index)} hold one bus at different voltages")
    at = pinned.node.to_numpy(int)
    vm_min[at] = vm_max[at] = pinned.pinned.to_numpy(float)
    if slacks := list(pinned.index[pinned.table == "ext_grid"]):
        notes.append(f"{some(slacks)}: the voltage is pinned to vm_pu; controllable=True frees it")
    unlimited = (vm_min[nodes] == NO_VOLTAGE_LIMITS[0]) | (vm_max[nodes] == NO_VOLTAGE_LIMITS[1])
    if unlimited.any():
        notes.append(
            f"bus {some(table.index[unlimited])}: voltage limits are missing; 0 to 2 p.u. is used"
        )
    return replace(network.buses, vm_min=vm_min, vm_max=vm_max)


def _costs(net: Any, units: pd.DataFrame, notes: list[str]) -> model.Costs:
    builder = CostBuilder(len(units), float(net.sn_mva))
    if not len(net.poly_cost) and not len(net.pwl_cost):
        notes.append("the net has no costs, so total generation is minimised")
        for entry, name in enumerate(units.index):
            builder.add_polynomial(entry, np.array([0.0, 1.0]), name)
    ignored, priced = [], set()
    for cost in [*net.poly_cost.to_dict("records"), *net.pwl_cost.to_dict("records")]:
        name = f"{cost['et']}_{int(cost['element'])}"
        if name not in units.index:
            ignored.append(name)
            continue
        entry, sign = units.index.get_loc(name), SIGN[cost["et"]]
        for power in cost.get("power_type", "pq"):
            at = entry + len(units) * "pq".index(power)
            if _add_cost(builder, at, cost, power, sign, name):
                if at in priced:
                    raise InputError(f"{name} has more than one cost for {power}")
                priced.add(at)
    if ignored:
        notes.append(
            f"the costs of {some(ignored)} are ignored: not in service or not controllable"
        )
    return builder.build()


def _add_cost(
    builder: CostBuilder, entry: int, cost: Mapping[str, Any], power: str, sign: int, name: str
) -> bool:
    """The user's curve is over the element's own power, which is `sign` times generation."""
    if "points" not in cost:
        unit = "mw" if power == "p" else "mvar"
        keys = (f"c{power}0_eur", f"c{power}1_eur_per_{unit}", f"c{power}2_eur_per_{unit}2")
        coefficients = np.array([cost[key] for key in keys], float) * [1, sign, 1]
        builder.add_polynomial(entry, coefficients, name)
        return bool(coefficients.any())
    start, end, slope = np.array(cost["points"], float).T
    if (start[1:] != end[:-1]).any():
        raise InputError(f"the pieces of the cost of {name} do not join")
    values = np.cumsum(np.r_[start[0] * slope[0], (end - start) * slope])
    builder.add_piecewise(entry, (sign * np.r_[start[0], end])[::sign], values[::sign], name)
    return True
