"""How one process tells whether another is frozen, or is only busy with a long step."""

import time

import psutil

# A process that shows no sign of life for this long is frozen. It leaves room for a slow disk or a tight CPU
# quota, and still frees a frozen job's worker within 15 s.
MAX_SILENT_SECONDS = 10
# A longer time between two checks means that the observer was held up too, as on a suspended machine.
MAX_SECONDS_PER_CHECK = 1


class ConditionTimer:
    """The time for which a condition held, as far as frequent checks have seen it."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._checked = time.monotonic()

    def check(self, holds: bool) -> float:
        """Count the time since the last check if the condition holds, and return the total."""
        now = time.monotonic()
        if holds:
            self.seconds += min(now - self._checked, MAX_SECONDS_PER_CHECK)
        self._checked = now
        return self.seconds

    def check_unbroken(self, holds: bool) -> float:
        """Do as `check` does, but start again from 0 if the condition does not hold."""
        if not holds:
            self.seconds = 0.0
        return self.check(holds)


class SilenceTimer:
    """The time for which a process has shown no sign of life. Any use of the CPU is such a sign."""

    def __init__(self, pid: int) -> None:
        self._pid = pid
        self._signs: object = None
        self._timer = ConditionTimer()

    def check(self, other_sign: object = None) -> float:
        """Return the seconds of silence so far. A change of `other_sign` is a sign of life too."""
        try:
            times = psutil.Process(self._pid).cpu_times()
        except psutil.Error:
            # Without its CPU time, a busy process cannot be told from a frozen one.
            return self._timer.check_unbroken(False)
        before = self._signs
        self._signs = (times.user, times.system, other_sign)
        return self._timer.check_unbroken(self._signs == before)
