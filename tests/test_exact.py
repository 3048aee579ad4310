"""The builtin solver against Ipopt, its independence of rows and threads, and its compilation."""

import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from opf_ray import Solver, load_grid
from opf_ray.exact import solver as solver_module
from opf_ray.exact.rows import Start
from opf_ray.exact.settings import settings
from opf_ray.exact.trace import Trace, traced
from opf_ray.grid.changes import edits_of
from opf_ray.grid.edits import Edits
from opf_ray.grid.equations import excess
from opf_ray.kernels import compiling
from opf_ray.kernels.check import COST
from opf_ray.labeling.builtin import BuiltinSolver
from opf_ray.labeling.labeler import ExactLabeler
from opf_ray.learning.sampling import fresh_loads, load_box
from opf_ray.pipeline.answering import SolveOptions, repair_settings
from opf_ray.readers.matpower import compile_case

from helpers import ROOT, SIX_BUS, draw, six_bus_case, start
from nets import off_nominal_net


def random_case(seed):
    """Two copies of the six-bus grid with other numbers: islands, or tied by a DC line."""
    case, random = six_bus_case(), np.random.default_rng(seed)
    for name, columns in (("bus", [0]), ("gen", [0]), ("branch", [0, 1])):
        copy = case[name].copy()
        copy[:, columns] += 100
        case[name] = np.vstack([case[name], copy])
    case["gencost"] = case["gencost"][[*range(6), *range(6), *range(6, 12), *range(6, 12)]]
    case["gencost"][[0, 1, 6, 7], 4] *= random.uniform(0.5, 2, 4)
    case["branch"][:, 2:6] *= random.uniform(0.7, 1.3, (16, 4))
    case["branch"][:, 11:13] *= random.uniform(0.15, 1, (16, 1))
    case["branch"][[7, 15], 10] = random.integers(2, size=2)
    case["bus"][:, 2:6] *= random.uniform(0.6, 1.2, (14, 4))
    if seed % 3:
        case["dcline"] = np.array([[10, 199, 1, 0, 0, 0, 0, 1, 1, 2, 30, -9, 9, -9, 9, 0.5, 0.02]])
    return compile_case(case, "random", ("current", "power")[seed % 2])


@pytest.mark.parametrize("seed", range(16))
def test_random_grids_from_light_to_unsolvable_loads_agree_with_ipopt(seed):
    grid = random_case(seed) if seed < 12 else load_grid(off_nominal_net(seed))
    loads = draw(grid, 12, seed) * np.geomspace(0.4, 2.5 if seed < 12 else 5, 12)[:, None]
    ours, theirs = (ExactLabeler(grid, name).label(loads) for name in ("builtin", "ipopt"))
    both, solved = theirs.is_solved, ours.solved()
    assert both.any()
    assert not ours.is_solved.all()
    assert not ours.to_ipopt.any()
    assert (ours.cost[both] <= theirs.cost[both] + 1e-6 * np.abs(theirs.cost[both]) + 1e-5).all()
    assert excess(grid, solved.loads, solved.state).max() <= 1e-6


@pytest.mark.parametrize("seed", range(8))
def test_a_repair_ends_with_its_last_step_and_never_too_early(seed, monkeypatch):
    grid = random_case(seed) if seed < 6 else load_grid(off_nominal_net(seed))
    solver, how = BuiltinSolver(grid), repair_settings(SolveOptions(fallback=False), 1.0, 0.0, True)
    labels = ExactLabeler(grid).label(draw(grid, 12, seed) * np.geomspace(0.4, 1, 12)[:, None])
    labels, start, rounds = labels.solved(), solver.nominal, []
    monkeypatch.setattr(solver_module, "BLOCKS_PER_CALL", 0)  # one round in each call
    steps = 0
    for loads, optimum in zip(labels.loads[:, None], labels.cost, strict=True):
        found = solver.attempt(how, start, loads, edits_of(grid, loads), False, rounds.append)
        assert found.is_optimal[0]
        assert found.summary[0, COST] == pytest.approx(optimum, rel=1e-3, abs=1e-3)
        steps += found.found.steps[0]
    assert steps <= len(rounds) < steps + len(labels) / 2


