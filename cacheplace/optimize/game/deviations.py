"""The moves by which a cache gains: to drop one copy, to add one, or to exchange one for another.

A placement with none is a Nash equilibrium. Finding them takes one pass over the objects for what the
copies are worth, and one for what the copies that are not there would be worth.
"""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Floats, Ints
from cacheplace.kernels.bitset import has, members
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.kernels.simd import LANES, lanes_above, larger, load_vector, padded_array, store_vector
from cacheplace.kernels.threads import BatchQueue, ThreadPool, take_batch
from cacheplace.model.placement import copy_counts
from cacheplace.model.problem import ProblemData
from cacheplace.optimize.game.position import SPACE, GameData, PlacementState, shortfall
from cacheplace.optimize.game.worth import TOLERANCE, add_gains, add_losses, at_least, at_most, price


class Holdings(NamedTuple):
    """The copies of object ℓ are first[ℓ] up to first[ℓ + 1]. A pinned one has infinite worth."""

    first: Ints
    cache: Ints
    saving: Floats
    worth: Floats


class Ladders(NamedTuple):
    """The copies that a cache might give up, from large to small, each worth less than all before it.

    Ladder 2i has those of cache i, and ladder 2i + 1 those that are new, which alone free fill budget.
    Its rungs are first[ladder] up to end[ladder]. `density` is a cache's least worth per unit of size.
    """

    first: Ints
    end: Ints
    size: Floats
    worth: Floats
    density: Floats


class Deviations(NamedTuple):
    """`wanted` is by object: the most that it is worth to a cache that would gain by taking it, or 0."""

    holdings: Holdings
    wanted: Floats

    @property
    def exist(self) -> bool:
        return bool((self.holdings.worth < 0).any() or self.wanted.any())


def appraise(threads: ThreadPool, game: GameData, position: PlacementState) -> Holdings:
    first = np.r_[0, copy_counts(position.placement).cumsum()]
    holdings = Holdings(first, np.empty(first[-1], np.int64), *np.empty((2, first[-1])))
    threads.for_each_object(_appraise, _rows(threads, game), game, position, holdings)
    return holdings


def find_deviations(
    threads: ThreadPool, game: GameData, position: PlacementState, *, one_will_do: bool = False
) -> Deviations:
    data, caches, holdings = game.data, len(game.data.capacity), appraise(threads, game, position)
    starts = np.r_[0, np.bincount(holdings.cache, minlength=caches).repeat(2).cumsum()]
    density = padded_array(caches, np.float64, np.inf)
    ladders = Ladders(starts, starts.copy(), np.empty(starts[-1]), np.empty(starts[-1]), density)
    _build_ladders(data, holdings, np.argsort(-data.size), ladders)
    wanted = np.zeros(len(data.size))
    threads.for_each_object(_find_wanted, _rows(threads, game), game, position, ladders, one_will_do, wanted)
    return Deviations(holdings, wanted)


def _rows(threads: ThreadPool, game: GameData) -> list[Floats]:
    return [padded_array(len(game.data.capacity), np.float64) for _ in range(threads.size)]


@inlined
def promising(position: PlacementState, density: Floats, size: float, gains: Floats, at: int) -> int:
    """As bits, which of 16 caches would gain more than the room that they lack could be worth."""
    lacking = size - load_vector(position.room[SPACE], at)
    return int(
        lanes_above(load_vector(gains, at), larger((1 - TOLERANCE) * load_vector(density, at) * lacking, 0))
    )


@kernel
def _appraise(
    queue: BatchQueue, row: Floats, game: GameData, position: PlacementState, holdings: Holdings
) -> None:
    data = game.data
    for _ in queue.starts:
        for obj in take_batch(queue):
            add_losses(game, position, obj, row)
            at = holdings.first[obj]
            for cache in members(position.placement[obj]):
                worth = at_most(row[cache], price(data, obj, cache))
                holdings.cache[at], holdings.saving[at], row[cache] = cache, row[cache], 0
                holdings.worth[at] = np.inf if has(data.pinned[obj], cache) else worth
                at += 1


@kernel
def _build_ladders(data: ProblemData, holdings: Holdings, largest_first: Ints, ladders: Ladders) -> None:
    for obj in largest_first:
        for at in range(holdings.first[obj], holdings.first[obj + 1]):
            cache, worth, size = holdings.cache[at], max(holdings.worth[at], 0), data.size[obj]
            ladders.density[cache] = min(ladders.density[cache], worth / size)
            for ladder in range(2 * cache, 2 * cache + 2 - has(data.current[obj], cache)):
                end = ladders.end[ladder]
                if end == ladders.first[ladder] or worth < ladders.worth[end - 1]:
                    ladders.size[end], ladders.worth[end], ladders.end[ladder] = size, worth, end + 1


@inlined
def _least_loss(ladders: Ladders, cache: int, space: float, budget: float) -> float:
    """The least that the cache must give up, in one copy, to free this much."""
    needed, ladder = max(space, budget), 2 * cache + (budget > 0)
    if needed <= 0:
        return 0.0
    low, high = ladders.first[ladder], ladders.end[ladder]
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if ladders.size[middle] >= needed else (low, middle)
    return float(ladders.worth[low - 1]) if low > ladders.first[ladder] else np.inf


@kernel
def _find_wanted(
    queue: BatchQueue,
    row: Floats,
    game: GameData,
    position: PlacementState,
    ladders: Ladders,
    one_will_do: bool,
    wanted: Floats,
) -> None:
    data = game.data
    for _ in queue.starts:
        for obj in take_batch(queue):
            add_gains(game, position, obj, row)
            for at in range(0, len(row), LANES):
                for lane in members(promising(position, ladders.density, data.size[obj], row, at)):
                    cache = at + lane
                    if row[cache] > wanted[obj]:
                        worth = at_least(row[cache], price(data, obj, cache))
                        space, budget = shortfall(data, position, obj, cache)
                        if worth > max(wanted[obj], _least_loss(ladders, cache, space, budget)):
                            wanted[obj] = worth
                store_vector(row, at, 0)
            if one_will_do and wanted[obj]:
                return
