"""The order of a fill, found by simulating it in fill rounds, with all caches filling at the same time.

A fill round is the `round` of the changes report. The copies are valued again in each one, because no order
that is fixed beforehand works. A copy that moves to another cache looks worthless beside the finished plan,
but evicting it before its replacement has arrived makes half a fill worse than none.
"""

from collections.abc import Iterable, Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from cacheplace.analysis.copy_values import CopyValues, value_copies
from cacheplace.analysis.measurements import MeasuredPlacement, holds, positions_by_cache
from cacheplace.arrays import Bits, Bools, Floats, Ints, group_sums
from cacheplace.model.placement import copy_counts
from cacheplace.model.problem import ProblemData, pair_objects, usable

# More rounds give a better order, and take longer. Between these limits, there are as many as keep the
# (copy, demand pair) combinations of all rounds together within the work budget. All three were tuned.
MIN_FILL_ROUNDS, MAX_FILL_ROUNDS = 8, 32
WORK_BUDGET = 50_000_000
# The last round may fetch this share of the fill. It is above 1, so that no float error leaves a fetch over.
LAST_ROUND_SHARE = 2


class FillSteps(NamedTuple):
    """Fetches or evictions in their order, with one entry of each array for a step."""

    cache: Ints
    obj: Ints
    round: Ints
    # The value is infinite for a copy that is the only source of some requests.
    value: Floats
    reason: np.ndarray

    def select(self, positions: Ints | Bools) -> "FillSteps":
        return FillSteps._make(column[positions] for column in self)


def concatenate_steps(parts: Iterable[FillSteps]) -> FillSteps:
    return FillSteps._make(map(np.concatenate, zip(*parts, strict=True)))


def schedule(plan: MeasuredPlacement) -> tuple[FillSteps, FillSteps]:
    """Return the fetches and the evictions that lead from `current` to the plan, each in their order."""
    fetches, evictions = zip(*_fill_rounds(plan), strict=True)
    return concatenate_steps(fetches), concatenate_steps(evictions)


def _fill_rounds(plan: MeasuredPlacement) -> Iterator[tuple[FillSteps, FillSteps]]:
    """Yield the fetches and the evictions of each fill round.

    In a round, each cache makes its best fetches, up to that round's share of its fill, and the evictions
    that they need.
    """
    data = plan.data
    caches = len(plan.fetched)
    rounds = _round_count(plan)
    contents = data.current.copy()
    fetched = np.zeros(caches)
    excess = plan.with_copies(data.current).stored - usable(data, data.capacity)
    needs_a_copy = (
        group_sums(pair_objects(data), np.isinf(data.origin)[data.client] * 1.0, len(data.size)) > 0
    )
    for fill_round in count(1):
        fetches = _fetches(plan, contents, needs_a_copy, fill_round)
        evictions = _evictions(plan, contents, fill_round)
        # With only one kind of step left, no order can do harm.
        is_last = not len(fetches.obj) or not len(evictions.obj)
        if not is_last:
            share = plan.fetched * (fill_round / rounds if fill_round < rounds else LAST_ROUND_SHARE)
            fetches = fetches.select(_size_before(data, fetches) < (share - fetched)[fetches.cache])
            added = group_sums(fetches.cache, data.size[fetches.obj], caches)
            must_go = _size_before(data, evictions) < (excess + added)[evictions.cache]
            evictions = evictions.select(must_go | (evictions.reason == "forbidden"))
            fetched += added
            excess += added - group_sums(evictions.cache, data.size[evictions.obj], caches)
        yield fetches, evictions
        if is_last:
            return
        for steps in (fetches, evictions):
            np.bitwise_xor.at(contents, (steps.obj, steps.cache >> 6), 1 << (steps.cache & 63))


def _round_count(plan: MeasuredPlacement) -> int:
    """Return the number of fill rounds that the work budget allows."""
    data = plan.data
    changed = (plan.copies != data.current).any(axis=1)
    work = (copy_counts(plan.copies | data.current) * np.diff(data.demand_indptr))[changed].sum()
    return int(np.clip(WORK_BUDGET // max(work, 1), MIN_FILL_ROUNDS, MAX_FILL_ROUNDS))


def _fetches(plan: MeasuredPlacement, contents: Bits, needs_a_copy: Bools, fill_round: int) -> FillSteps:
    """Return the remaining fetches: those that a rule requires, then the most value for each unit of size."""
    data = plan.data
    values = value_copies(plan, contents, plan.copies & ~contents)
    earlier = values.rank + copy_counts(contents & plan.copies)[values.obj]
    required = {
        "pinned": holds(data.pinned, values.cache, values.obj),
        "min_copies": earlier < data.min_copies[values.obj],
        "only_source": (values.newly_served > 0) | (needs_a_copy[values.obj] & (earlier == 0)),
    }
    reasons = np.select(list(required.values()), list(required), "saving")
    return _steps(values, fill_round, reasons).select(_best_first(data, values, reasons != "saving"))


def _evictions(plan: MeasuredPlacement, contents: Bits, fill_round: int) -> FillSteps:
    """Return the remaining evictions: forbidden copies, then the least value for each unit of size."""
    data = plan.data
    values = value_copies(plan, contents & plan.copies, contents & ~plan.copies)
    forbidden = holds(data.forbidden, values.cache, values.obj)
    order = _best_first(data, values, ~forbidden)[::-1]
    return _steps(values, fill_round, np.where(forbidden, "forbidden", "displaced")).select(order)


def _steps(values: CopyValues, fill_round: int, reasons: np.ndarray) -> FillSteps:
    value = np.where(values.newly_served > 0, np.inf, values.value)
    return FillSteps(values.cache, values.obj, np.full(len(value), fill_round), value, reasons)


def _best_first(data: ProblemData, values: CopyValues, ahead: Bools) -> Ints:
    """Return an order: copies marked `ahead`, then by newly served requests, then by value, both per size."""
    size = data.size[values.obj]
    return np.lexsort((-values.value / size, -values.newly_served / size, ~ahead))


def _size_before(data: ProblemData, steps: FillSteps) -> Floats:
    """Return, for each step, the total size of the earlier steps of its cache."""
    size = data.size[steps.obj]
    before = np.zeros(len(steps.obj))
    for part in positions_by_cache(data, steps.cache):
        before[part[1:]] = size[part[:-1]].cumsum()
    return before
