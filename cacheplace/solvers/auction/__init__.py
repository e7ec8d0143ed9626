"""The auction: caches post prices, objects buy the copies that are worth them, and the prices clear."""

from collections.abc import Iterator

from cacheplace.bounds.lagrangian import Prover
from cacheplace.location.shortlist import Shortlists, new_shortlists
from cacheplace.run import Run
from cacheplace.solvers.auction.auctioneer import Auctioneer
from cacheplace.solvers.auction.greedy import fill_greedily
from cacheplace.solvers.auction.opening import open_prices
from cacheplace.solvers.auction.repair import make_fit, use_spare_room
from cacheplace.solvers.auction.rounding import round_market


def auction(run: Run) -> Iterator[None]:
    """Yields after each step, so that the caller can report or stop, and never ends."""
    placement = run.model.pinned.copy()
    lost_bids = fill_greedily(run, placement)
    run.best.offer(placement)
    yield
    prices = open_prices(run, placement, lost_bids)
    lists = new_shortlists(run.model)
    auctioneer, prover = Auctioneer(run, lists, prices, placement), Prover(run, lists)
    zeal = 1.0
    while True:
        first = run.stop.iterations == 0
        for _ in range(3 if first else 2):
            auctioneer.call_bids(0.3 if first else 0.5 * zeal**0.5)
            yield
            auctioneer.move_prices()
        if first:
            _place(run, lists, auctioneer, 0.3)
            yield
        prover.prove(auctioneer.prices)
        yield
        auctioneer.move_prices()
        _place(run, lists, auctioneer, zeal)
        zeal = min(zeal * 1.3, 1000)
        run.stop.count_iteration(run.best.gap)
        yield


def _place(run: Run, lists: Shortlists, auctioneer: Auctioneer, zeal: float) -> None:
    placement = round_market(run, lists, auctioneer.prices, auctioneer.heat, zeal)
    if make_fit(run, placement, auctioneer.prices):
        fill_greedily(run, placement)
        use_spare_room(run, placement)
        run.best.offer(placement)
