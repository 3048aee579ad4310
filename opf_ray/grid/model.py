"""The parts of a compiled grid: frozen, per unit, numbered from 0.

Two vectors describe a scenario everywhere in the package:

    loads = [p, q of load 0, p, q of load 1, ..., then any further inputs: see `variations`]
    state = [vm, va, pg, qg, any further entries]: see `state`
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from opf_ray.common.arrays import (
    Complexes,
    Floats,
    Indices,
    Mask,
    flatten,
    no_complexes,
    no_floats,
    no_indices,
)
from opf_ray.grid.extensions import ControlRanges, Extensions

FlowLimit = Literal["current", "power"]
SWITCHABLE = re.compile(r"(branch|line|trafo|trafo3w|impedance) (\d+)")


@dataclass(frozen=True, eq=False)
class Buses:
    """With everything in service. `operation` derives the limits and references from `Bands`."""

    vm_min: Floats
    vm_max: Floats
    shunt: Complexes  # admittance to ground
    fixed_demand: Complexes  # demand that no scenario changes: wards, motors, idle storage
    reference_angle: Floats  # radians; NaN where the angle is free


@dataclass(frozen=True, eq=False)
class Branches:
    """Pi sections behind an ideal transformer at the source end."""

    source: Indices
    target: Indices
    z_source: Complexes  # series impedance, as seen from each end
    z_target: Complexes
    y_source: Complexes  # shunt admittance at each end
    y_target: Complexes
    tap: Floats
    shift: Floats  # radians
    rate: Floats  # current or apparent power, at both ends; inf if unlimited
    angle_min: Floats  # on va[source] - va[target]
    angle_max: Floats
    end_share: Floats  # [branches, 2]: the rate at each end, over `rate`; inf if none holds there
    rating: Floats  # what a loading of 100% means, where `rate` allows less or more
    emergency_rate: Floats  # in place of `rate`, after an outage
    is_current: Mask  # its rate is a current, whatever the grid's `flow_limit`
    circuits: Floats  # equal ones in parallel, for all of which the other fields stand

    def admittances(self) -> tuple[Complexes, Complexes]:
        """`y_self` and `y_mutual` of `Ends`."""
        ratio = self.tap * np.exp(1j * self.shift)
        own = (1 / self.z_source + self.y_source) / self.tap**2, 1 / self.z_target + self.y_target
        mutual = -1 / self.z_source / ratio.conj(), -1 / self.z_target / ratio
        return np.concatenate(own, -1), np.concatenate(mutual, -1)


@dataclass(frozen=True, eq=False)
class Generators:
    """Everything dispatchable. A dispatchable load generates negative power."""

    bus: Indices
    lower: Floats  # of [pg, qg]
    upper: Floats
    q_per_p: Floats  # qg = q_per_p * pg; NaN where the power factor is free


@dataclass(frozen=True, eq=False)
class Links:
    """DC lines. Each end is a generator: pg[target] = offset + ratio * pg[source]."""

    source: Indices = field(default_factory=no_indices)
    target: Indices = field(default_factory=no_indices)
    ratio: Floats = field(default_factory=no_floats)
    offset: Floats = field(default_factory=no_floats)


@dataclass(frozen=True, eq=False)
class Controls:
    """What each generator means to its bus and its island while it is in service."""

    forms_grid: Mask  # it can energise an island
    is_slack: Mask
    angle: Floats  # its bus's, if it is the reference
    setpoint: Floats  # of the voltage; NaN if it has none
    holds_setpoint: Mask  # whatever the limits say
    is_machine: Mask  # a pandapower gen
    vm_min: Floats  # limits that it adds to its bus's own
    vm_max: Floats
    is_fixed: Mask  # its P is given, and its P limits mean nothing
    ties_q: Mask  # while it can only consume, it keeps the power factor of its limits
    has_cost: Mask
    is_relief: Mask  # no generator, but the shedding of a load
    ramp: Floats  # for each hour; inf if unlimited
    least_energy: Floats  # this and the next four: of a store, in p.u. times hours
    most_energy: Floats  # NaN for any other generator
    initial_energy: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats
    ward_bus: Indices  # an extended ward's demand and shunt, which go out with it
    ward_demand: Complexes
    ward_shunt: Complexes

    @classmethod
    def usual(cls, count: int, **given: Any) -> "Controls":
        """Of plain generators, but for what is `given`."""
        flags = dict.fromkeys(
            ("is_slack", "holds_setpoint", "is_machine", "is_fixed", "is_relief"), False
        )
        usual: dict[str, Any] = flags | {
            "forms_grid": True,
            "ties_q": False,
            "has_cost": True,
            "angle": 0.0,
        }
        usual |= {"setpoint": np.nan, "vm_min": -np.inf, "vm_max": np.inf, "ramp": np.inf}
        usual |= {"least_energy": 0.0, "most_energy": np.nan, "initial_energy": 0.0}
        usual |= {"charge_efficiency": 1.0, "discharge_efficiency": 1.0}
        usual |= {"ward_bus": 0, "ward_demand": 0j, "ward_shunt": 0j}
        return cls(
            **{name: np.full(count, given.get(name, v), type(v)) for name, v in usual.items()}
        )


@dataclass(frozen=True, eq=False)
class Bands:
    """What the source says of each of `Names.buses` itself."""

    vm_min: Floats
    vm_max: Floats
    reference_angle: Floats  # NaN unless it is a reference whichever generators run
    emergency_min: Floats  # after an outage; NaN if the source gives none
    emergency_max: Floats
    one_reference: bool = False  # of several slacks in an island, only the first keeps its angle

    @classmethod
    def of(cls, vm_min: Floats, vm_max: Floats, angle: Floats, **more: Any) -> "Bands":
        return cls(vm_min, vm_max, angle, *np.full((2, len(vm_min)), np.nan), **more)


@dataclass(frozen=True, eq=False)
class Taps:
    """A transformer's windings at each position of its tap changer."""

    branch: tuple[str, ...] = ()  # the winding's name
    position: Floats = field(default_factory=no_floats)  # NaN without a tap changer
    is_nominal: Floats = field(default_factory=no_floats)
    z_source: Complexes = field(default_factory=no_complexes)
    z_target: Complexes = field(default_factory=no_complexes)
    y_source: Complexes = field(default_factory=no_complexes)
    y_target: Complexes = field(default_factory=no_complexes)
    tap: Floats = field(default_factory=no_floats)
    shift: Floats = field(default_factory=no_floats)
    added_shift: Floats = field(default_factory=no_floats)  # the tap changer's part of `shift`


