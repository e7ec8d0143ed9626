"""The order of a fill, found by playing it through in rounds with all caches filling side by side.

No order that is fixed beforehand will do. A copy that moves elsewhere looks worthless beside the finished
plan, and evicting it before its successor has arrived makes half a fill worse than none.
"""

from collections.abc import Iterable, Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from cacheplace.analysis.layout import Layout, by_cache, holds
from cacheplace.analysis.network import totals
from cacheplace.analysis.values import Values, value_copies
from cacheplace.arrays import Bits, Bools, Floats, Ints
from cacheplace.model.placement import copy_counts
from cacheplace.model.problem import ProblemData, pair_objects, usable

FEWEST_ROUNDS, MOST_ROUNDS = 8, 32
# Between those limits, the (copy, demand pair) combinations that all rounds together may look at.
WORK = 50_000_000


class Steps(NamedTuple):
    """Fetches or evictions, in their order."""

    cache: Ints
    obj: Ints
    round: Ints
    # Infinite for the only source of some requests.
    value: Floats
    reason: np.ndarray

    def at(self, positions: Ints | Bools) -> "Steps":
        return Steps._make(column[positions] for column in self)


def joined(parts: Iterable[Steps]) -> Steps:
    return Steps._make(map(np.concatenate, zip(*parts, strict=True)))


def schedule(plan: Layout) -> tuple[Steps, Steps]:
    """The fetches and the evictions."""
    fetches, evictions = zip(*_rounds(plan), strict=True)
    return joined(fetches), joined(evictions)


def _rounds(plan: Layout) -> Iterator[tuple[Steps, Steps]]:
    """In each round a cache makes its best fetches, up to its share, and the evictions that they need."""
    data, caches, rounds = plan.data, len(plan.fetched), _round_count(plan)
    contents, fetched = data.current.copy(), np.zeros(caches)
    excess = plan.instead(data.current).stored - usable(data, data.capacity)
    needs_a_copy = totals(pair_objects(data), np.isinf(data.origin)[data.client] * 1.0, len(data.size)) > 0
    for number in count(1):
        fetches = _fetches(plan, contents, needs_a_copy, number)
        evictions = _evictions(plan, contents, number)
        # With only one kind of step left, no order can do harm.
        is_last = not len(fetches.obj) or not len(evictions.obj)
        if not is_last:
            share = plan.fetched * (number / rounds if number < rounds else 2)
            fetches = fetches.at(_size_before(data, fetches) < (share - fetched)[fetches.cache])
            added = totals(fetches.cache, data.size[fetches.obj], caches)
            in_the_way = _size_before(data, evictions) < (excess + added)[evictions.cache]
            evictions = evictions.at(in_the_way | (evictions.reason == "forbidden"))
            fetched += added
            excess += added - totals(evictions.cache, data.size[evictions.obj], caches)
        yield fetches, evictions
        if is_last:
            return
        for steps in (fetches, evictions):
            np.bitwise_xor.at(contents, (steps.obj, steps.cache >> 6), 1 << (steps.cache & 63))


def _round_count(plan: Layout) -> int:
    data = plan.data
    changed = (plan.copies != data.current).any(axis=1)
    work = (copy_counts(plan.copies | data.current) * np.diff(data.demand_indptr))[changed].sum()
    return int(np.clip(WORK // max(work, 1), FEWEST_ROUNDS, MOST_ROUNDS))


def _fetches(plan: Layout, contents: Bits, needs_a_copy: Bools, number: int) -> Steps:
    """What the rules demand first, and then the most value for each unit of size."""
    data, values = plan.data, value_copies(plan, contents, plan.copies & ~contents)
    earlier = values.turn + copy_counts(contents & plan.copies)[values.obj]
    demands = {
        "pinned": holds(data.pinned, values.cache, values.obj),
        "min_copies": earlier < data.min_copies[values.obj],
        "only_source": (values.rescued > 0) | (needs_a_copy[values.obj] & (earlier == 0)),
    }
    reasons = np.select(list(demands.values()), list(demands), "saving")
    return _steps(values, number, reasons).at(_best_first(data, values, reasons != "saving"))


def _evictions(plan: Layout, contents: Bits, number: int) -> Steps:
    """Forbidden copies first, and then the least value for each unit of size."""
    data, values = plan.data, value_copies(plan, contents & plan.copies, contents & ~plan.copies)
    forbidden = holds(data.forbidden, values.cache, values.obj)
    order = _best_first(data, values, ~forbidden)[::-1]
    return _steps(values, number, np.where(forbidden, "forbidden", "displaced")).at(order)


def _steps(values: Values, number: int, reasons: np.ndarray) -> Steps:
    value = np.where(values.rescued > 0, np.inf, values.value)
    return Steps(values.cache, values.obj, np.full(len(value), number), value, reasons)


def _best_first(data: ProblemData, values: Values, ahead: Bools) -> Ints:
    size = data.size[values.obj]
    return np.lexsort((-values.value / size, -values.rescued / size, ~ahead))


def _size_before(data: ProblemData, steps: Steps) -> Floats:
    """For each step, the size of its cache's earlier ones."""
    size, before = data.size[steps.obj], np.zeros(len(steps.obj))
    for part in by_cache(data, steps.cache):
        before[part[1:]] = size[part[:-1]].cumsum()
    return before
