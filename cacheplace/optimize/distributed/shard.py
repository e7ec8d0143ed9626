"""One shard's task, which is a step of the auction on its own objects within its share of the limits."""

from collections.abc import Callable

import numpy as np

from cacheplace.arrays import Bits
from cacheplace.model.objective import measure
from cacheplace.model.placement import copy_counts
from cacheplace.model.problem import ProblemData
from cacheplace.model.resources import Resources
from cacheplace.optimize.distributed.array_store import ArrayStore
from cacheplace.optimize.distributed.messages import ShardResult, ShardTask
from cacheplace.optimize.distributed.stored_names import BlobKind, TaskKind, blob_name
from cacheplace.optimize.lagrangian.bound_solver import compute_bound
from cacheplace.optimize.methods.auction.column_generation import ColumnGeneration
from cacheplace.optimize.methods.auction.dual_newton import evaluate_smoothed_dual, maximize_dual
from cacheplace.optimize.methods.auction.greedy import fill_greedily
from cacheplace.optimize.methods.auction.initial_prices import initial_prices
from cacheplace.optimize.methods.auction.packing import repack
from cacheplace.optimize.methods.auction.repair import use_spare_capacity
from cacheplace.optimize.methods.auction.rounding import rounding_window
from cacheplace.optimize.state.context import SolveContext
from cacheplace.optimize.subproblem.column_pool import ColumnPools, new_column_pools


def shard_resources(data: ProblemData, task: ShardTask) -> Resources:
    """Return the limits within which a task works."""
    resources = Resources.of(data)
    if task.share is None:
        return resources
    if task.kind is TaskKind.INITIAL_PRICES:
        # An object that is larger than the share would drive that price up without end.
        return resources.with_limit(task.share)
    # An object may go wherever it fits in the whole network, or the shards' bounds would not add up.
    return resources.with_limit(task.share, task.unpinned)


class Shard:
    """Runs one task: it reads the shard's arrays, takes the step, and stores what has changed."""

    def __init__(self, context: SolveContext, task: ShardTask, arrays: ArrayStore) -> None:
        self._context = context
        self._task = task
        self._arrays = arrays

    def run(self) -> ShardResult:
        steps: dict[TaskKind, Callable[[], ShardResult]] = {
            TaskKind.GREEDY: self._greedy,
            TaskKind.INITIAL_PRICES: self._initial_prices,
            TaskKind.PRICING: self._price_columns,
            TaskKind.PRICE_UPDATE: self._update_prices,
            TaskKind.MEASURE_USAGE: lambda: self._measure_usage(self._generation(self._pools())),
            TaskKind.ROUNDING: self._round_to_placement,
            TaskKind.TOP_UP: self._top_up,
            TaskKind.BOUND: self._compute_bound,
        }
        return steps[self._task.kind]()

    def _greedy(self) -> ShardResult:
        placement = self._context.data.pinned.copy()
        best_rejected_density = fill_greedily(self._context, placement)
        return self._store_placement(placement).model_copy(update={"prices": best_rejected_density})

    def _initial_prices(self) -> ShardResult:
        assert self._task.prices is not None
        placement = self._read(BlobKind.PLACEMENT)
        self._context.incumbent.offer(placement)
        prices = initial_prices(self._context, placement, self._task.prices)
        self._arrays.put_array(self._name(BlobKind.FIRST_COLUMNS), placement)
        return ShardResult(prices=prices)

    def _price_columns(self) -> ShardResult:
        pools = self._pools()
        generation = self._generation(pools)
        generation.price_columns(self._task.perturbations, rounding_window(self._task.rounding_temperature))
        if self._context.halt[0]:
            return ShardResult(halted=True)
        self._arrays.put_pools(self._name(BlobKind.POOLS), pools)
        return self._measure_usage(generation)

    def _measure_usage(self, generation: ColumnGeneration) -> ShardResult:
        context, master = self._context, generation.build_master()
        no_step = np.zeros(len(master.usage))
        dual = evaluate_smoothed_dual(context, master, no_step, generation.trust_region.smoothing)
        return ShardResult(
            value=master.value, usage=master.usage, wanted=context.resources.limit + dual.gradient
        )

    def _update_prices(self) -> ShardResult:
        generation = self._generation(self._pools())
        region = generation.trust_region
        step, gain = maximize_dual(self._context, generation.build_master(), *region.box, region.smoothing)
        return ShardResult(prices=region.prices + step, gain=gain)

    def _round_to_placement(self) -> ShardResult:
        placement, _ = self._generation(self._pools()).place(
            self._task.rounding_temperature, self._task.effort
        )
        return self._store_placement(placement)

    def _top_up(self) -> ShardResult:
        context, placement = self._context, self._read(BlobKind.PLACEMENT)
        fill_greedily(context, placement)
        use_spare_capacity(context, placement)
        if np.ptp(context.data.size) > 0:
            repack(context, placement)
        return self._store_placement(placement)

    def _compute_bound(self) -> ShardResult:
        task, pools = self._task, self._pools()
        assert task.prices is not None
        last_name = task.reads.get(BlobKind.LAGRANGIAN)
        last = self._arrays.lagrangian(last_name) if last_name else None
        lagrangian = compute_bound(
            self._context, pools, task.prices, last, task.work_per_gap, task.root_steps
        )
        # The coordinator subtracts prices · limit, once for all shards.
        lagrangian = lagrangian._replace(limit_value=0.0)
        self._arrays.put_pools(self._name(BlobKind.POOLS), pools)
        self._arrays.put_lagrangian(self._name(BlobKind.LAGRANGIAN), lagrangian)
        return ShardResult(
            bound=lagrangian.bound, welfare=lagrangian.welfare, subproblem_gap=lagrangian.subproblem_gap
        )

    def _store_placement(self, placement: Bits) -> ShardResult:
        """Store and measure a placement. It may pass the shard's share, since only the total usage counts."""
        data = self._context.data
        self._arrays.put_array(self._name(BlobKind.PLACEMENT), placement)
        phi = measure(data, placement).phi if (copy_counts(placement) >= data.min_copies).all() else np.inf
        return ShardResult(phi=phi, usage=self._context.resources.usage(placement))

    def _generation(self, pools: ColumnPools) -> ColumnGeneration:
        assert self._task.trust_region is not None
        first_columns = self._read(BlobKind.FIRST_COLUMNS)
        return ColumnGeneration(self._context, pools, self._task.trust_region, first_columns)

    def _pools(self) -> ColumnPools:
        name = self._task.reads.get(BlobKind.POOLS)
        return self._arrays.pools(name) if name else new_column_pools(self._context.data)

    def _read(self, kind: BlobKind) -> Bits:
        return self._arrays.array(self._task.reads[kind])

    def _name(self, kind: BlobKind) -> str:
        return blob_name(kind, self._task.round, self._task.shard)
