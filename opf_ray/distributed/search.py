"""Ray Tune over trials, with one labeler pool for all trials."""

import hashlib
import io
import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, redirect_stdout, suppress
from typing import Any

import ray
from ray import tune
from ray.exceptions import RayError
from ray.tune.schedulers import ASHAScheduler
from ray.tune.search.basic_variant import BasicVariantGenerator
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from opf_ray.common.arrays import Floats
from opf_ray.common.config import TuneConfig
from opf_ray.common.errors import InputError
from opf_ray.distributed import actors, guard
from opf_ray.distributed.pool import LabelerPool
from opf_ray.distributed.session import Cluster
from opf_ray.distributed.teams import trial_gpu_share
from opf_ray.grid import Grid
from opf_ray.labeling.labels import Labels

# A trial waits while its loads are labeled, so a trial and a labeler share each CPU.
SHARE = 0.5
QUIET_TUNE = {
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_WARN_EXCESSIVE_EXPERIMENT_CHECKPOINT_SYNC_THRESHOLD_S": "0",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
}

Trial = Callable[[int, str], Iterator[tuple[int, float]]]  # number, device -> (round, score)


class _PoolHost:
    def __init__(self, cluster: Cluster, grid: Grid, config: TuneConfig) -> None:
        self._pool = LabelerPool(cluster, grid, config, cpus=SHARE, spared_cpus=SHARE)
        self._asked: dict[bytes, Future[Labels]] = {}
        self._lock = threading.Lock()

    def close(self) -> None:
        self._pool.__exit__()

    def label(self, loads: Floats) -> Labels:
        """Trials share a seed, so all ask for the same sampled loads. Those are labeled once."""
        key = hashlib.sha256(loads.tobytes()).digest()
        with self._lock:
            if key not in self._asked:
                self._asked[key] = self._pool.submit(loads)
        return self._asked[key].result()


class SharedLabeler:
    """A handle to the pool that any process can use."""

    def __init__(self, host: Any) -> None:
        self._host = host

    def submit(self, loads: Floats) -> Future[Labels]:
        return self._host.label.remote(loads).future()

    def label(self, loads: Floats) -> Labels:
        return self.submit(loads).result()


class OnDriverNode:
    """Calls an object that lives beside the driver, and so sees the driver's disk."""

    def __init__(self, actor: Any) -> None:
        self._actor = actor

    def call(self, method: str, *arguments: Any) -> Any:
        return ray.get(getattr(self._actor, method).remote(*arguments))


@contextmanager
def _beside_driver(kind: type, *arguments: Any, concurrency: int = 1) -> Iterator[Any]:
    here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
    options = {"num_cpus": 0, "scheduling_strategy": here, "max_concurrency": concurrency}
    actor = ray.remote(kind).options(**options).remote(*arguments)
    try:
        yield actor
    finally:
        ray.kill(actor)


@contextmanager
def shared_pool(cluster: Cluster, grid: Grid, config: TuneConfig) -> Iterator[SharedLabeler]:
    """Made by the driver, so its labelers stay outside the trials' placement groups."""
    with _beside_driver(_PoolHost, cluster, grid, config, concurrency=256) as host:
        try:
            yield SharedLabeler(host)
        finally:
            with suppress(RayError):
                ray.get(host.close.remote(), timeout=30)


@contextmanager
def on_driver_node(kind: type, *arguments: Any) -> Iterator[OnDriverNode]:
    with _beside_driver(kind, *arguments) as actor:
        yield OnDriverNode(actor)


def search(
    cluster: Cluster,
    config: TuneConfig,
    count: int,
    trial: Trial,
    announce: Callable[[int, int, float], None],
) -> None:
    """Run `trial` `count` times; ASHA ends the worse half at rounds 1, 2, 4, ..."""

    def trainable(point: dict[str, Any], run: Trial) -> None:
        actors.use_threads(1)
        if config.gpus and actors.device() == "cpu":
            raise InputError("--gpus: Ray gave the trial a GPU, but torch cannot use it")
        for index, score in run(point["number"], actors.device()):
            tune.report({"round": index, "score": score})

    class Announcer(tune.Callback):
        def on_trial_result(
            self, iteration: int, trials: Any, trial: Any, result: Any, **_: Any
        ) -> None:
            announce(trial.config["number"], result["round"], result["score"])

        def __reduce__(self) -> tuple[type, tuple[()]]:
            return tune.Callback, ()  # Tune pickles its callbacks, and a terminal cannot be

    points = [{"number": number} for number in range(count)]
    scheduler = ASHAScheduler(
        time_attr="round", max_t=config.rounds + 1, grace_period=1, reduction_factor=2
    )
    space = {name: tune.choice([point[name] for point in points]) for name in points[0]}
    at_once = max(1, int(sum(cluster.supply("CPU").values())))
    if cluster.can_grow and config.labelers:  # trials that do not fit ask for nodes too
        at_once = max(at_once, config.labelers)
    gpus = trial_gpu_share(cluster, config, min(at_once, count))
    resources = {"CPU": SHARE} | ({"GPU": gpus} if gpus else {})
    # The trials' own folders hold all that a resumed search needs, so Tune's state is scratch.
    with (
        tempfile.TemporaryDirectory() as scratch,
        guard.environment(QUIET_TUNE),
        redirect_stdout(io.StringIO()),  # its banner points at the scratch folder
    ):
        results = tune.Tuner(
            tune.with_resources(tune.with_parameters(trainable, run=trial), resources),
            param_space=space,
            tune_config=tune.TuneConfig(
                metric="score",
                mode="min",
                scheduler=scheduler,
                search_alg=BasicVariantGenerator(points_to_evaluate=points, max_concurrent=at_once),
                num_samples=len(points),
                reuse_actors=True,
            ),
            run_config=tune.RunConfig(
                storage_path=os.path.realpath(scratch),
                verbose=0,
                callbacks=[Announcer()],
                failure_config=tune.FailureConfig(max_failures=3),
            ),
        ).fit()
    if results.errors:
        raise RuntimeError(
            f"a trial kept failing: {str(results.errors[0]).strip().splitlines()[-1]}"
        )
