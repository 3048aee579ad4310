"""PSS/E RAW files, against plainer twins and against the states that public files hold."""

import re
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandapower as pp
import pytest

from opf_ray import InputError, Solver, load_grid
from opf_ray.grid.equations import bus_admittance
from opf_ray.readers import read_grid
from opf_ray.readers.builtin import matpower_path
from opf_ray.readers.raw import fields
from opf_ray.readers.reading import Reading
from opf_ray.workflows.grids import as_stored

from helpers import by_ipopt, fitted, labeled
from nets import assert_runpp_reproduces, solar_feeder
from raw_files import RawFile, imbalance_over_digits

VERSIONS = range(29, 36)
ANDES = Path(find_spec("andes").origin).parent / "cases"
MATPOWER = matpower_path("").parents[1] / "lib" / "t"
PAIRS = [(0.015, 0.08), (0.02, 0.12), (0.017, 0.11)]


def answer(grid, **options):
    return Solver.exact(grid).solve([grid.nominal * grid.input_unit], **options).to_pandas().iloc[0]


@pytest.fixture
def assert_twins(tmp_path):
    """The same optimum, which is not that of the plain file, at the same voltages."""

    def compare(first, second, differs=True):
        ours, twin, plain = (answer(own.read(tmp_path)) for own in (first, second, RawFile()))
        assert ours.cost == pytest.approx(twin.cost, abs=2e-4)
        assert ours.cost == pytest.approx(by_ipopt(first.read(tmp_path)), abs=2e-4)
        assert (abs(ours.cost - plain.cost) > 1e-3) == differs
        assert ours.bus_4_vm_pu == pytest.approx(twin.bus_4_vm_pu, abs=1e-4)

    return compare


@pytest.mark.parametrize("version", VERSIONS)
def test_every_version_gives_one_grid(version, assert_twins, caplog):
    assert_twins(RawFile(version).switched_shunt(4, 7), RawFile().add("shunt", 4, "'1'", 1, 0, 7))
    assert ("0.9 to 1.1 p.u. is assumed" in caplog.text) == (version < 33)


@pytest.mark.parametrize("version", [29, 30, 32, 33])
@pytest.mark.parametrize("comment", [" / PSS(R)E-{}.1", ""])
def test_a_version_in_the_comment_or_in_none(tmp_path, version, comment):
    raw = RawFile(version).switched_shunt(4, 7)
    text = re.sub(r"^.*", "0, 100" + comment.format(version), raw.text())
    assert raw.read(tmp_path, text).fingerprint == raw.read(tmp_path).fingerprint


@pytest.mark.parametrize("end", ["0", " 0 / END OF BUS DATA, BEGIN XFMR DATA", "0,"])
def test_sections_are_known_by_their_place_and_blanks_part_cells_too(tmp_path, end):
    raw = RawFile()
    for text in (
        raw.text(end),
        raw.text(end).replace(",", " "),
        raw.text(end).replace("\n", "\r\n"),
    ):
        assert raw.read(tmp_path, text).fingerprint == raw.read(tmp_path).fingerprint


def with_third_bus(version=33):
    return RawFile(version, transformer=False).bus(5).load(5, 17, 5)


@pytest.mark.parametrize(
    ("status", "kept", "pair"), [(2, (3, 5), 2), (3, (3, 4), 0), (4, (4, 5), 1)]
)
def test_three_windings_with_one_out(assert_twins, status, kept, pair):
    first, second = (with_third_bus().line(2, 4, 0.1, 0.4).line(1, 5, 0.2, 0.5) for _ in range(2))
    first.transformer((3, 4, 5), PAIRS, [1, 1, 1], on=status)
    assert_twins(first, second.transformer(kept, [PAIRS[pair]], [1, 1]))


@pytest.mark.parametrize(
    "pairs",
    [[(0.021, 0.13), (0.034, 0.21), (0.055, 0.34)], [(0.25, 0.25), (0.125, 0.125), (0.375, 0.375)]],
)
def test_a_star_arm_of_zero(assert_twins, pairs):
    twin = (
        with_third_bus()
        .transformer((3, 4), pairs[:1], [1, 1])
        .transformer((4, 5), pairs[1:2], [1, 1])
    )
    first = with_third_bus().transformer((3, 4, 5), pairs, [1, 1, 1])
    for own in (first, twin):
        own.line(2, 4, 0.02, 0.1)
    assert_twins(first, twin)


