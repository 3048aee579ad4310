"""`check`'s power flows against lightsim2grid's time series, for a year of hours on one core.

python benchmarks/check.py [GRID ...]

Loads and generation follow one daily shape, with noise on each load. Ours also reads a DataFrame
and judges every limit. Both end at 1e-8 p.u.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from lightsim2grid.algorithm import AlgorithmType
from lightsim2grid.network import init_from_matpower
from lightsim2grid.timeSerie import TimeSeriesCPP

from opf_ray import Solver
from opf_ray.grid.equations import voltage
from opf_ray.readers.matlab import parse_case

from timing import in_turns, use_one_core

HOURS = 8760


def compare(name: str) -> None:
    solver, random = Solver.exact(name, threads=1), np.random.default_rng(0)
    grid, optimum = solver.grid, solver.solve({"load_scale": 1.0})
    shape = 0.9 + 0.08 * np.sin(np.arange(HOURS) * np.pi / 12)[:, None]
    noise = random.uniform(0.98, 1.02, (HOURS, len(grid.loads.bus))).repeat(2, 1)
    loads, row = grid.nominal * grid.base_mva * shape * noise, optimum.to_pandas().iloc[0]
    powers = {f"{unit}_p_mw": row[f"{unit}_p_mw"] * shape[:, 0] for unit in grid.names.generators}
    held = [f"{grid.names.buses[bus]}_vm_pu" for bus in grid.generators.bus]
    table = pd.DataFrame(
        dict(zip(solver.columns, loads.T, strict=True)) | powers | row[held].to_dict()
    )

    with tempfile.TemporaryDirectory() as folder:
        optimum.write_matpower(Path(folder, "case.m"))
        model = init_from_matpower(parse_case(Path(folder, "case.m").read_text()))
    theirs = TimeSeriesCPP(model)
    theirs.change_algorithm(AlgorithmType.NRSing_KLU)
    at_buses, buses = grid.demand(loads), np.array([load.bus_id for load in model.get_loads()])
    tables = (
        np.array(list(powers.values())).T,
        np.zeros((HOURS, 0)),
        *at_buses[:, [buses, grid.n_bus + buses]].swapaxes(0, 1),
    )
    injections = [np.ascontiguousarray(each) for each in tables]
    start, results = voltage(grid, optimum._table.found.state[0]), []
    times = in_turns(
        lambda: theirs.compute_Vs(*injections, start, 20, 1e-8 * grid.base_mva),
        lambda: results.append(solver.check(table)._table.found.state[:, : grid.n_bus].copy()),
        repeats=2,
    )
    apart = np.abs(np.abs(theirs.get_voltages()[:, : grid.n_bus]) - results[-1]).max()
    print(
        f"{name}: lightsim2grid {1e6 * times[0] / HOURS:.0f} µs a row, ours "
        f"{1e6 * times[1] / HOURS:.0f}: {times[0] / times[1]:.1f} times; voltages {apart:.0e} apart"
    )


if __name__ == "__main__":
    use_one_core()
    for each in sys.argv[1:] or ["pglib_opf_case1354_pegase"]:
        compare(each)
