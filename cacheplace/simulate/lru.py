"""Caches that hold their planned copies, and run LRU in whatever room those leave."""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Floats, Indices
from cacheplace.demand.requests import WindowRequests
from cacheplace.kernels.bitset import assign, exclude, has, include, members
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.model.placement import no_copies
from cacheplace.simulate.planned_routes import PlannedRoutes, planned_source, serve_split
from cacheplace.simulate.queues import (
    Queues,
    describe,
    empty_queues,
    head,
    is_empty,
    is_queued,
    make_newest,
    newer,
    oldest,
    pop,
    prefetch_rows,
    push,
    remove,
    size_allowance,
)
from cacheplace.simulate.routing import NO_CACHE, ORIGIN, Topology, count_served, nearest_source


class LruState(NamedTuple):
    """Queue i has the objects that cache i holds without a plan, the least recently used first."""

    queues: Queues
    # By object: the caches that other sites may ask. Those have a planned copy, or with `shared` any copy.
    holders: Bits
    shared: bool
    # By cache: what the planned copies leave of the capacity.
    room: Floats


class LruCaches:
    """With `shared`, a miss may go to any cache that happens to hold the object, and nothing is planned."""

    def __init__(self, topology: Topology, *, shared: bool = False) -> None:
        caches, objects = len(topology.capacity), len(topology.size)
        self._topology = topology
        self._capacity = topology.capacity * (1 + size_allowance(topology))
        self._state = LruState(
            empty_queues(topology, caches), no_copies(objects, caches), shared, self._capacity.copy()
        )
        self._has_holders = shared
        self._routes: PlannedRoutes | None = None

    def install(self, placement: Bits, routes: PlannedRoutes | None = None) -> float:
        """Replace the planned copies with these, which must fit. Return the size that has to be fetched.

        Without `routes`, a request goes to its local copy or else to the cheapest.
        """
        self._routes = routes
        assert not self._state.shared
        self._has_holders = bool(placement.any())
        self._state.room[:] = self._capacity
        return _install(self._topology, self._state, placement)

    def serve(self, window: WindowRequests, totals: Floats) -> None:
        """Play a window's requests, and add their figures to `totals`."""
        topology, state = self._topology, self._state
        if self._routes is None:
            _serve(topology, state, self._has_holders, window.pair, window.requests, totals)
        else:
            owed = np.zeros(len(self._routes.share))
            _serve_by_routes(topology, state, self._routes, owed, window.pair, window.requests, totals)


@inlined
def _evict(state: LruState, cache: int) -> None:
    queues, at = state.queues, np.uint64(cache)
    # The room is below 0 if the plan is over the capacity by as much as the solver allows.
    while queues.used[at] > state.room[at] and not is_empty(queues, cache):
        obj, _, _ = describe(queues, pop(queues, cache))
        if state.shared:
            exclude(state.holders[obj], cache)


@kernel
def _serve(
    topology: Topology, state: LruState, has_holders: bool, pairs: Indices, counts: Floats, totals: Floats
) -> None:
    queues = state.queues
    for row in range(len(pairs)):
        prefetch_rows(queues, pairs, row)
        pair, count = pairs[row], counts[row] if len(counts) else 1.0
        obj, site, size = describe(queues, pair)
        cache = topology.local_cache[site]
        if is_queued(queues, pair):
            make_newest(queues, cache, pair)
            source = cache
        elif has_holders and cache != NO_CACHE and has(state.holders[obj], cache):
            source = cache
        else:
            source = nearest_source(topology, site, state.holders[obj]) if has_holders else ORIGIN
            if cache != NO_CACHE and size <= state.room[cache] and (state.shared or source == ORIGIN):
                push(queues, cache, pair)
                if state.shared:
                    include(state.holders[obj], cache)
                _evict(state, cache)
                # Of the requests that one row stands for, only the first misses.
                count_served(topology, totals, site, source, size, 1.0)
                source, count = cache, count - 1
        if count:
            count_served(topology, totals, site, source, size, count)


@kernel
def _serve_by_routes(
    topology: Topology,
    state: LruState,
    routes: PlannedRoutes,
    owed: Floats,
    pairs: Indices,
    counts: Floats,
    totals: Floats,
) -> None:
    """Do as `_serve` does, but a request that LRU does not have follows the plan, even past a local copy."""
    queues = state.queues
    for row in range(len(pairs)):
        pair, count = pairs[row], counts[row] if len(counts) else 1.0
        obj, site, size = describe(queues, pair)
        cache, holders = topology.local_cache[site], state.holders[obj]
        if is_queued(queues, pair):
            make_newest(queues, cache, pair)
            count_served(topology, totals, site, cache, size, count)
        elif routes.indptr[pair + 1] - routes.indptr[pair] > 1:
            serve_split(topology, routes, owed, pair, holders, count, totals)
        else:
            source = planned_source(topology, routes, pair, holders)
            if (
                source == ORIGIN
                and cache != NO_CACHE
                and size <= state.room[cache]
                and not has(holders, cache)
            ):
                push(queues, cache, pair)
                _evict(state, cache)
                count_served(topology, totals, site, ORIGIN, size, 1.0)
                source, count = cache, count - 1
            count_served(topology, totals, site, source, size, count)


@kernel
def _install(topology: Topology, state: LruState, placement: Bits) -> float:
    queues = state.queues
    # A copy that LRU has already becomes a planned copy without being fetched.
    for cache in range(len(state.room)):
        pair = oldest(queues, cache)
        while pair != head(queues, cache):
            obj, following = topology.pair_object[pair], newer(queues, pair)
            if has(placement[obj], cache):
                remove(queues, cache, pair)
                include(state.holders[obj], cache)
            pair = following
    fetched = 0.0
    for obj in range(len(placement)):
        for cache in members(placement[obj]):
            state.room[cache] -= topology.size[obj]
            if not has(state.holders[obj], cache):
                fetched += topology.size[obj]
        assign(state.holders[obj], placement[obj])
    for cache in range(len(state.room)):
        _evict(state, cache)
    return fetched
