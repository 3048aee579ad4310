"""The few combinations of a large grid's loads on which its optimum depends.

Loads reach the optimum through their total and through the limits that bind. A network that sees
each of a thousand loads uses the other directions to memorise its labels.
"""

import numpy as np
import torch

from opf_ray.common.arrays import Floats, Indices
from opf_ray.grid import Grid
from opf_ray.grid.equations import excess
from opf_ray.grid.variations import IN_SERVICE
from opf_ray.inference.model import Box, Layout
from opf_ray.labeling.builtin import BuiltinSolver
from opf_ray.labeling.labels import Labels
from opf_ray.learning.heads import CompletionHead
from opf_ray.learning.outage_flows import OutageFlows
from opf_ray.learning.tensors import columns, rows
from opf_ray.security.findings import ASIDE, MULTIPLIER, Findings

NEAR_LIMIT = 1e-3  # p.u.
NUDGE = 0.01  # of an input's range
BLOCK, COUNTED_ROWS = 128, 1000
TOTAL_WEIGHT, OUTAGE_WEIGHT = 3.0, 2.0  # an intact limit that always binds weighs 1
UNIFORM_VARIANCE = 1 / 3  # of an input scaled to [-1, 1]


def choose_features(grid: Grid, layout: Layout, box: Box, data: Labels, most: int) -> Floats:
    """[features, inputs]: the main directions, in scaled inputs, that move the binding limits."""
    some = np.array_split(np.arange(min(len(data), COUNTED_ROWS)), 1 + grid.n_bus // 500)
    near = [excess(grid, data.loads[rows], data.state[rows]) > -NEAR_LIMIT for rows in some]
    often = np.vstack(near)[:, : grid.n_limit].mean(0)
    binding = np.flatnonzero(often)
    is_load = np.arange(grid.n_input) < len(grid.loads.nominal)
    total = box.width * grid.demand_weight * (grid.demand_row < grid.n_bus)
    slopes = np.vstack([total, _slopes(grid, layout, box, data.loads.mean(0), binding)]) * is_load
    weights = np.r_[TOTAL_WEIGHT, np.sqrt(often[binding])]
    if grid.task.is_secure:
        more, shares = _slopes_after_outages(grid, data)
        slopes, weights = (
            np.vstack([slopes, more * box.width]),
            np.r_[weights, OUTAGE_WEIGHT * np.sqrt(shares)],
        )
    lengths = np.linalg.norm(slopes, axis=1)
    weights *= lengths > 1e-10
    weighted = slopes * (weights / np.maximum(lengths, 1e-10))[:, None]
    _, strengths, directions = np.linalg.svd(weighted, full_matrices=False)
    directions = directions[: min(most, np.count_nonzero(strengths > 1e-3))]
    variance = ((data.loads * box.gain) @ directions.T).var(0)
    directions /= np.sqrt(np.maximum(variance, UNIFORM_VARIANCE))[:, None]
    # Limits and costs act on the optimum directly, and not through the power flow.
    further = np.arange(len(grid.loads.nominal), grid.n_input)
    further = np.setdiff1d(
        further[box.width[further] > 0], further[grid.variations.branches(IN_SERVICE)[0]]
    )
    own = np.zeros((len(further), grid.n_input))
    own[np.arange(len(further)), further] = 1
    return np.vstack([directions, own])


def _slopes_after_outages(grid: Grid, data: Labels) -> tuple[Floats, Floats]:
    """[limits, inputs] for those that bind or stay broken, and the share of labels of each."""
    findings, flows = Findings(data.findings), OutageFlows(BuiltinSolver(grid))
    slopes, shares = list[Floats]([np.zeros((0, grid.n_input))]), []
    for kind in (MULTIPLIER, ASIDE):
        pairs = findings.occurring(kind)
        for (outage, limit), found in zip(
            pairs, (findings.values(kind, *pairs.T) > 0).T, strict=True
        ):
            row = found.argmax()
            own = flows.at(
                data.loads[row], data.state[row], outage, limit if kind == MULTIPLIER else None
            )
            slopes.append(own.by_loads[None])
            shares.append(found.mean())
    return np.vstack(slopes), np.array(shares)


@torch.no_grad()
def _slopes(grid: Grid, layout: Layout, box: Box, loads: Floats, limits: Indices) -> Floats:
    """[limits, inputs]: how each limit's excess follows each input, at fixed set-points."""
    head, slopes = CompletionHead(grid, layout), []
    for first in range(0, grid.n_input, BLOCK):
        nudges = np.eye(min(BLOCK, grid.n_input - first), grid.n_input, first) * NUDGE * box.width
        block = columns(np.vstack([loads, loads + nudges]))
        state = head.solve(block, head.base.expand(-1, block.shape[1]), steps=2)
        found = rows(head.balance(block, state)[1])[:, limits]
        slopes.append(found[1:] - found[0])
    return np.nan_to_num(np.vstack(slopes).T, nan=0, posinf=0, neginf=0)
