"""How many shards a solve has, and which objects each of them gets."""

import numpy as np

from cacheplace.arrays import Floats, Ints
from cacheplace.schema import Options

# With fewer objects, a shard's steps are not worth their messages.
MIN_OBJECTS_PER_SHARD = 2000
# A shard whose share of a cache holds fewer objects than this rounds badly.
MIN_SLOTS_PER_CACHE = 10


def count_shards(size: Floats, capacity: Floats, options: Options) -> int:
    """Return how many shards a solve with these sizes of objects will have, at most `options.workers`."""
    most = min(options.workers, len(size) // MIN_OBJECTS_PER_SHARD)
    if options.method not in ("auto", "auction") or most < 2:
        return 1
    slots = float(np.minimum(capacity / np.median(size), len(size)).mean())
    return most if slots >= most * MIN_SLOTS_PER_CACHE else max(int(slots / MIN_SLOTS_PER_CACHE), 1)


def partition_objects(demand_indptr: Ints, shards: int, rng: np.random.Generator) -> list[Ints]:
    """Return each shard's objects. They are stratified by demand pairs, so that the shards are alike."""
    shuffled = rng.permutation(len(demand_indptr) - 1)
    pairs = np.diff(demand_indptr)[shuffled]
    # NumPy sorts the smallest types by radix, which is several times faster.
    ranked = shuffled[np.argsort(pairs.astype(np.min_scalar_type(pairs.max())), kind="stable")]
    return [np.sort(ranked[shard::shards]) for shard in range(shards)]
