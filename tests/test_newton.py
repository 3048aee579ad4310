"""The Newton matrix against finite differences, and the sparse factors against SciPy's."""

import numba
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from opf_ray import Solver
from opf_ray.exact import condensing, conditions, kinds, newton
from opf_ray.exact.convergence import worst_residual
from opf_ray.exact.rows import Batch, fill_lanes
from opf_ray.exact.settings import settings
from opf_ray.exact.solver import InteriorPoint
from opf_ray.grid.changes import edits_of
from opf_ray.grid.model import Penalties
from opf_ray.grid.relief import Relaxed
from opf_ray.kernels import factors
from opf_ray.kernels.compiling import OPTIONS
from opf_ray.kernels.ordering import block_between, eliminate
from opf_ray.kernels.records import Lanes, Record
from opf_ray.kernels.spans import fill, lanes
from opf_ray.readers.matpower import compile_case

from helpers import six_bus_case

compiled = numba.njit(**OPTIONS)
WATCH_ALL = settings(flow_alert=0.0, angle_alert=10.0)
EXTENSIONS = {
    "controls": {
        "control": [
            "branch_2_tap_ratio",
            "branch_2_shift_degree",
            "branch_7_tap_ratio",
            "shunt_35_q_mvar",
        ],
        "min": [0.9, -9, 0.9, -20],
        "max": [1.1, 9, 1.1, 20],
    },
    "constraints": {
        "name": ["a", "a", "a", "b", "b"],
        "term": [
            "branch_2_p_to_mw",
            "branch_3_p_from_mw",
            "gen_6_p_mw",
            "gen_1_q_mvar",
            "dcline_1_to_p_mw",
        ],
        "factor": [1, -0.5, 2, 1, 1],
        "min": -90,
        "max": 90,
    },
    "reserves": {"name": ["up", "down"], "direction": ["up", "down"], "mw": 20},
}


@compiled
def begin(problem, work, batch):
    fill_lanes(problem, work, batch)


@compiled
def evaluate(problem, work, how):
    factors.clear(work.factors)
    conditions.evaluate(problem, work, how)


@compiled
def move(problem, work, length):
    """Along the Newton step towards the optimum itself."""
    zero = fill(work.point, 0.0)
    work.progress.barrier[0] = zero
    newton.right_side(problem, work, zero, False)
    factors.factor(work.factors, work.step)
    factors.backward(work.factors, work.step, False)
    condensing.expand(problem, work)
    newton.correct(problem, work, zero)
    newton.advance(work, zero + length, zero + length)


@compiled
def restate(problem, work):
    work.progress.infeasibility[0], work.progress.worst_excess[0], _ = worst_residual(problem, work)


def at_a_random_point(seed, penalties, noise=(0.1, 0.05, 0.3), tables=None):
    """On a grid with one of everything, in a row that sets a tap and a schedule."""
    case, random = six_bus_case(), np.random.default_rng(seed)
    case["dcline"] = np.array([[10, 99, 1, 0, 0, 0, 0, 1, 1, 2, 30, -9, 9, -9, 9, 0.5, 0.02]])
    row = {"branch_4_tap_ratio": 1.04, "branch_4_shift_degree": 3, "gen_2_schedule_p_mw": 9}
    solver = Solver.exact(compile_case(case, "six", ("current", "power")[seed % 2]))
    scenarios = solver.solve(row, **tables or {})._table.scenarios
    relaxed, loads = Relaxed(scenarios.grid, penalties), scenarios.per_unit
    exact, edits = InteriorPoint(relaxed.grid), edits_of(scenarios.grid, loads)
    start, n = exact.flat, relaxed.grid.n_bus
    sizes = np.repeat([noise[1], noise[0], 0], [n, n, relaxed.grid.n_state - 2 * n])
    start = start._replace(
        state=start.state + sizes * random.normal(size=sizes.shape),
        price=start.price + 900 * random.normal(size=start.price.shape),
    )
    found, first = exact.blank(1, False), np.zeros(1, np.intp)
    batch = Batch(loads, relaxed.edits(loads, edits), start, found, first, first.copy())
    work = exact.workspaces.take(1)
    begin(exact.problem, work, batch)
    n = len(work.real)
    is_further = exact.problem.numbering.bus >= relaxed.grid.n_bus
    further = work.point[: 4 * n].reshape(n, 4)
    further[is_further] += 0.01 * random.normal(size=(is_further.sum(), 4)) * [1, 1, 50, 50]
    is_free = (work.scenario.lower < work.scenario.upper)[n:]
    work.point[4 * n :][: len(is_free)] += noise[2] * random.normal(size=is_free.shape) * is_free
    return exact.problem, work


def equations(problem, work):
    """Stationarity but for fixed variables, the balance, and each limit's own equation."""
    evaluate(problem, work, WATCH_ALL)
    limits, residual = work.limits, work.residual[:, 0].copy()
    first = 4 * len(work.real)
    residual[first:][work.curvature[first:, 0] == 0] = 0
    return np.r_[residual, (limits.excess + limits.slack - limits.violation)[:, 0]]


