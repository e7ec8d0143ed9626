"""How kernels are compiled.

A kernel releases the GIL, so threads share the work, and allocates nothing, so it needs no reference
counts. There is no fastmath: infinity stands for "unreachable", and sums keep their order.
"""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import extending, njit, types

Function = TypeVar("Function", bound=Callable[..., Any])

_ROOT = Path(__file__).parents[2]


def kernel(function: Function) -> Function:
    """A function that Python calls. Its machine code is kept on disk."""
    compiled = _compile(function, cache=True)
    # numba looks only at the kernel's own file, and would keep stale code from the files that it calls.
    sources = b"".join(map(Path.read_bytes, sorted(_files_behind(function.__module__))))
    compiled._cache._cache_file._source_stamp = hashlib.sha256(sources).hexdigest()
    return cast(Function, compiled)


def routine(function: Function) -> Function:
    """A function that only kernels call."""
    return cast(Function, _compile(function, no_cpython_wrapper=True))


def inlined(function: Function) -> Function:
    """A routine that is too small to be worth a call."""
    return cast(Function, _compile(function, no_cpython_wrapper=True, forceinline=True))


def intrinsic(typer: Callable[..., Any]) -> Callable[..., Any]:
    """A function that is written in LLVM instructions."""
    return cast(Callable[..., Any], extending.intrinsic(typer))


def _compile(function: Callable[..., Any], **options: bool) -> Any:
    compiled = njit(nogil=True, _nrt=False, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    # Or numba would compile the function once more for each constant that it is called with.
    template = compiled.get_call_template
    compiled.get_call_template = lambda args, names: template(tuple(map(types.unliteral, args)), names)
    return compiled


@cache
def _files_behind(module: str) -> frozenset[Path]:
    """The files that hold compiled code, or tuples that it reads, from this module on through its imports."""
    path = _ROOT.joinpath(*module.split("."))
    path = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
    source = path.read_text("utf-8")
    imports = re.findall(r"^from (cacheplace\.[\w.]+) import", source, re.MULTILINE)
    if __name__ in imports:
        return frozenset({path}).union(*map(_files_behind, imports))
    return frozenset({path} if module == __name__ or "(NamedTuple)" in source else ())
