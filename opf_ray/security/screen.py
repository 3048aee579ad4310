"""Runs the power flows after a dispatch's outages, and reads their verdicts."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.exact.problem import Problem
from opf_ray.exact.solver import BLOCKS_PER_CALL, LANES
from opf_ray.grid.edits import Change, Edits, Parameters
from opf_ray.grid.equations import scatter
from opf_ray.kernels.threads import Buffers, in_parts
from opf_ray.security.controls import RowControls
from opf_ray.security.model import Contingencies, OutageModel, model_key
from opf_ray.security.power_flow import (
    CASE,
    LIMIT,
    VALUE,
    Dispatch,
    Outcomes,
    make_flows,
    solve_cases,
)

PRECISION = 1e-8  # p.u.
ROUNDING = 1e-14  # of a balance, in shares of the largest admittance
RESERVE = -1  # in place of a limit: lost power that no generator can take up
KEPT_MODELS = 8


@dataclass(frozen=True, eq=False)
class Screened:
    """Of one dispatch."""

    severity: Floats  # of each outage; inf without a power flow, NaN if it was left out
    outage: Indices  # this and the next three: of each broken limit
    limit: Indices  # a branch end, or after those a bus's lowest and then its highest voltage
    value: Floats
    bound: Floats
    state: (
        Floats  # on request, of each outage that was asked for: [vm, va, regulated Q] of each bus
    )

    @cached_property
    def is_insecure(self) -> Mask:
        insecure = np.isposinf(self.severity)
        insecure[self.outage] = True
        return insecure


class Screen:
    def __init__(self, problem: Problem, listed: Contingencies) -> None:
        """`problem` is that of the list's grid."""
        self.problem, self.listed, self.grid = problem, listed, listed.grid
        grid, at, n = self.grid, Parameters.of(self.grid), self.grid.n_bus
        self.buses = buses = problem.numbering.bus.astype(np.intp)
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
        sizes = {name: len(order) for name, order in self.orders.items()}
        starts = np.cumsum([0, *sizes.values()])
        self.place = {
            name: first + np.argsort(order)
            for (name, order), first in zip(self.orders.items(), starts, strict=False)
        }
        self.precision = max(PRECISION, ROUNDING * np.abs(grid.ends.y_self).max(initial=0))
        self.flows = Buffers(partial(make_flows, problem, sizes))
        self._models: dict[bytes, RowScreen] = {}

    def of_row(self, inputs: Floats, edits: Edits) -> "RowScreen":
        key = model_key(self.grid, inputs, edits)
        if (found := self._models.get(key)) is None:
            parameters = edits.applied(Parameters.of(self.grid).defaults)[0]
            found = RowScreen(self, OutageModel(self.listed, inputs, parameters))
            self._models = dict([*self._models.items(), (key, found)][-KEPT_MODELS:])
        return found


