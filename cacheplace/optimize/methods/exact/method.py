"""The exact method: the auction settles most objects, and HiGHS decides the rest."""

import math
from collections.abc import Generator
from contextlib import closing

from cacheplace.errors import SolveError
from cacheplace.optimize.methods.auction.method import auction
from cacheplace.optimize.methods.exact.memory import BYTES_AN_ENTRY, most_entries
from cacheplace.optimize.methods.exact.search import EASY, ExactSearch, Size
from cacheplace.optimize.state.context import SolveContext
from cacheplace.optimize.state.steps import Event, SolverSteps, next_iteration
from cacheplace.optimize.state.stopping import has_stalled

# The auction goes first, for this share of the time, or until it stalls.
OPENING = 0.25


def exact(context: SolveContext) -> SolverSteps:
    search = ExactSearch(context)
    with closing(auction(context)) as steps:
        size = yield from _open(context, steps, search)
        # HiGHS uses one core, and may get nowhere with a large program. But a race could not be repeated.
        race = size.entries > EASY and context.threads.size > 1 and not context.repeatable
        while True:
            yield from search.attempt(math.inf, steps if race else None)
            gap = context.incumbent.gap
            yield Event.ITERATION_END
            while context.incumbent.gap >= gap / 2:
                yield from next_iteration(steps)


def _open(
    context: SolveContext, steps: SolverSteps, search: ExactSearch
) -> Generator[Event | None, None, Size]:
    """Let the auction shrink the program until it is easy, or as small as it will soon get."""
    gaps: list[float] = []
    while True:
        yield from next_iteration(steps)
        gaps.append(context.incumbent.gap)
        stalled = has_stalled(gaps, 2)
        last_call = stalled or context.stop.seconds > OPENING * context.options.time_limit
        size = search.size(limit=math.inf if last_call else EASY)
        if size.entries <= (most_entries() if last_call else min(EASY, most_entries())):
            return size
        if stalled:
            raise _too_large(context, size)


def _too_large(context: SolveContext, size: Size) -> SolveError:
    def memory(entries: float) -> str:
        return f"{entries * BYTES_AN_ENTRY / 1e6:,.0f} MB"

    so_far = (
        ""
        if context.incumbent.placement is None
        else f", which reached a gap of {100 * context.incumbent.gap:.2g}% here"
    )
    return SolveError(
        "too_large",
        f"the exact method needs about {memory(size.entries)} for an integer program of {size.entries:,.0f} "
        f'entries, but may use {memory(most_entries())}; use method "auto" or "auction"{so_far}',
    )
