"""The `glauber` method: slots change what they hold at random, and a change that gains more is more likely.

The chains find the placements, and the auction runs between them only for its lower bound.
"""

from collections.abc import Callable

from cacheplace.optimize.methods.auction.method import Auction
from cacheplace.optimize.methods.glauber.annealer import Annealer
from cacheplace.optimize.methods.glauber.fixed_beta import FixedBetaChain
from cacheplace.optimize.state.context import SolveContext
from cacheplace.optimize.state.steps import Event, SolverSteps

# The auction may repeat while it has had less than this share of the time so far, and its last iteration left
# less than this share of the gap. Tuned.
BOUND_TIME_SHARE, BOUND_PROGRESS_SHARE = 0.15, 0.995
# The first bound takes several passes, so an anneal before it gets only this share of the time left. Tuned.
FIRST_ANNEAL_TIME_SHARE = 0.3


def glauber(context: SolveContext) -> SolverSteps:
    """Run a chain at the caller's β, or else simulated annealing, without end."""
    settings = context.options.glauber
    if settings is not None and settings.beta is not None:
        yield from _with_bounds(context, FixedBetaChain(context, settings.beta).iterate)
        return
    annealer = Annealer(context)

    def anneal() -> SolverSteps:
        time_share = FIRST_ANNEAL_TIME_SHARE if context.incumbent.lagrangian is None else 1
        return annealer.iterate(context.stop.seconds_left * time_share)

    yield from _with_bounds(context, anneal)


def _with_bounds(context: SolveContext, search: Callable[[], SolverSteps]) -> SolverSteps:
    """Follow each search with an iteration of the auction, and with more while they narrow the gap."""
    stop, incumbent = context.stop, context.incumbent
    auction = Auction(context, placing=False)
    bound_seconds = 0.0
    while True:
        yield from search()
        while True:
            started = stop.seconds
            gap_before = incumbent.gap
            yield from auction.iterate()
            bound_seconds += stop.seconds - started
            has_time = not context.repeatable and bound_seconds < BOUND_TIME_SHARE * stop.seconds
            if not (has_time and incumbent.gap < BOUND_PROGRESS_SHARE * gap_before):
                break
        yield Event.ITERATION_END
