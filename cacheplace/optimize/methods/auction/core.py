"""The core problem of a rounding: the objects that are nearly indifferent between two columns.

All other objects draw their columns once, and keep them. The core then has to fill what they leave of the
limits. It is small, so rounding takes little time however large the catalogue is, and needs only one process.
"""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Floats, Ints
from cacheplace.kernels.bitset import assign
from cacheplace.kernels.jit import kernel
from cacheplace.kernels.random import new_seed, reseed, uniform
from cacheplace.kernels.threads import BatchQueue, take_batch
from cacheplace.model.problem import ProblemData
from cacheplace.optimize.methods.auction.trust_region import PriceTrustRegion
from cacheplace.optimize.state.context import SearchContext
from cacheplace.optimize.subproblem.column_pool import ColumnPools, best_slot, pool_at_prices
from cacheplace.optimize.subproblem.workspace import Workspace

# A column whose weight is under exp(−12) of the best column's is never drawn.
MAX_EXPONENT = 12


class CorePart(NamedTuple):
    """One shard's objects in the core, with their pools, and the usage of all its other objects."""

    data: ProblemData
    pools: ColumnPools
    fixed_usage: Floats


class Draw(NamedTuple):
    """The inputs of a draw, and by object its outputs: the column, and the second best's reduced cost."""

    prices: Floats
    smoothing: float
    seed: int
    placement: Bits
    reduced_cost: Floats


def draw_columns(context: SearchContext, pools: ColumnPools, region: PriceTrustRegion) -> Draw:
    """Draw each object's column as the smoothed dual does, ∝ exp(−reduced cost / (smoothing × size))."""
    placement, reduced_cost = np.empty_like(context.data.pinned), np.empty(len(context.data.size))
    draw = Draw(region.prices, region.smoothing, new_seed(context.rng), placement, reduced_cost)
    context.threads.for_each_object(_draw_columns, context.workspaces, pools, draw)
    return draw


def choose_core(reduced_cost: Floats, size: Floats, count: int) -> Ints:
    """Return the objects that are cheapest to move, in all and for each unit of size, and the largest ones.

    The first fill the last of the room, and the second move much at little cost. The largest must be free to
    make way for each other.
    """
    if count >= len(size):
        return np.arange(len(size))
    if np.ptp(size) == 0:
        return np.sort(np.argpartition(reduced_cost, count)[:count])
    rank = np.full(len(size), len(size))
    for key in (reduced_cost, reduced_cost / size, -size):
        cheapest = np.argpartition(key, count)[:count]
        cheapest = cheapest[np.argsort(key[cheapest])]
        rank[cheapest] = np.minimum(rank[cheapest], np.arange(count))
    return np.sort(np.argpartition(rank, count)[:count])


@kernel
def _draw_columns(queue: BatchQueue, workspace: Workspace, pools: ColumnPools, draw: Draw) -> None:
    data = workspace.data
    for _ in queue.starts:
        for obj in take_batch(queue):
            pool = pool_at_prices(data, pools, draw.prices, obj, workspace.values)
            best = choice = best_slot(pool)
            reseed(workspace.rng_state, draw.seed, obj)
            total_weight, lowest = 1.0, np.inf
            for slot in range(len(pool.value)):
                reduced_cost = np.inf if slot == best else pool.value[slot] - pool.value[best]
                lowest = reduced_cost if reduced_cost < lowest else lowest
                exponent = reduced_cost / (draw.smoothing * data.size[obj])
                if exponent < MAX_EXPONENT:
                    weight = np.exp(-exponent)
                    total_weight += weight
                    if uniform(workspace.rng_state) * total_weight < weight:
                        choice = slot
            assign(draw.placement[obj], pool.copies[choice])
            draw.reduced_cost[obj] = lowest
