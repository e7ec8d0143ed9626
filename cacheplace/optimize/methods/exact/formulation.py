"""The integer program over what fixing has left in doubt.

An object whose sets can be listed chooses one of them, with a column z for each:

    Σ_S z_S = 1

Any other has a column y for each free copy, and x for each way of serving a client, the fallback included:

    Σ_i x_ji = 1        x_ji ≤ y_i        Σ_i y_i ≥ the copies still needed

The first form is far stronger, as its relaxation is the branched bound. Objects meet in the rows for
capacities and budgets. What must be paid anyway is kept apart as `constant`, and no cost is negative.
"""

import math

import numpy as np

from cacheplace.arrays import Bits, Floats, Ints
from cacheplace.model.placement import add_copies, held_by, no_copies
from cacheplace.optimize.methods.exact.enumeration import Listing, list_sets
from cacheplace.optimize.methods.exact.fixing import Doubt, Fixer
from cacheplace.optimize.methods.exact.program import Draft, Program
from cacheplace.optimize.state.context import SolveContext


class Formulation:
    def __init__(self, context: SolveContext, fixer: Fixer) -> None:
        self._context, self.fixer = context, fixer
        self._draft = Draft()
        self._constants: list[float] = []
        self._held = no_copies(len(context.data.size), len(context.data.capacity))
        # Rows of column, cache and object: the copies that a column makes when it is 1.
        self._copies = [np.empty((3, 0), np.int64)]
        self._loads = 0

    @property
    def constant(self) -> float:
        return math.fsum(self._constants)

    @property
    def entries(self) -> int:
        return self._draft.entries + self._loads

    def add(self, obj: int) -> None:
        doubt = self.fixer.doubt(obj)
        self._hold(obj, doubt.held)
        self._constants.append(doubt.held_cost)
        if (listing := list_sets(doubt)) is None:
            self._add_copies(obj, doubt)
        else:
            self._add_sets(obj, doubt, listing)

    def finish(self) -> Program:
        """Once every object has been added."""
        data, resources = self._context.data, self._context.resources
        # A sum of sizes beyond 2^53, or of fractions, is rounded. No placement may be lost by that.
        room = resources.limit * (1 + 2.0**-51) - resources.usage(self._held)
        for cache, columns, objects in self._copies_by_cache():
            self._draft.add_knapsack(columns, data.size[objects], room[cache])
            if np.isfinite(data.fill_budget[cache]):
                new = ~held_by(data.current[objects], cache)
                budget = room[data.layout.fill_start + cache]
                self._draft.add_knapsack(columns[new], data.size[objects[new]], budget)
        return self._draft.program()

    def placement(self, solution: Floats) -> Bits:
        placement = self._held.copy()
        for cache, columns, objects in self._copies_by_cache():
            add_copies(placement, cache, objects[solution[columns] > 0.5])
        return placement

    def _add_sets(self, obj: int, doubt: Doubt, listing: Listing) -> None:
        common = listing.sets.all(axis=0)
        least = float(listing.cost.min()) if len(listing.cost) else 0.0
        self._hold(obj, doubt.free[common])
        self._constants.append(least)
        if len(listing.sets) != 1:
            chosen = self._draft.add_columns(listing.cost - least, whole=True)
            self._draft.add_entries(self._draft.add_rows(1, 1, 1), chosen, 1.0)
            sets, caches = np.nonzero(listing.sets & ~common)
            self._link(obj, chosen[sets], doubt.free[caches])

    def _add_copies(self, obj: int, doubt: Doubt) -> None:
        draft = self._draft
        copies = draft.add_columns(doubt.cost, whole=True)
        self._link(obj, copies, doubt.free)
        if doubt.needed:
            draft.add_entries(draft.add_rows(1, lower=doubt.needed), copies, 1.0)

        costs = doubt.rate[:, None] * np.column_stack((doubt.access, doubt.fallback))
        settled = np.isfinite(doubt.fallback) & np.isinf(doubt.access).all(axis=1)
        least = np.nan_to_num(costs.min(axis=1), posinf=0)
        self._constants.append(float(least.sum()))
        costs = (costs - least[:, None])[~settled]
        clients, ways = np.nonzero(np.isfinite(costs))
        served = draft.add_columns(costs[clients, ways], whole=False)
        draft.add_entries(draft.add_rows(len(costs), 1, 1)[clients], served, 1.0)

        by_copy = ways < len(copies)
        links = draft.add_rows(int(by_copy.sum()), upper=0)
        draft.add_entries(links, served[by_copy], 1.0)
        draft.add_entries(links, copies[ways[by_copy]], -1.0)

    def _hold(self, obj: int, caches: Ints) -> None:
        np.bitwise_or.at(self._held[obj], caches >> 6, np.int64(1) << (caches & 63))

    def _link(self, obj: int, columns: Ints, caches: Ints) -> None:
        self._copies.append(np.stack((columns, caches, np.full(len(caches), obj))))
        self._loads += len(caches)

    def _copies_by_cache(self) -> list[tuple[int, Ints, Ints]]:
        columns, caches, objects = np.concatenate(self._copies, axis=1)
        ends = np.bincount(caches, minlength=len(self._context.data.capacity)).cumsum()
        groups = np.split(np.argsort(caches, kind="stable"), ends[:-1])
        return [(cache, columns[group], objects[group]) for cache, group in enumerate(groups)]
