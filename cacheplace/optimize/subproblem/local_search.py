"""Local search on one object's copies: add one, drop one, or swap one for another.

With d1 and d2 a client's cheapest and second cheapest way to the object, three tables price every move
(after Resende and Werneck):

    gain[i]     = Σ_j w_j·(d1_j − c_ij)⁺                          what a copy at i would save
    loss[r]     = Σ_{j served by r} w_j·(d2_j − d1_j)             what the copy at r saves
    extra[r, i] = Σ_{j served by r} w_j·(d2_j − max(c_ij, d1_j))⁺ the part of that loss which i makes good
"""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Singles
from cacheplace.kernels.bitset import assign, count, exclude, has, include, members, ones
from cacheplace.kernels.jit import inlined, routine
from cacheplace.kernels.random import RngState, random_below, uniform
from cacheplace.kernels.simd import (
    LANES,
    broadcast,
    if_below,
    lanes_above,
    lanes_unequal,
    larger,
    largest,
    load_vector,
    padded_array,
    smaller,
    store_vector,
    total,
)
from cacheplace.model.problem import ProblemData
from cacheplace.optimize.subproblem.facility_location import (
    FORBIDDEN_PRICE,
    Subproblem,
    column,
    exact_cost,
    exact_nearest,
    gather,
    most_clients,
    new_set,
)

NO_CACHE = -1
# A gain below this share of the cost may be float32 rounding.
NOISE = 1e-7
# The rows of `LocalSearch.service`.
NEAREST, SECOND, SERVER = range(3)


class LocalSearch(NamedTuple):
    """`service` is how `copies` serve each client. The tables follow it lazily, from `tabled`."""

    copies: Bits
    service: Singles
    tabled_copies: Bits
    tabled: Singles
    gain: Singles
    loss: Singles
    extra: Singles
    net_gain: Singles


def new_local_search(data: ProblemData) -> LocalSearch:
    caches, clients = len(data.capacity), most_clients(data)
    return LocalSearch(
        copies=new_set(data),
        service=padded_array((3, clients), np.float32),
        tabled_copies=new_set(data),
        tabled=padded_array((3, clients), np.float32),
        gain=padded_array(caches, np.float32),
        loss=padded_array(caches, np.float32),
        extra=padded_array((caches, caches), np.float32),
        net_gain=padded_array(caches, np.float32),
    )


@inlined
def start(sub: Subproblem, search: LocalSearch, copies: Bits) -> None:
    """Begin on a new subproblem, from as much of this set as is allowed."""
    for word in range(len(copies)):
        search.copies[word] = copies[word] | sub.pinned[word]
    for cache in members(copies):
        if sub.price[cache] >= FORBIDDEN_PRICE:
            exclude(search.copies, cache)
    for at in range(0, len(sub.weight), LANES):
        store_vector(search.tabled[NEAREST], at, -1)


@routine
def update_move_tables(sub: Subproblem, search: LocalSearch) -> float:
    """Bring the tables up to date with the copies, and return the cost."""
    cost = _serve(sub, search)
    changed = 0
    for at in range(0, len(sub.weight), LANES):
        changed += ones(_changed(search, at))
    afresh = 2 * changed >= len(sub.client)
    for cache in members(search.copies):
        if afresh or not has(search.tabled_copies, cache):
            search.loss[cache] = 0
            _zero(search.extra[cache])
    assign(search.tabled_copies, search.copies)
    if afresh:
        _zero(search.gain)
        for e in range(len(sub.client)):
            _account(sub, search, search.service, e, sub.weight[e])
    for at in range(0, len(sub.weight), LANES):
        if not afresh:
            for lane in members(_changed(search, at)):
                e = at + lane
                if e < len(sub.client):
                    _account(sub, search, search.tabled, e, -sub.weight[e])
                    _account(sub, search, search.service, e, sub.weight[e])
        for row in range(3):
            store_vector(search.tabled[row], at, load_vector(search.service[row], at))
    for at in range(0, len(search.gain), LANES):
        store_vector(search.net_gain, at, load_vector(search.gain, at) - load_vector(sub.price, at))
    for cache in members(search.copies):
        search.net_gain[cache] = -FORBIDDEN_PRICE
    return cost


@inlined
def _serve(sub: Subproblem, search: LocalSearch) -> float:
    cost = 0.0
    for cache in members(search.copies):
        gather(sub, cache)
        cost += sub.price[cache]
    for at in range(0, len(sub.weight), LANES):
        nearest = second = load_vector(sub.ceiling, at)
        server = broadcast(np.float32(NO_CACHE))
        for cache in members(search.copies):
            access = column(sub, cache, at)
            server = if_below(access, nearest, cache, server)
            second = smaller(second, larger(access, nearest))
            nearest = smaller(nearest, access)
        store_vector(search.service[NEAREST], at, nearest)
        store_vector(search.service[SECOND], at, second)
        store_vector(search.service[SERVER], at, server)
        cost += total(load_vector(sub.weight, at) * nearest)
    return cost


@inlined
def _changed(search: LocalSearch, at: int) -> int:
    lanes = 0
    for row in range(3):
        lanes |= lanes_unequal(load_vector(search.service[row], at), load_vector(search.tabled[row], at))
    return lanes


