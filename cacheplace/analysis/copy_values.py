"""The marginal value of each of a set of extra copies, when every object gets its copies in greedy order.

Measured against the whole set, two copies of one object would each look nearly worthless, since each replaces
the other. Measured against none of it, both would look essential. When they are added one at a time, the
first is essential and the second is worth what it adds. Where load limits bind, a request also pays the tolls
of the plan's routing, so that a copy which only relieves a full cache has its worth too.
"""

from typing import NamedTuple

import numpy as np

from cacheplace.analysis.measurements import MeasuredPlacement, copy_costs, holds, list_holdings
from cacheplace.arrays import Bits, Floats, Ints, group_sums
from cacheplace.model.placement import list_copies
from cacheplace.model.problem import concatenated_ranges, select_rows

# About this many (copy, demand pair) combinations are evaluated at a time, which bounds the memory.
BATCH_SIZE = 1 << 19


class CopyValues(NamedTuple):
    """The values of extra copies, with one entry of each array for a copy, in the order of the objects."""

    cache: Ints
    obj: Ints
    # This counts the extra copies of the same object that are added before it.
    rank: Ints
    # These are the requests that had no source before the copy was added.
    newly_served: Floats
    # This is the fall in Φ, where a request with no source counts as having cost nothing.
    value: Floats


def value_copies(measured: MeasuredPlacement, base: Bits, extra: Bits) -> CopyValues:
    """Return the value of each copy in `extra`, when they are added to the placement `base`."""
    data = measured.data
    caches, objects = list_copies(extra)
    count = len(caches)
    values = CopyValues(caches, objects, np.zeros(count, np.int64), np.zeros(count), np.zeros(count))
    if count:
        nearest = _nearest(measured, base, np.unique(objects))
        costs = copy_costs(data, caches, objects)
        batch = np.diff(data.demand_indptr)[objects].cumsum()[np.searchsorted(objects, objects)] // BATCH_SIZE
        starts = np.flatnonzero(np.diff(batch, prepend=-1))
        for part in map(slice, starts, [*starts[1:], count]):
            _add_greedily(measured, nearest, costs[part], CopyValues._make(column[part] for column in values))
    return values


def _nearest(measured: MeasuredPlacement, copies: Bits, objects: Ints) -> Floats:
    """Return the cost of one request for each demand pair. Only these objects' pairs are filled in."""
    data = measured.data
    pairs = select_rows(data.demand_indptr, objects)[0]
    nearest = np.zeros(len(data.rate))
    nearest[pairs] = data.origin[data.client[pairs]]
    for cache, held in enumerate(list_holdings(data, copies[objects])):
        pairs, indptr = select_rows(data.demand_indptr, objects[held])
        costs = _request_costs(
            measured, pairs, np.full(len(pairs), cache), objects[held].repeat(np.diff(indptr))
        )
        nearest[pairs] = np.minimum(nearest[pairs], costs)
    return nearest


def _request_costs(measured: MeasuredPlacement, pairs: Ints, caches: Ints, objects: Ints) -> Floats:
    data, clients = measured.data, measured.data.client[pairs]
    costs: Floats = data.access[clients, caches]
    return costs if measured.limited is None else costs + data.size[objects] * measured.toll[clients, caches]


def _add_greedily(measured: MeasuredPlacement, nearest: Floats, costs: Floats, values: CopyValues) -> None:
    """Fill in `values`. In each pass every object gets its best remaining copy, and its pins come first."""
    data = measured.data
    starts, ends = data.demand_indptr[values.obj], data.demand_indptr[values.obj + 1]
    pair = concatenated_ranges(starts, ends)
    copy = np.repeat(np.arange(len(costs)), ends - starts)
    access = _request_costs(measured, pair, values.cache[copy], values.obj[copy])
    pinned = holds(data.pinned, values.cache, values.obj)
    remaining = np.arange(len(costs))
    rank = 0
    while len(remaining):
        before = nearest[pair]
        better = np.flatnonzero(access < before)
        pair, copy, access, before = pair[better], copy[better], access[better], before[better]
        rate = data.rate[pair]
        unserved = np.isinf(before)
        before[unserved] = 0
        newly_served = group_sums(copy[unserved], rate[unserved], len(costs))[remaining]
        value = (group_sums(copy, rate * (before - access), len(costs)) - costs)[remaining]
        values.rank[remaining] = rank
        values.newly_served[remaining] = newly_served
        values.value[remaining] = value

        objects = values.obj[remaining]
        order = np.lexsort((-value, -newly_served, ~pinned[remaining], objects))
        best = order[np.diff(objects, prepend=-1) > 0]
        chosen = np.zeros(len(costs), np.bool_)
        chosen[remaining[best]] = True
        taken = np.flatnonzero(chosen[copy])
        nearest[pair[taken]] = access[taken]
        remaining = np.delete(remaining, best)
        rank += 1
