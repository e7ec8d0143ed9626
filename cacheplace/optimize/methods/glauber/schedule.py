"""How many steps an anneal takes, and at which temperatures."""

import numpy as np

from cacheplace.arrays import Floats

# Temperatures, 1/β, as shares of what a typical copy is worth.
LEVELS = np.geomspace(2, 2e-4, 52)


class Schedule:
    """Steps are wasted where the placement is molten, and where it is frozen.

    So each anneal notes the turnover at each level, the share of the copies that changed there, and the
    next dwells where that was neither near its highest nor near 0. `choices` is caches × objects.
    """

    def __init__(self, choices: int) -> None:
        self._choices = choices
        self._length = 0
        self._weights = np.full(len(LEVELS), 1 / len(LEVELS))

    def next_plan(self, copies: int, affordable: float) -> Floats:
        """The steps at each level: twice as many as last time, up to what a small instance could need."""
        self._length = min(2 * self._length or 50 * copies + 5000, 100 * self._choices**2 + 5000)
        # A short anneal must not melt what it could not build again.
        steps = min(self._length, affordable)
        hottest = max(steps / self._choices / 300, min(steps / (copies + 1) / 1000, 0.05), LEVELS[-1])
        weights = self._weights * (hottest >= LEVELS)
        plan: Floats = self._length * weights / weights.sum()
        return plan

    def learn(self, turnover: Floats) -> None:
        promise = turnover * np.maximum(0.9 * turnover.max() - turnover, 0)
        if promise.any():
            self._weights = 0.4 * self._weights + 0.55 * promise / promise.sum() + 0.05 / len(LEVELS)
