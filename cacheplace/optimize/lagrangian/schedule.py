"""How hard to work on each proof: harder each time, for as long as unproved objects hold much of the gap."""

import math
from dataclasses import dataclass
from typing import Protocol, Self

from cacheplace.kernels.simd import LANES
from cacheplace.model.problem import ProblemData

# Proofs leave about patience ** −0.6 of slack. Each may be this many times as patient as the one before.
LEAST_GROWTH, USUAL_GROWTH, MOST_GROWTH = 2, 5, 25

# Where a proof takes many seconds, a quick one goes first. It gives an early bound, and its slack tells how
# patient the next must be to reach the target in one go.
WORK_WORTH_SCOUTING, SCOUT_HASTE, MOST_GROWTH_AFTER_SCOUTING = 5e7, 10, 300
ROOT_STEPS, SCOUT_STEPS = 200, 40


class Standing(Protocol):
    @property
    def phi(self) -> float: ...
    @property
    def lower_bound(self) -> float: ...


@dataclass
class BoundSchedule:
    """`work` is that of one step on every object. `bound` and `subproblem_gap` are those of the last proof."""

    work: float
    work_per_gap: float = 0.0
    bound: float = -math.inf
    subproblem_gap: float = 0.0
    is_probe: bool = False

    @classmethod
    def of(cls, data: ProblemData) -> Self:
        return cls(len(data.rate) * (len(data.capacity) + 100) / LANES + 1e4)

    @property
    def root_steps(self) -> int:
        return SCOUT_STEPS if self.is_probe else ROOT_STEPS

    def increase_budget(self, best: Standing, target_gap: float, dual: float) -> None:
        """Set the patience of the next proof; `dual` is about what its prices could prove."""
        gap = best.phi - best.lower_bound
        if not self.work_per_gap:
            self.is_probe = self.work > WORK_WORTH_SCOUTING
            self.work_per_gap = 30_000 * self.work / (min(best.phi, abs(dual)) or 1)
            self.work_per_gap /= SCOUT_HASTE if self.is_probe else 1
        elif self.is_probe:
            growth = _growth(self.subproblem_gap, 0.7 * target_gap * abs(dual)) or 0
            self.work_per_gap *= min(max(growth, SCOUT_HASTE), MOST_GROWTH_AFTER_SCOUTING)
            self.is_probe = False
        elif self.subproblem_gap >= 0.1 * gap:
            affordable = 0.7 * (target_gap * best.phi - max(gap - self.subproblem_gap, 0))
            growth = _growth(self.subproblem_gap, affordable) or USUAL_GROWTH
            self.work_per_gap *= min(max(growth, LEAST_GROWTH), MOST_GROWTH)

    def prefers_old_prices(self, best: Standing, dual: float) -> bool:
        """Whether the new prices are hardly better. At the old ones, what is proved stays proved."""
        return self.subproblem_gap > max(0.8 * (dual - self.bound), 0.2 * (best.phi - self.bound))

    def could_close_the_gap(self, best: Standing, target_gap: float) -> bool:
        """Whether more branching at the last prices could reach the target, with no better placement."""
        return best.phi - self.bound - self.subproblem_gap < 0.5 * target_gap * best.phi < math.inf


def _growth(subproblem_gap: float, affordable: float) -> float | None:
    """By how much patience must grow to leave only this much slack."""
    return math.pow(min(max(subproblem_gap, 0) / affordable, 1e3), 1 / 0.6) if affordable > 0 else None
