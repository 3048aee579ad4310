"""CGMES and XIIDM, against pypowsybl's limits and its power flow."""

import io
import itertools
import re
import tracemalloc
import zipfile

import numpy as np
import pypowsybl
import pytest

from opf_ray import InputError, Solver, load_grid
from opf_ray.readers import read_grid
from opf_ray.readers.reading import Reading
from opf_ray.workflows.grids import as_stored

from powsybl_judge import (
    PLAIN_FLOW,
    assert_flow_confirms,
    assert_same_limits,
    edited,
    exported,
    names_by_id,
    solved_row,
)

NETWORKS = {
    "ieee14": "ieee14",
    "ieee57": "ieee57",
    "ieee118": "ieee118",
    "eurostag": "eurostag_tutorial_example1_network",
    "power_limits": "eurostag_tutorial_example1_with_power_limits_network",
    "tie_lines": "eurostag_tutorial_example1_with_tie_lines_and_areas",
    "substations": "four_substations_node_breaker_network",
    "six_buses": "metrix_tutorial_six_buses_network",
    "belgium": "micro_grid_be_network",
    "netherlands": "micro_grid_nl_network",
}
KINDS = ["XIIDM", "2.4.15", "3.0"]
UNRATED = {
    *itertools.product(["ieee14", "ieee57", "ieee118", "tie_lines"], KINDS),
    ("power_limits", "2.4.15"),  # powsybl writes none of them
}
END = "</rdf:RDF>"


def built(name):
    return getattr(pypowsybl.network, f"create_{NETWORKS.get(name, name)}")()


def two_buses():
    """A cheap and a dear machine, and a line of 300 A between them."""
    network = pypowsybl.network.create_empty()
    network.create_substations(id="S", name="Town")
    for k, limits in enumerate(((104.5, 115.5), (104.5, 115.5)), 1):
        network.create_voltage_levels(
            id=f"V{k}",
            substation_id="S",
            topology_kind="BUS_BREAKER",
            nominal_v=110,
            low_voltage_limit=limits[0],
            high_voltage_limit=limits[1],
        )
        network.create_buses(id=f"B{k}", voltage_level_id=f"V{k}")
        network.create_generators(
            id=f"G{k}", voltage_level_id=f"V{k}", bus_id=f"B{k}", min_p=0, max_p=200, target_p=50,
            target_v=110, voltage_regulator_on=True,
        )  # fmt: skip
        network.create_minmax_reactive_limits(id=f"G{k}", min_q=-90, max_q=90)
    ends = {"voltage_level1_id": "V1", "bus1_id": "B1", "voltage_level2_id": "V2", "bus2_id": "B2"}
    network.create_lines(id="L", name="Ring", r=0.5, x=10, g1=0, b1=0, g2=0, b2=0, **ends)
    network.create_operational_limits(
        element_id=["L"] * 2, side=["ONE"] * 2, type=["CURRENT"] * 2, name=["", "20 min"],
        value=[300.0, 360.0], acceptable_duration=[-1, 1200],
    )  # fmt: skip
    network.create_loads(id="D", voltage_level_id="V2", bus_id="B2", p0=100, q0=10)
    return network, ends


COSTS = {"generator": ["G1", "G2"], "c1": [10, 50]}


# powsybl's own CGMES of these is not the network: it writes no boundary set for the micro grids,
# and averages the unequal shunts of a line of ieee118.
@pytest.mark.parametrize(
    ("name", "kind"),
    [
        (name, kind)
        for name in NETWORKS
        for kind in KINDS[: 1 if name in ("belgium", "netherlands", "ieee118") else 3]
    ],
)
def test_limits_and_flows_are_those_of_powsybl(tmp_path, name, kind):
    path = exported(built(name), tmp_path, kind)
    grid, network = load_grid(path), pypowsybl.network.load(path)
    assert not [note for note in grid.names.notes if "not known" in note]
    assert assert_same_limits(network, grid) or (name, kind) in UNRATED
    # Some of these networks cannot keep their own limits.
    row = solved_row(grid, overload_price=100, voltage_price=1e5)
    assert row.status != "unsolved"
    assert_flow_confirms(network, grid, row)


