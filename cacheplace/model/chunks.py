"""Work on a problem in chunks of consecutive objects, so that no temporary array is as large as it."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from cacheplace.arrays import Floats, Ints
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


def pairs_in(data: ProblemData, objects: slice) -> slice:
    """Return the demand pairs of these objects."""
    return _entries(data.demand_indptr, objects)


def slice_objects(data: ProblemData, objects: slice) -> ProblemData:
    """Return the same network with only these objects. Only the row pointers are copied."""
    pairs, costs = pairs_in(data, objects), _entries(data.placement_cost_indptr, objects)
    return data._replace(
        size=data.size[objects],
        request_size=data.request_size[objects],
        min_copies=data.min_copies[objects],
        current=data.current[objects],
        pinned=data.pinned[objects],
        forbidden=data.forbidden[objects],
        start=data.start[objects],
        demand_indptr=_row_pointers(data.demand_indptr, objects),
        client=data.client[pairs],
        rate=data.rate[pairs],
        placement_cost_indptr=_row_pointers(data.placement_cost_indptr, objects),
        placement_cost_cache=data.placement_cost_cache[costs],
        placement_cost=data.placement_cost[costs],
    )


def cost_of_requests(data: ProblemData, cost_by_client: Floats) -> float:
    """Return what all the requests cost, if each costs what is given for its client."""
    return math.fsum(
        (data.rate[pairs] * cost_by_client.take(data.client[pairs])).sum()
        for pairs in pair_chunks(len(data.rate))
    )


def are_whole(numbers: Floats) -> bool:
    """Return whether every number is whole or infinite."""
    flat = numbers.ravel()
    return all(np.array_equal(flat[chunk], np.floor(flat[chunk])) for chunk in pair_chunks(len(flat)))


def _entries(indptr: Ints, rows: slice) -> slice:
    return slice(int(indptr[rows.start]), int(indptr[rows.stop]))


def _row_pointers(indptr: Ints, rows: slice) -> Ints:
    pointers: Ints = indptr[rows.start : rows.stop + 1] - indptr[rows.start]
    pointers.flags.writeable = False  # See `frozen`.
    return pointers
