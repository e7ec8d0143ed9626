"""Calls to the job store from the event loop, which end promptly even if Redis hangs."""

from collections.abc import Callable
from typing import TypeVar

import redis
from anyio import CapacityLimiter, move_on_after, to_thread

T = TypeVar("T")

# A slow link to Redis, or a slow disk under it.
_BYTES_PER_SECOND = 5 * 2**20


class StoreCalls:
    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        # Apart from the threads that serve files and unzip bodies, which need no Redis.
        self._threads = CapacityLimiter(32)

    async def __call__(self, method: Callable[..., T], *arguments: object, size: int = 0) -> T:
        """`size` is how many bytes the call may move. A call that is given up on may still take effect."""
        seconds = self._seconds + size / _BYTES_PER_SECOND
        with move_on_after(seconds):
            return await to_thread.run_sync(method, *arguments, abandon_on_cancel=True, limiter=self._threads)
        raise redis.TimeoutError(f"no answer in {seconds:.3g} s")
