"""The experiments beside the main comparison: three buses, numerical solvers, and t-SNE."""

import time
from typing import Any

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.grid import Grid
from opf_ray.grid.costs import total_cost
from opf_ray.inference.model import Box
from opf_ray.labeling.builtin import BuiltinSolver
from opf_ray.labeling.dc import DcSolver
from opf_ray.labeling.labeler import ExactLabeler
from opf_ray.labeling.labels import Labels
from opf_ray.learning import physics, scoring, tensors
from opf_ray.learning.heads import VoltageHead
from opf_ray.learning.layout import choose_layout
from opf_ray.learning.sampling import TESTS, load_box, sample, stream
from opf_ray.pipeline.answering import Answerer, SolveOptions
from opf_ray.readers.matpower import compile_case
from opf_ray.studies.evaluation import seconds_per_row
from opf_ray.studies.paper.methods import Budget, method_config, train_alone

MAX_THREE_BUS_LOAD = 4.75  # beyond it V2 falls under 0.95, though the paper goes on to 7
TSNE_STEPS, TSNE_SAMPLES = 8, 100


def three_bus_grid() -> Grid:
    """The paper's example on a base of 100 MVA: resistive lines 1-2 and 3-1, and V1 = 1."""
    case = {
        "baseMVA": 100,
        "bus": [
            [1, 3, 0, 0, 0, 0, 1, 1, 0, 1, 1, 1.0, 1.0],
            [2, 1, 300, 0, 0, 0, 1, 1, 0, 1, 1, 1.05, 0.95],
            [3, 2, 0, 0, 0, 0, 1, 1, 0, 1, 1, 1.05, 0.95],
        ],
        # Reactive power is free so that the problem is regular; none flows at the optimum.
        "gen": [[bus, 0, 0, 100, -100, 1, 100, 1, 400, 0] for bus in (1, 3)],
        "branch": [[*ends, 0.01, 0, 0, 0, 0, 0, 0, 0, 1] for ends in ((1, 2), (3, 1))],
        "gencost": [[2, 0, 0, 2, price, 0] for price in (1.0, 1.5)],
    }
    return compile_case(case, "three buses", "current")


def three_bus_optimum(load: Floats) -> Floats:
    """[P1, P3] in p.u. The paper's own formula is rounded, and 0.59 p.u. off at the kink."""
    s = np.sqrt(1 - 0.04 * load)
    v3 = np.maximum(1.46 - s / 2, 1)
    return np.c_[np.minimum(50 - 50 * s, 4), 100 * v3 * (v3 - 1)]


def three_bus(budget: Budget, seed: int) -> dict[str, Any]:
    grid, load = three_bus_grid(), np.linspace(0.01, MAX_THREE_BUS_LOAD - 0.01, 95)
    loads, exact, pg = np.c_[load, 0 * load], three_bus_optimum(load), slice(6, 8)
    errors = {
        solver: float(np.abs(ExactLabeler(grid, solver).label(loads).state[:, pg] - exact).max())
        for solver in ("builtin", "pandapower", "ipopt")
    }
    few = Budget(
        initial=4,
        rounds=4,
        per_round=2,
        steps=budget.final_steps,
        final_steps=budget.final_steps,
        fresh=0,
    )
    # Resistive lines make the power flow singular, so this takes the paper's own ascent.
    ascent = {"ascent": "voltage", "ascent_steps": 400, "ascent_rate": 1e-3, "zeta": 1.0}
    config = method_config(grid, "proposed", few, "builtin", seed).changed(
        widths=(32, 32), **ascent
    )
    rounds = list(train_alone(grid, config, Box(np.zeros(2), np.array([MAX_THREE_BUS_LOAD, 0]))))
    alone = SolveOptions(repair=False, fallback=False)
    fits = [
        Answerer(BuiltinSolver(grid), finished.model).answer(loads, alone).state[:, pg].tolist()
        for finished, _ in (rounds[0], rounds[-1])
    ]
    added = [(finished.added.loads[:, 0].tolist(), finished.record.mined) for finished, _ in rounds]
    return {
        "load": load.tolist(),
        "labeler_error": errors,
        "fits": fits,
        "initial": added[0][0],
        "sampled": [x for loads, mined in added for x in loads[mined:]],
        "mined": [x for loads, mined in added for x in loads[:mined]],
    }


def numerical_solvers(grid: Grid, test: Labels) -> dict[str, Any]:
    """Table II's AC and DC columns. A DC answer is judged as the voltage head's: at 1 p.u."""
    solved = test.solved()
    timed = list(solved.loads[:: max(1, len(solved) // 10), None])
    ac = {
        name: seconds_per_row(ExactLabeler(grid, name).label, timed)
        for name in ("pandapower", "ipopt", "builtin")
    }
    solver, began = DcSolver(grid), time.thread_time()
    states = np.array([solver.solve(loads) for loads in solved.loads])
    seconds, found = (time.thread_time() - began) / len(solved), ~np.isnan(states).any(1)
    if not found.any():
        return {"ac": ac, "dc": [seconds, np.nan, np.nan]}
    gap = scoring.gap_percent(
        total_cost(grid.costs, states[found, grid.in_state.generation]), solved.cost[found]
    )
    head = VoltageHead(grid, choose_layout(grid, "voltage", solved.state))
    excess = head.balance(tensors.columns(solved.loads[found]), tensors.columns(states[found]))[1]
    violation = float(physics.violation(excess).mean()) * grid.base_mva
    return {"ac": ac, "dc": [seconds, violation, float(gap.mean())]}


def embedding(grid: Grid, budget: Budget, labeler: str, seed: int) -> dict[str, Any]:
    """One t-SNE map of the initial, the mined and as many random loads."""
    from sklearn.manifold import TSNE

    steps = Budget(TSNE_SAMPLES, TSNE_STEPS, TSNE_SAMPLES, budget.steps, budget.steps, fresh=0)
    config = method_config(grid, "proposed", steps, labeler, seed)
    box = load_box(grid, config.load_range, config.sgen_range)
    rounds = [finished for finished, _ in train_alone(grid, config, box)]
    mined = [finished.added.loads[: finished.record.mined] for finished in rounds[1:]]
    random = [
        sample(grid, box, TSNE_SAMPLES, "independent", stream(seed, TESTS, k + 1))
        for k in range(TSNE_STEPS)
    ]
    groups = [rounds[0].added.loads, *random, *mined]
    points = TSNE(random_state=seed).fit_transform((np.vstack(groups) - box.centre) * box.gain)
    parts = [part.tolist() for part in np.split(points, np.cumsum([len(g) for g in groups])[:-1])]
    return {
        "initial": parts[0],
        "random": parts[1 : 1 + TSNE_STEPS],
        "mined": parts[1 + TSNE_STEPS :],
    }
