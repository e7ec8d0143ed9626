"""The decorators that compile functions with numba.

A kernel releases the GIL, so that threads can share the work. It allocates nothing, so it needs no reference
counts. `fastmath` is off, because infinity stands for "unreachable" and sums must keep their order.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import extending, njit, types

from cacheplace.kernels.disk_cache import use_disk_cache
from cacheplace.kernels.pipeline import LinkOnceCompiler

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and keep its machine code on disk."""
    compiled = _compile(function)
    use_disk_cache(compiled)
    return cast(Function, compiled)


def routine(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, _compile(function, no_cpython_wrapper=True))


def inlined(function: Function) -> Function:
    """Compile a routine that is too small to be worth a call."""
    return cast(Function, _compile(function, no_cpython_wrapper=True, forceinline=True))


def intrinsic(typer: Callable[..., Any]) -> Callable[..., Any]:
    """Declare a function that is written in LLVM instructions."""
    return cast(Callable[..., Any], extending.intrinsic(typer))


def _compile(function: Callable[..., Any], **options: bool) -> Any:
    compiled = njit(
        nogil=True,
        _nrt=False,
        error_model="numpy",
        no_cfunc_wrapper=True,
        pipeline_class=LinkOnceCompiler,
        **options,
    )(function)
    # Literal types are dropped, or numba would compile the function again for each constant argument.
    template = compiled.get_call_template
    compiled.get_call_template = lambda args, names: template(tuple(map(types.unliteral, args)), names)
    return compiled
