"""Best response: caches make the moves by which they gain. Each lowers Φ, so it ends in an equilibrium."""

import math
from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bools, Floats, Ints
from cacheplace.kernels.bitset import has, members
from cacheplace.kernels.jit import inlined, kernel, routine
from cacheplace.kernels.simd import LANES, padded_array, store_vector
from cacheplace.model.problem import ProblemData
from cacheplace.optimize.game.deviations import Holdings, find_deviations, promising
from cacheplace.optimize.game.position import GameData, PlacementState, fetched, flip, shortfall
from cacheplace.optimize.game.worth import add_gains, at_least, at_most, price, saving
from cacheplace.optimize.state.context import SolveContext

# Best response goes on this long after the solve is told to stop, unless one pass would take much of that.
GRACE_SECONDS = 0.25
LARGEST_WITH_GRACE = 10**8
# How many objects are placed between two looks at the clock.
BATCH = 2000
NONE = -1


class Lineup(NamedTuple):
    """The copies of cache i are first[i] up to end[i], from the least worth per unit of size up.

    `density` is that of the first. A worth is out of date once its object has `moved`. A copy that is
    dropped, or found to have risen in worth, leaves the line.
    """

    first: Ints
    end: Ints
    density: Floats
    obj: Ints
    worth: Floats
    moved: Bools


def run_best_response(
    context: SolveContext, game: GameData, position: PlacementState, deadline: float = math.inf
) -> bool:
    """Take a position that fits to a Nash equilibrium, in which no new copy is worth nothing.

    Returns False if the deadline, or the end of the solve, came first.
    """
    data, stop, row = context.data, context.stop, padded_array(len(context.data.capacity), np.float64)
    grace = GRACE_SECONDS if len(data.rate) * len(data.capacity) <= LARGEST_WITH_GRACE else 0
    deadline = max(deadline, stop.seconds + grace)

    def is_late() -> bool:
        nonlocal deadline
        if context.halt[0]:
            deadline = min(deadline, stop.seconds + grace)
        return stop.seconds >= deadline

    while not is_late():
        holdings, wanted = find_deviations(context.threads, game, position)
        lineup = _line_up(data, holdings)
        _drop_worthless(game, position, lineup)
        order = np.flatnonzero(wanted)
        order = order[np.argsort(-wanted[order] / data.size[order], kind="stable")]
        for at in range(0, len(order) + 1, BATCH):
            if at and is_late():
                return False
            _offer_round(game, position, lineup, order[at : at + BATCH], row)
        if not lineup.moved.any():
            return True
    return False


def _line_up(data: ProblemData, holdings: Holdings) -> Lineup:
    caches, objects = len(data.capacity), len(data.size)
    obj = np.repeat(np.arange(objects), np.diff(holdings.first))
    order = np.lexsort((holdings.worth / data.size[obj], holdings.cache))
    first = np.searchsorted(holdings.cache[order], np.arange(caches + 1))
    density, moved = padded_array(caches, np.float64), np.zeros(objects, np.bool_)
    return Lineup(first[:-1].copy(), first[1:], density, obj[order], holdings.worth[order], moved)


@routine
def _worth_now(game: GameData, position: PlacementState, lineup: Lineup, cache: int, at: int) -> float:
    obj = lineup.obj[at]
    if lineup.moved[obj]:
        return at_most(saving(game, position, obj, cache), price(game.data, obj, cache))
    return float(lineup.worth[at])


@inlined
def _leave_line(data: ProblemData, lineup: Lineup, cache: int, at: int) -> None:
    for behind in range(at, lineup.first[cache], -1):
        lineup.obj[behind], lineup.worth[behind] = lineup.obj[behind - 1], lineup.worth[behind - 1]
    lineup.first[cache] = first = lineup.first[cache] + 1
    if first < lineup.end[cache]:
        lineup.density[cache] = lineup.worth[first] / data.size[lineup.obj[first]]


@inlined
def _move(game: GameData, position: PlacementState, lineup: Lineup, obj: int, cache: int) -> None:
    flip(game, position, obj, cache)
    lineup.moved[obj] = True


@kernel
def _drop_worthless(game: GameData, position: PlacementState, lineup: Lineup) -> None:
    data = game.data
    for cache in range(len(data.capacity)):
        for at in range(lineup.first[cache], lineup.end[cache]):
            if lineup.worth[at] > 0:
                first = lineup.first[cache]
                lineup.density[cache] = lineup.worth[first] / data.size[lineup.obj[first]]
                break
            obj, worth = lineup.obj[at], _worth_now(game, position, lineup, cache, at)
            if worth < 0 or (worth == 0 and not has(data.current[obj], cache)):
                _move(game, position, lineup, obj, cache)
            if worth != 0 or not has(data.current[obj], cache):
                _leave_line(data, lineup, cache, at)


@inlined
def _make_room(
    game: GameData, position: PlacementState, lineup: Lineup, obj: int, cache: int, worth: float
) -> bool:
    """Whether the object fits, if need be once a copy that is worth less has been dropped."""
    data = game.data
    space, budget = shortfall(data, position, obj, cache)
    if max(space, budget) <= 0:
        return True
    for at in range(lineup.first[cache], lineup.end[cache]):
        old = lineup.obj[at]
        if lineup.worth[at] * (max(space, budget) / data.size[old]) > worth:
            break
        if lineup.worth[at] < worth and data.size[old] >= space and fetched(data, old, cache) >= budget:
            gains = _worth_now(game, position, lineup, cache, at) < worth
            _leave_line(data, lineup, cache, at)
            if gains:
                _move(game, position, lineup, old, cache)
                return True
    return False


@kernel
def _offer_round(
    game: GameData, position: PlacementState, lineup: Lineup, objects: Ints, row: Floats
) -> None:
    """Offer each object to the caches, from where it is worth most down, until none wants it."""
    data = game.data
    for obj in objects:
        taken = True
        while taken:
            for at in range(0, len(row), LANES):
                store_vector(row, at, 0)
            add_gains(game, position, obj, row)
            taken = False
            while not taken:
                best, most = NONE, 0.0
                for at in range(0, len(row), LANES):
                    for lane in members(promising(position, lineup.density, data.size[obj], row, at)):
                        if row[at + lane] > most:
                            worth = at_least(row[at + lane], price(data, obj, at + lane))
                            if worth > most:
                                best, most = at + lane, worth
                if best == NONE:
                    break
                row[best], taken = 0, _make_room(game, position, lineup, obj, best, most)
                if taken:
                    _move(game, position, lineup, obj, best)
