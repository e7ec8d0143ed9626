"""The prices, and how boldly they may move."""

import numpy as np

from cacheplace.arrays import Bits, Floats
from cacheplace.kernels.chance import new_seed
from cacheplace.location.shortlist import Shortlists
from cacheplace.run import Run, Steps
from cacheplace.solvers.auction.bidding import bid
from cacheplace.solvers.auction.clearing import clear
from cacheplace.solvers.auction.market import open_market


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
        self._last_step = np.zeros(len(prices))

    @property
    def level(self) -> float:
        return self._run.level(self.prices)

    def hold_rounds(self, rounds: int, kicks: float) -> Steps:
        for _ in range(rounds):
            self._call_bids(kicks)
            yield
            self.move_prices()

    def _call_bids(self, kicks: float) -> None:
        run, reach = self._run, 2 * float(self._radius.mean()) + 8 * self.heat
        tariff, seed = run.resources.tariff(self.prices), new_seed(run.rng)
        run.team.share(bid, run.desks, self._lists, self.prices, tariff, self._opening, reach, kicks, seed)

    def move_prices(self) -> None:
        run, radius = self._run, self._radius
        market = open_market(run, self._lists, self.prices, radius, 6 * self.heat, 0.0)
        unused = run.resources.limit - market.load
        if (unused >= 0).all() and not (self.prices * unused).any():
            return
        step = clear(run, market, -np.minimum(radius, self.prices), radius, self.heat)
        self.prices = np.maximum(self.prices + step, 0)
        coolest = self.level * max(0.002 * 0.7**run.stop.iterations, 1e-10)
        self.heat = max(
            float(np.clip(0.3 * np.abs(step).mean(), self.heat / 2, self.heat * 1)),
            coolest,
        )
        at_the_edge = np.where(step * self._last_step >= 0, 1.5, 0.5) * radius
        within = np.clip(1.5 * np.abs(step), 0.6 * radius, radius)
        self._radius = np.maximum(np.where(np.abs(step) >= 0.9 * radius, at_the_edge, within), 2 * self.heat)
        self._last_step = step
