"""Every pair of options either works, or is a contradiction that is refused by name."""

from itertools import combinations

import numpy as np
import pytest

from opf_ray import InputError, Solver
from opf_ray.common.config import EXTENSIONS, LISTINGS, Config, SolveConfig
from opf_ray.solver import DEFAULTS

from helpers import SIX_BUS

TABLE = {"load_scale": [0.5, 0.7, 0.8, 0.6], "year": ["a", "a", "b", "b"]}
DAY, SECURE = {"horizon": 2}, {"secure": ["branch_3", "branch_5"]}
CONTROLS = {"control": ["branch_4_tap_ratio", "shunt_35_q_mvar"], "min": [0.9, -9], "max": [1.1, 0]}
CONTROLS["step"] = [0.02, None]
COMMIT = DAY | {"commit": {"gen": ["gen_2"], "start_cost": 10, "min_up_h": 2}}
# Each with what it needs.
OPTIONS = {
    "optimal": {"optimal": True},
    "extras": {"extras": "prices,flows,limits,origin,curtailment"},
    "tolerance": {"tolerance": 1e-7},
    "soft": {"soft": True},
    "shed_price": {"shed_price": 500},
    "overload_price": {"overload_price": 300},
    "voltage_price": {"voltage_price": 1e5},
    "outages": {"outages": ["branch_4"]},
    "emergency limits of outages": {"outages": ["branch_4"], "emergency_rating": 1.2},
    "trace": {"trace": 2},
    "horizon": DAY,
    "lookahead": DAY | {"lookahead": 1},
    "step_hours": DAY | {"step_hours": 0.5},
    "series": DAY | {"series": "year"},
    "ramp": DAY | {"ramp": 0.6},
    "storage": DAY
    | {"storage": {"bus": [20], "power_mw": 9, "energy_mwh": 9, "charge_efficiency": 0.9}},
    "commit": COMMIT,
    "gap": COMMIT | {"gap": 1e-3},
    "time_limit": COMMIT | {"time_limit": 600},
    "screen": {"screen": ["branch_3"]},
    "secure": SECURE,
    "emergency_rating": SECURE | {"emergency_rating": 1.2},
    "emergency_voltage": SECURE | {"emergency_voltage": 0.03},
    "splitting": {"secure": "branches", "splitting": True},
    "corrective": SECURE | {"corrective": 0.1},
    "violations": SECURE | {"violations": "violations.csv"},
    "actions": {"screen": ["branch_3"], "corrective": 0.2, "actions": "actions.csv"},
    "controls": {"controls": CONTROLS},
    "constraints": {"constraints": {"name": "cut", "term": "branch_2_p_from_mw", "max": 80}},
    "reserves": {"reserves": {"name": "spin", "direction": "up", "mw": 100}},
    "binding": {"binding": "binding.csv"},
    "no repair": {"repair": False},
    "no fallback": {"fallback": False},
}
NEED_THE_EXACT_SOLVER = {"optimal", "extras", "soft", "horizon", "secure", "binding", *EXTENSIONS}


@pytest.mark.parametrize("is_trained", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("first", list(OPTIONS)[:-1])
def test_every_pair_of_options(solver, tmp_path, monkeypatch, first, is_trained):
    monkeypatch.chdir(tmp_path)
    solver = solver if is_trained else Solver.exact(SIX_BUS)
    plain = Solver.exact(SIX_BUS).solve(TABLE).cost.sum()
    for second in (b for a, b in combinations(OPTIONS, 2) if a == first):
        options = OPTIONS[first] | OPTIONS[second]
        lacks_exact = {"repair", "fallback"} & options.keys()
        if lacks_exact and any(k in NEED_THE_EXACT_SOLVER or k.endswith("price") for k in options):
            with pytest.raises(InputError, match="out --no-repair and --no-fallback"):
                solver.solve(TABLE, **options)
            continue
        found = solver.solve(TABLE, **options).to_pandas()
        found = found[found.outage == ""] if "outages" in options else found
        assert len(found) == 4 and "unsolved" not in set(found.status), second
        kept = found[found.status != "violated"]
        assert (kept.max_violation_pu <= options.get("tolerance", 1e-4)).all(), second
        if "secure" in options and "screen" not in options:
            assert kept.secure.all(), second
        may_be_cheaper = lacks_exact or {"storage", "controls", "commit"} & options.keys()
        if not may_be_cheaper:
            total = found.cost.sum() + np.sum(found.get("penalty", 0))
            assert total >= plain * (1 - 1e-5), second


def test_the_keywords_of_solve_are_the_declared_options():
    of_grids_and_clusters = set(Config.model_fields)
    declared = SolveConfig().model_dump(exclude=of_grids_and_clusters) | dict.fromkeys(LISTINGS)
    assert declared == DEFAULTS | {"extras": None}
    paired = {name for options in OPTIONS.values() for name in options}
    assert paired == declared.keys()
