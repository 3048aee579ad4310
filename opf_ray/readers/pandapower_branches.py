"""The passive network of a pandapower net, exactly as `runpp` builds it.

This is the only file that uses pandapower's private functions.
"""

import copy
import logging
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import _init_runopp_options
from pandapower.build_branch import _calc_trafo3w_parameter, _calc_trafo_parameter
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_brch as br
from pandapower.pypower import idx_bus as bs

from opf_ray.common.arrays import Floats
from opf_ray.common.errors import InputError
from opf_ray.grid.model import Branches, Buses, Taps, branch_id
from opf_ray.grid.spares import pick
from opf_ray.readers.pandapower_tables import column

MOST_TAP_POSITIONS = 200
WINDINGS = ("hv", "mv", "lv")
# Of `net.user_pf_options`: those that shape the network, and those that only steer the iteration.
HONOURED = {
    *("consider_line_temperature", "trafo_model", "trafo3w_losses", "switch_rx_ratio"),
    *("neglect_open_switch_branches", "calculate_voltage_angles"),
}
IRRELEVANT = {
    *("algorithm", "init", "init_vm_pu", "init_va_degree", "max_iteration", "tolerance_mva"),
    *("numba", "lightsim2grid", "recycle", "use_umfpack", "permc_spec", "v_debug", "delta_q"),
    *("only_v_results", "enforce_q_lims", "enforce_p_lims", "check_connectivity", "run_control"),
    *("voltage_depend_loads", "distributed_slack", "tdpf_update_r_theta", "tdpf_delay_s"),
}
USUAL_OPTIONS = {"tdpf": False, "trafo_loading": "current", "ac": True, "mode": "pf"}


@dataclass(frozen=True)
class PassiveNetwork:
    buses: Buses  # with the voltage limits that `runopp` would make up
    branches: Branches
    branch_names: tuple[str, ...]
    spare_branches: Branches
    spare_names: tuple[str, ...]
    held_open: tuple[str, ...]  # spares that a switch keeps out
    taps: Taps
    kilovolts: Floats  # of each node
    node_of_bus: dict[int, int]  # buses that are in service and supplied
    node_of_xward: dict[int, int]


def passive_network(original: Any, dispatched_storage: Any, *, as_format_1: bool) -> PassiveNetwork:
    net = copy.copy(original)
    for name, table in original.items():
        if isinstance(table, pd.DataFrame):
            net[name] = table.copy()
    net._pd2ppc_lookups = copy.deepcopy(original._pd2ppc_lookups)
    for table in ("load", "sgen", "poly_cost", "pwl_cost", "dcline"):
        net[table] = net[table].iloc[:0]
    net.storage = net.storage.drop(dispatched_storage)
    for table in ("ext_grid", "gen", "storage"):
        limits = net[table].filter(regex="^(controllable|m(in|ax)_(vm_pu|p_mw|q_mvar))$").columns
        net[table] = net[table].drop(columns=limits)
    net.bus = net.bus.drop(columns=["min_vm_pu", "max_vm_pu"] * (not as_format_1), errors="ignore")
    for table in ("line", "trafo", "trafo3w"):
        net[table]["max_loading_percent"] = column(net[table], "max_loading_percent", np.nan)
    whole, converted = _convert(net, {} if as_format_1 else _options(original))

    bus, base = converted["bus"].real, float(net.sn_mva)
    lookups, count = net._pd2ppc_lookups, len(bus)
    node = lookups["bus"]
    live = net.bus.index[net.bus.in_service.astype(bool)]
    xwards = zip(net.xward.index, lookups["aux"].get("xward", ()), strict=True)
    is_reference = bus[:, bs.BUS_TYPE] == bs.REF
    buses = Buses(
        vm_min=bus[:, bs.VMIN],
        vm_max=bus[:, bs.VMAX],
        shunt=(bus[:, bs.GS] + 1j * bus[:, bs.BS]) / base,
        fixed_demand=(bus[:, bs.PD] + 1j * bus[:, bs.QD]) / base,
        reference_angle=np.where(is_reference, np.radians(bus[:, bs.VA]), np.nan),
    )
    branches, names = _branches(whole["branch"].real, base), np.array(_branch_names(net), object)
    if not as_format_1:
        branches = _rated_as_in_runpp(net, branches, whole["bus"][:, bs.BASE_KV].real)
    is_closed = converted["internal"]["branch_is"]
    is_spare = ~is_closed & (branches.source < count) & (branches.target < count)
    is_spare &= np.isfinite(branches.z_source) & (branches.z_source != 0) & (branches.rate > 0)
    return PassiveNetwork(
        buses,
        pick(branches, is_closed),
        tuple(names[is_closed]),
        pick(branches, is_spare),
        tuple(names[is_spare]),
        _behind_open_switches(net, names[is_spare]),
        _taps(net, whole, names),
        bus[:, bs.BASE_KV],
        {int(index): int(node[index]) for index in live if 0 <= node[index] < count},
        {int(index): int(node[aux]) for index, aux in xwards if 0 <= node[aux] < count},
    )


