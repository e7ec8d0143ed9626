"""The prices, and how boldly they may move."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from cacheplace.arrays import Floats, Vector
from cacheplace.optimize.state.context import mean_price

MOST_ROUNDS = 25
# The prices are far off while a move gains the dual this share of the cost.
CONVERGED_GAIN = 2e-4
# Beyond this gap, prices are too coarse for their last digits to matter.
WIDE_GAP = 0.01


@dataclass
class PriceTrustRegion:
    """Shortlists tell the truth only near the prices at which they were drawn up.

    So each price has a radius that limits its step. It grows while the price keeps going one way, and
    shrinks when the price turns or comes to rest.
    """

    limit: Vector
    min_capacity_value: float
    prices: Vector
    radius: Vector
    last_step: Vector
    smoothing: float
    # At the last bids: the dual's value, and the cost without rent.
    dual: float = -math.inf
    cost: float = 1.0
    # Of the last move: the dual's gain as a share of the cost, and the share of steps that a radius limited.
    gain: float = 0.0
    share_at_bound: float = 0.0

    @classmethod
    def at(cls, prices: Floats, limit: Floats, min_capacity_value: float) -> Self:
        level = mean_price(prices, limit, min_capacity_value)
        return cls(
            limit, min_capacity_value, prices, 0.02 * (prices + level), np.zeros(len(prices)), 0.01 * level
        )

    @property
    def box(self) -> tuple[Floats, Floats]:
        """The least and the most that the next step may be."""
        return -np.minimum(self.radius, self.prices), self.radius

    def record_pricing(self, value: float, usage: Floats) -> bool:
        """Take in the best sets' cost plus rent, and their load. Returns whether the prices must move."""
        dual = value - float((self.prices * self.limit).sum())
        self.cost = max(value - float((self.prices * usage).sum()), 1e-9 * value) or 1
        cleared = (usage <= self.limit).all() and not (self.prices * (self.limit - usage)).any()
        if dual < self.dual - 0.002 * self.cost and not cleared:
            self.radius = 0.5 * self.radius
        self.dual, self.gain, self.share_at_bound = dual, 0.0, 0.0
        return not cleared

    def move(self, step: Floats, gain: float, iterations: int) -> None:
        radius, length = self.radius, np.abs(step)
        self.prices = np.maximum(self.prices + step, 0)
        self.gain, self.share_at_bound = gain / self.cost, float(np.mean(length >= 0.9 * radius))
        scale = min(
            mean_price(self.prices, self.limit, self.min_capacity_value), self.cost / self.limit.sum()
        )
        coolest = scale * max(0.002 * 0.5**iterations, 1e-10)
        wanted = 0.3 * float(np.median(length))
        self.smoothing = max(min(wanted, 1.5 * self.smoothing), 0.4 * self.smoothing, coolest)
        at_the_edge = np.where(step * self.last_step >= 0, 1.7, 0.5) * radius
        within = np.clip(1.5 * length, 0.5 * radius, radius)
        self.radius = np.maximum(np.where(length >= 0.9 * radius, at_the_edge, within), 2 * self.smoothing)
        self.last_step = step

    def has_converged(self, extra_rounds: int, proven_gap: float) -> bool:
        """`extra_rounds` have been held beyond those that were planned. With no proof the gap is infinite."""
        # Rounding needs the loads to clear, even where the dual has little more to gain.
        enough = 1e-6 if self.share_at_bound > 0.2 and extra_rounds < 2 else CONVERGED_GAIN
        if WIDE_GAP < proven_gap < math.inf:
            enough = 0.02 * proven_gap
        return extra_rounds >= MOST_ROUNDS or (extra_rounds >= 0 and self.gain < enough)