@pytest.mark.parametrize("penalties", [Penalties(), Penalties(9e3, 4e3, 5e4)], ids=["firm", "soft"])
@pytest.mark.parametrize("tables", [{}, EXTENSIONS], ids=["plain", "extended"])
@pytest.mark.parametrize("seed", range(6))
def test_along_the_newton_step_every_residual_falls_at_its_own_size(seed, penalties, tables):
    """F(x + t d) = (1 - t) F(x) to first order, which at random points tests every derivative."""
    problem, work = at_a_random_point(seed, penalties, (0.1, 0.05, 0.02), tables)
    before, length = equations(problem, work), 1e-7
    absent = 1 + (penalties == Penalties()) + 2 * (not tables)
    assert (np.diff(work.limits.listed) > 0).sum() == kinds.COUNT - absent
    move(problem, work, length)
    slopes = (equations(problem, work) - before) / length
    np.testing.assert_allclose(slopes, -before, atol=2e-5 * np.abs(before).max())


def test_the_end_of_a_repair_judges_every_firm_kind_of_limit_as_the_steps_do():
    worst_kinds = set()
    for seed, noise in enumerate([(0.001, 0.0, 1.0), (0.0, 0.05, 0.0), (0.2, 0.0, 0.0)] * 4):
        problem, work = at_a_random_point(seed, Penalties(), noise)
        if seed > 5:
            work.scenario.rate[:] *= 100
        if noise[1]:  # or a branch's flow would always be the worst
            work.scenario.rate[:] *= 100
            work.scenario.upper[: len(work.real)] -= 0.08
        evaluate(problem, work, WATCH_ALL)
        excess = work.limits.excess[:, 0] * problem.limits.is_firm
        balance = work.residual[: 4 * len(work.real), 0].reshape(-1, 4)[:, 2:].copy()
        restate(problem, work)
        restated = work.residual[: 4 * len(work.real), 0].reshape(-1, 4)[:, 2:]
        np.testing.assert_allclose(restated, balance, atol=1e-12)
        assert work.progress.worst_excess[0, 0] == pytest.approx(excess.max(), rel=0.006)
        worst_kinds.add(problem.limits.kind[excess.argmax()])
    assert worst_kinds == set(problem.limits.kind[problem.limits.is_firm > 0])


class Sides(Record):
    first: Lanes
    second: Lanes


@compiled
def solve_twice(own, sides):
    factors.factor(own, sides.first)
    factors.backward(own, sides.first, False)
    factors.forward(own, sides.second)
    factors.backward(own, sides.second, True)


@pytest.mark.parametrize("seed", range(5))
def test_the_factors_solve_indefinite_systems_as_scipy_does(seed):
    random, count, width = np.random.default_rng(seed), 40, 8
    source, target = random.integers(count, size=(2, 90))
    position, pattern = eliminate(count, source, target)
    pairs = {(b, b) for b in range(count)} | set(
        map(tuple, np.sort([position[source], position[target]], 0).T.tolist())
    )
    own, matrices = factors.make_factors(pattern, width), np.zeros((width, 4 * count, 4 * count))
    for column, row in pairs:
        block = random.normal(size=(width, 4, 4))
        if row == column:  # as at a bus without a generator, pivots must be swapped
            block = block + block.transpose(0, 2, 1) + 12 * np.eye(4)[[2, 3, 0, 1]]
            block[:, 2:, 2:] = 0
        at = 16 * block_between(pattern, np.array([column]), np.array([row]))[0]
        own.blocks[at : at + 16] = block.reshape(width, 16).T
        matrices[:, 4 * row : 4 * row + 4, 4 * column : 4 * column + 4] = block
        matrices[:, 4 * column : 4 * column + 4, 4 * row : 4 * row + 4] = block.transpose(0, 2, 1)
    sides = Sides(first=lanes(4 * count, width), second=lanes(4 * count, width))
    right = sides.first[:], sides.second[:] = random.normal(size=(2, 4 * count, width))
    solve_twice(own, sides)
    for lane, matrix in enumerate(matrices):
        expected = spsolve(sparse.csc_array(matrix), right[:, :, lane].T)
        found = np.c_[sides.first[:, lane], sides.second[:, lane]]
        np.testing.assert_allclose(found, expected, atol=1e-9 * np.abs(expected).max())
    assert not own.blocks.any()


def test_a_trace_has_a_line_for_each_step_and_changes_nothing(six_bus, capsys):
    solver, table = Solver.exact(six_bus), {"load_scale": [0.8, 1.1, 0.9]}
    traced = solver.solve(table, trace=2)
    steps = [line.split() for line in capsys.readouterr().out.splitlines() if line[:1] == " "]
    assert [int(line[0]) for line in steps] == list(range(traced._table.found.steps[1] + 1))
    assert float(steps[-1][1]) == pytest.approx(traced.cost[1], rel=1e-6)
    np.testing.assert_array_equal(traced.cost, solver.solve(table).cost)
