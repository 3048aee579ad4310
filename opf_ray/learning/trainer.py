"""Lines 2 to 5 of Algorithm 1: fit the network to the labels."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn

from opf_ray.common.arrays import Floats
from opf_ray.common.config import TrainConfig
from opf_ray.common.progress import Advance, unwatched
from opf_ray.grid import Grid
from opf_ray.grid.costs import total_cost
from opf_ray.grid.equations import excess
from opf_ray.inference.model import Model
from opf_ray.labeling.builtin import BuiltinSolver
from opf_ray.labeling.labels import Labels
from opf_ray.learning.batches import Batches
from opf_ray.learning.features import choose_features
from opf_ray.learning.guide import Activities, calibrate, make_guide, regress
from opf_ray.learning.loss import ActivityLoss, Loss, size_margins
from opf_ray.learning.network import Network, with_features
from opf_ray.learning.outage_guide import OutageTargets
from opf_ray.learning.soap import Soap
from opf_ray.learning.tensors import columns, rows

WARM_UP_STEPS = 50
CHECK_EVERY = 100
BLOCK = 512  # labels that go through the network at once
MARGIN_BUDGET = 5e-5  # relative cost gap


class Trainer:
    """Holds no state between fits, so a lost trainer is replaced by asking again.

    Inside a torch process group, each member takes its slice of every batch.
    """

    def __init__(self, grid: Grid, config: TrainConfig, device: str = "cpu") -> None:
        self._grid, self._config, self._device = grid, config, device

    @cached_property
    def _exact(self) -> BuiltinSolver:
        return BuiltinSolver(self._grid)

    def fit(
        self,
        model: Model,
        data: Labels,
        validation: Labels,
        steps: int,
        seed: int,
        on_steps: Advance = unwatched,
    ) -> Model:
        if not steps:
            return model
        data = data.solved()
        if len(model.features) and len(model.guide.weights):  # new labels may bind new limits
            most = self._config.features
            model = with_features(
                model, choose_features(self._grid, model.layout, model.box, data, most)
            )
        network = Network(self._grid, model).to(self._device)
        limits = Activities.of(self._exact, data)
        activities, outages = limits.values(data), None
        count, scale = activities.shape[1], limits.scales(activities)
        if self._grid.task.is_secure:
            outages = OutageTargets.of(data, limits.weight(data))
            more = outages.values()
            activities, scale = np.hstack([activities, more]), np.r_[scale, outages.scales(more)]
        if self._config.loss == "multipliers":
            mean = activities.mean(0)
            targets = (activities - mean) / scale
            first = regress(self._hidden(network, data), targets)
            learnt = self.learn_activities(network, data, targets, first, steps, seed, on_steps)
            readout = learnt.cpu().numpy() * scale[:, None]
            readout[:, -1] += mean
            hidden = self._hidden(network, data)
            self._regress_set_points(network, hidden, data)
        else:
            with torch.random.fork_rng([]):
                torch.manual_seed(seed)  # for a user's dropout
                self.descend(network, data, steps, seed, on_steps)
            hidden = self._hidden(network.eval(), data)
            readout = regress(hidden, activities)
        held_out = validation, self._hidden(network, validation)
        guide = make_guide(limits, readout[:count], data, hidden, *held_out)
        model = replace(self._with_margins(network, validation), guide=guide)
        if outages is None:
            return calibrate(self._exact, model, validation)
        inputs = hidden.shape[1] - model.widths[-1]
        of_outages = outages.guide(readout[count:], hidden, inputs, data.cost)
        return replace(model, guide=replace(guide, trusted_gap=-1.0), outages=of_outages)

    def descend(
        self, network: Network, data: Labels, steps: int, seed: int, on_steps: Advance = unwatched
    ) -> None:
        """Train the set-points through the physics."""
        config, device = self._config, self._device
        loss = Loss(network, config.violation_weight, plain=config.loss == "plain").to(device)
        loads = columns(data.loads, device)
        blocks = zip(
            loads.split(BLOCK, 1), columns(data.state, device).split(BLOCK, 1), strict=True
        )
        labels = torch.cat([self._as_the_head_shares(network, *block) for block in blocks], 1)
        for _ in self._minimise(loss, loads, labels, steps, seed, on_steps):
            if self._fits_well_enough(network, loads, labels):
                break

    def learn_activities(
        self,
        network: Network,
        data: Labels,
        targets: Floats,
        first: Floats,
        steps: int,
        seed: int,
        on_steps: Advance = unwatched,
    ) -> Tensor:
        """Train the trunk and the weights that read the targets from it, which begin as `first`."""
        loss = ActivityLoss(network, first).to(self._device)
        inputs = torch.cat([network.inputs(block) for block in self._blocks(data)], 1)
        list(self._minimise(loss, inputs, columns(targets, self._device), steps, seed, on_steps))
        return torch.cat([part.detach() for part in loss.readout.parameters()], 1)

    def _minimise(
        self,
        loss: nn.Module,
        inputs: Tensor,
        targets: Tensor,
        steps: int,
        seed: int,
        on_steps: Advance,
    ) -> Iterator[None]:
        """Pauses every so many steps."""
        update = self._optimiser(loss.train())
        if dist.is_initialized():
            may_idle = getattr(getattr(loss, "network", None), "user", None) is not None
            loss = nn.parallel.DistributedDataParallel(
                loss, forward_sync_buffers=False, find_unused_parameters=may_idle
            )
        inputs, targets = inputs.T.contiguous(), targets.T.contiguous()
        batches = Batches(len(inputs), self._config, steps, seed, inputs.device)
        for step, batch in enumerate(batches):
            losses = loss(inputs[batch].T.contiguous(), targets[batch].T.contiguous())
            losses.mean().backward()
            batches.note(losses.detach())
            update(self._rate(step, steps))
            if (step + 1) % CHECK_EVERY == 0:
                on_steps(CHECK_EVERY)
                yield

    def _blocks(self, labels: Labels) -> Iterator[Tensor]:
        for first in range(0, len(labels), BLOCK):
            yield columns(labels.loads[first : first + BLOCK], self._device)

    @torch.no_grad()
    def _hidden(self, network: Network, labels: Labels) -> Floats:
        return np.vstack([rows(network.trunk(block)) for block in self._blocks(labels)])

    @torch.no_grad()
    def _regress_set_points(self, network: Network, hidden: Floats, data: Labels) -> None:
        model = network.model
        targets = (data.state[:, model.layout.predicted] - model.output_mean) / model.output_scale
        fitted = torch.tensor(regress(hidden, targets))
        network.last.weight.copy_(fitted[:, :-1])
        network.last.bias.copy_(fitted[:, -1:])

    def _rate(self, step: int, steps: int) -> float:
        if not self._config.decay:
            return self._config.learning_rate
        return self._config.learning_rate * min((step + 1) / WARM_UP_STEPS, 1 - step / steps)

    def _optimiser(self, loss: nn.Module) -> Callable[[float], None]:
        if self._config.optimiser == "soap":
            return Soap(loss.parameters()).step
        adam = torch.optim.Adam(loss.parameters())

        def step(rate: float) -> None:
            adam.param_groups[0]["lr"] = rate
            for parameter in loss.parameters():
                if parameter.grad is not None:  # one lost batch must not spoil the weights
                    parameter.grad.nan_to_num_(0, 0, 0)
            adam.step()
            adam.zero_grad()

        return step

    @staticmethod
    def _as_the_head_shares(network: Network, loads: Tensor, labels: Tensor) -> Tensor:
        """Generators on one bus may split its Q in any way; use the head's way."""
        head = network.head
        voltages = head.physics.in_state.voltages.stop
        placed = head.place(labels[head.predicted])
        return head.balance(loads, torch.cat([labels[:voltages], placed[voltages:]]))[0]

    @torch.no_grad()
    def _fits_well_enough(self, network: Network, loads: Tensor, labels: Tensor) -> bool:
        """The paper's stopping rule: the mean error of the voltages is under a threshold."""
        if not self._config.fit_tolerance:
            return False
        error = network(loads, near=labels)[0] - labels
        return bool(error[self._grid.in_state.voltages].abs().mean() < self._config.fit_tolerance)

    @torch.no_grad()
    def _with_margins(self, network: Network, validation: Labels) -> Model:
        """Measure the errors that size the next fit's margins."""
        grid, model = self._grid, network.eval().to_model()
        if not self._config.margin:
            return model
        near = columns(validation.state, self._device)
        state, found = map(rows, network(columns(validation.loads, self._device), near))
        error = np.abs(state - validation.state)[:, model.layout.predicted].mean(0)
        exact = excess(grid, validation.loads, validation.state)
        limits = slice(grid.n_limit)
        # Margins cost money and only save repairs, so they shrink where the gap is already large.
        gap = np.abs(
            total_cost(grid.costs, state[:, grid.in_state.generation]) - validation.cost
        ).sum()
        affordable = MARGIN_BUDGET * np.abs(validation.cost).sum()
        factor = self._config.margin * (affordable / gap if gap > affordable else 1)
        margin = size_margins(grid, model.layout, exact[:, limits], found[:, limits], factor)
        return replace(model, output_error=error, margin=margin)
