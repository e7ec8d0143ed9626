"""What the parts of one solve share. A context is made whole, and none of its fields is ever replaced."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from cacheplace.arrays import Bits, Floats, Ints
from cacheplace.kernels.simd import padded_array
from cacheplace.kernels.threads import ThreadPool
from cacheplace.machine import available_cores
from cacheplace.model.load_limits import LoadLimits
from cacheplace.model.problem import ProblemData
from cacheplace.model.resources import Resources
from cacheplace.optimize.state.glauber_stats import GlauberStats
from cacheplace.optimize.state.incumbent import Incumbent
from cacheplace.optimize.state.stopping import StoppingRule, is_repeatable
from cacheplace.optimize.subproblem.costs import NO_TOLLS, AccessCosts, build_access_costs
from cacheplace.optimize.subproblem.workspace import Workspace, new_workspace
from cacheplace.schema import Method, Options

# A block of objects is large enough to be worth a thread, and there are enough blocks for a large machine.
OBJECTS_PER_BLOCK, MAX_BLOCKS = 4000, 16
# From this many objects on, a second thread is worth two smaller blocks.
MIN_OBJECTS_FOR_TWO_BLOCKS = 1200
# Price steps are scaled by the mean price. When capacity is free they take its total value to be this share
# of what all requests would cost at a near cache. Tuned.
MIN_CAPACITY_VALUE_SHARE = 1e-3
# The last bound, the certificate and the equilibrium take about this long for each cache, as measured on two
# cores. A solve may overrun its limit by `GRACE_SECONDS`, so small ones set no time aside.
FINALIZE_SECONDS_PER_PAIR, FINALIZE_SECONDS_PER_OBJECT = 4e-10, 1.5e-8
GRACE_SECONDS = 0.3


@dataclass(frozen=True)
class SearchContext:
    """All that a heuristic such as greedy needs. It has no clock and no incumbent."""

    data: ProblemData
    resources: Resources
    threads: ThreadPool
    rng: np.random.Generator
    # Client × cache, padded: what the search charges for a unit of traffic. It is empty with no tolls.
    toll: Floats = field(default_factory=lambda: NO_TOLLS, kw_only=True)

    @property
    def halt(self) -> Ints:
        """The cell that is set when kernels should return with what they have."""
        return self.threads.halt

    @cached_property
    def access_costs(self) -> AccessCosts:
        return build_access_costs(self.data)

    @cached_property
    def workspaces(self) -> list[Workspace]:
        """One workspace for each thread."""
        return [new_workspace(self.data, self.access_costs, self.toll) for _ in range(self.threads.size)]

    @cached_property
    def load_limits(self) -> LoadLimits:
        return LoadLimits(self.data)

    def toll_table(self, load_prices: Floats) -> Floats:
        """Return the tolls that these prices of the load limits add up to, in the form of `toll`."""
        if not len(load_prices):
            return NO_TOLLS
        clients, caches = self.data.access.shape
        toll = padded_array((clients, caches), np.float64)
        toll[:, :caches] = self.load_limits.tolls(load_prices)[:, :caches]
        return toll

    @property
    def num_blocks(self) -> int:
        return count_blocks(len(self.data.size))

    @cached_property
    def min_capacity_value(self) -> float:
        """The floor on prices · limit that `mean_price` uses."""
        return min_capacity_value(self.access_costs, float(self.data.rate.sum()))

    def mean_price(self, prices: Floats) -> float:
        return mean_price(prices, self.resources.limit, self.min_capacity_value)


@dataclass(frozen=True)
class SolveContext(SearchContext):
    """All that a method needs: also the options, the stopping rule and the incumbent."""

    options: Options
    stop: StoppingRule
    incumbent: Incumbent
    # Each use of Glauber dynamics adds its statistics, for the result.
    glauber_stats: list[GlauberStats] = field(default_factory=list)
    # What went wrong without ending the solve, as sentences for the result.
    warnings: list[str] = field(default_factory=list)

    @property
    def repeatable(self) -> bool:
        return is_repeatable(self.options)

    def restricted_to(self, data: ProblemData, limit: Floats, unpinned: Floats | None = None) -> Self:
        """Return a context for some objects on the same network, within other limits.

        It shares the clock and the threads, and has an incumbent of its own.
        """
        return self._sharing(
            "access_costs",
            data=data,
            resources=self.resources.for_objects(data, limit, unpinned),
            threads=self.threads.for_other_objects(data.demand_indptr),
            incumbent=Incumbent(data),
        )

    def with_limit(self, limit: Floats) -> Self:
        """Return the same context with other limits. An object may still go wherever it could before."""
        resources = self.resources.with_limit(limit, self.resources.unpinned)
        return self._sharing("access_costs", "workspaces", resources=resources)

    def with_tolls(self, load_prices: Floats) -> Self:
        """Return the same context, in which the search charges these prices for the load limits."""
        if not len(load_prices):
            return self
        return self._sharing("access_costs", "load_limits", toll=self.toll_table(load_prices))

    def at_prices(self, prices: Floats) -> Self:
        """Return the same context with the tolls that are among these prices of all resources."""
        return self.with_tolls(self.resources.load_prices(prices))

    def _sharing(self, *cached: str, **changes: Any) -> Self:
        """Return a copy with these changes, which keeps the values of these cached properties."""
        context = replace(self, **changes)
        vars(context).update({name: getattr(self, name) for name in cached})
        return context

    @property
    def reported_method(self) -> Method:
        """The method that the result names. For `auto`, it is the one that found the incumbent."""
        if self.options.method != "auto":
            return self.options.method
        return self.incumbent.found_by or "auction"


def count_blocks(objects: int) -> int:
    """Return the number of blocks into which to split work whose outcome depends on the split.

    It does not depend on the number of threads, so neither does the result. It is even, to suit two.
    """
    if objects < MIN_OBJECTS_FOR_TWO_BLOCKS:
        return 1
    return min(MAX_BLOCKS, 2 * max(objects // (2 * OBJECTS_PER_BLOCK), 1))


def min_capacity_value(access_costs: AccessCosts, requests: float) -> float:
    """Return the floor on prices · limit for a problem with this many requests."""
    return MIN_CAPACITY_VALUE_SHARE * access_costs.scale * (requests or 1)


def mean_price(prices: Floats, limit: Floats, min_capacity_value: float) -> float:
    """Return the mean price of a unit of resource. It is a scale for steps, and so is never 0."""
    return max(float((prices * limit).sum()), min_capacity_value) / (float(limit.sum()) or 1)


def serial_context(data: ProblemData, seed: int = 0) -> SearchContext:
    """Return a context that works in the calling thread and is never halted."""
    threads = ThreadPool(1, data.demand_indptr, halt=np.zeros(1, np.int64))
    return SearchContext(data, Resources.of(data), threads, np.random.default_rng(seed))


@contextmanager
def start_solve(
    data: ProblemData,
    options: Options,
    *,
    cancelled: Callable[[], bool] | None = None,
    threads: int | None = None,
    seconds: float | None = None,
    resources: Resources | None = None,
    rng: np.random.Generator | None = None,
    on_placement: Callable[[Bits], None] | None = None,
) -> Iterator[SolveContext]:
    """Start the clock and the threads of a solve, and stop them at the end of the block.

    `seconds`, `resources` and `rng` follow from the data and the options, unless a shard brings its own.
    `on_placement` gets each new incumbent, in an array that is never changed afterwards.
    """
    if seconds is None:
        seconds = seconds_to_search(options, len(data.capacity), data.demand_indptr)
    with (
        StoppingRule(options, seconds, cancelled) as stop,
        ThreadPool(threads or available_cores(), data.demand_indptr, stop.halt) as pool,
    ):
        yield SolveContext(
            data=data,
            resources=resources or Resources.of(data),
            threads=pool,
            rng=rng or np.random.default_rng(options.seed),
            options=options,
            stop=stop,
            incumbent=Incumbent(data, on_placement, pool, needs_proof=options.proof),
        )


def seconds_to_search(options: Options, caches: int, demand_indptr: Ints) -> float:
    """Return the time limit less what finalizing needs, but at least half of it."""
    pairs, objects = int(demand_indptr[-1]), len(demand_indptr) - 1
    per_cache = FINALIZE_SECONDS_PER_PAIR * pairs + FINALIZE_SECONDS_PER_OBJECT * objects
    reserve = max(caches * per_cache - GRACE_SECONDS, 0)
    return options.time_limit - min(reserve, options.time_limit / 2)
