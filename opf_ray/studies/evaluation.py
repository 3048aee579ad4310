"""Violation, cost gap and speed of a solver."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.common.errors import notes_held_back
from opf_ray.grid import Grid
from opf_ray.grid.equations import excess
from opf_ray.inference.model import Model
from opf_ray.labeling.builtin import BuiltinSolver
from opf_ray.labeling.labeler import ExactLabeler
from opf_ray.learning import scoring
from opf_ray.learning.network import Network
from opf_ray.learning.roles import Labeler
from opf_ray.learning.sampling import TESTS, fresh_loads, paper_test_set, stream
from opf_ray.pipeline.answering import Answerer, SolveOptions
from opf_ray.solver import Solver
from opf_ray.studies.attack import attack
from opf_ray.tables.limit_columns import limit_columns

TIMED_VALUES, TIMED_SECURE_BUSES = 1_000_000, 6000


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
    gap_percent_max: float
    unaided: float  # the share of rows that took no repair steps
    repair_steps_mean: float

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
        shares = errors.within_tolerance, gap.max(), errors.unaided, errors.steps.mean()
        return cls(rows, rows - len(gap), *map(float, (*figures, *shares)))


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
    network_alone: dict[str, Accuracy]
    attack_violation_mw: float
    attack_violation_mw_before_repair: float
    speed: Speed
    network: str
    parameters: int
    # Of the network alone, in each kind's unit: the mean of the fresh rows' sums, and the largest
    # single one under attack.
    violation_by_kind: dict[str, tuple[float, float]]

    def __str__(self) -> str:
        lines = [
            f"network: {self.network}, {self.parameters:,} parameters",
            f"{self.grid}, without fallback, on the rows that have a solution:",
            "test set  rows  unsolvable  answer         violation MW, mean / max   "
            "cost gap %, mean / max  within 1e-4 p.u.",
        ]
        for name, repaired in self.test_sets.items():
            for stage, a in (
                ("network alone", self.network_alone[name]),
                ("with repair", repaired),
            ):
                lines.append(
                    f"{name:<7} {a.rows:>6} {a.unsolvable:>11}  {stage:<13} "
                    f"{a.violation_mw_mean:>14.3g} / {a.violation_mw_max:<9.3g} "
                    f"{a.gap_percent_mean:>12.3g} / {a.gap_percent_max:<9.3g} "
                    f"{a.within_tolerance:>15.1%}"
                )
        lines.append("network alone, by kind    fresh, mean of a row's sum   worst under attack")
        for kind, (mean, worst) in self.violation_by_kind.items():
            lines.append(f"{kind:<25} {mean:>26.3g} {worst:>20.3g}")
        fresh = self.test_sets["fresh"]
        lines.append(
            f"fresh rows answered by the network alone: {fresh.unaided:.1%}; "
            f"repair steps: {fresh.repair_steps_mean:.2f} a row"
        )
        speed = self.speed
        lines += [
            f"worst violation found by a fresh attack: {self.attack_violation_mw:.3g} MW "
            f"({self.attack_violation_mw_before_repair:.3g} MW before repair)",
            f"speed on one core: {1e6 * speed.batched:,.1f} µs a row in batches, "
            f"{1e6 * speed.single:,.0f} µs alone",
            f"speed-up over the {speed.exact_solver} labeler ({1e3 * speed.exact:.3g} ms): "
            f"{speed.exact / speed.batched:,.1f} times in batches",
        ]
        return "\n".join(lines)


def seconds_per_row(
    solve: Callable[[Floats], object], batches: list[Floats], first: Floats | None = None
) -> float:
    """CPU time, which other work on the machine hardly changes."""
    solve(batches[0] if first is None else first)  # leaves out building and compiling
    began = time.process_time()
    for batch in batches:
        solve(batch)
    return (time.process_time() - began) / sum(map(len, batches))


def _exact_seconds(grid: Grid, loads: Floats, solver: str) -> float:
    if solver != "builtin":
        return seconds_per_row(ExactLabeler(grid, solver).label, list(loads[:5, None]))
    return seconds_per_row(Answerer(BuiltinSolver(grid)).answer, [loads])


def _speed_at_task(grid: Grid, model: Model, loads: Floats) -> Speed:
    """With the fallback, which a task cannot do without."""
    count = (
        TIMED_SECURE_BUSES // grid.n_bus if grid.task.is_secure else TIMED_VALUES // grid.n_state
    )
    loads, exact = loads[: max(3, count)], BuiltinSolver(grid)
    trained, untrained = Answerer(exact, model), Answerer(exact)

    def seconds(answerer: Answerer, batches: list[Floats]) -> float:
        if grid.task.is_secure:
            return seconds_per_row(answerer.trained_securer().answer, batches, loads[:1])
        options = SolveOptions(soft=answerer.trained_prices)
        return seconds_per_row(partial(answerer.answer, options=options), batches)

    single = seconds(trained, list(loads[: max(3, min(100, count // 4)), None]))
    return Speed(seconds(trained, [loads]), single, seconds(untrained, [loads]), "builtin")


@notes_held_back()
def measure_speed(
    grid: Grid, model: Model, loads: Floats, exact_solver: str, *, repair: bool = True
) -> Speed:
    if grid.task or grid.extensions:
        return _speed_at_task(grid, model, loads)
    solver, in_mw = Solver(grid, model, threads=1), loads * grid.input_unit
    table = np.resize(in_mw, (max(64, TIMED_VALUES // grid.n_state), grid.n_input))

    def solve(batch: Floats) -> None:
        solver.solve(batch, fallback=False, repair=repair)

    return Speed(
        batched=seconds_per_row(solve, [table]),
        single=seconds_per_row(
            solve, list(in_mw[: max(3, min(100, TIMED_VALUES // 20 // grid.n_state)), None])
        ),
        exact=_exact_seconds(grid, table / grid.input_unit, exact_solver),
        exact_solver=exact_solver,
    )


def evaluate(
    grid: Grid, model: Model, labeler: Labeler, exact_solver: str, samples: int, seed: int
) -> Evaluation:
    """The paper's test set is left out for a network that was trained on a range without it."""
    box, answerer = model.box, Answerer(BuiltinSolver(grid), model)
    loads = {"fresh": fresh_loads(grid, box, samples, stream(seed, TESTS))}
    paper = paper_test_set(grid)
    if ((box.low - 1e-9 <= paper) & (paper <= box.high + 1e-9)).all():
        loads = {"paper": paper} | loads
    pending = {name: labeler.submit(rows) for name, rows in loads.items()}
    solved = {name: future.result().solved() for name, future in pending.items()}
    if not len(solved["fresh"]):
        raise RuntimeError("none of the test loads has a solution; try more --samples")
    accuracy = {
        repair: {
            name: Accuracy.of(scoring.measure(answerer, labels, repair=repair), len(loads[name]))
            for name, labels in solved.items()
            if len(labels)
        }
        for repair in (False, True)
    }
    attacked = attack(grid, model, solved["fresh"], labeler, seed)
    before, after = (
        float(errors.violation_mw.max())
        for errors in scoring.before_and_after_repair(grid, model, attacked)
    )
    speed = measure_speed(grid, model, solved["fresh"].loads, exact_solver)
    fresh, worst = (
        violations_by_kind(answerer, labels.loads) for labels in (solved["fresh"], attacked)
    )
    return Evaluation(
        grid=grid.names.grid,
        test_sets=accuracy[True],
        network_alone=accuracy[False],
        attack_violation_mw=after,
        attack_violation_mw_before_repair=before,
        speed=speed,
        network="built in" if model.user_network is None else model.user_network.name,
        parameters=sum(part.numel() for part in Network(grid, model).parameters()),
        violation_by_kind={
            kind: (float(fresh[kind].sum(1).mean()), float(worst[kind].max())) for kind in fresh
        },
    )


def violations_by_kind(answerer: Answerer, loads: Floats) -> dict[str, Floats]:
    """[rows, limits] of the network alone, in the users' units."""
    grid, limits = answerer.exact.grid, limit_columns(answerer.exact.grid)
    state = answerer.answer(loads, SolveOptions(repair=False, fallback=False)).state
    parts = np.array_split(np.arange(len(loads)), 1 + state.size // TIMED_VALUES)
    passed = np.vstack([excess(grid, loads[rows], state[rows]).clip(0) for rows in parts])
    passed, kinds = passed * limits.unit, np.array(limits.kinds)
    return {kind: passed[:, kinds == kind] for kind in dict.fromkeys(limits.kinds)}