def _behind_open_switches(net: Any, names: np.ndarray) -> tuple[str, ...]:
    tables = {"l": "line", "t": "trafo", "t3": "trafo3w"}
    opened = net.switch[~net.switch.closed.astype(bool) & net.switch.et.isin(tables)]
    ids = {f"{tables[et]}_{at}" for et, at in zip(opened.et, opened.element, strict=True)}
    return tuple(sorted(ids.intersection(map(branch_id, names))))


def _taps(net: Any, whole: dict[str, Any], names: np.ndarray) -> Taps:
    """pandapower's own numbers for every position, so that no rule of a tap changer is restated."""
    found: list[dict[str, Any]] = []
    scratch = whole | {"branch": whole["branch"].copy()}
    for table, convert in (("trafo", _calc_trafo_parameter), ("trafo3w", _calc_trafo3w_parameter)):
        if not len(rows := net[table]):
            continue
        own = np.arange(*net._pd2ppc_lookups["branch"][table])
        nominal, low, high = (column(rows, f"tap_{k}", np.nan) for k in ("pos", "min", "max"))
        count = int(min((high - low).fillna(-1).max() + 1, MOST_TAP_POSITIONS))
        for step in range(-1, count):
            position = nominal if step < 0 else low + step
            is_new = (position <= high) & (position != nominal) & nominal.notna() | (step < 0)
            rows["tap_pos"] = position.where(is_new, nominal)
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    convert(net, scratch)
            except (UserWarning, ValueError, KeyError):  # a table without this position
                continue
            kept = np.resize(is_new.to_numpy(bool), len(own))
            at = pick(_branches(scratch["branch"][own].real, 1.0), kept)
            given = np.radians(rows.shift_degree.to_numpy(float))[kept] if table == "trafo" else 0
            found.append(
                vars(at)
                | {"branch": names[own[kept]], "added_shift": at.shift - given}
                | {"position": np.resize(position.to_numpy(float), len(own))[kept]}
                | {"is_nominal": np.full(kept.sum(), float(step < 0))}
            )
    if not found:
        return Taps()
    joined: dict[str, Any] = {
        name: np.concatenate([part[name] for part in found]) for name in vars(Taps())
    }
    return Taps(tuple(joined.pop("branch")), **joined)


def _options(net: Any) -> dict[str, Any]:
    given = dict(net.get("user_pf_options") or {})
    for name, value in given.items():
        if name not in HONOURED | IRRELEVANT and value != USUAL_OPTIONS.get(name, not value):
            raise InputError(f"user_pf_options: {name} = {value!r} is not modelled")
    if given.get("calculate_voltage_angles") == "auto":  # it would drop phase shifts by a guess
        raise InputError("user_pf_options: calculate_voltage_angles must be True or False")
    return {name: value for name, value in given.items() if name in HONOURED}


