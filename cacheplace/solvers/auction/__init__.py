"""The auction: caches post prices, objects buy the copies that are worth them, and the prices clear."""

from collections.abc import Generator

from cacheplace.bounds.lagrangian import Prover
from cacheplace.location.shortlist import new_shortlists
from cacheplace.run import Run, Steps
from cacheplace.solvers.auction.auctioneer import Auctioneer
from cacheplace.solvers.auction.greedy import fill_greedily
from cacheplace.solvers.auction.opening import open_prices
from cacheplace.solvers.auction.repair import make_fit, use_spare_room
from cacheplace.solvers.auction.rounding import round_market


def auction(run: Run) -> Steps:
    market = Auction(run)
    while True:
        yield from market.iterate()
        run.stop.count_iteration(run.best.gap)
        yield


class Auction:
    """Without `placing` it offers bounds only, for a method that finds its own placements."""

    def __init__(self, run: Run, *, placing: bool = True) -> None:
        self._run, self._placing = run, placing
        self._lists = new_shortlists(run.model)
        self._prover = Prover(run, self._lists)
        self._auctioneer: Auctioneer | None = None
        self._zeal = 1.0

    def iterate(self) -> Steps:
        """Move the prices, prove a bound at them, and round to a placement; harder each time."""
        if self._auctioneer is None:
            self._auctioneer = yield from self._open()
        else:
            yield from self._auctioneer.hold_rounds(2, kicks=0.5 * self._zeal**0.5)
        self._prover.prove(self._auctioneer.prices)
        yield
        self._auctioneer.move_prices()
        self._place(self._auctioneer, self._zeal)
        self._zeal = min(self._zeal * 1.3, 1000)

    def _open(self) -> Generator[None, None, Auctioneer]:
        run = self._run
        placement = run.model.pinned.copy()
        lost_bids = fill_greedily(run, placement)
        if self._placing:
            run.best.offer(placement)
        yield
        auctioneer = Auctioneer(run, self._lists, open_prices(run, placement, lost_bids), placement)
        yield from auctioneer.hold_rounds(3, kicks=0.3)
        self._place(auctioneer, zeal=0.3)
        yield
        return auctioneer

    def _place(self, auctioneer: Auctioneer, zeal: float) -> None:
        run = self._run
        if not self._placing or run.stop.flag[0]:
            return
        placement = round_market(run, self._lists, auctioneer.prices, auctioneer.heat, zeal)
        if make_fit(run, placement, auctioneer.prices):
            fill_greedily(run, placement)
            use_spare_room(run, placement)
            run.best.offer(placement)
