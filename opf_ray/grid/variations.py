"""Inputs beyond the loads: what each of them names.

Each is a column of the user's table, and an entry of a scenario's vector after the loads.
"""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.common.errors import InputError
from opf_ray.grid.model import GridFields

IN_SERVICE, MIN_P, MAX_P, COST_SCALE, MIN_Q, MAX_Q, SCHEDULE, UP_PRICE, DOWN_PRICE = (
    OF_GENERATORS
) = (
    *("in_service", "min_p_mw", "max_p_mw", "cost_scale", "min_q_mvar", "max_q_mvar"),
    *("schedule_p_mw", "up_price", "down_price"),
)
RATE_SCALE, TAP_RATIO, SHIFT, TAP_POSITION = "rate_scale", "tap_ratio", "shift_degree", "tap_pos"
RAMP, CORRECTIVE, PARALLEL = "ramp_mw_per_h", "corrective_mw", "parallel"
MIN_VM, MAX_VM = OF_BUSES = "min_vm_pu", "max_vm_pu"
OF_REDISPATCH, SETTINGS = (
    (SCHEDULE, UP_PRICE, DOWN_PRICE),
    (TAP_RATIO, SHIFT, TAP_POSITION, PARALLEL),
)
SHUNT_Q = "q_mvar"
# Those of a constraint or a reserve, which tables call by its own name.
LEAST, MOST, AMOUNT = OF_EXTENSIONS = "min", "max", "mw"
KINDS = (*OF_GENERATORS, RATE_SCALE, *SETTINGS, *OF_BUSES, RAMP, CORRECTIVE)
# Training's physics follows these. A row that changes any other takes steps of the exact solver.
LEARNT = (IN_SERVICE, MIN_P, MAX_P, COST_SCALE, RATE_SCALE, MIN_Q, MAX_Q, RAMP, CORRECTIVE)
COLUMN = re.compile(rf"([a-z0-9_]+?_\d+)_({'|'.join((*KINDS, SHUNT_Q, *OF_EXTENSIONS))})")
DEFAULT_MOVE_PRICE = 1.0


def parts_of(column: str) -> tuple[str, str]:
    """The element and the kind."""
    if (match := COLUMN.fullmatch(column)) is None:
        raise InputError(f"{column} is no input of this grid")
    return match[1], match[2]


def pairs(elements: Sequence[str], names: Sequence[str]) -> tuple[Indices, Indices]:
    """Each place in `elements`, with every place in `names` that has the same name."""
    places = defaultdict(list)
    for k, name in enumerate(names if elements else ()):
        places[name].append(k)
    matches = [(at, k) for at, name in enumerate(elements) for k in places.get(name, ())]
    columns, found = np.array(matches, np.intp).reshape(-1, 2).T
    return columns, found


def dc_line_names(grid: GridFields) -> list[str]:
    return [grid.names.generators[end].rpartition("_")[0] for end in grid.links.source]


def numbered(kind: str, names: Sequence[str]) -> list[str]:
    """The elements that stand for the constraints or the reserves in `Grid.varied`."""
    return [f"{kind}_{k}" for k in range(len(names))]


