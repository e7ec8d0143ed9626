"""The prices, and how boldly they may move."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from cacheplace.arrays import Floats, Vector
from cacheplace.optimize.state.context import mean_price

MOST_ROUNDS = 25
# The prices are far off while a move gains the dual this share of the cost.
FAR_OFF = 2e-4
# Beyond this gap, prices are too coarse for their last digits to matter.
WIDE_GAP = 0.01


@dataclass
class Steering:
    """Shortlists tell the truth only near the prices at which they were drawn up.

    So each price has a radius that limits its step. It grows while the price keeps going one way, and
    shrinks when the price turns or comes to rest.
    """

    limit: Vector
    least_rent: float
    prices: Vector
    radius: Vector
    last_step: Vector
    heat: float
    # At the last bids: the dual's value, and the cost without rent.
    dual: float = -math.inf
    cost: float = 1.0
    # Of the last move: the dual's gain as a share of the cost, and the share of steps that a radius limited.
    gain: float = 0.0
    held_back: float = 0.0

    @classmethod
    def at(cls, prices: Floats, limit: Floats, least_rent: float) -> Self:
        level = mean_price(prices, limit, least_rent)
        return cls(limit, least_rent, prices, 0.02 * (prices + level), np.zeros(len(prices)), 0.01 * level)

    @property
    def box(self) -> tuple[Floats, Floats]:
        """The least and the most that the next step may be."""
        return -np.minimum(self.radius, self.prices), self.radius

    def note_bids(self, value: float, load: Floats) -> bool:
        """Take in the best sets' cost plus rent, and their load. Returns whether the prices must move."""
        dual = value - float((self.prices * self.limit).sum())
        self.cost = max(value - float((self.prices * load).sum()), 1e-9 * value) or 1
        cleared = (load <= self.limit).all() and not (self.prices * (self.limit - load)).any()
        if dual < self.dual - 0.002 * self.cost and not cleared:
            self.radius = 0.5 * self.radius
        self.dual, self.gain, self.held_back = dual, 0.0, 0.0
        return not cleared

    def move(self, step: Floats, gain: float, iterations: int) -> None:
        radius, length = self.radius, np.abs(step)
        self.prices = np.maximum(self.prices + step, 0)
        self.gain, self.held_back = gain / self.cost, float(np.mean(length >= 0.9 * radius))
        scale = min(mean_price(self.prices, self.limit, self.least_rent), self.cost / self.limit.sum())
        coolest = scale * max(0.002 * 0.5**iterations, 1e-10)
        wanted = 0.3 * float(np.median(length))
        self.heat = max(min(wanted, 1.5 * self.heat), 0.4 * self.heat, coolest)
        at_the_edge = np.where(step * self.last_step >= 0, 1.7, 0.5) * radius
        within = np.clip(1.5 * length, 0.5 * radius, radius)
        self.radius = np.maximum(np.where(length >= 0.9 * radius, at_the_edge, within), 2 * self.heat)
        self.last_step = step

    def has_settled(self, extra_rounds: int, proven_gap: float) -> bool:
        """`extra_rounds` have been held beyond those that were planned. With no proof the gap is infinite."""
        # Rounding needs the loads to clear, even where the dual has little more to gain.
        enough = 1e-6 if self.held_back > 0.2 and extra_rounds < 2 else FAR_OFF
        if WIDE_GAP < proven_gap < math.inf:
            enough = 0.02 * proven_gap
        return extra_rounds >= MOST_ROUNDS or (extra_rounds >= 0 and self.gain < enough)
