import networkx
import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest

from opf_ray import InputError, Solver
from opf_ray.grid.changes import edits_of
from opf_ray.grid.operation import is_in_a_mesh
from opf_ray.readers.matpower import compile_case
from opf_ray.security.losses import _shared
from opf_ray.security.options import Emergency

from edited_grids import small_case
from helpers import SIX_BUS, STORED_RUN
from nets import random_net, solar_feeder
from outage_judge import CaseJudge, NetJudge, assert_same_verdicts

CASE118, NOMINAL = "pglib_opf_case118_ieee", {"load_scale": 1.0}
WIDE = {"emergency_rating": 1.5, "emergency_voltage": 0.04}
TWO_LINES = "1 3 0 0; 2 1 100 0 | 1 0 300 -200 200 1 | 1 2 0 0.1 80 1; 1 2 0 0.1 80 1 | 10"


def assert_agrees_with_runpp(solver, judge, outages, loads=NOMINAL, **options):
    result = solver.solve(
        loads,
        screen=outages,
        emergency_rating=judge.rating,
        emergency_voltage=judge.wider,
        **options,
    )
    grid, inputs = result._table.grid, result._table.scenarios.per_unit
    insecure = assert_same_verdicts(judge, result)
    screen = (
        solver._pipeline.answerer(grid)
        .screener(result._table.verdicts.listed.outages, Emergency(judge.rating, judge.wider))
        .screen
    )
    own = screen.of_row(inputs[0], edits_of(grid, inputs))
    states = own.run(inputs[0], result._table.found.state[0], 1e-4, states=True).state
    assert len(states) > 1
    for outage, state in zip(own.studied, states, strict=True):
        vm = judge.after(result._table.security.names[outage])[0]
        assert (vm is None) == np.isnan(state[0])
        if vm is not None:
            buses = [grid.names.buses.index(f"bus_{k}") for k in vm.index]
            np.testing.assert_allclose(state[grid.names.bus_index[buses]], vm, atol=1e-6, rtol=0)
    return insecure


@pytest.mark.parametrize("name", ["pglib_opf_case39_epri", "pglib_opf_case57_ieee", CASE118])
def test_every_branch_outage_agrees_with_runpp(name):
    assert assert_agrees_with_runpp(Solver.exact(name), CaseJudge(name, 1.2, 0.02), "branches")


@pytest.mark.parametrize(
    "make", [pandapower.networks.case30, lambda: random_net(1), lambda: random_net(3)]
)
def test_a_pandapower_net_agrees_with_runpp(make):
    assert_agrees_with_runpp(Solver.exact(make()), NetJudge(make()), "branches")


def test_lost_generators_and_multiple_outages_agree_with_runpp():
    net = pandapower.networks.case39()
    outages = [
        *(f"gen_{k}" for k in net.gen.index),
        "gen_1+gen_4",
        "line_3+line_20",
        "gen_2+line_7",
    ]
    assert (
        len(
            assert_agrees_with_runpp(
                Solver.exact(net), NetJudge(net, 1.4, 0.03), outages, {"load_scale": 0.8}
            )
        )
        < 12
    )


def test_a_row_is_screened_in_its_own_grid():
    net = pandapower.networks.case30()
    row = {"load_scale": 0.8, "line_5_in_service": 0, "gen_2_in_service": 0}
    assert_agrees_with_runpp(
        Solver.exact(net), NetJudge(net, 1.1), ["line_1", "line_9", "line_20", "line_35"], row
    )


def test_loads_that_follow_their_voltage_and_a_star_point_agree_with_runpp():
    net = random_net(1)
    pp.create_transformer3w(
        net, *net.trafo3w.iloc[0][["hv_bus", "mv_bus", "lv_bus"]], "63/25/38 MVA 110/20/10 kV"
    )
    net.trafo3w["shift_lv_degree"] = 150
    alone = ~net.load.bus.isin(
        [
            *net.sgen.bus,
            *net.gen.bus,
            *net.storage.bus,
            *net.switch.bus,
            *net.load.bus[net.load.controllable],
        ]
    )
    net.load.loc[alone, ["const_z_p_percent", "const_i_q_percent"]] = 40
    assert alone.any()
    assert_agrees_with_runpp(Solver.exact(net), NetJudge(net), ["trafo3w_0", "trafo3w_1"])


