"""The resources that objects compete for: their limits, a placement's usage of them, and what that costs.

Prices, usages and limits are arrays over the resources, in the order that `ResourceLayout` gives.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from cacheplace.arrays import Bits, Floats, are_whole
from cacheplace.kernels.bitset import members
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.kernels.simd import padded_array
from cacheplace.model.load_limits import LoadLimits
from cacheplace.model.objective import stored_and_fetched
from cacheplace.model.problem import ProblemData, traffic_by_object, usable
from cacheplace.model.resource_layout import ResourceLayout

# A limit above the size of the whole catalogue would only loosen the bound, so it is cut down to that size,
# plus this share for rounding in the sum.
CATALOGUE_ALLOWANCE = 1e-9
# Up to this, float64 holds every whole number.
MAX_EXACT_INTEGER = 2**53


class UnitCosts(NamedTuple):
    """What one unit of size costs in each cache, prices included, and the largest object that may go there.

    A copy is "kept" if it is in `current`, and "new" otherwise.
    """

    new: Floats
    kept: Floats
    largest_new: Floats
    largest_kept: Floats


@dataclass(frozen=True)
class Resources:
    """The limits on the resources of a problem, or of one shard of it."""

    data: ProblemData
    limit: Floats
    # What the pinned copies leave of each limit. A larger object cannot be placed there.
    unpinned: Floats
    # The greatest common divisor of the sizes, or 0 if they are not whole.
    size_gcd: int
    # The block of the load limits counts traffic in this unit, a power of two. It makes that block about as
    # large as the capacities, so that one trust region and one smoothing suit all the prices.
    traffic_unit: float = 1.0

    @classmethod
    def of(cls, data: ProblemData) -> Self:
        """Return the problem's own limits, tightened as far as no feasible placement is lost."""
        limit = usable(data, data.layout.join(data.capacity, data.fill_budget))
        limit = np.minimum(limit, data.size.sum() * (1 + CATALOGUE_ALLOWANCE))
        size_gcd = 0
        if are_whole(data.size) and 0 < data.size.sum() < MAX_EXACT_INTEGER:
            size_gcd = int(np.gcd.reduce(data.size.astype(np.int64)))
            limit -= limit % size_gcd
        traffic_unit = 1.0
        if data.layout.has_load_limits:
            traffic = float(traffic_by_object(data).sum()) * (1 + CATALOGUE_ALLOWANCE)
            max_load = np.minimum(LoadLimits(data).max_load, traffic)
            ratio = max(float(max_load.sum()), traffic) / (float(limit[data.layout.capacities].sum()) or 1)
            traffic_unit = math.ldexp(1, math.frexp(ratio)[1] - 1)
            limit[data.layout.loads] = max_load / traffic_unit
        return cls(data, limit, limit - pinned_usage(data), size_gcd, traffic_unit)

    def for_objects(self, data: ProblemData, limit: Floats, unpinned: Floats | None = None) -> "Resources":
        """Return the resources of other objects on the same network, within these limits."""
        return replace(Resources.of(data), traffic_unit=self.traffic_unit).with_limit(limit, unpinned)

    def load_prices(self, prices: Floats) -> Floats:
        """Return the price of one unit of traffic at each load limit."""
        return prices[self.data.layout.loads] / self.traffic_unit

    def with_limit(self, limit: Floats, unpinned: Floats | None = None) -> Self:
        """Return the same resources with other limits. `unpinned` follows from them unless it is given."""
        if unpinned is None:
            unpinned = limit - pinned_usage(self.data)
        return replace(self, limit=limit, unpinned=unpinned)

    def usage(self, placement: Bits) -> Floats:
        """Return how much of each resource the placement's copies use, which is none of a load limit."""
        return _usage(self.data, placement)

    def unit_costs(self, prices: Floats, room: Floats | None = None) -> UnitCosts:
        """Return the costs at these prices, for objects that fit in `room`, which defaults to `unpinned`."""
        unit_costs = UnitCosts(*padded_array((len(UnitCosts._fields), self.data.layout.caches), np.float64))
        set_prices(self.data, unit_costs, prices)
        set_room(self.data, unit_costs, self.unpinned if room is None else room)
        return unit_costs


def pinned_usage(data: ProblemData) -> Floats:
    """Return how much of each resource the pinned copies use."""
    # The kernel is compiled for a writable placement, and most problems have no pins to copy.
    return _usage(data, data.pinned.copy()) if data.pinned.any() else np.zeros(data.layout.length)


def _usage(data: ProblemData, placement: Bits) -> Floats:
    return data.layout.join(*stored_and_fetched(data, placement))


@kernel
def set_prices(data: ProblemData, unit_costs: UnitCosts, prices: Floats) -> None:
    """Set the cost of a unit of size in each cache, at these prices."""
    layout = data.layout
    for cache in range(layout.caches):
        unit_costs.kept[cache] = data.storage_cost[cache] + prices[cache]
        unit_costs.new[cache] = unit_costs.kept[cache] + data.fill_cost[cache]
    if layout.has_fill_budgets:
        for cache in range(layout.caches):
            unit_costs.new[cache] += prices[layout.fill_start + cache]


@kernel
def set_room(data: ProblemData, unit_costs: UnitCosts, room: Floats) -> None:
    """Set the largest object that may go to each cache, when this much of each resource is unused."""
    layout = data.layout
    for cache in range(layout.caches):
        unit_costs.largest_kept[cache] = unit_costs.largest_new[cache] = room[cache]
    if layout.has_fill_budgets:
        for cache in range(layout.caches):
            unit_costs.largest_new[cache] = min(room[cache], room[layout.fill_start + cache])


@inlined
def cache_of(layout: ResourceLayout, resource: int) -> int:
    """Return the cache whose capacity or fill budget this resource is."""
    return resource if resource < layout.fill_start else resource - layout.fill_start


@inlined
def resource_cost(data: ProblemData, prices: Floats, obj: int, copies: Bits) -> float:
    """Return the Lagrangian term λ · usage of these copies of one object."""
    price = 0.0
    for cache in members(copies):
        price += prices[cache]
    if data.layout.has_fill_budgets:
        for word in range(len(copies)):
            for bit in members(copies[word] & ~data.current[obj, word]):
                price += prices[data.layout.fill_start + 64 * word + bit]
    return float(data.size[obj] * price)


@inlined
def add_usage(data: ProblemData, usage: Floats, obj: int, copies: Bits, times: float) -> None:
    """Add what these copies use to `usage` this many times; −1 takes it off."""
    size = times * data.size[obj]
    for cache in members(copies):
        usage[cache] += size
    if data.layout.has_fill_budgets:
        for word in range(len(copies)):
            for bit in members(copies[word] & ~data.current[obj, word]):
                usage[data.layout.fill_start + 64 * word + bit] += size
