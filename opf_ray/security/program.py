"""The cheapest dispatch of some rows whose watched outages keep their limits."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.exact.control import OPTIMAL
from opf_ray.exact.rows import Start
from opf_ray.exact.settings import settings
from opf_ray.exact.solver import LANES, InteriorPoint, Solutions, within
from opf_ray.grid.edits import Edits
from opf_ray.joint.by_responses import ByResponses
from opf_ray.joint.lending import BegunRows, Linked
from opf_ray.joint.links import JointLinks
from opf_ray.joint.loop import INTACT_PENALTY, LEAST_WEIGHT, JointLoop, Strategy
from opf_ray.kernels.factors import SIDE
from opf_ray.kernels.responses import Ports, make_ports
from opf_ray.kernels.threads import Buffers
from opf_ray.security.contingencies import Contingencies
from opf_ray.security.controls import RowControls
from opf_ray.security.copies import MOST_RELIEF_BUSES, Copies, CopyProblem, Watched
from opf_ray.security.reserves import RESERVE, Reserves
from opf_ray.security.rows import HeldRow, OutageCoupling, SecureRow

MOST_STEPS, MOST_LINKED_STEPS, MOST_HELD_STEPS = 160, 300, 80
LINK_ALERT = 0.8
MOVE_PRICE = 1e-2  # where the least moves are sought; far under the penalty of a copy's limits
KEPT_PORTS = 8


class Posed(NamedTuple):
    """One row; or several, which are `linked`."""

    controls: Sequence[RowControls]
    loads: Floats
    edits: Edits
    linked: Linked | None = None


@dataclass(frozen=True, eq=False)
class Outcome:
    verdict: int
    solutions: Solutions  # of the intact grid, whose prices are its own alone
    watched: list[list[Watched]]  # of each row
    variables: Floats  # those of the links

    @classmethod
    def unsecured(cls, optima: Solutions, variables: Floats | None = None) -> "Outcome":
        """The optimum without any copy."""
        count = len(optima.summary)
        variables = np.zeros((count, 0)) if variables is None else variables
        return cls(OPTIMAL, optima, [[] for _ in range(count)], variables)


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
        self._copies = Buffers(partial(Copies, self._posed))
        self._ports: dict[bytes, Buffers[tuple[Ports, Ports]]] = {}

    def solve(
        self,
        posed: Posed,
        start: Start,
        watched: Sequence[list[Watched]],
        strategy: Strategy,
        tolerance: float,
    ) -> Outcome:
        steps = MOST_STEPS if posed.linked is None else MOST_LINKED_STEPS
        how = settings(
            penalty=INTACT_PENALTY, push=strategy.push, stationarity=1e-3, max_steps=steps
        )
        how = within(how, tolerance)
        if strategy.is_trial:
            share = LEAST_WEIGHT / start.weight[:, None]
            start = start._replace(
                price=start.price * share,
                multiplier=start.multiplier * share,
                weight=start.weight * share[:, 0],
            )
        start = start._replace(barrier=np.array([strategy.barrier]))
        begun = BegunRows(self.exact, posed.linked, start, posed.loads, posed.edits)
        # Rows take their turns, so those with the same controls can share the ports' scratch.
        lenders = {_key(controls): self._ports_of(controls) for controls in posed.controls}
        width = 1 if max(map(len, watched)) == 1 else LANES  # of the copies
        ports = {key: lender.take(width) for key, lender in lenders.items()}
        rows, couplings = [], []
        with np.errstate(all="ignore"):
            for k, (controls, work) in enumerate(zip(posed.controls, begun.works, strict=True)):
                of_intact, of_copies = ports[_key(controls)]
                rows.append(row := SecureRow(begun.problem, work, how, controls, of_intact))
                vm = start.state[min(k, len(start.state) - 1), : self.exact.grid.n_bus]
                scenario = controls, posed.loads[k], vm
                couplings.append(
                    self._coupling(
                        *scenario, watched[k], row.controls, row.weight, strategy, of_copies
                    )
                )
                row.couple(couplings[-1])
            verdict = JointLoop(rows, _links(rows, posed.linked), strategy, how).run()
            found = [row.results() for row in rows]
        solutions, variables = begun.finish(how, verdict)
        for key, lender in lenders.items():
            lender.give_back(width, ports[key])
        for group in (group for coupling in couplings for group in coupling.groups):
            self._copies.give_back(width, group)
        verdict = verdict if strategy.is_trial else int(solutions.found.verdict.max())
        return Outcome(verdict, solutions, found, variables)

    def least_moves(
        self,
        row: RowControls,
        loads: Floats,
        state: Floats,
        watched: list[Watched],
        strategy: Strategy,
    ) -> tuple[int, list[Watched]]:
        """Of one group of outages, while the dispatch in `state` is held. With the verdict."""
        controls, vm = row.in_state(state), state[: self.exact.grid.n_bus]
        how = settings(stationarity=1e-3, max_steps=MOST_HELD_STEPS)
        with self._ports_of(row).lent(LANES) as ports, np.errstate(all="ignore"):
            outages = self._coupling(
                row, loads, vm, watched, controls, MOVE_PRICE, strategy, ports[1]
            )
            verdict = JointLoop([HeldRow(outages, controls, MOVE_PRICE)], None, strategy, how).run()
            found = outages.results(controls, MOVE_PRICE, row.cost_unit)
        self._copies.give_back(LANES, *outages.groups)
        return verdict, found

    def _coupling(
        self,
        row: RowControls,
        loads: Floats,
        vm: Floats,
        watched: list[Watched],
        controls: Floats,
        weight: float,
        strategy: Strategy,
        ports: Ports,
    ) -> OutageCoupling:
        """Lost loads count with what they draw at the voltages `vm`."""
        is_held, groups = strategy.keeps_penalty, []
        takers = [row.takers(copy.outage, loads, vm) for copy in watched]
        for first in range(0, len(watched), LANES):
            groups.append(group := self._copies.take(ports.right.shape[1]))
            part = slice(first, first + LANES)
            group.load(row, loads, watched[part], takers[part], controls, strategy, weight)
            if row.movers is not None:
                group.allow_moves(row.movers, controls, strategy, MOVE_PRICE * is_held)
        margins = [copy.margin.get(RESERVE, 0.0) for copy in watched]
        reserves = None if is_held else Reserves(takers, margins, controls, strategy)
        return OutageCoupling(groups, reserves, ports)

    def _ports_of(self, row: RowControls) -> Buffers[tuple[Ports, Ports]]:
        if (lender := self._ports.get(_key(row))) is None:
            lender = Buffers(partial(self._make_ports, row))
            self._ports = dict([*self._ports.items(), (_key(row), lender)][-KEPT_PORTS:])
        return lender

    def _make_ports(self, row: RowControls, of_copies: int) -> tuple[Ports, Ports]:
        intact, copy = self.exact.problem, self._posed.problem
        return (
            make_ports(intact.pattern, row.places_in(intact) // SIDE, 1),
            make_ports(copy.pattern, row.places_in_copy(copy) // SIDE, of_copies),
        )


def _key(row: RowControls) -> bytes:
    return row.entries.tobytes() + row.buses.tobytes()


def _links(rows: list[SecureRow], linked: Linked | None) -> JointLinks | None:
    if linked is None:
        return None
    solver, given = linked
    return JointLinks(rows, solver.places, given, ByResponses(rows, solver.places), LINK_ALERT)
