"""The forecast: the expected requests of each pair in the next window.

It is a weighted sum of simple predictors (`predictors.py`), with weights that are fitted to the trace's own
latest windows (`fitting.py`), times the expected total (`seasons.py`).
"""

from collections import deque
from collections.abc import Iterable, Iterator
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Floats, Indices
from cacheplace.demand.collect import collect
from cacheplace.demand.fitting import FITTED_WINDOWS, MAX_CELLS, Outcome, fit_weights, observe
from cacheplace.demand.history import History, WindowCounts
from cacheplace.demand.predictors import Predictors
from cacheplace.demand.seasons import expected_requests, same_phase, season_lengths
from cacheplace.demand.signals import Signals
from cacheplace.demand.trace import File, Trace, request_batches
from cacheplace.demand.windows import window_name, window_seconds, window_start
from cacheplace.reports.traces import Forecast

# Pooling gives every object some demand at every site. The forecast keeps the largest pairs: this many for
# each pair that has had requests, or the minimum if that is more.
KEPT_PAIRS_PER_SEEN_PAIR, MIN_KEPT_PAIRS = 3, 1_000_000
# Even so, a pair that would wait this many windows for one request is left out.
MAX_WINDOWS_PER_REQUEST = 10_000


class Demand(NamedTuple):
    """The requests of each pair in one window, sorted by object and then by site."""

    obj: Indices
    site: Indices
    requests: Floats


def forecast(trace: Trace | File | Iterable[File], *, window: str | timedelta = "1d") -> Forecast:
    """Return the demand to expect in the window after the trace's last. Raises `InvalidInputError`."""
    history, _ = collect(request_batches(trace), window_seconds(window), counts=True, requests=False)
    [expected] = rolling_forecasts(history, first=len(history.windows))
    names = np.array(history.object_ids, dtype=object)
    demand = {}
    for site in np.unique(expected.site):
        own = expected.site == site
        pairs = zip(names[expected.obj[own]].tolist(), expected.requests[own].tolist(), strict=True)
        demand[history.site_ids[site]] = dict(pairs)
    objects = np.unique(expected.obj)
    return Forecast.model_construct(
        window=window_name(history.seconds),
        start=window_start(history.windows[-1].number + 1, history.seconds),
        history_windows=len(history.windows),
        requests=expected_requests(history.windows, history.seconds),
        demand=demand,
        sizes=dict(zip(names[objects].tolist(), history.sizes()[objects].tolist(), strict=True)),
    )


def rolling_forecasts(history: History, first: int) -> Iterator[Demand]:
    """Yield the forecast from the first `first` windows, then that from one more, and so on to them all.

    Each is yielded before the next window is looked at, and is the same whatever `first` is.
    """
    signals, predictors = Signals.empty(), None
    outcomes: deque[Outcome] = deque(maxlen=FITTED_WINDOWS)
    seen: dict[int, WindowCounts] = {}
    for window in history.windows:
        if predictors is not None:
            outcomes.append(observe(predictors, window))
        signals = signals.after(window)
        seen[window.number] = window
        if len(seen) + FITTED_WINDOWS < first:
            continue
        predictors = Predictors(signals, _same_phase_windows(seen, window.number + 1, history.seconds))
        if len(seen) >= first:
            total = expected_requests(list(seen.values()), history.seconds)
            max_pairs = max(KEPT_PAIRS_PER_SEEN_PAIR * len(signals.keys), MIN_KEPT_PAIRS)
            weights = fit_weights(outcomes)
            # Known objects cannot get more than all the requests.
            weights *= total / max(predictors.total_share(weights), 1)
            yield _expected_demand(predictors, weights, max_pairs)


def _same_phase_windows(seen: dict[int, WindowCounts], number: int, seconds: int) -> list[WindowCounts]:
    """Return the windows that were at the same point of the day as this one, or else of the week."""
    for length in reversed(season_lengths(seconds)):
        if earlier := same_phase(seen, number, length):
            return [seen[each] for each in earlier]
    return []


def _expected_demand(predictors: Predictors, weights: Floats, max_pairs: int) -> Demand:
    """Return the largest pairs of the mixture. It is dense, so it is worked out a block at a time."""
    demand = Demand(np.empty(0, np.uint32), np.empty(0, np.uint32), np.empty(0))
    threshold, block = 1 / MAX_WINDOWS_PER_REQUEST, max(MAX_CELLS // len(predictors.sites), 1)
    for start in range(0, len(predictors.objects), block):
        counts = predictors.mixed(weights, slice(start, start + block))
        row, column = np.nonzero(counts >= threshold)
        more = predictors.objects[start + row], predictors.sites[column], counts[row, column]
        demand = Demand._make(np.r_[old, new] for old, new in zip(demand, more, strict=True))
        if len(demand.requests) > max_pairs:
            threshold = float(np.partition(demand.requests, -max_pairs)[-max_pairs])
            kept = demand.requests >= threshold
            demand = Demand._make(column[kept] for column in demand)
    return demand
