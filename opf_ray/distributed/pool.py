"""An elastic pool of labeler actors that loses no row and doubles none.

One thread owns all the state and reacts to a queue of events, so nothing needs a lock.
"""

import math
import os
import queue
import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import ray
from threadpoolctl import threadpool_limits

from opf_ray.common.arrays import Floats
from opf_ray.common.config import LABEL_TIMEOUT, SECURE_LABEL_TIMEOUT, Config, TrainConfig
from opf_ray.common.errors import InputError, log
from opf_ray.common.progress import SILENT, Advance, Display
from opf_ray.distributed.metrics import PoolMetrics
from opf_ray.distributed.requests import LoadsRequest, Request, Task, rows_per_chunk
from opf_ray.distributed.session import Cluster
from opf_ray.grid import Grid
from opf_ray.labeling.labels import Labels
from opf_ray.pipeline.task_labeler import labeler_for

CHUNK_SECONDS = 1.0
CHUNKS_PER_SECOND = 20  # a large pool gets longer chunks, to spare the driver
LEAST_CHUNK_SECONDS = 0.05  # a shorter one would cost more to send than to solve
IDLE_SECONDS = 120.0
TICK = 0.25
STRIKES = 3
MAX_FAILURES_WITHOUT_SUCCESS = 12


class LabelerActor:
    def __init__(self, make: Callable[[Grid], Any], grid: Grid) -> None:
        self._labeler = make(grid)
        self._labeler.prepare()  # now, so that no chunk is timed with it
        threadpool_limits(1)
        if hasattr(os, "nice"):
            os.nice(5)  # a trainer that shares the CPUs is on the critical path

    def node(self) -> str:
        return ray.get_runtime_context().get_node_id()

    def run(self, task: Task) -> tuple[int, Any, float]:
        began = time.perf_counter()
        return *task(self._labeler), time.perf_counter() - began


@dataclass
class _Chunk:
    request: Request
    start: int
    stop: int
    strikes: int = 0

    @property
    def rows(self) -> float:
        return (self.stop - self.start) * self.request.rows_per_unit


@dataclass(eq=False)
class _Worker:
    actor: Any
    node: str | None = None  # known once it runs
    chunk: _Chunk | None = None
    since: float = 0.0


