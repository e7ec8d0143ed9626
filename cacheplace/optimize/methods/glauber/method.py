"""Glauber dynamics: slots change what they hold at random, and the more a change gains the likelier it is."""

from collections.abc import Callable

from cacheplace.optimize.methods.auction.method import Auction
from cacheplace.optimize.methods.glauber.annealer import Annealer
from cacheplace.optimize.methods.glauber.fixed_beta import Steady
from cacheplace.optimize.state.context import SolveContext
from cacheplace.optimize.state.steps import Event, SolverSteps

SHARE_FOR_THE_BOUND = 0.15


def glauber(context: SolveContext) -> SolverSteps:
    settings = context.options.glauber
    if settings is not None and settings.beta is not None:
        yield from _with_bounds(context, Steady(context, settings.beta).iterate)
        return
    annealer = Annealer(context)
    # The first bound takes several passes, and must not find the time gone.
    yield from _with_bounds(
        context,
        lambda: annealer.iterate(
            context.stop.seconds_left * (0.3 if context.incumbent.lagrangian is None else 1)
        ),
    )


def _with_bounds(context: SolveContext, search: Callable[[], SolverSteps]) -> SolverSteps:
    """After each search the auction proves a bound, and more while they pay and it has time to its name."""
    stop, incumbent, auction, spent = context.stop, context.incumbent, Auction(context, placing=False), 0.0
    while True:
        yield from search()
        again = True
        while again:
            started, gap = stop.seconds, incumbent.gap
            yield from auction.iterate()
            spent += stop.seconds - started
            again = not context.repeatable and spent < SHARE_FOR_THE_BOUND * stop.seconds
            again &= incumbent.gap < 0.995 * gap
        yield Event.ITERATION_END
