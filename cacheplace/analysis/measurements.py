"""A placement on its problem, with the measurements that several reports share.

`model.objective` computes Φ for the solvers. This module computes it again with NumPy alone, so that a
process which only makes reports never loads numba. A change to the costs must be made in both. Under load
limits, both use the same router, and that does load numba.
"""

import math
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cacheplace.analysis.network import Network, Routes
from cacheplace.arrays import Bits, Bools, Floats, Ints
from cacheplace.model.load_limits import LoadLimits
from cacheplace.model.placement import list_copies
from cacheplace.model.problem import Problem, ProblemData, pair_objects

if TYPE_CHECKING:
    from cacheplace.routing.router import LimitedRouting, Router


class RequestFlows(NamedTuple):
    """Where the requests go: a flow for each demand pair, in order, and then the other parts of split pairs.

    A source is as in `Routes`, and the cost is that of one request.
    """

    pair: Ints
    share: Floats
    requests: Floats
    source: Ints
    cost: Floats


class MeasuredPlacement:
    """A placement and its measurements, each of which is computed when it is first needed.

    `load_prices` are a guess at the prices of the load limits, from which the routing is found sooner.
    """

    def __init__(
        self,
        problem: Problem,
        copies: Bits,
        load_prices: Floats | None = None,
        network: Network | None = None,
    ) -> None:
        self.problem = problem
        self.data = problem.data
        self.copies = copies
        self.network = network or Network(problem)
        self._load_prices = load_prices

    def with_copies(self, copies: Bits) -> "MeasuredPlacement":
        """Return another placement on the same problem."""
        return MeasuredPlacement(self.problem, copies, self._load_prices, self.network)

    @cached_property
    def holdings(self) -> list[Ints]:
        """The objects in each cache."""
        return list_holdings(self.data, self.copies)

    @cached_property
    def cheapest(self) -> Routes:
        """The cheapest source of each demand pair and the next, whatever the load limits."""
        return self.network.route(self.data.demand_indptr, self.data.client, self.holdings)

    @cached_property
    def limits(self) -> LoadLimits:
        return LoadLimits(self.data)

    @cached_property
    def router(self) -> "Router":
        from cacheplace.routing.router import Router

        return Router(self.data, self.limits, self.copies, self._load_prices)

    @cached_property
    def limited(self) -> "LimitedRouting | None":
        """The best routing within the load limits, or None if the cheapest sources keep them all."""
        if not self.data.layout.has_load_limits:
            return None
        return (
            None
            if (self.loads_of(self._cheapest_flows()) <= self.limits.max_load).all()
            else self.router.route()
        )

    @cached_property
    def flows(self) -> RequestFlows:
        """The routing that every report follows."""
        return self._cheapest_flows() if self.limited is None else self.flows_of(self.limited)

    @cached_property
    def toll(self) -> Floats:
        """Client × cache: what the limits that bind add to the cost of a unit of traffic."""
        prices = np.zeros(len(self.limits)) if self.limited is None else self.limited.prices
        return self.limits.tolls(prices)[:, :-1]

    def flows_of(self, routing: "LimitedRouting") -> RequestFlows:
        data, network = self.data, self.network
        cost = network.costs[data.client[routing.pair], routing.source]
        source = np.where(np.isinf(cost), network.no_source, routing.source)
        return RequestFlows(
            routing.pair, routing.share, data.rate[routing.pair] * routing.share, source, cost
        )

    def traffic_of(self, flows: RequestFlows) -> Floats:
        return flows.requests * self.data.size[pair_objects(self.data)[flows.pair]]

    def loads_of(self, flows: RequestFlows) -> Floats:
        """Return the load of each limit."""
        routes = self.data.client[flows.pair] * np.int64(self.limits.sources)
        return self.limits.loads(
            routes + np.minimum(flows.source, self.network.origin), self.traffic_of(flows)
        )

    def source_of_new_request(self, client: int, obj: int) -> int:
        """Return the source of a pair that has no demand: the cheapest, with the tolls."""
        caches = np.arange(self.network.origin)
        costs = self.network.costs[client].copy()
        costs[caches] += np.where(
            holds(self.copies, caches, np.full_like(caches, obj)),
            self.data.size[obj] * self.toll[client],
            np.inf,
        )
        return int(costs.argmin()) if costs.min() < np.inf else self.network.no_source

    def _cheapest_flows(self) -> RequestFlows:
        pairs, (source, cost, _, _) = len(self.data.rate), self.cheapest
        return RequestFlows(np.arange(pairs), np.broadcast_to(1.0, pairs), self.data.rate, source, cost)

    @cached_property
    def stored(self) -> Floats:
        """The total size that each cache holds."""
        return _sizes_by_cache(self.data, self.copies)

    @cached_property
    def fetched(self) -> Floats:
        """The total size that each cache adds to `current`."""
        return _sizes_by_cache(self.data, self.copies & ~self.data.current)

    @cached_property
    def placement_costs(self) -> Floats:
        """The cost of each cache's copies."""
        caches, objects = list_copies(self.copies)
        costs = copy_costs(self.data, caches, objects)
        return np.array([costs[part].sum() for part in positions_by_cache(self.data, caches)])

    @cached_property
    def access_cost(self) -> float:
        """The cost of all requests, which is infinite if one is unserved."""
        return float((self.flows.requests * self.flows.cost).sum())

    @property
    def phi(self) -> float:
        return self.access_cost + float(self.placement_costs.sum())

    @property
    def unserved_requests(self) -> float:
        return float(self.flows.requests[np.isinf(self.flows.cost)].sum())


def positions_by_cache(data: ProblemData, caches: Ints) -> list[Ints]:
    """Return, for each cache, the positions at which it appears in `caches`."""
    ends = np.bincount(caches, minlength=len(data.capacity)).cumsum()
    return np.split(np.argsort(caches, kind="stable"), ends[:-1])


def list_holdings(data: ProblemData, copies: Bits) -> list[Ints]:
    """Return the objects in each cache."""
    caches, objects = list_copies(copies)
    return [objects[part] for part in positions_by_cache(data, caches)]


def holds(placement: Bits, caches: Ints, objects: Ints) -> Bools:
    """Return whether the placement has each of these copies."""
    found: Bools = (placement[objects, caches >> 6] >> (caches & 63)) & 1 == 1
    return found


def copy_costs(data: ProblemData, caches: Ints, objects: Ints) -> Floats:
    """Return the cost f of each of these copies.

    f = placement_cost + size × storage_cost + size × fill_cost. A copy in `current` has no fill cost.
    """
    fill_cost = np.where(holds(data.current, caches, objects), 0, data.fill_cost[caches])
    costs: Floats = data.size[objects] * (data.storage_cost[caches] + fill_cost)
    if len(data.placement_cost):
        width = len(data.capacity)
        cells = (
            np.repeat(np.arange(len(data.size)) * width, np.diff(data.placement_cost_indptr))
            + data.placement_cost_cache
        )
        wanted = objects * width + caches
        at = np.searchsorted(cells, wanted).clip(max=len(cells) - 1)
        costs += np.where(cells[at] == wanted, data.placement_cost[at], 0)
    return costs


def finite_or_none(number: float) -> float | None:
    """Return the number, or None if it is not finite, since JSON has no infinity."""
    return float(number) if math.isfinite(number) else None


def _sizes_by_cache(data: ProblemData, copies: Bits) -> Floats:
    return np.array([math.fsum(data.size[objects].tolist()) for objects in list_holdings(data, copies)])