@dataclass(frozen=True, eq=False)
class Hinges:
    """Costs of leaving a given power, for each p.u. above and below it."""

    generator: Indices = field(default_factory=no_indices)
    power: Floats = field(default_factory=no_floats)
    above: Floats = field(default_factory=no_floats)
    below: Floats = field(default_factory=no_floats)


@dataclass(frozen=True, eq=False)
class Dependence:
    """The shares of each bus's [P, Q] demand that follow vm and vm^2. Empty if none does."""

    current: Floats = field(default_factory=no_floats)
    impedance: Floats = field(default_factory=no_floats)

    @classmethod
    def of(cls, current: Floats, impedance: Floats) -> "Dependence":
        return cls(current, impedance) if current.any() or impedance.any() else cls()

    def factor(self, vm: Floats) -> Floats:
        """[P, Q] that is drawn, over that at 1 p.u."""
        both = np.concatenate([vm, vm], -1)
        if not len(self.current):
            return np.ones(both.shape)
        return np.where(
            both == 0, 1, 1 + self.current * (both - 1) + self.impedance * (both**2 - 1)
        )


@dataclass(frozen=True)
class Penalties:
    """Prices at which limits give way, for each p.u. and hour. None keeps them firm."""

    shed: float | None = None
    overload: float | None = None
    voltage: float | None = None


