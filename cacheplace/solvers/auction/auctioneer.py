"""The prices, and how boldly they may move."""

import math

import numpy as np

from cacheplace.arrays import Bits, Floats
from cacheplace.kernels.chance import new_seed
from cacheplace.location.shortlist import Shortlists
from cacheplace.run import Run, Steps
from cacheplace.solvers.auction.bidding import Call, bid
from cacheplace.solvers.auction.clearing import clear
from cacheplace.solvers.auction.market import open_market

MOST_ROUNDS = 25
# Beyond this gap, prices are too coarse for their last digits to matter.
WIDE_GAP = 0.01


class Auctioneer:
    """Shortlists tell the truth only near the prices at which they were drawn up.

    So each price has a radius that limits its step. It grows while the price keeps going one way, and
    shrinks when the price turns or comes to rest.
    """

    def __init__(self, run: Run, lists: Shortlists, prices: Floats, opening: Bits) -> None:
        self._run, self._lists, self._opening = run, lists, opening
        self.prices = prices
        self.heat = 0.01 * self.level
        self._radius = 0.02 * (prices + self.level)
        self._hunches = run.rng.uniform(-1, 1, len(prices) + 4099)
        self.dual = -np.inf
        self._last_step = np.zeros(len(prices))

    @property
    def level(self) -> float:
        return self._run.level(self.prices)

    def settle(self, rounds: int, kicks: float, allowance: float) -> Steps:
        """Hold these rounds of bids, and quick ones after them for as long as the prices are far off."""
        for held in range(MOST_ROUNDS):
            self._call_bids(kicks if held < rounds else 0.0, allowance)
            yield
            gain, held_back = self._move_prices()
            extra, stop, best = held + 1 - rounds, self._run.stop, self._run.best
            # Rounding needs the loads to clear, even where the dual has little more to gain.
            enough = 1e-6 if held_back > 0.2 and extra < 2 else 2e-4
            if best.proof is not None and WIDE_GAP < best.gap < math.inf:
                enough = 0.02 * best.gap
            late = best.proof is None and stop.seconds > stop.seconds_left
            if late or (gain < enough and extra >= 0):
                return

    def _call_bids(self, kicks: float, allowance: float) -> None:
        run, prices, radius = self._run, self.prices, self._radius
        reach = 1 * float(radius.mean()) + 8 * self.heat
        call = Call(
            prices,
            run.resources.tariff(prices),
            radius,
            reach,
            allowance,
            self._hunches,
            kicks,
            new_seed(run.rng),
        )
        run.team.share(bid, run.desks, self._lists, call, self._opening)

    def _move_prices(self) -> tuple[float, float]:
        """Returns the dual's gain as a share of the cost, and the share of steps that a radius held back."""
        run, limit = self._run, self._run.resources.limit
        market = open_market(run, self._lists, self.prices, self._radius, 6 * self.heat, 0.0)
        cost = max(market.value - float((self.prices * market.load).sum()), 1e-9 * market.value) or 1
        dual = market.value - float((self.prices * limit).sum())
        if (market.load <= limit).all() and not (self.prices * (limit - market.load)).any():
            self.dual = dual
            return 0, 0
        if dual < self.dual - 0.002 * cost:
            self._radius *= 0.5
        step, gain = clear(run, market, -np.minimum(self._radius, self.prices), self._radius, self.heat)
        self.prices, self.dual = np.maximum(self.prices + step, 0), dual
        held_back = float(np.mean(np.abs(step) >= 0.9 * self._radius))
        self._adapt(step, min(self.level, cost / limit.sum()))
        return gain / cost, held_back

    def _adapt(self, step: Floats, scale: float) -> None:
        radius, length = self._radius, np.abs(step)
        coolest = scale * max(0.002 * 0.5**self._run.stop.iterations, 1e-10)
        wanted = 0.3 * float(np.median(length))
        self.heat = max(min(wanted, 1.5 * self.heat), 0.4 * self.heat, coolest)
        at_the_edge = np.where(step * self._last_step >= 0, 1.7, 0.5) * radius
        within = np.clip(1.5 * length, 0.5 * radius, radius)
        self._radius = np.maximum(np.where(length >= 0.9 * radius, at_the_edge, within), 2 * self.heat)
        self._last_step = step
