"""Hours of lost load and energy not served in a year, by Monte Carlo, on PGLib's case24.

python examples/lost_load.py

The outage rates and the load's distribution are made up.
"""

import numpy as np
import pandas as pd

import opf_ray

GRID, GENERATORS, BRANCHES = "pglib_opf_case24_ieee_rts", 33, 38
GENERATOR_OUT, BRANCH_OUT = 0.06, 0.001  # shares of the time
HOURS = 8760


def sampled_years(years: int, samples: int) -> pd.DataFrame:
    """Each year is so many random hours, which stand for all of its hours."""
    random, count = np.random.default_rng(0), years * samples
    table = {"year": np.arange(years).repeat(samples), "weight_h": HOURS / samples}
    table["load_scale"] = 0.5 + 0.5 * random.beta(2, 2, count)
    for k in range(1, GENERATORS + 1):
        table[f"gen_{k}_in_service"] = random.random(count) > GENERATOR_OUT
    for k in range(1, BRANCHES + 1):
        table[f"branch_{k}_in_service"] = random.random(count) > BRANCH_OUT
    return pd.DataFrame(table)


def yearly_figures(years: int = 30, samples: int = 1000) -> pd.DataFrame:
    """Ratings and voltage bands stay firm, so whatever the grid cannot carry is shed."""
    result = opf_ray.Solver.exact(GRID).solve(sampled_years(years, samples), shed_price=10_000)
    return result.summary(by="year").loc[["mean", "standard error"]]


if __name__ == "__main__":
    print(yearly_figures()[["shed_hours", "shed_mwh", "unsolved"]].round(1))
