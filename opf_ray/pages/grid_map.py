"""What a page needs to draw the grid in any row that was kept."""

import base64
from typing import Any

import numpy as np

from opf_ray.grid import Grid
from opf_ray.grid.checks import bus_names
from opf_ray.pages.charts import Axis, listed, plain_text
from opf_ray.pages.layout import amount
from opf_ray.pages.positions import positions
from opf_ray.pages.timeline import AT_LIMIT, Columns, Timeline, extreme_rows
from opf_ray.pipeline.answers import STATUSES
from opf_ray.tables.elements import with_names
from opf_ray.tables.writing.reasons import branch_labels

NO_LOADING, NO_PRICE = 255, 65535
MOST_MARKED, MOST_NAMED = 40, 3  # buses that shed load


def grid_map(grid: Grid, timeline: Timeline, axis: Axis, titles: dict[str, str]) -> dict[str, Any]:
    """Loadings are whole percents. Prices are in 16 bits, between each row's lowest and highest."""
    maps, (places, is_given) = timeline.all_maps(), positions(grid)
    prices = maps["prices"].astype(float)
    low, high = np.fmin.reduce(prices, 1), np.fmax.reduce(prices, 1)
    steps = (prices - low[:, None]) / np.maximum(high - low, 1e-12)[:, None] * (NO_PRICE - 1)
    percents = np.floor(maps["loadings"] + 100 * (1 - AT_LIMIT))  # 99.5 is not at the limit
    places = (places - places.min(0)) / (np.ptp(places, axis=0).max() or 1)

    def packed(values: np.ndarray, missing: int, kind: str) -> str:
        whole = np.nan_to_num(values.round().clip(0, missing - 1), nan=missing).astype(kind)
        return base64.b64encode(whole.tobytes()).decode()

    def named(names: list[str]) -> list[str]:
        return [
            plain_text(f"{name}: {titles[name][:80]}" if name in titles else name) for name in names
        ]

    labels = zip(axis.labels(maps), maps["status"], strict=True)
    buses, branches = bus_names(grid), branch_labels(grid)
    shed = [_largest(row) for row in maps.get("shed", np.zeros((len(low), 0)))]
    details = (_details(maps, row, shed[row], buses, branches) for row in range(len(low)))
    return {
        "isGiven": is_given,
        "x": listed(places[:, 0], 5),
        "y": listed(places[:, 1], 5),
        "source": grid.branches.source.tolist(),
        "target": grid.branches.target.tolist(),
        "buses": named(buses),
        "branches": named(branches),
        "labels": [f"{label}, {STATUSES[status]}" for label, status in labels],
        "details": [with_names(text, titles) for text in details],
        "shed": shed,
        "times": listed(axis.values(maps), 15),
        "extremes": extreme_rows(maps) if len(low) > 1 else {},
        "low": listed(low),
        "high": listed(high),
        "loadings": packed(percents, NO_LOADING, "u1"),
        "prices": packed(steps, NO_PRICE, "<u2"),
    }


def _largest(shed: np.ndarray) -> list[tuple[int, float]]:
    buses = np.argsort(-shed, kind="stable")[:MOST_MARKED].tolist()
    return [(bus, float(f"{shed[bus]:.4g}")) for bus in buses if shed[bus] > 0]


def _details(
    maps: Columns, row: int, shed: list[tuple[int, float]], buses: list[str], branches: list[str]
) -> str:
    said = [f"Cost {amount(maps['cost'][row])} an hour."]
    if shed:
        places = ", ".join(f"{amount(mw)} at {buses[bus]}" for bus, mw in shed[:MOST_NAMED])
        more = " and more" * (len(shed) > MOST_NAMED)
        said.append(f"{amount(maps['shed_mw'][row])} MW shed: {places}{more}.")
    if np.isfinite(loadings := maps["loadings"][row]).any():
        branch = np.nanargmax(loadings)
        said.append(f"Most loaded: {branches[branch]}, at {loadings[branch]:.1f}%.")
    if dearest := maps["dearest"][row]:
        said.append(f"Dearest limits: {dearest}.")
    return " ".join(said)
