"""What pages are made of. Each is one file, which needs no network."""

import base64
import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib import resources
from typing import Any, NamedTuple

from opf_ray.common.errors import InputError, printable
from opf_ray.common.folder import Folder, Location

Figure = dict[str, Any]
SHOWN = 12  # rows of a table; any more are folded away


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
    shown: int = SHOWN


@dataclass
class Page:
    title: str
    lead: list[str]
    cards: Sequence[Sequence[Card]]
    notes: list[str]
    parts: list[Part]
    times: list[float | None] = field(default_factory=list)  # of the figures that are `timed`
    map: dict[str, Any] | None = None

    def write(self, location: Location) -> None:
        import jinja2
        from plotly.offline import get_plotlyjs

        figures = [figure for part in self.parts for figure in part.figures]
        data = {"figures": figures, "times": self.times, "map": self.map}
        files = resources.files(__package__)
        scripts = [get_plotlyjs()]
        scripts += [files.joinpath(name).read_text("utf-8") for name in ("map.js", "page.js")]
        digests = (base64.b64encode(hashlib.sha256(text.encode()).digest()) for text in scripts)
        environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
        text = environment.from_string(files.joinpath("page.html").read_text("utf-8")).render(
            page=self,
            data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
            scripts=scripts,
            allowed=" ".join(f"'sha256-{digest.decode()}'" for digest in digests),
        )
        folder, name = Folder.of_file(location)
        folder.write(name, text.encode())


def check_page_path(location: Location) -> None:
    if not str(Folder(location)).lower().endswith((".html", ".htm")):
        raise InputError(f"{Folder(location)}: the name of a report must end in .html")


def stem_of(location: Location) -> str:
    return Folder.of_file(location)[1].rsplit(".", 1)[0]


def amount(value: float) -> str:
    if value != value:
        return ""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{round(value, 3) + 0:.4g}"


def in_columns(table: list[list[str]]) -> str:
    """For a terminal."""
    cells = [[printable(cell) for cell in row] for row in table]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def share(count: float, base: float) -> str:
    return f"{count:,.0f} of {base:,.0f} ({count / base:.1%})"