def test_what_was_shed_stays_shed_after_an_outage():
    net = pandapower.networks.case30()
    result = Solver.exact(net).solve(
        {"load_scale": 1.5}, shed_price=500, screen="branches", emergency_rating=1.3
    )
    assert result.shed_mw[0] > 1
    assert 0 < len(assert_same_verdicts(NetJudge(net, 1.3), result)) < 38


@pytest.mark.parametrize("name", [CASE118, "pglib_opf_case500_goc", SIX_BUS])
def test_the_branches_that_split_a_grid_are_its_bridges(name):
    solver = Solver.exact(name)
    ends = list(zip(solver.grid.branches.source, solver.grid.branches.target, strict=True))
    bridges = {frozenset(own) for own in networkx.bridges(networkx.MultiGraph(ends))}
    expected = [k for k, own in enumerate(ends) if frozenset(own) in bridges]
    assert np.flatnonzero(~is_in_a_mesh(solver.grid)).tolist() == expected
    assert (
        solver.solve(NOMINAL, screen="branches")._table.verdicts.rows[0].unstudied.tolist()
        == expected
    )


def test_two_lines_by_hand(tmp_path):
    solver, loads = Solver.exact(compiled(TWO_LINES)), {"load_scale": [0.7, 1.0, 9.0]}
    table = solver.solve(loads, screen="all", violations=tmp_path / "broken.csv").to_pandas()
    assert table.status.tolist() == ["optimal", "optimal", "unsolved"]
    assert table.insecure_outages.tolist()[:2] == [1, 3] and pd.isna(table.insecure_outages[2])
    assert table.worst_outage.tolist()[:2] == ["gen_1"] * 2 and not table.secure.any()
    broken = pd.read_csv(tmp_path / "broken.csv").query("scenario == 2 and kind == 'flow'")
    assert broken[["outage", "element"]].to_numpy().tolist() == [
        ["branch_1", "branch_2"],
        ["branch_2", "branch_1"],
    ]
    # Without losses, sin 2d = 2 x P / V^2, and the sender adds the Q that the line consumes.
    angle = np.arcsin(0.2 / table.bus_1_vm_pu[1] ** 2) / 2
    np.testing.assert_allclose(broken[["value", "limit"]], [[100 / np.cos(angle), 80]] * 2)
    relaxed = solver.solve(loads, screen="branches", emergency_rating=1.3).to_pandas()
    assert relaxed.secure.tolist() == [True, True, False] and relaxed.worst_outage[0] == ""


def compiled(text, **columns):
    case = small_case(text)
    for column, value in columns.items():
        case["branch"][:, {"rate_b": 6, "rate_c": 7}[column]] = value
    return compile_case(case, "small", "power")


def test_the_files_emergency_rating_is_the_default():
    solver = Solver.exact(compiled(TWO_LINES, rate_b=110, rate_c=110))
    assert solver.solve(NOMINAL, screen="branches").to_pandas().secure[0]
    assert not solver.solve(NOMINAL, screen="branches", emergency_rating=1).to_pandas().secure[0]


def test_power_that_nobody_can_take_up_is_insecure(tmp_path):
    text = "1 3 0 0; 2 2 100 0 | 1 0 60 -99 99 1; 2 0 90 -99 99 1 | 1 2 0 0.1 0 1 | 20; 10"
    Solver.exact(compiled(text)).solve(
        NOMINAL, screen="generators", violations=tmp_path / "v.parquet"
    )
    broken = pd.read_parquet(tmp_path / "v.parquet")
    assert broken.outage.tolist() == ["gen_2", "gen_1"] and (broken.kind == "reserve").all()
    np.testing.assert_allclose(broken.value, [40, 10], atol=1e-3)


@pytest.mark.parametrize("seed", range(20))
def test_shares_add_up_and_follow_the_weights(seed):
    random = np.random.default_rng(seed)
    weight, spare = random.uniform(0.1, 2, 7), random.uniform(-0.3, 1, 7).clip(0)
    lost, takes_part = random.uniform(0, 3, 5), random.random((5, 7)) < 0.8
    shares = _shared(lost, weight, spare, takes_part)
    np.testing.assert_allclose(shares.sum(1), np.minimum(lost, takes_part @ spare))
    for own, part in zip(shares, takes_part, strict=True):
        level = (own / weight)[part & (own < spare - 1e-12)]
        np.testing.assert_allclose(level, (own / weight).max())


