"""Lock files, by which processes avoid compiling the same thing at the same time.

A lock only saves work. So a process that cannot get one goes on without it.
"""

import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

# The pause between attempts to take a lock. It is short beside the time that a kernel takes to compile.
RETRY_SECONDS = 0.05


@contextmanager
def file_lock(path: Path, wait_seconds: float) -> Iterator[bool]:
    """Hold the lock on this file if it can be had within the time, and yield whether it could.

    It cannot be had in a read-only folder, on Windows, or on some network file systems.
    """
    with ExitStack() as stack:
        is_held = False
        with suppress(OSError):
            is_held = _acquire(path, time.monotonic() + wait_seconds, stack)
        yield is_held


def _acquire(path: Path, deadline: float, stack: ExitStack) -> bool:
    if sys.platform == "win32":
        return False
    import fcntl

    file = stack.enter_context(path.open("ab"))
    while True:
        with suppress(BlockingIOError):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # To close the file would not be enough, if this process had forked in the meantime.
            stack.callback(fcntl.flock, file, fcntl.LOCK_UN)
            return True
        if time.monotonic() >= deadline:
            return False
        time.sleep(RETRY_SECONDS)
