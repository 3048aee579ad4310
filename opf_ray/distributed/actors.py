"""Thin actors around the trainer and the miner."""

import datetime
import os
import socket

import ray
import torch
import torch.distributed as dist
from threadpoolctl import threadpool_limits

from opf_ray.common.config import TrainConfig
from opf_ray.common.machine import usable_cpus
from opf_ray.distributed import guard
from opf_ray.grid import Grid
from opf_ray.inference.model import Model
from opf_ray.labeling.labels import Labels
from opf_ray.learning.miner import Miner
from opf_ray.learning.roles import Mined
from opf_ray.learning.trainer import Trainer

PARAMETERS_PER_THREAD, MAX_THREADS = 300_000, 8
GROUP_TIMEOUT = datetime.timedelta(minutes=5)


def device() -> str:
    """Ray shows an actor only its own GPU. A cluster's GPUs may also be merely logical."""
    return "cuda" if ray.get_gpu_ids() and torch.cuda.is_available() else "cpu"


def threads_for(model: Model, sharers: int) -> int:
    """Small matrices gain nothing from threads, and the labelers need the CPUs."""
    count = len(model.user_network.weights) // 4 if model.user_network else len(model.parameters)
    wanted = 1 + count // PARAMETERS_PER_THREAD
    return max(1, min(wanted, usable_cpus() // sharers, MAX_THREADS))


def use_threads(count: int) -> None:
    threadpool_limits(1)
    torch.set_num_threads(count)
    torch.set_flush_denormal(True)


class _Placed:
    def place(self) -> tuple[str, int]:
        return ray.get_runtime_context().get_node_id(), os.getpid()

    def device_name(self) -> str:
        return "cpu" if device() == "cpu" else f"cuda ({torch.cuda.get_device_name()})"


class TrainerActor(_Placed):
    def __init__(self, grid: Grid, config: TrainConfig) -> None:
        self._trainer, self._members = Trainer(grid, config, device()), config.trainers
        self._store: dist.Store | None = None
        self._steps = 0

    def host_group(self) -> tuple[str, int]:
        """Listen on the node's address alone; torch by itself would listen on every one."""
        host = ray.util.get_node_ip_address()
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, 0), family=family)
        port = listener.getsockname()[1]
        self._store = dist.TCPStore(
            host,
            port,
            self._members,
            True,
            GROUP_TIMEOUT,
            False,
            master_listen_fd=listener.detach(),
        )
        return host, port

    def join_group(self, host: str, port: int, rank: int) -> None:
        os.environ.update(guard.collective_settings(ray.util.get_node_ip_address()))
        store = self._store or dist.TCPStore(host, port, self._members, False, GROUP_TIMEOUT)
        backend = "nccl" if device() == "cuda" else "gloo"
        dist.init_process_group(
            backend, store=store, rank=rank, world_size=self._members, timeout=GROUP_TIMEOUT
        )

    def fit(self, model: Model, data: Labels, validation: Labels, steps: int, seed: int) -> Model:
        use_threads(threads_for(model, self._members))
        return self._trainer.fit(model, data, validation, steps, seed, self._count)

    def new_steps(self) -> int:
        steps, self._steps = self._steps, 0
        return steps

    def _count(self, steps: int) -> None:
        self._steps += steps


class MinerActor(_Placed):
    def __init__(self, grid: Grid, config: TrainConfig) -> None:
        self._miner, self._members = Miner(grid, config, device()), config.miners

    def ascend(self, model: Model, starts: Labels, seed: int) -> Mined:
        use_threads(threads_for(model, self._members))
        return self._miner.ascend(model, starts, seed)
