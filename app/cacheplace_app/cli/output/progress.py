"""Progress on standard error: a bar on a terminal, and a line now and then in a log."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.progress import BarColumn, SpinnerColumn, TaskID, TextColumn
from rich.progress import Progress as Bar
from rich.table import Column

from cacheplace.compile_log import CompileProgress, logger
from cacheplace.schema import Progress
from cacheplace_app.cli.output.figures import amount, percent
from cacheplace_app.cli.output.terminal import console, print_message, printable

# This shows that the command is alive without flooding a log.
SECONDS_BETWEEN_LOG_LINES = 5


class ProgressDisplay:
    """Shows what a solve is doing. The bar is full at the time limit."""

    def __init__(self, bar: Bar, time_limit: float) -> None:
        self._bar = bar
        self._task = bar.add_task("Starting", total=None)
        self._time_limit = time_limit
        self._next_line_at = 0.0
        self._stopping = False

    def announce(self, step: str) -> None:
        self._bar.update(self._task, description=printable(step))
        if self._bar.disable:
            print_message(step)

    def announce_stop(self) -> None:
        if not self._stopping:
            self._stopping = True
            self.announce("Stopping; Ctrl-C again quits with no result")

    def advance(self, progress: Progress) -> None:
        if self._stopping:
            return
        clock = f"{progress.seconds:.1f} of {self._time_limit:g} s"
        line = f"{clock}  gap {percent(progress.gap)}  cost {amount(progress.phi)}"
        self._bar.update(self._task, description=line, completed=progress.seconds, total=self._time_limit)
        if self._bar.disable and progress.seconds >= self._next_line_at:
            self._next_line_at = progress.seconds + SECONDS_BETWEEN_LOG_LINES
            print_message(line)


class StepDisplay:
    """Shows which step of a longer task is running, and how much of it is done if that is known."""

    def __init__(self, bar: Bar) -> None:
        self._bar = bar
        self._task = bar.add_task("Starting", total=None)
        self._step = ""
        self._next_line_at = 0.0

    def show(self, step: str, fraction: float | None = None) -> None:
        line = step if not fraction else f"{step}: {fraction:.0%}"
        if is_new := step != self._step:
            self._step = step
            # A task of rich's cannot lose its total, so each step has its own.
            self._bar.remove_task(self._task)
            self._task = self._bar.add_task(line, total=None if fraction is None else 1)
        self._bar.update(self._task, description=line, completed=fraction)
        if self._bar.disable and (is_new or (fraction and time.monotonic() >= self._next_line_at)):
            self._next_line_at = time.monotonic() + SECONDS_BETWEEN_LOG_LINES
            print_message(line)


class _CompileDisplay(logging.Handler):
    """Shows the log of compiling: as a second bar while it lasts, or else as lines."""

    def __init__(self, bar: Bar) -> None:
        super().__init__(logging.INFO if bar.disable else logging.DEBUG)
        self._bar = bar
        self._task: TaskID | None = None

    def emit(self, record: logging.LogRecord) -> None:
        if self._bar.disable:
            print_message(record.getMessage())
            return
        progress: CompileProgress = vars(record)["progress"]
        if self._task is None:
            self._task = self._bar.add_task("", total=progress.total if progress.total > 1 else None)
        self._bar.update(self._task, description=record.getMessage(), completed=progress.ready)
        if progress.ready == progress.total:
            self._bar.remove_task(self._task)
            self._task = None


@contextmanager
def showing_progress(time_limit: float) -> Iterator[ProgressDisplay]:
    """Yield the display of one solve."""
    with _bar() as bar, _showing_compiling(bar):
        yield ProgressDisplay(bar, time_limit)


@contextmanager
def showing_steps() -> Iterator[StepDisplay]:
    """Yield the display of a task that has several steps."""
    with _bar() as bar, _showing_compiling(bar):
        yield StepDisplay(bar)


@contextmanager
def _showing_compiling(bar: Bar) -> Iterator[None]:
    display = _CompileDisplay(bar)
    logger.setLevel(logging.DEBUG)
    logger.addHandler(display)
    try:
        yield
    finally:
        logger.removeHandler(display)
        logger.setLevel(logging.NOTSET)


def _bar() -> Bar:
    """Return a bar that is removed at the end, and is drawn only on a terminal."""
    screen = console(stderr=True)
    return Bar(
        SpinnerColumn("line"),
        BarColumn(bar_width=20),
        TextColumn("{task.description}", markup=False, table_column=Column(overflow="ellipsis")),
        console=screen,
        transient=True,
        redirect_stdout=False,
        disable=not screen.is_interactive,
    )
