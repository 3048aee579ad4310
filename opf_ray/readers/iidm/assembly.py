"""Compiles the parts of a powsybl network to a Grid."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.common.errors import InputError, some
from opf_ray.grid import Grid, model
from opf_ray.grid.checks import check
from opf_ray.grid.costs import CostBuilder
from opf_ray.grid.extensions import ControlRanges
from opf_ray.grid.operation import nominal_voltages, operated
from opf_ray.readers.balance import with_file_balance
from opf_ray.readers.iidm.branches import Section, Sections
from opf_ray.readers.iidm.injections import Demand, Injections, Unit
from opf_ray.readers.iidm.layout import Layout
from opf_ray.readers.iidm.network import Network
from opf_ray.readers.iidm.nodes import BASE_MVA, Nodes
from opf_ray.readers.reading import AT_SCHEDULE, NO_COSTS, Reading

TABLES = ("line", "trafo", "trafo3w", "impedance", "ext_grid", "gen", "load", "sgen", "xward")


def compile_network(
    network: Network,
    layout: Layout,
    name: str,
    flow_limit: model.FlowLimit | None,
    reading: Reading,
) -> Grid:
    """A `flow_limit` beats what the file says of its ratings."""
    with np.errstate(all="ignore"):
        grid = _Assembly(network, layout, reading).build(name, flow_limit)
        if grid.file_balance.mva is None or (solved := network.as_solved()) is None:
            return grid
        balance = _Assembly(solved, layout, reading).build(name, flow_limit).file_balance
    notes = (
        *grid.names.notes,
        "taps and shunts are as the file sets them, not as in its solved state",
    )
    return replace(grid, file_balance=balance, names=replace(grid.names, notes=notes))


def _order(name: str) -> tuple[int, int]:
    table, number = re.match(r"(trafo3w|[a-z_]*?)[ _]?(\d+|$)", name).groups()  # type: ignore[union-attr]
    return (TABLES.index(table) if table in TABLES else len(TABLES)), int(number or 0)


def _column(rows: Sequence[Any], name: str, kind: type = float) -> Any:
    return np.array([getattr(row, name) for row in rows], kind)


class _Assembly:
    def __init__(self, network: Network, layout: Layout, reading: Reading) -> None:
        self._network, self._layout, self._reading = network, layout, reading
        self._nodes = Nodes(layout, network)
        sections = Sections(network, layout, self._nodes)
        self._sections = sorted(sections, key=lambda section: _order(section.name))
        self._given = Injections(network, layout, self._nodes, dc_lines=reading.dc_lines)
        self._given.units.sort(key=lambda unit: _order(unit.name))
        self._given.demands.sort(key=lambda demand: _order(demand.name))
        self._notes = [*layout.notes, *sections.ratings.notes, *self._given.notes]
        closed = [section for section in self._sections if section.is_closed]
        ends = (_column(closed, end, np.intp) for end in ("source", "target"))
        self._island = model.islands(len(self._nodes), *ends)
        self._live = self._energise()
        self._number = np.cumsum(self._live) - 1
        self._kilovolts = np.array(self._nodes.kilovolts)[self._live]

    def _energise(self) -> Mask:
        """Islands that have both a machine and a use for it. Each gets its reference."""
        given, island = self._given, self._island
        running = [unit for unit in given.units if unit.is_running]
        users = [*given.demands, *(end for line in given.dc_lines for end in line)]
        users += [unit for unit in running if unit.p[0] < 0 and unit.p[1] <= 0]
        is_used = np.bincount(island[_column(users, "node", np.intp)], minlength=len(island)) > 0
        self._slacks: dict[int, Unit] = {}
        for unit in sorted(
            running, key=lambda unit: (not unit.forms_grid, unit.priority, -unit.p[1])
        ):
            has_purpose = is_used[island[unit.node]] or not is_used.any()
            if (unit.forms_grid or unit.is_machine) and has_purpose:
                self._slacks.setdefault(island[unit.node], unit).forms_grid = True
        if not self._slacks:
            raise InputError("the grid has no generator in service that reaches a load")
        for unit in self._slacks.values():
            unit.setpoint = 1.0 if math.isnan(unit.setpoint) else unit.setpoint
        self._keep_schedules()
        live = np.isin(island, list(self._slacks))
        if lost := [demand for demand in given.demands if not live[demand.node] and demand.power]:
            names = some(demand.name or "an injection" for demand in lost)
            total = sum(demand.power.real for demand in lost)
            self._notes.append(f"{names}, which no generator reaches, is left out: {total:.6g} MW")
        if idle := [unit.name for unit in running if not live[unit.node]]:
            self._notes.append(f"{some(idle)}: in an island without load or supply, left out")
        return live

    def _keep_schedules(self) -> None:
        """A machine without limits of P is not dispatched, unless it is the reference."""
        slacks = {unit.name for unit in self._slacks.values()}
        kept = [
            unit
            for unit in self._given.units
            if unit.p[1] == math.inf and unit.schedule == unit.schedule and unit.name not in slacks
        ]
        for unit in kept:
            unit.p = unit.schedule, unit.schedule
        self._notes += [f"{some(unit.name for unit in kept)}: {AT_SCHEDULE}"] * bool(kept)

    def _at(self, rows: Sequence[Any], name: str = "node") -> Indices:
        return self._number[_column(rows, name, np.intp)]

    def build(self, name: str, flow_limit: model.FlowLimit | None) -> Grid:
        given, live = self._given, self._live
        sections = [s for s in self._sections if live[s.source] and live[s.target]]
        loops = [s for s in sections if s.source == s.target and s.is_closed]
        closed = [s for s in sections if s.source != s.target and s.is_closed]
        opened = [s for s in sections if s.source != s.target and not s.is_closed]
        lines = [ends for ends in given.dc_lines if all(live[end.node] for end in ends)]
        if cut := [ends[0].name.rpartition("_")[0] for ends in given.dc_lines if ends not in lines]:
            self._notes.append(f"{some(cut)}: an end has no generator, left out")
        units = [unit for unit in given.units if live[unit.node] and unit.is_running]
        idle = [unit for unit in given.units if live[unit.node] and not unit.is_running]
        idle = [unit for unit in idle if unit.p[0] <= unit.p[1] and unit.q[0] <= unit.q[1]]
        demands = [demand for demand in given.demands if live[demand.node]]
        inputs = [demand for demand in demands if demand.name.startswith(("load", "sgen"))]
        fixed = [demand for demand in demands if not demand.name.startswith(("load", "sgen"))]

        rated = [s for s in sections if min(*s.rating.normal, *s.rating.emergency) < math.inf]
        flow_limit, follows_file = flow_limit or "power", flow_limit is None
        if follows_file and all(section.rating.is_current for section in rated):
            flow_limit, follows_file = "current", False
        links = self._links(len(units), lines)
        units += [ends[0] for ends in lines]
        units += [replace(ends[1], p=(-math.inf, math.inf)) for ends in lines]
        shunts, buses = self._shunts(), self._buses(fixed, loops)
        names, nodes = self._names(name, units, inputs, closed)
        least, most = (
            np.array(v)[live] / self._kilovolts for v in (self._nodes.lowest, self._nodes.highest)
        )
        grid = Grid(
            BASE_MVA,
            flow_limit,
            buses,
            self._branches(closed, follows_file),
            self._generators(units),
            self._costs(units),
            self._loads(inputs),
            names,
            self._controls(units),
            model.Bands.of(
                least[nodes], most[nodes], np.full(len(nodes), np.nan), one_reference=True
            ),
            links=links,
            dependence=self._dependence(demands),
            taps=_taps(sections),
            spare_loads=self._spare_loads(fixed, inputs, names),
            shunts=shunts,
            declared_controls=self._shunt_steps(),
            spares=model.Spares(
                self._generators(idle),
                self._costs(idle),
                self._controls(idle),
                tuple(unit.name for unit in idle),
                np.ones(len(idle)),
                self._branches(opened, follows_file),
                tuple(section.name for section in opened),
            ),
        )
        if self._reading.needs_costs:
            self._notes.append(NO_COSTS)
        if held := [units[k].name for k in np.flatnonzero(nominal_voltages(grid).is_held)]:
            self._notes.append(f"{some(held)}: held at its set-point, as no bus has an upper limit")
        grid = check(operated(replace(grid, names=replace(names, notes=tuple(self._notes)))))
        solved = _column(units, "solved", complex) / BASE_MVA
        voltage = np.array(self._nodes.solved)[live] / self._kilovolts
        return with_file_balance(grid, voltage, np.r_[solved.real, solved.imag])

    def _buses(self, fixed: list[Demand], loops: list[Section]) -> model.Buses:
        count, shunts = len(self._kilovolts), self._shunts()
        shunt, demand = np.zeros((2, count), complex)
        np.add.at(shunt, shunts.bus, shunts.admittance * shunts.in_service)
        # A branch whose ends closed switches join is no more than an admittance.
        for admittance in self._branches(loops, False).admittances():
            np.add.at(shunt, np.tile(self._at(loops, "source"), 2), admittance)
        np.add.at(demand, self._at(fixed), _column(fixed, "power", complex) / BASE_MVA)
        return model.Buses(
            np.zeros(count), np.full(count, np.inf), shunt, demand, np.full(count, np.nan)
        )

    def _shunt_steps(self) -> ControlRanges:
        shunts, ranges = [shunt for shunt in self._given.shunts if self._live[shunt.node]], []
        for shunt, kilovolts in zip(shunts, self._kilovolts[self._at(shunts)], strict=True):
            if len(drawn := np.unique(shunt.sections)[::-1] * -(kilovolts**2) / BASE_MVA + 0.0) > 1:
                ranges.append((f"{shunt.name}_q_mvar", drawn[0], drawn[-1], drawn.tolist()))
        return ControlRanges.of(ranges)

    def _shunts(self) -> model.Shunts:
        shunts = [shunt for shunt in self._given.shunts if self._live[shunt.node]]
        if grounds := [shunt.name for shunt in shunts if not shunt.name.startswith("shunt")]:
            raise InputError(f"{some(grounds)} is connected to a live bus")
        shunts.sort(key=lambda shunt: _order(shunt.name))
        bus = self._at(shunts)
        admittance = _column(shunts, "siemens", complex) * self._kilovolts[bus] ** 2 / BASE_MVA
        return model.Shunts(
            tuple(s.name for s in shunts), bus, admittance, _column(shunts, "is_closed")
        )

    def _branches(self, sections: list[Section], follows_file: bool) -> model.Branches:
        pis, ratings = [s.pi for s in sections], [s.rating for s in sections]
        normal, emergency = (_column(ratings, k).reshape(-1, 2) for k in ("normal", "emergency"))
        rate, free = normal.min(1), np.full(len(sections), np.inf)
        share = np.where(np.isfinite(rate[:, None]), normal / rate[:, None], 1.0)
        rated_power = np.nan_to_num(_column(sections, "rated_power"), nan=np.inf)
        return model.Branches(
            source=self._at(sections, "source"),
            target=self._at(sections, "target"),
            z_source=_column(pis, "z", complex),
            z_target=_column(pis, "z", complex),
            y_source=_column(pis, "y_source", complex),
            y_target=_column(pis, "y_target", complex),
            tap=_column(pis, "tap"),
            shift=_column(pis, "shift"),
            rate=rate,
            angle_min=-free,
            angle_max=free,
            end_share=share,
            rating=np.where(np.isfinite(rate), rate, rated_power),
            emergency_rate=np.where(np.isfinite(share), emergency / share, np.inf).min(1),
            is_current=_column(ratings, "is_current", bool) & follows_file,
            circuits=np.ones(len(sections)),
        )

    def _generators(self, units: list[Unit]) -> model.Generators:
        limits = np.vstack([_column(units, power).reshape(-1, 2) for power in "pq"]) / BASE_MVA
        lower, upper = limits.T.copy()
        return model.Generators(self._at(units), lower, upper, np.full(len(units), np.nan))

    def _links(self, first: int, lines: list[tuple[Unit, Unit]]) -> model.Links:
        source = first + np.arange(len(lines))
        losses = np.array([-sender.p[0] - receiver.p[0] for sender, receiver in lines]) / BASE_MVA
        return model.Links(source, source + len(lines), -np.ones(len(lines)), -losses)

    def _costs(self, units: list[Unit]) -> model.Costs:
        builder = CostBuilder(len(units), BASE_MVA)
        for entry, unit in enumerate(units if self._reading.needs_costs else ()):
            if not unit.name.startswith(("dcline", "xward")):
                builder.add_polynomial(entry, np.array([0.0, 1.0]), unit.name)
        return builder.build()

    def _controls(self, units: list[Unit]) -> model.Controls:
        slacks = {unit.name for unit in self._slacks.values()}
        return model.Controls.usual(
            len(units),
            forms_grid=_column(units, "forms_grid", bool),
            is_slack=[unit.name in slacks for unit in units],
            setpoint=_column(units, "setpoint"),
            holds_setpoint=_column(units, "holds_setpoint", bool),
            is_machine=[unit.name.startswith(("gen", "xward")) for unit in units],
        )

    def _loads(self, inputs: list[Demand]) -> model.Loads:
        is_sgen = np.array([demand.name.startswith("sgen") for demand in inputs], bool)
        weight = np.where(is_sgen, -1.0, 1.0)
        power = _column(inputs, "power", complex) * weight / BASE_MVA
        return model.Loads(self._at(inputs), np.c_[power.real, power.imag].ravel(), weight, is_sgen)

    def _dependence(self, demands: list[Demand]) -> model.Dependence:
        """Each bus's shares are those of its whole demand in the file."""
        power, bus = _column(demands, "power", complex), self._at(demands)
        shares = _column(demands, "model", complex).reshape(-1, 2).T

        def at_buses(share: Any) -> Floats:
            parts = power.real * share.real, power.imag * share.imag
            return np.concatenate([np.bincount(bus, part, len(self._kilovolts)) for part in parts])

        total = at_buses(1 + 1j)
        return model.Dependence.of(
            *(np.where(total != 0, at_buses(share) / total, 0) for share in shares)
        )

    def _spare_loads(
        self, fixed: list[Demand], inputs: list[Demand], names: model.Names
    ) -> model.SpareLoads:
        stores = [demand for demand in fixed if demand.name.startswith("storage")]
        loaded = set(self._at([demand for demand in inputs if demand.name.startswith("load")]))
        places = zip(names.buses, names.bus_index.tolist(), strict=True)
        bare = {name: bus for name, bus in places if name.startswith("bus") and bus not in loaded}
        return model.SpareLoads(
            (*(store.name for store in stores), *bare),
            np.array([*self._at(stores), *bare.values()], np.intp),
            np.r_[_column(stores, "power", complex) / BASE_MVA, np.zeros(len(bare))],
            np.ones(len(stores) + len(bare)),
        )

    def _names(
        self, name: str, units: list[Unit], inputs: list[Demand], closed: list[Section]
    ) -> tuple[model.Names, Indices]:
        """And the bus of each of `Names.buses`."""
        layout, of_key = self._layout, self._nodes.of_key
        buses = {key: label for key, label in layout.buses.items() if self._live[of_key[key]]}
        named = self._number[np.array([of_key[key] for key in buses], np.intp)]
        unnamed = np.setdiff1d(np.arange(len(self._kilovolts)), named)
        nodes = np.r_[named, unnamed].astype(np.intp)
        labels = [*layout.labels.values(), *buses.values()]
        # An element is found by its id too, and shown by its name.
        titles = (
            f"{label.name}={text}" for label in labels for text in (label.id, label.title) if text
        )
        substation = self._substations()
        names = model.Names(
            grid=name,
            buses=(
                *(label.name for label in buses.values()),
                *(f"aux_{k}" for k in range(len(unnamed))),
            ),
            bus_index=nodes,
            generators=tuple(unit.name for unit in units),
            generator_sign=np.array([-1.0 if u.name.startswith("dcline") else 1.0 for u in units]),
            loads=tuple(demand.name for demand in inputs),
            branches=tuple(section.name for section in closed),
            notes=(),
            zones=tuple(self._zone(substation.get(demand.node)) for demand in inputs),
            titles=tuple(dict.fromkeys(titles)),
            kilovolts=tuple(self._kilovolts[nodes].tolist()),
            plants=tuple(f"{unit.name}={unit.plant}" for unit in self._given.units if unit.plant),
            coordinates=tuple(
                f"{label.name}={position}"
                for key, label in buses.items()
                if (position := self._positions.get(substation.get(of_key[key], "")))
            ),
        )
        return names, nodes

    def _substations(self) -> dict[int, str]:
        """The id of that of each node."""
        network, found = self._network, {}
        for row, side, mark in network.terminals():
            if (node := self._nodes.at(row.Index, side)) is not None:
                found[node] = network.levels[getattr(row, f"voltage_level{mark}_id")].substation_id
        return found

    def _zone(self, substation: str | None) -> str:
        return f"zone_{self._substation_names[substation]}" if substation else ""

    @cached_property
    def _substation_names(self) -> dict[str, str]:
        return {row.Index: row.name or row.Index for row in self._network.rows("substations")}

    @cached_property
    def _positions(self) -> dict[str, str]:
        rows = self._network.extension("substationPosition")
        return {row.Index: f"{row.longitude:.9g} {row.latitude:.9g}" for row in rows}


def _taps(sections: list[Section]) -> model.Taps:
    rows = [(s, position, pi) for s in sections for position, pi in s.positions.items()]
    pis = [pi for _, _, pi in rows]
    return model.Taps(
        branch=tuple(section.name for section, _, _ in rows),
        position=np.array([position for _, position, _ in rows], float),
        is_nominal=np.array([position == section.position for section, position, _ in rows], float),
        z_source=_column(pis, "z", complex),
        z_target=_column(pis, "z", complex),
        y_source=_column(pis, "y_source", complex),
        y_target=_column(pis, "y_target", complex),
        tap=_column(pis, "tap"),
        shift=_column(pis, "shift"),
        added_shift=_column(pis, "shift"),
    )
