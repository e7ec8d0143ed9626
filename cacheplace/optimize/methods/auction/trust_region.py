"""The Lagrange multipliers ("prices"), with a box trust region for their next step.

The column pools approximate the dual well only near the prices at which they were generated, so each price
may move by at most its radius. A radius grows when a step reaches it in the same direction as the last step.
It shrinks when the step reverses or stays inside the box. All radii shrink when the dual falls markedly.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cacheplace.arrays import Floats, Vector
from cacheplace.optimize.state.context import mean_price

# The prices have converged once a step raises the dual by less than this share of the cost. The second
# share is for problems on which a second pass of branch and bound would cost many passes of pricing. Tuned.
CONVERGED_GAIN, LARGE_CONVERGED_GAIN = 2e-4, 7e-5
# Beyond this gap, prices are too coarse for their last digits to matter.
WIDE_GAP = 0.01
# The first radius, as a share of the price plus the mean price, so that a price of 0 can move too. Tuned.
INITIAL_RADIUS = 0.02
# The cost is the difference of two sums, so under this share of the first it may be mostly rounding error.
MIN_COST_SHARE = 1e-9


@dataclass(frozen=True)
class TrustRegionParams:
    """How the radii and the smoothing follow the steps, and when the prices have converged. All are tuned."""

    # A step of this share of its radius counts as having reached the bound of the box.
    at_bound: float = 0.9
    # The factors by which a radius grows and shrinks.
    growth: float = 1.7
    shrinkage: float = 0.5
    # After a step inside the box, the radius moves toward this multiple of that step.
    radius_per_step: float = 1.5
    # The dual is uncertain on the scale of the smoothing, so a radius is at least this multiple of it.
    min_radius_per_smoothing: int = 2
    # That of a load limit is at least this multiple, because tolls that were 0 must often rise together.
    min_load_radius_per_smoothing: int = 8
    # As a share of its price, it is also at least this multiple of the mean price's step. That is capped,
    # or prices that the pools cannot balance would rise without end.
    radius_per_mean_step: float = 2
    max_common_radius: float = 0.05
    # A fall in the dual of this share of the cost shows that the last step went too far.
    marked_fall: float = 0.002
    # With load limits, a step after which it falls by this share is undone (a null step).
    overshoot: float = 0.004

    # The first smoothing, as a share of the first radius times the mean price.
    initial_smoothing: float = 0.5
    # The smoothing moves toward this share of the median step, by a factor between the next two.
    smoothing_per_step: float = 0.3
    min_smoothing_factor: float = 0.4
    max_smoothing_factor: float = 1.5
    # It is at least this share of the median step of the tolls, which may be far longer than the others.
    toll_smoothing: float = 0.15
    # The floor on the smoothing, as a share of the mean price: its first value, its factor for each
    # iteration, and its last value.
    initial_smoothing_floor: float = 0.002
    smoothing_floor_decay: float = 0.5
    final_smoothing_floor: float = 1e-10

    # Pricing passes beyond the first stop here, converged or not.
    max_extra_passes: int = 25
    # Rounding needs usage to match the limits, even where the dual has little more to gain. So while more
    # than this share of the steps reach their bound, or the mean price moves by more than the next share, a
    # few extra passes must meet a stricter test.
    unbalanced_share: float = 0.2
    unbalanced_mean_step: float = 0.006
    balancing_passes: int = 3
    balancing_gain: float = 1e-6
    # A gain under this share of the proved gap is not worth another pass.
    gap_gain_share: float = 0.02


PARAMS = TrustRegionParams()


@dataclass
class PriceTrustRegion:
    """The price and the radius of each resource, and the smoothing of the dual."""

    limit: Vector
    min_capacity_value: float
    prices: Vector
    radius: Vector
    last_step: Vector
    smoothing: float
    # At the last pricing pass: the dual's value, and the part of the best columns' value that is Φ.
    dual: float = -math.inf
    cost: float = 1.0
    # Of the last move: the dual's gain as a share of the cost, and the share of steps that a radius limited.
    gain: float = 0.0
    share_at_bound: float = 0.0
    # By what share that move changed the mean price.
    mean_step: float = 0.0

    @classmethod
    def at(
        cls, prices: Floats, limit: Floats, min_capacity_value: float, radius: float = INITIAL_RADIUS
    ) -> Self:
        """Return the first trust region around these prices."""
        mean = mean_price(prices, limit, min_capacity_value)
        return cls(
            limit=limit,
            min_capacity_value=min_capacity_value,
            prices=prices,
            radius=radius * (prices + mean),
            last_step=np.zeros(len(prices)),
            smoothing=PARAMS.initial_smoothing * radius * mean,
        )

    @property
    def mean_price(self) -> float:
        return mean_price(self.prices, self.limit, self.min_capacity_value)

    @property
    def box(self) -> tuple[Floats, Floats]:
        """The lower and upper bounds on the next step. No price may fall below 0."""
        return -np.minimum(self.radius, self.prices), self.radius

    def restricted_to(self, resources: slice) -> Self:
        """Return the region of these resources alone."""
        arrays = self.limit, self.prices, self.radius, self.last_step
        limit, prices, radius, last_step = (array[resources] for array in arrays)
        return replace(self, limit=limit, prices=prices, radius=radius, last_step=last_step)

    def record_pricing(self, value: float, usage: Floats) -> bool:
        """Record the best columns' total value, cost + λ · usage. Return whether the prices must move.

        They need not if the columns are within the limits and complementary slackness holds.
        """
        dual = value - float((self.prices * self.limit).sum())
        self.cost = max(value - float((self.prices * usage).sum()), MIN_COST_SHARE * value) or 1
        is_optimal = (usage <= self.limit).all() and not (self.prices * (self.limit - usage)).any()
        if dual < self.dual - PARAMS.marked_fall * self.cost and not is_optimal:
            self.radius = PARAMS.shrinkage * self.radius
        self.dual = dual
        self.gain = self.share_at_bound = self.mean_step = 0.0
        return not is_optimal

    def has_overshot(self, value: float) -> bool:
        """Return whether best columns of this total value show that the last step has lowered the dual."""
        dual = value - float((self.prices * self.limit).sum())
        return dual < self.dual - PARAMS.overshoot * max(self.cost, abs(self.dual))

    def step_back(self) -> None:
        """Undo the last step, and shrink the radii. The columns that it led to stay in the pools."""
        self.prices = np.maximum(self.prices - self.last_step, 0)
        self.radius = PARAMS.shrinkage * np.clip(
            np.abs(self.last_step), PARAMS.shrinkage * self.radius, self.radius
        )
        self.forget_dual()

    def forget_dual(self) -> None:
        """Note that branching has found better columns. The fall in the dual then shows no bad step."""
        self.dual = -math.inf

    def move(self, step: Floats, gain: float, iterations: int, loads: slice = slice(0)) -> None:
        """Take a step that adds `gain` to the smoothed dual, and adapt the smoothing and the radii to it."""
        length = np.abs(step)
        at_bound = length >= PARAMS.at_bound * self.radius
        self.mean_step = abs(float((step * self.limit).sum())) / (
            self.mean_price * float(self.limit.sum()) or 1
        )
        self.prices = np.maximum(self.prices + step, 0)
        self.gain = gain / self.cost
        self.share_at_bound = float(np.mean(at_bound))
        # A move that all prices make together changes no choice between two caches.
        relative_step = np.minimum(length, np.abs(step - np.median(step)))
        self.smoothing = self._next_smoothing(float(np.median(relative_step)), iterations)
        if len(toll_steps := length[loads][self.prices[loads] > 0]):
            self.smoothing = max(self.smoothing, PARAMS.toll_smoothing * float(np.median(toll_steps)))

        same_direction = step * self.last_step >= 0
        if_at_bound = np.where(same_direction, PARAMS.growth, PARAMS.shrinkage) * self.radius
        if_inside = np.clip(PARAMS.radius_per_step * length, PARAMS.shrinkage * self.radius, self.radius)
        # Prices that are close to each other can only move together, so none may hold back a common move.
        common_share = min(PARAMS.radius_per_mean_step * self.mean_step, PARAMS.max_common_radius)
        common_radius = common_share * self.prices
        min_radius = np.maximum(PARAMS.min_radius_per_smoothing * self.smoothing, common_radius)
        min_radius[loads] = np.maximum(
            min_radius[loads], PARAMS.min_load_radius_per_smoothing * self.smoothing
        )
        self.radius = np.maximum(np.where(at_bound, if_at_bound, if_inside), min_radius)
        self.last_step = step

    def has_converged(self, extra_passes: int, proved_gap: float, max_gain: float = CONVERGED_GAIN) -> bool:
        """Return whether to stop updating the prices, after this many passes beyond the first.

        `proved_gap` is infinite until there is a Lagrangian bound.
        """
        is_drifting = self.mean_step > PARAMS.unbalanced_mean_step and proved_gap < math.inf
        is_unbalanced = is_drifting or self.share_at_bound > PARAMS.unbalanced_share
        min_gain = min(max_gain, PARAMS.gap_gain_share * proved_gap)
        if WIDE_GAP < proved_gap < math.inf:
            min_gain = PARAMS.gap_gain_share * proved_gap
        elif is_unbalanced and extra_passes < PARAMS.balancing_passes:
            min_gain = PARAMS.balancing_gain
        return extra_passes >= PARAMS.max_extra_passes or self.gain < min_gain

    def _next_smoothing(self, median_step: float, iterations: int) -> float:
        scale = min(self.mean_price, self.cost / (float(self.limit.sum()) or 1))
        floor_share = PARAMS.initial_smoothing_floor * PARAMS.smoothing_floor_decay**iterations
        floor = scale * max(floor_share, PARAMS.final_smoothing_floor)
        wanted = min(PARAMS.smoothing_per_step * median_step, PARAMS.max_smoothing_factor * self.smoothing)
        return max(wanted, PARAMS.min_smoothing_factor * self.smoothing, floor)
