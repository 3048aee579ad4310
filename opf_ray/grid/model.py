"""The compiled grid: frozen, per unit, numbered from 0.

Two vectors describe a scenario everywhere in the package:

    loads = [p, q of load 0, p, q of load 1, ..., then any further inputs: see `variations`]
    state = [vm of each bus, va of each bus, pg of each generator, qg of each generator]
"""

import hashlib
import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from opf_ray.common.arrays import Complexes, Floats, Indices, Mask, flatten

if TYPE_CHECKING:
    from opf_ray.grid.variations import Variations

FlowLimit = Literal["current", "power"]
# The fingerprint leaves these out, so that a grid without the others keeps that of format 1.
NOT_THE_PROBLEM = (
    *(f"names.{name}" for name in ("grid", "notes", "branches", "areas", "zones", "titles")),
    *("names.keys", "names.kilovolts", "branches.rating", "branches.emergency"),
    *("spares", "spare_loads", "controls", "bands", "taps", "drawn_outages", "added_loads"),
)
OPTIONAL = ("links", "varied", "idle", "hinges", "penalties", "dependence")
USUAL = {"branches.end_share": 1, "branches.is_current": False}
SWITCHABLE = re.compile(r"(branch|line|trafo|trafo3w) (\d+)")


def _no_indices() -> Indices:
    return np.zeros(0, np.intp)


def _no_floats() -> Floats:
    return np.zeros(0)


def _no_complexes() -> Complexes:
    return np.zeros(0, complex)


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
    emergency: Floats  # the rate after an outage, over `rate`
    is_current: Mask  # its rate is a current, whatever the grid's `flow_limit`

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

    source: Indices = field(default_factory=_no_indices)
    target: Indices = field(default_factory=_no_indices)
    ratio: Floats = field(default_factory=_no_floats)
    offset: Floats = field(default_factory=_no_floats)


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
    position: Floats = field(default_factory=_no_floats)  # NaN without a tap changer
    is_nominal: Floats = field(default_factory=_no_floats)
    z_source: Complexes = field(default_factory=_no_complexes)
    z_target: Complexes = field(default_factory=_no_complexes)
    y_source: Complexes = field(default_factory=_no_complexes)
    y_target: Complexes = field(default_factory=_no_complexes)
    tap: Floats = field(default_factory=_no_floats)
    shift: Floats = field(default_factory=_no_floats)
    added_shift: Floats = field(default_factory=_no_floats)  # the tap changer's part of `shift`


@dataclass(frozen=True, eq=False)
class Hinges:
    """Costs of leaving a given power, for each p.u. above and below it."""

    generator: Indices = field(default_factory=_no_indices)
    power: Floats = field(default_factory=_no_floats)
    above: Floats = field(default_factory=_no_floats)
    below: Floats = field(default_factory=_no_floats)


@dataclass(frozen=True, eq=False)
class Dependence:
    """The shares of each bus's [P, Q] demand that follow vm and vm^2. Empty if none does."""

    current: Floats = field(default_factory=_no_floats)
    impedance: Floats = field(default_factory=_no_floats)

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
    bus: Indices = field(default_factory=_no_indices)
    nominal: Complexes = field(default_factory=_no_complexes)  # part of `Buses.fixed_demand`
    weight: Floats = field(default_factory=_no_floats)


@dataclass(frozen=True, eq=False)
class Ends:
    """Branch ends, all sources and then all targets: I = y_self V[near] + y_mutual V[far]."""

    near: Indices
    far: Indices
    y_self: Complexes
    y_mutual: Complexes
    rate: Floats
    is_current: Mask  # or else an apparent power


