"""Lets Ctrl-C end a wait for native code that would ignore or swallow it."""

import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")
NAME = "opf-ray native call"
POLL_SECONDS = 0.2  # on Windows, an endless wait is deaf to Ctrl-C


class Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds the work as Ctrl-C does, so that nothing half written stays."""


@contextmanager
def ended_by_sigterm() -> Iterator[None]:
    def end(*_: object) -> None:
        raise Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    usual = signal.signal(signal.SIGTERM, end)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL if usual is None else usual)


def interruptible(function: Callable[..., T], *arguments: Any) -> T:
    """Call it on another thread, which after an interruption ends its work unheard."""
    if threading.current_thread() is not threading.main_thread():
        return function(*arguments)
    return result_of(in_background(function, *arguments))


def in_background(function: Callable[..., T], *arguments: Any) -> Future[T]:
    outcome: Future[T] = Future()

    def call() -> None:
        try:
            outcome.set_result(function(*arguments))
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=call, name=NAME, daemon=True).start()
    return outcome


def result_of(outcome: Future[T]) -> T:
    while wait([outcome], POLL_SECONDS).not_done:
        pass
    return outcome.result()


def is_abandoned_call_running() -> bool:
    """If so, Python's usual exit may crash in it."""
    return any(thread.name == NAME for thread in threading.enumerate())