def test_a_repair_settles_nothing_where_the_cost_hardly_counts(six_bus):
    """The cost's weight falls this far at the very edge of solvability."""
    solver, loads = BuiltinSolver(six_bus), draw(six_bus, 8)
    usual, how = solver.nominal, repair_settings(SolveOptions(), 1.0, 0.0, True)
    faint = usual._replace(
        **{name: 1e-5 * getattr(usual, name) for name in ("price", "multiplier", "weight")}
    )
    edits = edits_of(six_bus, loads)
    assert solver.attempt(how, usual, loads, edits).is_optimal.all()
    assert solver.attempt(how, faint, loads, edits).is_unsettled.all()


def test_only_with_retries_does_a_labeler_go_on_after_its_first_attempt(six_bus, monkeypatch):
    monkeypatch.setitem(BuiltinSolver.solve.__kwdefaults__, "how", settings(max_steps=1))
    loads = draw(six_bus, 4)
    assert ExactLabeler(six_bus).label(loads).is_solved.all()
    assert not ExactLabeler(six_bus, retries=False).label(loads).is_solved.any()


def test_a_row_does_not_depend_on_other_rows_lanes_or_threads():
    grid = load_grid("case30")
    loads, order = draw(grid, 300), np.random.default_rng(0).permutation(300)
    together = BuiltinSolver(grid).solve(loads).found
    shuffled = BuiltinSolver(grid, threads=3).solve(loads[order]).found
    np.testing.assert_array_equal(together.state[order], shuffled.state)
    single = BuiltinSolver(grid)
    for row in range(8):
        np.testing.assert_array_equal(
            single.solve(loads[[row]]).found.state[0], together.state[row]
        )


def test_the_last_rows_leave_their_lanes_with_their_outages_and_change_no_digit(monkeypatch):
    def answers():
        solver, table = Solver.exact("case30", threads=1), {"load_scale": [0.8, 1.0, 1.3]}
        return [solver.solve(table, outages="branches")._table.found for _ in range(2)]

    monkeypatch.setattr(solver_module, "LAST_ROWS_FROM_BLOCKS", np.inf)
    in_lanes, moved, move = answers(), [], solver_module.move_row
    monkeypatch.setattr(solver_module, "LAST_ROWS_FROM_BLOCKS", 0)
    monkeypatch.setattr(solver_module, "move_row", lambda *all: moved.append(move(*all)))
    monkeypatch.setattr("opf_ray.kernels.factors.CACHED_VALUES", 0)
    for ours, theirs in zip(answers(), in_lanes, strict=True):
        np.testing.assert_array_equal(ours.state, theirs.state)
        np.testing.assert_array_equal(ours.steps, theirs.steps)
    assert moved


def test_state_prices_and_multipliers_are_a_start(six_bus):
    solver, loads = BuiltinSolver(six_bus), draw(six_bus, 20)
    first = solver.solve(loads)
    found, every_limit = first.found, np.arange(six_bus.n_limit)
    own = Start(
        found.state, found.price, found.multiplier, every_limit, np.ones(1), np.full(1, 1e-6)
    )
    again = solver.attempt(settings(push=0.01), own, loads, Edits.none(20))
    np.testing.assert_allclose(again.summary[:, COST], first.summary[:, COST], rtol=1e-6)
    assert again.found.steps.mean() < 0.6 * found.steps.mean()


