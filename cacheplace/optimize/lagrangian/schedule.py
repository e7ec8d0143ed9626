"""How much branching each pass of the Lagrangian bound may do.

The budget is `work_per_gap`: branch and bound leaves an object once it has spent that much work for each unit
of the object's remaining gap. Those remaining gaps add up to the "subproblem gap". As long as it is a large
part of the gap between Φ and the bound, the budget grows, by the factor that a power law predicts will reach
the target gap.
"""

import math
from dataclasses import dataclass
from typing import Protocol, Self

from cacheplace.kernels.simd import LANES
from cacheplace.model.problem import ProblemData

# All of these values are tuned.
# The subproblem gap that a pass leaves is about proportional to work_per_gap ** −GAP_EXPONENT.
GAP_EXPONENT = 0.6
# The model is asked for no more than this factor of reduction, so that its power cannot overflow.
MAX_GAP_REDUCTION = 1e3
# A pass aims at this share of the subproblem gap that the target allows, since the model is rough.
TARGET_SHARE = 0.7
# The budget grows only while the subproblem gap is at least this share of the whole gap.
MIN_SUBPROBLEM_GAP_SHARE = 0.1
# The limits on its growth from one pass to the next, and the growth when the model gives no answer.
MIN_GROWTH, MAX_GROWTH = 2, 25
DEFAULT_GROWTH = 5

# The work of one step counts each demand pair against every cache and this many more, plus a fixed part.
PAIR_OVERHEAD_CACHES = 100
FIXED_STEP_WORK = 1e4
# The first budget allows the work of this many steps for a gap that is as large as Φ itself.
INITIAL_STEPS_PER_RELATIVE_GAP = 30_000
# The number of subgradient steps at the root of each subproblem.
ROOT_STEPS = 200

# Above this work for one step, a pass takes many seconds, so a cheap probe goes first. The probe gives an
# early bound, and its subproblem gap predicts the budget with which the next pass reaches the target.
MIN_WORK_FOR_PROBE = 5e7
PROBE_ROOT_STEPS = 40
PROBE_BUDGET_DIVISOR = 10
MAX_GROWTH_AFTER_PROBE = 300

# The last prices are kept while their subproblem gap exceeds both this share of the rise in the bound that
# new prices promise, and this share of the gap.
KEEP_PRICES_RISE_SHARE = 0.8
KEEP_PRICES_GAP_SHARE = 0.2
# Branching could reach the target if the rest of the gap is below this share of the target.
CLOSABLE_TARGET_SHARE = 0.5


class PhiAndBound(Protocol):
    """The best Φ and the best lower bound so far, as an incumbent or a shard coordinator has them."""

    @property
    def phi(self) -> float: ...
    @property
    def lower_bound(self) -> float: ...


@dataclass
class BoundSchedule:
    """The budget of the next pass, and the results of the last one from which it is chosen."""

    # The vector operations that one subgradient step on every object takes.
    work: float
    # The budget. It is 0 until the first pass is planned.
    work_per_gap: float = 0.0
    # The results of the last pass, which the caller sets.
    bound: float = -math.inf
    subproblem_gap: float = 0.0
    # Whether the pass that was planned last is a probe.
    is_probe: bool = False

    @classmethod
    def of(cls, data: ProblemData) -> Self:
        """Return the schedule for this problem, before its first pass."""
        return cls(len(data.rate) * (len(data.capacity) + PAIR_OVERHEAD_CACHES) / LANES + FIXED_STEP_WORK)

    @property
    def root_steps(self) -> int:
        """The most subgradient steps that the planned pass takes at a root."""
        return PROBE_ROOT_STEPS if self.is_probe else ROOT_STEPS

    def increase_budget(self, incumbent: PhiAndBound, target_gap: float, dual: float) -> None:
        """Plan the next pass. `dual` estimates the bound that its prices could give."""
        gap = incumbent.phi - incumbent.lower_bound
        if not self.work_per_gap:
            self.is_probe = self.work > MIN_WORK_FOR_PROBE
            cost_scale = min(incumbent.phi, abs(dual)) or 1
            self.work_per_gap = INITIAL_STEPS_PER_RELATIVE_GAP * self.work / cost_scale
            self.work_per_gap /= PROBE_BUDGET_DIVISOR if self.is_probe else 1
        elif self.is_probe:
            growth = _predicted_growth(self.subproblem_gap, TARGET_SHARE * target_gap * abs(dual)) or 0
            self.work_per_gap *= min(max(growth, PROBE_BUDGET_DIVISOR), MAX_GROWTH_AFTER_PROBE)
            self.is_probe = False
        elif self.subproblem_gap >= MIN_SUBPROBLEM_GAP_SHARE * gap:
            # Branching cannot close the rest of the gap, so only what that leaves of the target is allowed.
            allowed_gap = TARGET_SHARE * (target_gap * incumbent.phi - max(gap - self.subproblem_gap, 0))
            growth = _predicted_growth(self.subproblem_gap, allowed_gap) or DEFAULT_GROWTH
            self.work_per_gap *= min(max(growth, MIN_GROWTH), MAX_GROWTH)

    def prefers_old_prices(self, incumbent: PhiAndBound, dual: float) -> bool:
        """Return whether more branching at the last prices is likely to gain more than new prices would.

        At the last prices every object keeps the bound that it has, while new prices make it start again.
        """
        promised_rise = dual - self.bound
        gap = incumbent.phi - self.bound
        return self.subproblem_gap > max(KEEP_PRICES_RISE_SHARE * promised_rise, KEEP_PRICES_GAP_SHARE * gap)

    def could_close_the_gap(self, incumbent: PhiAndBound, target_gap: float) -> bool:
        """Return whether more branching at the last prices could reach the target at the present Φ."""
        rest_of_gap = incumbent.phi - self.bound - self.subproblem_gap
        return rest_of_gap < CLOSABLE_TARGET_SHARE * target_gap * incumbent.phi < math.inf


def _predicted_growth(subproblem_gap: float, allowed_gap: float) -> float | None:
    """Return the factor on the budget that would leave only `allowed_gap`, or None if none would."""
    if allowed_gap > 0:
        reduction = min(max(subproblem_gap, 0) / allowed_gap, MAX_GAP_REDUCTION)
        return math.pow(reduction, 1 / GAP_EXPONENT)
    return None
