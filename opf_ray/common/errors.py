"""The errors that users see, and the logger that carries notes."""

import difflib
import importlib
import importlib.util
import logging
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType

log = logging.getLogger("opf_ray")
WARNING = "WARNING: "


class InputError(ValueError):
    """The user's input was refused. The message names the cause."""


def warn(message: str, *values: object) -> None:
    """A note that must stand out: the answer may not be the one that the user meant."""
    log.warning(f"{WARNING}{message}", *values)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs the package {module}: in your opf-ray checkout, "
            f'run pip install ".[{extra}]"'
        ) from error


def require(*packages: str) -> None:
    """Of those that an installation only for solving leaves out."""
    if missing := [name for name in packages if importlib.util.find_spec(name) is None]:
        raise InputError(
            f"this needs {' and '.join(missing)}, which this installation lacks: "
            "in your opf-ray checkout, run pip install ."
        )


def printable(text: object) -> str:
    """A user's text cannot steer the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def likely(word: str, known: Iterable[str]) -> str:
    """For a message: the known word that was probably meant, if any."""
    lowered = {name.lower(): name for name in known}
    begun = [name for name in lowered if len(word) > 3 and name.startswith(word.lower())]
    close = difflib.get_close_matches(word.lower(), begun or lowered, 1, 0 if begun else 0.7)
    return f" (did you mean {lowered[close[0]]}?)" if close else ""


def some(items: Iterable[object], most: int = 5) -> str:
    """List the first few items for a one-line message."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


@contextmanager
def notes_held_back() -> Iterator[None]:
    """For work that is repeated: this thread's notes would only be given again."""
    thread = threading.get_ident()

    def is_from_elsewhere(record: logging.LogRecord) -> bool:
        return record.thread != thread

    log.addFilter(is_from_elsewhere)
    try:
        yield
    finally:
        log.removeFilter(is_from_elsewhere)
