"""Weeks of RTS-GMLC, committed day by day with ramps and twelve hours of lookahead.

python benchmarks/commitment_weeks.py [FIRST_DAY:LAST_DAY ...]

Least times and ramps are judged from the output alone.
"""

import sys
import time
from pathlib import Path

import opf_ray

sys.path += [str(Path(__file__).parents[1] / folder) for folder in ("examples", "tests")]
import production_cost as rts
from test_commitment import assert_keeps_ramps, keeps_least_times

WEEKS = "07-05:07-18", "01-13:01-19", "04-06:04-12", "10-05:10-11"
RAMPS = rts.gen["Ramp Rate MW/Min"][rts.is_thermal] * 60


def commit(first: str, last: str) -> None:
    days = rts.year.loc[f"2020-{first}" : f"2020-{last}"]
    days = days.assign(**{f"gen_{k + 1}_ramp_mw_per_h": ramp for k, ramp in RAMPS.items()})
    solver, began = opf_ray.Solver.exact(rts.case, threads=1), time.process_time()
    result = solver.solve(days, commit=rts.units, horizon=24, lookahead=12, extras="prices")
    seconds, found = time.process_time() - began, result.to_pandas()
    for k, unit in rts.units.iterrows():
        assert keeps_least_times(found[f"gen_{k + 1}_in_service"], unit.min_up_h, unit.min_down_h)
        assert_keeps_ramps(found, f"gen_{k + 1}", rts.gen["PMin MW"][k], RAMPS[k])
    print(f"{first} to {last}: {seconds:.0f} s on a CPU; {result.summary()}", flush=True)


if __name__ == "__main__":
    for week in sys.argv[1:] or WEEKS:
        commit(*week.split(":"))
