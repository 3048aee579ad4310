"""The power flows after outages, as something that torch can backpropagate through."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from opf_ray.common.arrays import Floats, Indices
from opf_ray.grid.changes import edits_of
from opf_ray.labeling.builtin import BuiltinSolver
from opf_ray.labeling.labels import Labels
from opf_ray.learning.tensors import columns, rows
from opf_ray.security.contingencies import Contingencies
from opf_ray.security.findings import insecure_in
from opf_ray.security.options import trained_for
from opf_ray.security.screen import RowScreen, Screen
from opf_ray.security.slopes import AfterOutage

NO_POWER_FLOW = 1.0  # p.u.; the excess that stands for one without a solution
CLOSEST = 12  # outages, among which a start climbs one
SLOPES_EVERY = 5  # steps; they change slowly, and cost ten power flows


class Excess(NamedTuple):
    value: float  # p.u.
    by_loads: Floats
    by_state: Floats


class OutageFlows:
    """Of the grid's own task."""

    def __init__(self, exact: BuiltinSolver) -> None:
        self._grid = exact.grid
        self._screen = Screen(exact.network, Contingencies(exact.grid, *trained_for(exact.grid)))
        self._after: dict[int, tuple[RowScreen, AfterOutage]] = {}

    def _row(self, loads: Floats) -> RowScreen:
        return self._screen.of_row(loads, edits_of(self._grid, loads[None]))

    def severities(self, loads: Floats, state: Floats) -> Floats:
        return self._row(loads).run(loads, state, np.inf).severity

    def at(
        self,
        loads: Floats,
        state: Floats,
        outage: int,
        limit: int | None = None,
        known: Excess | None = None,
    ) -> Excess:
        """Of a limit, or of the worst one. The slopes of a `known` excess are kept."""
        grid, row, found = self._grid, self._row(loads), None
        if np.isfinite(state).all() and row.model.is_studied[outage]:
            found = row.run(loads, state, np.inf, np.array([outage]), states=True)
        if found is None or not np.isfinite(solved := found.state[0]).all():
            return Excess(NO_POWER_FLOW, 0 * loads, np.zeros(grid.n_state))
        if (kept := self._after.get(outage)) is None or kept[0] is not row:
            kept = self._after[outage] = row, AfterOutage(row.controls, outage)
        excess = kept[1].excess(solved)
        limit = int(excess.argmax()) if limit is None else limit
        if known is not None:
            return known._replace(value=excess[limit])
        slopes = kept[1].slopes(solved, limit)
        return Excess(
            excess[limit], slopes.demand[grid.demand_row] * grid.demand_weight, slopes.state
        )


class OutageExcess:
    """For each of some starts, how far one outage near its limits exceeds them.

    Each outage is as likely as another, so those that hardly ever bind are climbed too.
    """

    def __init__(self, flows: OutageFlows, starts: Labels, seed: int) -> None:
        random = np.random.default_rng(seed)
        self._flows, self._calls, self._known = flows, 0, list[Excess]()
        self._outages = [
            random.choice(self._closest(*own))
            for own in zip(starts.loads, starts.state, starts.findings, strict=True)
        ]

    def _closest(self, loads: Floats, state: Floats, findings: Floats) -> Indices:
        severity = self._flows.severities(loads, state)
        severity[insecure_in(findings)] = np.nan
        return np.argsort(-severity)[: np.clip(np.isfinite(severity).sum(), 1, CLOSEST)]

    def __call__(self, loads: Tensor, state: Tensor) -> Tensor:
        """[1, starts], with the gradient of the power flows."""
        keeps, self._calls = self._calls % SLOPES_EVERY, self._calls + 1
        each = zip(rows(loads), rows(state), self._outages, strict=True)
        self._known = [
            self._flows.at(*own, known=self._known[k] if keeps else None)
            for k, own in enumerate(each)
        ]
        value, by_loads, by_state = (
            columns(np.vstack(part), loads.device) for part in zip(*self._known, strict=True)
        )
        for slope, variable in ((by_loads, loads), (by_state, state)):
            value = value + (slope * (variable - variable.detach())).nansum(0)
        return value
