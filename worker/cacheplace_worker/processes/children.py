"""Child processes that are kept running, and that do not outlive their parent."""

import logging
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple

import psutil

from cacheplace.liveness import ConditionTimer

logger = logging.getLogger(__name__)

# The pause before a restart doubles from the first of these to the second, so that a child which cannot start
# does not flood the log. It is short again once the child has run for longer than the second.
MIN_RESTART_SECONDS = 1
MAX_RESTART_SECONDS = 30
# The time between checks of whether a child is stopped.
CHECK_SECONDS = 0.5


class ChildCommand(NamedTuple):
    """How to start a child process."""

    arguments: Sequence[str]
    environment: Mapping[str, str] | None = None
    inherited_files: Sequence[int] = ()
    max_stopped_seconds: float | None = None
    """How long the process may stay stopped, as by SIGSTOP, before it is killed and started again."""


def python_module(name: str, *arguments: str, **variables: str) -> ChildCommand:
    """Return `python -m name`, which finds modules where this process does and not in the working folder."""
    environment = {**os.environ, **variables, "PYTHONPATH": os.pathsep.join(sys.path)}
    return ChildCommand([sys.executable, "-P", "-m", name, *arguments], environment)


def kill_with_descendants(pid: int) -> None:
    """Kill a process and all below it. One that is frozen would not notice that its parent has gone."""
    with suppress(psutil.Error):
        for descendant in psutil.Process(pid).children(recursive=True):
            with suppress(psutil.Error):
                descendant.kill()
    with suppress(ProcessLookupError):
        os.kill(pid, signal.SIGKILL)


@contextmanager
def kill_with_parent(pid: int, orphan_signal: signal.Signals) -> Iterator[None]:
    """Send this signal to a process if ours dies within the block, even by `kill -9`."""
    # The shell's input closes when we die. Unlike PR_SET_PDEATHSIG, this also works on macOS.
    script = f"read -r line; kill -s {orphan_signal.name.removeprefix('SIG')} {pid} 2>/dev/null"
    with subprocess.Popen(
        ["/bin/sh", "-c", script], stdin=subprocess.PIPE, start_new_session=True
    ) as watchdog:
        try:
            yield
        finally:
            watchdog.kill()


class SupervisedChild:
    """A process that is started again whenever it exits. It gets `orphan_signal` if its parent dies."""

    def __init__(self, name: str, command: ChildCommand, *, orphan_signal: signal.Signals) -> None:
        self._name = name
        self._command = command
        self._orphan_signal = orphan_signal
        self._stopping = threading.Event()
        self._start_lock = threading.Lock()
        self._process = self._start()
        self._supervisor = threading.Thread(target=self._supervise, name=name, daemon=True)
        self.has_failed = False
        self._supervisor.start()
        if (seconds := command.max_stopped_seconds) is not None:
            threading.Thread(target=self._kill_when_stopped, args=[seconds], daemon=True).start()

    def ask_to_stop(self) -> None:
        """Send SIGTERM, and restart the process no more."""
        with self._start_lock:
            self._stopping.set()
            self._process.terminate()

    def await_exit(self, deadline: float) -> None:
        """Wait for the process to exit, and kill it if it has not by this time on the monotonic clock."""
        self._supervisor.join(max(deadline - time.monotonic(), 0))
        self._process.kill()
        self._supervisor.join()

    def _start(self) -> subprocess.Popen[bytes]:
        # In a session of its own, so that Ctrl-C reaches only the parent, which stops things in order.
        return subprocess.Popen(
            self._command.arguments,
            env=self._command.environment,
            pass_fds=self._command.inherited_files,
            stdin=subprocess.DEVNULL,
            start_new_session=True,
        )

    def _kill_when_stopped(self, max_seconds: float) -> None:
        stopped = ConditionTimer()
        while not self._stopping.wait(CHECK_SECONDS):
            process = self._process
            with suppress(psutil.Error):
                is_stopped = psutil.Process(process.pid).status() == psutil.STATUS_STOPPED
                if stopped.check_unbroken(is_stopped) > max_seconds:
                    logger.warning("%s has been stopped for %g s, and is killed", self._name, max_seconds)
                    # Its own children are left to notice that, so that they can save their work.
                    process.kill()

    def _supervise(self) -> None:
        pause = 0
        while True:
            started = time.monotonic()
            with kill_with_parent(self._process.pid, self._orphan_signal):
                status = self._process.wait()
            if self._stopping.is_set():
                return
            self.has_failed = True
            if time.monotonic() - started > MAX_RESTART_SECONDS:
                pause = 0
            pause = min(max(2 * pause, MIN_RESTART_SECONDS), MAX_RESTART_SECONDS)
            logger.warning("%s exited with status %d; starting it again in %d s", self._name, status, pause)
            self._stopping.wait(pause)
            # If it cannot be started, the next pass finds the old process gone and tries again.
            with self._start_lock, suppress(OSError):
                if self._stopping.is_set():
                    return
                self._process = self._start()


@contextmanager
def kept_running(
    commands: Mapping[str, ChildCommand], *, grace_seconds: float, orphan_signal: signal.Signals
) -> Iterator[list[SupervisedChild]]:
    """Run these commands within the block. At its end they get SIGTERM, and later SIGKILL."""
    children: list[SupervisedChild] = []
    try:
        for name, command in commands.items():
            children.append(SupervisedChild(name, command, orphan_signal=orphan_signal))
        yield children
    finally:
        for child in children:
            child.ask_to_stop()
        deadline = time.monotonic() + grace_seconds
        for child in children:
            child.await_exit(deadline)
