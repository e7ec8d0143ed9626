"""The shards' duals, joined in the order of the whole problem."""

import numpy as np

from cacheplace.model.duals import DualValues
from cacheplace.model.problem import select_rows
from cacheplace.optimize.distributed.shard import StoredShard
from cacheplace.optimize.distributed.sharded_solve import ShardedSolve


def join_duals(solve: ShardedSolve) -> DualValues:
    """Return the duals that give the best certificate."""
    outline, parts = solve.source.outline, solve.shards.map(StoredShard.duals)
    duals = parts[0]._replace(
        fees=np.empty(outline.demand_indptr[-1]), copy_prices=np.empty(len(outline.size))
    )
    for objects in solve.partition():
        part = parts.pop(0)  # Each is freed as soon as it is copied.
        duals.fees[select_rows(outline.demand_indptr, objects)[0]] = part.fees
        duals.copy_prices[objects] = part.copy_prices
    return duals
