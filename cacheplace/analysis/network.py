"""Where requests go: every client's sources in order, and the first two that have the object."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Floats, Indices, Ints
from cacheplace.model.problem import Problem, concatenated_ranges


class Routes(NamedTuple):
    """By demand pair: a cache's position, `Network.origin` or `Network.nowhere`, and one request's cost."""

    source: Ints
    cost: Floats
    fallback: Ints
    fallback_cost: Floats


class Network:
    """At equal cost a client takes its local cache, then the first listed, and the origin last."""

    def __init__(self, problem: Problem) -> None:
        data = problem.data
        clients, caches = data.access.shape
        self.origin, self.nowhere = caches, caches + 1
        self.local = _local_caches(problem)
        costs = np.column_stack([data.access, data.origin, np.full(clients, np.inf)])
        order = np.lexsort((np.arange(caches + 2) != self.local[:, None], costs))
        self._costs = np.take_along_axis(costs, order, axis=1)
        self._sources = np.where(np.isinf(self._costs), self.nowhere, order)
        self._ranks = order.argsort(axis=1).T.astype(np.min_scalar_type(self.nowhere), order="C")

    def route(self, demand_indptr: Ints, client: Indices, holdings: Sequence[Ints]) -> Routes:
        """Route pairs that are laid out like `ProblemData`'s, when each cache holds these objects."""
        best, second = self._ranks[self.origin][client], self._ranks[self.nowhere][client]
        for cache, objects in enumerate(holdings):
            pairs = concatenated_ranges(demand_indptr[objects], demand_indptr[objects + 1])
            rank, so_far = self._ranks[cache][client[pairs]], best[pairs]
            second[pairs] = np.minimum(second[pairs], np.maximum(so_far, rank))
            best[pairs] = np.minimum(so_far, rank)
        return Routes(
            self._sources[client, best],
            self._costs[client, best],
            self._sources[client, second],
            self._costs[client, second],
        )


def totals(groups: Ints | Indices, values: Floats, count: int) -> Floats:
    """The sum of the values in each of `count` groups."""
    # bincount gives integers when there are no values.
    return np.bincount(groups, values, count).astype(np.float64, copy=False)


def _local_caches(problem: Problem) -> Ints:
    """By client: the cache with its id, or else its cheapest; -1 if it reaches none."""
    access = problem.data.access
    position = {name: at for at, name in enumerate(problem.cache_ids)}
    cheapest = np.where(np.isinf(access.min(axis=1)), -1, access.argmin(axis=1)).tolist()
    return np.array(list(map(position.get, problem.client_ids, cheapest)), np.int64)
