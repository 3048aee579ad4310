"""Copies of the grid, each with one outage, in the lanes of a workspace.

A copy has no generators of its own: see `coupling`. It has relief instead, power at the buses of
what went out, for the price of a violation. With enough of that the copy is the intact grid
again, so it always has a solution.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.exact import kinds, phases
from opf_ray.exact.control import PENALTY_RISE
from opf_ray.exact.problem import ANGLE, DIAGONAL, VOLTAGE, P, Problem, Q, Supply, pose
from opf_ray.exact.settings import settings
from opf_ray.exact.solver import LANES
from opf_ray.exact.workspace import make_workspace
from opf_ray.grid import Grid
from opf_ray.grid.edits import Parameters
from opf_ray.grid.extensions import Extensions
from opf_ray.grid.model import Controls, Costs, Generators, Hinges, Links, Penalties
from opf_ray.grid.variations import SETTINGS
from opf_ray.joint.loop import COPY_PENALTY, Strategy
from opf_ray.joint.measures import Advance, Aim, Correction, Measures, Prediction
from opf_ray.kernels.factors import SIDE
from opf_ray.kernels.responses import Ports
from opf_ray.kernels.spans import lanes
from opf_ray.security import coupling
from opf_ray.security.controls import Movers, RowControls, Takers
from opf_ray.security.coupling import Coupling
from opf_ray.security.moves import Moves
from opf_ray.security.redispatch import Redispatch
from opf_ray.security.reserves import RESERVE

MOST_RELIEF_BUSES = 6
NO_RELIEF = 1e-9  # p.u.; its bounds must differ, or it would be held still
NO_Q_LIMIT = 1e4
VOLTAGE_ALERT = 0.02  # p.u.
LEAST_EXCESS = 1e-6


@dataclass(frozen=True, eq=False)
class Watched:
    """An outage in the program, and where its copy starts."""

    outage: int
    state: Floats  # [vm, va, regulated Q] of each bus
    price: Floats | None = None  # [P, Q] of each bus, then the multiplier of its regulation
    multiplier: dict[int, float] = field(default_factory=dict)  # of limits, as `Screened` counts
    margin: dict[int, float] = field(default_factory=dict)  # likewise
    slack: Floats | None = None  # of each limit that came near
    excess: float = 0.0  # of its limits and its relief, summed
    reserve_price: float = 0.0  # of more lost P, where the others have just room for it
    share_price: float = 0.0  # the mean `price` at those who take up lost P
    moves: Floats | None = None  # of each generator, where it may correct

    @property
    def is_violated(self) -> bool:
        return self.excess > LEAST_EXCESS

    @property
    def binds(self) -> bool:
        return bool(self.multiplier or self.reserve_price)


class CopyProblem:
    def __init__(self, grid: Grid, relief_buses: int) -> None:
        self.relief_buses = min(max(relief_buses, 1), MOST_RELIEF_BUSES)
        count, no_lines = (
            LANES * self.relief_buses,
            (np.zeros(0, np.intp), np.zeros(0), np.zeros(0)),
        )
        free = np.full(len(grid.branches.rate), np.inf)
        self.grid = grid_of_copy = replace(
            grid,
            branches=replace(grid.branches, angle_min=-free, angle_max=free),
            generators=Generators(
                np.zeros(count, np.intp),
                np.zeros(2 * count),
                np.zeros(2 * count),
                np.full(count, np.nan),
            ),
            costs=Costs(np.zeros((2 * count, 2)), *no_lines),
            controls=Controls.usual(count),
            names=replace(
                grid.names, generators=("relief",) * count, generator_sign=np.ones(count)
            ),
            links=Links(),
            hinges=Hinges(),
            penalties=Penalties(),
            extensions=Extensions(controls=grid.extensions.controls),
            varied=tuple(name for name in grid.varied if name.endswith(SETTINGS)),
        )
        self.problem, self.sizes = pose(grid_of_copy)
        self.nodes = self.problem.numbering.bus.astype(np.intp)
        self.position, table = np.argsort(self.nodes)[: grid.n_bus], self.problem.limits
        self.in_order = np.sort(self.position)  # the buses' positions, as their limits lie
        branches = np.argsort(
            self.problem.numbering.place[Parameters.of(grid_of_copy).admittance_scale]
        )
        flipped = (
            self.nodes[self.problem.circuit.bus[::2]] != grid_of_copy.branches.source[branches]
        )
        ends = np.c_[branches + len(free) * flipped, branches + len(free) * ~flipped].ravel()
        first = table.start[kinds.MAGNITUDE] + 2 * np.searchsorted(self.in_order, self.position)
        self.limits = np.r_[table.start[kinds.FLOW] + np.argsort(ends), first, first + 1]

    def at_nodes(self, of_buses: Floats) -> Floats:
        """From [..., buses] to [nodes, ...], with 0 at the further ones."""
        values = np.zeros((len(self.nodes), *of_buses.shape[:-1]))
        values[self.position] = of_buses.T
        return values


def _with(record: Any, **changes: Any) -> Any:
    return type(record)(
        **{name: getattr(record, name) for name in type(record).__annotations__} | changes
    )


class Copies:
    """One in each lane."""

    def __init__(self, posed: CopyProblem, width: int) -> None:
        self._posed, self.width = posed, width
        self.supply: Supply = _with(posed.problem.supply)  # its own, as relief moves
        self.problem: Problem = _with(posed.problem, supply=self.supply)
        self.work = make_workspace(self.problem, posed.sizes, width)

    def load(
        self,
        row: RowControls,
        loads: Floats,
        watched: list[Watched],
        takers: list[list[Takers]],
        setpoints: Floats,
        strategy: Strategy,
        weight: float,
    ) -> None:
        """`setpoints` are the controls that the copies start from."""
        how, barrier = settings(penalty=COPY_PENALTY, push=strategy.push), strategy.barrier
        posed, work, n = self._posed, self.work, len(self._posed.nodes)
        self._row, self.watched, self._how = row, watched, how
        self._places = places = row.places_in_copy(posed.problem)
        sizes = {"vectors": SIDE * len(places), "supply": 2 * n, "is_reference": n}
        sizes |= dict.fromkeys(("power", "slope"), len(row.entries))
        sizes |= dict.fromkeys(("side", "side_error", "side_slope"), 2 * len(row.buses))
        arrays = {
            name: lanes(sizes.get(name, len(row.buses)), self.width)
            for name in list(Coupling.__annotations__)[1:]
        }
        self.coupling, self._columns = (
            Coupling(place=places, **arrays),
            phases.Columns(vectors=arrays["vectors"]),
        )
        for name in ("watched", "slack", "violation", "multiplier", "violation_multiplier"):
            getattr(work.limits, name)[:] = 0
        work.limits.excess[:] = 0
        work.point[:], self.coupling.slope[:] = 0, 1
        work.progress.busy[:] = np.arange(self.width) < len(watched)
        work.progress.cost_weight[:], work.progress.barrier[:], work.progress.damping[:] = (
            weight,
            barrier,
            0,
        )
        for lane, copy in enumerate(watched):
            self._load_grid(lane, copy, loads)
            self._load_start(lane, copy, setpoints, weight)
        self.redispatch = Redispatch(self.problem, work, self.coupling, takers)
        self._band = work.scenario.lower[:n].copy(), work.scenario.upper[:n].copy()
        is_free = self._band[0] < self._band[1]
        first, stop = self.problem.limits.start[[kinds.MAGNITUDE, kinds.MAGNITUDE + 1]]
        given = np.zeros((n, 2, self.width), bool)
        given[posed.in_order] = work.limits.multiplier[first:stop].reshape(-1, 2, self.width) > 0
        work.scenario.lower[:n][is_free & ~given[:, 0]] = -np.inf
        work.scenario.upper[:n][is_free & ~given[:, 1]] = np.inf

    def allow_moves(
        self, movers: Movers, controls: Floats, strategy: Strategy, price: float
    ) -> None:
        """After `load`."""
        allowance = np.zeros(self.coupling.power.shape)
        for lane, copy in enumerate(self.watched):
            allowance[:, lane] = movers.allowance * self._row.after(copy.outage).runs
            running = np.bincount(movers.island, allowance[:, lane] > 0)
            allowance[running[movers.island] < 2, lane] = 0  # one alone has nobody to swap with
        if allowance.any():
            power = self.redispatch.power_at(controls, strategy.smoothing)
            self.redispatch.moves = Moves(movers, allowance, power, strategy, price)

    def _watch_voltages(self) -> None:
        """Most stay far from their limits, whose barriers would only pull at the controls."""
        (lower, upper), scenario = self._band, self.work.scenario
        voltage = self.work.point[VOLTAGE : SIDE * len(lower) : SIDE]
        np.copyto(scenario.lower[: len(lower)], lower, where=voltage < lower + VOLTAGE_ALERT)
        np.copyto(scenario.upper[: len(lower)], upper, where=voltage > upper - VOLTAGE_ALERT)

    def _load_grid(self, lane: int, copy: Watched, loads: Floats) -> None:
        posed, row, tied = self._posed, self._row, self.coupling
        after, at, n = row.after(copy.outage), Parameters.of(posed.grid), posed.grid.n_bus
        bounds = after.bounds.copy()
        for limit, margin in copy.margin.items():
            if limit != RESERVE:
                bounds[limit] += margin if 0 <= limit - len(bounds) + 2 * n < n else -margin
        ends, band = np.split(bounds, [len(bounds) - 2 * n])
        with np.errstate(invalid="ignore"):
            rate = np.fmin(*(ends / posed.grid.branches.end_share.T.ravel()).reshape(2, -1))
        values = at.defaults.copy()
        values[at.admittance_scale], values[at.rate] = (
            after.circuits_left,
            np.nan_to_num(rate, nan=np.inf, posinf=np.inf),
        )
        values[at.vm_min], values[at.vm_max] = np.where(after.is_dead, 1.0, band.reshape(2, -1))
        values[at.reference_angle] = np.where(after.is_reference, copy.state[n : 2 * n], np.nan)
        values[at.is_rigid], values[at.shunt], values[at.setting] = (
            after.is_reference,
            after.shunt,
            row.model.part("setting"),
        )

        # A control that the intact grid hands on is 0 among the copy's own entries.
        origin = row.model.part("origin")
        followed = row.entries[after.runs > 0] - 2 * row.model.grid.n_gen
        held = np.where(after.acts, row.model.part("further_lower")[: len(origin)], origin)
        held[followed[followed >= 0]] = 0.0
        values[at.origin], values[at.further_lower], values[at.further_upper] = origin, held, held
        self.work.point[len(self.work.point) - len(held) :, lane] = held

        buses = after.touched[: posed.relief_buses]
        slots = lane * posed.relief_buses + np.arange(len(buses))
        for power, entries in ((P, slots), (Q, posed.grid.n_gen + slots)):
            values[at.lower[entries]], values[at.upper[entries]] = -NO_RELIEF, NO_RELIEF
            self.supply.row[entries] = SIDE * posed.position[buses] + power
            self.supply.pivot[entries] = (
                self.problem.circuit.diagonal[posed.position[buses]] + DIAGONAL * power
            )
        numbering, scenario = self.problem.numbering, self.work.scenario
        with np.errstate(all="ignore"):
            scenario.parameters[numbering.place[: len(values)], lane] = np.where(
                numbering.factor[: len(values)] == 0, np.log(values), values
            )
        demand = row.demand(copy.outage, loads)
        scenario.demand[:, lane] = posed.at_nodes(demand.reshape(2, -1)).ravel()
        tied.supply[:, lane] = posed.at_nodes(after.supply.reshape(2, -1)).ravel()
        tied.is_reference[:, lane] = posed.at_nodes(1.0 * after.is_reference + after.is_dead)
        tied.regulates[:, lane] = after.regulates
        tied.least_q[:, lane], tied.most_q[:, lane] = after.q_limits.clip(-NO_Q_LIMIT, NO_Q_LIMIT)
        tied.slope[:, lane] = after.runs

    def _load_start(self, lane: int, copy: Watched, setpoints: Floats, weight: float) -> None:
        posed, row, tied, limits = self._posed, self._row, self.coupling, self.work.limits
        vm, va, q = copy.state.reshape(3, -1)
        point, voltage = (
            self._at_buses(lane),
            np.log(np.where(row.after(copy.outage).is_dead, 1.0, vm)),
        )
        point[posed.position, ANGLE], point[posed.position, VOLTAGE] = va, voltage
        self._load_mirrors(lane, copy, setpoints)
        tied.level[:, lane] = q[row.buses] + row.gain * (
            setpoints[len(row.entries) :] - voltage[row.buses]
        )
        scale = weight / row.cost_unit
        if copy.price is not None:
            price = copy.price.reshape(3, -1) * scale
            price[0, row.after(copy.outage).is_reference] = 0
            point[posed.position, P], point[posed.position, Q] = price[:2]
            tied.multiplier[:, lane] = price[2, row.buses] * tied.regulates[:, lane]
        bounds = row.after(copy.outage).bounds
        for limit, value in copy.multiplier.items():
            if np.isfinite(bounds[limit]):
                limits.watched[posed.limits[limit], lane] = True
                limits.multiplier[posed.limits[limit], lane] = value * scale
        start = self.problem.limits.start
        relief = self.problem.limits.element[start[kinds.GENERATION] : start[kinds.GENERATION + 1]]
        is_open = self.work.scenario.upper[relief, lane] > self.work.scenario.lower[relief, lane]
        limits.multiplier[start[kinds.GENERATION] : start[kinds.GENERATION + 1], lane] = (
            self._how.penalty * is_open
        )

    def _load_mirrors(self, lane: int, copy: Watched, setpoints: Floats) -> None:
        row, mirrors = self._row, self.problem.extension.mirrors
        control = row.entries - 2 * row.model.grid.n_gen
        follows = (control >= 0) & (row.after(copy.outage).runs > 0)
        origin = row.model.part("origin")
        values = origin.copy()
        values[control[follows]] = setpoints[: len(control)][follows]
        move = (values - origin) / mirrors.gain
        self.work.point[mirrors.place, lane] = np.where(
            mirrors.is_bent, np.log1p(move * mirrors.is_bent), move
        )

    def _at_buses(self, lane: int) -> Floats:
        return self.work.point[: SIDE * len(self._posed.nodes), lane].reshape(-1, SIDE)

    def linearise(self, controls: Floats, smoothing: float, terms: Floats) -> list[Measures]:
        """Adds to `terms`, as `coupling.linearise` does."""
        work, gain = self.work, self._row.gain
        self._watch_voltages()
        self.redispatch.set_powers(controls, smoothing * gain)
        coupling.linearise(
            self.problem, work, self._how, self.coupling, controls, gain, smoothing * gain, terms
        )
        of_moves = self.redispatch.linearise(terms[0], work.progress.cost_weight[0, 0])
        self._residual = work.residual.copy()
        return [Measures.of(work, COPY_PENALTY), *of_moves]

    def factor(self, ports: Ports, hessian: Floats | None, gradient: Floats) -> None:
        """Adds to the lower triangle of the controls' Hessian, and as `solve_alone` does."""
        self.redispatch.condense(Aim())
        phases.factor(self.problem, self.work)
        if hessian is not None:
            phases.respond(self.work, ports, self._columns, -1.0, hessian)
        self.redispatch.factor(hessian)
        self._project(gradient)

    def solve_alone(self, aim: Aim, gradient: Floats) -> None:
        """As if the controls stood still. Adds to the gradient by them."""
        self.work.residual[:] = self._residual
        self.redispatch.condense(aim)
        phases.solve(self.problem, self.work, *aim, False)
        self._project(gradient)

    def _project(self, gradient: Floats) -> None:
        coupling.project(self.work, self.coupling, gradient)
        self.redispatch.project(gradient)

    def follow(self, change: Floats, aim: Aim) -> None:
        """Finds the step for this change of the controls."""
        coupling.push(self.work, self.coupling, change, 1.0)
        self.redispatch.push(change)
        phases.solve(self.problem, self.work, *aim, aim.barrier > 0)
        self.redispatch.follow()

    def predict(self) -> list[Prediction]:
        found, moves = [Prediction(*phases.predict(self.problem, self.work))], self.redispatch.moves
        return found if moves is None else [*found, moves.predict()]

    def correct(self, change: Floats, aim: Aim) -> list[Correction]:
        step, moves = (
            Correction(*phases.correct(self.problem, self.work, aim.correction)),
            self.redispatch.moves,
        )
        bend = coupling.bend(self.work, self.coupling, change)
        step = step._replace(curvature=step.curvature + bend)
        return [step] if moves is None else [step, moves.correct()]

    def advance(self, change: Floats, step: Advance, damping: float) -> None:
        primal, dual, raises_penalty = step
        coupling.advance(self.work, self.coupling, change, self._row.gain, primal, dual)
        if raises_penalty:
            self.coupling.multiplier[:] /= PENALTY_RISE
        if self.redispatch.moves is not None:
            self.redispatch.moves.advance(step)
        phases.advance(self.problem, self.work, primal, dual, damping, raises_penalty)

    def results(self, setpoints: Floats, weight: float) -> list[Watched]:
        posed, row, tied, limits, found = (
            self._posed,
            self._row,
            self.coupling,
            self.work.limits,
            [],
        )
        scale = row.cost_unit / weight
        moves, excess = self.redispatch.moves, self.work.progress.violation[0]
        if moves is not None:
            moved, excess = moves.spread(moves.move), excess + moves.violation
        for lane, copy in enumerate(self.watched):
            va, voltage, *prices = self._at_buses(lane)[posed.position].T
            q, regulation = np.zeros((2, len(va)))
            q[row.buses] = tied.level[:, lane] - row.gain * (
                setpoints[len(row.entries) :] - voltage[row.buses]
            )
            regulation[row.buses] = tied.multiplier[:, lane]
            multiplier, slack = (
                table[posed.limits, lane] for table in (limits.multiplier, limits.slack)
            )
            binds = np.flatnonzero(multiplier > 0.01 * slack)
            found.append(
                replace(
                    copy,
                    state=np.r_[np.exp(voltage), va, q],
                    price=np.r_[*prices, regulation] * scale,
                    multiplier=dict(zip(binds.tolist(), multiplier[binds] * scale, strict=True)),
                    slack=-limits.excess[posed.limits, lane] * (slack > 0),
                    excess=excess[lane],
                    share_price=self.redispatch.share_price(lane) * scale,
                    moves=None if moves is None else row.of_generators(moved[:, lane]),
                )
            )
        phases.forget(self.work)
        return found
