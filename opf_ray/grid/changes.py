"""What a scenario's further inputs make of its grid's parameters, and which values are refused."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from opf_ray.common.arrays import Complexes, Floats, Indices, Mask
from opf_ray.common.errors import InputError
from opf_ray.grid import operation
from opf_ray.grid import variations as kinds
from opf_ray.grid.compiled import Grid
from opf_ray.grid.edits import Change, Edits, Parameters, settings_of
from opf_ray.grid.further import Limits
from opf_ray.grid.inputs import limit_columns_of
from opf_ray.grid.spares import pick

BRANCHES_AT_ONCE = 1_000_000
WINDING = ("z_source", "z_target", "y_source", "y_target", "tap", "shift")


class RowValues:
    """For each row, the numbers that its grid's file would hold if it had been edited."""

    def __init__(self, grid: Grid, inputs: Floats) -> None:
        self.grid, self.inputs, self._of = grid, inputs, grid.variations
        self.values = inputs[:, len(grid.loads.nominal) :]

    def table(self, usual: Floats, given: tuple[Indices, Indices]) -> Floats:
        """[rows, elements]: the usual values, but for the given columns and their elements."""
        if not len(given[0]):
            return np.broadcast_to(usual, (len(self.values), len(usual)))
        table = np.tile(usual, (len(self.values), 1))
        table[:, given[1]] = self.values[:, given[0]]
        return table

    @cached_property
    def lower(self) -> Floats:
        return self.table(self.grid.generators.lower, self._of.entries(self._of.is_lower))

    @cached_property
    def upper(self) -> Floats:
        return self.table(self.grid.generators.upper, self._of.entries(self._of.is_upper))

    @cached_property
    def running(self) -> Mask:
        grid, links = self.grid, self.grid.links
        running = self.table(np.ones(grid.n_gen), self._of.generators(self._of.is_status)) > 0.5
        if self.lost_buses.any():
            running &= ~self.lost_buses[:, grid.generators.bus]
        if len(links.source):
            carries = self.table(np.ones(len(links.source)), self._of.dc_lines) > 0.5
            carries &= running[:, links.source] & running[:, links.target]
            running[:, links.source] = running[:, links.target] = carries
        return running

    @cached_property
    def lost_buses(self) -> Mask:
        """Out of service, with all that lies at them. Buses that switches join go together."""
        columns, buses = self._of.buses(kinds.IN_SERVICE)
        lost = np.zeros((len(self.values), self.grid.n_bus), bool)
        row, k = np.nonzero(self.values[:, columns] < 0.5)
        lost[row, self.grid.names.bus_index[buses[k]]] = True
        return lost

    @cached_property
    def shunt_status(self) -> Floats:
        return self.table(self.grid.shunts.in_service, self._of.shunts)

    @cached_property
    def shunt_admittance(self) -> Complexes:
        """While in service."""
        usual = self.grid.shunts.admittance
        return usual.real - 1j * self.table(-usual.imag, self._of.shunt_powers)

    @cached_property
    def constraint_limits(self) -> tuple[Floats, Floats]:
        usual, columns = self.grid.extensions.constraints, self._of.constraints
        least = self.table(usual.lower, columns(kinds.LEAST))
        return least, self.table(usual.upper, columns(kinds.MOST))

    @cached_property
    def reserve_amount(self) -> Floats:
        return self.table(self.grid.extensions.reserves.amount, self._of.reserves)

    @cached_property
    def circuits(self) -> Floats:
        return self.table(self.grid.branches.circuits, self._of.branches(kinds.PARALLEL))

    @cached_property
    def closed(self) -> Mask:
        branches, lost = self.grid.branches, self.lost_buses
        if not lost.any():
            return self.switched_on
        return self.switched_on & ~lost[:, branches.source] & ~lost[:, branches.target]

    @cached_property
    def switched_on(self) -> Mask:
        """Branches, whatever becomes of their buses."""
        grid, (columns, branches) = self.grid, self._of.branches(kinds.IN_SERVICE)
        closed = np.ones((len(self.values), len(grid.branches.rate)), bool)
        closed[:, branches] = self.values[:, columns] > 0.5
        columns, branches = self._of.branches(kinds.PARALLEL)
        closed[:, branches] &= self.values[:, columns] > 0.5
        if grid.spares is not None and grid.spares.held_open:
            closed &= ~np.isin(grid.branch_ids, grid.spares.held_open)
        return closed

    @cached_property
    def bands(self) -> tuple[Floats, Floats]:
        return (
            self.table(self.grid.bands.vm_min, self._of.buses(kinds.MIN_VM)),
            self.table(self.grid.bands.vm_max, self._of.buses(kinds.MAX_VM)),
        )

    @cached_property
    def cost_scale(self) -> Floats:
        given = self._of.generators(self._of.kind == kinds.COST_SCALE)
        return self.table(np.ones(self.grid.n_gen), given)

    @cached_property
    def ramp(self) -> Floats:
        return self.table(self.grid.controls.ramp, self._of.generators(self._of.kind == kinds.RAMP))

    @cached_property
    def rate_scale(self) -> Floats:
        """Of a branch's circuits together."""
        branches = self.grid.branches
        scale = self.table(np.ones(len(branches.rate)), self._of.branches(kinds.RATE_SCALE))
        if kinds.PARALLEL in self._of.kind:
            return scale * self.circuits.clip(1) / branches.circuits
        return scale

    @cached_property
    def hinges(self) -> tuple[Floats, Floats, Floats]:
        hinges, of = self.grid.hinges, self._of
        return (
            self.table(hinges.power, of.hinges(of.kind == kinds.SCHEDULE)),
            self.table(hinges.above, of.hinges(of.is_above)),
            self.table(hinges.below, of.hinges(of.is_below)),
        )

    def tap_rows(self) -> Iterator[tuple[int, int, Indices]]:
        """Each column of tap positions, a winding, and each row's place in `Taps`, or -1."""
        taps, names = self.grid.taps, np.array(self.grid.taps.branch, object)
        for column, branch in zip(*self._of.branches(kinds.TAP_POSITION), strict=True):
            own = np.flatnonzero(names == self.grid.names.branches[branch])
            matches = self.values[:, column, None] == taps.position[own]
            yield column, branch, np.where(matches.any(1), own[matches.argmax(1)], -1)

    def settings(self) -> Floats:
        """Of the adjusted branches."""
        of, count = self._of, len(self.values)
        usual = pick(self.grid.branches, of.adjusted)
        own = {name: np.tile(getattr(usual, name), (count, 1)) for name in WINDING}
        added_shift = np.tile(of.at_nominal_tap("added_shift")[of.adjusted], (count, 1))
        for _, branch, rows in self.tap_rows():
            for name, table in (own | {"added_shift": added_shift}).items():
                table[:, np.searchsorted(of.adjusted, branch)] = getattr(self.grid.taps, name)[rows]
        columns, branches = of.branches(kinds.TAP_RATIO)
        ratio = self.values[:, columns]  # MATPOWER writes 0 for none
        own["tap"][:, np.searchsorted(of.adjusted, branches)] = np.where(ratio == 0, 1, ratio)
        columns, branches = of.branches(kinds.SHIFT)
        at = np.searchsorted(of.adjusted, branches)
        own["shift"][:, at] = self.values[:, columns] + added_shift[:, at]
        share = self.circuits[:, of.adjusted].clip(1) / usual.circuits
        for end in ("source", "target"):
            own[f"z_{end}"] /= share
            own[f"y_{end}"] *= share
        return settings_of(replace(usual, **own)).reshape(count, -1)

    def power_factors(self) -> tuple[Floats, Mask]:
        """Of the generators in `Grid.possible_ties`, and any other that would need a tie."""
        grid = self.grid
        ratio, _ = operation.power_factors(self.lower, self.upper, grid.controls.ties_q)
        leader, follower = grid.possible_ties[:2]
        tied = leader[follower >= grid.n_gen]
        unexpected = ~np.isnan(ratio)
        unexpected[:, tied] = False
        # A stored grid may have ties without the rule that made them.
        return np.where(grid.controls.ties_q, ratio, grid.generators.q_per_p)[:, tied], unexpected


