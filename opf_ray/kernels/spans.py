"""The arrays that kernels index: a pointer and a length, and no reference count.

Of an array of shape [items, lanes], `span[i]` is a `Vector` and `span[i, lane]` a plain number.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from opf_ray.kernels.lanes import Signature, Vector, convert, repeated

CACHE_LINE = 64


def lanes(size: int, width: int, dtype: Any = np.float64) -> np.ndarray:
    """Zeros of shape [size, width], aligned to cache lines."""
    length = size * width * np.dtype(dtype).itemsize
    raw = np.zeros(length + CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + length].view(dtype).reshape(size, width)


def lanes_together(sizes: dict[str, int], width: int) -> dict[str, np.ndarray]:
    """Parts of one array, which is large enough for huge pages where the parts are not."""
    # Odd strides keep equal places of different parts out of one set of the cache.
    starts = np.cumsum([0, *(size | 1 for size in sizes.values())])
    whole = lanes(int(starts[-1]), width)
    return {
        name: whole[at:][:size] for (name, size), at in zip(sizes.items(), starts, strict=False)
    }


class Span(types.Type):
    def __init__(self, number: types.Type, width: int | None) -> None:
        self.number, self.width = number, width
        super().__init__(f"Span({number}, {width})")

    def item(self, index: Any) -> Any:
        if self.width is None or isinstance(index, types.BaseTuple):
            # Indices are stored narrow, and widened so that all index arithmetic has one type.
            return types.intp if isinstance(self.number, types.Integer) else self.number
        return Vector(self.number, self.width)


@register_model(Span)
class _SpanModel(models.StructModel):
    def __init__(self, manager: Any, span: Span) -> None:
        super().__init__(manager, span, [("data", types.voidptr), ("size", types.intp)])


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    span, index = signature.args[:2]
    number = context.get_data_type(span.number)
    numbers = builder.bitcast(builder.extract_value(args[0], 0), number.as_pointer())
    width = context.get_constant(types.intp, span.width or 1)
    if isinstance(index, types.BaseTuple):
        item, lane = (builder.extract_value(args[1], k) for k in (0, 1))
        return builder.gep(numbers, [builder.add(builder.mul(item, width), lane)], inbounds=True)
    stored = repeated(number, span.width or 1)
    item = context.cast(builder, args[1], index, types.intp)
    return builder.gep(builder.bitcast(numbers, stored.as_pointer()), [item], inbounds=True)


@type_callable(operator.getitem)
def _declare_get(context: Any) -> Any:
    return lambda span, index: span.item(index) if isinstance(span, Span) else None


@type_callable(operator.setitem)
def _declare_set(context: Any) -> Any:
    return lambda span, index, value: types.none if isinstance(span, Span) else None


@type_callable(len)
def _declare_length(context: Any) -> Any:
    return lambda span: types.intp if isinstance(span, Span) else None


@lower_builtin(operator.getitem, Span, types.Integer)
@lower_builtin(operator.getitem, Span, types.BaseTuple)
def _get(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    value = builder.load(_address(context, builder, signature, args), align=1)
    wanted = context.get_value_type(signature.return_type)
    if value.type == wanted:
        return value
    is_flag = signature.args[0].number == types.boolean
    return (builder.trunc if is_flag else builder.sext)(value, wanted)


@lower_builtin(operator.setitem, Span, types.Integer, types.Any)
@lower_builtin(operator.setitem, Span, types.BaseTuple, types.Any)
def _set(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    span, index, given = signature.args
    address = _address(context, builder, signature, args)
    value, stored = (
        convert(context, builder, args[2], given, span.item(index)),
        address.type.pointee,
    )
    if value.type != stored:
        value = (builder.zext if span.number == types.boolean else builder.trunc)(value, stored)
    builder.store(value, address, align=1)
    return context.get_dummy_value()


@lower_builtin(len, Span)
def _length(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.extract_value(args[0], 1)


@intrinsic
def width(typing: Any, span: Any) -> Signature:
    return types.intp(span), lambda context, *_: context.get_constant(types.intp, span.width)


@intrinsic
def fill(typing: Any, span: Any, value: Any) -> Signature:
    """`value` in every lane, of the type of `span[i]`."""
    vector = Vector(span.number, span.width)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return convert(context, builder, args[1], value, vector)

    return vector(span, value), build


@intrinsic
def prefetch(typing: Any, span: Any, first: Any, count: Any) -> Signature:
    """Have `count` items, a constant, brought into the cache. Beyond the end it does no harm."""
    if not isinstance(count, types.IntegerLiteral):
        return None
    size = count.literal_value * (span.width or 1) * span.number.bitwidth // 8

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = builder.bitcast(_address(context, builder, signature, args), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        ask = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        to_read_and_keep_data = [cgutils.int32_t(flag) for flag in (0, 3, 1)]
        for offset in range(0, size, CACHE_LINE):
            line = builder.gep(start, [cgutils.intp_t(offset)])
            builder.call(ask, [line, *to_read_and_keep_data])
        return context.get_dummy_value()

    return types.none(span, first, count), build


@intrinsic
def take_number(typing: Any, counter: Any) -> Signature:
    """Add one to `counter[0]` and return what it was, safely among threads."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(counter)(context, builder, args[0]).data
        return builder.atomic_rmw("add", data, data.type.pointee(1), "monotonic")

    return counter.dtype(counter), build
