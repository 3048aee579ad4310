"""The compiled grid: frozen, per unit, numbered from 0.

Two vectors describe a scenario everywhere in the package:

    loads = [p, q of load 0, p, q of load 1, ..., then any further inputs: see `variations`]
    state = [vm of each bus, va of each bus, pg of each generator, qg of each generator]
"""

import hashlib
import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Literal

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
    *("spares", "holds", "branches.rating"),
)
OPTIONAL = ("links", "varied", "idle")
SWITCHABLE = re.compile(r"(branch|line|trafo|trafo3w) (\d+)")


def _no_indices() -> Indices:
    return np.zeros(0, np.intp)


def _no_floats() -> Floats:
    return np.zeros(0)


@dataclass(frozen=True, eq=False)
class Buses:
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
class Holds:
    """Limits on a bus that last only while one of its generators is in service."""

    generator: Indices = field(default_factory=_no_indices)
    vm_min: Floats = field(default_factory=_no_floats)
    vm_max: Floats = field(default_factory=_no_floats)
    pinned: Floats = field(default_factory=_no_floats)  # a voltage that beats all limits, or NaN
    angle: Floats = field(default_factory=_no_floats)  # NaN unless it is a reference
    bus_min: Floats = field(default_factory=_no_floats)  # the bus's own limits
    bus_max: Floats = field(default_factory=_no_floats)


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


@dataclass(frozen=True, eq=False)
class Spares:
    """What the grid's source has out of service, and a scenario may switch on."""

    generators: Generators
    costs: Costs
    holds: Holds
    generator_names: tuple[str, ...]
    generator_sign: Floats
    branches: Branches
    branch_names: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Ends:
    """Branch ends, all sources and then all targets: I = y_self V[near] + y_mutual V[far]."""

    near: Indices
    far: Indices
    y_self: Complexes
    y_mutual: Complexes
    rate: Floats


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
    links: Links = field(default_factory=Links)
    holds: Holds = field(default_factory=Holds)
    spares: Spares | None = None
    varied: tuple[str, ...] = ()  # the columns of the inputs that follow the loads
    idle: tuple[str, ...] = ()  # spares that were taken in; they are off unless a scenario says so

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
        ratio = b.tap * np.exp(1j * b.shift)
        return Ends(
            near=np.r_[b.source, b.target],
            far=np.r_[b.target, b.source],
            y_self=np.r_[(1 / b.z_source + b.y_source) / b.tap**2, 1 / b.z_target + b.y_target],
            y_mutual=np.r_[-1 / b.z_source / ratio.conj(), -1 / b.z_target / ratio],
            rate=(b.rate * b.end_share.T).ravel(),
        )

    @cached_property
    def bounded(self) -> Indices:
        """Entries of the state that have a bound."""
        given = np.flatnonzero(np.isfinite(self.lower) | np.isfinite(self.upper))
        return np.union1d(given, 2 * self.n_bus + self.variations.limited)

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
    def ties(self) -> tuple[Indices, Indices, Floats, Floats]:
        """Leader, follower, ratio, offset: in [pg, qg], follower = offset + ratio * leader."""
        tied, links = self.tied, self.links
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
            if path.startswith(NOT_THE_PROBLEM) or (path.startswith(OPTIONAL) and not len(leaf)):
                continue
            if path == "branches.end_share" and (leaf == 1).all():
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