def edits_of(grid: Grid, inputs: Floats) -> Edits:
    """What the inputs after the loads make of each row's grid."""
    return Edits.of(len(inputs), _changes(grid, inputs) if grid.varied else [])


def _changes(grid: Grid, inputs: Floats) -> list[Change]:
    rows, at, of = RowValues(grid, inputs), Parameters.of(grid), grid.variations
    changes = []
    if (of.is_lower | of.is_upper).any():
        ratio = rows.power_factors()[0]
        changes += [at.set_to(at.lower, rows.lower), at.set_to(at.upper, rows.upper)]
        changes.append(at.set_to(at.tie_ratio[: ratio.shape[1]], ratio))
    if kinds.COST_SCALE in of.kind:
        changes.append(at.set_to(at.cost_scale, np.tile(rows.cost_scale, 2)))
    if kinds.RATE_SCALE in of.kind or kinds.PARALLEL in of.kind:
        changes.append(at.set_to(at.rate, rows.rate_scale * grid.branches.rate))
    if len(of.branches(*kinds.SETTINGS)[0]):
        changes.append(at.set_to(at.setting, rows.settings()))
    if len(grid.hinges.generator):
        (power, above, below), scale = rows.hinges, rows.cost_scale[:, grid.hinges.generator]
        changes.append(at.set_to(at.hinge_power, power))
        changes += [
            at.set_to(at.hinge_above, above * scale),
            at.set_to(at.hinge_below, below * scale),
        ]
    is_unusual = _needs_new_choices(rows)
    row, branch = np.nonzero(~rows.closed)
    is_simple = ~is_unusual[row]
    changes.append(
        (row[is_simple], at.admittance_scale[branch[is_simple]], np.zeros(is_simple.sum()))
    )
    unusual = np.flatnonzero(is_unusual)
    parts = 1 + len(unusual) * (len(grid.branches.rate) + grid.n_bus) // BRANCHES_AT_ONCE
    for part in np.array_split(unusual, parts) if len(unusual) else ():
        own = _operation(RowValues(grid, inputs[part]))
        changes += [(part[row], places, values) for row, places, values in own]
    if grid.extensions:
        changes += _further_bounds(rows, Edits.of(len(inputs), changes))
    return changes


