"""Rounds of the auction: call for bids, move the prices, and round to a placement."""

import math
from itertools import count

from cacheplace.arrays import Bits
from cacheplace.kernels.random import new_seed
from cacheplace.optimize.methods.auction.dual_newton import clear
from cacheplace.optimize.methods.auction.greedy import fill_greedily
from cacheplace.optimize.methods.auction.pricing import Call, bid
from cacheplace.optimize.methods.auction.repair import make_fit, use_spare_room
from cacheplace.optimize.methods.auction.restricted_master import Market, open_market
from cacheplace.optimize.methods.auction.rounding import round_market
from cacheplace.optimize.methods.auction.trust_region import Steering
from cacheplace.optimize.state.context import Run, Steps
from cacheplace.optimize.subproblem.column_pool import Shortlists


class Auctioneer:
    def __init__(self, run: Run, lists: Shortlists, steering: Steering, opening: Bits) -> None:
        self._run, self._lists, self.steering, self._opening = run, lists, steering, opening
        self._hunches = run.rng.uniform(-1, 1, len(steering.prices) + 4099)

    def settle(self, rounds: int, kicks: float, allowance: float) -> Steps:
        """Hold these rounds of bids, and quick ones after them for as long as the prices are far off."""
        run, steering, stop, best = self._run, self.steering, self._run.stop, self._run.best
        for held in count(1):
            self.call_bids(kicks if held <= rounds else 0.0, allowance)
            yield
            market = self.open_market()
            if steering.note_bids(market.value, market.load):
                steering.move(*clear(run, market, *steering.box, steering.heat), stop.iterations)
            late = best.proof is None and stop.seconds > stop.seconds_left
            if late or steering.has_settled(held - rounds, best.gap if best.proof else math.inf):
                return

    def call_bids(self, kicks: float, allowance: float) -> None:
        run, prices, radius = self._run, self.steering.prices, self.steering.radius
        reach, tariff = float(radius.mean()) + 8 * self.steering.heat, run.resources.tariff(prices)
        call = Call(prices, tariff, radius, reach, allowance, self._hunches, kicks, new_seed(run.rng))
        run.team.share(bid, run.desks, self._lists, call, self._opening)

    def open_market(self) -> Market:
        steering = self.steering
        return open_market(self._run, self._lists, steering.prices, steering.radius, 6 * steering.heat, 0.0)

    def place(self, warmth: float, zeal: float) -> tuple[Bits, bool]:
        """A placement at the present prices, and whether it fits."""
        run, prices = self._run, self.steering.prices
        placement = round_market(run, self._lists, prices, self.steering.heat, warmth, zeal)
        if fits := make_fit(run, placement, prices):
            fill_greedily(run, placement)
            use_spare_room(run, placement)
        return placement, fits
