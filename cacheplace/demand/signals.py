"""What is known of each pair of an object and a site at the end of a window, as decayed counts."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cacheplace.arrays import Floats, Ints
from cacheplace.demand.history import LATE_DECAY, WindowCounts
from cacheplace.demand.pairs import pair_keys

# The columns of `Signals.values`. The first four count requests. The last two count the windows in which a
# pair had any, which a burst from one visitor cannot inflate.
LATE, SHORT, MEDIUM, LONG, MEDIUM_PRESENCE, LONG_PRESENCE = range(6)
# The half-life of each column, in windows. They are spaced widely, since a forecast can mix them.
HALF_LIVES = np.array([np.log(2) / LATE_DECAY, 0.5, 2, 10, 2, 10])
# A pair is forgotten once its longest count is under this, which takes a single request 100 windows.
MIN_COUNT = 1e-3


@dataclass(frozen=True)
class Signals:
    """The decayed counts of every pair that has had requests, sorted by object and then by site."""

    # How many windows have been added.
    windows: int
    keys: Ints
    # Pair × signal.
    values: Floats
    # By pair: how many windows had been added before its first request.
    first_seen: Ints

    @classmethod
    def empty(cls) -> Self:
        return cls(0, np.empty(0, np.int64), np.empty((0, len(HALF_LIVES))), np.empty(0, np.int64))

    def after(self, window: WindowCounts) -> Self:
        """Return the signals once a later window has been added."""
        # A gap counts as one window, so that missing logs do not make the past fade.
        decay = 0.5 ** (1 / HALF_LIVES)
        kept = self.values[:, LONG] >= MIN_COUNT
        old_keys, new_keys = self.keys[kept], pair_keys(window.obj, window.site)
        keys = np.sort(np.r_[old_keys, new_keys], kind="stable")
        keys = keys[np.r_[True, keys[1:] != keys[:-1]]]
        old, new = np.searchsorted(keys, old_keys), np.searchsorted(keys, new_keys)

        values, first_seen = np.zeros((len(keys), len(HALF_LIVES))), np.full(len(keys), self.windows)
        values[old] = self.values[kept] * decay
        first_seen[old] = self.first_seen[kept]
        present = np.ones(len(new))
        values[new] += np.column_stack([window.late_requests, *[window.requests] * 3, present, present])
        return type(self)(self.windows + 1, keys, values, first_seen)
