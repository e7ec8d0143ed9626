"""The folders that hold a kernel's machine code.

numba uses the first of its folders that it can write to, and fails if there is none. A container often has
its kernels in a folder that is read-only, or another user's, so here such a folder is still read.
"""

from pathlib import Path
from types import FunctionType
from typing import Any

from numba.core import caching, config


def readable_folders(function: FunctionType, last: str) -> list[str]:
    """Return the folders from which to load the function, in numba's order, up to and including `last`."""
    folders = [locator.get_cache_path() for locator in _locators(function, function.__code__.co_filename)]
    return folders[: folders.index(last) + 1] if last in folders else [last]


def _locators(function: FunctionType, source: str) -> list[Any]:
    """Return numba's locators for `NUMBA_CACHE_DIR`, `__pycache__` and the user's cache, where they apply."""
    given = [caching.UserProvidedCacheLocator(function, source)] if config.CACHE_DIR else []
    of_user = caching.UserWideCacheLocator(function, source)
    # For a user with no home, the path starts with a literal "~", and so lies in the working directory.
    has_home = Path(of_user.get_cache_path()).is_absolute()
    return [*given, caching.InTreeCacheLocator(function, source), *([of_user] if has_home else [])]


class _FirstWritableLocator:
    """Chooses the first folder that can be written to, or else the last, where saving will fail."""

    @staticmethod
    def from_function(function: FunctionType, source: str) -> Any:
        if not Path(source).exists():
            return None
        locators = _locators(function, source)
        return next(filter(_is_writable, locators), locators[-1])


def _is_writable(locator: Any) -> bool:
    try:
        locator.ensure_cache_path()
    except OSError:
        return False
    return True


class FolderChoice(caching.CompileResultCacheImpl):  # type: ignore[misc]
    """The part of numba's cache that chooses its folder, changed so that it needs no writable one."""

    _locator_classes = (_FirstWritableLocator, *caching.CompileResultCacheImpl._locator_classes)
