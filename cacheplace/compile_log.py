"""The log of compiling, from which the command also draws its progress bar.

Each record has the attribute `progress`, a `CompileProgress`. Loading a kernel logs nothing.
"""

import logging
import time
from collections.abc import Collection
from typing import NamedTuple

logger = logging.getLogger(__name__)

# A step is logged at INFO this often, and at DEBUG in between, so that a log shows life without a flood.
SECONDS_BETWEEN_INFO = 5


class CompileProgress(NamedTuple):
    """How many kernels are ready, of those that are being waited for."""

    ready: int
    total: int


class SolverLog:
    """Logs the progress of compiling the solver's kernels."""

    def __init__(self, kernels: Collection[str]) -> None:
        self._total = len(kernels)
        self._waiting = set(kernels)
        self._started = time.monotonic()
        self._next_info_at = self._started + SECONDS_BETWEEN_INFO

    def start(self) -> None:
        # Python prints a warning even if logging is not set up, so every caller learns why it waits.
        message = f"Compiling the solver's {self._total} kernels, which later runs load from disk"
        _log(logging.WARNING, message, 0, self._total)

    def missing(self, kernel: str) -> None:
        """Do nothing, since only the kernels that are ready count."""

    def ready(self, kernel: str) -> None:
        if kernel not in self._waiting:
            return
        self._waiting.remove(kernel)
        if not self._waiting:
            return
        level = logging.DEBUG
        if time.monotonic() >= self._next_info_at:
            level = logging.INFO
            self._next_info_at = time.monotonic() + SECONDS_BETWEEN_INFO
        ready = self._total - len(self._waiting)
        _log(level, f"Compiling the solver: {ready} of {self._total} kernels", ready, self._total)

    def finish(self) -> None:
        message = f"Compiled the solver in {time.monotonic() - self._started:.0f} s"
        _log(logging.INFO, message, self._total, self._total)


class SingleKernelLog:
    """Logs the kernels that are compiled when they are first called, such as those of the simulator."""

    def __init__(self) -> None:
        self._missing: set[str] = set()

    def missing(self, kernel: str) -> None:
        self._missing.add(kernel)
        _log(logging.INFO, f"Compiling {kernel}", 0, 1)

    def ready(self, kernel: str) -> None:
        if kernel in self._missing:
            self._missing.remove(kernel)
            _log(logging.DEBUG, f"Compiled {kernel}", 1, 1)


def _log(level: int, message: str, ready: int, total: int) -> None:
    logger.log(level, message, extra={"progress": CompileProgress(ready, total)})
