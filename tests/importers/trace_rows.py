"""The rows of a trace in a form that a test can compare."""

from datetime import UTC, datetime
from math import isnan

from cacheplace.demand.trace import request_batches

# 2026-03-01 at 10:00:01 UTC.
MOMENT = datetime(2026, 3, 1, 10, 0, 1, tzinfo=UTC).timestamp()


def rows_of(trace):
    """Return (time, site, object, size, count) for each row, with None for an unknown size."""
    rows = []
    for batch in request_batches(trace):
        assert set(batch.site) == set(range(len(set(batch.site_ids))))
        assert set(batch.obj) == set(range(len(set(batch.object_ids))))
        rows += zip(
            batch.time.tolist(),
            [batch.site_ids[site] for site in batch.site],
            [batch.object_ids[obj] for obj in batch.obj],
            [None if isnan(size) else size for size in batch.size.tolist()],
            [1] * len(batch.time) if batch.requests is None else batch.requests.tolist(),
            strict=True,
        )
    return rows
