"""Each demand pair's cheapest source at given tolls, and the others that a change in the tolls could favour.

A cost is that of one request: access + size × toll.
"""

import copy
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import numpy as np

from cacheplace.arrays import Bits, Floats, Indices, Ints
from cacheplace.kernels.bitset import has, members
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.model.chunks import object_chunks
from cacheplace.model.load_limits import LoadLimits
from cacheplace.model.placement import flip_copies, held_by
from cacheplace.model.problem import ProblemData

# To serve one more unit of traffic may move a unit from one source to another for each limit. So a unit that
# goes unserved costs this many times what all those moves could.
UNSERVED_COST_FACTOR = 16

# This calls a function on each item, perhaps on several threads, and returns the outputs in order.
Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


class Demand(NamedTuple):
    """A placement's demand. `access` is client × source, and is 0 for an origin that is not there."""

    placement: Bits
    size: Floats
    indptr: Ints
    client: Indices
    rate: Floats
    access: Floats


class TollBox(NamedTuple):
    """As client × source: the tolls, and the lowest and the highest that they may become."""

    toll: Floats
    low: Floats
    high: Floats


class Choices(NamedTuple):
    """By pair: its cheapest source, and how many others could be that within the box, with a hash of them."""

    source: Indices
    alternatives: Indices
    key: Ints


class Pricing(NamedTuple):
    """The choices, the loads if each pair takes its cheapest source, and what all pairs then pay."""

    choices: Choices
    loads: Floats
    paid: float


class Sources:
    """The sources of one placement. A client with no origin gets one whose toll is `unserved_cost`."""

    def __init__(self, data: ProblemData, limits: LoadLimits, placement: Bits, map_chunks: Map = map) -> None:
        self._data = data
        self._limits = limits
        self._map = map_chunks
        self.has_no_origin = np.isinf(data.origin)
        access = np.column_stack([data.access, np.where(self.has_no_origin, 0, data.origin)])
        self.demand = Demand(
            placement.copy(), data.request_size, data.demand_indptr, data.client, data.rate, access
        )
        self.size: Floats = data.request_size.repeat(np.diff(data.demand_indptr))
        self.traffic: Floats = data.rate * self.size
        highest = (access.max(initial=0, where=np.isfinite(access)) or 1.0) / data.request_size.min(
            initial=np.inf
        )
        self.unserved_cost = float(UNSERVED_COST_FACTOR * (len(limits) + 1) * highest)
        # Sums of these tell sets of routes apart. Two of a million sets share a sum once in 10 million
        # solves.
        self._route_keys = (
            np.random.default_rng(0).integers(2**64, size=access.shape, dtype=np.uint64).view(np.int64)
        )

    def without(self, cache: int) -> Self:
        """Return the sources that are left when this cache is down."""
        other = copy.copy(self)
        other.demand = self.demand._replace(placement=self.demand.placement.copy())
        flip_copies(other.demand.placement, cache, np.flatnonzero(held_by(self.demand.placement, cache)))
        return other

    def box(self, prices: Floats, steps: Floats) -> TollBox:
        """Return the tolls, if the price of each limit may change by its step."""
        box = TollBox(*map(self._limits.tolls, (prices, np.maximum(prices - steps, 0), prices + steps)))
        for tolls in box:
            tolls[self.has_no_origin, -1] = self.unserved_cost
        return box

    def routes(self, pairs: Ints, sources: Ints | Indices) -> Ints:
        routes: Ints = self.demand.client[pairs] * np.int64(self._limits.sources) + sources
        return routes

    def price(self, box: TollBox) -> Pricing:
        """Find every pair's choices."""
        pairs = len(self.traffic)
        choices = Choices(np.empty(pairs, np.uint32), np.empty(pairs, np.uint32), np.empty(pairs, np.int64))

        def price_chunk(objects: slice) -> tuple[Floats, float]:
            traffic, paid = np.zeros_like(box.toll), np.zeros(objects.stop - objects.start)
            _price(self.demand, box, self._route_keys, objects.start, choices, traffic, paid)
            return self._limits.loads_of_routes(traffic.ravel()), float(paid.sum())

        loads, paid = zip(*self._map(price_chunk, object_chunks(self._data)), strict=True)
        return Pricing(choices, np.sum(loads, axis=0), math.fsum(paid))

    def list_alternatives(self, box: TollBox, choices: Choices, pairs: Ints) -> tuple[Ints, Floats]:
        """Return the alternatives of one pair after another, and what each adds for a unit of traffic."""
        count = int(choices.alternatives[pairs].sum())
        sources, costs = np.empty(count, np.int64), np.empty(count)
        objects = np.searchsorted(self.demand.indptr, pairs, side="right") - 1
        _list_alternatives(self.demand, box, choices.source, pairs, objects, sources, costs)
        return sources, costs


@inlined
def _cost(demand: Demand, tolls: Floats, client: int, source: int, size: float) -> float:
    return float(demand.access[client, np.uint64(source)] + size * tolls[client, np.uint64(source)])


@inlined
def _is_alternative(demand: Demand, box: TollBox, client: int, best: int, source: int, size: float) -> bool:
    highest = _cost(demand, box.high, client, best, size)
    return (source != best) & (_cost(demand, box.low, client, source, size) <= highest)


@kernel
def _price(
    demand: Demand,
    box: TollBox,
    route_keys: Ints,
    first: int,
    choices: Choices,
    traffic: Floats,
    paid: Floats,
) -> None:
    """Set the choices of the objects from `first` on, and add up their traffic by route and their costs."""
    origin = demand.access.shape[1] - 1
    for obj in range(first, first + len(paid)):
        size, copies = demand.size[obj], demand.placement[obj]
        for pair in range(np.uint64(demand.indptr[obj]), np.uint64(demand.indptr[obj + 1])):
            client = demand.client[pair]
            best, lowest = origin, _cost(demand, box.toll, client, origin, size)
            for cache in members(copies):
                cost = _cost(demand, box.toll, client, cache, size)
                best, lowest = cache if cost < lowest else best, cost if cost < lowest else lowest
            count = np.int64(_is_alternative(demand, box, client, best, origin, size))
            key = 2 * route_keys[client, best] + count * route_keys[client, origin]
            for cache in members(copies):
                if _is_alternative(demand, box, client, best, cache, size):
                    count, key = count + 1, key + route_keys[client, cache]
            choices.source[pair], choices.alternatives[pair], choices.key[pair] = best, count, key
            traffic[client, best] += demand.rate[pair] * size
            paid[obj - first] += demand.rate[pair] * lowest


@kernel
def _list_alternatives(
    demand: Demand, box: TollBox, best: Indices, pairs: Ints, objects: Ints, sources: Ints, costs: Floats
) -> None:
    origin, listed = demand.access.shape[1] - 1, 0
    for at in range(len(pairs)):
        pair, size, copies = pairs[at], demand.size[objects[at]], demand.placement[objects[at]]
        client = demand.client[pair]
        lowest = _cost(demand, box.toll, client, best[pair], size)
        for source in range(origin + 1):
            is_there = source == origin or has(copies, source)
            if is_there and _is_alternative(demand, box, client, int(best[pair]), source, size):
                sources[listed] = source
                costs[listed] = (_cost(demand, box.toll, client, source, size) - lowest) / size
                listed += 1
