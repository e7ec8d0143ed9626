"""Caches that hold their planned copies, and run LRU in whatever room those leave.

A cache keeps only what its own site requests, so each pair of the trace has one node in one doubly linked
list. A request needs no hashing and no allocation.
"""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Floats, Indices
from cacheplace.demand.requests import WindowRequests
from cacheplace.kernels.bitset import exclude, has, include, members
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.model.placement import no_copies
from cacheplace.simulate.routing import NO_CACHE, ORIGIN, Topology, count_served, nearest_source

OLDER, NEWER = 0, 1


class LruState(NamedTuple):
    """Node i is the head of cache i's circular list, and node `caches` + p is pair p."""

    links: Indices
    # By object: the caches that have a planned copy, and those that have it in their lists.
    planned: Bits
    cached: Bits
    # By cache: what the planned copies leave of the capacity, and how much of that the list takes.
    room: Floats
    used: Floats


class LruCaches:
    """With `shared`, a miss may go to any cache that happens to hold the object, and nothing is planned."""

    def __init__(self, topology: Topology, *, shared: bool = False) -> None:
        caches, objects = len(topology.capacity), len(topology.size)
        links = np.zeros((caches + len(topology.pair_site), 2), np.uint32)
        links[:caches] = np.arange(caches)[:, None]
        empty = no_copies(objects, caches), no_copies(objects, caches)
        self._state = LruState(links, *empty, topology.capacity.copy(), np.zeros(caches))
        self._topology = topology
        self._shared = shared

    def install(self, placement: Bits) -> float:
        """Replace the planned copies with these, which must fit. Return the size that has to be fetched."""
        return _install(self._topology, self._state, placement)

    def serve(self, window: WindowRequests, totals: Floats) -> None:
        """Play a window's requests, and add their figures to `totals`."""
        _serve(self._topology, self._state, self._shared, window.pair, window.requests, totals)


@inlined
def _unlink(links: Indices, node: int) -> None:
    older, newer = links[node, OLDER], links[node, NEWER]
    links[older, NEWER], links[newer, OLDER] = newer, older


@inlined
def _link_as_newest(links: Indices, head: int, node: int) -> None:
    newest = links[head, OLDER]
    links[node, OLDER], links[node, NEWER] = newest, head
    links[newest, NEWER] = links[head, OLDER] = node


@inlined
def _object_of(topology: Topology, node: int) -> np.uint32:
    return np.uint32(topology.pair_object[np.uint64(node - len(topology.capacity))])


@inlined
def _remove(topology: Topology, state: LruState, cache: int, node: int) -> None:
    obj = _object_of(topology, node)
    _unlink(state.links, node)
    exclude(state.cached[obj], cache)
    state.used[cache] -= topology.size[obj]


@inlined
def _evict(topology: Topology, state: LruState, cache: int) -> None:
    # Fractional sizes may leave a trace of rounding in `used` when the list is empty.
    while state.used[cache] > state.room[cache] and state.links[cache, NEWER] != cache:
        _remove(topology, state, cache, state.links[cache, NEWER])


@kernel
def _serve(
    topology: Topology, state: LruState, shared: bool, pairs: Indices, counts: Floats, totals: Floats
) -> None:
    for row in range(len(pairs)):
        pair, count = pairs[row], counts[row] if len(counts) else 1.0
        obj, site = topology.pair_object[pair], topology.pair_site[pair]
        cache, size = topology.local_cache[site], topology.size[obj]
        node = np.uint32(len(topology.capacity)) + pair
        if cache != NO_CACHE and has(state.cached[obj], cache):
            _unlink(state.links, node)
            _link_as_newest(state.links, cache, node)
            source = cache
        elif cache != NO_CACHE and has(state.planned[obj], cache):
            source = cache
        else:
            source = nearest_source(topology, site, state.cached[obj] if shared else state.planned[obj])
            if cache != NO_CACHE and size <= state.room[cache] and (shared or source == ORIGIN):
                _link_as_newest(state.links, cache, node)
                include(state.cached[obj], cache)
                state.used[cache] += size
                _evict(topology, state, cache)
                # Of the requests that one row stands for, only the first misses.
                count_served(topology, totals, site, source, size, 1.0)
                source, count = cache, count - 1
        if count:
            count_served(topology, totals, site, source, size, count)


@kernel
def _install(topology: Topology, state: LruState, placement: Bits) -> float:
    fetched = 0.0
    for cache in range(len(topology.capacity)):
        state.room[cache] = topology.capacity[cache]
    for obj in range(len(placement)):
        for cache in members(placement[obj]):
            state.room[cache] -= topology.size[obj]
            if not has(state.planned[obj], cache) and not has(state.cached[obj], cache):
                fetched += topology.size[obj]
        for word in range(placement.shape[1]):
            state.planned[obj, word] = placement[obj, word]
    for cache in range(len(topology.capacity)):
        node = state.links[cache, NEWER]
        while node != cache:
            newer = state.links[node, NEWER]
            if has(placement[_object_of(topology, node)], cache):
                _remove(topology, state, cache, node)
            node = newer
        _evict(topology, state, cache)
    return fetched
