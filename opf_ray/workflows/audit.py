"""While a run trains, a pandapower labeler solves a few of its labeled scenarios again."""

import threading
import time
from concurrent.futures import wait
from contextlib import suppress

from opf_ray.common.config import TrainConfig
from opf_ray.common.errors import InputError, log
from opf_ray.distributed.pool import LabelerPool
from opf_ray.distributed.session import Cluster
from opf_ray.grid import Grid
from opf_ray.labeling.labels import Labels
from opf_ray.learning.rounds import Audit

ROWS = 16
SHARE = 0.1  # of the run's time


class Auditor:
    """It is never waited for: what it has not done when training ends stays undone."""

    def __init__(
        self, cluster: Cluster, grid: Grid, config: TrainConfig, labels: Labels, began: float
    ) -> None:
        self._ours, self._theirs, self._began = labels[:ROWS], list[Labels](), began
        self._pool = LabelerPool(
            cluster, grid, config.changed(labeler="pandapower", labelers=1), cpus=0
        )
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, name="audit", daemon=True)

    def __enter__(self) -> "Auditor":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()
        self._pool.__exit__()

    def _run(self) -> None:
        with suppress(InputError, RuntimeError):  # a failed audit is reported as none
            for loads in self._ours.loads:
                while self._pool.busy_seconds > SHARE * (time.perf_counter() - self._began):
                    if self._stop.wait(0.2):
                        return
                future = self._pool.submit(loads[None])
                while wait([future], 0.2).not_done:
                    if self._stop.is_set():
                        return
                self._theirs.append(future.result())

    def conclude(self) -> Audit:
        done = list(self._theirs)
        theirs = Labels.join(done) if done else self._ours[:0]
        audit = Audit.of(self._ours[: len(done)], theirs, self._pool.busy_seconds)
        if audit.is_alarming:
            log.warning("%s", audit)
        return audit
