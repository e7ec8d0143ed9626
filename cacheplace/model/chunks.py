"""Work on a problem in chunks of consecutive objects, so that no temporary array is as large as it."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from cacheplace.arrays import Floats
from cacheplace.model.problem import ProblemData

# A chunk has at most this many objects, and about this many demand pairs. Its temporary arrays then stay in
# the processor's cache, and Python's share of the time is still small.
CHUNK_OBJECTS, CHUNK_PAIRS = 2**14, 2**18


def object_chunks(data: ProblemData) -> list[slice]:
    """Return the objects of each chunk, in order. A problem with no objects has one empty chunk."""
    objects = len(data.size)
    by_pairs = np.searchsorted(data.demand_indptr, np.arange(CHUNK_PAIRS, len(data.rate), CHUNK_PAIRS))
    starts = {0, *range(0, objects, CHUNK_OBJECTS), *by_pairs[by_pairs < objects].tolist()}
    return [slice(start, stop) for start, stop in pairwise([*sorted(starts), objects])]


def pair_chunks(pairs: int) -> Iterator[slice]:
    """Yield slices that cover this many pairs, whatever objects they belong to."""
    return (slice(start, start + CHUNK_PAIRS) for start in range(0, pairs, CHUNK_PAIRS))


def cost_of_requests(data: ProblemData, cost_by_client: Floats) -> float:
    """Return what all the requests cost, if each costs what is given for its client."""
    return math.fsum(
        (data.rate[pairs] * cost_by_client.take(data.client[pairs])).sum()
        for pairs in pair_chunks(len(data.rate))
    )
