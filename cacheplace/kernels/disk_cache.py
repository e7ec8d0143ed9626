"""The kernels' machine code on disk, which is used only while all that went into it is unchanged.

numba watches only a kernel's own file, so it would run stale code after an edit to a routine, a constant or
a named tuple in another file. Here a kernel has a fingerprint instead. It is taken from the objects that the
kernel refers to, so it does not matter where they are defined or how they were imported.
"""

import dis
import hashlib
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, get_args

import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import is_jitted

from cacheplace.kernels.cache_folders import FolderChoice, readable_folders
from cacheplace.kernels.locks import file_lock
from cacheplace.kernels.observer import current_observer

# A process that takes longer over one kernel is taken to be frozen. The slowest kernel needs about 10 s.
MAX_COMPILE_SECONDS = 120

# The instructions that read `name`, and those that read `.name` from what came before.
_LOAD_NAME = ("LOAD_GLOBAL", "LOAD_DEREF")
_LOAD_ATTRIBUTE = ("LOAD_ATTR", "LOAD_METHOD")

# The full name of each kernel that has been defined, and the folder in which it is saved.
kernel_folders: dict[str, Path] = {}


def use_disk_cache(compiled: Any) -> None:
    """Make a numba function load its machine code from disk, and save it there if it can."""
    if not isinstance(compiled._cache, NullCache):
        raise RuntimeError("this release of numba keeps its cache in another way, and is not supported")
    disk_cache = compiled._cache = _FingerprintedCache(compiled.py_func)
    kernel_folders[disk_cache.kernel] = Path(disk_cache.cache_path)
    load_or_compile = compiled.compile

    def compile_and_unlock(signature: object) -> object:
        with global_compiler_lock, disk_cache.held_lock:
            return load_or_compile(signature)

    compiled.compile = compile_and_unlock


class _FingerprintedCache(FunctionCache):  # type: ignore[misc]
    """numba's cache, with the fingerprint added to the version that its index file must have.

    The version is compared before the index is unpickled, so an index that names a class which has since
    been renamed is never read.
    """

    _impl_class = FolderChoice
    _cache_file: Any

    def __init__(self, function: FunctionType) -> None:
        super().__init__(function)
        self.kernel = f"{function.__module__}.{function.__qualname__}"
        # This holds the kernel's lock file while the kernel is compiled.
        self.held_lock = ExitStack()
        self._function, self._numba_version = function, self._cache_file._version

    def load_overload(self, signature: object, context: object) -> object:
        """Return the kernel from disk, after waiting for any process that is compiling it, or else None.

        numba calls this before it compiles, when all that the kernel refers to has been defined.
        """
        if (loaded := self._load(signature, context)) is None:
            current_observer().missing(self.kernel)
            lock = Path(self.cache_path, f"{self.kernel}.lock")
            self.held_lock.enter_context(file_lock(lock, MAX_COMPILE_SECONDS))
            loaded = self._load(signature, context)
        if loaded is not None:
            current_observer().ready(self.kernel)
        return loaded

    def _load(self, signature: object, context: object) -> object:
        version = (self._numba_version, _folder_digest(), _fingerprint(self._function))
        stamp = self._impl.locator.get_source_stamp()
        # The last folder is the one to save in, so its file is the one that stays if the kernel is not found.
        for folder in readable_folders(self._function, self.cache_path):
            self._cache_file = IndexDataCacheFile(folder, self._impl.filename_base, stamp)
            self._cache_file._version = version
            with suppress(OSError):
                if (loaded := super().load_overload(signature, context)) is not None:
                    return loaded
        return None

    def save_overload(self, signature: object, compiled: object) -> None:
        """Save the machine code. If the folder is read-only or full, it stays in memory alone."""
        with suppress(OSError):
            # numba writes the index first. Until the code follows, a new index would point to the stale code.
            if not self._cache_file._load_index():
                for stale in Path(self.cache_path).glob(f"{self._impl.filename_base}.*.nbc"):
                    stale.unlink(missing_ok=True)
            super().save_overload(signature, compiled)
        current_observer().ready(self.kernel)


@cache
def _folder_digest() -> str:
    """Hash this folder. Its compiler options and numba extensions reach kernels without being named."""
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()


def _fingerprint(function: FunctionType) -> str:
    """Hash a function, and all the functions that it calls, directly or not."""
    digest, reached = hashlib.sha256(), [function]
    for each in reached:
        description, callees = _describe_function(each)
        digest.update(description)
        reached += [callee for callee in callees if callee not in reached]
    return digest.hexdigest()


@cache
def _describe_function(function: FunctionType) -> tuple[bytes, list[FunctionType]]:
    """Return the function's code, annotations and constants as text, and the functions that it calls."""
    code, callees = function.__code__, dict[FunctionType, None]()
    cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
    namespace = function.__globals__ | {name: cell.cell_contents for name, cell in cells}
    annotations = tuple(function.__annotations__.values())
    parts = (code, function.__defaults__, annotations, *_referenced(code, namespace))
    return repr(_describe(parts, callees)).encode(), list(callees)


def _referenced(code: CodeType, namespace: dict[str, object]) -> Iterator[object]:
    """Yield each global or enclosed value that the code reads, following `module.name` to its end."""
    value = None
    for instruction in dis.get_instructions(code):
        if instruction.opname in _LOAD_NAME:
            value = namespace.get(instruction.argval)
            yield value
        elif instruction.opname in _LOAD_ATTRIBUTE and isinstance(value, ModuleType | type):
            value = getattr(value, instruction.argval)
            yield value
        elif instruction.opname != "EXTENDED_ARG":
            value = None
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _referenced(constant, namespace)


def _describe(value: Any, callees: dict[FunctionType, None]) -> object:
    """Return plain data that changes whenever the value does. A compiled function is added to `callees`."""
    if is_jitted(value) or hasattr(value, "_defn"):
        function = value.py_func if is_jitted(value) else value._defn
        callees[function] = None
        return function.__module__, function.__qualname__, getattr(value, "targetoptions", None)
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, _describe(value.co_consts, callees)
    if isinstance(value, tuple):
        return getattr(value, "_fields", ()), [_describe(item, callees) for item in value]
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if hasattr(value, "_fields"):
        field_types = tuple(getattr(value, "__annotations__", {}).values())
        return value, value._fields, value._field_defaults, _describe(field_types, callees)
    if arguments := get_args(value):
        return _describe(arguments, callees)
    # The repr of a module or a library's function holds a path or an address, which is no part of the code.
    return getattr(value, "__name__", value)
