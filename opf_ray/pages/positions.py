"""Where each bus lies on a map."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from opf_ray.common.arrays import Floats
from opf_ray.grid import Grid

PIVOTS, ROUNDS, PAIRS = 60, 60, 4_000_000


def positions(grid: Grid) -> tuple[Floats, bool]:
    """[buses, 2], and whether they are the file's own."""
    branches, n = grid.branches, grid.n_bus
    graph = sparse.csr_array(
        (np.ones(len(branches.source)), (branches.source, branches.target)), (n, n)
    )
    graph = ((graph + graph.T) > 0) * 1.0
    given, found = (
        dict(entry.split("=") for entry in grid.names.coordinates),
        np.full((n, 2), np.nan),
    )
    for name, bus in zip(grid.names.buses, grid.names.bus_index, strict=True):
        if name in given:
            found[bus] = given[name].split()
    if len(np.unique(found[~np.isnan(found[:, 0])], axis=0)) < max(2, n / 10):
        return _computed(graph), False
    while (known := ~np.isnan(found[:, 0])).sum() < n:  # between their neighbours
        count = graph @ known
        if not (new := ~known & (count > 0)).any():
            found[~known] = np.nanmean(found, 0)
        found[new] = (graph @ np.nan_to_num(found))[new] / count[new, None]
    if (np.abs(found) <= [180, 85]).all() and np.ptp(found, axis=0).max() < abs(found[:, 1].mean()):
        found[:, 0] *= np.cos(np.radians(found[:, 1].mean()))  # degrees
    return found, True


def _computed(graph: sparse.csr_array) -> Floats:
    """Distances on the page follow the number of branches between buses.

    Pivot MDS (Brandes and Pich) gives a start, and stress majorisation spreads it out.
    """
    n, random = graph.shape[0], np.random.default_rng(0)
    pivots = random.permutation(n)[: max(PIVOTS, PAIRS // n)]
    distance = csgraph.shortest_path(graph, unweighted=True, indices=pivots).T
    distance = np.nan_to_num(distance, posinf=distance[np.isfinite(distance)].max() + 2)
    centred = distance[:, :PIVOTS] ** 2
    centred = centred - centred.mean(0) - centred.mean(1, keepdims=True) + centred.mean()
    vectors, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    found = np.zeros((n, 2))
    found[:, : min(2, n)] = (vectors * np.sqrt(sizes))[:, :2]
    found = found * (distance.max() / (np.ptp(found) or 1)) + random.normal(0, 0.1, (n, 2))
    weight = np.divide(1, distance**2, out=np.zeros(distance.shape), where=distance > 0).astype(
        "f4"
    )
    near, far = graph.nonzero()
    point, total = (found @ [1, 1j]).astype("c8"), weight.sum(1) + graph.sum(1) + 1e-12
    for _ in range(ROUNDS):
        pull = weight * distance.astype("f4") / (np.abs(point[:, None] - point[pivots]) + 1e-6)
        wanted = (weight - pull) @ point[pivots] + pull.sum(1) * point
        along = point[near] - point[far]
        np.add.at(wanted, near, point[far] + along / (np.abs(along) + 1e-6))
        point = (wanted / total).astype("c8")
    return np.c_[point.real, point.imag].astype(float)
