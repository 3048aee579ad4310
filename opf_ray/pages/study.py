"""The page of `solve --report`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from opf_ray.common.folder import Location
from opf_ray.grid import Grid
from opf_ray.grid.checks import bus_names
from opf_ray.pages.charts import Charts, at_limit
from opf_ray.pages.grid_map import grid_map
from opf_ray.pages.layout import SHOWN, Card, Page, Part, amount, share, stem_of
from opf_ray.pages.outage_parts import outage_parts
from opf_ray.pages.tally import Tally
from opf_ray.pipeline.answers import STATUSES
from opf_ray.tables.analytics.totals import totals_by, totals_by_area, totals_of, unit_hours
from opf_ray.tables.elements import names_for_people, with_names
from opf_ray.tables.writing.plants import CURTAILED_FOR_LOSSES
from opf_ray.tables.writing.reasons import branch_labels

if TYPE_CHECKING:
    import pandas as pd

MOST_LISTED = 500
# Each total's label and unit, the total that its share is of, and what that is called.
TOTALS = {
    "cost": ("Cost of generation", "", "", ""),
    "generation_mwh": ("Energy generated", "MWh", "", ""),
    "load_mwh": ("Load", "MWh", "", ""),
    "losses_mwh": ("Losses", "MWh", "generation_mwh", "generated"),
    "curtailed_mwh": ("Renewables curtailed", "MWh", "renewable_mwh", "available"),
    "shed_mwh": ("Energy not served", "MWh", "load_mwh", "of load"),
    "spilled_mwh": ("Energy spilled", "MWh", "", ""),
    "penalty": ("Penalty for soft limits", "", "", ""),
    "redispatch_mwh": ("Redispatch", "MWh", "generation_mwh", "generated"),
    "security_cost": ("Cost of security", "", "plain_cost", "without it"),
    "start_cost": ("Cost of starts and stops", "", "", ""),
    "starts": ("Starts", "", "", ""),
    "co2_t": ("CO2", "t", "", ""),
}
HEADINGS = {key: f"{label}, {unit}" if unit else label for key, (label, unit, *_) in TOTALS.items()}
HEADINGS |= {"hours": "Hours", "shed_hours": "Hours with load shed", "unsolved": "Unsolved rows"}
HEADINGS |= {"export_mwh": "Net export, MWh", "mean_price": "Mean price of a MWh"}


class About(NamedTuple):
    hours: float  # of a row
    table: str  # its file's name
    options: tuple[str, ...]
    by: str | None = None


def write_study(location: Location, grid: Grid, tally: Tally, about: About) -> None:
    titles, timeline = names_for_people(grid), tally.timeline
    totals, charts = totals_of(tally.totals, about.hours), Charts(timeline, about.hours, titles)
    parts = list(_charts(charts, tally, grid, titles))
    drawn = grid_map(grid, timeline, charts.axis, titles) if len(timeline.maps["number"]) else None
    if drawn:
        notes = (
            []
            if drawn["isGiven"]
            else ["The file gives no coordinates, so the layout is computed."]
        )
        if timeline.map_stride > 1:
            period = "day" if timeline.peak_days == 1 else f"{timeline.peak_days} days"
            notes.append(
                f"It holds one row in {timeline.map_stride:,}, the extreme ones, and the highest "
                f"load and the most shedding of each {period}."
            )
        notes += ["A click on a chart above picks its row."] * (len(drawn["labels"]) > 1)
        parts.append(Part("Map", [" ".join(notes)], has_map=True))
    if about.by is not None:
        groups = totals_by(about.by, tally.groups, about.hours)
        parts.append(Part(f"Totals by {about.by}", table=_table_of(groups, last_first=2)))
    if len(tally.areas) > 1:
        areas = totals_by_area(tally.areas, unit_hours(tally.totals, about.hours))
        parts.append(Part("Areas", table=_table_of(areas)))
    parts += [
        _branches(grid, tally, titles),
        *outage_parts(tally, titles),
        *_reasons(tally, titles),
    ]
    cards = list(_cards(totals)), list(_statuses(totals, tally))
    title = f"Study of {grid.names.grid}: {stem_of(location)}"
    lead, notes = list(_lead(tally, about)), list(_notes(tally, totals))
    Page(title, lead, cards, notes, parts, charts.times, drawn).write(location)


def _table_of(totals: "pd.DataFrame", last_first: int = 0) -> list[list[str]]:
    keys = [key for key in totals if key in HEADINGS and (key != "unsolved" or totals[key].any())]
    rows = [[str(name), *map(amount, values)] for name, values in totals[keys].iterrows()]
    header = [str(totals.index.name).capitalize(), *(HEADINGS[key] for key in keys)]
    split = len(rows) - last_first
    return [header, *rows[split:], *rows[:split][:MOST_LISTED]]


def _lead(tally: Tally, about: About) -> Iterator[str]:
    said = [f"Table: {about.table}."] * bool(about.table)
    yield " ".join([*said, f"Options: {'; '.join(about.options) or 'none'}."])
    if tally.counts["screened"]:
        given = " ".join(about.options)
        usual = ["ratings"] * ("--emergency-rating" not in given)
        usual += ["voltage bands"] * ("--emergency-voltage" not in given)
        if usual:
            yield (
                f"After an outage, the file's emergency {' and '.join(usual)} hold; "
                "where it gives none, the normal ones."
            )


def _notes(tally: Tally, totals: dict[str, float]) -> Iterator[str]:
    rows, intact = int(tally.totals["summed_rows"]), " with the grid intact" * bool(tally.outages)
    which = (
        f"the {rows:,} rows{intact} that have a dispatch"
        if rows != 1
        else f"the one row{intact} that has a dispatch"
    )
    time = f"at {totals['hours_per_row']:g} h a row"
    if tally.totals.get("weighted_rows"):
        time = f"whose weights add up to {amount(totals['hours'])} h; the charts show no weights"
    yield f"Totals are over {which}, {time}. Money is in the grid's currency."
    if tally.is_curtailed_for_losses:
        yield f"Note: {CURTAILED_FOR_LOSSES}."
    yield from (f"{line[0].upper()}{line[1:]}." for line in tally.commitment_notes())


def _statuses(totals: dict[str, float], tally: Tally) -> Iterator[Card]:
    for name in (*filter(totals.get, STATUSES), *{"secure"} & totals.keys()):
        count, rows = totals[name], totals["rows"]
        base = f"{count / rows:.1%} of {rows:,}"
        if name == "secure" and (left_out := len(tally.splitting | tally.not_modelled)):
            base += f"; {left_out:,} of {tally.listed_outages:,} outages were not studied"
        yield Card(name, f"{name.capitalize()} rows", count, f"{count:,}", base)


def _cards(totals: dict[str, float]) -> Iterator[Card]:
    bases = totals | {
        "plain_cost": totals["cost"] + totals.get("penalty", 0) - totals.get("security_cost", 0)
    }
    for key, (label, unit, base, called) in TOTALS.items():
        if key in totals and totals["hours"]:
            value, whole = totals[key], bases.get(base, 0)
            text = (
                f"{round(value / whole, 4) + 0:.2%} of {amount(whole)} {unit} {called}"
                if whole > 0
                else ""
            )
            yield Card(key, label, value, f"{amount(value)} {unit}", text)


def _charts(charts: Charts, tally: Tally, grid: Grid, titles: dict[str, str]) -> Iterator[Part]:
    stride, merged = tally.timeline.row_stride, charts.merged
    notes = [f"One row in {stride:,} is drawn."] * (stride > 1) + [
        f"Each point stands for {merged} rows."
    ] * (merged > 1)
    for title, figure in (
        ("Dispatch", charts.dispatch()),
        ("Units that run", charts.running()),
        ("Prices", charts.prices()),
        ("Reserve prices", charts.reserve_prices()),
        ("Stored energy", charts.stored()),
        ("Insecure outages", charts.insecure()),
    ):
        if figure is not None:
            stores = _stores(grid, titles) if title == "Stored energy" else []
            yield Part(title, notes, [figure], stores)
    if constraints := charts.constraint_limits():
        table = [["Constraint", "Rows at or beyond a limit", "Lowest", "Highest", "Min", "Max"]]
        for name, (values, least, most) in list(constraints.items())[:SHOWN]:
            ends = np.fmin.reduce(values), np.fmax.reduce(values), least.min(), most.max()
            figures = (amount(value) if np.isfinite(value) else "" for value in ends)
            table.append([name, share(at_limit(values, least, most).sum(), len(values)), *figures])
        note = "The dashed lines are each one's limits."
        yield Part("Constraints", [note] * (len(values) > 1), list(charts.constraints()), table)
    if durations := list(charts.durations()):
        yield Part("Duration curves", figures=durations)


def _stores(grid: Grid, titles: dict[str, str]) -> list[list[str]]:
    buses, table = bus_names(grid), [["Store", "Bus", "Power, MW", "Energy, MWh"]]
    for store in grid.stores[:MOST_LISTED].tolist():
        names = grid.names.generators[store], buses[grid.generators.bus[store]]
        power = max(grid.generators.upper[store], -grid.generators.lower[store])
        sizes = (amount(size * grid.base_mva) for size in (power, grid.controls.most_energy[store]))
        table.append([*(with_names(name, titles) for name in names), *sizes])
    return table


def _branches(grid: Grid, tally: Tally, titles: dict[str, str]) -> Part:
    title, timeline, rows = "Branches that matter most", tally.timeline, tally.totals["summed_rows"]
    labels, loading = branch_labels(grid), timeline.most_loading
    table = {"": ["Branch", "Name", "Rows at or above its limit", "Highest loading"]}
    for k in np.lexsort((-loading, -timeline.at_limit)).tolist():
        if np.isfinite(loading[k]) and len(table) <= SHOWN:
            table.setdefault(
                labels[k],
                [
                    labels[k],
                    titles.get(labels[k], ""),
                    share(timeline.at_limit[k], rows),
                    f"{loading[k]:,.1f}%",
                ],
            )
    return (
        Part(title, table=list(table.values()))
        if len(table) > 1
        else Part(title, ["No rated branch carries a flow."])
    )


def _reasons(tally: Tally, titles: dict[str, str]) -> Iterator[Part]:
    for title, header, counts in (
        ("Why load is shed", "Dearest limit", tally.forcing),
        ("Limits that give way", "Limit", tally.gave_way),
        ("Why rows have no solution", "Main reason", tally.reasons),
    ):
        if counts:
            rows = [
                [with_names(name, titles), share(count, tally.counts["rows"])]
                for name, count in counts.most_common(MOST_LISTED)
            ]
            yield Part(
                title,
                ["--extras limits gives the amounts, row by row."],
                table=[[header, "Rows"], *rows],
            )