def _further_bounds(rows: RowValues, edits: Edits) -> list[Change]:
    """`edits` are all the others. A control that has a column is held at that value."""
    grid, at, further = rows.grid, Parameters.of(rows.grid), rows.grid.further
    least_p, most_p = (
        edits.applied(at.defaults, limit[: grid.n_gen]) for limit in (at.lower, at.upper)
    )
    limits = Limits(least_p, most_p, rows.ramp, *rows.constraint_limits, rows.reserve_amount)
    lower, upper = further.bounds(limits)
    laws, held = further.laws, grid.variations.held_controls
    origin = rows.table(laws.origin, held)
    is_held = np.zeros(origin.shape, bool)
    is_held[:, held[1]] = True
    is_out = (rows.shunt_status[:, laws.shunt] == 0) | rows.lost_buses[
        :, grid.shunts.bus[laws.shunt]
    ]
    is_held[:, laws.shunt_control] |= is_out
    for bound in (lower, upper):
        bound[:, further.controls] = np.where(is_held, origin, bound[:, further.controls])
    tables = (at.further_lower, lower), (at.further_upper, upper), (at.origin, origin)
    return [at.set_to(places, table) for places, table in tables]


_meshed = lru_cache(4)(operation.is_in_a_mesh)


def _needs_new_choices(rows: RowValues) -> Mask:
    grid, of = rows.grid, rows.grid.variations
    acts = np.isin(of.kind, (*kinds.OF_BUSES, kinds.SHUNT_Q)) | of.is_reactive
    unusual = (rows.values[:, acts] != of.nominal[acts]).any(1)
    unusual |= ~rows.running.all(1) | rows.lost_buses.any(1)
    unusual |= (rows.shunt_status != grid.shunts.in_service).any(1)
    if (opened := (~rows.closed).sum(1)).any():  # one branch of a mesh changes nothing else
        unusual |= (opened > 1) | (~rows.closed[:, ~_meshed(grid)]).any(1)
    island = grid.island[grid.generators.bus]
    for number in range(grid.island.max() + 1 if of.is_upper.any() else 0):
        unusual |= ~(rows.upper[:, np.flatnonzero(island == number)] > 0).any(1)
    return unusual


