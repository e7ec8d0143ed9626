"""Tells an observer when a kernel has to be compiled, and when it is ready."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol

from cacheplace.compile_log import SingleKernelLog


class KernelObserver(Protocol):
    """Receives the full names of kernels. A kernel that calls others is missing first, and ready last."""

    def missing(self, kernel: str) -> None:
        """The kernel is not on disk. An exception from here prevents it from being compiled."""

    def ready(self, kernel: str) -> None:
        """The kernel has been loaded, or compiled and saved."""


_observer = ContextVar[KernelObserver]("observer")
_default_observer = SingleKernelLog()


def current_observer() -> KernelObserver:
    return _observer.get(_default_observer)


@contextmanager
def observing(observer: KernelObserver) -> Iterator[None]:
    """Report the kernels that this thread loads or compiles to the observer."""
    token = _observer.set(observer)
    try:
        yield
    finally:
        _observer.reset(token)
