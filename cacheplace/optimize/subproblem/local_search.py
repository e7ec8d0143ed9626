"""Local search on one object's copies, with three moves: add a copy, drop one, or swap one for another.

Let d1 and d2 be the costs of a client's cheapest and second cheapest source. Three tables then give the
saving of every move, as in Resende and Werneck's fast swap-based local search:

    gain[i]     = Σ_j w_j·(d1_j − c_ij)⁺                           what a copy at i would save
    loss[r]     = Σ_{j served by r} w_j·(d2_j − d1_j)              what the copy at r saves
    extra[r, i] = Σ_{j served by r} w_j·(d2_j − max(c_ij, d1_j))⁺  the part of that loss which i recovers

    adding i saves          gain[i] − opening_cost[i]
    dropping r saves        opening_cost[r] − loss[r]
    swapping r for i saves  the sum of those two, plus extra[r, i]

Costs are in the subproblem's float32 units, except where a function says that they are exact.
"""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Singles
from cacheplace.kernels.bitset import assign, count, differences, exclude, has, include, members, popcount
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
    FORBIDDEN_COST,
    Subproblem,
    access_vector,
    exact_cost,
    exact_nearest,
    gather_access_costs,
    max_clients,
    new_set,
)

NO_CACHE = -1
# A gain below this share of the cost may be float32 rounding.
FLOAT32_NOISE = 1e-7
# The rows of `LocalSearch.service`: each client's d1 and d2, and the cache that serves it, or `NO_CACHE`.
SERVICE_ROWS = 3
NEAREST, SECOND, SERVER = range(SERVICE_ROWS)
# This share of the perturbations push a copy out, and the others pull a cache in. Tuned.
PUSH_OUT_SHARE = 0.5
# The cache to pull in is the one with the highest net gain among this many random draws. Tuned.
TOURNAMENT_SIZE = 3


class LocalSearch(NamedTuple):
    """The current set of copies, how it serves each client, and the move tables.

    A caller may change `copies` freely. `update_move_tables` then brings all the rest up to date.
    """

    copies: Bits
    service: Singles
    # The copies and the service for which the tables were last computed.
    tabled_copies: Bits
    tabled: Singles
    gain: Singles
    loss: Singles
    extra: Singles
    # gain − opening cost. It is hugely negative for a cache that is forbidden or already holds a copy.
    net_gain: Singles


def new_local_search(data: ProblemData) -> LocalSearch:
    caches, clients = len(data.capacity), max_clients(data)
    return LocalSearch(
        copies=new_set(data),
        service=padded_array((SERVICE_ROWS, clients), np.float32),
        tabled_copies=new_set(data),
        tabled=padded_array((SERVICE_ROWS, clients), np.float32),
        gain=padded_array(caches, np.float32),
        loss=padded_array(caches, np.float32),
        extra=padded_array((caches, caches), np.float32),
        net_gain=padded_array(caches, np.float32),
    )


@inlined
def start_search(sub: Subproblem, search: LocalSearch, copies: Bits) -> None:
    """Begin the search of a new subproblem from these copies, plus the pins and less any forbidden cache."""
    for word in range(len(copies)):
        search.copies[word] = copies[word] | sub.pinned[word]
    for cache in members(copies):
        if sub.opening_cost[cache] >= FORBIDDEN_COST:
            exclude(search.copies, cache)
    # No cost is negative, so every client will count as changed and the tables will be rebuilt.
    for at in range(0, len(sub.weight), LANES):
        store_vector(search.tabled[NEAREST], at, -1)


@routine
def update_move_tables(sub: Subproblem, search: LocalSearch) -> float:
    """Bring the service and the tables up to date with the copies, and return their cost.

    Only the terms of the clients whose service has changed are replaced, unless a rebuild is cheaper.
    """
    cost = _assign_clients(sub, search)
    changed = 0
    for at in range(0, len(sub.weight), LANES):
        changed += popcount(_changed_lanes(search, at))
    # Updating a client takes two passes over the caches, and rebuilding takes one for every client.
    rebuild = 2 * changed >= len(sub.client)
    for cache in members(search.copies):
        if rebuild or not has(search.tabled_copies, cache):
            search.loss[cache] = 0
            _zero(search.extra[cache])
    assign(search.tabled_copies, search.copies)
    if rebuild:
        _zero(search.gain)
        for j in range(len(sub.client)):
            _add_client_terms(sub, search, search.service, j, sub.weight[j])
    for at in range(0, len(sub.weight), LANES):
        if not rebuild:
            for lane in members(_changed_lanes(search, at)):
                j = at + lane
                if j < len(sub.client):
                    _add_client_terms(sub, search, search.tabled, j, -sub.weight[j])
                    _add_client_terms(sub, search, search.service, j, sub.weight[j])
        for row in range(SERVICE_ROWS):
            store_vector(search.tabled[row], at, load_vector(search.service[row], at))
    for at in range(0, len(search.gain), LANES):
        store_vector(search.net_gain, at, load_vector(search.gain, at) - load_vector(sub.opening_cost, at))
    for cache in members(search.copies):
        search.net_gain[cache] = -FORBIDDEN_COST
    return cost


