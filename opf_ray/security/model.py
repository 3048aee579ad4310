"""One row's grid after each outage: who holds a voltage, who takes up lost power, what limits."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from opf_ray.common.arrays import Complexes, Floats, Mask
from opf_ray.grid import Grid
from opf_ray.grid.changes import RowValues, edits_of, open_ended_lines
from opf_ray.grid.edited import with_parameters
from opf_ray.grid.edits import Edits, Parameters
from opf_ray.grid.ramps import ramps_by_share
from opf_ray.grid.relief import demand_buses, fixed_buses
from opf_ray.grid.variations import CORRECTIVE
from opf_ray.security.contingencies import Pairs
from opf_ray.security.topology import Topology, joined

UNLIMITED = 1e6  # p.u.; beside such a generator, others take no share


class Loss(NamedTuple):
    """What an outage takes, beside branches."""

    units: Mask
    buses: Mask
    demands: Mask  # of `relief.demand_buses`
    store_demand: Complexes  # at each bus: of the stores that are neither dispatched nor loads
    shunt: Complexes  # at each bus


class OutageModel:
    """All that depends on neither the size of the loads nor the dispatch."""

    def __init__(
        self, topology: Topology, row: RowValues, parameters: Floats, judged: tuple[int, ...]
    ) -> None:
        """`judged` is the topology's choice of parts for the row."""
        self.listed = listed = topology.listed
        self.grid = grid = listed.grid
        self.parameters, self._at, self._row = parameters, Parameters.of(grid), row
        self.closed, self.island = topology.closed, topology.island
        self.live = self.part("energised") > 0
        self.lower, self.upper = (self.part(name).reshape(2, -1) for name in ("lower", "upper"))
        self.is_studied = (~topology.splits | listed.emergency.splitting) & listed.is_modelled

        controls = grid.controls
        self.running = row.running[0] & self.live[grid.generators.bus]
        is_link = np.isin(np.arange(grid.n_gen), [grid.links.source, grid.links.target])
        is_load = controls.ties_q & (self.lower[0] < 0) & (self.upper[0] == 0)
        self.forms = self.running & controls.forms_grid & ~is_load & ~is_link
        is_link &= (self.lower != self.upper).any(0)  # a DC line that is out has no range
        self.regulates = self.forms | (self.running & (is_link | ~np.isnan(controls.setpoint)))
        shares = self.running & ~is_link & ~controls.is_relief & np.isnan(controls.most_energy)
        self.weight = self.upper[0].clip(0, UNLIMITED) * shares

        self.dead = topology.dead_buses(judged)
        self.opened = joined(topology.opened, topology.branches_at(self.dead))
        self.thinned = topology.thinned
        injections = self.dead, listed.units, listed.loads, listed.stores, listed.shunts
        changing = np.unique(np.concatenate([outage for outage, _ in injections]))
        self.tripping = changing[self.is_studied[changing]]  # the outages that have a `Loss`

    def part(self, name: str) -> Floats:
        return self.parameters[getattr(self._at, name)]

    def loss(self, outage: int) -> Loss:
        grid, listed, links = self.grid, self.listed, self.grid.links
        buses = _chosen(self.dead, outage, grid.n_bus)
        at_demands = demand_buses(grid)
        demands = _chosen(listed.loads, outage, len(at_demands)) | buses[at_demands]
        units = _chosen(listed.units, outage, grid.n_gen) | buses[grid.generators.bus]
        units[links.source] = units[links.target] = units[links.source] | units[links.target]
        if grid.controls.is_relief.any():  # what is gone cannot be shed
            units[grid.controls.is_relief] = demands

        spare, store_demand = grid.spare_loads, np.zeros(grid.n_bus, complex)
        stores = _chosen(listed.stores, outage, len(spare.bus))
        np.add.at(store_demand, spare.bus[stores], (spare.nominal * spare.weight)[stores])
        shunt = np.zeros(grid.n_bus, complex)
        shunts = self.lost_shunts(outage) * self._row.shunt_status[0]
        np.add.at(shunt, grid.shunts.bus, shunts * self._row.shunt_admittance[0])
        if (named := _chosen(listed.buses, outage, grid.n_bus)).any():
            circuits = self._row.circuits[0] - _chosen(listed.branches, outage, len(self.closed))
            left = self.closed & (circuits > 0)
            share = circuits / self._row.circuits[0].clip(1) * grid.branches.circuits
            shunt -= open_ended_lines(self._edited, left, named, share)
        return Loss(units & self.running, buses, demands, store_demand * ~buses, shunt)

    def lost_shunts(self, outage: int) -> Mask:
        return _chosen(self.listed.shunts, outage, len(self.grid.shunts.bus))

    @cached_property
    def _edited(self) -> Grid:
        return with_parameters(self.grid, self.parameters)

    @cached_property
    def no_loss(self) -> Loss:
        return self.loss(-1)

    def circuits_left(self, outage: int) -> Floats:
        """Of each branch, as a share of those in the row."""
        count, circuits = len(self.closed), self._row.circuits[0].clip(1)
        share = 1 - _chosen(self.thinned, outage, count) / circuits
        return share * (self.closed & ~_chosen(self.opened, outage, count))

    def references(self, loss: Loss) -> Mask | None:
        """Buses, dead ones too. Where no generator is left at one, the island's largest takes over.

        None if an island has lost its last one.
        """
        grid, forms = self.grid, self.forms & ~loss.units
        bus, is_dead = grid.generators.bus, ~self.live | loss.buses
        chosen = np.zeros(grid.n_bus, bool)
        chosen[bus[forms]] = ~np.isnan(self.part("reference_angle")[bus[forms]])
        for island in np.setdiff1d(self.island[~is_dead], self.island[chosen]):
            if not len(units := np.flatnonzero(forms & (self.island[bus] == island))):
                return None
            chosen[bus[units[self.upper[0, units].argmax()]]] = True
        return chosen | is_dead

    def at_buses(self, loss: Loss) -> dict[str, Any]:
        """What the elements that are left make of each bus."""
        grid, controls, gone = self.grid, self.grid.controls, loss.units
        left = self.regulates & ~gone
        buses = grid.generators.bus[left]
        parts: dict[str, Any] = {"regulates": np.bincount(buses, minlength=grid.n_bus) > 0}
        for name, limits in (("least_q", self.lower), ("most_q", self.upper)):
            parts[name] = np.bincount(buses, limits[1, left], grid.n_bus)
        for name, lost, ward in (
            ("fixed_demand", loss.store_demand.copy(), controls.ward_demand),
            ("shunt", loss.shunt.copy(), controls.ward_shunt),
        ):
            np.add.at(lost, controls.ward_bus[gone], ward[gone])
            parts[name] = self.part(name) - np.r_[lost.real, lost.imag]
        return parts

    @cached_property
    def rate_scale(self) -> Floats:
        """Of each branch end."""
        return np.tile(self._row.rate_scale[0], 2)

    @cached_property
    def rate(self) -> Floats:
        """Of each branch end."""
        branches, given = self.grid.branches, self.listed.emergency.rating
        rate = branches.emergency_rate * self._row.rate_scale[0]
        if given is not None:
            rate = np.where(np.isfinite(branches.rate), self.part("rate") * given, rate)
        return np.tile(rate, 2) * branches.end_share.T.ravel()

    @cached_property
    def band(self) -> Floats:
        """[lowest, highest] of each bus. A set-point is no limit: a generator may lose its hold."""
        grid, usual, wider = self.grid, self.grid.bands, self.listed.emergency.voltage
        (low,), (high,) = self._row.bands
        low, high = np.where(low == high, [usual.vm_min, usual.vm_max], [low, high])
        if wider is None:
            low, high = np.fmin(low, usual.emergency_min), np.fmax(high, usual.emergency_max)
        band = np.repeat([[0.0], [np.inf]], grid.n_bus, 1)
        np.maximum.at(band[0], grid.names.bus_index, low - (wider or 0))
        np.minimum.at(band[1], grid.names.bus_index, high + (wider or 0))
        return np.where(self.live, band, [[0.0], [np.inf]])

    @cached_property
    def _given_row(self) -> RowValues:
        return (
            self._row
            if self.listed.given is self.grid
            else RowValues(self.listed.given, self._row.inputs)
        )

    @cached_property
    def allowance(self) -> Floats:
        """How far each generator may move after an outage. Loads and stores keep their P."""
        given, share = self.listed.given, self.listed.emergency.corrective
        usual = ramps_by_share(given, share) if share else np.zeros(given.n_gen)
        columns = given.variations.generators(given.variations.kind == CORRECTIVE)
        allowance = np.zeros(self.grid.n_gen)
        allowance[: given.n_gen] = self._given_row.table(usual, columns)[0]
        may_move = (self.weight > 0) & (self.move_limits[0] < self.move_limits[1])
        # No move need be larger than all the load.
        return allowance.clip(0, 2 * abs(given.total_load(given.nominal)) + 1) * may_move

    @cached_property
    def move_limits(self) -> Floats:
        """[lower, upper] of P. Soft limits let a unit spill, but not after an outage."""
        given, limits = self.listed.given, np.stack([self.lower[0], self.upper[0]])
        if given is not self.grid:
            at = Parameters.of(given)
            edits = edits_of(given, self._given_row.inputs)
            limits[0, : given.n_gen] = edits.applied(at.defaults, at.lower[: given.n_gen])[0]
        return limits

    def shared_units(self, loss: Loss) -> Mask:
        """Those whose P the others take up. Within an island, a DC line only changes the losses."""
        links, island = self.grid.links, self.island[self.grid.generators.bus]
        within = island[links.source] == island[links.target]
        shared = loss.units.copy()
        shared[np.r_[links.source[within], links.target[within]]] = False
        return shared

    def demands(self, loads: Floats) -> Floats:
        """[P, Q] of each of `relief.demand_buses`, at 1 p.u. and before any is shed."""
        grid = self.grid
        of_loads = loads[: len(grid.loads.nominal)].reshape(-1, 2).T * grid.loads.weight
        return np.hstack([of_loads, self._fixed_demands])

    @cached_property
    def _fixed_demands(self) -> Floats:
        return self.part("fixed_demand").reshape(2, -1)[:, fixed_buses(self.grid)]

    def lost_demand(self, loss: Loss, drawn: Floats) -> Floats:
        """The P in each island, where each demand draws so much."""
        count, at_demands = self.island.max() + 1, self.island[demand_buses(self.grid)]
        of_stores = np.bincount(self.island, loss.store_demand.real, count)
        return (of_stores + np.bincount(at_demands, drawn * loss.demands, count)).astype(float)


def _chosen(pairs: Pairs, outage: int, count: int) -> Mask:
    first, stop = np.searchsorted(pairs[0], [outage, outage + 1])
    chosen = np.zeros(count, bool)
    chosen[pairs[1][first:stop]] = True
    return chosen


def model_key(grid: Grid, inputs: Floats, edits: Edits) -> bytes:
    """Rows with the same key share a topology."""
    return (
        inputs[len(grid.loads.nominal) :].tobytes() + edits.place.tobytes() + edits.value.tobytes()
    )
