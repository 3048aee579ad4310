"""The charts of a study, as Plotly's figures."""

import html
import itertools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from opf_ray.pages.layout import Figure
from opf_ray.pages.timeline import (
    LEAST,
    MOST,
    PLANT,
    RESERVE,
    RUNNING,
    STORE,
    VALUE,
    Columns,
    Timeline,
)

PALETTE = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#cc79a7",
    "#56b4e9",
    "#d55e00",
    "#7a6f9b",
    "#b5a642",
    "#999999",
)
MOST_POINTS, DURATION_POINTS, FEW = 9000, 500, 48
MOST_CONSTRAINTS_DRAWN, MOST_UNITS_DRAWN = 6, 150
FUEL_COLOURS = {
    "nuclear|uran": "#8e5ea2",
    "lignite|brown": "#8b5a2b",
    "coal": "#4d4d4d",
    "bio|wood|waste": "#5a9e3a",
    r"gas|\bng\b|ccgt|ocgt": "#e8823a",
    "oil|diesel": "#a8452f",
    "storage|batter|pump": "#00a58a",
    r"hydro(?!gen)|water|river": "#1f5fa8",
    "wind": "#7cc4ec",
    r"solar|\b(rt)?pv\b|photovolt": "#f5cf3d",
    "geotherm": "#c2577f",
    "^others$": "#b8bec7",
}
CLOCK_CHANGE = 1.01  # hours


class Axis(NamedTuple):
    """Of the rows: their time, or else their number."""

    title: str
    column: str = "row"
    reading: int = 0
    is_date: bool = False

    @classmethod
    def of(cls, rows: Columns) -> "Axis":
        for name in (name for name in rows if name.startswith("time:")):
            _, kind, title = name.split(":", 2)
            steps = np.diff(rows[name], axis=0)
            rises = (
                np.isfinite(rows[name]).all(0)
                & (steps > -CLOCK_CHANGE * (kind != "counted")).all(0)
                & ((steps <= 0).sum(0) <= 0.05 * len(steps))
            )
            if rises.any():
                spread = np.where(rises, np.ptp(rows[name], axis=0), np.inf)
                title = "time" if title.startswith(("__index", "Unnamed")) or not title else title
                return cls(
                    title + " (UTC)" * (kind == "zoned"),
                    name,
                    int(spread.argmin()),
                    kind != "counted",
                )
        return cls("row")

    def values(self, columns: Columns) -> np.ndarray:
        """A date is in milliseconds since 1970."""
        own = columns[self.column]
        return (
            own
            if own.ndim == 1
            else np.round(own[:, self.reading] * 3600) * 1e3
            if self.is_date
            else own[:, self.reading]
        )

    def labels(self, columns: Columns) -> list[str]:
        rows, values = columns["row"].tolist(), self.values(columns)
        if self.column == "row":
            return [f"row {row:,}" for row in rows]
        texts = (
            np.char.replace(np.datetime_as_string(values.astype("datetime64[ms]"), "m"), "T", " ")
            if self.is_date
            else [f"{self.title} {own:g}" for own in values]
        )
        return [f"{text} (row {row:,})" for text, row in zip(texts, rows, strict=True)]


def plain_text(text: str) -> str:
    """Plotly reads tags, and templates in its hover labels."""
    return html.escape(text, quote=False).replace("%{", "%&#123;").replace("$", "&#36;")


def listed(values: np.ndarray, digits: int = 6) -> list[float | None]:
    return [float(f"{own:.{digits}g}") if np.isfinite(own) else None for own in values.tolist()]


def at_limit(values: np.ndarray, least: np.ndarray, most: np.ndarray) -> np.ndarray:
    """Or beyond it."""
    return np.minimum(most - values, values - least) < 1e-3 + 1e-4 * np.abs(values)


def colours_of(kinds: list[str]) -> list[str]:
    """A fuel has its customary colour, unless another kind has taken it."""
    customary: dict[str, str] = {}
    for pattern, colour in FUEL_COLOURS.items():
        matching = (kind for kind in kinds if re.search(pattern, kind.lower()))
        if kind := next((kind for kind in matching if kind not in customary), None):
            customary[kind] = colour
    others = itertools.cycle(
        PALETTE[::-1][1:] if customary.keys() - {"others", "storage"} else PALETTE
    )
    return [customary.get(kind) or next(others) for kind in kinds]


def figure(traces: list[Figure], x: str, y: str, **layout: Any) -> Figure:
    for trace in traces:
        trace["name"] = plain_text(trace["name"])
    axes: Figure = {"xaxis": {"title": {"text": plain_text(x)}}}
    axes["yaxis"] = {"title": {"text": y, "standoff": 12}, "ticklabelstandoff": 4}
    for name, own in axes.items():
        own |= {
            "automargin": True,
            "gridcolor": "#e8ecf1",
            "zerolinecolor": "#c5ccd6",
            "exponentformat": "none",
            "separatethousands": True,
        } | layout.pop(name, {})
    usual = {"colorway": PALETTE, "hovermode": "x unified", "showlegend": len(traces) > 1}
    return {"data": traces, "layout": axes | usual | layout}


