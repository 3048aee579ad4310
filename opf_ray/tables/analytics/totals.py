"""The totals of a study, from sums that can be added up part by part."""

from collections.abc import Mapping

from opf_ray.pipeline.answers import STATUSES

# Each is summed over the rows as it is for an hour, and so named by its unit for an hour.
OVER_TIME = (
    *("cost", "penalty", "security_cost", "generation_mw", "load_mw", "losses_mw"),
    *("renewable_mw", "curtailed_mw", "shed_mw", "spilled_mw", "redispatch_mw"),
)
OF_SECURITY = ("secure", "unstudied_outages", "reference_overruns")


def totals_of(sums: Mapping[str, float], hours: float) -> dict[str, float]:
    """What a study lacks is left out."""
    found: dict[str, float] = {name: int(sums.get(name, 0)) for name in ("rows", *STATUSES)}
    found |= {name: int(sums[name]) for name in OF_SECURITY if name in sums}
    found |= {"hours_per_row": hours, "hours": sums["summed_rows"] * hours}
    return found | {
        name.replace("_mw", "_mwh"): sums[name] * hours for name in OVER_TIME if name in sums
    }
