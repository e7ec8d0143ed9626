"""The steps from `current` to a plan, ordered so that a fill which is cut short has done the best part."""

import math
from collections.abc import Iterator

import numpy as np

from cacheplace.analysis.layout import Layout, by_cache, finite
from cacheplace.analysis.schedule import Steps, joined, schedule
from cacheplace.model.problem import usable
from cacheplace.reports.documents import Change, Changes


def list_changes(layout: Layout, only: int | None) -> Changes:
    data = layout.data
    fetches, evictions = schedule(layout)
    stored, room = layout.instead(data.current).stored, usable(data, data.capacity)
    parts = zip(by_cache(data, fetches.cache), by_cache(data, evictions.cache), strict=True)
    rows = [
        row
        for cache, (ins, outs) in enumerate(parts)
        if only in (None, cache)
        for row in _interleave(layout, cache, fetches.at(ins), evictions.at(outs), stored[cache], room[cache])
    ]
    fetched, evicted = ([row.size or 0 for row in rows if row.action == kind] for kind in ("fetch", "evict"))
    return Changes(
        rows=rows,
        fetches=len(fetched),
        evictions=len(evicted),
        fetched=math.fsum(fetched),
        evicted=math.fsum(evicted),
    )


def _interleave(
    layout: Layout, cache: int, fetches: Steps, evictions: Steps, stored: float, room: float
) -> Iterator[Change]:
    """A copy that may stay is evicted only when the next fetch needs its room, or at the very end."""
    problem, size = layout.problem, layout.data.size
    name = problem.cache_ids[cache]
    retired = problem.retired.get(name, [])
    for step, gone in enumerate(retired, 1):
        yield Change(
            cache=name,
            step=step,
            round=1,
            action="evict",
            object=gone,
            size=None,
            value=0,
            reason="retired",
            stored=stored,
        )

    added, freed = size[fetches.obj], size[evictions.obj]
    evictions_before = np.searchsorted(np.r_[0, freed.cumsum()], stored + added.cumsum() - room)
    evictions_before = evictions_before.clip(np.count_nonzero(evictions.reason == "forbidden"), len(freed))
    order = np.argsort(np.r_[evictions_before, np.arange(len(freed))], kind="stable")
    steps = joined([fetches, evictions]).at(order)
    growth = np.r_[added, -freed][order]
    levels = (stored + growth.cumsum()).clip(min=0)
    levels[-1:] = layout.stored[cache]
    # Sums in another order may round the other way, and move an eviction past the end of its round.
    rounds = np.maximum.accumulate(steps.round)
    columns = (column.tolist() for column in (rounds, steps.obj, steps.value, steps.reason, growth, levels))
    for step, row in enumerate(zip(*columns, strict=True), len(retired) + 1):
        number, obj, value, reason, grows, level = row
        yield Change(
            cache=name,
            step=step,
            round=number,
            action="fetch" if grows > 0 else "evict",
            object=problem.object_ids[obj],
            size=abs(grows),
            value=finite(value),
            reason=reason,
            stored=level,
        )
