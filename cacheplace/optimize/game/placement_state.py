"""A placement with its routing and its unused resources, which a move updates incrementally."""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Floats, Indices
from cacheplace.kernels.bitset import has, members
from cacheplace.kernels.jit import inlined, kernel, routine
from cacheplace.kernels.simd import padded_array
from cacheplace.kernels.threads import BatchQueue, take_batch
from cacheplace.model.problem import ProblemData, cost_of_every_copy, traffic_by_object
from cacheplace.optimize.state.context import SearchContext

# The action of holding nothing.
EMPTY = -1
# A finite stand-in for infinity, for numbers that are subtracted from each other.
_HUGE = 1e300
# The penalty is this many times the highest Φ of a placement that serves every request, so that a sum with a
# penalty in it can be told from any sum without one.
PENALTY_FACTOR = 4
# The rows of `PlacementState.room`. The rounding error of each is `_ERROR_OFFSET` rows further on.
SPACE, FILL = 0, 1
_ERROR_OFFSET = 2


class GameData(NamedTuple):
    """The part of the game that no move changes."""

    data: ProblemData
    # The access costs as client × cache, padded to whole vectors, and as cache × client.
    by_client: Floats
    by_cache: Floats
    # The cost of each unserved demand pair and of each copy that `min_copies` lacks. It stands for infinity.
    penalty: float


class PlacementState(NamedTuple):
    """A placement, and what is needed to evaluate a move from it. Change it only through `flip`."""

    placement: Bits
    # By demand pair: the cache that serves it, what it pays, and what it would pay without that cache.
    # Where the origin serves, the two costs are equal, so it does not matter which cache is named.
    server: Indices
    nearest: Floats
    fallback: Floats
    # Row × cache: the unused capacity (`SPACE`), the unused fill budget (`FILL`), and their rounding errors.
    room: Floats


def new_game_data(context: SearchContext) -> GameData:
    """Return the game. Any tolls are charged as if all objects had the mean size of a request."""
    data, by_client = context.data, context.access_costs.exact
    if len(context.toll) and len(data.rate):
        by_client = by_client + context.toll * (traffic_by_object(data).sum() / data.rate.sum())
    access = by_client[:, : data.layout.caches]
    farthest = access.max(axis=1, initial=0, where=np.isfinite(access))
    worst_source = np.where(np.isfinite(data.origin), data.origin, farthest)
    highest_phi = float((data.rate * worst_source[data.client]).sum()) + cost_of_every_copy(data)
    penalty = PENALTY_FACTOR * highest_phi or 1.0
    return GameData(data, by_client, access.T.copy(), penalty)


def new_placement_state(context: SearchContext, game: GameData, placement: Bits) -> PlacementState:
    """Return the state of a copy of this placement."""
    layout = context.data.layout
    caches, pairs = layout.caches, len(context.data.rate)
    unused = context.resources.limit - context.resources.usage(placement)
    room = padded_array((2 * _ERROR_OFFSET, caches), np.float64)
    room[SPACE, :caches] = unused[layout.capacities]
    room[FILL, :caches] = unused[layout.fill_budgets] if layout.has_fill_budgets else _HUGE
    state = PlacementState(
        placement.copy(), np.empty(pairs, np.uint32), np.empty(pairs), np.empty(pairs), room
    )
    context.threads.for_each_object(_route_all, [state] * context.threads.size, game)
    return state


@inlined
def pairs_of(data: ProblemData, obj: int) -> range:
    """Return the object's demand pairs. Being unsigned, they need no test for negative indices."""
    return range(np.uint64(data.demand_indptr[obj]), np.uint64(data.demand_indptr[obj + 1]))


@inlined
def fetched(data: ProblemData, obj: int, cache: int) -> float:
    """Return how much of the cache's fill budget this copy takes."""
    return 0.0 if has(data.current[obj], cache) else float(data.size[obj])


@inlined
def shortfall(data: ProblemData, state: PlacementState, obj: int, cache: int) -> tuple[float, float]:
    """Return the capacity and the fill budget that the cache must free to take this object.

    A figure of 0 or less means that there is enough.
    """
    space = data.size[obj] - state.room[SPACE, cache]
    fill = fetched(data, obj, cache) - state.room[FILL, cache]
    return space, fill


@inlined
def fits(data: ProblemData, state: PlacementState, cache: int, new: int, old: int) -> bool:
    """Return whether the cache could take the object `new` in place of `old`. Either may be `EMPTY`."""
    if new == EMPTY:
        return True
    space, fill = shortfall(data, state, new, cache)
    if old != EMPTY:
        space, fill = space - data.size[old], fill - fetched(data, old, cache)
    return space <= 0 and fill <= 0 and not has(state.placement[new], cache)


@inlined
def _route(game: GameData, state: PlacementState, pair: int, copies: Bits) -> None:
    """Find the two cheapest sources of one demand pair. With no origin, the penalty takes its place."""
    client = game.data.client[pair]
    server = 0
    nearest = game.data.origin[client]
    if nearest == np.inf:
        nearest = min(game.penalty / game.data.rate[pair], _HUGE)
    fallback = nearest
    for cache in members(copies):
        cost = game.by_client[client, np.uint64(cache)]
        server = cache if cost < nearest else server
        fallback = min(fallback, max(nearest, cost))
        nearest = min(nearest, cost)
    state.server[pair], state.nearest[pair], state.fallback[pair] = server, nearest, fallback


@kernel
def _route_all(queue: BatchQueue, state: PlacementState, game: GameData) -> None:
    for _ in queue.starts:
        for obj in take_batch(queue):
            for pair in pairs_of(game.data, obj):
                _route(game, state, pair, state.placement[obj])


@inlined
def _add_to_room(room: Floats, resource: int, cache: int, amount: float) -> None:
    """Add to an unused resource by a compensated sum (two-sum), so that billions of moves cause no drift."""
    before = room[resource, cache]
    after = before + amount
    lost = (before - (after - (after - before))) + (amount - (after - before))
    error = room[resource + _ERROR_OFFSET, cache] + lost
    room[resource, cache] = after + error
    room[resource + _ERROR_OFFSET, cache] = error - (room[resource, cache] - after)


@routine
def flip(game: GameData, state: PlacementState, obj: int, cache: int) -> None:
    """Add this copy, or drop it if it is there, and update the routing and the unused resources."""
    data = game.data
    copies = state.placement[obj]
    costs = game.by_cache[cache]
    sign = 1.0 if has(copies, cache) else -1.0
    copies[cache >> 6] ^= 1 << (cache & 63)
    _add_to_room(state.room, SPACE, cache, sign * data.size[obj])
    _add_to_room(state.room, FILL, cache, sign * fetched(data, obj, cache))
    if sign > 0:
        # A dropped copy matters only to the clients for which it was one of the two cheapest sources.
        for pair in pairs_of(data, obj):
            if costs[data.client[pair]] <= state.fallback[pair]:
                _route(game, state, pair, copies)
    else:
        for pair in pairs_of(data, obj):
            cost, nearest = costs[data.client[pair]], state.nearest[pair]
            state.server[pair] = cache if cost < nearest else np.int64(state.server[pair])
            state.fallback[pair] = min(state.fallback[pair], max(nearest, cost))
            state.nearest[pair] = min(nearest, cost)