def test_the_dispatch_stays_as_it_is_for_a_network_and_a_horizon():
    loads = {"load_scale": np.linspace(0.8, 1.1, 6)}
    for solver, options in (
        (Solver.load(STORED_RUN), {}),
        (Solver.exact(SIX_BUS), {"horizon": 3, "ramp": 0.2}),
    ):
        plain, screened = (
            solver.solve(loads, **options, **more).to_pandas() for more in ({}, {"screen": "all"})
        )
        pd.testing.assert_frame_equal(screened[plain.columns], plain)
        assert screened.insecure_outages.notna().all()


def test_a_schedule_with_its_voltages_is_screened_as_given():
    solver = Solver.exact(CASE118)
    own = solver.solve(NOMINAL, secure="branches", **WIDE).to_pandas().iloc[0]
    row = {f"{name}_schedule_p_mw": own[f"{name}_p_mw"] for name in solver.grid.names.generators}
    for bus in solver.grid.generators.bus:
        name = solver.grid.names.buses[bus]
        row |= dict.fromkeys((f"{name}_min_vm_pu", f"{name}_max_vm_pu"), own[f"{name}_vm_pu"])
    again = solver.solve(row | NOMINAL, screen="branches", **WIDE).to_pandas().iloc[0]
    assert again.redispatch_mw < 0.01 and again.secure


def test_the_command_names_what_fails_and_what_is_left_out(cli, tmp_path):
    (loads := tmp_path / "loads.csv").write_text("load_scale\n1.0\n0.9\n")
    out, broken = tmp_path / "out.csv", tmp_path / "broken.csv"
    _, said = cli(
        "solve",
        CASE118,
        loads,
        "--screen",
        "branches",
        "--emergency-rating",
        1.5,
        "--emergency-voltage",
        0.04,
        "--out",
        out,
        "--violations",
        broken,
    )
    assert "secure: 0 of the 2 rows" in said and "as they split the grid (9): branch_7," in said
    counts = pd.read_csv(broken).groupby("scenario").outage.nunique()
    assert counts.tolist() == pd.read_csv(out).insecure_outages.tolist()
    _, said = cli(
        "solve", CASE118, loads, "--screen", "all", "--out", out, "--violations", loads, status=2
    )
    assert "would overwrite" in said


def test_names_stay_text_in_the_list_of_violations(tmp_path):
    listed = pd.DataFrame({"outage": ["branch_1"], "name": ["=1+1"]})
    Solver.exact(compiled(TWO_LINES)).solve(NOMINAL, screen=listed, violations=tmp_path / "v.csv")
    assert pd.read_csv(tmp_path / "v.csv").outage.tolist() == ["'=1+1"]


def test_a_radial_grid_has_only_outages_that_split_it():
    result = Solver.exact(solar_feeder()).solve(NOMINAL, secure="branches")
    row = result.to_pandas().iloc[0]
    assert row.unstudied_outages == result.summary()["unstudied_outages"] == 6
    assert not row.secure


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"secure": "all", "repair": False}, "--secure rules out"),
        ({"emergency_rating": 1.2}, "--emergency-rating needs --screen or --secure"),
        ({"violations": "v.csv"}, "--violations needs"),
        ({"screen": "all", "violations": "v.txt"}, "must end in .csv"),
        ({"screen": "all", "emergency_rating": 150}, "multiple of the rating"),
        ({"screen": "all", "emergency_voltage": 4}, "is in p.u."),
        ({"secure": ["branch_1", "branch_77"]}, "row 2: .*branch_77"),
        ({"secure": True}, "not True"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        Solver.exact(SIX_BUS).solve(NOMINAL, **options)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("place", "value"), [(5, -0.5), (5, 0.0), (5, np.nan), (11, np.nan), (13, np.nan), (13, np.inf)]
)
def test_a_state_without_a_magnitude_angle_or_power_survives_no_outage(place, value):
    solver = Solver.exact(SIX_BUS)
    result = solver.solve(NOMINAL, screen="branches", emergency_rating=9.0, emergency_voltage=0.5)
    grid, inputs, state = (
        result._table.grid,
        result._table.scenarios.per_unit,
        result._table.found.state[0].copy(),
    )
    screen = (
        solver._pipeline.answerer(grid)
        .screener(result._table.verdicts.listed.outages, Emergency(9.0, 0.5))
        .screen
    )
    own = screen.of_row(inputs[0], edits_of(grid, inputs))
    assert not own.run(inputs[0], state, 1e-4).is_insecure.any()
    state[place] = value
    assert own.run(inputs[0], state, 1e-4).is_insecure[own.studied].all()
