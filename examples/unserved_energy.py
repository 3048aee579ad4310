"""A year of a rural feeder in quarter hours, intact and under outages: how much energy is lost?

python examples/unserved_energy.py      # needs the package simbench

The net and its profiles are SimBench's (Meinecke et al., ODbL).
"""

from typing import Any

import pandas as pd
import simbench

import opf_ray

NET = "1-MV-rural--2-sw"
COLUMNS = ["outage", "status", "shed_mw", "spilled_mw", "penalty"]
ROWS_AT_ONCE = 2000


def simbench_year(code: str = NET) -> tuple[Any, pd.DataFrame]:
    net = simbench.get_simbench_net(code)
    profiles = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    parts = (
        table.add_prefix(f"{element}_").add_suffix(f"_{quantity}")
        for (element, quantity), table in profiles.items()
    )
    year = pd.concat(parts, axis=1)
    return net, year.set_axis(pd.date_range("2016-01-01", periods=len(year), freq="15min"))


def outages_of(net: Any) -> list[str]:
    """Each transformer, and the first line of each feeder."""
    busbars = set(net.trafo.lv_bus)
    heads = net.line.index[net.line.from_bus.isin(busbars) | net.line.to_bus.isin(busbars)]
    return [*(f"trafo_{k}" for k in net.trafo.index), *(f"line_{k}" for k in heads)]


def study(net: Any, year: pd.DataFrame) -> pd.DataFrame:
    solver, outages = opf_ray.Solver.exact(net), outages_of(net)
    parts = (year[first : first + ROWS_AT_ONCE] for first in range(0, len(year), ROWS_AT_ONCE))
    return pd.concat(
        solver.solve(part, soft=True, outages=outages).to_pandas()[COLUMNS] for part in parts
    )


def energy_not_served(answers: pd.DataFrame, hours: float) -> pd.Series:
    """In MWh, if the outage lasted all the time."""
    return answers.groupby("outage").shed_mw.sum() * hours


if __name__ == "__main__":
    found = study(*simbench_year())
    print(found.status.value_counts().to_string())
    print("\nEnergy not served, in MWh, if an outage lasted all year:")
    print(energy_not_served(found, 0.25).rename({"": "intact"}).round(1).to_string())
