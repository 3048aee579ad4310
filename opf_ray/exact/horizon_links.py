"""A horizon's ramps and stores as links between its rows.

P[t] - P[t - 1] = change[t]                        within the ramp
P[t] = discharge[t] - charge[t]                    of a store with losses
energy[t] - energy[t - 1] = hours (efficiency charge[t] - discharge[t] / efficiency)
spent[t] - spent[t - 1] = step[t]                  of a budget, whose own entry is the last spent
"""

from typing import Any

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.exact.linked import LinkSet
from opf_ray.grid import Grid
from opf_ray.grid.horizons import Horizon

HAIR = 1e-9  # equal bounds would fix a variable, which then could not show a violation


class HorizonLinks:
    """Each row's own variables are the changes, the energies, the charges, the discharges and
    what each budget has spent.
    """

    def __init__(self, horizon: Horizon, posed: Grid) -> None:
        """`posed` is the horizon's grid, or its larger problem with soft limits."""
        units, stores = horizon.units, horizon.grid.stores
        further, first = horizon.grid.further, 2 * posed.n_gen
        budgets, budget_steps = first + further.budgets, first + further.budget_steps
        self.generators = np.unique(np.r_[units, stores, budgets, budget_steps])
        self.lossy = np.flatnonzero(np.prod(horizon.efficiencies, 0) < 1)
        sizes = len(units), len(stores), len(self.lossy), len(self.lossy), len(budgets)
        self.variables = sum(sizes)
        self.change, self.energy, self.charge, self.discharge, self.spent = np.split(
            np.arange(self.variables), np.cumsum(sizes[:-1])
        )
        self._unit, self._store, self._budget, self._budget_step = (
            np.searchsorted(self.generators, some)
            for some in (units, stores, budgets, budget_steps)
        )

    def of(self, horizon: Horizon, give: float = 1.0) -> LinkSet:
        """Changes and energies count in units of `give`, so their limits break that much more
        easily.
        """
        steps, lossy, first_variable = len(horizon), self.lossy, len(self.generators)
        lossless = np.setdiff1d(np.arange(len(self.energy)), lossy)
        # A link has the number of a variable of its row: any but a discharge.
        exists, target = np.ones((steps, self.variables), bool), np.zeros((steps, self.variables))
        exists[:, self.change], exists[:, self.discharge] = np.isfinite(horizon.ramp), False
        target[0, self.change], target[0, self.energy] = horizon.before.power, horizon.before.energy
        number, terms = np.cumsum(exists).reshape(exists.shape) - 1, []

        def add(links: Indices, control: Indices, coefficient: Any, back: int = 0) -> None:
            row, k = np.nonzero(exists[back:, links])
            factor = np.broadcast_to(coefficient, (steps, len(links)))[row, k]
            row, k, factor = (part[factor != 0] for part in (row, k, factor))
            terms.append((number[row + back, links[k]], row, control[k], factor))

        charge, discharge = (efficiency[lossy] for efficiency in horizon.efficiencies)
        add(self.change, first_variable + self.change, -give)
        add(self.change, self._unit, 1.0)
        add(self.change, self._unit, -1.0, back=1)
        add(self.energy, first_variable + self.energy, give)
        add(self.energy, first_variable + self.energy, -give, back=1)
        add(self.energy[lossless], self._store[lossless], horizon.hours)
        add(self.energy[lossy], first_variable + self.charge, -horizon.hours * charge)
        add(self.energy[lossy], first_variable + self.discharge, horizon.hours / discharge)
        add(self.charge, self._store[lossy], 1.0)
        add(self.charge, first_variable + self.charge, 1.0)
        add(self.charge, first_variable + self.discharge, -1.0)
        share = horizon.budget_shares[:, None]
        add(self.spent, self._budget_step, -1.0)
        add(self.spent, self._budget, share)
        add(self.spent, first_variable + self.spent, 1.0 * (share == 0))
        add(self.spent, first_variable + self.spent, -1.0 * (share == 0), back=1)
        variable_term = np.full(exists.sum(), -1)
        variable_term[terms[0][0]] = np.arange(len(terms[0][0]))
        link, row, control, coefficient = map(np.concatenate, zip(*terms, strict=True))
        return LinkSet(
            link,
            row,
            control,
            coefficient,
            target[exists],
            *self._bounds(horizon, give),
            variable_term,
        )

    def _bounds(self, horizon: Horizon, give: float) -> tuple[Floats, Floats, Floats]:
        lower, upper, start = np.zeros((3, len(horizon), self.variables))
        upper[:, self.change] = np.nan_to_num(horizon.ramp + HAIR, posinf=0) / give
        lower[:, self.change] = -upper[:, self.change]
        least, most = horizon.energy_limits
        lower[:, self.energy], upper[:, self.energy] = (least - HAIR) / give, most / give
        start[:, self.energy] = horizon.before.energy / give
        upper[:, self.charge] = horizon.most_charge[:, self.lossy]
        upper[:, self.discharge] = horizon.most_discharge[:, self.lossy]
        goes_on = np.flatnonzero(horizon.budget_shares == 0)
        lower[np.ix_(goes_on, self.spent)], upper[np.ix_(goes_on, self.spent)] = -np.inf, np.inf
        return lower, upper, start
