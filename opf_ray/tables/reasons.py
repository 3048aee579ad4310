"""Limits in the user's own words: those that bind, and those that cannot be met."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.grid import Grid
from opf_ray.grid.checks import bus_names
from opf_ray.grid.edits import Parameters
from opf_ray.grid.equations import end_flows, end_rates, parameters_of, state_bounds

BINDS_VOLTAGE, BINDS_FLOW, BINDS_ANGLE = 2e-4, 1e-3, 1e-3  # p.u., of the rate, radians
VIOLATED = 2e-7  # p.u.
VALUES_AT_ONCE = 1_000_000
NO_POINT = "no solver found a state in balance"


class Limit(NamedTuple):
    subject: str  # "bus_7 voltage"
    side: str  # "above its maximum"
    excess: float  # p.u.
    amount: str = ""

    def __str__(self) -> str:
        return f"{self.subject} {self.side}" + (f" by {self.amount}" if self.amount else "")


def branch_labels(grid: Grid) -> list[str]:
    return [name or full for name, full in zip(grid.branch_ids, grid.names.branches, strict=True)]


def _rounded_up(value: float, unit: str) -> str:
    """To three digits, and a little beyond, so that a limit which gives way by this much is met."""
    step = 10.0 ** (math.floor(math.log10(value)) - 2)
    return f"{math.ceil(value / step + 0.5) * step:.12g} {unit}".replace(" %", "%")


class Reasons:
    def __init__(self, grid: Grid) -> None:
        self._grid, self._buses, self._branches = grid, bus_names(grid), branch_labels(grid)

    def of_rows(
        self, loads: Floats, state: Floats, is_answered: np.ndarray
    ) -> Iterator[list[Limit]]:
        """The limits that bind in an answered row; those that any other breaks, largest first."""
        grid = self._grid
        for rows in np.array_split(np.arange(len(loads)), 1 + state.size // VALUES_AT_ONCE):
            parameters = parameters_of(grid, loads[rows])
            parameters = np.broadcast_to(parameters, (len(rows), parameters.shape[1]))
            lower, upper = state_bounds(grid, parameters)
            flows, rates = end_flows(grid, state[rows], parameters)[1], end_rates(grid, parameters)
            for k, row in enumerate(rows):
                if not np.isfinite(state[row]).all():
                    yield [Limit(NO_POINT, "", math.inf)]
                    continue
                binding = bool(is_answered[row])
                found = [
                    *self._voltages(state[row], lower[k], upper[k], binding),
                    *self._flows(flows[k], rates[k], binding),
                    *self._angles(state[row], parameters[k], binding),
                ]
                if not binding:
                    found += self._powers(state[row], lower[k], upper[k])
                    found += self._cut_off(loads[row], parameters[k])
                    found.sort(key=lambda limit: -limit.excess)
                yield found

    def _beyond(
        self, over: Floats, under: Floats, least: float
    ) -> Iterator[tuple[int, bool, float]]:
        for k in np.flatnonzero((over > least) | (under > least)).tolist():
            yield k, bool(over[k] > under[k]), max(over[k], under[k])

    def _voltages(
        self, state: Floats, lower: Floats, upper: Floats, binding: bool
    ) -> Iterator[Limit]:
        vm, low, high = (values[: self._grid.n_bus] for values in (state, lower, upper))
        for k, is_upper, excess in self._beyond(
            vm - high, low - vm, -BINDS_VOLTAGE if binding else VIOLATED
        ):
            if not (binding and low[k] == high[k]):
                yield _limit(f"{self._buses[k]} voltage", is_upper, excess, binding, 1.0, "p.u.")

    def _flows(self, flow: Floats, rate: Floats, binding: bool) -> Iterator[Limit]:
        worst: dict[str, tuple[float, float]] = {}
        share = flow / rate - 1
        for end in np.flatnonzero(
            share > -BINDS_FLOW if binding else flow - rate > VIOLATED
        ).tolist():
            name = self._branches[end % len(self._branches)]
            worst[name] = max(worst.get(name, (-1.0, 0.0)), (share[end], flow[end] - rate[end]))
        for name, (over, excess) in worst.items():
            if binding:
                yield Limit(f"{name} flow", "at its limit", excess)
            else:
                yield Limit(f"{name} flow", "above its limit", excess, _rounded_up(100 * over, "%"))

    def _angles(self, state: Floats, parameters: Floats, binding: bool) -> Iterator[Limit]:
        grid, branches = self._grid, self._grid.branches
        if not len(grid.angled):
            return
        angle = state[grid.n_bus + branches.source] - state[grid.n_bus + branches.target]
        angle[parameters[Parameters.of(grid).admittance_scale] == 0] = np.nan
        least = -BINDS_ANGLE if binding else VIOLATED
        for k, is_upper, excess in self._beyond(
            angle - branches.angle_max, branches.angle_min - angle, least
        ):
            yield _limit(
                f"{self._branches[k]} angle", is_upper, excess, binding, 180 / np.pi, "degrees"
            )

    def _powers(self, state: Floats, lower: Floats, upper: Floats) -> Iterator[Limit]:
        grid, own = self._grid, slice(2 * self._grid.n_bus, None)
        for k, is_upper, excess in self._beyond(
            (state - upper)[own], (lower - state)[own], VIOLATED
        ):
            reactive, unit = divmod(k, grid.n_gen)
            subject = f"{grid.names.generators[unit]} {'PQ'[reactive]}"
            is_upper = is_upper == (grid.names.generator_sign[unit] > 0)
            yield _limit(subject, is_upper, excess, False, grid.base_mva, ("MW", "Mvar")[reactive])

    def _cut_off(self, loads: Floats, parameters: Floats) -> Iterator[Limit]:
        grid = self._grid
        dead = parameters[Parameters.of(grid).energised] == 0
        if not dead.any():
            return
        demand = (loads * grid.demand_weight)[: len(grid.loads.nominal)].reshape(-1, 2)
        cut: Indices = np.flatnonzero(dead[grid.loads.bus] & demand.any(1))
        named = [(grid.names.loads[k], demand[k, 0]) for k in cut]
        fixed = grid.buses.fixed_demand
        named += [
            (f"the demand at {self._buses[k]}", fixed[k].real)
            for k in np.flatnonzero(dead & (fixed != 0))
        ]
        for name, power in named:  # before all else, as no limit that gives way would help
            size = f"({abs(power) * grid.base_mva:.4g} MW)"
            yield Limit(name, f"is cut off from every generator {size}", 1e9 + abs(power))


def _limit(
    subject: str, is_upper: bool, excess: float, binding: bool, size: float, unit: str
) -> Limit:
    end = "maximum" if is_upper else "minimum"
    if binding:
        return Limit(subject, f"at its {end}", excess)
    side = f"{'above' if is_upper else 'below'} its {end}"
    return Limit(subject, side, excess, _rounded_up(excess * size, unit))


def as_text(limits: list[Limit]) -> str:
    return "; ".join(str(limit).strip() for limit in limits)


def main_reason(limits: list[Limit]) -> str:
    """A shortage that many generators share is one reason."""
    if not limits:
        return "the tolerance is finer than the solvers reach"
    totals: Counter[str] = Counter()
    powers = [limit for limit in limits if limit.subject.endswith((" P", " Q"))]
    shared = Counter((limit.subject[-1], limit.side) for limit in powers)
    for limit in limits:
        reason = f"{limit.subject} {limit.side.partition(' (')[0]}".strip()
        if limit.subject.endswith((" P", " Q")) and shared[limit.subject[-1], limit.side] > 2:
            reason = f"several generators' {limit.subject[-1]} {limit.side.replace('its', 'the')}"
        totals[reason] += limit.excess  # type: ignore[assignment]
    return totals.most_common(1)[0][0]