def test_what_the_solver_cannot_settle_goes_to_ipopt_and_is_counted(
    six_bus, monkeypatch, cli, tmp_path
):
    expected = ExactLabeler(six_bus).label(draw(six_bus, 4))
    for name in ("FIRST", "CAREFUL", "COLD", "INSISTENT"):
        monkeypatch.setattr(solver_module, name, settings(max_steps=1))
    monkeypatch.setattr("opf_ray.pipeline.answering.repair_settings", lambda *_: solver_module.COLD)
    solutions = BuiltinSolver(six_bus).solve(expected.loads, how=solver_module.COLD)
    np.testing.assert_allclose(solutions.summary[:, COST], expected.cost, rtol=1e-6)
    (tmp_path / "a.csv").write_text("load_scale\n1\n0.9\n")
    err = cli("solve", SIX_BUS, tmp_path / "a.csv", "--out", tmp_path / "b.csv")[1]
    assert "2 optimal" in err
    assert "2 went to Ipopt" in err


def test_a_state_that_the_check_refuses_is_not_optimal(six_bus, monkeypatch):
    solver = BuiltinSolver(six_bus)
    nominal, run = solver.nominal, solver._run

    def spoil(how, start, loads, edits, found, advance):
        run(how, start, loads, edits, found, advance)
        found.state[0, 0] += 1e-3

    monkeypatch.setattr(solver, "_run", spoil)
    found = solver.attempt(settings(), nominal, draw(six_bus, 3), Edits.none(3))
    assert found.is_optimal.tolist() == [False, True, True]


def test_progress_counts_every_row_in_several_steps():
    grid, steps = load_grid("case118"), []
    BuiltinSolver(grid).solve(draw(grid, 1000), advance=steps.append)
    assert sum(steps) == 1000
    assert max(steps) < 1000