@pytest.mark.parametrize("kind", ["XIIDM", "JIIDM", "2.4.15", "3.0"])
def test_a_rating_and_a_band_bind_and_elements_go_by_their_ids(tmp_path, kind):
    grid = load_grid(exported(two_buses()[0], tmp_path, kind), costs=COSTS)
    row = solved_row(grid)
    assert row.line_0_loading_percent == pytest.approx(100, abs=1e-3)
    assert row.gen_0_p_mw == pytest.approx(3**0.5 * 115.5 * 0.3, rel=1e-4)
    assert grid.branches.emergency_rate / grid.branches.rate == pytest.approx([1.2])
    found = Solver.exact(grid).solve({"load_scale": 1, "outage": ["Ring", "L", "line_0"]})
    assert found.cost == pytest.approx([5000] * 3)


@pytest.mark.parametrize("name", ["ieee14", "ieee57", "ieee300", "eurostag"])
def test_a_cgmes_file_keeps_the_ids_of_earlier_releases(tmp_path, name):
    path = exported(built(name), tmp_path, "2.4.15")
    grid, former = load_grid(path), read_grid(path, None, Reading(format=4))

    def described(grid):
        titles = dict(entry.partition("=")[::2] for entry in grid.names.titles)
        kept = (*grid.names.buses, *grid.names.generators, *grid.names.loads)
        named = {name: titles[name] for name in kept if not name.startswith("aux")}
        return named, sorted(grid.names.branches), grid.names.zones

    assert described(grid) == described(former)
    assert as_stored(path, grid, former.fingerprint).fingerprint == former.fingerprint


def test_a_solved_state_is_judged_at_its_own_taps_and_a_wrong_one_warned_of(tmp_path, cli):
    network = built("eurostag")
    pypowsybl.loadflow.run_ac(network, PLAIN_FLOW)
    path = exported(network, tmp_path, "2.4.15")
    said, notes = cli("inspect", path)
    assert float(re.search(r"balances within (\S+) MVA", said)[1]) < 1e-3
    assert "WARNING" not in notes
    edited(path, "SSH", lambda text: text.replace("TapChanger.step>1<", "TapChanger.step>0<"))
    assert load_grid(path).file_balance.mva < 1e-3
    edited(path, "SSH", lambda text: text.replace("EnergyConsumer.p>600<", "EnergyConsumer.p>640<"))
    (tmp_path / "a.csv").write_text("load_scale\n0.5\n")
    notes = cli("solve", path, tmp_path / "a.csv", "--out", tmp_path / "b.csv")[1]
    assert re.search(r"WARNING: .* is 40 MVA out of balance", notes)


@pytest.mark.parametrize("name", ["eurostag", "belgium", "substations"])
def test_a_tap_column_is_the_file_with_that_tap(tmp_path, name):
    network = built(name)
    grid = load_grid(exported(network, tmp_path, "XIIDM"))
    ratio, changed = network.get_ratio_tap_changers(), {}
    for id_, changer in ratio.iterrows():
        if changer.side:
            network.update_3_windings_transformers(id=id_, ratio_tap_position2=changer.tap + 1)
        else:
            network.update_ratio_tap_changers(id=id_, tap=changer.tap + 1)
        changed[f"{names_by_id(grid)[id_]}_tap_pos"] = changer.tap + 1
    prices = {"overload_price": 100, "voltage_price": 1e5}
    ours = Solver.exact(grid).solve(changed, **prices).to_pandas().filter(like="va_degree")
    twin = solved_row(load_grid(exported(network, tmp_path, "XIIDM")), **prices)
    np.testing.assert_allclose(ours.iloc[0], twin[ours.columns].astype(float), atol=1e-3)


def with_equipment(path, kind, equipment, hypothesis=""):
    """At the bus of the load."""
    node = re.search(
        r'TopologicalNode rdf:ID="(_B2)"', zipfile.ZipFile(path).read("file_TP.xml").decode()
    )[1]
    terminal = "<cim:Terminal rdf:{}>{}</cim:Terminal>"
    added = {
        "EQ": f'<cim:{kind} rdf:ID="_X">'
        "<cim:IdentifiedObject.name>Extra</cim:IdentifiedObject.name>"
        f'<cim:Equipment.EquipmentContainer rdf:resource="#_V2"/>{equipment}</cim:{kind}>'
        + terminal.format(
            'ID="_XT"',
            '<cim:Terminal.ConductingEquipment rdf:resource="#_X"/>'
            "<cim:ACDCTerminal.sequenceNumber>1</cim:ACDCTerminal.sequenceNumber>",
        ),
        "TP": terminal.format(
            'about="#_XT"', f'<cim:Terminal.TopologicalNode rdf:resource="#{node}"/>'
        ),
        "SSH": f'<cim:{kind} rdf:about="#_X">{hypothesis}</cim:{kind}>'
        + terminal.format('about="#_XT"', fields(**{"ACDCTerminal.connected": "true"})),
    }
    for profile, text in added.items():
        edited(path, profile, lambda whole, text=text: whole.replace(END, text + END))
    return path


