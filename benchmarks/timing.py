"""What the benchmarks share."""

import os
import time
from collections.abc import Callable

import numpy as np


def use_one_thread() -> None:
    import torch
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)
    torch.set_num_threads(1)


def use_one_core() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    use_one_thread()


def seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """The median, after one run that is not counted."""
    work()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return sorted(times)[repeats // 2]


def in_turns(*works: Callable[[], object], repeats: int = 3) -> np.ndarray:
    """The median seconds of each. Taking turns, they share the machine's good and bad spells."""
    times = np.zeros((1 + repeats, len(works)))
    for turn, index in np.ndindex(times.shape):
        began = time.perf_counter()
        works[index]()
        times[turn, index] = time.perf_counter() - began
    return np.median(times[1:], 0)
