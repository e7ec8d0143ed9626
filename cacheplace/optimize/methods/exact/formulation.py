"""The MILP over what reduced-cost fixing has left to decide.

An object whose sets of copies can be enumerated chooses one of them, with a variable z for each:

    Σ_S z_S = 1

Any other has a variable y for each free copy, and x for each way to serve a client, the fallback included:

    Σ_i x_ji = 1        x_ji ≤ y_i        Σ_i y_i ≥ the copies still needed

The first form is far stronger, as its relaxation gives the Lagrangian bound with branching. Objects are
coupled only by the knapsack rows for capacities and fill budgets. What must be paid anyway is kept apart as
`constant`, and no cost is negative.
"""

import math

import numpy as np

from cacheplace.arrays import Bits, Floats, Ints
from cacheplace.model.placement import add_copies, held_by, no_copies
from cacheplace.optimize.methods.exact.enumeration import CopySets, enumerate_sets
from cacheplace.optimize.methods.exact.fixing import ReducedCostFixing, ReducedSubproblem
from cacheplace.optimize.methods.exact.milp import Milp, MilpBuilder
from cacheplace.optimize.state.context import SearchContext

# A sum of fractions, or of sizes beyond 2^53, is rounded. Limits are raised by this share, so that no
# placement is lost by that.
LIMIT_ALLOWANCE = 2.0**-51


class Formulation:
    """The MILP, which is built one object at a time, and the way from its solution back to a placement."""

    def __init__(self, context: SearchContext, fixing: ReducedCostFixing) -> None:
        self.fixing = fixing
        self._context = context
        self._builder = MilpBuilder()
        self._constants: list[float] = []
        self._held = no_copies(len(context.data.size), len(context.data.capacity))
        # The copies that each variable makes when it is 1, as three rows: variable, cache and object.
        self._copies = [np.empty((3, 0), np.int64)]
        self._knapsack_entries = 0

    @property
    def constant(self) -> float:
        """The part of Φ that no variable changes."""
        return math.fsum(self._constants)

    @property
    def entries(self) -> int:
        """About how many entries the matrix will have, for the objects so far."""
        return self._builder.entries + self._knapsack_entries

    def add(self, obj: int) -> None:
        """Add the object's variables and rows, in the stronger form if its sets can be enumerated."""
        reduced = self.fixing.reduce(obj)
        self._hold(obj, reduced.held)
        self._constants.append(reduced.held_cost)
        if (copy_sets := enumerate_sets(reduced)) is None:
            self._add_copies(obj, reduced)
        else:
            self._add_sets(obj, reduced, copy_sets)

    def finish(self) -> Milp:
        """Add the knapsack rows, once every object has been added, and return the MILP."""
        data, resources = self._context.data, self._context.resources
        unused = resources.limit * (1 + LIMIT_ALLOWANCE) - resources.usage(self._held)
        for cache, variables, objects in self._copies_by_cache():
            self._builder.add_knapsack(variables, data.size[objects], unused[cache])
            if np.isfinite(data.fill_budget[cache]):
                new = ~held_by(data.current[objects], cache)
                budget = unused[data.layout.fill_start + cache]
                self._builder.add_knapsack(variables[new], data.size[objects[new]], budget)
        return self._builder.build()

    def placement(self, solution: Floats) -> Bits:
        """Return the placement that a solution of the MILP stands for."""
        placement = self._held.copy()
        for cache, variables, objects in self._copies_by_cache():
            add_copies(placement, cache, objects[solution[variables] > 0.5])
        return placement

    def _add_sets(self, obj: int, reduced: ReducedSubproblem, copy_sets: CopySets) -> None:
        """Add a variable z for each set. The copies that all sets have are held."""
        common = copy_sets.sets.all(axis=0)
        min_cost = float(copy_sets.cost.min()) if len(copy_sets.cost) else 0.0
        self._hold(obj, reduced.free[common])
        self._constants.append(min_cost)
        if len(copy_sets.sets) != 1:
            chosen = self._builder.add_variables(copy_sets.cost - min_cost, integer=True)
            self._builder.add_entries(self._builder.add_rows(1, 1, 1), chosen, 1.0)
            sets, caches = np.nonzero(copy_sets.sets & ~common)
            self._link(obj, chosen[sets], reduced.free[caches])

    def _add_copies(self, obj: int, reduced: ReducedSubproblem) -> None:
        """Add a variable y for each free copy, and x for each way to serve a client that has a choice."""
        builder = self._builder
        copies = builder.add_variables(reduced.cost, integer=True)
        self._link(obj, copies, reduced.free)
        if reduced.needed:
            builder.add_entries(builder.add_rows(1, lower=reduced.needed), copies, 1.0)

        costs = reduced.rate[:, None] * np.column_stack((reduced.access, reduced.fallback))
        has_one_way = np.isfinite(reduced.fallback) & np.isinf(reduced.access).all(axis=1)
        min_cost = np.nan_to_num(costs.min(axis=1), posinf=0)
        self._constants.append(float(min_cost.sum()))
        costs = (costs - min_cost[:, None])[~has_one_way]
        clients, ways = np.nonzero(np.isfinite(costs))
        served = builder.add_variables(costs[clients, ways], integer=False)
        builder.add_entries(builder.add_rows(len(costs), 1, 1)[clients], served, 1.0)

        by_copy = ways < len(copies)
        links = builder.add_rows(int(by_copy.sum()), upper=0)
        builder.add_entries(links, served[by_copy], 1.0)
        builder.add_entries(links, copies[ways[by_copy]], -1.0)

    def _hold(self, obj: int, caches: Ints) -> None:
        """Fix the object's copies in these caches."""
        np.bitwise_or.at(self._held[obj], caches >> 6, np.int64(1) << (caches & 63))

    def _link(self, obj: int, variables: Ints, caches: Ints) -> None:
        """Record that each of these variables puts a copy of the object in the matching cache."""
        self._copies.append(np.stack((variables, caches, np.full(len(caches), obj))))
        self._knapsack_entries += len(caches)

    def _copies_by_cache(self) -> list[tuple[int, Ints, Ints]]:
        """Return each cache with the variables that put a copy there, and the objects of those copies."""
        variables, caches, objects = np.concatenate(self._copies, axis=1)
        ends = np.bincount(caches, minlength=len(self._context.data.capacity)).cumsum()
        groups = np.split(np.argsort(caches, kind="stable"), ends[:-1])
        return [(cache, variables[group], objects[group]) for cache, group in enumerate(groups)]
