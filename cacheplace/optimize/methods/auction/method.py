"""The auction: caches post prices, objects buy the copies that are worth them, and the prices clear."""

import math
from collections.abc import Generator

import numpy as np

from cacheplace.arrays import Bits, Floats
from cacheplace.optimize.lagrangian.bound_solver import Prover
from cacheplace.optimize.lagrangian.schedule import ROOT_STEPS
from cacheplace.optimize.methods.auction.column_generation import Auctioneer
from cacheplace.optimize.methods.auction.effort import OPENING_KICKS, OPENING_ROUNDS, OPENING_ZEAL, Zeal
from cacheplace.optimize.methods.auction.greedy import fill_greedily
from cacheplace.optimize.methods.auction.initial_prices import open_prices
from cacheplace.optimize.methods.auction.packing import is_worth_packing, repack
from cacheplace.optimize.methods.auction.trust_region import Steering
from cacheplace.optimize.methods.auction.warm_start import implied_prices
from cacheplace.optimize.state.context import Run, Steps
from cacheplace.optimize.subproblem.column_pool import new_shortlists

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
        self._zeal = Zeal()
        self._packed_phi = math.inf

    def iterate(self) -> Steps:
        """Move the prices, prove a bound at them, and round to a placement; harder each time."""
        run, auctioneer, zeal, root_steps = self._run, self._auctioneer, self._zeal, ROOT_STEPS
        if auctioneer is not None:
            yield from auctioneer.settle(1, zeal.kicks, zeal.allowance)
        elif auctioneer := (yield from self._resume()):
            root_steps, run.ripe = ROOT_STEPS_ON_RESUMING, True
        else:
            auctioneer = yield from self._open()
        self._auctioneer, steering = auctioneer, auctioneer.steering
        self._prover.prove(steering.prices, steering.dual, most_steps=root_steps)
        run.best.refute()
        yield
        pace = self._prover.pace
        if pace.scouting or (run.ripe and pace.could_close_the_gap(run.best, run.stop.target_gap)):
            self._prover.prove(steering.prices, steering.dual)
            yield
        yield from auctioneer.settle(1, 0.0, zeal.allowance)
        self._place(auctioneer, zeal.level)
        run.ripe = True
        zeal.rise(run.best.phi - steering.dual, len(steering.prices), run.rng)

    def _resume(self) -> Generator[None, None, Auctioneer | None]:
        """Go straight to the proof, if the placement in hand is good enough to imply the prices."""
        run, placement = self._run, self._run.best.placement
        if placement is None:
            return None
        yield
        prices = implied_prices(run, placement)
        if prices is None:
            return None
        auctioneer = self._auctioneer_at(prices, placement)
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
        auctioneer = self._auctioneer_at(open_prices(run, placement, lost_bids), placement)
        best.prices, run.ripe = auctioneer.steering.prices, best.gap <= run.stop.target_gap
        yield from auctioneer.settle(OPENING_ROUNDS, OPENING_KICKS, 0.0)
        self._place(auctioneer, OPENING_ZEAL)
        yield
        return auctioneer

    def _auctioneer_at(self, prices: Floats, opening: Bits) -> Auctioneer:
        run = self._run
        return Auctioneer(run, self._lists, Steering.at(prices, run.resources.limit, run.least_rent), opening)

    def _place(self, auctioneer: Auctioneer, zeal: float) -> None:
        run, best = self._run, self._run.best
        if not self._placing or run.stop.flag[0]:
            return
        placement, fits = auctioneer.place(self._zeal.warmth, zeal)
        if fits:
            self._repack(placement, best.offer(placement), auctioneer.steering.dual)
        # Greedy's placement, or another method's, may be the best and yet be loosely packed.
        if best.placement is not None and best.phi < self._packed_phi:
            self._repack(best.placement.copy(), best.phi, auctioneer.steering.dual)

    def _repack(self, placement: Bits, phi: float, dual: float) -> None:
        if is_worth_packing(phi, dual, self._run.stop.target_gap) and np.ptp(self._run.model.size) > 0:
            repack(self._run, placement)
            self._packed_phi = min(self._packed_phi, self._run.best.offer(placement))
