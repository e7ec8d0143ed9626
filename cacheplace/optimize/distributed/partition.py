"""How the objects are partitioned into shards."""

import numpy as np

from cacheplace.arrays import Ints
from cacheplace.model.problem import ProblemData, requests_by_object


def partition_objects(data: ProblemData, shards: int, rng: np.random.Generator) -> list[Ints]:
    """Return each shard's objects. They are stratified by their requests, so that the shards are alike."""
    requests = requests_by_object(data)
    ranked = np.lexsort((rng.random(len(requests)), -requests))
    turns = rng.permuted(np.tile(np.arange(shards), (-(-len(ranked) // shards), 1)), axis=1).ravel()
    return [np.sort(ranked[turns[: len(ranked)] == shard]) for shard in range(shards)]
