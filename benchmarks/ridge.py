"""A start without a network: ridge regression, piecewise linear in total load."""

import itertools

import numpy as np
from scipy import linalg

from opf_ray.exact.rows import Start
from opf_ray.grid.changes import edits_of
from opf_ray.inference.model import Box
from opf_ray.labeling.builtin import BuiltinSolver
from opf_ray.labeling.labels import Labels
from opf_ray.learning.guide import CHOICES
from opf_ray.pipeline.answering import SolveOptions, repair_settings

LABELS, PIECES, TUNED_BUS_ROWS = 2000, 16, 40_000
STRENGTHS = (0.1, 1.0, 10.0, 100.0)


class Ridge:
    """Its strength and the repair's settings are those that do best on the validation loads."""

    def __init__(self, exact: BuiltinSolver, box: Box, data: Labels, validation: Labels) -> None:
        self._exact, self._box, data = exact, box, data[:LABELS]
        total = data.loads @ exact.grid.demand_weight
        self._knots = np.quantile(total, np.arange(PIECES) / PIECES)
        self._column = np.flatnonzero(abs(data.multiplier).sum(0))
        self._sign = np.sign(data.multiplier.sum(0))[self._column]
        inputs, targets = self._inputs(data.loads), self._targets(data)
        gram, moments = inputs.T @ inputs, inputs.T @ targets
        fits = [linalg.solve(gram + each * np.eye(len(gram)), moments) for each in STRENGTHS]
        held_out, wanted = self._inputs(validation.loads), self._targets(validation)
        self._weights = min(fits, key=lambda fit: np.abs(held_out @ fit - wanted).sum())
        tried = validation.loads[: max(16, TUNED_BUS_ROWS // exact.grid.n_bus)]
        self._settings = min(
            itertools.product(*CHOICES.values()), key=lambda how: self._steps(tried, *how).mean()
        )

    def steps(self, loads: np.ndarray) -> np.ndarray:
        """Of the repair. The fallback is not charged to it."""
        return self._steps(loads, *self._settings, is_search=False)

    def _inputs(self, loads: np.ndarray) -> np.ndarray:
        total = loads @ self._exact.grid.demand_weight
        hinges = np.maximum(total[:, None] - self._knots, 0) / np.ptp(self._knots)
        # Times 100, the constant and the hinges are hardly shrunk.
        broad = 100 * np.c_[hinges, np.ones(len(loads))]
        return np.c_[(loads - self._box.centre) * self._box.gain, broad]

    def _targets(self, labels: Labels) -> np.ndarray:
        weight = self._exact.weight_for(abs(labels.multiplier).max(1).toarray().reshape(-1, 1))
        multiplier = labels.multiplier[:, self._column].toarray()
        return np.c_[labels.state, labels.price * weight, multiplier * weight, weight]

    def _steps(
        self, loads: np.ndarray, barrier: float, push: float, damping: float, is_search: bool = True
    ) -> np.ndarray:
        grid, predicted = self._exact.grid, self._inputs(loads) @ self._weights
        ends = np.cumsum([grid.n_state, 2 * grid.n_bus, len(self._column)])
        state, price, multiplier, weight = map(np.ascontiguousarray, np.split(predicted, ends, 1))
        multiplier *= multiplier * self._sign > 0
        weight = weight[:, 0].clip(0.02, 1)
        start = Start(state, price, multiplier, self._column, weight, np.array([barrier]))
        how = repair_settings(
            SolveOptions(fallback=False, is_search=is_search), push, damping, True
        )
        return self._exact.attempt(how, start, loads, edits_of(grid, loads)).found.steps
