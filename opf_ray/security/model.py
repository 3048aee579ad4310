"""One row's grid after each outage: who holds a voltage, who takes up lost power, what limits."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.grid import Grid
from opf_ray.grid.changes import RowValues
from opf_ray.grid.edits import Edits, Parameters
from opf_ray.grid.operation import islands_of_rows
from opf_ray.grid.variations import pairs
from opf_ray.security.options import Emergency, Outage
from opf_ray.security.splitting import count_islands

UNLIMITED = 1e6  # p.u.; beside such a generator, others take no share


class Contingencies:
    """A list of outages in a grid's numbering. Pairs ascend by outage."""

    def __init__(self, grid: Grid, outages: Sequence[Outage], emergency: Emergency) -> None:
        self.grid, self.outages, self.emergency = grid, tuple(outages), emergency
        owner = np.array([k for k, own in enumerate(outages) for _ in own.elements], np.intp)
        elements = [name for own in outages for name in own.elements]
        at, branch = pairs(elements, grid.branch_ids)
        self.branches = owner[at], branch
        at, unit = pairs(elements, grid.names.generators)
        self.units = owner[at], unit

    def __len__(self) -> int:
        return len(self.outages)


class OutageModel:
    """All that depends on neither the loads nor the dispatch."""

    def __init__(self, listed: Contingencies, inputs: Floats, parameters: Floats) -> None:
        self.listed, self.grid, self.parameters = listed, (grid := listed.grid), parameters
        self._at, self._row = Parameters.of(grid), RowValues(grid, inputs[None])
        self.closed, self.live = self.part("admittance_scale") > 0, self.part("energised") > 0
        self.island = islands_of_rows(grid, self.closed[None])[0]
        self.lower, self.upper = (self.part(name).reshape(2, -1) for name in ("lower", "upper"))

        controls, self.running = (
            grid.controls,
            self._row.running[0] & self.live[grid.generators.bus],
        )
        is_link = np.isin(np.arange(grid.n_gen), [grid.links.source, grid.links.target])
        is_load = controls.ties_q & (self.lower[0] < 0) & (self.upper[0] == 0)
        self._forms = self.running & controls.forms_grid & ~is_load & ~is_link
        is_link &= (self.lower != self.upper).any(0)  # a DC line that is out has no range
        self.regulates = self._forms | (self.running & (is_link | ~np.isnan(controls.setpoint)))
        shares = self.running & ~is_link & ~controls.is_relief & np.isnan(controls.most_energy)
        self.weight = self.upper[0].clip(0, UNLIMITED) * shares

        outage, branch = listed.branches
        self.opened = outage[self.closed[branch]], branch[self.closed[branch]]
        outage, unit = listed.units
        self.tripping, row = np.unique(outage[self.running[unit]], return_inverse=True)
        self.tripped = np.zeros((len(self.tripping), grid.n_gen), bool)
        self.tripped[row, unit[self.running[unit]]] = True

    def part(self, name: str) -> Floats:
        return self.parameters[getattr(self._at, name)]

    @cached_property
    def isolated(self) -> tuple[Indices, Indices]:
        """Outages, and the inner nodes that go out with them, such as a star point."""
        grid, (outage, branch) = self.grid, self.opened
        ends = np.stack([grid.branches.source, grid.branches.target])
        degree = np.bincount(ends[:, self.closed].ravel(), minlength=grid.n_bus)
        is_own = np.char.startswith(grid.names.buses, "bus")
        degree[np.r_[grid.names.bus_index[is_own], grid.generators.bus, grid.loads.bus]] = -1
        keys, opened = np.unique(outage * grid.n_bus + ends[:, branch], return_counts=True)
        return np.divmod(keys[opened == degree[keys % grid.n_bus]], grid.n_bus)

    @cached_property
    def splits(self) -> Mask:
        grid, count, (outage, branch) = self.grid, len(self.listed), self.opened
        start, found = np.searchsorted(outage, np.arange(count + 2)), np.zeros(count + 1, np.intp)
        ends = np.array(grid.branches.source), np.array(grid.branches.target)
        count_islands(
            *ends, self.closed.copy(), start, branch, np.zeros(grid.n_bus, np.intp), found
        )
        return found[:-1] - np.bincount(self.isolated[0], minlength=count) > found[-1]

    def references(self, tripped: Mask | bool = False) -> Mask | None:
        """Buses, dead ones too. Where no generator is left at one, the island's largest takes over.

        None if an island has lost its last one.
        """
        grid, forms = self.grid, self._forms & ~np.asarray(tripped)
        bus, chosen = grid.generators.bus, ~self.live
        chosen[bus[forms]] = ~np.isnan(self.part("reference_angle")[bus[forms]])
        for island in np.setdiff1d(self.island, self.island[chosen]):
            if not len(units := np.flatnonzero(forms & (self.island[bus] == island))):
                return None
            chosen[bus[units[self.upper[0, units].argmax()]]] = True
        return chosen

    def at_buses(self, tripped: Mask | bool = False) -> dict[str, Any]:
        """What the generators that are left make of each bus."""
        grid, controls, gone = self.grid, self.grid.controls, self.running & tripped
        own = self.regulates & ~gone
        parts: dict[str, Any] = {
            "regulates": np.bincount(grid.generators.bus[own], minlength=grid.n_bus) > 0
        }
        for name, limits in (("least_q", self.lower), ("most_q", self.upper)):
            parts[name] = np.bincount(grid.generators.bus[own], limits[1, own], grid.n_bus)
        for name, ward in (("fixed_demand", controls.ward_demand), ("shunt", controls.ward_shunt)):
            table = self.part(name).reshape(2, -1)
            np.subtract.at(table.T, controls.ward_bus[gone], np.c_[ward.real, ward.imag][gone])
            parts[name] = table.ravel()
        return parts

    @cached_property
    def rate(self) -> Floats:
        """Of each branch."""
        given = self.listed.emergency.rating
        return self.part("rate") * (self.grid.branches.emergency if given is None else given)

    @cached_property
    def band(self) -> Floats:
        """[lowest, highest] of each bus. A set-point is no limit: a generator may lose its hold."""
        grid, own, wider = self.grid, self.grid.bands, self.listed.emergency.voltage
        (low,), (high,) = self._row.bands
        low, high = np.where(low == high, [own.vm_min, own.vm_max], [low, high])
        if wider is None:
            low, high = np.fmin(low, own.emergency_min), np.fmax(high, own.emergency_max)
        band = np.repeat([[0.0], [np.inf]], grid.n_bus, 1)
        np.maximum.at(band[0], grid.names.bus_index, low - (wider or 0))
        np.minimum.at(band[1], grid.names.bus_index, high + (wider or 0))
        return np.where(self.live, band, [[0.0], [np.inf]])

    def redispatched(self, power: Floats) -> tuple[Floats, Floats]:
        """Each generator's P after each of `tripping`, and the P that nobody could take up."""
        after, lacking = power * ~self.tripped, np.zeros(len(self.tripping))
        island = self.island[self.grid.generators.bus]
        for number in np.unique(island[self.tripped.any(0)]):
            lost = (self.tripped & (island == number)) @ power
            units = np.flatnonzero((island == number) & (self.weight > 0))
            for sign, limit in ((1, self.upper[0]), (-1, self.lower[0])):
                if len(rows := np.flatnonzero(sign * lost > 0)):
                    spare = (sign * (limit - power))[units].clip(0, UNLIMITED)
                    shares = _shared(
                        sign * lost[rows],
                        self.weight[units],
                        spare,
                        ~self.tripped[np.ix_(rows, units)],
                    )
                    after[np.ix_(rows, units)] += sign * shares
                    lacking[rows] += sign * lost[rows] - shares.sum(1)
        return after, lacking


def _shared(lost: Floats, weight: Floats, spare: Floats, takes_part: Mask) -> Floats:
    """min(level * weight, spare), at the level where these add up to what was lost."""
    order = np.argsort(spare / weight)
    weights, spares = (own[order] * takes_part[:, order] for own in (weight, spare))
    # The sum is concave in the level, so the level is the largest that any of its pieces gives.
    full, rising = spares.cumsum(1) - spares, weights[:, ::-1].cumsum(1)[:, ::-1]
    levels = np.divide(lost[:, None] - full, rising, out=np.zeros(full.shape), where=rising > 0)
    return np.minimum(levels.max(1, initial=0)[:, None] * weight, spare) * takes_part


def model_key(grid: Grid, inputs: Floats, edits: Edits) -> bytes:
    """Rows with the same key share a model."""
    return (
        inputs[len(grid.loads.nominal) :].tobytes() + edits.place.tobytes() + edits.value.tobytes()
    )
