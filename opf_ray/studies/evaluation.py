"""Violation, cost gap and speed of a solver."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.grid import Grid
from opf_ray.inference.engine import Engine
from opf_ray.inference.model import Model
from opf_ray.labeling.labeler import ExactLabeler
from opf_ray.learning import scoring
from opf_ray.learning.roles import Labeler
from opf_ray.learning.sampling import TESTS, fresh_loads, paper_test_set, stream
from opf_ray.solver import Solver
from opf_ray.studies.attack import attack

TIMED_VALUES = 1_000_000


@dataclass(frozen=True)
class Accuracy:
    """Without fallback, over the rows that have a solution."""

    rows: int
    unsolvable: int
    violation_mw_mean: float
    violation_mw_median: float
    violation_mw_max: float
    gap_percent_mean: float
    gap_percent_median: float
    within_tolerance: float

    @classmethod
    def of(cls, errors: scoring.Errors, rows: int) -> "Accuracy":
        violation, gap = errors.violation_mw, errors.gap_percent
        figures = (
            violation.mean(),
            np.median(violation),
            violation.max(),
            gap.mean(),
            np.median(gap),
        )
        return cls(rows, rows - len(gap), *map(float, figures), errors.within_tolerance)  # type: ignore[call-arg]


@dataclass(frozen=True)
class Speed:
    """Seconds for one scenario on one core, without fallback."""

    batched: float
    single: float
    exact: float
    exact_solver: str


@dataclass(frozen=True)
class Evaluation:
    grid: str
    test_sets: dict[str, Accuracy]
    attack_violation_mw: float
    attack_violation_mw_before_repair: float
    speed: Speed

    def __str__(self) -> str:
        lines = [
            f"{self.grid}, without fallback, on the rows that have a solution:",
            "test set   rows  unsolvable  violation MW (mean / max)  cost gap  within 1e-4 p.u.",
        ]
        lines += [
            f"{name:<8} {a.rows:>6} {a.unsolvable:>11} {a.violation_mw_mean:>16.3g} / "
            f"{a.violation_mw_max:<7.3g} {a.gap_percent_mean:>8.3g}% {a.within_tolerance:>17.1%}"
            for name, a in self.test_sets.items()
        ]
        speed = self.speed
        lines += [
            f"worst violation found by a fresh attack: {self.attack_violation_mw:.3g} MW "
            f"({self.attack_violation_mw_before_repair:.3g} MW before repair)",
            f"speed on one core: {1e6 * speed.batched:.3g} µs a row in batches, "
            f"{1e6 * speed.single:,.0f} µs alone",
            f"speed-up over the {speed.exact_solver} labeler ({1e3 * speed.exact:,.0f} ms): "
            f"{speed.exact / speed.batched:,.0f} times in batches, "
            f"{speed.exact / speed.single:,.0f} alone",
        ]
        return "\n".join(lines)


def seconds_per_row(solve: Callable[[Floats], object], batches: list[Floats]) -> float:
    """CPU time of this thread, which other work on the machine hardly changes."""
    solve(batches[0])  # leaves out building and compiling
    began = time.thread_time()
    for batch in batches:
        solve(batch)
    return (time.thread_time() - began) / sum(map(len, batches))


def measure_speed(grid: Grid, model: Model, loads: Floats, exact_solver: str) -> Speed:
    solver, in_mw = Solver(grid, model, threads=1), loads * grid.base_mva
    table = np.resize(in_mw, (max(64, TIMED_VALUES // grid.n_state), grid.n_input))

    def solve(batch: Floats) -> None:
        solver.solve(batch, fallback=False)

    return Speed(
        batched=seconds_per_row(solve, [table]),
        single=seconds_per_row(solve, list(in_mw[:100, None])),
        exact=seconds_per_row(ExactLabeler(grid, exact_solver).label, list(loads[:5, None])),
        exact_solver=exact_solver,
    )


def evaluate(
    grid: Grid, model: Model, labeler: Labeler, exact_solver: str, samples: int, seed: int
) -> Evaluation:
    """The paper's test set is left out for a network that was trained on a range without it."""
    box, engine = model.box, Engine(grid, model)
    loads = {"fresh": fresh_loads(grid, box, samples, stream(seed, TESTS))}
    paper = paper_test_set(grid)
    if ((box.low - 1e-9 <= paper) & (paper <= box.high + 1e-9)).all():
        loads = {"paper": paper} | loads
    pending = {name: labeler.submit(rows) for name, rows in loads.items()}
    solved = {name: future.result().solved() for name, future in pending.items()}
    if not len(solved["fresh"]):
        raise RuntimeError("none of the test loads has a solution; try more --samples")
    accuracy = {
        name: Accuracy.of(scoring.measure(grid, engine, labels, repair=True), len(loads[name]))
        for name, labels in solved.items()
        if len(labels)
    }
    attacked = attack(grid, model, solved["fresh"], labeler, seed)
    before, after = (
        float(errors.violation_mw.max())
        for errors in scoring.before_and_after_repair(grid, model, attacked)
    )
    speed = measure_speed(grid, model, solved["fresh"].loads, exact_solver)
    return Evaluation(grid.names.grid, accuracy, after, before, speed)
