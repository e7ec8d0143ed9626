"""The form in which every reader of traces hands over its requests."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bools, Floats, Indices


class RequestBatch(NamedTuple):
    """Some rows of a trace, as columns, in the order in which they were read."""

    # Unix seconds.
    time: Floats
    # `site` and `obj` index these lists, which belong to this batch alone. Every id in them is used.
    site_ids: Sequence[str]
    site: Indices
    object_ids: Sequence[str]
    obj: Indices
    # The object's size as this row gives it, or NaN if the row says nothing of it, as a 304 does not.
    size: Floats
    # How many requests each row stands for, a whole number above 0. None stands for one each.
    requests: Floats | None

    def select(self, keep: Bools) -> "RequestBatch":
        """Return the rows that are marked, without the ids that only the others use."""
        if keep.all():
            return self
        requests = None if self.requests is None else self.requests[keep]
        sites, objects = _used(self.site_ids, self.site[keep]), _used(self.object_ids, self.obj[keep])
        return RequestBatch(self.time[keep], *sites, *objects, self.size[keep], requests)


def _used(ids: Sequence[str], codes: Indices) -> tuple[list[str], Indices]:
    is_used = np.zeros(len(ids), np.bool_)
    is_used[codes] = True
    return list(compress(ids, is_used.tolist())), (np.cumsum(is_used) - 1).astype(np.uint32)[codes]
