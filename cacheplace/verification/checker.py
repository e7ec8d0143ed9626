"""Recomputes a plan's feasibility and cost, and the lower bound that a proof bears out.

It believes nothing in the proof. Whatever the prices, fees and trees are, the bound that comes out is valid,
and bad ones only make it low. docs/reference/proof-format.md derives every formula.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cacheplace.verification.proof_file import Array, ProofReader

# One float64 operation is wrong by at most this share of its result.
UNIT_ROUNDOFF = 2.0**-53
# Sizes that are not whole may add up to this share more than a limit, and loads to the second share more.
SIZE_SLACK, LOAD_SLACK = 4e-13, 2e-12
# The bids of so many nodes, clients and caches are computed at a time.
BATCH_CELLS = 2**17


class Numbers(NamedTuple):
    """An instance. An absent limit, route or origin is infinite."""

    # By cache.
    capacity: Array
    fill_budget: Array
    storage_cost: Array
    fill_cost: Array
    max_load: Array
    # By link, and a row (link, client, cache) for each of their routes.
    link_max_load: Array
    link_routes: Array
    # Client × cache, and by client.
    access: Array
    origin: Array
    # By object. The last three have a bit for each cache, in little-endian 64-bit words.
    size: Array
    min_copies: Array
    current: Array
    pinned: Array
    forbidden: Array
    # Demand and placement costs, in compressed sparse rows by object.
    demand_indptr: Array
    client: Array
    rate: Array
    placement_cost_indptr: Array
    placement_cost_cache: Array
    placement_cost: Array


class Item(NamedTuple):
    """One object. Its masks, and the cost of a copy, are by cache."""

    number: int
    size: float
    pairs: slice
    is_new: Array
    pinned: Array
    forbidden: Array
    copy_cost: Array


def _mask(instance: Numbers, bits: Array) -> Array:
    caches = len(instance.capacity)
    return np.unpackbits(bits.view(np.uint8), axis=-1, count=caches, bitorder="little").view(bool)


def _items(instance: Numbers) -> Iterator[Item]:
    pairs, costs = instance.demand_indptr.tolist(), instance.placement_cost_indptr.tolist()
    for number, size in enumerate(instance.size.tolist()):
        rules = instance.current[number], instance.pinned[number], instance.forbidden[number]
        is_current, pinned, forbidden = _mask(instance, np.array(rules))
        copy_cost = size * (instance.storage_cost + instance.fill_cost * ~is_current)
        own = slice(costs[number], costs[number + 1])
        copy_cost[instance.placement_cost_cache[own]] += instance.placement_cost[own]
        yield Item(
            number, size, slice(pairs[number], pairs[number + 1]), ~is_current, pinned, forbidden, copy_cost
        )


def _is_whole(*arrays: Array) -> bool:
    return all((array == np.floor(array)).all() for array in arrays)


def _room(instance: Numbers, limit: Array) -> Array:
    """Return the most that sizes can add up to within each limit."""
    limit = np.minimum(limit, math.fsum(instance.size) * (1 + SIZE_SLACK))
    if not _is_whole(instance.size):
        room: Array = limit * (1 + SIZE_SLACK)
        return room
    divisor = math.gcd(*map(int, instance.size)) or 1
    return np.array([float(int(each) // divisor * divisor) for each in limit])


def _sizes(instance: Numbers, copies: Array) -> Array:
    """Return the total size of these copies in each cache."""
    holds = ((copies[:, cache // 64] >> cache % 64) & 1 == 1 for cache in range(len(instance.capacity)))
    return np.array([math.fsum(instance.size[held]) for held in holds])


def measure(instance: Numbers, placement: Array, proof: ProofReader) -> tuple[float, list[str]]:
    """Return Φ, and the rules that the plan breaks. With no routing, requests take the cheapest source."""
    access, caches = np.column_stack([instance.access, instance.origin]), len(instance.capacity)
    traffic, costs, broken = np.zeros(access.shape), [], set()
    splits = proof.splits[np.argsort(proof.splits["pair"])]
    split_pairs = splits["pair"].astype(np.int64)
    for item in _items(instance):
        held = _mask(instance, placement[item.number])
        client, rate = instance.client[item.pairs], instance.rate[item.pairs]
        sources = np.append(np.flatnonzero(held), caches)
        if len(proof.sources):
            first, last = split_pairs.searchsorted([item.pairs.start, item.pairs.stop])
            at, share = split_pairs[first:last] - item.pairs.start, splits["share"][first:last]
            rest = 1 - np.bincount(at, share, len(rate))
            source = np.append(proof.sources[item.pairs], splits["source"][first:last]).astype(np.int64)
            client, rate = np.append(client, client[at]), np.append(rate * rest, rate[at] * share)
            if (rest <= 0).any() or not np.append(held, True)[source].all():
                broken.add("its routing uses a missing copy, or has shares that do not add up")
        else:
            source = sources[access[client[:, None], sources].argmin(axis=1)]
        used = rate > 0
        costs.append((rate[used] * access[client, source][used]).sum() + item.copy_cost[held].sum())
        np.add.at(traffic, (client, source), rate * item.size)
        if len(sources) - 1 < instance.min_copies[item.number]:
            broken.add("an object has fewer copies than its min_copies")

    link, client, cache = instance.link_routes.T
    link_loads = np.bincount(link, traffic[client, cache], len(instance.link_max_load))
    checks = {
        "a request has no source": math.isinf(phi := math.fsum(costs)),
        "a cache is over its capacity": _sizes(instance, placement) > _room(instance, instance.capacity),
        "a cache is over its fill_budget": _sizes(instance, placement & ~instance.current)
        > _room(instance, instance.fill_budget),
        "a pinned copy is missing": instance.pinned & ~placement,
        "a forbidden copy is there": instance.forbidden & placement,
        "a cache is over its max_load": traffic[:, :caches].sum(axis=0)
        > instance.max_load * (1 + LOAD_SLACK),
        "a link is over its max_load": link_loads > instance.link_max_load * (1 + LOAD_SLACK),
    }
    return phi, [*sorted(broken), *(rule for rule, is_broken in checks.items() if np.any(is_broken))]


def lower_bound(instance: Numbers, proof: ProofReader) -> float:
    """Return the sum of what the trees prove at the proof's prices, less the worth of the limits."""
    prices, (link, client, cache) = proof.prices, instance.link_routes.T
    toll = np.zeros(instance.access.shape) + prices.load
    np.add.at(toll, (client, cache), prices.link[link])
    toll *= 1 - (len(prices.link) + 8) * UNIT_ROUNDOFF
    has_tolls = toll.any()
    room, budget = _room(instance, instance.capacity), _room(instance, instance.fill_budget)
    # No feasible placement has a copy that does not fit beside the pins.
    free_room = room * (1 + SIZE_SLACK) - _sizes(instance, instance.pinned)
    free_budget = budget * (1 + SIZE_SLACK) - _sizes(instance, instance.pinned & ~instance.current)
    nearest = np.minimum(instance.access.min(axis=1), instance.origin)

    bounds = []
    for item, (count, target) in zip(_items(instance), proof.trees.tolist(), strict=True):
        clients, rate = instance.client[item.pairs], instance.rate[item.pairs]
        access = instance.access[clients]
        if has_tolls:
            access = (access + item.size * toll[clients]) * (1 - 4 * UNIT_ROUNDOFF)
        opening = (item.copy_cost + item.size * (prices.capacity + prices.fill * item.is_new)) * (
            1 - 8 * UNIT_ROUNDOFF
        )
        fits = (item.size <= free_room) & ((item.size <= free_budget) | ~item.is_new)
        tree = Tree(
            rate, access, instance.origin[clients], opening, int(instance.min_copies[item.number]), target
        )
        by_tree = tree.bound(proof, count, Case(0.0, item.pinned, fits & ~item.pinned & ~item.forbidden))
        bounds.append(
            max(by_tree, tree.lowered((rate * nearest[clients]).sum() + opening[item.pinned].sum()))
        )

    max_load = np.minimum(np.append(instance.max_load, instance.link_max_load), _all_traffic(instance))
    worth = math.fsum(np.concatenate(prices) * np.concatenate([room, budget, max_load]))
    total = math.fsum(bounds)
    bound = max(total - worth - 4 * UNIT_ROUNDOFF * (total + worth), 0)
    return float(math.ceil(bound)) if _has_whole_costs(instance) else bound