def _convert(net: Any, options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """All elements, and those in service."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.ERROR)  # it would complain of the costs that we took out
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            _init_runopp_options(net, True, True, 2, 0.0, "flat", False, "hv")
            net._options.update(options)
            return _pd2ppc(net)
    finally:
        logger.setLevel(level)


def _branches(table: Floats, base: float) -> Branches:
    def pair(real: int, imaginary: int) -> np.ndarray:
        return table[:, real] + 1j * table[:, imaginary]

    impedance, charging = pair(br.BR_R, br.BR_X), pair(br.BR_G, br.BR_B)
    rate, unlimited = table[:, br.RATE_A], np.full(len(table), np.inf)
    rate = np.where((rate == 0) | ~(rate < 1e10), np.inf, rate / base)
    return Branches(
        source=table[:, br.F_BUS].astype(np.intp),
        target=table[:, br.T_BUS].astype(np.intp),
        z_source=impedance,
        z_target=impedance + pair(br.BR_R_ASYM, br.BR_X_ASYM),
        y_source=charging / 2,
        y_target=(charging + pair(br.BR_G_ASYM, br.BR_B_ASYM)) / 2,
        tap=np.where(table[:, br.TAP] == 0, 1.0, table[:, br.TAP]),
        shift=np.radians(table[:, br.SHIFT]),
        rate=rate,
        angle_min=-unlimited,
        angle_max=unlimited,
        end_share=np.ones((len(table), 2)),
        rating=rate,
        emergency_rate=rate,
        is_current=np.zeros(len(table), bool),
        circuits=np.ones(len(table)),
    )


def _rated_as_in_runpp(net: Any, branches: Branches, base_kv: Floats) -> Branches:
    """`loading_percent` sets each terminal's current against the rated one, at rated voltage."""
    rating, share = np.full(len(branches.rate), np.inf), np.ones((len(branches.rate), 2))
    kv = np.c_[base_kv[branches.source], base_kv[branches.target]]
    allowed = np.full((2, len(rating)), np.inf)  # shares of the rating: as a rule, after an outage
    circuits = np.ones(len(rating))
    for table, (first, stop) in net._pd2ppc_lookups["branch"].items():
        rows, own = net[table], slice(first, stop)
        if table == "line":
            rating[own] = np.sqrt(3) * kv[own, 0] * rows.max_i_ka * rows.df * rows.parallel
            share[own, 1] = kv[own, 1] / kv[own, 0]
        elif table == "trafo":
            rating[own] = rows.sn_mva * rows.df * rows.parallel
            share[own] = kv[own] / rows[["vn_hv_kv", "vn_lv_kv"]].to_numpy(float)
        elif table == "trafo3w":
            rating[own], rated_kv = (
                np.concatenate([rows[name.format(winding)] for winding in WINDINGS])
                for name in ("sn_{}_mva", "vn_{}_kv")
            )
            share[own] = kv[own] / rated_kv[:, None]
            share[first : first + len(rows), 1] = share[first + len(rows) : stop, 0] = (
                np.inf
            )  # the star
        else:
            continue
        normal = rows.max_loading_percent
        after_outage = column(rows, "max_loading_percent_nminus1", np.nan).fillna(normal)
        for shares, percent in zip(allowed, (normal, after_outage), strict=True):
            shares[own] = np.resize(percent.to_numpy(float) / 100, stop - first)
        circuits[own] = np.resize(column(rows, "parallel", 1.0).clip(1), stop - first)
    rating = np.where(rating > 0, rating, np.inf) / float(net.sn_mva)
    with np.errstate(invalid="ignore"):
        rate = allowed * rating
        rate = np.where((rate != 0) & (rate * float(net.sn_mva) < 1e10), rate, np.inf)
    return replace(
        branches,
        rate=rate[0],
        emergency_rate=rate[1],
        rating=rating,
        end_share=np.where(share > 0, share, 1),
        circuits=circuits,
    )


def _branch_names(net: Any) -> list[str]:
    names = []
    for table, (first, stop) in net._pd2ppc_lookups["branch"].items():
        rows = net[table][net._impedance_bb_switches] if table == "switch" else net[table]
        own = [
            f"{table} {index}" + (f" ({name})" if isinstance(name, str) and name else "")
            for index, name in rows["name"].items()
        ]
        if table == "trafo3w":
            own = [f"{name}, {winding} winding" for winding in WINDINGS for name in own]
        if len(own) != stop - first:
            raise InputError(f"the {table} table is not understood")
        names += own
    return names