@inlined
def _zero(row: Singles) -> None:
    for at in range(0, len(row), LANES):
        store_vector(row, at, 0)


@inlined
def _account(sub: Subproblem, search: LocalSearch, service: Singles, e: int, weight: float) -> None:
    """Put one client's terms in the tables or, with a negative weight, take them out."""
    costs, gain = sub.costs.by_client[sub.client[e]], search.gain
    nearest, second, server = service[NEAREST, e], service[SECOND, e], int(service[SERVER, e])
    if server == NO_CACHE:
        for at in range(0, len(gain), LANES):
            store_vector(
                gain, at, load_vector(gain, at) + weight * larger(nearest - load_vector(costs, at), 0)
            )
        return
    extra = search.extra[server]
    search.loss[server] += weight * (second - nearest)
    for at in range(0, len(gain), LANES):
        access = load_vector(costs, at)
        store_vector(gain, at, load_vector(gain, at) + weight * larger(nearest - access, 0))
        store_vector(extra, at, load_vector(extra, at) + weight * larger(second - larger(access, nearest), 0))


@inlined
def best_addition(search: LocalSearch) -> int:
    """The cache with the highest net gain; NOBODY if all are held or barred."""
    best, choice = np.float32(-FORBIDDEN_PRICE / 2), NO_CACHE
    for at in range(0, len(search.gain), LANES):
        for lane in members(lanes_above(load_vector(search.net_gain, at), best)):
            if search.net_gain[at + lane] > best:
                best, choice = search.net_gain[at + lane], at + lane
    return choice


@inlined
def _best_move(sub: Subproblem, search: LocalSearch, least: float) -> tuple[int, int]:
    """The cache to add and the one to drop, in the move that saves most.

    If none saves more than `least`, it drops a copy that saves nothing, even where room is free.
    """
    best, add, drop = np.float32(least), NO_CACHE, NO_CACHE
    gains = broadcast(best)
    for at in range(0, len(search.gain), LANES):
        gains = larger(gains, load_vector(search.net_gain, at))
    if largest(gains) > best:
        best, add = largest(gains), best_addition(search)
    may_shrink = count(search.copies) > sub.min_copies
    for cache in members(search.copies):
        if has(sub.pinned, cache):
            continue
        saving, extra = sub.price[cache] - search.loss[cache], search.extra[cache]
        if may_shrink and (saving > best or (add == drop and search.loss[cache] <= least)):
            best, add, drop = max(saving, best), NO_CACHE, cache
        for at in range(0, len(extra), LANES):
            for lane in members(
                lanes_above(load_vector(search.net_gain, at) + load_vector(extra, at) + saving, best)
            ):
                swap = search.net_gain[at + lane] + extra[at + lane] + saving
                if swap > best:
                    best, add, drop = swap, at + lane, cache
    return add, drop


@inlined
def move(copies: Bits, add: int, drop: int) -> None:
    if add != NO_CACHE:
        include(copies, add)
    if drop != NO_CACHE:
        exclude(copies, drop)


@routine
def local_search(sub: Subproblem, search: LocalSearch) -> float:
    """Make the best move until none helps, and return the cost."""
    cost = update_move_tables(sub, search)
    for _ in range(sub.min_copies - count(search.copies)):
        move(search.copies, best_addition(search), NO_CACHE)
        cost = update_move_tables(sub, search)
    while True:
        add, drop = _best_move(sub, search, NOISE * cost)
        if add == drop:
            return cost
        move(search.copies, add, drop)
        before, cost = cost, update_move_tables(sub, search)
        if not (cost < before or (cost == before and add == NO_CACHE)):
            move(search.copies, drop, add)
            return update_move_tables(sub, search)


@routine
def perturb(sub: Subproblem, search: LocalSearch, rng_state: RngState, cost: float) -> float:
    """Leave a local optimum: descend with one copy made dear or one cache made free, and then as before."""
    cache, held = NO_CACHE, count(search.copies)
    if held and uniform(rng_state) < 0.5:
        skip = random_below(rng_state, held)
        for copy in members(search.copies):
            cache, skip = copy if skip == 0 else cache, skip - 1
        changed_price = sub.price[cache] + cost
    else:
        for _ in range(3):
            rival = random_below(rng_state, len(search.extra))
            if cache == NO_CACHE or search.net_gain[rival] > search.net_gain[cache]:
                cache = rival
        changed_price = 0.0 if sub.price[cache] < FORBIDDEN_PRICE else FORBIDDEN_PRICE
    price, sub.price[cache] = sub.price[cache], changed_price
    local_search(sub, search)
    sub.price[cache] = price
    return local_search(sub, search)


@routine
def finish(sub: Subproblem, copies: Bits) -> float:
    """Serve any client that was too light for float32 to notice, and return the exact cost."""
    cost = exact_cost(sub, copies)
    if cost < np.inf:
        return cost
    for e in range(len(sub.client)):
        if exact_nearest(sub, copies, e) == np.inf:
            cheapest, choice = np.inf, NO_CACHE
            for cache, access in enumerate(sub.costs.exact[sub.client[e]]):
                own_copy = sub.exact_price[cache] + sub.rate[e] * access
                if own_copy < cheapest:
                    cheapest, choice = own_copy, cache
            move(copies, choice, NO_CACHE)
    return exact_cost(sub, copies)
