"""The errors that users see, and the logger that carries notes."""

import importlib
import logging
from collections.abc import Iterable
from types import ModuleType

log = logging.getLogger("opf_ray")


class InputError(ValueError):
    """The user's input was refused. The message names the cause."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs the package {module}: in your opf-ray checkout, "
            f'run pip install ".[{extra}]"'
        ) from error


def some(items: Iterable[object], most: int = 5) -> str:
    """List the first few items for a one-line message."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest
