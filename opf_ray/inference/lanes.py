"""SIMD across scenarios, for numba.

An array whose items are records of `WIDTH` numbers holds one scenario in each lane, and `get`
returns all lanes as one vector. On a plain array it returns a plain number. So a kernel is written
once, as scalar code, and compiles both for a block of scenarios and for a single one.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 16
Signature = tuple[Any, Callable[..., Any]] | None


def buffer(size: int, dtype: str, width: int) -> np.ndarray:
    """Zeroed items of `width` lanes, aligned to cache lines."""
    item = np.dtype(dtype if width == 1 else [("lanes", dtype, width)])
    raw = np.zeros(size * item.itemsize + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size * item.itemsize].view(item)


class Vector(types.Type):
    def __init__(self, number: types.Float, width: int) -> None:
        self.number, self.width = number, width
        super().__init__(f"Vector({number}, {width})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        number = manager.lookup(vector.number).get_value_type()
        super().__init__(manager, vector, ir.VectorType(number, vector.width))


def _item(array: Any) -> Any:
    if not isinstance(array.dtype, types.Record):
        return array.dtype
    lanes = array.dtype.typeof("lanes")
    return Vector(lanes.dtype, lanes.shape[0])


def _number(kind: Any) -> Any:
    return kind.number if isinstance(kind, Vector) else kind


def _convert(context: Any, builder: Any, value: Any, source: Any, target: Any) -> Any:
    """Change precision, and copy a plain number to all lanes."""
    wanted = context.get_value_type(target)
    if isinstance(source, Vector):
        if source.number == target.number:
            return value
        narrower = target.number.bitwidth < source.number.bitwidth
        return (builder.fptrunc if narrower else builder.fpext)(value, wanted)
    value = context.cast(builder, value, source, _number(target))
    if not isinstance(target, Vector):
        return value
    first = builder.insert_element(ir.Constant(wanted, None), value, ir.IntType(32)(0))
    zeros = ir.Constant(ir.VectorType(ir.IntType(32), target.width), None)
    return builder.shuffle_vector(first, first, zeros)


def _address(context: Any, builder: Any, signature: Any, args: Any, lane: Any = None) -> Any:
    array, index = signature.args[:2]
    data = context.make_array(array)(context, builder, args[0]).data
    items = builder.bitcast(data, context.get_value_type(_item(array)).as_pointer())
    address = builder.gep(items, [context.cast(builder, args[1], index, types.intp)])
    if lane is None:
        return address
    numbers = builder.bitcast(address, context.get_value_type(_number(_item(array))).as_pointer())
    return builder.gep(numbers, [context.cast(builder, lane, signature.args[2], types.intp)])


@intrinsic
def width(typing: Any, array: Any) -> Signature:
    count = getattr(_item(array), "width", 1)
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def get(typing: Any, array: Any, index: Any) -> Signature:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return _item(array)(array, index), build


@intrinsic
def put(typing: Any, array: Any, index: Any, value: Any) -> Signature:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        converted = _convert(context, builder, args[2], value, _item(array))
        builder.store(converted, _address(context, builder, signature, args), align=4)

    return types.none(array, index, value), build


@intrinsic
def get_lane(typing: Any, array: Any, index: Any, lane: Any) -> Signature:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args, args[2]))

    return _number(_item(array))(array, index, lane), build


@intrinsic
def put_lane(typing: Any, array: Any, index: Any, lane: Any, value: Any) -> Signature:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        converted = context.cast(builder, args[3], value, _number(_item(array)))
        builder.store(converted, _address(context, builder, signature, args, args[2]))

    return types.none(array, index, lane, value), build


@intrinsic
def fill(typing: Any, array: Any, value: Any) -> Signature:
    """`value` in every lane, of the type that `get(array, ...)` returns."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _convert(context, builder, args[1], value, _item(array))

    return _item(array)(array, value), build


def _binary(emit: Callable[..., Any]) -> Any:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Signature:
        result = right if isinstance(right, Vector) and not isinstance(left, Vector) else left

        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            a = _convert(context, builder, args[0], left, result)
            return emit(builder, a, _convert(context, builder, args[1], right, result))

        return result(left, right), build

    return apply


def _unary(name: str) -> Any:
    @intrinsic
    def apply(typing: Any, value: Any) -> Signature:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            lanes = f"v{value.width}" if isinstance(value, Vector) else ""
            kind = ir.FunctionType(args[0].type, [args[0].type])
            full_name = f"llvm.{name}.{lanes}f{_number(value).bitwidth}"
            return builder.call(
                cgutils.get_or_insert_function(builder.module, kind, full_name), args
            )

        return value(value), build

    return apply


def _define(python_operator: Callable[..., Any], instruction: str) -> None:
    apply = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"]))

    @overload(python_operator, jit_options={"forceinline": True})
    def implement(left: Any, right: Any) -> Any:
        if isinstance(left, Vector) or isinstance(right, Vector):

            def vectorised(left: Any, right: Any) -> Any:
                return apply(left, right)

            return vectorised
        return None


for _name in ("add", "sub", "mul"):
    _define(getattr(operator, _name), f"f{_name}")
    _define(getattr(operator, f"i{_name}"), f"f{_name}")
_define(operator.truediv, "fdiv")

# Both return their first argument if either is NaN.
larger = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), b, a))
smaller = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), b, a))
magnitude, root, nearest_integer = _unary("fabs"), _unary("sqrt"), _unary("rint")
