"""What powerio leaves out of a PowerModels file, and what becomes of each of its fields.

name     modelled
-name    cannot bear on the optimum: a label, a result, or a control that the OPF replaces
"""

import json
from dataclasses import replace
from typing import Any

from opf_ray.common.errors import InputError, some
from opf_ray.readers.matpower import Additions
from opf_ray.readers.reading import POWER_AS_CURRENT

OF_ANY = "index status -source_id -name -uid"
RATINGS = "rate_a rate_b rate_c c_rating_a c_rating_b c_rating_c"
COST = "model ncost cost -startup -shutdown"
FIELDS = {
    "bus": "bus_i bus_type vm va vmin vmax base_kv area zone -string -lam_p -lam_q -mu_vmin "
    "-mu_vmax -lam_kcl_r -lam_kcl_i -lat -lon -latitude -longitude",
    "load": "load_bus pd qd",
    "shunt": "shunt_bus gs bs -dispatchable",
    "gen": f"gen_bus gen_status pg qg pmin pmax qmin qmax {COST} -vg -mbase -apf -ramp_q -mu_pmin "
    "-mu_pmax -mu_qmin -mu_qmax -fuel -type",
    "branch": f"f_bus t_bus br_status br_r br_x g_fr b_fr g_to b_to tap shift angmin angmax "
    f"{RATINGS} -transformer -pf -qf -pt -qt -mu_sf -mu_st -mu_angmin -mu_angmax",
    "dcline": "f_bus t_bus br_status pminf pmaxf pmint pmaxt mp_pmin mp_pmax qminf qmaxf qmint "
    f"qmaxt loss0 loss1 {COST} -pf -pt -qf -qt -vf -vt",
    "switch": "f_bus t_bus state thermal_rating current_rating -psw -qsw",
}
# Refused unless they are 0. Any other field that is not listed gets a note, unless it is.
CURVE = ("pc1", "pc2", "qc1min", "qc1max", "qc2min", "qc2max")
DESCRIPTIVE = ("areas", "solution", "storage")  # a store in service is refused
RATE, V_MAX, V_MIN = 5, 11, 12  # of MATPOWER's branches and buses


def completed(text: str, network: Any, case: dict[str, Any], more: Additions) -> Additions:
    """Changes the case that was made of powerio's `network`."""
    try:
        given = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"not readable JSON: {error}") from None
    notes = [*more.notes]
    if unknown := _unknown(given):
        notes.append(f"not known, and not used: {some(unknown, 12)}")
    size = case["baseMVA"] if given.get("per_unit", True) else 1.0
    tables = (given.get(name) or {} for name in ("branch", "switch"))
    elements = [
        row for table in tables for row in sorted(table.values(), key=lambda r: r.get("index", 0))
    ]
    bands = {bus[0]: (bus[V_MIN], bus[V_MAX]) for bus in case["bus"]}
    is_current, mixed = more.is_current.copy(), []
    for k, (row, element) in enumerate(zip(case["branch"], elements, strict=False)):
        names = (
            ("c_rating_a", "c_rating_b", "c_rating_c") if "br_x" in element else ("current_rating",)
        )
        currents = [size * (element.get(name) or 0) for name in names]
        if not 0 < currents[0] < float("inf"):
            continue
        lowest, highest = (
            pick(bands[bus][end] for bus in row[:2]) for pick, end in ((min, 0), (max, 1))
        )
        power = row[RATE] or float("inf")
        if power > currents[0] * lowest * (1 + 1e-6):  # else that on power is always the tighter
            mixed += [f"branch_{k + 1}"] * bool(power < currents[0] * highest)
            row[RATE : RATE + 3] = [min(currents[0], power / highest), *currents[1:], 0, 0][:3]
            is_current[k] = True
    if mixed:
        notes.append(f"{some(mixed)}: {POWER_AS_CURRENT}")
    return replace(more, is_current=is_current, notes=tuple(notes))


def _unknown(given: dict[str, Any]) -> list[str]:
    found: dict[str, None] = {}
    for table, rows in given.items():
        if table in FIELDS and isinstance(rows, dict):
            known = {name.lstrip("-") for name in f"{OF_ANY} {FIELDS[table]}".split()}
            for row in rows.values():
                found |= {
                    f"{table}.{k}": None for k, value in row.items() if value and k not in known
                }
        elif rows and isinstance(rows, dict) and table not in DESCRIPTIVE:
            found[table] = None
    if curves := [name for name in CURVE if f"gen.{name}" in found]:
        raise InputError(f"gen.{curves[0]}: PQ capability curves are not modelled")
    return list(found)
