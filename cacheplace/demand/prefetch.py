"""Software prefetching, for the kernels that visit a trace's pairs in an order that is known in advance."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from cacheplace.kernels.jit import intrinsic

# How many rows ahead of its work a kernel asks for memory. Tuned.
LOOKAHEAD = 16


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask the processor to load the start of `array[index]`. An index that is out of range does no harm."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        view = context.make_array(array)(context, builder, values[0])
        row = context.cast(builder, values[1], index, types.intp)
        offset = builder.mul(row, builder.extract_value(view.strides, 0))
        address = cgutils.pointer_add(builder, view.data, offset, cgutils.voidptr_t)
        flag = ir.IntType(32)
        declared = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, declared, "llvm.prefetch.p0")
        # The flags ask for a read, into every level of the cache, of data and not of instructions.
        builder.call(function, [address, flag(0), flag(3), flag(1)])
        return context.get_dummy_value()

    return types.void(array, index), generate