def _operation(rows: RowValues) -> Iterator[Change]:
    grid, at, n = rows.grid, Parameters.of(rows.grid), rows.grid.n_bus
    bus, controls, count = grid.generators.bus, grid.controls, grid.n_gen
    island, running = operation.islands_of_rows(grid, rows.closed), rows.running
    demand, shunt = _fixed_demand_and_shunts(rows)
    of = grid.variations
    is_switched = len(of.shunts[0]) or len(of.shunt_powers[0]) or rows.lost_buses.any()
    if is_switched or controls.ward_demand.any() or controls.ward_shunt.any():
        yield at.set_to(at.fixed_demand, demand)
        yield at.set_to(at.shunt, shunt)

    # What a generator must make or draw while it is in service.
    least = np.clip(0.0, rows.lower[:, :count], rows.upper[:, :count]) * running
    demand = demand + grid.demand(rows.inputs)
    draws = (demand[:, :n] != 0) | (demand[:, n:] != 0) | (shunt[:, :n] != 0)
    draws |= operation.anywhere(island, bus, least != 0)
    supplies = running & ((rows.upper[:, :count] > 0) | controls.is_slack)
    live = operation.energised(
        island, bus, running & controls.forms_grid, supplies, demand[:, :n] < 0, draws
    )
    yield at.set_to(at.energised, live * 1.0)
    yield at.set_to(at.admittance_scale, (rows.closed & live[:, grid.branches.source]) * 1.0)

    running, links = running & live[:, bus], grid.links
    is_cut = ~(running[:, links.source] & running[:, links.target])
    running[:, links.source] = running[:, links.target] = ~is_cut
    row, link = np.nonzero(is_cut)
    yield row, at.tie_ratio[len(at.tie_ratio) - len(links.source) + link], np.full(len(row), np.nan)
    # A stopped generator that should run keeps that power as a demand which nothing meets.
    row, unit = np.nonzero(~running)
    unmet, zero = np.where(live[row, bus[unit]], 0.0, least[row, unit]), np.zeros(len(row))
    for places, value in ((at.lower, unmet), (at.upper, unmet), (at.cost_scale, zero)):
        yield from ((row, places[unit], value), (row, places[count + unit], zero))
    for places, units in (
        (at.hinge_above, grid.hinges.generator),
        (at.hinge_below, grid.hinges.generator),
        (at.tie_ratio, grid.possible_ties[0][: len(at.tie_ratio) - len(links.source)]),
    ):
        row, k = np.nonzero(~running[:, units])
        yield row, places[k], np.zeros(len(row))

    found = operation.voltages(grid, island, running, rows.upper[:, count:], *rows.bands)
    angle = np.where(live, found.reference_angle, np.nan)
    yield at.set_to(at.reference_angle, angle)
    yield at.set_to(at.is_rigid, operation.rigid_references(island, angle) * 1.0)
    yield at.set_to(at.vm_min, found.vm_min)
    yield at.set_to(at.vm_max, found.vm_max)


