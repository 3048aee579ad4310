"""The share of the exact solver's time in each kernel, by the processor's cycle counter.

The solver's own loop is compiled again, with a clock around each kernel that it calls.
"""

from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, is_jitted

from opf_ray.exact import conditions, iteration
from opf_ray.kernels.compiling import OPTIONS, kernel

CYCLES = np.zeros(64, np.int64)
NAMES: list[str] = []


@intrinsic
def _add_clock(typing: Any, address: Any, sign: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.IntType(64), [])
        clock = cgutils.get_or_insert_function(builder.module, kind, "llvm.readcyclecounter")
        total = builder.inttoptr(args[0], ir.IntType(64).as_pointer())
        builder.store(
            builder.add(builder.load(total), builder.mul(builder.call(clock, []), args[1])), total
        )

    return numba.none(numba.int64, numba.int64), build


def _clocked(function: Any) -> Any:
    address = CYCLES[len(NAMES) :].ctypes.data
    NAMES.append(function.__name__.strip("_"))

    def call(*arguments: Any) -> Any:
        _add_clock(address, -1)
        result = function(*arguments)
        _add_clock(address, 1)
        return result

    return kernel(call)


def clocked_loop() -> Callable[..., int]:
    """A stand-in for `iteration.iterate`."""
    return numba.njit(_with_clocks(iteration.iterate.py_func), **OPTIONS)


def _with_clocks(function: FunctionType) -> FunctionType:
    called = function.__code__.co_names

    def clocked(name: str, value: Any) -> Any:
        if name not in called:
            return value
        if value is conditions.evaluate or value is conditions.assemble:
            return kernel(_with_clocks(value.py_func))
        if isinstance(value, ModuleType):
            copy = ModuleType(value.__name__)
            vars(copy).update(
                {
                    key: clocked(key, own) if is_jitted(own) else own
                    for key, own in vars(value).items()
                }
            )
            return copy
        return _clocked(value) if is_jitted(value) else value

    names = {name: clocked(name, value) for name, value in function.__globals__.items()}
    return FunctionType(function.__code__, names)


def take_shares() -> dict[str, float]:
    shares = dict(zip(NAMES, (CYCLES / CYCLES.sum()).tolist(), strict=False))
    CYCLES[:] = 0
    return shares
