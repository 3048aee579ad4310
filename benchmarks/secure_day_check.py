"""A secure day against one Ipopt program, and against PYPOWER's power flow with its actions.

python benchmarks/secure_day_check.py [GRID:STEPS ...]
"""

import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pypower.api import ppoption, runpf
from pypower.idx_brch import BR_STATUS, PF, PT, QF, QT, RATE_A
from pypower.idx_bus import BUS_I, BUS_TYPE, PD, PQ, QD, REF, VA, VM, VMAX, VMIN
from pypower.idx_gen import GEN_BUS, GEN_STATUS, PG, QG, QMAX, QMIN, VG

from opf_ray import Result, Solver
from opf_ray.grid.changes import edits_of
from opf_ray.grid.horizons import Horizon
from opf_ray.readers.builtin import pglib_path
from opf_ray.readers.matlab import parse_case

from secure_rival import OneProgram, cost_of_day

RATING, WIDER, SHARE, SMOOTHING = 1.0, 0.02, 0.05, 2e-3
QUIET = ppoption(VERBOSE=0, OUT_ALL=0)


def by_ipopt(ours: Result, hours: float, ramp: float, corrective: float, start: Result) -> float:
    table = ours._table
    grid, loads = table.grid, table.scenarios.per_unit
    reference = int(np.isfinite(grid.buses.reference_angle).argmax())
    steps = [OneProgram(grid, RATING, WIDER, reference, SMOOTHING, corrective) for _ in loads]
    branches = np.arange(len(grid.branches.rate))
    kept = [np.setdiff1d(branches, [*row.unstudied, *row.insecure]) for row in table.verdicts.rows]
    horizon = Horizon.of(grid, loads, edits_of(grid, loads), hours, ramp, None)
    return cost_of_day(steps, kept, horizon, loads, start._table.found.state)


def dispatched(name: str, row: pd.Series, store_buses: list[str]) -> dict[str, Any]:
    read = parse_case(pglib_path(name).read_text())
    case = {key: read[key] for key in ("baseMVA", "bus", "gen", "branch")} | {"version": "2"}
    bus, gen = case["bus"], case["gen"]
    bus[:, [PD, QD]] *= row.share
    for column, unit in ((VM, "vm_pu"), (VA, "va_degree")):
        bus[:, column] = row[[f"bus_{number:.0f}_{unit}" for number in bus[:, BUS_I]]]
    gen[:, PG] = row[[f"gen_{k + 1}_p_mw" for k in range(len(gen))]]
    gen[:, VG] = row[[f"bus_{number:.0f}_vm_pu" for number in gen[:, GEN_BUS]]]
    for k, at in enumerate(store_buses, 1):  # a store counts what it draws as positive
        bus[bus[:, BUS_I] == int(at.removeprefix("bus_")), PD] += row[f"storage_{k}_p_mw"]
    return case


def largest_excess(case: dict[str, Any]) -> float:
    """In p.u. A bus whose generators pass their Q limits together stops holding its voltage."""
    while True:
        solved, has_converged = runpf(case, QUIET)
        if not has_converged:
            return np.inf
        bus, gen, has_changed = case["bus"], case["gen"], False
        for k in np.flatnonzero(~np.isin(bus[:, BUS_TYPE], (PQ, REF))):
            units = (gen[:, GEN_BUS] == bus[k, BUS_I]) & (gen[:, GEN_STATUS] > 0)
            q = solved["gen"][units, QG].sum()
            if not gen[units, QMIN].sum() <= q <= gen[units, QMAX].sum():
                gen[units, QG] = gen[units, QMAX if q > gen[units, QMAX].sum() else QMIN]
                bus[k, BUS_TYPE], has_changed = PQ, True
        if not has_changed:
            break
    branch, vm = solved["branch"], solved["bus"][:, VM]
    flow = np.fmax(np.hypot(*branch[:, [PF, QF]].T), np.hypot(*branch[:, [PT, QT]].T))
    overload = (flow - RATING * branch[:, RATE_A]).max() / case["baseMVA"]
    return max(overload, np.fmax(vm - bus[:, VMAX], bus[:, VMIN] - vm).max() - WIDER)


def by_power_flows(name: str, ours: Result, actions: pd.DataFrame, buses: list[str]) -> float:
    """The largest excess after any outage that is called secure."""
    worst = -np.inf
    for step, row in ours.to_pandas().iterrows():
        intact, verdict = dispatched(name, row, buses), ours._table.verdicts.rows[step]
        for k in np.setdiff1d(
            range(len(intact["branch"])), [*verdict.unstudied, *verdict.insecure]
        ):
            case = {key: np.copy(part) if np.ndim(part) else part for key, part in intact.items()}
            case["branch"][k, BR_STATUS] = 0
            moves = actions[(actions.scenario == step + 1) & (actions.outage == f"branch_{k + 1}")]
            for element, change in zip(moves.element, moves.change_mw, strict=True):
                case["gen"][int(element.removeprefix("gen_")) - 1, PG] += change
            worst = max(worst, largest_excess(case))
    return worst


def compare(name: str, steps: int) -> None:
    solver, hours = Solver.exact(name, threads=1), 24 / steps
    scales = 0.85 + 0.15 * np.sin(2 * np.pi * np.arange(steps) / steps - np.pi / 2)
    table = {"load_scale": scales, "share": scales}
    buses = [solver.grid.names.buses[k] for k in (2, 7)]
    stores = {"bus": buses, "power_mw": 40, "energy_mwh": 400, "charge_efficiency": 0.9}
    day = {"horizon": steps, "step_hours": hours, "storage": stores, "ramp": 0.05}
    secure = {"secure": "branches", "emergency_rating": RATING, "emergency_voltage": WIDER}
    for corrective in (0.0, SHARE):
        with tempfile.TemporaryDirectory() as folder:
            listed = Path(folder, "actions.csv")
            ours = solver.solve(table, **day, **secure, corrective=corrective, actions=listed)
            actions = pd.read_csv(listed)
        print(
            f"{name}, {steps} steps, corrective {corrective}: {ours.counts}, {len(actions)} moves; "
            f"largest excess {by_power_flows(name, ours, actions, buses):.1e} p.u.",
            flush=True,
        )
        began = time.perf_counter()
        theirs = by_ipopt(ours, hours, day["ramp"], corrective, solver.solve(table, **day))
        seconds = time.perf_counter() - began
        print(
            f"  dearer by {ours.cost.sum() / theirs - 1:.5%} than Ipopt in {seconds:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    for each in sys.argv[1:] or ["pglib_opf_case24_ieee_rts:8", "pglib_opf_case73_ieee_rts:3"]:
        compare(each.split(":")[0], int(each.split(":")[1]))
