"""Solves one horizon: with its links, its soft limits and its outages."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.common.interrupts import interruptible
from opf_ray.exact.control import INFEASIBLE, OPTIMAL, UNSETTLED
from opf_ray.exact.horizon_links import HorizonLinks
from opf_ray.exact.linked import LinkedSolver, LinkSet
from opf_ray.exact.rows import Start
from opf_ray.exact.settings import Settings, settings
from opf_ray.exact.solver import IPOPT, Solutions, within
from opf_ray.grid.edits import Edits
from opf_ray.grid.horizons import Horizon
from opf_ray.grid.relief import demand_buses
from opf_ray.joint import many_stores
from opf_ray.kernels.check import WORST
from opf_ray.labeling.builtin import BuiltinSolver
from opf_ray.pipeline import answers
from opf_ray.pipeline.answers import Answers
from opf_ray.pipeline.security import SecureAnswerer
from opf_ray.pipeline.soft import SoftSolver
from opf_ray.security.program import Outcome
from opf_ray.security.verdicts import Verdict

FIRST = settings(push=1.0, max_steps=200, link_alert=0.8)
SOFT = settings(push=1.0, max_steps=200, link_alert=0.8, penalty=1e3)
CAREFUL = settings(
    push=1.0, max_steps=400, longest_step=0.1, correction=0.0, flow_alert=0.5, link_alert=0.0
)
# At a negative price, losses pay, so a row curves downward. Among hundreds of rows, one of them
# would block nearly every step. Each of these goes on from where the last attempt ended.
DAMPED = [
    settings(push=0.3, max_steps=300, link_alert=0.8, damping=damping, trusted_steps=300)
    for damping in (0.03, 0.3, 0.1, 0.03)
]
DAMPED_BARRIER = 1e-3
EXPLAINING = settings(push=1.0, max_steps=200, penalty=1e4, keeps_penalty=True)
START_BARRIER = 1.0  # times a mean load
WASTED = 1e-6  # p.u. hours that a store may lose in a step by charging and discharging at once
ROUNDS = 4  # of forbidding that, after which every step keeps its direction
ROUGHLY = 1e-2  # p.u.; rows that hold so well still show which links are the cause
GIVE = 300.0  # to explain a failure, ramps and energies break so much more easily than other limits


class Asked(NamedTuple):
    prices: bool
    tolerance: float
    securer: SecureAnswerer | None
    start: Start | None = None  # of each step: a network's, or a user's


class Solved(NamedTuple):
    found: Answers
    verdicts: list[Verdict | None]
    ramp_price: Floats  # this and the next: the signed multipliers of each step's links
    energy_price: Floats
    unlinked: Floats | None = None  # without a solution: states that break only links


class HorizonSolver:
    def __init__(self, exact: BuiltinSolver, soft: SoftSolver | None) -> None:
        self._exact, self._grid, self._soft = exact, exact.grid, soft
        self._posed = exact if soft is None else soft.solver
        self._firm = None if soft is None else HorizonSolver(exact, None)
        self._linked: dict[bytes, tuple[HorizonLinks, LinkedSolver]] = {}

    def prepare(self) -> None:
        """Makes the start once, before threads need it."""
        self._start(None)

    def solve(
        self, loads: Floats, edits: Edits, horizon: Horizon, asked: Asked, *, explains: bool
    ) -> Solved:
        if asked.securer is not None and (
            firm := self._without_relief(loads, edits, horizon, asked)
        ):
            return firm
        soft, start = self._soft, self._start(asked.start)
        posed = edits if soft is None else soft.relaxed.edits(loads, edits)
        links, linked = self._linked_solver(horizon)
        steps, verdicts = 0, list[Verdict | None]([None] * len(loads))
        for turn in range(ROUNDS + 1):
            given = links.of(horizon)
            solutions, variables = self._optimum(start, loads, posed, horizon, given, asked)
            if asked.securer is not None and solutions.is_optimal.all():
                optimum = Outcome.unsecured(solutions, variables)
                verdicts, variables = asked.securer.secure_horizon(
                    loads, edits, (linked, given), optimum, is_soft=soft is not None
                )
            steps += solutions.found.steps[0]
            if not solutions.is_optimal.all():
                break
            if (one_way := _one_way(horizon, links, variables, turn + 1 == ROUNDS)) is None:
                break
            horizon = one_way
        solutions.found.steps[:] = steps
        if soft is None:
            found = Answers.exactly(solutions, prices=asked.prices)
        else:
            found = soft.answers(solutions, loads, edits, prices=asked.prices)
        solved = Solved(
            found,
            verdicts,
            *(variables[:, links.variables + some] for some in (links.change, links.energy)),
        )
        if solutions.is_optimal.all() or not explains:
            return solved
        giving = links.of(horizon, GIVE)
        again = many_stores.attempt(linked, EXPLAINING, start, loads, posed, giving, False)[0]
        entries = slice(None) if soft is None else soft.relaxed.entries
        holds = not again.is_unsettled.any() or (again.summary[:, WORST] < ROUGHLY).all()
        return solved._replace(unlinked=again.found.state[:, entries] if holds else None)

    def _without_relief(
        self, loads: Floats, edits: Edits, horizon: Horizon, asked: Asked
    ) -> Solved | None:
        """A secure horizon in which nothing would give way needs no larger problem."""
        if self._soft is None or self._firm is None:
            return None
        firm = self._firm.solve(loads, edits, horizon, asked._replace(prices=True), explains=False)
        found = firm.found
        if any(verdict is None or len(verdict.insecure) for verdict in firm.verdicts):
            return None
        if not self._soft.is_plain(loads, edits, found.price, found.multiplier).all():
            return None
        relief = np.zeros((len(loads), answers.SHARES + len(demand_buses(self._grid))))
        if not asked.prices:
            found = replace(found, price=found.price[:, :0], multiplier=found.multiplier[:, :0])
        return firm._replace(found=replace(found, relief=relief))

    def _optimum(
        self,
        start: Start,
        loads: Floats,
        edits: Edits,
        horizon: Horizon,
        given: LinkSet,
        asked: Asked,
    ) -> tuple[Solutions, Floats]:
        """With the links' variables."""
        links, linked = self._linked_solver(horizon)
        steps = 0

        def attempt(how: Settings, begin: Start) -> tuple[Solutions, Floats]:
            nonlocal steps
            how = within(how, asked.tolerance)
            solutions, variables = many_stores.attempt(
                linked, how, begin, loads, edits, given, True
            )
            steps += solutions.found.steps[0]
            solutions.found.steps[:] = steps
            return solutions, variables

        solutions, variables = attempt(FIRST if self._soft is None else SOFT, start)
        for how in DAMPED:
            if solutions.is_unsettled.any() and _has_negative_prices(solutions):
                barrier = np.array([DAMPED_BARRIER])
                solutions, variables = attempt(how, self._posed.start_at(solutions.found, barrier))
        if solutions.is_unsettled.any():
            solutions, variables = attempt(CAREFUL, self._start(None))
        if not solutions.is_unsettled.any() or self._grid.extensions:
            return solutions, variables
        variables = np.zeros(variables.shape)
        solutions, *flows = self._by_ipopt(solutions, loads, edits, horizon, links.lossy)
        variables[:, links.charge], variables[:, links.discharge] = flows
        solutions.found.multiplier[:] = 0  # those of the failed attempt
        return solutions, variables

    def _by_ipopt(
        self, solutions: Solutions, loads: Floats, edits: Edits, horizon: Horizon, lossy: Indices
    ) -> tuple[Solutions, Floats, Floats]:
        from opf_ray.labeling.horizon_program import HorizonProgram

        found, none = solutions.found, np.zeros((len(loads), len(lossy)))
        # A step that has no solution even alone would keep Ipopt long, for nothing.
        if not self._posed.solve(loads, edits, duals=False).is_optimal.all():
            found.verdict[:] = INFEASIBLE
            return solutions, none, none
        with self._posed.ipopt_lock:
            optimum = interruptible(
                lambda: HorizonProgram(self._posed.grid, loads, edits, horizon).solve()
            )
        found.verdict[:] = UNSETTLED if optimum is None else OPTIMAL
        if optimum is not None:
            found.state[:], found.price[:] = optimum.state, optimum.price[: len(found.price)]
            solutions = self._posed.checked(FIRST, loads, edits, found)
        solutions.source[:] = IPOPT
        return (
            (solutions, none, none)
            if optimum is None
            else (solutions, optimum.charge[:, lossy], optimum.discharge[:, lossy])
        )

    def _linked_solver(self, horizon: Horizon) -> tuple[HorizonLinks, LinkedSolver]:
        if (key := horizon.units.tobytes()) not in self._linked:
            links = HorizonLinks(horizon, self._posed.grid)
            self._linked[key] = links, LinkedSolver(self._posed, links.generators, links.variables)
        return self._linked[key]

    def _start(self, predicted: Start | None) -> Start:
        """Links move the optimum far from that of a row alone, so the barrier starts high."""
        if self._soft is not None:
            if predicted is None:
                return self._soft.start
            state = np.zeros((len(predicted.state), self._posed.grid.n_state))
            state[:, self._soft.relaxed.entries] = predicted.state
            return self._soft.start._replace(state=state)
        start = predicted or self._exact.nominal
        mean_load = self._exact.problem.load / max(1, len(self._grid.loads.bus))
        return start._replace(barrier=np.array([START_BARRIER * mean_load]))


def _has_negative_prices(solutions: Solutions) -> bool:
    found = solutions.found
    price_of_p = np.split(found.price, 2, axis=1)[0]
    is_finite = np.isfinite(found.state).all() and np.isfinite(found.multiplier).all()
    return bool(is_finite and (price_of_p.mean(1) < 0).any())


def _one_way(
    horizon: Horizon, links: HorizonLinks, variables: Floats, is_last: bool
) -> Horizon | None:
    """With a direction for each step in which a store wastes power; None if none does."""
    charge, discharge = variables[:, links.charge], variables[:, links.discharge]
    into, out_of = (efficiency[links.lossy] for efficiency in horizon.efficiencies)
    wasted = np.minimum(charge, discharge) * (1 / out_of - into) * horizon.hours
    if (wasted <= WASTED).all():
        return None
    chosen, fills = np.zeros((2, *horizon.most_charge.shape), bool)
    chosen[:, links.lossy] = (wasted > WASTED / len(horizon)) | is_last
    fills[:, links.lossy] = charge * into >= discharge / out_of
    return horizon.one_way(chosen & fills, chosen & ~fills)
