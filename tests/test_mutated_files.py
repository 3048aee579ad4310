"""Whatever happens to a file, reading it ends in a grid or in an `InputError`."""

import random
import re

import pytest

from opf_ray import InputError, load_grid
from opf_ray.tables.reading.outage_lists import read_outages

from aux_files import AuxFile
from helpers import SIX_BUS
from raw_files import RawFile

WORDS = (
    *("", "0", "-1", "1", "2", "3", "0.5", "1e308", "-1e308", "1e-320", "1e999", "nan", "inf"),
    *("9" * 25, "1_0", "٣", "²", "x", "'", '"', "''", "/", ",", ";", "[", "]", "{", "}", "(", ")"),
    *("%", "\n", "\0", "\ufeff", "END", "Q", "DATA", "<SUBDATA x>", "1:9e9", "BUS", "...", "[]"),
)
CON = """COM a list
CONTINGENCY 'East ring'  / a comment
  OPEN BRANCH FROM BUS 1 TO BUS 2 CIRCUIT '1 '
  REMOVE MACHINE 1 FROM BUS 2
END
CONTINGENCY B/2
  DISCONNECT BUS 4
  DISCONNECT THREEWINDING AT BUS 1 TO BUS 2 TO BUS 3 CKT T
  REMOVE LOAD 1 FROM BUS 3
END
SKIP
  1 TO 3
END
SINGLE BRANCH IN SUBSYSTEM 'ALL'
END
"""
STORAGE = "mpc.storage = [\n20 0 0 0 30 20 20 0.9 0.9 50 -10 10 0 0 0 0 1;\n];\n"


def raw_file(version=33):
    file = RawFile(version).transformer((1, 2, 3), [(0.01, 0.2)] * 3, [1, 1, 1], rate=90)
    return file.switched_shunt(3, 5).load(2, 3, 1, (2, 1), (1, 1))


def aux_text(curve):
    file = AuxFile().give("Gen", {"GenUseCapCurve": "YES", "GenIOB": 8, "GenWindPowerFactor": 0.9})
    file.give("Branch", {"LineTap": 1.02, "XFMVABase": 100}).give("Bus", {"BusPUVolt": 1.01})
    file.give("LimitSet", {"LSName": "Default", "LSPULow": 0.95, "LSLineRateSet": "A"})
    return file.give("Shunt", {"BusNum": 2, "SSNMVR": 9}).subdata(*curve).text()


ORIGINALS = {
    "raw": [raw_file(version).text() for version in (30, 33, 35)],
    "m": [SIX_BUS.read_text(), SIX_BUS.read_text() + STORAGE],
    "con": [CON],
    "aux": [
        aux_text(("BidCurve", "0 10", "40 25")),
        aux_text(("ReactiveCapability", "0 -60 70", "200 -30 40")),
    ],
}


def mutated(text, draw):
    for _ in range(draw.choice([1, 1, 2, 4])):
        pattern = draw.choice([r"-?[\d.]+", r"-?[\d.]+", r"\w+", r".*\n", r"[^\w]"])
        if not (matches := list(re.finditer(pattern, text))):
            break
        part, other, word = draw.choice(matches), draw.choice(matches)[0], draw.choice(WORDS)
        new = draw.choice([word, word, word, other, part[0] * 2, part[0] + word, ""])
        text = text[: part.start()] + new + text[part.end() :] * (draw.random() > 0.03)
    return text


def outcomes(folder, suffix, seeds):
    """How many were read, and how many refused."""
    grid, path, counts = raw_file().read(folder), folder / f"mutated.{suffix}", [0, 0]
    for seed in seeds:
        draw = random.Random(seed)
        path.write_text(mutated(draw.choice(ORIGINALS[suffix]), draw))
        try:
            read_outages(grid, path) if suffix == "con" else load_grid(path)
            counts[0] += 1
        except InputError:
            counts[1] += 1
    return counts


@pytest.mark.parametrize("suffix", ORIGINALS)
def test_a_mutated_file_is_read_or_refused(tmp_path, suffix):
    assert min(outcomes(tmp_path, suffix, range(150))) > 10


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ORIGINALS)
def test_thousands_of_mutated_files_are_read_or_refused(tmp_path, suffix):
    assert min(outcomes(tmp_path, suffix, range(150, 5150))) > 500
