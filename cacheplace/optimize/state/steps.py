"""How a method hands control back to its caller.

A method is a generator. It yields after every step, so that the caller can report progress, or close it. It
yields `None` after an ordinary step, and an `Event` when the stopping rule has to know of something.
"""

import math
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing
from enum import Enum, auto
from itertools import islice

from cacheplace.model.tolerances import OPTIMAL_GAP
from cacheplace.optimize.state.context import SolveContext
from cacheplace.optimize.state.stopping import StoppingRule, progress_at
from cacheplace.schema import Progress

# During a long step, progress is reported this often, so that a user sees that the solve is alive.
PROGRESS_SECONDS = 1


class Event(Enum):
    """What a method can tell the stopping rule."""

    # An iteration, as `max_iterations` counts them, is complete.
    ITERATION_END = auto()
    # A phase of the auction's iteration is complete. Here, and after an iteration, its state can be stored.
    PHASE_END = auto()
    # From now on, reaching `target_gap` stops the solve. At the start it does not, because the result has to
    # report prices. Proved optimality always stops it.
    ENABLE_GAP_STOP = auto()
    DISABLE_GAP_STOP = auto()


SolverSteps = Generator[Event | None, None, None]


def run_until_stopped(
    context: SolveContext, steps: SolverSteps, on_progress: Callable[[Progress], None] | None
) -> None:
    """Take a method's steps until the stopping rule says to stop, or the method has nothing more to try."""
    incumbent, stop = context.incumbent, context.stop

    def report() -> None:
        if on_progress is not None and incumbent.phi < math.inf:
            on_progress(progress_at(incumbent.phi, incumbent.reported_bound, stop.seconds))

    if on_progress is not None:
        steps = _in_another_thread(steps, report, stop)
    gap_stop_enabled = False
    with closing(steps):
        for event in steps:
            if event in (Event.ENABLE_GAP_STOP, Event.DISABLE_GAP_STOP):
                gap_stop_enabled = event is Event.ENABLE_GAP_STOP
                continue
            if event is Event.ITERATION_END:
                stop.count_iteration(incumbent.reported_gap, is_optimal=incumbent.gap <= OPTIMAL_GAP)
            report()
            if stop.should_stop(incumbent.reported_gap, use_target_gap=gap_stop_enabled):
                return


def _in_another_thread(
    steps: SolverSteps, while_waiting: Callable[[], None], stop: StoppingRule
) -> SolverSteps:
    """Take each step in another thread, so that this one can call `while_waiting` during a long step."""
    with closing(steps), ThreadPoolExecutor(1, "cacheplace-method") as thread:
        while True:
            step = thread.submit(lambda: list(islice(steps, 1)))
            try:
                while not wait([step], PROGRESS_SECONDS).done:
                    while_waiting()
            except BaseException:
                stop.request("cancelled")
                raise
            if not step.result():
                return
            yield step.result()[0]


def next_iteration(steps: SolverSteps) -> SolverSteps:
    """Take a method's steps up to the end of its next iteration, and leave it open for more."""
    for event in steps:
        yield event
        if event is Event.ITERATION_END:
            return
