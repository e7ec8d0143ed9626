"""The shards' parts of a result, joined in the order of the whole problem."""

import numpy as np

from cacheplace.arrays import Bits, Ints
from cacheplace.model.duals import DualValues
from cacheplace.model.placement import no_copies
from cacheplace.model.problem import select_rows
from cacheplace.optimize.distributed.shard import StoredShard
from cacheplace.optimize.distributed.sharded_solve import ShardedSolve
from cacheplace.optimize.distributed.stored_names import FIRST_TAG, BlobKind, blob_name


def join_placement(solve: ShardedSolve) -> Bits:
    """Return the best placement."""
    outline, tag = solve.source.outline, solve.shards.best.placement
    assert tag is not None
    placement = no_copies(len(outline.size), len(outline.problem.cache_ids))
    for shard, objects in enumerate(_partition(solve)):
        placement[objects] = solve.arrays.array(blob_name(BlobKind.PLACEMENT, tag, shard))
    return placement


def join_duals(solve: ShardedSolve) -> DualValues:
    """Return the duals that give the best certificate."""
    outline, parts = solve.source.outline, solve.shards.map(StoredShard.duals)
    duals = DualValues(np.empty(outline.demand_indptr[-1]), np.empty(len(outline.size)), parts[0].fill_prices)
    for objects in _partition(solve):
        part = parts.pop(0)  # Each is freed as soon as it is copied.
        duals.fees[select_rows(outline.demand_indptr, objects)[0]] = part.fees
        duals.copy_prices[objects] = part.copy_prices
    return duals


def _partition(solve: ShardedSolve) -> list[Ints]:
    shards = range(solve.shards.count)
    return [solve.arrays.array(blob_name(BlobKind.OBJECTS, FIRST_TAG, shard)) for shard in shards]