def fields(**values):
    return "".join(f"<cim:{name}>{value}</cim:{name}>" for name, value in values.items())


@pytest.mark.parametrize(
    ("kind", "equipment", "hypothesis", "drawn"),
    [
        ("AsynchronousMachine", {}, {"RotatingMachine.p": 20, "RotatingMachine.q": 5}, 20),
        ("EquivalentInjection", {}, {"EquivalentInjection.p": -7, "EquivalentInjection.q": 0}, -7),
        ("EquivalentShunt", {"EquivalentShunt.g": 1e-3, "EquivalentShunt.b": 0}, {}, 10.92),
        (
            "PowerElectronicsConnection",
            {},
            {"PowerElectronicsConnection.p": -9, "PowerElectronicsConnection.q": 0},
            -9,
        ),
    ],
)
def test_further_equipment_draws_its_power(tmp_path, kind, equipment, hypothesis, drawn):
    path = exported(two_buses()[0], tmp_path, "2.4.15")
    with_equipment(path, kind, fields(**equipment), fields(**hypothesis))
    assert solved_row(load_grid(path)).cost == pytest.approx(100 + drawn, abs=0.01)


def test_unknown_equipment_is_refused_and_an_unknown_field_noted(tmp_path):
    path = exported(two_buses()[0], tmp_path, "2.4.15")
    field = fields(**{"ACLineSegment.sag": 3})
    edited(
        path,
        "EQ",
        lambda text: text.replace("</cim:ACLineSegment>", f"{field}</cim:ACLineSegment>"),
    )
    assert "not known, and not used: the field ACLineSegment.sag" in load_grid(path).names.notes
    with pytest.raises(InputError, match="FrequencyConverter Extra: not modelled"):
        load_grid(with_equipment(path, "FrequencyConverter", ""))


def test_a_shifter_is_at_the_step_of_the_hypothesis(tmp_path):
    network, ends = two_buses()
    network.remove_elements("G2")
    network.create_2_windings_transformers(
        id="T", rated_u1=110, rated_u2=110, r=0, x=10, g=0, b=0, **ends
    )
    path = exported(network, tmp_path, "2.4.15")
    end = re.search(
        r'PowerTransformerEnd rdf:ID="([^"]+)"', zipfile.ZipFile(path).read("file_EQ.xml").decode()
    )[1]
    steps = {
        f"TapChanger.{k}Step": v
        for k, v in {"low": -5, "high": 5, "neutral": 0, "normal": 0}.items()
    }
    steps |= {
        "TapChanger.neutralU": 110,
        "TapChanger.ltcFlag": "true",
        "PhaseTapChangerNonLinear.voltageStepIncrement": 1.5,
    }
    changer = "<cim:PhaseTapChangerSymmetrical rdf:{}>{}</cim:PhaseTapChangerSymmetrical>" + END
    link = f'<cim:PhaseTapChanger.TransformerEnd rdf:resource="#{end}"/>'
    edited(
        path,
        "EQ",
        lambda text: text.replace(END, changer.format('ID="_P"', link + fields(**steps))),
    )
    setting = fields(**{"TapChanger.step": 3, "TapChanger.controlEnabled": "false"})
    edited(path, "SSH", lambda text: text.replace(END, changer.format('about="#_P"', setting)))
    with pytest.raises(InputError, match="PhaseTapChangerSymmetrical P: its data is incomplete"):
        load_grid(path)
    reactances = fields(**{f"PhaseTapChangerNonLinear.{end}": 10 for end in ("xMin", "xMax")})
    name = fields(**{"IdentifiedObject.name": "Shifter"})
    edited(path, "EQ", lambda text: text.replace(link, link + name + reactances))
    branches = load_grid(path).branches
    assert branches.tap[1] == pytest.approx(1)
    assert abs(branches.shift[1]) == pytest.approx(2 * np.arctan(3 * 0.015 / 2))


