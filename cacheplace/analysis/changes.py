"""The steps from `current` to a plan, ordered so that a fill which is cut short has done the best part."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cacheplace.analysis.layout import Layout, by_cache, finite, holds
from cacheplace.analysis.values import Values, value_copies
from cacheplace.arrays import Bits, Bools, Floats, Ints
from cacheplace.copies import copy_counts, held_by
from cacheplace.problem import Model, usable
from cacheplace.reports.documents import Change, Changes


class Steps(NamedTuple):
    """Fetches or evictions, in their order."""

    cache: Ints
    obj: Ints
    # Infinite for the only source of some requests.
    value: Floats
    reason: np.ndarray

    def at(self, positions: Ints) -> "Steps":
        return Steps._make(column[positions] for column in self)


def list_changes(layout: Layout, only: int | None) -> Changes:
    model = layout.model
    changed = layout.copies ^ model.current
    if only is not None:
        changed[~held_by(changed, only)] = 0
    fetches = _fetches(layout.instead(layout.copies & model.current), changed & layout.copies)
    evictions = _evictions(layout, changed & model.current)
    stored, room = layout.instead(model.current).stored, usable(model, model.capacity)
    parts = zip(by_cache(model, fetches.cache), by_cache(model, evictions.cache), strict=True)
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


def _fetches(kept: Layout, copies: Bits) -> Steps:
    """What the rules demand first, and then the most value for each unit of size."""
    model, values = kept.model, value_copies(kept, copies)
    pinned = holds(model.pinned, values.cache, values.obj)
    needed = values.turn < (model.min_copies - copy_counts(kept.copies))[values.obj]
    reasons = np.select(
        [pinned, needed, values.rescued > 0], ["pinned", "min_copies", "only_source"], "saving"
    )
    return _steps(values, reasons).at(_best_first(model, values, pinned | needed))


def _evictions(plan: Layout, copies: Bits) -> Steps:
    """Forbidden copies first, and then the least value for each unit of size."""
    model, values = plan.model, value_copies(plan, copies)
    forbidden = holds(model.forbidden, values.cache, values.obj)
    order = _best_first(model, values, ~forbidden)[::-1]
    return _steps(values, np.where(forbidden, "forbidden", "displaced")).at(order)


def _steps(values: Values, reasons: np.ndarray) -> Steps:
    return Steps(values.cache, values.obj, np.where(values.rescued > 0, np.inf, values.value), reasons)


def _best_first(model: Model, values: Values, ahead: Bools) -> Ints:
    size = model.size[values.obj]
    return np.lexsort((-values.value / size, -values.rescued / size, ~ahead))


def _interleave(
    layout: Layout, cache: int, fetches: Steps, evictions: Steps, stored: float, room: float
) -> Iterator[Change]:
    """A copy that may stay is evicted only when the next fetch needs its room, or at the very end."""
    problem, size = layout.problem, layout.model.size
    name = problem.cache_ids[cache]
    retired = problem.retired.get(name, [])
    for step, gone in enumerate(retired, 1):
        yield Change(
            cache=name,
            step=step,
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
    steps = Steps._make(map(np.concatenate, zip(fetches, evictions, strict=True))).at(order)
    growth = np.r_[added, -freed][order]
    levels = (stored + growth.cumsum()).clip(min=0)
    levels[-1:] = layout.stored[cache]
    columns = (column.tolist() for column in (steps.obj, steps.value, steps.reason, growth, levels))
    for step, (obj, value, reason, grows, level) in enumerate(zip(*columns, strict=True), len(retired) + 1):
        yield Change(
            cache=name,
            step=step,
            action="fetch" if grows > 0 else "evict",
            object=problem.object_ids[obj],
            size=abs(grows),
            value=finite(value),
            reason=reason,
            stored=level,
        )
