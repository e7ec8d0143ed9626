"""Calls to the job store from the event loop, which end promptly even if Redis hangs."""

from collections.abc import Callable
from typing import TypeVar

import redis
from anyio import CapacityLimiter, move_on_after, to_thread

T = TypeVar("T")

# A call that moves data gets more time, enough for a slow link to Redis or a slow disk under it.
_BYTES_PER_SECOND = 5 * 2**20
# Calls are short, so this many at once are enough. Further ones wait for a thread.
_MAX_THREADS = 32


class StoreCaller:
    """Calls the store's blocking methods on threads, with a timeout."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        # A limit of its own, so that a Redis that hangs cannot block the serving of files or gunzip.
        self._threads = CapacityLimiter(_MAX_THREADS)

    async def __call__(self, method: Callable[..., T], *arguments: object, size: int = 0) -> T:
        """Return the method's value, or raise `redis.TimeoutError`. `size` is how many bytes it may move.

        A call that times out may still take effect.
        """
        seconds = self._seconds + size / _BYTES_PER_SECOND
        with move_on_after(seconds):
            return await to_thread.run_sync(method, *arguments, abandon_on_cancel=True, limiter=self._threads)
        raise redis.TimeoutError(f"no answer in {seconds:.3g} s")
