"""The `Grid`: its fields, and what follows from them."""

import hashlib
from functools import cached_property

import numpy as np
from scipy import sparse

from opf_ray.common.arrays import Floats, Indices, flatten
from opf_ray.grid.further import Further
from opf_ray.grid.model import Ends, GridFields, islands
from opf_ray.grid.state import StateLayout
from opf_ray.grid.variations import Variations

# The fingerprint leaves these out, so that a grid without the others keeps that of format 1.
NOT_THE_PROBLEM = (
    *(f"names.{name}" for name in ("grid", "notes", "branches", "areas", "zones", "titles")),
    *(
        "names.keys",
        "names.kilovolts",
        "names.plants",
        "names.coordinates",
        "names.bus_areas",
        "branches.rating",
        "branches.emergency_rate",
        "branches.circuits",
    ),
    *("spares", "spare_loads", "controls", "bands", "taps", "drawn_outages", "added_loads"),
    *("shunts", "file_balance", "declared_controls", "start_costs", "stop_costs", "emissions"),
)
OPTIONAL = ("links", "varied", "idle", "hinges", "penalties", "dependence", "task", "extensions")
USUAL = {"branches.end_share": 1, "branches.is_current": False}


class Grid(GridFields):
    """An AC optimal power flow problem whose loads are parameters. Made by `load_grid`."""

    @cached_property
    def variations(self) -> Variations:
        return Variations(self)

    @cached_property
    def further(self) -> Further:
        return Further(self)

    @cached_property
    def in_state(self) -> StateLayout:
        return StateLayout.of(self.n_bus, self.n_gen, self.further.size if self.extensions else 0)

    @cached_property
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

    @property
    def n_state(self) -> int:
        return self.in_state.size

    @property
    def n_balance(self) -> int:
        """Equations of the power balance: P of each bus, then Q of each. Each has a price."""
        return 2 * self.n_bus

    @cached_property
    def lower(self) -> Floats:
        """Lower bounds of the state."""
        angle = self.buses.reference_angle
        va = np.where(np.isnan(angle), -np.inf, angle)
        return np.r_[self.buses.vm_min, va, self.generators.lower, self.further.lower]

    @cached_property
    def upper(self) -> Floats:
        angle = self.buses.reference_angle
        va = np.where(np.isnan(angle), np.inf, angle)
        return np.r_[self.buses.vm_max, va, self.generators.upper, self.further.upper]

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
        further = np.delete(np.arange(self.further.size), self.further.budget_steps)
        may_vary = np.r_[self.variations.limited, self.in_state.further.start + further]
        return np.union1d(given, may_vary)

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

    @cached_property
    def nominal_load(self) -> float:
        """The size of all loads and fixed renewables at nominal, as a scale: never 0."""
        return float(np.abs(self.loads.nominal[0::2] * self.loads.weight).sum()) or 1.0

    def demand(self, loads: Floats) -> Floats:
        """[P, Q] that each row's loads draw at each bus."""
        return (self._to_buses @ loads[..., : len(self.loads.nominal)].T).T

    @cached_property
    def _to_buses(self) -> sparse.csr_array:
        count = len(self.loads.nominal)
        entries = self.demand_weight[:count], (self.demand_row[:count], np.arange(count))
        return sparse.csr_array(entries, (self.n_balance, count))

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
