"""Array type names, and flattening of dataclasses of arrays for hashing and storage."""

import dataclasses
import typing
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Bytes = NDArray[np.uint8]
NOT_STORED = {"stored": False}  # the metadata of a field that `flatten` leaves out

T = TypeVar("T")


def no_indices() -> Indices:
    return np.zeros(0, np.intp)


def no_floats() -> Floats:
    return np.zeros(0)


def no_complexes() -> Complexes:
    return np.zeros(0, complex)


def _stored_fields(record: Any) -> list[dataclasses.Field[Any]]:
    return [field for field in dataclasses.fields(record) if field.metadata != NOT_STORED]


def flatten(record: Any, prefix: str = "") -> dict[str, Any]:
    """Map dotted field paths to the arrays and plain values of nested dataclasses."""
    leaves: dict[str, Any] = {}
    for field in _stored_fields(record):
        value = getattr(record, field.name)
        if dataclasses.is_dataclass(value):
            leaves |= flatten(value, f"{prefix}{field.name}.")
        else:
            leaves[prefix + field.name] = value
    return leaves


def unflatten(kind: type[T], leaves: dict[str, Any], prefix: str = "") -> T:
    """Invert `flatten`. JSON lists become tuples again. A record that is a leaf stays as it is."""
    values: dict[str, Any] = {}
    hints = typing.get_type_hints(kind)
    for name, hint in ((field.name, hints[field.name]) for field in _stored_fields(kind)):
        record = next(filter(dataclasses.is_dataclass, (hint, *typing.get_args(hint))), None)
        if isinstance(record, type) and prefix + name not in leaves:
            values[name] = unflatten(record, leaves, f"{prefix}{name}.")
        else:
            value = leaves[prefix + name]
            values[name] = tuple(value) if isinstance(value, list) else value
    return kind(**values)
