"""The page of `solve --report`: one file, which needs no network."""

import base64
import hashlib
import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from importlib import resources
from typing import NamedTuple

import jinja2
import numpy as np
from plotly.offline import get_plotlyjs

from opf_ray.grid import Grid
from opf_ray.pages.charts import Charts, Figure, at_limit
from opf_ray.pages.grid_map import grid_map
from opf_ray.pages.tally import Tally
from opf_ray.pipeline.answers import STATUSES
from opf_ray.tables.analytics.totals import totals_of
from opf_ray.tables.elements import titles_of
from opf_ray.tables.writing.plants import CURTAILED_FOR_LOSSES
from opf_ray.tables.writing.reasons import branch_labels

SHOWN = 12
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
}


class Card(NamedTuple):
    key: str
    label: str
    value: float
    text: str
    base: str


@dataclass
class Part:
    title: str
    notes: list[str] = field(default_factory=list)
    figures: list[Figure] = field(default_factory=list)
    table: list[list[str]] = field(default_factory=list)  # the first row is the header
    has_map: bool = False


def amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{round(value, 3) + 0:.4g}"


def share(count: float, base: float) -> str:
    return f"{count:,.0f} of {base:,.0f} ({count / base:.1%})"


def study_page(grid: Grid, tally: Tally, hours: float) -> str:
    titles, timeline, totals = titles_of(grid), tally.timeline, totals_of(tally.totals, hours)
    charts = Charts(timeline, hours, titles)
    parts = [
        *_charts(charts, tally),
        _branches(grid, tally, titles),
        *_outages(tally, titles),
        *_reasons(tally),
    ]
    drawn = grid_map(grid, timeline, charts.axis, titles) if len(timeline.maps["number"]) else None
    if drawn:
        notes = ["The file gives no coordinates, so the layout is computed."] * (
            not drawn["isGiven"]
        )
        if timeline.map_stride > 1:
            notes.append(f"It holds one row in {timeline.map_stride:,}, and the extreme ones.")
        notes += ["A click on a chart above picks its row."] * (len(drawn["labels"]) > 1)
        parts.insert(
            sum(bool(part.figures) for part in parts), Part("Map", [" ".join(notes)], has_map=True)
        )
    data = {
        "figures": [own for part in parts for own in part.figures],
        "times": charts.times,
        "map": drawn,
    }
    files = resources.files(__package__)
    scripts = [get_plotlyjs(), files.joinpath("study.js").read_text("utf-8")]
    digests = (base64.b64encode(hashlib.sha256(own.encode()).digest()).decode() for own in scripts)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    return environment.from_string(files.joinpath("study.html").read_text("utf-8")).render(
        title=f"Study of {grid.names.grid}",
        notes=list(_notes(tally, totals)),
        statuses=list(_statuses(totals)),
        cards=list(_cards(totals)),
        parts=parts,
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        scripts=scripts,
        allowed=" ".join(f"'sha256-{own}'" for own in digests),
    )


def _notes(tally: Tally, totals: dict[str, float]) -> Iterator[str]:
    rows, intact = int(tally.totals["summed_rows"]), " with the grid intact" * bool(tally.outages)
    which = (
        f"the {rows:,} rows{intact} that have a dispatch"
        if rows != 1
        else f"the one row{intact} that has a dispatch"
    )
    yield (
        f"Totals are over {which}, at {totals['hours_per_row']:g} h a "
        f"row. Money is in the grid's currency."
    )
    if tally.is_curtailed_for_losses:
        yield f"Note: {CURTAILED_FOR_LOSSES}."


def _statuses(totals: dict[str, float]) -> Iterator[Card]:
    for name in (*filter(totals.get, STATUSES), *{"secure"} & totals.keys()):
        count, rows = totals[name], totals["rows"]
        yield Card(
            name,
            f"{name.capitalize()} rows",
            count,
            f"{count:,}",
            f"{count / rows:.1%} of {rows:,}",
        )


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


def _charts(charts: Charts, tally: Tally) -> Iterator[Part]:
    stride, merged = tally.timeline.row_stride, charts.merged
    notes = [f"One row in {stride:,} is drawn."] * (stride > 1) + [
        f"Each point stands for {merged} rows."
    ] * (merged > 1)
    for title, figure in (
        ("Dispatch", charts.dispatch()),
        ("Prices", charts.prices()),
        ("Reserve prices", charts.reserve_prices()),
        ("Stored energy", charts.stored()),
        ("Insecure outages", charts.insecure()),
    ):
        if figure is not None:
            yield Part(title, notes, [figure])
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


def _outages(tally: Tally, titles: dict[str, str]) -> Iterator[Part]:
    def part(title: str, header: list[str], rows: list[list[str]], *notes: str) -> Iterator[Part]:
        named = [
            [name, " + ".join(filter(None, map(titles.get, name.split("+")))), *rest]
            for name, *rest in rows[:SHOWN]
        ]
        more = [f"The first {SHOWN} of {len(rows):,}."] * (len(rows) > SHOWN)
        if rows:
            yield Part(
                title, [" ".join([*notes, *more])], table=[["Outage", "Name", *header], *named]
            )

    def counted(counts: Counter[str]) -> list[list[str]]:
        return [
            [name, share(count, tally.counts["screened"])] for name, count in counts.most_common()
        ]

    if tally.counts["secured"]:
        yield from part(
            "Outages that bind",
            ["Rows"],
            counted(tally.binding_outages),
            "Security costs what it does because of these.",
        )
        yield from part("Outages that no dispatch survives", ["Rows"], counted(tally.unsurvivable))
        yield from part(
            "Outages given up",
            ["Rows"],
            counted(tally.in_conflict),
            "They were not survived together with the others.",
        )
        yield from part(
            "Outages without a verdict",
            ["Rows"],
            counted(tally.not_converged),
            "The solver did not converge, so they may be survivable.",
        )
    else:
        yield from part(
            "Outages that break a limit",
            ["Rows"],
            counted(tally.insecure),
            "With the dispatch held.",
        )
    yield from part("Outages left out", ["Rows"], counted(tally.splitting), "They split the grid.")
    yield from part("Outages not modelled", ["Rows"], counted(tally.not_modelled))
    losing = [[name, f"{lost:,.6g}"] for name, lost in Counter(tally.lost_load).most_common()]
    yield from part("Outages that cut off load", ["Most MW lost"], losing)
    failing = [
        [name, share(count, total), tally.outage_reasons[name]]
        for name, count, total in tally.unsolvable_outages()
    ]
    yield from part(
        "Outages without a solution",
        ["Scenarios", "Main reason, in the first"],
        failing,
        "With free redispatch, where the intact grid has a solution.",
    )
    costly = [[name, amount(mean), amount(most)] for name, mean, most in tally.costly_outages()]
    yield from part(
        "Outages that cost most",
        ["Mean rise in cost an hour", "Largest"],
        costly,
        "With free redispatch.",
    )


def _reasons(tally: Tally) -> Iterator[Part]:
    for title, header, counts in (
        ("Limits that give way", "Limit", tally.gave_way),
        ("Why rows have no solution", "Main reason", tally.reasons),
    ):
        if counts:
            rows = [
                [name, share(count, tally.counts["rows"])]
                for name, count in counts.most_common(SHOWN)
            ]
            yield Part(
                title,
                ["--extras limits gives the amounts, row by row."],
                table=[[header, "Rows"], *rows],
            )
