"""The lines that `solve` prints at its end."""

from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING

from opf_ray.grid.relief import SoftPrices
from opf_ray.pages.layout import amount
from opf_ray.pages.tally import Tally
from opf_ray.pipeline.answers import STATUSES
from opf_ray.tables.analytics.totals import totals_by, unit_hours
from opf_ray.tables.writing.plants import CURTAILED_FOR_LOSSES

if TYPE_CHECKING:
    import pandas as pd

SHOWN, OUTAGES_SHOWN, MOST_GROUPS = 3, 12, 42


def summary(
    tally: Tally,
    seconds: float,
    hours: float,
    prices: SoftPrices,
    *,
    is_trained: bool,
    is_linked: bool,
    is_check: bool = False,
    by: str | None = None,
) -> str:
    """A row without a weight stands for so many `hours`."""
    groups = None if by is None else totals_by(by, tally.groups, hours)
    is_weighted, hours = bool(tally.totals.get("weighted_rows")), unit_hours(tally.totals, hours)
    each = "by weight_h" if is_weighted else f"{hours:g} h a row"
    counts, rows = tally.counts, tally.counts["rows"]
    shares = (f"{counts[s]:,} {s} ({counts[s] / rows:.1%})" for s in STATUSES if counts[s])
    lines = [f"{rows:,} row{'s' * (rows != 1)}: {', '.join(shares)}"]
    if rows == 1 and not (counts["unsolved"] or is_weighted):
        penalty = f", and a penalty of {tally.totals['penalty']:,.10g}" * bool(
            tally.totals["penalty"]
        )
        lines.append(f"cost {tally.totals['cost']:,.10g} an hour{penalty}")
    if (is_linked or is_weighted) and (time := tally.totals["summed_weight"] * hours):
        lines.append(
            f"total cost {tally.totals['cost'] * hours:,.10g} in {time:,.10g} hours ({each})"
        )
    if "starts" in tally.totals:
        starts, cost = tally.totals["starts"], tally.totals["start_cost"]
        lines.append(f"starts: {starts:,.10g}, which with the stops cost {cost:,.10g}")
        lines += tally.commitment_notes()
    if "co2_t" in tally.totals:
        lines.append(f"CO2: {tally.totals['co2_t'] * hours:,.7g} t")
    origins = (
        f"{counts['unaided']:,} by the network alone; {counts['repaired']:,} repaired; "
        f"{counts['outside']:,} outside the trained load range; "
    )
    if not is_check:
        lines.append(f"{origins * is_trained}{counts['to_ipopt']:,} went to Ipopt")
    if tally.reasons:
        lines.append(f"unsolved, by main reason: {_commonest(tally.reasons)}")
        if not is_check and None in (
            prices.shed_price,
            prices.overload_price,
            prices.voltage_price,
        ):
            lines.append(
                "--soft answers such rows too: load is shed and limits give way, at a price"
            )
    if is_check and tally.gave_way:
        lines.append(f"limits that most rows break: {_commonest(tally.gave_way)}")
    if prices:
        lines += _soft(tally, hours, prices, each)
    if tally.outages:
        lines += _outages(tally, hours, is_soft=bool(prices))
    if tally.is_curtailed_for_losses:
        lines.append(CURTAILED_FOR_LOSSES)
    if counts["screened"]:
        lines += _security(tally, is_check=is_check)
    if groups is not None:
        lines += _groups(groups)
    lines.append(
        f"{1e6 * tally.seconds / rows:,.1f} µs a row{', fallbacks included' * (not is_check)}; "
        f"{1e6 * seconds / rows:,.1f} µs with reading and writing"
    )
    return "\n".join(lines)


def _groups(groups: "pd.DataFrame") -> Iterator[str]:
    shown = groups.filter(["hours", "cost", "start_cost", "co2_t", "shed_mwh", "shed_hours"])
    if groups["unsolved"].any():
        shown = shown.assign(unsolved=groups["unsolved"])
    if len(shown) > MOST_GROUPS:
        yield f"totals of the {len(shown) - 2:,} values of {groups.index.name}:"
        shown = shown.iloc[-2:]
    yield from (shown.reset_index().to_string(index=False, float_format=amount).splitlines())


def _commonest(counts: Counter[str]) -> str:
    return "; ".join(f"{name} ({count:,})" for name, count in Counter(counts).most_common(SHOWN))


