"""One policy's caches, played through the windows of a trace, and the figures that they give."""

from typing import Protocol

import numpy as np

from cacheplace.arrays import Floats
from cacheplace.demand.requests import WindowRequests
from cacheplace.demand.windows import window_start
from cacheplace.model.tolerances import LOAD_ALLOWANCE
from cacheplace.reports.documents import LimitUse
from cacheplace.reports.traces import LimitReplay, PolicyReplay, ReplayFigures, WindowReplay
from cacheplace.simulate.routing import (
    COST,
    LOCAL_REQUESTS,
    NUM_TOTALS,
    ORIGIN_BYTES,
    ORIGIN_REQUESTS,
    REQUESTS,
    RUNNING_COST,
)


class Caches(Protocol):
    """All the caches of a network, under one eviction policy."""

    def serve(self, window: WindowRequests, totals: Floats) -> None:
        """Play a window's requests, and add their figures to `totals`."""


class LoadMeter(Protocol):
    """A network's load limits."""

    # The number of sites × the number of caches.
    cells: int

    def measure(self, traffic: Floats) -> list[LimitUse]:
        """Return the use of each limit, from the traffic of each site from each cache."""


class Simulation:
    """Keeps the figures of the windows that count."""

    def __init__(self, caches: Caches, seconds: int, meter: LoadMeter | None = None) -> None:
        self._meter = meter
        self._caches = caches
        self._seconds = seconds
        self._windows: list[WindowReplay] = []
        self._cost = 0.0

    def play(
        self,
        window: WindowRequests,
        *,
        counts: bool,
        fill_bytes: float = 0,
        reactive_share: float | None = None,
    ) -> None:
        """Play the next window. `fill_bytes` is what installing its plan fetched."""
        totals = np.zeros(NUM_TOTALS + (self._meter.cells if self._meter else 0))
        totals[RUNNING_COST] = self._cost
        self._caches.serve(window, totals)
        if counts:
            self._cost = float(totals[RUNNING_COST])
            self._windows.append(
                WindowReplay(
                    start=window_start(window.number, self._seconds),
                    mean_cost=totals[COST] / totals[REQUESTS],
                    requests=int(totals[REQUESTS]),
                    local_requests=int(totals[LOCAL_REQUESTS]),
                    origin_requests=int(totals[ORIGIN_REQUESTS]),
                    origin_bytes=totals[ORIGIN_BYTES],
                    fill_bytes=fill_bytes,
                    reactive_share=reactive_share,
                    limits=self._meter.measure(totals[NUM_TOTALS:]) if self._meter else [],
                )
            )

    def figures(self) -> PolicyReplay:
        """Return the figures of the windows that counted, of which there must be at least one."""
        sums = {
            name: sum(getattr(window, name) for window in self._windows)
            for name in ReplayFigures.model_fields
        }
        sums["mean_cost"] = self._cost / sums["requests"]
        peaks = [
            LimitReplay(
                **dict(max(uses, key=lambda use: use.traffic)),
                windows_over=sum(use.traffic > use.max_load * (1 + LOAD_ALLOWANCE) for use in uses),
            )
            for uses in zip(*(window.limits for window in self._windows), strict=True)
        ]
        return PolicyReplay(**sums, windows=self._windows, limits=peaks)