@pytest.mark.parametrize("version", [30, 33, 34, 35])
def test_impedance_correction_by_ratio_and_by_angle(assert_twins, version):
    def table(*points):
        return [v for point in points for v in (*point, *[0] * (version >= 34))] + [0, 0, 0] * (
            version >= 34
        )

    for points, setting, factor in (
        ([(0.9, 1.8), (1, 1), (1.1, 0.7)], {"ratios": [0.95, 1]}, 1.4),
        ([(-30, 4), (0, 1), (30, 4)], {"ratios": [1, 1], "angle": -8}, 1.8),
    ):
        first = RawFile(version, transformer=False).add("table", 2, *table(*points))
        first.transformer((3, 4), [(0.02, 0.15)], table=2, **setting)
        assert_twins(
            first,
            RawFile(transformer=False).transformer(
                (3, 4), [(0.02 * factor, 0.15 * factor)], **setting
            ),
        )


@pytest.mark.parametrize(
    ("codes", "given"),
    [
        ((0, 0, 0), {}),
        ((2, 1, 1), {"ratios": [110 * 0.97, 110 * 1.02]}),
        ((3, 1, 1), {"ratios": [0.97 / 1.1, 1.02 / 1.1], "nominal": 121}),
        ((1, 2, 1), {"pairs": [(0.008, 0.06)], "base": 40}),
        ((1, 3, 1), {"pairs": [(320e3, np.hypot(0.008, 0.06))], "base": 40}),
        ((1, 1, 2), {"mag": (300e3, np.hypot(0.003, 0.01) / 0.4), "base": 40}),
    ],
)
def test_a_transformer_in_every_unit(tmp_path, codes, given):
    """Against its closed form: the magnetising at bus I, and the impedance between two ratios."""
    usual = {"pairs": [(0.02, 0.15)], "ratios": [0.97, 1.02], "mag": (0.003, -0.01), "angle": 4}
    plain = bus_admittance(RawFile(transformer=False).line(3, 4, 0, 1e9).read(tmp_path))
    grid = (
        RawFile(transformer=False).transformer((3, 4), codes=codes, **usual | given).read(tmp_path)
    )
    y, first = 1 / (0.02 + 0.15j), 0.97 * np.exp(1j * np.radians(4))
    expected = [
        [y / 0.97**2 + 0.003 - 0.01j, -y / first.conj() / 1.02],
        [-y / first / 1.02, y / 1.02**2],
    ]
    np.testing.assert_allclose(
        (bus_admittance(grid) - plain).toarray()[2:, 2:], expected, atol=1e-7
    )


def test_wind_machines_take_q_from_their_power_factor(assert_twins, tmp_path):
    assert_twins(
        RawFile().machine(4, 20, 20, wind=(2, 0.96)), RawFile().machine(4, 20, 20, q=20 * 7 / 24)
    )
    assert_twins(
        RawFile().machine(4, 20, 20, wind=(3, -0.96)),
        RawFile().machine(4, 20, 20, q=0).load(4, 0, 20 * 7 / 24),
    )
    free = answer(RawFile().machine(4, 25, wind=(3, 0.96)).read(tmp_path))
    assert free.gen_3_q_mvar == pytest.approx(free.gen_3_p_mw * 7 / 24)


