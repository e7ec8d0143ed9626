"""What objects compete for, and what it costs them.

With m caches, resource i is the capacity of cache i. If there are fill budgets, resource m + i is the
budget of cache i. Prices, loads and limits are arrays over the resources.
"""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Floats
from cacheplace.kernels.bitset import members
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.kernels.simd import lane_array
from cacheplace.model.objective import loads
from cacheplace.model.problem import Model, usable


class Tariff(NamedTuple):
    """By cache: what one unit of size costs there, and the largest object that it may take.

    A copy is "kept" if it is in `current`, and "new" otherwise.
    """

    new: Floats
    kept: Floats
    largest_new: Floats
    largest_kept: Floats


class Resources:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._count = len(model.capacity) * (2 if np.isfinite(model.fill_budget).any() else 1)
        room = usable(model, np.r_[model.capacity, model.fill_budget][: self._count])
        # Room that could never be used would only loosen the bound.
        self.limit: Floats = np.minimum(room, model.size.sum() * (1 + 1e-9))
        # What every size is a multiple of, or 0.
        self.grain = 0
        if (model.size % 1 == 0).all() and 0 < model.size.sum() < 2**53:
            self.grain = int(np.gcd.reduce(model.size.astype(np.int64)))
            self.limit -= self.limit % self.grain
        self.unpinned: Floats = self.limit - self.load(model.pinned.copy())

    def load(self, placement: Bits) -> Floats:
        return np.concatenate(loads(self._model, placement))[: self._count]

    def tariff(self, prices: Floats, room: Floats | None = None) -> Tariff:
        """The tariff at these prices, for objects that fit in this room: by default, all that pins leave."""
        tariff = Tariff(*lane_array((4, len(self._model.capacity)), np.float64))
        set_prices(self._model, tariff, prices)
        set_room(self._model, tariff, self.unpinned if room is None else room)
        return tariff


@kernel
def set_prices(model: Model, tariff: Tariff, prices: Floats) -> None:
    caches = len(model.capacity)
    for cache in range(caches):
        tariff.kept[cache] = model.storage_cost[cache] + prices[cache]
        tariff.new[cache] = tariff.kept[cache] + model.fill_cost[cache]
    for cache in range(len(prices) - caches):
        tariff.new[cache] += prices[caches + cache]


@kernel
def set_room(model: Model, tariff: Tariff, room: Floats) -> None:
    caches = len(model.capacity)
    for cache in range(caches):
        tariff.largest_kept[cache] = tariff.largest_new[cache] = room[cache]
    for cache in range(len(room) - caches):
        tariff.largest_new[cache] = min(room[cache], room[caches + cache])


@inlined
def rent(model: Model, prices: Floats, obj: int, copies: Bits) -> float:
    """What these copies pay for the resources that they use."""
    caches, price = len(model.capacity), 0.0
    for cache in members(copies):
        price += prices[cache]
    if len(prices) > caches:
        for word in range(len(copies)):
            for bit in members(copies[word] & ~model.current[obj, word]):
                price += prices[caches + 64 * word + bit]
    return float(model.size[obj] * price)


@inlined
def occupy(model: Model, load: Floats, obj: int, copies: Bits, times: float) -> None:
    """Add these copies to the loads this many times; −1 takes them off."""
    caches, size = len(model.capacity), times * model.size[obj]
    for cache in members(copies):
        load[cache] += size
    if len(load) > caches:
        for word in range(len(copies)):
            for bit in members(copies[word] & ~model.current[obj, word]):
                load[caches + 64 * word + bit] += size
