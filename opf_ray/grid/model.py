"""The compiled grid: frozen, per unit, numbered from 0.

Two vectors describe a scenario everywhere in the package:

    loads = [p, q of load 0, p, q of load 1, ...]
    state = [vm of each bus, va of each bus, pg of each generator, qg of each generator]
"""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from opf_ray.common.arrays import Complexes, Floats, Indices, Mask, flatten

FlowLimit = Literal["current", "power"]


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


@dataclass(frozen=True, eq=False)
class Generators:
    """Everything dispatchable. A dispatchable load generates negative power."""

    bus: Indices
    lower: Floats  # of [pg, qg]
    upper: Floats
    q_per_p: Floats  # qg = q_per_p * pg; NaN where the power factor is free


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
        return len(self.loads.nominal)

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
            rate=np.r_[b.rate, b.rate],
        )

    @cached_property
    def bounded(self) -> Indices:
        """Entries of the state that have a bound."""
        return np.flatnonzero(np.isfinite(self.lower) | np.isfinite(self.upper))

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
        tied = self.tied
        return tied, self.n_gen + tied, self.generators.q_per_p[tied], np.zeros(len(tied))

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
        return np.c_[self.loads.bus, self.n_bus + self.loads.bus].ravel()

    @cached_property
    def demand_weight(self) -> Floats:
        return np.repeat(self.loads.weight, 2)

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
            if path in ("names.grid", "names.notes", "names.branches"):
                continue
            if isinstance(leaf, np.ndarray):
                # Single precision forgives the last digits that a saved copy may lose.
                leaf = np.nan_to_num(leaf.astype(np.complex64) + 0).tolist()
            digest.update(f"{path}={leaf!r};".encode())
        return digest.hexdigest()[:16]


def islands(n_bus: int, source: Indices, target: Indices) -> Indices:
    """Number the connected parts of a network, and give each bus its part's number."""
    graph = sparse.coo_array((np.ones(len(source)), (source, target)), shape=(n_bus, n_bus))
    return csgraph.connected_components(graph, directed=False)[1].astype(np.intp)