@dataclass(frozen=True)
class Task:
    """What labels solve beyond the plain problem. A solver trained on them does the same."""

    outage_kind: str | None = None  # such as "branches"; or else the next two list them
    outage_names: tuple[str, ...] = ()
    outage_elements: tuple[str, ...] = ()  # of each, joined by "+"
    emergency_rating: float | None = None
    emergency_voltage: float | None = None
    shed_price: float | None = None
    overload_price: float | None = None
    voltage_price: float | None = None
    splitting: bool | None = None  # outages that split the grid count too
    corrective: float | None = None

    @property
    def is_secure(self) -> bool:
        return bool(self.outage_kind or self.outage_names)

    @property
    def prices(self) -> tuple[float | None, float | None, float | None]:
        return self.shed_price, self.overload_price, self.voltage_price

    @property
    def is_soft(self) -> bool:
        return self.prices != (None, None, None)

    def __bool__(self) -> bool:
        return self.is_secure or self.is_soft


@dataclass(frozen=True, eq=False)
class Costs:
    """Cost per hour of x = [pg, qg]: a polynomial plus the highest of an entry's lines."""

    polynomial: Floats  # [2 * generators, degree + 1], constant first
    line_owner: Indices  # ascending
    line_slope: Floats
    line_intercept: Floats


@dataclass(frozen=True, eq=False)
class Loads:
    """The scenario's inputs: loads and fixed renewables."""

    bus: Indices
    nominal: Floats  # p, q, p, q, ...
    weight: Floats  # bus demand per unit of input: the scaling, negated for a renewable
    renewable: Mask


@dataclass(frozen=True, eq=False)
class Names:
    """The user's own element numbers. Only readers, tables and reports use them."""

    grid: str
    buses: tuple[str, ...]  # "bus_7"; a node that the user never numbered is "aux_0"
    bus_index: Indices  # closed switches give several names to one bus
    generators: tuple[str, ...]
    generator_sign: Floats  # -1 where the user counts consumption as positive
    loads: tuple[str, ...]
    branches: tuple[str, ...]
    notes: tuple[str, ...]
    areas: tuple[str, ...] = ()  # of each load: "area_1"
    zones: tuple[str, ...] = ()
    titles: tuple[str, ...] = ()  # what the user calls an element: "load_3=Bakery"
    keys: tuple[str, ...] = ()  # an element by its buses and its id: "branch_3=101_102_1"
    kilovolts: tuple[float, ...] = ()  # of each of `buses`
    plants: tuple[str, ...] = ()  # the kind of a generator or a renewable: "gen_3=wind"
    coordinates: tuple[str, ...] = ()  # "bus_7=13.4 52.5"
    bus_areas: tuple[str, ...] = ()  # "bus_7=area_1"


@dataclass(frozen=True, eq=False)
class Spares:
    """What the grid's source has out of service, and a scenario may switch on."""

    generators: Generators
    costs: Costs
    controls: Controls
    generator_names: tuple[str, ...]
    generator_sign: Floats
    branches: Branches
    branch_names: tuple[str, ...]
    held_open: tuple[str, ...] = ()  # branches that an open switch keeps out whatever their status


@dataclass(frozen=True, eq=False)
class SpareLoads:
    """Demand that is no input until a table gives it a column: a store, or a bus without load."""

    names: tuple[str, ...] = ()
    bus: Indices = field(default_factory=no_indices)
    nominal: Complexes = field(default_factory=no_complexes)  # part of `Buses.fixed_demand`
    weight: Floats = field(default_factory=no_floats)


@dataclass(frozen=True, eq=False)
class Shunts:
    """Those that a scenario or an outage may switch."""

    names: tuple[str, ...] = ()
    bus: Indices = field(default_factory=no_indices)
    admittance: Complexes = field(default_factory=no_complexes)
    in_service: Floats = field(default_factory=no_floats)  # 1 if it is part of `Buses.shunt`


