"""While a run trains, another labeler solves a few of its labeled scenarios again."""

import threading
import time
from concurrent.futures import wait
from contextlib import suppress

import numpy as np

from opf_ray.common.config import TrainConfig
from opf_ray.common.errors import InputError, log
from opf_ray.distributed.pool import LabelerPool
from opf_ray.distributed.session import Cluster
from opf_ray.grid import Grid
from opf_ray.labeling.labels import Labels
from opf_ray.learning.rounds import Audit

ROWS = 16
SHARE = 0.1  # of the run's time
START_SECONDS = 15  # an actor's start may take this long, however short the run
MOST_PIPS_BUSES = 300  # beyond, PIPS takes so long that it would check a single scenario
SECONDS_PER_BUS, FREE_BUSES = 0.008, 150  # a guess at the first scenario, which includes a build


class Auditor:
    """It is never waited for: what it has not done when training ends stays undone."""

    def __init__(
        self, cluster: Cluster, grid: Grid, config: TrainConfig, labels: Labels, began: float
    ) -> None:
        # Those without a solution take it far longer, so they come last.
        self._ours = labels[np.argsort(~labels.is_solved[:ROWS], kind="stable")]
        self._theirs, self._began, self._spent = list[Labels](), began, 0.0
        self._expected = SECONDS_PER_BUS * max(0, grid.n_bus - FREE_BUSES)
        labeler = "pandapower" if grid.n_bus <= MOST_PIPS_BUSES else "ipopt"
        self._pool = LabelerPool(cluster, grid, config.changed(labeler=labeler, labelers=1), cpus=0)
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, name="audit", daemon=True)

    def __enter__(self) -> "Auditor":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()

    @property
    def _left(self) -> float:
        return SHARE * (time.perf_counter() - self._began) - self._spent

    def _run(self) -> None:
        # A failed audit is reported as none.
        with self._pool, suppress(InputError, RuntimeError):
            for loads in self._ours.loads:
                while self._left < self._expected:
                    if self._stop.wait(0.2):
                        return
                before, asked = self._spent, time.perf_counter()
                future = self._pool.submit(loads[None])
                while True:
                    is_done = bool(wait([future], 0.2).done)
                    self._spent = before + time.perf_counter() - asked
                    if is_done:
                        break
                    if self._stop.is_set() or (self._left < 0 and self._spent > START_SECONDS):
                        return
                self._theirs.append(future.result())
                # The first also built the program, so it tells nothing of the next.
                self._expected = 1.5 * (self._spent - before) * (len(self._theirs) > 1)

    def conclude(self) -> Audit:
        done = list(self._theirs)
        theirs = Labels.join(done) if done else self._ours[:0]
        audit = Audit.of(self._ours[: len(done)], theirs, self._spent)
        if audit.is_alarming:
            log.warning("%s", audit)
        return audit
