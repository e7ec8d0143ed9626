"""Ctrl-C that keeps the work done so far."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType

from cacheplace.errors import SolveError
from cacheplace_app.cli.output.terminal import tell


@dataclass
class Interrupts:
    """Once `patient` is set, the first signal only asks for a stop. Any other one quits."""

    patient: bool = False
    status: int = 0
    """The exit status that a shell expects after the signal, or 0 if none came."""

    def received(self) -> bool:
        return self.status != 0

    def handle(self, number: int, _frame: FrameType | None) -> None:
        quits = self.received() or not self.patient
        self.status = 128 + number
        if quits:
            raise SystemExit(self.status)


@contextmanager
def catching_interrupts() -> Iterator[Interrupts]:
    interrupts = Interrupts()
    before = {number: signal.signal(number, interrupts.handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield interrupts
    except SolveError as error:
        if not interrupts.received():
            raise
        tell(f"error: {error}")
        raise SystemExit(interrupts.status) from None
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
