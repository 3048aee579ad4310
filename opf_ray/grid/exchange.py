"""PSS/E RAW files and OPFData's JSON examples, through the package powerio."""

import io
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from opf_ray.common.errors import InputError, import_extra, some
from opf_ray.common.text import read_text
from opf_ray.grid.checks import check
from opf_ray.grid.matpower import ISOLATED, REFERENCE, compile_case
from opf_ray.grid.model import Branches, FlowLimit, Grid
from opf_ray.grid.reading import Reading

UNMODELLED = {
    "hvdc": "DC lines of a RAW file",
    "static_var_compensators": "static var compensators",
    "storage": "storage units",
    "switches": "switching devices",
}
# Sections that describe or schedule, and do not bear on the optimum.
HARMLESS = ("OWNER", "ZONE", "INTER-AREA", "MULTI-SECTION", "SUBSTATION", "AREA")
KINDS = {"REF": REFERENCE, "PV": 2, "PQ": 1}


def read_exchange(path: Path, kind: str, flow_limit: FlowLimit, reading: Reading) -> Grid:
    """`kind` is powerio's name of the format."""
    powerio = import_extra("powerio", "raw")
    try:
        module = powerio.parse(io.StringIO(read_text(path)), format=kind)
        network = getattr(module.value, "network", module.value)
        lost = powerio.emit(module, "matpower").diagnostics if kind == "psse" else []
    except (powerio.PowerIOError, ValueError) as error:
        raise InputError(f"not a readable {kind} file: {error}") from None
    notes = _refuse_losses(network, module.diagnostics if kind == "psse" else [], lost, reading)
    branches = [*network.branches, *_windings(network)]
    case = _as_case(network, branches)
    has_costs = "gencost" in case
    if not has_costs and reading.needs_costs:
        notes.append("the file has no costs, so total generation is minimised; --costs gives them")
        case["gencost"] = np.tile([2, 0, 0, 2, 1, 0], (len(case["gen"]), 1))
    if any(shunt.get("section_count") is not None for shunt in network.shunts) or any(
        branch["control"] for branch in network.branches
    ):
        notes.append("taps and switched shunts stay as they are")
    grid = compile_case(case, path.stem, flow_limit, replace(reading, ties_loads=False))
    assert grid.spares is not None

    def with_shunts(compiled: Branches, names: tuple[str, ...]) -> Branches:
        own = [branches[int(name.split()[1]) - 1] for name in names]
        at = {
            end: np.array([b[f"g_{end}"] + 1j * b[f"b_{end}"] for b in own], complex)
            for end in ("fr", "to")
        }
        return replace(compiled, y_source=at["fr"], y_target=at["to"])

    last = max(bus["id"] for bus in network.buses)
    numbers = (int(name.removeprefix("bus_")) for name in grid.names.buses)
    buses = tuple(f"bus_{n}" if n <= last else f"aux_{n - last - 1}" for n in numbers)
    return check(
        replace(
            grid,
            branches=with_shunts(grid.branches, grid.names.branches),
            spares=replace(
                grid.spares, branches=with_shunts(grid.spares.branches, grid.spares.branch_names)
            ),
            names=replace(grid.names, buses=buses, notes=(*grid.names.notes, *notes)),
        )
    )


def _refuse_losses(network: Any, read: list[Any], lost: list[Any], reading: Reading) -> list[str]:
    """Returns notes on what is lost without harm."""
    notes = []
    for table, meaning in UNMODELLED.items():
        if any(element.get("in_service", True) for element in getattr(network, table)):
            if table != "hvdc" or reading.dc_lines:
                hint = "; --no-dc-lines leaves them out" * (table == "hvdc")
                raise InputError(f"{meaning} are not modelled{hint}")
            notes.append("DC lines are left out")
    if any("voltage dependent load" in diagnostic.message for diagnostic in lost):
        raise InputError("loads of constant current or admittance are not modelled")
    for diagnostic in read:
        text = diagnostic.message.partition(": preserved")[0]
        is_section = diagnostic.code.endswith("SECTION_UNSUPPORTED")
        is_harmless = is_section and any(f"PSS/E {word}" in text for word in HARMLESS)
        is_harmless |= is_section and " DC " in text and not reading.dc_lines
        if not is_harmless and diagnostic.code.endswith(("UNSUPPORTED", "REFERENCE_DROPPED")):
            raise InputError(f"the optimum could depend on what cannot be read: {text}")
        if diagnostic.severity != "remark":
            notes.append(text)
    return [some(notes, 3)] if len(notes) > 3 else notes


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
            1,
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
            [[float(element.get(key, 0)) for key in keys.split()] for element in elements]
        )

    case = {
        "baseMVA": base,
        "bus": np.array(list(buses.values()), float),
        "gen": table(network.generators, "bus pg qg qmax qmin vg mbase in_service pmax pmin"),
        "branch": table(
            branches, "from_id to_id r x - rate_a - - tap shift in_service angmin angmax"
        ),
    }
    costs = [generator["cost"] for generator in network.generators]
    if costs and all(costs):
        width = max(len(cost["coeffs"]) for cost in costs)
        rows = (
            [c["model"], 0, 0, c["ncost"], *c["coeffs"], *[0] * width][: 4 + width] for c in costs
        )
        case["gencost"] = np.array(list(rows), float)
    return case
