"""The exact method: the auction settles most objects, and HiGHS decides the rest."""

import math
from collections.abc import Generator
from contextlib import closing

from cacheplace.errors import SolveError
from cacheplace.optimize.methods.auction.method import auction
from cacheplace.optimize.methods.exact.memory import BYTES_AN_ENTRY, most_entries
from cacheplace.optimize.methods.exact.search import EASY, ExactSearch, Size
from cacheplace.optimize.state.context import Run, Steps

__all__ = ["ExactSearch", "exact"]

# The auction goes first, for this share of the time, or until two iterations leave this much of the gap.
OPENING = 0.25
STALLED = 0.7


def exact(run: Run) -> Steps:
    search = ExactSearch(run)
    with closing(auction(run)) as steps:
        size = yield from _open(run, steps, search)
        # HiGHS uses one core, and may get nowhere with a large program. But a race could not be repeated.
        race = size.entries > EASY and run.team.size > 1 and run.options.max_iterations is None
        while True:
            yield from search.attempt(math.inf, steps if race else None)
            gap = run.best.gap
            run.stop.count_iteration(gap)
            yield
            while run.best.gap >= gap / 2:
                yield from _iterate(run, steps)


def _open(run: Run, steps: Steps, search: ExactSearch) -> Generator[None, None, Size]:
    """Let the auction shrink the program until it is easy, or as small as it will soon get."""
    gaps: list[float] = []
    while True:
        yield from _iterate(run, steps)
        gaps.append(run.best.gap)
        stalled = len(gaps) > 2 and gaps[-1] >= STALLED * gaps[-3]
        last_call = stalled or run.stop.seconds > OPENING * run.options.time_limit
        size = search.size(limit=math.inf if last_call else EASY)
        if size.entries <= (most_entries() if last_call else min(EASY, most_entries())):
            return size
        if stalled:
            raise _too_large(run, size)


def _iterate(run: Run, steps: Steps) -> Steps:
    iterations = run.stop.iterations
    while run.stop.iterations == iterations:
        yield next(steps)


def _too_large(run: Run, size: Size) -> SolveError:
    def memory(entries: float) -> str:
        return f"{entries * BYTES_AN_ENTRY / 1e6:,.0f} MB"

    so_far = "" if run.best.placement is None else f", which reached a gap of {100 * run.best.gap:.2g}% here"
    return SolveError(
        "too_large",
        f"the exact method needs about {memory(size.entries)} for an integer program of {size.entries:,.0f} "
        f'entries, but may use {memory(most_entries())}; use method "auto" or "auction"{so_far}',
    )
