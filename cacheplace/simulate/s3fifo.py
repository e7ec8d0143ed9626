"""Caches that run S3-FIFO (Yang et al., SOSP 2023) by size, with the rules and defaults of libCacheSim.

A new object enters a small queue. If it has had enough hits when it leaves, it moves to the main queue, and
otherwise a ghost queue remembers its name. An object that is requested while it is remembered goes straight
to the main queue. That evicts as CLOCK does: an object with a hit to its name gives one up and goes round
again. An object that is as large as the small queue is never kept.
"""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bools, Bytes, Floats, Indices
from cacheplace.demand.requests import WindowRequests
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.simulate.queues import (
    Queues,
    describe,
    empty_queues,
    is_empty,
    is_queued,
    make_newest,
    oldest,
    pop,
    prefetch_rows,
    push,
    remove,
    size_allowance,
)
from cacheplace.simulate.routing import NO_CACHE, ORIGIN, Topology, count_served

# The small queue's share of a cache, and the total size that the ghost queue remembers, as such a share.
SMALL_SHARE = 0.1
GHOST_SHARE = 0.9
# An object moves from the small queue to the main one if it has had this many hits.
MIN_HITS_FOR_MAIN = 2
# Hits are counted in two bits.
MAX_HITS = 3

# Each cache has these queues, one after another.
_SMALL, _MAIN, _GHOST = range(3)
_QUEUES_PER_CACHE = 3
# This stands in place of the hits of a pair that is in a ghost queue.
_REMEMBERED = -1


class S3FifoState(NamedTuple):
    """The queues of all caches, and what decides when a pair leaves one."""

    queues: Queues
    # By queue: its share of the capacity. The small and the main queue may each use what the other does not.
    limit: Floats
    # By cache.
    capacity: Floats
    has_evicted: Bools
    # By pair, while it is in a queue.
    hits: Bytes


class S3FifoCaches:
    """Each site's cache runs S3-FIFO, and every miss goes to the origin."""

    def __init__(self, topology: Topology) -> None:
        allowance = size_allowance(topology)
        capacity = topology.capacity * (1 + allowance)
        small, ghost = SMALL_SHARE * topology.capacity * (1 - allowance), GHOST_SHARE * capacity
        if not allowance:
            # libCacheSim rounds down to whole bytes, which matters in a cache that holds few objects.
            small = np.floor(small)
        limit = np.column_stack([small, capacity - small, ghost]).ravel()
        self._topology = topology
        self._state = S3FifoState(
            queues=empty_queues(topology, len(limit)),
            limit=limit,
            capacity=capacity,
            has_evicted=np.zeros(len(capacity), np.bool_),
            hits=np.zeros(len(topology.pair_site), np.int8),
        )

    def serve(self, window: WindowRequests, totals: Floats) -> None:
        """Play a window's requests, and add their figures to `totals`."""
        _serve(self._topology, self._state, window.pair, window.requests, totals)


@inlined
def _queues_of(cache: int) -> tuple[int, int, int]:
    """Return the cache's small, main and ghost queues."""
    first = _QUEUES_PER_CACHE * cache
    return first + _SMALL, first + _MAIN, first + _GHOST


@inlined
def _evict_step(state: S3FifoState, cache: int) -> None:
    """Evict one object, or else move all of the small queue to the main one."""
    queues, hits = state.queues, state.hits
    small, main, ghost = _queues_of(cache)
    state.has_evicted[cache] = True
    if queues.used[main] > state.limit[main] or is_empty(queues, small):
        while hits[oldest(queues, main)]:
            hits[oldest(queues, main)] -= 1
            make_newest(queues, main, oldest(queues, main))
        pop(queues, main)
        return
    while not is_empty(queues, small):
        pair = pop(queues, small)
        if hits[pair] < MIN_HITS_FOR_MAIN:
            hits[pair] = _REMEMBERED
            push(queues, ghost, pair)
            while queues.used[ghost] > state.limit[ghost]:
                pop(queues, ghost)
            return
        hits[pair] = 0
        push(queues, main, pair)


@inlined
def _admit(state: S3FifoState, cache: int, pair: int, size: float) -> None:
    """Make room for an object that has missed, and add it to the small or the main queue."""
    queues = state.queues
    small, main, ghost = _queues_of(cache)
    remembered = is_queued(queues, pair)
    if remembered:
        remove(queues, ghost, pair)
    while queues.used[small] + queues.used[main] + size > state.capacity[cache]:
        _evict_step(state, cache)
    # Until the cache is full for the first time, what the small queue has no room for goes to the main one.
    overflows = not state.has_evicted[cache] and queues.used[small] >= state.limit[small]
    push(queues, main if remembered or overflows else small, pair)
    state.hits[pair] = 0


@kernel
def _serve(topology: Topology, state: S3FifoState, pairs: Indices, counts: Floats, totals: Floats) -> None:
    for row in range(len(pairs)):
        prefetch_rows(state.queues, pairs, row)
        pair, count = pairs[row], counts[row] if len(counts) else 1.0
        _, site, size = describe(state.queues, pair)
        cache = topology.local_cache[site]
        if cache == NO_CACHE or size >= state.limit[_QUEUES_PER_CACHE * cache + _SMALL]:
            count_served(topology, totals, site, ORIGIN, size, count)
            continue
        if not is_queued(state.queues, pair) or state.hits[pair] == _REMEMBERED:
            _admit(state, cache, pair, size)
            # Of the requests that one row stands for, only the first misses.
            count_served(topology, totals, site, ORIGIN, size, 1.0)
            count -= 1
        if count:
            state.hits[pair] = min(state.hits[pair] + count, MAX_HITS)
            count_served(topology, totals, site, cache, size, count)
