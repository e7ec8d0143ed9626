"""Writes a trace as CSV."""

from math import isnan

import numpy as np

from cacheplace.importers.traces.batch import RequestBatch

HEADER = b"time,site,object,size\n"


def csv_lines(batch: RequestBatch) -> bytes:
    """Return a line for each request from a log. Times are Unix seconds, and an unknown size is blank.

    The ids need no escaping, since the reader of logs has encoded what a spreadsheet would act on.
    """
    times, time = np.unique(batch.time, return_inverse=True)
    sizes, size = np.unique(batch.size, return_inverse=True)
    columns = (
        ([f"{seconds:.6f}".rstrip("0").rstrip(".") + "," for seconds in times.tolist()], time),
        ([_quoted(name) + "," for name in batch.site_ids], batch.site),
        ([_quoted(name) + "," for name in batch.object_ids], batch.obj),
        (["\n" if isnan(number) else f"{number:.0f}\n" for number in sizes.tolist()], size),
    )
    cells = np.stack([np.array(texts, dtype=object)[codes] for texts, codes in columns], axis=1)
    return "".join(cells.ravel().tolist()).encode()


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"' if '"' in name or "," in name or ";" in name else name
