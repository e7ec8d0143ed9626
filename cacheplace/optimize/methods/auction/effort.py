"""How hard an iteration of the auction searches and rounds."""

import math
from dataclasses import dataclass

import numpy as np

from cacheplace.optimize.methods.auction.rounding import WINDOW

# The first placement is wanted soon.
INITIAL_EFFORT, INITIAL_PERTURBATIONS, INITIAL_PRICING_PASSES = 0.3, 0.3, 2


@dataclass
class SearchEffort:
    level: float = 1.0
    rounding_temperature: float = 0.0

    @property
    def perturbations(self) -> float:
        return 0.5 * math.sqrt(self.level)

    @property
    def allowance(self) -> float:
        """The most that a set may lose and still be of use to rounding."""
        return WINDOW * self.rounding_temperature

    def rise(self, loss: float, resources: int, rng: np.random.Generator) -> None:
        """`loss` is how far the best placement is above the dual; infinite if there is none."""
        self.level = min(self.level * 1.3, 100)
        if loss < math.inf:
            # Rounding costs each resource about this much; a better one must trade in losses of that order.
            self.rounding_temperature = max(loss, 0) / resources * math.exp(rng.uniform(-4, 0))
