"""The changes report: the fetches and evictions that lead from `current` to a plan.

The most valuable steps come first, so that a fill which is interrupted has done the best part.
"""

import math
from collections.abc import Iterator

import numpy as np

from cacheplace.analysis.measurements import MeasuredPlacement, finite_or_none, positions_by_cache
from cacheplace.analysis.schedule import FillSteps, concatenate_steps, schedule
from cacheplace.model.problem import usable
from cacheplace.reports.documents import Change, Changes


def list_changes(measured: MeasuredPlacement, only: int | None) -> Changes:
    """Return the steps of every cache, or of the cache at position `only`."""
    data = measured.data
    fetches, evictions = schedule(measured)
    stored = measured.with_copies(data.current).stored
    capacity = usable(data, data.capacity)
    parts = zip(
        positions_by_cache(data, fetches.cache), positions_by_cache(data, evictions.cache), strict=True
    )
    rows: list[Change] = []
    for cache, (own_fetches, own_evictions) in enumerate(parts):
        if only in (None, cache):
            steps = fetches.select(own_fetches), evictions.select(own_evictions)
            rows += _interleave(measured, cache, *steps, stored[cache], capacity[cache])
    fetched, evicted = ([row.size or 0 for row in rows if row.action == kind] for kind in ("fetch", "evict"))
    return Changes(
        rows=rows,
        fetches=len(fetched),
        evictions=len(evicted),
        fetched=math.fsum(fetched),
        evicted=math.fsum(evicted),
    )


def _interleave(
    measured: MeasuredPlacement,
    cache: int,
    fetches: FillSteps,
    evictions: FillSteps,
    stored: float,
    capacity: float,
) -> Iterator[Change]:
    """Yield one cache's steps, with its fetches and evictions merged into one order.

    Retired and forbidden copies go first. Any other copy is evicted only when the next fetch needs its space,
    or at the very end.
    """
    problem = measured.problem
    size = measured.data.size
    name = problem.cache_ids[cache]
    retired = problem.retired.get(name, [])
    for step, object_id in enumerate(retired, 1):
        yield Change(
            cache=name,
            step=step,
            round=1,
            action="evict",
            object=object_id,
            size=None,
            value=0,
            reason="retired",
            stored=stored,
        )

    added, freed = size[fetches.obj], size[evictions.obj]
    evictions_before = np.searchsorted(np.r_[0, freed.cumsum()], stored + added.cumsum() - capacity)
    evictions_before = evictions_before.clip(np.count_nonzero(evictions.reason == "forbidden"), len(freed))
    order = np.argsort(np.r_[evictions_before, np.arange(len(freed))], kind="stable")
    steps = concatenate_steps([fetches, evictions]).select(order)
    growth = np.r_[added, -freed][order]
    levels = (stored + growth.cumsum()).clip(min=0)
    levels[-1:] = measured.stored[cache]
    # These sums are in another order than the schedule's, so floating-point error may move an eviction past
    # the end of its fill round. The numbers of the rounds must still never fall.
    rounds = np.maximum.accumulate(steps.round)
    columns = (column.tolist() for column in (rounds, steps.obj, steps.value, steps.reason, growth, levels))
    for step, row in enumerate(zip(*columns, strict=True), len(retired) + 1):
        fill_round, obj, value, reason, size_change, level = row
        yield Change(
            cache=name,
            step=step,
            round=fill_round,
            action="fetch" if size_change > 0 else "evict",
            object=problem.object_ids[obj],
            size=abs(size_change),
            value=finite_or_none(value),
            reason=reason,
            stored=level,
        )
