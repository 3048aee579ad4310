"""The page of `compare`, for a reader who has not seen the manual."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from opf_ray.common.arrays import Floats
from opf_ray.common.errors import some
from opf_ray.common.folder import Location
from opf_ray.pages.charts import PALETTE, Axis, figure, listed, plain_text
from opf_ray.pages.layout import SHOWN, Card, Figure, Page, Part, amount
from opf_ray.pages.timeline import time_columns
from opf_ray.tables.analytics.comparison import Comparison
from opf_ray.tables.elements import with_names

HEADINGS = {
    "total_cost": "Total cost",
    "cost": "Cost of generation",
    "start_cost": "Cost of starts and stops",
    "penalty": "Cost of lost load and broken limits",
    "shed_mwh": "Energy not served, MWh",
    "shed_hours": "Hours with load not served",
    "spilled_mwh": "Energy spilled, MWh",
    "curtailed_mwh": "Renewables curtailed, MWh",
    "losses_mwh": "Losses, MWh",
    "redispatch_mwh": "Redispatch, MWh",
    "co2_t": "CO2, t",
    "violated_hours": "Hours that break a limit or shed load",
    "insecure_hours": "Hours that an outage would break",
}
SAID = {
    "shed_mwh": "MWh {} load goes unserved",
    "curtailed_mwh": "MWh {} renewable energy is curtailed",
    "co2_t": "t {} CO2 is emitted",
    "violated_hours": "hours {} break a limit or shed load",
}
SAME = 1e-5  # of a total: the solver's accuracy
NOTHING = 5e-4  # it would be shown as 0
NEAR_LIMIT = 99.0  # percent
MOST_POINTS, MOST_LISTED = 400, 200


class ComparisonPage:
    def __init__(self, comparison: Comparison, titles: dict[str, str]) -> None:
        self._comparison, self._titles = comparison, titles
        self._base, *self._variants = self._names = comparison.names
        self._in_rows = comparison.in_rows()
        self._totals = {key: values.sum(1) for key, values in self._in_rows.items()}

    def findings(self) -> Iterator[str]:
        hours = amount(self._comparison.hours.sum())
        for k, name in enumerate(self._variants, 1):
            change, percent = self._change("total_cost", k)
            how = f"{amount(abs(change))} {_less_or_more(change)}{percent} than"
            said = [
                f"Over {hours} hours, {name} costs {how if change else 'the same as'} {self._base}."
            ]
            for key, words in SAID.items():
                if key in self._totals and (change := self._change(key, k)[0]):
                    said.append(f"{amount(abs(change))} {words.format(_less_or_more(change))}.")
            ours, theirs = self._comparison.is_solved[[k, 0]]
            if gained := int((ours & ~theirs).sum()):
                said.append(f"It can supply {_rows(gained)} that {self._base} cannot.")
            if lost := int((theirs & ~ours).sum()):
                said.append(f"It cannot supply {_rows(lost)} that {self._base} can.")
            yield " ".join(said)

    def _change(self, key: str, variant: int) -> tuple[float, str]:
        """And its share of the base, in brackets."""
        base = self._totals[key][0]
        change = self._totals[key][variant] - base
        if abs(change) <= max(SAME * abs(base), NOTHING):
            return 0.0, ""
        return change, f" ({abs(change / base):.2%})" if abs(base) > 1e-3 else ""

    def totals(self) -> list[list[str]]:
        table = [["", self._base]]
        for name in self._variants:
            table[0] += [name, "Difference"]
        shown = {key for key, totals in self._totals.items() if np.abs(totals).max() > NOTHING}
        if not shown & {"start_cost", "penalty"}:
            shown.discard("cost")  # it is the total
        for key in (key for key in HEADINGS if key in shown or key == "total_cost"):
            row = [HEADINGS[key], amount(self._totals[key][0])]
            for k in range(1, len(self._names)):
                change, percent = self._change(key, k)
                row += [amount(self._totals[key][k]), _signed(change) + percent]
            table.append(row)
        unsolved = (~self._comparison.is_solved).sum(1)
        if unsolved.any():
            table.append(["Scenarios that cannot be supplied", f"{unsolved[0]:,}"])
            for count in unsolved[1:]:
                table[-1] += [f"{count:,}", _signed(count - unsolved[0])]
        return table

    def notes(self) -> Iterator[str]:
        comparison = self._comparison
        count, left_out = len(comparison.rows), len(comparison.whole[0]) - len(comparison.rows)
        time = "their weights" if comparison.is_weighted else f"{comparison.step_hours:g} h each"
        yield f"The figures are over {_rows(count)}, at {time}. Money is in the grid's currency."
        if left_out:
            yield (
                f"Left out: {_rows(left_out)} that not every study can supply. What supplying "
                "them is worth is not in these figures; studies with --soft put a price on it."
            )
        if comparison.rows_under_outages:
            yield f"Left out: {_rows(comparison.rows_under_outages)} with an outage."
        if not comparison.matched_by:
            yield "The tables share no column such as a time, so their rows are paired in order."

    def write(self, location: Location) -> None:
        cards = []
        for k, name in enumerate(self._variants, 1):
            change, percent = self._change("total_cost", k)
            verb = "Saves" if change < 0 else "Costs" if change else "Costs the same"
            text = f"{verb} {amount(abs(change))}{' more' * bool(change > 0)}" if change else verb
            cards.append(Card(str(k), name, change, text, f"against {self._base}{percent}"))
        times, when = self._when()
        parts = [
            Part("Totals", list(self.notes()), table=self.totals(), shown=len(HEADINGS) + 1),
            *when,
            *self._where(),
        ]
        title = f"{some(self._variants)} against {self._base}"
        Page(title, list(self.findings()), [cards], [], parts, times).write(location)

    def _when(self) -> tuple[list[float | None], list[Part]]:
        comparison, costs = self._comparison, self._in_rows["total_cost"]
        if len(comparison.rows) < 2:
            return [], []
        columns = time_columns(comparison.outputs[0]) | {"row": comparison.numbers}
        axis = Axis.of(columns)
        savings, times = costs[0] - costs[1:], axis.values(columns)
        size = -(-len(times) // MOST_POINTS)
        if axis.is_date and size > 1:  # whole days, so that no bar has more peaks than another
            day = max(1, round(24 / comparison.step_hours))
            size = day * -(-size // day) if size * 4 > day else size
        firsts = np.arange(0, len(times), size)
        summed = np.add.reduceat(savings, firsts, 1)
        each = "scenario" if size == 1 else f"{size} scenarios"

        def chart(values: Floats, title: str) -> Figure:
            traces = [
                {"name": name, "y": listed(line), "mode": "lines"}
                for name, line in zip(self._variants, values, strict=True)
            ]
            layout = {"xaxis": {"type": "date" if axis.is_date else "linear"}, "showlegend": True}
            return figure(traces, axis.title, title, **layout) | {"timed": True}

        rows = np.argsort(-np.abs(savings).max(0), kind="stable")[:SHOWN]
        labels = axis.labels({name: values[rows] for name, values in columns.items()})
        table = [
            ["When", f"Cost in {self._base}", *(f"Saved by {name}" for name in self._variants)]
        ]
        for label, row in zip(labels, rows, strict=True):
            table.append([label, amount(costs[0, row]), *map(amount, savings[:, row])])
        reading = f"Above zero, a variant is cheaper than {self._base}."
        return listed(times[firsts], 15), [
            Part("How the saving adds up", [reading], [chart(summed.cumsum(1), "saved so far")]),
            Part("When it is made", figures=[chart(summed, f"saved in each {each}")]),
            Part("The scenarios that differ most", table=table),
        ]

    def _where(self) -> Iterator[Part]:
        comparison = self._comparison
        energy = _most_changed(comparison.generation(), 1e-3 * comparison.hours.sum())
        if len(energy):
            note = f"The change in each plant's output against {self._base}."
            yield Part(
                "Which plants run more, and which less", [note], [self._bars(energy[:SHOWN])]
            )
            yield Part("Output of those plants, MWh", table=self._table("Plant", energy))
        for title, kind, totals, least, extra in (
            (
                f"Hours at {NEAR_LIMIT:g}% of the rating or more",
                "Branch",
                comparison.hours_above(NEAR_LIMIT),
                0,
                "flows",
            ),
            ("Mean price of a MWh", "Bus", comparison.mean_prices(), 5e-3, "prices"),
        ):
            if totals.isna().all().any():
                yield Part(title, [f"To see this, solve every study with --extras {extra}."])
            elif len(changed := _most_changed(totals, least)):
                yield Part(title, ["Where it changes most."], table=self._table(kind, changed))
            else:
                yield Part(title, ["It is the same everywhere."])
        notes = [
            f"{name} {verb} {with_names(some(elements), self._titles if verb == 'lacks' else {})}."
            for k, name in enumerate(self._variants, 1)
            for verb, elements in (
                ("adds", comparison.only_in(k, 0)),
                ("lacks", comparison.only_in(0, k)),
            )
            if elements
        ]
        if notes:
            yield Part("Elements that not every study has", notes)

    def _table(self, kind: str, totals: pd.DataFrame) -> list[list[str]]:
        rows = (
            [with_names(str(name), self._titles), *(amount(value) or "absent" for value in values)]
            for name, values in totals[:MOST_LISTED].iterrows()
        )
        return [[kind, *self._names], *rows]

    def _bars(self, energy: pd.DataFrame) -> Figure:
        plants = [plain_text(with_names(name, self._titles)) for name in energy.index]
        traces = [
            {"name": name, "type": "bar", "orientation": "h", "y": plants}
            | {"x": listed((energy[k] - energy[0]).to_numpy())}
            for k, name in enumerate(self._variants, 1)
        ]
        height = 130 + len(plants) * (12 + 12 * min(len(traces), len(PALETTE)))
        layout = {"yaxis": {"autorange": "reversed"}, "hovermode": "y unified", "showlegend": True}
        return figure(traces, "MWh less or more", "", **layout, height=height)


def _most_changed(totals: pd.DataFrame, least: float) -> pd.DataFrame:
    filled = totals.fillna(0.0)
    change = filled.sub(filled[0], axis=0).abs().max(axis=1)
    return totals.loc[change[change > least].sort_values(ascending=False, kind="stable").index]


def _less_or_more(change: float) -> str:
    return "less" if change < 0 else "more"


def _signed(change: float) -> str:
    return f"{'+' * bool(change > 0)}{amount(change)}" if change else "none"


def _rows(count: int) -> str:
    return f"{count:,} scenario{'s' * (count != 1)}"
