"""The totals of a study, from sums that can be added up part by part."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from opf_ray.pipeline.answers import STATUSES

if TYPE_CHECKING:
    import pandas as pd

# Each is summed over the rows as it is for an hour, and so named by its unit for an hour.
OVER_TIME = (
    *("cost", "penalty", "security_cost", "generation_mw", "load_mw", "losses_mw"),
    *("renewable_mw", "curtailed_mw", "shed_mw", "spilled_mw", "redispatch_mw", "co2_t"),
)
OF_SECURITY = ("secure", "unstudied_outages", "reference_overruns")
OF_COMMITMENT = ("starts", "start_cost", "integer_gap", "rows_at_time_limit")
MEAN, ERROR = "mean", "standard error"
Sums = Mapping[str, float]


def add_sums(total: dict[str, float], part: Sums) -> None:
    """Of the integer gaps, the largest counts."""
    for name, value in part.items():
        known = total.get(name, 0.0)
        total[name] = max(known, value) if name == "integer_gap" else known + value


def unit_hours(sums: Sums, hours_per_row: float) -> float:
    """What 1 of a sum's weight stands for."""
    return 1.0 if sums.get("weighted_rows") else hours_per_row


def totals_of(sums: Sums, hours_per_row: float) -> dict[str, float]:
    """What a study lacks is left out. With weights, `hours_per_row` is their mean."""
    hours, weight = unit_hours(sums, hours_per_row), sums.get("summed_weight", sums["summed_rows"])
    found: dict[str, float] = {name: int(sums.get(name, 0)) for name in ("rows", *STATUSES)}
    found |= {name: int(sums[name]) for name in OF_SECURITY if name in sums}
    if sums.get("weighted_rows"):
        hours_per_row = weight / max(sums["summed_rows"], 1)
    found |= {"hours_per_row": hours_per_row, "hours": weight * hours}
    found |= {name.replace("_mw", "_mwh"): sums[name] * hours for name in OVER_TIME if name in sums}
    if "shed_mw" in sums:
        found["shed_hours"] = sums["shedding"] * hours
    return found | {name: sums[name] for name in OF_COMMITMENT if name in sums}


def totals_by(column: str, groups: Mapping[str, Sums], hours_per_row: float) -> "pd.DataFrame":
    """A row for each group; then their mean, and its standard error."""
    import pandas as pd

    rows = pd.DataFrame([totals_of(sums, hours_per_row) for sums in groups.values()], list(groups))
    over_all = pd.DataFrame([rows.mean(), rows.std() / np.sqrt(len(rows))], [MEAN, ERROR])
    return pd.concat([rows, over_all]).rename_axis(column)


def totals_by_area(areas: Mapping[str, Sums], hours: float) -> "pd.DataFrame":
    """The mean price is weighted by the load."""
    import pandas as pd

    sums = pd.DataFrame(list(areas.values()), list(areas))
    totals = sums.reindex(columns=["load_mw", "generation_mw", "export_mw"]).add_suffix("h") * hours
    if "payment" in sums:
        totals["mean_price"] = sums.payment / sums.priced_mw
    return totals.rename_axis("area")
