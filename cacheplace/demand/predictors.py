"""The simple predictors that a forecast mixes. Each gives every pair a share of the next window's requests.

A predictor takes one signal, such as the requests with a half-life of two windows, and spreads each object's
part of it over the sites in one way:

- `own`: as the object's own requests were spread;
- `similar`: over the sites whose taste is like that of the sites that requested it;
- a site profile: as all requests were spread (in the long run, lately, or one cycle ago), or evenly.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cacheplace.arrays import Bools, Floats, Ints
from cacheplace.demand.history import WindowCounts
from cacheplace.demand.pairs import pair_keys, split_keys
from cacheplace.demand.signals import LATE, LONG, LONG_PRESENCE, MEDIUM, MEDIUM_PRESENCE, SHORT, Signals

# One more signal: the requests at the same point of the latest cycles.
SEASONAL = LONG_PRESENCE + 1
# The ways to spread a signal. A signal's own number stands for the site profile of that signal.
OWN, SIMILAR, EVEN = -1, -2, -3
PREDICTORS = [
    *[(signal, OWN) for signal in (LATE, SHORT, MEDIUM, LONG, MEDIUM_PRESENCE, LONG_PRESENCE, SEASONAL)],
    *[(signal, SIMILAR) for signal in (LATE, SHORT, LONG)],
    *[(signal, LONG) for signal in (LATE, SHORT, MEDIUM, LONG, SEASONAL)],
    (SHORT, SHORT),
    (MEDIUM, SEASONAL),
    (MEDIUM_PRESENCE, LONG_PRESENCE),
    (LONG_PRESENCE, LONG_PRESENCE),
    (LONG, EVEN),
    (LONG_PRESENCE, EVEN),
]

# Objects are classed by age and by how often they were seen, and each class has weights of its own. So young
# objects can fade or grow, and rare ones be pooled more. These are the lower limits of the later classes.
AGE_LIMITS = (1, 2, 4)
PRESENCE_LIMITS = (1.5, 4, 12, 40)
NUM_CLASSES = (len(AGE_LIMITS) + 1) * (len(PRESENCE_LIMITS) + 1)
# Only objects with this much evidence show which sites are alike, and none counts for more than the second.
MIN_TASTE_EVIDENCE, MAX_TASTE_EVIDENCE = 6, 50


class Predictors:
    """The predictors at the end of one window. Rows are the objects seen so far, and columns the sites."""

    def __init__(self, signals: Signals, same_phase: Sequence[WindowCounts]) -> None:
        obj, site = split_keys(signals.keys)
        starts = np.flatnonzero(np.r_[True, obj[1:] != obj[:-1]])
        self.objects = obj[starts]
        self.sites, column = np.unique(site, return_inverse=True)
        self.has_season = bool(same_phase)
        self._pattern = column, np.r_[starts, len(obj)]

        values = [*signals.values.T, _seasonal(signals, same_phase)]
        self._shares = [self._matrix(value / value.sum()) for value in values]
        # Object × signal, and the profile of each signal over the sites.
        self.object_shares: Floats = np.column_stack([share.sum(axis=1) for share in self._shares])
        self._profiles = {signal: share.sum(axis=0) for signal, share in enumerate(self._shares)}
        self._profiles[EVEN] = np.full(len(self.sites), 1 / len(self.sites))
        self._similar = _similar_sites(self._matrix(values[LONG_PRESENCE] + np.sqrt(values[LONG])))

        first_seen = np.minimum.reduceat(signals.first_seen, starts)
        # What the first window had may be of any age, and is taken to be old.
        age = np.where(first_seen == 0, AGE_LIMITS[-1], signals.windows - 1 - first_seen)
        presence = np.add.reduceat(values[LONG_PRESENCE], starts)
        self.classes: Ints = np.digitize(age, AGE_LIMITS) * (len(PRESENCE_LIMITS) + 1)
        self.classes += np.digitize(presence, PRESENCE_LIMITS)

    def at_pairs(self, row: Ints, column: Ints) -> Iterator[Floats]:
        """Yield each predictor's shares for these pairs."""
        rows, position = np.unique(row, return_inverse=True)
        for signal, spread in PREDICTORS:
            if spread in (OWN, SIMILAR):
                own = self._shares[signal][rows]
                yield (own.toarray() if spread == OWN else own @ self._similar)[position, column]
            else:
                yield self.object_shares[row, signal] * self._profiles[spread][column]

    def mixed(self, weights: Floats, rows: slice) -> Floats:
        """Return the weighted sum of the predictors (row × site), with weights by class and predictor."""
        weights = weights[self.classes[rows]]
        shares = np.zeros((len(weights), len(self.sites)))
        for (signal, spread), weight in zip(PREDICTORS, weights.T, strict=True):
            if spread in (OWN, SIMILAR):
                own = sparse.diags_array(weight) @ self._shares[signal][rows]
                shares += own.toarray() if spread == OWN else own @ self._similar
            else:
                shares += np.outer(weight * self.object_shares[rows, signal], self._profiles[spread])
        return shares

    def total_share(self, weights: Floats) -> float:
        """Return the sum of `mixed` over all pairs."""
        return sum(
            float(weight[self.classes] @ self.object_shares[:, signal])
            for (signal, _), weight in zip(PREDICTORS, weights.T, strict=True)
        )

    def _matrix(self, values: Floats) -> sparse.csr_array:
        return sparse.csr_array((values, *self._pattern), shape=(len(self.objects), len(self.sites)))


def _seasonal(signals: Signals, same_phase: Sequence[WindowCounts]) -> Floats:
    """Return each pair's requests in these windows. With none, the long-run counts stand in for them."""
    counts = np.zeros(len(signals.keys))
    for window in same_phase:
        at, found = locate(signals.keys, pair_keys(window.obj, window.site))
        counts[at[found]] += window.requests[found]
    return counts if counts.any() else signals.values[:, LONG]


def locate(known: NDArray[Any], wanted: NDArray[Any]) -> tuple[Ints, Bools]:
    """Return where each wanted value is in a sorted array, and whether it is there at all."""
    at = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
    return at, known[at] == wanted


def _similar_sites(evidence: sparse.csr_array) -> Floats:
    """Return, for each site, a distribution over the other sites that tend to request the same objects.

    It is the positive part of the covariance, over the objects, of how far each site's share of an object is
    from its share of all. A site that is like no other gets the overall distribution.
    """
    totals = evidence.sum(axis=1)
    overall = evidence.sum(axis=0) / totals.sum()
    known = np.flatnonzero(totals > MIN_TASTE_EVIDENCE)
    shares = sparse.diags_array(1 / totals[known]) @ evidence[known]
    weights = np.minimum(totals[known], MAX_TASTE_EVIDENCE)
    cross = np.outer(weights @ shares, overall)
    covariance = (shares.T @ sparse.diags_array(weights) @ shares).toarray()
    covariance += weights.sum() * np.outer(overall, overall) - cross - cross.T
    np.fill_diagonal(covariance, 0)
    similar: Floats = np.where(covariance.max(axis=1, keepdims=True) > 0, np.maximum(covariance, 0), overall)
    similar /= similar.sum(axis=1, keepdims=True)
    return similar