@pytest.mark.parametrize("version", [33, 34, 35])
def test_the_file_says_apart_whether_lines_and_transformers_are_rated_by_current(tmp_path, version):
    def loading(head, **options):
        raw = RawFile(version, head, transformer=False).line(2, 4, 0.01, 0.03, rate=45)
        raw.transformer((3, 4), [(0.02, 0.15)], [0.97, 1], rate=90)
        row = answer(grid := raw.read(tmp_path, **options), extras=["flows"])
        assert row.cost == pytest.approx(by_ipopt(grid), abs=2e-4)
        return [
            row[f"branch_{k}_loading_percent"]
            * rate
            / 100
            / max(
                np.hypot(row[f"branch_{k}_p_{end}_mw"], row[f"branch_{k}_q_{end}_mvar"])
                for end in ("from", "to")
            )
            for k, rate in ((4, 45), (5, 90))
        ]

    assert (np.array([loading("0, 1"), loading("1, 0")]) < 0.97).tolist() == [
        [True, False],
        [False, True],
    ]
    assert loading("1, 1", flow_limit="power") == pytest.approx([1, 1])


@pytest.mark.parametrize(
    "harmless",
    [
        lambda raw: raw.load(4, 9, 9, (5, 5), (5, 5), on=0),
        lambda raw: raw.add("facts", "'F'", 3, 4, 0),
        lambda raw: raw.add("facts", "'F'", 4, 0, 0),
        lambda raw: raw.add("motor", 4, "'1'", 0),
        lambda raw: raw.add("gne", "'G'", "'M'", 1, 4, 2, 0, 0).add("gne", 0, 1).add("gne", 0, 0),
        lambda raw: raw.add("mtdc", "'M'", 1, 1, 0, 0).add("mtdc", 4).add("mtdc", 1),
        lambda raw: raw.machine(3, 0, q=0, regulated=77),
        lambda raw: raw.bus(9).load(9, 12.5, 3),
        lambda raw: raw.bus(9).line(4, -9, 0, 0.1),
    ],
)
def test_what_cannot_matter_is_no_reason_to_refuse(assert_twins, harmless):
    assert_twins(harmless(RawFile()), RawFile(), differs=False)


def test_load_that_nothing_reaches_is_left_out_with_its_size(tmp_path, caplog):
    RawFile().bus(9).load(9, 12.5, 3).read(tmp_path)
    assert "the load at bus 9, which no generator reaches, is left out: 12.5 MW" in caplog.text


def test_loads_of_every_kind(assert_twins, tmp_path):
    assert_twins(
        RawFile().load(3, 0, 0, admittance=(15, -6)), RawFile().add("shunt", 3, "'1'", 1, 15, -6)
    )
    assert_twins(RawFile().load(3, 9, 2, more=[0]), RawFile().load(3, 9, 2))
    assert_twins(RawFile(34).load(3, 12, 3, more=[1, 0, 3, 1, 1]), RawFile().load(3, 9, 2))
    grid = RawFile().load(4, 0, 0, current=(15, 6)).read(tmp_path)
    row = answer(grid, extras=["flows"])
    assert row.cost == pytest.approx(by_ipopt(grid), abs=2e-4)
    drawn = np.array([31, 9]) + row.bus_4_vm_pu * np.array([15, 6])
    assert [-row.branch_4_p_to_mw, -row.branch_4_q_to_mvar] == pytest.approx(drawn, abs=1e-3)


@pytest.mark.parametrize("options", [{}, {"shed_price": 45}], ids=["plain", "shedding"])
def test_runpp_reproduces_a_nets_voltage_dependent_loads(options):
    net = solar_feeder()
    net.load["const_i_p_percent"], net.load["const_z_p_percent"] = [0, 30, 50, 0, 20], 40.0
    net.load["const_z_q_percent"] = 80.0
    result = Solver.exact(net).solve({"load_scale": 2}, **options)
    if not options:
        net.load[["p_mw", "q_mvar"]] *= 2
        assert result.cost[0] == pytest.approx(by_ipopt(net), rel=1e-6)
    assert_runpp_reproduces(net, result)
    assert net.res_ext_grid.p_mw[0] == pytest.approx(
        result.to_pandas().ext_grid_0_p_mw[0], abs=1e-5
    )
    pp.runpp(net, numba=False, init="dc", voltage_depend_loads=False)
    assert net.res_ext_grid.p_mw[0] != pytest.approx(
        result.to_pandas().ext_grid_0_p_mw[0], abs=1e-3
    )


