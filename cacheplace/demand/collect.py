"""One pass over a trace, which divides it into windows and keeps its counts, its requests or both."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from cacheplace.arrays import Floats, Ints
from cacheplace.demand.history import History, WindowCounter
from cacheplace.demand.pairs import pair_keys
from cacheplace.demand.requests import RequestCollector, Requests
from cacheplace.errors import Fault, InvalidInputError
from cacheplace.importers.spellings import Spellings
from cacheplace.importers.traces.batch import RequestBatch


def collect(
    batches: Iterable[RequestBatch],
    seconds: int,
    *,
    counts: bool,
    requests: bool,
    more_objects: Iterable[str] = (),
    known_sites: Iterable[str] = (),
) -> tuple[History, Requests]:
    """Divide a trace into windows of this length. The part that is not asked for has no windows.

    `more_objects` get numbers too, even if the trace never requests them. An id of the trace that is
    among them or the `known_sites`, but for how its accents are stored, takes their spelling.
    """
    more_objects = list(more_objects)
    sites, objects = _Ids(known_sites), _Ids(more_objects)
    counter, collector = WindowCounter(), RequestCollector()
    size: Floats = np.empty(0)
    for batch in batches:
        obj = objects.number(batch.object_ids)[batch.obj]
        keys = pair_keys(obj, sites.number(batch.site_ids)[batch.site])
        if len(size) < len(objects):
            size = np.r_[size, np.full(len(objects), np.nan)]
        np.fmax.at(size, obj, batch.size)
        for number, rows in _rows_by_window(batch.time, seconds):
            at = (batch.time[rows] - number * seconds) / seconds
            count = None if batch.requests is None else batch.requests[rows]
            if counts:
                counter.add(number, at, keys[rows], batch.size[rows], count)
            if requests:
                collector.add(number, at, keys[rows], count)
    if not objects:
        raise InvalidInputError([Fault("the trace", "has no requests")])

    objects.number(more_objects)
    size = np.r_[size, np.full(len(objects), np.nan)]
    site_ids, site_rank = sites.sorted()
    object_ids, object_rank = objects.sorted()
    pair_object, pair_site = collector.pairs()
    return (
        History(seconds, site_ids, object_ids, counter.windows(object_rank, site_rank)),
        Requests(
            seconds,
            site_ids,
            object_ids,
            size[np.argsort(object_rank)],
            object_rank.astype(np.uint32)[pair_object],
            site_rank.astype(np.uint32)[pair_site],
            collector.windows(),
        ),
    )


def _rows_by_window(time: Floats, seconds: int) -> Iterator[tuple[int, slice | Ints]]:
    """Yield the number of each window that has rows, and those rows in their order."""
    if not len(time):
        return
    numbers = np.floor(time / seconds).astype(np.int64)
    order = None
    if (numbers[1:] < numbers[:-1]).any():
        # NumPy sorts integers of up to 16 bits by radix, which is much faster.
        offsets = numbers - numbers.min()
        order = np.argsort(offsets.astype(np.min_scalar_type(offsets.max())), kind="stable")
        numbers = numbers[order]
    edges = np.flatnonzero(np.r_[True, numbers[1:] != numbers[:-1], True]).tolist()
    for start, end in itertools.pairwise(edges):
        yield int(numbers[start]), slice(start, end) if order is None else order[start:end]


class _Ids(defaultdict[str, int]):
    """Ids, numbered in the order in which they first come. How accents are stored does not count."""

    def __init__(self, known: Iterable[str]) -> None:
        super().__init__(itertools.count().__next__)
        self._spellings = Spellings(name for name in known if not name.isascii())

    def number(self, ids: Sequence[str]) -> Ints:
        if not all(map(str.isascii, ids)):
            ids = list(map(self._spellings.match_or_add, ids))
        return np.fromiter(map(self.__getitem__, ids), np.int64, len(ids))

    def sorted(self) -> tuple[list[str], Ints]:
        """Return the ids in their own order, and the place in that order of each number."""
        ids = list(self)
        order = np.array(sorted(self.values(), key=ids.__getitem__))
        rank = np.empty_like(order)
        rank[order] = np.arange(len(order))
        return np.array(ids, object)[order].tolist(), rank
