"""A trained network's guess at each row's secure dispatch, and at the outages that matter in it."""

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.exact.rows import Start
from opf_ray.exact.solver import LANES
from opf_ray.grid import Grid
from opf_ray.inference.engine import Engine
from opf_ray.inference.model import Model
from opf_ray.security.copies import Watched
from opf_ray.security.rounds import QUICK, Guess

SURE = 3.0  # the log odds from which an outage is given up without a trial
LEAST_ACTIVITY = -0.05  # of an outage that is worth a further group of copies
NEAR = QUICK._replace(barrier=1e-3, smoothing=3e-3, push=0.1)
REPAIR_GAP = 5e-5  # a bound, as a plain repair's is


class Guesser:
    def __init__(self, grid: Grid, engine: Engine, model: Model, trained: Grid) -> None:
        """`trained` is the model's grid, where `grid` has more columns."""
        self._grid, self._engine, self._model, self._trained = grid, engine, model, trained

    def guesses(self, loads: Floats, *, optimal: bool) -> list[Guess | None]:
        """None for a row outside the trained range."""
        start, outside = self._engine.start(loads)
        guide, known = self._model.outages, self._trained.n_input
        outside += (loads[:, known:] != self._grid.nominal[known:]).any(1)

        def guess(row: int) -> Guess:
            # Row by row, as a product's rounding depends on how many rows it has.
            values = guide.weights[:, :-1] @ self._model.trunk(loads[row : row + 1])[0]
            state, price, multiplier, weight = (
                t[row : row + 1] for t in (*start[:3], start.weight)
            )
            of_row = Start(state, price, multiplier, start.column, weight, start.barrier)
            return self._guess(of_row, values + guide.weights[:, -1], optimal)

        return [None if outside[row] else guess(row) for row in range(len(loads))]

    def _guess(self, start: Start, values: Floats, optimal: bool) -> Guess:
        guide = self._model.outages
        activity, odds, multiplier = np.split(values, len(guide.outage) * np.array([1, 2]))
        kept = np.flatnonzero(odds < 0)
        count = max(1, int((activity[kept] > LEAST_ACTIVITY).sum()))
        kept = kept[np.argsort(-activity[kept], kind="stable")][: count + -count % LANES]
        watched = {k: Watched(k, np.zeros(0)) for k in guide.outage[kept].tolist()}
        pairs = zip(guide.pair.tolist(), multiplier / start.weight, guide.margin, strict=True)
        for (outage, limit), value, margin in pairs:
            if outage in watched and value > 0:
                watched[outage].multiplier[limit] = value
            if outage in watched and margin and not optimal:
                watched[outage].margin[limit] = margin
        return Guess(
            start,
            list(watched.values()),
            doubtful=guide.outage[odds >= 0].tolist(),
            strategy=NEAR if optimal else NEAR._replace(gap=REPAIR_GAP),
            given_up=() if optimal else tuple(guide.outage[odds > SURE].tolist()),
            is_near=True,
        )
