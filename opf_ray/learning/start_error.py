"""How far a network's start is from the optimum, told without a label."""

import numpy as np
import torch
from torch import Tensor

from opf_ray.grid import Grid
from opf_ray.inference.network import LEAST_WEIGHT
from opf_ray.learning.network import Network
from opf_ray.learning.tensors import Constants


class StartError(Constants):
    """The residual of the optimality conditions at the predicted prices and multipliers.

    To first order it is their error, which `ActivityLoss` lowers, times the Newton matrix.
    """

    def __init__(self, grid: Grid, network: Network, cost_unit: float) -> None:
        super().__init__()
        self._network, self._cost_unit, guide = [network], cost_unit, network.model.guide
        self._limits, self._first_price = len(guide.column), len(guide.column) + 1 + grid.n_state
        is_free = grid.lower < grid.upper
        is_free[grid.in_state.voltages] = False  # there the admittances would drown all else
        is_free[grid.in_state.of_generation(np.concatenate(grid.ties[:2]))] = False
        self.keep(readout=guide.weights, column=guide.column, free=np.flatnonzero(is_free))

    def forward(self, loads: Tensor, state: Tensor, excess: Tensor) -> Tensor:
        """In p.u. times typical marginal costs. `excess` is that of the limits at `state`."""
        (network,) = self._network
        trunk = network.trunk(loads)
        guessed = torch.addmm(self.readout[:, -1:], self.readout[:, :-1], trunk).double()
        weight = guessed[self._limits].clamp(LEAST_WEIGHT, 1)
        of_limits = guessed[: self._limits].relu() / weight
        multiplier = torch.zeros_like(excess).index_add(0, self.column, of_limits)
        price = guessed[self._first_price :] / weight
        gradient = network.head.physics.lagrangian_gradient(loads, state, price, multiplier)
        slackness = multiplier * excess.clamp(min=-1e3).abs()
        residual = gradient[self.free].abs().sum(0) + slackness.sum(0)
        return residual * weight / self._cost_unit + excess.relu().sum(0)
