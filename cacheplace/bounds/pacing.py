"""How hard to work on each proof: harder each time, for as long as unproved objects hold much of the gap."""

import math
from dataclasses import dataclass
from typing import Protocol, Self

from cacheplace.kernels.lanes import LANES
from cacheplace.problem import Model

# Proofs leave about patience ** −0.6 of slack. Each may be this many times as patient as the one before.
LEAST_GROWTH, USUAL_GROWTH, MOST_GROWTH = 2, 5, 25


class Standing(Protocol):
    @property
    def phi(self) -> float: ...
    @property
    def lower_bound(self) -> float: ...


@dataclass
class Pace:
    """`work` is that of one step on every object. `bound` and `slack` are those of the last proof."""

    work: float
    patience: float = 0.0
    bound: float = -math.inf
    slack: float = 0.0

    @classmethod
    def of(cls, model: Model) -> Self:
        return cls(len(model.rate) * (len(model.capacity) + 100) / LANES + 1e4)

    def quicken(self, best: Standing, target_gap: float, dual: float) -> None:
        """Set the patience of the next proof; `dual` is about what its prices could prove."""
        gap = best.phi - best.lower_bound
        if not self.patience:
            self.patience = 30_000 * self.work / (min(best.phi, abs(dual)) or 1)
        elif self.slack >= 0.1 * gap:
            affordable = 0.7 * (target_gap * best.phi - max(gap - self.slack, 0))
            growth = min(self.slack / affordable, 1e3) ** (1 / 0.6) if affordable > 0 else USUAL_GROWTH
            self.patience *= min(max(growth, LEAST_GROWTH), MOST_GROWTH)

    def prefers_old_prices(self, best: Standing, dual: float) -> bool:
        """Whether the new prices are hardly better. At the old ones, what is proved stays proved."""
        return self.slack > max(0.8 * (dual - self.bound), 0.2 * (best.phi - self.bound))

    def could_close_the_gap(self, best: Standing, target_gap: float) -> bool:
        """Whether more branching at the last prices could reach the target, with no better placement."""
        return best.phi - self.bound - self.slack < 0.5 * target_gap * best.phi < math.inf
