"""Each generator's cost as straight segments between its limits."""

from typing import NamedTuple

import numpy as np

from opf_ray.commitment.window import Window
from opf_ray.common.arrays import Floats

MOST_SECANTS = 32
SHARE_OF_GAP = 0.1  # that the secants of a curve may lie above it


class Segments(NamedTuple):
    at_least: Floats  # the cost an hour at the least P, in each step
    width: Floats  # this and the next: [steps, segments]
    slope: Floats


class Curves:
    def __init__(self, window: Window, gap: float) -> None:
        self._window, self._grid, self._gap = window, window.grid, gap
        self._scale = window.parameters("cost_scale")
        self._hinges = [window.parameters(f"hinge_{name}") for name in ("power", "above", "below")]

    def segments(self, generator: int) -> Segments:
        window, costs = self._window, self._grid.costs
        least, most = window.lower[:, [generator]], window.upper[:, [generator]]
        lines = costs.line_owner == generator
        with np.errstate(divide="ignore", invalid="ignore"):
            kinks = -np.diff(costs.line_intercept[lines]) / np.diff(costs.line_slope[lines])
        points = [
            least + (most - least) * np.linspace(0, 1, self._secants(generator) + 1),
            np.tile(kinks[np.isfinite(kinks)], (len(window), 1)),
            self._hinges[0][:, self._grid.hinges.generator == generator],
        ]
        power = np.sort(np.hstack(points).clip(least, most), 1)
        cost, width = self._cost(generator, power), np.diff(power)
        slope = np.divide(np.diff(cost), width, out=np.zeros(width.shape), where=width > 1e-9)
        is_used = (width > 1e-9).any(0)
        return Segments(cost[:, 0], width[:, is_used], slope[:, is_used])

    def _secants(self, generator: int) -> int:
        """The error falls with the square of their number."""
        ends = self._window.lower[:, generator].min(), self._window.upper[:, generator].max()
        polynomial = self._grid.costs.polynomial[generator]
        low, middle, high = np.polynomial.polynomial.polyval(np.linspace(*ends, 3), polynomial)
        error = abs((low + high) / 2 - middle)
        allowed = max(SHARE_OF_GAP * self._gap, 1e-7) * max(abs(low), abs(high), 1e-9)
        return int(np.clip(np.ceil(np.sqrt(error / allowed)), 1, MOST_SECANTS))

    def _cost(self, generator: int, power: Floats) -> Floats:
        costs = self._grid.costs
        cost = np.polynomial.polynomial.polyval(power, costs.polynomial[generator])
        if (lines := costs.line_owner == generator).any():
            cost += (costs.line_intercept[lines] + costs.line_slope[lines] * power[..., None]).max(
                -1
            )
        cost *= self._scale[:, [generator]]
        for hinge in np.flatnonzero(self._grid.hinges.generator == generator):
            schedule, above, below = (values[:, [hinge]] for values in self._hinges)
            cost += np.maximum((power - schedule) * above, (schedule - power) * below)
        return cost
