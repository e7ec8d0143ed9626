"""A placement, with what a move needs to know about it. A move updates only what it touches."""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Floats, Indices
from cacheplace.kernels.bitset import has, members
from cacheplace.kernels.jit import inlined, kernel, routine
from cacheplace.kernels.simd import lane_array
from cacheplace.kernels.threads import Queue, take
from cacheplace.model.problem import Model
from cacheplace.optimize.state.context import Run

# The action of holding nothing.
EMPTY = -1
_DEAREST = 1e300


class Board(NamedTuple):
    """`penalty` stands for infinity: it is the cost of each unserved demand pair and each missing copy."""

    model: Model
    by_client: Floats
    by_cache: Floats
    penalty: float


class Position(NamedTuple):
    placement: Bits
    # By demand pair: the cache that serves it, what it pays, and what it would pay without that cache.
    # Where the origin serves, the two costs are equal, so it does not matter which cache is named.
    server: Indices
    nearest: Floats
    fallback: Floats
    # By cache: what is left of its capacity and of its fill budget, and their rounding errors.
    room: Floats


SPACE, BUDGET, _ERROR = 0, 1, 2


def new_board(run: Run) -> Board:
    model = run.model
    farthest = model.access.max(axis=1, initial=0, where=np.isfinite(model.access))
    dearest = np.where(np.isfinite(model.origin), model.origin, farthest)
    every_copy = model.size.sum() * (model.storage_cost + model.fill_cost).sum() + model.charge.sum()
    highest_phi = float((model.rate * dearest[model.client]).sum() + every_copy)
    return Board(model, run.costs.exact, model.access.T.copy(), 4 * highest_phi or 1.0)


def new_position(run: Run, board: Board, placement: Bits) -> Position:
    caches, pairs = len(run.model.capacity), len(run.model.rate)
    unused = run.resources.limit - run.resources.load(placement)
    room = lane_array((2 * _ERROR, caches), np.float64)
    room[SPACE, :caches] = unused[:caches]
    room[BUDGET, :caches] = unused[caches:] if len(unused) > caches else _DEAREST
    position = Position(placement.copy(), np.empty(pairs, np.uint32), np.empty(pairs), np.empty(pairs), room)
    run.team.share(_route_all, [position] * run.team.size, board)
    return position


@inlined
def pairs_of(model: Model, obj: int) -> range:
    """Unsigned, which spares the loop a test for negative indices."""
    return range(np.uint64(model.first_pair[obj]), np.uint64(model.first_pair[obj + 1]))


@inlined
def fetched(model: Model, obj: int, cache: int) -> float:
    """How much of the cache's fill budget this copy takes."""
    return 0.0 if has(model.current[obj], cache) else float(model.size[obj])


@inlined
def shortfall(model: Model, position: Position, obj: int, cache: int) -> tuple[float, float]:
    """The space and the fill budget that the cache must free to take this object."""
    return model.size[obj] - position.room[SPACE, cache], fetched(model, obj, cache) - position.room[
        BUDGET, cache
    ]


@inlined
def fits(model: Model, position: Position, cache: int, new: int, old: int) -> bool:
    """Whether the cache could take one object in place of another. Either may be EMPTY."""
    if new == EMPTY:
        return True
    space, budget = shortfall(model, position, new, cache)
    if old != EMPTY:
        space, budget = space - model.size[old], budget - fetched(model, old, cache)
    return space <= 0 and budget <= 0 and not has(position.placement[new], cache)


@inlined
def _route(board: Board, position: Position, pair: int, copies: Bits) -> None:
    client = board.model.client[pair]
    server, nearest = 0, board.model.origin[client]
    if nearest == np.inf:
        nearest = min(board.penalty / board.model.rate[pair], _DEAREST)
    fallback = nearest
    for cache in members(copies):
        cost = board.by_client[client, np.uint64(cache)]
        server = cache if cost < nearest else server
        fallback = min(fallback, max(nearest, cost))
        nearest = min(nearest, cost)
    position.server[pair], position.nearest[pair], position.fallback[pair] = server, nearest, fallback


@kernel
def _route_all(queue: Queue, position: Position, board: Board) -> None:
    for _ in queue.starts:
        for obj in take(queue):
            for pair in pairs_of(board.model, obj):
                _route(board, position, pair, position.placement[obj])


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
def flip(board: Board, position: Position, obj: int, cache: int) -> None:
    """Add this copy, or drop it if it is there."""
    model, copies, costs = board.model, position.placement[obj], board.by_cache[cache]
    sign = 1.0 if has(copies, cache) else -1.0
    copies[cache >> 6] ^= 1 << (cache & 63)
    _free(position.room, SPACE, cache, sign * model.size[obj])
    _free(position.room, BUDGET, cache, sign * fetched(model, obj, cache))
    if sign > 0:
        for pair in pairs_of(model, obj):
            if costs[model.client[pair]] <= position.fallback[pair]:
                _route(board, position, pair, copies)
    else:
        for pair in pairs_of(model, obj):
            cost, nearest = costs[model.client[pair]], position.nearest[pair]
            position.server[pair] = cache if cost < nearest else np.int64(position.server[pair])
            position.fallback[pair] = min(position.fallback[pair], max(nearest, cost))
            position.nearest[pair] = min(nearest, cost)
