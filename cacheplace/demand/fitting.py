"""The weights of the predictors, fitted to how well each did in the latest windows.

A pair's requests are taken to be Poisson, with the mean

    (the window's requests) × Σ_k weight[class of the object, k] × (the share that predictor k gives the pair)

Expectation-maximisation finds the likeliest weights that are not negative. They need not add up to 1: what
they leave is the share of the requests that goes to new objects.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cacheplace.arrays import Floats, Ints
from cacheplace.demand.history import WindowCounts
from cacheplace.demand.predictors import NUM_CLASSES, OWN, PREDICTORS, PRESENCE_LIMITS, Predictors, locate
from cacheplace.demand.signals import LONG, MEDIUM

# The fit uses this many of the latest windows, which is two weeks of days, and each counts this much less
# than the next.
FITTED_WINDOWS, WINDOW_DISCOUNT = 14, 0.85
# The windows of the first cycle would hide what a rhythm is worth, so they go once this many have followed.
MIN_SEASONAL_WINDOWS = 4
# A window is fitted on a sample of its objects if it has more than this many objects × sites.
MAX_CELLS = 4_000_000
# No object weighs more than about this many requests a window. The very popular ones are planned whatever
# their forecast, and would otherwise decide the weights for all. Tuned.
MAX_OBJECT_WEIGHT = 200
# Each class is drawn towards the weights of all classes as if by this many requests. Tuned.
PRIOR_REQUESTS = 20
# Stopping early also keeps the weights from following noise. Tuned.
EM_STEPS = 30
# With nothing to fit, an object's own spread over the sites counts for this much, by how often it was seen.
UNFITTED_OWN_WEIGHTS = (0.1, 0.15, 0.3, 0.6, 0.8)


class Outcome(NamedTuple):
    """What the predictors said of one window, and what came."""

    # For each pair that had requests: the predictors' shares, the weighted requests and the object's class.
    shares: Floats
    requests: Floats
    classes: Ints
    # Class × predictor: the weighted requests that the predictor gave to all pairs, with requests or not.
    predicted: Floats
    # Whether a whole cycle had passed, so that the seasonal predictors had something to go by.
    has_season: bool


def observe(predictors: Predictors, window: WindowCounts) -> Outcome:
    """Compare the predictors with the window that followed them."""
    total = float(window.requests.sum())
    object_weight = 1 / (1 + predictors.object_shares[:, MEDIUM] * total / MAX_OBJECT_WEIGHT)
    stride = -(-len(predictors.objects) * len(predictors.sites) // MAX_CELLS)
    object_weight[np.arange(len(object_weight)) % stride > 0] = 0

    row, known_object = locate(predictors.objects, window.obj)
    column, known_site = locate(predictors.sites, window.site)
    used = known_object & known_site & (object_weight[row] > 0)
    row, column = row[used], column[used]
    by_signal = _by_class(predictors.classes, object_weight) @ predictors.object_shares
    return Outcome(
        shares=np.column_stack(list(predictors.at_pairs(row, column))),
        requests=window.requests[used] * object_weight[row],
        classes=predictors.classes[row],
        predicted=total * by_signal[:, [signal for signal, _ in PREDICTORS]],
        has_season=predictors.has_season,
    )


def fit_weights(outcomes: Sequence[Outcome]) -> Floats:
    """Return the weights (class × predictor) that best explain these windows, which come oldest first."""
    seasonal = [outcome for outcome in outcomes if outcome.has_season]
    if len(seasonal) >= MIN_SEASONAL_WINDOWS:
        outcomes = seasonal
    if not any(len(outcome.requests) for outcome in outcomes):
        return _unfitted_weights()
    discounts = WINDOW_DISCOUNT ** np.arange(len(outcomes))[::-1]
    shares = np.concatenate([outcome.shares for outcome in outcomes])
    classes = np.concatenate([outcome.classes for outcome in outcomes])
    requests = np.concatenate(
        [o.requests * discount for o, discount in zip(outcomes, discounts, strict=True)]
    )
    predicted = np.tensordot(discounts, [outcome.predicted for outcome in outcomes], 1)
    order = np.argsort(classes, kind="stable")
    ends = np.searchsorted(classes[order], np.arange(1, NUM_CLASSES))
    groups = list(zip(np.split(shares[order], ends), np.split(requests[order], ends), strict=True))

    weights = np.full(predicted.shape, 1 / len(PREDICTORS))
    for _ in range(EM_STEPS):
        # Each request is credited to the predictors, in proportion to what they gave its pair.
        credited = np.array([w * (_ratio(y, x @ w) @ x) for (x, y), w in zip(groups, weights, strict=True)])
        common = _ratio(credited.sum(axis=0), predicted.sum(axis=0))
        evidence = (predicted @ common)[:, None]
        trust = evidence / (evidence + PRIOR_REQUESTS)
        weights = trust * _ratio(credited, predicted) + (1 - trust) * common
    return weights


def _unfitted_weights() -> Floats:
    own = np.array(UNFITTED_OWN_WEIGHTS)[np.arange(NUM_CLASSES) % (len(PRESENCE_LIMITS) + 1)]
    weights = np.zeros((NUM_CLASSES, len(PREDICTORS)))
    weights[:, PREDICTORS.index((LONG, OWN))] = own
    weights[:, PREDICTORS.index((LONG, LONG))] = 1 - own
    return weights


def _by_class(classes: Ints, weights: Floats) -> sparse.csr_array:
    """Return the matrix that adds up weighted rows by their class."""
    return sparse.csr_array((weights, (classes, np.arange(len(classes)))), shape=(NUM_CLASSES, len(classes)))


def _ratio(numerator: Floats, denominator: Floats) -> Floats:
    """Divide, with 0 wherever the denominator is 0."""
    ratio: Floats = np.divide(numerator, denominator, out=np.zeros_like(numerator), where=denominator > 0)
    return ratio
