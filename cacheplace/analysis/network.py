"""Routing: a request goes to the cheapest source that has its object, and falls back on the next."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Floats, Indices, Ints
from cacheplace.model.problem import Problem, concatenated_ranges


class Routes(NamedTuple):
    """The source and the fallback of each demand pair, with the cost of one request to each.

    A source is a cache's position, `Network.origin` or `Network.no_source`.
    """

    source: Ints
    cost: Floats
    fallback: Ints
    fallback_cost: Floats


class Network:
    """Each client's sources, ranked by cost.

    At equal cost a client prefers its local cache, then the other caches in the order listed, and the origin
    last.
    """

    def __init__(self, problem: Problem) -> None:
        data = problem.data
        clients, caches = data.access.shape
        # These two sources are numbered after the caches.
        self.origin = caches
        self.no_source = caches + 1
        self.local = _local_caches(problem)
        # Client × source.
        self.costs = costs = np.column_stack([data.access, data.origin, np.full(clients, np.inf)])
        order = np.lexsort((np.arange(caches + 2) != self.local[:, None], costs))
        self._costs = np.take_along_axis(costs, order, axis=1)
        self._sources = np.where(np.isinf(self._costs), self.no_source, order)
        self._ranks = order.argsort(axis=1).T.astype(np.min_scalar_type(self.no_source), order="C")

    def route(self, demand_indptr: Ints, client: Indices, holdings: Sequence[Ints]) -> Routes:
        """Return the routes of demand pairs in CSR form by object, when each cache holds these objects."""
        best, second = self._ranks[self.origin][client], self._ranks[self.no_source][client]
        for cache, objects in enumerate(holdings):
            pairs = concatenated_ranges(demand_indptr[objects], demand_indptr[objects + 1])
            rank = self._ranks[cache][client[pairs]]
            so_far = best[pairs]
            second[pairs] = np.minimum(second[pairs], np.maximum(so_far, rank))
            best[pairs] = np.minimum(so_far, rank)
        return Routes(
            self._sources[client, best],
            self._costs[client, best],
            self._sources[client, second],
            self._costs[client, second],
        )


def _local_caches(problem: Problem) -> Ints:
    """Return each client's local cache: the one with its id, else its cheapest, or -1 if it reaches none."""
    access = problem.data.access
    position = {name: at for at, name in enumerate(problem.cache_ids)}
    cheapest = np.where(np.isinf(access.min(axis=1)), -1, access.argmin(axis=1)).tolist()
    return np.array(list(map(position.get, problem.client_ids, cheapest)), np.int64)