@inlined
def _assign_clients(sub: Subproblem, search: LocalSearch) -> float:
    """Find each client's two cheapest sources, and return the cost of the copies."""
    cost = 0.0
    for cache in members(search.copies):
        gather_access_costs(sub, cache)
        cost += sub.opening_cost[cache]
    for at in range(0, len(sub.weight), LANES):
        nearest = second = load_vector(sub.max_fee, at)
        server = broadcast(np.float32(NO_CACHE))
        for cache in members(search.copies):
            access = access_vector(sub, cache, at)
            server = if_below(access, nearest, cache, server)
            second = smaller(second, larger(access, nearest))
            nearest = smaller(nearest, access)
        store_vector(search.service[NEAREST], at, nearest)
        store_vector(search.service[SECOND], at, second)
        store_vector(search.service[SERVER], at, server)
        cost += total(load_vector(sub.weight, at) * nearest)
    return cost


@inlined
def _changed_lanes(search: LocalSearch, at: int) -> int:
    """Return a bit mask of the 16 clients from `at` on whose service differs from that in the tables."""
    lanes = 0
    for row in range(SERVICE_ROWS):
        lanes |= lanes_unequal(load_vector(search.service[row], at), load_vector(search.tabled[row], at))
    return lanes


@inlined
def _zero(row: Singles) -> None:
    for at in range(0, len(row), LANES):
        store_vector(row, at, 0)


@inlined
def _add_client_terms(sub: Subproblem, search: LocalSearch, service: Singles, j: int, weight: float) -> None:
    """Add one client's terms to the tables or, with a negative weight, take them out."""
    costs = sub.costs.by_client[sub.client[j]]
    gain = search.gain
    nearest, second = service[NEAREST, j], service[SECOND, j]
    server = int(service[SERVER, j])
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
    """Return the cache with the highest net gain, or `NO_CACHE` if each has a copy or is forbidden."""
    best, choice = np.float32(-FORBIDDEN_COST / 2), NO_CACHE
    for at in range(0, len(search.gain), LANES):
        for lane in members(lanes_above(load_vector(search.net_gain, at), best)):
            if search.net_gain[at + lane] > best:
                best, choice = search.net_gain[at + lane], at + lane
    return choice


@inlined
def _best_move(sub: Subproblem, search: LocalSearch, min_saving: float, swaps_only: bool) -> tuple[int, int]:
    """Return the cache to add and the cache to drop in the move that saves most. Either may be `NO_CACHE`.

    If no move saves more than `min_saving`, it drops a copy that saves nothing, even one that costs nothing.
    """
    best, add, drop = np.float32(min_saving), NO_CACHE, NO_CACHE
    gains = broadcast(best)
    for at in range(0, len(search.gain), LANES):
        gains = larger(gains, load_vector(search.net_gain, at))
    if largest(gains) > best and not swaps_only:
        best, add = largest(gains), best_addition(search)
    may_shrink = count(search.copies) > sub.min_copies and not swaps_only
    for cache in members(search.copies):
        if has(sub.pinned, cache):
            continue
        saving = sub.opening_cost[cache] - search.loss[cache]
        extra = search.extra[cache]
        if may_shrink and (saving > best or (add == drop and search.loss[cache] <= min_saving)):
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
def apply_move(copies: Bits, add: int, drop: int) -> None:
    """Add one cache to the set and drop another. Either may be `NO_CACHE`."""
    if add != NO_CACHE:
        include(copies, add)
    if drop != NO_CACHE:
        exclude(copies, drop)


@routine
def local_search(sub: Subproblem, search: LocalSearch) -> float:
    """Add copies up to `min_copies`, then make the best move until none helps. Return the cost."""
    cost = update_move_tables(sub, search)
    for _ in range(sub.min_copies - count(search.copies)):
        apply_move(search.copies, best_addition(search), NO_CACHE)
        cost = update_move_tables(sub, search)
    return _descend(sub, search, cost, False)


