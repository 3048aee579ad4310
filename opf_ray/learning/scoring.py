"""How far a network's answers are from exact labels."""

from dataclasses import dataclass

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.grid import Grid
from opf_ray.inference.engine import COST, VIOLATION, WORST, Engine
from opf_ray.inference.model import Model
from opf_ray.labeling.labels import Labels

TOLERANCE = 1e-4  # p.u.
MINOR_WEIGHT = 0.1
DIVERGED_SHARE = 1000.0  # percent of the load; keeps the score finite


@dataclass(frozen=True)
class Errors:
    """One value for each solved label. A diverged power flow counts as infinite."""

    violation_mw: Floats
    gap_percent: Floats  # the size of the gap: a violating answer can be cheaper than the optimum
    worst_pu: Floats
    state: Floats

    @property
    def within_tolerance(self) -> float:
        return float((self.worst_pu <= TOLERANCE).mean())


def gap_percent(cost: Floats, optimum: Floats) -> Floats:
    # Where exports pay for generation, single optima can be near zero.
    size = np.maximum(np.abs(optimum), 0.01 * np.abs(optimum).mean() + 1e-9)
    return np.nan_to_num(100 * np.abs(cost - optimum) / size, nan=np.inf, posinf=np.inf)


def measure(grid: Grid, engine: Engine, labels: Labels, *, repair: bool) -> Errors:
    state, summary = engine.run(labels.loads * grid.base_mva, TOLERANCE, repair=repair)
    gap = gap_percent(summary[:, COST], labels.cost)
    return Errors(summary[:, VIOLATION] * grid.base_mva, gap, summary[:, WORST], state)


def before_and_after_repair(grid: Grid, model: Model, labels: Labels) -> tuple[Errors, Errors]:
    engine = Engine(grid, model)
    return measure(grid, engine, labels, repair=False), measure(grid, engine, labels, repair=True)


def total_load_mw(grid: Grid) -> float:
    return float(np.abs(grid.loads.nominal[0::2] * grid.loads.weight).sum() * grid.base_mva) or 1.0


def score(grid: Grid, before: Errors, after: Errors, attack_mw: float = 0.0) -> float:
    """Lower is better. Violations count in percent of the total load, gaps in percent.

    After repair: the mean gap, the mean violation and a tenth of the worst. Repairs take time, so
    a tenth of the mean violation before them is added.
    """

    def share(violation_mw: Floats | float) -> Floats:
        return np.minimum(100 * np.asarray(violation_mw) / total_load_mw(grid), DIVERGED_SHARE)

    means = np.minimum(after.gap_percent, 100).mean() + share(after.violation_mw).mean()
    worst = share(max(after.violation_mw.max(), attack_mw))
    return float(means + MINOR_WEIGHT * (worst + share(before.violation_mw).mean()))