def test_an_exact_solver_imports_neither_ray_nor_torch():
    program = (
        "import sys, opf_ray; r = opf_ray.Solver.exact('case9').solve({'load_scale': [1, 9]}); "
        "print(*r.status, {'ray', 'torch'} & set(sys.modules))"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert printed.strip() == "optimal unsolved set()"


def test_ctrl_c_stops_a_solve_and_leaves_no_output(tmp_path):
    Solver.exact("case9").solve({"load_scale": [1] * 4})
    (tmp_path / "a.csv").write_text("load_scale\n" + "1\n" * 100_000)
    process = start(
        *("solve", "case118", tmp_path / "a.csv", "--out", tmp_path / "b.csv", "--outages", "all"),
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while len(list(tmp_path.iterdir())) == 1 and process.poll() is None:
        time.sleep(0.05)
    process.send_signal(signal.SIGINT)
    err = process.communicate()[1]
    assert (process.returncode, os.listdir(tmp_path)) == (1, ["a.csv"])
    assert "interrupted" in err
    assert "--resume" not in err


def test_ctrl_c_is_not_swallowed_by_ipopt():
    program = """
import os, signal, threading, opf_ray
from opf_ray.labeling.labeler import ExactLabeler
signal.signal(signal.SIGINT, signal.default_int_handler)
labeler = ExactLabeler(grid := opf_ray.load_grid("case118"), "ipopt")
labeler.prepare()
threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    labeler.label(grid.nominal[None].repeat(2000, 0))
except KeyboardInterrupt:
    print("heard")
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "heard"


def test_a_changed_kernel_is_compiled_anew_and_the_package_is_never_written(tmp_path):
    """The change is in a function that the cached one only calls."""
    package = shutil.copytree(
        ROOT / "opf_ray", tmp_path / "opf_ray", ignore=shutil.ignore_patterns("__pycache__")
    )
    header = "from opf_ray.kernels.compiling import entry, kernel\n"
    outer = "from opf_ray.kernels.inner import inner\n@entry\ndef outer(): return inner()\n"
    (package / "kernels" / "outer.py").write_text(header + outer)
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, "-c", "from opf_ray.kernels.outer import outer; print(outer())"]
    for value, compiles in ((1, True), (1, False), (2, True)):
        (package / "kernels" / "inner.py").write_text(
            f"{header}@kernel\ndef inner(): return {value}\n"
        )
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
        assert (done.stdout.strip(), "compiling" in done.stderr) == (str(value), compiles)
    assert not list(package.rglob("__pycache__"))


def test_a_cache_folder_that_cannot_be_written_gives_way_to_the_next(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "file"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    monkeypatch.setattr(compiling.tempfile, "tempdir", str(tmp_path))
    folder = compiling.cache_folder.__wrapped__()
    assert folder.is_relative_to(tmp_path)
    folder.parent.chmod(0o777)  # anyone could put code there
    assert compiling.cache_folder.__wrapped__() is None


@pytest.mark.parametrize("name", ["case39", "pglib_opf_case39_epri"])
def test_light_loads_end_in_no_worse_an_optimum_than_ipopts_and_often_a_better(name):
    """These grids absorb their lines' Q by heavy flows, in many patterns."""
    grid, random = load_grid(name), np.random.default_rng(7)
    noise = random.uniform(0.9, 1.1, (12, grid.n_input // 2)).repeat(2, 1)
    loads = grid.nominal * np.linspace(0.28, 0.4, 12)[:, None] * noise
    ours, theirs = (ExactLabeler(grid, own).label(loads) for own in ("builtin", "ipopt"))
    assert ours.is_solved[theirs.is_solved].all()
    assert (ours.cost <= theirs.cost * (1 + 1e-5))[theirs.is_solved].all()
    assert (ours.cost < theirs.cost * (1 - 1e-3)).any()


def test_a_row_that_began_elsewhere_gets_the_optimum_that_only_the_usual_start_finds():
    grid = load_grid("pglib_opf_case588_sdet")
    solver, box = BuiltinSolver(grid), load_box(grid, (0.3, 1.4), (0, 1.2))
    loads = fresh_loads(grid, box, 1360, np.random.default_rng(1220))[[356, 817]]
    usual = solver.solve(loads)
    elsewhere = solver.solve(loads, start=solver.flat, how=solver_module.CAREFUL)
    assert usual.is_optimal.any()
    assert list(elsewhere.is_optimal) == list(usual.is_optimal)
    rows = usual.is_optimal
    assert elsewhere.summary[rows, COST] == pytest.approx(usual.summary[rows, COST], rel=1e-6)


def test_a_loose_gap_hides_no_small_violation_from_the_penalty():
    """Under a penalty just below a limit's multiplier, that limit is broken by very little."""
    grid = load_grid("case30")
    solver, loads = BuiltinSolver(grid), np.array(grid.nominal[None])
    optimum = solver.solve(loads)
    largest = np.abs(optimum.found.multiplier).max() / solver.problem.cost_unit
    for share in np.linspace(0.5, 1, 26):
        how = settings(gap=1e-2, tolerance=1e-5, penalty=share * largest, max_steps=40)
        found = solver.attempt(how, solver.flat, loads, edits_of(grid, loads))
        assert found.is_optimal[0], share
        assert found.summary[0, COST] == pytest.approx(optimum.summary[0, COST], rel=1e-2)


def test_an_excess_that_the_start_brings_along_does_not_raise_the_penalty():
    """The start is in balance, so its one residual is that of a rating that has since fallen."""
    case = six_bus_case()
    wide = BuiltinSolver(compile_case(case, "wide", "power"))
    loads = np.array(wide.grid.nominal[None])
    near = wide.start_at(wide.solve(loads).found, np.array([1e-5]))
    case["branch"][:, 5] *= 0.8
    narrow, lines = BuiltinSolver(compile_case(case, "narrow", "power")), []
    how = repair_settings(SolveOptions(), 0.3, 0.0, True)
    with traced(Trace(lines.append)):
        assert narrow.attempt(how, near, loads, edits_of(narrow.grid, loads)).is_optimal[0]
    penalties = [line.split()[8] for line in lines if line[0] == " "]
    assert set(penalties) == {f"{how.penalty:.1e}"}
