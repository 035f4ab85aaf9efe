"""Explicit vector arithmetic for Numba.

The loops of the coarsest mesh are 16 long, which is too short for the compiler to vectorise by
itself. LLVM splits these vectors into whatever registers the processor has.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]

LANES = 8

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# Sums may be reordered and fused, but NaN and infinity keep their meaning: they signal failure.
kernel: Any = njit(cache=True, fastmath={"contract", "reassoc"}, **_OPTIONS)
# For code whose order of operations was chosen for accuracy or for latency.
ordered_kernel: Any = njit(cache=True, fastmath={"contract"}, **_OPTIONS)
# For the body of a loop, which only compiled code calls.
inlined: Any = njit(forceinline=True, fastmath={"contract"}, **_OPTIONS)
# Copied into the caller before typing, so that a constant argument fixes the length of its loops.
specialised: Any = njit(inline="always")

_LLVM_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"float64x{LANES}")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _LLVM_VECTOR)


_VECTOR = _VectorType()
_intrinsic: Any = intrinsic(prefer_literal=True)


def _holds_doubles(array: Any) -> bool:
    return array.dtype == types.float64 and array.layout == "C"


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), _LLVM_VECTOR.as_pointer())


@_intrinsic
def zero_vector(_typing: Any) -> Any:
    """A vector of zeros."""
    return _VECTOR(), lambda *_: ir.Constant(_LLVM_VECTOR, [0.0] * LANES)


@_intrinsic
def load(_typing: Any, array: Any, start: Any) -> Any:
    """The vector `array.flat[start : start + LANES]`. Bounds are not checked."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return (_VECTOR(array, types.intp), emit) if _holds_doubles(array) else None


@_intrinsic
def store(_typing: Any, array: Any, start: Any, vector: Any) -> Any:
    """Write to `array.flat[start : start + LANES]`. Bounds are not checked."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=8)

    return (types.void(array, types.intp, _VECTOR), emit) if _holds_doubles(array) else None


@_intrinsic
def add_scaled(_typing: Any, total: Any, scale: Any, vector: Any) -> Any:
    """The vector `total + scale * vector`."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        scales = ir.Constant(_LLVM_VECTOR, ir.Undefined)
        for lane in range(LANES):
            scales = builder.insert_element(scales, args[1], ir.IntType(32)(lane))
        product = builder.fmul(scales, args[2], flags=["contract"])
        return builder.fadd(args[0], product, flags=["contract"])

    return _VECTOR(_VECTOR, types.float64, _VECTOR), emit


@_intrinsic
def stack_zeros(_typing: Any, size: Any) -> Any:
    """A pointer to a constant number of zeros on the stack, which may end up in registers."""

    def emit(_context: Any, builder: Any, _signature: Any, _args: Any) -> Any:
        zeros = ir.Constant(ir.ArrayType(ir.DoubleType(), size.literal_value), None)
        memory = cgutils.alloca_once_value(builder, zeros)
        return builder.bitcast(memory, ir.DoubleType().as_pointer())

    is_constant = isinstance(size, types.IntegerLiteral)
    return (types.CPointer(types.float64)(size), emit) if is_constant else None


_TAYLOR = tuple(1 / math.factorial(power) for power in range(12, -1, -1))
_TAYLOR_TERMS = len(_TAYLOR)
_LOG_2 = math.log(2)
# Adding this rounds to an integer and leaves it, with the exponent's bias, in the lowest bits.
_ROUNDER = 1.5 * 2.0**52 + 1023
_LARGEST_EXPONENT = 708.0


@ordered_kernel
def exponentiate(values: Array) -> None:
    """Apply exp in place. Numba's own exp is a library call for each element."""
    for index in range(values.size):
        x = values[index]
        rounded = np.float64(x * (1 / _LOG_2) + _ROUNDER)
        remainder = x - (rounded - _ROUNDER) * _LOG_2
        series = _TAYLOR[0]
        for term in range(1, _TAYLOR_TERMS):
            series = series * remainder + _TAYLOR[term]
        result = series * np.int64(rounded.view(np.int64) << 52).view(np.float64)
        if x > _LARGEST_EXPONENT:
            result = np.float64(np.inf)
        if x < -_LARGEST_EXPONENT:
            result = np.float64(0.0)
        values[index] = result
