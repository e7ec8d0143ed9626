"""How a worker decides that its work horse must be killed: it is frozen, hangs, or is no longer needed."""

import math
import mmap
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from cacheplace.liveness import ConditionTimer, SilenceTimer
from cacheplace_worker.settings import WorkerSettings
from cacheplace_worker.store.job_store import HEARTBEAT_SECONDS
from cacheplace_worker.store.queue import TIMEOUT_FACTOR

# A work horse whose attempt has ended, or whose worker is stopping, exits by itself within this time unless
# it is frozen or in a long step. It is longer than the shutdown hooks may take.
MAX_UNWANTED_SECONDS = 2

_TICKS, _IS_WAITING, _TIME_LIMIT = _FIELDS = range(3)
_FLOAT_BYTES = 8


class WorkHorseStatus:
    """What a work horse tells its worker. It is in memory that both share, so it does not depend on Redis."""

    def __init__(self) -> None:
        self._values = memoryview(mmap.mmap(-1, len(_FIELDS) * _FLOAT_BYTES)).cast("d")
        self.time_limit = math.inf

    @property
    def ticks(self) -> float:
        """A count that rises while the work horse is alive, except during a call that holds the GIL."""
        return self._values[_TICKS]

    @property
    def has_started(self) -> bool:
        """Whether the store has given the attempt a piece."""
        return self.time_limit < math.inf

    @property
    def is_waiting_for_redis(self) -> bool:
        return bool(self._values[_IS_WAITING])

    @property
    def time_limit(self) -> float:
        """The job's time limit, which is infinite until the attempt has started."""
        return self._values[_TIME_LIMIT]

    @time_limit.setter
    def time_limit(self, seconds: float) -> None:
        self._values[_TIME_LIMIT] = seconds

    def start_ticking(self) -> None:
        """Raise `ticks` from a thread, since a work horse that waits may use no CPU time to speak of."""

        def keep_ticking() -> None:
            while True:
                self._values[_TICKS] += 1
                time.sleep(HEARTBEAT_SECONDS)

        threading.Thread(target=keep_ticking, daemon=True).start()

    @contextmanager
    def waiting_for_redis(self) -> Iterator[None]:
        """Keep the time of this block from counting as the solver's."""
        self._values[_IS_WAITING] = 1
        try:
            yield
        finally:
            self._values[_IS_WAITING] = 0


class Watchdog:
    """The worker's timers for one work horse."""

    def __init__(self, pid: int, status: WorkHorseStatus, settings: WorkerSettings) -> None:
        self._status = status
        self._settings = settings
        self._silent = SilenceTimer(pid)
        self._working = ConditionTimer()
        self._unwanted = ConditionTimer()

    def reason_to_kill(self, *, is_unwanted: bool) -> str | None:
        """Check the work horse, and return why it must be killed, if it must."""
        status, settings = self._status, self._settings
        if self._silent.check(status.ticks) > settings.max_silent_seconds:
            return f"showed no sign of life for {settings.max_silent_seconds:g} s"
        allowed_seconds = TIMEOUT_FACTOR * status.time_limit + settings.max_overrun_seconds
        if self._working.check(not status.is_waiting_for_redis) > allowed_seconds:
            return f"was still solving after {allowed_seconds:g} s"
        if self._unwanted.check_unbroken(is_unwanted) > MAX_UNWANTED_SECONDS:
            return "did not exit when it was no longer needed"
        return None
