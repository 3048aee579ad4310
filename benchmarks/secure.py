"""`--secure branches` on one core, with ratings times 1.5 and bands 0.04 p.u. wider.

python benchmarks/secure.py ipopt [GRID ...]    against the same rounds with Ipopt
python benchmarks/secure.py large [GRID ...]    against a plain row, with the memory

Ipopt gets each round that ends in an optimum, from the same start and with only the ratings that
come near. Its builds, the screens, and the rounds and trials that set an outage aside are left out
of its time, and are all in ours.
"""

import resource
import sys
import time
from collections import Counter
from typing import Any

import numpy as np

from opf_ray import Solver
from opf_ray.exact.control import OPTIMAL
from opf_ray.security.program import SecureProgram
from opf_ray.security.watchlist import UNSURVIVABLE

from secure_rival import OneProgram
from timing import seconds, use_one_core

SECURE = {"secure": "branches", "emergency_rating": 1.5, "emergency_voltage": 0.04}
GRIDS = {
    "ipopt": ("118_ieee", "500_goc"),
    "large": ("118_ieee", "300_ieee", "500_goc", "1354_pegase", "2869_pegase"),
}
NOMINAL = {"load_scale": 1.0}


def afresh(solver: Solver) -> Any:
    """Without what an earlier call has found at nominal load."""
    if kept := solver._pipeline.answerer(solver.grid)._secure:
        vars(kept[1]).pop("reference", None)
    return solver.solve(NOMINAL, **SECURE)


def rounds_of(solver: Solver) -> list[tuple]:
    rounds, solve = [], SecureProgram.solve

    def noted(program: SecureProgram, *arguments: Any) -> Any:
        outcome = solve(program, *arguments)
        posed, start, (watched,), strategy, _ = arguments
        if outcome.verdict == OPTIMAL and not strategy.is_trial:
            rounds.append((posed.controls[0], posed.loads, start, watched, outcome))
        return outcome

    SecureProgram.solve = noted
    afresh(solver)
    SecureProgram.solve = solve
    return rounds


def against_ipopt(name: str) -> None:
    solver, theirs = Solver.exact(name, threads=1), 0.0
    for row, loads, start, watched, outcome in rounds_of(solver):
        reference = int(row.model.references(row.model.no_loss).argmax())
        rival = OneProgram(solver.grid, 1.5, 0.04, reference)
        outage, branch = row.model.opened
        near = [
            np.union1d(rival.near_limits(a.state), rival.near_limits(b.state))
            for a, b in zip(watched, outcome.watched[0], strict=True)
        ]
        built = rival.build([branch[outage == own.outage] for own in watched], near)
        began = time.perf_counter()
        cost = rival.cost(built, loads[0], start.state[0], [own.state for own in watched])
        theirs += (own := time.perf_counter() - began) if np.isfinite(cost) else (own := 0.0)
        print(
            f"  {len(watched)} outages: Ipopt {cost:,.1f} in "
            f"{built.stats()['iter_count']} steps, {own:.2f} s; "
            f"ours {outcome.solutions.summary[0, 0]:,.1f} in {outcome.solutions.found.steps[0]}"
        )
    ours = seconds(lambda: afresh(solver), 3)
    print(f"{name}: {ours:.3f} s, Ipopt {theirs:.1f} s: {theirs / ours:.0f} times", flush=True)


def against_a_plain_row(name: str) -> None:
    solver = Solver.exact(name, threads=1)
    plain = seconds(lambda: solver.solve({"load_scale": np.linspace(0.95, 1.0, 32)}), 3) / 32
    began = time.perf_counter()
    result = solver.solve(NOMINAL, **SECURE)
    ours, verdict = time.perf_counter() - began, result._table.verdicts.rows[0]
    left = Counter(verdict.aside[outage] == UNSURVIVABLE for outage in verdict.insecure)
    print(
        f"{name}: {result.cost[0]:,.0f} against {verdict.plain_cost:,.0f} in {ours:.1f} s, "
        f"{ours / plain:,.0f} plain rows; {left[True]} outages cannot be survived, {left[False]} "
        f"given up; {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB",
        flush=True,
    )


if __name__ == "__main__":
    use_one_core()
    Solver.exact("case30").solve(NOMINAL, secure="branches")  # loads the kernels
    for each in sys.argv[2:] or [f"pglib_opf_case{case}" for case in GRIDS[sys.argv[1]]]:
        (against_ipopt if sys.argv[1] == "ipopt" else against_a_plain_row)(each)
