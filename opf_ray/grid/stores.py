"""Adds stores to a grid. Each is a generator that counts charging as positive."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from opf_ray.common.arrays import Complexes, Floats, Indices, Mask
from opf_ray.grid.checks import refuse
from opf_ray.grid.compiled import Grid
from opf_ray.grid.model import Bands, Branches, Buses, Controls, Costs, Generators
from opf_ray.grid.spares import join, join_units

LEAST_IMPEDANCE = 1e-5j  # of a converter, which must be a branch to have a rating


def with_stores(
    grid: Grid, names: Sequence[str], bus: Indices, lower: Floats, upper: Floats, **energy: Floats
) -> Grid:
    """`lower` and `upper` are of [pg, qg], and `energy` holds their fields of `Controls`."""
    count = len(names)
    generators, costs, controls = join_units(
        grid,
        Generators(bus, lower, upper, np.full(count, np.nan)),
        Costs(np.zeros((2 * count, 1)), np.zeros(0, np.intp), np.zeros(0), np.zeros(0)),
        Controls.usual(count, forms_grid=False, **energy),
    )
    named = replace(
        grid.names,
        generators=(*grid.names.generators, *names),
        generator_sign=np.r_[grid.names.generator_sign, -np.ones(count)],
    )
    return replace(grid, generators=generators, costs=costs, controls=controls, names=named)


def with_converters(
    grid: Grid, names: Sequence[str], bus: Indices, impedance: Complexes, rating: Floats
) -> Grid:
    """Each leads from its bus to a new node, whose voltage is free. Those nodes come last."""
    count, n = len(bus), grid.n_bus
    zero, free, none = np.zeros(count), np.full(count, np.inf), np.full(count, np.nan)
    z = np.where(np.abs(impedance) < abs(LEAST_IMPEDANCE), LEAST_IMPEDANCE, impedance)
    branches = Branches(
        source=bus,
        target=n + np.arange(count),
        z_source=z,
        z_target=z,
        y_source=zero + 0j,
        y_target=zero + 0j,
        tap=zero + 1,
        shift=zero,
        rate=rating,
        angle_min=-free,
        angle_max=free,
        end_share=np.c_[zero + 1, free],
        rating=rating,
        emergency_rate=rating,
        is_current=np.zeros(count, bool),
        circuits=zero + 1,
    )
    old, first = vars(grid.bands), sum(name.startswith("aux") for name in grid.names.buses)
    more = vars(Bands.of(zero, free, none))
    bands = {key: np.r_[old[key], more[key]] for key in old if key != "one_reference"}
    named = replace(
        grid.names,
        buses=(*grid.names.buses, *(f"aux_{first + k}" for k in range(count))),
        bus_index=np.r_[grid.names.bus_index, n + np.arange(count)],
        kilovolts=(*grid.names.kilovolts, *zero.tolist()),
        branches=(*grid.names.branches, *(f"the converter of {name}" for name in names)),
    )
    return replace(
        grid,
        buses=join(grid.buses, Buses(zero, free, zero + 0j, zero + 0j, none)),
        branches=join(grid.branches, branches),
        bands=replace(grid.bands, **bands),
        names=named,
    )


def refuse_faulty_stores(names: Sequence[str], controls: Controls, stores: Indices) -> None:
    least, most, initial, *efficiencies = (
        getattr(controls, name)[stores]
        for name in (
            "least_energy",
            "most_energy",
            "initial_energy",
            "charge_efficiency",
            "discharge_efficiency",
        )
    )
    faults: dict[str, Mask] = {
        "its energy must be a number of 0 or more": ~(
            (least >= 0) & (least <= most) & np.isfinite(most)
        ),
        "its initial energy is above its size": initial > most,
        "its initial energy is below its least": ~(initial >= least),
        "an efficiency must be above 0 and at most 1": ~np.all(
            [(e > 0) & (e <= 1) for e in efficiencies], 0
        ),
    }
    for fault, faulty in faults.items():
        refuse(names, faulty, fault)
