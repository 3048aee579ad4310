"""Runs kernels on several threads, with buffers that they pass on to each other."""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, Generic, TypeVar

from threadpoolctl import ThreadpoolController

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


class _Stopped(BaseException):
    """Ends a thread whose work nobody waits for any more."""


_STOP: ContextVar[threading.Event | None] = ContextVar("stop", default=None)


def is_stopped() -> bool:
    return (stop := _STOP.get()) is not None and stop.is_set()


def raise_if_stopped() -> None:
    """For a long part of shared work. The main thread hears Ctrl-C by itself."""
    if is_stopped():
        raise _Stopped


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


_blas_lock, _blas_users = threading.Lock(), list[Any]()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our matrices are small, and rows run side by side. The last thread to leave restores it."""
    with _blas_lock:
        first = None if _blas_users else _libraries().limit(limits=1, user_api="blas")
        _blas_users.append(first)
    try:
        yield
    finally:
        with _blas_lock:
            if (first := _blas_users.pop()) is not None:
                first.restore_original_limits()


def share(work: Callable[[], Iterator[None]], threads: int) -> None:
    """Each thread runs its own `work()` to the end. Between two of its parts, it can be stopped."""
    if threads <= 1:
        for _ in work():
            pass
        return
    stop = threading.Event()

    def run() -> None:
        _STOP.set(stop)
        try:
            for _ in work():
                raise_if_stopped()
        except _Stopped:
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
