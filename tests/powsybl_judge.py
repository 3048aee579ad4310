"""What pypowsybl makes of a file, and of our dispatch for it."""

import zipfile

import numpy as np
import pypowsybl
import pytest

from opf_ray import Solver

PLAIN_FLOW = pypowsybl.loadflow.Parameters(
    distributed_slack=False,
    use_reactive_limits=False,
    read_slack_bus=False,
    connected_component_mode=pypowsybl.loadflow.ConnectedComponentMode.ALL,
    voltage_init_mode=pypowsybl.loadflow.VoltageInitMode.DC_VALUES,
    provider_parameters={
        "newtonRaphsonConvEpsPerEq": "1e-9",
        "generatorsWithZeroMwTargetAreNotStarted": "false",
        "disableVoltageControlOfGeneratorsOutsideActivePowerLimits": "false",
        "minPlausibleTargetVoltage": "0.5",
        "maxPlausibleTargetVoltage": "1.5",
        "minNominalVoltageTargetVoltageCheck": "0",
        "useLoadModel": "true",
        "lowImpedanceThreshold": "1e-10",
    },
)


def exported(network, folder, kind):
    """`kind` is XIIDM, JIIDM, or the version of CGMES."""
    if kind.endswith("IIDM"):
        network.save(path := folder / f"grid.{kind.lower()}", format=kind)
        return path
    version = {"iidm.export.cgmes.cim-version": {"2.4.15": "16", "3.0": "100"}[kind]}
    (path := folder / "grid.zip").write_bytes(
        network.save_to_binary_buffer("CGMES", version).getvalue()
    )
    return path


def edited(path, profile, change):
    """The archive, with that change of one profile's text."""
    with zipfile.ZipFile(path) as archive:
        files = {name: archive.read(name).decode() for name in archive.namelist()}
    (name,) = (name for name in files if name.endswith(f"_{profile}.xml"))
    changed = change(files[name])
    assert changed != files[name]
    with zipfile.ZipFile(path, "w") as archive:
        for member, text in (files | {name: changed}).items():
            archive.writestr(member, text)
    return path


def names_by_id(grid):
    """An element's first title is its id."""
    first = {}
    for name, _, title in (entry.partition("=") for entry in grid.names.titles):
        first.setdefault(name, title)
    return {title: name for name, title in first.items()}


def solved_row(grid, **options):
    nominal = [grid.nominal * grid.input_unit]
    return Solver.exact(grid).solve(nominal, extras="flows", **options).to_pandas().iloc[0]


def _take_dispatch(network, grid, row, names):
    """Every machine holds its own bus at our voltage."""
    kilovolts = dict(zip(grid.names.bus_index, grid.names.kilovolts, strict=True))
    bus_names = dict(zip(grid.names.bus_index, grid.names.buses, strict=True))
    units = dict(zip(grid.names.generators, grid.generators.bus, strict=True))
    for id_ in network.get_generators().index:
        if (name := names.get(id_)) in units:
            voltage = row[f"{bus_names[units[name]]}_vm_pu"] * kilovolts[units[name]]
            network.update_generators(id=id_, regulated_element_id=id_, target_v=voltage)
            network.update_generators(
                id=id_, voltage_regulator_on=True, target_p=row[f"{name}_p_mw"]
            )
    for id_ in network.get_static_var_compensators().index:
        network.update_static_var_compensators(id=id_, target_q=-row[f"{names[id_]}_q_mvar"])
        network.update_static_var_compensators(id=id_, regulation_mode="REACTIVE_POWER")
    stations = network.get_vsc_converter_stations().index
    for id_, line in network.get_hvdc_lines().iterrows():
        for end, station in (
            ("from", line.converter_station1_id),
            ("to", line.converter_station2_id),
        ):
            if station in stations:
                network.update_vsc_converter_stations(
                    id=station, target_q=-row[f"{names[id_]}_{end}_q_mvar"]
                )
                network.update_vsc_converter_stations(id=station, voltage_regulator_on=False)


def assert_flow_confirms(network, grid, row, names=None):
    names = names or names_by_id(grid)
    _take_dispatch(network, grid, row, names)
    results = pypowsybl.loadflow.run_ac(network, PLAIN_FLOW)
    assert results[0].status_text == "Converged"
    buses, compared = network.get_buses(), 0
    branches = network.get_lines(), network.get_2_windings_transformers()
    for id_, branch in (pair for table in branches for pair in table.iterrows()):
        if f"{(name := names[id_])}_p_from_mw" not in row or np.isnan(branch.p1 + branch.p2):
            continue
        k, compared = grid.branch_ids.index(name), compared + 1
        for side, end, bus in ((1, "from", grid.branches.source), (2, "to", grid.branches.target)):
            ours = row[f"{name}_p_{end}_mw"], row[f"{name}_q_{end}_mvar"]
            theirs = branch[f"p{side}"], branch[f"q{side}"]
            assert ours == pytest.approx(theirs, abs=0.01), (id_, end)
            at = list(grid.names.bus_index).index(bus[k])
            kilovolts = row[f"{grid.names.buses[at]}_vm_pu"] * grid.names.kilovolts[at]
            if branch[f"bus{side}_id"]:
                assert kilovolts == pytest.approx(buses.v_mag[branch[f"bus{side}_id"]], rel=1e-5)
    assert compared


def assert_same_limits(network, grid, names=None):
    """Returns how many ratings were compared."""
    names, compared = names or names_by_id(grid), 0
    kilovolts = dict(zip(grid.names.bus_index, grid.names.kilovolts, strict=True))
    # CGMES selects no set of limits: all hold.
    every_set = network.source_format == "CGMES"
    limits = network.get_operational_limits(show_inactive_sets=every_set).reset_index()
    limits = limits[(limits.acceptable_duration == -1) & (limits.value < 1e9)]
    ours = grid.ends.rate.reshape(2, -1) * grid.base_mva
    expected = np.full(ours.shape, np.inf)
    for limit in limits.itertuples():
        windings = [k for k, id_ in enumerate(grid.branch_ids) if id_ == names[limit.element_id]]
        side = {"NONE": 0, "ONE": 0, "TWO": 1, "THREE": 2}[limit.side]
        if not windings:
            continue
        branch, end = (windings[side], min(side, 1)) if len(windings) == 3 else (windings[0], side)
        near = grid.ends.near.reshape(2, -1)[:, branch]
        if limit.element_type == "BOUNDARY_LINE":  # its inner end, whichever way it runs
            end = int(np.isinf(ours[0, branch]))
        size = 3**0.5 * kilovolts[near[end]] / 1e3 if limit.type == "CURRENT" else 1
        assert grid.ends.is_current[branch] == (limit.type == "CURRENT")
        expected[end, branch] = min(expected[end, branch], limit.value * size)
        compared += 1
    np.testing.assert_allclose(ours, expected, rtol=1e-9)

    levels, bands = (
        network.get_voltage_levels(),
        dict(enumerate(zip(grid.bands.vm_min, grid.bands.vm_max, strict=True))),
    )
    for id_, line in network.get_lines().iterrows():
        if names[id_] in grid.branch_ids and line.connected1:
            bus = grid.branches.source[grid.branch_ids.index(names[id_])]
            level = levels.loc[line.voltage_level1_id]
            theirs = np.fmax(level.low_voltage_limit, 0), np.fmin(level.high_voltage_limit, np.inf)
            band = np.array(bands[list(grid.names.bus_index).index(bus)]) * kilovolts[bus]
            np.testing.assert_allclose(band, theirs, rtol=1e-9)
    return compared
