"""PowerModels JSON, UCTE and OPFData's examples, through the package powerio.

Work that earlier releases stored may also rest on its reading of a RAW or an AUX file.
"""

import io
from dataclasses import replace
from typing import Any

import numpy as np

from opf_ray.common.errors import InputError, import_extra, some
from opf_ray.grid import Grid
from opf_ray.grid.model import FlowLimit
from opf_ray.readers import powermodels, ucte
from opf_ray.readers.matpower import ISOLATED, REFERENCE, Additions, compile_case, least_generation
from opf_ray.readers.reading import Reading

UNMODELLED = {"static_var_compensators": "static var compensators", "storage": "storage units"}
KINDS = {"REF": REFERENCE, "PV": 2, "PQ": 1}
COMPLETIONS = {"ucte": ucte.completed, "powermodels-json": powermodels.completed}
SWITCH_REACTANCE = 1e-5  # p.u.


def read_with_powerio(
    text: str, name: str, kind: str, flow_limit: FlowLimit | None, reading: Reading
) -> Grid:
    """`kind` is powerio's name of the format."""
    powerio = import_extra("powerio", "raw")
    try:
        module = powerio.parse(io.StringIO(text), format=kind)
        network = getattr(module.value, "network", module.value)
        if not getattr(network, "buses", None) or not getattr(network, "generators", None):
            raise ValueError("it holds no single grid with buses and generators")
        lost = powerio.emit(module, "matpower").diagnostics if kind != "opfdata-json" else []
    except (powerio.PowerIOError, ValueError) as error:
        raise InputError(f"not a readable {kind} file: {error}") from None
    # Stored work rests on the reading that made it, whatever that lost.
    notes = [] if reading.format else _refuse_losses(network, kind, module.diagnostics, lost)
    branches = [*network.branches, *_switches(network), *_windings(network)]
    case = _as_case(network, branches)
    least_generation(case, reading, notes)
    if kind == "ucte" and len(nodes := ucte.nodes_of(text)) == len(network.buses):
        case["bus_name"] = [record[:8].strip() for record in nodes]
    shunts = [[b[f"g_{end}"] + 1j * b[f"b_{end}"] for end in ("fr", "to")] for b in branches]
    more = Additions(
        end_shunts=np.array(shunts, complex).reshape(-1, 2),
        is_current=np.zeros(len(branches), bool),
        first_star=len(network.buses),
        notes=tuple(notes),
    )
    if reading.format is None and kind in COMPLETIONS:
        more = COMPLETIONS[kind](text, network, case, more)
        more.is_current[:] &= flow_limit is None
    flow_limit = flow_limit or ("current" if kind == "ucte" else "power")
    return compile_case(case, name, flow_limit, replace(reading, ties_loads=False), more)


def _refuse_losses(network: Any, kind: str, read: list[Any], lost: list[Any]) -> list[str]:
    """Returns notes on what powerio says of the file."""
    for table, meaning in UNMODELLED.items():
        if any(element.get("in_service", True) for element in getattr(network, table)):
            raise InputError(f"{meaning} are not modelled")
    if any("voltage dependent load" in diagnostic.message for diagnostic in lost):
        raise InputError(
            "loads of constant current or admittance are read only from RAW files and nets"
        )
    notes = [own.message for own in read if own.severity != "remark" and kind != "opfdata-json"]
    notes = [some(notes, 3)] if len(notes) > 3 else notes
    return notes


def _switches(network: Any) -> list[dict[str, Any]]:
    plain = dict.fromkeys(("g_fr", "b_fr", "g_to", "b_to"), 0.0) | {"x": SWITCH_REACTANCE}
    return [
        plain | own | {"in_service": own["closed"], "rate_a": own.get("thermal_rating") or 0}
        for own in network.switches
    ]


def _windings(network: Any) -> list[dict[str, Any]]:
    """Each three-winding transformer is a star around a node of its own."""
    last, branches = max(bus["id"] for bus in network.buses), []
    for star, transformer in enumerate(network.transformers_3w, last + 1):
        z12, z23, z31 = (pair["r"] + 1j * pair["x"] for pair in transformer["z"])
        arms = (z12 + z31 - z23) / 2, (z12 + z23 - z31) / 2, (z23 + z31 - z12) / 2
        for winding, z in zip(transformer["windings"], arms, strict=True):
            ends = {"from_id": winding["bus"], "to_id": star, "r": z.real, "x": z.imag}
            plain = dict.fromkeys(("g_fr", "b_fr", "g_to", "b_to", "angmin", "angmax"), 0.0)
            branches.append(winding | ends | plain | {"in_service": transformer["in_service"]})
    return branches


def _as_case(network: Any, branches: list[dict[str, Any]]) -> dict[str, Any]:
    base, last = network.base_mva, max(bus["id"] for bus in network.buses)
    buses = {
        bus["id"]: [
            bus["id"],
            KINDS.get(bus["kind"], ISOLATED),
            0,
            0,
            0,
            0,
            bus["area"],
            bus["vm"],
            bus["va"],
        ]
        + [bus["base_kv"], bus["zone"], bus["vmax"], bus["vmin"]]
        for bus in network.buses
    }
    for star, transformer in enumerate(network.transformers_3w, last + 1):
        shunt = base * transformer["mag_g"], base * transformer["mag_b"]
        buses[star] = [
            star,
            1 if transformer["in_service"] else ISOLATED,
            0,
            0,
            *shunt,
            1,
            1,
            0,
            1,
            1,
            np.inf,
            0,
        ]
    for elements, first, keys in ((network.loads, 2, "pq"), (network.shunts, 4, "gb")):
        for element in (element for element in elements if element["in_service"]):
            for at, key in enumerate(keys, first):
                buses[element["bus"]][at] += element[key]

    def table(elements: list[dict[str, Any]], keys: str) -> np.ndarray:
        return np.array(
            [[float(element.get(key) or 0) for key in keys.split()] for element in elements]
        )

    case = {
        "baseMVA": base,
        "bus": np.array(list(buses.values()), float),
        "gen": table(network.generators, "bus pg qg qmax qmin vg mbase in_service pmax pmin"),
        "branch": table(
            branches, "from_id to_id r x - rate_a rate_b rate_c tap shift in_service angmin angmax"
        ),
    }
    case["bus_name"] = [bus.get("name") or "" for bus in network.buses]
    flows = "pf pt qf qt vf vt pmin pmax qminf qmaxf qmint qmaxt loss0 loss1"
    case["dcline"] = table(network.hvdc, f"from to in_service {flows}")
    for name, elements in (("gencost", network.generators), ("dclinecost", network.hvdc)):
        costs = [element.get("cost") for element in elements]
        if any(costs):
            free: Any = {"model": 2, "ncost": 1, "coeffs": [0]}
            rows = [
                [c["model"], 0, 0, c["ncost"], *c["coeffs"]] for c in (c or free for c in costs)
            ]
            width = max(map(len, rows))
            case[name] = np.array([[*row, *[0] * width][:width] for row in rows], float)
    return case
