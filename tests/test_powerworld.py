"""PowerWorld's auxiliary files, against closed forms."""

import numpy as np
import pytest

from opf_ray import InputError
from opf_ray.grid.equations import bus_admittance

from aux_files import AuxFile
from powsybl_judge import solved_row

SERIES = 1 / 0.1j


@pytest.mark.parametrize(
    ("kind", "fields", "change"),
    [
        ("Bus", {"BusG:1": 2, "BusB:1": 30}, [[0.02 + 0.3j, 0], [0, 0.02 + 0.3j]]),
        ("Shunt", {"BusNum": 2, "SSStatus": "Closed", "SSNMVR": 25}, [[0, 0], [0, 0.25j]]),
        ("Shunt", {"BusNum": 2, "SSStatus": "Open", "SSNMVR": 25}, [[0, 0], [0, 0]]),
        ("Branch", {"LineC": 0.2, "LineShuntMVR:1": -15}, [[0.1j, 0], [0, -0.05j]]),
        ("Branch", {"LineTap": 1.25}, SERIES * np.array([[0.64 - 1, 0.2], [0.2, 0]])),
    ],
)
def test_taps_and_shunts_enter_the_admittances(tmp_path, kind, fields, change):
    found = bus_admittance(AuxFile().give(kind, fields).read(tmp_path)).toarray()
    np.testing.assert_allclose(found, SERIES * np.array([[1, -1], [-1, 1]]) + change, atol=1e-12)


def test_a_limit_set_holds_unless_a_bus_has_its_own(tmp_path):
    limits = {"LSName": "Default", "LSPULow": 0.97, "LSPUHigh": 1.03, "LSLinePercent": 80}
    file = AuxFile().give("LimitSet", limits)
    grid = file.read(tmp_path)
    assert (grid.bands.vm_min[1], grid.bands.vm_max[1]) == (0.97, 1.03)
    assert grid.branches.rate == pytest.approx([1.2])
    file.give("Bus", {"BusVoltLim": "YES", "BusVoltLimLow": 0.92, "BusVoltLimHigh": 1.01})
    assert file.read(tmp_path).bands.vm_max[1] == 1.01


def test_a_cubic_cost_has_all_its_parts(tmp_path):
    cost = {"GenCostModel": "Cubic", "GenFuelCost": 3, "GenFixedCost": 100, "GenVariableOM": 2}
    file = AuxFile().give("Gen", cost | {"GenIOA": 10, "GenIOB": 8, "GenIOC": 0.01})
    expected = 100 + 3 * (10 + 8 * 60 + 0.01 * 60**2) + 2 * 60
    assert solved_row(file.read(tmp_path)).cost == pytest.approx(expected)


def test_a_bid_curve_gives_the_price_from_each_point_on(tmp_path):
    file = AuxFile().give("Gen", {"GenCostModel": "Piecewise Linear", "GenFixedCost": 50})
    grid = file.subdata("BidCurve", "0 10", "40 25 // dearer", "100 70").read(tmp_path)
    assert solved_row(grid).cost == pytest.approx(50 + 40 * 10 + 20 * 25)


def test_a_capability_curve_holds_as_a_box_within_it(tmp_path):
    file = AuxFile().give("Gen", {"GenUseCapCurve": "YES"})
    grid = file.subdata("ReactiveCapability", "0 -60 70", "200 -30 40").read(tmp_path)
    assert (grid.generators.lower[1], grid.generators.upper[1]) == pytest.approx((-0.3, 0.4))


def test_a_load_follows_its_voltage(tmp_path):
    file = AuxFile().give("Load", {"LoadIMW": 10, "LoadZMW": 20})
    assert solved_row(file.read(tmp_path)).cost == pytest.approx(60 + 10 * 0.9 + 20 * 0.81)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_the_concise_style_and_other_encodings_give_the_same_grid(tmp_path, encoding):
    file = AuxFile().give("Bus", {"BusName": "Süd"})
    text = file.text("{} ({})").replace("\n", "\r\n")
    for full, concise in {"LineX": "X", "LineAMVA": "LimitMVAA", "BusNomVolt": "NomkV"}.items():
        text = text.replace(full, concise)
    assert file.read(tmp_path, text, encoding).fingerprint == file.read(tmp_path).fingerprint


def test_what_could_matter_is_refused_and_what_is_unknown_noted(tmp_path):
    notes = AuxFile().give("Branch", {"LineSag": 3}).give("Weather", {"Wind": 1}).read(tmp_path)
    assert all(name in " ".join(notes.names.notes) for name in ("LineSag", "Weather"))
    with pytest.raises(InputError, match="could depend on LineShunt"):
        AuxFile().give("LineShunt", {"BusNum": 2, "MVR": 20}).read(tmp_path)
    with pytest.raises(InputError, match="GenCostShift"):
        AuxFile().give("Gen", {"GenCostShift": 4}).read(tmp_path)
