"""The passive network of a pandapower net, exactly as `runopp` builds it.

This is the only file that uses pandapower's private functions.
"""

import copy
import logging
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from pandapower.auxiliary import _init_runopp_options
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_brch as br
from pandapower.pypower import idx_bus as bs

from opf_ray.common.arrays import Floats
from opf_ray.common.errors import InputError
from opf_ray.grid.model import Branches, Buses

WINDINGS = ("hv", "mv", "lv")


@dataclass(frozen=True)
class PassiveNetwork:
    buses: Buses  # the voltage limits hold only for nodes that the user never numbered
    branches: Branches
    branch_names: tuple[str, ...]
    node_of_bus: dict[int, int]  # buses that are in service and supplied
    node_of_xward: dict[int, int]


def passive_network(original: Any, dispatched_storage: Any) -> PassiveNetwork:
    net = copy.deepcopy(original)
    for table in ("load", "sgen", "poly_cost", "pwl_cost"):
        net[table] = net[table].iloc[:0]
    net.storage = net.storage.drop(dispatched_storage)
    for table in ("ext_grid", "gen", "storage"):
        net[table] = net[table].drop(
            columns=["controllable", "min_vm_pu", "max_vm_pu"], errors="ignore"
        )
    converted = _convert(net)

    bus, branch, base = converted["bus"].real, converted["branch"].real, float(net.sn_mva)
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
    return PassiveNetwork(
        buses,
        _branches(branch, base),
        tuple(np.array(_branch_names(net), object)[converted["internal"]["branch_is"]]),
        {int(index): int(node[index]) for index in live if 0 <= node[index] < count},
        {int(index): int(node[aux]) for index, aux in xwards if 0 <= node[aux] < count},
    )


def _convert(net: Any) -> dict[str, Any]:
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.ERROR)  # it would complain of the costs that we took out
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            _init_runopp_options(net, True, True, 2, 0.0, "flat", False, "hv")
            return _pd2ppc(net)[1]
    finally:
        logger.setLevel(level)


def _branches(table: Floats, base: float) -> Branches:
    def pair(real: int, imaginary: int) -> np.ndarray:
        return table[:, real] + 1j * table[:, imaginary]

    impedance, charging = pair(br.BR_R, br.BR_X), pair(br.BR_G, br.BR_B)
    rate, unlimited = table[:, br.RATE_A], np.full(len(table), np.inf)
    return Branches(
        source=table[:, br.F_BUS].astype(np.intp),
        target=table[:, br.T_BUS].astype(np.intp),
        z_source=impedance,
        z_target=impedance + pair(br.BR_R_ASYM, br.BR_X_ASYM),
        y_source=charging / 2,
        y_target=(charging + pair(br.BR_G_ASYM, br.BR_B_ASYM)) / 2,
        tap=np.where(table[:, br.TAP] == 0, 1.0, table[:, br.TAP]),
        shift=np.radians(table[:, br.SHIFT]),
        rate=np.where((rate == 0) | ~(rate < 1e10), np.inf, rate / base),
        angle_min=-unlimited,
        angle_max=unlimited,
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
