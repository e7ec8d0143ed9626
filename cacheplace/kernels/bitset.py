"""Sets of small integers as the bits of a row of words, for kernels."""

from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, imputils

from cacheplace.arrays import Bits
from cacheplace.kernels.jit import inlined, intrinsic


@inlined
def has(bits: Bits, member: int) -> bool:
    return bool((bits[member >> 6] >> (member & 63)) & 1)


@inlined
def include(bits: Bits, member: int) -> None:
    bits[member >> 6] |= 1 << (member & 63)


@inlined
def exclude(bits: Bits, member: int) -> None:
    bits[member >> 6] &= ~(1 << (member & 63))


@inlined
def clear(bits: Bits) -> None:
    for word in range(len(bits)):
        bits[word] = 0


@inlined
def assign(bits: Bits, source: Bits) -> None:
    for word in range(len(bits)):
        bits[word] = source[word]


@inlined
def differences(bits: Bits, other: Bits) -> int:
    """How many members are in just one of the two sets."""
    found = 0
    for word in range(len(bits)):
        found += ones(bits[word] ^ other[word])
    return found


@inlined
def count(bits: Bits) -> int:
    found = 0
    for word in range(len(bits)):
        found += ones(bits[word])
    return found


@intrinsic
def ones(_: Any, word: Any) -> Any:
    """How many bits of this word are set."""
    return types.int64(types.int64), lambda context, builder, signature, values: builder.ctpop(*values)


class _Members(types.SimpleIteratorType):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("Members", types.int64)


@extending.register_model(_Members)  # type: ignore[untyped-decorator]
def _model(models: Any, members: _Members) -> Any:
    cell = types.EphemeralPointer(types.int64)
    fields = [("words", types.CPointer(types.int64)), ("last", types.int64), ("at", cell), ("rest", cell)]
    return extending.models.StructModel(models, members, fields)


def _members(_: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        walk = context.make_helper(builder, _Members())
        word = ir.IntType(64)
        if isinstance(bits, types.Array):
            array = context.make_array(bits)(context, builder, *values)
            walk.words, walk.last, first = array.data, builder.sub(array.nitems, word(1)), array.data
        else:
            first = cgutils.alloca_once_value(builder, *values)
        walk.at = cgutils.alloca_once_value(builder, word(0))
        walk.rest = cgutils.alloca_once_value(builder, builder.load(first))
        return walk._getvalue()

    return _Members()(bits), generate


# The members of a row of words, or of one word, in rising order.
members: Callable[[Bits | int], Iterator[int]] = intrinsic(_members)


def _next_member(context: Any, builder: Any, signature: Any, values: Any, result: Any) -> None:
    walk = context.make_helper(builder, _Members(), *values)
    word = ir.IntType(64)
    test, advance, done = (builder.append_basic_block() for _ in range(3))
    builder.branch(test)
    builder.position_at_end(test)
    at, rest = builder.load(walk.at), builder.load(walk.rest)
    spent = builder.icmp_signed("==", rest, word(0))
    builder.cbranch(builder.and_(spent, builder.icmp_signed("<", at, walk.last)), advance, done)
    builder.position_at_end(advance)
    following = builder.add(at, word(1))
    builder.store(following, walk.at)
    builder.store(builder.load(builder.gep(walk.words, [following])), walk.rest)
    builder.branch(test)
    builder.position_at_end(done)
    builder.store(builder.and_(rest, builder.sub(rest, word(1))), walk.rest)
    result.set_valid(builder.not_(spent))
    result.yield_(builder.add(builder.shl(at, word(6)), builder.cttz(rest, cgutils.false_bit)))


extending.lower_builtin("iternext", _Members)(
    imputils.iternext_impl(imputils.RefType.UNTRACKED)(_next_member)
)
