"""The function that makes a user's network. Only the user names it, and never a stored file."""

import hashlib
import importlib
import sys
import types
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from opf_ray.common.errors import InputError, likely

SPELLING = "--network is FILE.py:NAME or package.module:NAME"


@dataclass(frozen=True)
class Factory:
    """It travels to other processes. A file goes along as text, so they need no copy of it."""

    name: str
    function: Callable[..., Any] | None = None
    path: str = ""
    source: bytes | None = None

    @classmethod
    def of(cls, given: Any) -> "Factory":
        if isinstance(given, Factory):
            return given
        if hasattr(given, "state_dict") and not isinstance(given, type):
            raise InputError("network is a function that makes the module, not the module itself")
        if callable(given):
            return cls(getattr(given, "__qualname__", type(given).__name__), given)
        where, _, function = str(given).rpartition(":")
        if not (where and function.isidentifier()):
            raise InputError(f"{SPELLING}, not {given!r}")
        if not where.endswith(".py"):
            return cls(str(given))
        if not (path := Path(where).expanduser()).is_file():
            raise InputError(f"--network: there is no file {where}")
        return cls(f"{path.name}:{function}", None, str(path.resolve()), path.read_bytes())

    def load(self) -> Callable[..., Any]:
        if self.function is not None:
            return self.function
        where, _, function = self.name.rpartition(":")
        try:
            module = importlib.import_module(where) if self.source is None else self._executed()
        except (Exception, SystemExit) as error:
            raise InputError(f"--network: {where} fails with {described(error)}") from error
        if not callable(found := getattr(module, function, None)):
            raise InputError(
                f"--network: {where} has no function {function}{likely(function, dir(module))}"
            )
        return found

    def _executed(self) -> types.ModuleType:
        assert self.source is not None
        name = f"opf_ray_network_{hashlib.sha256(self.source).hexdigest()[:16]}"
        if name not in sys.modules:
            module = sys.modules[name] = types.ModuleType(name)
            module.__file__ = self.path
            sys.path.insert(0, folder := str(Path(self.path).parent))  # as for a script
            try:
                exec(compile(self.source, self.path, "exec"), vars(module))
            except BaseException:
                del sys.modules[name]
                raise
            finally:
                sys.path.remove(folder)
        return sys.modules[name]


def described(error: BaseException) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"