def _soft(tally: Tally, hours: float, prices: SoftPrices, each: str) -> Iterator[str]:
    named = (
        (prices.shed_price, "a MWh shed or spilled"),
        (prices.overload_price, "a MVA of overload"),
        (prices.voltage_price, "a p.u. of voltage"),
    )
    yield "prices: " + "; ".join(
        f"{price:,.10g} {what}" for price, what in named if price is not None
    )
    if prices.shed_price is not None:
        totals, intact = tally.totals, ", with the grid intact" * bool(tally.outages)
        yield (
            f"energy not served{intact}: {totals['shed_mw'] * hours:,.6g} MWh, in "
            f"{totals['shedding'] * hours:,.6g} of {totals['summed_weight'] * hours:,.10g} hours "
            f"({each}); {totals['spilled_mw'] * hours:,.6g} MWh spilled"
        )
    if tally.gave_way:
        yield f"limits that give way in most rows: {_commonest(tally.gave_way)}"


def _outages(tally: Tally, hours: float, *, is_soft: bool) -> Iterator[str]:
    if failing := tally.unsolvable_outages():
        worst = (f"{name} ({count:,} of {total:,})" for name, count, total in failing[:SHOWN])
        yield f"{len(failing):,} outages leave no solution, most often {', '.join(worst)}"
    if shedding := Counter(tally.shed_by_outage).most_common():
        worst = (f"{name} ({shed * hours:,.6g} MWh)" for name, shed in shedding[:SHOWN])
        yield f"{len(shedding):,} outages leave load unserved, most of all {', '.join(worst)}"
    if costly := tally.costly_outages():
        worst = (f"{name} ({mean:+,.2f})" for name, mean, _ in costly[:SHOWN])
        what = "cost most" + ", penalty included" * is_soft
        yield f"outages that {what}, an hour on average: {', '.join(worst)}"
    if not tally.counts["screened"]:
        yield (
            "each outage was redispatched freely, so this is no N-1 security check: --screen is one"
        )


def _security(tally: Tally, *, is_check: bool) -> Iterator[str]:
    rows, totals = tally.counts["screened"], tally.totals

    def listed(what: str, counts: Counter[str]) -> Iterator[str]:
        if counts:
            names = (
                name + f" ({count:,})" * (count < rows)
                for name, count in counts.most_common(OUTAGES_SHOWN)
            )
            more = f" and {len(counts) - OUTAGES_SHOWN:,} more" * (len(counts) > OUTAGES_SHOWN)
            yield f"{what} ({len(counts):,}): {', '.join(names)}{more}"

    yield f"secure: {totals['secure']:,.0f} of the {rows:,} rows that have a dispatch"
    if tally.counts["secured"]:
        plain, rows_summed = (
            totals["cost"] + totals["penalty"] - totals["security_cost"],
            totals["summed_weight"] or 1,
        )
        share = (
            f", {totals['security_cost'] / abs(plain):.2%} above the plain optimum" if plain else ""
        )
        yield f"cost of security: {totals['security_cost'] / rows_summed:,.2f} an hour{share}"
        yield from listed("outages that bind", tally.binding_outages)
        yield from listed("outages that no dispatch survives", tally.unsurvivable)
        yield from listed("outages given up, to survive the others", tally.in_conflict)
        yield from listed("outages given up, as the solver did not converge", tally.not_converged)
    else:
        yield from listed("insecure outages", tally.insecure)
        if not is_check and (moved := totals["redispatch_mw"] / rows) >= 0.01:
            yield f"the schedule was first redispatched, by {moved:,.2f} MW a row on average"
    yield from listed("outages left out, as they split the grid", tally.splitting)
    if tally.splitting:
        yield "--splitting studies those too"
    yield from listed("outages left out, as they are not modelled", tally.not_modelled)
    if losing := Counter(tally.lost_load).most_common():
        worst = ", ".join(f"{name} ({lost:,.6g} MW)" for name, lost in losing[:SHOWN])
        yield f"outages that cut off load ({len(losing):,}), most of all {worst}"
    if overruns := totals["reference_overruns"]:
        yield (
            f"in {overruns:,.0f} of the {rows:,} rows, the reference passes its own P or Q limits "
            "after an outage, which is not judged"
        )
