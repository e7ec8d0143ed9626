"""What each of a set of extra copies is worth, when every object gets its copies best first.

Against the whole set, two copies of one object would each look nearly worthless, since the other stands in
for it. Against none of it both would look vital. Added in turn, the first is vital and the second is worth
what it adds.
"""

from typing import NamedTuple

import numpy as np

from cacheplace.analysis.layout import Layout, copy_costs, holds, list_holdings
from cacheplace.analysis.network import totals
from cacheplace.arrays import Bits, Floats, Ints
from cacheplace.model.placement import list_copies
from cacheplace.model.problem import ProblemData, concatenated_ranges

# How many (copy, demand pair) combinations are weighed at a time, which bounds the memory.
BATCH = 1 << 19


class Values(NamedTuple):
    """By copy, in the order of the objects."""

    cache: Ints
    obj: Ints
    # How many of its object's extra copies come before it.
    turn: Ints
    # The requests that had no source before it, and the fall in Φ, in which those had cost nothing.
    rescued: Floats
    value: Floats


def value_copies(layout: Layout, base: Bits, extra: Bits) -> Values:
    data = layout.data
    caches, objects = list_copies(extra)
    count = len(caches)
    values = Values(caches, objects, np.zeros(count, np.int64), np.zeros(count), np.zeros(count))
    if count:
        nearest, costs = _nearest(layout, base, np.unique(objects)), copy_costs(data, caches, objects)
        batch = np.diff(data.demand_indptr)[objects].cumsum()[np.searchsorted(objects, objects)] // BATCH
        starts = np.flatnonzero(np.diff(batch, prepend=-1))
        for part in map(slice, starts, [*starts[1:], count]):
            _take_turns(data, nearest, costs[part], Values._make(column[part] for column in values))
    return values


def _nearest(layout: Layout, copies: Bits, objects: Ints) -> Floats:
    """By demand pair, the cost of one request. Only the pairs of these objects are filled in."""
    data = layout.data
    starts, ends = data.demand_indptr[objects], data.demand_indptr[objects + 1]
    pairs, nearest = concatenated_ranges(starts, ends), np.zeros(len(data.rate))
    demand_indptr, holdings = np.r_[0, (ends - starts).cumsum()], list_holdings(data, copies[objects])
    nearest[pairs] = layout.network.route(demand_indptr, data.client[pairs], holdings).cost
    return nearest


def _take_turns(data: ProblemData, nearest: Floats, costs: Floats, values: Values) -> None:
    """Fill in `values`. In each turn every object gets its best remaining copy, its pins before any other."""
    starts, ends = data.demand_indptr[values.obj], data.demand_indptr[values.obj + 1]
    pair, copy = concatenated_ranges(starts, ends), np.repeat(np.arange(len(costs)), ends - starts)
    access = data.access[data.client[pair], values.cache[copy]]
    pinned = holds(data.pinned, values.cache, values.obj)
    waiting, turn = np.arange(len(costs)), 0
    while len(waiting):
        before = nearest[pair]
        better = np.flatnonzero(access < before)
        pair, copy, access, before = pair[better], copy[better], access[better], before[better]
        rate, unserved = data.rate[pair], np.isinf(before)
        before[unserved] = 0
        rescued = totals(copy[unserved], rate[unserved], len(costs))[waiting]
        value = (totals(copy, rate * (before - access), len(costs)) - costs)[waiting]
        values.turn[waiting], values.rescued[waiting], values.value[waiting] = turn, rescued, value

        objects = values.obj[waiting]
        order = np.lexsort((-value, -rescued, ~pinned[waiting], objects))
        best = order[np.diff(objects, prepend=-1) > 0]
        chosen = np.zeros(len(costs), np.bool_)
        chosen[waiting[best]] = True
        taken = np.flatnonzero(chosen[copy])
        nearest[pair[taken]] = access[taken]
        waiting, turn = np.delete(waiting, best), turn + 1
