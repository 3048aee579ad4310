"""The cheapest dispatch of one row whose watched outages keep their limits."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.exact.joint import begin, end
from opf_ray.exact.rows import Batch, Start
from opf_ray.exact.solver import LANES, InteriorPoint, Solutions
from opf_ray.grid.edits import Edits
from opf_ray.kernels.factors import SIDE
from opf_ray.kernels.responses import Ports, make_ports
from opf_ray.kernels.threads import Buffers
from opf_ray.security.contingencies import Contingencies
from opf_ray.security.controls import RowControls
from opf_ray.security.copies import MOST_RELIEF_BUSES, Copies, CopyProblem, Watched
from opf_ray.security.steps import LEAST_WEIGHT, Manner, Steps


@dataclass(frozen=True, eq=False)
class Outcome:
    verdict: int
    solutions: Solutions  # of the intact grid, whose prices are its own alone
    watched: list[Watched]


class SecureProgram:
    def __init__(self, exact: InteriorPoint, listed: Contingencies) -> None:
        others = listed.units, listed.loads, listed.stores, listed.shunts
        owners = np.concatenate([outage for outage, _ in (*[listed.branches] * 2, *others)])
        # A dead bus touches all its neighbours, and a DC line has two ends.
        owners = np.r_[owners, listed.buses[0].repeat(MOST_RELIEF_BUSES)]
        owners = np.r_[owners, listed.units[0][np.isin(listed.units[1], exact.grid.links.source)]]
        self.exact, self._posed = (
            exact,
            CopyProblem(exact.grid, int(np.bincount(owners).max(initial=1))),
        )
        self._copies = Buffers(lambda _: Copies(self._posed))
        self._ports: dict[bytes, Buffers[tuple[Ports, Ports]]] = {}

    def solve(
        self,
        row: RowControls,
        loads: Floats,
        edits: Edits,
        start: Start,
        watched: list[Watched],
        manner: Manner,
        tolerance: float,
    ) -> Outcome:
        exact, found = self.exact, self.exact.blank(1, True)
        if manner.is_trial:
            share = LEAST_WEIGHT / start.weight[0]
            start = start._replace(
                price=start.price * share,
                multiplier=start.multiplier * share,
                weight=start.weight * share,
            )
        start = start._replace(barrier=np.array([manner.barrier]))
        batch = Batch(loads, edits, start, found, np.zeros(1, np.intp), np.zeros(1, np.intp))
        key = row.entries.tobytes() + row.buses.tobytes()
        if (kept := self._ports.get(key)) is None:
            kept = Buffers(partial(self._make_ports, row))
            self._ports = {key: kept}
        groups = [self._copies.take(LANES) for _ in range(0, len(watched), LANES)]
        with exact.workspaces.lent(1) as work, kept.lent(1) as ports, np.errstate(all="ignore"):
            begin(exact.problem, work, batch)
            steps = Steps(exact.problem, work, row, groups, ports, manner, tolerance)
            verdict = steps.run(loads[0], start.state[0, : exact.grid.n_bus], watched)
            watched = steps.results()
            end(exact.problem, work, steps.how, batch, verdict)
        for group in groups:
            self._copies.give_back(LANES, group)
        solutions = exact.checked(steps.how, loads, edits, found)
        return Outcome(verdict if manner.is_trial else int(found.verdict[0]), solutions, watched)

    def _make_ports(self, row: RowControls, _: int) -> tuple[Ports, Ports]:
        intact, copy = (
            make_ports(own.pattern, row.places_in(np.argsort(own.numbering.bus)) // SIDE, width)
            for own, width in ((self.exact.problem, 1), (self._posed.problem, LANES))
        )
        return intact, copy
