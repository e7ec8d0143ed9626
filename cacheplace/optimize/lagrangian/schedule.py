"""The prices and the budget of each pass of the Lagrangian bound.

The gap between Φ and the bound has two parts. The "subproblem gap" is what branch and bound has left open.
The rest comes from rounding and from the prices. A pass is allowed the subproblem gap that the rest leaves of
the target. Where that is nothing, the budget grows from pass to pass while the subproblem gap matters.
"""

import math
from dataclasses import dataclass
from typing import Protocol, Self

from cacheplace.arrays import Floats, Vector
from cacheplace.kernels.simd import LANES
from cacheplace.optimize.lagrangian.bound_pass import BoundPlan, predicted_budget

# All of these values are tuned.
# The first pass is allowed this share of the target gap. The rest is for rounding and for the prices, which
# lose less on a problem whose pass takes seconds.
FIRST_TARGET_SHARE, LARGE_FIRST_TARGET_SHARE = 0.6, 0.8
# A later pass is allowed this share of what the rest of the gap leaves of the target.
TARGET_SHARE = 0.9
# The budget grows only while the subproblem gap is at least this share of the whole gap.
MIN_SUBPROBLEM_GAP_SHARE = 0.1
# The limits on its growth from one pass to the next, and the growth when no budget would reach the target.
MIN_GROWTH, MAX_GROWTH = 2, 25
DEFAULT_GROWTH = 5

# The work of one step counts each demand pair against every cache and this many more, plus a fixed part.
PAIR_OVERHEAD_CACHES = 100
FIXED_STEP_WORK = 1e4
# The first budget allows the work of this many steps for a gap that is as large as Φ itself.
INITIAL_STEPS_PER_RELATIVE_GAP = 30_000
# The most ascents at the root of each subproblem.
ROOT_ASCENTS = 14

# Above this work for one step, the first pass takes long, so a quick one with no branching goes before it.
MIN_WORK_FOR_QUICK_PASS = 2e6
QUICK_ROOT_ASCENTS = 1
QUICK_BUDGET_SHARE = 1e-6
# Above this, the first pass takes seconds.
WORK_FOR_SECONDS = 2e7

# The last prices are kept while their subproblem gap exceeds both this share of the rise in the bound that
# new prices promise, and this share of the gap.
KEEP_PRICES_RISE_SHARE = 0.8
KEEP_PRICES_GAP_SHARE = 0.2
# Branching could reach the target if the rest of the gap is below this share of the target.
CLOSABLE_TARGET_SHARE = 0.8


class PhiAndBound(Protocol):
    """The best Φ and the best lower bound so far."""

    @property
    def phi(self) -> float: ...
    @property
    def lower_bound(self) -> float: ...


@dataclass
class BoundSchedule:
    """The results of the last pass that branched, from which the next is planned."""

    # The vector operations that one subgradient step on every object takes.
    work: float
    # The caller sets these. The prices are None until a pass has run.
    prices: Vector | None = None
    work_per_gap: float = 0.0
    bound: float = -math.inf
    subproblem_gap: float = 0.0

    @classmethod
    def of(cls, pairs: int, caches: int) -> Self:
        """Return the schedule for a problem of this size, before its first pass."""
        return cls(pairs * (caches + PAIR_OVERHEAD_CACHES) / LANES + FIXED_STEP_WORK)

    @property
    def needs_quick_pass(self) -> bool:
        return self.work > MIN_WORK_FOR_QUICK_PASS

    @property
    def takes_seconds(self) -> bool:
        return self.work > WORK_FOR_SECONDS

    def plan_quick_pass(self, incumbent: PhiAndBound, prices: Floats, dual: float) -> BoundPlan:
        """Return a pass that gives an early bound, and fees from which the next can start."""
        budget = QUICK_BUDGET_SHARE * self._first_budget(incumbent, dual)
        return BoundPlan(prices, QUICK_ROOT_ASCENTS, budget, budget, budget, 0.0)

    def plan_pass(self, incumbent: PhiAndBound, target_gap: float, prices: Floats, dual: float) -> BoundPlan:
        """Return the next pass. `dual` estimates the bound that these prices could give.

        If that is hardly better than the last pass's, the pass stays at the last prices.
        """
        if self.prices is None:
            return self._plan_first_pass(incumbent, target_gap, prices, dual)
        gap = incumbent.phi - incumbent.lower_bound
        if self.prefers_old_prices(incumbent, dual):
            prices, dual = self.prices, self.bound + self.subproblem_gap
        allowed_gap = TARGET_SHARE * (target_gap * incumbent.phi - max(incumbent.phi - dual, 0))
        last = self.work_per_gap
        if allowed_gap > 0:
            budget = predicted_budget(last, self.subproblem_gap, allowed_gap)
            lowest = last * (MIN_GROWTH if prices is self.prices else 1)
            budget = min(max(budget, lowest), MAX_GROWTH * last)
            return BoundPlan(prices, ROOT_ASCENTS, budget, lowest, MAX_GROWTH * last, allowed_gap)
        budget = last * (DEFAULT_GROWTH if self.subproblem_gap >= MIN_SUBPROBLEM_GAP_SHARE * gap else 1)
        return BoundPlan(prices, ROOT_ASCENTS, budget, budget, budget, 0.0)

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

    def _plan_first_pass(
        self, incumbent: PhiAndBound, target_gap: float, prices: Floats, dual: float
    ) -> BoundPlan:
        budget = self._first_budget(incumbent, dual)
        target = target_gap * abs(dual)
        if not target > 0:
            return BoundPlan(prices, ROOT_ASCENTS, budget, budget, budget, 0.0)
        allowed_gap = (LARGE_FIRST_TARGET_SHARE if self.takes_seconds else FIRST_TARGET_SHARE) * target
        return BoundPlan(
            prices, ROOT_ASCENTS, budget, budget / MAX_GROWTH**2, budget * MAX_GROWTH, allowed_gap
        )

    def _first_budget(self, incumbent: PhiAndBound, dual: float) -> float:
        return INITIAL_STEPS_PER_RELATIVE_GAP * self.work / (min(incumbent.phi, abs(dual)) or 1)
