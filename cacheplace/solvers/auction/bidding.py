"""At given prices, each object searches for its best sets of copies, and keeps them on its shortlist."""

import numpy as np

from cacheplace.arrays import Bits, Floats
from cacheplace.kernels.bits import assign, count, differences, has, members
from cacheplace.kernels.chance import below, reseed, uniform
from cacheplace.kernels.jit import inlined, kernel, routine
from cacheplace.kernels.lanes import LANES, lanes_above, load
from cacheplace.kernels.team import Queue, is_set, take
from cacheplace.location.desk import Desk
from cacheplace.location.resources import Tariff, rent
from cacheplace.location.search import NOBODY, descend, finish, kick, move, start, survey
from cacheplace.location.shortlist import (
    Shortlist,
    Shortlists,
    best_slot,
    enlist,
    is_listed,
    shortlist_at,
    worst_slot,
)
from cacheplace.location.subproblem import BARRED, Subproblem, exact_cost, pose


@kernel
def bid(
    queue: Queue,
    desk: Desk,
    lists: Shortlists,
    prices: Floats,
    tariff: Tariff,
    fallback: Bits,
    reach: float,
    kicks: float,
    seed: int,
) -> None:
    """`kicks` is for each copy. Sets within `reach` per unit of size of the best are listed too.

    An object with an empty list starts from its copies in `fallback`.
    """
    model, search, best = desk.model, desk.search, desk.spare_set
    for _ in queue.starts:
        for obj in take(queue):
            if is_set(queue.halt):
                return
            reseed(desk.chance, seed, obj)
            sub = pose(model, desk.costs, desk.sheet, tariff, obj)
            shortlist = shortlist_at(model, lists, prices, obj, desk.values)
            slot = best_slot(shortlist)
            start(sub, search, shortlist.copies[slot] if shortlist.cost[slot] < np.inf else fallback[obj])
            cost = descend(sub, search)
            assign(best, search.copies)
            _offer(desk, sub, shortlist, prices, obj)
            for _ in range(int(kicks * max(count(best), 0.5) + uniform(desk.chance))):
                found = kick(sub, search, desk.chance, cost)
                if differences(search.copies, best):
                    if found * sub.unit < cost * sub.unit + reach * model.size[obj]:
                        _offer(desk, sub, shortlist, prices, obj)
                    if found <= cost:
                        cost = found
                        assign(best, search.copies)
                    assign(search.copies, best)
                if is_set(queue.halt):
                    return
            assign(search.copies, best)
            _offer_neighbours(desk, sub, shortlist, prices, obj, reach * model.size[obj])


@routine
def _offer(desk: Desk, sub: Subproblem, shortlist: Shortlist, prices: Floats, obj: int) -> None:
    copies = desk.search.copies
    if not is_listed(shortlist, copies):
        value = finish(sub, copies)
        if count(copies) >= sub.min_copies and not is_listed(shortlist, copies):
            enlist(shortlist, copies, value, rent(desk.model, prices, obj, copies))


@routine
def _offer_neighbours(
    desk: Desk, sub: Subproblem, shortlist: Shortlist, prices: Floats, obj: int, reach: float
) -> None:
    """List the sets that are one move away and nearly as good."""
    search, neighbour = desk.search, desk.spare_set
    value = survey(sub, search) * sub.unit
    least = _least_saving(sub, shortlist, value, reach)
    may_shrink = count(search.copies) > sub.min_copies
    # Objects start at different caches, or else all that see a tie would list the same few.
    width = len(search.gain)
    first = below(desk.chance, len(search.extra))
    for drop in range(NOBODY, len(search.extra)):
        if drop != NOBODY and (not has(search.copies, drop) or has(sub.pinned, drop)):
            continue
        saving = np.float32(0) if drop == NOBODY else sub.price[drop] - search.loss[drop]
        extra, share = search.extra[max(drop, 0)], np.float32(drop != NOBODY)
        for step in range(0, width, LANES):
            at = ((first & -LANES) + step) % width
            lanes = lanes_above(load(search.net_gain, at) + share * load(extra, at) + saving, least)
            if step == 0 and drop != NOBODY and may_shrink and saving > least:
                lanes |= 1 << LANES
            for lane in members(lanes):
                add = NOBODY if lane == LANES else at + (lane & (LANES - 1))
                assign(neighbour, search.copies)
                move(neighbour, add, drop)
                if not is_listed(shortlist, neighbour):
                    enlist(
                        shortlist,
                        neighbour,
                        exact_cost(sub, neighbour),
                        rent(desk.model, prices, obj, neighbour),
                    )
                    least = _least_saving(sub, shortlist, value, reach)


@inlined
def _least_saving(sub: Subproblem, shortlist: Shortlist, value: float, reach: float) -> float:
    """A move is worth listing if it saves more than this, which is below 0."""
    return max(-min(reach, shortlist.value[worst_slot(shortlist)] - value) / sub.unit, -BARRED / 2)
