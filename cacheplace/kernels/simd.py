"""SIMD vectors of 16 floats ("lanes"), for kernels.

The loops over caches and clients are too short for LLVM to vectorise well by itself, so rows are padded to
whole vectors and the vector instructions are spelled out. LLVM splits them to fit the processor. Wherever a
vector is expected, a plain number stands for 16 copies of itself.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numpy.typing import DTypeLike, NDArray

from cacheplace.kernels.jit import inlined, intrinsic

LANES = 16
_CPU_CACHE_LINE_BYTES = 64
_INDEX = ir.IntType(32)

Emit = Callable[[Any, Any, Any], Any]


def padded_array(shape: int | tuple[int, int], dtype: DTypeLike, fill: float = 0) -> NDArray[Any]:
    """Return an array whose rows are padded to whole vectors.

    It is aligned, and shares no CPU cache line with another array, so threads that write do not slow each
    other.
    """
    *rows, width = np.atleast_1d(shape).tolist()
    padded = (*rows, -(-width // LANES) * LANES)
    length = int(np.prod(padded)) * np.dtype(dtype).itemsize
    memory = np.zeros(length + 2 * _CPU_CACHE_LINE_BYTES, np.uint8)
    start = -memory.ctypes.data % _CPU_CACHE_LINE_BYTES
    array = memory[start : start + length].view(dtype).reshape(padded)
    if fill:
        array.fill(fill)
    return array


@inlined
def whole_vectors(length: int) -> int:
    """Return the length, rounded up to a multiple of `LANES`."""
    return (length + LANES - 1) & -LANES


class _Vector(types.Type):  # type: ignore[misc]
    """The numba type of a vector."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@extending.register_model(_Vector)  # type: ignore[untyped-decorator]
def _model(models: Any, vector: _Vector) -> Any:
    element = models.lookup(vector.dtype).get_value_type()
    return extending.models.PrimitiveModel(models, vector, ir.VectorType(element, LANES))


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes))


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, vector: _Vector) -> Any:
    """Emit a vector of copies of the value, unless it is a vector already."""
    if kind == vector:
        return value
    blank = ir.Constant(context.get_value_type(vector), ir.Undefined)
    number = context.cast(builder, value, kind, vector.dtype)
    return _shuffle(builder, builder.insert_element(blank, number, _INDEX(0)), [0] * LANES)


def _lanewise(emit: Callable[..., Any], *kinds: Any, result: Any = None) -> Any:
    """Return the signature and the code generator of an intrinsic that applies `emit` to vectors."""
    vector = next(kind for kind in kinds if isinstance(kind, _Vector))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = zip(values, kinds, strict=True)
        return emit(builder, *(_broadcast(context, builder, value, kind, vector) for value, kind in operands))

    return (result or vector)(*kinds), generate


def _address(context: Any, builder: Any, array_type: Any, array: Any, at: Any) -> Any:
    """Emit a pointer to the vector that starts at array[at]."""
    data = context.make_array(array_type)(context, builder, array).data
    vector = context.get_value_type(_Vector(array_type.dtype))
    return builder.bitcast(builder.gep(data, [at]), vector.as_pointer())


@intrinsic
def load_vector(_: Any, row: Any, at: Any) -> Any:
    """Return row[at : at + 16]. The bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, row, *values), align=4)

    return _Vector(row.dtype)(row, types.intp), generate


@intrinsic
def store_vector(_: Any, row: Any, at: Any, value: Any) -> Any:
    """Set row[at : at + 16] to the value. The bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = _broadcast(context, builder, values[2], value, _Vector(row.dtype))
        builder.store(vector, _address(context, builder, row, *values[:2]), align=4)

    return types.none(row, types.intp, value), generate


