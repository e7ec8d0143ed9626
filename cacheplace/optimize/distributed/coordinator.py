"""The auction over shards. Objects meet only through the prices, so only prices and usages travel.

Each shard reports what it would use at the common prices. It gets that as its share of each limit, with its
part of the surplus or the shortage. Then each shard maximises its own dual within that share. The shards are
alike, so the mean of their steps is close to the step of the whole problem. Bounds at common prices add up.
"""

import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field

from cacheplace.arrays import Floats, Vector
from cacheplace.model.tolerances import OPTIMAL_GAP, safe_difference
from cacheplace.optimize.distributed.messages import ShardResult, ShardTask
from cacheplace.optimize.distributed.partition import round_shares, split_limits
from cacheplace.optimize.distributed.solve_state import DistributedSolve
from cacheplace.optimize.distributed.stored_names import BlobKind, TaskKind, blob_name
from cacheplace.optimize.lagrangian.schedule import BoundSchedule
from cacheplace.optimize.methods.auction.effort import (
    INITIAL_EFFORT,
    INITIAL_PERTURBATIONS,
    INITIAL_PRICING_PASSES,
    SearchEffort,
)
from cacheplace.optimize.methods.auction.packing import is_worth_packing
from cacheplace.optimize.methods.auction.trust_region import CONVERGED_GAIN, PriceTrustRegion
from cacheplace.optimize.state.stopping import has_stalled, is_repeatable, needs_branching, target_gap

Results = Sequence[ShardResult]

# Fractional sizes come to a little more or less when they are added up shard by shard, so the shares leave
# this part of each limit unused. It is well under `SIZE_ALLOWANCE`, so a placement that just fits still does.
SHARE_MARGIN = 1e-13
# A shard whose share cannot hold what it needs drives its first prices up without end. Prices whose total is
# more than this many times the median shard's are left out of the mean.
OUTLIER_PRICE_RATIO = 2


class Step(NamedTuple):
    """A round that is still to come. It is stored as a list, so the order of the fields is fixed."""

    kind: TaskKind
    perturbations: float = 0


# Each pricing round is followed by as many price updates and further pricing rounds as the prices need.
_PLACE = [Step(TaskKind.MEASURE_USAGE), Step(TaskKind.ROUNDING)]
_BOUND_AND_PLACE = [Step(TaskKind.BOUND), Step(TaskKind.PRICING), *_PLACE]
_COLD_START = [
    Step(TaskKind.GREEDY),
    Step(TaskKind.INITIAL_PRICES),
    *[Step(TaskKind.PRICING, INITIAL_PERTURBATIONS)] * INITIAL_PRICING_PASSES,
    *_PLACE,
]
# These place whole objects, so a share is of use only in multiples of the sizes' common divisor.
_PLACING_TASKS = (TaskKind.GREEDY, TaskKind.INITIAL_PRICES, TaskKind.ROUNDING)


