"""The losses, and the safety margins that the violation term can keep."""

import numpy as np
from torch import Tensor
from torch.nn.functional import smooth_l1_loss

from opf_ray.common.arrays import Floats
from opf_ray.grid import Grid
from opf_ray.inference.model import Layout
from opf_ray.learning.network import Layer, Network
from opf_ray.learning.physics import violation
from opf_ray.learning.tensors import Constants

# Interior-point labels stop just short of a bound; the rounded tip of |x| ignores that.
ROUNDING = 1e-4
ACTIVITY_ROUNDING = 0.02  # of a typical limit's spread
NEAR_LIMIT = 1e-3
PRIOR_ROWS = 10
MAX_MARGIN = 0.05  # of the range between a constraint's limits


class Loss(Constants):
    """|V - V_label|_1 + |S - S_label|_1 + weight * Vio. A `plain` loss has no physics in it."""

    def __init__(self, network: Network, violation_weight: float, *, plain: bool) -> None:
        super().__init__()
        self.network, self.violation_weight, self.plain = network, violation_weight, plain
        layout = network.model.layout
        # The completion head's imbalance is only what its one training step leaves.
        imbalance = -np.inf if layout.head == "completion" else 0.0
        self.keep(margin=np.r_[network.model.margin, np.full(len(layout.equations), imbalance)])

    def forward(self, loads: Tensor, label: Tensor) -> Tensor:
        """Of each scenario."""
        network = self.network
        if self.plain:
            return _distance(network.predict(loads), label[network.head.predicted])
        state, excess = network(loads, near=label)
        return _distance(state, label) + self.violation_weight * violation(excess + self.margin)


class ActivityLoss(Constants):
    """|activity - label|_1 over the limits that ever bind, read from the network's trunk.

    Where nearly every row takes interior-point steps, their number depends on the multipliers far
    more than on the state.
    """

    def __init__(self, network: Network, readout: Floats) -> None:
        super().__init__()
        self.hidden, self.readout = network.hidden, Layer(readout[:, :-1], readout[:, -1])
        self._trunk_of = network.trunk_of

    def forward(self, inputs: Tensor, activities: Tensor) -> Tensor:
        found = self.readout(self._trunk_of(inputs))
        return smooth_l1_loss(found, activities, reduction="none", beta=ACTIVITY_ROUNDING).mean(0)


def _distance(values: Tensor, targets: Tensor) -> Tensor:
    return smooth_l1_loss(values, targets, reduction="none", beta=ROUNDING).sum(0)


def size_margins(grid: Grid, layout: Layout, exact: Floats, found: Floats, factor: float) -> Floats:
    """`factor` times the spread of the network's error on each limit, where that limit binds.

    `exact` and `found` are the limits' excess in held-out labels and in the network's answers.
    A limit that seldom binds there leans on its error over all rows.
    """
    error, binds = found - exact, exact > -NEAR_LIMIT
    overall = np.abs(error - np.median(error, 0)).mean(0)
    bias = (error * binds).sum(0) / np.maximum(binds.sum(0), 1)
    spread = (np.abs(error - bias) * binds).sum(0) + PRIOR_ROWS * overall
    spread /= binds.sum(0) + PRIOR_ROWS
    branches = grid.branches
    span = np.r_[
        (grid.upper - grid.lower)[grid.bounded],
        grid.ends.rate[grid.rated],
        (branches.angle_max - branches.angle_min)[grid.angled],
    ]
    span[np.flatnonzero(np.isin(grid.bounded, layout.predicted))] = 0  # dRe already holds these
    return np.minimum(factor * spread, MAX_MARGIN * span)
