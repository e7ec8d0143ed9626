"""The MILP under load limits, where a request may go to any copy, in part.

Each object has a variable y for each free copy, and x for each route that is cheaper than the origin:

    Σ_i x_ji = 1        x_ji ≤ y_i        Σ over the routes of a limit of traffic·x ≤ max_load

An object that could overload a cache alone also gets Σ_j traffic_j·x_ji ≤ max_load_i·y_i. That adds no rule,
but it makes the relaxation far stronger: tolls alone cannot tell that a cache with no copy carries nothing.
"""

import numpy as np

from cacheplace.arrays import Floats, Ints
from cacheplace.optimize.methods.exact.fixing import ReducedCostFixing
from cacheplace.optimize.methods.exact.formulation import Formulation
from cacheplace.optimize.methods.exact.scaling import SPLIT_BITS
from cacheplace.optimize.state.context import SearchContext

# HiGHS's tolerances are absolute. So a whole pair, and a whole limit, are scaled to this.
WHOLE = 2.0**SPLIT_BITS
# A route that a limit leaves less than 1 / this of its pair counts for only so much, which HiGHS can take.
MAX_ENTRY = 1e9


class RoutedFormulation(Formulation):
    """A solution's routing is not read, since the incumbent finds the best one for its placement."""

    def __init__(self, context: SearchContext, fixing: ReducedCostFixing) -> None:
        super().__init__(context, fixing)
        self._limits = context.load_limits
        self._limit_rows = self._builder.add_rows(len(self._limits), upper=WHOLE)

    def add(self, obj: int) -> None:
        data, builder = self._context.data, self._builder
        fixed = self.fixing.fix_copies(obj)
        held = np.flatnonzero(fixed.held)
        self._hold(obj, held)
        copies = builder.add_variables(fixed.cost[fixed.free], integer=True)
        self._link(obj, copies, fixed.free)
        if (needed := data.min_copies[obj] - len(held)) > 0:
            builder.add_entries(builder.add_rows(1, lower=needed), copies, 1.0)

        pairs = slice(*data.demand_indptr[obj : obj + 2])
        client, rate = data.client[pairs].astype(np.int64), data.rate[pairs]
        sources = np.r_[fixed.free, held, data.layout.caches]
        access = np.column_stack([data.access[client][:, sources[:-1]], data.origin[client]])
        access[:, :-1][access[:, :-1] >= access[:, -1:]] = np.inf
        routes = client[:, None] * self._limits.sources + sources
        at, limit = self._limits.crossed_by(routes.ravel())
        access.flat[at[self._limits.max_load[limit] == 0]] = np.inf
        min_cost = np.nan_to_num(access.min(axis=1), posinf=0)
        self._constants.append(float(fixed.cost[held].sum() + rate @ min_cost))

        pair, way = np.nonzero(np.isfinite(access))
        served = builder.add_variables(
            rate[pair] * (access[pair, way] - min_cost[pair]) / WHOLE, integer=False, max_value=WHOLE
        )
        builder.add_entries(builder.add_rows(len(rate), WHOLE, WHOLE)[pair], served, 1.0)
        traffic = rate[pair] * data.size[obj]
        at, limit = self._limits.crossed_by(routes[pair, way])
        self._add_loads(self._limit_rows[limit], served[at], traffic[at], self._limits.max_load[limit])
        by_copy = way < len(copies)
        self._tie_to_copies(
            copies, data.max_load[fixed.free], way[by_copy], served[by_copy], traffic[by_copy]
        )

    def _tie_to_copies(
        self, copies: Ints, max_load: Floats, copy: Ints, served: Ints, traffic: Floats
    ) -> None:
        """Let each of these routes be used only as far as its copy is there."""
        builder = self._builder
        links = builder.add_rows(len(served), upper=0)
        builder.add_entries(links, served, 1.0)
        builder.add_entries(links, copies[copy], -WHOLE)
        could_overload = np.bincount(copy, traffic, len(copies)) > max_load
        rows = np.zeros(len(copies), np.int64)
        rows[could_overload] = builder.add_rows(int(could_overload.sum()), upper=0)
        builder.add_entries(rows[could_overload], copies[could_overload], -WHOLE)
        [tied] = np.nonzero(could_overload[copy])
        self._add_loads(rows[copy[tied]], served[tied], traffic[tied], max_load[copy[tied]])

    def _add_loads(self, rows: Ints, served: Ints, traffic: Floats, max_load: Floats) -> None:
        self._builder.add_entries(rows, served, np.minimum(traffic / max_load, MAX_ENTRY))