class Variations:
    """Values are per unit, and count power as generation."""

    def __init__(self, grid: GridFields) -> None:
        self._grid = grid
        elements = [parts_of(name)[0] for name in grid.varied]
        self.kind = kind = np.array([parts_of(name)[1] for name in grid.varied], str)
        self._branches = pairs(elements, grid.branch_ids if elements else ())
        self._buses = pairs(elements, grid.names.buses)
        self.loads = pairs(elements, grid.names.loads)  # this and the next two: columns of statuses
        self.dc_lines = pairs(elements, dc_line_names(grid))
        of_shunts, added = pairs(elements, grid.shunts.names), grid.extensions
        self.shunts = self._of_kinds(of_shunts, [IN_SERVICE])
        self.shunt_powers = self._of_kinds(of_shunts, [SHUNT_Q])
        self._constraints = pairs(elements, numbered("constraint", added.constraints.names))
        self.reserves = pairs(elements, numbered("reserve", added.reserves.names))
        self.held_controls = pairs(grid.varied, added.controls.columns)
        columns, units = pairs(elements, grid.names.generators)
        self.generator = np.full(len(kind), -1)
        self.generator[columns] = units

        sign, base = grid.names.generator_sign[self.generator], grid.base_mva
        is_limit, is_most = (
            np.isin(kind, k) for k in ((MIN_P, MAX_P, MIN_Q, MAX_Q), (MAX_P, MAX_Q))
        )
        is_price = np.isin(kind, (UP_PRICE, DOWN_PRICE))
        self.unit = np.select(
            [
                is_limit | (kind == SCHEDULE),
                is_price,
                kind == SHIFT,
                np.isin(kind, (RAMP, CORRECTIVE, SHUNT_Q, *OF_EXTENSIONS)),
            ],
            [sign * base, 1 / base, 180 / np.pi, base],
            1.0,
        )
        self.unit[self._constraints[0]] *= added.constraints.scale[self._constraints[1]]
        # A load's largest consumption is its least generation.
        self.is_upper = is_limit & (is_most == (sign > 0))
        self.is_lower = is_limit & ~self.is_upper
        self.is_above = is_price & ((kind == UP_PRICE) == (sign > 0))
        self.is_below = is_price & ~self.is_above
        self.is_status = np.isin(kind, (IN_SERVICE, PARALLEL))  # an outage lowers it by 1
        self.is_reactive = np.isin(kind, (MIN_Q, MAX_Q))
        # A generator that is not controllable keeps its P, as it would if the net were edited.
        self.is_ignored = is_limit & ~self.is_reactive & grid.controls.is_fixed[self.generator]
        controlled = [parts_of(name)[0] for name in added.controls.columns]
        decided = pairs(controlled, grid.branch_ids if controlled else ())[1]
        self.adjusted = np.union1d(self.branches(*SETTINGS)[1], decided)
        self.nominal = self._nominal(elements)

    def _nominal(self, elements: list[str]) -> Floats:
        grid, idle, kind = self._grid, set(self._grid.idle), self.kind
        nominal = np.where(self.is_status, [name not in idle for name in elements], 1.0)
        nominal[self.is_above | self.is_below] = DEFAULT_MOVE_PRICE * grid.base_mva
        nominal[kind == CORRECTIVE] = 0
        ends = ((self.is_lower, grid.generators.lower), (self.is_upper, grid.generators.upper))
        for chosen, limits in ends:
            nominal[chosen] = limits[(self.generator + grid.n_gen * self.is_reactive)[chosen]]
        for (columns, places), values in (
            (self.hinges(kind == SCHEDULE), grid.hinges.power),
            (self.generators(kind == RAMP), grid.controls.ramp),
            (self.buses(MIN_VM), grid.bands.vm_min),
            (self.buses(MAX_VM), grid.bands.vm_max),
            (self.shunts, grid.shunts.in_service),
            (self.shunt_powers, -grid.shunts.admittance.imag),
            (self.constraints(LEAST), grid.extensions.constraints.lower),
            (self.constraints(MOST), grid.extensions.constraints.upper),
            (self.reserves, grid.extensions.reserves.amount),
            (self.branches(PARALLEL), grid.branches.circuits),
            (self.branches(TAP_RATIO), grid.branches.tap),
            (self.branches(SHIFT), grid.branches.shift - self.at_nominal_tap("added_shift")),
            (self.branches(TAP_POSITION), self.at_nominal_tap("position")),
        ):
            nominal[columns] = values[places]
        return nominal

    def at_nominal_tap(self, name: str) -> Floats:
        """A field of `Taps` for each branch; 0 for one that has none."""
        taps, names = self._grid.taps, self._grid.names.branches
        values = np.zeros(len(self._grid.branches.rate))
        rows, branches = pairs(taps.branch if len(self.adjusted) else (), names)
        chosen = taps.is_nominal[rows] > 0
        values[branches[chosen]] = getattr(taps, name)[rows[chosen]]
        return values

    @property
    def limited(self) -> Indices:
        """The entries of the state whose limits vary."""
        grid = self._grid
        lines = self.dc_lines[1]
        nodes = grid.names.bus_index[self.buses(IN_SERVICE)[1]]
        switched = np.r_[
            self.generator[self.is_status & (self.generator >= 0)],
            grid.links.source[lines],
            grid.links.target[lines],
            np.flatnonzero(np.isin(grid.generators.bus, nodes)),
        ]
        entries = np.r_[
            self.entries(self.is_lower | self.is_upper)[1], switched, grid.n_gen + switched
        ]
        buses = grid.names.bus_index[self.buses(*OF_BUSES)[1]]
        return np.unique(np.r_[buses, 2 * grid.n_bus + entries])

    @property
    def bus(self) -> Indices:
        """Where each column acts: for a branch or a DC line, at its source."""
        grid, bus = self._grid, np.zeros(len(self.kind), np.intp)
        units = np.flatnonzero(self.generator >= 0)
        for (columns, elements), buses in (
            (self._branches, grid.branches.source),
            (self._buses, grid.names.bus_index),
            (self.loads, grid.loads.bus),
            (self.shunts, grid.shunts.bus),
            (self.shunt_powers, grid.shunts.bus),
            (self.dc_lines, grid.generators.bus[grid.links.source]),
            ((units, self.generator[units]), grid.generators.bus),
        ):
            bus[columns] = buses[elements]
        return bus

    def branches(self, *kinds: str) -> tuple[Indices, Indices]:
        """Columns of these kinds, and the branch that each acts on. Windings share a column."""
        return self._of_kinds(self._branches, kinds)

    def buses(self, *kinds: str) -> tuple[Indices, Indices]:
        """Likewise, with places in `Names.buses`."""
        return self._of_kinds(self._buses, kinds)

    def constraints(self, kind: str) -> tuple[Indices, Indices]:
        return self._of_kinds(self._constraints, [kind])

    def _of_kinds(
        self, pairs: tuple[Indices, Indices], kinds: Sequence[str]
    ) -> tuple[Indices, Indices]:
        chosen = np.isin(self.kind, kinds)[pairs[0]]
        return pairs[0][chosen], pairs[1][chosen]

    def generators(self, chosen: Mask) -> tuple[Indices, Indices]:
        columns = np.flatnonzero(chosen & (self.generator >= 0) & ~self.is_ignored)
        return columns, self.generator[columns]

    def entries(self, chosen: Mask) -> tuple[Indices, Indices]:
        """The chosen columns of limits, and their places in [pg, qg]."""
        columns, units = self.generators(chosen)
        return columns, units + self._grid.n_gen * self.is_reactive[columns]

    def hinges(self, chosen: Mask) -> tuple[Indices, Indices]:
        columns, units = self.generators(chosen)
        hinge = np.full(self._grid.n_gen, -1)
        hinge[self._grid.hinges.generator] = np.arange(len(self._grid.hinges.generator))
        return columns[hinge[units] >= 0], hinge[units][hinge[units] >= 0]

    def is_beyond_training(self, values: Floats) -> Mask:
        """Rows that change what training's physics does not follow, such as the branches."""
        columns = (self.is_status & (self.generator < 0)) | ~np.isin(
            self.kind, LEARNT + OF_EXTENSIONS
        )
        return (values[:, columns] != self.nominal[columns]).any(1)
