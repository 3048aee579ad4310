"""A short cut for one row that the network answers by itself, as in a control loop.

The pipeline's arrays and closures would take twice as long as the kernel. Any other row, and any
doubt, goes the usual way.
"""

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.inference.engine import Engine
from opf_ray.pipeline.answers import FEASIBLE, Answers


class OneRow:
    def __init__(self, engine: Engine, small_cost: float, tolerance: float) -> None:
        self._engine, self._small_cost, self._tolerance = engine, small_cost, tolerance
        nothing = np.empty((1, 0))
        usual = Answers.of_network(nothing, nothing, np.array([FEASIBLE]), np.zeros(1, bool))
        self._shared = list(vars(usual).values())[2:]  # all but the state and the summary
        for table in self._shared:
            table.flags.writeable = False

    def answer(self, loads: Floats) -> Answers | None:
        state, summary = self._engine.run_one(loads, self._tolerance)
        cost, _, worst, outside, gap = summary[0].tolist()
        is_near = gap / max(abs(cost), self._small_cost) <= self._engine.guide.trusted_gap
        if worst <= self._tolerance and not outside > 0 and is_near:
            return Answers(state, summary[:, :3], *self._shared)
        return None
