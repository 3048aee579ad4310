"""Tells a grid file's format, and how to convert one that is not read."""

import re
from pathlib import Path

from opf_ray.common.errors import InputError
from opf_ray.common.text import decoded

BY_SUFFIX = {".m": "matlab", ".mat": "mat", ".raw": "psse", ".aux": "powerworld", ".uct": "ucte"}
BY_SUFFIX |= {".ucte": "ucte", ".zip": "cgmes", ".json": "json"}
BY_SUFFIX |= dict.fromkeys((".xiidm", ".iidm", ".jiidm", ".biidm"), "iidm")
POWERIO = "convert it in Python: from powerio import *; emit(parse(PATH), 'matpower', 'grid.m')"
NOT_READ = {
    ".sav": "a PSS/E saved case; have PSS/E write it as a RAW file",
    ".rawx": f"a PSS/E RAWX file; have PSS/E write it as a RAW file, or {POWERIO}",
    ".pwb": "a PowerWorld binary case; have PowerWorld save it as a RAW or AUX file",
    ".epc": f"a GE PSLF case; have PSLF write it as a RAW file, or {POWERIO}",
    ".cdf": f"in the IEEE Common Data Format; {POWERIO}",
    ".xml": "perhaps a CGMES profile; put the EQ, TP, SSH and boundary files into one .zip",
    ".pfd": "a PowerFactory project; have PowerFactory export it as a RAW file or as CGMES",
    ".dgs": "a PowerFactory export; have PowerFactory export it as a RAW file or as CGMES",
    ".sin": "a PSS SINCAL project; have SINCAL export it as a RAW file or as CGMES",
    ".dss": "an OpenDSS feeder, whose phases may differ; only balanced grids are modelled",
    ".glm": "a GridLAB-D feeder, whose phases may differ; only balanced grids are modelled",
    ".nc": "perhaps a PyPSA network; write it with export_to_csv_folder(PATH), delete "
    f"snapshots.csv and every file with a dash in its name there, and {POWERIO}",
    ".p": "a pickled pandapower net, which could run code; save it with pandapower.to_json",
    ".veragrid": "a VeraGrid file; have VeraGrid save it as a RAW file",
    ".gridcal": "a GridCal file; have GridCal save it as a RAW file",
}
OTHER_JSON = {
    '"time_series_input"': "a GO Competition 3 problem, which is not read; those of the first are",
    '"elements"': f"perhaps an Egret model; {POWERIO}",
    '"caseid"': f"a PSS/E RAWX file; have PSS/E write it as a RAW file, or {POWERIO}",
}


def is_known(path: Path) -> bool:
    return path.suffix.lower() in BY_SUFFIX.keys() | NOT_READ.keys()


def is_xiidm(head: str) -> bool:
    return re.search(r"<(\w+:)?network\b[^>]*/iidm/", head) is not None


def format_of(path: Path) -> str:
    if (suffix := path.suffix.lower()) == ".xml":
        with path.open("rb") as file:
            if is_xiidm(decoded(file.read(2**12))):
                return "iidm"
    if suffix in NOT_READ:
        raise InputError(f"it is {NOT_READ[suffix]}")
    return BY_SUFFIX[suffix]


def format_of_json(text: str) -> str:
    if "pandapowerNet" not in text:
        if '"generator_link"' in text:
            return "opfdata-json"
        if '"baseMVA"' in text and '"bus_type"' in text and '"elements"' not in text:
            return "powermodels-json"
        for mark, advice in OTHER_JSON.items():
            if mark in text:
                raise InputError(f"it is {advice}")
    return "pandapower"
