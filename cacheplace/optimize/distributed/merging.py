"""The shards' duals and trees, joined in the order of the whole problem."""

import numpy as np

from cacheplace.model.duals import DualValues
from cacheplace.model.problem import select_rows
from cacheplace.optimize.distributed.shard import StoredShard
from cacheplace.optimize.distributed.sharded_solve import ShardedSolve
from cacheplace.optimize.distributed.stored_names import BlobKind, blob_name
from cacheplace.optimize.subproblem.recording import Places, Trees, gather, places_of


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


def join_trees(solve: ShardedSolve, tag: str) -> Trees:
    """Return the trees that the shards have stored under this tag."""
    pairs = np.diff(solve.source.outline.demand_indptr)
    places, target, parts = (
        Places(*np.zeros((len(Places._fields), len(pairs)), np.int64)),
        np.zeros(len(pairs)),
        [],
    )
    for shard, objects in enumerate(solve.partition()):
        trees = solve.arrays.lagrangian(blob_name(BlobKind.TREES, tag, shard)).trees
        assert trees is not None
        for column, own in zip(places, places_of(shard, trees, pairs[objects]), strict=True):
            column[objects] = own
        target[objects] = trees.target
        parts.append(trees.nodes)
    return gather(parts, places, pairs, target)