class RowScreen:
    """For the rows that share a model."""

    def __init__(self, screen: Screen, model: OutageModel) -> None:
        self._screen, self.model, grid, place = screen, model, screen.grid, screen.place
        self._usual = usual = self._parts(False)
        self._parameters = np.zeros(sum(map(len, place.values())))
        for name, values in usual.items():
            self._parameters[place[name]] = values
        self.is_unreferenced = np.full(len(screen.listed), model.references() is None)
        (outage, branch), (cutting, node) = model.opened, model.isolated
        changes: list[Change] = [(outage, place["admittance_scale"][branch], np.zeros(len(branch)))]
        for outage, tripped in zip(model.tripping.tolist(), model.tripped, strict=True):
            own = self._parts(tripped)
            self.is_unreferenced[outage] = not own["is_reference"].any()
            for name, values in own.items():
                changed = np.flatnonzero(values != usual[name])
                changes.append(
                    (np.full(len(changed), outage), place[name][changed], values[changed])
                )
        changes.append((cutting, place["is_reference"][node], np.ones(len(node))))

        # What depends on the loads or the dispatch is filled in for each row.
        fed, feeds = np.unique(grid.generation_row, return_inverse=True)
        self._fed, self._feeds = fed, scatter(feeds, len(fed))
        count = len(model.tripping)
        changes.append(
            (
                model.tripping.repeat(len(fed)),
                np.tile(place["supply"][fed], count),
                np.zeros(count * len(fed)),
            )
        )
        self._edits = Edits.of(len(screen.listed), changes)
        self._of_supply, self._of_demand = (
            np.flatnonzero(np.isin(self._edits.place, place[name])) for name in ("supply", "demand")
        )
        self._is_given = np.r_[np.ones(grid.n_gen), ~model.regulates]
        self._bound = np.r_[
            np.tile(model.rate, 2) * grid.branches.end_share.T.ravel(), model.band.ravel()
        ]
        self._rate, self._band = np.split(self._bound[screen.limits], [len(screen.ends)])
        self._regulated = np.flatnonzero(usual["regulates"][screen.buses])
        self.studied = np.flatnonzero(~model.splits)

    @cached_property
    def controls(self) -> RowControls:
        return RowControls(self.model, self._screen.problem.cost_unit)

    def _parts(self, tripped: Mask | bool) -> dict[str, Any]:
        model, references = self.model, self.model.references(tripped)
        parts = model.at_buses(tripped)
        parts["demand"] = parts.pop("fixed_demand")
        parts["is_reference"] = np.zeros(model.grid.n_bus) if references is None else references
        return parts | {name: model.part(name) for name in ("admittance_scale", "setting")}

    def run(
        self,
        demand: Floats,
        state: Floats,
        tolerance: float,
        outages: Indices | None = None,
        *,
        relief: Floats | float = 0.0,
        states: bool = False,
        threads: int = 1,
    ) -> Screened:
        """`demand` is that of the row's loads, and `relief` what was shed of it, at each bus."""
        screen, n = self._screen, self._screen.grid.n_bus
        outages = self.studied if outages is None else outages
        dispatch, lacking = self._dispatch(demand, state, relief, tolerance)
        severity = np.full(len(screen.listed), np.nan)
        severity[outages] = np.inf
        # The kernel's largest mismatch would overlook a NaN.
        can_start = np.isfinite(dispatch.point).all() and np.isfinite(state[2 * n :]).all()
        wanted = np.flatnonzero(can_start & ~self.is_unreferenced[outages])
        cases, found = outages[wanted], {}
        points = np.full((len(cases) * states, 3 * n), np.nan)

        def work(part: slice) -> None:
            own, size = cases[part], 4 * len(cases[part])
            while True:
                outcomes = Outcomes(
                    own, np.empty(len(own)), points[part], np.empty((size, 3)), np.zeros(2, np.intp)
                )
                with screen.flows.lent(LANES) as flows:
                    solve_cases(screen.problem, flows, dispatch, outcomes)
                if (size := outcomes.counts[1]) <= len(outcomes.broken):
                    break
            severity[own], broken = outcomes.severity, outcomes.broken[:size]
            broken[:, CASE] += part.start
            found[part.start] = broken

        in_parts(
            work,
            len(cases),
            LANES * (4 + BLOCKS_PER_CALL // len(screen.problem.pattern.row)),
            threads,
        )
        broken = np.concatenate([found[first] for first in sorted(found)])
        outage, limit = (
            cases[broken[:, CASE].astype(np.intp)],
            screen.limits[broken[:, LIMIT].astype(np.intp)],
        )
        columns: tuple[Any, ...] = outage, limit, broken[:, VALUE], self._bound[limit]
        if (
            len(lacking)
            and (short := (lacking > tolerance) & ~np.isnan(severity[self.model.tripping])).any()
        ):
            outage, zero = self.model.tripping[short], np.zeros(short.sum(), np.intp)
            severity[outage] = np.maximum(severity[outage], lacking[short] / screen.problem.load)
            columns = tuple(
                map(
                    np.concatenate,
                    zip(columns, (outage, zero + RESERVE, lacking[short], zero), strict=True),
                )
            )
        state = np.full((len(outages) * states, 3 * n), np.nan)
        if states:
            places = np.r_[
                np.roll(screen.in_turn.reshape(-1, 2), 1, 1).ravel(), 2 * n + screen.buses
            ]
            state[np.ix_(wanted, places)] = points
            state[:, :n] = np.exp(state[:, :n]) * self.model.live
        return Screened(severity, columns[0], columns[1], columns[2], columns[3], state)

    def _dispatch(
        self, demand: Floats, state: Floats, relief: Floats | float, tolerance: float
    ) -> tuple[Dispatch, Floats]:
        """And the P that is lacking after each generator's outage."""
        screen, model, grid, n = (
            self._screen,
            self.model,
            self._screen.grid,
            self._screen.grid.n_bus,
        )
        given, parameters, edits = (
            state[2 * n :] * self._is_given,
            self._parameters.copy(),
            self._edits,
        )
        relief = relief + np.zeros(2 * n)
        parameters[screen.place["demand"]] += demand
        parameters[screen.place["supply"]] = np.bincount(grid.generation_row, given, 2 * n) + relief
        lacking: Floats = np.zeros(0)
        if len(model.tripping):
            after, lacking = model.redispatched(given[: grid.n_gen])
            value, after = (
                edits.value.copy(),
                np.hstack([after, given[grid.n_gen :] * ~model.tripped]),
            )
            value[self._of_supply] = ((self._feeds @ after.T).T + relief[self._fed]).ravel()
            wards = edits.place[self._of_demand]
            value[self._of_demand] += parameters[wards] - self._parameters[wards]
            edits = edits._replace(value=value)
        point = np.empty(2 * n)
        magnitude = np.where(state[:n] > 0, state[:n], np.nan)  # a network alone can give any
        point[::2], point[1::2] = (
            state[n : 2 * n][screen.buses],
            np.log(np.where(model.live, magnitude, 1))[screen.buses],
        )
        return Dispatch(
            point,
            parameters,
            edits,
            self._regulated,
            self._rate,
            self._band,
            screen.precision,
            tolerance,
        ), lacking