class Charts:
    def __init__(self, timeline: Timeline, hours: float, titles: dict[str, str]) -> None:
        self._rows, self._titles, self.axis = timeline.rows, titles, Axis.of(timeline.rows)
        self._hours, self._count = hours * timeline.row_stride, len(timeline.rows["row"])
        self.merged = -(-self._count // MOST_POINTS)  # rows in a point

    def _has(self, name: str) -> bool:
        return name in self._rows and bool((np.abs(self._rows[name]) > 1e-3).any())

    def _group(self, prefix: str) -> Iterator[tuple[str, np.ndarray]]:
        for name in filter(self._has, (name for name in self._rows if name.startswith(prefix))):
            label = name.removeprefix(prefix)
            yield (
                f"{self._titles[label][:40]} ({label})" if label in self._titles else label[:50],
                self._rows[name],
            )

    def _points(self, values: np.ndarray, way: np.ufunc = np.add) -> list[float | None]:
        first, known = np.arange(0, self._count, self.merged), np.isfinite(values)
        if way is not np.add:
            return listed(way.reduceat(values, first))
        with np.errstate(invalid="ignore"):
            return listed(
                np.add.reduceat(np.where(known, values, 0), first)
                / np.add.reduceat(known * 1, first)
            )

    def _line(self, name: str, values: np.ndarray, way: np.ufunc = np.add, **more: Any) -> Figure:
        is_few = (
            self._count <= FEW or (np.isfinite(values[:-1]) != np.isfinite(values[1:])).mean() > 0.2
        )
        style = {
            "mode": "lines+markers" if is_few else "lines",
            "marker": {"size": 5},
            "line": {"width": 2 if is_few else 1} | more.pop("line", {}),
        }
        return {"name": name, "y": self._points(values, way)} | style | more

    def _over_time(self, traces: list[Figure], unit: str, **layout: Any) -> Figure:
        """The page gives each trace these same `times`."""
        whole = {"dtick": 1} if self._count < 8 and self.axis.column == "row" else {}
        along = {"type": "date", "hoverformat": "%Y-%m-%d %H:%M"} if self.axis.is_date else whole
        return figure(
            traces, self.axis.title, unit, xaxis=along, yaxis={"hoverformat": ",.2f"}, **layout
        ) | {"timed": True}

    @property
    def times(self) -> list[float | None]:
        return listed(self.axis.values(self._rows)[:: self.merged], 15)

    def dispatch(self) -> Figure | None:
        plants = list(self._group(PLANT))
        if not plants:
            return None
        if self._count == 1:
            plants.sort(key=lambda own: -own[1][0])
            bars: Figure = {
                "type": "bar",
                "orientation": "h",
                "name": "",
                "hovertemplate": "%{x:,.2f} MW<extra></extra>",
            }
            bars |= {
                "y": [plain_text(name) for name, _ in plants],
                "x": [float(own[0]) for _, own in plants],
            }
            return figure(
                [bars],
                "MW",
                "",
                yaxis={"autorange": "reversed", "type": "category"},
                hovermode="closest",
                height=130 + 28 * len(plants),
            )
        traces = []
        plants.sort(key=lambda plant: np.nanstd(plant[1]) / np.nanmean(np.abs(plant[1])))
        colours = colours_of([name for name, _ in plants])
        for (name, power), colour in zip(plants, colours, strict=True):
            if self._count <= FEW:
                traces.append(
                    {
                        "type": "bar",
                        "name": name,
                        "y": self._points(power),
                        "marker": {"color": colour},
                    }
                )
                continue
            sides = [(sign, power.clip(0) if sign == "+" else power.clip(None, 0)) for sign in "+-"]
            sides = [(sign, own) for sign, own in sides if (np.abs(own) > 1e-3).any()]
            for sign, own in sides:
                area: Figure = {
                    "stackgroup": sign,
                    "mode": "none",
                    "fillcolor": colour,
                    "legendgroup": name,
                }
                traces.append(
                    {
                        "name": name + ", drawing" * (sign == "-" and len(sides) > 1),
                        "y": self._points(own),
                    }
                    | area
                )
        for name, label, colour in (
            ("curtailed_mw", "curtailed", "#cfe8cf"),
            ("shed_mw", "not served", "#b00020"),
        ):
            if self._has(name):
                style: Figure = (
                    {"type": "bar", "marker": {"color": colour}}
                    if self._count <= FEW
                    else {"stackgroup": "+", "mode": "none", "fillcolor": colour}
                )
                traces.append({"name": label, "y": self._points(self._rows[name])} | style)
        return self._over_time(traces, "MW", barmode="relative", showlegend=True)

    def running(self) -> Figure | None:
        """Those that start or stop are drawn first, if not all can be."""
        units = sorted(self._group(RUNNING), key=lambda unit: unit[1].all())[:MOST_UNITS_DRAWN]
        if not units or self._count == 1:
            return None
        units.sort(key=lambda unit: unit[1].sum())
        shares = (self._points(running * 1.0) for _, running in units)
        trace: Figure = {
            "type": "heatmap",
            "name": "",
            "y": [plain_text(name) for name, _ in units],
            "z": [[int(share) if share in (0, 1) else share for share in row] for row in shares],
            "colorscale": [[0, "#f3f5f8"], [1, PALETTE[0]]],
            "hovertemplate": "%{y}<br>%{x}<br>in service: %{z}<extra></extra>",
        }
        trace |= {"zmin": 0, "zmax": 1, "showscale": False, "ygap": 1}
        height = min(110 + 13 * len(units), 900)
        chart = self._over_time([trace], "blue: in service", height=height, hovermode="closest")
        chart["layout"]["yaxis"] |= {"type": "category", "tickfont": {"size": 10}}
        return chart

    def prices(self) -> Figure | None:
        if self._count == 1 or not self._has("highest_price"):
            return None
        rows = self._rows
        return self._over_time(
            [
                self._line(
                    "highest bus", rows["highest_price"], np.fmax, line={"color": PALETTE[1]}
                ),
                self._line("lowest bus", rows["lowest_price"], np.fmin, line={"color": PALETTE[4]}),
                self._line("mean, by load", rows["mean_price"], line={"color": PALETTE[0]}),
            ],
            "price of a MWh",
        )

    def stored(self) -> Figure | None:
        # Plotly leaves out the name of a single trace, unless a template asks for it.
        traces = [
            self._line(name, energy, hovertemplate="%{y:,.2f}")
            for name, energy in self._group(STORE)
        ]
        return (
            self._over_time(traces, "MWh", showlegend=True) if traces and self._count > 1 else None
        )

    def constraint_limits(self) -> dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Each constraint's values, least and most; those most often at a limit come first."""
        names = (name.removeprefix(VALUE) for name in self._rows if name.startswith(VALUE))
        rows = self._rows
        found = {
            name: (rows[VALUE + name], rows[LEAST + name], rows[MOST + name]) for name in names
        }
        return dict(sorted(found.items(), key=lambda pair: -at_limit(*pair[1]).sum()))

    def constraints(self) -> Iterator[Figure]:
        shown = list(self.constraint_limits().items())[: MOST_CONSTRAINTS_DRAWN * (self._count > 1)]
        for name, (values, *limits) in shown:
            traces = [self._line("value", values, line={"color": PALETTE[0]})]
            for label, limit in zip(("min", "max"), limits, strict=True):
                if np.isfinite(limit).any():
                    dashed = {"color": PALETTE[5], "dash": "dash", "width": 1.5}
                    traces.append(self._line(label, limit, line=dashed, mode="lines"))
            yield self._over_time(traces, plain_text(name[:40]), height=260, showlegend=False)

    def reserve_prices(self) -> Figure | None:
        traces = [
            self._line(name.removeprefix(RESERVE)[:50], prices, hovertemplate="%{y:,.2f}")
            for name, prices in self._rows.items()
            if name.startswith(RESERVE)
        ]
        return (
            self._over_time(traces, "price of a MW for an hour", showlegend=True)
            if traces
            else None
        )

    def insecure(self) -> Figure | None:
        if self._count == 1 or not self._has("insecure_outages"):
            return None
        counts = self._rows["insecure_outages"]
        trace = self._line("insecure outages", counts, np.fmax) | (
            {"type": "bar"} if self._count <= FEW else {}
        )
        chart = self._over_time([trace], "insecure outages")
        chart["layout"]["yaxis"] |= {
            "hoverformat": "d",
            "dtick": max(1, int(np.nanmax(counts)) // 4),
        }
        return chart

    def durations(self) -> Iterator[Figure]:
        for name, label, unit in (
            ("load_mw", "load", "MW"),
            ("mean_price", "mean price", "price of a MWh"),
            ("loading", "highest branch loading", "%"),
        ):
            if self._count >= 4 and self._has(name):
                values = -np.sort(-self._rows[name][np.isfinite(self._rows[name])])
                kept = np.unique(
                    np.linspace(0, len(values) - 1, DURATION_POINTS).round().astype(int)
                )
                trace = {
                    "name": label,
                    "x": listed(np.r_[0, kept + 1] * self._hours),
                    "y": listed(values[np.r_[0, kept]]),
                    "mode": "lines",
                    "line": {"shape": "vh"},
                }
                along = {"hoverformat": ",.2f"} | (
                    {"rangemode": "tozero"} if name == "loading" else {}
                )
                yield figure(
                    [trace],
                    "hours at or above",
                    f"{label}, {unit}" if name != "mean_price" else "mean price of a MWh",
                    yaxis=along,
                    height=280,
                )
