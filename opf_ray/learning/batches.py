"""Draws each step's labels: most by chance, and some by how badly they were last fitted.

A few mined scenarios among thousands are otherwise never fitted well, and stay the worst case.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from opf_ray.common.config import TrainConfig


class Batches:
    """Inside a torch process group, all members draw alike and each takes its slice."""

    def __init__(
        self, count: int, config: TrainConfig, steps: int, seed: int, device: torch.device
    ) -> None:
        rank, members = (
            (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
        )
        size = math.ceil(min(config.batch_size, count) / members) * members
        hard = int(config.hard_share * size) if count > size else 0
        random = np.random.default_rng(seed)
        picked = [random.choice(count, size - hard, replace=size > count) for _ in range(steps)]
        self._by_chance = torch.tensor(np.array(picked), device=device)
        self._quantiles = torch.tensor(random.random((steps, hard)), device=device)
        self._last_loss = torch.full([count], 1e-12, dtype=torch.float64, device=device)
        self._own = slice(rank, None, members)

    def __iter__(self) -> Iterator[Tensor]:
        if not self._quantiles.shape[1]:
            yield from self._by_chance[:, self._own]
            return
        for by_chance, quantiles in zip(self._by_chance, self._quantiles, strict=True):
            total = self._last_loss.cumsum(0)
            self._batch = torch.cat([by_chance, torch.searchsorted(total, quantiles * total[-1])])
            yield self._batch[self._own]

    def note(self, losses: Tensor) -> None:
        """Of this member's slice of the last batch."""
        if not self._quantiles.shape[1]:
            return
        noted = self._last_loss.new_zeros(len(self._batch))
        noted[self._own] = losses.double().nan_to_num(0, 0)
        if dist.is_initialized():
            dist.all_reduce(noted)
        self._last_loss[self._batch] = noted
