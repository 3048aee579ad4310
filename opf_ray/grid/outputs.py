"""Where the powers that a constraint may sum lie: in the state, or at a branch end."""

from collections import defaultdict

from opf_ray.grid.model import GridFields


def windings_of(grid: GridFields) -> dict[str, list[int]]:
    """The branches that each of the user's lines and transformers is made of."""
    windings = defaultdict(list)
    for k, name in enumerate(grid.branch_ids):
        if name:
            windings[name].append(k)
    return windings


def terminals_of(grid: GridFields) -> dict[str, dict[str, int]]:
    """Each one's branch ends, by their side. With three windings, from is hv, and to is lv."""
    count, terminals = len(grid.branches.rate), {}
    for name, branches in windings_of(grid).items():
        terminals[name] = {"from": branches[0], "to": count + branches[-1]}
        if len(branches) > 2:
            terminals[name]["mv"] = count + branches[1]
    return terminals


def flow_ends(grid: GridFields) -> dict[str, int]:
    """Of each column of a branch's P."""
    return {
        f"{name}_p_{side}_mw": end
        for name, ends in terminals_of(grid).items()
        for side, end in ends.items()
    }


def generation_entries(grid: GridFields) -> dict[str, int]:
    """Each column's place in [pg, qg]."""
    names = (f"{unit}_{power}" for power in ("p_mw", "q_mvar") for unit in grid.names.generators)
    return {name: entry for entry, name in enumerate(names)}
