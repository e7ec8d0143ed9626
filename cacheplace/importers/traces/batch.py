"""The form in which every reader of traces hands over its requests."""

from collections.abc import Sequence
from typing import NamedTuple

from cacheplace.arrays import Floats, Indices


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
