"""Independent jobs as Ray tasks."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import ray

from opf_ray.distributed.actors import use_threads

T = TypeVar("T")


def _on_one_core(job: Callable[[], T]) -> T:
    use_threads(1)
    return job()


def run_all(jobs: Mapping[str, Callable[[], Any]]) -> Iterator[tuple[str, Any]]:
    """Each job's name and result, as they finish. Ray runs a lost task again."""
    task = ray.remote(num_cpus=1, max_retries=3)(_on_one_core)
    running = {task.remote(job): name for name, job in jobs.items()}
    while running:
        (done,), _ = ray.wait(list(running))
        yield running.pop(done), ray.get(done)
