"""Every net that pandapower ships, and one of SimBench's for each voltage level."""

import inspect

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

from opf_ray import InputError, Solver, load_grid

from helpers import by_ipopt
from nets import assert_runpp_reproduces, without_limits

pytestmark = pytest.mark.slow
SIMBENCH = ("1-LV-rural1--0-sw", "1-MV-urban--0-sw", "1-HV-mixed--0-sw", "1-EHV-mixed--0-sw")
# Stripped of their limits, these have no optimum: their generators trade without end, or until
# the voltage collapses.
ENDLESS_TRADE = (
    "case5",
    "case145",
    "GBreducednetwork",
    "case6470rte",
    "case6495rte",
    "case6515rte",
)
REFUSED = {"ieee_european_lv_asymmetric": "asymmetric_load"}


def makers():
    for name, make in inspect.getmembers(pandapower.networks, inspect.isfunction):
        needed = [
            p
            for p in inspect.signature(make).parameters.values()
            if p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD
        ]
        if make.__module__.startswith("pandapower.networks") and not needed and name[0] != "_":
            yield name


def made(name):
    if name in SIMBENCH:
        import simbench

        return simbench.get_simbench_net(name)
    np.random.seed(0)
    return getattr(pandapower.networks, name)()


@pytest.mark.parametrize("name", [*makers(), *SIMBENCH])
def test_runpp_reproduces_the_dispatch_with_limits_and_without(name, tmp_path):
    net = made(name)
    pp.to_json(net, tmp_path / "net.json")
    if name in REFUSED:
        for source in (net, tmp_path / "net.json"):
            with pytest.raises(InputError, match=REFUSED[name]):
                load_grid(source)
        return
    nominal = {"load_scale": 1}
    result, again = (Solver.exact(s).solve(nominal) for s in (net, tmp_path / "net.json"))
    np.testing.assert_allclose(again.cost, result.cost, rtol=1e-6)
    if result.status[0] == "optimal":
        assert_runpp_reproduces(net, result, tolerance=1e-5)
    else:
        print(f"{name} has no solution within its limits")
        assert len(net.bus) > 1500 or np.isnan(by_ipopt(net))
    free = without_limits(pp.from_json(tmp_path / "net.json"))
    if name in ENDLESS_TRADE:
        free.gen["controllable"] = free.sgen["controllable"] = False
    if Solver.exact(free).solve(nominal).status[0] == "unsolved":
        with pytest.raises(pp.LoadflowNotConverged):
            pp.runpp(free, numba=False)