@pytest.mark.parametrize("kind", ["XIIDM", "2.4.15"])
def test_a_machine_without_voltage_control_is_dispatched_within_its_curve(tmp_path, kind):
    network = two_buses()[0]
    network.update_generators(id="G2", target_q=0.0, voltage_regulator_on=False)
    network.create_curve_reactive_limits(
        id=["G2"] * 3, p=[0.0, 100, 150], min_q=[-60.0, -50, -20], max_q=[70.0, 80, 30]
    )
    grid = load_grid(exported(network, tmp_path, kind), costs=COSTS)
    limits = np.array([grid.generators.lower, grid.generators.upper])[:, [1, 3]] * grid.base_mva
    assert limits.T.tolist() == [[0, 150], [-20, 30]]
    assert solved_row(grid).cost < 5000


def test_a_load_that_follows_its_voltage(tmp_path):
    path = exported(two_buses()[0], tmp_path, "XIIDM")
    model = '<iidm:zipModel c0p="0" c1p="0" c2p="1" c0q="1" c1q="0" c2q="0"/>'
    path.write_text(re.sub(r"(<iidm:load [^>]*)/>", rf"\1>{model}</iidm:load>", path.read_text()))
    assert solved_row(load_grid(path)).cost == pytest.approx(100 * 0.95**2, abs=1e-3)
    through_cgmes = exported(pypowsybl.network.load(path), tmp_path, "3.0")
    assert solved_row(load_grid(through_cgmes)).cost == pytest.approx(100 * 0.95**2, abs=1e-3)


@pytest.fixture
def without_boundary(tmp_path):
    """A model whose base voltage lies in a boundary set, and that set's archive elsewhere."""
    path = exported(two_buses()[0], tmp_path, "2.4.15")
    whole = zipfile.ZipFile(path).read("file_EQ.xml").decode()
    base = re.search(r"(?s)<cim:BaseVoltage .*?</cim:BaseVoltage>", whole)[0]
    edited(path, "EQ", lambda text: text.replace(base, ""))
    head = re.sub(
        r"Equipment(Core|Operation)", "EquipmentBoundary", whole[: whole.index("</md:FullModel>")]
    )
    head = re.sub(r'(FullModel rdf:about=")[^"]*', r"\1urn:uuid:boundary", head)
    (tmp_path / "elsewhere").mkdir()
    with zipfile.ZipFile(boundary := tmp_path / "elsewhere" / "set.zip", "w") as archive:
        archive.writestr("EQ_BD.xml", f"{head}</md:FullModel>{base}{END}")
    return path, boundary


def test_a_boundary_set_is_given_or_lies_beside_or_within(without_boundary, cli):
    path, boundary = without_boundary
    with pytest.raises(InputError, match=r"boundary set is missing.*--boundary"):
        load_grid(path)
    with pytest.raises(InputError, match="it is a boundary set"):
        load_grid(boundary)
    expected = load_grid(path, boundary=boundary).fingerprint
    assert expected in cli("inspect", path, "--boundary", boundary)[0]
    with zipfile.ZipFile(both := boundary.with_name("both.zip"), "w") as archive:
        archive.write(path, "model/grid.zip")
        archive.write(boundary, "set.zip")
    assert load_grid(both).fingerprint == expected
    boundary.rename(path.with_name("set.zip"))
    assert load_grid(path).fingerprint == expected


@pytest.mark.parametrize("name", ["grid.zip", "loads.xlsx"])
def test_an_archive_of_blanks_is_refused_before_it_is_unpacked(tmp_path, name):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet_EQ.xml", b" " * 2**26)
    (path := tmp_path / name).write_bytes(packed.getvalue())
    solver = Solver.exact("case9")
    import openpyxl  # noqa: F401  # so that its import is not traced

    tracemalloc.start()
    with pytest.raises(InputError, match="padding"):
        load_grid(path) if name == "grid.zip" else solver.solve(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**24


def test_a_detailed_dc_grid_is_refused_by_name(tmp_path):
    network = pypowsybl.network.create_ac_dc_monopolar_network()
    with pytest.raises(InputError, match="detailed DC grids are not modelled"):
        load_grid(exported(network, tmp_path, "XIIDM"))
