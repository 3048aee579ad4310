"""Declared groups of arrays and numbers, each of which reaches a kernel as one pointer.

numba's own tuples pass seven values for each array, and its structs count references; both make
calls and compiling several times slower.
"""

import zlib
from typing import Annotated, Any, dataclass_transform, get_args

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, intrinsic, models, register_model, unbox

from opf_ray.kernels.spans import Span

# Shared by all lanes, and converted to these types so that one compilation serves every grid.
Ints = Annotated[np.ndarray, np.int32]
Reals = Annotated[np.ndarray, np.float64]
Singles = Annotated[np.ndarray, np.float32]
# Of shape [items, lanes], from `spans.lanes`.
Lanes = Annotated[np.ndarray, None]

SLOTS = 2  # for each field: an address and a length, or a number


class _RecordType(types.Type):
    def __init__(self, name: str, fields: tuple[tuple[str, Any], ...]) -> None:
        self.fields = fields
        # The name reaches the compiled symbols, which must differ between widths.
        super().__init__(f"{name}_{zlib.crc32(repr(fields).encode()):x}")

    @property
    def key(self) -> Any:
        return self.name, self.fields


@dataclass_transform(kw_only_default=True, frozen_default=True)
class Record:
    """Subclasses declare their fields. The arrays' contents may change; the fields may not."""

    def __init__(self, **given: Any) -> None:
        declared = type(self).__annotations__
        if given.keys() != declared.keys():
            raise TypeError(f"{type(self).__name__}: {given.keys() ^ declared.keys()}")
        slots, kinds = np.zeros((len(declared), SLOTS), np.int64), []
        for slot, (name, hint) in zip(slots, declared.items(), strict=True):
            value = given[name]
            if isinstance(value, Record):
                slot[0], kind = vars(value)["_address"], vars(value)["_numba_type_"]
            elif hint is float:
                slot.view(np.float64)[0], kind = value, types.float64
            elif hint in (int, bool):
                slot[0], kind = value, types.int64
            else:
                if dtype := get_args(hint)[1]:
                    value = np.array(value, dtype, order="C").ravel()
                slot[:] = value.ctypes.data, len(value)
                kind = Span(from_dtype(value.dtype), None if dtype else value.shape[1])
            vars(self)[name] = value
            kinds.append((name, kind))
        record = _RecordType(type(self).__name__, tuple(kinds))
        vars(self).update(_slots=slots, _address=slots.ctypes.data, _numba_type_=record)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("kernels would not see a field change")

    def __reduce__(self) -> Any:
        raise TypeError("a record holds addresses, which mean nothing in another process")


@register_model(_RecordType)
class _RecordModel(models.PrimitiveModel):
    def __init__(self, manager: Any, record: _RecordType) -> None:
        super().__init__(manager, record, ir.IntType(64).as_pointer())


@unbox(_RecordType)
def _unbox(record: _RecordType, value: Any, unboxing: Any) -> NativeValue:
    python = unboxing.pyapi
    address = python.object_getattr_string(value, "_address")
    pointer = unboxing.builder.bitcast(python.long_as_voidptr(address), ir.IntType(64).as_pointer())
    python.decref(address)
    return NativeValue(pointer)


@intrinsic
def record_at(typing: Any, like: Any, address: Any) -> Any:
    """Another record of the same type as `like`, by `address_of`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[1], ir.IntType(64).as_pointer())

    return like(like, types.int64), build


def address_of(record: Record) -> int:
    return int(vars(record)["_address"])


@infer_getattr
class _Fields(AttributeTemplate):
    key = _RecordType

    def generic_resolve(self, record: _RecordType, name: str) -> Any:
        return dict(record.fields).get(name)


@lower_getattr_generic(_RecordType)
def _field(context: Any, builder: Any, record: _RecordType, slots: Any, name: str) -> Any:
    def load(slot: int, kind: Any) -> Any:
        address = builder.bitcast(cgutils.gep_inbounds(builder, slots, slot), kind.as_pointer())
        value = builder.load(address)
        value.set_metadata("invariant.load", builder.module.add_metadata([]))  # may leave loops
        return value

    position = [field for field, _ in record.fields].index(name)
    kind, first = record.fields[position][1], SLOTS * position
    stored = context.get_value_type(kind)
    if not isinstance(kind, Span):
        return load(first, stored)
    parts = [load(first + k, part) for k, part in enumerate(stored.elements)]
    return cgutils.make_anonymous_struct(builder, parts, stored)
