"""The page of `capacity --report`."""

from typing import Any

import numpy as np

from opf_ray.common.folder import Location
from opf_ray.grid import Grid
from opf_ray.pages.charts import PALETTE, figure, listed, plain_text
from opf_ray.pages.layout import Figure, Page, Part, amount, stem_of
from opf_ray.pages.positions import positions
from opf_ray.tables.elements import names_for_people, with_names

MOST_LABELLED, MOST_LISTED = 40, 5000
Rows = list[dict[str, Any]]  # of the table that `capacity` writes


def in_cells(grid: Grid, rows: Rows) -> list[list[str]]:
    titles = names_for_people(grid)
    headings = {"outage": "After the outage of", "limit": "Limit"}
    if not any(row["outage"] for row in rows):
        del headings["outage"]
    table = [["Where", "Capacity, MW", "Deciding row", *headings.values()]]
    for row in rows:
        causes = (with_names(row[key], titles) for key in headings)
        table.append([_place(row), _capacity(row), str(row["scenario"] or ""), *causes])
    return table


def write_capacities(location: Location, grid: Grid, rows: Rows, lead: list[str]) -> None:
    rows = sorted(rows, key=lambda row: -row["capacity_mw"])
    why = "The deciding row is the row of the table in which more would break that limit."
    parts = [Part("Capacities", [why], table=in_cells(grid, rows[:MOST_LISTED]), shown=25)]
    if "bus" in rows[0]:
        places, is_given = positions(grid)
        notes = ["The file gives no coordinates, so the layout is computed."] * (not is_given)
        parts.insert(0, Part("Map", notes, [_map(grid, rows, places)]))
    title = f"What fits where in {grid.names.grid}: {stem_of(location)}"
    Page(title, lead, [], [], parts).write(location)


def _place(row: dict[str, Any]) -> str:
    if "bus" not in row:
        return f"{row['from_area']} to {row['to_area']}"
    return f"bus_{row['bus']}" + f" [{row['name'][:60]}]" * bool(row["name"])


def _capacity(row: dict[str, Any]) -> str:
    """Never rounded up."""
    value = row["capacity_mw"]
    return f"{value:,.10g}" if np.isfinite(value) else "no limit"


def _map(grid: Grid, rows: Rows, places: np.ndarray) -> Figure:
    ends = places[grid.branches.source], places[grid.branches.target]
    path = np.stack([*ends, np.full_like(ends[0], np.nan)], 1).reshape(-1, 2)
    index = dict(zip(grid.names.buses, grid.names.bus_index, strict=True))
    sites = places[[index[f"bus_{row['bus']}"] for row in rows]]
    values = np.array([row["capacity_mw"] for row in rows])
    largest = values[np.isfinite(values)].max(initial=1e-9)
    values = values.clip(0, largest)
    lines = {"mode": "lines", "line": {"color": "#c3cad4", "width": 1}, "hoverinfo": "skip"}
    is_few = len(rows) <= MOST_LABELLED
    marker = {
        "size": listed((7 + 20 * np.sqrt(values / largest)) * (1 if is_few else 0.5)),
        "color": listed(values),
        "cmin": 0,
        "cmax": float(largest),
        "colorscale": [[0, "#fde9c4"], [1, PALETTE[0]]],
        "line": {"color": "#4a5566", "width": 1},
        "colorbar": {"title": {"text": "MW"}, "thickness": 10, "outlinewidth": 0},
    }
    buses = {
        "mode": "markers+text" if is_few else "markers",
        "marker": marker,
        "text": [f"bus {row['bus']}<br><b>{amount(row['capacity_mw'])} MW</b>" for row in rows],
        "textposition": "top center",
        "hovertext": [f"{plain_text(_place(row))}<br>{_capacity(row)} MW" for row in rows],
        "hoverinfo": "text",
    }
    traces = [
        trace | {"name": "", "x": listed(points[:, 0]), "y": listed(points[:, 1])}
        for trace, points in ((lines, path), (buses, sites))
    ]
    axes = {"xaxis": {"visible": False}, "yaxis": {"visible": False, "scaleanchor": "x"}}
    return figure(traces, "", "", **axes, height=640, hovermode="closest", showlegend=False)
