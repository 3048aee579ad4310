"""Lines 2 to 5 of Algorithm 1: fit the network to the labels."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn

from opf_ray.common.config import TrainConfig
from opf_ray.grid import Grid
from opf_ray.grid.costs import total_cost
from opf_ray.grid.equations import excess
from opf_ray.inference.model import Model
from opf_ray.labeling.labels import Labels
from opf_ray.learning.loss import Loss, size_margins
from opf_ray.learning.network import Network
from opf_ray.learning.physics import columns, rows
from opf_ray.learning.soap import Soap

WARM_UP_STEPS = 50
CHECK_EVERY = 100
MARGIN_BUDGET = 5e-5  # relative cost gap


class Trainer:
    """Holds no state between fits, so a lost trainer is replaced by asking again.

    Inside a torch process group, each member takes its slice of every batch.
    """

    def __init__(self, grid: Grid, config: TrainConfig, device: str = "cpu") -> None:
        self._grid, self._config, self._device = grid, config, device

    def fit(
        self,
        model: Model,
        data: Labels,
        validation: Labels,
        steps: int,
        seed: int,
        on_steps: Callable[[int], None] = lambda count: None,
    ) -> Model:
        network = Network(self._grid, model).to(self._device)
        self.descend(network, data, steps, seed, on_steps)
        return self._calibrate(network, validation)

    def descend(
        self,
        network: Network,
        data: Labels,
        steps: int,
        seed: int,
        on_steps: Callable[[int], None] = lambda count: None,
    ) -> None:
        config, device = self._config, self._device
        loss: nn.Module = Loss(network, config.violation_weight, plain=config.loss == "plain")
        loss = loss.to(device).train()
        rank, members = 0, 1
        if dist.is_initialized():
            rank, members = dist.get_rank(), dist.get_world_size()
            loss = nn.parallel.DistributedDataParallel(loss, broadcast_buffers=False)
        loads = columns(data.loads, device)
        labels = self._as_the_head_shares(network, loads, columns(data.state, device))
        loads, labels = loads.T.contiguous(), labels.T.contiguous()
        update = self._optimiser(network)
        random = np.random.default_rng(seed)
        size = math.ceil(min(config.batch_size, len(data)) / members) * members
        for step in range(steps):
            picked = random.choice(len(data), size, replace=size > len(data))[rank::members]
            batch = torch.tensor(picked, device=device)
            loss(loads[batch].T.contiguous(), labels[batch].T.contiguous()).backward()
            update(self._rate(step, steps))
            if (step + 1) % CHECK_EVERY == 0:
                on_steps(CHECK_EVERY)
                if self._fits_well_enough(network, loads, labels):
                    break

    def _rate(self, step: int, steps: int) -> float:
        if not self._config.decay:
            return self._config.learning_rate
        return self._config.learning_rate * min((step + 1) / WARM_UP_STEPS, 1 - step / steps)

    def _optimiser(self, network: Network) -> Callable[[float], None]:
        if self._config.optimiser == "soap":
            return Soap(network.parameters()).step
        adam = torch.optim.Adam(network.parameters())

        def step(rate: float) -> None:
            adam.param_groups[0]["lr"] = rate
            adam.step()
            adam.zero_grad()

        return step

    @staticmethod
    def _as_the_head_shares(network: Network, loads: Tensor, labels: Tensor) -> Tensor:
        """Generators on one bus may split its Q in any way; use the head's way."""
        head = network.head
        voltages = 2 * head.physics.n_bus
        placed = head.place(labels[head.predicted])
        return head.settle(loads, torch.cat([labels[:voltages], placed[voltages:]]))[0]

    @torch.no_grad()
    def _fits_well_enough(self, network: Network, loads: Tensor, labels: Tensor) -> bool:
        """The paper's stopping rule: the mean error of the voltages is under a threshold."""
        if not self._config.fit_tolerance:
            return False
        error = network(loads.T, near=labels.T)[0] - labels.T
        return bool(error[: 2 * self._grid.n_bus].abs().mean() < self._config.fit_tolerance)

    @torch.no_grad()
    def _calibrate(self, network: Network, validation: Labels) -> Model:
        """Measure the errors that size the next fit's margins and weigh the repairs."""
        grid, model = self._grid, network.eval().to_model()
        near = columns(validation.state, self._device)
        state, found = map(rows, network(columns(validation.loads, self._device), near))
        error = np.abs(state - validation.state)[:, model.layout.predicted].mean(0)
        exact = excess(grid, validation.loads, validation.state)
        limits = slice(grid.n_limit)
        # Margins cost money and only save repairs, so they shrink where the gap is already large.
        gap = np.abs(total_cost(grid.costs, state[:, 2 * grid.n_bus :]) - validation.cost).sum()
        affordable = MARGIN_BUDGET * np.abs(validation.cost).sum()
        factor = self._config.margin * (affordable / gap if gap > affordable else 1)
        margin = size_margins(grid, model.layout, exact[:, limits], found[:, limits], factor)
        return replace(model, output_error=error, margin=margin)