def _fixed_demand_and_shunts(rows: RowValues) -> tuple[Floats, Floats]:
    grid, lost = rows.grid, rows.lost_buses
    demand, shunt = _without_wards(grid, rows.running)
    usual = grid.shunts.in_service * grid.shunts.admittance
    switched = rows.shunt_status * rows.shunt_admittance - usual
    if not (switched.any() or lost.any()):
        return demand, shunt
    added = np.zeros(lost.shape, complex)
    np.add.at(added.T, grid.shunts.bus, switched.T)
    for row in np.flatnonzero(lost.any(1)):
        added[row] += open_ended_lines(grid, rows.switched_on[row], lost[row], rows.circuits[row])
    changed = shunt + np.hstack([added.real, added.imag])
    changed[np.abs(changed) < 1e-12 * np.abs(shunt)] = 0.0  # what rounding left
    kept = np.tile(~lost, 2)
    return demand * kept, changed * kept


def open_ended_lines(grid: Grid, closed: Mask, lost_buses: Mask, circuits: Floats) -> Complexes:
    """The admittance at each bus of the lines whose other bus is out.

    As in `runpp`, a pandapower line stays charged from its live end. Other branches open whole.
    """
    ends, count = grid.ends, len(closed)
    cut = np.flatnonzero(np.tile(closed, 2) & lost_buses[ends.far] & ~lost_buses[ends.near])
    near = cut[[grid.branch_ids[end % count].startswith("line") for end in cut]]
    far, branch = (near + count) % (2 * count), near % count
    admittance = ends.y_self[near] - ends.y_mutual[near] * ends.y_mutual[far] / ends.y_self[far]
    at_buses = np.zeros(grid.n_bus, complex)
    share = circuits[branch] / grid.branches.circuits[branch]
    np.add.at(at_buses, ends.near[near], admittance * share)
    return at_buses


def drop_lost_loads(grid: Grid, inputs: Floats) -> None:
    """In place: a load that is out of service, or whose bus is, draws nothing."""
    of = grid.variations
    if not (len(of.loads[0]) or len(of.buses(kinds.IN_SERVICE)[0])):
        return
    rows = RowValues(grid, inputs)
    is_lost = rows.table(np.ones(len(grid.loads.bus)), of.loads) < 0.5
    is_lost |= rows.lost_buses[:, grid.loads.bus]
    inputs[:, : len(grid.loads.nominal)][is_lost.repeat(2, 1)] = 0


def _without_wards(grid: Grid, running: Mask) -> tuple[Floats, Floats]:
    """The fixed demand and the shunts."""
    controls, tables = grid.controls, []
    row, unit = np.nonzero(~running & ((controls.ward_demand != 0) | (controls.ward_shunt != 0)))
    for usual, own in (
        (grid.buses.fixed_demand, controls.ward_demand),
        (grid.buses.shunt, controls.ward_shunt),
    ):
        parts = np.r_[usual.real, usual.imag]
        table = np.broadcast_to(parts, (len(running), len(parts)))
        if len(row):
            table = table.copy()
            np.subtract.at(table, (row, controls.ward_bus[unit]), own[unit].real)
            np.subtract.at(table, (row, grid.n_bus + controls.ward_bus[unit]), own[unit].imag)
            table[np.abs(table) < 1e-12 * np.abs(parts)] = 0.0  # what rounding left
        tables.append(table)
    return tables[0], tables[1]


def refuse_faults(
    grid: Grid, inputs: Floats, row_numbers: Sequence[object], headers: Mapping[str, str] = {}
) -> None:
    """Of inputs in p.u. `headers` are the user's, where a column stands for several inputs."""
    for fault, columns, cells in _faults(RowValues(grid, inputs)):
        if cells.any():
            row, k = np.argwhere(cells)[0]
            name = grid.varied[columns[k]]
            column = f"{headers[name]}, as {name}" if name in headers else name
            column = limit_columns_of(grid).get(name, column)
            raise InputError(f"row {row_numbers[row]}, column {column}: {fault}")