@routine
def resize(sub: Subproblem, search: LocalSearch, grows: bool, max_loss: float) -> float:
    """Make the best add or the best drop, and then the swaps that help. Return the cost.

    That finds the best sets of the next size, to which no single move leads. The tables must be up to date.
    Nothing changes, and the cost is infinite, if the move loses over `max_loss` × the copy's opening cost.
    """
    cache, saving = best_addition(search), -np.inf
    if grows and cache != NO_CACHE:
        saving = search.net_gain[cache]
    elif not grows and count(search.copies) > sub.min_copies:
        for copy in members(search.copies):
            if sub.opening_cost[copy] - search.loss[copy] > saving and not has(sub.pinned, copy):
                cache, saving = copy, sub.opening_cost[copy] - search.loss[copy]
    if saving == -np.inf or -saving >= max_loss * sub.opening_cost[cache]:
        return np.inf
    apply_move(search.copies, cache if grows else NO_CACHE, NO_CACHE if grows else cache)
    return _descend(sub, search, update_move_tables(sub, search), True)


@routine
def _descend(sub: Subproblem, search: LocalSearch, cost: float, swaps_only: bool) -> float:
    """Make the best move until none helps, from copies with this cost whose tables are up to date."""
    while True:
        add, drop = _best_move(sub, search, FLOAT32_NOISE * cost, swaps_only)
        if add == drop:  # Both are NO_CACHE.
            return cost
        apply_move(search.copies, add, drop)
        before = cost
        cost = update_move_tables(sub, search)
        # Rounding in the tables can promise a saving that is not there. Undo such a move, or it could cycle.
        if not (cost < before or (cost == before and add == NO_CACHE)):
            apply_move(search.copies, drop, add)
            return update_move_tables(sub, search)


@routine
def perturb(sub: Subproblem, search: LocalSearch, rng_state: RngState, cost: float) -> float:
    """Take one step of iterated local search from a local optimum of this cost, and return the new cost.

    It makes one copy expensive or one cache free, and searches. It then restores the true opening cost, and
    searches again.
    """
    cache = NO_CACHE
    held = count(search.copies)
    if held and uniform(rng_state) < PUSH_OUT_SHARE:
        skip = random_below(rng_state, held)
        for copy in members(search.copies):
            cache = copy if skip == 0 else cache
            skip -= 1
        perturbed_opening_cost = sub.opening_cost[cache] + cost
    else:
        for _ in range(TOURNAMENT_SIZE):
            candidate = random_below(rng_state, len(search.extra))
            if cache == NO_CACHE or search.net_gain[candidate] > search.net_gain[cache]:
                cache = candidate
        perturbed_opening_cost = 0.0 if sub.opening_cost[cache] < FORBIDDEN_COST else FORBIDDEN_COST
    true_opening_cost = sub.opening_cost[cache]
    sub.opening_cost[cache] = perturbed_opening_cost
    local_search(sub, search)
    sub.opening_cost[cache] = true_opening_cost
    return local_search(sub, search)


@routine
def complete_and_evaluate(sub: Subproblem, copies: Bits) -> float:
    """Add a copy for each client that the set leaves unserved, and return the exact cost.

    The search can overlook a client whose weight is too small for float32 sums to notice.
    """
    cost = exact_cost(sub, copies)
    if cost < np.inf:
        return cost
    for j in range(len(sub.client)):
        if exact_nearest(sub, copies, j) == np.inf:
            cheapest, choice = np.inf, NO_CACHE
            for cache, access in enumerate(sub.costs.exact[sub.client[j]]):
                own_copy = sub.exact_opening_cost[cache] + sub.rate[j] * access
                if own_copy < cheapest:
                    cheapest, choice = own_copy, cache
            apply_move(copies, choice, NO_CACHE)
    return exact_cost(sub, copies)


@inlined
def improve_copies(sub: Subproblem, search: LocalSearch, copies: Bits) -> bool:
    """Replace these copies if local search from them finds a cheaper set, and return whether it did."""
    start_search(sub, search, copies)
    local_search(sub, search)
    is_new = differences(search.copies, copies) and count(search.copies) >= sub.min_copies
    if is_new and complete_and_evaluate(sub, search.copies) < exact_cost(sub, copies):
        assign(copies, search.copies)
        return True
    return False