def _all_traffic(instance: Numbers) -> float:
    """Return a little more than all requests × their sizes, which no load can pass."""
    traffic = instance.rate * instance.size.repeat(np.diff(instance.demand_indptr))
    return float(traffic.sum()) * (1 + LOAD_SLACK)


def _has_whole_costs(instance: Numbers) -> bool:
    """Return whether every placement costs a whole number. A split pair may cost a fraction."""
    terms = [instance.access, instance.origin, instance.rate, instance.placement_cost]
    if instance.storage_cost.any() or instance.fill_cost.any():
        terms += [instance.size, instance.storage_cost, instance.fill_cost]
    return bool(np.isinf(instance.max_load).all()) and not len(instance.link_max_load) and _is_whole(*terms)


class Case(NamedTuple):
    """The sets of copies that have every open cache, and otherwise only free ones, with a bound on them."""

    bound: float
    is_open: Array
    is_free: Array


class Tree:
    """One object's problem at the proof's prices. `access` is client × cache, and `opening` is by cache."""

    def __init__(
        self, rate: Array, access: Array, origin: Array, opening: Array, min_copies: int, target: float
    ) -> None:
        self._rate, self._access, self._origin, self._opening = rate, access, origin, opening
        self._min_copies, self._target = min_copies, target
        # A sum over the clients or over the caches is wrong by less than this share of its terms' sizes.
        self._error = (len(rate) + len(opening) + 4) * UNIT_ROUNDOFF

    def lowered(self, total: float) -> float:
        return float(total * (1 - self._error))

    def bound(self, proof: ProofReader, count: int, root: Case) -> float:
        """Return the lowest bound among cases that cover the root's sets, or the target if that is lower.

        A node replaces one case by two, which are numbered 2 × the node's number and one more. So the cases
        cover all sets at every moment, but for those that are shown to cost at least the target.
        """
        cases = {-1: root}
        if not count:
            return 0
        nodes, copy_prices, fees = proof.read_root(count, len(self._rate))
        for number, (paid, bids) in enumerate(self._bids(proof, fees, nodes["step"][1:])):
            (replaced, cache, _), copy_price = nodes[number].item(), copy_prices[number].item()
            if (replaced := replaced if number else -1) not in cases:
                continue
            bids = bids + copy_price * (1 + 4 * UNIT_ROUNDOFF) if copy_price else bids
            by_fees = self._by_fees(paid + copy_price * self._min_copies, bids, cases[replaced])
            bound, is_open, is_free = self._fix(by_fees, bids, cases.pop(replaced))
            if not number:
                # The caches that the root has closed are left out from here on.
                [kept] = np.nonzero(is_open | is_free)
                self._access, self._opening = self._access[:, kept], self._opening[kept]
                bids, is_open, is_free = bids[kept], is_open[kept], is_free[kept]
                position = {each: at for at, each in enumerate(kept.tolist())}
            if bound >= self._target:
                continue
            at = position.get(cache)
            if at is None or not is_free[at]:
                cases[2 * number + (at is not None and bool(is_open[at]))] = Case(bound, is_open, is_free)
                continue
            with_copy, is_free = is_open.copy(), is_free.copy()
            with_copy[at], is_free[at] = True, False
            cases[2 * number] = Case(max(bound, self._raised(by_fees, bids[at])), is_open, is_free)
            cases[2 * number + 1] = Case(max(bound, self._raised(by_fees, -bids[at])), with_copy, is_free)
        return min([self._target, *(case.bound for case in cases.values())])

    def _bids(self, proof: ProofReader, root_fees: Array, steps: Array) -> Iterator[tuple[float, Array]]:
        """Yield each node's Σ w·β, rounded down, and its bids Σ w·(β − c)⁺ − opening, rounded up."""
        stored = root_fees[None]
        while len(stored):
            fees = np.minimum(stored.astype(np.float64) * proof.scale, self._origin)
            margins = fees[:, :, None] - self._access
            offers = np.einsum("j,nji->ni", self._rate, np.maximum(margins, 0, out=margins))
            paid = (fees * self._rate).sum(axis=1) * (1 - self._error)
            yield from zip(paid.tolist(), offers * (1 + self._error) - self._opening, strict=True)
            batch = BATCH_CELLS // (self._access.size + len(root_fees) + 1) + 1
            stored, steps = proof.read_fees(root_fees, steps[:batch]), steps[batch:]

    def _by_fees(self, paid: float, bids: Array, case: Case) -> float:
        """Return the bound that a node's fees give on its case."""
        taken = bids[case.is_open | (case.is_free & (bids > 0))].tolist()
        return paid - math.fsum(taken) - 4 * UNIT_ROUNDOFF * (paid + math.fsum(map(abs, taken)))

    def _raised(self, by_fees: float, rise: float) -> float:
        return by_fees + float(rise) - 4 * UNIT_ROUNDOFF * (abs(by_fees) + abs(float(rise)))

    def _fix(self, by_fees: float, bids: Array, case: Case) -> Case:
        """Decide each free cache for which the choice against its bid would cost at least the target."""
        is_decided = case.is_free & (np.abs(bids) > -self._raised(by_fees, -self._target) * (1 + self._error))
        is_open, is_free = case.is_open | (is_decided & (bids > 0)), case.is_free & ~is_decided
        bound, undecided = max(by_fees, case.bound), np.count_nonzero(is_free)
        if self._min_copies and np.count_nonzero(is_open) + undecided < self._min_copies:
            bound = math.inf
        elif not undecided and bound < self._target:
            nearest = np.minimum(self._access[:, is_open].min(axis=1, initial=math.inf), self._origin)
            bound = max(bound, self.lowered((self._rate * nearest).sum() + self._opening[is_open].sum()))
        return Case(bound, is_open, is_free)
