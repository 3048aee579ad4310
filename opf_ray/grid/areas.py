"""The area in which each bus lies."""

import numpy as np

from opf_ray.grid.compiled import Grid


def areas_of_buses(grid: Grid) -> np.ndarray:
    """Such as "area_1"; empty where the file names none. An old run knows only those of loads."""
    names, areas = grid.names, np.full(grid.n_bus, "", object)
    for bus, area in zip(grid.loads.bus, names.areas, strict=False):
        areas[bus] = area or areas[bus]
    node = dict(zip(names.buses, names.bus_index.tolist(), strict=True))
    for bus, _, area in (entry.partition("=") for entry in names.bus_areas):
        areas[node[bus]] = area
    for near, far in zip(grid.ends.near, grid.ends.far, strict=True) if names.bus_areas else ():
        areas[near] = areas[near] or areas[far]  # a star point, or a converter's node
    return areas
