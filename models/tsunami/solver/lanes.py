"""Explicit SIMD for Numba: arithmetic on eight cells at once.

LLVM's loop vectoriser gives up on bodies as long as a DG predictor. The kernels therefore compute
with *packs*: a pack holds a fixed number of values (the nodes of a cell, say) for each of eight
cells. Packs add, multiply and compare like NumPy arrays of shape (size, 8), and live in registers.
LLVM splits them into whatever vector width the processor has.

Nothing here checks bounds: callers pad their arrays by a pack's width.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

LANES = 8

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_FLAGS = ir.VectorType(ir.IntType(1), LANES)
# Fused multiply-add is the only liberty taken: the checks for NaN must survive optimisation.
_FUSE = ("contract",)

# Kernels allocate nothing, so they can do without Numba's atomic reference counts.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
kernel: Any = njit(cache=True, nogil=True, **_OPTIONS)
_INTERNAL: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True}
inlined: Any = njit(**_INTERNAL, **_OPTIONS)
intrinsic: Any = extending.intrinsic  # its first argument is Numba's, which misleads type checkers

Pack = Any  # what kernels annotate packs with; only compiled code ever holds one


def aligned_zeros(*shape: int) -> NDArray[np.float64]:
    """Zeros that start on a cache line, so that no aligned pack straddles two."""
    size = math.prod(shape)
    memory = np.zeros(size + LANES)
    start = -memory.ctypes.data // 8 % LANES
    return memory[start : start + size].reshape(shape)


class _PackType(types.Type):
    def __init__(self, size: int, boolean: bool = False) -> None:
        self.size, self.boolean = size, boolean
        super().__init__(f"{'Mask' if boolean else 'Pack'}{size}")


@register_model(_PackType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pack: _PackType) -> None:
        element = _FLAGS if pack.boolean else _VECTOR
        super().__init__(manager, pack, ir.ArrayType(element, pack.size))


def _splat(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_VECTOR(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _vectors(context: Any, builder: Any, value: Any, kind: Any, size: int = 1) -> list[Any]:
    """The vectors of a pack. A number, or a pack of size one, is repeated `size` times."""
    if not isinstance(kind, _PackType):
        return [_splat(builder, context.cast(builder, value, kind, types.float64))] * size
    vectors = [builder.extract_value(value, k) for k in range(kind.size)]
    return vectors * size if kind.size == 1 else vectors


def _common_size(*kinds: Any) -> int | None:
    if not all(isinstance(kind, _PackType | types.Number) for kind in kinds):
        return None
    sizes = {kind.size for kind in kinds if isinstance(kind, _PackType)}
    return max(sizes) if sizes and len(sizes - {1}) <= 1 else None


def _each(emit: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        size = signature.return_type.size
        operands = [
            _vectors(context, builder, value, kind, size)
            for value, kind in zip(values, signature.args, strict=True)
        ]
        return cgutils.pack_array(builder, [emit(builder, *v) for v in zip(*operands, strict=True)])

    return generate


def _define_operator(function: Any, emit: Callable[..., Any], boolean: bool = False) -> None:
    def result_type(left: Any, right: Any) -> _PackType | None:
        size = _common_size(left, right)
        return _PackType(size, boolean) if size else None

    type_callable(function)(lambda context: result_type)
    for kinds in (_PackType, _PackType), (_PackType, types.Number), (types.Number, _PackType):
        lower_builtin(function, *kinds)(_each(emit))


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def maximum(a: Pack, b: Pack) -> Pack:
    """The larger of two packs, value by value; `b` where either is NaN."""
    return np.where(a > b, a, b)


def minimum(a: Pack, b: Pack) -> Pack:
    """The smaller of two packs, value by value; `b` where either is NaN."""
    return np.where(a < b, a, b)


_define_operator(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=_FUSE))
_define_operator(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=_FUSE))
_define_operator(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=_FUSE))
_define_operator(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
_define_operator(operator.lt, lambda builder, a, b: builder.fcmp_ordered("<", a, b), True)
_define_operator(operator.gt, lambda builder, a, b: builder.fcmp_ordered(">", a, b), True)
_define_operator(operator.and_, lambda builder, a, b: builder.and_(a, b), True)
_define_operator(operator.or_, lambda builder, a, b: builder.or_(a, b), True)
_define_operator(maximum, _larger)
_define_operator(minimum, _smaller)


def _llvm_function(name: str) -> Any:
    def emit(builder: Any, vector: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
        return builder.call(function, [vector])

    return intrinsic(lambda typing, pack: (pack(pack), _each(emit)))


sqrt = _llvm_function("sqrt")
magnitude = _llvm_function("fabs")


@intrinsic
def where(typing: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    """As `numpy.where`. A NaN that is not chosen leaves no trace."""
    size = _common_size(mask, chosen, otherwise)
    assert size is not None
    return _PackType(size)(mask, chosen, otherwise), _each(lambda builder, *v: builder.select(*v))


def _over_values(combine: Callable[..., Any]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = _vectors(context, builder, values[0], signature.args[0])
        while len(vectors) > 1:  # pairwise, for a short chain of dependencies
            vectors = [*vectors[2:], combine(builder, *vectors[:2])]
        return cgutils.pack_array(builder, vectors)

    return intrinsic(lambda typing, pack: (_PackType(1)(pack), generate))


highest = _over_values(_larger)
lowest = _over_values(_smaller)
total = _over_values(lambda builder, a, b: builder.fadd(a, b))


@intrinsic
def any_lane(typing: Any, mask: Any) -> Any:
    """Whether a mask of size one holds in any of the eight cells."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(builder.extract_value(values[0], 0), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(mask), generate


