"""Dividing a trace into windows, against sorting and counting in plain Python."""

import math
import random
import tracemalloc
from collections import Counter

import numpy as np
import pytest

from cacheplace import InvalidInputError
from cacheplace.demand import history
from cacheplace.demand.collect import collect
from cacheplace.demand.pairs import PairNumbering
from cacheplace.importers.traces.batch import RequestBatch

HOUR = 3600


def as_batch(rows):
    """Return rows of (time, site, object, size, count) as a batch that has ids of its own."""
    time, site, obj, size, count = zip(*rows, strict=True)
    site_ids, object_ids = list(dict.fromkeys(site)), list(dict.fromkeys(obj))
    return RequestBatch(
        np.array(time, float),
        site_ids,
        np.array([site_ids.index(name) for name in site], np.uint32),
        object_ids,
        np.array([object_ids.index(name) for name in obj], np.uint32),
        np.array(size, float),
        np.array(count, float) if max(count) > 1 else None,
    )


@pytest.fixture(params=["shuffled", "in order", "files in reverse", "far apart"])
def batches(request):
    """Lists of rows, with many equal times, gaps between windows, and few counts above 1."""
    rng = random.Random(request.param)
    hours = [-2, 0, 1, 70_000 if request.param == "far apart" else 5]
    rows = [
        (
            rng.choice(hours) * HOUR + rng.choice([0, 0.001, 0.002, 900, HOUR - 0.001]),
            rng.choice("cab"),
            f"o{rng.randrange(40)}",
            rng.choice([math.nan, rng.randrange(100)]),
            3 if rng.random() < 0.02 else 1,
        )
        for _ in range(600)
    ]
    if request.param in ("in order", "files in reverse"):
        rows.sort(key=lambda row: row[0])
    parts = [rows[start : start + 37] for start in range(0, len(rows), 37)]
    return parts[::-1] if request.param == "files in reverse" else parts


def test_requests_are_in_the_order_of_time_and_equal_times_keep_theirs(batches):
    _, found = collect(map(as_batch, batches), HOUR, counts=False, requests=True)
    rows = sorted((row for batch in batches for row in batch), key=lambda row: row[0])
    assert [
        (
            window.number,
            found.site_ids[found.pair_site[pair]],
            found.object_ids[found.pair_object[pair]],
            count,
        )
        for window in found.windows
        for pair, count in zip(window.pair, window.requests.tolist() or [1] * len(window.pair), strict=True)
    ] == [(time // HOUR, site, obj, count) for time, site, obj, _, count in rows]


def test_counts_add_up_by_window_and_pair(batches, monkeypatch):
    monkeypatch.setattr(history, "MIN_ROWS_TO_MERGE", 0)
    found, _ = collect(map(as_batch, batches), HOUR, counts=True, requests=False)
    expected = Counter()
    for time, site, obj, _, count in (row for batch in batches for row in batch):
        expected[time // HOUR, obj, site] += count
    assert [
        ((window.number, found.object_ids[obj], found.site_ids[site]), count)
        for window in found.windows
        for obj, site, count in zip(window.obj, window.site, window.requests, strict=True)
    ] == sorted(expected.items())


def test_an_object_has_the_largest_size_that_any_batch_gives():
    first = [(0, "a", "z", 5, 1), (0, "a", "y", math.nan, 1), (0, "a", "x", 2, 1)]
    second = [(HOUR, "b", "x", 7, 1), (0, "b", "z", math.nan, 1), (0, "b", "z", 4, 1)]
    _, found = collect(map(as_batch, [first, second]), HOUR, counts=False, requests=True, more_objects="xw")
    assert found.object_ids == ["w", "x", "y", "z"]
    np.testing.assert_equal(found.size, [math.nan, 7, math.nan, 5])


def test_a_trace_with_no_requests_is_rejected():
    with pytest.raises(InvalidInputError, match="has no requests"):
        collect([], HOUR, counts=True, requests=True)


def test_pairs_keep_their_numbers_as_the_table_grows():
    rng = np.random.default_rng(0)
    keys = rng.integers(3000, size=40_000) << 32 | rng.integers(8, size=40_000)
    numbering, expected = PairNumbering(), {}
    found = np.concatenate([numbering.number(part) for part in np.array_split(keys, 3)])
    assert found.tolist() == [expected.setdefault(key, len(expected)) for key in keys.tolist()]
    assert numbering.keys.tolist() == list(expected)


def test_memory_for_counts_does_not_follow_the_requests(monkeypatch):
    monkeypatch.setattr(history, "MIN_ROWS_TO_MERGE", 1000)
    batch = as_batch([(row % 3 * HOUR, "ab"[row % 2], f"o{row % 499}", 1, 1) for row in range(3000)])

    def peak(repeats):
        tracemalloc.start()
        try:
            collect([batch] * repeats, HOUR, counts=True, requests=False)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(80) < 1.5 * peak(10)
