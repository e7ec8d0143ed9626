"""The objects for which one peer bids. It knows all their demand and every site's costs."""

import hashlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cacheplace.arrays import Floats, Ints
from cacheplace.model.placement import no_copies
from cacheplace.model.problem import ProblemData, new_problem_data


class Sites(NamedTuple):
    """The members' numbers, by rank. `access` is client × cache, and an absent source costs infinity."""

    capacity: Floats
    storage_cost: Floats
    origin: Floats
    access: Floats


def choose_bidders(objects: Sequence[str], members: Sequence[str]) -> list[int]:
    """Return each object's bidder, by rendezvous hashing: a change of members moves few objects."""

    def hashes(names: Sequence[str]) -> np.ndarray:
        return np.frombuffer(b"".join(hashlib.sha256(name.encode()).digest()[:8] for name in names), "<u8")

    # The product wraps around, and its high bits depend on all the bits of both.
    return list(np.multiply.outer(hashes(objects) | 1, hashes(members) | 1).argmax(axis=1).tolist())


class Bidder:
    """Some objects, with all that the sites know of them, and the placement that a run is working on.

    Each row has an object's id and a site's rank, then its size, requests and placement cost there, and
    whether that site holds it. Sites that differ on a size get the largest. A demand pair with no source
    costs `penalty`, so that serving it comes before all else.
    """

    def __init__(self, sites: Sites, penalty: float, rows: list[list[Any]]) -> None:
        self.sites, self.penalty, self.names = sites, penalty, sorted({row[0] for row in rows})
        number = {name: at for at, name in enumerate(self.names)}
        table = np.array(sorted([number[name], *rest] for name, *rest in rows), float).reshape(-1, 6)
        (obj, site), (size, rate, placement_cost, holds) = table.T[:2].astype(np.int64), table.T[2:]
        self.size = np.zeros(len(self.names))
        np.maximum.at(self.size, obj, size)
        # Object × cache: what the sites held when the run began, and the placement that it is working on.
        self.current = np.zeros((len(self.names), len(sites.capacity)), np.bool_)
        self.current[obj, site] = holds
        self.placement = self.current.copy()
        self._placement_cost = np.zeros(self.current.shape)
        self._placement_cost[obj, site] = placement_cost
        self._copy_cost = self._placement_cost + np.outer(self.size, sites.storage_cost)
        # By demand pair. The costs are those of all its requests.
        self.obj, self.client, self.rate = obj[rate > 0], site[rate > 0], rate[rate > 0]
        self._access = self.rate[:, None] * sites.access[self.client]
        self._origin = np.nan_to_num(self.rate * sites.origin[self.client], posinf=penalty)

    def cost(self) -> float:
        """Return these objects' part of Φ."""
        return math.fsum(self._source_costs().min(axis=1)) + math.fsum(self._copy_cost[self.placement])

    def sources(self) -> Ints:
        """Return each demand pair's cheapest source, where the origin comes after the caches."""
        costs = self._source_costs()
        is_local = costs[np.arange(len(costs)), self.client] == costs.min(axis=1)
        sources: Ints = np.where(is_local, self.client, costs.argmin(axis=1))
        return sources

    def marginal_values(self) -> Floats:
        """Return, as object × cache, how much lower Φ is with that copy than without it."""
        costs, pairs = self._source_costs(), np.arange(len(self.rate))
        source = costs.argmin(axis=1)
        nearest, costs[pairs, source] = costs[pairs, source], np.inf
        savings = np.maximum(nearest[:, None] - self._access, 0)
        [served] = np.nonzero(source < len(self.sites.capacity))
        savings[served, source[served]] = (costs.min(axis=1) - nearest)[served]
        values: Floats = -self._copy_cost
        objects, starts = np.unique(self.obj, return_index=True)
        values[objects] += np.add.reduceat(savings, starts)
        return values

    def problem_data(self, fill_cost: Floats) -> ProblemData:
        """Return these objects as a problem for the solver's kernels."""
        objects, caches = self.current.shape
        nothing, current = no_copies(objects, caches), no_copies(objects, caches)
        octets = np.packbits(self.current, axis=1, bitorder="little")
        current.view(np.uint8)[:, : octets.shape[1]] = octets
        charged, cache = np.nonzero(self._placement_cost)
        return new_problem_data(
            **self.sites._asdict(),
            **dict.fromkeys(("pinned", "forbidden", "start"), nothing),
            fill_budget=np.full(caches, np.inf),
            fill_cost=fill_cost,
            size=self.size,
            min_copies=np.zeros(objects, np.int64),
            current=current,
            demand_indptr=np.searchsorted(self.obj, np.arange(objects + 1)),
            client=self.client.astype(np.uint32),
            rate=self.rate,
            placement_cost_indptr=np.searchsorted(charged, np.arange(objects + 1)),
            placement_cost_cache=cache.astype(np.uint32),
            placement_cost=self._placement_cost[charged, cache],
        )

    def _source_costs(self) -> Floats:
        return np.column_stack([np.where(self.placement[self.obj], self._access, np.inf), self._origin])
