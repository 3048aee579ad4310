"""Teams of trainer and miner actors. They keep no state, so lost work is simply asked for again."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Self, TypeVar

import ray
from ray.exceptions import RayError

from opf_ray.common.config import TrainConfig
from opf_ray.common.errors import InputError, log
from opf_ray.common.progress import SILENT, Display
from opf_ray.distributed.actors import MinerActor, TrainerActor
from opf_ray.distributed.session import Cluster
from opf_ray.grid import Grid
from opf_ray.inference.model import Model
from opf_ray.labeling.labels import Labels
from opf_ray.learning.miner import BatchMiner
from opf_ray.learning.roles import Mined

TRIES, MOST_TRIALS_PER_GPU = 4, 8
TRAINER_SHARE = 0.6  # over half, because NCCL needs a GPU of its own for each trainer
T = TypeVar("T")


def gpu_shares(cluster: Cluster, config: TrainConfig) -> tuple[float, float]:
    """The part of a GPU that each trainer and each miner asks for."""
    count = int(sum(cluster.supply("GPU").values()))
    if config.gpus is False or (config.gpus is None and not count):
        return 0, 0
    if config.trainers > count and not (config.gpus and cluster.can_grow):
        raise InputError(
            f"{config.trainers} trainer(s) need one GPU each, and Ray has {count} GPU; "
            "lower --trainers or give --no-gpus"
        )
    if count >= config.trainers + config.miners:
        return 1, 1
    miners_per_gpu = math.ceil(config.miners / max(count, config.trainers))
    return TRAINER_SHARE, math.floor(1000 * (1 - TRAINER_SHARE) / miners_per_gpu) / 1000


def trial_gpu_share(cluster: Cluster, config: TrainConfig, at_once: int) -> float:
    """So that `at_once` trials fit. Unless GPUs are insisted on, too few of them are left idle."""
    if not gpu_shares(cluster, config.changed(trainers=1, miners=1))[0]:
        return 0
    per_gpu = math.ceil(at_once / max(1, int(sum(cluster.supply("GPU").values()))))
    if per_gpu > MOST_TRIALS_PER_GPU and not config.gpus:
        return 0
    return math.floor(1000 / min(per_gpu, MOST_TRIALS_PER_GPU)) / 1000


class _Team:
    """Members reserve no CPU: they would wait for ever behind a pool that holds every one."""

    role: str

    def __init__(
        self, kind: type, size: int, gpus: float, grid: Grid, config: TrainConfig, display: Display
    ) -> None:
        self._size, self._gpus, self._config, self._display = size, gpus, config, display
        spread = {"scheduling_strategy": "SPREAD"} if size > 1 else {}
        self._kind = ray.remote(kind).options(
            num_cpus=0, num_gpus=gpus, max_concurrency=2, **spread
        )
        self._grid, self._grid_ref = grid, ray.put(grid)
        self._hire()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for actor in self._actors:
            ray.kill(actor)

    def places(self) -> list[tuple[str, int]]:
        """The node and the process id of each member, once all are running."""
        asked = [actor.place.remote() for actor in self._actors]
        if ray.wait(asked, num_returns=len(asked), timeout=self._config.resource_timeout)[1]:
            needs = f"{self._gpus:g} GPU" if self._gpus else "a place"
            raise InputError(
                f"the cluster did not supply {needs} for each of {self._size} {self.role}(s) in "
                f"{self._config.resource_timeout:g} s; add nodes or raise --resource-timeout"
            )
        return ray.get(asked)

    def device(self) -> str:
        """Where the members compute. Told to use GPUs, they must really have one."""
        self.places()
        names = set(ray.get([actor.device_name.remote() for actor in self._actors]))
        if self._config.gpus and "cpu" in names:
            raise InputError(
                f"--gpus: Ray gave the {self.role} a GPU, but torch cannot use it; check the "
                "node's driver, that torch is a CUDA build, and that its container sees the GPU"
            )
        return ", ".join(sorted(names))

    def _hire(self) -> None:
        self._actors = [self._kind.remote(self._grid_ref, self._config) for _ in range(self._size)]

    def _persist(self, work: Callable[[], T]) -> T:
        for remaining in reversed(range(TRIES)):
            try:
                return work()
            except RayError as error:
                cause = getattr(error, "cause", None)
                if isinstance(cause, InputError):
                    raise cause from None
                if not remaining:
                    raise
                log.warning(
                    "a %s was lost (%s); its work is redone", self.role, type(error).__name__
                )
                self.__exit__()
                self._hire()
        raise AssertionError("unreachable")


class Trainers(_Team):
    role = "trainer"

    def __init__(
        self, cluster: Cluster, grid: Grid, config: TrainConfig, display: Display = SILENT
    ) -> None:
        super().__init__(
            TrainerActor, config.trainers, gpu_shares(cluster, config)[0], grid, config, display
        )

    def _hire(self) -> None:
        super()._hire()
        self._grouped = self._size == 1

    def fit(self, model: Model, data: Labels, validation: Labels, steps: int, seed: int) -> Model:
        if not steps:
            return model
        shared = [ray.put(value) for value in (model, data, validation)]

        def work() -> Model:
            self._form_group()
            running = fits = [actor.fit.remote(*shared, steps, seed) for actor in self._actors]
            with self._display.bar("training", steps) as advance:
                while running:
                    done, running = ray.wait(running, timeout=0.5)
                    ray.get(done)  # one member's death would leave the others waiting
                    advance(ray.get(self._actors[0].new_steps.remote()))
            return ray.get(fits[0])

        return self._persist(work)

    def _form_group(self) -> None:
        self.places()
        if not self._grouped:
            host = ray.get(self._actors[0].host_group.remote())
            ray.get(
                [actor.join_group.remote(*host, rank) for rank, actor in enumerate(self._actors)]
            )
            self._grouped = True


class Miners(_Team, BatchMiner):
    role = "miner"

    def __init__(
        self,
        cluster: Cluster,
        grid: Grid,
        config: TrainConfig,
        display: Display = SILENT,
        trainers: Trainers | None = None,
    ) -> None:
        self._trainers = trainers
        size = config.miners if config.mined_per_round else 0
        super().__init__(MinerActor, size, gpu_shares(cluster, config)[1], grid, config, display)

    def _hire(self) -> None:
        """Miners that came first could leave no GPU with room for a trainer."""
        if self._trainers is not None and 0 < self._gpus < 1:
            self._trainers._persist(self._trainers.places)
        super()._hire()

    def ascend_all(self, model: Model, batches: Sequence[Labels], seed: int) -> Iterator[Mined]:
        """A batch's result does not depend on which miner climbs it."""
        shared = ray.put(model)
        with self._display.bar("mining", len(batches)) as advance:
            for first in range(0, len(batches), self._size):

                def work(first: int = first) -> list[Mined]:
                    self.places()
                    shares = zip(self._actors, range(first, len(batches)), strict=False)
                    return ray.get(
                        [actor.ascend.remote(shared, batches[k], seed + k) for actor, k in shares]
                    )

                for mined in self._persist(work):
                    advance(1)
                    yield mined
