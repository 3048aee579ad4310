"""What whole steps cost, and which of pandapower's nets they give a solution.

python benchmarks/steps_of_controls.py
"""

import inspect
import logging

import numpy as np
import pandapower.networks

from opf_ray import InputError, Solver

from controls_rival import all_controls

GRIDS = "pglib_opf_case30_ieee", "pglib_opf_case118_ieee", "pglib_opf_case500_goc"
STEPS = {"ratio": 0.0125, "degree": 1.0}  # a shunt has four


def cost_of_steps(name: str) -> None:
    solver, table = Solver.exact(name), {"load_scale": np.linspace(0.85, 1, 32)}
    free = all_controls(solver.grid)
    step = free.control.str.rsplit("_", n=1).str[1].map(STEPS)
    stepped = solver.solve(
        table, controls=free.assign(step=step.fillna((free["max"] - free["min"]) / 4))
    )
    dearer = stepped.cost / solver.solve(table, controls=free).cost - 1
    print(f"{name}: {stepped}; dearer by {np.nanmean(dearer):.4%}, at most {np.nanmax(dearer):.4%}")


def nets_without_a_solution() -> None:
    before, after = [], []
    for name, make in inspect.getmembers(pandapower.networks, inspect.isfunction):
        needs = any(
            p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD
            for p in inspect.signature(make).parameters.values()
        )
        if needs or name[0] == "_" or not make.__module__.startswith("pandapower.networks"):
            continue
        np.random.seed(0)
        try:
            solver = Solver.exact(make())
            if solver.solve({"load_scale": 1}).counts["unsolved"]:
                before.append(name)
                found = solver.solve({"load_scale": 1}, controls="taps,shifters,shunts")
                after += [name] * found.counts["feasible"]
                print(f"{name}: {found}", flush=True)
        except InputError as error:
            print(f"{name}: {error}", flush=True)
    print(f"{len(after)} of the {len(before)} nets without a solution have one with their controls")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for each in GRIDS:
        cost_of_steps(each)
    nets_without_a_solution()
