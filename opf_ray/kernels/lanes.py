"""SIMD across scenarios, for numba.

A `Vector` holds one scenario in each lane, and has the arithmetic of a plain number. A kernel is
written once, and compiles for any width. Lanes never mix, and every width rounds alike, so a
scenario's answer is the same to the last bit alone and in any company.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Signature = tuple[Any, Callable[..., Any]] | None
REGISTER_LANES = 8 if "+avx512f" in codegen.get_host_cpu_features() else 4  # of doubles


class Vector(types.Type):
    def __init__(self, number: types.Type, width: int) -> None:
        self.number, self.width = number, width
        super().__init__(f"{number}x{width}")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        number = manager.lookup(vector.number).get_value_type()
        super().__init__(manager, vector, repeated(number, vector.width))


def repeated(number: Any, width: int) -> Any:
    """One lane is a plain number: LLVM can crash on masks that are vectors of one."""
    return number if width == 1 else ir.VectorType(number, width)


def convert(context: Any, builder: Any, value: Any, source: Any, target: Any) -> Any:
    """Change precision, and copy a plain number to all lanes."""
    if source == target:
        return value
    if not isinstance(target, Vector):
        return context.cast(builder, value, source, target)
    wanted = context.get_value_type(target)
    if isinstance(source, Vector):
        narrower = target.number.bitwidth < source.number.bitwidth
        return (builder.fptrunc if narrower else builder.fpext)(value, wanted)
    value = context.cast(builder, value, source, target.number)
    if target.width == 1:
        return value
    first = builder.insert_element(ir.Constant(wanted, None), value, ir.IntType(32)(0))
    zeros = ir.Constant(ir.VectorType(ir.IntType(32), target.width), None)
    return builder.shuffle_vector(first, first, zeros)


def _call(builder: Any, name: str, *arguments: Any) -> Any:
    vector = arguments[0].type
    is_plain = not isinstance(vector, ir.VectorType)
    suffix = (
        vector.intrinsic_name if is_plain else f"v{vector.count}{vector.element.intrinsic_name}"
    )
    full_name = f"llvm.{name}.{suffix}"
    kind = ir.FunctionType(vector, [vector] * len(arguments))
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), arguments)


def _add(builder: Any, a: Any, b: Any) -> Any:
    """Products are fused here and not by LLVM, whose choice may differ with the width."""
    for product, other in ((b, a), (a, b)):
        if getattr(product, "opname", None) == "fmul":
            return _call(builder, "fmuladd", *product.operands, other)
    return builder.fadd(a, b)


def _subtract(builder: Any, a: Any, b: Any) -> Any:
    if getattr(b, "opname", None) == "fmul":
        return _call(builder, "fmuladd", builder.fneg(b.operands[0]), b.operands[1], a)
    return _add(builder, a, builder.fneg(b))


def _first_vector(*kinds: Any) -> Vector | None:
    return next((kind for kind in kinds if isinstance(kind, Vector)), None)


def _operands(context: Any, builder: Any, kinds: Any, values: Any, common: Any) -> list[Any]:
    return [convert(context, builder, v, k, common) for v, k in zip(values, kinds, strict=True)]


def _define(function: Any, emit: Callable[..., Any], *, compares: bool = False) -> None:
    @type_callable(function)
    def declare(context: Any) -> Any:
        def result(left: Any, right: Any) -> Vector | None:
            vector = _first_vector(left, right)
            return Vector(types.boolean, vector.width) if vector and compares else vector

        return result

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        common = _first_vector(*signature.args)
        return emit(builder, *_operands(context, builder, signature.args, args, common))

    for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(function, *kinds)(build)


def _define_unary(function: Any, emit: Callable[..., Any]) -> None:
    type_callable(function)(lambda context: lambda value: _first_vector(value))
    lower_builtin(function, Vector)(lambda context, builder, signature, args: emit(builder, *args))


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(sign, a, b)


for _name, _emit in {
    "add": _add,
    "sub": _subtract,
    "mul": ir.IRBuilder.fmul,
    "truediv": ir.IRBuilder.fdiv,
    "and": ir.IRBuilder.and_,
    "or": ir.IRBuilder.or_,
}.items():
    _define(getattr(operator, f"__{_name}__"), _emit)
    _define(getattr(operator, f"__i{_name}__"), _emit)
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define(getattr(operator, _name), _comparison(_sign), compares=True)
_define_unary(operator.neg, ir.IRBuilder.fneg)
_define_unary(operator.invert, ir.IRBuilder.not_)
_define_unary(abs, lambda builder, a: _call(builder, "fabs", a))


def _extreme(sign: str) -> Any:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Signature:
        common: Any = _first_vector(left, right)

        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            a, b = _operands(context, builder, signature.args, args, common)
            return builder.select(builder.fcmp_ordered(sign, a, b), b, a)

        return common(left, right), build

    return apply


def _unary(name: str) -> Any:
    @intrinsic
    def apply(typing: Any, value: Any) -> Signature:
        return value(value), lambda context, builder, signature, args: _call(builder, name, *args)

    return apply


# Both return their first argument if either is NaN.
larger, smaller = _extreme("<"), _extreme(">")
root, nearest_integer, logarithm = _unary("sqrt"), _unary("rint"), _unary("log")


@intrinsic
def where(typing: Any, mask: Any, chosen: Any, otherwise: Any) -> Signature:
    common = _first_vector(chosen, otherwise) or Vector(types.float64, mask.width)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = _operands(context, builder, signature.args[1:], args[1:], common)
        return builder.select(args[0], *values)

    return common(mask, chosen, otherwise), build


@intrinsic
def any_lane(typing: Any, mask: Any) -> Signature:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = ir.IntType(mask.width)
        return builder.icmp_unsigned("!=", builder.bitcast(args[0], bits), bits(0))

    return types.boolean(mask), build


@intrinsic
def lane_of(typing: Any, vector: Any, lane: Any) -> Signature:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return args[0] if vector.width == 1 else builder.extract_element(*args)

    return vector.number(vector, types.intp), build