@intrinsic
def largest_lane(typing: Any, pack: Any) -> Any:
    """The largest number in a pack of size one."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = builder.extract_value(values[0], 0)
        numbers = [builder.extract_element(vector, ir.IntType(32)(k)) for k in range(LANES)]
        while len(numbers) > 1:
            numbers = [*numbers[2:], _larger(builder, *numbers[:2])]
        return numbers[0]

    return types.float64(pack), generate


@intrinsic
def lane_numbers(typing: Any) -> Any:
    """The pack 0, 1, ..., 7."""
    numbers = _VECTOR([float(k) for k in range(LANES)])
    return _PackType(1)(), lambda context, builder, *_: cgutils.pack_array(builder, [numbers])


@intrinsic
def split(typing: Any, pack: Any) -> Any:
    """A pack's values, as a tuple of packs of size one."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [
            cgutils.pack_array(builder, [v]) for v in _vectors(context, builder, values[0], pack)
        ]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(_PackType(1), pack.size)(pack), generate


@intrinsic
def join(typing: Any, packs: Any) -> Any:
    """One pack with the values of a tuple of packs."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = zip(cgutils.unpack_tuple(builder, values[0]), packs, strict=True)
        return cgutils.pack_array(
            builder, [v for part in parts for v in _vectors(context, builder, *part)]
        )

    return _PackType(sum(pack.size for pack in packs))(packs), generate


def linear_map(matrix: NDArray[np.float64]) -> Any:
    """A compiled `matrix @ pack`, unrolled, with no work for the zeros of the matrix."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = _vectors(context, builder, values[0], signature.args[0])
        rows = []
        for weights in matrix:
            terms = [
                builder.fmul(_VECTOR([float(weight)] * LANES), vector, flags=_FUSE)
                for weight, vector in zip(weights, vectors, strict=True)
                if abs(weight) > 1e-14
            ]
            row = terms[0] if terms else _VECTOR(None)
            for term in terms[1:]:
                row = builder.fadd(row, term, flags=_FUSE)
            rows.append(row)
        return cgutils.pack_array(builder, rows)

    return intrinsic(lambda typing, pack: (_PackType(len(matrix))(pack), generate))


def _shift(start: int) -> Any:
    lanes = ir.VectorType(ir.IntType(32), LANES)(list(range(start, start + LANES)))
    generate = _each(lambda builder, west, east: builder.shuffle_vector(west, east, lanes))
    return intrinsic(lambda typing, west, east: (west(west, east), generate))


#: From the packs of two adjacent blocks: each cell's neighbour to the west, for the eastern block;
#: and to the east, for the western block.
west_neighbours, east_neighbours = _shift(LANES - 1), _shift(1)


def _addresses(context: Any, builder: Any, kind: Any, array: Any, at: Any, size: int) -> list[Any]:
    """Where the vectors of a pack lie in a C array [row, plane, column]."""
    array = context.make_array(kind)(context, builder, array)
    _, planes, width = cgutils.unpack_tuple(builder, array.shape)
    if len(at) == 2:  # an array one pack wide, whose offsets are known when compiling
        at, width = [*at, width.type(0)], width.type(LANES)
    row, plane, column = at
    first = builder.add(builder.mul(builder.add(builder.mul(row, planes), plane), width), column)
    start = builder.gep(array.data, [first])
    return [
        builder.bitcast(
            builder.gep(start, [builder.mul(width, width.type(k))]), _VECTOR.as_pointer()
        )
        for k in range(size)
    ]


def _loading(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    size = signature.return_type.size
    addresses = _addresses(context, builder, signature.args[0], values[0], values[1:], size)
    return cgutils.pack_array(builder, [builder.load(address, align=8) for address in addresses])


def _storing(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    vectors = _vectors(context, builder, values[-1], signature.args[-1])
    addresses = _addresses(
        context, builder, signature.args[0], values[0], values[1:-1], len(vectors)
    )
    for vector, address in zip(vectors, addresses, strict=True):
        builder.store(vector, address, align=8)
    return context.get_dummy_value()


def loader(size: int) -> Any:
    """A compiled `array[row, plane : plane + size, column : column + 8]`."""
    result, index = _PackType(size), types.intp
    return intrinsic(lambda _, array, j, k, i: (result(array, index, index, index), _loading))


def block_loader(size: int) -> Any:
    """A compiled `array[block, plane : plane + size]`, for an array eight wide."""
    result, index = _PackType(size), types.intp
    return intrinsic(lambda _, array, block, k: (result(array, index, index), _loading))


load, load_block = loader(1), block_loader(1)


@intrinsic
def store(typing: Any, array: Any, row: Any, plane: Any, column: Any, pack: Any) -> Any:
    """`array[row, plane : plane + size, column : column + 8] = pack`."""
    return types.void(array, types.intp, types.intp, types.intp, pack), _storing


@intrinsic
def store_block(typing: Any, array: Any, block: Any, plane: Any, pack: Any) -> Any:
    """`array[block, plane : plane + size] = pack`, for an array eight wide."""
    return types.void(array, types.intp, types.intp, pack), _storing
