"""When a solve stops, and the tests of its progress that all methods share."""

import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Self

import numpy as np

from cacheplace.kernels.simd import padded_array
from cacheplace.model.tolerances import OPTIMAL_GAP
from cacheplace.schema import Options, Progress, StopReason

DEFAULT_GAP = 0.001
# Each iteration searches harder than the last, so a solve has converged only when this many in a row have
# left more than this share of the gap.
CONVERGED_ITERATIONS, CONVERGED_SHARE = 20, 0.999
# Iterations that leave this share of the gap have stalled, and another method may do better. Tuned.
STALLED_SHARE = 0.7
# When the subproblems' open gaps are this share of the gap, more branching is the best use of time. Tuned.
BRANCHING_SHARE = 0.5
# A cancel takes effect within this time, at no noticeable cost.
POLL_SECONDS = 0.05

# This is polled from another thread, and returns whether the solve must stop.
Cancelled = Callable[[], bool]


def target_gap(options: Options) -> float:
    """Return the gap at which a solve with these options may stop."""
    default_gap = 0 if options.method == "exact" else DEFAULT_GAP
    return default_gap if options.target_gap is None else options.target_gap


def is_repeatable(options: Options) -> bool:
    """Return whether a repeat must give the same placement, so that no decision may depend on a clock."""
    return options.max_iterations is not None


def relative_gap(phi: float, lower_bound: float) -> float:
    """Return (Φ − bound) / Φ, which is infinite while there is no placement."""
    return max(phi - lower_bound, 0) / (phi or 1) if phi < math.inf else math.inf


def progress_at(phi: float, lower_bound: float, seconds: float) -> Progress:
    """Return the progress report for this cost and bound."""
    lower_bound = min(lower_bound, phi)
    return Progress(phi=phi, lower_bound=lower_bound, gap=relative_gap(phi, lower_bound), seconds=seconds)


def best_of(seconds: float, *reports: Progress | None) -> Progress | None:
    """Return the lowest Φ and the highest bound that any of the reports has."""
    if not (known := [report for report in reports if report]):
        return None
    return progress_at(min(p.phi for p in known), max(p.lower_bound for p in known), seconds)


def meets_target(gap: float, target: float) -> bool:
    """Return whether a gap is small enough. One that counts as optimal always is."""
    return gap <= max(target, OPTIMAL_GAP)


def has_stalled(gaps: Sequence[float], iterations: int) -> bool:
    """Return whether this many of the latest iterations, with these gaps after each, gained little."""
    return len(gaps) > iterations and gaps[-1] >= STALLED_SHARE * gaps[-1 - iterations]


def needs_branching(subproblem_gap: float, phi: float, lower_bound: float) -> bool:
    """Return whether the gap is mostly that of subproblems whose branch and bound has not finished."""
    return subproblem_gap > BRANCHING_SHARE * (phi - lower_bound)


class StoppingRule:
    """The clock, the count of iterations and the reason for which a solve stops.

    Kernels cannot read a clock, so a thread watches the deadline and the caller, and sets the cell `halt`.
    """

    def __init__(self, options: Options, seconds: float, cancelled: Cancelled | None) -> None:
        self.halt = padded_array(1, np.int64)
        self.reason: StopReason | None = None
        self._options = options
        self.gaps: list[float] = []
        self._started = time.monotonic()
        self._limit = seconds
        self._cancelled = cancelled
        self._closed = threading.Event()
        self._watcher = threading.Thread(target=self._watch, name="cacheplace-stop", daemon=True)

    def __enter__(self) -> Self:
        self._watcher.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._closed.set()
        self._watcher.join()

    @property
    def target_gap(self) -> float:
        return target_gap(self._options)

    @property
    def iterations(self) -> int:
        return len(self.gaps)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    @property
    def seconds_left(self) -> float:
        return self._limit - self.seconds

    def request(self, reason: StopReason) -> None:
        """Stop the solve. The first reason that is given stands."""
        self.reason = self.reason or reason
        self.halt[0] = 1

    @contextmanager
    def resumed(self) -> Iterator[None]:
        """Let kernels run in full within the block, unless the solve is out of time or cancelled."""
        self.halt[0] = self.reason == "cancelled" or self.seconds_left <= 0
        yield
        self.halt[0] = self.reason is not None

    def count_iteration(self, gap: float, *, is_optimal: bool = False) -> None:
        """Record an iteration that ended with this gap, and stop if the solve has converged.

        A target of 0 keeps it going, unless the placement `is_optimal` by a bound that its proof cannot
        record.
        """
        self.gaps.append(gap)
        if (
            self.iterations > CONVERGED_ITERATIONS
            and (self.target_gap > 0 or is_optimal)
            and not is_repeatable(self._options)
        ):
            earlier_gap = self.gaps[-1 - CONVERGED_ITERATIONS]
            if gap > CONVERGED_SHARE * earlier_gap:
                self.request("converged")

    def should_stop(self, gap: float, *, use_target_gap: bool) -> bool:
        """Return whether to stop at this gap. Without `use_target_gap`, only optimality is enough."""
        max_iterations = self._options.max_iterations
        if meets_target(gap, self.target_gap if use_target_gap else 0):
            self.request("target_gap")
        elif max_iterations is not None and self.iterations >= max_iterations:
            self.request("max_iterations")
        return self.reason is not None

    def _watch(self) -> None:
        while self.seconds_left > 0:
            if self._cancelled is not None and self._cancelled():
                return self.request("cancelled")
            if self._closed.wait(min(POLL_SECONDS, self.seconds_left)):
                return None
        return self.request("time_limit")