@intrinsic
def broadcast(_: Any, number: Any) -> Any:
    """Return a vector of 16 copies of this float."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _broadcast(context, builder, values[0], number, _Vector(number))

    return _Vector(number)(number), generate


# "contract" lets LLVM fuse a multiplication with an addition. It does not let it reorder a sum.
def _add(builder: Any, a: Any, b: Any) -> Any:
    return builder.fadd(a, b, flags=["contract"])


def _subtract(builder: Any, a: Any, b: Any) -> Any:
    return builder.fsub(a, b, flags=["contract"])


def _multiply(builder: Any, a: Any, b: Any) -> Any:
    return builder.fmul(a, b, flags=["contract"])


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _binary(emit: Emit) -> Callable[..., Any]:
    return intrinsic(lambda _, a, b: _lanewise(emit, a, b))


def _overload_operators(emit: Emit, *symbols: Callable[..., Any]) -> None:
    """Make these Python operators work on vectors."""
    instruction = _binary(emit)

    def implement(a: Any, b: Any) -> Any:
        if isinstance(a, _Vector) or isinstance(b, _Vector):
            return lambda a, b: instruction(a, b)
        return None

    for symbol in symbols:
        extending.overload(symbol, strict=False, jit_options={"forceinline": True})(implement)


def _reduction(emit: Emit) -> Callable[..., Any]:
    """Return an intrinsic that combines the halves of a vector by `emit` until one number is left."""

    def halve(builder: Any, vector: Any) -> Any:
        while (half := vector.type.count // 2) > 0:
            low, high = (_shuffle(builder, vector, list(range(at, at + half))) for at in (0, half))
            vector = emit(builder, low, high)
        return builder.extract_element(vector, _INDEX(0))

    return intrinsic(lambda _, vector: _lanewise(halve, vector, result=vector.dtype))


def _comparison(relation: str) -> Callable[..., Any]:
    """Return an intrinsic that gives the lanes in which the relation holds, as a bit mask."""

    def mask(builder: Any, a: Any, b: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(relation, a, b), ir.IntType(LANES))
        return builder.zext(bits, ir.IntType(64))

    return intrinsic(lambda _, a, b: _lanewise(mask, a, b, result=types.int64))


_overload_operators(_add, operator.add, operator.iadd)
_overload_operators(_subtract, operator.sub, operator.isub)
_overload_operators(_multiply, operator.mul, operator.imul)
# The maximum and the minimum of two vectors, lane by lane.
larger = _binary(_larger)
smaller = _binary(_smaller)
# The sum, the maximum and the minimum of the lanes of one vector.
total = _reduction(_add)
largest = _reduction(_larger)
smallest = _reduction(_smaller)
# The lanes in which a > b, or a ≠ b, as the bits of an integer that `bitset.members` can visit.
lanes_above = _comparison(">")
lanes_unequal = _comparison("!=")


@intrinsic
def if_below(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Return, in each lane, `then` if a < b and `otherwise` if not."""

    def choose(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return _lanewise(choose, a, b, then, otherwise)


@intrinsic
def store_totals(_: Any, row: Any, at: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Set row[at : at + 4] to the totals of four vectors, in a third of the time of four `total` calls."""

    def fold(builder: Any, left: Any, right: Any, group: int) -> Any:
        """Add the halves of every `group` lanes of both vectors, and lay the sums end to end."""
        lanes = range(left.type.count * (1 if left is right else 2))
        halves = ([lane for lane in lanes if (2 * lane // group) % 2 == half] for half in (0, 1))
        masks = (ir.Constant(ir.VectorType(_INDEX, len(half)), half) for half in halves)
        return builder.fadd(*(builder.shuffle_vector(left, right, mask) for mask in masks))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pairs = [fold(builder, values[first], values[first + 1], 16) for first in (2, 4)]
        sums = fold(builder, pairs[0], pairs[1], 8)
        sums = fold(builder, sums, sums, 4)
        sums = fold(builder, sums, sums, 2)
        address = builder.bitcast(_address(context, builder, row, *values[:2]), sums.type.as_pointer())
        builder.store(sums, address, align=4)

    return types.none(row, types.intp, a, b, c, d), generate


@intrinsic
def to_singles(_: Any, vector: Any) -> Any:
    """Return a float64 vector, rounded to float32."""

    def narrow(builder: Any, doubles: Any) -> Any:
        return builder.fptrunc(doubles, ir.VectorType(ir.FloatType(), LANES))

    return _lanewise(narrow, vector, result=_Vector(types.float32))