class LabelerPool:
    def __init__(
        self,
        cluster: Cluster,
        grid: Grid,
        config: Config,
        display: Display = SILENT,
        *,
        make: Callable[[Grid], Any] | None = None,
        cpus: float = 1,
        spared_cpus: float = 0,
        is_secure: bool = False,
    ) -> None:
        """Each labeler takes `cpus`. `spared_cpus` of the cluster stay free for others.

        `is_secure` says that the rows are, where the grid has no such task.
        """
        usual = SECURE_LABEL_TIMEOUT if is_secure or grid.task.is_secure else LABEL_TIMEOUT
        self._timeout = config.label_timeout or usual
        self._spared_cpus = spared_cpus
        self._cluster, self._grid, self._config, self._display = cluster, grid, config, display
        retries = not isinstance(config, TrainConfig) or config.retry_labels
        self._make = make or partial(labeler_for, solver=config.labeler, retries=retries)
        self._cpus = cpus
        self._grid_ref, self._actor_class = ray.put(grid), ray.remote(LabelerActor)
        self._metrics = PoolMetrics()
        self._events: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._requests: set[Request] = set()
        self._waiting: deque[_Chunk] = deque()
        self._workers: set[_Worker] = set()
        self._idle: list[_Worker] = []
        self._rows_waiting, self._failures_in_a_row, self._rows_at_tick = 0.0, 0, 0
        self._ticked = self._served = time.monotonic()
        self._error: BaseException | None = None
        self.size = config.labelers or 1
        self.seconds_per_row = CHUNK_SECONDS
        self.rows_by_node: Counter[str] = Counter()
        self.failures, self.busy_seconds = 0, 0.0
        self.set_aside: list[int] = []
        self._thread = threading.Thread(target=self._run, name="labeler pool", daemon=True)
        self._thread.start()

    def __enter__(self) -> "LabelerPool":
        return self

    def __exit__(self, *_: object) -> None:
        self._events.put(None)
        self._thread.join()
        for worker in self._workers:
            ray.kill(worker.actor)

    @property
    def running(self) -> int:
        return sum(worker.node is not None for worker in list(self._workers))

    @property
    def rows_to_keep_busy(self) -> int:
        return math.ceil(3 * self.size * min(self._chunk_rows, rows_per_chunk(self._grid)))

    @property
    def _chunk_seconds(self) -> float:
        return max(CHUNK_SECONDS, self.size / CHUNKS_PER_SECOND)

    @property
    def _chunk_rows(self) -> float:
        return max(1, self._chunk_seconds / self.seconds_per_row)

    def submit(
        self, loads: Floats, first_row: int = 0, advance: Advance | None = None
    ) -> Future[Labels]:
        """The labels come back in the order of the loads. `first_row` numbers them in messages."""
        finish = None
        if advance is None:
            advance, finish = self._display.start("labeling", len(loads))
        request = LoadsRequest(self._grid, loads, first_row, advance)
        if finish:
            request.future.add_done_callback(lambda _: finish())
        return self.ask(request)

    def label(self, loads: Floats) -> Labels:
        return self.submit(loads).result()

    def ask(self, request: Request) -> Future[Any]:
        self._events.put(partial(self._accept, request))
        return request.future

    def _run(self) -> None:
        while True:
            try:
                event = self._events.get(timeout=TICK)
            except queue.Empty:
                event = self._dispatch
            if event is None:
                return
            try:
                event()
                if self._error is None:
                    self._dispatch()
                    self._tick()
            except Exception as error:
                self._error = self._error or error
            if self._error is not None:
                while self._requests:
                    self._requests.pop().future.set_exception(self._error)
                self._waiting.clear()

    def _accept(self, request: Request) -> None:
        self._requests.add(request)
        self._queue(_Chunk(request, 0, request.size), first=False)
        self._finish(request, 0)

    def _queue(self, chunk: _Chunk, *, first: bool = True) -> None:
        if chunk.start < chunk.stop:
            (self._waiting.appendleft if first else self._waiting.append)(chunk)
            self._rows_waiting += chunk.rows

    def _dispatch(self) -> None:
        while self._idle and self._waiting:
            worker, chunk = self._idle.pop(), self._waiting.popleft()
            request = chunk.request
            # Chunks shrink towards the end, so that all labelers finish together.
            fair = self._rows_waiting / (2 * len(self._workers))
            rows = min(self._chunk_rows, max(fair, LEAST_CHUNK_SECONDS / self.seconds_per_row))
            size = min(math.ceil(rows / request.rows_per_unit), request.most)
            size = 1 if chunk.strikes else size  # alone, a deadly load shows itself
            self._rows_waiting -= chunk.rows
            self._queue(replace(chunk, start=chunk.start + size))
            chunk.stop = min(chunk.stop, chunk.start + size)
            worker.chunk, worker.since = chunk, time.monotonic()
            task = request.task(chunk.start, chunk.stop)
            self._when_done(worker.actor.run.remote(task), worker, self._answered)

    def _when_done(
        self, ref: ray.ObjectRef, worker: _Worker, then: Callable[[_Worker, Any], None]
    ) -> None:
        def react(done: Future[Any]) -> None:
            if worker not in self._workers:  # we killed it, and its chunk is already queued again
                return
            if error := done.exception():
                self._lost(worker, str(error).strip().splitlines()[-1].strip())
            else:
                then(worker, done.result())
                worker.chunk, worker.since = None, time.monotonic()
                self._idle.append(worker)

        ref.future().add_done_callback(lambda done: self._events.put(partial(react, done)))

    def _started(self, worker: _Worker, node: str) -> None:
        worker.node = node

    def _answered(self, worker: _Worker, answer: tuple[int, Any, float]) -> None:
        (units, outcome, seconds), chunk = answer, worker.chunk
        assert chunk is not None and worker.node is not None
        rows = chunk.request.receive(chunk.start, outcome)
        # One row alone is slower than in a batch, so short chunks teach little.
        weight = 0.3 if seconds > LEAST_CHUNK_SECONDS / 2 and self.rows_by_node else 1.0
        self.seconds_per_row += weight * (max(seconds / rows, 1e-6) - self.seconds_per_row)
        self.rows_by_node[worker.node] += rows
        self.busy_seconds += seconds
        self._failures_in_a_row = 0
        self._metrics.labels.inc(rows)
        self._queue(_Chunk(chunk.request, chunk.start + units, chunk.stop))
        self._finish(chunk.request, units)

    def _finish(self, request: Request, units: int) -> None:
        request.done += units
        if request.done == request.size and request in self._requests:
            self._requests.remove(request)
            request.future.set_result(request.result())

    def _release(self, worker: _Worker) -> None:
        self._workers.remove(worker)
        if worker in self._idle:
            self._idle.remove(worker)
        ray.kill(worker.actor)

    def _lost(self, worker: _Worker, cause: str) -> None:
        self._release(worker)
        self.failures += 1
        self._metrics.failures.inc()
        self._failures_in_a_row += 1
        if self._failures_in_a_row > MAX_FAILURES_WITHOUT_SUCCESS + 2 * self.size:
            raise RuntimeError(f"the labelers keep failing: {cause}")
        if (chunk := worker.chunk) is None:
            return
        chunk.strikes += 1
        if chunk.strikes < STRIKES or chunk.stop - chunk.start > 1:
            log.warning("a labeler was lost (%s); its work is redone", cause[:120])
            self._queue(chunk)
            return
        if (row := chunk.request.give_up(chunk.start)) is not None:
            self.set_aside.append(row)
            log.warning("load %d ended %d labelers; it is set aside as unsolved", row, STRIKES)
        self._finish(chunk.request, 1)

    def _tick(self) -> None:
        now = time.monotonic()
        if now - self._ticked < TICK:
            return
        rows = self.rows_by_node.total()
        self._metrics.rate.set((rows - self._rows_at_tick) / (now - self._ticked))
        self._metrics.labelers.set(self.running)
        self._ticked, self._rows_at_tick = now, rows
        patience = self._timeout + 3 * self._chunk_seconds
        for worker in list(self._workers):
            expected = 3 * worker.chunk.rows * self.seconds_per_row if worker.chunk else 0.0
            if worker.chunk is not None and now - worker.since > max(
                patience, expected * bool(self.rows_by_node)
            ):
                self._lost(worker, f"no answer in {now - worker.since:.0f} s")
            elif worker.chunk is None and not self._waiting and now - worker.since > IDLE_SECONDS:
                self._release(worker)
        if self.running or not self._waiting:
            self._served = now
        elif now - self._served > self._config.resource_timeout:
            raise InputError(
                f"no node offered {self._cpus:g} free CPU for a labeler in "
                f"{self._config.resource_timeout:g} s; add CPU nodes or raise --resource-timeout"
            )
        if self._waiting:
            self._grow(now)

    def _grow(self, now: float) -> None:
        """An actor that does not fit yet is what asks the autoscaler for a node."""
        cpus, gpus = self._cluster.supply("CPU"), self._cluster.supply("GPU")
        if not (isinstance(self._config, TrainConfig) and self._config.gpus is not False):
            gpus = {}  # only trainers and miners need those nodes' CPUs
        plain = {node: count for node, count in cpus.items() if node not in gpus}
        capacity = max(1, int(sum((plain or cpus).values())))
        self.size = self._config.labelers or capacity
        if not self._cluster.can_grow and self._cpus:
            self.size = min(self.size, capacity)
        fitting = self.size
        if self._spared_cpus:
            fitting = max(1, int((capacity - self._spared_cpus) / self._cpus))
            if not (self._cluster.can_grow and self._config.labelers):
                self.size = min(self.size, fitting)
        busy = sum(worker.chunk is not None for worker in self._workers)
        for _ in range(
            min(self.size, busy + sum(c.stop - c.start for c in self._waiting)) - len(self._workers)
        ):
            options: dict[str, Any] = {"num_cpus": self._cpus, "scheduling_strategy": "SPREAD"}
            # One that would take the spared CPUs waits for a new node instead.
            if avoided := cpus if len(self._workers) >= fitting else gpus if plain else None:
                options["label_selector"] = {"ray.io/node-id": f"!in({','.join(avoided)})"}
            actor = self._actor_class.options(**options).remote(self._make, self._grid_ref)
            self._workers.add(worker := _Worker(actor, since=now))
            self._when_done(actor.node.remote(), worker, self._started)