def test_a_network_learns_voltage_dependent_loads(tmp_path):
    grid = (
        RawFile(head="0, 1")
        .load(4, 0, 0, (15, 6), (9, -2))
        .line(1, 4, 0.1, 0.3, rate=60)
        .read(tmp_path)
    )
    data = labeled(grid, 60)
    alone = Solver(grid, fitted(grid, "completion", data, 150)).solve(
        100 * data.loads, repair=False, fallback=False
    )
    assert np.median(alone.max_violation_pu) < 1e-3
    np.testing.assert_allclose(alone.cost, data.cost, rtol=0.01)


@pytest.mark.parametrize("version", [34, 35])
@pytest.mark.parametrize("status", [0, 1, 2])
def test_breakers(assert_twins, version, status):
    first, twin = (
        RawFile(own).bus(5).load(5, 17, 5).line(2, 5, 0.05, 0.2) for own in (version, 33)
    )
    first.add("breaker", 1, 5, "'1'", 0.0001, *[0] * 12, status, 1, 1, 2, "'Coupler'")
    assert_twins(first, twin.line(1, 5, 0, 0.0001) if status else twin)


def test_a_line_without_impedance_and_a_statcom(assert_twins):
    assert_twins(RawFile().bus(5).load(5, 17, 5).line(3, 5, 0, 0), RawFile().load(3, 17, 5))
    assert_twins(RawFile().add("facts", "'S'", 4, 0, 1, 0, 0, 1, 6), RawFile().machine(4, 0, q=6))


def test_a_vsc_line_by_hand(tmp_path):
    """At 80 kV, 20 MW and the converters' 60 kW + 0.2 kW/A take 0.25299 kA through 2 ohms."""
    raw = (
        RawFile()
        .add("vsc", "'Link'", 1, 2)
        .add("vsc", 1, 1, 1, 80, 1, 60, 0.2, 0, 40, 0, 1, 15, -15)
    )
    row = answer(raw.add("vsc", 3, 2, 2, 20, 1, 60, 0.2, 0, 20).read(tmp_path))
    assert (row.dcline_1_from_p_mw, row.dcline_1_to_p_mw) == pytest.approx(
        (20.349193, -20), abs=1e-5
    )
    assert answer(raw.read(tmp_path, dc_lines=False)).cost == pytest.approx(
        answer(RawFile().read(tmp_path)).cost
    )


def test_dc_lines_take_what_the_solved_state_of_a_public_file_leaves_them(tmp_path):
    """MATPOWER's sample of version 30, without the devices that are refused."""
    text = (MATPOWER / "t_psse_case3.raw").read_text()
    text = (
        re.sub(r"(?m)^ 2,   153,   155,.*\n", "", text)
        .replace(" 2.0034", " 0")
        .replace(" 2.0000\n", " 0\n")
    )
    text = re.sub(r",'(1 |T5)', 0\.00(98|74)", r",'\1', 0", text)
    text = re.sub(r"(?s)(BEGIN MULTI-TERMINAL DC DATA\s*\n).*?( 0 /)", r"\1\2", text, count=1)
    (tmp_path / "a.raw").write_text(text)
    grid, lack, digits = imbalance_over_digits(tmp_path / "a.raw")
    lower, upper = (
        limits.reshape(2, -1) for limits in (grid.generators.lower, grid.generators.upper)
    )
    links, bus = grid.links, grid.generators.bus
    given = np.zeros(grid.n_bus)
    np.add.at(given, bus[links.source], lower[0, links.source])
    np.add.at(given, bus[links.target], links.offset - lower[0, links.source])
    ends = bus[np.r_[links.source, links.target]]
    assert len(links.source) == 4
    np.testing.assert_allclose(lack.real[ends], given[ends], rtol=2e-3)
    for unit in (links.target[1], links.source[2]):
        assert (
            lower[1, unit] - digits[bus[unit]]
            < lack.imag[bus[unit]]
            < upper[1, unit] + digits[bus[unit]]
        )


