"""What an AC solution tells the integer model about the network.

Let N be the least penalty at which the network takes a step's injections. At a solution with the
powers p0 and q0, the prices of its buses are the slopes of N, so that

    N >= N0 - price_p . (p - p0) - price_q . (q - q0)

Each unit's q is then put at the limit that earns most, times its status. That gives a cut in p and
u alone, which knows losses, congestion and the need for voltage support. The AC problem is not
convex, so a cut is no proof.
"""

from typing import NamedTuple

import numpy as np

from opf_ray.commitment.model import Model
from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.grid.edits import Edits, Parameters
from opf_ray.labeling.labels import GIVES_WAY
from opf_ray.pipeline import answers
from opf_ray.pipeline.answers import PENALTY, Answers
from opf_ray.pipeline.soft import SoftSolver

MARGIN = 1e-3  # of the demand, by which a cut from a step that broke a firm limit asks for more


class Trial(NamedTuple):
    """Some steps of a window in AC, with prices and with their penalties accounted for."""

    steps: Indices
    edits: Edits
    found: Answers


class Cuts:
    """`weight` makes limits that are firm dearer in the model than the soft solver has them."""

    def __init__(self, model: Model, soft: SoftSolver, weight: float) -> None:
        self._model, self._window, self._grid = model, model.window, model.window.grid
        self._soft, self._weight = soft, weight

    def add(self, trial: Trial, *, is_firm: bool, is_linked: bool = False) -> None:
        """The multipliers of a budget on flows hold only for all steps together."""
        found, model = trial.found, self._model
        is_known = self.teaches(trial)
        price_p, price_q = np.split(self._prices(found), 2, 1)
        power = np.nan_to_num(found.state[:, self._grid.in_state.pg])
        price_q = price_q[:, self._window.fleet.generators]
        worth, earned = self._reactive_worth(trial, price_q)
        penalty = self._network_penalty(trial)
        needed = penalty + (price_p * power).sum(1) + earned

        size = np.maximum(np.abs(price_p).max(1), np.abs(price_q).max(1))
        is_known &= size > 1e-6 * model.money
        size, shed_price = size.clip(1e-300), self._soft.penalties.shed or 0.0
        is_broken = penalty > shed_price * GIVES_WAY
        needed += (is_broken & is_firm) * MARGIN * np.abs(model.demand[trial.steps]) * size
        # Where nothing gives way, N is steeper than these prices, up to those of the soft limits.
        steepness = np.where(is_broken, 1.0, self._room(found))
        of_shortfall = shed_price / steepness * np.where(is_broken & ~is_firm, self._weight, 1.0)
        terms = [
            (of_shortfall, model.shortfall[trial.steps]),
            (price_p, model.power[trial.steps]),
            (worth, model.running[trial.steps]),
        ]
        further = self._grid.further
        if (
            is_linked
            and np.isin(further.row_entry[further.needs_network], further.budget_steps).any()
        ):
            scale = size.max() * is_known.all()
            summed = [(f.reshape(1, -1) / size.max(), v.reshape(1, -1)) for f, v in terms]
            first = (np.zeros(1), model.shortfall[:1])
            model.program.require([first, *summed], needed.sum() / size.max(), where=scale > 0)
            return
        scaled = [((factor.T / size).T, places) for factor, places in terms]
        model.program.require(scaled, needed / size, where=is_known)

    def _reactive_worth(self, trial: Trial, price_q: Floats) -> tuple[Floats, Floats]:
        """What each unit's q earns if it runs, and what all earned in the trial.

        Where q has a price it is at a limit, though perhaps only after an outage.
        """
        window, at = self._window, Parameters.of(self._grid)
        places = self._grid.n_gen + window.fleet.generators
        whole = (limit[trial.steps][:, places] for limit in (window.lower, window.upper))
        tried = (
            trial.edits.applied(at.defaults, limit[places]).clip(-window.reach, window.reach)
            for limit in (at.lower, at.upper)
        )
        worth = np.maximum(*(price_q * limit for limit in whole))
        earned = np.maximum(*(price_q * limit for limit in tried))
        return worth, earned.sum(1)

    def teaches(self, trial: Trial) -> Mask:
        """Steps with a solution and with every bus alive. Prices know nothing of a dead one."""
        at = Parameters.of(self._grid)
        alive = trial.edits.applied(at.defaults, at.energised)
        has_all = (alive == self._window.parameters("energised")[trial.steps]).all(1)
        return has_all & (trial.found.status != answers.UNSOLVED)

    def exclude(self, steps: Indices, running: Mask) -> None:
        """In each of these steps, some unit must have another status, or z pays for it."""
        model, pattern = self._model, running[steps]
        terms = (1, model.shortfall[steps]), (np.where(pattern, -1, 1), model.running[steps])
        model.program.require(terms, 1 - pattern.sum(1))

    def _prices(self, found: Answers) -> Floats:
        """Of [pg, qg], less what the constraints that the model lacks take of them."""
        grid, further = self._grid, self._grid.further
        price = found.price[:, grid.generation_row]
        if (rows := np.flatnonzero(further.needs_network)).size:
            entries = grid.in_state.further.start + further.constraints[rows]
            multiplier = found.multiplier[:, np.searchsorted(grid.bounded, entries)]
            price = price - multiplier @ further.of_supply[rows][:, : 2 * grid.n_gen]
        price[:, grid.tied] += grid.generators.q_per_p[grid.tied] * price[:, grid.n_gen + grid.tied]
        price[:, grid.n_gen + grid.tied] = 0
        return np.nan_to_num(price)

    def _network_penalty(self, trial: Trial) -> Floats:
        """Without that for the limits which the model has itself."""
        grid, found, at = self._grid, trial.found, Parameters.of(self._grid)
        if not found.relief.shape[1]:
            return np.zeros(len(trial.steps))
        further, prices = grid.further, self._soft.penalties
        limits = (
            trial.edits.applied(at.defaults, limit[: grid.n_gen]) for limit in (at.lower, at.upper)
        )
        least = np.clip(0, *limits)
        spilled = ((least - found.state[:, grid.in_state.pg]) * np.sign(least)).clip(0).sum(1)
        modelled = np.setdiff1d(
            further.overloadable,
            further.constraints[further.needs_network[: len(further.constraints)]],
        )
        entries = found.state[:, grid.in_state.further][:, modelled]
        lower, upper = (
            trial.edits.applied(at.defaults, limit[modelled])
            for limit in (at.further_lower, at.further_upper)
        )
        excess = np.maximum(lower - entries, entries - upper).clip(0).sum(1)
        known = (prices.shed or 0.0) * spilled + (prices.overload or 0.0) * excess
        return np.nan_to_num(found.relief[:, PENALTY] - known).clip(0)

    def _room(self, found: Answers) -> Floats:
        """The factor by which each step's prices could grow before anything gave way."""
        shed_price = self._soft.penalties.shed or 0.0
        use = np.hstack(
            [
                np.abs(found.price) / shed_price,
                np.abs(found.multiplier) / self._soft.most_multiplier,
            ]
        )
        return 1 / np.nan_to_num(use).max(1).clip(1e-6, 1)