@dataclass(frozen=True, eq=False)
class Grid:
    """An AC optimal power flow problem whose loads are parameters. Made by `load_grid`."""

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
    dependence: Dependence = field(default_factory=Dependence)
    taps: Taps = field(default_factory=Taps)
    spare_loads: SpareLoads = field(default_factory=SpareLoads)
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
    def variations(self) -> "Variations":
        from opf_ray.grid.variations import Variations

        return Variations(self)

    @property
    def further_columns(self) -> tuple[str, ...]:
        """With these, `varying` makes this grid from the one that was read."""
        return (*(f"{name}_p_mw" for name in self.added_loads), *self.varied)

    @cached_property
    def nominal(self) -> Floats:
        """Of every input."""
        return np.r_[self.loads.nominal, self.variations.nominal]

    @cached_property
    def input_unit(self) -> Floats:
        """What the user calls 1 of each input."""
        return np.r_[np.full(len(self.loads.nominal), self.base_mva), self.variations.unit]

    @cached_property
    def branch_ids(self) -> tuple[str, ...]:
        return tuple(map(branch_id, self.names.branches))

    @property
    def n_state(self) -> int:
        return 2 * (self.n_bus + self.n_gen)

    @cached_property
    def lower(self) -> Floats:
        """Lower bounds of the state."""
        angle = self.buses.reference_angle
        va = np.where(np.isnan(angle), -np.inf, angle)
        return np.r_[self.buses.vm_min, va, self.generators.lower]

    @cached_property
    def upper(self) -> Floats:
        angle = self.buses.reference_angle
        va = np.where(np.isnan(angle), np.inf, angle)
        return np.r_[self.buses.vm_max, va, self.generators.upper]

    @cached_property
    def ends(self) -> Ends:
        b = self.branches
        near, far = np.r_[b.source, b.target], np.r_[b.target, b.source]
        is_current = np.tile(b.is_current | (self.flow_limit == "current"), 2)
        return Ends(near, far, *b.admittances(), (b.rate * b.end_share.T).ravel(), is_current)

    @cached_property
    def bounded(self) -> Indices:
        """Entries of the state that have a bound."""
        given = np.flatnonzero(np.isfinite(self.lower) | np.isfinite(self.upper))
        return np.union1d(given, self.variations.limited)

    @cached_property
    def rated(self) -> Indices:
        """Branch ends that have a flow limit."""
        return np.flatnonzero(np.isfinite(self.ends.rate))

    @cached_property
    def angled(self) -> Indices:
        """Branches that have an angle limit."""
        b = self.branches
        return np.flatnonzero(np.isfinite(b.angle_min) | np.isfinite(b.angle_max))

    @cached_property
    def tied(self) -> Indices:
        """Generators that have a fixed power factor."""
        return np.flatnonzero(~np.isnan(self.generators.q_per_p))

    @cached_property
    def stores(self) -> Indices:
        """Generators whose energy is limited."""
        return np.flatnonzero(~np.isnan(self.controls.most_energy))

    @cached_property
    def ties(self) -> tuple[Indices, Indices, Floats, Floats]:
        """Leader, follower, ratio, offset: in [pg, qg], follower = offset + ratio * leader."""
        return self._ties(self.tied)

    @cached_property
    def possible_ties(self) -> tuple[Indices, Indices, Floats, Floats]:
        """With those that only a scenario's limits may make; their ratio is NaN."""
        (p_min, q_min), (p_max, q_max) = (
            limits.reshape(2, -1) for limits in (self.generators.lower, self.generators.upper)
        )
        may_tie = (
            self.controls.ties_q & ((p_min < 0) | (p_max <= 0)) & ((q_min == 0) | (q_max == 0))
        )
        return self._ties(np.union1d(self.tied, np.flatnonzero(may_tie & bool(self.varied))))

    def _ties(self, tied: Indices) -> tuple[Indices, Indices, Floats, Floats]:
        links = self.links
        return (
            np.r_[tied, links.source],
            np.r_[self.n_gen + tied, links.target],
            np.r_[self.generators.q_per_p[tied], links.ratio],
            np.r_[np.zeros(len(tied)), links.offset],
        )

    @property
    def n_limit(self) -> int:
        """Inequalities, in the order used everywhere: bounds, flows, angles."""
        return len(self.bounded) + len(self.rated) + len(self.angled)

    @cached_property
    def inequalities(self) -> Indices:
        """Where each lies among [the state, each end's flow, each branch's angle]."""
        first_angle = self.n_state + len(self.ends.rate)
        return np.r_[self.bounded, self.n_state + self.rated, first_angle + self.angled]

    @cached_property
    def generation_row(self) -> Indices:
        """The row of the balance [P of each bus, Q of each bus] that each of [pg, qg] feeds."""
        return np.r_[self.generators.bus, self.n_bus + self.generators.bus]

    @cached_property
    def demand_row(self) -> Indices:
        """The row of the balance that each input draws from."""
        return np.pad(
            np.c_[self.loads.bus, self.n_bus + self.loads.bus].ravel(), (0, len(self.varied))
        )

    @cached_property
    def demand_weight(self) -> Floats:
        return np.pad(np.repeat(self.loads.weight, 2), (0, len(self.varied)))

    def total_load(self, loads: Floats) -> Floats:
        """The P that each row's loads draw, less what its fixed renewables give."""
        return loads[..., : len(self.loads.nominal) : 2] @ self.loads.weight

    def demand(self, loads: Floats) -> Floats:
        """[P, Q] that each row's loads draw at each bus."""
        count = len(self.loads.nominal)
        entries = self.demand_weight[:count], (np.arange(count), self.demand_row[:count])
        return loads[..., :count] @ sparse.csr_array(entries, (count, 2 * self.n_bus))

    @cached_property
    def fixed_demand(self) -> Floats:
        return np.r_[self.buses.fixed_demand.real, self.buses.fixed_demand.imag]

    @cached_property
    def island(self) -> Indices:
        return islands(self.n_bus, self.branches.source, self.branches.target)

    @cached_property
    def fingerprint(self) -> str:
        """Equal for grids that pose the same problem under the same element numbers."""
        digest = hashlib.sha256()
        for path, leaf in flatten(self).items():
            is_absent = path.startswith(OPTIONAL) and (leaf is None or not np.size(leaf))
            if path.startswith(NOT_THE_PROBLEM) or is_absent:
                continue
            if path in USUAL and (leaf == USUAL[path]).all():
                continue
            if isinstance(leaf, np.ndarray):
                # Single precision forgives the last digits that a saved copy may lose.
                leaf = np.nan_to_num(leaf.astype(np.complex64) + 0).tolist()
            digest.update(f"{path}={leaf!r};".encode())
        return digest.hexdigest()[:16]


def branch_id(name: str) -> str:
    """As in columns: "line_7". A transformer's windings share one; a switch has none."""
    match = SWITCHABLE.match(name)
    return f"{match[1]}_{match[2]}" if match else ""


def islands(n_bus: int, source: Indices, target: Indices) -> Indices:
    """Number the connected parts of a network, and give each bus its part's number."""
    graph = sparse.coo_array((np.ones(len(source)), (source, target)), shape=(n_bus, n_bus))
    return csgraph.connected_components(graph, directed=False)[1].astype(np.intp)
