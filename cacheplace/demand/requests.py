"""A trace as its requests in the order of time, which is what a replay needs."""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Floats, Indices, Ints
from cacheplace.demand.pairs import PairNumbering, split_keys


class WindowRequests(NamedTuple):
    """The rows of one window, in the order of time. `requests` is empty if each row is one request."""

    number: int
    pair: Indices
    requests: Floats


@dataclass(frozen=True)
class Requests:
    """The windows that had requests, oldest first, with objects and sites numbered as in `History`."""

    seconds: int
    site_ids: list[str]
    object_ids: list[str]
    # By object: the largest size that any row gives, or NaN.
    size: Floats
    # By pair.
    pair_object: Indices
    pair_site: Indices
    windows: list[WindowRequests]


class _Rows(NamedTuple):
    at: Floats
    pair: Indices
    requests: Floats | None


class RequestCollector:
    """Collects rows in any order, at 12 bytes each while they are read and 4 afterwards."""

    def __init__(self) -> None:
        self._numbering = PairNumbering()
        self._parts: defaultdict[int, list[_Rows]] = defaultdict(list)

    def add(self, number: int, at: Floats, keys: Ints, count: Floats | None) -> None:
        """Keep rows of one window. `at` is the share of the window that had passed at each."""
        self._parts[number].append(_Rows(at, self._numbering.number(keys), count))

    def pairs(self) -> tuple[Indices, Indices]:
        """Return the object and the site of each pair. No rows can be added afterwards."""
        keys = self._numbering.keys
        del self._numbering
        return split_keys(keys)

    def windows(self) -> list[WindowRequests]:
        """Return the rows sorted by time, where equal times keep their order. The collector is left empty."""
        return [_sorted(number, self._parts.pop(number)) for number in sorted(self._parts)]


def _sorted(number: int, parts: list[_Rows]) -> WindowRequests:
    pair, count = np.concatenate([part.pair for part in parts]), np.empty(0)
    if any(part.requests is not None for part in parts):
        count = np.concatenate(
            [np.ones(len(part.at)) if part.requests is None else part.requests for part in parts]
        )
    times = [part.at for part in parts]
    parts.clear()
    ends = np.concatenate([at[[0, -1]] for at in times])
    if all((at[1:] >= at[:-1]).all() for at in (ends, *times)):
        return WindowRequests(number, pair, count)
    # Each part is released as soon as it is copied, since one window may be most of the trace.
    at, done = np.empty(len(pair)), 0
    times.reverse()
    while times:
        part = times.pop()
        at[done : done + len(part)] = part
        done += len(part)
    order = np.argsort(at, kind="stable")
    del at
    return WindowRequests(number, pair[order], count[order] if len(count) else count)
