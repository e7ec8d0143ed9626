"""How much search an iteration of the auction spends on pricing and on rounding."""

import math
from dataclasses import dataclass

import numpy as np

from cacheplace.optimize.methods.auction.rounding import rounding_window

# The first placement is wanted soon, so it gets little search. Tuned.
INITIAL_EFFORT = 0.3
INITIAL_PERTURBATIONS = 0.3
# The level grows by this factor in each iteration, up to a limit that keeps iterations short. Tuned.
LEVEL_GROWTH, MAX_LEVEL = 1.3, 100
# The perturbations for each copy at level 1. Tuned.
BASE_PERTURBATIONS = 0.5
# The best rounding temperature is not known, so each iteration draws one, log-uniformly, from this many
# powers of e below its estimate. Tuned.
TEMPERATURE_LOG_RANGE = 4


@dataclass
class SearchEffort:
    """The effort of one iteration. Rounding's work is in proportion to `level`, and pricing's to its root.

    At a `rounding_temperature` of 0, rounding chooses its own.
    """

    level: float = 1.0
    rounding_temperature: float = 0.0

    @property
    def perturbations(self) -> float:
        """How often pricing perturbs an object's local optimum, for each copy that the object has."""
        return BASE_PERTURBATIONS * math.sqrt(self.level)

    @property
    def rounding_window(self) -> float:
        """The highest reduced cost at which a column is still of use to rounding."""
        return rounding_window(self.rounding_temperature)

    def increase(self, rounding_loss: float, resources: int, rng: np.random.Generator) -> None:
        """Raise the level, and draw the next rounding temperature.

        `rounding_loss` is the incumbent's Φ less the dual. It is infinite if there is no incumbent.
        """
        self.level = min(self.level * LEVEL_GROWTH, MAX_LEVEL)
        if rounding_loss < math.inf:
            # To do better, rounding must exchange columns whose reduced costs are of this order.
            loss_per_resource = max(rounding_loss, 0) / resources
            self.rounding_temperature = loss_per_resource * math.exp(rng.uniform(-TEMPERATURE_LOG_RANGE, 0))
