"""Reads a trace from columns in memory."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cacheplace.importers.traces.batch import RequestBatch

Values = Sequence[Any] | NDArray[Any]
BATCH_ROWS = 1 << 20


def column_batches(
    time: Values, site: Values, obj: Values, size: Values | None, count: Values | None
) -> Iterator[RequestBatch]:
    """Yield the rows in batches."""
    for start in range(0, len(time), BATCH_ROWS):
        rows = slice(start, start + BATCH_ROWS)
        sites, site_codes = np.unique(site[rows], return_inverse=True)
        objects, codes = np.unique(obj[rows], return_inverse=True)
        yield RequestBatch(
            np.asarray(time[rows], float),
            list(map(str, sites.tolist())),
            site_codes.astype(np.uint32),
            list(map(str, objects.tolist())),
            codes.astype(np.uint32),
            np.ones(len(codes)) if size is None else np.asarray(size[rows], float),
            None if count is None else np.asarray(count[rows], float),
        )
