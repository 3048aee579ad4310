"""Keeps two drivers from writing one folder, also from different hosts."""

import errno
import json
import os
import re
import secrets
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, Protocol

import psutil

from opf_ray.common.errors import InputError, log

LEASE, LOCK = NAMES = "_lease.json", ".lock"
LEASE_RENEWAL, LEASE_EXPIRY = 5.0, 30.0  # seconds
LOCAL_LOCKS = re.compile(r"\b(nolock|nobrl|local_lock=(all|flock)|localflock|noflock)\b")
UNSUPPORTED = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


class Place(Protocol):
    """What a lock needs of a folder."""

    path: str
    filesystem: Any

    @property
    def is_local(self) -> bool: ...

    def __truediv__(self, name: str) -> "Place": ...

    def read(self, name: str) -> bytes: ...

    def remove(self, name: str) -> None: ...


@contextmanager
def held(folder: Place) -> Iterator[None]:
    with ExitStack() as stack:
        is_locked = False
        if folder.is_local and sys.platform != "win32" and _locks_reach_other_hosts(folder.path):
            try:
                stack.enter_context(_file_lock(folder))
                is_locked = True
            except OSError as error:
                if error.errno not in UNSUPPORTED:
                    raise
        if not is_locked:
            stack.enter_context(_lease(folder))
        yield


def _busy(folder: Place) -> InputError:
    return InputError(f"{folder} is being written by another opf-ray process")


def _locks_reach_other_hosts(path: str) -> bool:
    real = os.path.realpath(path) + os.sep
    mounts = [
        m for m in psutil.disk_partitions(True) if real.startswith(os.path.join(m.mountpoint, ""))
    ]
    mount = max(reversed(mounts), key=lambda mount: len(mount.mountpoint), default=None)
    return mount is None or not (LOCAL_LOCKS.search(mount.opts) or mount.fstype.startswith("fuse."))


@contextmanager
def _file_lock(folder: Place) -> Iterator[None]:
    """NFS passes on only the lock of a regular file that is open for writing."""
    import fcntl

    path = os.path.join(folder.path, LOCK)
    while True:
        with open(path, "ab") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except (BlockingIOError, PermissionError):
                raise _busy(folder) from None
            except OSError:
                os.unlink(path)
                raise
            # The last holder may have deleted this file since it was opened.
            if os.path.exists(path) and os.path.samestat(os.stat(path), os.fstat(file.fileno())):
                try:
                    yield
                finally:
                    with suppress(FileNotFoundError):
                        os.unlink(path)
                return


class _Lease:
    """Where there are no locks, the holder keeps rewriting a file, and others watch it."""

    def __init__(self, folder: Place) -> None:
        self.folder, self._owner = folder, secrets.token_hex(8)
        self._renewed, self.is_lost, self._turn = 0.0, False, threading.Lock()

    def read(self) -> bytes | None:
        try:
            return self.folder.read(LEASE)
        except (InputError, FileNotFoundError):
            return None

    def is_ours(self) -> bool:
        return self._owner.encode() in (self.read() or b"")

    def write(self) -> None:
        began = time.time()  # the wall clock also counts the time that a machine slept
        with self.folder.filesystem.open_output_stream((self.folder / LEASE).path) as file:
            file.write(json.dumps({"owner": self._owner, "time": began}).encode())
        self._renewed = began

    def renew(self, *, if_older: float = 0.0) -> None:
        with self._turn:
            if not self.is_lost and time.time() - self._renewed >= if_older:
                self.is_lost = not self.is_ours()
                if not self.is_lost:
                    self.write()

    def require(self) -> None:
        """Nobody takes a lease that was renewed lately; any other must be looked at."""
        self.renew(if_older=LEASE_EXPIRY / 2)
        if self.is_lost:
            raise RuntimeError(
                f"another opf-ray process has taken over {self.folder}; this one stops"
            )


_LEASES: set[_Lease] = set()


def require_leases(folder: Place) -> None:
    """Before a file appears in this folder."""
    for lease in list(_LEASES):
        if f"{folder}/".startswith(f"{lease.folder}/"):
            lease.require()


@contextmanager
def _lease(folder: Place) -> Iterator[None]:
    lease, released = _Lease(folder), threading.Event()
    if (seen := lease.read()) is not None:
        log.warning("%s is leased; waiting up to %d s to see if it is in use", folder, LEASE_EXPIRY)
        deadline = time.monotonic() + LEASE_EXPIRY
        while time.monotonic() < deadline and (now := lease.read()) is not None:
            if now != seen:
                raise _busy(folder)
            time.sleep(LEASE_RENEWAL / 5)

    def keep() -> None:
        while not released.wait(LEASE_RENEWAL):
            with suppress(OSError):
                lease.renew()

    lease.write()
    time.sleep(LEASE_RENEWAL / 5)  # of two drivers that start together, the later write wins
    if not lease.is_ours():
        raise _busy(folder)
    keeper = threading.Thread(target=keep, daemon=True)
    keeper.start()
    _LEASES.add(lease)
    try:
        yield
        lease.require()
    finally:
        _LEASES.discard(lease)
        released.set()
        keeper.join()
        with suppress(OSError):
            if lease.is_ours():
                folder.remove(LEASE)