class ShardCoordinator(DistributedSolve):
    """The auction's loop as a list of rounds, with the prices that all shards share."""

    method = "auction"
    kind: Literal["shards"] = "shards"
    pending_steps: list[Step] = _COLD_START + _BOUND_AND_PLACE
    # The round that last wrote each kind of array.
    written: dict[BlobKind, int] = Field(default_factory=lambda: {BlobKind.DATA: 0})
    size_gcd: int
    sizes_differ: bool
    max_feasible_cost: float
    # Shard × resource: what each shard's pins use, and what the shard would use at the present prices.
    pinned: Vector
    wanted: Vector
    trust_region: PriceTrustRegion
    schedule: BoundSchedule
    effort: SearchEffort = Field(default_factory=SearchEffort)
    best_rejected_density: Vector | None = None
    bound_prices: Vector | None = None
    # The highest Lagrangian bound so far, with branching and with fees alone.
    best_bound: float = -math.inf
    welfare: float = -math.inf
    # The pricing passes so far beyond those that the iteration planned.
    extra_passes: int = 0
    # The gap at the end of each iteration.
    gaps: list[float] = Field(default_factory=list)

    def tasks(self) -> list[ShardTask]:
        step = self.pending_steps[0]
        return [
            ShardTask(
                kind=step.kind,
                round=self.round,
                shard=shard,
                options=self.options,
                deadline=self.deadline,
                reads={kind: blob_name(kind, round, shard) for kind, round in self.written.items()},
                share=share,
                unpinned=self.trust_region.limit - self.pinned.sum(axis=0),
                trust_region=self.trust_region,
                prices=self.bound_prices if step.kind is TaskKind.BOUND else self.best_rejected_density,
                perturbations=step.perturbations,
                effort=self.effort.level if self.best_lagrangian else INITIAL_EFFORT,
                rounding_temperature=self.effort.rounding_temperature,
                work_per_gap=self.schedule.work_per_gap,
                root_steps=self.schedule.root_steps,
            )
            for shard, share in enumerate(self._shares(step.kind))
        ]

    def advance(self, results: Results, seconds: float) -> None:
        if any(result.halted for result in results):
            self.reason = "time_limit"
            return
        handlers: dict[TaskKind, Callable[[Results], object]] = {
            TaskKind.GREEDY: self._after_greedy,
            TaskKind.INITIAL_PRICES: self._after_initial_prices,
            TaskKind.PRICING: self._after_pricing,
            TaskKind.PRICE_UPDATE: lambda results: self._after_price_update(results, seconds),
            TaskKind.MEASURE_USAGE: self._record_wanted,
            TaskKind.ROUNDING: self._after_rounding,
            TaskKind.TOP_UP: self._offer_placement,
            TaskKind.BOUND: self._after_bound,
        }
        handlers[self.pending_steps.pop(0).kind](results)
        self.round += 1
        if not self.pending_steps:
            self._next_iteration()
        if self.pending_steps[0].kind is TaskKind.BOUND:
            self._plan_bound()
        if self.gap <= OPTIMAL_GAP or (self.best_lagrangian and self.gap <= target_gap(self.options)):
            self.reason = "target_gap"
        elif seconds >= self.deadline:
            self.reason = self.reason or "time_limit"

    def needed(self) -> set[str]:
        return super().needed().union(*map(self._names, self.written))

    def _shares(self, kind: TaskKind) -> Floats:
        """Return each shard's share of each limit, for a task of this kind."""
        limit, rng = self._limit(SHARE_MARGIN), self._rng()
        if kind is TaskKind.TOP_UP:
            # All that is unused of a resource goes to one shard, since small parts of it would hold nothing.
            takers = np.arange(len(self.wanted))[:, None] == rng.integers(len(self.wanted), size=len(limit))
            shares: Floats = self.wanted + takers * (limit - self.wanted.sum(axis=0))
            return shares
        shares = split_limits(limit, self.wanted, self.pinned)
        return round_shares(shares, self.size_gcd, rng) if kind in _PLACING_TASKS else shares

    def _offer_placement(self, results: Results) -> bool:
        """Keep the shards' placements if together they are the best yet. Return whether they fit."""
        self._record_written(BlobKind.PLACEMENT)
        usage = np.sum([result.usage for result in results], axis=0)
        phi = math.fsum(result.phi for result in results)
        fits = phi < math.inf and bool((usage <= self._limit(SHARE_MARGIN / 2)).all())
        if fits and phi < self.phi:
            self.phi = phi
            self.best_placement = self._names(BlobKind.PLACEMENT)
        return fits

    def _after_greedy(self, results: Results) -> None:
        self._offer_placement(results)
        self.best_rejected_density = np.mean([result.prices for result in results], axis=0)

    def _after_rounding(self, results: Results) -> None:
        phi = math.fsum(result.phi for result in results)
        fits = self._offer_placement(results)
        if (
            fits
            and self.sizes_differ
            and is_worth_packing(phi, self.trust_region.dual, target_gap(self.options))
        ):
            self.wanted = np.array([result.usage for result in results])
            self.pending_steps.insert(0, Step(TaskKind.TOP_UP))

    def _after_initial_prices(self, results: Results) -> None:
        self._record_written(BlobKind.FIRST_COLUMNS)
        limit = self.trust_region.limit
        prices = np.array([result.prices for result in results])
        totals = prices @ limit
        prices = prices[totals <= OUTLIER_PRICE_RATIO * np.quantile(totals, 0.5, method="lower")].mean(axis=0)
        self.trust_region = PriceTrustRegion.at(prices, limit, self.trust_region.min_capacity_value)

    def _record_wanted(self, results: Results) -> None:
        self.wanted = np.array([result.wanted for result in results])

    def _after_pricing(self, results: Results) -> None:
        self._record_written(BlobKind.POOLS)
        self._record_wanted(results)
        value = math.fsum(result.value for result in results)
        usage = np.sum([result.usage for result in results], axis=0)
        if self.trust_region.record_pricing(value, usage):
            self.pending_steps.insert(0, Step(TaskKind.PRICE_UPDATE))

    def _after_price_update(self, results: Results, seconds: float) -> None:
        trust_region, has_bound = self.trust_region, bool(self.best_lagrangian)
        step = np.mean([result.prices for result in results], axis=0) - trust_region.prices
        trust_region.move(step, sum(result.gain for result in results), len(self.gaps))
        if self.pending_steps[0].kind is TaskKind.PRICING:
            return
        converged = trust_region.has_converged(self.extra_passes, self.gap if has_bound else math.inf)
        # The first placement will soon be replaced, so it is not worth the rounds that balance usage fully.
        good_enough = not has_bound and (2 * seconds > self.deadline or trust_region.gain < CONVERGED_GAIN)
        if converged or good_enough:
            self.extra_passes = 0
        else:
            self.extra_passes += 1
            self.pending_steps.insert(0, Step(TaskKind.PRICING))

    def _plan_bound(self) -> None:
        self.schedule.increase_budget(self, target_gap(self.options), self.trust_region.dual)
        if not self.schedule.prefers_old_prices(self, self.trust_region.dual):
            self.bound_prices = self.trust_region.prices

    def _after_bound(self, results: Results) -> None:
        assert self.bound_prices is not None
        self._record_written(BlobKind.POOLS, BlobKind.LAGRANGIAN)
        limit_value = float((self.bound_prices * self.trust_region.limit).sum())
        bound = safe_difference(math.fsum(result.bound for result in results), limit_value)
        welfare = math.fsum(result.welfare for result in results) - limit_value
        self.schedule.bound = bound
        self.schedule.subproblem_gap = sum(result.subproblem_gap for result in results)
        if bound > self.best_bound:
            self.best_bound = bound
            self.best_lagrangian = self._names(BlobKind.LAGRANGIAN)
            self.lower_bound = max(self.lower_bound, bound)
        if welfare > self.welfare:
            self.welfare = welfare
            self.best_fees = self._names(BlobKind.LAGRANGIAN)
        if self.schedule.is_probe:
            self.pending_steps.insert(0, Step(TaskKind.BOUND))
        if bound > self.max_feasible_cost:
            self.reason = "converged"

    def _next_iteration(self) -> None:
        options, schedule, dual = self.options, self.schedule, self.trust_region.dual
        target = target_gap(options)
        self.gaps.append(self.gap)
        self.effort.increase(self.phi - dual, self.wanted.size, self._rng())
        self.pending_steps = [Step(TaskKind.PRICING, self.effort.perturbations), *_BOUND_AND_PLACE]
        if schedule.could_close_the_gap(self, target) and schedule.prefers_old_prices(self, dual):
            self.pending_steps.pop(0)  # More branching may be all that it takes.
        if options.max_iterations is not None and len(self.gaps) >= options.max_iterations:
            self.reason = "max_iterations"
        elif not is_repeatable(options) and target > 0 and self._has_stalled():
            self.reason = "stalled"

    def _has_stalled(self) -> bool:
        """Return whether two iterations have hardly narrowed a gap that more branching would not close."""
        branching_helps = needs_branching(self.schedule.subproblem_gap, self.phi, self.lower_bound)
        return has_stalled(self.gaps, 2) and not branching_helps

    def _limit(self, margin: float) -> Floats:
        return self.trust_region.limit * (1 if self.size_gcd else 1 - margin)

    def _rng(self) -> np.random.Generator:
        return np.random.default_rng([self.options.seed, self.round])

    def _record_written(self, *kinds: BlobKind) -> None:
        self.written |= dict.fromkeys(kinds, self.round)

    def _names(self, kind: BlobKind) -> list[str]:
        return [blob_name(kind, self.written[kind], shard) for shard in range(len(self.objects))]
