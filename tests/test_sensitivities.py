"""`Result.sensitivities` against differences of `runpp`."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from opf_ray import InputError, Solver

from helpers import SIX_BUS
from nets import random_net, small_net

OUTPUTS = {
    "bus": ("vm_pu", "va_degree"),
    "line": ("p_from_mw", "q_to_mvar", "loading_percent"),
    "trafo": ("loading_percent",),
    "trafo3w": ("loading_percent", "p_mv_mw"),
    "gen": ("p_mw", "q_mvar"),
    "ext_grid": ("p_mw", "q_mvar"),
}
NUDGE = 1e-3


def outputs_of_runpp(net, bus, **injection):
    net = copy.deepcopy(net)
    fed = {"p_mw": 0.0} | injection
    pp.create_sgen(net, bus, **fed)
    pp.runpp(net, numba=False, init="dc", tolerance_mva=1e-10, max_iteration=50)
    found = {
        f"{kind}_{number}_{column}": value
        for kind, names in OUTPUTS.items()
        for column in names
        for number, value in net[f"res_{kind}"][column].items()
    }
    return pd.Series(found).dropna()


@pytest.mark.parametrize(
    ("make", "seed", "changes"),
    [
        (small_net, 0, {"load_scale": 4}),
        (small_net, 1, {"line_2_in_service": 0}),
        (small_net, 2, {"line_7_in_service": 0}),
        (random_net, 0, {"trafo_168_tap_pos": 1}),
        (random_net, 1, {}),
    ],
)
def test_slopes_are_those_of_runpp(make, seed, changes):
    net = make(seed)
    result = Solver.exact(net).solve(
        pd.DataFrame([{"load_scale": 1} | changes]), soft=True, extras="flows"
    )
    result.write_to(net)
    # Beside a load that follows its voltage, runpp lets what is fed in follow it too.
    follows = net.load.bus[net.load.filter(like="const_").sum(axis=1) > 0]
    is_live = result.to_pandas()[[f"bus_{k}_vm_pu" for k in net.bus.index]].iloc[0] > 0
    buses = net.bus.index[is_live].difference(follows)
    assert result.sensitivities("losses_mw").isna().to_numpy().sum() == 2 * sum(~is_live)
    for bus in np.random.default_rng(seed).choice(buses, 2, replace=False):
        for power in ("p_mw", "q_mvar"):
            more, less = (outputs_of_runpp(net, bus, **{power: by}) for by in (NUDGE, -NUDGE))
            expected = ((more - less) / (2 * NUDGE)).filter(result.to_pandas().columns)
            ours = result.sensitivities(expected.index)[f"bus_{bus}_{power}"]
            pd.testing.assert_series_equal(ours, expected, check_names=False, atol=1e-5, rtol=1e-4)


def test_every_output_follows_as_in_check():
    solver = Solver.exact(SIX_BUS)
    nominal = pd.DataFrame([solver.grid.nominal * solver.grid.input_unit], columns=solver.columns)
    result = solver.solve(nominal, extras="flows")
    solved = result.to_pandas()
    table = nominal.join(solved.filter(regex=r"^gen.*p_mw|vm_pu")).loc[[0, 0]]
    table[column := solver.columns[0]] += [-NUDGE, NUDGE]
    less_load, more_load = solver.check(table, extras="flows").to_pandas().iloc[:, 4:].to_numpy()
    slopes = result.sensitivities(solved.columns[4:])[column.replace("load", "bus")]
    np.testing.assert_allclose(slopes, (less_load - more_load) / (2 * NUDGE), atol=1e-5)


def test_what_has_no_slopes_is_refused():
    result = Solver.exact(SIX_BUS).solve({"load_scale": [1, 50]})
    with pytest.raises(InputError, match=r"'losses' is no voltage.*losses_mw"):
        result.sensitivities("losses")
    with pytest.raises(InputError, match="row 1 is unsolved"):
        result.sensitivities("losses_mw", 1)
