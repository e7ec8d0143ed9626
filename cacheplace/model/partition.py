"""How many shards a solve has, and which objects each of them gets."""

import numpy as np

from cacheplace.arrays import Ints
from cacheplace.model.problem import ProblemData, requests_by_object
from cacheplace.schema import Options

# With fewer objects, a shard's round is not worth its overhead.
MIN_OBJECTS_PER_SHARD = 2000
# A shard whose share of a cache holds fewer objects than this rounds badly.
MIN_SLOTS_PER_CACHE = 10


def count_shards(data: ProblemData, options: Options) -> int:
    """Return how many shards or chains the solve will have, which is at most `options.workers`."""
    if options.method == "glauber":
        return options.workers
    most = min(options.workers, len(data.size) // MIN_OBJECTS_PER_SHARD)
    if options.method == "exact" or most < 2:
        return 1
    slots = float(np.minimum(data.capacity / np.median(data.size), len(data.size)).mean())
    return most if slots >= most * MIN_SLOTS_PER_CACHE else max(int(slots / MIN_SLOTS_PER_CACHE), 1)


def partition_objects(data: ProblemData, shards: int, rng: np.random.Generator) -> list[Ints]:
    """Return each shard's objects. They are stratified by their requests, so that the shards are alike."""
    requests = requests_by_object(data)
    ranked = np.lexsort((rng.random(len(requests)), -requests))
    turns = rng.permuted(np.tile(np.arange(shards), (-(-len(ranked) // shards), 1)), axis=1).ravel()
    return [np.sort(ranked[turns[: len(ranked)] == shard]) for shard in range(shards)]
