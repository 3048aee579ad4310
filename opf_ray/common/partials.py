"""The hidden file into which another is written until it is whole.

Its writer holds a lock on it, which ends with the process. So one without a lock was abandoned.
"""

import os
import re
import secrets
import socket
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress

if sys.platform != "win32":
    import fcntl

PARTIAL = ".partial"
LONGEST_NAME = 50  # characters of the file's own, so that the hidden one's is not too long
NAME = re.compile(rf"\.(.+)\.([0-9a-f]{{4}})[0-9a-f]{{4,8}}{re.escape(PARTIAL)}", re.DOTALL)


def _host() -> str:
    return f"{zlib.crc32(socket.gethostname().encode()) & 0xFFFF:04x}"


def name_for(name: str) -> str:
    return f".{name[:LONGEST_NAME]}.{_host()}{secrets.token_hex(4)}{PARTIAL}"


def _lock(descriptor: int) -> None:
    """Windows needs none, as it deletes no open file."""
    if sys.platform != "win32":
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextmanager
def in_use(path: str) -> Iterator[None]:
    if sys.platform == "win32":  # it could not be renamed while it is open
        yield
        return
    with open(path, "ab") as file:
        with suppress(OSError):  # not every file system has locks
            _lock(file.fileno())
        yield


def remove_abandoned(folder: str, name: str) -> None:
    """Those of this name, and any that this host began: it may not see another host's locks."""
    for match in map(NAME.fullmatch, os.listdir(folder)):
        if match and (match[1] in (name, name[:LONGEST_NAME]) or match[2] == _host()):
            with suppress(OSError):
                with open(path := os.path.join(folder, match[0]), "r+b") as file:
                    _lock(file.fileno())
                os.remove(path)
