"""The screen of every branch outage against lightsim2grid's contingency analysis, on one core.

python benchmarks/screen.py [GRID ...]

lightsim2grid enforces no Q limits, so the same problem is ours with the Q limits taken away. Both
start from the optimum, end at 1e-8 p.u., and give flows. The screen with Q limits is timed too.
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from lightsim2grid.algorithm import AlgorithmType
from lightsim2grid.contingencyAnalysis import ContingencyAnalysisCPP
from lightsim2grid.network import init_from_matpower

from opf_ray import Solver
from opf_ray.grid import Grid
from opf_ray.grid.edits import Edits
from opf_ray.grid.equations import voltage
from opf_ray.readers.matlab import parse_case
from opf_ray.security.options import Emergency
from opf_ray.tables.reading.outage_lists import read_outages

from timing import in_turns, use_one_core


def without_q_limits(grid: Grid) -> Grid:
    lower, upper = grid.generators.lower.copy(), grid.generators.upper.copy()
    lower[grid.n_gen :], upper[grid.n_gen :] = -np.inf, np.inf
    return replace(grid, generators=replace(grid.generators, lower=lower, upper=upper))


def compare(name: str) -> None:
    solver = Solver.exact(name, threads=1)
    grid, result = solver.grid, solver.solve({"load_scale": 1.0})
    state, loads, outages = (
        result._table.found.state[0],
        grid.nominal,
        tuple(read_outages(grid, "branches")),
    )
    free, limited = (
        Solver(own, None, 1)
        ._pipeline.answerer(own)
        .screener(outages, Emergency())
        .screen.of_row(own.nominal, Edits.none(1))
        for own in (without_q_limits(grid), grid)
    )
    with tempfile.TemporaryDirectory() as folder:
        result.write_matpower(Path(folder, "case.m"))
        theirs = ContingencyAnalysisCPP(
            init_from_matpower(parse_case(Path(folder, "case.m").read_text()))
        )
    theirs.change_algorithm(AlgorithmType.NRSing_KLU)
    theirs.add_all_n1()

    def by_lightsim() -> None:
        theirs.compute(voltage(grid, state), 12, 1e-8 * grid.base_mva)
        theirs.compute_flows()

    times = in_turns(
        by_lightsim,
        *(lambda own=own: own.run(loads, state, 1e-4) for own in (free, limited)),
        repeats=7,
    )
    lowest = free.run(loads, state, 1e-4, states=True).state[:, : grid.n_bus].min(1)
    other = np.abs(theirs.get_voltages())[:, : grid.n_bus].min(1)
    lowest, other = np.sort(lowest[lowest > 0]), np.sort(other[other > 0])
    apart = np.abs(lowest - other).max() if len(lowest) == len(other) else np.nan
    each = 1e6 * times / len(free.studied)
    print(
        f"{name}: lightsim2grid {each[0]:.1f} µs an outage; ours {each[1]:.1f}: "
        f"{each[0] / each[1]:.1f} times; with Q limits {each[2]:.1f}: "
        f"{each[0] / each[2]:.1f} times; "
        f"{len(other)} and {len(lowest)} solutions, whose lowest voltages are {apart:.0e} apart",
        flush=True,
    )


if __name__ == "__main__":
    use_one_core()
    for each in sys.argv[1:] or ("pglib_opf_case118_ieee", "pglib_opf_case1354_pegase"):
        compare(each)