def _faults(rows: RowValues) -> Iterator[tuple[str, Indices, Mask]]:
    """Each with its columns, and the [rows, columns] cells that have it."""
    grid, of = rows.grid, rows.grid.variations
    scales = (kinds.COST_SCALE, kinds.RATE_SCALE)
    for fault, own_kinds, is_faulty in (
        ("it must be 0, 1, true or false", [kinds.IN_SERVICE], lambda v: (v != 0) & (v != 1)),
        ("it counts circuits, from 0", [kinds.PARALLEL], lambda v: (v < 0) | (v != v.round())),
        ("a scale cannot be negative", scales, lambda v: v < 0),
        ("a rating cannot be 0; set its in_service to 0", [kinds.RATE_SCALE], lambda v: v == 0),
        ("a ramp cannot be negative", [kinds.RAMP], lambda v: v < 0),
        ("a corrective move cannot be negative", [kinds.CORRECTIVE], lambda v: v < 0),
        ("a reserve cannot be negative", [kinds.AMOUNT], lambda v: v < 0),
        ("a tap ratio cannot be negative", [kinds.TAP_RATIO], lambda v: v < 0),
        ("a voltage limit is in p.u., from 0 to 10", kinds.OF_BUSES, lambda v: (v < 0) | (v > 10)),
        ("the upper voltage limit must be above 0", [kinds.MAX_VM], lambda v: v == 0),
    ):
        columns = np.flatnonzero(np.isin(of.kind, own_kinds))
        yield fault, columns, is_faulty(rows.values[:, columns])
    columns, units = of.generators(of.is_status)
    yield (
        "no cost, here or in the grid; give it one in --costs",
        columns,
        (rows.running[:, units] & ~grid.controls.has_cost[units]),
    )
    for power, chosen in (("P", ~of.is_reactive), ("Q", of.is_reactive)):
        columns, entries = of.entries((of.is_lower | of.is_upper) & chosen)
        running = rows.running[:, entries % grid.n_gen]
        crossed = (rows.lower[:, entries] > rows.upper[:, entries]) & running
        yield f"the generator's least {power} is above its largest", columns, crossed
        if len(columns):
            fault = "these limits make it a dispatchable load; give it such limits in the grid file"
            yield fault, columns, rows.power_factors()[1][:, entries % grid.n_gen] & running
    columns, buses = of.buses(*kinds.OF_BUSES)
    if len(columns):
        limits = rows.upper[:, grid.n_gen :], *rows.bands
        island = operation.islands_of_rows(grid, rows.closed)
        found = operation.voltages(grid, island, rows.running, *limits)
        crossed = (found.vm_min > found.vm_max)[:, grid.names.bus_index[buses]]
        yield "the bus's lower voltage limit is above its upper one", columns, crossed
    columns, hinges = of.hinges(of.is_above | of.is_below)
    gains = (rows.hinges[1] + rows.hinges[2] < 0)[:, hinges]
    yield "up_price and down_price add up to less than 0, so any move would pay", columns, gains
    for column, _, places in rows.tap_rows():
        fault = "that is no position of its tap changer, from tap_min to tap_max"
        yield fault, np.array([column]), places[:, None] < 0
    least, most = rows.constraint_limits
    for columns, constraints in map(of.constraints, (kinds.LEAST, kinds.MOST)):
        yield "the constraint's min is above its max", columns, (least > most)[:, constraints]
    (columns, controls), ranges = of.held_controls, grid.extensions.controls
    values = rows.values[:, columns]
    beyond = np.maximum(values - ranges.upper[controls], ranges.lower[controls] - values)
    yield "that lies outside the range of this control", columns, beyond > 1e-9
