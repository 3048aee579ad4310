"""What the benchmarks share."""

import os
import time
from collections.abc import Callable


def use_one_core() -> None:
    import torch
    from threadpoolctl import threadpool_limits

    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    threadpool_limits(1)
    torch.set_num_threads(1)


def seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """The median, after one run that is not counted."""
    work()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return sorted(times)[repeats // 2]
