"""A placement, with what a move needs to know about it. A move updates only what it touches."""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Floats, Indices
from cacheplace.kernels.bitset import has, members
from cacheplace.kernels.jit import inlined, kernel, routine
from cacheplace.kernels.simd import padded_array
from cacheplace.kernels.threads import BatchQueue, take_batch
from cacheplace.model.problem import ProblemData, cost_of_every_copy
from cacheplace.optimize.state.context import SearchContext

# The action of holding nothing.
EMPTY = -1
_DEAREST = 1e300


class GameData(NamedTuple):
    """`penalty` stands for infinity: it is the cost of each unserved demand pair and each missing copy."""

    data: ProblemData
    by_client: Floats
    by_cache: Floats
    penalty: float


class PlacementState(NamedTuple):
    placement: Bits
    # By demand pair: the cache that serves it, what it pays, and what it would pay without that cache.
    # Where the origin serves, the two costs are equal, so it does not matter which cache is named.
    server: Indices
    nearest: Floats
    fallback: Floats
    # By cache: what is left of its capacity and of its fill budget, and their rounding errors.
    room: Floats


SPACE, BUDGET, _ERROR = 0, 1, 2


def new_game_data(context: SearchContext) -> GameData:
    data = context.data
    farthest = data.access.max(axis=1, initial=0, where=np.isfinite(data.access))
    dearest = np.where(np.isfinite(data.origin), data.origin, farthest)
    highest_phi = float((data.rate * dearest[data.client]).sum()) + cost_of_every_copy(data)
    return GameData(data, context.access_costs.exact, data.access.T.copy(), 4 * highest_phi or 1.0)


def new_placement_state(context: SearchContext, game: GameData, placement: Bits) -> PlacementState:
    layout = context.data.layout
    caches, pairs = layout.caches, len(context.data.rate)
    unused = context.resources.limit - context.resources.usage(placement)
    room = padded_array((2 * _ERROR, caches), np.float64)
    room[SPACE, :caches] = unused[layout.capacities]
    room[BUDGET, :caches] = unused[layout.fill_budgets] if layout.has_fill_budgets else _DEAREST
    position = PlacementState(
        placement.copy(), np.empty(pairs, np.uint32), np.empty(pairs), np.empty(pairs), room
    )
    context.threads.for_each_object(_route_all, [position] * context.threads.size, game)
    return position


@inlined
def pairs_of(data: ProblemData, obj: int) -> range:
    """Unsigned, which spares the loop a test for negative indices."""
    return range(np.uint64(data.demand_indptr[obj]), np.uint64(data.demand_indptr[obj + 1]))


@inlined
def fetched(data: ProblemData, obj: int, cache: int) -> float:
    """How much of the cache's fill budget this copy takes."""
    return 0.0 if has(data.current[obj], cache) else float(data.size[obj])


@inlined
def shortfall(data: ProblemData, position: PlacementState, obj: int, cache: int) -> tuple[float, float]:
    """The space and the fill budget that the cache must free to take this object."""
    return data.size[obj] - position.room[SPACE, cache], fetched(data, obj, cache) - position.room[
        BUDGET, cache
    ]


@inlined
def fits(data: ProblemData, position: PlacementState, cache: int, new: int, old: int) -> bool:
    """Whether the cache could take one object in place of another. Either may be EMPTY."""
    if new == EMPTY:
        return True
    space, budget = shortfall(data, position, new, cache)
    if old != EMPTY:
        space, budget = space - data.size[old], budget - fetched(data, old, cache)
    return space <= 0 and budget <= 0 and not has(position.placement[new], cache)


@inlined
def _route(game: GameData, position: PlacementState, pair: int, copies: Bits) -> None:
    client = game.data.client[pair]
    server, nearest = 0, game.data.origin[client]
    if nearest == np.inf:
        nearest = min(game.penalty / game.data.rate[pair], _DEAREST)
    fallback = nearest
    for cache in members(copies):
        cost = game.by_client[client, np.uint64(cache)]
        server = cache if cost < nearest else server
        fallback = min(fallback, max(nearest, cost))
        nearest = min(nearest, cost)
    position.server[pair], position.nearest[pair], position.fallback[pair] = server, nearest, fallback


@kernel
def _route_all(queue: BatchQueue, position: PlacementState, game: GameData) -> None:
    for _ in queue.starts:
        for obj in take_batch(queue):
            for pair in pairs_of(game.data, obj):
                _route(game, position, pair, position.placement[obj])


@inlined
def _free(room: Floats, resource: int, cache: int, amount: float) -> None:
    """The error is carried along, so that billions of moves leave the room what it truly is."""
    before = room[resource, cache]
    after = before + amount
    error = room[resource + _ERROR, cache] + (
        (before - (after - (after - before))) + (amount - (after - before))
    )
    room[resource, cache] = after + error
    room[resource + _ERROR, cache] = error - (room[resource, cache] - after)


@routine
def flip(game: GameData, position: PlacementState, obj: int, cache: int) -> None:
    """Add this copy, or drop it if it is there."""
    data, copies, costs = game.data, position.placement[obj], game.by_cache[cache]
    sign = 1.0 if has(copies, cache) else -1.0
    copies[cache >> 6] ^= 1 << (cache & 63)
    _free(position.room, SPACE, cache, sign * data.size[obj])
    _free(position.room, BUDGET, cache, sign * fetched(data, obj, cache))
    if sign > 0:
        for pair in pairs_of(data, obj):
            if costs[data.client[pair]] <= position.fallback[pair]:
                _route(game, position, pair, copies)
    else:
        for pair in pairs_of(data, obj):
            cost, nearest = costs[data.client[pair]], position.nearest[pair]
            position.server[pair] = cache if cost < nearest else np.int64(position.server[pair])
            position.fallback[pair] = min(position.fallback[pair], max(nearest, cost))
            position.nearest[pair] = min(nearest, cost)
