"""The joint Newton system against finite differences.

A short step along Newton's direction shrinks every residual by that very share.
"""

import numpy as np
import pytest

from opf_ray import Solver
from opf_ray.joint import many_stores
from opf_ray.joint.loop import MOST_SMOOTHING, JointLoop
from opf_ray.joint.measures import Advance, Aim
from opf_ray.kernels.factors import SIDE
from opf_ray.security import moves, redispatch

LENGTH = 1e-6
STORES = {"bus": [8, 21, 21], "power_mw": 5, "energy_mwh": 20, "charge_efficiency": [0.9, 1, 0.8]}
DAY = {"horizon": 3, "ramp": 0.02, "storage": STORES}
SECURE = {"secure": ["branch_10", "branch_36", "branch_6+gen_2", "gen_6"], "emergency_rating": 1.1}


class Reached(Exception):
    pass


def loop_under_way(monkeypatch, options):
    """The first with all three rows, or without a horizon with several copies."""
    run = JointLoop.run

    def stop_there(loop):
        groups = getattr(getattr(loop._rows[0], "_outages", None), "groups", [])
        has_copies = groups and groups[0].width > 1 and not loop._strategy.keeps_penalty
        if len(loop._rows) == 3 or ("horizon" not in options and has_copies):
            for _ in range(3):
                now = loop.linearise()
                loop._step(now, 1.0, False)
            raise Reached(loop)
        return run(loop)

    monkeypatch.setattr(JointLoop, "run", stop_there)
    monkeypatch.setattr(many_stores, "OVERHEAD", 1e30 if "secure" in options else -np.inf)
    with pytest.raises(Reached) as reached:
        Solver.exact("case30", threads=1).solve({"load_scale": [0.8, 0.97, 0.9]}, **options)
    return reached.value.args[0]


def residuals(loop):
    """Of the intact grids' conditions, the copies' balances, the moves and the links."""
    loop._smoothing = MOST_SMOOTHING
    loop.linearise()
    found = [] if loop._links is None else [loop._links._residual]
    for row in loop._rows:
        is_free = (np.arange(len(row._residual)) < SIDE * 30) | (row.work.curvature[:, 0] > 0)
        found.append(row._residual[is_free, 0])
        for group in row._outages.groups if hasattr(row, "_outages") else ():
            if group.redispatch.moves is not None:
                found += [
                    group.redispatch.moves._residual,
                    group.redispatch.moves._imbalance.ravel(),
                ]
            balances = group._residual[: SIDE * 30].reshape(30, SIDE, -1)[:, 2]
            found.append(balances[:, : len(group.watched)].ravel())
    return np.concatenate(found)


@pytest.mark.parametrize(
    "options",
    [SECURE, SECURE | {"corrective": 0.02}, SECURE | DAY, SECURE | DAY | {"corrective": 0.02}, DAY],
    ids=["copies", "moves", "copies and links", "moves and links", "links by buses"],
)
def test_a_newton_step_shrinks_every_residual_by_its_length(monkeypatch, options):
    loop = loop_under_way(monkeypatch, options)
    # These two depart from Newton's step on purpose.
    monkeypatch.setattr(moves, "DAMPING", 1e-6)
    monkeypatch.setattr(redispatch, "convex", lambda curvature: curvature)
    for row in loop._rows:
        row.advance(Advance(0.0, 0.0, False), 0.0)  # ends any damping
    before = residuals(loop)
    loop.factor(0.0)
    for row in loop._rows:
        row.predict()
    loop.solve(aim := Aim(1e-3))
    for row in loop._rows:
        row.correct(aim)
        row.advance(Advance(LENGTH, LENGTH, False), 0.0)
    if loop._links is not None:
        loop._links.advance(Advance(LENGTH, LENGTH, False))
    slope = (residuals(loop) - before) / LENGTH
    assert np.abs(before).max() > 1e-2
    np.testing.assert_allclose(slope, -before, atol=2e-4 * np.abs(before).max())
