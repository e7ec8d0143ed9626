"""A trace as counts by window and pair, which is all that a forecast needs."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from cacheplace.arrays import Floats, Indices, Ints
from cacheplace.demand.pairs import pair_keys, split_keys

# A request's weight in `late_requests` is e to the minus this at a window's start, and 1 at its end.
LATE_DECAY = 6
# Those weights are rounded to multiples of this, so that their sums do not depend on the order of the rows.
_WEIGHT_STEP = 2.0**-20
# A window's rows are not merged until there are this many, since merging sorts them.
MIN_ROWS_TO_MERGE = 1 << 18


class WindowCounts(NamedTuple):
    """The pairs that had requests in one window, sorted by object and then by site."""

    number: int
    obj: Indices
    site: Indices
    requests: Floats
    # The requests with more weight on the end of the window, which shows whether an object is fading.
    late_requests: Floats
    # The largest size that the pair's rows give, or NaN.
    size: Floats
    # When the window's first and last requests came, as shares of its length.
    first_at: float
    last_at: float


@dataclass(frozen=True)
class History:
    """The windows that had requests, oldest first. Objects and sites are numbered in the order of their ids.

    The ids may include some that only later windows have. Nothing but their order may be used, so that a
    history that is cut off gives the same forecast as a trace that ends there.
    """

    seconds: int
    site_ids: list[str]
    object_ids: list[str]
    windows: list[WindowCounts]

    def first(self, windows: int) -> Self:
        """Return the history as it was after this many windows."""
        return replace(self, windows=self.windows[:windows])

    def sizes(self) -> Floats:
        """Return the largest size so far of each object."""
        sizes = np.full(len(self.object_ids), np.nan)
        for window in self.windows:
            np.fmax.at(sizes, window.obj, window.size)
        return with_usual_size(sizes)


def with_usual_size(sizes: Floats) -> Floats:
    """Return the sizes with each NaN replaced by the median of the others, or by 1 if none is known."""
    known = sizes[sizes > 0]
    usual = np.quantile(known, 0.5, method="lower") if len(known) else 1.0
    return np.where(np.isnan(sizes), usual, sizes)


class _Rows(NamedTuple):
    key: Ints
    requests: Floats
    late_requests: Floats
    size: Floats


class WindowCounter:
    """Adds up rows in any order, in memory that follows the pairs of each window and not the rows."""

    def __init__(self) -> None:
        self._parts: defaultdict[int, list[_Rows]] = defaultdict(list)
        self._spans: dict[int, tuple[float, float]] = {}

    def add(self, number: int, at: Floats, keys: Ints, size: Floats, count: Floats | None) -> None:
        """Count rows of one window. `at` is the share of the window that had passed at each."""
        count = np.ones(len(keys)) if count is None else count
        weight = np.round(np.exp(LATE_DECAY * (at - 1)) / _WEIGHT_STEP) * _WEIGHT_STEP
        first_at, last_at = self._spans.get(number, (1.0, 0.0))
        self._spans[number] = min(first_at, float(at.min())), max(last_at, float(at.max()))
        parts = self._parts[number]
        parts.append(_merged([_Rows(keys, count, count * weight, size)]))
        # Merging whenever the rows have doubled keeps the time in step with the rows.
        if sum(len(part.key) for part in parts[1:]) > max(
            len(parts[0].key), MIN_ROWS_TO_MERGE // len(self._parts)
        ):
            parts[:] = [_merged(parts)]

    def windows(self, object_rank: Ints, site_rank: Ints) -> list[WindowCounts]:
        """Return the counts, with each object and site renumbered by its rank. The counter is left empty."""
        windows = []
        for number in sorted(self._parts):
            rows = _merged(self._parts.pop(number))
            obj, site = split_keys(rows.key)
            rows = _merged([rows._replace(key=pair_keys(object_rank[obj], site_rank[site]))])
            windows.append(WindowCounts(number, *split_keys(rows.key), *rows[1:], *self._spans[number]))
        return windows


def _merged(parts: list[_Rows]) -> _Rows:
    """Return one row for each key, in the order of the keys."""
    key, count, late_requests, size = (np.concatenate(column) for column in zip(*parts, strict=True))
    order = np.argsort(key)
    key = key[order]
    starts = np.flatnonzero(np.r_[True, key[1:] != key[:-1]])
    return _Rows(
        key[starts],
        np.add.reduceat(count[order], starts),
        np.add.reduceat(late_requests[order], starts),
        np.fmax.reduceat(size[order], starts),
    )
