"""How a method hands control back to its caller.

A method is a generator. It yields after every step, so that the caller can report progress, or close it. It
yields `None` after an ordinary step, and an `Event` when the stopping rule has to know of something.
"""

from collections.abc import Callable, Generator
from contextlib import closing
from enum import Enum, auto

from cacheplace.optimize.state.context import SolveContext
from cacheplace.optimize.state.stopping import progress_at
from cacheplace.schema import Progress


class Event(Enum):
    """What a method can tell the stopping rule."""

    # An iteration, as `max_iterations` counts them, is complete.
    ITERATION_END = auto()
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
    gap_stop_enabled = False
    with closing(steps):
        for event in steps:
            if event in (Event.ENABLE_GAP_STOP, Event.DISABLE_GAP_STOP):
                gap_stop_enabled = event is Event.ENABLE_GAP_STOP
                continue
            if event is Event.ITERATION_END:
                stop.count_iteration(incumbent.gap)
            if on_progress is not None and incumbent.placement is not None:
                on_progress(progress_at(incumbent.phi, incumbent.lower_bound, stop.seconds))
            if stop.should_stop(incumbent.gap, use_target_gap=gap_stop_enabled):
                return


def next_iteration(steps: SolverSteps) -> SolverSteps:
    """Take a method's steps up to the end of its next iteration, and leave it open for more."""
    for event in steps:
        yield event
        if event is Event.ITERATION_END:
            return
