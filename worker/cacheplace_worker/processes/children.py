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

logger = logging.getLogger(__name__)

LONGEST_PAUSE = 30


class Program(NamedTuple):
    command: Sequence[str]
    environment: Mapping[str, str] | None = None
    inherited_files: Sequence[int] = ()


def python_module(name: str, *arguments: str, **variables: str) -> Program:
    """`python -m name`, finding modules where this process does and not in the working folder."""
    environment = {**os.environ, **variables, "PYTHONPATH": os.pathsep.join(sys.path)}
    return Program([sys.executable, "-P", "-m", name, *arguments], environment)


@contextmanager
def tethered(pid: int, last_signal: signal.Signals) -> Iterator[None]:
    """Send this signal to a process if ours dies within the block, even by `kill -9`."""
    # The shell's input closes when we die. Unlike PR_SET_PDEATHSIG, this also works on macOS.
    script = f"read -r line; kill -s {last_signal.name.removeprefix('SIG')} {pid} 2>/dev/null"
    with subprocess.Popen(["/bin/sh", "-c", script], stdin=subprocess.PIPE, start_new_session=True) as guard:
        try:
            yield
        finally:
            guard.kill()


class Child:
    """A program that is started again whenever it exits."""

    def __init__(self, name: str, program: Program, *, last_signal: signal.Signals) -> None:
        self._name = name
        self._program = program
        self._last_signal = last_signal
        self._stopping = threading.Event()
        self._starting = threading.Lock()
        self._process = self._start()
        self._keeper = threading.Thread(target=self._keep, name=name, daemon=True)
        self.has_failed = False
        self._keeper.start()

    def ask_to_stop(self) -> None:
        with self._starting:
            self._stopping.set()
            self._process.terminate()

    def await_exit(self, deadline: float) -> None:
        self._keeper.join(max(deadline - time.monotonic(), 0))
        self._process.kill()
        self._keeper.join()

    def _start(self) -> subprocess.Popen[bytes]:
        # In a session of its own, so that Ctrl-C reaches only the parent, which stops things in order.
        return subprocess.Popen(
            self._program.command,
            env=self._program.environment,
            pass_fds=self._program.inherited_files,
            stdin=subprocess.DEVNULL,
            start_new_session=True,
        )

    def _keep(self) -> None:
        pause = 0.5
        while True:
            started = time.monotonic()
            with tethered(self._process.pid, self._last_signal):
                status = self._process.wait()
            if self._stopping.is_set():
                return
            self.has_failed = True
            pause = 1 if time.monotonic() - started > LONGEST_PAUSE else min(2 * pause, LONGEST_PAUSE)
            logger.warning("%s exited with status %d; starting it again in %d s", self._name, status, pause)
            self._stopping.wait(pause)
            # If it cannot be started, the next round finds the old process gone and tries again.
            with self._starting, suppress(OSError):
                if self._stopping.is_set():
                    return
                self._process = self._start()


@contextmanager
def kept_running(
    programs: Mapping[str, Program], *, grace_seconds: float, last_signal: signal.Signals
) -> Iterator[list[Child]]:
    """Run these programs within the block. At its end they get SIGTERM, and after the grace SIGKILL."""
    children: list[Child] = []
    try:
        for name, program in programs.items():
            children.append(Child(name, program, last_signal=last_signal))
        yield children
    finally:
        for child in children:
            child.ask_to_stop()
        deadline = time.monotonic() + grace_seconds
        for child in children:
            child.await_exit(deadline)