@dataclass(frozen=True, eq=False)
class UnitFigures:
    """One number for some generators, spares among them."""

    generators: tuple[str, ...] = ()
    values: Floats = field(default_factory=no_floats)

    @classmethod
    def of(cls, given: dict[str, float]) -> "UnitFigures":
        return cls(tuple(given), np.array(list(given.values()), float))

    def of_each(self, names: Sequence[str]) -> Floats:
        """0 for one that has none."""
        known = dict(zip(self.generators, self.values.tolist(), strict=True))
        return np.array([known.get(name, 0.0) for name in names])


@dataclass(frozen=True)
class FileBalance:
    """How well our equations hold at the solved state in the grid's file."""

    mva: float | None = None  # the largest imbalance; None if the file has no such state
    bus: str = ""
    is_poor: bool = False  # more than the file's digits explain


@dataclass(frozen=True, eq=False)
class Ends:
    """Branch ends, all sources and then all targets: I = y_self V[near] + y_mutual V[far]."""

    near: Indices
    far: Indices
    y_self: Complexes
    y_mutual: Complexes
    rate: Floats
    is_current: Mask  # or else an apparent power


@dataclass(frozen=True, eq=False, repr=False)
class GridFields:
    """All that is stored of a `Grid`."""

    base_mva: float
    flow_limit: FlowLimit
    buses: Buses
    branches: Branches
    generators: Generators
    costs: Costs
    loads: Loads
    names: Names
    controls: Controls
    bands: Bands
    links: Links = field(default_factory=Links)
    hinges: Hinges = field(default_factory=Hinges)
    penalties: Penalties = Penalties()
    task: Task = Task()
    dependence: Dependence = field(default_factory=Dependence)
    taps: Taps = field(default_factory=Taps)
    spare_loads: SpareLoads = field(default_factory=SpareLoads)
    shunts: Shunts = field(default_factory=Shunts)
    file_balance: FileBalance = FileBalance()
    extensions: Extensions = field(default_factory=Extensions)
    declared_controls: ControlRanges = field(default_factory=ControlRanges)  # by the grid's file
    start_costs: UnitFigures = field(default_factory=UnitFigures)
    stop_costs: UnitFigures = field(default_factory=UnitFigures)
    emissions: UnitFigures = field(default_factory=UnitFigures)  # t of CO2 for each MWh
    spares: Spares | None = None
    varied: tuple[str, ...] = ()  # the columns of the inputs that follow the loads
    idle: tuple[str, ...] = ()  # spares that were taken in; they are off unless a scenario says so
    added_loads: tuple[str, ...] = ()  # spare loads that were taken in
    drawn_outages: tuple[str, ...] = ()  # those that sampling draws, if not every single one

    def __post_init__(self) -> None:
        for leaf in flatten(self).values():
            if isinstance(leaf, np.ndarray):
                leaf.flags.writeable = False

    def __repr__(self) -> str:
        return (
            f"Grid({self.names.grid!r}, {self.n_bus} buses, {self.n_gen} generators, "
            f"{len(self.loads.bus)} loads)"
        )

    @property
    def n_bus(self) -> int:
        return len(self.buses.vm_min)

    @property
    def n_gen(self) -> int:
        return len(self.generators.bus)

    @property
    def n_input(self) -> int:
        return len(self.loads.nominal) + len(self.varied)

    @cached_property
    def branch_ids(self) -> tuple[str, ...]:
        return tuple(map(branch_id, self.names.branches))


def branch_id(name: str) -> str:
    """As in columns: "line_7". A transformer's windings share one; a switch has none."""
    match = SWITCHABLE.match(name)
    return f"{match[1]}_{match[2]}" if match else ""


def islands(n_bus: int, source: Indices, target: Indices) -> Indices:
    """Number the connected parts of a network, and give each bus its part's number."""
    graph = sparse.coo_array((np.ones(len(source)), (source, target)), shape=(n_bus, n_bus))
    return csgraph.connected_components(graph, directed=False)[1].astype(np.intp)
