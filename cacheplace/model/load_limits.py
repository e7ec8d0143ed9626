"""The limits on traffic, which is requests × size, and the routes that count toward each.

A route is a client and a source. The sources are the caches and then the origin, which has no limit. Route
number client × sources + source is that cell of a client × source table. The limits are the caches that have
a `max_load`, and then the links.
"""

import numpy as np

from cacheplace.arrays import Floats, Ints, group_sums
from cacheplace.model.problem import Problem, ProblemData, select_rows
from cacheplace.schema import LimitKind


class LoadLimits:
    """The limits of one network."""

    def __init__(self, data: ProblemData) -> None:
        self._clients, caches = data.access.shape
        self.sources = caches + 1
        self.caches: Ints = np.flatnonzero(np.isfinite(data.max_load))
        self.max_load: Floats = np.r_[data.max_load[self.caches], data.link_max_load]
        link, client, cache = data.link_routes.T
        to_caches = np.arange(self._clients)[:, None] * self.sources + self.caches
        route = np.r_[to_caches.ravel(), client * self.sources + cache]
        limit = np.r_[np.tile(np.arange(len(self.caches)), self._clients), len(self.caches) + link]
        order = np.argsort(route, kind="stable")
        # The limits of route r are limit[route_indptr[r] : route_indptr[r + 1]].
        self._route: Ints = route[order]
        self.limit: Ints = limit[order]
        self.route_indptr: Ints = np.searchsorted(self._route, np.arange(self._clients * self.sources + 1))

    def __len__(self) -> int:
        return len(self.max_load)

    def tolls(self, prices: Floats) -> Floats:
        """Return, as client × source, the sum of the prices of each route's limits."""
        tolls = group_sums(self._route, prices[self.limit], self._clients * self.sources)
        return tolls.reshape(self._clients, self.sources)

    def loads(self, routes: Ints, traffic: Floats) -> Floats:
        """Return what counts toward each limit, when this traffic takes these routes."""
        return self.loads_of_routes(group_sums(routes, traffic, self._clients * self.sources))

    def loads_of_routes(self, traffic: Floats) -> Floats:
        """Return what counts toward each limit, from the traffic of every route."""
        return group_sums(self.limit, traffic[self._route], len(self))

    def crossed_by(self, routes: Ints) -> tuple[Ints, Ints]:
        """Return the position of a route and one of its limits, for all limits of these routes."""
        entries, indptr = select_rows(self.route_indptr, routes)
        return np.repeat(np.arange(len(routes)), np.diff(indptr)), self.limit[entries]

    def split(self, values: Floats) -> tuple[Floats, Floats]:
        """Return a figure for each limit as one by cache, which is 0 with no `max_load`, and one by link."""
        by_cache = np.zeros(self.sources - 1)
        by_cache[self.caches] = values[: len(self.caches)]
        return by_cache, values[len(self.caches) :]

    def join(self, by_cache: Floats, by_link: Floats) -> Floats:
        """Return a figure for each limit. This is the reverse of `split`."""
        return np.concatenate([by_cache[self.caches], by_link])


def name_limits(problem: Problem) -> list[tuple[LimitKind, str]]:
    """Return the kind and the id of each limit."""
    caches = np.flatnonzero(np.isfinite(problem.data.max_load))
    names: list[tuple[LimitKind, str]] = [("cache", problem.cache_ids[cache]) for cache in caches]
    return names + [("link", name) for name in problem.link_ids]
