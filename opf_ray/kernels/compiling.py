"""Compiles kernels once for each machine and each version of their source.

numba's own cache lies beside the source, which may be read-only or unpacked anew for every job, and
it notices a change only in the file of the outermost function. This one is named by the content
of every file that holds kernels.
"""

import hashlib
import os
import pickle
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from filelock import FileLock
from numba.core import caching
from platformdirs import user_cache_path

from opf_ray.common.errors import log
from opf_ray.common.interrupts import interruptible

F = TypeVar("F", bound=Callable[..., Any])
PACKAGE = Path(__file__).parents[1]
SOURCES = (
    "kernels/*.py",
    "exact/*.py",
    "grid/edits.py",
    "grid/control_laws.py",
    *(
        f"inference/{name}.py"
        for name in ("completion", "dense", "engine", "network", "power_flow")
    ),
    *(f"security/{name}.py" for name in ("coupling", "power_flow", "row_flows", "splitting")),
)
# Kernels allocate nothing, so they do without numba's reference counts.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Callable from other kernels only."""
    return cast(F, numba.njit(function, no_cpython_wrapper=True, **OPTIONS))


def inline(function: F) -> F:
    return cast(F, numba.njit(function, no_cpython_wrapper=True, forceinline=True, **OPTIONS))


def entry(function: F) -> F:
    """A kernel that Python calls. It is cached, and runs beside other threads."""
    dispatcher = numba.njit(function, nogil=True, **OPTIONS)
    compile_now = dispatcher.compile

    def compile_once(signature: Any) -> Any:
        with ExitStack() as turn:
            dispatcher._cache = _Cache(function, turn) if cache_folder() else _NoCache()
            return compile_now(signature)

    dispatcher.compile = lambda signature: interruptible(compile_once, signature)
    return cast(F, dispatcher)


@cache
def source_digest() -> str:
    digest = hashlib.sha256(numba.__version__.encode())
    for path in sorted(path for pattern in SOURCES for path in PACKAGE.glob(pattern)):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


@cache
def cache_folder() -> Path | None:
    """The first place that can be written, and that no other user could have put code into."""
    user = os.getuid() if hasattr(os, "getuid") else None
    shared = Path(tempfile.gettempdir(), f"opf-ray-kernels-{user}")
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    for root in (
        *([Path(chosen, "opf-ray")] if chosen else []),
        user_cache_path("opf-ray"),
        shared,
    ):
        try:
            root.mkdir(0o700, parents=True, exist_ok=True)
            about = root.lstat()
            if (
                root == shared
                and user is not None
                and (about.st_uid != user or about.st_mode & 0o22)
            ):
                continue
            (root / source_digest()).mkdir(exist_ok=True)
            tempfile.TemporaryFile(dir=root / source_digest()).close()
            return root / source_digest()
        except OSError:
            continue
    return None


@cache
def _announce() -> None:
    kept = "once on this machine" if cache_folder() else "every time, as no folder can keep it"
    log.warning("compiling the solver; this takes up to a minute, %s", kept)


class _Locator(caching._CacheLocator):
    def get_cache_path(self) -> str:
        return str(cache_folder())

    def get_source_stamp(self) -> str:
        return source_digest()

    def get_disambiguator(self) -> str:
        return "entry"

    @classmethod
    def from_function(cls, *_: Any) -> "_Locator":
        return cls()


class _Results(caching.CompileResultCacheImpl):
    _locator_classes = (_Locator,)


class _Files(caching.IndexDataCacheFile):
    """Each is named by what it holds. numba's index can come to point at the wrong file."""

    def _path(self, key: Any) -> str:
        name = hashlib.sha256(repr(key).encode()).hexdigest()[:20]
        return f"{os.path.splitext(self._index_path)[0]}.{name}.nbc"

    def load(self, key: Any) -> Any:
        with open(self._path(key), "rb") as file:
            stored, data = pickle.load(file)
        return data if stored == key else None

    def save(self, key: Any, data: Any) -> None:
        with self._open_for_write(self._path(key)) as file:
            file.write(self._dump((key, data)))


class _Cache(caching.FunctionCache):
    _impl_class = _Results

    def __init__(self, function: Callable[..., Any], turn: ExitStack) -> None:
        """`turn` holds the lock until the compilation has ended."""
        super().__init__(function)
        self._cache_file = _Files(self._cache_path, self._impl.filename_base, source_digest())
        self._turn, self._lock = turn, Path(self._cache_path, f"{function.__name__}.lock")

    def _stored(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # a missing or damaged file costs only a new compilation
            return None

    def load_overload(self, *arguments: Any) -> Any:
        if (found := self._stored(*arguments)) is None:
            # Actors that start together wait for the first. Without locks, each compiles.
            with suppress(OSError, NotImplementedError):
                self._turn.enter_context(FileLock(self._lock))
            if (found := self._stored(*arguments)) is None:
                _announce()
        return found

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except OSError as error:
            log.warning("the compiled solver could not be kept: %s", error)


class _NoCache(caching.NullCache):
    def load_overload(self, *_: Any) -> None:
        _announce()
