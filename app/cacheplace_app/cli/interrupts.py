"""Handles Ctrl-C and SIGTERM so that a solve keeps the work done so far."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType

from cacheplace.errors import SolveError
from cacheplace_app.cli.output.terminal import print_message

# A shell reports a process that a signal ended with this status plus the signal's number.
SIGNAL_STATUS_BASE = 128


@dataclass
class Interrupts:
    """The signal handler. Once `graceful` is set, the first signal only asks for a stop. Others quit."""

    graceful: bool = False
    status: int = 0
    """The exit status that a shell expects after the signal, or 0 if none came."""

    def received(self) -> bool:
        return self.status != 0

    def handle(self, number: int, _frame: FrameType | None) -> None:
        quits = self.received() or not self.graceful
        self.status = SIGNAL_STATUS_BASE + number
        if quits:
            raise SystemExit(self.status)


@contextmanager
def catching_interrupts() -> Iterator[Interrupts]:
    """Install the handler. A solve that is interrupted with no placement exits with the signal's status."""
    interrupts = Interrupts()
    before = {number: signal.signal(number, interrupts.handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield interrupts
    except SolveError as error:
        if not interrupts.received():
            raise
        print_message(f"error: {error}")
        raise SystemExit(interrupts.status) from None
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
