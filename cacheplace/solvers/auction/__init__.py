"""The auction: caches post prices, objects buy the copies that are worth them, and the prices clear."""

import math
from collections.abc import Generator

import numpy as np

from cacheplace.arrays import Bits
from cacheplace.bounds.lagrangian import ROOT_STEPS, Prover
from cacheplace.location.shortlist import new_shortlists
from cacheplace.run import Run, Steps
from cacheplace.solvers.auction.auctioneer import Auctioneer
from cacheplace.solvers.auction.greedy import fill_greedily
from cacheplace.solvers.auction.opening import open_prices
from cacheplace.solvers.auction.packing import repack
from cacheplace.solvers.auction.repair import make_fit, use_spare_room
from cacheplace.solvers.auction.resuming import implied_prices
from cacheplace.solvers.auction.rounding import WINDOW, round_market

# Where the best sets are known already, the fees need not find them, and branching can start sooner.
ROOT_STEPS_ON_RESUMING = 70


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
        self._warmth = 0.0
        self._packed_phi = math.inf

    def iterate(self) -> Steps:
        """Move the prices, prove a bound at them, and round to a placement; harder each time."""
        run, auctioneer, root_steps = self._run, self._auctioneer, ROOT_STEPS
        if auctioneer is not None:
            yield from auctioneer.settle(1, 0.5 * self._zeal**0.5, WINDOW * self._warmth)
        elif auctioneer := (yield from self._resume()):
            root_steps, run.ripe = ROOT_STEPS_ON_RESUMING, True
        else:
            auctioneer = yield from self._open()
        self._auctioneer = auctioneer
        self._prover.prove(auctioneer.prices, auctioneer.dual, root_steps=root_steps)
        run.best.refute()
        yield
        if run.ripe and self._prover.could_close_the_gap():
            self._prover.prove(auctioneer.prices, auctioneer.dual)
            yield
        yield from auctioneer.settle(1, 0.0, WINDOW * self._warmth)
        self._place(auctioneer, self._zeal)
        run.ripe = True
        self._zeal = min(self._zeal * 1.3, 100)
        if run.best.placement is not None:
            # Rounding costs each resource about this much; a better one must trade in losses of that order.
            loss = max(run.best.phi - auctioneer.dual, 0) / len(auctioneer.prices)
            self._warmth = loss * math.exp(run.rng.uniform(-4, 0))

    def _resume(self) -> Generator[None, None, Auctioneer | None]:
        """Go straight to the proof, if the placement in hand is good enough to imply the prices."""
        run, placement = self._run, self._run.best.placement
        if placement is None:
            return None
        yield
        prices = implied_prices(run, placement)
        if prices is None:
            return None
        auctioneer = Auctioneer(run, self._lists, prices, placement)
        yield from auctioneer.settle(1, 0.0, 0.0)
        return auctioneer

    def _open(self) -> Generator[None, None, Auctioneer]:
        run, best = self._run, self._run.best
        placement = run.model.pinned.copy()
        lost_bids = fill_greedily(run, placement)
        if self._placing:
            best.offer(placement)
        yield
        if self._placing and best.placement is not None and best.gap <= run.stop.target_gap:
            self._repack(best.placement.copy(), best.phi, dual=0)
        auctioneer = Auctioneer(run, self._lists, open_prices(run, placement, lost_bids), placement)
        best.prices, run.ripe = auctioneer.prices, best.gap <= run.stop.target_gap
        yield from auctioneer.settle(2, 0.3, 0.0)
        self._place(auctioneer, zeal=0.3)
        yield
        return auctioneer

    def _place(self, auctioneer: Auctioneer, zeal: float) -> None:
        run, best = self._run, self._run.best
        if not self._placing or run.stop.flag[0]:
            return
        placement = round_market(run, self._lists, auctioneer.prices, auctioneer.heat, self._warmth, zeal)
        if make_fit(run, placement, auctioneer.prices):
            fill_greedily(run, placement)
            use_spare_room(run, placement)
            self._repack(placement, best.offer(placement), auctioneer.dual)
        # Greedy's placement, or another method's, may be the best and yet be loosely packed.
        if best.placement is not None and best.phi < self._packed_phi:
            self._repack(best.placement.copy(), best.phi, auctioneer.dual)

    def _repack(self, placement: Bits, phi: float, dual: float) -> None:
        """Packing runs on one thread, so it waits until it has a fair part of the target to gain."""
        worthwhile = phi - dual > max(5e-5, 0.3 * self._run.stop.target_gap) * phi
        if worthwhile and np.ptp(self._run.model.size) > 0:
            repack(self._run, placement)
            self._packed_phi = min(self._packed_phi, self._run.best.offer(placement))
