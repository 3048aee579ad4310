"""Compiles a pandapower net to a Grid."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from opf_ray.common.arrays import Floats, Indices
from opf_ray.common.errors import InputError, some
from opf_ray.grid import Grid, model
from opf_ray.grid.checks import check, refuse
from opf_ray.grid.costs import CostBuilder
from opf_ray.grid.extensions import ControlRanges
from opf_ray.grid.operation import nominal_voltages, operated
from opf_ray.readers.pandapower_branches import MOST_TAP_POSITIONS, PassiveNetwork, passive_network
from opf_ray.readers.pandapower_tables import SIGN, check_tables, column, coordinates, plant_kinds
from opf_ray.readers.reading import USUAL, Reading

FORMAT_1_VOLTAGE_LIMITS = (0.0, 2.0)  # of a bus without any


def compile_net(net: Any, name: str, flow_limit: model.FlowLimit, reading: Reading = USUAL) -> Grid:
    try:
        check_tables(net)
        return check(_compile(net, str(name), flow_limit, reading))
    except InputError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {' '.join(str(error).split())}"
        raise InputError(f"the net's tables could not be converted ({cause})") from error


def _compile(net: Any, name: str, flow_limit: model.FlowLimit, reading: Reading) -> Grid:
    storage = net.storage.index[column(net.storage, "controllable", False)]
    network = passive_network(net, storage, as_format_1=reading.as_format_1)
    base, notes = float(net.sn_mva), list[str]()
    elements = pd.concat([_elements(net, table, network, notes) for table in SIGN])
    terminals, ratio, offset = _dc_lines(net, network, reading, notes)
    units = elements[elements.dispatched & elements.running]
    first = len(units) + np.arange(len(ratio))
    units = pd.concat([units, terminals]) if len(terminals) else units
    inputs = elements[
        ~elements.dispatched & elements.running & elements.table.isin(["load", "sgen"])
    ]
    inputs = inputs.sort_values("table", kind="stable")
    idle = elements[elements.dispatched & ~elements.running]
    idle = idle[(idle.p_min <= idle.p_max) & (idle.q_min <= idle.q_max)]
    if len(net.controller):
        notes.append("controllers are not run; taps and switches stay as they are")

    loads = model.Loads(
        bus=inputs.node.to_numpy(np.intp),
        nominal=inputs[["p", "q"]].to_numpy(float).ravel() / base,
        weight=(-inputs.sign * inputs.scaling).to_numpy(float),
        renewable=(inputs.table == "sgen").to_numpy(bool),
    )
    _note_pins(units, notes)
    dependence = _dependence(net, network, elements, notes)
    costs = _costs(net, units, reading, notes)
    numbered = list(network.node_of_bus.values())
    unnumbered = np.setdiff1d(np.arange(len(network.buses.vm_min)), numbered)
    nodes = np.r_[numbered, unnumbered].astype(np.intp)
    zones = net.bus.get("zone", pd.Series(None, net.bus.index))[inputs.bus]
    areas = net.bus.get("area", pd.Series(None, net.bus.index))[inputs.bus]
    titled = [
        *elements.title.items(),
        *((f"bus_{k}", net.bus.name[k]) for k in network.node_of_bus),
        *((f"{t}_{k}", title) for t in ("shunt", "dcline") for k, title in net[t].name.items()),
    ]
    names = model.Names(
        grid=name,
        buses=(
            *(f"bus_{index}" for index in network.node_of_bus),
            *(f"aux_{k}" for k in range(len(unnumbered))),
        ),
        bus_index=nodes,
        generators=tuple(units.index),
        generator_sign=units.sign.to_numpy(float),
        loads=tuple(inputs.index),
        branches=network.branch_names,
        notes=tuple(notes),
        areas=tuple(_group("area", area) for area in areas),
        bus_areas=_bus_areas(net, network),
        zones=tuple(_group("zone", zone) for zone in zones),
        titles=tuple(
            f"{element}={title}" for element, title in titled if isinstance(title, str) and title
        ),
        kilovolts=tuple(network.kilovolts[nodes].tolist()),
        plants=tuple(plant_kinds(net)),
        coordinates=tuple(coordinates(net)),
    )
    try:
        spare_costs = _costs(net, idle, reading, [])
    except InputError:  # a spare with faulty data is no reason to refuse the net
        idle = idle.iloc[:0]
        spare_costs = _costs(net, idle, reading, [])
    spares = model.Spares(
        _generators(idle, base),
        spare_costs,
        _controls(net, idle, network, reading),
        tuple(idle.index),
        idle.sign.to_numpy(float),
        network.spare_branches,
        network.spare_names,
        network.held_open,
    )
    links = model.Links(first, first + len(first), ratio, offset / base)
    stores = elements[~elements.dispatched & elements.running & (elements.table == "storage")]
    grid = Grid(
        *(base, flow_limit, network.buses, network.branches, _generators(units, base), costs),
        *(
            loads,
            names,
            _controls(net, units, network, reading),
            _bands(net, network, nodes, reading),
        ),
        links=links,
        taps=network.taps,
        dependence=dependence,
        shunts=_shunts(net, network),
        declared_controls=_shunt_steps(net, network),
        spares=spares,
        spare_loads=_spare_loads(stores, loads, network, base),
    )
    if held := [units.index[k] for k in np.flatnonzero(nominal_voltages(grid).is_held)]:
        note = f"{some(held)}: held at vm_pu, as no bus has a max_vm_pu"
        grid = replace(grid, names=replace(names, notes=(*names.notes, note)))
    return operated(grid)


def _dependence(
    net: Any, network: PassiveNetwork, elements: pd.DataFrame, notes: list[str]
) -> model.Dependence:
    """As in `runpp`, the mean of a bus's loads' percentages acts on all its fixed demand."""
    if not (net.get("user_pf_options") or {}).get("voltage_depend_loads", True):
        return model.Dependence()
    loads = net.load[
        net.load.in_service.astype(bool) & net.load.bus.isin(list(network.node_of_bus))
    ]
    node, count = loads.bus.map(network.node_of_bus).to_numpy(np.intp), len(network.kilovolts)
    percent = np.array(
        [
            [
                column(loads, f"const_{part}_{power}_percent", 0.0)
                + column(loads, f"const_{part}_percent", 0.0)
                for power in "pq"
            ]
            for part in "iz"
        ]
    ).reshape(2, 2, len(loads))
    refuse(
        [f"load {k}" for k in loads.index],
        (percent.sum(0) > 100 + 1e-9).any(0),
        "its const_i and const_z percentages add up to over 100",
    )
    dependent = percent.any((0, 1))
    refuse(
        [f"load {k}" for k in loads.index],
        dependent & column(loads, "controllable", False).to_numpy(),
        "a controllable load cannot depend on the voltage",
    )
    fixed = elements[elements.running & ~elements.dispatched]
    if shared := sorted(
        {*fixed.bus[fixed.node.isin(node[dependent]) & fixed.node.duplicated(False)]}
    ):
        notes.append(
            f"bus {some(shared)}: as in runpp, all fixed demand and sgens there share "
            f"the mean of the loads' const_i and const_z"
        )
    sums = np.array([[np.bincount(node, own, count) for own in part] for part in percent])
    return model.Dependence.of(
        *(sums / 100 / np.bincount(node, minlength=count).clip(1)).reshape(2, -1)
    )


def _spare_loads(
    stores: pd.DataFrame, loads: model.Loads, network: PassiveNetwork, base: float
) -> model.SpareLoads:
    loaded = set(loads.bus[~loads.renewable].tolist())
    bare = {f"bus_{k}": node for k, node in network.node_of_bus.items() if node not in loaded}
    power = stores.p.to_numpy(float) + 1j * np.nan_to_num(stores.q.to_numpy(float))
    return model.SpareLoads(
        (*stores.index, *bare),
        np.array([*stores.node, *bare.values()], np.intp),
        np.r_[power / base, np.zeros(len(bare))],
        np.r_[stores.scaling.to_numpy(float), np.ones(len(bare))],
    )


def _shunts(net: Any, network: PassiveNetwork) -> model.Shunts:
    table = net.shunt[net.shunt.bus.isin(list(network.node_of_bus))]
    power = ((table.p_mw + 1j * table.q_mvar) * table.step).astype(complex)
    for index in table.index[column(table, "step_dependency_table", False)]:
        steps = net.shunt_characteristic_table
        is_shunts = steps.id_characteristic == table.id_characteristic_table[index]
        at_step = steps[is_shunts & (steps.step == table.step[index])]
        power[index] = at_step.p_mw.sum() + 1j * at_step.q_mvar.sum()
    node = table.bus.map(network.node_of_bus).to_numpy(np.intp)
    ratio = np.nan_to_num(network.kilovolts[node] / column(table, "vn_kv", np.nan), nan=1.0)
    return model.Shunts(
        tuple(f"shunt_{index}" for index in table.index),
        node,
        power.to_numpy(complex).conj() * ratio**2 / float(net.sn_mva),
        table.in_service.to_numpy(float),
    )


def _shunt_steps(net: Any, network: PassiveNetwork) -> ControlRanges:
    """From step 0 to `max_step`, of each shunt."""
    table = net.shunt[net.shunt.bus.isin(list(network.node_of_bus))]
    node = table.bus.map(network.node_of_bus).to_numpy(np.intp)
    ratio = np.nan_to_num(network.kilovolts[node] / column(table, "vn_kv", np.nan), nan=1.0)
    most, is_tabulated = (
        column(table, "max_step", 1.0),
        column(table, "step_dependency_table", False),
    )
    ranges = []
    for index, scale in zip(table.index, ratio**2 / float(net.sn_mva), strict=True):
        powers = table.q_mvar[index] * np.arange(min(most[index], MOST_TAP_POSITIONS) + 1)
        if is_tabulated[index]:
            steps = net.shunt_characteristic_table
            is_shunts = steps.id_characteristic == table.id_characteristic_table[index]
            powers = steps.q_mvar[is_shunts].to_numpy(float)
        if len(levels := np.unique(powers * scale + 0.0)) > 1:
            ranges.append((f"shunt_{index}_q_mvar", levels[0], levels[-1], levels.tolist()))
    return ControlRanges.of(ranges)


def _bus_areas(net: Any, network: PassiveNetwork) -> tuple[str, ...]:
    areas = net.bus.get("area", pd.Series(dtype=object)).dropna()
    known = areas[areas.index.isin(list(network.node_of_bus))]
    return tuple(f"bus_{bus}={_group('area', area)}" for bus, area in known.items())


def _group(kind: str, value: Any) -> str:
    return (
        ""
        if pd.isna(value)
        else f"{kind}_{value:g}"
        if isinstance(value, float)
        else f"{kind}_{value}"
    )


def _generators(units: pd.DataFrame, base: float) -> model.Generators:
    return model.Generators(
        bus=units.node.to_numpy(np.intp),
        lower=np.r_[units.p_min, units.q_min].astype(float) / base,
        upper=np.r_[units.p_max, units.q_max].astype(float) / base,
        q_per_p=np.full(len(units), np.nan),
    )


def _dc_lines(
    net: Any, network: PassiveNetwork, reading: Reading, notes: list[str]
) -> tuple[pd.DataFrame, Floats, Floats]:
    """The sending ends and then the receiving ends, and what arrives as `runpp` has it."""
    lines = net.dcline[net.dcline.in_service.astype(bool)]
    supplied = lines[["from_bus", "to_bus"]].isin(list(network.node_of_bus)).all(axis=1)
    if len(lines) and not reading.dc_lines:
        notes.append("DC lines are left out")
    elif not supplied.all():
        notes.append(
            f"dcline {some(lines.index[~supplied])}: an end is cut off from every slack, left out"
        )
    lines = lines[supplied & reading.dc_lines]
    rows = []
    for is_sending in (True, False):
        for index, line in lines.iterrows():
            # The sign of p_mw gives the direction.
            end = "from" if is_sending != (line.p_mw < 0) else "to"
            limits = line.reindex(["max_p_mw", f"min_q_{end}_mvar", f"max_q_{end}_mvar"]).astype(
                float
            )
            most, q_min, q_max = np.where(limits.isna(), [np.inf, -np.inf, np.inf], limits)
            p_min, p_max = (-most, 0.0) if is_sending else (-np.inf, np.inf)
            powers = {"p_min": p_min, "p_max": p_max, "q_min": q_min, "q_max": q_max}
            place = {
                "node": network.node_of_bus[line[f"{end}_bus"]],
                "vm_min": -np.inf,
                "vm_max": np.inf,
            }
            rows.append(
                powers | place | {"name": f"dcline_{index}_{end}", "table": "dcline", "sign": -1}
            )
    terminals = pd.DataFrame(rows).set_index("name") if rows else pd.DataFrame()
    return terminals, lines.loss_percent.to_numpy(float) / 100 - 1, -lines.loss_mw.to_numpy(float)


def _elements(net: Any, name: str, network: PassiveNetwork, notes: list[str]) -> pd.DataFrame:
    """The supplied elements of one table, in service or not, with limits counted as generation."""
    table, sign = net[name], SIGN[name]
    running, supplied = table.in_service.astype(bool), table.bus.isin(list(network.node_of_bus))
    if (cut_off := running & ~supplied).any():
        notes.append(f"{name} {some(table.index[cut_off])}: cut off from every slack, left out")
    table = table[supplied & (running | (name != "xward"))]
    is_slack = column(table, "slack", False) if name == "gen" else name == "ext_grid"
    controllable = column(table, "controllable", name == "gen")
    holds_voltage = name in ("ext_grid", "gen", "xward")
    found = pd.DataFrame(
        {
            "table": name,
            "sign": sign,
            "title": table.name,
            "bus": table.bus,
            "running": table.in_service.astype(bool),
            "setpoint": column(table, "vm_pu", np.nan),
            "angle": np.where(is_slack, np.radians(column(table, "va_degree", 0.0)), np.nan),
            "node": table.index.map(network.node_of_xward)
            if name == "xward"
            else table.bus.map(network.node_of_bus),
            "dispatched": controllable | holds_voltage,
            "p": column(table, "p_mw", np.nan),
            "q": column(table, "q_mvar", np.nan),
            "scaling": column(table, "scaling", 1.0),
            "pinned": column(table, "vm_pu", np.nan).where(~controllable & holds_voltage),
            "fixed": ~controllable & (name in ("gen", "xward")),
            "least_energy": column(table, "min_e_mwh", 0.0),
            "most_energy": column(table, "max_e_mwh", np.inf if name == "storage" else np.nan),
            "charged": column(table, "soc_percent", np.nan) / 100,
            "charge_efficiency": column(table, "charge_efficiency", 1.0),
            "discharge_efficiency": column(table, "discharge_efficiency", 1.0),
            "ward_demand": column(table, "ps_mw", 0.0) + 1j * column(table, "qs_mvar", 0.0),
            "ward_shunt": column(table, "pz_mw", 0.0) - 1j * column(table, "qz_mvar", 0.0),
            "vm_min": column(table, "min_vm_pu", -np.inf),
            "vm_max": column(table, "max_vm_pu", np.inf),
        },
        table.index,
    )
    for power, unit in (("p", "mw"), ("q", "mvar")):
        low = sign * column(table, f"min_{power}_{unit}", -np.inf)
        high = sign * column(table, f"max_{power}_{unit}", np.inf)
        found[f"{power}_min"], found[f"{power}_max"] = (low, high)[::sign]
    if name in ("gen", "xward"):
        fixed = (found.p * found.scaling) if name == "gen" else 0.0
        for limit in ("p_min", "p_max"):
            found[limit] = found[limit].where(controllable, fixed)
    return found.set_axis([f"{name}_{index}" for index in table.index])


def _bands(net: Any, network: PassiveNetwork, nodes: Indices, reading: Reading) -> model.Bands:
    """Only the limits that the user gave."""
    table = net.bus.loc[list(network.node_of_bus)]
    vm_min: Floats = np.zeros(len(nodes))
    vm_max: Floats = np.full(len(nodes), np.inf)
    if reading.as_format_1:
        vm_min, vm_max = network.buses.vm_min[nodes], network.buses.vm_max[nodes]
        vm_min[: len(table)], vm_max[: len(table)] = FORMAT_1_VOLTAGE_LIMITS
    given = slice(len(table))
    vm_min[given] = np.maximum(vm_min[given], column(table, "min_vm_pu", 0.0))
    vm_max[given] = np.minimum(vm_max[given], column(table, "max_vm_pu", np.inf))
    no_angle = np.full(len(nodes), np.nan)
    return model.Bands.of(vm_min, vm_max, no_angle, one_reference=reading.format != 2)


def _note_pins(units: pd.DataFrame, notes: list[str]) -> None:
    pinned = units.dropna(subset="pinned")
    for _, group in pinned.groupby("node"):
        if group.pinned.nunique() > 1:
            raise InputError(f"{some(group.index)} hold one bus at different voltages")
    if slacks := list(pinned.index[pinned.table == "ext_grid"]):
        notes.append(f"{some(slacks)}: the voltage is pinned to vm_pu; controllable=True frees it")


def _controls(
    net: Any, units: pd.DataFrame, network: PassiveNetwork, reading: Reading
) -> model.Controls:
    """As in a power flow, only an ext_grid or a gen can energise an island."""
    # The angle that pandapower gives a slack's bus, which honours the net's options.
    converted = network.buses.reference_angle[units.node.to_numpy(np.intp)]
    angle = np.where(np.isnan(converted), units.angle.fillna(0.0), converted)
    ward = {
        name: column(units, name, 0j) / float(net.sn_mva) for name in ("ward_demand", "ward_shunt")
    }
    least, most = (units[f"{end}_energy"] / float(net.sn_mva) for end in ("least", "most"))
    return model.Controls.usual(
        len(units),
        least_energy=least,
        most_energy=most,
        initial_energy=(units.charged * most).fillna((least + most) / 2),
        charge_efficiency=units.charge_efficiency,
        discharge_efficiency=units.discharge_efficiency,
        forms_grid=units.table.isin(["ext_grid", "gen"]),
        is_slack=units.angle.notna(),
        angle=angle,
        setpoint=units.pinned if reading.as_format_1 else units.setpoint,
        holds_setpoint=units.pinned.notna(),
        is_machine=units.table == "gen",
        vm_min=units.vm_min,
        vm_max=units.vm_max,
        is_fixed=column(units, "fixed", False),
        ward_bus=units.bus.map(network.node_of_bus).fillna(0),
        **ward,
    )


def _costs(net: Any, units: pd.DataFrame, reading: Reading, notes: list[str]) -> model.Costs:
    builder = CostBuilder(len(units), float(net.sn_mva))
    if not len(net.poly_cost) and not len(net.pwl_cost) and reading.needs_costs:
        notes.append("the net has no costs, so total generation is minimised")
        for entry, name in enumerate(units.index):
            if units.table.iloc[entry] != "dcline":
                builder.add_polynomial(entry, np.array([0.0, 1.0]), name)
    ignored, priced = [], set()
    for cost in [*net.poly_cost.to_dict("records"), *net.pwl_cost.to_dict("records")]:
        name = f"{cost['et']}_{int(cost['element'])}" + "_from" * (cost["et"] == "dcline")
        if name not in units.index:
            ignored.append(name.removesuffix("_from"))
            continue
        entry, sign = units.index.get_loc(name), SIGN.get(cost["et"], -1)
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
