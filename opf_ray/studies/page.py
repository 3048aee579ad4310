"""Self-contained HTML pages. Every text is escaped, and figures are embedded."""

import base64
import io
from dataclasses import dataclass, field
from importlib import resources
from typing import Any

import jinja2
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import (
    FuncFormatter,
    LogFormatter,
    LogLocator,
    MaxNLocator,
    NullFormatter,
    ScalarFormatter,
)

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#666666")


@dataclass
class Section:
    title: str
    paragraphs: list[str] = field(default_factory=list)
    table: list[list[str]] = field(default_factory=list)  # the first row is the header
    images: list[bytes] = field(default_factory=list)
    numeric: bool = True  # aligns the table to the right


def panels(columns: int, rows: int = 1, height: float = 3.1) -> tuple[Figure, Any]:
    """A figure and the flat list of its axes."""
    figure = Figure((min(11.0, 4.2 * columns + 1), height * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False).ravel()
    for axis in axes:
        axis.set_prop_cycle(color=COLOURS)
        axis.spines[["top", "right"]].set_visible(False)
        axis.grid(alpha=0.25)
        axis.set_axisbelow(True)
    return figure, axes


def literal(text: str) -> str:
    """Matplotlib would read a user's dollar signs as mathematics."""
    return text.replace("$", r"\$")


def _plain_numbers(axis: Axis) -> None:
    """0.001 and 1,000,000, where Matplotlib would write powers of ten or an offset."""
    if not isinstance(axis.get_major_formatter(), LogFormatter | ScalarFormatter):
        return
    text = FuncFormatter(lambda value, _: f"{float(f'{value:.10g}'):,.12f}".rstrip("0").rstrip("."))
    axis.set_major_formatter(text)
    if axis.get_scale() == "log":
        low, high = sorted(axis.get_view_interval())
        if high < 10 * low:
            axis.set_major_locator(MaxNLocator(5))
        elif high < 300 * low:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 50 * low else (1, 3)))
        elif axis is axis.axes.xaxis:  # long numbers need room
            axis.set_major_locator(LogLocator(numticks=5))
        axis.set_minor_formatter(NullFormatter())


def png(figure: Figure) -> bytes:
    for panel in figure.axes:
        _plain_numbers(panel.xaxis)
        _plain_numbers(panel.yaxis)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return buffer.getvalue()


def figure_text(value: float) -> str:
    """Three significant digits, without an exponent where a person would write none."""
    if value != value:
        return "-"
    if 1e-7 <= abs(value) < 1e-4:
        return f"{float(f'{value:.2g}'):.9f}".rstrip("0")
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"


def render(title: str, verdict: list[str], sections: list[Section]) -> str:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    template = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    return environment.from_string(template).render(title=title, verdict=verdict, sections=sections)
