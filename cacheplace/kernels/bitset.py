"""Sets of small integers for kernels. Member i is bit i % 64 of word i // 64, in a row of int64 words."""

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
    """Make `bits` a copy of `source`."""
    for word in range(len(bits)):
        bits[word] = source[word]


@inlined
def differences(bits: Bits, other: Bits) -> int:
    """Return the number of members that are in just one of the two sets: their Hamming distance."""
    found = 0
    for word in range(len(bits)):
        found += popcount(bits[word] ^ other[word])
    return found


@inlined
def count(bits: Bits) -> int:
    """Return the number of members."""
    found = 0
    for word in range(len(bits)):
        found += popcount(bits[word])
    return found


@intrinsic
def popcount(_: Any, word: Any) -> Any:
    """Return the number of bits that are set in one word."""
    return types.int64(types.int64), lambda context, builder, signature, values: builder.ctpop(*values)


class _MemberIterator(types.SimpleIteratorType):  # type: ignore[misc]
    """The numba type of what `members` returns. Unlike a generator, it compiles to a plain loop."""

    def __init__(self) -> None:
        super().__init__("Members", types.int64)


@extending.register_model(_MemberIterator)  # type: ignore[untyped-decorator]
def _model(models: Any, members: _MemberIterator) -> Any:
    cell = types.EphemeralPointer(types.int64)
    # `at` is the index of the current word, and `rest` has the bits of that word that are not yet visited.
    fields = [("words", types.CPointer(types.int64)), ("last", types.int64), ("at", cell), ("rest", cell)]
    return extending.models.StructModel(models, members, fields)


def _members(_: Any, bits: Any) -> Any:
    """Emit the instructions that start an iterator at the first word."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        iterator = context.make_helper(builder, _MemberIterator())
        word = ir.IntType(64)
        if isinstance(bits, types.Array):
            array = context.make_array(bits)(context, builder, *values)
            iterator.words = first = array.data
            iterator.last = builder.sub(array.nitems, word(1))
        else:
            first = cgutils.alloca_once_value(builder, *values)
        iterator.at = cgutils.alloca_once_value(builder, word(0))
        iterator.rest = cgutils.alloca_once_value(builder, builder.load(first))
        return iterator._getvalue()

    return _MemberIterator()(bits), generate


# `for member in members(bits)` visits the members of a row of words, or of one word, in ascending order.
members: Callable[[Bits | int], Iterator[int]] = intrinsic(_members)


def _next_member(context: Any, builder: Any, signature: Any, values: Any, result: Any) -> None:
    """Emit the instructions that skip empty words, and then yield and clear the lowest set bit."""
    iterator = context.make_helper(builder, _MemberIterator(), *values)
    word = ir.IntType(64)
    test, advance, done = (builder.append_basic_block() for _ in range(3))
    builder.branch(test)
    builder.position_at_end(test)
    at, rest = builder.load(iterator.at), builder.load(iterator.rest)
    exhausted = builder.icmp_signed("==", rest, word(0))
    builder.cbranch(builder.and_(exhausted, builder.icmp_signed("<", at, iterator.last)), advance, done)
    builder.position_at_end(advance)
    following = builder.add(at, word(1))
    builder.store(following, iterator.at)
    builder.store(builder.load(builder.gep(iterator.words, [following])), iterator.rest)
    builder.branch(test)
    builder.position_at_end(done)
    builder.store(builder.and_(rest, builder.sub(rest, word(1))), iterator.rest)
    result.set_valid(builder.not_(exhausted))
    result.yield_(builder.add(builder.shl(at, word(6)), builder.cttz(rest, cgutils.false_bit)))


extending.lower_builtin("iternext", _MemberIterator)(
    imputils.iternext_impl(imputils.RefType.UNTRACKED)(_next_member)
)
