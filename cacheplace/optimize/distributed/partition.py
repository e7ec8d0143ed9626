"""How the objects are partitioned into shards, and the limits into shares."""

import numpy as np

from cacheplace.arrays import Floats, Ints
from cacheplace.model.placement import copy_counts
from cacheplace.model.problem import ProblemData

# The random offset of the rounding keeps this far from 0 and 1, so that an error in a sum cannot change it.
OFFSET_MARGIN = 0.01


def partition_objects(data: ProblemData, shards: int, rng: np.random.Generator) -> list[Ints]:
    """Return each shard's objects. They are stratified by their requests, so that the shards are alike."""
    requests = np.diff(np.r_[0, data.rate.cumsum()][data.demand_indptr])
    ranked = np.lexsort((rng.random(len(requests)), -requests))
    turns = rng.permuted(np.tile(np.arange(shards), (-(-len(ranked) // shards), 1)), axis=1).ravel()
    return [np.sort(ranked[turns[: len(ranked)] == shard]) for shard in range(shards)]


def capacity_needed(data: ProblemData) -> Floats:
    """Return what each object needs beyond its pins, for its `min_copies` or for clients with no origin."""
    has_no_origin = np.diff(np.r_[0, np.isinf(data.origin)[data.client].cumsum()][data.demand_indptr]) > 0
    copies = np.maximum(data.min_copies, has_no_origin) - copy_counts(data.pinned)
    needed: Floats = data.size * np.maximum(copies, 0)
    return needed


def split_limits(limit: Floats, wanted: Floats, pinned: Floats) -> Floats:
    """Return shares (shard × resource) that add up to the limit, and are close to what each shard wants.

    A surplus is shared equally. A shortage falls on what is not pinned, in proportion.
    """
    free = np.maximum(wanted - pinned, 0)
    room, asked = np.maximum(limit - pinned.sum(axis=0), 0), free.sum(axis=0)
    granted = np.divide(room, asked, out=np.ones(len(limit)), where=asked > room)
    shares: Floats = pinned + granted * free + np.maximum(room - asked, 0) / len(wanted)
    return shares


def round_shares(shares: Floats, size_gcd: int, rng: np.random.Generator) -> Floats:
    """Round each share up or down at random to a multiple of `size_gcd`, and keep their sum."""
    if not size_gcd:
        return shares
    offsets = rng.uniform(OFFSET_MARGIN, 1 - OFFSET_MARGIN, shares.shape[1])
    ends = np.floor(shares.cumsum(axis=0) / size_gcd + offsets)
    rounded: Floats = np.diff(size_gcd * ends, axis=0, prepend=0)
    return rounded
