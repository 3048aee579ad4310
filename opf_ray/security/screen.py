"""Runs the power flows after a dispatch's outages, and reads their verdicts."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.exact.problem import Problem
from opf_ray.exact.solver import BLOCKS_PER_CALL, LANES
from opf_ray.grid.changes import RowValues
from opf_ray.grid.edits import Change, Edits, Parameters
from opf_ray.grid.equations import with_controls
from opf_ray.kernels.threads import Buffers, in_parts
from opf_ray.security.contingencies import Contingencies
from opf_ray.security.controls import RowControls
from opf_ray.security.injections import Injected, Injections
from opf_ray.security.losses import Losses
from opf_ray.security.model import Loss, OutageModel, model_key
from opf_ray.security.power_flow import (
    BOUND,
    CASE,
    LIMIT,
    VALUE,
    Dispatch,
    Outcomes,
    make_flows,
    solve_cases,
)
from opf_ray.security.references import References
from opf_ray.security.reserves import RESERVE
from opf_ray.security.topology import Topology

PRECISION = 1e-8  # p.u.
ROUNDING = 1e-14  # of a balance, in shares of the largest admittance
KEPT_MODELS = 8
LEAST_MOVE = 2e-5  # p.u.; less is the barrier's doing


def _nothing() -> Floats:
    return np.zeros(0)


@dataclass(frozen=True, eq=False)
class Screened:
    """Of one dispatch."""

    severity: Floats  # of each outage; inf without a power flow, NaN if it was left out
    outage: Indices  # this and the next four: of each broken limit
    limit: Indices  # a branch end, or after those a bus's lowest and then its highest voltage
    value: Floats
    bound: Floats
    share: Floats  # of a branch's rating, that of the row and the circuits left; else 1
    # On request, of each outage that was asked for: [vm, va, regulated Q] of each bus.
    state: Floats = field(default_factory=_nothing)
    lost_load: Floats = field(default_factory=_nothing)  # of each outage
    overruns_reference: bool = False  # after some outage, a reference passes its P or Q limits
    moves: dict[int, Floats] = field(default_factory=dict)  # of each generator, by outage

    @cached_property
    def is_insecure(self) -> Mask:
        insecure = np.isposinf(self.severity)
        insecure[self.outage] = True
        return insecure

    def with_outcomes(self, other: "Screened", taken: Mask | None = None) -> "Screened":
        """Of the `taken` outages; by default, all that the other has studied."""
        taken = ~np.isnan(other.severity) if taken is None else taken
        ours, theirs = ~taken[self.outage], taken[other.outage]
        broken = {
            name: np.r_[getattr(self, name)[ours], getattr(other, name)[theirs]]
            for name in ("outage", "limit", "value", "bound", "share")
        }
        moves = self.moves | {k: some for k, some in other.moves.items() if taken[k]}
        severity = np.where(taken, other.severity, self.severity)
        return replace(self, severity=severity, moves=moves, **broken)

    def with_better(self, other: "Screened") -> "Screened":
        is_better = ~other.is_insecure | (self.is_insecure & (other.severity < self.severity))
        return self.with_outcomes(other, is_better & ~np.isnan(other.severity))


class Screen:
    def __init__(self, problem: Problem, listed: Contingencies) -> None:
        """`problem` is the `InteriorPoint.network` of the list's grid."""
        self.problem, self.listed, self.grid = problem, listed, listed.grid
        grid, at, n = self.grid, Parameters.of(self.grid), self.grid.n_bus
        self.buses = buses = problem.numbering.bus.astype(np.intp)
        self.position = np.argsort(buses)
        branches = np.argsort(problem.numbering.place[at.admittance_scale])
        flipped = buses[problem.circuit.bus[::2]] != grid.branches.source[branches]
        self.ends = np.c_[
            branches + len(branches) * flipped, branches + len(branches) * ~flipped
        ].ravel()
        self.in_turn = in_turn = np.c_[buses, n + buses].ravel()
        self.limits = np.r_[self.ends, len(self.ends) + in_turn]
        self.orders = {"admittance_scale": branches, "setting": np.arange(len(at.setting))}
        self.orders |= dict.fromkeys(("demand", "shunt", "supply"), in_turn)
        self.orders |= dict.fromkeys(("least_q", "most_q", "regulates", "is_reference"), buses)
        self.orders |= {"rate": self.ends, "band": in_turn}
        sizes = {name: len(order) for name, order in self.orders.items()}
        starts = np.cumsum([0, *sizes.values()])
        self.place = {
            name: first + np.argsort(order)
            for (name, order), first in zip(self.orders.items(), starts, strict=False)
        }
        self.precision = max(PRECISION, ROUNDING * np.abs(grid.ends.y_self).max(initial=0))
        self.flows = Buffers(partial(make_flows, problem, sizes))
        self._topologies: dict[bytes, tuple[Topology, Floats]] = {}
        self._models: dict[tuple[bytes, tuple[int, ...]], RowScreen] = {}

    def of_row(self, inputs: Floats, edits: Edits) -> "RowScreen":
        grid, at = self.grid, Parameters.of(self.grid)
        key, row = model_key(grid, inputs, edits), RowValues(grid, inputs[None].copy())
        if (known := self._topologies.get(key)) is None:
            parameters = edits.applied(at.defaults)[0]
            closed = parameters[at.admittance_scale] > 0
            known = Topology(self.listed, closed, row.circuits[0]), parameters
            self._topologies = dict([*self._topologies.items(), (key, known)][-KEPT_MODELS:])
        topology, parameters = known
        judged: tuple[int, ...] = ()
        if self.listed.emergency.splitting:
            judged = topology.judged_parts(self._load_at_buses(inputs, parameters))
        if (found := self._models.get((key, judged))) is None:
            found = RowScreen(self, OutageModel(topology, row, parameters, judged))
            self._models = dict([*self._models.items(), ((key, judged), found)][-KEPT_MODELS:])
        return found

    def _load_at_buses(self, inputs: Floats, parameters: Floats) -> Floats:
        """A dispatched load counts with the most that it can draw."""
        grid, at, loads = self.grid, Parameters.of(self.grid), self.grid.loads
        drawn = inputs[: len(loads.nominal) : 2] * loads.weight * ~loads.renewable
        lower, upper = (parameters[limits[: grid.n_gen]] for limits in (at.lower, at.upper))
        is_load = (upper <= 0) & np.isfinite(lower) & ~grid.controls.is_relief
        is_load[np.r_[grid.links.source, grid.stores]] = False
        dispatched = np.bincount(grid.generators.bus[is_load], -lower[is_load], grid.n_bus)
        fixed = parameters[at.fixed_demand[: grid.n_bus]].clip(0)
        return np.bincount(loads.bus, drawn.clip(0), grid.n_bus) + dispatched + fixed


