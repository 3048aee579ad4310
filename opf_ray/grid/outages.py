"""The elements that can fail, and the inputs by which a scenario takes them out."""

from collections.abc import Iterable, Sequence

from opf_ray.grid.compiled import Grid
from opf_ray.grid.inputs import (
    other_switchable,
    parallel_branches,
    switchable_branches,
    switchable_generators,
)
from opf_ray.grid.variations import IN_SERVICE, PARALLEL, dc_line_names

ALL = "all"
KINDS = ("branches", "generators", "dclines", "sgens")


def kinds_in(source: object) -> list[str]:
    """Of a text such as "branches,dclines". Empty if it is anything else."""
    words = [word.strip() for word in source.split(",")] if isinstance(source, str) else []
    if not set(words) <= {ALL, *KINDS}:
        return []
    return [kind for kind in KINDS if kind in words or (ALL in words and kind in KINDS[:2])]


def outage_elements(grid: Grid, kinds: str) -> list[str]:
    """Of these kinds. Spares count once a table has named them."""
    sgens = (*grid.names.generators, *grid.names.loads)
    of_kind = {
        "branches": [
            name for name in switchable_branches(grid) if not name.startswith("impedance")
        ],
        "generators": switchable_generators(grid),
        "dclines": dc_line_names(grid),
        "sgens": [name for name in sgens if name.startswith("sgen")],
    }
    return list(dict.fromkeys(name for kind in kinds_in(kinds) for name in of_kind[kind]))


def every_element(grid: Grid) -> list[str]:
    """All that a list of outages may name, but for spares."""
    return [*switchable_branches(grid), *switchable_generators(grid), *other_switchable(grid)]


def outage_columns(grid: Grid, elements: Iterable[str]) -> list[str]:
    """For each, the input that its outage lowers by 1. Of parallel circuits, one fails."""
    parallel = set(parallel_branches(grid))
    return [f"{name}_{PARALLEL if name in parallel else IN_SERVICE}" for name in elements]


def outage_entries(grid: Grid, elements: Sequence[str]) -> list[int]:
    """Where those inputs lie in a scenario's vector."""
    entry = {name: k for k, name in enumerate(grid.varied, len(grid.loads.nominal))}
    # A run that was begun before circuits were counted has only the branch's status.
    return [
        entry[column] if column in entry else entry[f"{name}_{IN_SERVICE}"]
        for name, column in zip(elements, outage_columns(grid, elements), strict=True)
    ]
