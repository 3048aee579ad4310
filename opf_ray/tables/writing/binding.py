"""The limits that bind in a row, and what one unit of tightening each would cost."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.grid import Grid
from opf_ray.grid.checks import bus_names
from opf_ray.grid.edits import Parameters
from opf_ray.grid.equations import state_bounds
from opf_ray.pipeline.days import Answered
from opf_ray.security.reserves import RESERVE
from opf_ray.security.verdicts import Binds
from opf_ray.tables.further_columns import further_columns
from opf_ray.tables.limit_columns import DEGREES
from opf_ray.tables.writing.reasons import ACTIVE, ANGLE, FLOW, REACTIVE, VOLTAGE, branch_labels

RAMP, ENERGY, NO_RESERVE = "ramp", "energy", "reserve"
NEGLIGIBLE = 1e-5  # of the mean price of P; a smaller multiplier is the barrier's doing


class Binding(NamedTuple):
    outage: str  # empty in the intact grid
    element: str
    kind: str
    limit: float
    price: float
    is_upper: bool = True
    room: float = 0.0  # between this limit and the opposite one, which makes prices comparable

    def __str__(self) -> str:
        side = "limit" if self.kind == FLOW else "maximum" if self.is_upper else "minimum"
        return f"after {self.outage}, " * bool(self.outage) + (
            f"{self.element} {self.kind} at its {side}".strip()
        )


class Bindings:
    """Powers are in MW, Mvar and MVA, and a current in MVA at 1 p.u."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._branches, self._buses = grid, branch_labels(grid), bus_names(grid)

    @cached_property
    def _of_state(self) -> tuple[list[str], list[str], Floats, Floats]:
        """Each entry's element and kind, and what the user calls 1 of it and of its multiplier."""
        grid, further = self._grid, further_columns(self._grid)
        counts = [grid.n_bus, grid.n_bus, grid.n_gen, grid.n_gen]
        kinds = np.repeat([VOLTAGE, ANGLE, ACTIVE, REACTIVE], counts).tolist()
        powers = np.tile(grid.names.generator_sign * grid.base_mva, 2)
        unit = np.r_[np.repeat([1.0, DEGREES], grid.n_bus), powers, further.unit]
        per_unit = 1 / np.abs(unit)
        per_unit[grid.in_state.further][grid.further.constraints] *= grid.further.hours
        elements = [*self._buses * 2, *grid.names.generators * 2, *further.elements]
        return elements, [*kinds, *further.kinds], unit, per_unit

    def intact(self, parameters: Floats, price: Floats, multiplier: Floats) -> Iterator[Binding]:
        grid, count = self._grid, len(self._branches)
        signed = np.zeros(grid.n_state + 3 * count)
        signed[grid.inequalities] = multiplier
        signed[np.abs(signed) < NEGLIGIBLE * np.abs(price[: grid.n_bus]).mean()] = 0
        of_state, of_ends, of_angles = np.split(signed, grid.n_state + np.array([0, 2 * count]))

        (lower,), (upper,) = state_bounds(grid, parameters[None])
        elements, kinds, unit, per_unit = self._of_state
        for k in np.flatnonzero(of_state).tolist():
            limit = (upper if of_state[k] > 0 else lower)[k] * unit[k]
            room = (upper[k] - lower[k]) * abs(unit[k])
            figures = limit, abs(of_state[k]) * per_unit[k], of_state[k] * unit[k] > 0
            yield Binding(
                "", elements[k], kinds[k], *figures, room if room < np.inf else abs(limit)
            )

        share = np.nan_to_num(grid.branches.end_share.T, posinf=0)
        of_rates = (np.abs(of_ends).reshape(2, -1) * share).sum(0)
        rates = parameters[Parameters.of(grid).rate] * grid.base_mva
        for k in np.flatnonzero(of_rates).tolist():
            price_of_mva = of_rates[k] / grid.base_mva
            yield Binding("", self._branches[k], FLOW, rates[k], price_of_mva, True, rates[k])
        for k in np.flatnonzero(of_angles).tolist():
            is_upper = of_angles[k] > 0
            limit = (grid.branches.angle_max if is_upper else grid.branches.angle_min)[k] * DEGREES
            figures = limit, abs(of_angles[k]) / DEGREES, is_upper
            yield Binding("", self._branches[k], ANGLE, *figures, abs(limit))

    def of_links(self, linked: Answered, row: int, hours: float) -> Iterator[Binding]:
        """A ramp is that of one step."""
        grid, names, base = self._grid, self._grid.names.generators, self._grid.base_mva
        for k in np.flatnonzero(linked.ramp_price[row] * linked.at_ramp[row]).tolist():
            limit, price = linked.ramp[row, k] * base, abs(linked.ramp_price[row, k]) / base
            yield Binding("", names[linked.units[k]], RAMP, limit, price, True, limit)
        for k in np.flatnonzero(linked.energy_price[row]).tolist():
            store, signed = grid.stores[k], linked.energy_price[row, k] * hours / base
            size, limit = grid.controls.most_energy[store] * base, linked.energy[row, k] * base
            yield Binding("", names[store], ENERGY, round(limit, 3), abs(signed), signed > 0, size)

    def after(self, outage: str, limits: list[Binds]) -> Iterator[Binding]:
        grid, count, base = self._grid, len(self._branches), self._grid.base_mva
        of_branches: dict[int, Binding] = {}
        for limit, bound, multiplier in limits:
            if limit == RESERVE:
                yield Binding(outage, "", NO_RESERVE, 0.0, multiplier / base, False)
            elif limit >= 2 * count:
                is_upper, bus = divmod(limit - 2 * count, grid.n_bus)
                room = np.nan_to_num(grid.buses.vm_max[bus] - grid.buses.vm_min[bus], posinf=0.1)
                figures = bound, multiplier, bool(is_upper), room
                yield Binding(outage, self._buses[bus], VOLTAGE, *figures)
            else:
                side, branch = divmod(limit, count)
                share = grid.branches.end_share[branch, side]
                price, rate = multiplier * share / base, bound / share * base
                price += of_branches[branch].price if branch in of_branches else 0.0
                label = self._branches[branch]
                of_branches[branch] = Binding(outage, label, FLOW, rate, price, True, rate)
        yield from of_branches.values()


def forcing(limits: list[Binding]) -> list[Binding]:
    """The few that cost most for their size, those of the grid before those of the generators."""
    worth = [limit.price * limit.room for limit in limits]
    chosen = sorted(
        (k for k, value in enumerate(worth) if value > 0.1 * max(worth)),
        key=lambda k: (limits[k].kind in (ACTIVE, REACTIVE), -worth[k]),
    )
    return [limits[k] for k in chosen[:3]]
