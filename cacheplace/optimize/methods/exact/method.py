"""The `exact` method: the auction's bound fixes most variables, and HiGHS solves the MILP that is left."""

import math
from collections.abc import Generator
from contextlib import closing

from cacheplace.errors import SolveError
from cacheplace.optimize.methods.auction.method import auction
from cacheplace.optimize.methods.exact.memory import BYTES_PER_ENTRY, max_entries_in_memory
from cacheplace.optimize.methods.exact.search import EASY_ENTRIES, ExactSearch, MilpSize
from cacheplace.optimize.state.context import SolveContext
from cacheplace.optimize.state.steps import Event, SolverSteps, next_iteration
from cacheplace.optimize.state.stopping import has_stalled

# The auction goes first, for this share of the time or until this many iterations have stalled. Tuned.
AUCTION_TIME_SHARE = 0.25
STALLED_ITERATIONS = 2
# After HiGHS has left a gap, it is called again once the auction has cut that gap to this share. Tuned.
RETRY_GAP_SHARE = 0.5


def exact(context: SolveContext) -> SolverSteps:
    """Run the auction and HiGHS in turns. Raises `SolveError` if the MILP is too large for the memory."""
    search = ExactSearch(context)
    with closing(auction(context)) as steps:
        size = yield from _reduce_by_auction(context, steps, search)
        # HiGHS uses one core, and may make no progress on a large MILP, so the auction goes on beside it.
        # The outcome of such a race could not be repeated.
        race = size.entries > EASY_ENTRIES and context.threads.size > 1 and not context.repeatable
        while True:
            yield from search.attempt(math.inf, steps if race else None)
            gap = context.incumbent.gap
            yield Event.ITERATION_END
            while context.incumbent.gap >= RETRY_GAP_SHARE * gap:
                yield from next_iteration(steps)


def _reduce_by_auction(
    context: SolveContext, steps: SolverSteps, search: ExactSearch
) -> Generator[Event | None, None, MilpSize]:
    """Run the auction until the MILP is easy, or as small as it will soon get. Return its size."""
    gaps: list[float] = []
    while True:
        yield from next_iteration(steps)
        gaps.append(context.incumbent.gap)
        stalled = has_stalled(gaps, STALLED_ITERATIONS)
        is_last_chance = stalled or context.stop.seconds > AUCTION_TIME_SHARE * context.options.time_limit
        limit = math.inf if is_last_chance else EASY_ENTRIES
        size = search.size(limit=limit)
        if size.entries <= min(limit, max_entries_in_memory()):
            return size
        if stalled:
            raise _too_large(context, size)


def _too_large(context: SolveContext, size: MilpSize) -> SolveError:
    def memory(entries: float) -> str:
        return f"{entries * BYTES_PER_ENTRY / 1e6:,.0f} MB"

    so_far = ""
    if context.incumbent.placement is not None:
        so_far = f", which reached a gap of {100 * context.incumbent.gap:.2g}% here"
    allowed = memory(max_entries_in_memory())
    return SolveError(
        "too_large",
        f"the exact method needs about {memory(size.entries)} for an integer program of {size.entries:,.0f} "
        f'entries, but may use {allowed}; use method "auto" or "auction"{so_far}',
    )