class RowScreen:
    """For the rows that share a model."""

    def __init__(self, screen: Screen, model: OutageModel) -> None:
        self._screen, self.model = screen, model
        place = screen.place
        usual = self._parts(model.no_loss)
        constant = {name: model.part(name) for name in ("admittance_scale", "setting")}
        self._parameters = np.zeros(sum(map(len, place.values())))
        for name, values in (usual | constant | {"rate": model.rate}).items():
            self._parameters[place[name]] = values
        self.is_unreferenced = np.full(len(screen.listed), not usual["is_reference"].any())

        losses = [model.loss(outage) for outage in model.tripping.tolist()]
        changes, references, fixed_changes = list(self._changes_of_branches()), [], []
        for outage, loss in zip(model.tripping.tolist(), losses, strict=True):
            after = self._parts(loss)
            self.is_unreferenced[outage] = not after["is_reference"].any()
            references.append(np.flatnonzero(after["is_reference"] * model.live * ~loss.buses))
            fixed_changes.append(sparse.csr_array((after.pop("demand") - usual["demand"])[None]))
            for name, values in after.items():
                changed = np.flatnonzero(values != usual[name])
                outages = np.full(len(changed), outage)
                changes.append((outages, place[name][changed], values[changed]))
        self._losses = Losses(model, losses)
        intact = np.flatnonzero(usual["is_reference"] * model.live)
        self._references = References(model, self._losses, intact, references)
        self._injections = Injections(model, self._losses, fixed_changes)

        # What depends on the loads or the dispatch is filled in for each row.
        for name, rows in (("supply", self._injections.fed), ("demand", self._injections.drawing)):
            places = np.tile(place[name][rows], len(losses))
            changes.append((model.tripping.repeat(len(rows)), places, np.zeros(len(places))))
        self._edits = Edits.of(len(screen.listed), changes)
        self._of_shunts = np.flatnonzero(np.isin(self._edits.place, place["shunt"]))
        self._of_supply, self._of_demand = (
            np.flatnonzero(np.isin(self._edits.place, place[name])) for name in ("supply", "demand")
        )
        self._regulated = np.flatnonzero(usual["regulates"][screen.buses])
        self.studied = np.flatnonzero(model.is_studied)

    @cached_property
    def controls(self) -> RowControls:
        return RowControls(self.model, self._screen.problem.cost_unit)

    def _parts(self, loss: Loss) -> dict[str, Any]:
        model, references = self.model, self.model.references(loss)
        parts = model.at_buses(loss)
        parts["demand"] = parts.pop("fixed_demand")
        parts["is_reference"] = np.zeros(model.grid.n_bus) if references is None else references
        parts["band"] = np.where(loss.buses, [[0.0], [np.inf]], model.band).ravel()
        return parts

    def _changes_of_branches(self) -> Iterator[Change]:
        model, place = self.model, self._screen.place
        outage, branch = model.thinned
        left = np.array([model.circuits_left(k)[b] for k, b in zip(outage, branch, strict=True)])
        yield outage, place["admittance_scale"][branch], left
        for end in (branch, len(model.closed) + branch):
            yield outage, place["rate"][end], model.rate[end] * np.where(left > 0, left, 1)
        outage, branch = model.opened
        yield outage, place["admittance_scale"][branch], np.zeros(len(branch))

    def run(
        self,
        loads: Floats,
        state: Floats,
        tolerance: float,
        outages: Indices | None = None,
        *,
        shed: Floats | float = 0.0,
        states: bool = False,
        threads: int = 1,
        moves: dict[int, Floats] | None = None,
    ) -> Screened:
        """`loads` are the row's inputs, and `shed` the share that was lost of each demand.

        `moves` are those of each generator after some outages. They are cut to what is allowed.
        """
        screen, model, n = self._screen, self.model, self._screen.grid.n_bus
        outages = self.studied if outages is None else outages
        injected = self._injections.of(loads, state, shed)
        dispatch = self._dispatch(injected, state, tolerance)
        moves = {k: self._allowed(k, some, injected) for k, some in (moves or {}).items()}
        if moves:
            dispatch = self._with_moves(dispatch, moves, state)
        severity = np.full(len(screen.listed), np.nan)
        severity[outages] = np.inf
        # The kernel's largest mismatch would overlook a NaN.
        can_start = (
            np.isfinite(dispatch.point).all()
            and np.isfinite(state[screen.grid.in_state.generation]).all()
        )
        wanted = np.flatnonzero(can_start & ~self.is_unreferenced[outages])
        cases = outages[wanted]
        found = self._power_flows(dispatch, cases, states, threads)
        severity[cases], broken = found.severity, found.broken

        is_short = (injected.lacking > tolerance) & ~np.isnan(severity[model.tripping])
        short, lacking = model.tripping[is_short], injected.lacking[is_short]
        severity[short] = np.maximum(severity[short], lacking / screen.problem.load)
        lost_load = np.zeros(len(severity))
        lost_load[model.tripping] = injected.lost_load
        after = np.full((len(outages) * states, 3 * n), np.nan)
        if states:
            voltages = np.roll(screen.in_turn.reshape(-1, 2), 1, 1).ravel()
            after[np.ix_(wanted, np.r_[voltages, 2 * n + screen.buses])] = found.state
            after[:, :n] = np.exp(after[:, :n]) * model.live
        limit = screen.limits[broken[:, LIMIT].astype(np.intp)]
        limit = np.concatenate([limit, np.full(len(short), RESERVE)])
        bound = np.concatenate([broken[:, BOUND], np.zeros(len(short))])
        share, of_flows = np.ones(len(limit)), (limit >= 0) & (limit < len(model.rate))
        share[of_flows] = bound[of_flows] / model.rate[limit[of_flows]]
        share[of_flows] *= model.rate_scale[limit[of_flows]]
        return Screened(
            severity,
            outage=np.concatenate([cases[broken[:, CASE].astype(np.intp)], short]),
            limit=limit,
            value=np.concatenate([broken[:, VALUE], lacking]),
            bound=bound,
            share=share,
            state=after,
            lost_load=lost_load,
            moves=moves,
            overruns_reference=self._references.are_overrun(
                cases, injected.power, found.taken_up, tolerance
            ),
        )

    def _allowed(self, outage: int, moves: Floats, injected: Injected) -> Floats:
        """Within each unit's allowance and limits, and in balance in each island."""
        model = self.model
        tripped = np.flatnonzero(model.tripping == outage)
        power = injected.power[tripped[0] if len(tripped) else -1]
        allowance = model.allowance * ~self.controls.after(outage).loss.units
        down, up = (model.move_limits - power).clip(-allowance, allowance)
        moves = moves.clip(down.clip(None, 0), up.clip(0))
        moves = np.where(np.abs(moves) < LEAST_MOVE, 0, moves)
        island = model.island[model.grid.generators.bus]
        rise, fall = (np.bincount(island, part.clip(0))[island] for part in (moves, -moves))
        larger = np.where(moves > 0, rise, fall)
        return moves * np.minimum(rise, fall) / np.where(larger > 0, larger, 1)

    def _with_moves(self, dispatch: Dispatch, moves: dict[int, Floats], state: Floats) -> Dispatch:
        edits, place = dispatch.edits, self._screen.place
        changes = [(edits.row, edits.place, edits.value)]
        for outage, some in moves.items():
            values = edits.of_rows(np.array([outage])).applied(dispatch.parameters)[0]
            for name, change in self._injections.of_moves(some, state).items():
                places = place[name][moved := np.flatnonzero(change)]
                changes.append(
                    (np.full(len(moved), outage), places, values[places] + change[moved])
                )
        return dispatch._replace(edits=Edits.of(len(self._screen.listed), changes))

    def _power_flows(
        self, dispatch: Dispatch, cases: Indices, states: bool, threads: int
    ) -> Outcomes:
        screen, broken = self._screen, {}
        severity = np.empty(len(cases))
        points = np.full((len(cases) * states, 3 * screen.grid.n_bus), np.nan)
        taken_up = np.full((len(cases), 2 * len(dispatch.references)), np.nan)

        def work(part: slice) -> None:
            size = 4 * len(cases[part])
            while True:
                listed, counts = np.empty((size, 4)), np.zeros(2, np.intp)
                found = Outcomes(
                    cases[part], severity[part], points[part], taken_up[part], listed, counts
                )
                with screen.flows.lent(LANES) as flows:
                    solve_cases(screen.problem, flows, dispatch, found)
                if (size := counts[1]) <= len(listed):
                    break
            listed[:size, CASE] += part.start
            broken[part.start] = listed[:size]

        at_once = LANES * (4 + BLOCKS_PER_CALL // len(screen.problem.pattern.row))
        in_parts(work, len(cases), at_once, threads)
        listed = np.concatenate([broken[first] for first in sorted(broken)])
        return Outcomes(cases, severity, points, taken_up, listed, np.zeros(2, np.intp))

    def _with_controls(self, parameters: Floats, edits: Edits, state: Floats) -> Edits:
        """Sets `parameters` as the state has the controls. A shunt's move is lost with it."""
        model, grid, place = self.model, self.model.grid, self._screen.place
        at, laws = Parameters.of(grid), grid.further.laws
        (moved,) = with_controls(grid, model.parameters[None], state[None])
        rise = np.zeros(len(parameters))
        rise[place["shunt"]] = moved[at.shunt] - model.part("shunt")
        parameters += rise
        parameters[place["setting"]] = moved[at.setting]
        value = edits.value.copy()
        value[self._of_shunts] += rise[edits.place[self._of_shunts]]
        changes = [(edits.row, edits.place, value)]
        more_q = (moved[at.origin] - model.part("origin"))[laws.shunt_control]
        places = place["shunt"][grid.n_bus + grid.shunts.bus[laws.shunt]]
        for outage in np.intersect1d(model.listed.shunts[0], model.tripping).tolist():
            is_lost = model.lost_shunts(outage)[laws.shunt]
            after = edits._replace(value=value).of_rows(np.array([outage])).applied(parameters)[0]
            np.add.at(after, places, more_q * is_lost)
            changes.append(
                (np.full(is_lost.sum(), outage), places[is_lost], after[places[is_lost]])
            )
        return Edits.of(len(model.listed), changes)

    def _dispatch(self, injected: Injected, state: Floats, tolerance: float) -> Dispatch:
        screen, n = self._screen, self._screen.grid.n_bus
        parameters, edits = self._parameters.copy(), self._edits
        parameters[screen.place["demand"]] = injected.demand
        parameters[screen.place["supply"]] = injected.supply
        if len(self.model.tripping):
            edits = edits._replace(value=edits.value.copy())
            edits.value[self._of_supply] = injected.supply_after.ravel()
            edits.value[self._of_demand] = injected.demand_after.ravel()
        if len(screen.grid.further.controls):
            edits = self._with_controls(parameters, edits, state)
        point = np.empty(2 * n)
        magnitude = np.where(state[:n] > 0, state[:n], np.nan)  # a network alone can give any
        point[::2] = state[screen.grid.in_state.va][screen.buses]
        point[1::2] = np.log(np.where(self.model.live, magnitude, 1))[screen.buses]
        references = screen.position[self._references.buses]
        return Dispatch(
            point, parameters, edits, self._regulated, references, screen.precision, tolerance
        )
