"""Glauber dynamics: slots change what they hold at random, and the more a change gains the likelier it is."""

from collections.abc import Callable

from cacheplace.optimize.methods.auction.method import Auction
from cacheplace.optimize.methods.glauber.annealer import Annealer
from cacheplace.optimize.methods.glauber.fixed_beta import Steady
from cacheplace.optimize.state.context import Run, Steps

SHARE_FOR_THE_BOUND = 0.15


def glauber(run: Run) -> Steps:
    settings = run.options.glauber
    if settings is not None and settings.beta is not None:
        yield from _with_bounds(run, Steady(run, settings.beta).iterate)
        return
    annealer = Annealer(run)
    # The first bound takes several passes, and must not find the time gone.
    yield from _with_bounds(
        run, lambda: annealer.iterate(run.stop.seconds_left * (0.3 if run.best.proof is None else 1))
    )


def _with_bounds(run: Run, search: Callable[[], Steps]) -> Steps:
    """After each search the auction proves a bound, and more while they pay and it has time to its name."""
    stop, best, auction, spent = run.stop, run.best, Auction(run, placing=False), 0.0
    while True:
        yield from search()
        again = True
        while again:
            started, gap = stop.seconds, best.gap
            yield from auction.iterate()
            spent += stop.seconds - started
            again = run.options.max_iterations is None and spent < SHARE_FOR_THE_BOUND * stop.seconds
            again &= best.gap < 0.995 * gap
        stop.count_iteration(best.gap)
        yield
