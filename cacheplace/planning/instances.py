"""The instance that is solved for one window."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cacheplace.arrays import Bits, Bools, Floats, Indices, Ints
from cacheplace.demand.forecasting import Demand
from cacheplace.inputs.npz.documents import as_document
from cacheplace.inputs.npz.instance import ArrayInstance
from cacheplace.model.placement import held_by, list_copies
from cacheplace.model.problem import Problem
from cacheplace.planning.network import Scenario
from cacheplace.schema import Instance

# An instance with more demand pairs than this is pruned, so that the usual time limit is enough.
MAX_UNPRUNED_PAIRS = 2_000_000
# Pruning keeps the objects with the most requests per unit of size, until they fill the caches this many
# times, by the demand of all sites or by that of one cache's own. The rest would hardly be placed.
CANDIDATE_CAPACITIES = 3
# NumPy pads every id to the longest. Where that would take more bytes than this, a document is used instead.
MAX_ID_BYTES = 1 << 28
# Capacities are rounded to this many decimals, so that 10 less 90% is 1 and not a little under.
CAPACITY_DECIMALS = 9


@dataclass(frozen=True)
class WindowInstance:
    """The network's rules, with one window's demand and the part of each cache that is not left to LRU."""

    scenario: Scenario
    demand: Demand
    sizes: Floats
    reactive_share: float
    current: Bits
    # Without this, fill budgets and fill costs are left out, as for caches that have had time to fill.
    limits_fill: bool = True
    always_prune: bool = False

    def for_solver(self) -> ArrayInstance | Instance:
        """Return the instance in whichever form is smaller."""
        ids = self._object_ids + self._retired_ids
        padded_bytes = np.dtype("U1").itemsize * len(ids) * max(map(len, ids), default=0)
        return self.arrays() if padded_bytes <= MAX_ID_BYTES else self.document()

    def arrays(self) -> ArrayInstance:
        """Return the instance as arrays."""
        ids = np.array(self._object_ids, str), np.array(self._retired_ids, str)
        return ArrayInstance(**self._numbers, object_ids=ids[0], retired_ids=ids[1])

    def document(self) -> Instance:
        """Return the instance as a document."""
        arrays = ArrayInstance(**self._numbers)
        return as_document(arrays, self._object_ids, self._retired_ids)

    @cached_property
    def _capacity(self) -> Floats:
        """What the plan may use of each cache. Pins are kept even where all is left to LRU."""
        data = self.scenario.problem.data
        listed_sizes = self._solver_sizes[self.scenario.listed]
        pinned = [listed_sizes[held_by(data.pinned, cache)].sum() for cache in range(len(data.capacity))]
        planned = data.capacity - np.round(data.capacity * self.reactive_share, CAPACITY_DECIMALS)
        return np.clip(np.maximum(planned, pinned), 0, data.capacity)

    @cached_property
    def _solver_sizes(self) -> Floats:
        """The sizes, with an empty object counted as 1, or as the smallest other if that is less."""
        return np.where(self.sizes > 0, self.sizes, self.sizes.min(where=self.sizes > 0, initial=1))

    @cached_property
    def _objects(self) -> Ints:
        """The objects that have demand or a rule, less those that are pruned."""
        data, kept = self.scenario.problem.data, np.zeros(len(self.sizes), np.bool_)
        kept[self.demand.obj] = True
        if self.always_prune or len(self.demand.obj) > MAX_UNPRUNED_PAIRS:
            kept &= self._candidates() | self.current.any(axis=1)
        kept[self.scenario.listed[data.pinned.any(axis=1) | (data.min_copies > 0)]] = True
        return np.flatnonzero(kept)

    def _candidates(self) -> Bools:
        """Return, for each object, whether it has enough demand for its size that it might be placed."""
        scenario, (obj, site, requests) = self.scenario, self.demand
        sizes, room = self._solver_sizes, CANDIDATE_CAPACITIES * self._capacity
        wanted, first = np.unique(obj, return_index=True)
        candidates = np.zeros(len(sizes), np.bool_)
        candidates[_densest(wanted, np.add.reduceat(requests, first), sizes, room.sum())] = True
        by_site = np.split(np.argsort(site, kind="stable"), np.bincount(site).cumsum()[:-1])
        for client, pairs in zip(scenario.site_client, by_site, strict=False):
            # The nearest cache is the site's own, if it has one.
            nearest = scenario.problem.data.access[client].argmin()
            candidates[_densest(obj[pairs], requests[pairs], sizes, room[nearest])] = True
        return candidates

    @cached_property
    def _retired(self) -> Ints:
        """The objects that the caches hold now, and that the instance leaves out."""
        return np.setdiff1d(np.flatnonzero(self.current.any(axis=1)), self._objects)

    @cached_property
    def _object_ids(self) -> list[str]:
        return [self.scenario.objects.ids[obj] for obj in self._objects.tolist()]

    @cached_property
    def _retired_ids(self) -> list[str]:
        return [self.scenario.objects.ids[obj] for obj in self._retired.tolist()]

    @cached_property
    def _numbers(self) -> dict[str, Any]:
        """The fields of the `ArrayInstance`, apart from the objects' ids."""
        scenario, problem, objects = self.scenario, self.scenario.problem, self._objects
        data = problem.data
        # Each object's index in the instance, or −1.
        index = np.full(len(self.sizes), -1)
        index[objects] = np.arange(len(objects))
        listed, pairs = index[scenario.listed], index[self.demand.obj] >= 0

        def listed_copies(copies: Bits) -> Ints:
            cache, obj = list_copies(copies)
            return np.column_stack([cache, listed[obj]])[listed[obj] >= 0]

        min_copies = np.zeros(len(objects), np.int64)
        min_copies[listed[listed >= 0]] = data.min_copies[listed >= 0]
        cost_object = np.repeat(listed, np.diff(data.placement_cost_indptr))
        return {
            "cache_ids": problem.cache_ids,
            "client_ids": problem.client_ids,
            "capacity": self._capacity,
            "storage_cost": data.storage_cost,
            "fill_cost": data.fill_cost if self.limits_fill else None,
            "fill_budget": data.fill_budget if self.limits_fill else None,
            **_load_limits(problem),
            "access_cost": data.access,
            "origin_cost": data.origin,
            "size": self._solver_sizes[objects],
            "min_copies": min_copies,
            "demand_client": scenario.site_client[self.demand.site[pairs]],
            "demand_object": index[self.demand.obj[pairs]],
            "demand": self.demand.requests[pairs],
            "placement_cost_cache": data.placement_cost_cache[cost_object >= 0],
            "placement_cost_object": cost_object[cost_object >= 0],
            "placement_cost": data.placement_cost[cost_object >= 0],
            "pinned": listed_copies(data.pinned),
            "forbidden": listed_copies(data.forbidden),
            "current": np.column_stack(list_copies(self.current[np.r_[objects, self._retired]])),
        }


def _load_limits(problem: Problem) -> dict[str, Any]:
    """Return the fields of an `ArrayInstance` for the load limits, which are those of one window."""
    data = problem.data
    if not data.layout.has_load_limits:
        return {}
    links = {"link_ids": np.array(problem.link_ids, str), "link_max_load": data.link_max_load}
    return {"max_load": data.max_load, "link_routes": data.link_routes, **links}


def _densest(objects: Indices, requests: Floats, sizes: Floats, room: float) -> Indices:
    """Return the objects with the most requests per unit of size, until they fill this much room.

    An object that no cache could hold takes none of it.
    """
    order = np.argsort(-requests / sizes[objects], kind="stable")
    size = sizes[objects[order]]
    size = np.where(size * CANDIDATE_CAPACITIES <= room, size, 0)
    densest: Indices = objects[order[size.cumsum() - size < room]]
    return densest
