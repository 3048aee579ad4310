"""What powerio leaves out of a UCTE file: blank limits, couplers' ratings and further blocks."""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np

from opf_ray.common.errors import InputError, some
from opf_ray.readers.matpower import REFERENCE, Additions
from opf_ray.readers.reading import ASSUMED_BAND, AT_SCHEDULE

# Comments, nodes by country, lines, transformers and their regulation; and scheduled exchanges,
# which the OPF replaces.
KNOWN_BLOCKS = re.compile(r"C.*|N|Z..|L|T|R|E")
# Of a node's record. What follows these is for frequency control and short circuits.
LEAST_P, MOST_P, LEAST_Q, MOST_Q = (slice(first, first + 7) for first in (65, 73, 81, 89))
PLANT = slice(127, 128)
PLANTS = {"H": "hydro", "N": "nuclear", "L": "lignite", "C": "coal", "G": "gas", "O": "oil"}
PLANTS |= {"W": "wind"}
PG, QG, Q_MAX, Q_MIN, P_MAX, P_MIN = 1, 2, 3, 4, 8, 9  # of MATPOWER's generators
RATE = 5  # of its branches


def blocks_of(text: str) -> list[tuple[str, list[str]]]:
    """Each with its name and its records."""
    found = re.findall(r"(?ms)^##([^\n]*)\n?(.*?)(?=^##|\Z)", text)
    return [
        (name.strip(), [line for line in body.splitlines() if line.strip()]) for name, body in found
    ]


def nodes_of(text: str) -> list[str]:
    """Their records, in the file's order."""
    return [line for name, lines in blocks_of(text) if name[:1] in ("N", "Z") for line in lines]


def completed(text: str, network: Any, case: dict[str, Any], more: Additions) -> Additions:
    """Changes the case that was made of powerio's `network`."""
    blocks, nodes = blocks_of(text), nodes_of(text)
    if any(name == "TT" and lines for name, lines in blocks):
        raise InputError("##TT: tables of a transformer's impedance by tap are not modelled")
    if len(nodes) != len(network.buses):
        raise InputError(f"it lists {len(nodes)} nodes, of which {len(network.buses)} were read")
    notes = [*more.notes]
    if unknown := [name for name, lines in blocks if lines and not KNOWN_BLOCKS.fullmatch(name)]:
        notes.append(f"not known, and not used: the block {some(unknown)}")
    notes.append(
        "the file has no voltage limits, so {} to {} p.u. is assumed".format(*ASSUMED_BAND)
    )
    records = {bus["id"]: line for bus, line in zip(network.buses, nodes, strict=True)}
    if scheduled := _keep_schedules(case, records):
        notes.append(f"{some(scheduled)}: {AT_SCHEDULE}")
    kinds = (records[unit["bus"]][PLANT] for unit in network.generators)
    case["genfuel"] = [PLANTS.get(kind, "") for kind in kinds]

    kilovolts = {bus["id"]: bus["base_kv"] for bus in network.buses}
    for row, coupler in enumerate(network.switches, len(network.branches)):
        amperes = coupler.get("current_rating") or 0
        case["branch"][row, RATE] = math.sqrt(3) * kilovolts[coupler["from_id"]] * amperes / 1e3
    # A transformer's current is that of its first node, which powerio makes its target.
    share = np.ones((len(case["branch"]), 2))
    codes = {bus: record[:8] for bus, record in records.items()}
    transformers = {line[:17] for name, lines in blocks if name == "T" for line in lines}
    for row, branch in enumerate(network.branches):
        if f"{codes[branch['to_id']]} {codes[branch['from_id']]}" in transformers:
            share[row, 0] = np.inf
    return replace(more, end_share=share, notes=tuple(notes))


def _keep_schedules(case: dict[str, Any], records: dict[int, str]) -> list[str]:
    """Of the units with blank limits. The reference takes the balance, and a voltage is held."""
    kinds = dict(zip(case["bus"][:, 0], case["bus"][:, 1], strict=True))
    units, scheduled = case["gen"], []
    has_reference = any(kinds[bus] == REFERENCE for bus in units[:, 0])
    for row, unit in enumerate(units):
        record, kind = records[int(unit[0])], kinds[unit[0]]
        is_reference = kind == REFERENCE if has_reference else row == units[:, PG].argmax()
        if not (record[LEAST_P].strip() or record[MOST_P].strip() or is_reference):
            unit[[P_MIN, P_MAX]] = unit[PG]
            scheduled.append(f"gen_{row + 1}")
        elif not record[LEAST_P].strip():
            unit[P_MIN] = min(unit[PG], 0) if record[MOST_P].strip() else -np.inf
        if not record[MOST_P].strip() and unit[P_MIN] != unit[P_MAX]:
            unit[P_MAX] = np.inf if is_reference else max(unit[PG], unit[P_MIN])
        if not (record[LEAST_Q].strip() or record[MOST_Q].strip()):
            unit[[Q_MIN, Q_MAX]] = unit[QG] if kind == 1 else (-np.inf, np.inf)
    return scheduled
