"""A grid in which generation is nearly free, and a probe earns for each MW that it adds."""

from dataclasses import replace

import numpy as np

from opf_ray.capacity.question import LOAD, TRANSFER, Question, Site
from opf_ray.common.arrays import Floats, Indices
from opf_ray.common.errors import InputError
from opf_ray.grid import Grid
from opf_ray.grid.areas import areas_of_buses
from opf_ray.grid.edits import Edits, Parameters
from opf_ray.grid.extensions import Constraints
from opf_ray.grid.model import Links, Task
from opf_ray.grid.outputs import flow_ends
from opf_ray.grid.spares import join, without_costs
from opf_ray.grid.stores import with_stores
from opf_ray.grid.variations import MAX_P, MIN_P
from opf_ray.tables.reading.scenarios import Scenarios

NAME, SINK = "probe_0", "probe_1"
LOSS_PRICE = 1e-3  # of the probe's; it makes the optimum distinct
REACH = 20.0  # times the highest load; a probe that gets so far has no limit


class Probe:
    """It is made a store, as a store keeps its power after an outage. Amounts are in p.u."""

    def __init__(self, scenarios: Scenarios, question: Question, site: Site) -> None:
        given = scenarios.grid
        highest = np.abs(given.demand(scenarios.per_unit)).sum(1).max()
        self.reach = REACH * max(float(highest), given.nominal_load)
        self.least = -self.reach if question.kind == TRANSFER else 0.0
        self._sign = -1.0 if question.kind == LOAD else 1.0
        self._q_per_p = question.q_per_p
        self.is_transfer = question.kind == TRANSFER
        self._unit, self._scenarios = given.n_gen, scenarios
        if question.kind == TRANSFER:
            grid = self._with_transfer(given, site)
        else:
            self.bus = int(given.names.bus_index[given.names.buses.index(site[0])])
            grid = self._with_unit(given, NAME, self.least, self.reach, question.q_per_p)
        limits = f"{NAME}_{MIN_P}", f"{NAME}_{MAX_P}"
        self.grid_with_costs = grid = replace(grid, task=Task(), varied=(*grid.varied, *limits))
        costs = without_costs(grid.costs, np.arange(2 * grid.n_gen))
        costs.polynomial[: given.n_gen, 1] = LOSS_PRICE * grid.base_mva
        costs.polynomial[self._unit, 1] = -self._sign * grid.base_mva
        free = np.zeros(len(grid.hinges.generator))
        self.grid = replace(grid, costs=costs, hinges=replace(grid.hinges, above=free, below=free))

    def _with_unit(self, grid: Grid, name: str, least: float, most: float, q_per_p: float) -> Grid:
        low, high = sorted(self._sign * np.array([least, most]))
        free = np.inf if q_per_p else 0.0
        limits = np.array([low, -free]), np.array([high, free])
        grid = with_stores(grid, [name], np.array([self.bus]), *limits, most_energy=np.zeros(1))
        ratios = np.r_[grid.generators.q_per_p[:-1], q_per_p or np.nan]
        return replace(
            grid,
            generators=replace(grid.generators, q_per_p=ratios),
            names=replace(grid.names, generator_sign=np.r_[grid.names.generator_sign[:-1], 1.0]),
        )

    def _with_transfer(self, grid: Grid, areas: Site) -> Grid:
        """The flow is at least the probe's power, which a sink at the same bus takes back."""
        terms, factors = _ties(grid, *areas)
        self.bus = int(grid.generators.bus[0])
        for name in (NAME, SINK):
            grid = self._with_unit(grid, name, -self.reach, self.reach, 0.0)
        back = Links(np.array([self._unit]), np.array([self._unit + 1]), -np.ones(1), np.zeros(1))
        old = grid.extensions.constraints
        constraints = Constraints(
            names=(*old.names, NAME),
            scale=np.r_[old.scale, 1.0],
            lower=np.r_[old.lower, 0.0],
            upper=np.r_[old.upper, np.inf],
            budgets=old.budgets,
            term_owner=np.r_[old.term_owner, np.full(len(terms) + 1, len(old.names))],
            term_column=(*old.term_column, *terms, f"{NAME}_p_mw"),
            term_factor=np.r_[old.term_factor, factors, -1.0],
        )
        extensions = replace(grid.extensions, constraints=constraints)
        return replace(grid, links=join(grid.links, back), extensions=extensions)

    def scenarios(self, rows: Indices, least: float, most: float) -> Scenarios:
        """In which the probe adds between these amounts. Moves from a schedule are free."""
        given, variations = self._scenarios, self.grid.variations
        limits = np.sort(self._sign * np.array([least, most])) * self.grid.base_mva
        inputs = np.hstack([given.inputs[rows], np.tile(limits, (len(rows), 1))])
        prices = np.flatnonzero(variations.is_above | variations.is_below)
        inputs[:, len(self.grid.loads.nominal) + prices] = 0
        return Scenarios(self.grid, inputs)

    def as_demand(self, edits: Edits, amount: float) -> Edits:
        """Those of rows of the grid without the probe, with that amount as a fixed demand."""
        at, count = Parameters.of(self._scenarios.grid), len(edits.start) - 1
        places = at.fixed_demand[[self.bus, self.grid.n_bus + self.bus]]
        added = -self._sign * amount * np.array([1.0, self._q_per_p])
        demand = edits.applied(at.defaults, places) + added
        return Edits.of(count, [(edits.row, edits.place, edits.value), at.set_to(places, demand)])

    def amounts(self, state: Floats) -> Floats:
        return self._sign * state[:, self.grid.in_state.pg.start + self._unit]


def _ties(grid: Grid, source: str, target: str) -> tuple[list[str], Floats]:
    """The columns whose sum leaves one area for the other, and their factors."""
    area, ends, links = areas_of_buses(grid), grid.ends, grid.links
    terms = {
        name: 1.0
        for name, end in flow_ends(grid).items()
        if (area[ends.near[end]], area[ends.far[end]]) == (source, target)
    }
    for near, far in zip(
        np.r_[links.source, links.target], np.r_[links.target, links.source], strict=True
    ):
        if tuple(area[grid.generators.bus[[near, far]]]) == (source, target):
            terms[f"{grid.names.generators[near]}_p_mw"] = -grid.names.generator_sign[near]
    if not terms:
        raise InputError(f"no branch or DC line joins {source} and {target}")
    return list(terms), np.array(list(terms.values()))
