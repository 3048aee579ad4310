"""Which outages split a grid."""

from opf_ray.common.arrays import Indices, Mask
from opf_ray.kernels.compiling import entry, inline


@inline
def _root(parent: Indices, bus: int) -> int:
    while parent[bus] != bus:
        parent[bus] = parent[parent[bus]]
        bus = parent[bus]
    return bus


@entry
def count_islands(
    source: Indices,
    target: Indices,
    closed: Mask,
    start: Indices,
    opened: Indices,
    parent: Indices,
    count: Indices,
) -> None:
    """Outage k opens the closed branches `opened[start[k] : start[k + 1]]`. `parent` is scratch."""
    for outage in range(len(count)):
        for k in range(start[outage], start[outage + 1]):
            closed[opened[k]] = False
        for bus in range(len(parent)):
            parent[bus] = bus
        count[outage] = len(parent)
        for branch in range(len(closed)):
            if closed[branch]:
                a, b = _root(parent, source[branch]), _root(parent, target[branch])
                parent[max(a, b)] = min(a, b)
                count[outage] -= a != b
        for k in range(start[outage], start[outage + 1]):
            closed[opened[k]] = True