def test_names_emergency_limits_and_columns_by_buses(tmp_path):
    grid = (
        RawFile(35)
        .line(3, 1, 0.05, 0.16, rate=50, circuit="B2")
        .machine(2, 9, name="W")
        .read(tmp_path)
    )
    assert {"bus_1=B1", "branch_4=L", "branch_5=Main"} <= set(grid.names.titles)
    emergency = grid.branches.emergency_rate[3] / grid.branches.rate[3]
    assert (emergency, grid.bands.emergency_min[0]) == pytest.approx((1.2, 0.85))
    solver = Solver.exact(grid)
    keyed = solver.solve({"branch_1_3_B2_in_service": 0, "gen_2_W_max_p_mw": 2})
    assert keyed.cost == solver.solve({"branch_4_in_service": 0, "gen_3_max_p_mw": 2}).cost
    with pytest.raises(InputError, match="names no branch or machine"):
        solver.solve({"branch_1_3_9_in_service": 0})


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (RawFile().add("facts", "'F'", 3, 4, 1), "FACTS devices in series"),
        (RawFile().add("motor", 4, "'1'", 1), "induction machines"),
        (RawFile().add("mtdc", "'M'", 0, 0, 0, 1), "multi-terminal"),
        (RawFile().load(77, 1, 1), "line 11, load: bus 77 is not in the bus data"),
        (RawFile().line(1, 2, "0.0x", 0.1), "branch: R is 0.0x"),
        (RawFile().bus(4), "the number 4 is used twice"),
        (RawFile(36), "version 36 is not read"),
    ],
)
def test_refusals_name_the_line_and_the_cause(tmp_path, raw, message):
    with pytest.raises(InputError, match=message):
        raw.read(tmp_path)


def test_the_table_of_fields_parses_for_every_version():
    for record in fields.FIELDS:
        for version in VERSIONS:
            own = [f for f in fields.fields_of(record, version) if f.is_present]
            assert len({f.name for f in own}) == len(own), record
            assert all(f.name in fields.REFUSALS for f in own if f.is_refused)


@pytest.mark.parametrize("version", [30, 33, 35])
def test_a_cut_or_garbled_file_gives_our_error_or_the_right_grid(tmp_path, version):
    raw = with_third_bus(version).transformer((3, 4, 5), PAIRS, [0.98, 1, 1]).switched_shunt(4, 7)
    raw.add("vsc", "'Link'", 1, 2).add("vsc", 1, 1, 1, 80).add("vsc", 3, 2, 1, 20)
    text, right, random = raw.text(), raw.read(tmp_path).fingerprint, np.random.default_rng(version)
    for turn in range(600):
        at = int(random.integers(1, len(text)))
        junk = random.choice(
            ["x", "#", "\0", "é", "nan", "1e999", "'", ",", "\n", "-", "9", "", "0\n"]
        )
        garbled = text[:at] + junk + text[at + turn % 2 :] if turn % 3 else text[:at]
        try:
            found = raw.read(tmp_path, garbled).fingerprint
        except InputError:
            continue
        # Digits and separators can make another valid file, which no reader could tell.
        if turn % 3 == 0 or (turn % 2 == 0 and junk in ("x", "#", "\0", "é", "nan")):
            assert found == right, garbled[max(0, at - 60) : at + 30]


@pytest.mark.parametrize(
    "path",
    sorted(ANDES.rglob("*.raw"))
    + [MATPOWER / "t_psse_case2.raw", MATPOWER / "t_case9_save2psse.raw"],
    ids=lambda path: path.stem,
)
def test_public_files_have_an_optimum_or_a_reason_and_their_solved_states_balance(path):
    row = answer(load_grid(path), extras=["limits"])
    assert row.status == "optimal" or row.limits.startswith("the grid cannot carry it: bus_")
    # These were edited after they were solved, or never solved.
    if path.stem not in ("kundur", "N44_BC", "ieee39", "wscc9_3wxfr", "t_case9_save2psse"):
        _, lack, digits = imbalance_over_digits(path)
        assert (abs(lack) < digits).all()


def test_work_stored_on_an_earlier_reading_of_a_file_finds_that_grid():
    path = ANDES / "nordic44" / "N44_BC.raw"
    former = read_grid(path, None, Reading(format=2)).fingerprint
    assert (
        as_stored(path, load_grid(path), former).fingerprint
        == former
        != load_grid(path).fingerprint
    )
