"""At given prices, each object searches for its best sets of copies, and keeps them on its shortlist."""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Floats
from cacheplace.kernels.bitset import assign, count, differences, has, members
from cacheplace.kernels.jit import inlined, kernel, routine
from cacheplace.kernels.random import reseed, uniform
from cacheplace.kernels.simd import LANES, lanes_above, load
from cacheplace.kernels.threads import Queue, is_set, take
from cacheplace.model.resources import Tariff, rent
from cacheplace.optimize.subproblem.column_pool import (
    Shortlist,
    Shortlists,
    best_slot,
    enlist,
    is_listed,
    shortlist_at,
    worst_slot,
)
from cacheplace.optimize.subproblem.facility_location import BARRED, Subproblem, exact_cost, pose
from cacheplace.optimize.subproblem.local_search import (
    NOBODY,
    NOISE,
    descend,
    finish,
    kick,
    move,
    start,
    survey,
)
from cacheplace.optimize.subproblem.workspace import Desk


class Call(NamedTuple):
    """A call for bids. Prices may soon move by `radius`, and rounding needs choices, so the sets that lose up
    to size × `reach` + `allowance` matter too. `kicks` is for each copy; `hunches` are random, from −1 to 1.
    """

    prices: Floats
    tariff: Tariff
    radius: Floats
    reach: float
    allowance: float
    hunches: Floats
    kicks: float
    seed: int


@kernel
def bid(queue: Queue, desk: Desk, lists: Shortlists, call: Call, opening: Bits) -> None:
    """An object whose list is empty starts from its copies in `opening`."""
    model, search = desk.model, desk.search
    for _ in queue.starts:
        for obj in take(queue):
            if is_set(queue.halt):
                return
            sub = pose(model, desk.costs, desk.sheet, call.tariff, obj)
            shortlist = shortlist_at(model, lists, call.prices, obj, desk.values)
            slot = best_slot(shortlist)
            start(sub, search, shortlist.copies[slot] if shortlist.cost[slot] < np.inf else opening[obj])
            _explore(queue, desk, sub, shortlist, call, obj)
            _list_neighbours(desk, sub, lists, call, obj, best_slot(shortlist))


@inlined
def _explore(queue: Queue, desk: Desk, sub: Subproblem, shortlist: Shortlist, call: Call, obj: int) -> None:
    """Iterated local search. It lists the good local optima, and ends at the best."""
    search, best = desk.search, desk.spare_set
    cost = descend(sub, search)
    assign(best, search.copies)
    _list(desk, sub, shortlist, call.prices, obj)
    reseed(desk.chance, call.seed, obj)
    for _ in range(int(call.kicks * max(count(best), 0.5) + uniform(desk.chance))):
        if is_set(queue.halt):
            return
        found = kick(sub, search, desk.chance, cost)
        if differences(search.copies, best):
            if (found - cost) * sub.unit < 2 * call.reach * desk.model.size[obj] + call.allowance:
                _list(desk, sub, shortlist, call.prices, obj)
            if found <= cost:
                cost = found
                assign(best, search.copies)
            assign(search.copies, best)


@routine
def _list(desk: Desk, sub: Subproblem, shortlist: Shortlist, prices: Floats, obj: int) -> None:
    copies = desk.search.copies
    if not is_listed(shortlist, copies):
        value, its_rent = finish(sub, copies), rent(desk.model, prices, obj, copies)
        if count(copies) >= sub.min_copies and not is_listed(shortlist, copies):
            enlist(shortlist, copies, value - its_rent, its_rent)


@routine
def _list_neighbours(desk: Desk, sub: Subproblem, lists: Shortlists, call: Call, obj: int, best: int) -> None:
    """List the sets that are one move away and nearly as good, at this object's own guess of the next prices.

    At the present prices, all the objects that see a near tie would list the same few cheap caches, and the
    market would never learn that the others are wanted too.
    """
    model, search, neighbour, guess = desk.model, desk.search, desk.spare_set, desk.prices
    size, hunches = model.size[obj], call.hunches[obj * 61 % (len(call.hunches) - len(guess)) :]
    for r in range(len(guess)):
        guess[r] = call.prices[r] + call.radius[r] * hunches[r]
    for cache in range(len(model.capacity)):
        sub.price[cache] += (guess[cache] - call.prices[cache]) * (size / sub.unit)
    shortlist = shortlist_at(model, lists, guess, obj, desk.values)
    shortlist.value[best] = -np.inf
    value = survey(sub, search) * sub.unit
    least = _least_saving(sub, shortlist, value, call.reach * size + call.allowance)
    may_shrink = count(search.copies) > sub.min_copies
    for drop in range(NOBODY, len(search.extra)):
        if drop != NOBODY and (not has(search.copies, drop) or has(sub.pinned, drop)):
            continue
        saving = np.float32(0) if drop == NOBODY else sub.price[drop] - search.loss[drop]
        extra, swapping = search.extra[max(drop, 0)], np.float32(drop != NOBODY)
        for at in range(0, len(search.gain), LANES):
            made_good = swapping * load(extra, at)
            lanes = lanes_above(load(search.net_gain, at) + made_good + saving, least)
            if may_shrink or drop == NOBODY:
                lanes &= lanes_above(load(search.gain, at) + made_good, NOISE * value / sub.unit)
            # One lane more stands for adding nothing.
            lanes |= (at == 0 and drop != NOBODY and may_shrink and saving > least) << LANES
            for lane in members(lanes):
                assign(neighbour, search.copies)
                move(neighbour, at + lane if lane < LANES else NOBODY, drop)
                if not is_listed(shortlist, neighbour):
                    cost = exact_cost(sub, neighbour) - rent(model, call.prices, obj, neighbour)
                    enlist(shortlist, neighbour, cost, rent(model, guess, obj, neighbour))
                    least = _least_saving(sub, shortlist, value, call.reach * size + call.allowance)


@inlined
def _least_saving(sub: Subproblem, shortlist: Shortlist, value: float, reach: float) -> float:
    """A move is worth listing if it saves more than this."""
    return max(-min(reach, shortlist.value[worst_slot(shortlist)] - value) / sub.unit, -BARRED / 2)
