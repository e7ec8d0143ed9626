"""When to stop. One rule serves every method."""

import threading
import time
from collections.abc import Callable
from typing import Self

import numpy as np

from cacheplace.kernels.simd import lane_array
from cacheplace.schema import Options, StopReason

OPTIMAL_GAP = 1e-9
DEFAULT_GAP = 0.001
# Each iteration tries harder than the last. A search has converged when this many did not narrow the gap.
STALLED_ITERATIONS = 20
POLL_SECONDS = 0.05


def target_gap(options: Options) -> float:
    default_gap = 0 if options.method == "exact" else DEFAULT_GAP
    return default_gap if options.target_gap is None else options.target_gap


class Stop:
    """Kernels cannot read a clock, so a thread watches the deadline and the caller, and sets `flag`."""

    def __init__(self, options: Options, seconds: float, cancelled: Callable[[], bool] | None) -> None:
        self.flag = lane_array(1, np.int64)
        self.reason: StopReason | None = None
        self.target_gap = target_gap(options)
        self.iterations = 0
        self._gaps: list[float] = []
        self._max_iterations = options.max_iterations
        self._started = time.monotonic()
        self._limit = seconds
        self._cancelled = cancelled
        self._over = threading.Event()
        self._watcher = threading.Thread(target=self._watch, name="cacheplace-stop", daemon=True)

    def __enter__(self) -> Self:
        self._watcher.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._over.set()
        self._watcher.join()

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    @property
    def seconds_left(self) -> float:
        return self._limit - self.seconds

    def now(self, reason: StopReason) -> None:
        self.reason = self.reason or reason
        self.flag[0] = 1

    def count_iteration(self, gap: float) -> None:
        self.iterations += 1
        self._gaps.append(gap)
        stalled = len(self._gaps) > STALLED_ITERATIONS and gap > 0.999 * self._gaps[-STALLED_ITERATIONS - 1]
        if stalled and self.target_gap > 0 and self._max_iterations is None:
            self.now("converged")

    def check(self, gap: float) -> bool:
        if gap <= max(self.target_gap, OPTIMAL_GAP):
            self.now("target_gap")
        elif self._max_iterations is not None and self.iterations >= self._max_iterations:
            self.now("max_iterations")
        return self.reason is not None

    def _watch(self) -> None:
        while self.seconds_left > 0:
            if self._cancelled is not None and self._cancelled():
                return self.now("cancelled")
            if self._over.wait(min(POLL_SECONDS, self.seconds_left)):
                return None
        return self.now("time_limit")
