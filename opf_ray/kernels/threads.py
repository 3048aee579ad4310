"""Runs kernels on several threads, with buffers that they pass on to each other."""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Generic, TypeVar

from opf_ray.common.interrupts import in_background, result_of

T = TypeVar("T")


class Buffers(Generic[T]):
    """Lends buffers of a given width. One that an error may have left half used is dropped."""

    def __init__(self, make: Callable[[int], T]) -> None:
        self._make = make
        self._free: defaultdict[int, list[T]] = defaultdict(list)

    def take(self, width: int) -> T:
        try:
            return self._free[width].pop()
        except IndexError:
            return self._make(width)

    def give_back(self, width: int, buffer: T) -> None:
        self._free[width].append(buffer)

    @contextmanager
    def lent(self, width: int) -> Iterator[T]:
        buffer = self.take(width)
        yield buffer
        self.give_back(width, buffer)


def share(work: Callable[[], Iterator[None]], threads: int) -> None:
    """Each thread runs its own `work()` to the end. Between two of its parts, it can be stopped."""
    if threads <= 1:
        for _ in work():
            pass
        return
    stop = threading.Event()

    def run() -> None:
        try:
            for _ in work():
                if stop.is_set():
                    return
        except BaseException:
            stop.set()
            raise

    try:
        for outcome in [in_background(run) for _ in range(threads)]:
            result_of(outcome)
    finally:
        stop.set()


def in_parts(work: Callable[[slice], None], count: int, size: int, threads: int) -> None:
    """Call `work` on each run of `size` among `count` items."""
    if count <= size:
        work(slice(0, count))
        return
    starts = iter(range(0, count, size))  # shared: each thread takes the next

    def parts() -> Iterator[None]:
        for start in starts:
            work(slice(start, start + size))
            yield

    share(parts, min(threads, -(-count // size)))
